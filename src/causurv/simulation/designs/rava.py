"""Rava and Xu's eight scenarios: two causes, each with a hazard difference of 0.1.

The paper's standard errors in scenarios 2 and 7 arise with covariates uniform on (0, 1), not the printed
(0, 0.5). The designs named "-printed" have the latter.
"""

from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy.special import expit

from causurv.effects.hazard_difference import hazard_difference
from causurv.learners.forest.ensemble import HazardForest
from causurv.results.result import Result
from causurv.simulation.design import Design
from causurv.simulation.designs.keywords import HazardKeywords

_WRONG = {
    1: "no model",
    2: "treatment",
    3: "outcome",
    4: "outcome, badly",
    5: "no model",
    6: "treatment",
    7: "treatment and censoring",
    8: "outcome",
}


def generate(scenario: int, n: int, rng: np.random.Generator, printed: bool = False) -> pd.DataFrame:
    """Draw a scenario, as in the paper's Tables 1 and 3."""
    if scenario in (3, 4, 8):
        z1 = rng.normal(size=n)
        z2 = rng.normal(z1)
        logit = 0.25 * (z1 - z2) + 0.5 * z1 * z2 - 1
        hazard = np.exp(z1 + z2) if scenario == 4 else 0.3 + np.abs(z1) + np.log1p(np.abs(z2))
    else:
        z1, z2 = rng.uniform(0, 1 if scenario in (2, 7) and not printed else 0.5, (2, n))
        logit = z1 - z2 if scenario in (1, 5) else 0.25 * (z1 - z2) - 0.5 * z1 * z2
        hazard = (1 if scenario in (1, 5) else 0.3) + z1 + z2
    a, unit = rng.binomial(1, expit(logit)), rng.exponential(size=n)
    if scenario <= 4:
        dropout = rng.uniform(0, 3, n)
    elif scenario == 7:  # The hazard 2t + c, floored at zero.
        c = a - z1 - z2
        dropout = (np.sqrt(np.maximum(c, 0) ** 2 + 4 * unit) - c) / 2
    else:
        dropout = unit / np.exp(-a + z1 - z2 if scenario == 8 else -1 + a + z1 + z2)
    times = np.vstack([dropout, rng.exponential(size=(2, n)) / (0.1 * a + hazard)])
    return pd.DataFrame({"time": times.min(axis=0), "event": times.argmin(axis=0), "a": a, "z1": z1, "z2": z2})


def _analyse(
    data: pd.DataFrame, seed: int, *, learners: str = "parametric", **options: Unpack[HazardKeywords]
) -> Result:
    return hazard_difference(
        data,
        time="time",
        event="event",
        treatment="a",
        covariates=["z1", "z2"],
        learners=learners,
        random_state=seed,
        **options,
    )


def _design(scenario: int, printed: bool = False) -> Design:
    logistic = partial(
        _analyse, treatment_model="z1 * z2" if scenario in (3, 4, 8) else None, method=["balanced", "risk_set"]
    )
    analyses = {
        "default": partial(logistic, method=["balanced", "risk_set", "regression"]),
        "martingale": partial(logistic, variance="martingale"),
        "censoring": partial(logistic, censoring_model=True),
        "forest-censoring": partial(logistic, censoring_model=HazardForest(), method="balanced"),
        "forest": partial(_analyse, learners="forest"),
        "stack": partial(_analyse, learners="stack"),
    }
    censoring = "independent" if scenario <= 4 else "dependent"
    return Design(
        name=f"rava-{scenario}" + "-printed" * printed,
        description=f"Hazard differences, {censoring} censoring; wrong: {_WRONG[scenario]}",
        generate=partial(generate, scenario, printed=printed),
        analyses=analyses,
        truth={f"cause {cause}": {"value": 0.1, "cause": cause} for cause in (1, 2)},
        usual={4: ["default", "martingale"]}.get(scenario, ["default"] if scenario < 4 else ["default", "censoring"]),
    )


def designs() -> list[Design]:
    """Scenarios 1 to 8."""
    return [_design(scenario) for scenario in range(1, 9)] + [_design(2, printed=True), _design(7, printed=True)]
