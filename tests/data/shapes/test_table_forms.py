"""Long tables as people have them give the same courses as the table of intervals that they stand for."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import causurv as cs
from causurv.data.shapes.panel.courses import read_courses
from causurv.data.shapes.panel.rows import PanelColumns
from causurv.data.table import Table
from causurv.errors import InputError
from causurv.options import Adjustment, Columns
from causurv.remarks import collect, noting

PBC = Path(__file__).parents[2] / "fixtures" / "pbcseq.csv"
NAN = np.nan
STARTS = {"treatment": None, "treatment_time": "began"}


def read(table, step=1, steps=4, **keywords):
    """The intervals as (id, start, arm, x), each subject's (exit, cause), and what was noted and warned of."""
    given = {"id": "id", "start": "from", "time": "to", "event": "y", "treatment": "a"} | keywords
    whole, columns, adjustment = Table.of(table), Columns.of(given), Adjustment.of(given)
    with noting() as notes, collect() as warnings:
        found = read_courses(
            whole, PanelColumns.resolve(whole, columns, adjustment), columns, adjustment, ["x"], step, steps
        )
    rows = table.iloc[found.row]
    np.testing.assert_allclose(found.followed, found.exit * step, rtol=1e-14)
    causes = [found.causes[cause] if cause >= 0 else 0 for cause in found.ended]
    intervals = list(zip(rows["id"], found.start, found.arm, rows["x"].fillna(-1)))
    return (intervals, list(zip(found.exit, causes))), " ".join(notes), " ".join(warnings)


def table_of(*rows):
    return pd.DataFrame(rows, columns=["id", "from", "to", "a", "x", "y"])


@pytest.fixture
def visits():
    return table_of(
        ("a", 0, 2.5, 0, 1, 2), ("a", 0.5, 2.5, 0, 2, 2), ("a", 2, 2.5, 1, 3, 2),
        ("b", 0, 3, 1, 4, 1),
        ("c", 0, 4, 0, 5, 0), ("c", 1.5, 4, 1, 6, 0),
    )  # fmt: skip


VISITS = (
    [("a", 0, 0, 1), ("a", 0.5, 0, 2), ("a", 2, 1, 3), ("b", 0, 1, 4), ("c", 0, 0, 5), ("c", 1.5, 1, 6)],
    [(2.5, 2), (3, 1), (4, 0)],
)


@pytest.fixture
def periods():
    """Up to four periods for each of 72 subjects."""
    rng = np.random.default_rng(0)
    lengths = rng.integers(1, 5, 72)
    table = pd.DataFrame({"id": np.repeat(np.arange(72), lengths)})
    table["from"] = table.groupby("id").cumcount()
    ends = ~table["id"].duplicated(keep="last")
    size = len(table)
    return table.assign(
        to=table["from"] + 1, a=rng.integers(0, 2, size), x=rng.normal(size=size), y=ends * rng.integers(0, 3, size)
    )


def melted(periods):
    grid = pd.MultiIndex.from_product([range(72), range(4)], names=["id", "from"])
    table = periods.set_index(["id", "from"]).reindex(grid).reset_index()
    return table.assign(to=table["from"] + 1)


def test_pbcseq_equals_the_table_reshaped_by_hand():
    call = {"id": "id", "start": "day", "treatment": "trt", "covariates": ["age", "bili", "albumin"]}
    call |= {"step": 365, "horizon": 1825}
    fit = cs.strategy_risk(PBC, time="futime", event="status", **call)
    data = pd.read_csv(PBC)
    following = data.groupby("id")["day"].shift(-1)
    data = data.assign(stop=following.fillna(data["futime"]), event=data["status"].where(following.isna(), 0))
    pd.testing.assert_frame_equal(fit.to_frame(), cs.strategy_risk(data, time="stop", event="event", **call).to_frame())
    assert any("a row per visit" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("changes", "keywords"),
    [
        ({}, {}),
        ({"y": [0, 0, 2, 1, 0, 0]}, {}),
        ({"y": [NAN, NAN, 2, 1, NAN, 0]}, {}),
        ({"y": [2, NAN, NAN, 1, 0, NAN], "to": [2.5, NAN, NAN, 3, 4, NAN]}, {}),
        ({"y": [NAN, NAN, 2, 1, NAN, 0], "to": [NAN, NAN, 2.5, 3, NAN, 4]}, {}),
        ({"y": [2, NAN, NAN, 1, NAN, NAN]}, {"censored": NAN}),
    ],
)
def test_follow_up_and_status_on_every_visit_or_on_one(visits, changes, keywords):
    found, notes, warnings = read(visits.assign(**changes).iloc[::-1], **keywords)
    assert found == VISITS and "a row per visit" in notes and not warnings


def test_visits_with_dates(visits):
    entry = pd.to_datetime(visits["id"].map({"a": "2020-01-05", "b": "2020-03-01", "c": "2021-12-30"}))
    dates = {name: (entry + pd.to_timedelta(2 * visits[name], "D")).astype(str) for name in ("from", "to")}
    assert read(visits.assign(entry=entry, **dates), step=2, entry="entry")[0] == VISITS


@pytest.mark.parametrize("status", [[2, 2, 2, 1, 0, 0, 2, 2, 0], [0, 0, 0, 1, 0, 0, 2, 2, 0], [0, 0, 2, 1] + [0] * 5])
def test_visits_at_or_after_the_end_are_counted_and_left_out(visits, status):
    late = table_of(("a", 2.5, 2.5, 0, 7, 0), ("a", 3, 2.5, NAN, 8, 0), ("c", 9, 4, 0, 9, 0))
    found, notes, warnings = read(pd.concat([visits, late]).assign(y=status))
    assert found == VISITS and "Left out 3 visits at or after" in notes and not warnings


def test_visits_in_another_unit_than_follow_up_are_warned_of(visits):
    assert "same unit" in read(visits.assign(**{"from": visits["from"] * 4}))[2]


def test_a_subject_whose_follow_up_ends_at_its_first_visit_is_kept(visits):
    found = read(pd.concat([visits, table_of(("d", 0, 0, 0, 7, 1))]))[0]
    assert found == ([*VISITS[0], ("d", 0, 0, 7)], [*VISITS[1], (0, 1)])


def test_two_visits_at_one_time_must_agree(visits):
    found, notes, _ = read(pd.concat([visits, visits.iloc[[0, 2]]]))
    assert found == VISITS and "Left out 2 rows with the same time" in notes
    for name in ("a", "x"):
        with pytest.raises(InputError, match=f"'a' .* two visits at one time .* differ in '{name}'"):
            read(pd.concat([visits, visits.iloc[[2]].assign(**{name: 0})]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [2, 1, 2, 1, 0, 0]}, "'a' .* more than one status"),
        ({"y": [0, 2, 2, 1, 0, 0]}, "'a' .* more than one status"),
        ({"y": [2, 0, 0, 1, 0, 0]}, "'a' .* more than one status"),
        ({"y": [0, 0, 2, 1, 0, 0], "from": [0, 0.5, 3, 0, 0, 1.5]}, "'a' .* more than one status"),
        ({"y": [0, 0, 2, 1, 0, NAN]}, r"Missing values in 'y' \(1 row"),
        ({"y": [NAN, NAN, NAN, 1, 0, 0]}, r"Missing values in 'y' \(1 row"),
        ({"from": [0, 0.5, 2, 0, 1, 1.5]}, "'c' .* no row at time 0"),
    ],
)
def test_visits_that_do_not_settle_the_outcome_are_refused(visits, changes, message):
    with pytest.raises(InputError, match=message):
        read(visits.assign(**changes))


def test_one_subject_with_two_ends_is_named():
    data = pd.read_csv(PBC).rename(columns={"day": "from", "futime": "to", "status": "y", "trt": "a", "bili": "x"})
    data.loc[3, "to"] += 1
    with pytest.raises(InputError, match=r"Subject 2 .* more than one value in column 'to'.*rows\.$"):
        read(data)


def test_intervals_with_an_open_end_are_not_visits():
    with pytest.raises(InputError, match="Missing values in 'to'"):
        read(table_of(("a", 0, 2, 0, 1, 0), ("a", 2, NAN, 1, 2, 0), ("b", 0, 3, 1, 3, 1)))


@pytest.mark.parametrize("blank", [{"to": NAN}, {"y": NAN}, {"x": NAN}, {"from": [0, NAN]}, {"id": None}])
def test_dropping_a_subject_of_visits_drops_its_cause(visits, blank):
    other = table_of(("0", 0, 2, 0, 7, 0.5), ("0", 1, 2, 0, 8, 0.5)).assign(**blank)
    found, _, warnings = read(pd.concat([visits, other]), missing="drop")
    assert found == VISITS and "Dropped 1 subject" in warnings


@pytest.mark.parametrize("began", [[1, 1, 1, NAN, 1.5, 1.5], [1, NAN, NAN, 3, NAN, 1.5], [NAN, 1, 1, np.inf, 1.5, NAN]])
@pytest.mark.parametrize("as_intervals", [False, True])
def test_a_start_between_two_visits_splits_the_interval(visits, began, as_intervals):
    table = visits.assign(to=[0.5, 2, 2.5, 3, 1.5, 4], y=[0, 0, 2, 1, 0, 0]) if as_intervals else visits
    intervals, ends = read(table.assign(began=began), **STARTS)[0]
    assert intervals[:5] == [("a", 0, 0, 1), ("a", 0.5, 0, 2), ("a", 1, 1, 2), ("a", 2, 1, 3), ("b", 0, 0, 4)]
    assert intervals[5:] == VISITS[0][4:] and ends == VISITS[1]


def test_periods_with_a_treatment_time(periods):
    began = (periods["id"] % 6).where(periods["id"] % 6 < 4)
    expected = read(periods.assign(a=(periods["from"] >= began).astype(int)))[0]
    assert read(periods.assign(began=began), time=None, **STARTS)[0] == expected
    with pytest.raises(InputError, match="more than one value in column 'began'"):
        read(periods.assign(began=periods["from"]), time=None, **STARTS)


def test_a_blank_last_outcome_is_dropout_within_the_period(periods):
    leaves = ~periods["id"].duplicated(keep="last") & (periods["y"] == 0) & (periods["id"] % 2 == 0)
    blank = periods.assign(y=periods["y"].mask(leaves))
    found, notes, _ = read(blank, time=None)
    assert found == read(periods.assign(to=periods["to"] - 0.5 * leaves))[0]
    assert f"{leaves.sum()} subjects as dropout" in notes
    assert read(blank, time=None, censored=[0, NAN])[0] == read(periods)[0]
    assert read(periods.replace({"y": {0: NAN}}), time=None, censored=NAN)[0] == read(periods)[0]
    with pytest.raises(InputError, match="outcome unknown, leave out time="):
        read(blank)
    with pytest.raises(InputError, match="outcome unknown, set 'to' to when it was last known"):
        read(blank, step=2)


def test_the_risk_with_blank_outcomes_is_that_among_those_who_stayed():
    rng, n = np.random.default_rng(1), 600
    table = pd.DataFrame({"id": np.repeat(range(n), 3), "t": np.tile(range(3), n), "a": rng.integers(0, 2, 3 * n)})
    table["y"] = rng.choice([0, 1, NAN], 3 * n, p=[0.6, 0.2, 0.2])
    ends = table["y"] != 0
    table = table[ends.groupby(table["id"]).cumsum() == ends]
    call = {"id": "id", "start": "t", "event": "y", "treatment": "a", "covariates": [], "step": 1, "horizon": 3}
    fit = cs.strategy_risk(table, **call, strategies=["observed", "never"], method="unadjusted")
    assert fit.to_frame()["estimate"][0] == pytest.approx(1 - np.prod(1 - table.groupby("t")["y"].mean()), abs=1e-12)


@pytest.mark.parametrize("outcomes", [[NAN, 0, 0], [0, NAN, 1], [0, NAN, NAN]])
def test_blank_outcomes_before_further_follow_up_are_refused(periods, outcomes):
    other = table_of(*((99, t, t + 1, 0, t, y) for t, y in enumerate(outcomes)))
    with pytest.raises(InputError, match="Missing values in 'y' .* read as dropout only on"):
        read(pd.concat([periods, other]), time=None)


@pytest.mark.parametrize("time", [None, "to"])
@pytest.mark.parametrize("stays", [False, True])
def test_padding_after_an_event_or_dropout_is_left_out(periods, time, stays):
    table = melted(periods)
    if stays:
        table["y"] = table["y"].fillna(table["y"].where(table["y"] > 0).groupby(table["id"]).ffill())
    found, notes, warnings = read(table.sample(frac=1, random_state=0), time=time)
    assert found == read(periods)[0] and not warnings
    assert "after an event" in notes and "after dropout" in notes


def test_padding_that_carries_values_after_the_period_of_dropout(periods):
    leaves = ~periods["id"].duplicated(keep="last") & (periods["y"] == 0) & (periods["from"] < 3)
    blank = periods.assign(y=periods["y"].mask(leaves))
    table = melted(blank)
    table[["a", "x"]] = table.groupby("id")[["a", "x"]].ffill()
    assert read(table, time=None)[0] == read(blank, time=None)[0]


def test_survivors_who_are_blank_throughout_did_not_drop_out_at_once(periods):
    has_event = periods.groupby("id")["y"].transform("max") > 0
    with pytest.raises(InputError, match="If a blank in 'y' means no event"):
        read(periods.assign(y=periods["y"].where(has_event), a=periods["id"] % 2, x=1), time=None)


def test_a_measurement_in_the_period_of_dropout_is_not_padding(periods):
    other = table_of((99, 0, 1, 0, 1, 0), (99, 1, 2, NAN, 2, NAN))
    with pytest.raises(InputError, match="Missing values in 'a' .* repeat the last treatment"):
        read(pd.concat([periods, other]), time=None)


def test_new_values_after_an_event_are_warned_of(periods):
    other = table_of((99, 0, 1, 0, 1, 1), (99, 1, 2, 0, 2, 1))
    found, _, warnings = read(pd.concat([periods, other]))
    assert found[1][-1] == (1, 1) and "new values of 'x'" in warnings


@pytest.mark.parametrize("outcomes", [[1, 0, 0], [1, 2, 2], [1, NAN, 0], [1, 1, 0]])
@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_further_follow_up_after_an_event_is_refused(periods, outcomes, missing):
    other = table_of(*((99, t, t + 1, NAN if t else 0, 0, y) for t, y in enumerate(outcomes)))
    with pytest.raises(InputError, match="Subject 99 .* rows after an event"):
        read(pd.concat([periods, other]), missing=missing)


@pytest.mark.parametrize("time", [None, "to"])
def test_a_final_status_on_every_period_is_not_an_event_in_the_first(periods, time):
    table = periods.assign(y=periods.groupby("id")["y"].transform("max"), a=periods["id"] % 2, x=1)
    with pytest.raises(InputError, match="rows after an event.*repeats the status"):
        read(table, time=time)


def dated(periods, entries, months=1, month_end=False):
    entry = pd.Series(entries[periods["id"] % len(entries)])

    def later(counts):
        dates = pd.Series([day + pd.DateOffset(months=months * int(n)) for day, n in zip(entry, counts)])
        return dates + pd.offsets.MonthEnd(0) if month_end else dates

    return periods.assign(entry=entry, **{name: later(periods[name]) for name in ("from", "to")})


@pytest.mark.parametrize(
    ("entries", "month_end"),
    [
        (pd.date_range("2019-01-01", periods=24, freq="MS"), False),
        (pd.date_range("2019-01-01", periods=24, freq="MS", tz="Europe/Berlin"), False),
        (pd.date_range("1959-12-20", periods=72), False),
        (pd.date_range("2019-01-31", periods=24, freq="ME"), False),
        (pd.date_range("2019-01-31", periods=24, freq="ME"), True),
    ],
)
@pytest.mark.parametrize(
    ("months", "unit", "step"), [(1, "months", 1), (3, "months", 3), (3, "years", 0.25), (12, "years", 1)]
)
def test_calendar_months_quarters_and_years(periods, entries, month_end, months, unit, step):
    table, expected = dated(periods, entries, months, month_end), read(periods)[0]
    call = {"entry": "entry", "time_unit": unit, "step": step}
    for time in (None, "to"):
        found, notes, _ = read(table, time=time, **call)
        assert found == expected and "by the calendar" in notes
    assert read(table.assign(to=table["to"] - pd.DateOffset(days=1)), **call)[0] == expected
    table["from"] = table["from"].where(periods["from"] == 0, table["from"] + pd.DateOffset(days=1))
    assert read(table, **call)[0] == expected


def test_a_date_within_a_month_is_its_share_of_that_month():
    table = table_of(
        ("a", "2021-01-01", "2021-02-01", 0, 1, 0), ("a", "2021-02-01", "2021-02-08", 0, 2, 1),
        ("b", "2021-03-15", "2021-04-15", 0, 3, 0), ("b", "2021-04-15", "2021-04-30", 1, 4, 0),
    )  # fmt: skip
    table = table.assign(entry=["2021-01-01"] * 2 + ["2021-03-15"] * 2, began=[None] * 2 + ["2021-04-21"] * 2)
    intervals, ends = read(table, entry="entry", time_unit="months", **STARTS)[0]
    assert ends == [(1.25, 1), (1.5, 0)] and intervals[-1] == ("b", 1.2, 1, 4)
    subjects = table.iloc[[1, 3]].assign(began=["2021-02-01", None])
    found = read(subjects, start=None, entry="entry", time_unit="months", **STARTS)[0]
    assert found == ([("a", 0, 0, 2), ("a", 1, 1, 2), ("b", 0, 0, 4)], ends)


def test_months_of_equal_length_are_not_recounted(periods):
    entry = pd.Timestamp("2020-01-01")
    table = periods.assign(entry=entry)
    for name in ("from", "to"):
        table[name] = entry + pd.to_timedelta(periods[name] * 365.25 / 12, "D")
    assert read(table, entry="entry", time_unit="months") == read(periods)


@pytest.mark.parametrize("shown", ["Europe/Berlin", "UTC"])
def test_summer_time_moves_no_row_past_its_decision(periods, shown):
    days = {"entry": 5 * periods["id"]} | {name: 5 * periods["id"] + 30 * periods[name] for name in ("from", "to")}
    local = {name: pd.to_datetime(one, unit="D", origin="2020-01-01") for name, one in days.items()}
    table = periods.assign(
        **{name: one.dt.tz_localize("Europe/Berlin").dt.tz_convert(shown) for name, one in local.items()}
    )
    for time in (None, "to"):
        found, notes, _ = read(table, time=time, entry="entry", step=30)
        assert found == read(periods)[0] and "summer time" in notes


def test_calendar_rows_in_days_are_pointed_to_months(periods):
    table = dated(periods, pd.date_range("2019-01-01", periods=24, freq="MS"))
    with pytest.raises(InputError, match="time_unit='months'"):
        read(table, time=None, entry="entry", step=30)


@pytest.mark.parametrize(("first", "opening", "last"), [(0, 0, 29), (1, 1, 30), (1, 0, 30)])
def test_inclusive_last_days(periods, first, opening, last):
    began = (periods["id"] % 6).where(periods["id"] % 6 < 4)
    table = periods.assign(to=30 * periods["from"] + last, began=30 * began + first)
    table["from"] = (30 * periods["from"] + first).where(periods["from"] > 0, opening)
    found, notes, _ = read(table, step=30)
    assert found == read(periods)[0] and "last day of each row" in notes
    assert read(table, step=30, **STARTS)[0] == read(periods.assign(began=began), **STARTS)[0]


def test_real_gaps_stay_refused(periods):
    days = periods.assign(**{"from": 30 * periods["from"], "to": 30 * periods["from"] + 29})
    longest = days.loc[days["from"] == 90, "id"].iloc[0]
    with pytest.raises(InputError, match=rf"Subject {longest} .* a gap between rows .* every row\.$"):
        read(days[(days["id"] != longest) | (days["from"] != 30)], step=30)
    others = [
        days.assign(to=days["to"] - 1),
        days.assign(to=days["to"] + (days["id"] > 10)),
        periods[periods["from"] % 2 == 0],
        table_of(("a", 0, 2, 0, 1, 0), ("a", 3, 5, 1, 2, 0), ("b", 0, 3, 1, 3, 1)),
    ]
    for table in others:
        with pytest.raises(InputError, match="a gap between rows"):
            read(table, step=30)
