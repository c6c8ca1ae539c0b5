"""scikit-learn's estimators as our learners, and ours in scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomTreesEmbedding, VotingClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import COLUMNS, estimates

import causurv as cs

RISK = COLUMNS | {"covariates": ["x", "z", "g"], "horizon": 1, "n_jobs": 1, "weights": "w"}
TOO_WIDE = "Its data have more columns than rows, which an unpenalised fit refuses."
EXCEPTIONS = {
    "check_sample_weight_equivalence_on_dense_data": TOO_WIDE,
    "check_sample_weight_equivalence_on_sparse_data": TOO_WIDE,
    "check_classifiers_one_label_sample_weights": TOO_WIDE,
    "check_dtype_object": "A cell that is no number raises InputError, which is a ValueError, not a TypeError.",
    "check_estimators_empty_data_messages": "X may have no columns: that is the model with only an intercept.",
}


def cohort(n=240):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    data = pd.DataFrame({"x": x, "z": z, "g": rng.choice(list("uvw"), n), "w": rng.uniform(0.2, 3, n)})
    data["a"] = rng.binomial(1, 1 / (1 + np.exp(-x)))
    return data.assign(time=rng.exponential(np.exp(-x)), event=rng.binomial(1, 0.8, n))


def free():
    return LogisticRegression(C=1e12, tol=1e-10, solver="newton-cg")


def scaled():
    return make_pipeline(StandardScaler(), free())


def by_name():
    columns = make_column_transformer((StandardScaler(), ["x"]), (OneHotEncoder(drop="first"), ["g"]))
    return make_pipeline(columns, free())


@parametrize_with_checks([cs.Logistic()], expected_failed_checks=lambda _: EXCEPTIONS)
def test_logistic_passes_the_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("model", "terms"),
    [
        (by_name(), "x + g"),
        (make_pipeline(FunctionTransformer(lambda table: table[["z"]]), free()), "z"),
        (make_pipeline(FunctionTransformer(lambda array: array[:, :1]), free()), "x"),
        (make_pipeline(scaled()), None),
        (make_pipeline(StandardScaler(), scaled()), None),
        (make_pipeline(StandardScaler(), cs.Logistic()), None),
        (GridSearchCV(free(), {"max_iter": [99]}, cv=2), None),
        (GridSearchCV(by_name(), {"logisticregression__max_iter": [99]}, cv=2), "x + g"),
        (make_pipeline(StandardScaler(), GridSearchCV(free(), {"max_iter": [99]}, cv=2)), None),
        (VotingClassifier([("a", free()), ("b", scaled()), ("c", cs.Logistic())], voting="soft"), None),
    ],
)
def test_composite_treatment_models_get_their_columns_and_weights(model, terms):
    found, expected = (cs.risk(cohort(), **RISK, treatment_model=one, folds=2) for one in (model, terms))
    assert_allclose(estimates(found), estimates(expected), rtol=1e-5)


@pytest.mark.parametrize(
    "model", [make_pipeline(StandardScaler(), cs.Cox()), GridSearchCV(cs.Cox(), {"ties": ["efron"]}, cv=2)]
)
def test_our_hazard_learners_can_be_wrapped(model):
    found, expected = (cs.risk(cohort(), **RISK, outcome_model=one, folds=2) for one in (model, None))
    assert_allclose(estimates(found), estimates(expected), rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (make_pipeline(make_column_transformer((StandardScaler(), ["age"])), free()), "the columns 'x', 'z'"),
        (VotingClassifier([("a", free()), ("b", KNeighborsClassifier())], voting="soft"), "KNeighborsClassifier takes"),
    ],
)
def test_composites_are_refused_by_cause(model, message):
    with pytest.raises(cs.InputError, match=message):
        cs.risk(cohort(), **RISK, treatment_model=model)


@pytest.mark.parametrize(
    ("step", "flexible"),
    [
        (make_column_transformer((StandardScaler(), ["x"])), False),
        (RandomTreesEmbedding(2, max_depth=1), True),
        (make_column_transformer((make_pipeline(StandardScaler(), SelectKBest(k=1)), ["x", "z"])), True),
    ],
)
def test_a_flexible_step_anywhere_turns_on_cross_fitting(step, flexible):
    fit = cs.risk(cohort(), **RISK, treatment_model=make_pipeline(step, LogisticRegression()))
    assert isinstance(fit.models["treatment"], list) == flexible


@pytest.mark.parametrize(
    ("learner", "grid"),
    [
        (cs.Cox(), {"penalty": [100.0, None]}),
        (cs.AdditiveHazards(), {"penalty": [100.0, None]}),
        (cs.HazardForest(10), {"min_samples_leaf": [1000, 15]}),
        (cs.Stack(folds=2), {"learners": [[cs.NelsonAalen()], [cs.Cox()]]}),
    ],
)
def test_a_search_prefers_the_hazard_learner_that_uses_the_covariates(learner, grid):
    data = cohort()
    y = np.rec.fromarrays([data["event"] > 0, data["time"]], names="event,time")
    search = GridSearchCV(learner, grid, cv=2, error_score="raise").fit(data[["x", "z"]], y)
    blind, informed = search.cv_results_["mean_test_score"]
    assert blind == pytest.approx(0.5) and informed > 0.65
    assert np.corrcoef(search.predict(data[["x", "z"]]), data["x"])[0, 1] > 0.5


def test_probabilities_can_be_cross_validated():
    data, stack = cohort(), cs.Stack([cs.Logistic()], folds=2)
    X, y = data[["x"]], data["a"]
    for scoring in ("roc_auc", "neg_log_loss"):
        folds = [(np.arange(120), np.arange(120, 240))]
        found = [cross_val_score(one, X, y, cv=folds, scoring=scoring) for one in (cs.Logistic(), stack, free())]
        assert_allclose(found[:2], [found[2]] * 2, rtol=1e-6)
    assert 0 < cross_val_score(stack, X, y, cv=2).mean() < 1


@pytest.mark.parametrize("late", [False, True])
def test_score_is_the_weighted_share_of_concordant_pairs(late):
    data = cohort().round(1)
    stop, event, w = data["time"].to_numpy() + 0.1, data["event"].to_numpy(), data["w"].to_numpy()
    start = np.floor(5 * stop - 0.01) / 10 * late
    y = (start, stop, event) if late else (stop, event)
    model = cs.Cox().fit(data[["x"]], y)
    risk = model.predict(data[["x"]])
    outlasts = (stop > stop[:, None]) | ((stop == stop[:, None]) & (event == 0))
    pairs = np.outer(w * event, w) * outlasts * (start < stop[:, None])
    expected = (pairs * (1 + np.sign(risk[:, None] - risk)) / 2).sum() / pairs.sum()
    assert model.score(data[["x"]], y, w) == pytest.approx(expected)
