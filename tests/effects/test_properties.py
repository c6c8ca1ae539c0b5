"""What holds for all six estimators, on seeded data."""

import copy
import dataclasses
import inspect
import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import COHORT, EVENTS, VISITS, estimates, numbers, tied_cohort, tied_events, visits

import causurv as cs

INCIDENCE = COHORT | {"horizon": [3, 6], "method": ["aipw", "g_formula", "ipw", "unadjusted"]}
HAZARDS = COHORT | {"method": ["balanced", "risk_set", "orthogonal", "regression", "ipw", "unadjusted"]}
COUNTS = EVENTS | {"horizon": [3, 6], "method": ["dr_rate", "dr_pseudo", "g_rate", "g_pseudo", "ipw", "unadjusted"]}
# For each: the function, its data, its keywords, a numeric covariate, and the power of time in its unit.
QUESTIONS = {
    "risk": (cs.risk, tied_cohort, INCIDENCE, "x", 0),
    "time_lost": (cs.time_lost, tied_cohort, INCIDENCE, "x", 1),
    "restricted_mean": (cs.restricted_mean, tied_cohort, INCIDENCE, "x", 1),
    "hazards": (cs.hazard_difference, tied_cohort, HAZARDS, "x", -1),
    "hazards-censoring": (
        cs.hazard_difference,
        tied_cohort,
        HAZARDS | {"censoring_model": True, "variance": "influence"},
        "x",
        -1,
    ),
    "counts": (cs.mean_count, tied_events, COUNTS, "x3", 0),
    "counts-terminal": (cs.mean_count, tied_events, COUNTS | {"terminal": "death"}, "x3", 0),
    "timing": (
        cs.treatment_timing,
        visits,
        VISITS | {"method": ["efficient", "weighted", "preliminary", "discrete"]},
        "level",
        -1,
    ),
}


@dataclasses.dataclass
class Question:
    analyse: partial
    data: pd.DataFrame
    covariate: str
    power: int

    @property
    def subject(self):
        return self.data["id"].to_numpy() if "id" in self.data else np.arange(len(self.data))

    def same_as_clean(self, data, rtol=1e-7, **options):
        assert_allclose(numbers(self.analyse(data, **options)), numbers(self.analyse(self.data)), rtol=rtol, atol=1e-10)


@pytest.fixture(params=QUESTIONS)
def question(request):
    function, make, options, covariate, power = QUESTIONS[request.param]
    return Question(partial(function, **options), make(150, seed=1), covariate, power)


@pytest.mark.parametrize("seed", [0, 1])
def test_row_order_and_a_repeated_index(question, seed):
    shuffled = question.data.sample(frac=1, random_state=seed)
    question.same_as_clean(shuffled.set_axis(np.zeros(len(shuffled), dtype=int)))


def test_row_order_does_not_change_folds_or_resamples(question):
    options = {"variance": "bootstrap", "resamples": 5} | ({} if "started" in question.data else {"folds": 3})
    analyse = partial(question.analyse, **options)
    assert_allclose(
        numbers(analyse(question.data.sample(frac=1, random_state=0))), numbers(analyse(question.data)), rtol=1e-7
    )


@pytest.mark.parametrize("factor", [365.25, 2.0**-20])
def test_time_units(question, factor):
    data = question.data.assign(
        **{name: question.data[name] * factor for name in ("time", "started", "end") if name in question.data}
    )
    horizon = question.analyse.keywords.get("horizon")
    scaled = question.analyse(data, horizon=None if horizon is None else np.multiply(horizon, factor))
    power = scaled.to_frame()["term"].map({"ratio": 0, "start": -2}).fillna(question.power).to_numpy()
    assert_allclose(numbers(scaled) / factor ** power[:, None], numbers(question.analyse(question.data)), rtol=1e-6)


def test_a_covariate_shifted_into_the_billions(question):
    question.same_as_clean(
        question.data.assign(**{question.covariate: 5e9 + 1e7 * question.data[question.covariate]}), 1e-6
    )


def test_whole_weights_equal_repeated_subjects(question):
    data, subject = question.data, question.subject
    weights = np.random.default_rng(0).integers(1, 4, subject.max() + 1)[subject]
    copies = [data.assign(group=subject, id=subject + 1000 * k)[weights > k] for k in range(3)]
    weighted = question.analyse(data.assign(w=weights, group=subject), weights="w", cluster="group")
    assert_allclose(numbers(weighted), numbers(question.analyse(pd.concat(copies), cluster="group")), rtol=1e-6)


def test_scaling_the_weights_changes_nothing_and_zero_leaves_out(question):
    question.same_as_clean(question.data.assign(w=1e-3), weights="w")
    kept = question.subject % 7 > 0
    assert_allclose(
        numbers(question.analyse(question.data.assign(w=kept), weights="w")),
        numbers(question.analyse(question.data[kept])),
    )


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.table,
        lambda d: pl.from_pandas(d).lazy(),
        pd.DataFrame.convert_dtypes,
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.assign(unused=np.nan),
    ],
    ids=["polars", "arrow", "lazy", "nullable", "arrow-backed", "object", "unused-missing"],
)
def test_table_types(question, convert):
    question.same_as_clean(convert(question.data))


def test_names_with_spaces_and_accents_and_redundant_covariates(question):
    name, covariates = "âge à l'entrée (ans)", question.analyse.keywords["covariates"]
    data = question.data.rename(columns={question.covariate: name}).assign(
        same=3, twice=2 * question.data[question.covariate] - 1
    )
    renamed = [name if one == question.covariate else one for one in covariates]
    with pytest.warns(cs.FitWarning, match="Dropped .*'same', 'twice'"):
        question.same_as_clean(data, 1e-6, covariates=[*renamed, "same", "twice"])
    question.same_as_clean(data, covariates=" + ".join(f"`{one}`" for one in renamed))


def test_missing_values_are_refused_or_dropped(question):
    gone = question.subject < 4
    data = question.data.assign(**{question.covariate: question.data[question.covariate].mask(gone)})
    with pytest.raises(cs.InputError, match=rf"Missing values in '{question.covariate}' \(\d+ rows\).*missing='drop'"):
        question.analyse(data)
    fit = question.analyse(data, missing="drop")
    assert "Dropped 4 subjects" in str(fit)
    assert_allclose(numbers(fit), numbers(question.analyse(question.data[~gone])))


def test_the_number_of_jobs_changes_no_bit(question):
    options = {"variance": "bootstrap", "resamples": 6}
    if "started" not in question.data:
        options |= {"learners": "forest", "folds": 2, "method": question.analyse.keywords["method"][0]}
    one, two = (numbers(question.analyse(question.data, **options, n_jobs=jobs)) for jobs in (1, 2))
    assert_array_equal(one, two)
    assert not np.array_equal(one, numbers(question.analyse(question.data, **options, random_state=1)))


def test_the_result_is_whole_and_immutable(question, tmp_path):
    before = copy.deepcopy(question.data)
    fit = question.analyse(question.data)
    pd.testing.assert_frame_equal(question.data, before)
    table = fit.to_frame()
    assert " ".join(table) == "method cause time term estimate std_error conf_low conf_high p_value"
    assert_allclose(np.sqrt((fit.influence**2).sum()) / len(fit.influence), table["std_error"])
    with pytest.raises(AttributeError):
        fit.warnings = ()
    table["estimate"] = 0
    fit.models.clear()
    restored = pickle.loads(pickle.dumps(fit))
    assert str(restored) == str(fit) and restored.models and len(restored.coefficients())
    assert_array_equal([row["estimate"] for row in json.loads(restored.to_json())["estimates"]], estimates(fit))
    assert {"overlap", "balance", "weights", "exclusions", "at_risk", "influential"} <= set(restored.diagnostics())
    assert restored.plot().get_xlabel() and "<table>" in restored._repr_html_()
    assert "Assumptions" in restored.report(tmp_path / "report.html").read_text()


def test_editing_the_data_afterwards_leaves_the_result_alone(question):
    data = copy.deepcopy(question.data)
    fit = question.analyse(data)
    stored = pickle.dumps(fit)
    for place in range(data.shape[1]):
        data.iloc[:, place] = data.iloc[::-1, place].to_numpy(copy=True)
    assert pickle.dumps(fit) == stored


def test_a_keyword_has_one_default_everywhere():
    functions = [cs.risk, cs.hazard_difference, cs.mean_count, cs.treatment_timing, cs.pseudo_observations]
    defaults = {}
    for function in functions:
        data, *keywords = inspect.signature(function).parameters.values()
        assert data.name == "data" and all(one.kind is one.KEYWORD_ONLY for one in keywords)
        for one in keywords:
            assert f"\n{one.name}\n" in inspect.getdoc(function)
            if one.default is not one.empty:
                defaults.setdefault(one.name, set()).add(one.default)
    assert [name for name, found in defaults.items() if len(found) > 1] == ["method"]


@pytest.mark.parametrize("n", [4, 8, 16])
def test_tiny_data_gives_finite_numbers_or_an_input_error(question, n):
    answered = 0
    for first in range(0, 6 * n, n):
        try:
            fit = question.analyse(question.data[(first <= question.subject) & (question.subject < first + n)])
        except cs.InputError:
            continue
        answered += 1
        assert np.isfinite(numbers(fit, ["estimate", "std_error", "conf_low", "conf_high"])).all()
        assert fit.finding() and str(fit.diagnostics())
    assert answered or n < 16
