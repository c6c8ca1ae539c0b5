"""The recursion's derivatives in the hazards and in the inverse weights.

In the terms of `recursion`, a subject's value moves with h_j(s) by (Q - c(s)) (g_j(s) - V(s)), and with log c(s)
by its martingale term c(s) [g dM_j - V dM].
"""

import numpy as np

from causurv.effects.incidence.recursion import Axis, Hazards
from causurv.runtime.kernels import kernel


@kernel
def adjoint(
    outcome: Hazards,
    censoring: Hazards,
    axis: Axis,
    share: np.ndarray,
    member: np.ndarray,
    weight: np.ndarray,
    exit: np.ndarray,
    cause: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Derivatives of sum(share * value) in proportional models' log jumps and log relative hazards, and in log weight.

    The first two come as models (the causes, then censoring) by (cause, horizon) by times or rows.
    """
    causes, times, horizons = len(outcome.scale), len(axis.times), len(axis.horizons)
    by_jump = np.zeros((causes + 1, causes * horizons, times))
    by_row = np.zeros((causes + 1, causes * horizons, len(share)))
    by_weight = np.zeros((causes * horizons, len(share)))
    hazard, total, damping = np.empty((causes, times)), np.empty(times), np.empty(times)
    inverse, odds, reach = np.empty(times), np.empty(times), np.empty(times)
    paid, after, later = np.empty(times), np.empty(times), np.empty(times)
    for i in range(len(share)):
        damped = _chances(outcome, i, hazard, total, damping)
        at_risk = min(exit[i], times) if weight[i] else 0
        unfloored = _inverse_weights(censoring, i, share[i] * weight[i], floor, inverse[:at_risk], odds)
        q = share[i] * member[i]
        for k in range(at_risk):
            reach[k] = q - inverse[k]
            q -= total[k] * reach[k]
        if at_risk and cause[i] >= 0:
            q -= inverse[at_risk - 1]
        for k in range(at_risk, times):
            reach[k] = q
            q *= 1 - total[k]
        for target in range(causes):
            for horizon in range(horizons):
                end, covered, value = axis.horizons[horizon], axis.covered[horizon], 0.0
                for k in range(covered - 1, -1, -1):
                    pays = (end - axis.times[k] if axis.integrated else 1.0) * hazard[target, k]
                    paid[k], after[k] = pays, value
                    value = pays + (1 - total[k]) * value
                crowded = after
                if damped:
                    crowded = later
                    for k in range(covered):
                        later[k] = after[k] + damping[k] * (paid[k] - total[k] * after[k])
                column = target * horizons + horizon
                for c in range(causes):
                    jumps, whole = by_jump[c, column], 0.0
                    for k in range(covered):
                        change = reach[k] * (paid[k] * (c == target) - hazard[c, k] * crowded[k])
                        jumps[k] += change
                        whole += change
                    by_row[c, column, i] = whole
                ahead = 0.0
                for k in range(min(at_risk, covered) - 1, -1, -1):
                    by_jump[causes, column, k] += odds[k] * ahead
                    by_row[causes, column, i] += odds[k] * ahead
                    term = total[k] * after[k] - paid[k]
                    if k + 1 == at_risk and cause[i] >= 0:
                        term += (end - axis.times[k] if axis.integrated else 1.0) * (cause[i] == target) - after[k]
                    by_weight[column, i] += inverse[k] * term
                    if k < unfloored:
                        ahead += inverse[k] * term
    return by_jump, by_row, by_weight


@kernel
def _chances(outcome: Hazards, i: int, hazard: np.ndarray, total: np.ndarray, damping: np.ndarray) -> bool:
    """Fill in row i's chance of each cause and of any. `damping` times `total` is how the causes crowd each other:
    minus the derivative of log(chance / increment) in the log of the summed increments. Returns whether
    they do at all.
    """
    total[:] = 0.0
    for c in range(len(hazard)):
        for k in range(len(total)):
            hazard[c, k] = outcome.table[c, k, 0] * outcome.scale[c, i]
            total[k] += hazard[c, k]
    limit, above = 0.0 if outcome.grouped else 1.0, 0
    for k in range(len(total)):
        above += total[k] > limit
    if not above:
        return False
    for k in range(len(total)):
        summed, damping[k] = total[k], 0.0
        if summed > limit:
            total[k] = -np.expm1(-summed) if outcome.grouped else 1.0
            damping[k] = (1 - summed * np.exp(-summed) / total[k]) / total[k] if outcome.grouped else 1.0
            for c in range(len(hazard)):
                hazard[c, k] *= total[k] / summed
    return True


@kernel
def _inverse_weights(
    censoring: Hazards, i: int, weight: float, floor: float, inverse: np.ndarray, odds: np.ndarray
) -> int:
    """Fill in weight / G(s-), and minus the derivative of log G in each log jump. Count the times above `floor`."""
    staying, unfloored = 1.0, 0
    for k in range(len(inverse)):
        inverse[k] = weight / max(staying, floor)
        unfloored += staying > floor
        dropout = censoring.table[0, k, 0] * censoring.scale[0, i]
        if censoring.grouped:
            odds[k] = dropout
            staying *= np.exp(-dropout)
        else:
            odds[k] = dropout / (1 - dropout) if dropout < 1 else 0.0
            staying *= max(1 - dropout, 0.0)
    return unfloored
