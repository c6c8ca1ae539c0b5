"""Ziersen and Martinussen: two competing causes with Weibull hazards."""

from collections.abc import Mapping
from functools import partial
from typing import TypedDict, Unpack

import numpy as np
import pandas as pd
from scipy.special import expit

from causurv.effects.risk import time_lost
from causurv.input_types import Label, TreatmentChoice
from causurv.learners.forest.ensemble import RegressionForest
from causurv.simulation.design import Design
from causurv.simulation.designs.keywords import IncidenceKeywords


class _Models(TypedDict, total=False):
    learners: str
    treatment_model: TreatmentChoice
    outcome_model: str | Mapping[Label, str]
    censoring_model: str


COVARIATES = ["x1", "x2", "x3", "x4"]
CORRECT: _Models = {
    "treatment_model": "x1 + x2",
    "outcome_model": {1: "a * x1 + a * x2 + x3", 2: "a + x1 + x2 + x3"},
    "censoring_model": "x1",
}
# The paper's software grows its classification trees down to single subjects.
_DEEP: _Models = {"learners": "forest", "treatment_model": RegressionForest(min_samples_leaf=1)}
_OMEGA = (4.949, 3.137, 0.736, 0.0)


def generate(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Each cumulative hazard is a rate times t squared."""
    x1, x2, x3, x4 = rng.uniform(-1, 1, (4, n))
    a = rng.binomial(1, expit(0.5 * x1 + 0.5 * x2))
    shared = -x1 - x2 - 0.2 * x3
    rates = [
        0.00025 * np.exp(-0.5 * x1),
        0.0025 * np.exp(shared + a * (0.5 * x1 - 0.3 * x2 - 2)),
        0.00025 * np.exp(shared + a),
    ]
    times = np.sqrt(rng.exponential(size=(3, n)) / rates)
    columns = {"time": times.min(axis=0), "event": times.argmin(axis=0), "a": a, "x1": x1, "x2": x2, "x3": x3, "x4": x4}
    return pd.DataFrame(columns)


def _analyse(
    data: pd.DataFrame, seed: int, *, importance: bool = False, **options: Unpack[IncidenceKeywords]
) -> pd.DataFrame:
    fit = time_lost(
        data, time="time", event="event", treatment="a", covariates=COVARIATES, horizon=30, random_state=seed, **options
    )
    return pd.concat([fit.to_frame(), fit.importance().assign(method="aipw")]) if importance else fit.to_frame()


def designs() -> list[Design]:
    """The paper's one design. The true values are by quadrature."""
    analyses = {
        "correct": partial(_analyse, importance=True, method=["aipw", "g_formula", "ipw", "unadjusted"], **CORRECT),
        "correct-cf": partial(_analyse, folds=10, **CORRECT),
        "outcome-wrong": partial(_analyse, **CORRECT | {"outcome_model": "a + x4"}),
        "weights-wrong": partial(_analyse, **CORRECT | {"treatment_model": "x4", "censoring_model": "x4"}),
        "forest": partial(_analyse, learners="forest", folds=1),
        "forest-cf": partial(_analyse, importance=True, learners="forest"),
        "deep-forest": partial(_analyse, folds=1, **_DEEP),
        "deep-forest-cf": partial(_analyse, **_DEEP),
        "stack-cf": partial(_analyse, learners="stack"),
    }
    truth = {"time lost": {"value": -9.616, "cause": 1, "term": "difference"}}
    truth |= {f"Omega {name}": {"value": value, "cause": 1, "term": name} for name, value in zip(COVARIATES, _OMEGA)}
    design = Design(
        name="ziersen",
        description="Time lost to one of two causes, and the importance of four covariates",
        generate=generate,
        analyses=analyses,
        truth=truth,
        n=500,
        usual=["correct", "correct-cf", "outcome-wrong", "weights-wrong"],
    )
    return [design]
