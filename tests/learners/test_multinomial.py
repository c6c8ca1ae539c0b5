"""Treatment and hazard models for three or more arms."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import (
    COHORT,
    EVENTS,
    ROTTERDAM,
    assert_influence_is_derivative,
    estimates,
    numbers,
    tied_cohort,
    tied_events,
)

import causurv as cs
from causurv.learners.linear.multinomial import Multinomial
from causurv.learners.training import Response

LABELS = ("none", "high", "low")
ARMS = COHORT | {"reference": "none", "horizon": 5}


def three_arms(n=240, seed=0):
    data = tied_cohort(n, seed)
    high = np.random.default_rng(seed + 1).logistic(size=n) < data["x"]
    return data.assign(a=np.where(data["a"] == 0, "none", np.where(high, "high", "low")))


def three_arm_events(n=150):
    data = tied_events(n)
    return data.assign(a=data["a"] * (1 + pd.factorize(data["id"])[0] % 2))


def fit_alone(data, columns, weights=None, **options):
    arm = Response(data["a"].map(LABELS.index).to_numpy(dtype=float))
    return Multinomial(LABELS).fit(data[columns], arm, weights, **options)


def test_rotterdam_agrees_with_ate():
    options = ROTTERDAM | {"treatment": "size", "reference": "<=20", "covariates": ["age", "meno", "nodes"]}
    table = cs.risk(cs.datasets.rotterdam(), **options, horizon=1826, trim=0).to_frame()
    found = table.query("cause == 'recurrence' and term != 'ratio'")
    assert_allclose(found["estimate"], [0.44211, 0.54828, 0.10617, 0.62675, 0.18464], atol=1e-4)
    assert_allclose(found["std_error"], [0.02708, 0.01787, 0.03209, 0.03248, 0.04197], atol=1e-4)


def test_agrees_with_scikit_learn():
    data = three_arms().assign(z=lambda table: 50 + 9 * table["x"] ** 2)
    weights = np.random.default_rng(2).uniform(0.5, 3, len(data))
    model = fit_alone(data, ["x", "z"], weights)
    peer = LogisticRegression(C=1e12, solver="newton-cg", tol=1e-12, max_iter=1000)
    peer.fit(data[["x", "z"]], data["a"].map(LABELS.index), weights)
    assert_allclose(model.predict_proba(data[["z", "x"]]), peer.predict_proba(data[["x", "z"]]), atol=1e-6)
    assert_allclose(model.coef_, peer.coef_[1:] - peer.coef_[0], atol=1e-5)
    assert_allclose(model.intercept_, peer.intercept_[1:] - peer.intercept_[0], atol=1e-4)


@pytest.mark.parametrize("clustered", [False, True])
def test_errors_are_the_literal_sandwich(clustered, monkeypatch):
    monkeypatch.setattr("causurv.learners.linear.standardised.BLOCK_ROWS", 50)
    data = three_arms(120)
    site, weights = np.arange(120) % (30 if clustered else 120), np.linspace(1, 2, 120)
    model = fit_alone(data, ["x"], weights, cluster=site if clustered else None)
    scores, information = np.zeros((120, 4)), np.zeros((4, 4))
    for row, chance in enumerate(model.predict_proba(data[["x"]])[:, 1:]):
        terms, had = np.array([1, data["x"][row]]), np.array(LABELS[1:]) == data["a"][row]
        scores[site[row]] += weights[row] * np.kron(had - chance, terms)
        information += weights[row] * np.kron(np.diag(chance) - np.outer(chance, chance), np.outer(terms, terms))
    bread, table = np.linalg.inv(information), model.coefficients()
    assert_allclose(scores.sum(axis=0), 0, atol=1e-6)
    assert_allclose(table["std_error"] ** 2, np.diag(bread @ scores.T @ scores @ bread))
    assert_allclose(table["model_std_error"] ** 2, np.diag(bread))
    assert table["term"].tolist() == ["high: Intercept", "high: x", "low: Intercept", "low: x"]


def test_collinear_and_separating_columns_are_named():
    data = three_arms().assign(twice=lambda table: 2 * table["x"])
    data["rare"] = (data["a"] != "low") & (data.index % 8 == 0)
    said = " ".join(cs.risk(data, **ARMS, treatment_model="x + twice + rare").warnings)
    assert "collinear columns: 'twice'" in said
    assert "'rare' do not converge: they separate the arms" in said


@pytest.mark.parametrize(
    "options",
    [
        {"trim": 0.15, "outcome_model": "a * x"},
        {"population": "low", "trim": 0.15, "per_arm": True},
        {"population": "overlap", "censoring_model": "a * x"},
    ],
)
def test_incidence_influence_is_the_derivative(options):
    analyse = partial(cs.risk, **ARMS, method=["aipw", "ipw", "g_formula"], variance="sandwich", **options)
    data = three_arms()
    assert_influence_is_derivative(analyse, data, (0, data["x"][data["a"] == "none"].idxmin()))


def test_a_formula_of_the_treatment_can_be_a_model_for_each_arm():
    data = three_arms()
    data["time"] -= np.random.default_rng(3).uniform(size=len(data))
    call = partial(cs.risk, data, **ARMS)
    expected = numbers(call(outcome_model="x", per_arm=True))
    assert_allclose(numbers(call(outcome_model="a:x + strata(a)")), expected, rtol=1e-6)


@pytest.mark.parametrize("population", ["all", 2, "overlap"])
def test_count_influence_is_the_derivative(population):
    options = {"reference": 0, "population": population, "method": ["dr_rate", "ipw"], "terminal": "death"}
    analyse = partial(cs.mean_count, **EVENTS, horizon=6, **options)
    assert_influence_is_derivative(analyse, three_arm_events(), (7,), rtol=1e-3)


def test_order_shifts_repeated_rows_and_the_reference_change_nothing():
    data = three_arms().assign(w=lambda table: 1 + table.index % 3)
    call = partial(cs.risk, **ARMS, trim=0.01, variance="sandwich")
    fit = call(data)
    assert_allclose(
        numbers(call(data.sample(frac=1, random_state=0).assign(x=lambda t: 3 * t["x"] + 99))), numbers(fit)
    )
    assert_allclose(estimates(call(data, weights="w")), estimates(call(data.loc[data.index.repeat(data["w"])])))
    moved = call(data, reference="low")
    assert_allclose(estimates(moved, term="control"), estimates(fit, arm="low", term="treated"))


def test_a_classifier_is_read_by_its_classes():
    class Reversed(LogisticRegression):
        def fit(self, X, y, sample_weight=None):
            super().fit(X, 2 - y, sample_weight)
            self.classes_ = 2 - self.classes_
            return self

    call = partial(cs.risk, three_arms(), **ARMS, folds=2)
    peer = make_pipeline(StandardScaler(), Reversed(C=1e12, tol=1e-10))
    assert_allclose(numbers(call(treatment_model=peer)), numbers(call()), atol=1e-5)


def test_a_saturated_model_is_the_same_when_fitted_arm_by_arm():
    call = partial(cs.risk, three_arms(), **ARMS | {"covariates": ["g"]}, folds=2)
    for learner in (cs.Logistic(penalty=1e-9), make_pipeline(StandardScaler(), cs.Logistic())):
        assert_allclose(numbers(call(treatment_model=learner)), numbers(call()), atol=1e-3)


def test_the_lasso_keeps_every_arm_and_reports_each_penalty():
    fit = cs.risk(three_arms(), **ARMS, learners="lasso", folds=5)
    assert {"treatment, high", "treatment, low"} <= set(fit.diagnostics()["penalties"]["model"])
    for model in (*fit.models["outcome"][1], *fit.models["censoring"]):
        assert {"a[T.high]", "a[T.low]"} <= set(model.selected_)
    assert "each arm fitted against the largest" in str(fit._approach())
    assert_allclose(numbers(pickle.loads(pickle.dumps(fit))), numbers(fit))


@pytest.mark.parametrize("learners", ["forest", "stack"])
def test_flexible_presets_are_near_the_parametric_one(learners):
    call = partial(cs.risk, three_arms(300), **ARMS, outcome_model=cs.Cox(), censoring_model=cs.Cox())
    fit, (expected, error) = call(learners=learners, folds=2), numbers(call(folds=2)).T
    assert (np.abs(estimates(fit) - expected) < 2 * error).all()
    assert list(fit.models["treatment"]) == list(LABELS)
    assert "each arm fitted against the rest" in str(fit._approach())


def test_the_stack_for_counts_is_near_the_rate_model():
    fit = cs.mean_count(
        three_arm_events(200), **EVENTS, reference=0, horizon=6, method=["dr_rate", "dr_stack"], folds=2
    )
    rate, stack = np.split(numbers(fit), 2)
    assert (np.abs(stack[:, 0] - rate[:, 0]) < 2 * rate[:, 1]).all()


def test_models_per_arm_are_keyed_by_label_and_survive_storage():
    fit = cs.risk(three_arms(), **ARMS, per_arm=True)
    assert list(fit.models["outcome"][1]) == list(LABELS)
    stored = pickle.loads(pickle.dumps(fit)).models["treatment"]
    pd.testing.assert_frame_equal(stored.coefficients(), fit.models["treatment"].coefficients())


def test_known_probabilities_are_paired_by_label_and_index():
    data = three_arms().set_axis(np.arange(240) * 2 + 1)
    call = partial(cs.risk, data, **ARMS)
    known = pd.DataFrame(fit_alone(data, ["x"]).predict_proba(data[["x"]]), data.index, LABELS).iloc[::-1, ::-1]
    expected = numbers(call(treatment_model="x"))
    assert_allclose(numbers(call(treatment_model=known)), expected)
    assert_allclose(numbers(call(treatment_model=dict(known.items()))), expected)
    shares = data["a"].value_counts(normalize=True).to_dict()
    assert_allclose(numbers(call(treatment_model=shares)), numbers(call(treatment_model="1")))
    two = partial(cs.risk, tied_cohort(), **COHORT, horizon=5)
    assert_allclose(numbers(two(treatment_model={1: 0.4, 0: 0.6})), numbers(two(treatment_model=0.4)))


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (0.3, "say which arm each is for"),
        (np.full((240, 3), 1 / 3), "say which arm each is for"),
        ({"none": 0.5, "low": 0.5}, "one for each level of column 'a'"),
        ({"none": 0.5, "low": 0.3, "high": 0.3}, "sum to 1.1"),
        ({"none": 0.5, "low": 0.5, "high": 0}, "strictly between"),
    ],
)
def test_unclear_known_probabilities_are_refused(known, message):
    with pytest.raises(cs.InputError, match=message):
        cs.risk(three_arms(), **ARMS, treatment_model=known)


@pytest.mark.parametrize("learners", ["parametric", "lasso"])
def test_an_arm_of_five_is_named(learners):
    data = three_arms()
    data = data.drop(data.index[data["a"] == "low"][5:])
    fit = cs.risk(data, **ARMS | {"horizon": 3}, learners=learners, outcome_model=cs.Cox(), censoring_model=cs.Cox())
    assert any("a = low has only 5 subjects" in message for message in fit.warnings)


def test_the_result_lists_each_arm_of_the_treatment_model():
    table = cs.risk(three_arms(), **ARMS, treatment_model="x").coefficients()
    treatment = table[table["model"] == "treatment"]
    assert treatment["term"].tolist() == ["high: Intercept", "high: x", "low: Intercept", "low: x"]
    assert list(table) == list(cs.risk(tied_cohort(), **COHORT, horizon=5).coefficients())
