"""The recursion's Q(s-) - c(s) at every time, for kernels that need more than its sums.

Subjects go side by side in tiles, through spans of four times. A tile's state is one flat array that stays in the
processor's cache, with each quantity at a fixed place so that loops over the tile's rows vectorise. The symbols are
those of `recursion`.
"""

import math

import numpy as np

from causurv.runtime.kernels import kernel

TILE, SPAN = 160, 4
CELLS = TILE * SPAN
# These have a value for each row: Q, G, w, the place of its last time at risk, that place again if it has an event
# then (or else -1), and its cause.
Q, G, WEIGHT, LAST, FAILING, CAUSE, _BY_ROW = range(0, 7 * TILE, TILE)
# These have one for each time of the span and row: h(s); the factor that turns increments into chances, and kappa, as
# in `rescale`; Q(s-) - c(s); the chance of being censored at s; c(s); and c(s) unless G is at its floor (or else 0).
TOTAL, SHRINK, KAPPA, EXPOSED, DROPOUT, INVERSE, UNFLOORED, STATE = range(_BY_ROW, _BY_ROW + 8 * CELLS, CELLS)


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start at a line of the processor's cache, so that no vector of them straddles two."""
    memory = np.zeros(math.prod(shape) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def tiled(values: np.ndarray) -> np.ndarray:
    """From quantities by rows, to tiles by quantities by a tile's rows. The last tile is filled up with zeros."""
    padded = np.pad(values, ((0, 0), (0, -values.shape[1] % TILE))).reshape(len(values), -1, TILE).swapaxes(0, 1)
    found = aligned(*padded.shape)
    found[:] = padded
    return found


def starts(member: np.ndarray, weight: np.ndarray, exit: np.ndarray, cause: np.ndarray) -> np.ndarray:
    """Each tile's quantities by row, before the first time. The arguments are as in `uncentred_values`."""
    quantities = [member, np.ones(len(exit)), weight, exit - 1, np.where(cause >= 0, exit - 1, -1), cause]
    return tiled(np.array(quantities)).reshape(-1, _BY_ROW)


@kernel
def begin(state: np.ndarray, start: np.ndarray) -> float:
    """Give the state one of the `starts`. Returns the number of times at which any of its rows is at risk."""
    followed = 0.0
    for place in range(_BY_ROW):
        state[place] = start[place]
    for i in range(TILE):
        followed = max(followed, state[LAST + i] + 1)
    return followed


@kernel
def rescale(state: np.ndarray, grouped: bool) -> None:
    """Turn the total of the increments x_j into that of the chances h_j, as `Hazards` describes.

    kappa is such that the derivative of log h_j in log x_k is 1(j = k) - kappa h_k.
    """
    for cell in range(CELLS):
        summed, shrink, kappa = state[TOTAL + cell], 1.0, 0.0
        if summed > (0.0 if grouped else 1.0):
            state[TOTAL + cell] = total = -np.expm1(-summed) if grouped else 1.0
            shrink, kappa = total / summed, (1 - summed * (1 - total) / total) / total
        state[SHRINK + cell], state[KAPPA + cell] = shrink, kappa


@kernel
def carry(state: np.ndarray) -> None:
    """Carry Q over a span in which nobody is at risk, given h(s)."""
    for i in range(TILE):
        q = state[Q + i]
        for t in range(SPAN):
            state[EXPOSED + t * TILE + i] = q
            q -= state[TOTAL + t * TILE + i] * q
        state[Q + i] = q


@kernel
def carry_at_risk(state: np.ndarray, k: int, grouped: bool, floor: float) -> None:
    """Carry Q and G over the span from time k, given h(s) and the increments of censoring, which may be `grouped`."""
    if grouped:
        for cell in range(CELLS):
            state[DROPOUT + cell] = -np.expm1(-state[DROPOUT + cell])
    for i in range(TILE):
        q, g, w, last, failing = state[Q + i], state[G + i], state[WEIGHT + i], state[LAST + i], state[FAILING + i]
        for t in range(SPAN):
            cell = t * TILE + i
            inverse = (w if k + t <= last else 0.0) / max(g, floor)
            state[INVERSE + cell], state[UNFLOORED + cell] = inverse, inverse if g > floor else 0.0
            state[EXPOSED + cell] = q - inverse
            q -= state[TOTAL + cell] * (q - inverse) + (inverse if k + t == failing else 0.0)
            g *= max(1 - state[DROPOUT + cell], 0.0) if k + t < last else 1.0
        state[Q + i], state[G + i] = q, g
