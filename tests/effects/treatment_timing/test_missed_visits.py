"""Visits that the well miss, and at which treatment starts or follow-up ends."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import VISITS, assert_influence_is_derivative, numbers, visits

import causurv as cs

TRUTH = [15, -1]
BOTH = ["efficient", "discrete"]
analyse = partial(cs.treatment_timing, **VISITS, n_jobs=1)


def clinic(situation, n, seed=1):
    return visits(n, seed, f"registry-timing-{situation}")


def is_near_the_truth(fit):
    found = numbers(fit)
    return (np.abs(found[:, 0] - np.resize(TRUTH, len(found))) < 3 * found[:, 1]).all()


@pytest.mark.parametrize("situation", ["blank-labs", "delayed-starts", "mixed-starts"])
def test_starts_that_follow_visits_give_the_true_effect(situation):
    fit = analyse(clinic(situation, 12_000), method=BOTH)
    assert is_near_the_truth(fit) and not fit.warnings
    assert any(said.startswith("Starting treatment depends on the time since") for said in fit.notes)


def test_a_formula_that_cannot_see_the_visits_is_biased_and_warned_of():
    fit = analyse(clinic("blank-labs", 12_000), treatment_model="fixed + level")
    assert not is_near_the_truth(fit)
    assert any("since level was measured" in said and "Leave out treatment_model" in said for said in fit.warnings)


def test_a_missed_visit_may_be_absent_or_blank_or_filled_in():
    blank = clinic("blank-labs", 600)
    absent, filled = blank.dropna(subset="level"), blank.assign(level=blank["level"].ffill())
    expected = numbers(analyse(absent, method=BOTH))
    for data in (blank, filled):
        assert_allclose(numbers(analyse(data, method=BOTH)), expected, rtol=1e-6)


def test_those_who_are_not_seen_are_not_at_risk_of_starting():
    """The literal risk sets: at each visit that is due, those who attend it and have not started before."""
    data = clinic("missed-visits", 600)
    rows = data[~(data["started"] < data["time"])]
    start = (rows["time"] - 0.1).to_numpy()
    response = np.column_stack([start + 1, rows["time"] + 1, rows["started"] == rows["time"]])
    expected = cs.Cox().fit(rows[["fixed", "level"]], response).coef_
    assert_allclose(analyse(data).models["treatment"].coef_, expected, rtol=1e-6)


def test_starts_at_irregular_visits_give_the_true_effect_in_continuous_time():
    assert is_near_the_truth(analyse(visits(6000, 1, "yang-own-visits")))


@pytest.mark.parametrize(("situation", "said"), [("last-visit", "time since"), ("crossing-dropout", "interactions")])
def test_dropout_that_the_covariates_alone_do_not_explain(situation, said):
    fit = analyse(clinic(situation, 20_000))
    assert is_near_the_truth(fit)
    assert any(note.startswith("Dropout depends") and said in note for note in fit.notes)


@pytest.mark.parametrize("design", ["registry-timing-starts-between", "yang-irregular", "yang-dropout"])
def test_nothing_is_added_where_visits_do_not_bring_on_starts(design):
    data = visits(2000, 1, design)
    default = analyse(data)
    written = analyse(data, treatment_model="fixed + level", censoring_model="fixed + level + treated")
    assert_allclose(numbers(default), numbers(written), rtol=1e-7)
    assert not default.warnings and not written.warnings


@pytest.mark.parametrize(("situation", "method"), [("mixed-starts", BOTH), ("last-visit", "efficient")])
def test_the_influence_with_bands_is_the_derivative(situation, method):
    data = clinic(situation, 500)
    assert any("time since" in said for said in analyse(data).notes)
    assert_influence_is_derivative(partial(analyse, method=method), data, rtol=1e-3)


def test_whole_weights_are_repeated_subjects_and_the_result_pickles():
    data = clinic("delayed-starts", 500).assign(w=lambda d: 1 + d["id"] % 2, unit=lambda d: d["id"])
    repeated = data.loc[data.index.repeat(data["w"])]
    repeated = repeated.assign(id=2 * repeated["id"] + repeated.groupby(level=0).cumcount()).reset_index(drop=True)
    weighted = pickle.loads(pickle.dumps(analyse(data, weights="w")))
    assert_allclose(numbers(weighted), numbers(analyse(repeated, cluster="unit")), rtol=1e-3)
