"""The six methods as functions of the subjects' weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from causurv.data.design.matrix import Design
from causurv.data.ordering import cell_edges, cell_means
from causurv.data.risk_sets import RiskSets, group_sum, ratio
from causurv.data.shapes.cohort import Cohort
from causurv.effects.hazard_difference import equation
from causurv.effects.hazard_difference.equation import Breslow, Stratum
from causurv.effects.hazard_difference.risk_set_sums import BlockSums, CumulativeSums
from causurv.errors import InputError
from causurv.inference.cross_fitting import Split
from causurv.inference.estimate import Scores
from causurv.input_types import Label
from causurv.learners.linear.additive import AdditiveHazards, LinYing
from causurv.learners.presets import overfits
from causurv.learners.training import Training
from causurv.nuisance.choices import require_every_arm
from causurv.nuisance.hazards import FittedHazard, HazardModel
from causurv.nuisance.treatment import Propensity, TreatmentModel

SCORES = ("balanced", "risk_set", "orthogonal")
METHODS = (*SCORES, "regression", "ipw", "unadjusted")


@dataclass(frozen=True)
class Fits:
    """The nuisance fits that the methods needed, and what the diagnostics use."""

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
        if self.propensity is None or method not in (*SCORES, "ipw"):
            return weights
        balancing = (
            self.propensity.inverse() if method == "ipw" else abs(cohort.baseline.arm - self.propensity.chances[:, 1])
        )
        return np.asarray(weights * balancing)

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


def last_shared_time(time: np.ndarray, arm: np.ndarray) -> float:
    """The last time at which both arms are at risk; 0 if an arm is absent."""
    return float(min(time[arm == a].max(initial=0) for a in (0, 1)))


def excess_hazard(fitted: FittedHazard, fold: int, rows: np.ndarray) -> np.ndarray:
    """An additive model's excess hazard without treatment."""
    model = fitted.fits[0][fold]
    return (
        model.predict(fitted.model.design.under(0, rows)) if isinstance(model, AdditiveHazards) else np.zeros(len(rows))
    )


@dataclass(frozen=True)
class HazardDifference:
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
        """Whether the scores need subjects by times."""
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
    ) -> tuple[dict[str, Scores], Fits]:
        """Fit the models that `methods` need, once, and score each method."""
        cohort, robust = self.cohort, [method for method in methods if method in SCORES]
        require_every_arm(cohort.baseline.arm, weights)
        split = Split.random(cohort.strata(), cohort.sample.cluster, self.folds, self.seed, repeat)
        propensity = self.treatment.fit(weights, split) if robust or "ipw" in methods else None
        outcomes = [model.fit(weights, split) for model in self.outcomes] if robust else []
        censoring = self.censoring.fit(weights, split) if robust and self.censoring else None
        regressions = self._regressions(weights, outcomes) if "regression" in methods else []
        fits = Fits(split, propensity, outcomes, censoring, regressions, None, {}, {})
        strata = self._strata(fits, weights, robust) if robust else []
        scores = {}
        for method in methods:
            if method in SCORES:
                beta, total = equation.solve(strata, method)
                deviations = None
                if with_deviations:
                    deviations = fits.sandwiches[method] = equation.sandwich(strata, method, beta, total, len(weights))
                    deviations = (
                        equation.martingale(strata, method, beta, len(weights)) if self.martingale else deviations
                    )
                scores[method] = Scores(beta, deviations)
            else:
                scores[method] = self._comparator(method, fits, weights)
        if strata and with_deviations:
            fits = replace(
                fits,
                uncensored=_uncensored(strata, len(weights)) if censoring else None,
                magnitudes=_magnitudes(strata),
            )
        return scores, fits

    def _regressions(self, weights: np.ndarray, outcomes: list[FittedHazard]) -> list[FittedHazard]:
        """Additive models of everyone. The scores' lasso shrinks the treatment too, and this one does not."""
        if outcomes and self.is_additive and self.folds == 1 and not any(overfits(m.learner) for m in self.outcomes):
            return outcomes
        models = [
            model.with_free_treatment() if self.is_additive else replace(model, learner=AdditiveHazards())
            for model in self.outcomes
        ]
        return [model.fit(weights, Split.whole(len(weights))) for model in models]

    def _comparator(self, method: str, fits: Fits, weights: np.ndarray) -> Scores:
        """Lin and Ying's coefficient of the treatment: with the covariates, with weights, or alone."""
        arm = self.cohort.baseline.arm
        beta, (full, at_events) = np.empty(len(self.outcomes)), np.zeros((2, len(arm), len(self.outcomes)))
        penalised = False
        for cause, model in enumerate(self.outcomes):
            if method == "regression":
                fitted, [column] = fits.regressions[cause].fits[0][0], model.design.treatment_columns()
                if not isinstance(fitted, AdditiveHazards) or (
                    fitted.penalty is None and column not in fitted._scaling.kept
                ):
                    raise InputError(
                        f"{model.name} cannot tell the treatment from its other terms. Remove the one that copies it."
                    )
                if fitted.penalty is not None:
                    beta[cause], penalised = fitted.coef_[column], True
                    continue
                training = Training.of(model.design.observed(arm), model.response, weights)
                matrix, place = fitted._scaling(training.design), fitted._scaling.kept.tolist().index(column)
                matrix[:, place] = arm[training.rows]
            else:
                inverse = fits.propensity.inverse() if method == "ipw" and fits.propensity else 1
                training = Training.of(Design(arm[:, None].astype(float), ("arm",)), model.response, weights * inverse)
                matrix, place = training.design.matrix, 0
            solved = LinYing(training, matrix)
            beta[cause], full[training.rows, cause] = solved.coef[place], solved.deviations()[:, place]
            at_events[training.rows, cause] = solved.event_deviations()[:, place]
        if penalised:
            return Scores(beta, None)
        fits.sandwiches[method] = full
        # The usual sandwich leans on the model and on independent subjects.
        return Scores(beta, full if method == "ipw" or self.cohort.sample.cluster is not None else at_events)

    def _strata(self, fits: Fits, weights: np.ndarray, methods: Sequence[str]) -> list[Stratum]:
        assert fits.propensity is not None
        arm, split, (edges, points) = self.cohort.baseline.arm, fits.split, self.grid()
        exit = np.searchsorted(edges, self.cohort.time) + 1
        events = self.cohort.cause[:, None] == np.arange(len(self.outcomes))

        def excess(fold: int, rows: np.ndarray) -> np.ndarray:
            models = [
                excess_hazard(one, fold, rows) if self.is_additive else np.zeros(len(rows)) for one in fits.outcomes
            ]
            return np.column_stack([arm[rows], *models])

        strata = []
        for fold in range(split.count):
            rows = np.flatnonzero((split.fold == fold) & (weights > 0))
            size = int(last_shared_time(exit[rows], arm[rows]))
            if size == 0 or points[size - 1] == 0:
                continue
            risk, trained = RiskSets(size, np.minimum(exit[rows], size)), None
            sums: CumulativeSums | BlockSums = CumulativeSums(risk)
            if self.needs_blocks:
                flexible = [] if self.is_additive else fits.outcomes
                models = flexible, fits.censoring, self.treatment.floor, "risk_set" in methods
                sums = BlockSums(risk, rows, arm[rows], edges, fold, *models)
            if "orthogonal" in methods and split.count > 1 and self.is_additive:  # Hou, Bradic and Xu's (20).
                others, whole = split.training(fold, weights), RiskSets(len(edges), exit)
                at_risk = whole.total(others)[:, None]
                jumps = ratio(group_sum(exit - 1, events * others[:, None], len(edges)), at_risk)
                trained = Breslow(jumps, whole.mean(others, excess(fold, np.arange(len(arm)))), at_risk).first(size)
            counted = events[rows] & (exit[rows] <= size)[:, None]
            data = weights[rows], counted, excess(fold, rows), fits.propensity.chances[rows, 1]
            strata.append(Stratum(rows, points[:size], risk, *data, sums, trained))
        if not strata:
            raise InputError("No fold has both arms at risk. Use fewer folds.")
        return strata


def _uncensored(strata: list[Stratum], subjects: int) -> np.ndarray:
    uncensored = np.ones(subjects)
    for one in strata:
        assert isinstance(one.sums, BlockSums)
        uncensored[one.subjects] = one.sums.uncensored
    return uncensored


def _magnitudes(strata: list[Stratum]) -> dict[str, np.ndarray]:
    """Hou, Bradic and Xu's (33): the largest over the folds, for each outcome model and for treatment."""
    outcome, treatment = [], []
    for one in strata:
        share, arm, excess = one.weights / one.weights.sum(), one.excess[:, 0], one.excess[:, 1:]
        followed, width = one.times[one.risk.exit - 1], np.diff(one.times, prepend=0)
        between = (width * one.risk.total(share)) @ one.risk.mean(share, excess) ** 2
        outcome.append(np.sqrt(np.maximum((share * followed) @ excess**2 - between, 0)))
        control, treated = share * (1 - arm) * one.propensity, share * arm * (1 - one.propensity)
        treatment.append(1 / (control @ followed) + 1 / treated[one.risk.exit == one.risk.size].sum())
    return {"outcome": np.max(outcome, axis=0), "treatment": np.max(treatment)}
