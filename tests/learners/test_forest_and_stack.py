import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import integrated_brier_score
from sksurv.svm import FastSurvivalSVM
from sksurv.util import Surv
from support import COHORT, estimates, numbers, tied_cohort

import causurv as cs
from causurv.data.design.features import as_design
from causurv.inference.cross_fitting import Split, fit_folds
from causurv.learners.training import Response


def brier_data(name):
    if name == "simulated":
        data = cs.simulation.simulate("ziersen", 1500)
        return data.drop(columns=["time", "event"]), data["time"], data["event"] > 0
    data = cs.datasets.rotterdam().sample(frac=1, random_state=0)
    size = data["size"].map({"<=20": 0, "20-50": 1, ">50": 2})
    return (
        data[["hormon", "age", "meno", "grade", "nodes", "pgr", "er"]].assign(size=size),
        data["days"],
        data["event"] != "censored",
    )


def brier_scores(name):
    """Held-out integrated Brier scores: ours, then scikit-survival's with the same leaves."""
    x, time, failed = brier_data(name)
    x, y, times = (
        x.to_numpy(dtype=float),
        Surv.from_arrays(failed, time),
        np.quantile(time, np.linspace(0.1, 0.8, 20)),
    )
    ours = cs.HazardForest(100).fit(x[:900], y[:900]).predict_survival(x[900:], times)
    curves = (
        RandomSurvivalForest(100, min_samples_leaf=15, random_state=0)
        .fit(x[:900], y[:900])
        .predict_survival_function(x[900:])
    )
    return [
        integrated_brier_score(y, y[900:], survival, times) for survival in (ours, [curve(times) for curve in curves])
    ]


@pytest.mark.parametrize("name", ["simulated", "rotterdam"])
def test_brier_score_is_within_two_per_cent_of_scikit_survivals(name):
    ours, theirs = brier_scores(name)
    assert ours < 1.02 * theirs


def test_one_split_is_the_best_log_rank_split_with_nelson_aalen_leaves():
    data = tied_cohort(60)
    x, time, failed = data[["x", "a"]].to_numpy(), data["time"].to_numpy(), data["event"].to_numpy() > 0
    weights, times = np.linspace(1, 3, 60), np.arange(1, 9)
    forest = cs.HazardForest(1, min_samples_leaf=21, max_features=None, max_samples=1).fit(x, (time, failed), weights)

    def increments(rows):
        return cs.NelsonAalen().fit(None, (time, failed), weights * rows).hazard_increments(None, times)[0]

    expected = weights * np.cumsum(increments(True))[time.astype(int) - 1]
    sides = [column <= cut for column in x.T for cut in column if 21 <= (column <= cut).sum() <= 39]
    left = max(
        sides,
        key=lambda s: (weights * failed - expected)[s].sum() ** 2 * (1 / expected[s].sum() + 1 / expected[~s].sum()),
    )
    assert_allclose(forest.hazard_increments(x, times), np.where(left[:, None], increments(left), increments(~left)))


def test_the_forest_ignores_threads_storage_units_and_rows_of_no_weight():
    data = tied_cohort(300)
    x, time, failed = data[["x", "a"]].to_numpy(), data["time"].to_numpy(), data["event"].to_numpy() > 0
    expected = cs.HazardForest(30, n_jobs=1).fit(x[:250], (time[:250], failed[:250])).hazard_increments(x, [2, 5])
    model = cs.HazardForest(30, n_jobs=2).fit(sparse.csr_array(x * 8), (time * 7, failed), np.arange(300) < 250)
    assert_array_equal(model.hazard_increments(x * 8, [14, 35]), expected)


def test_the_stack_weights_the_learner_that_is_right():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 2))
    mean = cs.Stack([DummyRegressor(), LinearRegression()]).fit(x, x[:, 0] + rng.normal(size=1500))
    chance = cs.Stack().fit(x, rng.random(1500) < 1 / (1 + np.exp(-2 * x[:, 0] * x[:, 1])))
    hazard = cs.Stack({"none": cs.NelsonAalen(), "cox": cs.Cox()}).fit(
        x, (rng.exponential(np.exp(-x[:, 0])), rng.random(1500) < 0.7)
    )
    for stack, best in ((mean, "LinearRegression"), (chance, "quadratic"), (hazard, "cox")):
        assert stack.weights_.sum() == pytest.approx(1) and (stack.weights_ >= 0).all()
        assert stack.weights_.idxmax() == stack.losses_.idxmin() == best
    assert chance.predict_proba([[2, 2]])[0, 1] > 0.9 and not hasattr(mean, "predict_proba")
    mixed = sum(
        hazard.weights_[name] * model.hazard_increments(x[:3], [1, 2]) for name, model in hazard.models_.items()
    )
    assert_allclose(hazard.hazard_increments(x[:3], [1, 2]), mixed)


def test_each_folds_stack_is_weighted_on_the_other_folds():
    rng = np.random.default_rng(0)
    x, fold, weights = rng.integers(3, size=(120, 2)) * 1.0, np.arange(120) % 5, rng.integers(3, size=120) * 1.0
    y = x[:, 0] / 4 + rng.integers(3, size=120)
    learners = [DummyRegressor(), LinearRegression()]
    stacks = fit_folds(cs.Stack(learners), as_design(x), Response(y), weights, Split(fold, 5), None, "")
    by_fold = [[clone(one).fit(x, y, weights * (fold != k)).predict(x) for one in learners] for k in range(5)]
    held_out = np.array(by_fold)[fold, :, np.arange(120)]
    for k, stack in enumerate(stacks):
        root = np.sqrt(weights * (fold != k))
        mix = nnls(held_out * root[:, None], y * root)[0]
        assert_allclose(stack.weights_, mix / mix.sum())
        assert_allclose(stack.predict(x), mix @ by_fold[k] / mix.sum())


@pytest.mark.parametrize(("outer", "inner", "fits"), [(5, 5, 5), (4, 2, 4 * 3), (5, 6, 5 * 7)])
def test_a_stack_cross_validates_itself_only_if_the_folds_are_few(outer, inner, fits, monkeypatch):
    calls, fit = [], cs.Cox.fit
    monkeypatch.setattr(cs.Cox, "fit", lambda *given: calls.append(1) or fit(*given))
    rng = np.random.default_rng(0)
    design, response = as_design(rng.normal(size=(100, 1))), Response(np.ones(100), rng.integers(1, 9, 100) * 1.0)
    split = Split(np.arange(100) % outer, outer)
    fit_folds(cs.Stack([cs.Cox()], folds=inner), design, response, np.ones(100), split, None, "")
    assert len(calls) == fits


@pytest.mark.parametrize("learners", ["lasso", "forest", "stack"])
@pytest.mark.parametrize("function", [cs.time_lost, cs.hazard_difference])
def test_every_preset_agrees_with_the_parametric_fit(function, learners):
    data = tied_cohort(500)
    fit, expected = (
        function(data, **COHORT, horizon=6, learners=learners, folds=5),
        numbers(function(data, **COHORT, horizon=6)),
    )
    assert (np.abs(estimates(fit) - expected[:, 0]) < expected[:, 1]).all()
    assert learners != "stack" or fit.coefficients().groupby(["model", "fold"])["estimate"].sum().round(9).eq(1).all()


# The defaults would treat these whole-number times as grouped.
BRESLOW = {"outcome_model": cs.Cox(), "censoring_model": cs.Cox()}


def test_scikit_survivals_estimators_plug_in():
    data = tied_cohort(200)
    options = COHORT | {"horizon": 6}
    expected = numbers(cs.risk(data, **options, **BRESLOW))
    cox = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis())
    assert_allclose(
        numbers(cs.risk(data, **options, outcome_model=cox, censoring_model=CoxPHSurvivalAnalysis())),
        expected,
        rtol=1e-6,
    )
    flexible = {
        "outcome_model": GradientBoostingSurvivalAnalysis(n_estimators=10),
        "censoring_model": RandomSurvivalForest(5, min_samples_leaf=20),
    }
    assert (np.abs(estimates(cs.risk(data, **options, **flexible, folds=3)) - expected[:, 0]) < expected[:, 1]).all()
    with pytest.raises(cs.InputError, match="hazard learner"):
        cs.risk(data, **options, outcome_model=FastSurvivalSVM())


class OwnCox:
    def fit(self, X, y, sample_weight=None):
        self.model = cs.Cox().fit(X, (y["time"], y["event"]), sample_weight)

    def hazard_increments(self, X, times):
        return self.model.hazard_increments(X, times)


def test_ones_own_learner_needs_two_methods():
    data, options = tied_cohort(), COHORT | {"horizon": 6, "folds": 1}
    assert_allclose(
        numbers(cs.risk(data, **options, outcome_model=OwnCox(), censoring_model=OwnCox())),
        numbers(cs.risk(data, **options, **BRESLOW)),
    )
