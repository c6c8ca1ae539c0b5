"""The four methods as functions of the subjects' weights, and `assemble`, which makes their models from the keywords.

The weights are the sampling weights, or those of a bootstrap resample. A subject's deviation is its weight times the
estimate's derivative in that weight, so that the squared deviations add up to the variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from causurv.data import limits
from causurv.data.ordering import cell_edges, cell_means, runs
from causurv.data.shapes.cohort import Cohort
from causurv.data.shapes.sample import Sample
from causurv.effects.risk.estimands import Estimand
from causurv.effects.risk.recursion import Timeline
from causurv.effects.risk.sandwich import fitting_deviations, is_differentiable
from causurv.effects.risk.scores import InverseWeights, Recursion
from causurv.inference.cross_fitting import Split
from causurv.inference.estimate import Scores, weighted_mean
from causurv.inference.variances import MethodTraits
from causurv.input_types import Label
from causurv.learners.linear.cox import NelsonAalen
from causurv.learners.presets import is_parametric, overfits, preset
from causurv.nuisance.choices import fold_count, require_every_arm
from causurv.nuisance.hazard_choices import censoring_for_ties, censoring_model, outcome_models, outcomes_for_ties
from causurv.nuisance.hazards import FittedHazard, HazardModel, fit_causes
from causurv.nuisance.population import EVERYONE
from causurv.nuisance.treatment import Propensity, TreatmentModel
from causurv.options import Models
from causurv.remarks import note

METHODS = ("aipw", "g_formula", "ipw", "unadjusted")
_WEIGHTED = frozenset({"aipw", "ipw"})  # These need the treatment and censoring models,
_MODELLED = frozenset({"aipw", "g_formula"})  # and these the outcome models.
VARIANCES = ("influence", "sandwich", "bootstrap")


@dataclass(frozen=True)
class RiskFits:
    """The fitted models that the methods needed.

    Scoring adds each subject's chance of having stayed `uncensored`, and its `doubly_robust` values if they are kept.
    """

    split: Split
    propensity: Propensity | None
    outcomes: list[FittedHazard]
    censoring: FittedHazard | None
    uncensored: np.ndarray | None = None
    doubly_robust: np.ndarray | None = None

    def weights(self, sample: Sample, method: str) -> np.ndarray:
        """The sampling weights, times those by which `method` balances the arms."""
        if self.propensity is None or method not in _WEIGHTED:
            return sample.weights
        return np.asarray(sample.weights * self.propensity.inverse())

    def for_users(self, causes: Sequence[Label]) -> dict[str, object]:
        """`result.models`."""
        models: dict[str, object] = {} if self.propensity is None else {**self.propensity.for_users()}
        if self.outcomes:
            models["outcome"] = {cause: fitted.for_users() for cause, fitted in zip(causes, self.outcomes)}
        if self.censoring is not None:
            models["censoring"] = self.censoring.for_users()
        return models


@dataclass(frozen=True)
class RiskEstimator:
    """A cohort with its models. With `sandwich`, the errors of aipw allow for the fitting of those models.

    If the cohort's times are on a grid, `cell_ends` has the last event time of each cell.
    """

    estimand: Estimand
    cohort: Cohort
    timeline: Timeline
    treatment: TreatmentModel
    outcomes: list[HazardModel]
    censoring: HazardModel
    folds: int
    seed: int
    sandwich: bool = False
    cell_ends: np.ndarray | None = None

    @property
    def is_heavy(self) -> bool:
        """Whether threads help."""
        return len(self.cohort.time) > 1000 or any(overfits(model.learner) for model in self.outcomes)

    @property
    def is_large(self) -> bool:
        """Whether to hold less for each subject, and work it out again when it is asked for."""
        return len(self.cohort.time) >= limits.MANY_ROWS

    def has_influence(self, method: str) -> bool:
        """Whether the method's influence function is known for these learners."""
        return method != "g_formula" or all(map(is_differentiable, self.outcomes))

    def traits(self, method: str) -> MethodTraits:
        """What decides a method's variance. The errors of g_formula and ipw allow for their fits where they can."""
        if method == "g_formula":
            lacking = "g_formula has an influence function only with unpenalised Cox outcome models."
            learners = [model.learner for model in self.outcomes]
            return MethodTraits(learners, None if self.has_influence(method) else lacking)
        if method == "ipw":
            treatment = self.treatment.learner
            allows_for_both = (treatment is None or is_parametric(treatment)) and is_differentiable(self.censoring)
            return MethodTraits([treatment, self.censoring.learner], takes_weights_as_known=not allows_for_both)
        return MethodTraits(special="sandwich" if method == "aipw" else None)

    def allows_for_fits(self, method: str) -> bool:
        """Whether the method's deviations include each subject's effect on the fitted models."""
        return method in ("g_formula", "ipw") or (method == "aipw" and self.sandwich)

    def solve(
        self, weights: np.ndarray, methods: Sequence[str], repeat: int, with_deviations: bool
    ) -> tuple[dict[str, Scores], RiskFits]:
        """Fit the models that `methods` need, once, and score each method."""
        fits, scores = self.fit(weights, methods, repeat), {}
        for method in methods:
            scores[method], values, uncensored = self.score(method, fits, weights, with_deviations)
            if method in _WEIGHTED:
                fits = replace(fits, uncensored=uncensored)
            if method == "aipw":
                fits = replace(fits, doubly_robust=values)
        return scores, fits

    def fit(self, weights: np.ndarray, methods: Sequence[str], repeat: int) -> RiskFits:
        """The models that `methods` need."""
        cohort, arm = self.cohort, self.cohort.baseline.arm
        require_every_arm(arm, weights)
        split = Split.random(cohort.strata(), cohort.sample.cluster, self.folds, self.seed, repeat)
        weighted, modelled = _WEIGHTED.intersection(methods), _MODELLED.intersection(methods)
        needs_treatment = weighted or (modelled and self.treatment.population.overlap)
        return RiskFits(
            split,
            self.treatment.fit(weights, split) if needs_treatment else None,
            fit_causes(self.outcomes, weights, split) if modelled else [],
            self.censoring.fit(weights, split) if weighted else None,
        )

    def score(
        self, method: str, fits: RiskFits, weights: np.ndarray, with_deviations: bool
    ) -> tuple[Scores, np.ndarray | None, np.ndarray]:
        """One method's `Scores`, each subject's uncentred values, and each subject's chance of staying uncensored.

        A large cohort with proportional hazards models gets None for the values, which are quick to work out again.
        """
        recursion = self.recursion(method, fits, weights)
        by_cause, uncensored = recursion.values()
        values = self.estimand.from_causes(by_cause, self.timeline.axis.horizons, recursion.members)
        is_quick = all(one.is_proportional for one in (*fits.outcomes, fits.censoring) if one is not None)
        drops_values = self.is_large and is_quick and not self.allows_for_fits(method)
        with_deviations = with_deviations and self.has_influence(method)
        scores = weighted_mean(values, weights, with_deviations, recursion.members, overwrite=drops_values)
        if (deviations := scores.deviations) is not None and self.allows_for_fits(method):
            from_fits = fitting_deviations(recursion, fits.propensity, weights, by_cause, uncensored)
            deviations += self.estimand.linear(from_fits).reshape(deviations.shape)
        return scores, None if drops_values else values, uncensored

    def recursion(self, method: str, fits: RiskFits, weights: np.ndarray) -> Recursion:
        """The four methods are one recursion, and differ only in the models that it is given."""
        arm, split, inverse = self.cohort.baseline.arm, fits.split, None
        outcomes = fits.outcomes if method in _MODELLED else []
        if method in _WEIGHTED:
            assert fits.propensity is not None and fits.censoring is not None
            inverse = InverseWeights(fits.propensity.inverse(), fits.censoring, self.treatment.floor)
        elif method == "unadjusted":  # With no covariates and a model per arm, the recursion is Aalen-Johansen.
            split = Split.whole(len(arm))
            *outcomes, censoring = (
                replace(model, learner=NelsonAalen(), per_arm=True).fit(weights, split)
                for model in (*self.outcomes, self.censoring)
            )
            inverse = InverseWeights((weights.sum() / np.bincount(arm, weights))[arm], censoring, 1e-300)
        return Recursion(self.cohort, self.timeline, split, self.members(fits, method), outcomes, inverse)

    def members(self, fits: RiskFits, method: str = "aipw") -> np.ndarray:
        """How much each subject belongs to the population. Without adjustment each arm stands for itself."""
        population = EVERYONE if method == "unadjusted" else self.treatment.population
        chances = None if fits.propensity is None else fits.propensity.chances
        return population.members(self.cohort.baseline.arm, chances)

    def doubly_robust(self, fits: RiskFits) -> np.ndarray:
        """The uncentred influence values of aipw, as subjects by causes by horizons by arms."""
        if fits.doubly_robust is not None:
            return fits.doubly_robust
        recursion = self.recursion("aipw", fits, self.cohort.sample.weights)
        return self.estimand.from_causes(recursion.values()[0], self.timeline.axis.horizons, recursion.members)


def assemble(
    estimand: Estimand, exact: Cohort, horizons: np.ndarray, options: Models, methods: Sequence[str], sandwich: bool
) -> RiskEstimator:
    """Make the models that the keywords ask for, on the `exact` cohort's times or, if they are many, on a grid."""
    cohort = _coarsen(exact, horizons, options.max_times)
    timeline = Timeline.of(cohort, horizons, estimand.integrated)
    if cohort is not exact:
        note(
            "time_grid",
            f"Times were grouped on a grid of {len(timeline.axis.times):,}; max_times=None is exact.",
            times=len(timeline.axis.times),
        )
    treatment = TreatmentModel.of(options, cohort.sample, cohort.baseline)
    outcomes = [one.with_free_treatment() for one in outcome_models(options, cohort, preset(options.learners).hazard)]
    censoring = censoring_model(options, cohort)
    if _MODELLED.intersection(methods):
        outcomes = outcomes_for_ties(options, outcomes, exact)
    if _WEIGHTED.intersection(methods):
        censoring = censoring_for_ties(options, censoring, exact)
    learners = [treatment.learner, censoring.learner, *(model.learner for model in outcomes)]
    folds = fold_count(options.folds, cohort.sample, learners, exempt=lambda _: set(methods) == {"unadjusted"})
    ends = None if cohort is exact else _cell_ends(exact, cohort, horizons[-1])
    return RiskEstimator(
        estimand, cohort, timeline, treatment, outcomes, censoring, folds, options.random_state, sandwich, ends
    )


def _coarsen(cohort: Cohort, horizons: np.ndarray, most: int | None) -> Cohort:
    """Reduce the distinct times up to the last horizon to about `most`, if there are more.

    Cells end at the horizons. Events move to the mean event time of their cell, and censorings back to
    the last such point, so that they keep their place in every risk set. Returns `cohort` if it is unchanged.
    """
    within = int(np.searchsorted(cohort.time, horizons[-1], "right"))
    time, failed = cohort.time[:within], cohort.cause[:within] >= 0
    if most is None or np.count_nonzero(runs(time)) <= most:
        return cohort
    edges = np.union1d(cell_edges(time, most), horizons)
    points = cell_means(time, cohort.sample.weights[:within] * failed, edges)
    behind = np.append(0.0, points)[np.searchsorted(points, time, "right")]
    moved = np.where(failed, points[np.searchsorted(edges, time)], np.where(time < horizons[-1], behind, time))
    return replace(cohort, time=np.concatenate([moved, cohort.time[within:]]))


def _cell_ends(exact: Cohort, coarse: Cohort, horizon: float) -> np.ndarray:
    """The last event time in each cell of `_coarsen`. By then the same events have happened in both cohorts."""
    failed = (exact.cause >= 0) & (exact.time <= horizon)
    moved = coarse.time[failed]
    return np.asarray(np.maximum(exact.time[failed], moved)[np.diff(moved, append=np.inf) > 0])
