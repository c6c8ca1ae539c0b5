"""The seven methods as functions of the subjects' weights.

With P the pseudo-observations and m an outcome model's predictions, an adjusted method averages
c P + (1 - c) m, where c = 1(A = a) / P(A = a | X). Weighting has m = 0 and the g-formula c = 0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from causurv.data.recurrent import EventHistory
from causurv.data.risk_sets import ratio
from causurv.data.sample import Baseline
from causurv.effects.arm_design import ArmDesign
from causurv.effects.counts.marginal import Counting, Marginal, Payoffs
from causurv.effects.counts.pseudo import PseudoFit
from causurv.effects.counts.rate import IntervalModel, RateFit
from causurv.effects.propensity import Propensity, TreatmentModel, per_fold, require_both_arms
from causurv.inference.cross_fitting import Split
from causurv.inference.estimate import Scores, weighted_mean
from causurv.learners.pseudo_regression import PseudoRegression
from causurv.runtime.tasks import run_tasks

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


@dataclass(frozen=True)
class Fits:
    """The nuisance fits, by their names in `METHODS`."""

    propensities: dict[str, Propensity] = field(default_factory=dict)
    predictions: dict[str, np.ndarray] = field(default_factory=dict)
    models: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class MeanCount:
    """An event history with its models. With a `test`, events pay the two-sample test's weight."""

    history: EventHistory
    baseline: Baseline
    counting: Counting
    horizons: np.ndarray
    treatments: Mapping[str, TreatmentModel]
    design: ArmDesign
    regressors: Mapping[str, Any]
    rate: IntervalModel
    death: IntervalModel | None
    folds: Mapping[str, int]
    seed: int
    test: str | None = None

    @property
    def is_heavy(self) -> bool:
        """Whether threads help."""
        return len(self.history.rows.stop) > 20_000 or max(self.folds.values()) > 1

    def has_influence(self, method: str) -> bool:
        """Whether the method's influence function is known for these learners."""
        return method != "g_pseudo" or isinstance(self.regressors["pseudo"], PseudoRegression)

    def split(self, method: str, repeat: int) -> Split:
        """The folds of a method."""
        strata = 2 * self.baseline.arm + (self.counting.events.sum(axis=1) > 0)
        return Split.random(strata, self.history.sample.cluster, self.folds[method], self.seed, repeat)

    def payoffs(self, weights: np.ndarray, propensity: Propensity | None = None) -> Payoffs:
        """One per event, or for a test Y0 Y1 / (Y0 + Y1), with each Y scaled by its share of the arm's weight."""
        counting, sizes = self.counting, []
        if self.test is None:
            return Payoffs(counting.times, self.horizons, np.ones(len(counting.times)))
        for arm in (0, 1):
            own = weights * (self.baseline.arm == arm)
            sizes.append(counting.at_risk(own))
            if propensity is not None:
                own = own * propensity.inverse()
                sizes[-1] *= counting.at_risk(own) / own.sum()
        return Payoffs(
            counting.times, self.horizons, ratio(sizes[0] * sizes[1], sizes[0] + sizes[1]), self.test == "linear"
        )

    def pseudo_observations(self, marginal: Marginal, payoffs: Payoffs) -> np.ndarray:
        """The lightest subject counts as one, so that neither scaling nor repeating weights matters."""
        return marginal.pseudo_observations(payoffs, self.history.sample.weights.min())

    def solve(
        self, weights: np.ndarray, methods: Sequence[str], repeat: int, with_deviations: bool
    ) -> tuple[dict[str, Scores], Fits]:
        """Fit the models that `methods` need, once, and score each method."""
        require_both_arms(self.baseline.arm, weights)
        shared = _Shared(self, weights, repeat)
        scores = {
            method: self._by_arm(weights, with_deviations)
            if method == "unadjusted"
            else shared.score(method, with_deviations)
            for method in methods
        }
        return scores, shared.fits

    def fit_outcome(
        self, outcome: str, weights: np.ndarray, split: Split, pseudo: np.ndarray, payoffs: Payoffs, fold: int
    ) -> RateFit | PseudoFit:
        """One fold's outcome model."""
        own, rows = split.training(fold, weights), split.rows(fold)
        if outcome == "rate":
            return RateFit(self.rate, self.death, own, rows, payoffs)
        return PseudoFit(
            self.regressors[outcome], self.design, self.baseline.arm, self.history.sample.cluster, pseudo, own, rows
        )

    def _by_arm(self, weights: np.ndarray, with_deviations: bool) -> Scores:
        payoffs = self.payoffs(weights)
        arms = [Marginal(self.counting, weights * (self.baseline.arm == arm)) for arm in (0, 1)]
        values = np.column_stack([one.mean(payoffs) for one in arms]).ravel()
        if not with_deviations:
            return Scores(values, None)
        deviations = np.stack([one.weights[:, None] * one.derivative(payoffs) for one in arms], -1)
        return Scores(values, deviations.reshape(len(weights), -1))

    def poisson_error(self) -> np.ndarray:
        """The standard error of the unadjusted difference if events were a Poisson process."""
        weights, variance = self.history.sample.weights, np.zeros(len(self.counting.times))
        for arm in (0, 1):
            own = weights * (self.baseline.arm == arm)
            variance += ratio(own**2 @ self.counting.events, self.counting.at_risk(own) ** 2)
        payoffs = self.payoffs(weights)
        return np.sqrt(np.concatenate([variance @ payoffs.columns(chunk) ** 2 for chunk in payoffs.chunks()]))


class _Shared:
    """What the adjusted methods share under one set of weights, each part made when it is first needed."""

    def __init__(self, estimator: MeanCount, weights: np.ndarray, repeat: int) -> None:
        self.estimator, self.weights, self.repeat = estimator, weights, repeat
        self.marginal, self.fits = Marginal(estimator.counting, weights), Fits()
        self._pseudo: dict[str | None, np.ndarray] = {}
        self._outcomes: dict[tuple[str, str | None], list[RateFit | PseudoFit]] = {}

    def score(self, method: str, with_deviations: bool) -> Scores:
        estimator, weights = self.estimator, self.weights
        (treatment, outcome), split = METHODS[method], estimator.split(method, self.repeat)
        propensity, factors = None, np.zeros((len(weights), 2))
        if treatment is not None:
            if treatment not in self.fits.propensities:
                self.fits.propensities[treatment] = estimator.treatments[treatment].fit(weights, split)
            propensity = self.fits.propensities[treatment]
            factors[np.arange(len(weights)), estimator.baseline.arm] = propensity.inverse()
        # A test's payoffs depend on the treatment model, so only methods with the same one can share.
        payoffs, kind = estimator.payoffs(weights, propensity), treatment if estimator.test else None
        if kind not in self._pseudo:
            self._pseudo[kind] = estimator.pseudo_observations(self.marginal, payoffs)
        parts = [] if outcome is None else self._outcome(outcome, kind, split, payoffs)
        predicted = np.zeros((len(weights), len(estimator.horizons), 2))
        for fold, part in enumerate(parts):
            predicted[split.rows(fold)] = part.predicted
        if outcome is not None:
            self.fits.predictions[outcome] = predicted
        correction = factors[:, None] * (self._pseudo[kind][..., None] - predicted)
        scores = weighted_mean(predicted + correction, weights, with_deviations and estimator.has_influence(method))
        if (flat := scores.deviations) is None:
            return scores

        deviations, share = flat.reshape(predicted.shape), weights[:, None] / weights.sum()
        if propensity is not None:
            flat += propensity.deviations(weights, correction.reshape(flat.shape) * share)
            for arm in (0, 1):
                deviations[..., arm] += self.marginal.pseudo_deviations(payoffs, factors[:, arm] / weights.sum())
        for fold, part in enumerate(parts):
            by_prediction = (share * (1 - factors))[split.rows(fold)]
            if isinstance(part, RateFit):
                deviations += part.deviations(by_prediction)
            else:
                deviations += part.deviations(by_prediction, self.marginal, payoffs)
        return scores

    def _outcome(self, outcome: str, kind: str | None, split: Split, payoffs: Payoffs) -> list[RateFit | PseudoFit]:
        if (outcome, kind) not in self._outcomes:
            task = partial(self.estimator.fit_outcome, outcome, self.weights, split, self._pseudo[kind], payoffs)
            parts = self._outcomes[outcome, kind] = list(run_tasks(task, range(split.count), "The outcome model"))
            for role in parts[0].models:
                self.fits.models["stack" if outcome == "stack" else role] = per_fold(
                    [part.models[role] for part in parts]
                )
        return self._outcomes[outcome, kind]
