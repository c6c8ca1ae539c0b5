"""The marginal hazard ratio against literal sums, outside values and its own invariances."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special
from support import assert_influence_is_derivative

import causurv as cs
from causurv.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::causurv.FitWarning")
COLUMNS = {"time": "time", "event": "event", "treatment": "a"}
NUMBERS = ["estimate", "std_error"]


def cohort(n=300, seed=0, arms=2):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    a = np.argmax(rng.gumbel(size=(n, arms)) + 0.4 * x[:, None] * np.arange(arms), axis=1)
    times = rng.exponential(1 / np.array([0.1 + 0 * x, 0.25 * np.exp(0.4 * x - 0.4 * a), 0.15 + 0 * x]))
    return pd.DataFrame({"time": times.min(axis=0), "event": times.argmin(axis=0), "a": a, "x": x})


def fit(data, **options):
    return cs.hazard_ratio(data, **COLUMNS | {"covariates": ["x"], "horizon": 3, "n_jobs": 1} | options)


def logs(table):
    return np.column_stack([np.log(table["estimate"]), table["std_error"] / table["estimate"]])


def rounded_up(data, per_unit=1):
    return data.assign(time=np.ceil(per_unit * data["time"]) / per_unit)


def literal_root(terms, grouped):
    """Solve Cox's equation. Each term has the two arms' steps, and their shares at risk before and after it."""

    def score(u, b, step, before, after):
        hazard = np.log(before / after)
        at_risk = before * np.exp(-hazard * u)
        events = step * np.exp(-hazard * u) / special.exprel(-hazard) if grouped else step
        return events[1] - events.sum() * at_risk[1] * np.exp(b) / (at_risk[0] + at_risk[1] * np.exp(b))

    def total(b):
        return sum(integrate.quad(score, 0, 1, (b, *term))[0] if grouped else score(0, b, *term) for term in terms)

    return optimize.brentq(total, -5, 5, xtol=1e-14)


def literal(data, weights, cause, kind, grouped, start=0, end=3):
    """The root of Cox's equation on each arm's weighted Aalen-Johansen curve."""
    time, event, arm = (data[name].to_numpy() for name in COLUMNS.values())
    free, risk, terms = np.ones(2), np.zeros(2), []
    for s in np.unique(time[time <= end]):
        at_risk, own, ending = (
            np.bincount(arm, weights * rows)
            for rows in (time >= s, (time == s) & (event == cause), (time == s) & (event > 0))
        )
        step, left = free * own / at_risk, free * (1 - ending / at_risk)
        if s > start:
            terms.append((step, free, left) if kind == "cause-specific" else (step, 1 - risk, 1 - risk - step))
        free, risk = left, risk + step
    return literal_root(terms, grouped)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("kind", ["cause-specific", "subdistribution"])
def test_it_is_the_literal_root_with_its_derivative_in_the_weights(kind, grouped):
    data = rounded_up(cohort(60), 2) if grouped else cohort(60)
    found, ones = fit(data, method="unadjusted", kind=kind), np.ones(60)
    for row, cause in enumerate((1, 2)):
        root, ratio = literal(data, ones, cause, kind, grouped), found.to_frame()["estimate"][row]
        moves = [(literal(data, ones + 1e-6 * one, cause, kind, grouped) - root) / 1e-6 for one in np.eye(60)[::4]]
        assert np.log(ratio) == pytest.approx(root, abs=1e-9)
        np.testing.assert_allclose(found.influence[row].to_numpy()[::4] / 60 / ratio, moves, atol=1e-5)


def test_periods_tile_the_follow_up_and_solve_their_own_equations():
    data = rounded_up(cohort(400), 10)
    periods = fit(data, method="unadjusted").over_time().query("cause == 1")
    assert len(periods) > 2 and [*periods["start"], 3] == [0, *periods["time"]]
    roots = [
        literal(data, np.ones(400), 1, "cause-specific", True, one.start, one.time) for one in periods.itertuples()
    ]
    np.testing.assert_allclose(np.log(periods["estimate"]), roots, atol=1e-9)


@pytest.mark.parametrize("population", ["all", "treated", "overlap"])
def test_every_method_solves_the_equation_on_the_curves_of_risk(population):
    data = rounded_up(cohort(150), 4)
    options = {"method": ["aipw", "g_formula", "ipw"], "population": population, "folds": 2, "resamples": 2}
    risks = cs.risk(data, **COLUMNS, covariates=["x"], horizon=np.arange(13) / 4, **options).to_frame()
    for row in fit(data, **options).to_frame().itertuples():
        own = risks[risks["method"] == row.method]
        curves = np.array([own.loc[own["term"] == term, "estimate"] for term in ("control", "treated")]).reshape(
            2, 2, -1
        )
        steps, free = np.diff(curves[:, row.cause - 1]).T, 1 - curves.sum(axis=1).T
        root = literal_root(list(zip(steps, free[:-1], free[1:])), grouped=True)
        assert np.log(row.estimate) == pytest.approx(root, abs=1e-9)


@pytest.mark.parametrize("kind", ["cause-specific", "subdistribution"])
def test_grouped_times_give_the_ratios_of_the_exact_times(kind):
    data = cohort(4000, arms=3).query("event > 0")
    options = {"kind": kind, "reference": 0, "censored": None, "method": ["aipw", "unadjusted"]}
    exact = logs(fit(data, **options).to_frame())
    for per_year in (1, 4, 12):
        grouped = logs(fit(rounded_up(data, per_year), **options).to_frame())
        assert (np.abs(grouped[:, 0] - exact[:, 0]) < 0.2 * exact[:, 1]).all()
        np.testing.assert_allclose(grouped[:, 1], exact[:, 1], rtol=0.02)


def test_whole_years_give_the_true_ratio():
    design = cs.simulation.designs()["hazard-ratio-whole-years"]
    found = design.analyses["default"](cs.simulation.simulate(design, 60_000, seed=1), 0)
    row = found.to_frame().iloc[0]
    assert abs(row.estimate - design.truth["ratio"]["value"]) < 3 * row.std_error
    assert any("as an interval" in said for said in found.notes)


def test_proportional_hazards_in_a_life_table_give_the_ratio_of_cloglog_regression():
    """R 4.2.2: glm(cbind(events, at_risk - events) ~ factor(time) + a, binomial("cloglog")) has -0.8282129947."""
    counts = [400, 240, 144, 216, 200, 160, 128, 512]
    table = pd.DataFrame({"time": [1, 2, 3, 3] * 2, "event": [1, 1, 1, 0] * 2, "a": np.repeat([0, 1], 4), "w": counts})
    found = fit(table.loc[table.index.repeat(counts)], covariates=[], method="unadjusted")
    assert logs(found.to_frame())[0, 0] == pytest.approx(-0.8282129947, abs=1e-9)


def test_rotterdam_in_whole_years_is_near_cloglog_regression():
    """R 4.2.2, on the first five years' rows from survSplit: glm(any ~ factor(year) + hormon, binomial("cloglog")).

    The two average the years' ratios with other weights. With Breslow's ties coxph (survival 3.5.3) has -0.2034.
    """
    data = cs.datasets.rotterdam().assign(any=lambda d: d["event"] != "censored")
    data["year"] = np.ceil(data["days"] / 365.25)
    found = cs.hazard_ratio(data, time="year", event="any", treatment="hormon", covariates=[], horizon=5)
    np.testing.assert_allclose(logs(found.to_frame()), [[-0.22317, 0.08645]], atol=0.002)


def test_an_interval_that_empties_both_arms_says_nothing():
    data = rounded_up(cohort(400).query("event == 1"))
    lumped = data.assign(time=data["time"].clip(upper=4))
    options = {"censored": None, "method": ["aipw", "unadjusted"]}
    last, before = (fit(lumped, horizon=horizon, **options).to_frame() for horizon in (4, 3))
    np.testing.assert_allclose(last[NUMBERS], before[NUMBERS], rtol=1e-6)


def test_an_interval_that_empties_one_arm_keeps_the_influence_right():
    data = rounded_up(cohort(80).query("event == 1")).reset_index(drop=True)
    data["time"] = data["time"].clip(upper=np.where(data["a"] == 0, 3, np.inf))
    assert_influence_is_derivative(partial(fit, censored=None, method="unadjusted"), data)


def test_rotterdam_has_the_value_of_literal_sums():
    data = cs.datasets.rotterdam().assign(any=lambda d: d["event"] != "censored")
    columns = {"time": "days", "event": "any", "treatment": "hormon", "covariates": ["age", "meno", "nodes"]}
    found = cs.hazard_ratio(data, **columns, horizon=1826, trim=0)
    np.testing.assert_allclose(logs(found.to_frame()), [[-0.356114, 0.101673]], atol=1e-6)


def test_without_covariates_it_is_near_coxph():
    """R's coxph(Surv(pmin(days, 1826), event != "censored" & days <= 1826) ~ hormon, ties = "breslow")."""
    data = cs.datasets.rotterdam().assign(any=lambda d: d["event"] != "censored")
    found = cs.hazard_ratio(data, time="days", event="any", treatment="hormon", covariates=[], horizon=1826)
    log_ratio, error = logs(found.to_frame())[0]
    assert log_ratio == pytest.approx(-0.21668, abs=0.086303 / 10)
    assert error == pytest.approx(0.086303, rel=0.05)


def test_order_units_shifts_and_threads_do_not_matter():
    data = cohort()
    changed = data.sample(frac=1, random_state=1).assign(time=lambda d: 7 * d["time"], x=lambda d: d["x"] + 50)
    found = fit(changed, horizon=21, n_jobs=2).to_frame()
    np.testing.assert_allclose(found[NUMBERS], fit(data).to_frame()[NUMBERS], rtol=1e-6)


@pytest.mark.parametrize("grouped", [False, True])
def test_integer_weights_are_repeated_rows_in_clusters(grouped):
    data = (rounded_up(cohort()) if grouped else cohort()).assign(w=np.arange(300) % 3 + 1, unit=np.arange(300))
    repeated = fit(data.loc[data.index.repeat(data["w"])].reset_index(drop=True), cluster="unit", trim=0)
    weighted = fit(data, weights="w", trim=0)
    np.testing.assert_allclose(weighted.to_frame()[NUMBERS], repeated.to_frame()[NUMBERS], rtol=1e-6)


def test_any_pair_of_arms_is_that_of_another_reference():
    data = cohort(500, arms=3)
    first, other = (fit(data, reference=arm, outcome_model="x", per_arm=True) for arm in (0, 2))
    for arm in (0, 1):
        expected = other.to_frame().query("arm == @arm").reset_index(drop=True)
        pd.testing.assert_frame_equal(first.contrast(arm, 2), expected, rtol=1e-5)


def test_the_bootstrap_agrees_with_the_influence_function():
    data = cohort()
    resampled = fit(data, variance="bootstrap", resamples=60).to_frame()
    np.testing.assert_allclose(resampled[NUMBERS], fit(data).to_frame()[NUMBERS], rtol=0.3)


def test_imputations_pool_on_the_log_scale_and_the_result_pickles_and_reports(tmp_path):
    data = cohort(500, arms=3)
    tables = [data.assign(x=data["x"] + np.random.default_rng(seed).normal(size=500)) for seed in range(2)]
    whole, parts = pickle.loads(pickle.dumps(fit(tables, reference=0))), [fit(one, reference=0) for one in tables]
    for ask in (lambda f: f.to_frame(), lambda f: f.over_time(), lambda f: f.contrast(1, 2)):
        each = np.array([logs(ask(part)) for part in parts])
        variance = (each[..., 1] ** 2).mean(axis=0) + 1.5 * each[..., 0].var(axis=0, ddof=1)
        np.testing.assert_allclose(logs(ask(whole)), np.column_stack([each[..., 0].mean(axis=0), variance**0.5]))
    assert "cause-specific hazard ratio of cause 1" in str(whole.finding())
    assert "CoxAIPW" in whole.report(tmp_path / "ratio.html").read_text()


def test_the_default_horizon_leaves_a_tenth_of_each_arm_at_risk():
    data = cohort()
    horizon = fit(data, horizon=None).to_frame()["time"][0]
    assert (data["time"] >= horizon).groupby(data["a"]).mean().min() >= 0.1
    assert (data["time"] > horizon).groupby(data["a"]).mean().min() < 0.1


def test_the_summary_counts_each_arms_events():
    data = cohort()
    events = data.query("event == 1 and time <= 3").groupby("a").size()
    cells = " ".join(map(str, fit(data).summary().iloc[0]))
    assert all(str(count) in cells for count in events)


def test_labels_rename_the_plot_and_the_report(tmp_path):
    found, labels = fit(cohort()), {"a": "Drug", "x": "Frailty", "cause=1": "relapse"}
    legend = found.plot(labels=labels).get_legend().get_texts()[0].get_text()
    page = found.report(tmp_path / "ratio.html", labels=labels).read_text()
    assert "relapse" in legend and "Drug" in legend
    assert all(said in page for said in ("ratio for Drug", "ratio of relapse", "drew on Frailty"))


def test_few_events_are_warned_of_and_none_leave_the_ratio_out():
    data = cohort()
    rare = data.index[(data["event"] == 2) & (data["a"] == 1) & (data["time"] < 3)]
    few, none = (fit(data.drop(rows)) for rows in (rare[3:], rare))
    assert any("only 3 subjects" in said for said in few.warnings)
    assert any("left out" in said for said in none.warnings) and none.to_frame()["cause"].tolist() == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "marginal"}, "kind"),
        ({"horizon": [1, 2]}, "single positive time"),
        ({"horizon": 1000}, "beyond follow-up"),
        ({"method": "ipw", "variance": "influence"}, "no influence function"),
    ],
)
def test_refusals(options, message):
    data = cohort()
    with pytest.raises(cs.InputError, match=message):
        fit(data.assign(event=data["event"].where(data["time"] < 4, 0)), **options)


def test_the_subcommand(tmp_path, capsys):
    cohort().to_csv(tmp_path / "cohort.csv", index=False)
    flags = "--time time --event event --treatment a --covariates x --kind subdistribution --over-time --horizon 3"
    with pytest.raises(SystemExit) as stopped:
        main(["hazard-ratio", str(tmp_path / "cohort.csv"), *flags.split()])
    assert stopped.value.code == 0 and "subdistribution" in capsys.readouterr().out
