"""The models of a panel, from the keywords."""

from collections.abc import Mapping, Sequence

import numpy as np
from sklearn.base import RegressorMixin

from causurv.data.shapes.panel.decisions import Panel
from causurv.data.shapes.panel.terms import EVER_TREATED
from causurv.effects.strategies.estimator import MODELLED, WEIGHTED, Strategies
from causurv.effects.strategies.history import History
from causurv.effects.strategies.pooled import Pooled
from causurv.effects.strategies.regression import Outcome
from causurv.effects.strategies.rules import Rule
from causurv.errors import InputError, listing, note
from causurv.inference.support import FEW_EVENTS
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.linear.logistic import Logistic
from causurv.learners.presets import preset
from causurv.nuisance.choices import chosen_learner, fold_count
from causurv.options import Models


def assemble(
    panel: Panel, rules: Sequence[Rule], horizons: np.ndarray, options: Models, methods: Sequence[str]
) -> Strategies:
    """Give the panel the models that `methods` use."""
    covariates, chosen = History.of(panel.terms["covariates"], panel).plus(panel.measurements), preset(options.learners)
    with_treatment = covariates.with_past(panel).with_treatment(panel)

    def parts(keyword: str, learner: Learner, history: History) -> tuple[Learner, History, bool]:
        terms = panel.terms.get(keyword)
        learner = _learner(keyword, getattr(options, keyword), learner, options.random_state)
        return (learner, history, True) if terms is None else (learner, History.of(terms, panel), False)

    treatment = dropout = outcome = None
    if WEIGHTED.intersection(methods):
        course = {name: one for name, one in panel.past_treatment.items() if name != EVER_TREATED}
        deciding = covariates.plus(course).plus(panel.recent_measurements)
        treatment = Pooled(*parts("treatment_model", chosen.probability, deciding), fewest=FEW_EVENTS)
        # Like a Kaplan-Meier curve, it can match every step's dropout, however little: only staying is divided by.
        dropout = Pooled(*parts("censoring_model", chosen.probability, with_treatment), fewest=0)
        if treatment.history.by_arm:
            raise InputError(
                f"treatment_model predicts {panel.arms.column!r}, so it cannot use it. Write previous for the "
                "treatment at the decision before."
            )
    if MODELLED.intersection(methods):
        regression = Logistic() if options.learners == "parametric" else chosen.regression
        outcome = Outcome(*parts("outcome_model", regression, with_treatment))
        if "g_formula" in methods and not outcome.history.by_arm:
            raise InputError(
                f"outcome_model does not use the treatment, so g_formula would give every strategy the same risk. "
                f"Add {panel.arms.column!r} to it."
            )
    models = [model for model in (treatment, dropout, outcome) if model is not None]
    if panel.measurements and any(model.default for model in models):
        note(
            f"The default models also adjust for {listing(panel.measurements)}, which is 1 at the decisions with a new "
            "value."
        )
    learners = [model.learner for model in models]
    folds = fold_count(options.folds, panel.sample, learners) if learners else 1
    return Strategies(
        panel, tuple(rules), horizons, treatment, dropout, outcome, folds, options.trim, options.random_state
    )


def _learner(keyword: str, given: object, default: Learner, seed: int) -> Learner:
    if given is True and keyword == "censoring_model":
        given = None
    if not (given is None or isinstance(given, str) or hasattr(given, "fit")):
        one = " One model serves all causes." if isinstance(given, Mapping) else ""
        raise InputError(f"{keyword} must be a formula or a scikit-learn learner here, or be left out.{one}")
    learner = chosen_learner(given, default, seed)
    is_regressor = isinstance(learner, RegressorMixin) or (
        keyword == "outcome_model" and hasattr(learner, "predict") and not adapters.is_hazard_learner(learner)
    )
    if not adapters.is_classifier(learner) and not is_regressor:
        raise InputError(
            f"{keyword}={type(learner).__name__}() gives no probability for a step. Use a classifier with "
            "predict_proba, a regressor or a formula."
        )
    return learner
