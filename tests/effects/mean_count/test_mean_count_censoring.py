from functools import partial

import literal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_influence_is_derivative, estimates, numbers

import causurv as cs
from causurv.effects.mean_count import observation, time_cells
from causurv.learners.linear.grouped_times import GroupedCox
from causurv.simulation.designs.registry_counts import Registry

PLAIN = {"id": "id", "time": "time", "event": "event", "treatment": "a", "covariates": "x", "variance": "influence"}
MODELLED = PLAIN | {"censoring_model": True, "method": ["dr_rate", "ipw"]}
EVERYTHING = Registry(informative=True, deaths=True, gaps=True)
ALL_COLUMNS = MODELLED | {"start": "start", "terminal": "death", "horizon": [1, 2]}


def draw(registry, n, seed=0):
    return registry(n, np.random.default_rng(seed))


def columns_of(data):
    return {role: name for role, name in {"start": "start", "terminal": "death"}.items() if name in data}


def coarse(data):
    data = data.assign(time=np.ceil(data["time"] * 4), x=data["x"].clip(-1.5, 1.5))
    if "start" not in data:
        return data
    data["start"] = np.ceil(data["start"] * 4)
    # Rounding can leave a spell no length; keep such rows only where they add to the row before.
    empty = (data["start"] == data["time"]) & (data["time"] != data.groupby("id")["time"].shift())
    return data[~data["id"].isin(data.loc[empty, "id"])]


@pytest.mark.parametrize("deaths", [False, True])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_estimate_equals_the_literal_sum(deaths, gaps):
    data = coarse(draw(Registry(informative=True, deaths=deaths, gaps=gaps), 250))
    fit = cs.mean_count(data, **MODELLED, **columns_of(data), horizon=6, trim=0)
    times, followed, events, died = literal.recurrent_counting(data.assign(death=data.get("death", 0)))
    a, x = data.groupby("id")[["a", "x"]].first().to_numpy().T
    at_risk, present = followed, np.ones(followed.shape)
    if gaps:
        covers = (data[["start"]].to_numpy() < times) & (times <= data[["time"]].to_numpy())
        at_risk = pd.DataFrame(covers).groupby(data["id"].to_numpy()).any().to_numpy()
        for k in np.flatnonzero((at_risk != followed).any(axis=0) & (times <= 6)):
            own = followed[:, k]
            model = cs.Logistic().fit(np.column_stack([a, x])[own], at_risk[own, k])
            present[:, k] = model.predict_proba(np.column_stack([a, x]))[:, 1]
    pi = literal.propensity(x[:, None], a)

    def increments(name, arm):
        found = fit.models[name].hazard_increments(np.column_stack([np.broadcast_to(arm, len(x)), x]), times)
        return -np.expm1(-found) if isinstance(fit.models[name], GroupedCox) else found

    def before(factors):
        return np.column_stack([np.ones(len(x)), np.cumprod(factors, axis=1)[:, :-1]])[:, times <= 6]

    for arm, term in enumerate(["control", "treated"]):
        rate = increments("rate", arm)
        hazard = increments("terminal", arm) if deaths else 0 * rate
        staying = before(1 - increments("censoring", a)) * before(1 - present * hazard) / before(1 - hazard)
        weight = ((a == arm) / (pi if arm else 1 - pi))[:, None] / (staying * present[:, times <= 6])
        ahead, correction = np.zeros(len(x)), np.zeros(len(x))
        for k in np.flatnonzero(times <= 6)[::-1]:
            residual = events[:, k] - rate[:, k] - ahead * (died[:, k] - hazard[:, k])
            correction += weight[:, k] * at_risk[:, k] * residual
            ahead = rate[:, k] + (1 - hazard[:, k]) * ahead
        expected = [(ahead + correction).mean(), (weight * events[:, times <= 6]).sum(axis=1).mean()]
        assert_allclose(estimates(fit, term=term), expected, rtol=1e-7)


def test_without_covariates_weighting_is_ghosh_and_lins_mean():
    data = coarse(draw(Registry(informative=True, deaths=True), 200))
    options = {"covariates": [], "censoring_model": cs.NelsonAalen(), "method": ["dr_rate", "ipw", "unadjusted"]}
    fit = cs.mean_count(data, **PLAIN | options, terminal="death", horizon=[3, 7], trim=0)
    for method in ("dr_rate", "ipw"):
        assert_allclose(estimates(fit, method=method), estimates(fit, method="unadjusted"), rtol=1e-9)


@pytest.mark.parametrize(
    ("registry", "options"),
    [
        (Registry(informative=True), {"censoring_model": "z"}),
        (Registry(late=True), {"censoring_model": cs.NelsonAalen()}),
        (EVERYTHING, {}),
        (Registry(informative=True, deaths=True), {"folds": 2}),
    ],
    ids=["dropout", "late", "everything", "folds"],
)
def test_influence_is_the_derivative(registry, options):
    data = draw(registry, 300)
    analyse = partial(cs.mean_count, **MODELLED | options, **columns_of(data), horizon=[1, 2])
    assert_influence_is_derivative(analyse, data, subjects=(0, 7))


def test_influence_is_the_derivative_on_grouped_times():
    data = coarse(draw(Registry(informative=True, deaths=True), 300))
    assert_influence_is_derivative(partial(cs.mean_count, **MODELLED, terminal="death", horizon=6), data, (0, 7))


def test_whole_years_leave_no_bias():
    rng, n = np.random.default_rng(0), 30_000
    x, a = rng.normal(size=n), rng.integers(2, size=n)
    dying, leaving = 0.35 * np.exp(0.7 * x), 0.25 * np.exp(0.6 * x + 0.3 * a)
    death, dropout = (np.ceil(rng.exponential(1 / hazard)) for hazard in (dying, leaving))
    end = np.minimum(np.minimum(death, dropout), 4).astype(int)
    who = np.repeat(np.arange(n), end)
    data = pd.DataFrame({"id": who, "a": a[who], "x": x[who], "event": rng.binomial(1, 0.6, len(who))})
    data["time"] = data.groupby("id").cumcount() + 1
    data["death"] = data["time"] == death[who]
    fit = cs.mean_count(data, **MODELLED | {"method": ["dr_rate", "ipw", "g_rate"]}, terminal="death", horizon=3)
    estimate, error = numbers(fit)[1::4].T
    assert (np.abs(estimate - 0.6 * (1 + np.exp(-dying) + np.exp(-2 * dying)).mean()) < 3 * error).all()


def test_cells_cost_a_small_share_of_the_error(monkeypatch):
    data = draw(EVERYTHING, 800)
    grouped = numbers(cs.mean_count(data, **ALL_COLUMNS))
    for module in (time_cells, observation):
        monkeypatch.setattr(module, "MOST_CELLS", 10**6)
    exact = numbers(cs.mean_count(data, **ALL_COLUMNS))
    assert (np.abs(grouped - exact) < 0.05 * exact[:, 1:]).all()


def test_row_order_units_shifts_and_whole_weights():
    data = draw(EVERYTHING, 120)
    expected = numbers(cs.mean_count(data, **ALL_COLUMNS))
    changed = data.assign(time=data["time"] * 365, start=data["start"] * 365, x=data["x"] + 2000)
    found = cs.mean_count(changed.sample(frac=1, random_state=0), **ALL_COLUMNS | {"horizon": [365, 730]})
    assert_allclose(numbers(found), expected, rtol=1e-5)
    twice = data["id"] % 3 == 0
    repeated = pd.concat([data.assign(family=data["id"]), data[twice].eval("family = id\nid = id + 1000")])
    assert_allclose(
        numbers(cs.mean_count(data.assign(w=1 + twice), **ALL_COLUMNS, weights="w", trim=0.01)),
        numbers(cs.mean_count(repeated, **ALL_COLUMNS, cluster="family", trim=0.01)),
        rtol=1e-5,
    )


def test_the_bootstrap_bands_and_report(tmp_path):
    data = draw(EVERYTHING, 300)
    fit = cs.mean_count(data, **ALL_COLUMNS)
    resampled = cs.mean_count(data, **ALL_COLUMNS | {"variance": "bootstrap", "method": "dr_rate"}, resamples=40)
    assert_allclose(numbers(resampled), numbers(fit)[:8], rtol=0.35)
    bands = fit.bands()
    assert (bands["band_low"] < bands["estimate"]).all()
    assert fit.diagnostics()["censoring"]["max"].min() > 2
    fit.report(tmp_path / "report.html")
    assert "late entry and gaps by logistic regression" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_test_integrates_the_curve():
    data = coarse(draw(Registry(informative=True, deaths=True), 200))
    times, at_risk, _, _ = literal.recurrent_counting(data)
    a, x = data.groupby("id")[["a", "x"]].first().to_numpy().T
    pi = literal.propensity(x[:, None], a)
    size = [
        at_risk[a == arm].sum(axis=0) * (w @ at_risk) / w.sum() for arm, w in enumerate([(1 - a) / (1 - pi), a / pi])
    ]
    methods = ["dr_rate", "ipw", "g_rate"]
    fit = cs.mean_count(data, **MODELLED | {"method": methods}, terminal="death", horizon=times[:6], trim=0)
    weight = (size[0] * size[1] / (size[0] + size[1]) * (6 - times))[:6]
    expected = [weight @ np.diff(estimates(fit, term="difference", method=one), prepend=0) for one in methods]
    assert_allclose(fit.test("linear").query("time == 6")["statistic"], expected, rtol=1e-6)


@pytest.mark.parametrize("learner", [cs.HazardForest(20), cs.Cox(penalty=0.01)], ids=["forest", "lasso"])
def test_flexible_learners_are_cross_fitted(learner):
    data = draw(Registry(informative=True, gaps=True), 400)
    analyse = partial(cs.mean_count, data, **PLAIN | {"variance": None}, start="start", horizon=0.5)
    fit, expected = (
        analyse(censoring_model=learner, folds=2),
        numbers(analyse(censoring_model=True, variance="influence")),
    )
    assert len(fit.models["censoring"]) == 2 and "bootstrap" not in str(fit)
    assert (np.abs(estimates(fit) - expected[:, 0]) < expected[:, 1]).all()


@pytest.mark.parametrize("method", ["dr_pseudo", "g_pseudo", "dr_stack"])
def test_models_of_pseudo_observations_are_refused(method):
    with pytest.raises(cs.InputError, match=f"{method}.*censoring_model"):
        cs.mean_count(draw(Registry(), 50), **MODELLED | {"method": method})


@pytest.mark.parametrize(
    ("registry", "finding"),
    [
        (Registry(informative=True, deaths=True), "Censoring depends"),
        (Registry(late=True), "Late entry depends"),
        (Registry(gaps=True), "Gaps depend"),
    ],
    ids=["dropout", "late", "gaps"],
)
def test_the_default_warns_and_the_keyword_mends(registry, finding):
    data = draw(registry, 6000)
    analyse = partial(cs.mean_count, data, **PLAIN, **columns_of(data), horizon=2)
    with pytest.warns(cs.FitWarning, match=f"{finding}.*censoring_model=True"):
        biased = numbers(analyse())[1]
    assert abs(biased[0] - registry.mean(1)) > 2 * biased[1]
    for wrong in ({"outcome_model": "z"}, {"treatment_model": "z", "censoring_model": "z"}):
        found = numbers(analyse(**{"censoring_model": True} | wrong))[:2]
        assert (np.abs(found[:, 0] - [registry.mean(0), registry.mean(1)]) < 3 * found[:, 1]).all()


@pytest.mark.parametrize("registry", [Registry(late=True), Registry(gaps=True)], ids=["late", "gaps"])
def test_unrelated_absences_raise_no_warning(registry):
    data = draw(registry, 2000)
    data["a"] = data["id"] % 2
    assert not cs.mean_count(data, **PLAIN | {"covariates": "z"}, start="start", horizon=2).warnings


def test_a_group_that_is_never_seen_early_is_named():
    data = draw(Registry(), 600)
    data["start"] = data.groupby("id")["time"].shift(fill_value=0)
    data["old"] = (data["x"] > 0).astype(int)
    data = data[data["time"] > data["old"]].assign(start=lambda rows: np.maximum(rows["start"], rows["old"]))
    with pytest.warns(cs.FitWarning, match="almost no chance of being observed"):
        cs.mean_count(data, **MODELLED | {"covariates": "x + old"}, start="start", horizon=2)


def test_late_entry_past_a_threshold():
    rng, n = np.random.default_rng(0), 5000
    x, a = rng.normal(size=n), rng.integers(2, size=n)
    enters, end = np.where(x > 0, rng.uniform(0, 2.5, n), 0), rng.uniform(3, 6, n)
    who = np.repeat(np.arange(n), rng.poisson((end - enters) * np.exp(0.6 * x - 0.5 * a)))
    rows = {"id": np.append(who, np.arange(n)), "time": np.append(rng.uniform(enters[who], end[who]), end)}
    data = pd.DataFrame(rows).assign(event=np.arange(len(who) + n) < len(who)).sort_values(["id", "time"])
    data["start"] = np.maximum(data.groupby("id")["time"].shift(fill_value=0), enters[data["id"]])
    data = data.assign(a=a[data["id"]], x=x[data["id"]], event=data["event"].astype(int))
    estimate, error = numbers(cs.mean_count(data, **MODELLED, start="start", horizon=3))[[0, 4]].T
    assert (np.abs(estimate - 3 * np.exp(0.18)) < 3 * error).all() and (error < 0.12).all()
