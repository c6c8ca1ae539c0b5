"""The four methods as functions of the subjects' weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from causurv.data.cohort import Cohort
from causurv.effects.hazard_model import FittedHazard, HazardModel
from causurv.effects.incidence.corrections import censoring_deviations, outcome_deviations
from causurv.effects.incidence.estimands import Estimand
from causurv.effects.incidence.scores import uncentred
from causurv.effects.incidence.timeline import Timeline
from causurv.effects.propensity import Propensity, TreatmentModel, require_both_arms
from causurv.inference.cross_fitting import Split
from causurv.inference.estimate import Scores, weighted_mean
from causurv.learners.cox import Cox, NelsonAalen
from causurv.learners.presets import is_parametric, overfits

METHODS = ("aipw", "g_formula", "ipw", "unadjusted")


@dataclass(frozen=True)
class Fits:
    """The nuisance fits that the methods needed, and the doubly robust values of each subject."""

    split: Split
    propensity: Propensity | None
    outcomes: list[FittedHazard]
    censoring: FittedHazard | None
    uncensored: np.ndarray | None = None
    doubly_robust: np.ndarray | None = None


@dataclass(frozen=True)
class Incidence:
    """A cohort with its models."""

    estimand: Estimand
    cohort: Cohort
    timeline: Timeline
    treatment: TreatmentModel
    outcomes: list[HazardModel]
    censoring: HazardModel
    folds: int
    seed: int

    @property
    def is_heavy(self) -> bool:
        """Whether threads help."""
        return len(self.cohort.time) > 1000 or any(overfits(model.learner) for model in self.outcomes)

    def has_influence(self, method: str) -> bool:
        """Whether the method's influence function is known for these learners."""
        return method != "g_formula" or all(map(is_differentiable, self.outcomes))

    def solve(
        self, weights: np.ndarray, methods: Sequence[str], repeat: int, with_deviations: bool
    ) -> tuple[dict[str, Scores], Fits]:
        """Fit the models that `methods` need, once, and score each method."""
        cohort, arm = self.cohort, self.cohort.baseline.arm
        require_both_arms(arm, weights)
        split = Split.random(cohort.strata(), cohort.sample.cluster, self.folds, self.seed, repeat)
        weighted, modelled = {"aipw", "ipw"} & set(methods), {"aipw", "g_formula"} & set(methods)
        fits = Fits(
            split,
            self.treatment.fit(weights, split) if weighted else None,
            [model.fit(weights, split) for model in self.outcomes] if modelled else [],
            self.censoring.fit(weights, split) if weighted else None,
        )
        scores = {}
        for method in methods:
            values, uncensored = self._values(method, fits, weights)
            finished = self.estimand.finish(values, self.timeline.axis.horizons)
            scores[method] = weighted_mean(finished, weights, with_deviations and self.has_influence(method))
            if (deviations := scores[method].deviations) is not None and method in ("g_formula", "ipw"):
                correction = self._correction(method, fits, weights, values, uncensored)
                deviations += self.estimand.linear(correction).reshape(deviations.shape)
            if method in weighted:
                fits = replace(
                    fits, uncensored=uncensored, doubly_robust=finished if method == "aipw" else fits.doubly_robust
                )
        return scores, fits

    def _values(self, method: str, fits: Fits, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arm, causes = self.cohort.baseline.arm, len(self.cohort.causes)
        if method == "unadjusted":  # With no covariates and a model per arm, the recursion is Aalen-Johansen.
            whole = Split.whole(len(arm))
            *outcomes, censoring = (
                replace(model, learner=NelsonAalen(), per_arm=True).fit(weights, whole)
                for model in (*self.outcomes, self.censoring)
            )
            inverse = (weights.sum() / np.bincount(arm, weights))[arm]
            return uncentred(self.timeline, arm, whole, causes, outcomes, (inverse, censoring, 1e-300))
        correction = None
        if method != "g_formula":
            assert fits.propensity is not None and fits.censoring is not None
            correction = fits.propensity.inverse(), fits.censoring, self.treatment.floor
        return uncentred(self.timeline, arm, fits.split, causes, [] if method == "ipw" else fits.outcomes, correction)

    def _correction(
        self, method: str, fits: Fits, weights: np.ndarray, values: np.ndarray, uncensored: np.ndarray
    ) -> np.ndarray:
        if method == "g_formula":
            return outcome_deviations(fits.outcomes, self.timeline.axis, weights)
        assert fits.propensity is not None and fits.censoring is not None
        terms = values.reshape(len(weights), -1) * (weights / weights.sum())[:, None]
        correction = np.zeros_like(terms) + fits.propensity.deviations(weights, terms)
        if is_differentiable(self.censoring):
            free = terms * (uncensored > self.treatment.floor)[:, None]
            correction += censoring_deviations(fits.censoring, self.timeline, weights, free)
        return np.asarray(correction.reshape(values.shape))


def is_differentiable(model: HazardModel) -> bool:
    """Whether the model is an unpenalised Cox model or Nelson-Aalen."""
    return isinstance(model.learner, Cox) and is_parametric(model.learner)
