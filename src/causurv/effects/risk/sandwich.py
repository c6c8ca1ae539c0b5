"""What the fitting of the models adds to each subject's deviation, as in the sandwich variance.

A subject's weight moves an estimate directly, through its own value phi, and indirectly, by moving the fitted models.
The indirect part vanishes in large samples only for the doubly robust estimator with all its models right. It is found
by the chain rule: this module differentiates the estimate in the models' predictions, and each fitted model then turns
that gradient into a deviation for each subject, by the influence function of its own fit.

In the symbols of `recursion`, the derivatives of one subject's phi_j are

    in h_k(s), the chance of cause k at s:    [Q(s-) - c(s)] [1(k = j) g(s) - V(s)]
    in log c(s):                              c(s) [g(s) dM_j(s) - V(s) dM(s)]

The first is how much of the subject is exposed to that chance, times what the event would add less what would
otherwise be expected. So one pass forwards for Q and one backwards for V give the derivatives at all times, which is
the adjoint method. The treatment and censoring models act only through c(s) = w / G(s-).
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial, reduce
from itertools import product

import numpy as np

from causurv.effects.risk.recursion import Hazards, TimeAxis, Timeline
from causurv.effects.risk.scores import Recursion, hazards, no_hazards
from causurv.inference.estimate import weighted_mean
from causurv.learners.linear.cox import Cox
from causurv.learners.presets import is_parametric
from causurv.nuisance.hazards import FittedHazard, HazardModel, hazard_deviations
from causurv.nuisance.treatment import Propensity
from causurv.runtime.kernels import floats, integers, kernel
from causurv.runtime.threads import blocks, thread_map


def is_differentiable(model: HazardModel) -> bool:
    """Whether the model is an unpenalised Cox model or Nelson-Aalen, whose influence function is known."""
    return isinstance(model.learner, Cox) and is_parametric(model.learner)


def fitting_deviations(
    recursion: Recursion, propensity: Propensity | None, weights: np.ndarray, values: np.ndarray, uncensored: np.ndarray
) -> np.ndarray:
    """The indirect part of the deviations, in the shape of `values`. Those and `uncensored` are the recursion's."""
    subjects, members = len(weights), recursion.members
    if recursion.outcomes:
        deviations = _by_adjoint(recursion, propensity, weights)
    else:  # By weighting alone, phi is in proportion to c(s) at the subject's event, and so is its own derivative.
        assert propensity is not None and recursion.inverse is not None
        _, censoring, floor = recursion.inverse
        terms = values.reshape(subjects, -1) * (weights / (weights @ members))[:, None]
        deviations = np.zeros_like(terms) + propensity.deviations(weights, terms)
        if is_differentiable(censoring.model):
            unfloored = terms * (uncensored > floor)[:, None]
            deviations += _through_censoring(censoring, recursion.timeline, weights, unfloored)
    if propensity is not None and propensity.model.population.overlap:  # Membership depends on the treatment model.
        modelled = replace(recursion, inverse=None).values()[0].reshape(subjects, -1)
        estimates = weighted_mean(values, weights, False, members).values
        deviations += propensity.membership_deviations(weights, modelled, estimates)
    return np.asarray(deviations.reshape(values.shape))


def _by_adjoint(recursion: Recursion, propensity: Propensity | None, weights: np.ndarray) -> np.ndarray:
    """For the g-formula and the doubly robust estimator, through all of their models. A row for each subject."""
    timeline, members, models, inverse = recursion.timeline, recursion.members, recursion.models, recursion.inverse
    (causes, horizons, arms), times = recursion.shape, timeline.axis.times
    share = weights / (weights @ members)
    of_treatment, floor = (np.zeros(len(weights)), 1.0) if inverse is None else (inverse.of_treatment, inverse.floor)
    deviations, by_log_weight = np.zeros((2, len(weights), causes * horizons, arms))

    def differentiate(fold: int, arm: int, rows: np.ndarray) -> list[np.ndarray]:
        """The rows' part of the gradient in the baseline increments, and then in each model's coefficients."""
        outcome = hazards(recursion.outcomes, fold, arm, rows, times)
        censoring = hazards([inverse.censoring], fold, arm, rows, times) if inverse else no_hazards(1, 1, 1)
        weight = floats(of_treatment[rows] * (recursion.cohort.baseline.arm[rows] == arm))
        exit, cause = integers(timeline.exit[rows]), integers(timeline.cause[rows])
        by_jump, by_row, by_weight = _adjoint(
            outcome, censoring, timeline.axis, floats(share[rows]), floats(members[rows]), weight, exit, cause, floor
        )
        if inverse:
            by_log_weight[rows, :, arm] = by_weight.T
        return [by_jump, *(model.gradient(fold, arm, rows, part.T) for model, part in zip(models, by_row))]

    fitted_together = [slice(causes), slice(causes, None)] if inverse else [slice(causes)]
    for fold, arm in product(range(recursion.split.count), range(arms)):
        parts = thread_map(partial(differentiate, fold, arm), blocks(recursion.split.rows(fold), 2048))
        by_jump, *gradients = _summed(parts)
        for part in fitted_together:
            jumps = [one.T for one in by_jump[part]]
            deviations[..., arm] += hazard_deviations(models[part], fold, arm, weights, gradients[part], times, jumps)
    flat = deviations.reshape(len(weights), -1)
    if inverse:
        assert propensity is not None
        flat += propensity.deviations(weights, by_log_weight.reshape(flat.shape))
    return np.asarray(flat)


def _through_censoring(
    censoring: FittedHazard, timeline: Timeline, weights: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """For weighting alone. `terms` are the subjects' shares of the estimates, or 0 where G was at its floor."""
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
def _adjoint(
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
    """The derivatives of the estimates sum(share * phi), for proportional hazards models.

    `by_jump` is in the log of each baseline increment, as models (the causes, then censoring) by estimates by times.
    `by_row` is in the log of each row's relative hazard, as models by estimates by rows. `by_weight` is in log w, as
    estimates by rows. There is an estimate for each cause and horizon. Other arguments are as in `uncentred_values`.
    """
    causes, times, horizons = len(outcome.scale), len(axis.times), len(axis.horizons)
    by_jump = np.zeros((causes + 1, causes * horizons, times))
    by_row = np.zeros((causes + 1, causes * horizons, len(share)))
    by_weight = np.zeros((causes * horizons, len(share)))
    hazard, total, kappa = np.empty((causes, times)), np.empty(times), np.empty(times)
    inverse, odds, exposed = np.empty(times), np.empty(times), np.empty(times)
    gain, expected, adjusted = np.empty(times), np.empty(times), np.empty(times)
    for i in range(len(share)):
        is_rescaled = _chances(outcome, i, hazard, total, kappa)
        at_risk = min(exit[i], times) if weight[i] else 0
        unfloored = _inverse_weights(censoring, i, share[i] * weight[i], floor, inverse[:at_risk], odds)
        q = share[i] * member[i]  # Forwards: `exposed` is Q(s-) - c(s), times the row's share.
        for k in range(at_risk):
            exposed[k] = q - inverse[k]
            q -= total[k] * exposed[k]
        if at_risk and cause[i] >= 0:
            q -= inverse[at_risk - 1]
        for k in range(at_risk, times):
            exposed[k] = q
            q *= 1 - total[k]
        for target in range(causes):
            for horizon in range(horizons):
                end, covered, value = axis.horizons[horizon], axis.covered[horizon], 0.0
                for k in range(covered - 1, -1, -1):  # Backwards: `gain` is g(s) h_j(s), and `expected` is V(s).
                    added = (end - axis.times[k] if axis.integrated else 1.0) * hazard[target, k]
                    gain[k], expected[k] = added, value
                    value = added + (1 - total[k]) * value
                forgone = expected
                if is_rescaled:  # A larger increment of one cause then lowers the chances of all.
                    forgone = adjusted
                    for k in range(covered):
                        adjusted[k] = expected[k] + kappa[k] * (gain[k] - total[k] * expected[k])
                column = target * horizons + horizon
                for c in range(causes):
                    jumps, over_times = by_jump[c, column], 0.0
                    for k in range(covered):
                        change = exposed[k] * (gain[k] * (c == target) - hazard[c, k] * forgone[k])
                        jumps[k] += change
                        over_times += change
                    by_row[c, column, i] = over_times
                later_terms = 0.0  # A censoring increment raises c(s) at all later times, unless G is at its floor.
                for k in range(min(at_risk, covered) - 1, -1, -1):
                    by_jump[causes, column, k] += odds[k] * later_terms
                    by_row[causes, column, i] += odds[k] * later_terms
                    term = total[k] * expected[k] - gain[k]
                    if k + 1 == at_risk and cause[i] >= 0:
                        term += (end - axis.times[k] if axis.integrated else 1.0) * (cause[i] == target) - expected[k]
                    by_weight[column, i] += inverse[k] * term
                    if k < unfloored:
                        later_terms += inverse[k] * term
    return by_jump, by_row, by_weight


@kernel
def _chances(outcome: Hazards, i: int, hazard: np.ndarray, total: np.ndarray, kappa: np.ndarray) -> bool:
    """Turn row i's increments x_j into chances: h_j in `hazard`, and h in `total`. Returns whether any differ.

    They differ where they are rescaled, as `Hazards` describes. If so, `kappa` is set such that the derivative of
    log h_j in log x_k is 1(j = k) - kappa h_k.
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
        summed, kappa[k] = total[k], 0.0
        if summed > limit:
            total[k] = -np.expm1(-summed) if outcome.grouped else 1.0
            kappa[k] = (1 - summed * np.exp(-summed) / total[k]) / total[k] if outcome.grouped else 1.0
            for c in range(len(hazard)):
                hazard[c, k] *= total[k] / summed
    return True


@kernel
def _inverse_weights(
    censoring: Hazards, i: int, weight: float, floor: float, inverse: np.ndarray, odds: np.ndarray
) -> int:
    """Set `inverse` to weight / G(s-), and `odds` to minus the derivative of log G in each log increment.

    Returns the number of times at which G is above `floor`.
    """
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
