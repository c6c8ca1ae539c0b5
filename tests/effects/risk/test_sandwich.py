import json
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import COHORT, COLUMNS, DATA, assert_influence_is_derivative, load, numbers, tied_cohort

import causurv as cs


def fine_cohort(n):
    data = tied_cohort(n, seed=2)
    return data.assign(time=data["time"] - np.random.default_rng(0).random(n) * (data["time"] < 8))


@pytest.mark.parametrize("data", [tied_cohort(150, seed=2), fine_cohort(150)], ids=["grouped", "fine"])
@pytest.mark.parametrize(
    ("function", "options"),
    [
        (cs.risk, {}),
        (cs.time_lost, {"folds": 3, "outcome_model": {1: "x", 2: "a * x + g"}}),
        (cs.restricted_mean, {"per_arm": True, "covariates": ["x"], "censoring_model": cs.NelsonAalen()}),
        (cs.risk, {"outcome_model": cs.Cox(ties="efron"), "censoring_model": cs.Cox(), "trim": 0.45}),
        (cs.time_lost, {"treatment_model": np.full(150, 0.5), "trim": 0.45, "max_times": None}),
    ],
    ids=["plain", "folds", "per-arm", "efron-trimmed", "known-floored"],
)
def test_is_the_derivative_in_the_weights(data, function, options):
    analyse = partial(function, **COHORT | {"trim": 0.01} | options, horizon=[4, 7], variance="sandwich")
    assert_influence_is_derivative(analyse, data, subjects=(0, 7))


@pytest.mark.parametrize("outcome", ["x1 + x2 + x3 + x4", "x4"])
def test_agrees_with_ate(outcome):
    expected = json.loads((DATA / "r_values.json").read_text())["ate"][outcome]
    options = {"covariates": "x1 + x2 + x3 + x4", "outcome_model": outcome, "horizon": [15, 30], "trim": 0}
    table = cs.risk(load("weibull_1000.csv"), **COLUMNS, **options, variance="sandwich").to_frame()
    found = table.query("cause == 1 and term != 'ratio'")
    assert_allclose(found["estimate"], expected["estimate"], atol=2e-5)
    assert_allclose(found["std_error"], expected["se"], rtol=2e-4)


def test_clusters_sum_their_subjects():
    data = tied_cohort(200).assign(site=np.arange(200) % 40)
    analyse = partial(cs.risk, data, **COHORT, horizon=5, variance="sandwich")
    sums = analyse().influence.groupby(data["site"].to_numpy()).sum() / 200
    clustered = analyse(cluster="site")
    assert_allclose(numbers(clustered)[:, 1], np.sqrt((sums**2).sum()), rtol=1e-8)


def test_other_methods_keep_their_errors():
    analyse = partial(cs.risk, tied_cohort(150), **COHORT, horizon=5, method=["g_formula", "ipw", "unadjusted", "aipw"])
    sandwich, plain = numbers(analyse(variance="sandwich")), numbers(analyse())
    assert_allclose(sandwich[:24], plain[:24], rtol=1e-12)
    assert_allclose(sandwich[:, 0], plain[:, 0], rtol=1e-12)
    assert (sandwich[24:, 1] != plain[24:, 1]).all()


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"learners": "lasso"}, "treatment model is logistic regression with a lasso"),
        ({"outcome_model": {2: cs.HazardForest()}}, "outcome model of 2 is a random survival forest"),
        ({"censoring_model": cs.AdditiveHazards()}, "censoring model is additive"),
    ],
)
def test_refuses_learners_without_a_derivative(options, named):
    with pytest.raises(cs.InputError, match=f"variance='sandwich'.*{named}"):
        cs.risk(tied_cohort(), **COHORT, horizon=5, variance="sandwich", **options)
