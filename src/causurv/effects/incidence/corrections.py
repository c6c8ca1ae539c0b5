"""What fitting the models adds to the influence of an estimate.

The g-formula and weighting are not orthogonal to their nuisance fits, nor is the doubly robust estimator if a
model is wrong. Each function here differentiates the estimate in the fitted hazards, then follows the chain
rule back to each subject's weight.
"""

from collections.abc import Iterable, Sequence
from functools import partial, reduce
from itertools import product

import numpy as np

from causurv.effects.incidence.adjoint import adjoint
from causurv.effects.incidence.scores import hazards, no_hazards
from causurv.effects.incidence.timeline import Timeline
from causurv.nuisance.hazards import FittedHazard, hazard_deviations
from causurv.nuisance.treatment import Propensity
from causurv.runtime.kernels import floats, integers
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
