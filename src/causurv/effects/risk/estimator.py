"""The four methods as functions of the subjects' weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from causurv.data import limits
from causurv.data.shapes.cohort import Cohort
from causurv.data.shapes.sample import Sample
from causurv.effects.risk.estimands import Estimand
from causurv.effects.risk.recursion import Timeline, cell_ends, coarsen
from causurv.effects.risk.sandwich import censoring_deviations, model_deviations
from causurv.effects.risk.scores import Correction, uncentred
from causurv.errors import InputError
from causurv.inference.cross_fitting import Split
from causurv.inference.estimate import Scores, weighted_mean
from causurv.inference.variances import MethodTraits
from causurv.input_types import Label
from causurv.learners.linear.cox import Cox, NelsonAalen
from causurv.learners.presets import describe, is_parametric, overfits, preset
from causurv.nuisance.choices import fold_count, require_every_arm
from causurv.nuisance.hazard_choices import censoring_for_ties, censoring_model, outcome_models, outcomes_for_ties
from causurv.nuisance.hazards import FittedHazard, HazardModel, fit_causes
from causurv.nuisance.population import EVERYONE
from causurv.nuisance.treatment import Propensity, TreatmentModel
from causurv.options import Models
from causurv.remarks import note

METHODS = ("aipw", "g_formula", "ipw", "unadjusted")
WEIGHTED, MODELLED = frozenset({"aipw", "ipw"}), frozenset({"aipw", "g_formula"})
VARIANCES = ("influence", "sandwich", "bootstrap")


@dataclass(frozen=True)
class RiskFits:
    """The nuisance fits that the methods needed, and the subjects' doubly robust values if they were kept."""

    split: Split
    propensity: Propensity | None
    outcomes: list[FittedHazard]
    censoring: FittedHazard | None
    uncensored: np.ndarray | None = None
    doubly_robust: np.ndarray | None = None

    def weights(self, sample: Sample, method: str) -> np.ndarray:
        """The sampling weights, times those by which `method` balances the arms."""
        if self.propensity is None or method not in WEIGHTED:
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
    """A cohort with its models. With `sandwich`, the doubly robust deviations allow for their fits.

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

    @property
    def floor(self) -> float:
        """The least chance of staying uncensored that is divided by."""
        return self.treatment.floor

    def has_influence(self, method: str) -> bool:
        """Whether the method's influence function is known for these learners."""
        return method != "g_formula" or all(map(is_differentiable, self.outcomes))

    def traits(self, method: str) -> MethodTraits:
        """What decides a method's variance. The errors of g_formula and ipw allow for their fits where they can."""
        if method == "g_formula":
            lacking = "g_formula has an influence function only with unpenalised Cox outcome models."
            return MethodTraits(
                [model.learner for model in self.outcomes], None if self.has_influence(method) else lacking
            )
        if method == "ipw":
            treatment = self.treatment.learner
            allows_for_both = (treatment is None or is_parametric(treatment)) and is_differentiable(self.censoring)
            return MethodTraits([treatment, self.censoring.learner], takes_weights_as_known=not allows_for_both)
        if method == "aipw" and self.sandwich:
            _require_derivatives(self)
        return MethodTraits(special="sandwich" if method == "aipw" else None)

    def allows_for_fits(self, method: str) -> bool:
        """Whether the method's deviations include what passes through its models."""
        return method in ("g_formula", "ipw") or (method == "aipw" and self.sandwich)

    def fit(self, weights: np.ndarray, methods: Sequence[str], repeat: int) -> RiskFits:
        """The models that `methods` need."""
        cohort, arm = self.cohort, self.cohort.baseline.arm
        require_every_arm(arm, weights)
        split = Split.random(cohort.strata(), cohort.sample.cluster, self.folds, self.seed, repeat)
        weighted, modelled = WEIGHTED.intersection(methods), MODELLED.intersection(methods)
        needs_treatment = weighted or (modelled and self.treatment.population.overlap)
        return RiskFits(
            split,
            self.treatment.fit(weights, split) if needs_treatment else None,
            fit_causes(self.outcomes, weights, split) if modelled else [],
            self.censoring.fit(weights, split) if weighted else None,
        )

    def solve(
        self, weights: np.ndarray, methods: Sequence[str], repeat: int, with_deviations: bool
    ) -> tuple[dict[str, Scores], RiskFits]:
        """Fit the models that `methods` need, once, and score each method."""
        fits, scores = self.fit(weights, methods, repeat), {}
        for method in methods:
            scores[method], values, uncensored = self.score(method, fits, weights, with_deviations)
            if method in WEIGHTED:
                fits = replace(fits, uncensored=uncensored)
            if method == "aipw":
                fits = replace(fits, doubly_robust=values)
        return scores, fits

    def doubly_robust(self, fits: RiskFits) -> np.ndarray:
        """Each subject's uncentred values, as subjects by causes by horizons by arms, from the fits of aipw."""
        if fits.doubly_robust is not None:
            return fits.doubly_robust
        members = self.members(fits)
        values, _ = self._values("aipw", fits, self.cohort.sample.weights, members)
        return self.estimand.finish(values, self.timeline.axis.horizons, members)

    def members(self, fits: RiskFits, method: str = "aipw") -> np.ndarray:
        """How much each subject belongs to the population. Without adjustment each arm stands for itself."""
        population = EVERYONE if method == "unadjusted" else self.treatment.population
        return population.members(
            self.cohort.baseline.arm, None if fits.propensity is None else fits.propensity.chances
        )

    def score(
        self, method: str, fits: RiskFits, weights: np.ndarray, with_deviations: bool
    ) -> tuple[Scores, np.ndarray | None, np.ndarray]:
        """One method's scores, each subject's uncentred values if they are kept, and its chance of staying uncensored.

        They are kept unless the cohort is large and its models are quick to give them again.
        """
        members = self.members(fits, method)
        values, uncensored = self._values(method, fits, weights, members)
        finished = self.estimand.finish(values, self.timeline.axis.horizons, members)
        quick = all(one.is_proportional for one in (*fits.outcomes, fits.censoring) if one is not None)
        spent = self.is_large and quick and not self.allows_for_fits(method)
        known = with_deviations and self.has_influence(method)
        scores = weighted_mean(finished, weights, known, members, overwrite=spent)
        if (deviations := scores.deviations) is not None and self.allows_for_fits(method):
            correction = self._correction(method, fits, weights, members, values, uncensored)
            if fits.propensity is not None and self.treatment.population.overlap:
                correction += self._through_members(method, fits, weights, members, values)
            deviations += self.estimand.linear(correction).reshape(deviations.shape)
        return scores, None if spent else finished, uncensored

    def ingredients(
        self, method: str, fits: RiskFits, weights: np.ndarray
    ) -> tuple[Split, list[FittedHazard], Correction | None]:
        """The folds, outcome models and weights that the recursion takes for a method."""
        arm = self.cohort.baseline.arm
        if method == "unadjusted":  # With no covariates and a model per arm, the recursion is Aalen-Johansen.
            whole = Split.whole(len(arm))
            *outcomes, censoring = (
                replace(model, learner=NelsonAalen(), per_arm=True).fit(weights, whole)
                for model in (*self.outcomes, self.censoring)
            )
            inverse = (weights.sum() / np.bincount(arm, weights))[arm]
            return whole, outcomes, Correction(inverse, censoring, 1e-300)
        correction = None
        if method != "g_formula":
            assert fits.propensity is not None and fits.censoring is not None
            correction = Correction(fits.propensity.inverse(), fits.censoring, self.floor)
        return fits.split, [] if method == "ipw" else fits.outcomes, correction

    def _values(
        self, method: str, fits: RiskFits, weights: np.ndarray, members: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        split, outcomes, correction = self.ingredients(method, fits, weights)
        arm, causes = self.cohort.baseline.arm, len(self.cohort.causes)
        return uncentred(self.timeline, arm, split, causes, members, outcomes, correction)

    def _correction(
        self,
        method: str,
        fits: RiskFits,
        weights: np.ndarray,
        members: np.ndarray,
        values: np.ndarray,
        uncensored: np.ndarray,
    ) -> np.ndarray:
        if method == "g_formula":
            return model_deviations(fits.outcomes, self.timeline, weights, members)
        assert fits.propensity is not None and fits.censoring is not None
        if method == "aipw":
            weighting = fits.propensity, fits.censoring, self.floor
            return model_deviations(fits.outcomes, self.timeline, weights, members, weighting)
        terms = values.reshape(len(weights), -1) * (weights / (weights @ members))[:, None]
        correction = np.zeros_like(terms) + fits.propensity.deviations(weights, terms)
        if is_differentiable(self.censoring):
            free = terms * (uncensored > self.floor)[:, None]
            correction += censoring_deviations(fits.censoring, self.timeline, weights, free)
        return np.asarray(correction.reshape(values.shape))

    def _through_members(
        self, method: str, fits: RiskFits, weights: np.ndarray, members: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """What the treatment model adds by deciding who belongs to the overlap population."""
        assert fits.propensity is not None
        modelled = np.zeros_like(values) if method == "ipw" else self._values("g_formula", fits, weights, members)[0]
        estimates = weighted_mean(values, weights, False, members).values
        through = fits.propensity.membership_deviations(weights, modelled.reshape(len(weights), -1), estimates)
        return through.reshape(values.shape)


def is_differentiable(model: HazardModel) -> bool:
    """Whether the model is an unpenalised Cox model or Nelson-Aalen."""
    return isinstance(model.learner, Cox) and is_parametric(model.learner)


def assemble(
    estimand: Estimand, exact: Cohort, horizons: np.ndarray, options: Models, methods: Sequence[str], sandwich: bool
) -> RiskEstimator:
    """Put the cohort on its time axis, and give it the models that suit its times."""
    cohort = coarsen(exact, horizons, options.max_times)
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
    if MODELLED.intersection(methods):
        outcomes = outcomes_for_ties(options, outcomes, exact)
    if WEIGHTED.intersection(methods):
        censoring = censoring_for_ties(options, censoring, exact)
    learners = [treatment.learner, censoring.learner, *(model.learner for model in outcomes)]
    folds = fold_count(options.folds, cohort.sample, learners, exempt=lambda _: set(methods) == {"unadjusted"})
    ends = None if cohort is exact else cell_ends(exact, cohort, horizons[-1])
    return RiskEstimator(
        estimand, cohort, timeline, treatment, outcomes, censoring, folds, options.random_state, sandwich, ends
    )


def _require_derivatives(estimator: RiskEstimator) -> None:
    treatment = estimator.treatment.learner
    lacking = [] if treatment is None or is_parametric(treatment) else [("The treatment model", treatment)]
    lacking += [(m.name, m.learner) for m in (*estimator.outcomes, estimator.censoring) if not is_differentiable(m)]
    if lacking:
        name, learner = lacking[0]
        raise InputError(
            f"variance='sandwich' needs cs.Logistic, cs.Cox or cs.NelsonAalen models with no penalty. {name} is "
            f"{describe(learner)}. Use variance='influence' or 'bootstrap'."
        )
