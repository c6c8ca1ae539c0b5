"""The estimator of one hazard difference as a function of the subjects' weights, and its models from the keywords."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from causurv.data.ordering import cell_edges, cell_means
from causurv.data.risk_sets import RiskSets, group_sum, ratio
from causurv.data.shapes.cohort import Cohort
from causurv.effects.hazard_difference import equation
from causurv.effects.hazard_difference.equation import Breslow, Fold
from causurv.effects.hazard_difference.risk_set_sums import BlockSums, CumulativeSums
from causurv.errors import InputError
from causurv.inference.cross_fitting import Split
from causurv.inference.estimate import Scores
from causurv.input_types import Label
from causurv.learners.linear.additive import AdditiveHazards, LinYing
from causurv.learners.linear.base import LinearLearner
from causurv.learners.linear.standardised import Blocks
from causurv.learners.presets import overfits, preset
from causurv.learners.training import Training
from causurv.nuisance.choices import fold_count, require_every_arm
from causurv.nuisance.hazard_choices import censoring_for_ties, censoring_model, outcome_models
from causurv.nuisance.hazards import FittedHazard, HazardModel
from causurv.nuisance.treatment import Propensity, TreatmentModel
from causurv.options import Models

DOUBLY_ROBUST = ("balanced", "risk_set", "orthogonal")
METHODS = (*DOUBLY_ROBUST, "regression", "ipw", "unadjusted")


@dataclass(frozen=True)
class HazardDifferenceFits:
    """The nuisance fits that the methods needed, and what the diagnostics use.

    `regressions` are the outcome models of method="regression", and `uncensored` is each subject's G at its exit.
    `sandwiches` has each method's influence deviations, whichever variance was asked for.
    """

    split: Split
    propensity: Propensity | None
    outcomes: list[FittedHazard]
    censoring: FittedHazard | None
    regressions: list[FittedHazard]
    uncensored: np.ndarray | None
    magnitudes: dict[str, np.ndarray]
    sandwiches: dict[str, np.ndarray]

    def weights(self, cohort: Cohort, method: str) -> np.ndarray:
        """The sampling weights, times those by which `method` balances the arms at time 0."""
        weights = cohort.sample.weights
        if self.propensity is None or method not in (*DOUBLY_ROBUST, "ipw"):
            return weights
        if method == "ipw":
            return np.asarray(weights * self.propensity.inverse())
        return np.asarray(weights * abs(cohort.baseline.arm - self.propensity.chances[:, 1]))

    def for_users(self, causes: Sequence[Label]) -> dict[str, object]:
        """`result.models`. The regressions have an entry of their own only if they are further fits."""
        models: dict[str, object] = {} if self.propensity is None else {**self.propensity.for_users()}
        by_role = {"outcome": self.outcomes or self.regressions}
        if self.outcomes and self.regressions is not self.outcomes:
            by_role["regression"] = self.regressions
        for role, fitted in by_role.items():
            if fitted:
                models[role] = {cause: one.for_users() for cause, one in zip(causes, fitted)}
        if self.censoring is not None:
            models["censoring"] = self.censoring.for_users()
        return models


@dataclass(frozen=True)
class HazardDifferenceEstimator:
    """A cohort, censored where an arm runs out, with its models."""

    cohort: Cohort
    treatment: TreatmentModel
    outcomes: list[HazardModel]
    censoring: HazardModel | None
    martingale: bool
    max_times: int | None
    folds: int
    seed: int

    @property
    def is_additive(self) -> bool:
        """Whether the outcome models are Lin and Ying's."""
        return all(isinstance(model.learner, AdditiveHazards) for model in self.outcomes)

    @property
    def needs_blocks(self) -> bool:
        """Whether the equation needs arrays of subjects by times, which `BlockSums` makes in blocks."""
        return self.censoring is not None or not self.is_additive

    @property
    def is_heavy(self) -> bool:
        """Whether threads help."""
        return len(self.cohort.time) > 5000 or self.needs_blocks or overfits(self.outcomes[0].learner)

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """The right edges of the cells of time, and the point that stands for each."""
        time = self.cohort.time
        edges = cell_edges(time, (self.max_times if self.needs_blocks else None) or len(time))
        return edges, cell_means(time, self.cohort.sample.weights, edges)

    def solve(
        self, weights: np.ndarray, methods: Sequence[str], repeat: int, with_deviations: bool
    ) -> tuple[dict[str, Scores], HazardDifferenceFits]:
        """Fit the models that `methods` need, once, and score each method."""
        cohort, robust = self.cohort, [method for method in methods if method in DOUBLY_ROBUST]
        require_every_arm(cohort.baseline.arm, weights)
        split = Split.random(cohort.strata(), cohort.sample.cluster, self.folds, self.seed, repeat)
        propensity = self.treatment.fit(weights, split) if robust or "ipw" in methods else None
        outcomes = [model.fit(weights, split) for model in self.outcomes] if robust else []
        censoring = self.censoring.fit(weights, split) if robust and self.censoring else None
        regressions = self._regressions(weights, outcomes) if "regression" in methods else []
        fits = HazardDifferenceFits(split, propensity, outcomes, censoring, regressions, None, {}, {})
        folds = self._equation_folds(fits, weights, robust) if robust else []
        scores = {}
        for method in methods:
            if method not in DOUBLY_ROBUST:
                scores[method] = self._comparator(method, fits, weights)
                continue
            beta, beta_sum = equation.solve(folds, method)
            deviations = None
            if with_deviations:
                deviations = fits.sandwiches[method] = equation.sandwich(folds, method, beta, beta_sum, len(weights))
                if self.martingale:
                    deviations = equation.martingale(folds, method, beta, len(weights))
            scores[method] = Scores(beta, deviations)
        if folds and with_deviations:
            uncensored = _uncensored(folds, len(weights)) if censoring else None
            fits = replace(fits, uncensored=uncensored, magnitudes=_magnitudes(folds))
        return scores, fits

    def _regressions(self, weights: np.ndarray, outcomes: list[FittedHazard]) -> list[FittedHazard]:
        """The additive models of method="regression", fitted to everyone and with the treatment unpenalised."""
        if outcomes and self.is_additive and self.folds == 1 and not any(overfits(m.learner) for m in self.outcomes):
            return outcomes
        models = [
            model.with_free_treatment() if self.is_additive else replace(model, learner=AdditiveHazards())
            for model in self.outcomes
        ]
        return [model.fit(weights, Split.whole(len(weights))) for model in models]

    def _comparator(self, method: str, fits: HazardDifferenceFits, weights: np.ndarray) -> Scores:
        """Lin and Ying's coefficient of the treatment: with the covariates, with weights, or alone."""
        arm = self.cohort.baseline.arm
        beta, (full, at_events) = np.empty(len(self.outcomes)), np.zeros((2, len(arm), len(self.outcomes)))
        penalised = False
        for cause, model in enumerate(self.outcomes):
            if method == "regression":
                fitted, [column] = fits.regressions[cause].fits[0][0], model.design.treatment_columns()
                if isinstance(fitted, AdditiveHazards) and fitted.penalty is not None:
                    beta[cause], penalised = fitted.coef_[column], True
                    continue
                if not isinstance(fitted, AdditiveHazards) or column not in fitted._scaling.kept:
                    raise InputError(
                        f"{model.name} cannot tell the treatment from its other terms. Remove the one that copies it."
                    )
                training = Training.of(model.design.observed(arm), model.response, weights)
                blocks, place = Blocks.of(training.design, fitted._scaling), fitted._scaling.kept.tolist().index(column)
                scale = fitted._scaling.scale[place]
            else:
                inverse = fits.propensity.inverse() if method == "ipw" and fits.propensity else 1
                training = Training.of(None, model.response, weights * inverse)
                blocks, place, scale = Blocks.plain(arm[training.rows, None].astype(float)), 0, 1.0
            solved = LinYing(training, blocks)
            own = (solved.estimable == place) / scale  # Picks the treatment's coefficient, in its own unit.
            beta[cause], direction = solved.coef @ own, (solved.inverse @ own)[:, None]
            full[training.rows, cause] = solved.scores().along(direction)[:, 0]
            at_events[training.rows, cause] = solved.event_scores().along(direction)[:, 0]
        if penalised:
            return Scores(beta, None)
        fits.sandwiches[method] = full
        # Lin and Ying's usual variance, from the events alone, needs a true model and independent subjects.
        return Scores(beta, full if method == "ipw" or self.cohort.sample.cluster is not None else at_events)

    def _equation_folds(self, fits: HazardDifferenceFits, weights: np.ndarray, methods: Sequence[str]) -> list[Fold]:
        """The data of the estimating equation, for each fold in which both arms are at risk."""
        assert fits.propensity is not None
        arm, split, (edges, points) = self.cohort.baseline.arm, fits.split, self.grid()
        exit = np.searchsorted(edges, self.cohort.time) + 1
        events = self.cohort.cause[:, None] == np.arange(len(self.outcomes))

        def excess(fold: int, rows: np.ndarray) -> np.ndarray:
            """The treatment, and each additive model's excess hazard without it. Any other model has none."""
            hazards = np.zeros((len(rows), len(fits.outcomes)))
            for cause, one in enumerate(fits.outcomes):
                if self.is_additive and isinstance(model := one.fits[0][fold], AdditiveHazards):
                    hazards[:, cause] = model.predict(one.model.design.under(0, rows))
            return np.column_stack([arm[rows], hazards])

        folds = []
        for fold in range(split.count):
            rows = np.flatnonzero((split.fold == fold) & (weights > 0))
            size = int(last_shared_time(exit[rows], arm[rows]))
            if size == 0 or points[size - 1] == 0:
                continue
            risk, training_baseline = RiskSets(size, np.minimum(exit[rows], size)), None
            sums: CumulativeSums | BlockSums = CumulativeSums(risk)
            if self.needs_blocks:
                flexible = [] if self.is_additive else fits.outcomes
                models = flexible, fits.censoring, self.treatment.floor, "risk_set" in methods
                sums = BlockSums(risk, rows, arm[rows], edges, fold, *models)
            if "orthogonal" in methods and split.count > 1 and self.is_additive:  # Hou, Bradic and Xu's (20).
                others, whole = split.training(fold, weights), RiskSets(len(edges), exit)
                at_risk = whole.total(others)[:, None]
                jumps = ratio(group_sum(exit - 1, events * others[:, None], len(edges)), at_risk)
                means = whole.mean(others, excess(fold, np.arange(len(arm))))
                training_baseline = Breslow(jumps, means, at_risk).first(size)
            counted = events[rows] & (exit[rows] <= size)[:, None]
            data = weights[rows], counted, excess(fold, rows), fits.propensity.chances[rows, 1]
            folds.append(Fold(rows, points[:size], risk, *data, sums, training_baseline))
        if not folds:
            raise InputError("No fold has both arms at risk. Use fewer folds.")
        return folds


def assemble(cohort: Cohort, models: Models, methods: Sequence[str], martingale: bool) -> HazardDifferenceEstimator:
    """Give the cohort its models."""
    treatment = TreatmentModel.of(models, cohort.sample, cohort.baseline)
    outcomes = outcome_models(models, cohort, preset(models.learners).additive)
    censoring = censoring_model(models, cohort) if models.has_censoring_model else None
    if censoring is not None and set(methods) & set(DOUBLY_ROBUST):
        censoring = censoring_for_ties(models, censoring, cohort)
    learners = [model.learner for model in (treatment, *outcomes, censoring) if model is not None]

    def exempt(learner: object) -> bool:
        """Hou, Bradic and Xu show that the lasso needs no cross-fitting here, if the models are sparse."""
        return isinstance(learner, LinearLearner) or set(methods) == {"unadjusted"}

    folds = fold_count(models.folds, cohort.sample, learners, exempt)
    return HazardDifferenceEstimator(
        cohort, treatment, outcomes, censoring, martingale, models.max_times, folds, models.random_state
    )


def last_shared_time(time: np.ndarray, arm: np.ndarray) -> float:
    """The last time at which both arms are at risk; 0 if an arm is absent."""
    return float(min(time[arm == a].max(initial=0) for a in (0, 1)))


def _uncensored(folds: list[Fold], subjects: int) -> np.ndarray:
    uncensored = np.ones(subjects)
    for one in folds:
        assert isinstance(one.sums, BlockSums)
        uncensored[one.subjects] = one.sums.uncensored
    return uncensored


def _magnitudes(folds: list[Fold]) -> dict[str, np.ndarray]:
    """Hou, Bradic and Xu's (33), which gauges how extreme each model's predictions are: the largest over the folds."""
    outcome, treatment = [], []
    for one in folds:
        share, arm, excess = one.weights / one.weights.sum(), one.excess[:, 0], one.excess[:, 1:]
        followed, width = one.times[one.risk.exit - 1], np.diff(one.times, prepend=0)
        between = (width * one.risk.total(share)) @ one.risk.mean(share, excess) ** 2
        outcome.append(np.sqrt(np.maximum((share * followed) @ excess**2 - between, 0)))
        control, treated = share * (1 - arm) * one.propensity, share * arm * (1 - one.propensity)
        treatment.append(1 / (control @ followed) + 1 / treated[one.risk.exit == one.risk.size].sum())
    return {"outcome": np.max(outcome, axis=0), "treatment": np.max(treatment)}
