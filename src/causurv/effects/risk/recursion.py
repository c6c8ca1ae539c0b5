"""Each subject's doubly robust value, for all causes and horizons in one pass forwards over time.

For one subject under one arm a, at each distinct time s up to the horizon t, let

    h_j(s)    be the fitted chance of cause j at s, given no event before, and h(s) its sum over the causes;
    dM_j(s)   be the martingale residual dN_j(s) - h_j(s), where dN_j(s) is 1 if the subject has cause j at s;
    c(s)      be the inverse weight w / G(s-) while the subject is at risk, and 0 afterwards. Here G(s-) is the fitted
              chance of staying uncensored until s, and w is 1(A = a) / P(A = a | X);
    g(s)      be what an event at s adds to the estimand: 1 for a risk, and t - s for time lost.

The outcome models expect V(s-) = g(s) h_j(s) + (1 - h(s)) V(s) from cause j, going back from V(t) = 0. With dM the
sum of the dM_j, the subject's uncentred influence value is (Ziersen and Martinussen)

    phi_j = V(0-) + sum_s c(s) [g(s) dM_j(s) - V(s) dM(s)]

and its mean over the subjects is the estimate. That form needs a pass backwards for each cause and horizon. Writing
out V and exchanging the sums gives one pass forwards for them all:

    phi_j = sum_s g(s) dF_j(s),    dF_j(s) = h_j(s) Q(s-) + c(s) dM_j(s),    Q(s) = Q(s-) - sum_j dF_j(s)

from Q(0-) = 1. So F_j is the subject's own doubly robust curve of risk, and Q that of survival. Nothing is divided by
a survival function. With w = 0 this is the g-formula, and with h = 0 it is inverse probability weighting. For a
population other than everyone, Q starts at the subject's membership of it, and w is tilted towards it.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from causurv.data.ordering import runs
from causurv.data.shapes.cohort import Cohort
from causurv.effects.risk.spans import aligned
from causurv.runtime.kernels import floats, inlined, integers, kernel

TILE = 128  # Subjects go through the times in tiles of this many, whose state stays in the processor's cache.
# Where each quantity starts in the state of a tile with proportional hazards of at most two causes, a and b. Fixed
# places in one array let loops vectorise. A scale is a relative hazard, of a cause or of censoring. A risk is F_j, and
# a moment is sum_s s dF_j(s). `_LAST` numbers a subject's last time at risk.
_Q, _G, _WEIGHT, _SCALE_A, _SCALE_B, _SCALE_C, _LAST, _CAUSE = range(0, 8 * TILE, TILE)
_RISK_A, _RISK_B, _MOMENT_A, _MOMENT_B, _STATE = range(8 * TILE, 13 * TILE, TILE)
_ZERO: Any = np.int64(0)  # A kernel that is called with a literal 0 is compiled a second time, for that value.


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
    """The distinct times, the horizons, and how many times each horizon covers. g(s) is t - s if `integrated`."""

    times: np.ndarray
    horizons: np.ndarray
    covered: np.ndarray
    integrated: bool


@dataclass(frozen=True)
class Timeline:
    """Each subject is at risk at the first `exit` times of the axis, and has `cause` at the last, or -1 for none."""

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


def uncentred_values(
    outcome: Hazards,
    censoring: Hazards,
    axis: TimeAxis,
    member: np.ndarray,
    weight: np.ndarray,
    exit: np.ndarray,
    cause: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return phi as rows by causes by horizons, and G just before each row's last time at risk.

    A row is a subject, with Q(0-) in `member` and w in `weight`. `exit` and `cause` are as in `Timeline`, and rows are
    sorted by `exit`. G is raised to at least `floor` where it is divided by.
    """
    rows, causes = len(exit), len(outcome.scale)
    values, uncensored = np.empty((rows, causes, len(axis.horizons))), np.ones(rows)
    if causes > 2 or any(model.table.shape[2] != 1 or model.grouped for model in (outcome, censoring)):
        _with_any_hazards(outcome, censoring, axis, member, weight, exit, cause, floor, values, uncensored)
        return values, uncensored
    jumps = np.zeros((len(axis.times), 4))
    jumps[:, :causes], jumps[:, 2], jumps[:, 3] = outcome.table[:, :, 0].T, censoring.table[0, :, 0], axis.times
    peaks = np.maximum(np.maximum(jumps[:-3], jumps[1:-2]), np.maximum(jumps[2:-1], jumps[3:]))
    state = aligned(_STATE)
    lost_by = axis.horizons if axis.integrated else None
    subjects = outcome.scale[0], outcome.scale[-1], censoring.scale[0], member, weight, exit, cause
    _with_proportional_hazards(*subjects, jumps, peaks, axis.covered, lost_by, floor, state, values, uncensored)
    return values, uncensored


@kernel
def _with_proportional_hazards(
    scale_a: np.ndarray,
    scale_b: np.ndarray,
    scale_c: np.ndarray,
    member: np.ndarray,
    weight: np.ndarray,
    exit: np.ndarray,
    cause: np.ndarray,
    jumps: np.ndarray,
    peaks: np.ndarray,
    covered: np.ndarray,
    lost_by: np.ndarray | None,
    floor: float,
    state: np.ndarray,
    values: np.ndarray,
    uncensored: np.ndarray,
) -> None:
    """Fill `values` and `uncensored`. `jumps` has the baseline increments of a, of b and of censoring, and the time.

    `lost_by` has the horizons of time lost. For risks it is None, and the kernel is compiled without the moments.
    A tile takes four times at once, so that their sums stay in registers, if nobody in it exits at them and its
    largest relative hazards, with the `peaks` of the four increments, cannot make the chances sum to more than 1.
    """
    for first in range(0, len(exit), TILE):
        size, k, largest_a, largest_b = min(TILE, len(exit) - first), 0, 0.0, 0.0
        for i in range(TILE):
            row = first + min(i, size - 1)  # The last row fills the last tile.
            last = max(exit[row] - 1.0, 0.0)
            state[_Q + i], state[_G + i], state[_WEIGHT + i], state[_LAST + i] = member[row], 1.0, weight[row], last
            state[_SCALE_A + i], state[_SCALE_B + i], state[_SCALE_C + i] = scale_a[row], scale_b[row], scale_c[row]
            state[_CAUSE + i] = cause[row]
            largest_a, largest_b = max(largest_a, state[_SCALE_A + i]), max(largest_b, state[_SCALE_B + i])
        for i in range(_RISK_A, _STATE):
            state[i] = 0.0
        for horizon in range(len(covered)):
            while k < covered[horizon]:
                at_risk = k <= state[_LAST + TILE - 1]
                stop = min(covered[horizon], exit[first] - 1) if at_risk else covered[horizon]
                while k + 4 <= stop and peaks[k, 0] * largest_a + peaks[k, 1] * largest_b <= 1:
                    if at_risk:
                        _four_times(state, jumps, k, floor, True, lost_by is not None)
                    else:
                        _four_times(state, jumps, k, floor, False, lost_by is not None)
                    k += 4
                if k < covered[horizon]:
                    _one_time(state, jumps, k, floor)
                    k += 1
            for j in range(values.shape[1]):
                for i in range(size):
                    value = state[_RISK_A + j * TILE + i]
                    if lost_by is not None:
                        value = lost_by[horizon] * value - state[_MOMENT_A + j * TILE + i]
                    values[first + i, j, horizon], uncensored[first + i] = value, state[_G + i]


@inlined
def _one_time(state: np.ndarray, jumps: np.ndarray, k: int, floor: float) -> None:
    """Carry a tile past time k. `inverse` is c(s), and the steps are dF_j(s)."""
    a, b, c, s = jumps[k, 0], jumps[k, 1], jumps[k, 2], jumps[k, 3]
    for i in range(TILE):
        g, last = state[_G + i], state[_LAST + i]
        inverse = state[_WEIGHT + i] / max(g, floor) if k <= last else 0.0
        hazard_a, hazard_b = a * state[_SCALE_A + i], b * state[_SCALE_B + i]
        factor = (state[_Q + i] - inverse) / max(hazard_a + hazard_b, 1.0)
        event = state[_CAUSE + i] if k == last else -1.0
        step_a = hazard_a * factor + (inverse if event == 0 else 0.0)
        step_b = hazard_b * factor + (inverse if event == 1 else 0.0)
        state[_Q + i] -= step_a + step_b
        state[_RISK_A + i] += step_a
        state[_RISK_B + i] += step_b
        state[_MOMENT_A + i] += s * step_a
        state[_MOMENT_B + i] += s * step_b
        state[_G + i] = g * max(1 - c * state[_SCALE_C + i], 0.0) if k < last else g


@inlined
def _four_times(state: np.ndarray, jumps: np.ndarray, k: int, floor: float, at_risk: bool, integrated: bool) -> None:
    """Carry a tile past the four times from k. `u` is Q(s-) - c(s), and the sums lack the relative hazards."""
    for i in range(TILE):
        q, g, scale_a, scale_b = state[_Q + i], state[_G + i], state[_SCALE_A + i], state[_SCALE_B + i]
        risk_a = risk_b = moment_a = moment_b = 0.0
        for m in range(4):
            a, b, u = jumps[k + m, 0], jumps[k + m, 1], q
            if at_risk:
                u -= state[_WEIGHT + i] / max(g, floor)
                g *= max(1 - jumps[k + m, 2] * state[_SCALE_C + i], 0.0)
            q -= (a * scale_a + b * scale_b) * u
            risk_a, risk_b = risk_a + a * u, risk_b + b * u
            u *= jumps[k + m, 3]
            moment_a, moment_b = moment_a + a * u, moment_b + b * u
        state[_Q + i], state[_G + i] = q, g
        state[_RISK_A + i] += scale_a * risk_a
        state[_RISK_B + i] += scale_b * risk_b
        if integrated:
            state[_MOMENT_A + i] += scale_a * moment_a
            state[_MOMENT_B + i] += scale_b * moment_b


@kernel
def _with_any_hazards(
    outcome: Hazards,
    censoring: Hazards,
    axis: TimeAxis,
    member: np.ndarray,
    weight: np.ndarray,
    exit: np.ndarray,
    cause: np.ndarray,
    floor: float,
    values: np.ndarray,
    uncensored: np.ndarray,
) -> None:
    """Fill `values` and `uncensored`, one time after another. `q`, `g` and `w` are Q, G and w."""
    causes = len(outcome.scale)
    state = np.empty((3 + 2 * causes, TILE))
    q, g, w, risk, moment = state[0], state[1], state[2], state[3 : 3 + causes], state[3 + causes :]
    for first in range(0, len(exit), TILE):
        size = min(TILE, len(exit) - first)
        state[:] = 0.0
        for i in range(size):
            q[i], g[i], w[i] = member[first + i], 1.0, weight[first + i]
        factor, inverse, dropout = np.empty(size), np.zeros(size), np.empty(size)
        hazard = np.empty((causes, size))
        k, exited = _ZERO, 0
        for horizon in range(len(axis.horizons)):
            while k < axis.covered[horizon]:
                s = axis.times[k]
                if exited < size:
                    set_inverse_weights(w, g, floor, exited, inverse)
                set_hazards(outcome, k, first, q, inverse, hazard, factor)
                for j in range(causes):
                    for i in range(size):
                        step = hazard[j, i] * factor[i]
                        q[i] -= step
                        risk[j, i] += step
                        moment[j, i] += s * step
                while exited < size and exit[first + exited] <= k + 1:  # Add c(s) dN_j(s) for those who exit at s.
                    own = cause[first + exited]
                    if own >= 0:
                        q[exited] -= inverse[exited]
                        risk[own, exited] += inverse[exited]
                        moment[own, exited] += s * inverse[exited]
                    inverse[exited] = 0.0
                    exited += 1
                if exited < size:
                    update_uncensored(censoring, k, first, exited, g, dropout)
                k += 1
            for j in range(causes):
                for i in range(size):
                    lost = axis.horizons[horizon] * risk[j, i] - moment[j, i]
                    values[first + i, j, horizon] = lost if axis.integrated else risk[j, i]
        for i in range(size):
            uncensored[first + i] = g[i]


@inlined
def set_inverse_weights(weight: np.ndarray, g: np.ndarray, floor: float, exited: int, inverse: np.ndarray) -> None:
    """Set `inverse` to c(s), for a tile whose first `exited` rows are no longer at risk."""
    for i in range(len(inverse)):
        inverse[i] = weight[i] / max(g[i], floor) if i >= exited else 0.0


@inlined
def set_hazards(
    outcome: Hazards, k: int, first: int, q: np.ndarray, inverse: np.ndarray, hazard: np.ndarray, factor: np.ndarray
) -> None:
    """Set a tile's increments at time k in `hazard`, and `factor` so that their product is h_j(s) [Q(s-) - c(s)]."""
    factor[:] = 0.0
    for j in range(len(hazard)):
        _set_increments(outcome, j, k, first, hazard[j])
        for i in range(len(factor)):
            factor[i] += hazard[j, i]
    if outcome.grouped:
        for i in range(len(factor)):
            factor[i] = (q[i] - inverse[i]) * -np.expm1(-factor[i]) / max(factor[i], 1e-300)
    else:
        for i in range(len(factor)):
            factor[i] = (q[i] - inverse[i]) / max(factor[i], 1.0)


@inlined
def update_uncensored(censoring: Hazards, k: int, first: int, exited: int, g: np.ndarray, dropout: np.ndarray) -> None:
    """Carry G past time k for the rows of a tile that are still at risk. `dropout` is scratch space."""
    _set_increments(censoring, _ZERO, k, first, dropout)
    if censoring.grouped:
        for i in range(exited, len(dropout)):
            dropout[i] = -np.expm1(-dropout[i])
    for i in range(len(dropout)):
        g[i] *= max(1 - dropout[i], 0.0) if i >= exited else 1.0


@kernel
def _set_increments(hazards: Hazards, j: int, k: int, first: int, out: np.ndarray) -> None:
    if hazards.table.shape[2] == 1:
        jump, scale = hazards.table[j, k, 0], hazards.scale[j, first:]
        for i in range(len(out)):
            out[i] = jump * scale[i]
    else:
        row = hazards.table[j, k, first:]
        for i in range(len(out)):
            out[i] = row[i]
