"""Estimators of a baseline treatment point a table of intervals to `strategy_risk`."""

import pytest

import causurv as cs
from causurv.data.shapes.cohort import read_cohort
from causurv.data.shapes.panel.decisions import read_panel
from causurv.errors import InputError
from causurv.options import Adjustment, Columns
from causurv.remarks import collect

ADJUSTMENT = Adjustment(treatment="transplant", covariates=["age"])


def warnings_of(table, **keywords):
    with collect() as warnings:
        read_cohort(table, Columns(time="stop", event="event", **keywords), ADJUSTMENT, 365)
    return warnings


def test_the_heart_data_has_its_published_counts():
    columns = Columns(id="id", start="start", time="stop", event="event")
    panel = read_panel(cs.datasets.heart(), columns, ADJUSTMENT, 0.5, 1799)
    assert (len(panel.sample), (panel.cause == 0).sum(), (panel.arm > panel.previous).sum()) == (103, 75, 69)


def test_intervals_are_pointed_to_strategy_risk():
    heart = cs.datasets.heart()
    with pytest.raises(InputError, match="strategy_risk"):
        warnings_of(heart, id="id")
    assert "strategy_risk with id='id' and start='start'" in warnings_of(heart, cluster="id")[0]
    assert "strategy_risk" in warnings_of(heart.drop(columns="id").rename(columns={"start": "T.Start"}))[0]


def test_visits_are_pointed_to_strategy_risk():
    heart = cs.datasets.heart()
    final = heart.groupby("id")[["stop", "event"]].transform("last")
    visits = heart.assign(**final).rename(columns={"start": "day"})
    for keywords in ({}, {"cluster": "id"}):
        [warning] = warnings_of(visits, **keywords)
        assert "'id' repeats" in warning and "'day', as in a row per visit" in warning
    first = visits.drop_duplicates("id")
    assert warnings_of(first.iloc[[*range(103), *range(50)]].assign(transplant=[0, 1, 1] * 51), cluster="id") == []


def test_ordinary_cohorts_raise_no_alarm():
    cohort = cs.datasets.heart().groupby("id", as_index=False).last().drop(columns="start")
    others = {
        "start": 0,
        "start_year": 1967 + cohort["year"],
        "time1": cohort["stop"].clip(upper=100),
        "T0": cohort["surgery"],
        "begin": "spring",
    }
    assert warnings_of(cohort.assign(**others)) == []
    assert warnings_of(cohort.assign(id=cohort["id"] // 2, start=0), cluster="id") == []
