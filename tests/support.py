"""Data and helpers that several test files use."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import causurv as cs

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "fixtures"
RESTRICTED = Path(os.environ.get("CAUSURV_TEST_DATA", ROOT.parent / "shared" / "data"))

COLUMNS = {"time": "time", "event": "event", "treatment": "a"}
COHORT = COLUMNS | {"covariates": ["x", "g"]}
EVENTS = COLUMNS | {"id": "id", "covariates": ["x1", "x3"], "variance": "influence"}
VISITS = {
    "id": "id",
    "time": "time",
    "treatment_time": "started",
    "outcome": "y",
    "end": "end",
    "covariates": ["fixed", "level"],
    "horizon": 2,
    "variance": "influence",
}
ROTTERDAM = {
    "time": "days",
    "event": "event",
    "censored": "censored",
    "treatment": "hormon",
    "covariates": "age + meno + size + grade + np.log(nodes) + np.log1p(pgr) + np.log1p(er)",
}


def load(name):
    """A test data set. Real data that cannot be redistributed skips the test if it is absent."""
    if name == "rotterdam.csv":
        return cs.datasets.rotterdam()
    for folder in (DATA, RESTRICTED):
        if (folder / name).exists():
            return pd.read_csv(folder / name)
    return pytest.skip(f"{name} may not be redistributed; set CAUSURV_TEST_DATA to a folder that has it")


def tied_cohort(n=80, seed=0, causes=2):
    """Confounded, with whole-number times so that events and censorings tie."""
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), rng.choice(["u", "v", "w"], n)
    a = rng.binomial(1, 1 / (1 + np.exp(-0.6 * x)))
    rates = [0.08 * np.exp(0.3 * x), *(0.1 * np.exp(0.4 * x - 0.3 * a + 0.2 * (g == "v")) for _ in range(causes))]
    times = rng.exponential(1 / np.array(rates))
    time = np.ceil(times.min(axis=0))
    event = np.where(time > 8, 0, times.argmin(axis=0))
    return pd.DataFrame({"time": np.minimum(time, 8), "event": event, "a": a, "x": x, "g": g})


def tied_events(n=60, seed=0):
    """Recurrent events on whole days, some on one day and on the last, with deaths."""
    data = cs.simulation.simulate("su-terminal", n, seed=seed)
    return data.assign(time=np.ceil(data["time"] * 10))


def visits(n=150, seed=0, design="yang-2"):
    return cs.simulation.simulate(design, n, seed=seed)


def numbers(fit, columns=("estimate", "std_error")):
    return fit.to_frame()[list(columns)].to_numpy(dtype=float)


def estimates(fit, **where):
    table = fit.to_frame()
    for column, value in where.items():
        table = table[table[column] == value]
    return table["estimate"].to_numpy()


def assert_influence_is_derivative(analyse, data, subjects=(0, 7, 23), rtol=1e-4):
    """The influence value over n is the weight times the estimate's derivative in that weight."""
    subject = pd.factorize(data["id"])[0] if "id" in data else np.arange(len(data))
    weights = np.random.default_rng(5).uniform(1, 2, subject.max() + 1)[subject]
    fit = analyse(data.assign(w=weights), weights="w")
    influence = fit.influence.to_numpy() / len(fit.influence)
    error = numbers(fit)[:, 1]
    for one in subjects:
        up, down = (
            estimates(analyse(data.assign(w=weights * (1 + step * (subject == one))), weights="w"))
            for step in (1e-3, -1e-3)
        )
        np.testing.assert_allclose(influence[one] / error, (up - down) / 2e-3 / error, atol=rtol)
