"""Many rows: packed designs and fits in blocks give what the plain ones give."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import causurv as cs
from causurv.data import limits
from causurv.data.design.packed import PackedDesign
from causurv.learners.linear import standardised
from causurv.runtime import threads


def force_blocks(monkeypatch):
    monkeypatch.setattr(limits, "MANY_ROWS", 1)
    monkeypatch.setattr(standardised, "_BLOCK_ROWS", 97)


def columns(binary, n=900):
    rng = np.random.default_rng(binary)
    found = [rng.random(n) < p for p in np.linspace(0.1, 0.9, binary)]
    found.insert(1, rng.normal(1e4, 2, n))
    return [*found, ~found[0], np.ones(n, bool), rng.normal(size=n)]


def packed(found):
    return PackedDesign.of_columns(len(found[0]), found, tuple(f"feature_{j}" for j in range(len(found))))


def fitted(learner, X, y, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return learner().fit(X, y, **options), [str(one.message) for one in caught]


def test_a_packed_design_is_its_matrix():
    found = columns(11)
    design, matrix = packed(found), np.column_stack(found)
    coef, front = np.cos(np.arange(len(found))), matrix[:, :2] > 0.5
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(design)).matrix, matrix)
    np.testing.assert_array_equal(design.rows(np.array([5, 2])).columns([11, 1]).matrix, matrix[[5, 2]][:, [11, 1]])
    np.testing.assert_array_equal(design.behind(front, ("a", "b")).matrix, np.hstack([front, matrix]))
    np.testing.assert_array_equal(design.ranges(), [matrix.min(axis=0), matrix.max(axis=0)])
    np.testing.assert_allclose(design.times(coef, matrix[3]), (matrix - matrix[3]) @ coef, atol=1e-10)


@pytest.mark.parametrize("learner", [cs.Logistic, cs.Cox])
@pytest.mark.parametrize("binary", [3, 20])
@pytest.mark.parametrize("case", ["plain", "floats", "clusters", "separated"])
def test_blocks_give_the_plain_fit(monkeypatch, learner, binary, case):
    found, rng = columns(binary), np.random.default_rng(1)
    matrix, n = np.column_stack(found), len(found[0])
    event = rng.random(n) < 0.3 + 0.3 * found[0]
    time = np.ceil(rng.exponential(np.exp(-found[-1] / 2)) * (5 if case == "clusters" else 300))
    if case == "separated":
        event &= ~found[2]
    y = (time, event) if learner is cs.Cox else event
    options = {"sample_weight": rng.integers(0, 4, n) * 0.7}
    if case == "clusters":
        options["cluster"] = rng.integers(0, 60, n)
    plain, said = fitted(learner, matrix, y, **options)
    force_blocks(monkeypatch)
    design = matrix if case == "floats" else packed(found)
    with threads.budget(1):
        large, also_said = fitted(learner, design, y, **options)
    with threads._serial_blas:
        monkeypatch.setattr(threads, "available", lambda: 3)
        np.testing.assert_array_equal(fitted(learner, design, y, **options)[0].covariance_, large.covariance_)
    assert also_said == said and len(large.dropped_) == 2
    assert any("converge" in one for one in said) == (case == "separated")
    tables = [model.coefficients().set_index("term")[["estimate", "std_error"]] for model in (large, plain)]
    if case == "separated":
        tables = [table.drop("feature_2") for table in tables]
    np.testing.assert_allclose(*tables, rtol=1e-5, atol=1e-6)
    if learner is cs.Cox:
        curves = [model.predict_survival(X, [2, 100]) for model, X in ((large, design), (plain, matrix))]
        np.testing.assert_allclose(*curves, atol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"per_arm": True}, {"outcome_model": "a + x + I(b * 200 * 2)"}])
def test_an_analysis_of_packed_covariates_is_the_same(monkeypatch, options):
    rng, n = np.random.default_rng(2), 600
    data = pd.DataFrame({"x": rng.normal(size=n), "b": (rng.random(n) < 0.7).astype(np.int8)})
    data["g"], data["a"] = rng.choice(list("uvw"), n), rng.integers(0, 2, n)
    data["time"], data["event"] = np.ceil(rng.exponential(900, n)), rng.integers(0, 3, n)

    def analyse():
        return cs.risk(
            data, time="time", event="event", treatment="a", covariates=["b", "x", "g"], horizon=500, **options
        )

    plain = analyse()
    force_blocks(monkeypatch)
    large = analyse()
    for result in (large, pickle.loads(pickle.dumps(large))):
        pd.testing.assert_frame_equal(result.to_frame(), plain.to_frame(), atol=1e-6)
        pd.testing.assert_frame_equal(result.baseline(), plain.baseline(), atol=1e-6)


@pytest.mark.parametrize("learner", [cs.Logistic, cs.Cox])
@pytest.mark.parametrize("varying", [0, 1, 20])
def test_blocks_cope_with_few_events_and_any_number_of_numbers(monkeypatch, learner, varying):
    rng = np.random.default_rng(3)
    X = np.column_stack([np.ones(800), rng.normal(size=(800, varying))])
    event = np.arange(800) % 16 == 5  # The subsample has none.
    y = (np.arange(800.0), event) if learner is cs.Cox else event
    plain, said = fitted(learner, X, y)
    force_blocks(monkeypatch)
    large, also_said = fitted(learner, X, y)
    assert also_said == said
    pd.testing.assert_frame_equal(large.coefficients(), plain.coefficients(), atol=1e-5)
