"""Packed designs, and sums by blocks of rows and stretches of times, give what whole matrices give."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import causurv as cs
from causurv.data import limits
from causurv.data.design.matrix import Design
from causurv.data.design.packed import PackedDesign
from causurv.learners.linear import risk_set_means, scores, standardised
from causurv.learners.linear.cox import CoxDeviations, RateModel
from causurv.learners.linear.grouped_times import GroupedCox, fit_together, grouped_deviations
from causurv.learners.training import Response, Training
from causurv.runtime import threads


def force_blocks(monkeypatch, rows=97, times=7):
    monkeypatch.setattr(limits, "MANY_ROWS", 1)
    monkeypatch.setattr(standardised, "BLOCK_ROWS", rows)
    monkeypatch.setattr(risk_set_means, "_STRETCH_CELLS", 0)
    monkeypatch.setattr(risk_set_means, "_FEWEST_TIMES", times)
    monkeypatch.setattr(scores, "_CLUSTER_CELLS", 400)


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


@pytest.mark.parametrize(("binary", "numbers"), [(11, 0), (150, 0), (11, 12)])
def test_a_packed_design_is_its_matrix(binary, numbers):
    rng = np.random.default_rng(0)
    found = [*columns(binary), *rng.normal(size=(numbers, 900))]
    design, matrix = packed(found), np.column_stack(found)
    coef, some = np.cos(np.arange(len(found))), np.array([11, 1, 3])
    same = np.testing.assert_array_equal
    same(pickle.loads(pickle.dumps(design)).matrix, matrix)
    same(design.rows(np.array([5, 2])).columns(some).matrix, matrix[[5, 2]][:, some])
    same(PackedDesign.of(design, some).matrix, matrix[:, some])
    same(PackedDesign.of(Design(sparse.csr_array(matrix), design.names), some).matrix, matrix[:, some])
    same(design.columns(some).join(design).matrix, np.hstack([matrix[:, some], matrix]))
    same(design.compressed().toarray(), matrix)
    same([design.column(place) for place in some], matrix[:, some].T)
    same(design.ranges(), [matrix.min(axis=0), matrix.max(axis=0)])
    np.testing.assert_allclose(design.times(coef, matrix[3]), (matrix - matrix[3]) @ coef, atol=1e-10)
    np.testing.assert_allclose(design.total(matrix[:, 1]), matrix[:, 1] @ matrix)
    codes, examples = design.columns([0, 4, 9]).patterns()
    same(matrix[examples[codes]][:, [0, 4, 9]], matrix[:, [0, 4, 9]])
    assert len(examples) == len(np.unique(matrix[:, [0, 4, 9]], axis=0))

    scaling = standardised.Scaling.of(design, np.ones(900))
    blocks, terms = standardised.Blocks.of(design, scaling), scaling(design)
    close = partial(np.testing.assert_allclose, atol=1e-8)
    close([terms.mean(axis=0), terms.std(axis=0)], np.repeat([[0], [1]], terms.shape[1], axis=1))
    for weights in rng.random(900), rng.normal(size=900):
        close(blocks.gram(weights), (terms.T * weights) @ terms)
    for shape in (), (3,):
        right, left = rng.normal(size=(blocks.size, *shape)), rng.normal(size=(900, *shape))
        close(blocks.predictor(right), terms @ right)
        close(blocks.total(left), terms.T @ left)


def small_cohort(n, distinct):
    """Two causes on so many distinct times, with late entry, strata and clusters."""
    rng = np.random.default_rng(distinct)
    design = packed([rng.random(n) < 0.7, rng.normal(size=n) / 3, rng.random(n) < 0.4])
    stop = 1.0 + rng.integers(distinct, size=n)
    start = np.floor(stop * rng.random(n)) * (rng.random(n) < 0.6)
    labels = {"strata": rng.integers(3, size=n), "cluster": rng.integers(n // 2, size=n)}
    return design, start, stop, rng.integers(3, size=n), rng.uniform(0.5, 2, n), labels


def derivatives(statistics, weights):
    """Each row's weight times the derivative of some statistics in it."""
    nudges = 1e-5 * np.diag(weights)
    return np.array([(statistics(weights + nudge) - statistics(weights - nudge)) / 2e-5 for nudge in nudges])


MODELS = {
    "breslow": (cs.Cox(), False, []),
    "efron": (cs.Cox(ties="efron"), False, []),
    "strata": (cs.Cox(), False, ["strata"]),
    "late entry": (cs.Cox(), True, []),
    "everything": (cs.Cox(ties="efron"), True, ["strata"]),
    "softplus": (RateModel(link="softplus"), True, []),
    "grouped": (GroupedCox(), False, []),
    "additive": (cs.AdditiveHazards(), False, []),
}


@pytest.mark.parametrize("distinct", [3, 25])  # Rows that share a time are multiplied out, and others unpacked.
@pytest.mark.parametrize(("learner", "is_late", "keywords"), MODELS.values(), ids=MODELS)
def test_robust_covariances_in_any_blocks_are_derivatives_in_the_weights(
    monkeypatch, learner, is_late, keywords, distinct
):
    design, start, stop, cause, weights, labels = small_cohort(60, distinct)
    y, options = Response(cause > 0, stop, start if is_late else None), {name: labels[name] for name in keywords}
    by_row = derivatives(lambda own: learner.fit(design, y, own, **options).coef_, weights)
    by_cluster = pd.DataFrame(by_row).groupby(labels["cluster"]).sum().to_numpy()
    coef = learner.fit(design, y, weights, **options).coef_
    for _ in ("whole", "in blocks"):
        for cluster, deviations in (None, by_row), (labels["cluster"], by_cluster):
            learner.fit(design, y, weights, cluster=cluster, **options)
            np.testing.assert_allclose(learner.coef_, coef, atol=1e-9)
            np.testing.assert_allclose(learner.covariance_, deviations.T @ deviations, rtol=1e-4, atol=1e-8)
        force_blocks(monkeypatch, rows=17, times=2)


@pytest.mark.parametrize("model", ["efron", "late entry", "softplus", "causes together"])
def test_deviations_through_a_fit_in_blocks_are_derivatives_in_the_weights(monkeypatch, model):
    design, start, stop, cause, weights, _ = small_cohort(50, 6)
    times, rng = np.unique(stop), np.random.default_rng(0)
    learners = [GroupedCox(), GroupedCox()] if model == "causes together" else [MODELS[model][0]]
    designs, entry = [design, design.columns([2, 1])], start if model in ("late entry", "softplus") else None
    gradients, by_log_jumps = [rng.normal(size=(3, 2)), rng.normal(size=(2, 2))], rng.normal(size=(2, len(times), 2))

    def fit(own):
        trainings = [Training.of(one, Response(cause == j + 1, stop, entry), own) for j, one in enumerate(designs)]
        if len(learners) == 1:
            learners[0].fit(design, trainings[0].response, own)
        else:
            fit_together(learners, trainings, None)
        return trainings

    def statistics(own):
        """Linear in the coefficients and the log jumps, on the scale and at the centre of the fit to `weights`."""
        fit(own)
        total = 0.0
        for one, scaling, gradient, by_log_jump in zip(learners, scalings, gradients, by_log_jumps):
            log_jumps = np.log(one._jumps) - one._shift + (scaling.centre - one._scaling.centre) @ one.coef_
            total += (one.coef_ * scaling.scale) @ gradient + log_jumps @ by_log_jump[np.isin(times, one.event_times_)]
        return total

    fit(weights)
    scalings = [one._scaling for one in learners]
    by_log_jumps[: len(learners)] *= [np.isin(times, one.event_times_)[:, None] for one in learners]
    expected = derivatives(statistics, weights)
    force_blocks(monkeypatch, rows=17, times=2)
    trainings = fit(weights)
    if len(learners) == 1:
        found = CoxDeviations(learners[0], trainings[0])(gradients[0], times, by_log_jumps[0])
    else:
        found = grouped_deviations(learners, trainings, gradients, times, by_log_jumps)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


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
