"""What a result must not carry: subjects' data in its recorded call, and columns that the call never used."""

import dataclasses
import pickle
from functools import partial

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from support import COHORT, EVENTS, VISITS, load, tied_cohort, tied_events

import causurv as cs
from causurv.storage.calls import spelt, without_data

RISK = COHORT | {"horizon": 5}
LONG = {"id": "id", "start": "start", "time": "stop", "event": "event", "treatment": "a", "covariates": ["level"]}
LONG |= {"step": 1, "horizon": 3}

IDS = [f"PID{9000 + row}" for row in range(90)]
CHANCES = pd.Series(0.3125, IDS)


def above(row, limit=0, ids=None):
    return row["level"] > limit


@dataclasses.dataclass
class Listed:
    ids: object

    def __call__(self, row):
        return row["level"] > 0

    def fit(self, X, y):
        return self


ORDINARY = [
    ("covariates", [f"x{place}" for place in range(200)]),
    ("covariates", {"x": 1, "g": 2}.keys()),
    ("covariates", "x + bs(z, df=4)"),
    ("horizon", (1, np.float64(2.5))),
    ("horizon", range(1, 50)),
    ("horizon", pd.Timedelta(days=30)),
    ("censored", [0, None, pd.NA, "lost"]),
    ("treated", pd.Interval(0, 1)),
    ("trim", None),
    ("treatment_model", 0.5),
    ("treatment_model", {"A": 0.5, "B": np.float64(0.25), "C": 0.25}),
    ("treatment_model", cs.Logistic()),
    ("treatment_model", cs.Stack([cs.Logistic(), RandomForestClassifier(random_state=np.random.RandomState(0))])),
    ("treatment_model", LogisticRegressionCV(Cs=np.logspace(-2, 2, 5), cv=KFold(3))),
    ("treatment_model", GridSearchCV(make_pipeline(StandardScaler(), LogisticRegression()), {"C": [0.1, 1]})),
    ("treatment_model", make_pipeline(make_column_transformer((FunctionTransformer(np.log), ["x"])), cs.Logistic())),
    ("treatment_model", make_pipeline(FunctionTransformer(lambda X: X), cs.Logistic())),
    ("outcome_model", {1: "a + x", 2: cs.Cox(penalty="lasso")}),
    ("strategies", [f"start_at({time})" for time in range(40)]),
    ("strategies", {"none": "never", "own": Listed(3)}),
]
WITH_DATA = [
    ("treatment_model", CHANCES.tolist(), "known_probabilities"),
    ("treatment_model", CHANCES.to_dict(), "known_probabilities"),
    ("treatment_model", {"A": 0.375, "B": CHANCES, "C": CHANCES}, "known_probabilities"),
    ("treatment_model", {"A": CHANCES.to_numpy(), "B": CHANCES.tolist()}, "known_probabilities"),
    ("treatment_model", {"A": np.full(5000, 0.3125)}, "known_probabilities"),
    ("treatment_model", LogisticRegressionCV(cv=PredefinedSplit([3125] * 90)), "LogisticRegressionCV(cv=cv)"),
    ("treatment_model", LogisticRegressionCV(cv=[([3125] * 90, [1])]), "LogisticRegressionCV(cv=[(cv, [1])])"),
    ("censoring_model", FunctionTransformer(kw_args={"by": CHANCES}), "FunctionTransformer(kw_args={'by': kw_args})"),
    ("outcome_model", {1: "x", 2: Listed(IDS)}, "{1: 'x', 2: Listed(...)}"),
    ("outcome_model", Listed(sparse.csr_array(np.full((9, 1), 0.3125))), "Listed(...)"),
    (
        "strategies",
        ["never", partial(above, limit=1, ids=IDS[:2])],
        "['never', functools.partial(above, limit=1, ids=ids)]",
    ),
    ("strategies", partial(above, CHANCES), "functools.partial(above, data)"),
    ("strategies", {"own": Listed({IDS[0]}), "bound": Listed(IDS).fit}, "{'own': Listed(...), 'bound': fit}"),
    ("covariates", CHANCES.to_frame("x"), "covariates"),
    ("not_yet_invented", IDS[:3], "not_yet_invented"),
    ("not_yet_invented", [CHANCES], "not_yet_invented"),
]


@pytest.mark.parametrize(("keyword", "value"), ORDINARY)
def test_settings_are_spelt_as_python_would(keyword, value):
    assert spelt(keyword, value) == repr(value) == without_data(keyword, repr(value))


def test_arrays_of_settings_and_functions_are_spelt_as_they_are_typed():
    assert spelt("horizon", np.arange(1, 40)) == repr(list(range(1, 40)))
    assert spelt("covariates", pd.Index(["x", "g"])) == "['x', 'g']"
    assert spelt("level", np.float64(0.9)) == spelt("treatment_model", np.array(0.9)) == "0.9"
    rules = [above, lambda row: 0, partial(above, limit=2)]
    assert spelt("strategies", rules) == "[above, function, functools.partial(above, limit=2)]"


@pytest.mark.parametrize(("keyword", "value", "expected"), WITH_DATA)
def test_data_is_named_and_not_spelt(keyword, value, expected):
    assert spelt(keyword, value) == expected
    cleaned = without_data(keyword, repr(value))
    assert "PID" not in cleaned and "3125" not in cleaned


def test_known_probabilities_stay_out_of_the_call_of_new_and_of_stored_results():
    known = {"A": 1 - 2 * CHANCES, "B": CHANCES, "C": CHANCES}
    data = tied_cohort(90).assign(a=list("ABC") * 30).set_axis(IDS)
    fit = cs.risk(data, **RISK, reference="A", treatment_model=known, n_jobs=1)
    assert "treatment_model=known_probabilities" in fit._record.call and "PID" not in fit.to_json()

    restore, fields = fit.__reduce__()[0], vars(fit._record)
    fields = fields | {"arguments": fields["arguments"] | {"treatment_model": repr(known)}}
    for version in (2, 3):
        assert restore({"format_version": version, "kind": "Record", "fields": fields}) == fit._record
    first = object.__new__(type(fit))
    first.__setstate__(
        vars(dataclasses.replace(fit)) | {"format_version": 1, "_record": dataclasses.replace(fit._record, **fields)}
    )
    assert first._record == fit._record


NUMBER = 7654321.125
TRACES = [b"private", *(np.array(NUMBER, kind).tobytes() for kind in ("<f8", ">f8", "<f4"))]


def planted(data):
    """The table with unused columns and metadata. Its floats are views of one block, which has the unused number."""
    floats = data.select_dtypes(float).assign(private_number=NUMBER)
    block = pd.DataFrame(floats.to_numpy(), data.index, floats.columns, copy=False)
    names = [f"private name {row}" for row in range(len(data))]
    data = pd.concat([block, data.drop(columns=floats.columns[:-1])], axis=1)
    data = data.assign(private_name=names, private_level=pd.Categorical(names), private_code=1)
    data.attrs = {"memo": "private memo", "causurv_labels": {"private_code": {1: "private label"}, "a": {1: "drug"}}}
    return data


def cohort():
    return planted(tied_cohort(120).assign(id=range(120), w=1.5, p=0.5, z=np.sin(np.arange(120))))


def gappy(data, column):
    return data.assign(**{column: data[column].mask(data["id"] % 11 == 0)})


def events():
    return planted(tied_events(80))


def months():
    return planted(load("sustained_1500.csv").query("id < 200"))


def visits():
    return planted(load("visits_1000.csv").query("id < 150"))


def with_closure(data):
    return {"never": "never", "high": lambda row: row["level"] > data["level"].median()}


IMPUTE = {"missing": "impute", "imputations": 2}
FORMULAS = {"outcome_model": "a * x + C(g) + bs(z, df=4)", "treatment_model": "scale(x) + I(z > z.mean())"}
OF_COHORTS = {
    "plain": lambda data: (data, {"weights": "w", "cluster": "id", "id": "id"}),
    "formulas": lambda data: (
        data,
        {"covariates": "x + C(g) + np.exp(z)", "treatment_model": "scale(x) + bs(z, df=4)"},
    ),
    "dropped": lambda data: (gappy(data, "x"), {"missing": "drop"}),
    "imputed": lambda data: (gappy(data, "x"), IMPUTE),
    "completed": lambda data: ([data, data.assign(x=-data["x"])], {}),
    "features": lambda data: (data, {"features": data[["z"]], "learners": "lasso", "folds": 2}),
    "known": lambda data: (data, {"treatment_model": data["p"]}),
    "known by arm": lambda data: (data, {"treatment_model": {0: data["p"], 1: data["p"].to_numpy()}}),
}
OTHERS = {
    "risk formulas": lambda: cs.risk(cohort(), **RISK, **FORMULAS, variance="bootstrap", resamples=2, n_jobs=1),
    "risk stacked": lambda: cs.risk(
        planted(pd.concat([tied_cohort().assign(**{".imp": m}) for m in (1, 2)], ignore_index=True)), **RISK
    ),
    "risk view": lambda: cs.risk(data := cohort(), **RISK, features=data[["z", "private_number"]].to_numpy()[:, :1]),
    "counts": lambda: cs.mean_count(events(), **EVENTS, horizon=10, method=["dr_rate", "dr_pseudo"]),
    "counts formulas": lambda: cs.mean_count(
        events(), **EVENTS, horizon=10, outcome_model="a + scale(x1)", censoring_model=True
    ),
    "counts imputed": lambda: cs.mean_count(gappy(events(), "x1"), **EVENTS, horizon=10, **IMPUTE, n_jobs=1),
    "counts known": lambda: cs.mean_count(
        data := events().assign(p=0.5), **EVENTS, horizon=10, treatment_model=data["p"]
    ),
    "strategies": lambda: cs.strategy_risk(months(), **LONG, treatment_model="scale(level) + lag(level) + previous"),
    "conditions": lambda: cs.strategy_risk(months(), **LONG, strategies=["never", "start_when(level > 0)"]),
    "functions": lambda: cs.strategy_risk(data := months(), **LONG, strategies=with_closure(data)),
    "partials": lambda: cs.strategy_risk(data := months(), **LONG, strategies=["never", partial(above, ids=data)]),
    "functions imputed": lambda: cs.strategy_risk(
        data := gappy(months(), "age"),
        **LONG | {"covariates": ["level", "age"]},
        strategies=with_closure(data),
        **IMPUTE,
        n_jobs=1,
    ),
    "timing": lambda: cs.treatment_timing(visits(), **VISITS),
    "timing formulas": lambda: cs.treatment_timing(visits(), **VISITS, effect="fixed", treatment_model="scale(level)"),
    "timing dropped": lambda: cs.treatment_timing(gappy(visits(), "fixed"), **VISITS, missing="drop"),
}


def assert_nothing_planted(fit):
    fit.summary(), fit.baseline(), fit.diagnostics()  # What these work out is stored too, unless it is left out.
    for pickler in (pickle, cloudpickle):
        stored = pickler.dumps(fit)
        assert [trace for trace in TRACES if trace in stored] == []


def test_what_is_planted_would_be_seen():
    stored = pickle.dumps(cs.risk(cohort(), **RISK | {"covariates": ["x", "private_number"]}))
    assert TRACES[0] in stored and TRACES[1] in stored


@pytest.mark.parametrize("case", OF_COHORTS)
@pytest.mark.parametrize(
    "estimator", [cs.risk, cs.time_lost, cs.restricted_mean, cs.hazard_ratio, cs.hazard_difference]
)
def test_a_stored_result_of_a_cohort_has_no_unused_column(estimator, case):
    data, keywords = OF_COHORTS[case](cohort())
    assert_nothing_planted(estimator(data, **RISK | keywords, n_jobs=1))


@pytest.mark.parametrize("case", OTHERS)
def test_other_stored_results_have_no_unused_column(case):
    assert_nothing_planted(OTHERS[case]())
