"""The seven methods as functions of the subjects' weights, and their models from the keywords."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.base import is_classifier

from causurv.data.design.matrix import Design
from causurv.data.risk_sets import ratio
from causurv.data.shapes.cohort import Cohort
from causurv.data.shapes.recurrent import EventHistory
from causurv.data.shapes.sample import Baseline
from causurv.effects.mean_count.augmented import Augmented
from causurv.effects.mean_count.marginal import Counting, Marginal, Payoffs
from causurv.effects.mean_count.observation import Observation, ObservationModel, PresenceModel, choose_knots
from causurv.effects.mean_count.outcome import IntervalFit, IntervalModel, PerHorizon, PseudoFit, RateFit, by_time
from causurv.effects.mean_count.scores import (
    METHODS,
    WEIGHTED,
    Fits,
    OutcomeFit,
    Predictions,
    adjusted_scores,
    unadjusted_scores,
)
from causurv.effects.mean_count.time_cells import Cells
from causurv.errors import InputError
from causurv.inference.cross_fitting import Split
from causurv.inference.estimate import Scores
from causurv.inference.variances import MethodTraits
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.forest.ensemble import RegressionForest
from causurv.learners.linear.cox import Cox, RateModel
from causurv.learners.linear.grouped_times import GroupedCox
from causurv.learners.linear.logistic import Logistic
from causurv.learners.linear.pseudo_regression import PseudoRegression
from causurv.learners.presets import overfits, preset
from causurv.learners.regressions import LeastSquares, Mean, Neighbours
from causurv.learners.stack import Stack
from causurv.learners.training import Response
from causurv.nuisance.arm_design import ArmDesign
from causurv.nuisance.bounds import least_probability
from causurv.nuisance.choices import chosen_learner, fold_count, note_unused_features, per_fold, require_every_arm
from causurv.nuisance.coarse_times import is_coarse
from causurv.nuisance.hazard_choices import censoring_for_ties, censoring_model
from causurv.nuisance.hazards import HazardModel
from causurv.nuisance.treatment import Propensity, TreatmentModel
from causurv.options import Models
from causurv.remarks import note, warn
from causurv.runtime.tasks import run_tasks


@dataclass(frozen=True)
class MeanCount:
    """An event history with its models. With a `test`, events pay the two-sample test's weight."""

    history: EventHistory
    baseline: Baseline
    counting: Counting
    horizons: np.ndarray
    treatments: Mapping[str, TreatmentModel]
    design: ArmDesign
    regressors: Mapping[str, Learner]
    rate: IntervalModel
    death: IntervalModel | None
    folds: Mapping[str, int]
    seed: int
    test: str | None = None
    observation: ObservationModel | None = None

    @property
    def is_heavy(self) -> bool:
        """Whether threads help."""
        return len(self.history.rows.stop) > 20_000 or max(self.folds.values()) > 1

    def has_influence(self, method: str) -> bool:
        """Whether the method's influence function is known for these learners."""
        return method != "g_pseudo" or isinstance(self.regressors["pseudo"], PseudoRegression)

    def traits(self, method: str) -> MethodTraits:
        """What decides a method's variance. The default is the bootstrap, unless flexible learners are cross-fitted."""
        treatment, outcome = METHODS[method]
        learners: list[Learner | None] = []
        if treatment is not None:
            learners.append(self.treatments[treatment].learner)
        if outcome in ("pseudo", "stack"):
            learners.append(self.regressors[outcome])
        if self.observation is not None and method in WEIGHTED:
            learners.append(self.observation.dropout.learner)
        if not self.has_influence(method):
            return MethodTraits(learners, "g_pseudo has an influence function only with the log-linear model.")
        cross_fitted = any(map(overfits, learners)) and self.folds[method] > 1
        relies_on = [] if method.startswith("dr_") else learners
        return MethodTraits(relies_on, default="influence" if cross_fitted else "bootstrap")

    def split(self, method: str, repeat: int) -> Split:
        """The folds of a method."""
        has_events = self.counting.events.sum(axis=1) > 0
        strata = 2 * self.baseline.arm + has_events
        return Split.random(strata, self.history.sample.cluster, self.folds[method], self.seed, repeat)

    def by_arm(self, weights: np.ndarray) -> list[np.ndarray]:
        """For each arm, the weights with everyone else's set to 0."""
        return [weights * (self.baseline.arm == arm) for arm in range(self.baseline.arms.count)]

    def payoffs(self, weights: np.ndarray, propensity: Propensity | None = None) -> Payoffs:
        """One per event, or for a test 1 / sum(1 / Y) over the arms, which is 0 where an arm is empty.

        With a `propensity`, each Y is scaled by the share of the arm's inverse weights that is at risk.
        """
        counting = self.counting
        if self.test is None:
            return Payoffs(counting.times, self.horizons, np.ones(len(counting.times)))
        sizes = np.array([counting.at_risk(own) for own in self.by_arm(weights)], dtype=float)
        if propensity is not None:
            sizes *= [counting.at_risk(own) / own.sum() for own in self.by_arm(weights * propensity.inverse())]
        base = ratio(1.0, ratio(1.0, sizes).sum(axis=0)) * (sizes > 0).all(axis=0)
        return Payoffs(counting.times, self.horizons, base, fading=self.test == "linear")

    def pseudo_observations(self, marginal: Marginal, payoffs: Payoffs) -> np.ndarray:
        """The lightest subject counts as one, so that neither scaling nor repeating weights matters."""
        return marginal.pseudo_observations(payoffs, self.history.sample.weights.min())

    def solve(
        self, weights: np.ndarray, methods: Sequence[str], repeat: int, with_deviations: bool
    ) -> tuple[dict[str, Scores], Fits]:
        """Fit the models that `methods` need, once, and score each method."""
        require_every_arm(self.baseline.arm, weights)
        shared = Shared(self, weights, repeat)
        scores = {method: shared.score(method, with_deviations) for method in methods}
        return scores, shared.fits

    def poisson_error(self) -> np.ndarray:
        """The standard errors of the unadjusted differences if events were a Poisson process.

        Each other arm is set against the control, flattened as horizons by other arms.
        """
        weights, counting = self.history.sample.weights, self.counting
        by_time = np.array(
            [ratio(own**2 @ counting.events, counting.at_risk(own) ** 2) for own in self.by_arm(weights)]
        )
        of_differences, payoffs = by_time[1:] + by_time[0], self.payoffs(weights)
        variances = np.hstack([of_differences @ payoffs.columns(chunk) ** 2 for chunk in payoffs.chunks()])
        return np.asarray(np.sqrt(variances).T.ravel())


class Shared:
    """What the methods share under one set of weights, each part made when it is first needed.

    `kind` names the treatment model behind a test's payoffs. Only methods with the same can share what depends on them.
    """

    def __init__(self, estimator: MeanCount, weights: np.ndarray, repeat: int) -> None:
        self.estimator, self.weights, self.repeat = estimator, weights, repeat
        self.marginal, self.fits = Marginal(estimator.counting, weights), Fits()
        self._cell_horizons = estimator.horizons
        self._adopted: dict[str, np.ndarray] = {}
        self._pseudo: dict[str | None, np.ndarray] = {}
        self._rates: dict[str | None, list[RateFit]] = {}
        self._regressions: dict[tuple[str, str | None], list[PseudoFit | PerHorizon]] = {}

    def adopt(self, fits: Fits) -> None:
        """Take over what was fitted under the same weights and folds, except models that deviations pass through."""
        self.fits = Fits(dict(fits.propensities), observation=fits.observation)
        for outcome, learner in self.estimator.regressors.items():
            if outcome in fits.predictions and not isinstance(learner, PseudoRegression):
                self._adopted[outcome] = fits.predictions[outcome]

    def prepare(self, method: str) -> None:
        """Fit the method's models of rates and of censoring now, so that `at` can pass them on."""
        estimator, (treatment, outcome) = self.estimator, METHODS[method]
        if outcome == "rate":
            self._rate_fits(None, estimator.split(method, self.repeat), estimator.payoffs(self.weights))
        if treatment is not None and estimator.observation is not None:
            self._observed(estimator.observation, estimator.split(method, self.repeat))

    def at(self, times: np.ndarray) -> "Shared":
        """The same fits and cells, read at other times. Models of pseudo-observations do not carry over."""
        other = copy(self)
        other.estimator, other.fits = replace(self.estimator, horizons=times), replace(self.fits, predictions={})
        payoffs = other.estimator.payoffs(self.weights)
        other._rates = {kind: [fit.paying(payoffs) for fit in folds] for kind, folds in self._rates.items()}
        other._pseudo, other._regressions, other._adopted = {}, {}, {}
        return other

    def score(self, method: str, with_deviations: bool, *, modelled: bool = True) -> Scores:
        """One method's means, as horizons by arms. Unless `modelled`, its outcome model is taken to predict 0."""
        estimator, weights = self.estimator, self.weights
        if method == "unadjusted":
            by_arm = [Marginal(estimator.counting, own) for own in estimator.by_arm(weights)]
            return unadjusted_scores(by_arm, estimator.payoffs(weights), with_deviations)

        treatment, outcome = METHODS[method]
        outcome = outcome if modelled else None
        split = estimator.split(method, self.repeat)
        propensity = self._propensity(treatment, split)
        kind = (treatment or "treatment") if estimator.test else None  # Even the g-formula's test needs one.
        payoffs = estimator.payoffs(weights, self._propensity(kind, split))
        if estimator.observation is not None and propensity is not None:
            observation = self._observed(estimator.observation, split)
            rates = None if outcome is None else self._rate_fits(kind, split, payoffs)
            return self._augmented(observation, rates, propensity, payoffs, with_deviations)

        folds: Sequence[OutcomeFit] = []
        if outcome == "rate":
            folds = self._rate_fits(kind, split, payoffs)
        elif outcome is not None and outcome not in self._adopted:
            folds = self._regression_fits(outcome, kind, split, payoffs)
        shape = len(weights), len(estimator.horizons), estimator.baseline.arms.count
        predictions = Predictions.of(folds, split, shape)
        if outcome in self._adopted:
            predictions = replace(predictions, values=self._adopted[outcome])
        if outcome is not None and estimator.observation is None:
            self.fits.predictions[outcome] = predictions.values
        pseudo = self._pseudo_observations(kind, payoffs)
        with_deviations = with_deviations and estimator.has_influence(method)
        population = estimator.treatments["treatment"].population
        defining = self._propensity(treatment or "treatment", split) if population.overlap else None
        members = population.members(estimator.baseline.arm, None if defining is None else defining.chances)
        scores = adjusted_scores(self.marginal, payoffs, pseudo, propensity, predictions, members, with_deviations)
        if defining is not None and (deviations := scores.deviations) is not None:
            plug_in = members[:, None] * predictions.values.reshape(len(weights), -1)
            deviations += defining.membership_deviations(weights, plug_in, scores.values)
        return scores

    def _augmented(
        self,
        observation: Observation,
        rates: list[RateFit] | None,
        propensity: Propensity,
        payoffs: Payoffs,
        with_deviations: bool,
    ) -> Scores:
        estimator, weights, split = self.estimator, self.weights, propensity.split
        cells = Cells.of(estimator.counting, self._cell_horizons)
        found = Augmented(cells, payoffs, weights, propensity, observation, with_deviations)
        for fold in range(split.count):
            rate = death = None
            if rates is not None:
                rate, death = rates[fold].rate, rates[fold].death
            elif estimator.death is not None and observation.presence is not None:
                death = IntervalFit(estimator.death, split.training(fold, weights), split.rows(fold), payoffs.times)
            found.add_fold(fold, rate, death)
        self.fits = replace(self.fits, coverage=found.coverage)
        return found.scores()

    def _propensity(self, treatment: str | None, split: Split) -> Propensity | None:
        if treatment is None:
            return None
        if treatment not in self.fits.propensities:
            self.fits.propensities[treatment] = self.estimator.treatments[treatment].fit(self.weights, split)
        return self.fits.propensities[treatment]

    def _observed(self, model: ObservationModel, split: Split) -> Observation:
        observation = self.fits.observation
        if observation is None:
            observation = model.fit(self.weights, split)
            self.fits = replace(self.fits, observation=observation)
            self.fits.models["censoring"] = observation.dropout.for_users()
        return observation

    def _pseudo_observations(self, kind: str | None, payoffs: Payoffs) -> np.ndarray:
        if kind not in self._pseudo:
            self._pseudo[kind] = self.estimator.pseudo_observations(self.marginal, payoffs)
        return self._pseudo[kind]

    def _rate_fits(self, kind: str | None, split: Split, payoffs: Payoffs) -> list[RateFit]:
        if kind not in self._rates:
            task = partial(_fit_rates, self.estimator.rate, self.estimator.death, self.weights, split, payoffs)
            folds = self._rates[kind] = list(run_tasks(task, range(split.count), "The outcome model"))
            self.fits.models["rate"] = per_fold([fit.rate.fitted for fit in folds])
            if deaths := [fit.death.fitted for fit in folds if fit.death is not None]:
                self.fits.models["terminal"] = per_fold(deaths)
        return self._rates[kind]

    def _regression_fits(
        self, outcome: str, kind: str | None, split: Split, payoffs: Payoffs
    ) -> list[PseudoFit | PerHorizon]:
        if (outcome, kind) not in self._regressions:
            pseudo = self._pseudo_observations(kind, payoffs)
            task = partial(_fit_regression, self.estimator, outcome, self.weights, split, pseudo)
            folds = self._regressions[outcome, kind] = list(run_tasks(task, range(split.count), "The outcome model"))
            self.fits.models["stack" if outcome == "stack" else "pseudo"] = per_fold([fit.fitted for fit in folds])
        return self._regressions[outcome, kind]


def _fit_rates(
    rate: IntervalModel, death: IntervalModel | None, weights: np.ndarray, split: Split, payoffs: Payoffs, fold: int
) -> RateFit:
    return RateFit(rate, death, split.training(fold, weights), split.rows(fold), payoffs)


def _fit_regression(
    estimator: MeanCount, outcome: str, weights: np.ndarray, split: Split, pseudo: np.ndarray, fold: int
) -> PseudoFit | PerHorizon:
    own, rows = split.training(fold, weights), split.rows(fold)
    learner, cluster = estimator.regressors[outcome], estimator.history.sample.cluster
    fit = partial(PseudoFit, learner, estimator.design, estimator.baseline.arm, cluster)
    if estimator.test is None:
        return fit(pseudo, own, rows)
    return PerHorizon([fit(column[:, None], own, rows) for column in pseudo.T])


def _super_learner(linear: Learner) -> Stack:
    return Stack({"mean": Mean(), "linear": linear, "neighbours": Neighbours(), "forest": RegressionForest(100)})


def assemble(
    models: Models, methods: Sequence[str], history: EventHistory, baseline: Baseline, horizons: np.ndarray
) -> MeanCount:
    """Give the history the models that these methods need."""
    sample, counting = history.sample, Counting.of(history)
    _check_models(models, methods, history, baseline)
    note_unused_features(baseline, "outcome_model")
    design = ArmDesign.of(baseline, "outcome_model", add_treatment=True)
    cluster = np.arange(len(sample)) if sample.cluster is None else sample.cluster
    rate = IntervalModel("The rate model", RateModel(link=models.link), design, by_time(history), baseline.arm, cluster)
    death = None
    if history.died is not None:
        terms = design
        if models.terminal_model is not None:
            terms = ArmDesign.of(baseline, "terminal_model", add_treatment=True)
        learner = _death_learner(methods, history, terms, baseline.arm)
        death = IntervalModel("The terminal model", learner, terms, history.spells, baseline.arm, cluster)
    treatments = {"treatment": TreatmentModel.of(models, sample, baseline)}
    if "dr_stack" in methods:
        treatments["treatment_stack"] = TreatmentModel.of(models, sample, baseline, _super_learner(Logistic()))
    regressors = _regressors(models)
    observation = None
    if models.has_censoring_model:
        observation = _observation(models, methods, history, baseline, choose_knots(counting.times, horizons[-1]))
    censoring = [] if observation is None else [observation.dropout.learner]
    folds = {}
    for method in methods:
        treatment, outcome = ("treatment_stack", "stack") if method == "dr_stack" else ("treatment", "pseudo")
        learners = [treatments[treatment].learner, regressors[outcome], *censoring]
        folds[method] = 1 if method == "unadjusted" else fold_count(models.folds, sample, learners)
    return MeanCount(
        history=history,
        baseline=baseline,
        counting=counting,
        horizons=horizons,
        treatments=treatments,
        design=design,
        regressors=regressors,
        rate=rate,
        death=death,
        folds=folds,
        seed=models.random_state,
        observation=observation,
    )


def _regressors(models: Models) -> dict[str, Learner]:
    """The learners of pseudo-observations, by their names in `METHODS`."""
    single = PseudoRegression() if models.learners == "parametric" else preset(models.learners).regression
    return {
        "pseudo": chosen_learner(models.outcome_model, single, models.random_state),
        "stack": chosen_learner(models.outcome_model, _super_learner(LeastSquares()), models.random_state),
    }


def _death_learner(methods: Sequence[str], history: EventHistory, design: ArmDesign, arm: np.ndarray) -> Cox:
    """Cox regression, by the likelihood for grouped times if the deaths need it and everyone is observed throughout."""
    deaths = Response(history.ended_by_death.astype(float), history.followed)
    model = HazardModel("The terminal model", Cox(), design, deaths, arm, None, per_arm=False)
    used = {"dr_rate", "g_rate"} & set(methods)
    if not used or not is_coarse(deaths, history.sample.weights, [model]):
        return Cox()
    if history.has_absences:
        warn(
            "ties_bias_cox",
            "Times of death are heavily tied, which biases the terminal model: with late entry or gaps it must use "
            "Breslow's ties. Give finer times if you have them.",
            keyword="terminal_model",
        )
        return Cox()
    note(
        "grouped_times",
        "Times of death are heavily tied, so the terminal model used the likelihood for grouped times.",
        keyword="terminal_model",
    )
    return GroupedCox()


def _observation(
    models: Models, methods: Sequence[str], history: EventHistory, baseline: Baseline, knots: np.ndarray
) -> ObservationModel:
    """Read `censoring_model=`. Presence gets the same terms, and the counterpart of the hazard learner."""
    if refused := [method for method in methods if METHODS[method][1] in ("pseudo", "stack")]:
        raise InputError(
            f"method={refused[0]!r} models pseudo-observations, which cannot allow for a censoring_model. "
            "Use method='dr_rate' or 'ipw', or leave censoring_model out."
        )
    ends = Cohort(history.sample, baseline, history.followed, np.where(history.ended_by_death, 0, -1), ("death",))
    dropout = censoring_for_ties(models, censoring_model(models, ends), ends)
    presence = None
    if history.has_absences:
        design = dropout.design
        learner: Learner = Logistic()
        if dropout.per_arm:
            design = replace(design, added=True, by_arm=(Design.empty(len(baseline.arm)),) * baseline.arms.count)
        elif isinstance(dropout.learner, Cox):
            settings = dropout.learner.get_params()
            learner = Logistic(**{name: settings[name] for name in Logistic().get_params()})
        elif overfits(dropout.learner):
            learner = chosen_learner(None, preset("forest").probability, models.random_state)
        presence = PresenceModel(learner, design, history, baseline.arm, knots)
    return ObservationModel(dropout, presence, least_probability(models.trim, len(history.sample)))


def _is_regressor(learner: object) -> bool:
    if not hasattr(learner, "predict"):
        return False
    if adapters.is_hazard_learner(learner) and not isinstance(learner, Stack):
        return False
    return not (hasattr(learner, "__sklearn_tags__") and is_classifier(learner))


def _check_models(models: Models, methods: Sequence[str], history: EventHistory, baseline: Baseline) -> None:
    given = models.outcome_model
    outcomes = {METHODS[method][1] for method in methods}
    if given is not None and not isinstance(given, str):
        if not _is_regressor(given):
            raise InputError("outcome_model must be a formula, or a regressor for the pseudo-observations.")
        if "rate" in outcomes:
            raise InputError("The rate model takes only a formula. For a learner use method='dr_pseudo'.")
    if models.terminal_model is not None and (history.died is None or not isinstance(models.terminal_model, str)):
        raise InputError("terminal_model is a formula for the column named by terminal=. Give both, or leave it out.")
    if "rate" in outcomes and baseline.features is not None and given is None and models.learners != "parametric":
        raise InputError("The rate model has no penalty to cope with features. Use method='dr_pseudo'.")
