"""The methods, and how they score each arm from fitted models.

With P the pseudo-observations and m an outcome model's predictions, an adjusted method averages
c P + (1 - c) m, where c = 1(A = a) / P(A = a | X). Weighting has m = 0 and the g-formula c = 0. With a model
of censoring, `augmented` takes the place of the pseudo-observations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from causurv.effects.mean_count.augmented import Coverage
from causurv.effects.mean_count.marginal import Marginal, Payoffs
from causurv.effects.mean_count.observation import Observation
from causurv.effects.mean_count.outcome import PerHorizon, PseudoFit, RateFit
from causurv.inference.cross_fitting import Split
from causurv.inference.estimate import Scores, weighted_mean
from causurv.learners.linear.cox import Cox
from causurv.nuisance.treatment import Propensity

# Each method's treatment model and outcome model.
METHODS: dict[str, tuple[str | None, str | None]] = {
    "dr_rate": ("treatment", "rate"),
    "dr_pseudo": ("treatment", "pseudo"),
    "dr_stack": ("treatment_stack", "stack"),
    "g_rate": (None, "rate"),
    "g_pseudo": (None, "pseudo"),
    "ipw": ("treatment", None),
    "unadjusted": (None, None),
}
WEIGHTED = ("dr_rate", "ipw")  # The methods that use a model of censoring.

OutcomeFit = RateFit | PseudoFit | PerHorizon


class FittedModels(TypedDict, total=False):
    """The entries of `result.models` other than the treatment's. A cross-fitted model is a list."""

    rate: Cox | list[Cox]
    terminal: Cox | list[Cox]
    pseudo: object
    stack: object
    censoring: object


@dataclass(frozen=True)
class Fits:
    """The nuisance fits, by their names in `METHODS`."""

    propensities: dict[str, Propensity] = field(default_factory=dict)
    predictions: dict[str, np.ndarray] = field(default_factory=dict)
    models: FittedModels = field(default_factory=lambda: FittedModels())
    coverage: Coverage | None = None
    observation: Observation | None = None


def unadjusted_scores(by_arm: Sequence[Marginal], payoffs: Payoffs, with_deviations: bool) -> Scores:
    """Each arm's own mean, as horizons by arms."""
    values = np.column_stack([one.mean(payoffs) for one in by_arm]).ravel()
    if not with_deviations:
        return Scores(values, None)
    deviations = np.stack([one.weights[:, None] * one.derivative(payoffs) for one in by_arm], -1)
    return Scores(values, deviations.reshape(len(deviations), -1))


@dataclass(frozen=True)
class Predictions:
    """Each fold's outcome model, if there is one, and m as subjects by horizons by arms."""

    folds: Sequence[OutcomeFit]
    split: Split
    values: np.ndarray

    @classmethod
    def of(cls, folds: Sequence[OutcomeFit], split: Split, shape: tuple[int, int, int]) -> "Predictions":
        """Predict each subject from the folds it is not in."""
        values = np.zeros(shape)
        for fold, fit in enumerate(folds):
            values[split.rows(fold)] = fit.predicted
        return cls(folds, split, values)


def adjusted_scores(
    marginal: Marginal,
    payoffs: Payoffs,
    pseudo: np.ndarray,
    propensity: Propensity | None,
    predictions: Predictions,
    members: np.ndarray,
    with_deviations: bool,
) -> Scores:
    """The mean of c P + (1 - c) m, with deviations that allow for P and for every parametric fit.

    For a population, c is tilted and `members` takes the place of 1; see `nuisance.population`.
    """
    weights, predicted = marginal.weights, predictions.values
    subjects, _, arms = predicted.shape
    factors = np.zeros((subjects, arms))
    if propensity is not None:
        factors[np.arange(subjects), propensity.model.baseline.arm] = propensity.inverse()
    correction = factors[:, None] * (pseudo[..., None] - predicted)
    scores = weighted_mean(members[:, None, None] * predicted + correction, weights, with_deviations, members)
    flat = scores.deviations
    if flat is None:
        return scores

    deviations = flat.reshape(predicted.shape)  # A view, so adding to it adds to the scores.
    total = weights @ members
    share = weights[:, None] / total
    if propensity is not None:
        flat += propensity.deviations(weights, correction.reshape(flat.shape) * share)
        for arm in range(arms):
            deviations[..., arm] += marginal.pseudo_deviations(payoffs, factors[:, arm] / total)
    by_prediction = share * (members[:, None] - factors)
    for fold, fit in enumerate(predictions.folds):
        own = by_prediction[predictions.split.rows(fold)]
        if isinstance(fit, RateFit):
            deviations += fit.deviations(own)
        else:
            deviations += fit.deviations(own, marginal, payoffs)
    return scores
