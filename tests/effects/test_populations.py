"""The effect in the treated, the controls and the overlap."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import (
    COHORT,
    COLUMNS,
    EVENTS,
    assert_influence_is_derivative,
    estimates,
    numbers,
    tied_cohort,
    tied_events,
)

import causurv as cs

POPULATIONS = ["treated", "control", "overlap"]


@pytest.mark.parametrize(
    ("population", "expected", "error"),
    [
        ("treated", [0.569871, 0.465333, -0.104538], 0.031591),
        ("control", [0.539298, 0.438969, -0.100329], 0.040045),
        ("overlap", [0.563981, 0.461179, -0.102802], 0.031260),
    ],
)
def test_rotterdam_agrees_with_literal_sums_made_elsewhere(population, expected, error):
    columns = {"time": "days", "event": "event", "censored": "censored", "treatment": "hormon"}
    fit = cs.risk(
        cs.datasets.rotterdam(),
        **columns,
        covariates=["age", "meno", "nodes"],
        horizon=1826,
        trim=0,
        population=population,
    )
    rows = fit.to_frame().query("cause == 'recurrence'")
    assert_allclose(rows["estimate"][:3], expected, atol=2e-6)
    assert rows["std_error"].iloc[2] == pytest.approx(error, abs=2e-6)


class StrataNelsonAalen:
    """A saturated hazard model: one curve for each distinct row of X."""

    def fit(self, X, y, sample_weight=None):
        self.rows, self.y = np.asarray(X), y

    def hazard_increments(self, X, times):
        def curve(row):
            own = self.y[(self.rows == row).all(axis=1)]
            return cs.NelsonAalen().fit(None, (own["time"], own["event"])).hazard_increments(None, times)[0]

        distinct, which = np.unique(np.asarray(X), axis=0, return_inverse=True)
        return np.array([curve(row) for row in distinct])[which.ravel()]


def aalen_johansen(group, horizon):
    alive, risk = 1.0, 0.0
    for time in range(1, horizon + 1):
        now = group["event"][group["time"] >= time].where(group["time"] == time, 0)
        alive, risk = alive * (now == 0).mean(), risk + alive * (now == 1).mean()
    return risk


@pytest.mark.parametrize("population", ["all", *POPULATIONS])
def test_saturated_models_standardise_the_aalen_johansen_curves(population):
    data = tied_cohort(600).assign(g=lambda table: pd.cut(table["x"], [-9, -0.5, 0.5, 9], labels=list("uvw")))
    models = {"outcome_model": StrataNelsonAalen(), "censoring_model": StrataNelsonAalen(), "folds": 1}
    methods = ["aipw", "ipw", "g_formula"]
    fit = cs.risk(
        data, **COLUMNS, covariates=["g"], horizon=4, population=population, method=methods, resamples=2, **models
    )
    size, share = (data.groupby("g", observed=True)["a"].agg(how) for how in ("size", "mean"))
    tilt = {"all": 1, "treated": share, "control": 1 - share, "overlap": share * (1 - share)}[population]
    for arm, term in enumerate(["control", "treated"]):
        curves = [aalen_johansen(data[(data["g"] == level) & (data["a"] == arm)], 4) for level in "uvw"]
        assert_allclose(estimates(fit, cause=1, term=term), np.average(curves, weights=size * tilt), rtol=1e-7)


@pytest.mark.parametrize("population", ["treated", "overlap"])
@pytest.mark.parametrize("function", [cs.risk, cs.restricted_mean])
def test_incidence_influence_is_the_derivative(function, population):
    options = {"method": ["aipw", "ipw", "g_formula"], "variance": "sandwich", "population": population}
    assert_influence_is_derivative(partial(function, **COHORT, horizon=[3, 6], **options), tied_cohort(150), (0, 7))


@pytest.mark.parametrize("population", ["control", "overlap"])
@pytest.mark.parametrize("options", [{"method": ["dr_rate", "g_pseudo", "ipw"]}, {"censoring_model": True}])
def test_count_influence_is_the_derivative(population, options):
    analyse = partial(cs.mean_count, **EVENTS, terminal="death", horizon=[3, 6], population=population, **options)
    assert_influence_is_derivative(analyse, tied_events(150), (0, 7), rtol=1e-3)


def test_a_label_names_its_arm_and_swapping_the_reference_swaps_the_words():
    data = tied_cohort(200).assign(a=lambda table: table["a"].map({0: "old", 1: "new"}))
    call = partial(cs.risk, data, **COHORT, horizon=5)
    by_word, by_label = call(treated="new", population="treated"), call(reference="old", population="new")
    assert_allclose(numbers(by_word), numbers(by_label))
    swapped = call(reference="new", population="control")
    assert_allclose(estimates(swapped, term="difference"), -estimates(by_word, term="difference"))
    with pytest.raises(cs.InputError, match="population='everyone' is not known.*'overlap'.*'old'"):
        call(treated="new", population="everyone")


def test_only_what_is_divided_by_is_bounded_and_poor_overlap_names_the_remedy():
    data = tied_cohort(400)
    data["a"] *= data["x"] > 0
    known = np.where(data["x"] > 0, 0.6, 1e-4)
    call = partial(cs.risk, data, **COHORT, horizon=4, treatment_model=known)
    assert any("population='overlap'" in message for message in call().warnings)
    for population in ("treated", "overlap"):
        checks = call(population=population).diagnostics()
        assert checks["exclusions"].set_index("what").loc["propensities clipped", "count"] == 0
    assert call(population="treated").diagnostics()["weights"].iloc[1][["min", "max"]].tolist() == [1, 1]
