"""`event` as a 0/1 column for each cause."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import load, tied_cohort

import causurv as cs

pytestmark = pytest.mark.filterwarnings("ignore::causurv.FitWarning")
CALL = {"time": "time", "treatment": "a", "covariates": ["x"], "horizon": 5, "n_jobs": 1}
MONTHS = {"id": "id", "start": "start", "time": "stop", "treatment": "a", "covariates": ["level"], "step": 1}
MONTHS |= {"horizon": 3, "n_jobs": 1}
NUMBERS = ["estimate", "std_error"]


def split(data):
    """Y comes after D in the alphabet, and is blank where D is 1, as gfoRmula has it."""
    event = data["event"]
    return data.drop(columns="event").assign(Y=((event == 1) * 1).mask(event == 2), D=(event == 2) * 1)


def same(found, expected):
    np.testing.assert_allclose(found.to_frame()[NUMBERS], expected.to_frame()[NUMBERS], rtol=1e-9)


@pytest.mark.parametrize("function", [cs.risk, cs.time_lost, cs.restricted_mean, cs.hazard_ratio, cs.hazard_difference])
def test_columns_give_what_one_column_of_codes_does(function):
    data = tied_cohort(200)
    given = split(data)
    found = function(given, event=["Y", "D"], **CALL)
    same(found, function(data, event="event", **CALL))
    pd.testing.assert_frame_equal(given, split(data))
    if function is cs.restricted_mean:
        assert "Counted as events: a 1 in any of the columns 'Y', 'D'." in found.notes
    else:
        assert found.to_frame()["cause"].unique().tolist() == ["Y", "D"]


def test_strategies_take_them_and_cannot_see_them():
    data, seen = load("sustained_1500.csv"), set()

    def never(row):
        seen.update(row.keys())
        return 0

    found = cs.strategy_risk(split(data), event=["Y", "D"], **MONTHS, strategies=[never, "always"])
    same(found, cs.strategy_risk(data, event="event", **MONTHS))
    assert "level" in seen and not [name for name in seen if "Y" in str(name) or "D" in str(name)]
    assert "risk of Y is" in pickle.loads(pickle.dumps(found)).finding()
    for keywords in [{"strategies": "start_when(D > 0)"}, {"covariates": "lag(Y)"}, {"covariates": ["d"]}]:
        with pytest.raises(cs.InputError, match=r"\['Y', 'D'\].* event column"):
            cs.strategy_risk(split(data), event=["Y", "D"], **MONTHS | keywords)


def test_words_truth_values_and_blanks_for_no_event():
    data = tied_cohort(200)
    expected, first, second = cs.risk(data, event="event", **CALL), data["event"] == 1, data["event"] == 2
    same(cs.risk(data.assign(Y=first, D=np.where(second, "Yes", "no")), event=("Y", "D"), **CALL), expected)
    marks = data.assign(Y=np.where(first, 1, np.nan), D=np.where(second, 1, np.nan))
    with pytest.raises(cs.InputError, match=r"Missing values in \['Y', 'D'\].*censored=float\('nan'\)"):
        cs.risk(marks, event=["Y", "D"], **CALL)
    same(cs.risk(marks, event=["Y", "D"], censored=float("nan"), **CALL), expected)


def test_subjects_dropped_for_a_blank_event_are_stored_under_the_columns_names():
    data = split(tied_cohort(200))
    data.loc[data.index[data["D"] == 0][:3], "Y"] = np.nan
    stored = pickle.dumps(cs.risk(data, event=["Y", "D"], missing="drop", **CALL))
    assert b"causurv.data.table" not in stored
    assert pickle.loads(stored).baseline().iloc[-1, 0] == "Dropped for missing ['Y', 'D']: 3"


def test_imputed_listed_and_stacked_tables():
    data = tied_cohort(200)
    gaps, imputing = data.assign(x=data["x"].mask(data.index % 4 == 0)), {"missing": "impute", "imputations": 2}
    same(cs.risk(split(gaps), event=["Y", "D"], **CALL, **imputing), cs.risk(gaps, event="event", **CALL, **imputing))
    tables = [data, data.assign(x=gaps["x"].fillna(0))]
    expected = cs.risk(tables, event="event", **CALL)
    same(cs.risk([split(one) for one in tables], event=["Y", "D"], **CALL), expected)
    stack = pd.concat([split(one).assign(_Imputation_=number) for number, one in enumerate(tables, 1)])
    same(cs.risk(stack, event=["Y", "D"], **CALL), expected)


def test_a_column_with_no_events_or_named_for_censoring_gets_a_warning():
    data = split(tied_cohort(200)).assign(stroke=0)
    found = cs.risk(data, event=["Y", "stroke", "D"], **CALL)
    same(found, cs.risk(data, event=["Y", "D"], **CALL))
    assert any("'stroke' (event) has no events" in message for message in found.warnings)
    found = cs.risk(data.rename(columns={"D": "censored"}), event=["Y", "censored"], **CALL)
    assert any("'censored' (event) was counted as a cause" in message for message in found.warnings)


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"event": ["Y", "any"]}, r"'Y' and 'any' \(event\) both mark an event in \d+ rows"),
        ({"event": ["Y", "g"]}, r"'g' \(event\) holds 'u'.*0/1"),
        ({"event": ["Y", "y"]}, "'Y' twice"),
        ({"event": []}, "0 columns"),
        ({"event": ["Y", "E"]}, r"no column 'E' \(event\)"),
        ({"event": ["none"]}, "No row has a 1 in 'none'"),
        ({"covariates": "x + D"}, "event column, so it cannot be in covariates"),
        ({"treatment": "D"}, "both event and treatment"),
        ({"censored": 1}, "censored=1 cannot go with"),
        ({"censored": "D"}, "leave it out of event="),
        ({"censored": None}, "every row has an event"),
    ],
)
def test_refusals(keywords, complaint):
    data = tied_cohort()
    with pytest.raises(cs.InputError, match=complaint):
        cs.risk(split(data).assign(any=data["event"] > 0, none=0), **CALL | {"event": ["Y", "D"]} | keywords)


def test_counts_have_no_causes():
    call = {"id": "id", "time": "months", "event": ["recurrence", "death"], "horizon": 24}
    with pytest.raises(cs.InputError, match="mean_count counts one kind.*terminal="):
        cs.mean_count(cs.datasets.bladder(), **call, treatment="treatment", covariates=[])
    with pytest.raises(cs.InputError, match="pseudo_observations counts one kind"):
        cs.pseudo_observations(cs.datasets.bladder(), **call)


def test_the_call_and_the_labels_name_the_columns():
    data = split(tied_cohort(200))
    found = cs.risk(data.assign(g=np.where(data["g"] == "u", "Y", "N")), event=["Y", "D"], **CALL | {"covariates": "g"})
    assert "event=['Y', 'D']" in found._record.call
    assert found.summary(labels={"Y": "Infarct", "D": "Death"})["Cause"].tolist() == ["Infarct", "Death"]


def test_the_command_line_splits_at_commas_unless_a_column_has_the_name(run):
    data = tied_cohort(200)
    split(data).assign(**{"cause, coded": data["event"]}).to_csv("causes.csv", index=False)
    flags = "--time time --treatment a --covariates x --horizon 5 --n-jobs 1 --output"
    assert run("risk", "causes.csv", *flags.split(), "two.csv", "--event", "Y,D")[0] == 0
    assert run("risk", "causes.csv", *flags.split(), "one.csv", "--event", "cause, coded")[0] == 0
    two, one = pd.read_csv("two.csv"), pd.read_csv("one.csv")
    pd.testing.assert_frame_equal(two, one.assign(cause=one["cause"].map({1: "Y", 2: "D"})))
