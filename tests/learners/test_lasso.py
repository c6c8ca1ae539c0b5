import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import Lasso
from support import COHORT, COLUMNS, DATA, estimates, load, numbers, tied_cohort

import causurv as cs

R = json.loads((DATA / "r_values.json").read_text())
LEARNERS = [cs.Logistic, cs.Cox, cs.AdditiveHazards]


def wide(n=150, p=200, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)) * (rng.random((n, p)) < 0.3)
    x[:, 0] = 100 + 5 * rng.normal(size=n)
    signal = x[:, 1] - x[:, 2] + (x[:, 0] - 100) / 10
    time = np.ceil(rng.exponential(np.exp(-signal)) * 10)
    return x, time, rng.random(n) < 0.8, rng.binomial(1, expit(2 * signal)), rng.uniform(0.5, 2, n)


def gradient(model, x, time, failed, a, w):
    """Of each loss per unit of weight, written out over the risk sets."""
    if isinstance(model, cs.Logistic):
        return x.T @ (w * (model.predict_proba(x)[:, 1] - a)) / w.sum()
    total, before, eta = 0, 0, (x - x.mean(axis=0)) @ model.coef_
    for s in np.unique(time):
        own = w * (time >= s) * (np.exp(eta) if isinstance(model, cs.Cox) else 1)
        centred = x - own @ x / own.sum()
        total -= (w * failed * (time == s)) @ centred
        if isinstance(model, cs.AdditiveHazards):
            total += (s - before) * (own * eta) @ centred
        before = s
    return total / w.sum()


@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_matrix])
@pytest.mark.parametrize(("penalty", "mix"), [("cv", 1.0), (0.03, 1.0), (0.1, 0.4)])
@pytest.mark.parametrize("learner", LEARNERS)
def test_optimality_conditions(learner, penalty, mix, storage):
    x, time, failed, a, w = wide()
    model = learner(penalty=penalty, l1_ratio=mix, unpenalized=[5]).fit(
        storage(x), a if learner is cs.Logistic else (time, failed), w
    )
    spread = np.sqrt(np.cov(x.T, aweights=w, ddof=0).diagonal())
    ridge = model.penalty_ * (1 - mix) * (np.average(time, weights=w) if learner is cs.AdditiveHazards else 1)
    slope = gradient(model, x, time, failed, a, w) / spread
    assert model.coef_[5] != 0 and abs(slope[5]) < 1e-7
    slope, coef = np.delete(slope + ridge * model.coef_ * spread, 5), np.delete(model.coef_, 5)
    assert 1 < np.count_nonzero(coef) < 199
    assert_allclose(slope[coef != 0], -model.penalty_ * mix * np.sign(coef[coef != 0]), rtol=1e-5)
    assert np.abs(slope[coef == 0]).max() <= model.penalty_ * mix * (1 + 1e-6)


@pytest.mark.parametrize("mix", [1, 0.5])
def test_paths_equal_glmnet(mix):
    data, weights = load("weibull_1000.csv"), 1 + np.arange(1, 1001) % 3 / 2
    x = data[["x1", "x2", "x3", "x4"]].assign(p=data["x1"] * data["x2"], q=10 * data["x3"] ** 2, r=data["x4"] > 0.5)
    for place, penalty in enumerate([0.08, 0.02, 0.004]):
        logistic = cs.Logistic(penalty=penalty, l1_ratio=mix).fit(x, data["a"], weights)
        assert_allclose([logistic.intercept_, *logistic.coef_], R[f"glmnet {mix}"]["logistic"][place], atol=1e-6)
        cox = cs.Cox(penalty=penalty, l1_ratio=mix).fit(x, (np.ceil(data["time"]), data["event"] == 1), weights)
        assert_allclose(cox.coef_, R[f"glmnet {mix}"]["cox"][place], atol=1e-5)


def test_the_additive_lasso_is_a_least_squares_lasso():
    x, _, failed, _, _ = wide()
    x, time = (x - x.mean(axis=0)) / x.std(axis=0), np.sort(np.random.default_rng(1).exponential(size=150))
    later = np.array([x[row + 1 :].mean(axis=0) for row in range(149)])
    share = 1 - 1 / np.arange(150, 1, -1)
    design, target = (np.sqrt(share * time[:-1])[:, None] * (x[:-1] - later), failed[:-1] * np.sqrt(share / time[:-1]))
    expected = Lasso(0.06 * 150 / 149, fit_intercept=False, tol=1e-13, max_iter=10**5).fit(design, target).coef_
    assert np.count_nonzero(expected) > 10
    assert_allclose(cs.AdditiveHazards(penalty=0.06).fit(x, (time, failed)).coef_, expected, atol=1e-6)


def test_cross_fitting_tunes_each_fold_on_the_other_folds():
    from causurv.data.design.features import as_design
    from causurv.learners.training import Response

    x, _, _, a, w = wide(p=30)
    fold = np.arange(150) % 5
    model = cs.Logistic(penalty="cv")._fit_each_fold(as_design(x), Response(a.astype(float)), w, fold)[2]
    assert_allclose(model.coef_, cs.Logistic(penalty=model.penalty_).fit(x, a, w * (fold != 2)).coef_, atol=1e-6)
    loss = 0
    for test in (0, 1, 3, 4):
        chance = cs.Logistic(penalty=model.penalty_).fit(x, a, w * ~np.isin(fold, [2, test])).predict_proba(x)
        loss -= (w * (fold == test)) @ np.log(chance[np.arange(150), a])
    assert model.cv_["loss"].min() == pytest.approx(loss / w[fold != 2].sum(), rel=2e-3)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("learner", LEARNERS)
def test_empty_constant_and_duplicate_columns_are_harmless(learner, storage):
    x, time, failed, a, _ = wide(p=20)
    padded = storage(np.column_stack([x, np.zeros(150), np.full(150, 0.1), x[:, 1]]))
    y = a if learner is cs.Logistic else (time, failed)
    plain, model = learner(penalty=0.03).fit(x, y), learner(penalty=0.03).fit(padded, y)
    assert_allclose(model.coef_[:20] + model.coef_[22] * (np.arange(20) == 1), plain.coef_, atol=1e-6)
    assert not model.coef_[20:22].any()


def test_sparse_features_are_never_densified():
    cohort, features = cs.simulation.simulate("claims", 6000)
    options = COLUMNS | {"covariates": [], "features": features, "learners": "lasso", "folds": 1}
    cs.hazard_difference(cohort, **options)
    tracemalloc.start()
    cs.hazard_difference(cohort, **options).diagnostics()
    cs.risk(cohort, **options, horizon=5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000 * 6533 * 8 / 4


def test_the_four_estimators_and_the_comparators(tmp_path):
    data = cs.simulation.simulate("hou-2-1", seed=3)
    options = COLUMNS | {"covariates": [], "features": data.iloc[:, 3:], "learners": "lasso"}
    methods = ["balanced", "orthogonal", "ipw", "regression"]
    for folds in (1, None):
        with pytest.warns(cs.FitWarning, match="no interval"):
            fit = cs.hazard_difference(data, **options, method=methods, folds=folds)
        found, checks = numbers(fit), fit.diagnostics()
        assert (np.abs(found[:2, 0] + 0.25) < 3 * found[:2, 1]).all() and np.isnan(found[3, 1])
        assert fit.models["regression"][1].coef_[0] == found[3, 0] != 0
        assert (
            checks["selected"].query("covariate == 'z1' and model != 'regression, 1'")["fits"].tolist()
            == [folds or 10] * 2
        )
        assert checks["magnitudes"]["model"].tolist() == ["treatment", "outcome, 1"]
        assert checks["penalties"]["held_out_loss"].notna().all() and checks.plot_cross_validation().has_data()
        assert not any("Overlap" in message or "cross-fitting" in message for message in fit.warnings)
        assert "Choice of the penalty" in fit.report(tmp_path / "lasso.html").read_text()


@pytest.mark.parametrize("folds", [1, 10])
def test_deterministic_treatment_warns_that_overlap_fails(folds):
    data = cs.simulation.simulate("hou-2-D")
    with pytest.warns(cs.FitWarning, match="Overlap fails"):
        cs.hazard_difference(data, **COLUMNS, covariates=[], features=data.iloc[:, 3:], learners="lasso", folds=folds)


def test_the_treatment_model_can_have_more_columns():
    data = tied_cohort(200)
    fit = cs.hazard_difference(
        data, **COHORT, features=data[["x"]] ** 2, treatment_features=np.eye(200)[:, :7], learners="lasso", folds=1
    )
    assert (fit.models["treatment"].n_features_in_, fit.models["outcome"][1].n_features_in_) == (11, 5)


def test_features_equal_covariates_and_follow_their_subjects(tmp_path):
    data = tied_cohort(100).assign(pid=np.arange(100) * 2)
    expected = numbers(cs.risk(data, **COHORT, horizon=5))
    options = COLUMNS | {"covariates": ["g"], "horizon": 5}
    assert_allclose(numbers(cs.risk(data, **options, features=sparse.coo_matrix(data[["x"]]))), expected)
    cs.Features(data[["x"]].to_numpy(), ["x"], data["pid"], "pid").save(tmp_path / "x.npz")
    assert_allclose(numbers(cs.risk(data[::-1], **options, features=tmp_path / "x.npz")), expected)
    gaps = data.assign(g=data["g"].mask(data.index < 5))
    assert_allclose(
        estimates(cs.risk(gaps, **options, features=data[["x"]], missing="drop")),
        estimates(cs.risk(data[5:], **COHORT, horizon=5)),
    )
    with pytest.raises(cs.InputError, match="no row for 100 subjects"):
        cs.risk(data.assign(pid=data["pid"] + 1), **options, features=tmp_path / "x.npz")


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (np.ones((79, 2)), "79 rows but the data has 80"),
        (sparse.csr_array(np.where(np.eye(80, 3), np.nan, 0)), "NaN .* 'feature_0'"),
        (pd.DataFrame({"word": ["u"] * 80}), "only numbers"),
        (np.random.default_rng(0).normal(size=(80, 90)), "too many for an unpenalised model.*learners='lasso'"),
    ],
)
def test_unusable_features(features, message):
    with pytest.raises(cs.InputError, match=message):
        cs.hazard_difference(tied_cohort(), **COHORT, features=features)


def test_code_matrix_keeps_codes_as_written(tmp_path):
    (tmp_path / "claims.csv").write_text("pid,code\n1,250.0\n1,250.0\n2,250.0\n2,250.00\n3,250.00\n3,001\n9,001\n4,\n")
    with pytest.warns(cs.FitWarning, match="Ignored 1 row"):
        codes = cs.code_matrix(tmp_path / "claims.csv", id="pid", code="code", subjects=[4, 3, 2, 1], min_subjects=2)
    assert codes.names == ("250.0", "250.00")
    assert codes.matrix.toarray().tolist() == [[0, 0], [0, 1], [1, 1], [1, 0]]
