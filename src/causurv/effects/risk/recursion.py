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
from typing import NamedTuple

import numpy as np

from causurv.data.ordering import runs
from causurv.data.shapes.cohort import Cohort
from causurv.runtime.kernels import floats, inlined, integers, kernel

_Four = tuple[float, float, float, float]
TILE = 128  # Subjects go through the times in tiles of this many, whose state stays in the processor's cache.
# Where each quantity starts in a tile's state, with at most two causes, a and b. Fixed places let loops vectorise.
# A scale is a relative hazard, of censoring or of a cause. A risk is F_j, and a moment is sum_s s dF_j(s).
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


@kernel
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
    causes = len(outcome.scale)
    values, uncensored = np.empty((len(exit), causes, len(axis.horizons))), np.ones(len(exit))
    factored = outcome.table.shape[2] == 1 and censoring.table.shape[2] == 1
    can_unroll = factored and causes <= 2 and not (outcome.grouped or censoring.grouped)
    jumps = np.zeros((len(axis.times) if can_unroll else 0, 4))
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
        q, g, w = state[0], state[1], state[2]  # Q, G and w.
        for i in range(size):
            q[i], g[i], w[i] = member[first + i], 1.0, weight[first + i]
            if can_unroll:
                state[3, i] = censoring.scale[0, first + i]
                for j in range(causes):
                    state[4 + j, i] = outcome.scale[j, first + i]
        largest = state[4].max(), state[5].max()
        factor, inverse, dropout = np.empty(size), np.zeros(size), np.empty(size)
        hazard = np.empty((causes, size))
        k = exited = 0
        for horizon in range(len(axis.horizons)):
            while k < axis.covered[horizon]:
                if can_unroll and (exited == 0 or exited == size):
                    stop = axis.covered[horizon] if exited else min(axis.covered[horizon], exit[first] - 1)
                    k = _four_times_at_once(flat, jumps, k, stop, largest, exited == 0, axis.integrated, floor)
                    if k == axis.covered[horizon]:
                        break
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
    return values, uncensored


@kernel
def _four_times_at_once(
    state: np.ndarray,
    jumps: np.ndarray,
    k: int,
    stop: int,
    largest: tuple[float, float],
    at_risk: bool,
    integrated: bool,
    floor: float,
) -> int:
    """A faster path for proportional hazards, from time `k` towards `stop`, while nobody in the tile exits.

    It takes four times at once, so that their sums stay in registers, and returns the time that it reached. `jumps`
    has the baseline increments of causes a and b and of censoring, and the time. It stops early where the `largest`
    relative hazards could make the chances sum to more than 1.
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
    """Carry row i over four times. `inverse` has c(s) at each, and u0 to u3 are Q(s-) - c(s)."""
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
    _set_increments(censoring, 0, k, first, dropout)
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
