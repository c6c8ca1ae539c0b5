"""Tables and arguments that cannot be used, and dates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.svm import SVC
from support import COHORT, EVENTS, VISITS, numbers, tied_cohort, tied_events, visits

import causurv as cs

RISK = COHORT | {"horizon": 5}


def first(column, value):
    return lambda d: d.assign(**{column: [value, *d[column][1:]]})


BAD_TABLES = {
    "missing": (first("x", np.nan), r"Missing values in 'x' \(1 row\)"),
    "blank": (first("g", " "), "Missing values in 'g'"),
    "infinite": (first("x", np.inf), "'x' .* infinite in 1 row"),
    "negative": (first("time", -2), "'time' .* negative in 1 row: -2"),
    "word for a time": (first("time", "lost"), "'time' .* must hold numbers.*'lost'"),
    "stray word": (first("x", "unknown"), "'x' .* mostly numbers.*'unknown'"),
    "numbers as text": (lambda d: d.assign(x=d["x"].astype(str)), "stored as text"),
    "coded 1/2": (lambda d: d.assign(event=1 + (d["event"] > 0)), "holds 1, 2, and no row has censored=0"),
    "no events": (lambda d: d.assign(event=0), "has no events"),
    "one arm": (lambda d: d.assign(a=1), "1 level, 1, but"),
    "three arms": (first("a", 2), "3 levels, 0, 1, 2"),
    "named arms": (lambda d: d.assign(a=d["a"].map({0: "A", 1: "B"})), "levels 'A', 'B'.*treated="),
    "arms 1/2": (lambda d: d.assign(a=d["a"] + 1), "levels 1, 2.*treated="),
    "empty": (lambda d: d[:0], "empty"),
    "twice": (lambda d: pd.concat([d, d["x"]], axis=1), "More than one column is called 'x'"),
    "id": (lambda d: d.assign(g=[f"p{k}" for k in d.index]), "'g' .* 80 categories in 80 rows"),
    "date": (lambda d: d.assign(x=pd.Timestamp("2020-01-01")), "'x' .* dates"),
    "not a table": (lambda d: d.to_numpy(), "data is a ndarray"),
}


@pytest.mark.parametrize("function", [cs.risk, cs.hazard_difference])
@pytest.mark.parametrize("name", BAD_TABLES)
def test_a_bad_table_is_refused_with_its_cause(function, name):
    change, message = BAD_TABLES[name]
    with pytest.raises(cs.InputError, match=message):
        function(change(tied_cohort()), **RISK)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": "evnt"}, "no column 'evnt' .event.. Did you mean 'event'"),
        ({"covariates": "x + np.log(tme)"}, "Did you mean 'time'"),
        ({"covariates": ["x", "time"]}, "'time' is the time column"),
        ({"covariates": "x + center(event)"}, "'event' is the event column"),
        ({"outcome_model": "np.log(time)"}, "'time' is the time column"),
        ({"covariates": ["a"]}, "'a' is the treatment column"),
        ({"covariates": None}, r"For none, give \[\]"),
        ({"covariates": "time ~ x"}, "left-hand side"),
        ({"covariates": "x +"}, "neither a column nor a formula"),
        ({"covariates": "np.log(x)"}, r"'np.log\(x\)' is infinite or undefined"),
        ({"covariates": "nope(x)"}, "cannot be evaluated"),
        ({"covariates": "C(x)"}, "80 categories"),
        ({"treatment": "event"}, "both event and treatment"),
        ({"horizon": 9}, "beyond follow-up.*largest usable horizon is 8"),
        ({"horizon": 0.5}, "no events by horizon"),
        ({"horizon": [1, np.nan]}, "finite time"),
        ({"horizon": -1}, "not negative"),
        ({"horizon": None}, "horizon=None"),
        ({"treated": 5}, "none is 5"),
        ({"method": "tmle"}, "Choose from 'aipw'"),
        ({"method": []}, "Choose from 'aipw'"),
        ({"learners": "boost"}, "Choose from 'parametric'"),
        ({"variance": "martingale"}, "Choose from 'influence'"),
        ({"missing": "fill"}, "Choose from 'raise'"),
        ({"level": 95}, "between 0 and 1"),
        ({"trim": 0.5}, "below 0.5"),
        ({"folds": 81}, "fewer folds"),
        ({"resamples": 10**7}, "to 100,000"),
        ({"n_jobs": 0}, "not 0"),
        ({"weights": "x"}, "'x' .weights. is negative"),
        ({"id": "g"}, "repeats"),
        ({"outcome_model": {3: "x"}}, "the causes are 1, 2"),
        ({"outcome_model": cs.Cox}, "instance"),
        ({"treatment_model": np.ones(80)}, "strictly between"),
        ({"treatment_model": np.full(5, 0.5)}, "each of the 80"),
        ({"treatment_model": SVC()}, "no probabilities"),
    ],
    ids=str,
)
def test_a_bad_argument_is_refused_with_its_remedy(options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.risk(tied_cohort(), **RISK | options)


def test_a_product_of_categories_is_refused_before_it_is_built():
    data = tied_cohort(4000).assign(g=np.arange(4000) % 500, h=np.arange(4000) % 499)
    with pytest.raises(cs.InputError, match="limits are 20,000 columns"):
        cs.risk(data, **RISK | {"covariates": "C(g) * C(h)"})


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (lambda d: {"a": d["a"] == 1}, {}),
        (lambda d: {"a": d["a"].map({0: "No", 1: "YES"})}, {}),
        (lambda d: {"a": pd.Categorical(d["a"].map({0: "b", 1: "a"}), ["c", "b", "a"])}, {"treated": "a"}),
        (lambda d: {"g": pd.Categorical(d["g"], ["z", "w", "v", "u"], ordered=True)}, {}),
        (
            lambda d: {"event": d["event"].map({0: "alive", 1: "cancer", 2: "other"}).astype("category")},
            {"censored": "alive"},
        ),
        (lambda d: {"event": d["event"] + 1.0}, {"censored": 1}),
        (lambda d: {"time": pd.to_timedelta(d["time"], "D")}, {}),
        (lambda d: {"x": d["x"] * 1e12, "g": d["g"].map({"u": "0", "v": "1-2", "w": "3+"})}, {}),
    ],
)
def test_other_codings_give_the_same_answer(columns, options):
    data = tied_cohort()
    assert_allclose(numbers(cs.risk(data.assign(**columns(data)), **RISK, **options)), numbers(cs.risk(data, **RISK)))


def test_a_column_name_is_never_evaluated(tmp_path):
    name = f"open({str(tmp_path / 'ran')!r}, 'w')"
    data = tied_cohort().rename(columns={"x": name, "a": "{print(1)}"}).assign(np=0)
    for covariates in ([name], name):
        fit = cs.risk(data, **RISK | {"covariates": covariates, "treatment": "{print(1)}"}, outcome_model="g")
        assert fit.models["treatment"].coefficients()["term"][1] == name
    assert not list(tmp_path.iterdir())


def dated(data, columns, form):
    subject = data["id"] if "id" in data else data.index.to_series()
    entry = pd.Timestamp("2019-12-20") + pd.to_timedelta(subject % 40, "D")
    dates = {"entry": entry} | {name: entry + pd.to_timedelta(data[name], "D") for name in columns}
    return data.assign(**{name: values if form is None else values.dt.strftime(form) for name, values in dates.items()})


@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y"])
def test_follow_up_as_dates_in_all_three_shapes(form):
    timing = visits().assign(
        **{name: lambda d, name=name: np.floor(d[name] * 100) for name in ("time", "started", "end")}
    )
    for function, data, options, columns in [
        (cs.risk, tied_cohort(), RISK, ["time"]),
        (cs.mean_count, tied_events(), EVENTS | {"horizon": 5}, ["time"]),
        (cs.treatment_timing, timing, VISITS | {"horizon": 200}, ["time", "started", "end"]),
    ]:
        assert_allclose(
            numbers(function(dated(data, columns, form), **options, entry="entry")), numbers(function(data, **options))
        )


def test_dates_in_another_unit():
    fit = cs.time_lost(dated(tied_cohort(), ["time"], None), **RISK | {"horizon": 1}, entry="entry", time_unit="weeks")
    assert_allclose(numbers(fit)[:3] * 7, numbers(cs.time_lost(tied_cohort(), **RISK | {"horizon": 7}))[:3])
    assert "weeks" in fit.finding()


def test_doubtful_dates_are_refused():
    data = tied_cohort()
    dates = data.assign(entry="01/02/2020", time=[f"{day + 1:02.0f}/02/2020" for day in data["time"]])
    with pytest.raises(cs.InputError, match=r"ambiguous.*--date-format"):
        cs.risk(dates, **RISK, entry="entry")
    assert_allclose(
        numbers(cs.risk(dates, **RISK, entry="entry", date_format="%d/%m/%Y")), numbers(cs.risk(data, **RISK))
    )
    for table, options, message in [
        (dates, {}, "holds dates.*entry="),
        (dates.assign(entry="05/02/2020"), {"entry": "entry", "date_format": "%d/%m/%Y"}, "is before 'entry'"),
        (first("time", "31/02/2020")(dates), {"entry": "entry", "date_format": "%d/%m/%Y"}, "'31/02/2020'"),
        (data.assign(entry=0), {"entry": "entry"}, "Delayed entry"),
    ]:
        with pytest.raises(cs.InputError, match=message):
            cs.risk(table, **RISK, **options)


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_an_empty_covariate_is_not_offered_imputation(missing):
    with pytest.raises(cs.InputError, match="'x' is empty in every row.*Leave it out"):
        cs.risk(tied_cohort().assign(x=np.nan), **COHORT, horizon=5, missing=missing)
