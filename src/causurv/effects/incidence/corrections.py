"""What fitting the Cox models adds to the influence of the g-formula and of weighting.

Those estimators are not orthogonal to their nuisance fits, so the spread of their terms is no standard
error. Each function here differentiates the estimate in the fitted hazards, then follows the chain rule
back to each subject's weight.
"""

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from causurv.effects.hazard_model import FittedHazard
from causurv.effects.incidence.recursion import Axis, Hazards
from causurv.effects.incidence.scores import hazards
from causurv.effects.incidence.timeline import Timeline
from causurv.learners.cox import coefficient_gradient
from causurv.runtime.kernels import floats, kernel
from causurv.runtime.threads import blocks, thread_map


def outcome_deviations(outcomes: Sequence[FittedHazard], axis: Axis, weights: np.ndarray) -> np.ndarray:
    """For the g-formula, as subjects by causes by horizons by arms."""
    split, share = outcomes[0].split, weights / weights.sum()
    deviations = np.zeros((len(weights), len(outcomes) * len(axis.horizons), 2))
    for fold in range(split.count):
        for arm in (0, 1):

            def differentiate(rows: np.ndarray, fold: int = fold, arm: int = arm) -> list[np.ndarray]:
                by_jump, by_row = _adjoint(hazards(outcomes, fold, arm, rows, axis.times), axis, floats(share[rows]))
                gradients = [
                    coefficient_gradient(model.fits[arm][fold], model.model.design.under(arm, rows), part.T)
                    for model, part in zip(outcomes, by_row)
                ]
                return [by_jump, *gradients]

            by_jump, *gradients = _summed(thread_map(differentiate, blocks(split.rows(fold), 2048)))
            for model, part, gradient in zip(outcomes, by_jump, gradients):
                deviations[..., arm] += model.deviations(fold, arm, weights, gradient, axis.times, part.T)
    return deviations.reshape(len(weights), len(outcomes), -1, 2)


def censoring_deviations(
    censoring: FittedHazard, timeline: Timeline, weights: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """For weighting. `terms` are subjects' shares of the estimates, 0 where their weight was capped."""
    split, times = censoring.split, timeline.axis.times
    flat = terms.reshape(len(weights), -1, 2)
    deviations = np.zeros_like(flat)
    for fold in range(split.count):
        for arm in (0, 1):

            def differentiate(rows: np.ndarray, fold: int = fold, arm: int = arm) -> list[np.ndarray]:
                baseline, relative = censoring.factors(fold, arm, rows, times)
                dropout = np.outer(relative, baseline) * (np.arange(1, len(times) + 1) < timeline.exit[rows, None])
                odds, own = dropout / (1 - dropout), flat[rows, :, arm]
                design = censoring.model.design.under(arm, rows)
                return [
                    coefficient_gradient(censoring.fits[arm][fold], design, odds.sum(axis=1)[:, None] * own),
                    odds.T @ own,
                ]

            counted = np.flatnonzero((split.fold == fold) & flat[..., arm].any(axis=1))
            if len(counted):
                gradient, by_jump = _summed(thread_map(differentiate, blocks(counted, 2**20 // len(times))))
                deviations[..., arm] += censoring.deviations(fold, arm, weights, gradient, times, by_jump)
    return deviations.reshape(terms.shape)


def _summed(parts: Iterable[list[np.ndarray]]) -> list[np.ndarray]:
    return reduce(lambda total, part: [a + b for a, b in zip(total, part)], parts)


@kernel
def _adjoint(outcome: Hazards, axis: Axis, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Derivatives of sum(share * V) in each model's log jumps and log relative hazards.

    Both come as models by (cause, horizon) by times or rows. V follows V(s-) = g h_j + (1 - h) V(s) backwards.
    """
    causes, times, horizons = len(outcome.scale), len(axis.times), len(axis.horizons)
    by_jump = np.zeros((causes, causes * horizons, times))
    by_row = np.zeros((causes, causes * horizons, len(share)))
    hazard, total, reach, later = np.empty((causes, times)), np.empty(times), np.empty(times), np.empty(times)
    for i in range(len(share)):
        total[:] = 0.0
        for c in range(causes):
            for k in range(times):
                hazard[c, k] = outcome.table[c, k, 0] * outcome.scale[c, i]
                total[k] += hazard[c, k]
        for c in range(causes):
            for k in range(times):
                hazard[c, k] /= max(total[k], 1.0)
        alive = share[i]
        for k in range(times):
            reach[k] = alive
            alive *= max(1 - total[k], 0.0)
        for target in range(causes):
            for horizon in range(horizons):
                end, value = axis.horizons[horizon], 0.0
                for k in range(axis.covered[horizon] - 1, -1, -1):
                    paid = (end - axis.times[k] if axis.integrated else 1.0) * hazard[target, k]
                    later[k] = value if total[k] < 1 else paid  # Increments that were rescaled trade off.
                    value = paid + max(1 - total[k], 0.0) * value
                column = target * horizons + horizon
                for c in range(causes):
                    jumps, whole = by_jump[c, column], 0.0
                    for k in range(axis.covered[horizon]):
                        payoff = (end - axis.times[k] if axis.integrated else 1.0) * (c == target)
                        change = reach[k] * hazard[c, k] * (payoff - later[k])
                        jumps[k] += change
                        whole += change
                    by_row[c, column, i] = whole
    return by_jump, by_row
