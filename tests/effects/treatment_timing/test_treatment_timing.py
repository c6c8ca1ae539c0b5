from functools import partial

import literal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import VISITS, assert_influence_is_derivative, estimates, load, numbers, visits

import causurv as cs

TRUTH = np.array([15, -1])
SIMPLE = VISITS | {"covariates": ["level"], "outcome_model": "start + level", "timing_model": "start + level"}


def tied_visits(n=120, design="yang-2"):
    """Starts and dropouts on a grid that includes time 0 and the visits."""
    data = visits(n, design=design)
    return data.assign(started=np.floor(data["started"] * 4) / 4, end=np.floor(data["end"] * 4) / 4)


@pytest.mark.parametrize("design", ["yang-2", "yang-irregular"])
@pytest.mark.parametrize("method", ["efficient", "preliminary"])
def test_equals_the_literal_equation_on_tied_times(method, design):
    data = tied_visits(design=design)
    fit = cs.treatment_timing(data, **SIMPLE, method=method, trim=0)
    assert_allclose(estimates(fit), literal.treatment_timing(data, 2, method == "efficient"), rtol=1e-7)


def test_collapsing_the_jumps_is_accurate_on_continuous_times():
    data = visits(200, design="yang-irregular")
    data["end"] = np.ceil(data["end"] * 4) / 4 - 1e-4 * (data["end"] < 2)
    found = numbers(cs.treatment_timing(data, **SIMPLE, censoring_model="level + treated", trim=0))
    assert (np.abs(found[:, 0] - literal.treatment_timing(data, 2)) < 0.01 * found[:, 1]).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"effect": "start + level", "timing_model": "level * start"},
        {"treatment_model": "level + since_visit", "trim": 0.45},
    ],
)
def test_influence_accounts_for_every_fitted_model(options):
    analyse = partial(cs.treatment_timing, **VISITS, **options, method=["efficient", "preliminary", "discrete"])
    assert_influence_is_derivative(analyse, tied_visits(200), subjects=range(6))


def test_the_default_is_the_bootstrap_and_agrees():
    analyse = partial(cs.treatment_timing, visits(500), method=["efficient", "weighted"])
    fit, analytic = analyse(**VISITS | {"variance": None}), analyse(**VISITS)
    assert "200 bootstrap resamples" in str(fit)
    assert_allclose(numbers(fit), numbers(analytic), rtol=0.25)
    assert_allclose(fit.sensitivity(3.0)["std_error"], analytic.sensitivity(3.0)["std_error"], rtol=0.2)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("yang-1", {"treatment_model": "fixed"}),
        ("yang-1", {"treatment_model": "fixed", "method": "weighted"}),
        ("yang-1", {"outcome_model": "1"}),
        ("yang-1", {"method": "discrete"}),
        ("yang-dropout", {}),
        ("yang-irregular", {}),
        ("yang-irregular", {"covariates": "level + fixed + visits + since_visit"}),
        ("yang-regular", {"method": "discrete"}),
        ("yang-regular", {"method": "discrete", "steps": 4}),
        ("yang-own-visits", {"method": "discrete"}),
    ],
)
def test_recovers_the_truth(design, options):
    found = numbers(cs.treatment_timing(visits(8000, design=design), **VISITS | options))
    assert (np.abs(found[:, 0] - TRUTH) < 3 * found[:, 1]).all()


def test_the_preliminary_and_the_discretised_estimators_are_biased():
    with pytest.warns(cs.FitWarning, match="rounds start times"):
        fit = cs.treatment_timing(
            visits(4000), **VISITS, treatment_model="fixed", method=["preliminary", "discrete"], steps=24
        )
    assert (estimates(fit) - np.tile(TRUTH, 2) > 0.15).all()


def test_starts_at_irregular_visits_point_to_the_discrete_method():
    with pytest.warns(cs.FitWarning, match="method='discrete'"):
        cs.treatment_timing(visits(design="yang-own-visits"), **VISITS)
    with pytest.raises(cs.InputError, match="steps="):
        cs.treatment_timing(visits(design="yang-irregular"), **VISITS, method="discrete")


def test_effect_of_starting_with_a_modifier():
    data = visits(3000, design="yang-modifier")
    fit = cs.treatment_timing(data, **VISITS, effect="1 + start + level")
    psi = numbers(fit)
    assert (np.abs(psi[:, 0] - [15, -1, 2]) < 3 * psi[:, 1]).all()
    contrast = np.array([1, 0.5, 3]) * 1.5
    row = fit.effect(start=0.5, at={"level": 3}).iloc[0]
    assert_allclose(
        [row["estimate"], row["std_error"]], [contrast @ psi[:, 0], np.linalg.norm(fit.influence @ contrast) / 3000]
    )
    waiting = data[(data["time"] == 1) & ~(data["started"] < 1.2)]["level"].mean()
    assert_allclose(fit.effect([1.2, 2])["estimate"], [0.8 * psi[:, 0] @ [1, 1.2, waiting], 0])
    with pytest.raises(cs.InputError, match="between 0 and the horizon"):
        fit.effect(3)


@pytest.mark.parametrize("effect", ["1", "0 + start", "bs(start, df=4)", "C(fixed)"])
def test_any_effect_formula(effect):
    fit = cs.treatment_timing(visits(1000), **VISITS, effect=effect)
    assert np.isfinite(fit.effect([0, 1])["std_error"]).all() and "starting treatment at time 0" in fit.finding()
    assert effect == "0 + start" or abs(fit.effect(1)["estimate"][0] - 14) < 1


def test_sensitivity_recovers_the_truth_and_finds_the_tipping_point():
    fit = cs.treatment_timing(visits(8000, design="yang-confounded"), **VISITS)
    assert estimates(fit)[0] > 15.4
    assert_allclose(fit.sensitivity(0)[["estimate", "std_error"]], numbers(fit))
    given = fit.sensitivity(0.5)
    assert (np.abs(given["estimate"] - TRUTH) < 3 * given["std_error"]).all()
    table = fit.sensitivity((0, 20), start=1)
    assert len(table) == 21
    assert fit.sensitivity(table["tipping_point"][0], start=1)["conf_low"][0] == pytest.approx(0, abs=1e-8)
    assert len(fit.plot_sensitivity((0, 20)).get_legend().texts) == 2


def test_the_tipping_point_is_that_of_the_wider_interval_of_few_clusters():
    data = visits(600)
    fit = cs.treatment_timing(data.assign(site=data["id"] % 6), **VISITS, cluster="site")
    tipping = fit.sensitivity(0, start=1)["tipping_point"][0]
    assert tipping > 0 and fit.sensitivity(tipping, start=1)["conf_low"][0] == pytest.approx(0, abs=1e-8)


def test_a_missing_measurement_is_carried_forward_and_counted():
    data = visits()
    gaps = data.assign(level=data["level"].mask((data["time"] == 1) & (data["id"] < 20)))
    fit = cs.treatment_timing(gaps, **VISITS)
    assert f"Carried forward {gaps['level'].isna().sum()} missing measurements" in str(fit)
    assert_allclose(numbers(fit), numbers(cs.treatment_timing(gaps.assign(level=gaps["level"].ffill()), **VISITS)))


def test_without_dropout_there_is_no_censoring_model():
    data = visits(design="yang-1")
    fit = cs.treatment_timing(data.drop(columns="end"), **VISITS | {"end": None})
    assert list(fit.models) == ["treatment"]
    assert_allclose(numbers(fit), numbers(cs.treatment_timing(data, **VISITS)))
    assert cs.treatment_timing(visits(), **VISITS).models["censoring"].coefficients()["term"].tolist() == [
        "fixed",
        "level",
        "treated",
    ]


def changed(data, **values):
    return data.assign(**{name: data[name].mask(data["id"] == 3, value) for name, value in values.items()})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: pd.concat([d, d[d["id"] == 3].head(1)]), "Subject 3 .* duplicate visit times"),
        (lambda d: changed(d, time=d["time"] + 2), "Subject 3 .* no visit during follow-up"),
        (lambda d: changed(d, time=d["time"] + 0.1, end=0.05), "Subject 3 .* no visit during follow-up"),
        (lambda d: changed(d, time=d["time"] + 0.1, started=0.05), "Subject 3 .* before its first visit"),
        (lambda d: changed(d, time=d["time"] + 0.1, level=d["level"].where(d["time"] > 0)), "Missing .* 'level'"),
        (lambda d: changed(d, end=1.6, started=1.7), "Subject 3 .* after dropout"),
        (lambda d: changed(d, y=np.nan), "Subject 3 .* no outcome"),
        (lambda d: changed(d, y=d["time"]), "Subject 3 .* column 'y'"),
        (lambda d: d.assign(started=np.nan), "Nobody .* starts treatment"),
        (lambda d: changed(d, level=np.nan), "Missing values in 'level'"),
        (lambda d: d.assign(started=d["started"] * 0), "'start' do not vary"),
    ],
)
def test_impossible_visits_name_the_cause(change, message):
    with pytest.raises(cs.InputError, match=message):
        cs.treatment_timing(change(visits(design="yang-1")), **VISITS)


def test_marriage_and_wages():
    columns = {
        "id": "nr",
        "time": "time",
        "treatment_time": "wed",
        "outcome": "final_lwage",
        "horizon": 7,
        "variance": "influence",
    }
    fit = cs.treatment_timing(
        load("wagepan.csv"), **columns, covariates=["educ", "hours", "union", "lwage"], method=["efficient", "discrete"]
    )
    continuous, discrete = numbers(fit).reshape(2, 2, 2)
    assert (np.abs(continuous - discrete) < 0.3 * continuous[:, 1:]).all()


def test_few_starters_are_counted_in_a_warning():
    data = visits(80)
    starters = data.dropna()["id"].nunique()
    with pytest.warns(cs.FitWarning, match=f"rests on {starters} subjects .* effect='1'"):
        cs.treatment_timing(data, **VISITS)
    assert not cs.treatment_timing(data, **VISITS, effect="1").warnings
