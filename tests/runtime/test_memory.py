"""Large calls fit, or are refused with a remedy that works. Free memory is faked, so the data can be small."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causurv as cs
from causurv.effects.risk.estimator import RiskEstimator
from causurv.imputation import chained, draws
from causurv.imputation.completion import completion_of
from causurv.inference.estimate import Estimate, Repeats
from causurv.inference.pooling import rubin
from causurv.runtime import memory

pytestmark = pytest.mark.filterwarnings("ignore::causurv.FitWarning")

RISK = {"time": "t", "event": "e", "treatment": "a", "covariates": ["x"], "horizon": 2}
STRATEGY = {"time": "t", "event": "e", "treatment_time": "s", "covariates": ["x"]}


def cohort(n, levels=60, missing=0.0):
    rng = np.random.default_rng(0)
    site, time = rng.integers(levels, size=n), rng.exponential(4, n)
    known = rng.random((2, n)) >= missing
    data = pd.DataFrame({"t": time, "e": rng.integers(0, 2, n), "a": np.arange(n) % 2})
    return data.assign(
        x=np.where(known[0], rng.normal(site % 3), np.nan),
        flag=np.where(known[1], rng.random(n) < 0.2 + site % 2 / 2, np.nan),
        site=np.char.add("s", site.astype(str)),
        s=np.where(rng.random(n) < 0.5, np.floor(time / 2), np.nan),
    )


@pytest.fixture
def leave(monkeypatch):
    """Say how many bytes are free."""
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    return lambda free: monkeypatch.setattr(memory, "free_bytes", lambda: free)


def peak(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_too_many_decisions_are_refused(leave):
    leave(1e6)
    with pytest.raises(cs.InputError, match=r"step=0\.01 .* decisions.* larger step"):
        cs.strategy_risk(cohort(500), **STRATEGY, step=0.01, horizon=4)
    cs.strategy_risk(cohort(500), **STRATEGY, step=1, horizon=4)


def test_a_wide_outcome_model_of_strategies_is_refused(leave):
    leave(5e5)
    with pytest.raises(cs.InputError, match="fewer covariates or levels"):
        cs.strategy_risk(cohort(500), **STRATEGY | {"covariates": ["x", "site"]}, step=1, horizon=2)


def test_strategies_that_fit_are_not_refused(leave):
    def call():
        cs.strategy_risk(data, **STRATEGY, step=0.1, horizon=2, method="unadjusted", strategies=["never"])

    data = cohort(5000)
    call()
    leave(peak(call))
    call()


def test_more_imputations_than_can_be_kept_are_refused_after_the_first(leave, recwarn):
    leave(1e6)
    data = cohort(1000, missing=0.1)
    with pytest.raises(cs.InputError, match="Pooling 1,000 imputations") as refusal:
        cs.risk(data, **RISK, missing="impute", imputations=1000, n_jobs=2)
    assert not [one for one in recwarn if "joblib" in one.filename]
    cs.risk(data, **RISK, missing="impute", imputations=int(re.search(r"imputations=(\d+)", str(refusal.value))[1]))
    with pytest.raises(cs.InputError, match=r"Give at most \d+ tables"):
        cs.risk([cohort(1000)] * 30, **RISK)


def test_only_unshared_arrays_count_and_views_count_once():
    shared, own = np.zeros(100), np.zeros(10)
    assert memory.own_bytes({"a": [shared[:5], own, own[2:]], "b": (np.broadcast_to(own, (9, 10)),)}, [shared]) == 80


def test_too_many_resamples_of_many_values_are_refused(leave):
    leave(1e6)
    with pytest.raises(cs.InputError, match="fewer resamples"):
        cs.risk(cohort(200), **RISK, variance="bootstrap", resamples=100_000)


def test_running_out_of_memory_is_an_input_error(monkeypatch):
    def solve(*_):
        raise MemoryError

    monkeypatch.setattr(RiskEstimator, "solve", solve)
    with pytest.raises(cs.InputError, match=r"risk\(\) ran out of memory.* fewer horizons") as refusal:
        cs.risk(cohort(200), **RISK | {"horizon": [1, 2]})
    assert refusal.value.__context__ is None


@pytest.mark.parametrize("rows", [3, 40])
def test_pooling_many_values_forms_no_covariance(rows):
    rng = np.random.default_rng(0)
    parts = [Estimate(rng.uniform(1, 2, 1000), rng.normal(size=(rows, 1000)), None, "influence") for _ in range(3)]
    assert peak(lambda: rubin(parts)) < 8 * 1000**2 / 2
    few = [one.select(np.arange(20)) for one in parts]
    between = np.cov([one.values for one in few], rowvar=False)
    assert_allclose(rubin(few).covariance(), sum(one.covariance() for one in few) / 3 + between * 4 / 3, atol=1e-10)


def test_repeats_are_not_all_held():
    def add_many():
        repeats = Repeats()
        for _ in range(50):
            repeats.add(Estimate(np.zeros(10), np.ones((1000, 10)), None, "influence"))

    assert peak(add_many) < 10 * 80_000


def drawn(data, monkeypatch):
    """The first completed table of a call that has the site as a covariate."""
    tables = []

    def stop(request):
        tables.append(completion_of(request).request(0).data)
        raise cs.InputError("Drawn.")

    monkeypatch.setattr("causurv.effects.frame.completion_of", stop)
    with pytest.raises(cs.InputError, match="Drawn"):
        cs.risk(data, **RISK | {"covariates": ["x", "flag", "site"]}, missing="impute")
    return tables[0]


@pytest.mark.parametrize("most_coefficients", [0, 400])
def test_many_levels_are_imputed_from_as_if_they_were_columns(most_coefficients, monkeypatch):
    monkeypatch.setattr(draws, "_MOST_NEWTON_COEFFICIENTS", most_coefficients)
    packed = drawn(cohort(600, missing=0.1), monkeypatch)
    monkeypatch.setattr(chained, "MOST_LEVELS", 100)
    pd.testing.assert_frame_equal(packed, drawn(cohort(600, missing=0.1), monkeypatch))


def test_many_levels_take_no_column_each(monkeypatch, leave):
    monkeypatch.setattr(chained, "CYCLES", 1)
    data = cohort(20_000, levels=200, missing=0.1)
    drawn(cohort(600, missing=0.1), monkeypatch)
    assert peak(lambda: drawn(data, monkeypatch)) < 8 * 20_000 * 200 / 2
    leave(1e6)
    with pytest.raises(cs.InputError, match="Imputing 5,000 subjects"):
        cs.risk(cohort(5000, levels=40, missing=0.1), **RISK | {"covariates": ["x", "site"]}, missing="impute")
