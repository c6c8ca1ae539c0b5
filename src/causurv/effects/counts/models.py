"""The models of `mean_count`, from its keywords."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier

from causurv.data.recurrent import EventHistory
from causurv.data.sample import Baseline
from causurv.effects.arm_design import ArmDesign
from causurv.effects.call import Call
from causurv.effects.counts.estimator import METHODS, MeanCount
from causurv.effects.counts.marginal import Counting
from causurv.effects.counts.rate import IntervalModel
from causurv.effects.propensity import TreatmentModel, note_unused_features
from causurv.errors import InputError
from causurv.learners import adapters
from causurv.learners.cox import Cox, RateModel
from causurv.learners.forest.regression import RegressionForest
from causurv.learners.logistic import Logistic
from causurv.learners.pseudo_regression import PseudoRegression
from causurv.learners.regressions import LeastSquares, Mean, Neighbours
from causurv.learners.stack import Stack


def _super_learner(linear: Any) -> Stack:
    return Stack({"mean": Mean(), "linear": linear, "neighbours": Neighbours(), "forest": RegressionForest(100)})


def assemble(call: Call, history: EventHistory, baseline: Baseline, horizons: np.ndarray) -> MeanCount:
    """Give the history the models that the call asks for."""
    sample, given = history.sample, call["outcome_model"]
    _check_models(call, history, baseline)
    note_unused_features(call, baseline, baseline.formulas.get("outcome_model"), "outcome_model")
    design = ArmDesign.of(baseline, "outcome_model", add_treatment=True)
    cluster = np.arange(len(sample)) if sample.cluster is None else sample.cluster
    rate = IntervalModel("The rate model", RateModel(link=call["link"]), design, history.rows, baseline.arm, cluster)
    death = None
    if history.died is not None:
        terms = (
            design if call["terminal_model"] is None else ArmDesign.of(baseline, "terminal_model", add_treatment=True)
        )
        death = IntervalModel("The terminal model", Cox(), terms, history.spells, baseline.arm, cluster)
    treatments = {"treatment": TreatmentModel.of(call, sample, baseline)}
    if "dr_stack" in call.methods:
        treatments["treatment_stack"] = TreatmentModel.of(call, sample, baseline, _super_learner(Logistic()))
    regressors = {
        "pseudo": call.learner(
            given, PseudoRegression() if call["learners"] == "parametric" else call.preset.regression
        ),
        "stack": call.learner(given, _super_learner(LeastSquares())),
    }
    folds = {}
    for method in call.methods:
        treatment, outcome = ("treatment_stack", "stack") if method == "dr_stack" else ("treatment", "pseudo")
        folds[method] = (
            1 if method == "unadjusted" else call.folds(sample, [treatments[treatment].learner, regressors[outcome]])
        )
    models = treatments, design, regressors, rate, death
    return MeanCount(history, baseline, Counting.of(history), horizons, *models, folds, call.seed)


def _classifies(learner: Any) -> bool:
    return hasattr(learner, "__sklearn_tags__") and bool(is_classifier(learner))


def _check_models(call: Call, history: EventHistory, baseline: Baseline) -> None:
    given = call["outcome_model"]
    outcomes = {METHODS[method][1] for method in call.methods}
    if given is not None and not isinstance(given, str):
        if (
            not hasattr(given, "predict")
            or (adapters.is_hazard_learner(given) and not isinstance(given, Stack))
            or _classifies(given)
        ):
            raise InputError("outcome_model must be a formula, or a regressor for the pseudo-observations.")
        if "rate" in outcomes:
            raise InputError("The rate model takes only a formula. For a learner use method='dr_pseudo'.")
    if call["terminal_model"] is not None and (history.died is None or not isinstance(call["terminal_model"], str)):
        raise InputError("terminal_model is a formula for the column named by terminal=. Give both, or leave it out.")
    if "rate" in outcomes and baseline.features is not None and given is None and call["learners"] != "parametric":
        raise InputError("The rate model has no penalty to cope with features. Use method='dr_pseudo'.")
