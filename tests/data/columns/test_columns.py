"""Columns as people really keep them: paired by index, coded, rounded and labelled."""

import unicodedata
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import COHORT, EVENTS, VISITS, numbers, tied_cohort, tied_events, visits

import causurv as cs
from causurv.data.columns import rounding, sentinels
from causurv.remarks import collect


def risk(data, **options):
    return cs.risk(data, **COHORT | {"horizon": 5, "n_jobs": 1} | options)


def mean_count(data, **options):
    return cs.mean_count(data, **EVENTS | {"horizon": 5, "n_jobs": 1} | options)


def timing(data, **options):
    return cs.treatment_timing(data, **VISITS | {"n_jobs": 1} | options)


def assert_same(fit, other):
    assert_allclose(numbers(fit), numbers(other), rtol=1e-6)


def said(fit, text):
    return any(text in message for message in fit.warnings)


@pytest.mark.parametrize("role", ["features", "treatment_features", "treatment_model"])
def test_rows_are_paired_by_index_or_id(role):
    data = tied_cohort().assign(pid=np.arange(80)[::-1], p=np.linspace(0.3, 0.7, 80))
    column = "p" if role == "treatment_model" else ["p"]
    expected, mixed = risk(data, **{role: data[column].to_numpy()}), data.sample(frac=1, random_state=0)
    assert_same(fit := risk(mixed, **{role: data[column]}), expected)
    assert said(fit, "paired with it by its pandas index")
    assert_same(risk(mixed.reset_index(drop=True), **{role: data.set_index("pid")[column]}), expected)
    assert_same(risk(mixed[:70], **{role: data[column]}), risk(mixed[:70], **{role: mixed[:70][column].to_numpy()}))
    for table, given in [(mixed[:70].reset_index(drop=True), data), (data.set_axis(data.index + 1), data)]:
        with pytest.raises(cs.InputError, match="index of .* does not match"):
            risk(table, **{role: given[column]})


def test_features_with_ids_are_never_paired_by_position():
    data = tied_cohort().assign(pid=np.arange(80) * 2)
    features, mixed = cs.Features(data[["x"]].to_numpy(), ["x"], data["pid"], "pid"), data[::-1]
    analyse = partial(risk, covariates=["g"])
    assert_same(analyse(mixed.set_index("pid"), features=features), risk(data))
    assert_same(analyse(mixed.reset_index(drop=True), id="pid", features=data[["pid", "x"]]), risk(data))
    with pytest.raises(cs.InputError, match="id="):
        analyse(mixed.drop(columns="pid"), features=features)


def test_long_data_are_paired_by_subject():
    data = tied_events()
    analyse = partial(mean_count, data.sample(frac=1, random_state=0), covariates=["x3"])
    by_id = data.groupby("id")[["x1"]].first()
    for features in (by_id, by_id.rename_axis(None), data[["x1"]], data[["id", "x1"]].drop_duplicates()):
        assert_same(analyse(features=features), mean_count(data))
    with pytest.raises(cs.InputError, match="changes between the rows"):
        analyse(features=data[["time"]])


def test_subgroups_and_new_subjects_are_paired():
    data = tied_cohort(200).assign(pid=np.arange(200)[::-1], z=lambda d: d["x"] ** 2)
    fit, mixed = risk(data, id="pid", covariates=["g"], features=data[["x", "z"]]), data.sample(frac=1, random_state=0)
    for labels in (mixed["g"], mixed.set_index("pid")["g"]):
        pd.testing.assert_frame_equal(fit.subgroups(labels), fit.subgroups("g"))
    with pytest.raises(cs.InputError, match="does not match"):
        fit.subgroups(data["g"].set_axis(data.index + 500))
    assert_allclose(fit.cate(data, features=mixed[["z", "x"]]), fit.cate())


def test_no_input_is_written_over(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    data, claims = tied_cohort().assign(pid=range(80)), tmp_path / "claims.csv"
    data.assign(code=data["x"] > 0).query("code").to_csv(claims)
    codes = cs.code_matrix(claims, id="pid", code="g", subjects=data["pid"], min_subjects=1)
    codes.save("~/codes.npz")
    cs.Features.load("~/codes.npz").save("~/codes.npz")
    for write, path in [
        (codes.save, claims),
        (risk(data, features=codes).to_json, claims),
        (risk(data, features="~/codes.npz").to_json, tmp_path / "codes.npz"),
    ]:
        with pytest.raises(cs.InputError, match="Will not write"):
            write(path)


def reviewed(values, role="covariate"):
    with collect() as messages:
        sentinels.warn_of_codes(np.asarray(values, dtype=float), "x", role)
    return messages


def test_codes_for_missing_are_told_from_ordinary_values():
    age = np.arange(20, 90)
    for codes in ([-99], [-9, -9], [999], [998, 999], [9999, 9999, -99], [np.float32(999.9)] * 2):
        assert reviewed([*age, *codes, np.nan])
    assert reviewed([0, 1] * 20 + [9, 9])
    for values in ([*age, 99, 99], [0] * 50 + [*age], [0, 99] * 9, [0, 33, 66, 99] * 9, range(-99, 100), [np.nan]):
        assert not reviewed(values)
    assert not reviewed([*age, *[999] * 100], "time")
    for table in (cs.datasets.rotterdam(), cs.datasets.bladder()):
        assert not any(reviewed(column) for _, column in table.select_dtypes("number").items())


def test_codes_for_missing_are_noticed_in_every_shape():
    def coded(data, column):
        subject = data.get("id", data.index)
        return data.assign(**{column: data[column].mask(subject % 20 == 0, 9999)})

    cohort = tied_cohort().assign(w=lambda d: np.exp(d["x"] / 9))
    for column in ("x", "time", "w", "event"):
        assert said(risk(coded(cohort, column), weights="w", method="unadjusted"), f"{column!r}")
    assert said(risk(cohort, features=coded(cohort, "w")[["w"]], method="unadjusted"), "holds 9999")
    assert said(mean_count(coded(tied_events(), "x1"), method="unadjusted"), "holds 9999")
    assert said(timing(coded(visits(), "y")), "'y' (outcome) holds 9999")


def test_censored_takes_lists_and_blanks():
    data = tied_cohort(causes=1)
    flags = data.assign(CNSR=(1 - data["event"]) * (1 + data.index % 2))
    for censored in ([1, 2], ["1", "2"], np.array([1, 2])):
        assert_same(fit := risk(flags, event="CNSR", censored=censored), risk(data))
        assert not said(fit, "CNSR")
    assert said(risk(flags, event="CNSR"), "censored=[1, 2]")
    assert said(risk(flags, event="CNSR", censored=[1, 2, 7]), "has 7")
    fit = cs.restricted_mean(flags, **COHORT | {"event": "CNSR"}, censored=1, horizon=5)
    assert "Counted as events: 0, 2 in column 'CNSR'." in fit.notes and said(fit, "list all the other")
    blank = data.assign(event=data["event"].map({1: "cancer"}))
    assert_same(risk(blank, censored=np.nan), risk(data))
    for missing in ("raise", "drop"):
        with pytest.raises(cs.InputError, match="--censored NaN") as error:
            risk(blank, missing=missing)
        assert "censored=None" not in str(error.value)
    events = tied_events()
    marked = events.assign(event=events["event"].replace(0, np.nan), death=events["death"].map({1: "yes"}))
    assert_same(mean_count(marked, censored=np.nan, terminal="death"), mean_count(events, terminal="death"))


def test_labelled_columns_match_by_code_or_label():
    data = tied_events()
    named = {"a": {0: "placebo", 1: "drug"}, "event": {0: "none", 1: "relapse"}, "death": {0: "living", 1: "dead"}}
    labelled, coded = data.assign(**{name: data[name].map(named[name]) for name in named}), data.copy()
    labelled.attrs["causurv_labels"] = coded.attrs["causurv_labels"] = named
    expected = mean_count(data, terminal="death")
    assert_same(mean_count(labelled, terminal="death", treated="1"), expected)
    assert_same(mean_count(coded, terminal="death", treated="drug", censored="none"), expected)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_unicode_forms_are_one_label(dtype):
    data = tied_cohort()
    forms = [unicodedata.normalize(["NFC", "NFD"][row % 2], f"{g}é") for row, g in enumerate(data["g"])]
    assert_same(risk(data.assign(g=pd.Series(forms, dtype=dtype))), risk(data))


def test_weight_zero_needs_nothing_else():
    def padded(data):
        return pd.concat([data.assign(w=1), pd.DataFrame({"w": [0, 0]})], ignore_index=True)

    cohort = tied_cohort().assign(pid=range(80), p=0.4, z=lambda d: d["x"] ** 2)
    fits = [
        risk(d, id="pid", weights="w", features=d[["z"]], treatment_model=d["p"])
        for d in (padded(cohort), cohort.assign(w=1))
    ]
    assert_same(*fits)
    assert_same(mean_count(padded(tied_events()), weights="w"), mean_count(tied_events()))
    assert_same(timing(padded(visits()), weights="w"), timing(visits()))


def as_ages(time, dtype=float):
    entry = np.random.default_rng(0).uniform(40, 80, len(time)).round(1)
    return (entry + time).astype(dtype) - entry.astype(dtype)


@pytest.mark.parametrize(
    "stored",
    [
        np.float32,
        as_ages,
        partial(as_ages, dtype="float32"),
        lambda time: [float(f"{t:.8g}") for t in np.float32(time)],
    ],
)
def test_rounded_times_are_the_same_time(stored):
    data = tied_cohort(200).eval("time = time * 11 / 10")
    horizon = [3.3, 8.8]
    assert_same(risk(data.assign(time=stored(data["time"])), horizon=horizon), risk(data, horizon=horizon))


def test_rounding_in_intervals_and_visits():
    data = tied_events().eval("time = time / 12").sort_values(["id", "time"])
    data["start"] = data.groupby("id")["time"].shift(fill_value=0)
    analyse = partial(mean_count, start="start", horizon=5 / 12)
    gap = np.rint(12 * (data["time"] - data["start"])) / 12
    for start in (data["time"] - gap, data["start"].astype("float32")):
        assert_same(analyse(data.assign(start=start)), analyse(data))
    seen = visits().eval("time = time * 0.35\nstarted = started * 0.35\nend = end * 0.35")
    assert_same(timing(seen.astype({"end": "float32", "started": "float32"}), horizon=0.7), timing(seen, horizon=0.7))


def test_clean_times_do_not_move():
    rng = np.random.default_rng(0)
    days = rng.integers(1, 4000, 5000).astype(float)
    dense = rng.exponential(size=500_000)
    for times in (
        dense,
        np.float32(dense).astype(float),
        dense**8,
        days * 1e5 + days % 2,
        np.append(days, days + 0.001),
    ):
        assert_array_equal(rounding.reconcile([times], np.array([50.0]))[0], times)


def test_infinity_means_never():
    data = visits()
    assert_same(timing(data.fillna({"started": np.inf})), timing(data))


@pytest.mark.parametrize("row", [0, 5])
@pytest.mark.parametrize(
    ("form", "value"), [(None, "2020-03"), (None, "2021"), (None, "today"), ("%Y-%m-%d", "now"), ("%Y%m%d", "202011")]
)
def test_partial_and_relative_dates_are_refused(form, value, row):
    data, entry = tied_cohort(), pd.Timestamp("2020-01-01")
    data["time"] = (entry + pd.to_timedelta(data["time"], "D")).dt.strftime(form or "%Y-%m-%d")
    data.loc[row, "time"] = value
    with pytest.raises(cs.InputError, match=f"day, month and year: '{value}'"):
        risk(data.assign(entry=entry), entry="entry", date_format=form)
