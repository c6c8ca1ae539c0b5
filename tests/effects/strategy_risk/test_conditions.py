"""Conditions and functions: both see the same typed columns, and neither may look beyond its own row."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import estimates, load

import causurv as cs

CALL = {"id": "id", "start": "start", "time": "stop", "event": "event", "treatment": "a", "covariates": [], "step": 1}
CALL |= {"horizon": 3, "method": "unadjusted", "n_jobs": 1}


@pytest.fixture(scope="module")
def table():
    """Each added column says in its own way whether the level is above 0."""
    table = load("sustained_1500.csv").query("id < 500 and start < 3")
    grade = pd.cut(table["level"], [-np.inf, 0, 1, np.inf], labels=["low", "mid", "high"])
    table = table.assign(grade=grade, words=grade.astype(str), stage=grade.astype(str), code=grade.cat.codes + 1)
    table = table.assign(low=table["level"] <= 0, raised=np.where(table["level"] > 0, "yes", "no"))
    table = table.assign(one=table["level"] > 0, other=table["level"] > -9, flag=(table["level"] > 0).astype(str))
    labels = {1: "low", 2: "mid", 3: "high"}
    table.attrs["causurv_labels"] = {"stage": labels, "code": labels}
    return table


def fit(table, strategy, **keywords):
    return cs.strategy_risk(table, **CALL | keywords, strategies={"rule": strategy})


@pytest.mark.parametrize(
    "condition",
    [
        "grade >= 'mid'",
        "'low' < grade",
        "grade in ['mid', 'high']",
        "grade not in ['low']",
        "words %in% c('mid', 'High')",
        "~words.isin(['low'])",
        "~low",
        "!low & level > -9",
        "low == FALSE",
        "raised",
        "flag",
        "flag == 'True'",
        "stage >= 2",
        "stage > 1.5",
        "stage >= 'mid'",
        "stage in [2, 'high']",
        "code != 'low'",
        "one + other == 2",
        "(level > 0) + (level > -9) >= 2",
        "level > 0 | previous == 1",
        "pmax(Q('level'), 0) > 0",
    ],
)
def test_a_condition_means_what_it_says(table, condition):
    found = fit(table, f"start_when({condition})")
    assert estimates(found).tolist() == estimates(fit(table, "start_when(level > 0)")).tolist()
    assert not found.warnings


@pytest.mark.parametrize(
    "test",
    [
        lambda row: row["grade"] >= "mid",
        lambda row: row.stage >= 2,
        lambda row: row.stage != 1,
        lambda row: row["stage"] > "low",
        lambda row: row.code >= "mid",
        lambda row: row.one & (row.level > -9),
        lambda row: row.one + row.other == 2,
        lambda row: row.flag,
    ],
)
def test_a_function_sees_the_same_columns_by_table_and_by_row(table, test):
    wanted = estimates(fit(table, lambda row: row["level"] > 0)).tolist()
    for function in (test, lambda row: 1 if test(row) else 0):
        found = fit(table, function)
        assert estimates(found).tolist() == wanted and not found.warnings


def test_no_is_false_in_a_row(table):
    wanted = estimates(fit(table, lambda row: row.level > 0))
    assert estimates(fit(table, lambda row: 1 if row.raised else 0)).tolist() == wanted.tolist()


def test_true_is_the_treated_level_whatever_its_code(table):
    wanted = estimates(fit(table, lambda row: row.level > 0))
    found = fit(table.assign(a=table["a"] + 1), lambda row: row.level > 0, treated=2)
    assert estimates(found).tolist() == wanted.tolist()


def test_an_ordered_category_is_compared_with_its_own_past(table):
    found, wanted = (fit(table, f"start_when({name} > lag({name}))") for name in ("grade", "code"))
    assert estimates(found).tolist() == estimates(wanted).tolist()


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        ("start_when(grade == 'severe')", "'severe', which is not a level of column 'grade'. Choose from 'low', 'mid'"),
        (lambda row: row.stage == 4, "4, which is not a level of column 'stage'"),
        (lambda row: 1 if row.words == "severe" else 0, "not a level of column 'words'"),
        ("start_when(grade > 'severe')", "no level 'severe'"),
        ("start_when(words >= 'mid')", "no order but the alphabet's: 'high', 'low', 'mid'"),
        ("start_when(words > 1)", "convert the column to numbers"),
        ("start_when(level == 'high')", "holds numbers"),
        ("start_when(not words)", "'words' is not true or false"),
        ("start_when(stage = 2)", "cannot be read"),
        ("start_when(level.diff() > 1)", r"diff\(\) would read neighbouring rows.*lag\(x\)"),
        ("start_when(level.shift(-1) > 1)", "neighbouring rows"),
        ("start_when(level.to_numpy()[::-1] > 0)", "order of the rows"),
        (lambda rows: rows.level.shift(-1) > 0, "order of the rows"),
        (lambda rows: rows.level.diff() > 2, "order of the rows"),
        (lambda rows: (rows.level > 2).cummax(), "order of the rows"),
    ],
)
def test_what_cannot_be_meant_is_refused_by_cause(table, strategy, message):
    with pytest.raises(cs.InputError, match=message):
        fit(table, strategy)


def test_a_formula_may_not_read_neighbouring_rows_either(table):
    with pytest.raises(cs.InputError, match=r"In covariates, shift\(\) would read"):
        fit(table, "never", covariates="I(level.shift(-1) > 0)")


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        ("start_when(level > 140)", r"never holds.*'level' runs from -\d"),
        (lambda row: row.level > 140, "returned False in every row"),
        ("start_when(grade in ['high', 'severe'])", "'severe', which is not a level"),
        ("start_when(level > median(level))", "depends on other rows"),
        (lambda rows: rows.level > rows.level.mean(), "depends on other rows"),
        (lambda row: row.words >= "mid", "no order but the alphabet's"),
        (lambda row: row.lab > 0, "'lab', which is missing at time 0 for 50 subjects"),
        (lambda row: 1 if row.lab > 0 else 0, "'lab', which is missing at time 0"),
    ],
)
def test_what_is_doubtful_is_warned_of(table, strategy, message):
    table = table.assign(lab=table["level"].mask((table["start"] == 0) & (table["id"] % 10 == 0)))
    with pytest.warns(cs.FitWarning, match=message):
        fit(table, strategy)


def test_a_rule_that_draws_lots_is_let_through(table):
    rng = np.random.default_rng(0)
    assert not fit(table, lambda rows: rng.random(len(rows)) < 0.3 + 0.6 * rows.previous).warnings


def test_a_result_does_not_keep_the_columns_that_a_function_could_see(table):
    stored = pickle.dumps(fit(table.assign(name="a private remark"), lambda row: row.level > 0))
    assert b"a private remark" not in stored
