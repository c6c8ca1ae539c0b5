"""Events and dropout that fall anywhere within a step."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from support import assert_influence_is_derivative, estimates, numbers

import causurv as cs

COLUMNS = {"time": "time", "event": "event", "treatment": "a", "n_jobs": 1}


def cohort(n, seed=0, grid=None, leaving=(0.1, 0.3)):
    """Two causes, of which the second comes early, and a drug that drives dropout and nothing else."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    a = rng.binomial(1, special.expit(0.5 * x))
    dropout = rng.exponential(np.exp(-0.6 * x) / np.take(leaving, a))
    times = np.array([dropout, rng.exponential(np.exp(-0.7 * x) / 0.15), 60 * rng.exponential(size=n) ** 2])
    time = times.min(axis=0) if grid is None else np.ceil(times.min(axis=0) / grid) * grid
    return pd.DataFrame({"time": time, "event": times.argmin(axis=0), "a": a, "x": x})


@pytest.mark.parametrize("grid", [None, 0.25])
@pytest.mark.parametrize("step", [0.25, 1, 3])
def test_unadjusted_is_aalen_johansen_at_any_step(step, grid):
    data = cohort(300, grid=grid).assign(w=lambda t: 1 + t.index % 3)
    call = COLUMNS | {"covariates": [], "horizon": [3, 6], "method": "unadjusted", "weights": "w"}
    assert_allclose(numbers(cs.strategy_risk(data, **call, step=step)), numbers(cs.risk(data, **call)), rtol=1e-9)


@pytest.mark.parametrize("grid", [None, 0.25])
def test_without_covariates_every_method_is_aalen_johansen(grid):
    data, models = cohort(1500, grid=grid), {"outcome_model": "a", "censoring_model": "a * C(start)"}
    data["time"] += 0.01 * (data["event"] == 0)  # Nobody leaves exactly at a decision.
    call = COLUMNS | {"covariates": [], "horizon": 3}
    plain = numbers(cs.risk(data, **call, method="unadjusted"))
    for method in ("tmle", "g_formula", "ipw"):
        found = numbers(cs.strategy_risk(data, **call, **models, step=1, method=method, resamples=2, trim=0))
        assert_allclose(found[:, 0], plain[:, 0], atol=1e-6)
        if method != "g_formula":
            assert_allclose(found[:, 1], plain[:, 1], rtol=0.02)


def test_the_datas_own_curve_is_aalen_johansen():
    data = cohort(400)
    found = cs.strategy_risk(data, **COLUMNS, covariates=["x"], step=2, horizon=4).diagnostics().observed
    twice = pd.concat([data.assign(a=0), data.assign(a=1)])
    plain = cs.risk(twice, **COLUMNS, covariates=[], horizon=[2, 4], method="unadjusted")
    assert_allclose(found["data"], estimates(plain, term="control"), rtol=1e-9)


def test_the_influence_of_unadjusted_is_a_derivative():
    def analyse(data, **weights):
        return cs.strategy_risk(data, **COLUMNS, covariates=[], step=2, horizon=[2, 4], method="unadjusted", **weights)

    assert_influence_is_derivative(analyse, cohort(120, grid=0.25))


def logistic(x, y, weights):
    x, coef = np.column_stack([np.ones(len(x)), x]), np.zeros(x.shape[1] + 1)
    for _ in range(25):
        mean = special.expit(x @ coef)
        coef += np.linalg.solve((x.T * weights * mean * (1 - mean)) @ x, x.T @ (weights * (y - mean)))
    return lambda other: coef[0] + other @ coef[1:]


def literal_step(data, arm):
    """One step's targeted and weighted risks of cause 1, subject by subject and time by time."""
    u, a, x = np.minimum(data["time"], 1).to_numpy(), data["a"].to_numpy(), data[["a", "x"]].to_numpy()
    event, left = np.where(data["time"] <= 1, data["event"], 0), ((data["time"] < 1) & (data["event"] == 0)).to_numpy()
    grid = np.unique(u)

    def free_of_events(own, t):
        return np.prod([1 - (own & (u == s) & (event > 0)).sum() / (own & (u >= s)).sum() for s in grid[grid <= t]])

    def staying(own, t):
        exposed = [own & ((u > s) | ((u == s) & (event == 0))) for s in grid[grid <= t]]
        return np.prod([1 - (left & (u == s) & rows).sum() / rows.sum() for s, rows in zip(grid, exposed)])

    def share(curve, own, t):
        return (1 / curve(own, t) - 1) / (1 / curve(own, 1) - 1)

    e = np.array([share(free_of_events, a == one, t) for one, t in zip(a, u)])
    d = np.array([share(staying, a == one, t - 1e-9) for one, t in zip(a, u)])
    odds = np.exp(logistic(x, left, np.where(event > 0, d, 1))(x))
    inverse_g = (a == arm) * (1 + np.exp((1 - 2 * arm) * logistic(x[:, 1:], a, 1)(x[:, 1:])))

    restored = np.array([1 / staying(a == one, t - 1e-9) for one, t in zip(a, u)])
    in_regression = np.where(left, e, 1.0)
    for own, cause in [(a == one, cause) for one in (0, 1) for cause in (1, 2)]:
        mean = restored[own & (event == cause)].mean() / restored[own & (event > 0)].mean()
        in_regression[own & (event == cause)] = mean
    logit = logistic(x, event == 1, in_regression)(np.column_stack([np.full(len(a), arm), x[:, 1]]))

    augmentation, risk, survival = np.zeros(len(a)), 0, 1
    for t in grid:
        before, after = (share(staying, a == arm, one) for one in (t - 1e-9, t))
        jump = (left & (u == t)) * (1 + odds * after) - ((u > t) | (left & (u == t))) * odds * (after - before)
        augmentation += share(free_of_events, a == arm, t) * jump
        at_risk = inverse_g * (1 + odds * before) * (u >= t)
        risk += survival * at_risk[(u == t) & (event == 1)].sum() / at_risk.sum()
        survival *= 1 - at_risk[(u == t) & (event > 0)].sum() / at_risk.sum()

    def residuals(q):
        return inverse_g * (~left * (1 + odds * d) * ((event == 1) - q) + augmentation * (0 - q))

    q = special.expit(logit + optimize.brentq(lambda by: residuals(special.expit(logit + by)).sum(), -9, 9, xtol=1e-13))
    return q.mean(), np.linalg.norm(residuals(q) + q - q.mean()) / len(a), risk


def test_a_literal_step_on_tied_times():
    data, models = cohort(250, grid=0.2), {"treatment_model": "x", "censoring_model": "a + x", "outcome_model": "a + x"}
    data["time"] = data["time"].round(1)
    fit = cs.strategy_risk(
        data, **COLUMNS, covariates=["x"], step=1, horizon=1, trim=0, method=["tmle", "ipw"], **models
    )
    table = fit.to_frame().query("cause == 1").set_index(["method", "term"])
    for arm, term in enumerate(["control", "treated"]):
        found = *table.loc[("tmle", term), ["estimate", "std_error"]], table.loc[("ipw", term), "estimate"]
        assert_allclose(found, literal_step(data, arm), atol=1e-7)


@pytest.mark.parametrize("wrong", [{}, {"censoring_model": "a"}, {"outcome_model": "a"}])
def test_a_drug_that_only_drives_dropout_has_no_effect(wrong):
    complete = cohort(1_000_000, leaving=(1e-9, 1e-9))
    truth = ((complete["time"] <= 3) & (complete["event"] == 1)).mean()
    fit = cs.strategy_risk(cohort(60_000, seed=1), **COLUMNS, covariates=["x"], step=1, horizon=3, **wrong)
    found, error = numbers(fit)[:3].T
    assert (np.abs(found - [truth, truth, 0]) < 2.5 * error).all()


def test_times_that_may_have_been_rounded_up_say_how_they_were_read():
    call = COLUMNS | {"covariates": [], "step": 1, "horizon": 4}
    exact, rounded = (cs.strategy_risk(cohort(3000, grid=grid), **call) for grid in (None, 1))
    assert not exact.notes and "counted as free of events through the step" in rounded.notes[0]
    with pytest.warns(cs.FitWarning, match="interval has no width"):
        rounded.quantile(0.3)


def test_whole_weights_are_repeated_subjects():
    data = cohort(1500, grid=0.1).assign(w=lambda t: 1 + t.index % 2)
    call = COLUMNS | {"covariates": ["x"], "step": 1, "horizon": 3, "trim": 0, "method": ["tmle", "ipw"]}
    repeated = cs.strategy_risk(data.loc[data.index.repeat(data["w"])].sample(frac=1, random_state=0), **call)
    assert_allclose(estimates(cs.strategy_risk(data, **call, weights="w")), estimates(repeated), rtol=1e-6)
