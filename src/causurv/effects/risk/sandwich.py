"""What fitting the models adds to the influence of an estimate, by the recursion's derivatives in each model.

The g-formula and weighting are not orthogonal to their nuisance fits, nor is the doubly robust estimator if a
model is wrong. Each function here differentiates the estimate in the fitted hazards, then follows the chain
rule back to each subject's weight.

In the terms of `recursion`, a subject's value moves with h_j(s) by (Q - c(s)) (g_j(s) - V(s)), and with log c(s)
by its martingale term c(s) [g dM_j - V dM].
"""

from collections.abc import Iterable, Sequence
from functools import partial, reduce
from itertools import product

import numpy as np

from causurv.effects.risk.recursion import Hazards, TimeAxis, Timeline
from causurv.effects.risk.scores import hazards, no_hazards
from causurv.nuisance.hazards import FittedHazard, hazard_deviations
from causurv.nuisance.treatment import Propensity
from causurv.runtime.kernels import floats, integers, kernel
from causurv.runtime.threads import blocks, thread_map


def model_deviations(
    outcomes: Sequence[FittedHazard],
    timeline: Timeline,
    weights: np.ndarray,
    members: np.ndarray,
    weighting: tuple[Propensity, FittedHazard, float] | None = None,
) -> np.ndarray:
    """As subjects by causes by horizons by arms.

    `weighting` is the treatment and censoring fits and the floor of the latter. Without it this is the g-formula.
    """
    split, axis, share = outcomes[0].split, timeline.axis, weights / (weights @ members)
    times, causes, arms = axis.times, len(outcomes), len(outcomes[0].fits)
    models, inverse, floor = list(outcomes), np.zeros(len(weights)), 1.0
    if weighting is not None:
        models, inverse, floor = [*outcomes, weighting[1]], weighting[0].inverse(), weighting[2]
    deviations, by_log_inverse = np.zeros((2, len(weights), causes * len(axis.horizons), arms))

    def differentiate(fold: int, arm: int, rows: np.ndarray) -> list[np.ndarray]:
        own = inverse[rows] * (outcomes[0].model.arm[rows] == arm)
        subjects = (
            floats(share[rows]),
            floats(members[rows]),
            floats(own),
            integers(timeline.exit[rows]),
            integers(timeline.cause[rows]),
        )
        dropout = hazards(models[causes:], fold, arm, rows, times) if weighting else no_hazards(1, 1, 1)
        by_jump, by_row, by_weight = adjoint(hazards(outcomes, fold, arm, rows, times), dropout, axis, *subjects, floor)
        if weighting:
            by_log_inverse[rows, :, arm] = by_weight.T
        gradients = [model.gradient(fold, arm, rows, part.T) for model, part in zip(models, by_row)]
        return [by_jump, *gradients]

    fitted_together = [slice(causes)] if weighting is None else [slice(causes), slice(causes, None)]
    for fold, arm in product(range(split.count), range(arms)):
        by_jump, *gradients = _summed(thread_map(partial(differentiate, fold, arm), blocks(split.rows(fold), 2048)))
        for part in fitted_together:
            jumps = [one.T for one in by_jump[part]]
            deviations[..., arm] += hazard_deviations(models[part], fold, arm, weights, gradients[part], times, jumps)
    flat = deviations.reshape(len(weights), -1)
    if weighting is not None:
        flat += weighting[0].deviations(weights, by_log_inverse.reshape(flat.shape))
    return flat.reshape(len(weights), causes, -1, arms)


def censoring_deviations(
    censoring: FittedHazard, timeline: Timeline, weights: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """For weighting. `terms` are subjects' shares of the estimates, 0 where their weight was capped."""
    split, times, arms = censoring.split, timeline.axis.times, len(censoring.fits)
    flat = terms.reshape(len(weights), -1, arms)
    deviations = np.zeros_like(flat)

    def differentiate(fold: int, arm: int, rows: np.ndarray) -> list[np.ndarray]:
        baseline, relative = censoring.factors(fold, arm, rows, times)
        dropout = np.outer(relative, baseline) * (np.arange(1, len(times) + 1) < timeline.exit[rows, None])
        odds = dropout if censoring.model.is_grouped else dropout / (1 - dropout)
        own = flat[rows, :, arm]
        return [censoring.gradient(fold, arm, rows, odds.sum(axis=1)[:, None] * own), odds.T @ own]

    for fold, arm in product(range(split.count), range(arms)):
        counted = np.flatnonzero((split.fold == fold) & flat[..., arm].any(axis=1))
        if len(counted):
            parts = thread_map(partial(differentiate, fold, arm), blocks(counted, 2**20 // len(times)))
            gradient, by_jump = _summed(parts)
            deviations[..., arm] += censoring.deviations(fold, arm, weights, gradient, times, by_jump)
    return deviations.reshape(terms.shape)


def _summed(parts: Iterable[list[np.ndarray]]) -> list[np.ndarray]:
    return reduce(lambda total, part: [a + b for a, b in zip(total, part)], parts)


@kernel
def adjoint(
    outcome: Hazards,
    censoring: Hazards,
    axis: TimeAxis,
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
