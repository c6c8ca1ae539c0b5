"""What the fitting of the models adds to each subject's deviation, as in the sandwich variance.

A subject's weight moves an estimate directly, through its own value phi, and indirectly, by moving the fitted models.
The indirect part vanishes in large samples only for the doubly robust estimator with all its models right. It is found
by the chain rule: `adjoint` differentiates the estimate in the models' predictions, and each fitted model then turns
that gradient into a deviation for each subject, by the influence function of its own fit.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from causurv.effects.risk import adjoint
from causurv.effects.risk.scores import Block, Recursion, hazards
from causurv.inference.estimate import weighted_mean
from causurv.learners.linear.cox import Cox
from causurv.learners.presets import is_parametric
from causurv.nuisance.hazards import FittedHazard, HazardModel, hazard_deviations
from causurv.nuisance.treatment import Propensity
from causurv.runtime.threads import thread_map


class _Gradient(NamedTuple):
    """The derivatives of one arm's estimates in a fit's coefficients and log increments, a column for each estimate."""

    by_coefficient: np.ndarray
    by_jump: np.ndarray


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
            deviations += _through_censoring(recursion, censoring, weights, unfloored)
    if propensity is not None and propensity.model.population.overlap:  # Membership depends on the treatment model.
        modelled = replace(recursion, inverse=None).values()[0].reshape(subjects, -1)
        estimates = weighted_mean(values, weights, False, members).values
        deviations += propensity.membership_deviations(weights, modelled, estimates)
    return np.asarray(deviations.reshape(values.shape))


def _by_adjoint(recursion: Recursion, propensity: Propensity | None, weights: np.ndarray) -> np.ndarray:
    """For the g-formula and the doubly robust estimator, through all of their models. A row for each subject."""
    axis, members, models, inverse = recursion.timeline.axis, recursion.members, recursion.models, recursion.inverse
    (causes, horizons, arms), share = recursion.shape, weights / (weights @ members)
    by_log_weight = np.zeros((len(weights), causes * horizons, arms))

    def differentiate(work: tuple[Block, int]) -> list[_Gradient]:
        """A block's part of the derivatives in each model that its values under this arm depend on."""
        block, arm = work
        outcome, censoring, (weight, exit, cause, floor) = recursion.inputs(block, arm)
        rows, is_weighted = block.rows, inverse is not None and arm == block.arm
        by_jump, by_row, by_weight = adjoint.derivatives(
            outcome, censoring, axis, share[rows] * members[rows], share[rows] * weight, exit, cause, floor
        )
        if is_weighted:
            by_log_weight[rows, :, arm] = by_weight
        return [
            _Gradient(model.gradient(block.fold, arm, rows, of_rows), of_jumps)
            for model, of_rows, of_jumps in zip(models[: causes + is_weighted], by_row, by_jump)
        ]

    every = list(recursion.blocks(np.argsort(recursion.timeline.exit, kind="stable")))
    deviations = np.zeros_like(by_log_weight)
    for fold in range(recursion.split.count):
        work = [(block, arm) for block in every if block.fold == fold for arm in range(arms)]
        totals: list[dict[int, _Gradient]] = [{} for _ in models]
        for (_, arm), parts in zip(work, thread_map(differentiate, work)):
            for total, part in zip(totals, parts):
                _accumulate(total, arm, part)
        for together in (slice(causes), slice(causes, None)):
            _add_deviations(deviations, models[together], totals[together], fold, weights, axis.times)
    flat = deviations.reshape(len(weights), -1)
    if inverse:
        assert propensity is not None
        flat += propensity.deviations(weights, by_log_weight.reshape(flat.shape))
    return np.asarray(flat)


def _through_censoring(
    recursion: Recursion, censoring: FittedHazard, weights: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """For weighting alone. `terms` are the subjects' shares of the estimates, or 0 where G was at its floor."""
    axis, exit = recursion.timeline.axis, recursion.timeline.exit
    by_arm = terms.reshape(len(weights), -1, recursion.shape[-1])

    def differentiate(block: Block) -> _Gradient:
        fold, arm, rows = block
        dropout = hazards([censoring], fold, arm, rows, axis.times)
        by_jump, by_row = adjoint.through_censoring(dropout, exit[rows], by_arm[rows, :, arm])
        return _Gradient(censoring.gradient(fold, arm, rows, by_row), by_jump)

    every = list(recursion.blocks(np.flatnonzero(terms.any(axis=1))))
    deviations = np.zeros_like(by_arm)
    for fold in range(recursion.split.count):
        work = [block for block in every if block.fold == fold]
        total: dict[int, _Gradient] = {}
        for block, part in zip(work, thread_map(differentiate, work)):
            _accumulate(total, block.arm, part)
        _add_deviations(deviations, [censoring], [total], fold, weights, axis.times)
    return deviations.reshape(terms.shape)


def _accumulate(by_arm: dict[int, _Gradient], arm: int, part: _Gradient) -> None:
    by_arm[arm] = _Gradient(*map(np.add, by_arm[arm], part)) if arm in by_arm else part


def _add_deviations(
    deviations: np.ndarray,
    models: Sequence[FittedHazard],
    derivatives: Sequence[dict[int, _Gradient]],
    fold: int,
    weights: np.ndarray,
    times: np.ndarray,
) -> None:
    """Add what one fold's fits of `models` contribute, given each model's `derivatives` by arm.

    `deviations` are subjects by estimates by arms. Arms that share their fits share one pass over the subjects.
    """
    if not (arms := sorted({arm for by_arm in derivatives for arm in by_arm})):
        return
    for sharing in [[arm] for arm in arms] if any(one.model.per_arm for one in models) else [arms]:
        gradients = [np.hstack([by_arm[arm].by_coefficient for arm in sharing]) for by_arm in derivatives]
        jumps = [np.hstack([by_arm[arm].by_jump for arm in sharing]) for by_arm in derivatives]
        found = hazard_deviations(models, fold, sharing[0], weights, gradients, times, jumps)
        for arm, own in zip(sharing, np.hsplit(found, len(sharing))):
            deviations[..., arm] += own
