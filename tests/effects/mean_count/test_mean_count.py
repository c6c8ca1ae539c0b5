from functools import partial

import literal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.ensemble import GradientBoostingRegressor
from support import EVENTS, assert_influence_is_derivative, estimates, numbers, tied_events

import causurv as cs

PARAMETRIC = ["dr_rate", "dr_pseudo", "g_rate", "g_pseudo", "ipw", "unadjusted"]
ROWS = {"id": "id", "time": "time", "event": "event"}


def test_pseudo_observations_equal_a_literal_leave_one_out():
    data = tied_events(30)
    alone = pd.DataFrame({"id": 99, "time": [11, 11, 12.0], "event": [1, 1, 1], "death": 0})
    data = pd.concat([data, alone, alone.iloc[:1].assign(id=100, time=0, event=0)])
    times, at_risk, events, _ = literal.recurrent_counting(data)
    found = cs.pseudo_observations(data, **ROWS, horizon=[0.5, 3, 7.5, 12])
    for horizon in found:
        assert_allclose(found[horizon], literal.leave_one_out(times, at_risk, events, horizon), atol=1e-10)


def test_methods_equal_their_literal_formulas():
    data, horizons = tied_events(), [3, 6]
    times, at_risk, events, _ = literal.recurrent_counting(data)
    a, *x = data.groupby("id")[["a", "x1", "x3"]].first().to_numpy().T
    design = np.column_stack([a, *x])
    pi = literal.propensity(design[:, 1:], a)
    pseudo = np.column_stack([literal.leave_one_out(times, at_risk, events, t) for t in horizons])
    b, jumps = literal.cox(design, events, at_risk)
    gee = optimize.least_squares(
        lambda p: (pseudo - np.exp(p[:2] + (design @ p[2:])[:, None])).ravel(),
        np.zeros(5),
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
    ).x
    fit = cs.mean_count(data, **EVENTS, horizon=horizons, method=PARAMETRIC, trim=0)
    for arm, term in enumerate(["control", "treated"]):
        under = np.column_stack([np.full(len(a), arm), *x])
        c = ((a == arm) / (pi if arm else 1 - pi))[:, None]
        models = {
            "rate": np.outer(np.exp(under @ b), [jumps[times <= t].sum() for t in horizons]),
            "pseudo": np.exp(gee[:2] + (under @ gee[2:])[:, None]),
        }
        expected = {"ipw": c * pseudo} | {f"g_{name}": m for name, m in models.items()}
        expected |= {f"dr_{name}": c * pseudo + (1 - c) * m for name, m in models.items()}
        expected["unadjusted"] = [[literal.mean_count(times, at_risk[a == arm], events[a == arm], t) for t in horizons]]
        for method, values in expected.items():
            assert_allclose(estimates(fit, method=method, term=term), np.mean(values, axis=0), rtol=1e-6)
    assert_allclose(fit.residuals(), (events - at_risk * np.outer(np.exp(design @ b), jumps)).sum(axis=1), atol=1e-7)
    assert_allclose(fit.pseudo_residuals(), pseudo - np.exp(gee[:2] + (design @ gee[2:])[:, None]), atol=1e-5)


def test_with_deaths_the_mean_is_ghosh_and_lins():
    data = tied_events(80)
    times, at_risk, events, deaths = literal.recurrent_counting(data)
    design = data.groupby("id")[["a", "x1", "x3"]].first().to_numpy()
    fit = cs.mean_count(data, **EVENTS, terminal="death", horizon=6, method=["unadjusted", "g_rate"])
    treated = design[:, 0] == 1
    b, jumps = literal.cox(design, events, at_risk)
    fatal = deaths.any(axis=0)

    def score(p):  # Of the complementary log-log likelihood, which these tied deaths get.
        hazard = np.exp((design @ p[:3])[:, None] + p[3:])
        residual = (
            np.where(deaths[:, fatal], hazard * np.exp(-hazard) / -np.expm1(-hazard), -hazard) * at_risk[:, fatal]
        )
        return np.append(residual.sum(axis=1) @ design, residual.sum(axis=0))

    found, dying = optimize.root(score, np.append(np.zeros(3), np.full(fatal.sum(), -3)), tol=1e-13).x, 0 * times
    d, dying[fatal] = found[:3], np.exp(found[3:])
    under = np.column_stack([np.ones(80), design[:, 1:]])
    alive = np.exp(-np.outer(np.exp(under @ d), np.cumsum(dying) - dying))
    modelled = (np.exp(under @ b) * (alive @ (jumps * (times <= 6)))).mean()
    expected = literal.mean_count(times, at_risk[treated], events[treated], 6, deaths[treated])
    assert_allclose(estimates(fit, term="treated"), [expected, modelled], rtol=1e-8)


@pytest.mark.parametrize("link", ["linear", "softplus"])
def test_other_links_maximise_the_partial_likelihood(link):
    data = tied_events(150)
    _, at_risk, events, _ = literal.recurrent_counting(data)
    design = data.groupby("id")[["a", "x2"]].first().to_numpy()

    def loss(b):
        relative = np.maximum(1 + design @ b, 1e-9) if link == "linear" else np.log1p(np.exp(design @ b))
        return events.sum(axis=0) @ np.log(relative @ at_risk) - np.log(relative) @ events.sum(axis=1)

    fit = cs.mean_count(data, **EVENTS, outcome_model="x2", horizon=6, link=link)
    assert_allclose(
        fit.models["rate"].coef_, optimize.minimize(loss, np.zeros(2), method="Nelder-Mead", tol=1e-11).x, atol=1e-5
    )


@pytest.mark.parametrize(
    "options", [{}, {"folds": 3}, {"link": "softplus", "outcome_model": "x2"}], ids=["plain", "folds", "softplus"]
)
def test_influence_is_exact_with_deaths(options):
    analyse = partial(cs.mean_count, **EVENTS, **options, terminal="death", horizon=[3, 6], method=PARAMETRIC)
    assert_influence_is_derivative(analyse, tied_events(150))


def test_influence_is_close_for_the_exact_jackknife():
    analyse = partial(cs.mean_count, **EVENTS, horizon=[3, 6], method=PARAMETRIC)
    assert_influence_is_derivative(analyse, tied_events(400), rtol=2e-3)


def test_the_default_is_the_bootstrap_at_ten_horizons():
    data = tied_events(300)
    fit = cs.mean_count(data, **EVENTS | {"variance": None})
    followed = data.groupby(["a", "id"])["time"].max()
    last = max(t for t in followed if ((followed >= t).groupby("a").mean() >= 0.1).all())
    assert_allclose(fit.to_frame()["time"].unique(), np.arange(1, 11) * last / 10)
    assert "200 bootstrap resamples" in str(fit)
    assert_allclose(numbers(fit), numbers(cs.mean_count(data, **EVENTS)), rtol=0.2)


@pytest.mark.parametrize("weight", ["constant", "linear"])
def test_cook_lawless_nadeau(weight):
    data = tied_events()
    times, at_risk, events, _ = literal.recurrent_counting(data)
    a = data.groupby("id")["a"].first().to_numpy()
    size = [at_risk[a == arm].sum(axis=0).clip(1e-300) for arm in (0, 1)]
    q = size[0] * size[1] / (size[0] + size[1]) * (times <= 6) * (6 - times if weight == "linear" else 1)
    rate = [events[a == arm].sum(axis=0) / size[arm] for arm in (0, 1)]
    variances = {
        "robust": sum((((events - at_risk * rate[arm])[a == arm] @ (q / size[arm])) ** 2).sum() for arm in (0, 1)),
        "poisson": sum((q**2 / size[arm]) @ rate[arm] for arm in (0, 1)),
    }
    fit = cs.mean_count(data, **EVENTS, horizon=6, method="unadjusted")
    for variance, expected in variances.items():
        assert_allclose(
            fit.test(weight, variance)[["statistic", "std_error"]].iloc[0], [q @ (rate[1] - rate[0]), np.sqrt(expected)]
        )


def test_the_adjusted_test_integrates_the_doubly_robust_curve():
    data = tied_events(100)
    times, at_risk, _, _ = literal.recurrent_counting(data)
    a, *x = data.groupby("id")[["a", "x1", "x3"]].first().to_numpy().T
    pi = literal.propensity(np.column_stack(x), a)
    size = [
        at_risk[a == arm].sum(axis=0) * (w @ at_risk) / w.sum() for arm, w in enumerate([(1 - a) / (1 - pi), a / pi])
    ]
    fit = cs.mean_count(data, **EVENTS, horizon=times[:6], trim=0)
    steps = np.diff(estimates(fit, term="difference"), prepend=0)
    expected = (size[0] * size[1] / (size[0] + size[1]) * (6 - times))[:6] @ steps
    assert fit.test("linear")["statistic"].iloc[-1] == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "dr_stack"},
        {"method": "dr_pseudo", "learners": "forest"},
        {"method": "dr_pseudo", "learners": "lasso"},
        {"method": "dr_pseudo", "outcome_model": GradientBoostingRegressor(n_estimators=10)},
    ],
)
def test_flexible_learners_agree_with_the_rate_model(options):
    analyse = partial(
        cs.mean_count, tied_events(400), **EVENTS | {"variance": None}, horizon=[3, 6], folds=3, resamples=50
    )
    fit, expected = analyse(**options), numbers(analyse())
    assert (np.abs(estimates(fit) - expected[:, 0]) < expected[:, 1]).all()
    assert fit.test()["variance"].tolist() == ["influence"] * 2


def test_the_super_learner_reports_four_weights():
    fit = cs.mean_count(tied_events(200), **EVENTS, horizon=[3, 6], method="dr_stack", folds=1)
    for name in ("stack", "treatment_stack"):
        assert fit.models[name].weights_.index.tolist() == ["mean", "linear", "neighbours", "forest"]


def with_starts(data):
    return data.assign(start=data.groupby("id")["time"].shift(fill_value=0))


def test_equivalent_layouts_give_the_same_answer():
    data = tied_events()
    analyse = partial(cs.mean_count, **EVENTS, horizon=[3, 6], method=PARAMETRIC, terminal="death")
    expected = numbers(analyse(data))
    assert_allclose(
        numbers(analyse(data.assign(id="p" + data["id"].astype(str)).sample(frac=1, random_state=0))), expected
    )
    assert_allclose(numbers(analyse(with_starts(data).sample(frac=1, random_state=0), start="start")), expected)
    redundant = data.duplicated(["id", "time"]) & (data["event"] == 0) & (data["death"] == 0)
    assert redundant.any()
    assert_allclose(numbers(analyse(data[~redundant])), expected)


def test_a_gap_is_time_not_at_risk():
    data = pd.DataFrame(
        {
            "id": [1, 1, 2, 2, 3],
            "start": [0, 4, 0, 3, 0],
            "time": [1, 5, 3, 5, 0],
            "event": [1, 0, 1, 0, 0],
            "a": [1, 1, 1, 1, 0],
        }
    )
    data = pd.concat([data, pd.DataFrame({"id": [4], "start": 0, "time": 5, "event": 1, "a": 0})])
    fit = cs.mean_count(data, **EVENTS | {"covariates": []}, start="start", horizon=5, method="unadjusted")
    assert estimates(fit)[:2].tolist() == [1, 1 / 2 + 1]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("start", 0, "overlapping"),
        ("start", 99, "ends before it starts"),
        ("a", 7, "column 'a'"),
        ("x3", 9.0, "column 'x3'"),
        ("death", 1, "after death"),
    ],
)
def test_an_impossible_history_names_the_subject(column, value, message):
    data = with_starts(tied_events())
    row = data.index[(data["start"] > 0) & (data["time"] < data.groupby("id")["time"].transform("max"))][0]
    data.loc[row, column] = value
    with pytest.raises(cs.InputError, match=rf"Subject {data.loc[row, 'id']} .*{message}"):
        cs.mean_count(data, **EVENTS, start="start", terminal="death", horizon=5)


def test_several_kinds_of_event_are_refused():
    with pytest.raises(cs.InputError, match="terminal="):
        cs.mean_count(tied_events().eval("event = event + 2 * death"), **EVENTS)


def test_resamples_that_fail_are_counted():
    data = tied_events(30)
    data["a"] = data["id"].isin(data.groupby("id")["time"].max().nlargest(2).index).astype(int)
    with pytest.warns(cs.FitWarning, match=r"\d+ of 100 bootstrap resamples could not be fitted"):
        cs.mean_count(data, **EVENTS | {"variance": "bootstrap"}, horizon=3, method="unadjusted", resamples=100)


def test_dependent_censoring_is_noticed():
    data = cs.simulation.simulate("su-terminal", 2000)
    with pytest.warns(cs.FitWarning, match="Censoring depends.*terminal="):
        cs.mean_count(data, **EVENTS)
    assert not cs.mean_count(data, **EVENTS, terminal="death").warnings


def test_the_papers_figures():
    fit = cs.mean_count(tied_events(200), **EVENTS, method=["dr_rate", "dr_pseudo"])
    assert len(fit.plot().get_legend().texts) == 4
    assert len(fit.plot_weights().get_xticks()) == 2
    assert len(fit.plot_residuals("x3").get_xticks()) == 4
    assert len(fit.plot_pseudo_residuals("x1", horizon=fit.to_frame()["time"].unique()[:3]).get_xticks()) == 6


def test_bias_and_coverage_with_deaths():
    summary = cs.simulation.study("su-terminal", n=500, replications=60, n_jobs=1).to_frame()
    robust = summary[summary["method"].str.startswith("dr_")]
    assert (robust["bias"].abs() < 3.5 * robust["bias_mcse"]).all() and (robust["coverage"] >= 0.86).all()


@pytest.mark.parametrize("method", ["g_pseudo", "dr_pseudo", "g_rate"])
def test_a_test_does_not_depend_on_the_other_horizons(method):
    analyse = partial(cs.mean_count, tied_events(150), **EVENTS, method=method)
    alone, among = (analyse(horizon=h).test()[["statistic", "std_error"]] for h in (2, [0.5, 2, 8]))
    assert_allclose(among.iloc[1], alone.iloc[0], rtol=1e-6)


def test_every_adjusted_test_has_the_same_weight():
    fit = cs.mean_count(tied_events(150), **EVENTS, horizon=1, method=PARAMETRIC[:-1])
    weights = fit.test()["statistic"] / estimates(fit, term="difference")  # Time 1 is the first.
    assert_allclose(weights, weights[0], rtol=1e-6)


def test_the_default_trim_spares_a_rare_treatment():
    data = cs.simulation.simulate("su-5", 6000)
    data["a"] = (data["id"] % 150 == 0).astype(int)
    analyse = partial(cs.mean_count, data, **EVENTS, horizon=0.4, method="ipw")
    assert_allclose(numbers(analyse()), numbers(analyse(trim=0)))
