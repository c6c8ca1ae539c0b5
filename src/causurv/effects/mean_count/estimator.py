"""The estimator of the mean count as a function of the subjects' weights, and its models from the keywords."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from causurv.data.design.matrix import Design
from causurv.data.risk_sets import ratio
from causurv.data.shapes.cohort import Cohort
from causurv.data.shapes.recurrent import EventHistory
from causurv.data.shapes.sample import Baseline
from causurv.effects.mean_count.augmented import AugmentedMean
from causurv.effects.mean_count.marginal import CountingProcesses, EventWeights, MarginalMean
from causurv.effects.mean_count.observation import FittedObservation, ObservationModel, PresenceModel, choose_knots
from causurv.effects.mean_count.outcome import (
    IntervalFit,
    IntervalModel,
    PerHorizonFit,
    PseudoFit,
    RateFit,
    sorted_intervals,
)
from causurv.effects.mean_count.scores import (
    CENSORING_WEIGHTED,
    METHODS,
    MeanCountFits,
    OutcomeFit,
    adjusted_scores,
    unadjusted_scores,
)
from causurv.effects.mean_count.time_cells import TimeCells
from causurv.inference.cross_fitting import Split
from causurv.inference.estimate import Scores
from causurv.inference.variances import MethodTraits
from causurv.input_types import Learner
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
class MeanCountEstimator:
    """An event history with its models. With a `test`, "constant" or "linear", it gives the two-sample statistic."""

    history: EventHistory
    baseline: Baseline
    counting: CountingProcesses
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

    def uses_censoring(self, method: str) -> bool:
        """Whether the method weights events by a model of censoring, in place of pseudo-observations."""
        return self.observation is not None and method in CENSORING_WEIGHTED

    def traits(self, method: str) -> MethodTraits:
        """What decides a method's variance. The default is the bootstrap, unless flexible learners are cross-fitted."""
        treatment, outcome = METHODS[method]
        learners: list[Learner | None] = []
        if treatment is not None:
            learners.append(self.treatments[treatment].learner)
        if outcome in ("pseudo", "stack"):
            learners.append(self.regressors[outcome])
        if self.observation is not None and method in CENSORING_WEIGHTED:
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

    def event_weights(self, weights: np.ndarray, propensity: Propensity | None = None) -> EventWeights:
        """1 for a mean count. For a test, 1 / sum(1 / Y) over the arms' numbers at risk Y, or 0 if an arm is empty.

        With a `propensity`, each Y is scaled by the share of the arm's inverse weights that is at risk.
        """
        counting = self.counting
        if self.test is None:
            return EventWeights.ones(counting.times, self.horizons)
        sizes = np.array([counting.at_risk(own) for own in self.by_arm(weights)], dtype=float)
        if propensity is not None:
            sizes *= [counting.at_risk(own) / own.sum() for own in self.by_arm(weights * propensity.inverse())]
        base = ratio(1.0, ratio(1.0, sizes).sum(axis=0)) * (sizes > 0).all(axis=0)
        return EventWeights(counting.times, self.horizons, base, linear=self.test == "linear")

    def pseudo_observations(self, marginal: MarginalMean, event_weights: EventWeights) -> np.ndarray:
        """The jackknife leaves out the least sampling weight, so that the weights' scale does not matter."""
        return marginal.pseudo_observations(event_weights, self.history.sample.weights.min())

    def solve(
        self, weights: np.ndarray, methods: Sequence[str], repeat: int, with_deviations: bool
    ) -> tuple[dict[str, Scores], MeanCountFits]:
        """Fit the models that `methods` need, once, and score each method."""
        require_every_arm(self.baseline.arm, weights)
        scorer = MethodScorer(self, weights, repeat)
        scores = {method: scorer.score(method, with_deviations) for method in methods}
        return scores, scorer.fits

    def poisson_error(self) -> np.ndarray:
        """The standard errors of the unadjusted differences if events were a Poisson process.

        Each other arm is set against the control, flattened as horizons by other arms.
        """
        weights, counting = self.history.sample.weights, self.counting
        by_arm = [ratio(own**2 @ counting.events, counting.at_risk(own) ** 2) for own in self.by_arm(weights)]
        of_differences, event_weights = np.array(by_arm[1:]) + by_arm[0], self.event_weights(weights)
        variances = np.hstack([of_differences @ event_weights.columns(chunk) ** 2 for chunk in event_weights.chunks()])
        return np.asarray(np.sqrt(variances).T.ravel())


class MethodScorer:
    """Scores the methods under one set of weights. Each model is fitted when first needed, and then shared.

    A test's event weights depend on a treatment model, so whatever uses them is cached under a `key` that names
    that model. For a mean count the key is None.
    """

    def __init__(self, estimator: MeanCountEstimator, weights: np.ndarray, repeat: int) -> None:
        self.estimator, self.weights, self.repeat = estimator, weights, repeat
        self.marginal, self.fits = MarginalMean(estimator.counting, weights), MeanCountFits()
        self._cell_horizons = estimator.horizons
        self._adopted: dict[str, np.ndarray] = {}
        self._pseudo: dict[str | None, np.ndarray] = {}
        self._rates: dict[str | None, list[RateFit]] = {}
        self._regressions: dict[tuple[str, str | None], list[PseudoFit | PerHorizonFit]] = {}

    def adopt(self, fits: MeanCountFits) -> None:
        """Reuse fits made under the same weights and folds. Outcome models that deviations need are refitted."""
        self.fits = MeanCountFits(dict(fits.propensities), observation=fits.observation)
        for outcome, learner in self.estimator.regressors.items():
            if outcome in fits.predictions and not isinstance(learner, PseudoRegression):
                self._adopted[outcome] = fits.predictions[outcome]

    def prepare(self, method: str) -> None:
        """Fit the method's models of rates and of censoring now, so that `at` can pass them on."""
        estimator, (treatment, outcome) = self.estimator, METHODS[method]
        if outcome == "rate":
            self._rate_fits(None, estimator.split(method, self.repeat), estimator.event_weights(self.weights))
        if treatment is not None and estimator.observation is not None:
            self._observation_fits(estimator.observation, estimator.split(method, self.repeat))

    def at(self, times: np.ndarray) -> "MethodScorer":
        """The same fits and cells, read at other times. Models of pseudo-observations do not carry over."""
        other = copy(self)
        other.estimator, other.fits = replace(self.estimator, horizons=times), replace(self.fits, predictions={})
        event_weights = other.estimator.event_weights(self.weights)
        other._rates = {key: [fit.predicting(event_weights) for fit in folds] for key, folds in self._rates.items()}
        other._pseudo, other._regressions, other._adopted = {}, {}, {}
        return other

    def score(self, method: str, with_deviations: bool, *, modelled: bool = True) -> Scores:
        """One method's means, as horizons by arms. With `modelled` false, the outcome model predicts 0."""
        estimator, weights = self.estimator, self.weights
        if method == "unadjusted":
            by_arm = [MarginalMean(estimator.counting, own) for own in estimator.by_arm(weights)]
            return unadjusted_scores(by_arm, estimator.event_weights(weights), with_deviations)

        treatment, outcome = METHODS[method]
        outcome = outcome if modelled else None
        split = estimator.split(method, self.repeat)
        propensity = self._propensity(treatment, split)
        key = (treatment or "treatment") if estimator.test else None  # The g-formula's test uses one too.
        event_weights = estimator.event_weights(weights, self._propensity(key, split))
        if estimator.observation is not None and propensity is not None:
            observation = self._observation_fits(estimator.observation, split)
            rates = None if outcome is None else self._rate_fits(key, split, event_weights)
            return self._augmented(observation, rates, propensity, event_weights, with_deviations)

        folds: Sequence[OutcomeFit] = []
        if outcome == "rate":
            folds = self._rate_fits(key, split, event_weights)
        elif outcome is not None and outcome not in self._adopted:
            folds = self._regression_fits(outcome, key, split, event_weights)
        by_fold = [(split.rows(fold), fit) for fold, fit in enumerate(folds)]
        predicted = np.zeros((len(weights), len(estimator.horizons), estimator.baseline.arms.count))
        for rows, fit in by_fold:
            predicted[rows] = fit.predicted
        if outcome in self._adopted:
            predicted = self._adopted[outcome]
        if outcome is not None and estimator.observation is None:
            self.fits.predictions[outcome] = predicted
        pseudo = self._pseudo_observations(key, event_weights)
        with_deviations = with_deviations and estimator.has_influence(method)
        population = estimator.treatments["treatment"].population
        # The overlap population is defined by the propensity, so its estimation adds to the deviations.
        defining = self._propensity(treatment or "treatment", split) if population.overlap else None
        members = population.members(estimator.baseline.arm, None if defining is None else defining.chances)
        scores = adjusted_scores(
            self.marginal, event_weights, pseudo, propensity, predicted, by_fold, members, with_deviations
        )
        if defining is not None and (deviations := scores.deviations) is not None:
            plug_in = members[:, None] * predicted.reshape(len(weights), -1)
            deviations += defining.membership_deviations(weights, plug_in, scores.values)
        return scores

    def _augmented(
        self,
        observation: FittedObservation,
        rates: list[RateFit] | None,
        propensity: Propensity,
        event_weights: EventWeights,
        with_deviations: bool,
    ) -> Scores:
        estimator, weights, split = self.estimator, self.weights, propensity.split
        cells = TimeCells.of(estimator.counting, self._cell_horizons)
        found = AugmentedMean(cells, event_weights, weights, propensity, observation, with_deviations)
        for fold in range(split.count):
            rate = death = None
            if rates is not None:
                rate, death = rates[fold].rate, rates[fold].death
            elif estimator.death is not None and observation.presence is not None:
                death = IntervalFit(
                    estimator.death, split.training(fold, weights), split.rows(fold), event_weights.times
                )
            found.add_fold(fold, rate, death)
        self.fits = replace(self.fits, positivity=found.positivity)
        return found.scores()

    def _propensity(self, treatment: str | None, split: Split) -> Propensity | None:
        if treatment is None:
            return None
        if treatment not in self.fits.propensities:
            self.fits.propensities[treatment] = self.estimator.treatments[treatment].fit(self.weights, split)
        return self.fits.propensities[treatment]

    def _observation_fits(self, model: ObservationModel, split: Split) -> FittedObservation:
        observation = self.fits.observation
        if observation is None:
            observation = model.fit(self.weights, split)
            self.fits = replace(self.fits, observation=observation)
            self.fits.models["censoring"] = observation.dropout.for_users()
        return observation

    def _pseudo_observations(self, key: str | None, event_weights: EventWeights) -> np.ndarray:
        if key not in self._pseudo:
            self._pseudo[key] = self.estimator.pseudo_observations(self.marginal, event_weights)
        return self._pseudo[key]

    def _rate_fits(self, key: str | None, split: Split, event_weights: EventWeights) -> list[RateFit]:
        if key not in self._rates:
            task = partial(_fit_rates, self.estimator.rate, self.estimator.death, self.weights, split, event_weights)
            folds = self._rates[key] = list(run_tasks(task, range(split.count), "The outcome model"))
            self.fits.models["rate"] = per_fold([fit.rate.fitted for fit in folds])
            if deaths := [fit.death.fitted for fit in folds if fit.death is not None]:
                self.fits.models["terminal"] = per_fold(deaths)
        return self._rates[key]

    def _regression_fits(
        self, outcome: str, key: str | None, split: Split, event_weights: EventWeights
    ) -> list[PseudoFit | PerHorizonFit]:
        if (outcome, key) not in self._regressions:
            pseudo = self._pseudo_observations(key, event_weights)
            task = partial(_fit_regression, self.estimator, outcome, self.weights, split, pseudo)
            folds = self._regressions[outcome, key] = list(run_tasks(task, range(split.count), "The outcome model"))
            self.fits.models["stack" if outcome == "stack" else "pseudo"] = per_fold([fit.fitted for fit in folds])
        return self._regressions[outcome, key]


def _fit_rates(
    rate: IntervalModel,
    death: IntervalModel | None,
    weights: np.ndarray,
    split: Split,
    event_weights: EventWeights,
    fold: int,
) -> RateFit:
    return RateFit(rate, death, split.training(fold, weights), split.rows(fold), event_weights)


def _fit_regression(
    estimator: MeanCountEstimator, outcome: str, weights: np.ndarray, split: Split, pseudo: np.ndarray, fold: int
) -> PseudoFit | PerHorizonFit:
    own, rows = split.training(fold, weights), split.rows(fold)
    learner, cluster = estimator.regressors[outcome], estimator.history.sample.cluster
    fit = partial(PseudoFit, learner, estimator.design, estimator.baseline.arm, cluster)
    if estimator.test is None:
        return fit(pseudo, own, rows)
    return PerHorizonFit([fit(column[:, None], own, rows) for column in pseudo.T])


def assemble(
    models: Models, methods: Sequence[str], history: EventHistory, baseline: Baseline, horizons: np.ndarray
) -> MeanCountEstimator:
    """Give the history the models that these methods need."""
    sample, counting = history.sample, CountingProcesses.of(history)
    note_unused_features(baseline, "outcome_model")
    design = ArmDesign.of(baseline, "outcome_model", add_treatment=True)
    cluster = np.arange(len(sample)) if sample.cluster is None else sample.cluster
    rate = IntervalModel(
        "The rate model", RateModel(link=models.link), design, sorted_intervals(history), baseline.arm, cluster
    )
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
    single = PseudoRegression() if models.learners == "parametric" else preset(models.learners).regression
    defaults = {"pseudo": single, "stack": _super_learner(LeastSquares())}
    regressors = {key: chosen_learner(models.outcome_model, one, models.random_state) for key, one in defaults.items()}
    observation = None
    if models.has_censoring_model:
        observation = _assemble_censoring(models, history, baseline, choose_knots(counting.times, horizons[-1]))
    censoring = [] if observation is None else [observation.dropout.learner]
    folds = {}
    for method in methods:
        treatment, outcome = ("treatment_stack", "stack") if method == "dr_stack" else ("treatment", "pseudo")
        learners = [treatments[treatment].learner, regressors[outcome], *censoring]
        folds[method] = 1 if method == "unadjusted" else fold_count(models.folds, sample, learners)
    return MeanCountEstimator(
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


def _super_learner(linear: Learner) -> Stack:
    return Stack({"mean": Mean(), "linear": linear, "neighbours": Neighbours(), "forest": RegressionForest(100)})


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


def _assemble_censoring(
    models: Models, history: EventHistory, baseline: Baseline, knots: np.ndarray
) -> ObservationModel:
    """Read `censoring_model=`. The model of presence gets the same terms, and a classifier of the same family."""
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
