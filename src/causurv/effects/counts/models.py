"""The models of `mean_count`, from its keywords."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.base import is_classifier

from causurv.data.design.matrix import Design
from causurv.data.shapes.cohort import Cohort
from causurv.data.shapes.recurrent import EventHistory
from causurv.data.shapes.sample import Baseline
from causurv.effects.counts.estimator import MeanCount
from causurv.effects.counts.marginal import Counting
from causurv.effects.counts.observation import ObservationModel
from causurv.effects.counts.presence import PresenceModel, choose_knots
from causurv.effects.counts.rate import IntervalModel, by_time
from causurv.effects.counts.scoring import METHODS
from causurv.errors import InputError, note, warn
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
from causurv.nuisance.choices import chosen_learner, fold_count, note_unused_features
from causurv.nuisance.coarse_times import is_coarse
from causurv.nuisance.hazard_choices import censoring_for_ties, censoring_model
from causurv.nuisance.hazards import HazardModel
from causurv.nuisance.treatment import TreatmentModel
from causurv.options import Models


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
            "Times of death are heavily tied, which biases the terminal model: with late entry or gaps it must use "
            "Breslow's ties. Give finer times if you have them."
        )
        return Cox()
    note("Times of death are heavily tied, so the terminal model used the likelihood for grouped times.")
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
