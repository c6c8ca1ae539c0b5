"""Bounds, interval scales and warnings on cohorts with rare arms, few events, few clusters or one closing date."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import COLUMNS

import causurv as cs

CALL = COLUMNS | {"covariates": ["x"]}


def simulate(name, n=None, seed=0):
    return cs.simulation.simulate(f"registry-{name}", n, seed=seed)


def rows(fit, **where):
    table = fit.to_frame()
    for column, value in where.items():
        table = table[table[column] == value]
    return table.set_index("term")


def said(fit, pattern):
    return [message for message in fit.warnings if re.search(pattern, message)]


@pytest.mark.parametrize("function", [cs.risk, cs.hazard_difference])
def test_the_default_bounds_leave_a_rare_arm_alone(function):
    data = simulate("rare-treatment", 20_000)
    default, off, fixed = (function(data, **CALL, horizon=3, **trim) for trim in ({}, {"trim": 0}, {"trim": 0.01}))
    np.testing.assert_allclose(rows(default)["std_error"], rows(off)["std_error"], rtol=0.02)
    assert not said(default, "clipped")
    assert said(fixed, r"by trim=0.01\. That can bias .* Leave out trim")


def test_clipping_in_a_tiny_arm_is_not_blamed_on_overlap():
    fit = cs.risk(simulate("rare-treatment", 3000, seed=1), **CALL, horizon=1)
    assert said(fit, "by the default trim. With only .* Compare with trim=0") and not said(fit, "Overlap")


def test_each_arm_has_the_bound_of_its_size():
    data = simulate("rare-treatment", 20_000)
    known = np.where(np.arange(len(data)) % 2, 1e-9, 1 - 1e-9)
    overlap = cs.risk(data, **CALL, horizon=3, treatment_model=known).diagnostics()["overlap"]
    size = np.bincount(data["a"])
    bound = size / len(data) * 5 / (np.sqrt(size) * np.log(size))
    np.testing.assert_allclose([overlap["min"].min(), 1 - overlap["max"].max()], bound[::-1])


@pytest.mark.parametrize(("function", "ceiling"), [(cs.risk, 1), (cs.time_lost, 3), (cs.restricted_mean, 3)])
def test_an_arm_has_its_interval_on_the_logit_scale(function, ceiling):
    arms = rows(function(simulate("few-events"), **CALL, horizon=3)).loc[["control", "treated"]]
    share, error = arms["estimate"] / ceiling, arms["std_error"] / ceiling
    margin = stats.norm.ppf(0.975) * error / (share * (1 - share))
    np.testing.assert_allclose(arms["conf_low"], ceiling * special.expit(special.logit(share) - margin))
    np.testing.assert_allclose(arms["conf_high"], ceiling * special.expit(special.logit(share) + margin))


def test_a_count_has_its_interval_on_the_log_scale():
    data = cs.simulation.simulate("su-5", 100)
    fit = cs.mean_count(data, id="id", **COLUMNS, covariates=["x1"], horizon=0.1, variance="influence")
    arms = rows(fit).loc[["control", "treated"]]
    factor = np.exp(stats.norm.ppf(0.975) * arms["std_error"] / arms["estimate"])
    np.testing.assert_allclose(
        arms[["conf_low", "conf_high"]].T, [arms["estimate"] / factor, arms["estimate"] * factor]
    )


@pytest.mark.parametrize("function", [cs.risk, cs.time_lost, cs.restricted_mean])
@pytest.mark.parametrize("seed", range(3))
def test_intervals_and_bands_stay_in_range_and_have_width(function, seed):
    methods = ["aipw", "g_formula", "ipw", "unadjusted"]
    fit = function(simulate("few-events", seed=seed), **CALL, horizon=[0.05, 0.5, 1, 3], method=methods)
    table = fit.bands()
    assert (table["conf_low"] < table["conf_high"]).all()
    assert (table["band_low"] <= table["conf_low"]).all() and (table["conf_high"] <= table["band_high"]).all()
    arms = table[table["term"].isin(["control", "treated"])]
    assert (arms["band_low"] >= 0).all() and (arms["band_high"] <= (1 if function is cs.risk else arms["time"])).all()


def no_early_treated_events():
    time = np.r_[np.linspace(0.1, 4, 60), np.linspace(2, 4, 40)]
    return pd.DataFrame({"time": time, "event": 1, "a": np.repeat([0, 1], [60, 40]), "x": np.arange(100) % 3})


def test_an_arm_without_events_gets_the_exact_limit_and_a_warning_at_any_horizon():
    fit = cs.risk(no_early_treated_events(), **CALL, censored=None, horizon=[1, 3], method="unadjusted")
    found, exact = rows(fit, time=1), stats.binomtest(0, 40).proportion_ci().high
    np.testing.assert_allclose(found.loc["treated", ["conf_low", "conf_high"]].astype(float), [0, exact])
    control = found.loc["control"]
    high = -control["estimate"] + np.hypot(exact, control["estimate"] - control["conf_low"])
    assert found.loc["difference", "conf_high"] == pytest.approx(high)
    assert said(fit, "Nobody with a = 1 has the event 1 by time 1[.]")


def test_an_arm_in_which_everyone_has_the_event_gets_the_exact_limit():
    fit = cs.risk(no_early_treated_events(), **CALL, censored=None, horizon=4, method="unadjusted")
    assert rows(fit).loc["treated", "conf_low"] == pytest.approx(stats.binomtest(40, 40).proportion_ci().low)


def test_a_count_without_events_gets_the_poisson_limit():
    data = no_early_treated_events().assign(id=range(100))
    data = pd.concat([data, data.assign(time=5, event=0)])
    fit = cs.mean_count(data, id="id", **CALL, horizon=[1, 3], method="unadjusted", variance="influence")
    assert rows(fit, time=1).loc["treated", "conf_high"] == pytest.approx(stats.chi2.ppf(0.975, 2) / 2 / 40)
    assert said(fit, "Nobody with a = 1 has an event by time 1[.]")


def test_with_few_events_the_p_value_is_the_level_at_which_the_interval_reaches_zero():
    data = simulate("few-events")
    p_value = rows(cs.risk(data, **CALL, horizon=3)).loc["difference", "p_value"]
    found = rows(cs.risk(data, **CALL, horizon=3, level=1 - p_value)).loc["difference"]
    assert min(abs(found["conf_low"]), abs(found["conf_high"])) < 1e-9


@pytest.mark.parametrize("function", [cs.risk, cs.hazard_difference])
def test_few_clusters_use_students_t(function):
    data = simulate("plain", 400).sort_values("a").groupby("a").head(160)
    fit = function(data.assign(clinic=np.arange(320) % 8), **CALL, horizon=3, cluster="clinic")
    found = rows(fit).loc["difference"]
    error = found["std_error"] * np.sqrt(8 / 7)
    assert found["conf_high"] == pytest.approx(found["estimate"] + stats.t.ppf(0.975, 7) * error)
    assert found["p_value"] == pytest.approx(2 * stats.t.sf(abs(found["estimate"]) / error, 7))
    assert said(fit, "only 8 clusters")


def test_counts_weighted_for_censoring_use_satterthwaites_t():
    data = simulate("count-dropout", 200)
    fit = cs.mean_count(data, id="id", **CALL, horizon=2, censoring_model=True, variance="influence")
    found = fit.to_frame().query("term == 'difference'").iloc[-1]
    squares = fit.influence[found.name] ** 2
    units = 2 * squares.sum() ** 2 / (squares**2).sum()
    margin = stats.t.ppf(0.975, units - 1) * np.sqrt(units / (units - 1)) * found["std_error"]
    assert found["conf_high"] == pytest.approx(found["estimate"] + margin)


@pytest.mark.parametrize("design", ["closing-date", "closing-date-dropout"])
@pytest.mark.parametrize("coded", [lambda year: year + 2010, lambda year: "y" + year.astype(str)])
def test_a_closing_date_is_named_with_a_horizon_that_works(design, coded):
    data = simulate(design).assign(year=lambda table: coded(table["year"]))
    call = COLUMNS | {"covariates": ["x", "year"]}
    fit = cs.risk(data, **call, horizon=5)
    (message,) = said(fit, "cannot reach the horizon")
    assert re.search("year (>= 2017|= y7)", message) and not said(fit, "converge")
    usable = float(re.search(r"horizon=([\d.]+)", message)[1])
    assert 1.2 < usable < 1.7
    assert not cs.risk(data, **call, horizon=usable).warnings


def test_a_closing_date_is_named_in_whole_years_too():
    data = simulate("closing-date").assign(time=lambda table: np.ceil(table["time"]))
    fit = cs.risk(data, **COLUMNS, covariates=["x", "year"], horizon=5)
    assert said(fit, "year >= 7 is followed beyond 2") and not said(fit, "converge")
    assert not cs.risk(data, **COLUMNS, covariates=["x", "year"], horizon=2).warnings


def test_subjects_who_all_fail_early_are_no_closure():
    data = simulate("plain", 3000)
    frail = data["x"] > 1
    data = data.assign(
        time=data["time"].where(~frail, data["time"].rank() / 3000), event=data["event"].where(~frail, 1)
    )
    assert not said(cs.risk(data, **CALL, horizon=3), "cannot reach")


@pytest.mark.parametrize("function", [cs.risk, cs.hazard_difference])
def test_imbalance_is_reported_until_the_remedy_is_taken(function):
    data = simulate("plain", 4000)
    rng = np.random.default_rng(1)
    data = data.assign(z=rng.normal(size=4000), a=rng.binomial(1, special.expit(np.abs(data["x"]) - 0.8)))
    call = COLUMNS | {"covariates": ["z", "x"], "horizon": 3}
    assert said(function(data, **call), "Weighting leaves 'x' further out of balance .* spread")
    assert not said(function(data, **call, treatment_model="z + bs(x, df=4)"), "balance")
    assert said(function(simulate("plain"), **CALL, horizon=3, treatment_model="1"), "the mean of 'x'")


@pytest.mark.parametrize("design", ["plain", "small", "sampling-weights", "few-clusters"])
def test_right_models_raise_no_alarm(design):
    chosen = cs.simulation.designs()[f"registry-{design}"]
    fits = [chosen.analyses["default"](simulate(design, seed=seed), seed) for seed in range(10)]
    assert not [message for fit in fits for message in said(fit, "balance|cannot reach")]
