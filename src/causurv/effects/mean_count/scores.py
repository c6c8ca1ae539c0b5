"""The methods, and how they score each arm from fitted models.

With P the pseudo-observations and m an outcome model's predictions, an adjusted method averages
c P + (1 - c) m, where c = 1(A = a) / P(A = a | X). Weighting has m = 0 and the g-formula c = 0. With a model
of censoring, `augmented` takes the place of the pseudo-observations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from causurv.effects.mean_count.augmented import Positivity
from causurv.effects.mean_count.marginal import EventWeights, MarginalMean
from causurv.effects.mean_count.observation import FittedObservation
from causurv.effects.mean_count.outcome import PerHorizonFit, PseudoFit, RateFit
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
CENSORING_WEIGHTED = ("dr_rate", "ipw")  # The methods that can use a model of censoring.
PSEUDO_REGRESSIONS = ("dr_pseudo", "dr_stack", "g_pseudo")  # The methods that regress the pseudo-observations.

OutcomeFit = RateFit | PseudoFit | PerHorizonFit


class FittedModels(TypedDict, total=False):
    """The entries of `result.models` other than the treatment's. A cross-fitted model is a list."""

    rate: Cox | list[Cox]
    terminal: Cox | list[Cox]
    pseudo: object
    stack: object
    censoring: object


@dataclass(frozen=True)
class MeanCountFits:
    """The nuisance fits. Propensities and predictions go by their models' names in `METHODS`."""

    propensities: dict[str, Propensity] = field(default_factory=dict)
    predictions: dict[str, np.ndarray] = field(default_factory=dict)
    models: FittedModels = field(default_factory=lambda: FittedModels())
    positivity: Positivity | None = None
    observation: FittedObservation | None = None

    def for_users(self) -> dict[str, object]:
        """`result.models`."""
        treatments = {name: one.for_users()["treatment"] for name, one in self.propensities.items() if one.fits}
        return {**treatments, **self.models}


def unadjusted_scores(by_arm: Sequence[MarginalMean], event_weights: EventWeights, with_deviations: bool) -> Scores:
    """Each arm's own mean, as horizons by arms."""
    values = np.column_stack([one.mean(event_weights) for one in by_arm]).ravel()
    if not with_deviations:
        return Scores(values, None)
    deviations = np.stack([one.weights[:, None] * one.derivative(event_weights) for one in by_arm], -1)
    return Scores(values, deviations.reshape(len(deviations), -1))


def adjusted_scores(
    marginal: MarginalMean,
    event_weights: EventWeights,
    pseudo: np.ndarray,
    propensity: Propensity | None,
    predicted: np.ndarray,
    outcome_fits: Sequence[tuple[np.ndarray, OutcomeFit]],
    members: np.ndarray,
    with_deviations: bool,
) -> Scores:
    """The mean of c P + (1 - c) m, with deviations that allow for P and for every parametric fit.

    `predicted` is m, as subjects by horizons by arms, and `outcome_fits` has each fold's subjects and their model.
    For a target population, c is tilted and `members` takes the place of 1; see `nuisance.population`.
    """
    weights, (subjects, _, arms) = marginal.weights, predicted.shape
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
            deviations[..., arm] += marginal.pseudo_deviations(event_weights, factors[:, arm] / total)
    by_prediction = share * (members[:, None] - factors)
    for rows, fit in outcome_fits:
        own = by_prediction[rows]
        deviations += fit.deviations(own) if isinstance(fit, RateFit) else fit.deviations(own, marginal, event_weights)
    return scores
