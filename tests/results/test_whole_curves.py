"""Whole curves, and what is read off them."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import causurv as cs
from causurv.display import text
from causurv.display.curves import clock
from causurv.inference.bands import squares_tail
from causurv.results.curves.arm_curves import numbers_needed

pytestmark = pytest.mark.filterwarnings("ignore::causurv.FitWarning")
COLON = {"time": "days", "event": "event", "censored": "censored", "treatment": "rx", "reference": "Obs"}
PLAIN = {"time": "time", "event": "event", "treatment": "a", "covariates": []}
LIMITS = ["band_low", "conf_low", "estimate", "conf_high", "band_high"]


@pytest.fixture(scope="module")
def colon():
    return cs.risk(cs.datasets.colon(), **COLON, covariates=["age", "sex"], horizon=[730, 1826], method="aipw")


def test_arms_start_at_zero_and_rise_within_their_limits(colon):
    curve = colon.curve()
    assert curve.columns.tolist() == colon.bands().columns.tolist()
    assert (np.diff(curve[LIMITS], axis=1) >= -1e-12).all()
    for _, rows in curve[curve["term"].isin(["control", "treated"])].groupby(["cause", "arm"]):
        assert not rows[["time", *LIMITS]].iloc[0].any()
        assert (np.diff(rows[LIMITS], axis=0) >= 0).all()
        assert rows["band_high"].max() <= 1


def test_a_band_is_narrow_before_the_first_events(colon):
    curve = colon.curve(event_free=True).query("time < 30 and term in ('control', 'treated')")
    assert curve["band_low"].min() > 0.93


def test_contrasts_are_those_of_the_arms(colon):
    curve = colon.curve("recurrence")
    wide = curve[curve["arm"] != "Lev"].pivot_table("estimate", "time", "term").dropna()
    np.testing.assert_allclose(wide["difference"], wide["treated"] - wide["control"], atol=1e-11)
    np.testing.assert_allclose(wide["ratio"], wide["treated"] / wide["control"])


@pytest.mark.parametrize("covariates", [["age"], ["age", "nodes"]], ids=["complete", "imputed"])
def test_the_curve_meets_the_table(covariates):
    missing = {"missing": "impute", "imputations": 2} if "nodes" in covariates else {}
    data = cs.datasets.colon()
    horizons = np.unique(data.loc[data["event"] == "recurrence", "days"])[40:80]
    fit = cs.risk(data, **COLON, covariates=covariates, horizon=horizons, method="aipw", **missing)
    curve = fit.curve("recurrence")
    arms = curve[curve["term"].isin(["control", "treated"])].pivot_table("estimate", "time", "arm")
    unprojected = arms.index[((arms.diff() > 0) & (arms.diff(-1) < 0)).all(axis=1)]
    both = fit.to_frame().merge(curve[curve["time"].isin(unprojected)], on=["method", "cause", "time", "arm", "term"])
    assert len(both) >= 7
    for name in ("estimate", "std_error"):
        np.testing.assert_allclose(both[f"{name}_x"], both[f"{name}_y"], rtol=1e-6)


def test_unadjusted_curves_and_medians_are_kaplan_and_meiers():
    data = cs.simulation.simulate("curves", 900)
    fit = cs.restricted_mean(data, **PLAIN, horizon=2.5, method="unadjusted")
    curve, medians = fit.curve(event_free=True), fit.quantile().set_index("term")["estimate"]
    for arm, term in enumerate(["control", "treated"]):
        own, rows = data[data["a"] == arm], curve[curve["term"] == term]
        known = stats.ecdf(stats.CensoredData.right_censored(own["time"], own["event"] == 0)).sf
        np.testing.assert_allclose(rows["estimate"], known.evaluate(rows["time"]), atol=1e-10)
        assert medians[term] == known.quantiles[known.probabilities <= 0.5][0]


def test_a_median_on_a_flat_stretch_is_its_middle():
    data = pd.DataFrame({"time": [1, 2, 4, 9, 1, 3, 7, 9], "event": [1, 1, 1, 0] * 2, "a": np.repeat([0, 1], 4)})
    assert cs.risk(data, **PLAIN, horizon=8, method="unadjusted").quantile()["estimate"].tolist() == [3, 5, 2]


def test_a_quantile_that_is_not_reached_says_so(colon):
    table = colon.quantile(0.9)
    assert table["estimate"].isna().all()
    assert set(table["note"]) == {"not reached by 1826"}
    assert json.loads(text.as_json(text.records(table)))[0]["conf_high"] is None


def test_the_test_finds_the_cause_that_differs(colon):
    p_values = colon.test().set_index("cause")["p_value"]
    assert p_values["recurrence"] < 0.001
    assert p_values.drop("recurrence").min() > 0.05


@pytest.mark.parametrize("total", [0.5, 3, 8, 20])
def test_equal_variances_give_chi_squared(total):
    assert squares_tail(2 * total, np.full(3, 2.0)) == pytest.approx(stats.chi2.sf(total, 3), rel=0.03)


def test_a_number_needed_can_run_through_infinity():
    rows = [(-0.1, -0.2, -0.05), (-0.05, -0.125, 0.025), (0.1, 0.05, 0.2)]
    table = pd.DataFrame(rows, columns=["estimate", "conf_low", "conf_high"]).assign(term="difference", time=1)
    said = ["NNTB 10 (5.0 to 20)", "NNTB 20 (NNTB 8.0 to infinity to NNTH 40)", "NNTH 10 (5.0 to 20)"]
    assert numbers_needed(table)["text"].tolist() == said


def test_counts_have_curves_but_no_survival():
    data = cs.datasets.bladder().query("treatment != 'pyridoxine'")
    columns = {"id": "id", "time": "months", "event": "recurrence", "treatment": "treatment"}
    fit = cs.mean_count(data, **columns, covariates=[], reference="placebo", horizon=30, method="unadjusted")
    np.testing.assert_allclose(fit.curve()["estimate"].tail(4), fit.to_frame()["estimate"])
    shown = [one.get_text() for one in fit.plot_curve(Figure().subplots()).texts]
    assert shown[2] == str(data.query("treatment == 'placebo'")["id"].nunique())
    for ask in (lambda: fit.curve(event_free=True), fit.quantile, fit.number_needed):
        with pytest.raises(cs.InputError, match="risk"):
            ask()


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_numbers_at_risk_are_labelled_suppressed_and_inside_the_figure(colon, layout):
    figure = Figure(layout=layout)
    ax = colon.plot_curve(figure.subplots(), event_free=True, labels={"rx": {"Obs": "Observation only"}}, suppress=200)
    figure.draw_without_rendering()
    assert {"Observation only", "315", "<200"} <= {one.get_text() for one in ax.texts}
    assert min(one.get_window_extent().y0 for one in ax.texts) >= 0


def test_the_table_under_the_curves_as_data_and_with_events():
    data = cs.datasets.rotterdam()
    columns = {"time": "days", "event": "event", "censored": "censored", "treatment": "hormon"}
    fit = cs.risk(data, **columns, covariates=["age"], horizon=1826, max_times=20)
    for table in (fit.at_risk(), fit.at_risk([1000, 30])):
        for row in table.itertuples():
            own = data[data.hormon == row.arm]
            assert row.at_risk == (own.days >= row.time).sum()
            assert row.events == ((own.event == row.cause) & (own.days <= row.time)).sum()
    assert len(table) == 8
    shown = {one.get_text() for one in fit.plot_curve(cause="death", events=True).texts}
    rows = fit.at_risk().query("cause == 'death'")
    assert {"Number at risk (events)", *(f"{n:,} ({d})" for n, d in zip(rows.at_risk, rows.events))} <= shown
    for times, keywords in (([2000], {}), ([100], {"suppress": 5})):
        with pytest.raises(cs.InputError, match="times"):
            fit.at_risk(times, **keywords)


@pytest.mark.parametrize(
    ("end", "unit", "label", "texts"),
    [(1825, "days", "years", "0 1 2 3 4 5"), (365, "days", "months", "0 2 4 6 8 10 12"), (30, "days", "days", None)],
)
def test_ticks_are_round(end, unit, label, texts):
    found = clock(end, unit, "t")
    assert found.label == f"Time ({label})"
    assert found.texts == (texts or "0 5 10 15 20 25 30").split()


def test_a_stored_result_gives_the_same_curve(colon):
    pd.testing.assert_frame_equal(colon.curve("recurrence"), pickle.loads(pickle.dumps(colon)).curve("recurrence"))
