from functools import partial

import literal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import COHORT, COLUMNS, assert_influence_is_derivative, estimates, numbers, tied_cohort

import causurv as cs

METHODS = ["aipw", "g_formula", "ipw", "unadjusted"]
WEIBULL = COLUMNS | {"covariates": ["x1", "x2", "x3", "x4"]}


def arms(fit, **where):
    return np.array([estimates(fit, term=term, **where)[0] for term in ("control", "treated")])


@pytest.mark.parametrize("function", [cs.risk, cs.time_lost])
@pytest.mark.parametrize("grouped", [True, False], ids=["grouped", "breslow"])
def test_equals_the_literal_formula(function, grouped):
    data = tied_cohort(90, causes=3)
    models = {} if grouped else {"outcome_model": cs.Cox(), "censoring_model": cs.Cox()}
    fit = function(data, **COHORT, horizon=[3, 5.5, 8], method=METHODS[:3], trim=0, **models)
    for cause, horizon in [(1, 3), (2, 5.5), (3, 8)]:
        values = literal.incidence(data, ["x", "g"], cause, horizon, function is cs.time_lost, grouped)
        for method, phi in values.items():
            assert_allclose(arms(fit, method=method, cause=cause, time=horizon), phi.mean(axis=0), rtol=1e-7)
        row = fit.to_frame().query("method == 'aipw' and cause == @cause and time == @horizon and term == 'difference'")
        effect = values["aipw"] @ [-1, 1]
        assert_allclose(row["std_error"], effect.std() / np.sqrt(len(data)), rtol=1e-7)
        assert_allclose(fit.influence[row.index[0]], effect - effect.mean(), atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_without_covariates_every_method_is_aalen_johansen(method):
    data = tied_cohort(120)
    models = {"outcome_model": cs.NelsonAalen(), "censoring_model": cs.NelsonAalen()}
    fit = cs.risk(data, **COLUMNS, covariates=[], horizon=6, method=method, **models)
    expected = [literal.aalen_johansen(*rows[["time", "event"]].to_numpy().T, 2, 6) for _, rows in data.groupby("a")]
    assert_allclose(arms(fit, cause=2), expected, rtol=1e-10)
    assert_allclose(numbers(fit), numbers(cs.risk(data, **COHORT, horizon=6, method="unadjusted")), rtol=1e-8)


def test_restricted_mean_is_the_horizon_less_all_time_lost():
    data, options = tied_cohort(), COHORT | {"horizon": 7, "method": METHODS}
    lost, kept = cs.time_lost(data, **options), cs.restricted_mean(data, **options)
    assert_allclose(estimates(kept, term="treated"), 7 - estimates(lost, term="treated").reshape(4, 2).sum(axis=1))
    assert kept.to_frame()["cause"].isna().all()


@pytest.mark.parametrize("function", [cs.risk, cs.time_lost, cs.restricted_mean])
@pytest.mark.parametrize(
    "options",
    [{}, {"folds": 3}, {"per_arm": True, "covariates": ["x"]}, {"outcome_model": cs.Cox(ties="efron"), "trim": 0.3}],
    ids=["plain", "folds", "per-arm", "efron-trimmed"],
)
def test_influence_of_the_singly_robust_methods_is_exact(function, options):
    analyse = partial(function, **COHORT | options, horizon=[4, 7], method=METHODS[1:])
    assert_influence_is_derivative(analyse, tied_cohort(150, seed=2))


def test_bootstrap_agrees_with_the_influence_function():
    options = COHORT | {"horizon": 6, "method": METHODS}
    data = tied_cohort(600)
    resampled = cs.risk(data, **options, variance="bootstrap", resamples=300)
    assert_allclose(numbers(resampled), numbers(cs.risk(data, **options)), rtol=0.15)


def test_the_grid_moves_no_estimate_by_a_twentieth_of_its_error():
    data = cs.simulation.simulate("ziersen", 5000)
    data.loc[data["time"].between(14, 15), "time"] = 15  # Events and censorings heaped on one time.
    exact, coarse = (
        cs.time_lost(data, **WEIBULL, horizon=[10, 30], method=METHODS, max_times=most) for most in (None, 1000)
    )
    assert "grid" in coarse.notes[0] and not exact.notes
    assert (np.abs(estimates(coarse) - estimates(exact)) < 0.05 * numbers(exact)[:, 1]).all()


def test_repeats_follow_the_median_rule():
    from causurv.inference.estimate import Estimate, median_rule

    runs = [
        Estimate(np.array([value]), np.array([[error]]), None, "influence") for value, error in [(1, 3), (2, 1), (6, 3)]
    ]
    combined = median_rule(runs)
    assert (combined.values[0], combined.std_error[0] ** 2) == pytest.approx((2, 10))
    once, thrice = (cs.risk(tied_cohort(200), **COHORT, horizon=5, folds=4, repeats=r) for r in (1, 3))
    assert len(once.models["treatment"]) == 4
    assert 0 < np.abs(estimates(once) - estimates(thrice)).max() < 0.2


def test_folds_are_stratified_and_keep_clusters_whole():
    from causurv.learners.folds import assign_folds

    rng = np.random.default_rng(0)
    strata, cluster = rng.integers(4, size=400), rng.integers(60, size=400)
    counts = pd.crosstab(strata, assign_folds(strata, None, 5, rng)).to_numpy()
    assert np.ptp(counts, axis=1).max() <= 1
    assert (pd.Series(assign_folds(strata, cluster, 5, rng)).groupby(cluster).nunique() == 1).all()


def test_bands_are_wider_than_intervals_and_narrower_than_bonferroni():
    table = cs.risk(tied_cohort(300), **COHORT, horizon=range(1, 8)).bands()
    plain, arms = table[table["term"] == "difference"], table[table["term"].isin(["control", "treated"])]
    multiplier = (plain["band_high"] - plain["estimate"]) / plain["std_error"]
    assert multiplier.between(2.1, 2.69).all()
    error = arms["std_error"] / (arms["estimate"] * (1 - arms["estimate"]))
    assert ((special.logit(arms["band_high"]) - special.logit(arms["estimate"])) / error).between(2.1, 2.69).all()
    ratios = table[table["term"] == "ratio"]
    assert_allclose(ratios["band_low"] * ratios["band_high"], ratios["estimate"] ** 2)


def test_a_ratio_is_on_the_log_scale():
    fit = cs.risk(tied_cohort(300), **COHORT, horizon=5, level=0.9)
    control, treated, _, ratio = fit.to_frame().iloc[:4].itertuples()
    log_error = np.sqrt(((fit.influence[1] / treated.estimate - fit.influence[0] / control.estimate) ** 2).sum()) / 300
    assert_allclose(
        [ratio.conf_low, ratio.conf_high], ratio.estimate * np.exp(np.array([-1, 1]) * 1.644853627 * log_error)
    )


def test_any_classifier_or_known_probabilities_model_the_treatment():
    data = tied_cohort(200)
    analyse = partial(cs.risk, data, **COHORT, horizon=5)
    expected = numbers(analyse())
    assert_allclose(numbers(analyse(treatment_model=LogisticRegression(C=1e12, tol=1e-12))), expected, rtol=1e-5)
    known = literal.propensity(literal.dummies(data, ["x", "g"]), data["a"].to_numpy())
    assert_allclose(numbers(analyse(treatment_model=known)), expected, rtol=1e-7)
    for learner in (
        RandomForestClassifier(10, min_samples_leaf=20),
        make_pipeline(StandardScaler(), KNeighborsClassifier(40)),
    ):
        fit = analyse(treatment_model=learner, variance="bootstrap", resamples=3)
        assert len(fit.models["treatment"]) == 10
        assert_allclose(estimates(fit, term="treated"), expected[1::4, 0], atol=0.1)
        assert_allclose(estimates(analyse(treatment_model=learner)), estimates(fit))


def test_an_outcome_formula_gets_the_treatment_and_a_censoring_formula_does_not():
    models = cs.risk(
        tied_cohort(), **COHORT, horizon=5, outcome_model={"1": "x", 2: "a * x"}, censoring_model="x"
    ).models
    terms = [model.coefficients()["term"].tolist() for model in (*models["outcome"].values(), models["censoring"])]
    assert terms == [["a", "x"], ["a", "x", "a:x"], ["x"]]


def test_flexible_learners_warn_without_cross_fitting_and_the_g_formula_resamples():
    analyse = partial(cs.risk, tied_cohort(), **COHORT, horizon=5, outcome_model=cs.HazardForest(10))
    with pytest.warns(cs.FitWarning, match="without cross-fitting"):
        analyse(folds=1)
    with pytest.warns(cs.FitWarning, match="inherits the bias"):
        assert "5 bootstrap resamples" in str(analyse(method="g_formula", folds=2, resamples=5))
    with pytest.raises(cs.InputError, match="Leave out variance=, which bootstraps"):
        analyse(method="g_formula", variance="influence")


def test_trimming_says_how_many_it_touched():
    with pytest.warns(cs.FitWarning, match=r"\d+ propensity scores of 80 were clipped to \[0.4, 0.6\]"):
        fit = cs.risk(tied_cohort(), **COHORT, horizon=5, trim=0.4)
    assert fit.diagnostics()["overlap"][["min", "max"]].to_numpy().ravel().tolist() == [0.4, 0.6, 0.4, 0.6]


def rare_category(data):
    return data.assign(g=["once", *data["g"][1:]])


AWKWARD = {
    "nobody censored before the horizon": (
        lambda d: d.assign(event=d["event"].where((d["event"] > 0) | (d["time"] > 6), 1)),
        {},
        None,
    ),
    "nobody censored": (lambda d: d.assign(event=d["event"].clip(1)), {"censored": None, "horizon": 20}, None),
    "all censoring at the end": (lambda d: d.assign(time=d["time"].where(d["event"] > 0, 9)), {"horizon": 9}, None),
    "events at time 0": (lambda d: d.assign(time=d["time"] - 1), {"horizon": [0, 3]}, None),
    "every time a horizon": (
        lambda d: d.assign(time=d["time"] - d["x"].rank() / 400 * (d["time"] < 8)),
        {"horizon": "all"},
        None,
    ),
    "two times": (lambda d: d.assign(time=1 + (d["time"] > 3)), {"horizon": 2}, None),
    "a category in one fold": (rare_category, {"folds": 5}, "Dropped constant"),
    "a cause in one arm": (
        lambda d: d.assign(event=d["event"].mask((d["event"] == 2) & (d["a"] == 1), 1)),
        {},
        "Nobody with a = 1",
    ),
    "separation": (lambda d: d.assign(x=d["x"].abs() * (2 * d["a"] - 1)), {}, "separate"),
    "separation, untrimmed": (lambda d: d.assign(x=d["a"] * 1.0), {"trim": 0}, "separate"),
}


@pytest.mark.parametrize("function", [cs.risk, cs.restricted_mean])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_gives_a_finite_answer(function, name):
    change, options, warning = AWKWARD[name]
    data = change(tied_cohort(150))
    horizon = data["time"] if options.get("horizon") == "all" else options.get("horizon", 6)
    fit = function(data, **COHORT | options | {"horizon": horizon}, method=METHODS)
    assert np.isfinite(numbers(fit, ["estimate", "std_error", "conf_low", "conf_high"])).all()
    assert fit.to_frame().query("term == 'difference'")["p_value"].notna().all()
    if warning and (function is cs.risk or "Nobody" not in warning):
        assert any(warning in message for message in fit.warnings)


@pytest.mark.parametrize("analysis", ["correct", "outcome-wrong", "weights-wrong"])
def test_bias_and_coverage_with_either_model_wrong(analysis):
    summary = cs.simulation.study("ziersen", n=400, replications=100, analyses=analysis, n_jobs=1).to_frame()
    adjusted = summary[summary["method"] != "unadjusted"]
    assert (adjusted["bias"].abs() < 3.5 * adjusted["bias_mcse"]).all()
    assert (adjusted["coverage"] >= 0.88).all()
