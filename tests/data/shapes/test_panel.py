"""The three forms of table that `strategy_risk` reads."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from causurv.data.design.encoding import encode
from causurv.data.formulas.conditions import holds
from causurv.data.shapes.panel.decisions import read_panel
from causurv.errors import InputError
from causurv.options import Adjustment, Columns
from causurv.remarks import collect, noting

ARRAYS = ("offsets", "subject", "arm", "previous", "cause", "left_within", "left_after", "ended")
PER_SUBJECT = {"start": None, "treatment": None, "treatment_time": "began"}


def read(table, step=1, horizon=3, extra=(), all_columns=False, **keywords):
    given = {"id": "id", "start": "from", "time": "to", "event": "event", "treatment": "a", "covariates": ["x"]}
    given |= keywords
    return read_panel(table, Columns.of(given), Adjustment.of(given), step, horizon, extra, all_columns)


def assert_same(one, other, frame=("x",)):
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), name)
    pd.testing.assert_frame_equal(one.frame[list(frame)], other.frame[list(frame)])
    assert (one.causes, one.changes_within) == (other.causes, other.changes_within)


@pytest.fixture
def small():
    rows = [
        ("a", 0, 0.5, 0, 1, 0), ("a", 0.5, 2.2, 1, 2, 0), ("a", 2.2, 2.6, 0, 3, 2),
        ("b", 0, 2, 1, 4, 0),
        ("c", 0, 1, 0, 5, 0), ("c", 1, 1.5, 0, 6, 0),
        ("d", 0, 2, 0, 7, 0), ("d", 2, 5, 1, 8, 1),
        ("e", 0, 0, 0, 9, 1),
    ]  # fmt: skip
    return pd.DataFrame(rows, columns=["id", "from", "to", "a", "x", "event"])


@pytest.fixture
def forms():
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame({"id": range(80), "to": rng.integers(1, 9, 80), "began": rng.integers(0, 9, 80)})
    subjects = subjects.assign(event=rng.integers(0, 3, 80), x=rng.normal(size=80))
    subjects["began"] = subjects["began"].where(subjects["began"] < 6)
    periods = subjects.loc[subjects.index.repeat(subjects["to"])].reset_index(drop=True)
    periods["from"] = periods.groupby("id").cumcount()
    periods["event"] *= periods["from"] + 1 == periods["to"]
    periods = periods.assign(to=periods["from"] + 1, a=(periods["from"] >= periods["began"]).astype(int))
    spells = periods.groupby(["id", "a"], as_index=False).agg({"from": "min", "to": "max", "event": "max", "x": "max"})
    return subjects, periods, spells


def test_irregular_rows_worked_by_hand(small):
    with noting() as notes:
        panel = read(small)
    assert panel.offsets.tolist() == [0, 5, 9, 11] and panel.steps == 3 and panel.rows(1) == slice(5, 9)
    assert panel.subject.tolist() == [0, 1, 2, 3, 4, 0, 1, 2, 3, 0, 3]
    assert panel.arm.tolist() == [0, 1, 0, 0, 0, 1, 1, 0, 0, 1, 1]
    assert panel.previous.tolist() == [0, 0, 0, 0, 0, 0, 1, 0, 0, 1, 0]
    assert panel.frame["x"].tolist() == [1, 4, 5, 7, 9, 2, 4, 6, 7, 2, 8]
    assert panel.frame["start"].tolist() == panel.frame["from"].tolist() == [0] * 5 + [1] * 4 + [2] * 2
    assert panel.cause.tolist() == [-1] * 4 + [0] + [-1] * 4 + [1, -1]
    assert np.flatnonzero(panel.left_after).tolist() == [6] and np.flatnonzero(panel.left_within).tolist() == [7]
    assert panel.followed.tolist() == [2.6, 2, 1.5, 5, 0] and panel.ended.tolist() == [1, -1, -1, 0, 0]
    assert panel.changes_within == 1 and "1 of 2 events" in notes[0]


def test_monthly_rows_are_kept_as_they_are():
    table = pd.read_csv(Path(__file__).parents[2] / "fixtures" / "sustained_1500.csv")
    panel = read(table, horizon=6, start="start", time="stop", covariates=["age", "level"])
    expected = table.sort_values(["start", "id"])
    np.testing.assert_array_equal(panel.frame[["age", "level", "start"]], expected[["age", "level", "start"]])
    np.testing.assert_array_equal(panel.cause + 1, expected["event"])
    np.testing.assert_array_equal(panel.left_within, expected["stop"] % 1 > 0)


@pytest.mark.parametrize("step", [1, 0.1, 1 / 12, 0.3])
def test_the_three_forms_agree_in_any_unit_and_order(forms, step):
    expected = read(forms[2], horizon=7)
    for table, keywords in zip(forms, [PER_SUBJECT, {"time": None}, {}]):
        times = table.columns.intersection(["from", "to", "began"])
        for stored in (lambda t: t, lambda t: t.round(4), lambda t: t.astype("float32")):
            scaled = table.assign(**{name: stored(table[name] * step) for name in times}).sample(frac=1, random_state=1)
            panel = read(scaled, step, 7 * step, **keywords)
            assert_same(panel, expected)
            np.testing.assert_array_equal(panel.followed, expected.followed * step)
    assert_same(read(forms[0], horizon=7, id=None, **PER_SUBJECT), expected)


def test_dates(forms):
    for table, keywords in zip(forms, [PER_SUBJECT, {"time": None}, {}]):
        dated = table.assign(entry=pd.Timestamp("2020-01-01") + pd.to_timedelta(table["id"], "D"))
        for name in table.columns.intersection(["from", "to", "began"]):
            dated[name] = dated["entry"] + pd.to_timedelta(7 * table[name], "D")
        assert_same(read(dated, entry="entry", time_unit="weeks", **keywords), read(forms[2]))


def test_events_after_a_start_within_their_step_are_counted(forms):
    panel = read(forms[0], step=4, horizon=8, **PER_SUBJECT)
    began, to, event = (forms[0][name] for name in ("began", "to", "event"))
    assert panel.changes_within == ((event > 0) & (began < to) & (began > (to - 1) // 4 * 4)).sum()


def test_the_stretches_that_the_decisions_get_wrong(small):
    course = [("f", 0, 1.25, 0, 1, 0), ("f", 1.25, 1.5, 1, 1, 0), ("f", 1.5, 4, 0, 1, 0)]
    changes = read(pd.concat([small, pd.DataFrame(course, columns=small.columns)])).changes
    assert changes.iloc[:, :4].to_numpy().tolist() == [[0, 0.5, 1, False], [11, 2.2, 2.6, False], [10, 1.25, 1.5, True]]


def test_the_course_of_treatment_and_of_measurement():
    table = pd.DataFrame({"id": [1] * 6 + [2] * 2, "from": [*range(6), 0, 1], "a": [0, 1, 0, 0, 1, 1, 1, 1]})
    table = table.assign(x=[5, np.nan, 5, np.nan, np.nan, 6, 7, np.nan], event=[0] * 7 + [1])
    panel = read(
        table, horizon=6, time=None, formulas={"outcome_model": "a + ever_treated + measured(x) + lag(measured(x))"}
    )
    first = panel.subject == 0
    assert panel.frame["ever_treated"][first].tolist() == [0, 0, 1, 1, 1, 1]
    assert panel.past_treatment["restarted"][first].tolist() == [0, 0, 0, 0, 0, 1]
    assert panel.past_treatment["just_changed"][first].tolist() == [0, 0, 1, 1, 0, 1]
    assert panel.frame["measured(x)"][first].tolist() == [1, 0, 1, 0, 0, 1]
    assert panel.frame["lag(measured(x))"][first].tolist() == [1, 1, 0, 1, 0, 0]
    assert [own[first].tolist() for own in panel.recent_measurements.values()] == [
        [0, 1, 0, 1, 0, 0],
        [0, 0, 1, 1, 1, 1],
        [0, 0, 0, 0, 1, 1],
    ]
    assert panel.measurements["measured(x)"].tolist() == (panel.frame["measured(x)"] == 1).tolist()
    own = read(table.assign(ever_treated=3), horizon=6, time=None, covariates=["ever_treated"])
    assert (own.frame["ever_treated"] == 3).all()


def test_lags_and_baseline_values_work_on_any_rows(small):
    formulas = {"outcome_model": "a + previous + I(x - lag(x)) + baseline(x):lag(a)", "treatment_model": "baseline(a)"}
    panel = read(small, covariates=["lag( x,2 )", "lag(x)"], formulas=formulas)
    assert panel.frame["lag(x)"].tolist() == [1, 4, 5, 7, 9, 1, 4, 5, 7, 2, 7]
    assert panel.frame["lag(x, 2)"].tolist() == [1, 4, 5, 7, 9, 1, 4, 5, 7, 1, 7]
    assert panel.frame["lag(a)"].tolist() == panel.previous.tolist()
    assert panel.frame["baseline(a)"].tolist() == [0] * 6 + [1, 0, 0, 0, 0]
    frame = panel.frame.assign(a=panel.arm, previous=panel.previous).iloc[panel.rows(2)]
    assert encode(panel.terms["outcome_model"], frame)[0].matrix.tolist() == [[1, 1, 0, 1], [1, 0, 1, 0]]
    assert encode(panel.terms["covariates"], frame)[0].names == ("lag(x, 2)", "lag(x)")


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("x > 7", [4, 10]),
        ("x > lag(x) & start >= 2", [10]),
        ("4 < x <= 6 or not x > 1", [0, 2, 7]),
        ("kind == 'p & q' | (x == 9)", [0, 4]),
        ("kind != lag(kind)", [5]),
    ],
)
def test_conditions(small, condition, rows):
    panel = read(small.assign(kind=["p & q"] + ["r"] * 8), covariates=[], extra=[condition])
    assert np.flatnonzero(holds(panel.terms["condition 0"], panel.typed)).tolist() == rows


def test_missing_values_are_carried_forward_but_not_from_another_subject(small):
    small["x"] = small["x"].mask(small["x"].isin([2, 8]))
    panel = read(small)
    assert panel.carried == 2 and panel.frame["x"].tolist() == [1, 4, 5, 7, 9, 1, 4, 6, 7, 1, 7]
    small.loc[4, "x"] = np.nan
    with pytest.raises(InputError, match="no value at time 0"):
        read(small)
    with collect():
        panel = read(small, missing="drop")
    assert_same(panel, read(small[small["id"] != "c"]))
    assert panel.sample.dropped == 1


def test_weights_clusters_labels_and_three_arms(small):
    table = small.assign(w=[2, 2, 2, 0, 1, 1, 3, 3, 1], site=list("uuuuvvvvv"), a=list("nppnnqnqn"))
    table.attrs["causurv_labels"] = {"event": {0: "alive", 1: "died", 2: "moved"}}
    panel = read(table, weights="w", cluster="site", reference="n", censored=["alive", "moved"])
    assert panel.sample.weights.tolist() == [2, 1, 3, 1] and panel.sample.cluster.tolist() == [0, 1, 1, 1]
    assert panel.arms.labels == ("n", "p", "q") and panel.causes == (1,)
    assert panel.arm.tolist() == [0, 0, 0, 0, 1, 2, 0, 1, 2]
    assert panel.frame["x"].tolist() == [1, 5, 7, 9, 2, 6, 7, 2, 8]


def test_all_columns_leaves_out_the_future(small):
    table = small.assign(y=[np.nan, 1, 1, 2, 3, np.nan, 4, 4, 5], when=pd.Timestamp("2020-01-01"))
    frame = read(table, covariates=[], all_columns=True).typed.frame
    assert set(frame) == {"x", "y", "when", "start", "from", "previous", "ever_treated"}
    np.testing.assert_array_equal(frame["y"], [np.nan, 2, 3, 4, 5, 1, 2, 3, 4, 1, 4])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ((5, "from", 0.9), "'c'.*overlapping"),
        ((5, "from", 1.1), "'c'.*gap"),
        ((4, "event", 1), "'c'.*after an event"),
        ((3, "from", 1), "'b'.*no row at time 0"),
        ((5, "to", 0.5), "'c'.*ends before"),
    ],
)
def test_broken_rows_name_the_subject(small, cell, message):
    small.loc[cell[0], cell[1]] = cell[2]
    with pytest.raises(InputError, match=message):
        read(small)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"horizon": [2.5, 3]}, "Give 2 or 3"),
        ({"horizon": 6}, "largest usable horizon is 5"),
        ({"step": 0}, "positive time"),
        ({"step": 1e-9}, "larger step"),
        ({"treatment_time": "x"}, "cannot go with treatment="),
        ({"treatment": None}, "Neither treatment"),
        ({"id": None}, "needs id="),
        ({"start": None}, "'a'.*several rows"),
        ({"covariates": "lag(to)"}, "is the time column"),
        ({"covariates": "lag(x, -1)"}, "one column's name"),
        ({"extra": ["event > 0"]}, "is the event column"),
        ({"formulas": {"treatment_model": "a + x"}}, "is the treatment column"),
    ],
)
def test_wrong_keywords_name_the_remedy(small, keywords, message):
    with pytest.raises(InputError, match=message):
        read(small, **keywords)


def test_a_panel_too_large_is_refused_before_it_is_built():
    table = pd.DataFrame({"to": 10_000, "began": np.arange(20_000), "event": 1, "x": 0})
    with pytest.raises(InputError, match="GB"):
        read(table, horizon=10_000, id=None, censored=None, **PER_SUBJECT)
