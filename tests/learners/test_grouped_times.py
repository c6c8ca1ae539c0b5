from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, COLUMNS, ROTTERDAM, assert_influence_is_derivative, estimates, numbers, tied_cohort

import causurv as cs
from causurv.learners.lasso.losses import Loss, Outcome, Work, evaluate
from causurv.learners.linear.grouped_times import GroupedCox

METHODS = ["aipw", "g_formula", "ipw"]
BRESLOW = {"outcome_model": cs.Cox(), "censoring_model": cs.Cox()}


def whole_years(n, causes):
    """Proportional hazards with times rounded up, and the true risks at 3 by cause and arm."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    a = rng.binomial(1, 1 / (1 + np.exp(-0.8 * x)))

    def rates(arm):
        return np.array([0.35 * np.exp(0.7 * x - 0.5 * arm), 0.3 * np.exp(-0.6 * x + 0.3 * arm)])[:causes]

    latent = rng.exponential(1 / rates(a))
    time, dropout = np.ceil(latent.min(axis=0)), np.ceil(rng.exponential(4 * np.exp(-0.6 * x - 0.3 * a)))
    event = (time <= dropout) * (1 + latent.argmin(axis=0))
    truth = [(h / h.sum(axis=0) * -np.expm1(-3 * h.sum(axis=0))).mean(axis=1) for h in (rates(0), rates(1))]
    return pd.DataFrame({"time": np.minimum(time, dropout), "event": event, "a": a, "x": x}), np.transpose(truth)


def grouped_notes(fit):
    return [note.split()[0] for note in fit.notes if "heavily tied" in note]


@pytest.mark.parametrize("causes", [1, 2])
def test_every_method_is_right_on_whole_years(causes):
    data, truth = whole_years(60_000, causes)
    fit = cs.risk(data, **COLUMNS, covariates="x", horizon=3, method=METHODS)
    arms = fit.to_frame().query("term in ['control', 'treated']")
    assert (np.abs(arms["estimate"] - np.tile(truth.ravel(), 3)) < 3 * arms["std_error"]).all()
    table = fit.models["outcome"][1].coefficients()
    assert (np.abs(table["estimate"] - [-0.5, 0.7]) < 3 * table["std_error"]).all()
    assert_allclose(table["std_error"], table["model_std_error"], rtol=0.03)
    assert grouped_notes(fit) == ["Event", "Censoring"]


def test_the_lasso_is_near_the_free_fit_when_there_is_nothing_to_select():
    analyse = partial(cs.risk, whole_years(3000, 2)[0], **COLUMNS, covariates="x", horizon=3, folds=1)
    free, lasso = analyse(), analyse(learners="lasso")
    for cause in (1, 2):
        assert_allclose(lasso.models["outcome"][cause].coef_, free.models["outcome"][cause].coef_, atol=0.02)
    assert_allclose(lasso.models["censoring"].coef_, free.models["censoring"].coef_, atol=0.03)
    assert_allclose(lasso.cate().select_dtypes("number"), free.cate().select_dtypes("number"), atol=0.01)


def test_a_vanishing_penalty_gives_the_free_fit():
    data = tied_cohort(200)
    X, y = data[["a", "x"]], (data["time"], data["event"] > 0)
    free, penalised = GroupedCox().fit(X, y), GroupedCox(penalty=1e-9).fit(X, y)
    assert_allclose(penalised.predict_survival(X, [2, 6]), free.predict_survival(X, [2, 6]), rtol=1e-6)


def test_the_penalised_loss_has_its_gradient():
    rng = np.random.default_rng(0)
    time, y = np.sort(rng.integers(1, 6, 60)) * 1.0, rng.integers(-1, 2, 60) * 1.0
    y[time == 5] = 1
    outcome = Outcome.of(Loss.GROUPED, y, time)
    work = Work.of(outcome)
    work.weights[:], eta = rng.integers(0, 3, 60) / 60, rng.normal(size=60)

    def loss(at):
        work.eta[:] = at
        return evaluate(outcome, work)

    numerical = [(loss(eta + step) - loss(eta - step)) / 2e-5 for step in 1e-5 * np.eye(60)]
    loss(eta)
    assert_allclose(work.grad, numerical, atol=1e-8)


@pytest.mark.parametrize("causes", [1, 2])
def test_a_last_time_at_which_everyone_fails(causes):
    data = tied_cohort(150, causes=causes)
    data = data.assign(
        time=data["time"].clip(upper=5), event=data["event"].mask(data["time"] >= 5, data.index % causes + 1)
    )
    analyse = partial(cs.risk, **COHORT, horizon=5, method=METHODS[:2], variance="sandwich")
    fit = analyse(data)
    assert not fit.warnings
    assert_allclose(estimates(fit, term="treated").reshape(2, causes).sum(axis=1), 1)
    if causes > 1:
        assert_influence_is_derivative(analyse, data, subjects=[0, data["time"].argmax()])


def test_fine_times_keep_breslow_on_any_grid_and_with_repeated_rows():
    analyse = partial(cs.risk, **ROTTERDAM, horizon=1826, method=METHODS)
    cohort = cs.datasets.rotterdam()
    for data, options in [(cohort, {}), (cohort, {"max_times": 10}), (pd.concat([cohort[::15]] * 3), {})]:
        fit = analyse(data, **options)
        assert not grouped_notes(fit)
        assert_allclose(numbers(fit), numbers(analyse(data, **options, **BRESLOW)), rtol=1e-12)


def test_events_and_censoring_are_judged_apart():
    data = tied_cohort(300)
    data["time"] -= (data["event"] > 0) * np.random.default_rng(0).random(300)
    assert grouped_notes(cs.risk(data, **COHORT, horizon=5)) == ["Censoring"]
    assert grouped_notes(cs.hazard_difference(data, **COHORT, censoring_model=True)) == ["Censoring"]
    assert not grouped_notes(cs.risk(data, **COHORT, horizon=5, method=["g_formula", "unadjusted"]))


def test_a_chosen_cox_model_keeps_its_ties_and_warns():
    with pytest.warns(cs.FitWarning, match="Leave out outcome_model"):
        fit = cs.risk(tied_cohort(), **COHORT, horizon=5, outcome_model={1: cs.Cox(), 2: "x"})
    assert {type(model) for model in fit.models["outcome"].values()} == {cs.Cox}


@pytest.mark.parametrize("learners", ["parametric", "lasso"])
def test_a_cause_with_no_events_in_an_arm_has_no_risk_there(learners):
    data = tied_cohort(120)
    data["event"] = data["event"].mask((data["event"] == 2) & (data["a"] == 1), 1)
    fit = cs.risk(data, **COHORT, horizon=5, per_arm=True, learners=learners, folds=1)
    assert estimates(fit, cause=2, term="treated") == 0
    assert np.isfinite(numbers(fit)[:3]).all()
