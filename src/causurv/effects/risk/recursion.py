"""The doubly robust product-limit recursion, for all causes and horizons in one forward pass.

With Q = 1 at the start, or how much a subject is a `member` of the population, and c(s) = weight / G(s-) while
it is at risk, each time s adds

    d_j(s) = h_j(s) Q + c(s) [dN_j(s) - h_j(s)]

to the subject's risk of cause j and takes the sum of the d_j from Q. This is the uncentred influence value
V(0-) + weight * sum_s [g dM_j - V dM] / G(s-) with its two sums exchanged, and it never divides by a survival
function. A weight of 0 gives the g-formula, and hazards of 0 give inverse probability weighting.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from causurv.data.ordering import cell_edges, cell_means, runs
from causurv.data.shapes.cohort import Cohort
from causurv.runtime.kernels import floats, inlined, integers, kernel

_Four = tuple[float, float, float, float]
TILE = 128
# Where each quantity starts in a tile's state, if there are at most two causes. Fixed places let loops vectorise.
_Q, _G, _WEIGHT, _SCALE_C, _SCALE_A, _SCALE_B, _RISK_A, _RISK_B, _MOMENT_A, _MOMENT_B = range(0, 10 * TILE, TILE)


class Hazards(NamedTuple):
    """Increment `table[j, k, i] * scale[j, i]` of model j at time k for row i.

    A table with one column serves every row, so proportional hazards need no rows-by-times matrix. Increments
    are chances, scaled down if they sum to more than 1. If `grouped` they are cumulative hazards instead, and
    the models share the chance 1 - exp(-their sum) in proportion.
    """

    table: np.ndarray
    scale: np.ndarray
    grouped: bool = False


class TimeAxis(NamedTuple):
    """The distinct times, the horizons, and how many of the times each horizon covers."""

    times: np.ndarray
    horizons: np.ndarray
    covered: np.ndarray
    integrated: bool


@kernel
def sweep(
    outcome: Hazards,
    censoring: Hazards,
    axis: TimeAxis,
    member: np.ndarray,
    weight: np.ndarray,
    exit: np.ndarray,
    cause: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return values as rows by causes by horizons, and G just before each row's last time at risk.

    Rows are sorted by `exit`, the number of times at which they are at risk.
    """
    causes = len(outcome.scale)
    values, uncensored = np.empty((len(exit), causes, len(axis.horizons))), np.ones(len(exit))
    factored = outcome.table.shape[2] == 1 and censoring.table.shape[2] == 1
    can_leap = factored and causes <= 2 and not (outcome.grouped or censoring.grouped)
    jumps = np.zeros((len(axis.times) if can_leap else 0, 4))
    for k in range(len(jumps)):
        jumps[k, 2], jumps[k, 3] = censoring.table[0, k, 0], axis.times[k]
        for j in range(causes):
            jumps[k, j] = outcome.table[j, k, 0]
    slots = max(causes, 2)
    state = np.empty((6 + 2 * slots, TILE))
    flat, risk, moment = state.reshape(-1), state[6 : 6 + slots], state[6 + slots :]
    for first in range(0, len(exit), TILE):
        size = min(TILE, len(exit) - first)
        flat[:] = 0.0
        q, g, w = state[0], state[1], state[2]
        for i in range(size):
            q[i], g[i], w[i] = member[first + i], 1.0, weight[first + i]
            if can_leap:
                state[3, i] = censoring.scale[0, first + i]
                for j in range(causes):
                    state[4 + j, i] = outcome.scale[j, first + i]
        largest = state[4].max(), state[5].max()
        factor, inverse, dropout = np.empty(size), np.zeros(size), np.empty(size)
        hazard = np.empty((causes, size))
        k = gone = 0
        for horizon in range(len(axis.horizons)):
            while k < axis.covered[horizon]:
                if can_leap and (gone == 0 or gone == size):
                    stop = axis.covered[horizon] if gone else min(axis.covered[horizon], exit[first] - 1)
                    k = _leap(flat, jumps, k, stop, largest, gone == 0, axis.integrated, floor)
                    if k == axis.covered[horizon]:
                        break
                s = axis.times[k]
                if gone < size:
                    invert(w, g, floor, gone, inverse)
                load(outcome, k, first, q, inverse, hazard, factor)
                for j in range(causes):
                    for i in range(size):
                        step = hazard[j, i] * factor[i]
                        q[i] -= step
                        risk[j, i] += step
                        moment[j, i] += s * step
                while gone < size and exit[first + gone] <= k + 1:
                    own = cause[first + gone]
                    if own >= 0:
                        q[gone] -= inverse[gone]
                        risk[own, gone] += inverse[gone]
                        moment[own, gone] += s * inverse[gone]
                    inverse[gone] = 0.0
                    gone += 1
                if gone < size:
                    censor(censoring, k, first, gone, g, dropout)
                k += 1
            for j in range(causes):
                for i in range(size):
                    lost = axis.horizons[horizon] * risk[j, i] - moment[j, i]
                    values[first + i, j, horizon] = lost if axis.integrated else risk[j, i]
        for i in range(size):
            uncensored[first + i] = g[i]
    return values, uncensored


@kernel
def _leap(
    state: np.ndarray,
    jumps: np.ndarray,
    k: int,
    stop: int,
    largest: tuple[float, float],
    at_risk: bool,
    integrated: bool,
    floor: float,
) -> int:
    """The same steps four at a time, from `k` towards `stop`, while nobody leaves. Returns the time reached.

    `jumps` has the baselines of causes a and b and of censoring, and the time. It stops short where the `largest`
    relative hazards could make chances sum to more than 1. Risks are summed in registers, which is the gain.
    """
    while k + 4 <= stop:
        a = jumps[k, 0], jumps[k + 1, 0], jumps[k + 2, 0], jumps[k + 3, 0]
        b = jumps[k, 1], jumps[k + 1, 1], jumps[k + 2, 1], jumps[k + 3, 1]
        c = jumps[k, 2], jumps[k + 1, 2], jumps[k + 2, 2], jumps[k + 3, 2]
        s = jumps[k, 3], jumps[k + 1, 3], jumps[k + 2, 3], jumps[k + 3, 3]
        if not max(a) * largest[0] + max(b) * largest[1] <= 1:
            break
        if at_risk:
            for i in range(TILE):
                w, scale, g0 = state[_WEIGHT + i], state[_SCALE_C + i], state[_G + i]
                g1 = g0 * max(1 - c[0] * scale, 0.0)
                g2 = g1 * max(1 - c[1] * scale, 0.0)
                g3 = g2 * max(1 - c[2] * scale, 0.0)
                state[_G + i] = g3 * max(1 - c[3] * scale, 0.0)
                inverse = w / max(g0, floor), w / max(g1, floor), w / max(g2, floor), w / max(g3, floor)
                _four_steps(state, i, a, b, s, inverse, integrated)
        elif integrated:
            for i in range(TILE):
                _four_steps(state, i, a, b, s, (0.0, 0.0, 0.0, 0.0), True)
        else:
            for i in range(TILE):
                _four_steps(state, i, a, b, s, (0.0, 0.0, 0.0, 0.0), False)
        k += 4
    return k


@inlined
def _four_steps(state: np.ndarray, i: int, a: _Four, b: _Four, s: _Four, inverse: _Four, integrated: bool) -> None:
    q, scale_a, scale_b = state[_Q + i], state[_SCALE_A + i], state[_SCALE_B + i]
    u0 = q - inverse[0]
    q -= (a[0] * scale_a + b[0] * scale_b) * u0
    u1 = q - inverse[1]
    q -= (a[1] * scale_a + b[1] * scale_b) * u1
    u2 = q - inverse[2]
    q -= (a[2] * scale_a + b[2] * scale_b) * u2
    u3 = q - inverse[3]
    state[_Q + i] = q - (a[3] * scale_a + b[3] * scale_b) * u3
    state[_RISK_A + i] += scale_a * (a[0] * u0 + a[1] * u1 + a[2] * u2 + a[3] * u3)
    state[_RISK_B + i] += scale_b * (b[0] * u0 + b[1] * u1 + b[2] * u2 + b[3] * u3)
    if integrated:
        u0, u1, u2, u3 = s[0] * u0, s[1] * u1, s[2] * u2, s[3] * u3
        state[_MOMENT_A + i] += scale_a * (a[0] * u0 + a[1] * u1 + a[2] * u2 + a[3] * u3)
        state[_MOMENT_B + i] += scale_b * (b[0] * u0 + b[1] * u1 + b[2] * u2 + b[3] * u3)


@inlined
def invert(weight: np.ndarray, g: np.ndarray, floor: float, gone: int, inverse: np.ndarray) -> None:
    """Set c(s) for a tile whose first `gone` rows have left."""
    for i in range(len(inverse)):
        inverse[i] = weight[i] / max(g[i], floor) if i >= gone else 0.0


@inlined
def load(
    outcome: Hazards, k: int, first: int, q: np.ndarray, inverse: np.ndarray, hazard: np.ndarray, factor: np.ndarray
) -> None:
    """Set a tile's `hazard` at time k, and the `factor` that makes h_j(s) [Q - c(s)] of each increment."""
    factor[:] = 0.0
    for j in range(len(hazard)):
        _fill(outcome, j, k, first, hazard[j])
        for i in range(len(factor)):
            factor[i] += hazard[j, i]
    if outcome.grouped:
        for i in range(len(factor)):
            factor[i] = (q[i] - inverse[i]) * -np.expm1(-factor[i]) / max(factor[i], 1e-300)
    else:
        for i in range(len(factor)):
            factor[i] = (q[i] - inverse[i]) / max(factor[i], 1.0)


@inlined
def censor(censoring: Hazards, k: int, first: int, gone: int, g: np.ndarray, dropout: np.ndarray) -> None:
    """Carry G past time k for the rows of a tile that have not left. `dropout` is room to work in."""
    _fill(censoring, 0, k, first, dropout)
    if censoring.grouped:
        for i in range(gone, len(dropout)):
            dropout[i] = -np.expm1(-dropout[i])
    for i in range(len(dropout)):
        g[i] *= max(1 - dropout[i], 0.0) if i >= gone else 1.0


@kernel
def _fill(hazards: Hazards, j: int, k: int, first: int, out: np.ndarray) -> None:
    if hazards.table.shape[2] == 1:
        jump, scale = hazards.table[j, k, 0], hazards.scale[j, first:]
        for i in range(len(out)):
            out[i] = jump * scale[i]
    else:
        row = hazards.table[j, k, first:]
        for i in range(len(out)):
            out[i] = row[i]


@dataclass(frozen=True)
class Timeline:
    """Subjects on the axis: at risk at its first `exit` times, with `cause` at the last of them, or -1."""

    axis: TimeAxis
    exit: np.ndarray
    cause: np.ndarray

    @classmethod
    def of(cls, cohort: Cohort, horizons: np.ndarray, integrated: bool) -> "Timeline":
        """Use every distinct time up to the last horizon."""
        within = cohort.time <= horizons[-1]
        # Neighbours mostly share a time once it is on a grid, which leaves few to sort.
        times = floats(np.unique(cohort.time[within & runs(cohort.time)]))
        axis = TimeAxis(times, floats(horizons), integers(np.searchsorted(times, horizons, "right")), integrated)
        exit, cause = np.searchsorted(times, cohort.time, "right"), np.where(within, cohort.cause, -1)
        return cls(axis, exit.astype(np.int32), cause.astype(np.int16))

    def risks_at(self, times: np.ndarray) -> "Timeline":
        """The same subjects and axis, read at other times up to the last horizon."""
        covered = integers(np.searchsorted(self.axis.times, times, "right"))
        return replace(self, axis=TimeAxis(self.axis.times, floats(times), covered, False))


def cell_ends(exact: Cohort, coarse: Cohort, horizon: float) -> np.ndarray:
    """The last event time in each cell of `coarsen`. By then the same events have happened in both cohorts."""
    failed = (exact.cause >= 0) & (exact.time <= horizon)
    moved = coarse.time[failed]
    return np.asarray(np.maximum(exact.time[failed], moved)[np.diff(moved, append=np.inf) > 0])


def coarsen(cohort: Cohort, horizons: np.ndarray, most: int | None) -> Cohort:
    """Reduce the distinct times up to the last horizon to about `most`, if there are more.

    Cells end at the horizons. Events move to the mean event time of their cell, and censorings back to
    the last such point, so that they keep their place in every risk set. Returns `cohort` if it is unchanged.
    """
    within = int(np.searchsorted(cohort.time, horizons[-1], "right"))
    time, failed = cohort.time[:within], cohort.cause[:within] >= 0
    if most is None or np.count_nonzero(runs(time)) <= most:
        return cohort
    edges = np.union1d(cell_edges(time, most), horizons)
    points = cell_means(time, cohort.sample.weights[:within] * failed, edges)
    behind = np.append(0.0, points)[np.searchsorted(points, time, "right")]
    moved = np.where(failed, points[np.searchsorted(edges, time)], np.where(time < horizons[-1], behind, time))
    return replace(cohort, time=np.concatenate([moved, cohort.time[within:]]))
