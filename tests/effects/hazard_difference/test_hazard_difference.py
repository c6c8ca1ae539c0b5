from functools import partial

import literal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import HistGradientBoostingClassifier
from support import COHORT, COLUMNS, assert_influence_is_derivative, estimates, numbers, tied_cohort

import causurv as cs

SCORES = ["balanced", "risk_set", "orthogonal"]
RAVA = COLUMNS | {"covariates": ["z1", "z2"]}


@pytest.mark.parametrize("with_censoring", [False, True])
@pytest.mark.parametrize("method", SCORES)
def test_equals_the_literal_equation(method, with_censoring):
    data = tied_cohort(120, causes=3)
    fit = cs.hazard_difference(data, **COHORT, method=method, censoring_model=with_censoring or None, trim=0)
    assert_allclose(numbers(fit).T, literal.hazard_difference(data, ["x", "g"], method, with_censoring), rtol=1e-6)


@pytest.mark.parametrize("method", SCORES)
def test_a_flexible_outcome_model_gives_its_control_increments(method):
    data = tied_cohort(120)
    fit = cs.hazard_difference(data, **COHORT, method=method, outcome_model=cs.HazardForest(20), folds=1, trim=0)
    untreated = np.column_stack([np.zeros(120), literal.dummies(data, ["x", "g"])])
    increments = {j: model.hazard_increments(untreated, np.arange(1, 9)) for j, model in fit.models["outcome"].items()}
    assert_allclose(numbers(fit).T, literal.hazard_difference(data, ["x", "g"], method, False, increments), rtol=1e-6)


def test_comparators_are_lin_and_ying():
    data = tied_cohort()
    fit = cs.hazard_difference(data, **COHORT, method=["regression", "unadjusted"])
    x = literal.dummies(data, ["a", "x", "g"])
    for row, columns in ((0, x), (2, x[:, :1])):
        coef, covariance = literal.lin_ying(columns, data["time"].to_numpy(), data["event"].to_numpy() == 1)
        assert_allclose(numbers(fit)[row], [coef[0], np.sqrt(covariance[0, 0])])


def test_ipw_has_the_robust_variance():
    analyse = partial(cs.hazard_difference, **COHORT, method="ipw", treatment_model=np.linspace(0.2, 0.8, 80))
    assert_influence_is_derivative(analyse, tied_cohort())


def test_cross_fitted_hdi_pools_the_folds_closed_forms_and_shares_their_baseline_in_the_sandwich():
    data = tied_cohort(80, causes=1).assign(id=range(80))
    fit = cs.hazard_difference(data, **COHORT, folds=8, id="id", trim=0)
    fold = pd.Series(fit._fits.split.fold, fit._sample.labels).sort_index().to_numpy()
    x, (a, time, event) = literal.dummies(data, ["a", "x", "g"]), data[["a", "time", "event"]].to_numpy().T
    excess, pi, last = np.empty((3, 80))
    for k in range(8):
        train, test = fold != k, fold == k
        gamma = literal.lin_ying(x[train], time[train], event[train] == 1)[0]
        excess[test] = (x[test] * [0, *np.ones(len(gamma) - 1)] - x[train].mean(axis=0)) @ gamma
        pi[test] = fit.models["treatment"][k].predict_proba(x[test, 1:])[:, 1]
        last[test] = data[test].groupby("a")["time"].max().min()
    assert len(set(last)) > 1
    [theta], top, bottom, deviations = estimates(fit), 0, 0, np.zeros(80)
    for s in range(1, int(last.max()) + 1):
        at_risk, residual = np.minimum(time, last) >= s, (time == s) * event - excess
        w, v = a * (1 - pi) * at_risk, (1 - a) * pi * at_risk
        baseline = w @ (residual - theta) / w.sum()
        for k in set(fold[at_risk]):
            f = (fold == k) * (w * v[fold == k].sum() / w[fold == k].sum() - v)
            top, bottom = top + f @ residual, bottom + f @ a
            deviations += f * (residual - theta * a - baseline)
    assert_allclose(numbers(fit)[0], [top / bottom, np.linalg.norm(deviations) / bottom])


def test_the_cross_fitted_orthogonal_score_takes_its_baseline_from_the_other_folds():
    data = tied_cohort(200, causes=1).assign(id=range(200))
    fit = cs.hazard_difference(data, **COHORT, method="orthogonal", folds=3, id="id", trim=0)
    fold = pd.Series(fit._fits.split.fold, fit._sample.labels).sort_index().to_numpy()
    x, (a, time, event) = literal.dummies(data, ["a", "x", "g"]), data[["a", "time", "event"]].to_numpy().T
    [theta], score = estimates(fit), 0
    for k in range(3):
        gamma = literal.lin_ying(x[fold != k], time[fold != k], event[fold != k] == 1)[0]
        drift, pi = x @ [theta, *gamma[1:]], fit.models["treatment"][k].predict_proba(x[:, 1:])[:, 1]
        for s in range(1, int(data[fold == k].groupby("a")["time"].max().min()) + 1):
            train, test, jump = (fold != k) & (time >= s), (fold == k) & (time >= s), (time == s) * event
            point, area = np.exp(a * theta * s), np.where(a, np.exp(theta * s) * -np.expm1(-theta) / theta, 1)
            score += (a - pi)[test] @ (point * (jump - jump[train].mean()) - area * (drift - drift[train].mean()))[test]
    assert score == pytest.approx(0, abs=1e-7)


def test_a_list_of_methods_gives_each_ones_own_numbers():
    analyse = partial(cs.hazard_difference, tied_cohort(200), **COHORT, censoring_model="x", folds=3)
    methods = [*SCORES, "regression", "ipw", "unadjusted"]
    assert_allclose(numbers(analyse(method=methods)), np.vstack([numbers(analyse(method=one)) for one in methods]))


def test_effects_that_sum_to_zero():
    data = tied_cohort(150)
    mirrored = pd.concat([data, data.assign(a=1 - data["a"], event=data["event"].map({0: 0, 1: 2, 2: 1}))])
    found = estimates(cs.hazard_difference(mirrored, **COHORT, method=SCORES, variance="martingale")).reshape(3, 2)
    assert_allclose(found.sum(axis=1), 0, atol=1e-9)
    assert_allclose(found, found[[0, 0, 0]], rtol=1e-6)


def test_a_score_with_no_root_points_to_balanced():
    from causurv.effects.hazard_difference.equation import _root

    assert _root(lambda b: 1 + b**2, 0.0, 1.0, 2.0) is None
    assert _root(lambda b: (b - 3) * (b + 20), 0.0, 1e4, 2.0) == pytest.approx(3)
    data = pd.DataFrame({"time": [5, 5, 2, 1, 4, 3], "event": [0, 1, 0, 1, 1, 1], "a": [0, 0, 0, 1, 1, 1]})
    with pytest.raises(cs.InputError, match=r"no root.*method='balanced'"):
        cs.hazard_difference(data, **COLUMNS, covariates=[], method="orthogonal")
    assert estimates(cs.hazard_difference(data, **COLUMNS, covariates=[])) > 0


def test_a_cause_with_no_events_is_left_out_with_a_warning():
    data = tied_cohort(150)
    data["event"] = data["event"].mask((data["event"] == 1) & (data["time"] <= 4), 2)
    with pytest.warns(cs.FitWarning, match="Left out the cause 1"):
        assert cs.hazard_difference(data, **COHORT, horizon=4).to_frame()["cause"].tolist() == [2]
    with pytest.raises(cs.InputError, match="no events"):
        cs.hazard_difference(data, **COHORT, horizon=0.5)


def test_censoring_that_depends_on_treatment_is_noticed():
    with pytest.warns(cs.FitWarning, match="censoring_model=True"):
        cs.hazard_difference(cs.simulation.simulate("rava-5"), **RAVA)
    assert not cs.hazard_difference(cs.simulation.simulate("rava-1"), **RAVA).warnings
    assert not cs.hazard_difference(cs.simulation.simulate("rava-5"), **RAVA, censoring_model=True).warnings


def test_covariance_and_joint_test():
    fit = cs.hazard_difference(tied_cohort(300), **COHORT)
    covariance, beta = fit.covariance().to_numpy(), estimates(fit)
    assert_allclose(covariance, np.cov(fit.influence.T, ddof=0) / 300)
    statistic = beta @ np.linalg.solve(covariance, beta)
    assert_allclose(fit.test().iloc[0, 1:].astype(float), [statistic, 2, np.exp(-statistic / 2)])


def test_the_three_variances_agree_when_the_models_are_right():
    analyse = partial(cs.hazard_difference, cs.simulation.simulate("rava-1"), **RAVA)
    for variance in ("martingale", "bootstrap"):
        assert_allclose(numbers(analyse(variance=variance)), numbers(analyse()), rtol=0.15)


def test_the_grid_moves_no_estimate_by_a_twentieth_of_its_error():
    analyse = partial(
        cs.hazard_difference, cs.simulation.simulate("rava-5", 3000), **RAVA, method=SCORES, censoring_model=True
    )
    exact, coarse = analyse(max_times=None), analyse(max_times=1000)
    assert (np.abs(estimates(exact) - estimates(coarse)) < 0.05 * numbers(exact)[:, 1]).all()


def test_boosted_treatment_and_forest_censoring():
    learners = {
        "treatment_model": HistGradientBoostingClassifier(max_depth=2, max_iter=40),
        "censoring_model": cs.HazardForest(50),
    }
    found = numbers(
        cs.hazard_difference(cs.simulation.simulate("rava-7"), **RAVA, **learners, method=SCORES[:2], folds=3)
    )
    assert (np.abs(found[:, 0] - 0.1) < 3 * found[:, 1]).all()


def test_the_constancy_check_sees_an_effect_that_fades():
    data = cs.simulation.simulate("rava-1", 4000)
    steady = cs.hazard_difference(data, **RAVA).constancy()
    assert steady["fitted"].between(steady["band_low"], steady["band_high"]).all()
    early = np.random.default_rng(0).exponential(0.7, len(data))
    hit = (data["a"] == 1) & (early < np.minimum(data["time"], 0.2))
    fading = data.assign(time=data["time"].mask(hit, early), event=data["event"].mask(hit, 1))
    p_values = cs.hazard_difference(fading, **RAVA).constancy().groupby("cause")["p_value"].first()
    assert p_values[1] < 0.001 < p_values[2]


def test_scenario_4_needs_double_robustness():
    summary = (
        cs.simulation.study("rava-4", replications=60, analyses="default", n_jobs=1).to_frame().set_index("method")
    )
    assert summary.loc["regression", "bias"].between(0.5, 0.64).all()
    robust = summary.drop("regression")
    assert (robust["bias"].abs() < 3.5 * robust["bias_mcse"]).all() and (robust["coverage"] >= 0.9).all()
