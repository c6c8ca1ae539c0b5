"""The derivatives of the estimates in the hazards of proportional hazards models, and in the weights.

In the symbols of `recursion`, the derivatives of one subject's phi_j are

    in h_k(s), the chance of cause k at s:    [Q(s-) - c(s)] [1(k = j) g(s) - V(s)]
    in log c(s):                              c(s) [g(s) dM_j(s) - V(s) dM(s)]

The first is how much of the subject is exposed to that chance, times what the event would add less what would
otherwise be expected. So one pass forwards for Q and one backwards for V give the derivatives at all times, which is
the adjoint method. The treatment and censoring models act only through c(s) = w / G(s-).

Subjects go side by side in tiles, through spans of four times. The pass forwards keeps only Q and G at the start of
each span, and the pass backwards works the span out again from those, so that it stays in the processor's cache.
"""

import math
from typing import NamedTuple

import numpy as np

from causurv.effects.risk.recursion import Hazards, TimeAxis
from causurv.runtime.kernels import floats, inlined, integers, kernel

_TILE, _SPAN = 160, 4
_CELLS = _TILE * _SPAN
# Where each quantity starts in a tile's state. Fixed places let loops vectorise. These have a value for each row: Q, G,
# w, the place of its last time at risk, that place again if it has an event then (or else -1), and its cause.
_Q, _G, _WEIGHT, _LAST, _FAILING, _CAUSE = range(0, 6 * _TILE, _TILE)
# These have one for each time of the span and row: h(s); the factor that turns increments into chances; kappa, as in
# `_rescale`; Q(s-) - c(s); the chance of staying uncensored at s; c(s); c(s) unless G is at its floor (or else 0); the
# terms of phi after s in which G is not at its floor; and V(s), after V(s-) at the span's first time.
_TOTAL, _SHRINK, _KAPPA, _EXPOSED, _STAYING, _INVERSE, _UNFLOORED, _LATER, _BEFORE = range(
    6 * _TILE, 6 * _TILE + 9 * _CELLS, _CELLS
)
_EXPECTED = _BEFORE + _TILE
_STATE = _EXPECTED + _CELLS


class Derivatives(NamedTuple):
    """Those of the estimates, of which there is one for each cause and horizon. Models are the causes, then censoring.

    `by_jump` is in the log of each baseline increment, as models by times by estimates. `by_row` is in the log of each
    row's relative hazard, as models by rows by estimates. `by_weight` is in log w, as rows by estimates.
    """

    by_jump: np.ndarray
    by_row: np.ndarray
    by_weight: np.ndarray


def derivatives(
    outcome: Hazards,
    censoring: Hazards,
    axis: TimeAxis,
    member: np.ndarray,
    weight: np.ndarray,
    exit: np.ndarray,
    cause: np.ndarray,
    floor: float,
) -> Derivatives:
    """Differentiate the sum of phi over the rows. The arguments are as in `uncentred_values`.

    To give a row a share of that sum, multiply its `member` and `weight` by the share.
    """
    causes, rows, times = len(outcome.scale), len(exit), len(axis.times)
    columns, tiles, padded = causes * len(axis.horizons), -(-rows // _TILE), -(-times // _SPAN) * _SPAN
    jumps, gains = np.zeros((causes + 1, padded)), np.zeros((len(axis.horizons), padded))
    jumps[:, :times] = np.vstack([outcome.table[..., 0], censoring.table[..., 0]])
    gains[:, :times] = axis.horizons[:, None] - axis.times if axis.integrated else 1.0
    gains *= np.arange(padded) < axis.covered[:, None]
    scale = np.vstack([outcome.scale, censoring.scale])
    start = np.array([member, np.ones(rows), weight, exit - 1, np.where(cause >= 0, exit - 1, -1), cause])
    by_jump, sums = np.zeros((causes + 1, columns, padded)), _aligned(tiles, columns, causes + 2, _TILE)
    scratch = _aligned(_STATE), _aligned(padded // _SPAN, 2 * _TILE), _aligned(columns, 2 * _TILE)
    model = jumps, bool(outcome.grouped), bool(censoring.grouped), float(floor)
    _adjoint(_tiled(start), _tiled(scale), gains, integers(axis.covered), *model, *scratch, by_jump, sums)
    by_row = sums.transpose(2, 0, 3, 1).reshape(causes + 2, -1, columns)[:, :rows]
    by_jump *= jumps[:, None]
    return Derivatives(by_jump[..., :times].transpose(0, 2, 1), by_row[:-1] * scale[..., None], by_row[-1])


def through_censoring(censoring: Hazards, exit: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate the sum of `terms`, which are in proportion to 1 / G just before the rows' last times at risk.

    Returns `by_jump` and `by_row` of `Derivatives` for the censoring model. G must not be 0.
    """
    jumps, scale = floats(censoring.table[0, :, 0]), floats(censoring.scale[0])
    by_jump, odds = _censoring_odds(jumps, scale, bool(censoring.grouped), integers(exit), floats(terms))
    return by_jump.T, odds[:, None] * terms


def _aligned(*shape: int) -> np.ndarray:
    """Zeros that start at a line of the processor's cache, so that no vector of them straddles two."""
    memory = np.zeros(math.prod(shape) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def _tiled(values: np.ndarray) -> np.ndarray:
    """From quantities by rows, to tiles by quantities by a tile's rows. The last tile is filled up with zeros."""
    padded = np.pad(values, ((0, 0), (0, -values.shape[1] % _TILE))).reshape(len(values), -1, _TILE).swapaxes(0, 1)
    tiled = _aligned(*padded.shape)
    tiled[:] = padded
    return tiled


@kernel
def _adjoint(
    start: np.ndarray,
    scales: np.ndarray,
    gains: np.ndarray,
    covered: np.ndarray,
    jumps: np.ndarray,
    grouped: bool,
    grouped_censoring: bool,
    floor: float,
    state: np.ndarray,
    kept: np.ndarray,
    carried: np.ndarray,
    by_jump: np.ndarray,
    by_row: np.ndarray,
) -> None:
    """Add the derivatives in the baseline increments to `by_jump`, and in the relative hazards and log w to `by_row`.

    `start` has each tile's first quantities, and `gains` each horizon's g(s). `kept` holds Q and G for each span, and
    `carried` each estimate's V and later terms.
    """
    causes, horizons = len(jumps) - 1, len(covered)
    spans = (covered[horizons - 1] + _SPAN - 1) // _SPAN
    exposed, expected, staying, later = state[_EXPOSED:], state[_EXPECTED:], state[_STAYING:], state[_LATER:]
    for tile in range(len(start)):
        scale, sums = scales[tile], by_row[tile]
        followed, largest = 0.0, np.zeros(causes)
        for i in range(_TILE):
            for quantity in range(start.shape[1]):
                state[quantity * _TILE + i] = start[tile, quantity, i]
            followed = max(followed, (state[_LAST + i] + 1) * (state[_WEIGHT + i] != 0))
            for c in range(causes):
                largest[c] = max(largest[c], scale[c, i])
        for column in range(len(carried)):
            for i in range(2 * _TILE):
                carried[column, i] = 0.0
        is_rescaled = True
        for step in range(2 * spans):
            is_forwards = step < spans
            span = step if is_forwards else 2 * spans - 1 - step
            k = span * _SPAN
            if is_forwards:
                for i in range(2 * _TILE):
                    kept[span, i] = state[i]
            else:
                for i in range(2 * _TILE):
                    state[i] = kept[span, i]
            if is_rescaled:
                for cell in range(_CELLS):
                    state[_SHRINK + cell] = 1.0
            is_rescaled = _add_increments(state, scale, jumps, k, largest) > (0.0 if grouped else 1.0)
            if is_rescaled:
                _rescale(state, grouped)
            if k < followed:
                _carry_at_risk(state, scale, jumps, k, grouped_censoring, floor)
            else:
                _carry(state)
            if is_forwards:
                continue
            if is_rescaled:
                for cell in range(_CELLS):
                    state[_EXPOSED + cell] *= state[_SHRINK + cell]
            if k < followed:  # An increment d lowers log G by d if times are grouped, and otherwise by -log(1 - d).
                for cell in range(_CELLS):
                    chance = 1.0 if grouped_censoring else state[_STAYING + cell]
                    state[_STAYING + cell] = -1 / chance if chance > 0 else 0.0
            for horizon in range(horizons):
                if k >= covered[horizon]:
                    continue
                gain = gains[horizon, k], gains[horizon, k + 1], gains[horizon, k + 2], gains[horizon, k + 3]
                for j in range(causes):
                    column = j * horizons + horizon
                    _expect(state, carried, column, scale, jumps, j, k, gain)
                    if k < followed:
                        _sum_terms(state, carried, sums, column, j, k, gain)
                        _add_up(staying, later, gain, False, scale, jumps, causes, k, column, by_jump, sums)
                    if is_rescaled:  # A larger increment of one cause then lowers the chances of all.
                        for cell in range(_CELLS - 1, -1, -1):
                            rise = state[_BEFORE + cell] - state[_EXPECTED + cell]
                            state[_EXPECTED + cell] += state[_KAPPA + cell] * rise
                    for c in range(causes):
                        _add_up(exposed, expected, gain, c == j, scale, jumps, c, k, column, by_jump, sums)


@kernel
def _add_increments(state: np.ndarray, scale: np.ndarray, jumps: np.ndarray, k: int, largest: np.ndarray) -> float:
    """Set the total of the causes' increments, and return a bound on it from their `largest` relative hazards."""
    causes, most = len(largest), 0.0
    for c in range(0, causes, 2):  # In pairs, which halves what is written.
        other, is_pair = min(c + 1, causes - 1), c + 1 < causes
        a, b = _span_of(jumps, c, k, 1.0), _span_of(jumps, other, k, 1.0 * is_pair)
        most += max(a) * largest[c] + max(b) * largest[other]
        if c == 0:
            for i in range(_TILE):
                first, second = scale[c, i], scale[other, i]
                for t in range(_SPAN):
                    state[_TOTAL + t * _TILE + i] = a[t] * first + b[t] * second
        else:
            for i in range(_TILE):
                first, second = scale[c, i], scale[other, i]
                for t in range(_SPAN):
                    state[_TOTAL + t * _TILE + i] += a[t] * first + b[t] * second
    return most


@inlined
def _span_of(jumps: np.ndarray, model: int, k: int, factor: float) -> tuple[float, float, float, float]:
    return (
        factor * jumps[model, k],
        factor * jumps[model, k + 1],
        factor * jumps[model, k + 2],
        factor * jumps[model, k + 3],
    )


@kernel
def _rescale(state: np.ndarray, grouped: bool) -> None:
    """Turn increments x_j into chances h_j, as `Hazards` describes.

    kappa is such that the derivative of log h_j in log x_k is 1(j = k) - kappa h_k.
    """
    for cell in range(_CELLS):
        summed, kappa = state[_TOTAL + cell], 0.0
        if summed > (0.0 if grouped else 1.0):
            total = -np.expm1(-summed) if grouped else 1.0
            kappa = (1 - summed * (1 - total) / total) / total
            state[_TOTAL + cell], state[_SHRINK + cell] = total, total / summed
        state[_KAPPA + cell] = kappa


@kernel
def _carry(state: np.ndarray) -> None:
    """Carry Q over a span in which nobody is at risk."""
    for i in range(_TILE):
        q = state[_Q + i]
        for t in range(_SPAN):
            state[_EXPOSED + t * _TILE + i] = q
            q -= state[_TOTAL + t * _TILE + i] * q
        state[_Q + i] = q


@kernel
def _carry_at_risk(
    state: np.ndarray, scale: np.ndarray, jumps: np.ndarray, k: int, grouped: bool, floor: float
) -> None:
    """Carry Q and G over the span from time k."""
    censoring = len(jumps) - 1
    for t in range(_SPAN):
        jump = jumps[censoring, k + t]
        if grouped:
            for i in range(_TILE):
                state[_STAYING + t * _TILE + i] = np.exp(-jump * scale[censoring, i])
        else:
            for i in range(_TILE):
                state[_STAYING + t * _TILE + i] = max(1 - jump * scale[censoring, i], 0.0)
    for i in range(_TILE):
        q, g, w, last, failing = state[_Q + i], state[_G + i], state[_WEIGHT + i], state[_LAST + i], state[_FAILING + i]
        for t in range(_SPAN):
            cell = t * _TILE + i
            inverse = (w if k + t <= last else 0.0) / max(g, floor)
            state[_INVERSE + cell], state[_UNFLOORED + cell] = inverse, inverse if g > floor else 0.0
            state[_EXPOSED + cell] = q - inverse
            q -= state[_TOTAL + cell] * (q - inverse) + (inverse if k + t == failing else 0.0)
            g *= state[_STAYING + cell]
        state[_Q + i], state[_G + i] = q, g


@kernel
def _expect(
    state: np.ndarray,
    carried: np.ndarray,
    column: int,
    scale: np.ndarray,
    jumps: np.ndarray,
    j: int,
    k: int,
    gain: tuple[float, float, float, float],
) -> None:
    """Carry V of cause j back over the span from time k, in which g(s) is `gain`."""
    jump = _span_of(jumps, j, k, 1.0)
    for i in range(_TILE):
        value, relative = carried[column, i], scale[j, i]
        for t in range(_SPAN - 1, -1, -1):
            cell = t * _TILE + i
            state[_EXPECTED + cell] = value
            value += gain[t] * jump[t] * relative * state[_SHRINK + cell] - state[_TOTAL + cell] * value
        carried[column, i] = state[_BEFORE + i] = value


@kernel
def _sum_terms(
    state: np.ndarray,
    carried: np.ndarray,
    sums: np.ndarray,
    column: int,
    j: int,
    k: int,
    gain: tuple[float, float, float, float],
) -> None:
    """Add the span's terms c(s) [g(s) dM_j(s) - V(s) dM(s)] to the derivative in log w, and to the later terms."""
    of_weight = sums.shape[1] - 1
    for i in range(_TILE):
        every, later = sums[column, of_weight, i], carried[column, _TILE + i]
        failing, is_own = state[_FAILING + i], state[_CAUSE + i] == j
        for t in range(_SPAN - 1, -1, -1):
            cell = t * _TILE + i
            state[_LATER + cell] = later
            # The bracket is what follows s, which is the event's own gain or else V(s), less V(s-).
            after = (gain[t] if is_own else 0.0) if k + t == failing else state[_EXPECTED + cell]
            term = after - state[_BEFORE + cell]
            every += state[_INVERSE + cell] * term
            later += state[_UNFLOORED + cell] * term
        sums[column, of_weight, i], carried[column, _TILE + i] = every, later


@kernel
def _add_up(
    exposed: np.ndarray,
    forgone: np.ndarray,
    gain: tuple[float, float, float, float],
    is_own: bool,
    scale: np.ndarray,
    jumps: np.ndarray,
    model: int,
    k: int,
    column: int,
    by_jump: np.ndarray,
    by_row: np.ndarray,
) -> None:
    """Add the derivatives in the baseline increments and the relative hazards of one model.

    Those in their products are `exposed` times the `gain` less what is `forgone`. Only the estimate's own cause gains.
    """
    jump, sum0, sum1, sum2, sum3 = _span_of(jumps, model, k, 1.0), 0.0, 0.0, 0.0, 0.0
    for i in range(_TILE):
        d0 = exposed[i] * (is_own * gain[0] - forgone[i])
        d1 = exposed[_TILE + i] * (is_own * gain[1] - forgone[_TILE + i])
        d2 = exposed[2 * _TILE + i] * (is_own * gain[2] - forgone[2 * _TILE + i])
        d3 = exposed[3 * _TILE + i] * (is_own * gain[3] - forgone[3 * _TILE + i])
        relative = scale[model, i]
        sum0, sum1, sum2, sum3 = sum0 + relative * d0, sum1 + relative * d1, sum2 + relative * d2, sum3 + relative * d3
        by_row[column, model, i] += jump[0] * d0 + jump[1] * d1 + jump[2] * d2 + jump[3] * d3
    by_jump[model, column, k] += sum0
    by_jump[model, column, k + 1] += sum1
    by_jump[model, column, k + 2] += sum2
    by_jump[model, column, k + 3] += sum3


@kernel
def _censoring_odds(
    jumps: np.ndarray, scale: np.ndarray, grouped: bool, exit: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of -log G in the log increments, summed over rows by `terms`, and over each row's times."""
    by_jump, by_row, odds = np.zeros((terms.shape[1], len(jumps))), np.zeros(len(exit)), np.zeros(len(jumps))
    for i in range(len(exit)):
        relative, over_times = scale[i], 0.0
        for k in range(exit[i] - 1):
            dropout = jumps[k] * relative
            odds[k] = dropout / (1.0 if grouped else 1 - dropout)
            over_times += odds[k]
        by_row[i] = over_times
        for column in range(terms.shape[1]):
            term = terms[i, column]
            if term != 0:
                for k in range(exit[i] - 1):
                    by_jump[column, k] += term * odds[k]
    return by_jump, by_row
