"""Cox, logistic and additive hazards regression on their own."""

import json
import pickle

import literal
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sksurv.util import Surv
from support import DATA, load, tied_cohort

import causurv as cs

R = json.loads((DATA / "r_values.json").read_text())


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_cox_equals_coxph(ties):
    data, row = load("weibull_1000.csv"), np.arange(1, 1001)
    stop = np.ceil(data["time"])
    y = np.floor(stop * (data["x4"] + 1) / 4), stop, data["event"] == 1
    model = cs.Cox(ties=ties).fit(data[["a", "x1", "x2"]], y, 1 + row % 3 / 2, cluster=row % 50, strata=row % 3)
    table = model.coefficients()
    for column, name in {"estimate": "coef", "std_error": "robust", "model_std_error": "naive"}.items():
        assert_allclose(table[column], R[ties][name], rtol=1e-6)
    assert_allclose(
        model.predict_cumulative_hazard([[1, 0.5, -0.5]], [10, 30], stratum=1)[0], R[ties]["hazard"], rtol=1e-6
    )
    with pytest.raises(cs.InputError, match="stratum="):
        model.predict_survival([[1, 0, 0]], [10])


def test_logistic_equals_glm():
    data = load("weibull_1000.csv")
    model = cs.Logistic().fit(data[["x1", "x2"]], data["a"].map({0: "no", 1: "yes"}))
    assert_allclose(model.coefficients()["estimate"], R["logistic"]["coef"], rtol=1e-7)
    assert_allclose(model.coefficients()["model_std_error"], R["logistic"]["naive"], rtol=1e-6)
    assert model.predict([[5, 5], [-5, -5]]).tolist() == ["yes", "no"]
    assert cross_val_score(cs.Logistic(), data[["x1", "x2"]], data["a"], scoring="roc_auc").mean() > 0.55


def test_cox_on_three_subjects_by_hand():
    """The likelihood r / (2r + 1) / (r + 1) is largest at r = 1 / sqrt(2)."""
    model = cs.Cox().fit([[1], [0], [1]], ([1, 2, 2], [1, 1, 0]))
    assert np.exp(model.coef_[0]) == pytest.approx(1 / np.sqrt(2))


def test_additive_hazards_equals_the_literal_formula():
    data = tied_cohort()
    x, time, failed = (literal.dummies(data, ["a", "x", "g"]), data["time"].to_numpy(), data["event"].to_numpy() == 1)
    model, (coef, covariance) = cs.AdditiveHazards().fit(x, (time, failed)), literal.lin_ying(x, time, failed)
    assert_allclose(model.coef_, coef)
    assert_allclose(model.coefficients()["model_std_error"], np.sqrt(np.diag(covariance)))
    expected = model.predict_cumulative_hazard(x, np.arange(1, 9))[np.arange(80), time.astype(int) - 1]
    assert expected.sum() == pytest.approx(failed.sum())


@pytest.mark.parametrize("learner", [cs.Cox(), cs.Cox(ties="efron"), cs.AdditiveHazards(), cs.Logistic()], ids=repr)
def test_robust_errors_are_derivatives_in_the_weights(learner):
    data = tied_cohort(40)
    x, weights = data[["x"]].assign(square=data["x"] ** 2), np.linspace(1, 2, 40)
    y = data["a"] if isinstance(learner, cs.Logistic) else (data["time"], data["event"] > 0)

    def fitted(scale):
        return clone(learner).fit(x, y, weights * scale).coefficients()

    slopes = [(fitted(1 + 1e-4 * unit)["estimate"] - fitted(1 - 1e-4 * unit)["estimate"]) / 2e-4 for unit in np.eye(40)]
    assert_allclose(fitted(1)["std_error"], np.linalg.norm(slopes, axis=0), rtol=1e-5)


@pytest.mark.parametrize(
    "learner",
    [
        cs.Cox(),
        cs.Cox(penalty="cv"),
        cs.NelsonAalen(),
        cs.AdditiveHazards(),
        cs.HazardForest(10),
        cs.Stack([cs.Cox(), cs.NelsonAalen()]),
    ],
    ids=repr,
)
def test_hazard_learners_share_one_protocol(learner):
    data = tied_cohort(200)
    x, failed = data[["a", "x"]], data["event"] > 0
    model = pickle.loads(pickle.dumps(clone(learner).fit(x, (data["time"], failed))))
    again = clone(learner).fit(x.to_numpy(), Surv.from_arrays(failed, data["time"]))
    fine, coarse = (
        model.hazard_increments(x[["x", "a"]], np.arange(1, 9)),
        again.predict_cumulative_hazard(x.to_numpy(), [2, 8]),
    )
    assert_allclose(fine.cumsum(axis=1)[:, [1, 7]], coarse)
    with pytest.raises(cs.InputError, match="0/1"):
        clone(learner).fit(x, (data["time"], data["event"]))
    with pytest.raises(cs.InputError, match="increasing"):
        model.predict_survival(x, [3, 1])


def test_aliased_columns_are_named_and_runaway_coefficients_too():
    data = tied_cohort()
    x = data[["a", "x"]].assign(sum=data["a"] + data["x"], one=1.0)
    with pytest.warns(cs.FitWarning, match="Dropped constant or collinear columns: 'sum', 'one'"):
        assert cs.Cox().fit(x, (data["time"], data["event"] > 0)).coefficients()["term"].tolist() == ["a", "x"]
    with pytest.warns(cs.FitWarning, match="coefficients of 'a' do not converge"):
        cs.Cox().fit(x[["a", "x"]], (data["time"], (data["event"] > 0) & (data["a"] == 0)))
