"""Whole curves agree with the fit at its horizons, with fits at other horizons, and with survfit."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import COHORT, COLUMNS, EVENTS, load, tied_cohort, tied_events

import causurv as cs
from causurv.effects.risk import curves
from causurv.inference import reduction
from causurv.learners.regressions import Neighbours
from causurv.results.curves.traces import Detail

pytestmark = pytest.mark.filterwarnings("ignore::causurv.FitWarning")
METHODS = ["aipw", "g_formula", "ipw", "unadjusted"]


def cohort():
    rng = np.random.default_rng(1)
    return tied_cohort(150).assign(w=rng.uniform(1, 2, 150), site=rng.integers(40, size=150))


def assert_agrees(fit, wanted=None):
    """The traces of `fit` have the values and errors in the table of `wanted`, by default its own."""
    table = (wanted or fit).to_frame()
    times = np.union1d(fit._trace_times(), table["time"])
    for method, rows in table.groupby("method"):
        trace, arms = fit._trace(method, times), fit._arms.count
        for estimate, terms in ((trace.estimate, ["control", "treated"]), (trace.compared, ["difference"])):
            own = rows[rows["term"].isin(terms)]
            found = np.stack([estimate.values, estimate.std_error], -1)
            found = found.reshape(-1, len(times), arms, 2) if len(terms) == 2 else found.reshape(-1, len(times), 4, 2)
            found = found[:, np.isin(times, own["time"])][:, :, slice(None) if len(terms) == 2 else 2]
            np.testing.assert_allclose(found.reshape(-1, 2), own[["estimate", "std_error"]], rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "cluster": "site", "population": "treated"},
        {"variance": "sandwich", "population": "overlap"},
        {"variance": "bootstrap", "resamples": 4, "cluster": "site"},
        {"folds": 2, "repeats": 3},
        {"max_times": 10, "method": ["aipw", "unadjusted"]},
    ],
)
def test_risk_curves_pass_through_the_estimates(options, monkeypatch):
    monkeypatch.setattr(curves, "_BLOCK_CELLS", 1000)
    monkeypatch.setattr(reduction, "_CHUNK_CELLS", 2000)
    data = cohort()
    if "max_times" in options:
        data["time"] -= np.random.default_rng(0).random(len(data))
    fit = cs.risk(data, **COHORT, horizon=[2, 6], **{"method": METHODS} | options)
    assert_agrees(fit)
    assert_agrees(replace(fit, _plan=None))


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "population": "treated", "missing": "impute", "imputations": 2},
        {"cluster": "site", "folds": 2, "repeats": 2},
        {"variance": "bootstrap", "resamples": 3},
    ],
)
def test_a_plot_works_out_less_and_shows_the_same_curves(options, monkeypatch):
    monkeypatch.setattr(curves, "_BLOCK_CELLS", 1000)
    data = cohort()
    if "missing" in options:
        data.loc[:9, "x"] = np.nan
    fit, whole = (cs.risk(data, **COHORT, horizon=6, method=["aipw", "unadjusted"], **options) for _ in range(2))
    for method in ("aipw", "unadjusted"):
        for place in (1, None):
            values = fit._arm_curves(method, place, None, Detail.VALUES).values
            np.testing.assert_allclose(values, whole._arm_curves(method, place).values, atol=1e-12)
        for place in (1, None):
            expected = whole._curve(method, place, None, with_bands=True).drop(columns=["band_low", "band_high"])
            pd.testing.assert_frame_equal(fit._curve(method, place, None, with_bands=False), expected, rtol=1e-9)
    pd.testing.assert_frame_equal(fit.curve(), whole.curve())


def test_any_estimand_traces_the_risks_with_their_covariance():
    options = COHORT | {"method": METHODS, "cluster": "site"}
    fit, risks = cs.restricted_mean(cohort(), **options, horizon=6), cs.risk(cohort(), **options, horizon=[1, 3, 5])
    assert fit._trace_times().tolist() == [0, 1, 2, 3, 4, 5, 6]
    for method in METHODS:
        arms = risks.to_frame().query("method == @method")["term"].isin(["control", "treated"])
        found = fit._trace(method, np.array([1, 3, 5])).estimate.covariance()
        np.testing.assert_allclose(found, risks._estimates[method].covariance(np.flatnonzero(arms)), atol=1e-12)


def test_unadjusted_curves_are_those_of_survfit():
    wanted = load("survfit_curves.csv").sort_values(["cause", "time", "arm"])
    data, times = load("competing_300.csv"), wanted["time"].unique()
    fit = cs.risk(data, **COLUMNS, covariates=[], horizon=times[-1])
    found = fit._trace("unadjusted", times).estimate
    np.testing.assert_allclose(found.values, wanted["risk"], atol=1e-12)
    np.testing.assert_allclose(found.std_error, wanted["std_error"], atol=1e-10)


def test_folding_keeps_the_errors_and_nearly_the_correlations(monkeypatch):
    fit = cs.risk(tied_cohort(3000), **COHORT, horizon=6, method="ipw")
    exact = fit._trace("ipw", np.arange(7)).compared
    monkeypatch.setattr(reduction, "_HELD_CELLS", 0)
    monkeypatch.setattr(reduction, "_FEWEST_HELD_ROWS", 1600)
    folded = replace(fit)._trace("ipw", np.arange(7)).compared
    np.testing.assert_allclose(folded.std_error, exact.std_error, rtol=1e-8)
    gap = np.abs(folded.covariance() - exact.covariance())
    assert gap.max() > 1e-9 and (gap <= 0.1 * np.outer(exact.std_error, exact.std_error)).all()


@pytest.mark.parametrize(
    "options",
    [
        {"method": ["dr_rate", "dr_pseudo", "g_rate", "g_pseudo", "ipw", "unadjusted"]},
        {"method": ["dr_rate", "dr_pseudo"], "population": "overlap", "folds": 2, "repeats": 2},
        {"method": ["dr_rate", "g_pseudo"], "variance": "bootstrap", "resamples": 4},
        {"method": ["dr_rate", "ipw"], "censoring_model": True},
        {"method": "dr_pseudo", "outcome_model": Neighbours()},
    ],
)
def test_count_curves_pass_through_the_estimates(options, monkeypatch):
    monkeypatch.setattr(reduction, "_CHUNK_CELLS", 1000)
    fit = cs.mean_count(tied_events(100), **EVENTS | options, terminal="death", horizon=[3, 6])
    assert_agrees(pickle.loads(pickle.dumps(fit)))


def test_errors_between_horizons_of_a_pseudo_model_are_its_derivatives():
    data, times = tied_events(30), np.array([1.0, 4.0])

    def traced(weights):
        options = {"terminal": "death", "horizon": [3, 6], "method": "dr_pseudo", "weights": "w", "cluster": "site"}
        return cs.mean_count(data.assign(w=weights, site=site), **EVENTS, **options)._trace("dr_pseudo", times).estimate

    site = data["id"].factorize()[0] % 6
    moves = [(traced(1 + 1e-4 * (site == k)).values - traced(1 - 1e-4 * (site == k)).values) / 2e-4 for k in range(6)]
    np.testing.assert_allclose(traced(1.0).std_error, np.linalg.norm(moves, axis=0), rtol=1e-4)
