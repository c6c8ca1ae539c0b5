"""Code that takes over above a size gives the answers of the code below it, through the public functions.

Each test moves a threshold across small data, and shows by a spy that only one of the two runs took the second path.
"""

import threading
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import COLUMNS, VISITS, tied_cohort, tied_events, visits

import causurv as cs

# Every private module that these tests reach into.
from causurv.data import limits
from causurv.effects import interpolation
from causurv.effects.hazard_difference import risk_set_sums as sums
from causurv.effects.risk import estimator as incidence
from causurv.effects.risk import scores
from causurv.effects.strategy_risk import outcome as regression
from causurv.effects.strategy_risk import pooled_logistic, tmle
from causurv.imputation import draws
from causurv.inference import reduction
from causurv.learners.forest import ensemble
from causurv.learners.linear import fractional, newton, standardised
from causurv.results.curves import traces
from causurv.runtime import threads

FEW = ["x", "flag", "g"]
MANY = [*FEW, "ward", *(f"code{j}" for j in range(10))]  # 18 columns.
DESIGNED = {"weights": "w", "cluster": "site"}
THREE_ARMS = {"treatment": "three", "reference": 0}
IMPUTED = {"covariates": [*FEW, "gappy", "gappy_flag"], "missing": "impute", "imputations": 2}
QUICK = {"resamples": 3, "n_jobs": 1}
RISKS = ["aipw", "g_formula", "ipw", "unadjusted"]
HAZARDS = ["balanced", "risk_set", "orthogonal", "regression", "ipw", "unadjusted"]
COUNTS = ["dr_rate", "dr_pseudo", "g_rate", "g_pseudo", "unadjusted"]
STRATEGIES = ["tmle", "g_formula", "ipw", "unadjusted"]


def with_covariates(data):
    """Add columns of every kind, fixed for each subject."""
    who = pd.factorize(data["id"])[0] if "id" in data else np.arange(len(data))
    rng, n = np.random.default_rng(1), who.max() + 1
    own = {f"code{j}": rng.binomial(1, share, n) for j, share in enumerate(np.linspace(0.2, 0.8, 10))}
    own |= {"x": rng.normal(size=n), "flag": rng.random(n) < 0.7, "g": rng.choice(list("uvw"), n)}
    own |= {"ward": rng.choice(list("abcde"), n), "w": rng.uniform(0.5, 2, n), "site": rng.integers(0, 60, n)}
    for name, values in {"gappy": rng.normal(size=n), "gappy_flag": rng.binomial(1, 0.6, n)}.items():
        own[name] = np.where(rng.random(n) < 0.1, np.nan, values)
    own["pair"] = np.arange(n) // 2
    data = data.assign(**{name: values[who] for name, values in own.items() if name not in data})
    return data.assign(three=data["a"] * (1 + who % 2)) if "a" in data else data


def on_cohort(function, grouped=False, **options):
    data = with_covariates(tied_cohort(600))
    data["time"] -= 0 if grouped else np.random.default_rng(2).random(len(data))
    return function(
        data,
        **COLUMNS
        | {
            "covariates": FEW,
            "horizon": 6,
        }
        | QUICK
        | options,
    )


risk, time_lost = partial(on_cohort, cs.risk, horizon=[3, 6]), partial(on_cohort, cs.time_lost)
restricted_mean, hazard_ratio = partial(on_cohort, cs.restricted_mean), partial(on_cohort, cs.hazard_ratio)
hazard_difference = partial(on_cohort, cs.hazard_difference)


def mean_count(**options):
    data = with_covariates(tied_events(400))
    data["time"] *= np.random.default_rng(2).uniform(16, 20, 400)[pd.factorize(data["id"])[0]]
    call = {"id": "id", "terminal": "death", "covariates": [*FEW, "x1"], "horizon": [50, 100], "variance": "influence"}
    return cs.mean_count(data, **COLUMNS | call | QUICK | options)


def strategy_risk(n=600, **options):
    call = {"id": "id", "start": "start", "time": "stop", "covariates": [*FEW, "level"], "step": 1, "horizon": [2, 4]}
    data = with_covariates(cs.simulation.simulate("strategies-dropout", n, seed=0))
    return cs.strategy_risk(data, **COLUMNS | call | QUICK | options)


def treatment_timing(design="yang-2", **options):
    call = {"covariates": [*FEW, "level"]} | QUICK
    return cs.treatment_timing(with_covariates(visits(500, design=design)), **VISITS | call | options)


def answers(fit, *more):
    """The table, the follow-ups that every result has, and those named in `more`."""
    tables = {"table": fit.to_frame(), "influence": fit.influence, "baseline": fit.baseline()}
    tables |= {"coefficients": fit.coefficients(), **fit.diagnostics()}
    arguments = {"subgroups": ["flag"], "sensitivity": [[0.5]]}
    tables |= {name: getattr(fit, name)(*arguments.get(name, [])) for name in more}
    return {"said": (fit.warnings, fit.notes)} | {k: pd.DataFrame(v) for k, v in tables.items() if v is not None}


def assert_same(found, expected, tolerance):
    """The same words, and numbers within `tolerance` of the largest in their column, or of 1 if that is less."""
    assert found.keys() == expected.keys() and found["said"] == expected["said"]
    for name in expected.keys() - {"said"}:
        one, other = (tables[name].select_dtypes(exclude="floating") for tables in (found, expected))
        pd.testing.assert_frame_equal(one, other, obj=name)
        one, other = (tables[name].select_dtypes("floating") for tables in (found, expected))
        pd.testing.assert_index_equal(one.columns, other.columns, obj=name)
        scale = np.abs(other.to_numpy()).max(axis=0, initial=1, where=np.isfinite(other.to_numpy(dtype=float)))
        np.testing.assert_allclose(one / scale, other / scale, rtol=0, atol=tolerance, err_msg=name)


def assert_within_errors(found, expected, share):
    """Estimates and standard errors differ by at most `share` of a standard error."""
    error = expected["std_error"].to_numpy()[:, None]
    known = error[:, 0] > 0
    one, other = (table[["estimate", "std_error"]].to_numpy() for table in (found, expected))
    assert known.any()
    np.testing.assert_allclose(one[known] / error[known], other[known] / error[known], rtol=0, atol=share)


@pytest.fixture(autouse=True)
def short_curves(monkeypatch):
    monkeypatch.setattr(traces, "_MOST_TIMES", 20)


@pytest.fixture
def spy(monkeypatch):
    """Gives a list that gains the positional arguments of each call to `owner.name`."""

    def spy(owner, name):
        calls, original = [], getattr(owner, name)

        def watched(*arguments, **options):
            calls.append(arguments)
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, watched)
        return calls

    return spy


STACK = cs.Stack([cs.Logistic()])  # Strategies reach Logistic only inside another learner.
MANY_ROWS = {
    "risk": (risk, {"covariates": MANY}, ["curve", "bands", "subgroups", "importance", "cate"]),
    "risk-sandwich": (risk, {"method": RISKS[:3], "variance": "sandwich", **DESIGNED}, ["curve", "subgroups"]),
    "risk-grouped": (risk, {"grouped": True, "method": RISKS[:3], "variance": "sandwich", **DESIGNED}, []),
    "risk-strata": (risk, {"covariates": "x + flag + strata(g)"}, []),
    "risk-folds": (risk, {"folds": 2, "repeats": 2, "per_arm": True}, ["subgroups"]),
    "risk-imputed": (risk, IMPUTED, ["subgroups"]),
    "risk-bootstrap": (risk, {"method": RISKS, "variance": "bootstrap"}, []),
    "risk-formula": (risk, {"outcome_model": "a * flag + I(code0 * 100 * 3) + g + x"}, ["cate"]),
    "time_lost-arms": (time_lost, {"method": RISKS, "variance": "sandwich", **THREE_ARMS}, ["subgroups"]),
    "restricted_mean": (restricted_mean, {"population": "overlap", **DESIGNED}, ["curve", "subgroups"]),
    "hazard_ratio": (hazard_ratio, {"method": ["aipw", "ipw", "unadjusted"], "covariates": MANY}, ["over_time"]),
    "hazard_ratio-folds": (hazard_ratio, {"kind": "subdistribution", "folds": 2, **DESIGNED}, ["over_time"]),
    "hazard_ratio-arms": (hazard_ratio, THREE_ARMS, []),
    "hazard_difference": (hazard_difference, {"method": HAZARDS, "covariates": MANY}, ["constancy"]),
    "hazard_difference-folds": (hazard_difference, {"censoring_model": True, "folds": 2, **DESIGNED}, []),
    "hazard_difference-arms": (hazard_difference, THREE_ARMS, []),
    "mean_count": (mean_count, {"method": COUNTS, "covariates": MANY}, ["curve", "residuals"]),
    "mean_count-ipw": (mean_count, {"method": "ipw"}, []),
    "mean_count-folds": (mean_count, {"censoring_model": True, "folds": 2, **DESIGNED}, []),
    "mean_count-imputed": (mean_count, IMPUTED | THREE_ARMS, []),
    "strategy_risk-stack": (strategy_risk, {"censoring_model": STACK, "folds": 2, **DESIGNED}, []),
    "timing": (treatment_timing, {"method": ["efficient", "discrete"], "steps": 8}, ["sensitivity"]),
    "timing-visits": (
        treatment_timing,
        {"design": "yang-own-visits", "method": "discrete", "covariates": [*MANY, "level"], **DESIGNED},
        [],
    ),
}


@pytest.mark.parametrize(("analyse", "options", "more"), MANY_ROWS.values(), ids=MANY_ROWS)
def test_fits_from_a_guess_and_in_many_blocks_give_the_plain_answers(monkeypatch, spy, analyse, options, more):
    pilots, bfgs = spy(newton, "_pilot_guess"), spy(newton, "_bfgs_guess")
    plain = answers(analyse(**options), *more)
    assert not pilots and not bfgs
    monkeypatch.setattr(limits, "MANY_ROWS", 1)
    monkeypatch.setattr(standardised, "BLOCK_ROWS", 250)
    large = answers(analyse(**options), *more)
    assert bfgs if "ward" in options.get("covariates", []) else pilots or bfgs
    assert_same(large, plain, 1e-6)
    assert_within_errors(large["table"], plain["table"], 1e-7)


STRATIFIED = {
    "risk": (risk, {"covariates": "x + flag + strata(g)", **DESIGNED}, ["curve", "subgroups", "cate"]),
    "different": (time_lost, {"outcome_model": "x + strata(a, g)", "censoring_model": "a + strata(flag)"}, ["curve"]),
    "folds": (risk, {"covariates": "x + strata(g)", "folds": 2, "per_arm": True}, []),
    "hazard_ratio": (hazard_ratio, {"covariates": "x + strata(g)", **THREE_ARMS}, ["over_time"]),
}


@pytest.mark.parametrize(("analyse", "options", "more"), STRATIFIED.values(), ids=STRATIFIED)
def test_strata_that_are_scored_apart_give_the_answers_of_those_scored_together(
    monkeypatch, spy, analyse, options, more
):
    tables, found, counts = spy(scores.FittedHazard, "increments"), [], []
    for fewest in (10**6, 45, 1):
        monkeypatch.setattr(scores, "_FEWEST_IN_STRATUM", fewest)
        tables.clear()
        fit = analyse(**options)
        counts.append(sum(len(call[3]) for call in tables))
        found.append(answers(fit, *more))
    assert counts[0] > counts[1] >= counts[2] == 0
    for other in found[1:]:
        assert_within_errors(other["table"], found[0]["table"], 1e-10)
        assert_same(other, found[0], 1e-8)  # A band takes the square root of a covariance, and so of its rounding.


# A model of the treatment whose coefficients are all finite. The default one has a term that separates these data.
FINITE = {"treatment_model": "previous + level + flag + I(start == 0)"}
PANELS = {
    "methods": {"method": STRATEGIES, "covariates": [*MANY, "level"]},
    "designed": DESIGNED | {"strategies": ["never", "start_by(2)", "start_when(level > 0.5)"]},
    "folds": {"folds": 2},
    "arms": THREE_ARMS | {"strategies": ["never", "always(1)", "always(2)"]},
}


@pytest.mark.parametrize("options", PANELS.values(), ids=PANELS)
def test_a_pooled_logistic_fit_that_streams_its_rows_is_the_one_that_holds_them(monkeypatch, spy, options):
    def builds_of_the_first_block():
        starts = [source for source, part in built if part == slice(0, 500)]
        return {sum(source is other for other in starts) for source in starts}

    built = spy(pooled_logistic.PooledDesign, "matrix")
    monkeypatch.setattr(pooled_logistic, "_BLOCK", 500)
    held = answers(strategy_risk(**options))
    assert max(builds_of_the_first_block()) == options.get("folds", 1)
    built.clear()
    monkeypatch.setattr(pooled_logistic, "_HELD_CELLS", 0)
    streamed = answers(strategy_risk(**options))
    assert min(builds_of_the_first_block()) >= 4 * options.get("folds", 1)
    assert_same(streamed, held, 0)


def test_blocks_that_split_steps_and_clusters_leave_the_pooled_logistic_fit_as_it_is(monkeypatch, spy):
    built = spy(pooled_logistic.PooledDesign, "matrix")
    whole = answers(strategy_risk(**FINITE, **DESIGNED))
    assert not any(part.start for _, part in built)
    monkeypatch.setattr(pooled_logistic, "_BLOCK", 97)
    monkeypatch.setattr(pooled_logistic, "_HELD_CELLS", 0)
    assert_same(answers(strategy_risk(**FINITE, **DESIGNED)), whole, 1e-12)
    assert any(part.start for _, part in built)


@pytest.mark.parametrize("options", [DESIGNED, {"folds": 2}])
def test_a_pooled_logistic_fit_from_a_pilot_is_close_to_the_strict_one(monkeypatch, spy, options):
    analyse, pilots = (
        partial(strategy_risk, 4000, covariates=["level", "flag"], **FINITE, **options),
        spy(pooled_logistic, "_pilot"),
    )
    strict = analyse()
    assert not pilots
    monkeypatch.setattr(pooled_logistic, "_PILOT_FROM", 0)
    loose = analyse()
    assert pilots and (loose.warnings, loose.notes) == (strict.warnings, strict.notes)
    assert_within_errors(loose.to_frame(), strict.to_frame(), 1e-7)
    assert_within_errors(loose.coefficients(), strict.coefficients(), 1e-5)


@pytest.mark.parametrize("pilot_from", [0, 20_000])
def test_a_term_that_separates_a_pooled_logistic_fit_has_no_coefficient(monkeypatch, tmp_path, pilot_from):
    monkeypatch.setattr(pooled_logistic, "_PILOT_FROM", pilot_from)
    fit = strategy_risk(4000, covariates=["level"], horizon=4)
    table = fit.coefficients().set_index(["model", "term"]).drop(columns="fold")
    separating = ("treatment, stopping", "restarted")
    assert table.loc[separating].isna().all() and np.isfinite(table.drop(separating)).all(axis=None)
    assert "restarted" in fit.report(tmp_path / "report.html").read_text()

    monkeypatch.setattr(pooled_logistic, "_diverging", lambda basis, step, *_: np.zeros(len(step), bool))
    unmasked = strategy_risk(4000, covariates=["level"], horizon=4)
    pd.testing.assert_frame_equal(fit.to_frame(), unmasked.to_frame(), check_exact=True)
    kept = fit.coefficients().dropna(subset="estimate")
    pd.testing.assert_frame_equal(kept, unmasked.coefficients().loc[kept.index], check_exact=True)


def test_a_term_that_separates_every_completed_table_has_no_pooled_coefficient():
    table = strategy_risk(4000, **IMPUTED | {"covariates": ["level", "gappy"], "horizon": 4}).coefficients()
    assert table.loc[table["estimate"].isna(), "term"].tolist() == ["restarted"]
    assert table["std_error"].isna().equals(table["estimate"].isna())


@pytest.mark.parametrize("rows", [60, 2000, 30_000])
@pytest.mark.parametrize("share", [0.5, 0.1])
@pytest.mark.parametrize("separates", [False, True])
def test_only_the_coefficients_that_run_off_are_missing(rows, share, separates):
    rng = np.random.default_rng(0)
    x, year, flag = rng.normal(size=rows), rng.integers(2000, 2006, rows), np.arange(rows) < share * rows
    matrix = np.array([x, (x + 30) ** 2, year, flag])  # Nearly collinear, and far from zero.
    kind = np.where(flag, (np.arange(rows) % 2 == 0) | separates, rng.logistic(size=rows) < x).astype(np.int8)
    source = SimpleNamespace(names=("x", "square", "year", "flag"), matrix=lambda part: matrix[:, part])
    fit = pooled_logistic._logistic(source, kind, rng.uniform(0.5, 2, rows), None, shrinks=False)[1]
    assert np.isnan(fit.estimates).tolist() == [False] * 4 + [separates]


@pytest.mark.parametrize("options", [*PANELS.values(), {"horizon": np.arange(1, 7)}], ids=[*PANELS, "horizons"])
def test_looser_sequential_regressions_are_close_to_the_strict_ones(monkeypatch, spy, options):
    warm, passes = spy(regression.Logistics, "_warm_start"), spy(fractional, "_moments")
    fits = spy(fractional, "fit")

    def analyse():
        fit = strategy_risk(2500, **options)
        return fit.curve() if "horizon" in options else fit.to_frame(), (fit.warnings, fit.notes)

    strict, said = analyse()
    assert not warm and max(call[-1] for call in fits) < 1e-6
    assert all(coef.dtype == np.float64 for _, coef, _ in passes)
    monkeypatch.setattr(regression, "_MANY_ROWS", 1000)  # The least at which a warm start has rows to thin.
    loose, also_said = analyse()
    assert bool(warm) == ("folds" not in options)
    assert any(coef.dtype == np.float32 for _, coef, _ in passes) == ("horizon" in options)
    assert max(call[-1] for call in fits) > 1e-6
    assert also_said == said
    assert_within_errors(loose, strict, 2e-4)


def test_resamples_on_threads_are_those_taken_in_turn(monkeypatch):
    workers, solve = set(), incidence.RiskEstimator.solve
    monkeypatch.setattr(threads, "_cores", lambda: 2)
    monkeypatch.setattr(
        incidence.RiskEstimator,
        "solve",
        lambda *given, **named: workers.add(threading.get_ident()) or solve(*given, **named),
    )
    analyse = partial(risk, variance="bootstrap", resamples=6, n_jobs=2)
    in_turn = answers(analyse())
    assert len(workers) == 1
    monkeypatch.setattr(incidence.RiskEstimator, "is_heavy", True)
    assert_same(answers(analyse()), in_turn, 0)
    assert len(workers) > 1


def test_strategies_on_threads_are_those_taken_in_turn(monkeypatch, spy):
    threaded = spy(tmle, "thread_map")
    monkeypatch.setattr(threads, "_cores", lambda: 2)
    in_turn = answers(strategy_risk(), "curve")
    assert not threaded
    monkeypatch.setattr(tmle, "_CELLS_FOR_THREADS", 0)
    assert_same(answers(strategy_risk(n_jobs=2), "curve"), in_turn, 0)
    assert threaded


@pytest.mark.parametrize("options", [{"method": HAZARDS[:3]}, {"folds": 2, **DESIGNED}])
def test_blocks_of_hazards_that_are_made_anew_are_those_that_are_kept(monkeypatch, spy, options):
    def repeats():
        return len(built) - len({(id(owner), rows[0]) for owner, rows in built})

    built = spy(sums.BlockSums, "_block")
    monkeypatch.setattr(sums, "_BLOCK_CELLS", 60_000)
    kept = answers(hazard_difference(censoring_model=True, **options), "constancy")
    assert built and not repeats()
    monkeypatch.setattr(sums, "_CACHED_CELLS", 0)
    assert_same(answers(hazard_difference(censoring_model=True, **options), "constancy"), kept, 0)
    assert repeats()


@pytest.mark.parametrize(
    ("analyse", "options"),
    [
        (risk, {"method": "ipw", "variance": "sandwich", "cluster": "pair"}),
        (mean_count, {}),
        (strategy_risk, {}),
    ],
)
def test_a_curve_from_folded_deviations_keeps_its_errors_and_nearly_its_band(monkeypatch, spy, analyse, options):
    foldings = spy(reduction, "_folded")
    exact = analyse(**options).curve()
    assert foldings and all(len(deviations) == rows for deviations, rows in foldings)
    units = foldings[0][1]
    foldings.clear()
    monkeypatch.setattr(reduction, "_HELD_CELLS", 0)
    monkeypatch.setattr(reduction, "_FEWEST_HELD_ROWS", units * 3 // 4)
    folded = analyse(**options).curve()
    assert foldings and all(len(deviations) > rows for deviations, rows in foldings)
    bands = list(exact.filter(like="band"))
    assert_same(*({"said": (), "curve": curve.drop(columns=bands)} for curve in (folded, exact)), 1e-12)
    rows = (exact["term"] == "difference") & (exact["std_error"] > 0)
    in_errors = (curve.loc[rows, bands].div(exact["std_error"][rows], axis=0) for curve in (folded, exact))
    np.testing.assert_allclose(*in_errors, rtol=0, atol=0.06)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (cs.hazard_ratio, {}),
        (cs.hazard_ratio, {"kind": "subdistribution"}),
        (cs.risk, {}),
    ],
)
def test_a_grid_of_times_moves_no_estimate_by_much_of_its_error(function, options):
    data = cs.simulation.simulate("ziersen", 3000, seed=0)
    call = COLUMNS | {"covariates": ["x1", "x2", "x3"], "horizon": 30} | options
    exact, coarse = (function(data, **call, max_times=most) for most in (None, 1000))
    assert [any("grid" in note for note in fit.notes) for fit in (exact, coarse)] == [False, True]
    assert coarse.warnings == exact.warnings
    assert_within_errors(coarse.to_frame(), exact.to_frame(), 0.01)


def test_fewer_and_thinner_trees_move_no_estimate_by_much_of_its_error(monkeypatch):
    grown, choose = set(), ensemble.Forest._sizes
    monkeypatch.setattr(ensemble.Forest, "_sizes", lambda *given: grown.add((found := choose(*given))[0]) or found)
    full = risk(learners="forest", folds=2).to_frame()
    assert grown == {200}
    grown.clear()
    monkeypatch.setattr(ensemble, "_FULL_FOREST_ROWS", 75)
    assert_within_errors(risk(learners="forest", folds=2).to_frame(), full, 0.4)
    assert grown and max(grown) < 200


def test_categories_imputed_by_quasi_newton_steps_are_the_same_draws(monkeypatch, spy):
    data = with_covariates(tied_cohort(600))
    data.loc[::8, "ward"] = None
    call = COLUMNS | IMPUTED | {"covariates": [*FEW, "ward"], "horizon": 6, "n_jobs": 1}
    calls = spy(draws.Logistic, "_newton")
    first = cs.risk(data, **call)
    assert calls
    calls.clear()
    monkeypatch.setattr(draws, "_MOST_NEWTON_COEFFICIENTS", 0)
    second = cs.risk(data, **call)
    assert not calls and (second.warnings, second.notes) == (first.warnings, first.notes)
    assert_within_errors(second.to_frame(), first.to_frame(), 1e-10)


@pytest.mark.parametrize(("analyse", "method"), [(hazard_difference, HAZARDS[:3]), (mean_count, ["dr_rate", "g_rate"])])
def test_more_chebyshev_nodes_change_nothing(monkeypatch, spy, analyse, method):
    bases = spy(interpolation.Interpolant, "basis")
    usual = answers(analyse(method=method))
    nodes = max(len(interpolant.nodes) for interpolant, _ in bases)
    monkeypatch.setattr(interpolation, "_DIGITS", 36)
    assert_same(answers(analyse(method=method)), usual, 1e-11)
    assert max(len(interpolant.nodes) for interpolant, _ in bases) > 2 * nodes
