"""Each completer's chance of not having dropped out by the horizon, whose inverse is its censoring weight."""

from dataclasses import dataclass, replace

import numpy as np

from causurv.data.design.matrix import Design
from causurv.data.risk_sets import group_sum
from causurv.data.shapes.visits import Visits
from causurv.effects.treatment_timing.hazards import Episodes, FittedCox, TimeDependentCox
from causurv.nuisance.censoring_checks import wald_p_value
from causurv.nuisance.hazards import CENSORING_MODEL
from causurv.remarks import collect, note

# The chance of staying is the product of (1 - increment). Where a smaller share than this drops out at a time,
# the factor is taken as exp(-increment), so that increments can be summed over an episode.
_LARGE_STEP = 0.005
_DROPOUTS_PER_TERM = 5
_INTERACTION_P_VALUE = 0.001


@dataclass(frozen=True)
class DropoutModel:
    """The Cox model of dropout, and the completers' `episodes`, each with its `parent` among the model's.

    A time at which many drop out is an episode of its own, marked as `large`. A chance is at least `floor`.
    """

    cox: TimeDependentCox
    episodes: Episodes
    parent: np.ndarray
    large: np.ndarray
    floor: float

    @classmethod
    def of(cls, visits: Visits, floor: float) -> "DropoutModel":
        """Model dropout on the covariates and on being treated, unless a formula was given."""
        when = np.where(visits.completed, np.inf, visits.end)
        cox = TimeDependentCox.of(CENSORING_MODEL, visits, "censoring_model", when, by_treatment=True)
        if "censoring_model" not in visits.terms:
            cox = _with_interactions(cox, visits.sample.weights)
        weights, times = visits.sample.weights[cox.subject], len(cox.times)
        leaving = group_sum(cox.episodes.exit - 1, weights * cox.response.values, times)
        large = leaving >= _LARGE_STEP * cox.episodes.risk(times).total(weights)
        own = np.flatnonzero(visits.completed[cox.subject])
        episodes, parent = cox.episodes.take(own).split(np.union1d(np.flatnonzero(large), np.flatnonzero(large) + 1))
        return cls(cox, episodes, own[parent], large[episodes.entry], floor)

    def fit(self, weights: np.ndarray) -> "FittedDropout":
        """Each completer's chance of having stayed to the horizon."""
        fitted = self.cox.fit(weights)
        hazard = fitted.hazard(self.episodes, self.parent)
        step = np.minimum(hazard, 1 - 1e-12)
        log_factors = np.where(self.large, np.log1p(-step), -hazard)
        chance = np.exp(group_sum(self.cox.subject[self.parent], log_factors, len(weights)))
        elasticity = np.where(self.large, step / (1 - step), hazard)
        return FittedDropout(self, fitted, np.maximum(chance, self.floor), chance < self.floor, elasticity)


@dataclass(frozen=True)
class FittedDropout:
    """Fitted chances of staying. `elasticity` is each episode's derivative of the log weight in its log hazard."""

    model: DropoutModel
    fitted: FittedCox
    chance: np.ndarray
    floored: np.ndarray
    elasticity: np.ndarray

    def deviations(self, by_log_weight: np.ndarray) -> np.ndarray:
        """Subjects' effects on statistics through the model, given their derivatives in each log weight."""
        subject = self.model.cox.subject[self.model.parent]
        by_log_hazard = by_log_weight[subject] * (self.elasticity * ~self.floored[subject])[:, None]
        return self.fitted.deviations(self.model.episodes, self.model.parent, by_log_hazard)


def _with_interactions(cox: TimeDependentCox, weights: np.ndarray) -> TimeDependentCox:
    """Add the products of `treated` with the covariates, if a test asks for them.

    The sick may leave while untreated, and the well once treated. No other model makes up for missing that.
    """
    design = cox.design  # Its last column is `treated`.
    treated, names = design.matrix[:, -1:], tuple(f"treated:{name}" for name in design.names[:-1])
    dropouts = np.bincount(treated[:, 0].astype(np.int64), cox.response.values, 2)
    if not names or dropouts.min() < _DROPOUTS_PER_TERM * len(names):
        return cox
    richer = replace(cox, design=design.join(Design(treated * design.matrix[:, :-1], names)))
    with collect():
        model = richer.fit(weights).model
    if wald_p_value(model, names, weights) >= _INTERACTION_P_VALUE:
        return cox
    note(
        "dropout_interactions",
        "Dropout depends on the covariates in another way once treated, so the censoring model has interactions.",
    )
    return richer
