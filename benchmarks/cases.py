"""What is timed. `run` includes the nuisance fits and the standard errors; it may return a remark."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse, special

import causurv as cs
from causurv.learners.forest.ensemble import RegressionForest
from causurv.simulation.designs import hou, rava, su, sustained, ziersen

COLUMNS = {"time": "time", "event": "event", "treatment": "a"}
WEIBULL = COLUMNS | {"covariates": ziersen.COVARIATES, "horizon": 30}


@dataclass(frozen=True)
class Case:
    size: int
    make: Callable
    run: Callable
    target: str
    peer: str | None = None
    scales: bool = True
    warm_up: bool = True


def time_lost(data):
    row = cs.time_lost(data, **WEIBULL).to_frame().iloc[2]
    return f"{(row.estimate + 9.616) / row.std_error:+.1f} SE from the truth"


def curves(data):
    return f"{cs.risk(data, **WEIBULL).curve()['time'].nunique()} times"


def grid_error(data):
    shifts = []
    for function in (cs.risk, cs.time_lost):
        options = WEIBULL | {"horizon": [10, 20, 30], "method": ["aipw", "g_formula", "ipw", "unadjusted"]}
        exact, coarse = (function(data, **options, max_times=most).to_frame() for most in (None, 2000))
        shifts.append(((coarse.estimate - exact.estimate) / exact.std_error).abs().max())
    return f"the grid moves an estimate by at most {max(shifts):.1%} of its SE"


def run_command(line, folder, emptied):
    """Run causurv in `folder`, which is also where the environment variables in `emptied` put their caches."""
    environment = os.environ | dict.fromkeys(emptied, folder)
    command = [sys.executable, "-m", "causurv", *line.split()]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return "memory is not the command's"


def demo(_, compiled):
    with tempfile.TemporaryDirectory() as folder:
        return run_command(
            "demo", folder, [] if compiled else ["NUMBA_CACHE_DIR", "MPLCONFIGDIR", "PYTHONPYCACHEPREFIX"]
        )


def small_analysis(data, compiled):
    """From starting Python to its exit. pip compiles Python's bytecode, so a first run lacks only the kernels."""
    line = "risk cohort.csv --time time --event event --treatment a --covariates x1,x2,x3,x4 --horizon 30"
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "cohort.csv", index=False)
        return run_command(line, folder, [] if compiled else ["NUMBA_CACHE_DIR"])


def show_help(_):
    subprocess.run([sys.executable, "-m", "causurv", "risk", "--help"], check=True, capture_output=True)
    return "memory is not the command's"


def hazards(data, **options):
    return cs.hazard_difference(data, **COLUMNS, covariates=["z1", "z2"], **options)


def dense_lasso(data):
    return cs.Logistic(penalty="cv").fit(data.iloc[:, 3:].to_numpy(), data["a"])


def claims(data, **options):
    cohort, features, *extra = data
    options |= {"treatment_features": extra[0]} if extra else {}
    fit = cs.hazard_difference(cohort, **COLUMNS, covariates=[], features=features.matrix, learners="lasso", **options)
    chosen = fit.diagnostics()["penalties"].groupby("model", sort=False)["selected"].mean()
    return f"selected {' and '.join(f'{size:.0f}' for size in chosen)} columns"


def claims_by_region(n, rng):
    """The commonest 36,933 region-by-code interactions bring the treatment model to 43,466 columns."""
    cohort, features = hou.claims(n, rng)
    region = rng.integers(12, size=n)
    crossed = sparse.hstack([features.matrix.multiply((region == r)[:, None]) for r in range(12)], "csc")
    crossed.eliminate_zeros()
    return cohort, features, crossed[:, np.argsort(-np.diff(crossed.indptr))[:36_933]].tocsr()


def forest(data):
    X, y = data[ziersen.COVARIATES].to_numpy(), (data["time"], data["event"] == 1)
    model = cs.HazardForest(100).fit(X, y)
    return model.predict_cumulative_hazard(np.resize(X, (1000, 4)), model.event_times_)


def paper_analysis(data):
    """Every forest has 500 trees, the importance regressions' too."""
    trees = {"outcome_model": cs.HazardForest(500), "censoring_model": cs.HazardForest(500)}
    fit = cs.time_lost(
        data, **WEIBULL, learners="forest", treatment_model=RegressionForest(500, min_samples_leaf="sqrt"), **trees
    )
    return fit.importance(learner=RegressionForest(500, min_samples_leaf=10))


def fourteen_covariates(n, rng):
    return ziersen.generate(n, rng).assign(**{f"x{k}": rng.binomial(1, 0.25, n) for k in range(5, 15)})


def application(data):
    covariates = [f"x{k}" for k in range(1, 15)]
    return cs.time_lost(data, **WEIBULL | {"covariates": covariates}, learners="forest").importance()


def many_covariates(n, rng):
    """A hundred binary covariates of a byte each, held by 2% to 50%, beside the four continuous ones."""
    codes = {f"c{k}": (rng.random(n) < share).astype(np.int8) for k, share in enumerate(np.geomspace(0.02, 0.5, 100))}
    return pd.concat([ziersen.generate(n, rng), pd.DataFrame(codes)], axis=1)


def wide_risk(data):
    return risk(data, covariates=list(data.columns.drop(COLUMNS.values())))


def risk(data, **options):
    row = cs.risk(data, **WEIBULL | options).to_frame().iloc[2]
    return f"{(row.estimate + 0.5657) / row.std_error:+.1f} SE from the truth"


def three_arms(n, rng):
    """The Weibull design, with the treated split in two by x3."""
    data = ziersen.generate(n, rng)
    return data.assign(a=data["a"] * (1 + (rng.random(n) < 0.5 + 0.3 * data["x3"])))


def incomplete(n, rng):
    """Twenty covariates. Two numbers, two binary ones and a category are each missing in a fifth."""
    data = ziersen.generate(n, rng).assign(**{f"x{k}": rng.binomial(1, 0.25, n) for k in range(5, 13)})
    data = data.assign(**{f"x{k}": rng.normal(size=n) for k in range(13, 20)}, x20=rng.choice(list("abcd"), n))
    return data.assign(**{name: data[name].mask(rng.random(n) < 0.2) for name in ("x1", "x2", "x5", "x6", "x20")})


def imputed(data):
    return cs.risk(data, **WEIBULL | {"covariates": [f"x{k}" for k in range(1, 21)]}, missing="impute")


def counts(data, **options):
    cs.mean_count(data, id="id", **COLUMNS, covariates=["x1", "x2", "x3"], **options)
    return f"{data['event'].sum():,} events"


def long_follow_up(n, rng):
    """Sixty months and ten covariates. Events and dropout are rarer than in the design, so that most rows remain."""
    id, fixed = np.arange(n), rng.normal(size=(n, 5))
    level, a, rows = rng.normal(size=(n, 5)), np.zeros(n, dtype=int), []
    for month in range(60):
        a = rng.binomial(
            1, special.expit(0.2 * fixed[id, 0] + 0.3 * level[:, 0] + np.where(a, 4.5, -4.5 if month else 0))
        )
        event = rng.binomial(1, special.expit(-5.2 + 0.5 * level[:, 0] + 0.3 * fixed[id, 0] - 0.4 * a))
        columns = {"id": id, "start": month, "stop": month + 1, "a": a, "event": event}
        rows.append(pd.DataFrame(columns | {f"x{k}": one for k, one in enumerate([*fixed[id].T, *level.T])}))
        stays = (event == 0) & (rng.random(len(id)) > 0.005)
        id, a = id[stays], a[stays]
        level = 0.9 * level[stays] - 0.05 * a[:, None] + rng.normal(0, 0.4, (len(id), 5))
    return pd.concat(rows).sort_values(["id", "start"], ignore_index=True)


def strategies(data, curve=False):
    columns = {"id": "id", "start": "start", "time": "stop", "event": "event", "treatment": "a"}
    covariates = list(data.columns.difference(columns.values()))
    fit = cs.strategy_risk(data, **columns, covariates=covariates, step=1, horizon=data["start"].max() + 1)
    if curve:
        fit.curve()
    return f"{len(data):,} rows"


def timing(data):
    columns = {"id": "id", "time": "time", "treatment_time": "started", "outcome": "y", "end": "end"}
    cs.treatment_timing(data, **columns, covariates=["fixed", "level"], horizon=2, variance="influence")
    return f"{len(data):,} visits"


def read_csv(content):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "cohort.csv").write_bytes(content)
        cs.read(path)
    return f"{len(content) / 1e6:.0f} MB, written and read"


weibull, scenario_3, scenario_8 = ziersen.generate, partial(rava.generate, 3), partial(rava.generate, 8)
few_events = partial(su.generate, baseline=5, frailty=0.25, ratio=0.8)
many_events = partial(su.generate, baseline=20, frailty=0.25, ratio=0.8)
designs = cs.simulation.designs()

CASES = {
    "help": Case(300, weibull, show_help, "0.3 s", scales=False),
    "first-command": Case(1000, weibull, partial(small_analysis, compiled=False), "6 s", scales=False, warm_up=False),
    "later-command": Case(1000, weibull, partial(small_analysis, compiled=True), "2 s", scales=False),
    "first-demo": Case(1546, weibull, partial(demo, compiled=False), "30 s", scales=False, warm_up=False),
    "later-demo": Case(1546, weibull, partial(demo, compiled=True), "a few seconds", scales=False),
    "risk": Case(4000, weibull, partial(cs.risk, **WEIBULL), "30x", "riskRegression"),
    "three-arms": Case(
        4000, three_arms, partial(cs.risk, **WEIBULL, reference=0), "30x", "riskRegression", scales=False
    ),
    "risk-wide": Case(1_000_000, many_covariates, wide_risk, "15 s, 2 GB", "numpy"),
    "risk-huge": Case(10_000_000, weibull, risk, "40 s, 3 GB"),
    "risk-forest": Case(100_000, weibull, partial(risk, learners="forest"), "25 s, 1.5 GB"),
    "risk-stack": Case(5000, weibull, partial(risk, learners="stack"), "4 s", scales=False),
    "curves": Case(1_000_000, weibull, curves, "30 s, 1.5 GB", scales=False),
    "three-arms-large": Case(
        1_000_000, three_arms, partial(cs.risk, **WEIBULL, reference=0), "twice that of two arms", scales=False
    ),
    "imputation": Case(50_000, incomplete, imputed, "60 s, 1.5 GB", scales=False),
    "time-lost": Case(16_000, weibull, partial(cs.time_lost, **WEIBULL), "3x", "mets"),
    "time-lost-large": Case(1_000_000, weibull, time_lost, "20 s, 1.5 GB"),
    "hazard-ratio-large": Case(1_000_000, weibull, partial(cs.hazard_ratio, **WEIBULL), "12 times a tenth"),
    "grid": Case(20_000, weibull, grid_error, "5% of an SE", scales=False, warm_up=False),
    "risk-set": Case(1000, scenario_3, partial(hazards, method="risk_set"), "0.05 s"),
    "balanced-large": Case(1_000_000, scenario_3, hazards, "10 s, 1.5 GB"),
    "risk-set-large": Case(1_000_000, scenario_3, partial(hazards, method="risk_set"), "30 s, 1.5 GB"),
    "balanced-censoring": Case(100_000, scenario_8, partial(hazards, censoring_model=True), "60 s, 1.5 GB"),
    "risk-set-censoring": Case(
        100_000, scenario_8, partial(hazards, method="risk_set", censoring_model=True), "60 s, 1.5 GB"
    ),
    "lasso-dense": Case(1500, partial(hou.generate, "2", "1"), dense_lasso, "2x", "glmnet"),
    "claims": Case(49_973, hou.claims, partial(claims, folds=1), "1x, 1.5 GB", "glmnet"),
    "claims-cross-fitted": Case(49_973, hou.claims, claims, "8 times `claims`"),
    "claims-by-region": Case(49_973, claims_by_region, partial(claims, folds=1), "3 GB"),
    "forest": Case(4000, weibull, forest, "20x", "scikit-survival"),
    "forest-large": Case(16_000, weibull, forest, "10x", "comprisk"),
    "forest-paper": Case(1000, weibull, paper_analysis, "15 s"),
    "forest-application": Case(22_000, fourteen_covariates, application, "300 s, 2 GB"),
    "count-bootstrap": Case(403, few_events, counts, "2 s"),
    "count-large": Case(200_000, many_events, partial(counts, variance="influence"), "20 s, 1.5 GB"),
    "timing": Case(1000, designs["yang-2"].generate, timing, "0.1 s"),
    "timing-large": Case(100_000, designs["yang-irregular"].generate, timing, "60 s, 2 GB"),
    "strategies": Case(20_000, sustained.monthly, strategies, "0.4 s", "pySEQTarget", scales=False),
    "strategies-large": Case(100_000, long_follow_up, strategies, "30 s, 2 GB"),
    "strategies-curve": Case(
        100_000, long_follow_up, partial(strategies, curve=True), "4 times `strategies-large`", scales=False
    ),
    "read-csv": Case(1_000_000, lambda n, rng: weibull(n, rng).to_csv(index=False).encode(), read_csv, "2 s"),
}
