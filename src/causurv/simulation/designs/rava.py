"""Rava and Xu's eight scenarios: two causes, each with a hazard difference of 0.1."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from causurv.effects.hazards import hazard_difference
from causurv.learners.forest.hazard import HazardForest
from causurv.simulation.design import Design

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
# Tables 2 and 4, with the logistic propensity: cause 1, then cause 2 where its row can be read.
_SCORE_1 = {
    1: [(-0.012, 0.156, 0.146, 0.93), (0.001, 0.144, 0.147, 0.95)],
    2: [(-0.010, 0.108, 0.120, 0.97), (0.001, 0.127, 0.121, 0.95)],
    3: [(-0.009, 0.160, 0.163, 0.96), (0.000, 0.157, 0.163, 0.97)],
    4: [(0.004, 0.091, 0.077, 0.90), (0.002, 0.094, 0.077, 0.89)],
    5: [(-0.021, 0.157, 0.181, 0.97), (-0.018, 0.160, 0.182, 0.97)],
    6: [(-0.009, 0.115, 0.113, 0.95), (-0.011, 0.127, 0.113, 0.92)],
    7: [(-0.007, 0.126, 0.136, 0.96), (-0.008, 0.128, 0.136, 0.97)],
    8: [(0.001, 0.170, 0.160, 0.93), (0.002, 0.164, 0.160, 0.95)],
}
_SCORE_2 = {
    1: [(-0.006, 0.157, 0.146, 0.93), (0.006, 0.146, 0.146, 0.95)],
    2: [(-0.007, 0.108, 0.120, 0.97), (0.005, 0.129, 0.121, 0.95)],
    3: [(0.001, 0.162, 0.163, 0.95), (0.011, 0.158, 0.163, 0.96)],
    4: [(0.006, 0.091, 0.080, 0.91), (0.003, 0.095, 0.080, 0.90)],
    5: [(-0.006, 0.154, 0.180, 0.98), (-0.003, 0.158, 0.180, 0.97)],
    6: [(-0.006, 0.115, 0.113, 0.95), (-0.008, 0.127, 0.113, 0.93)],
    7: [(0.000, 0.127, 0.135, 0.95), (-0.002, 0.129, 0.135, 0.97)],
    8: [(0.012, 0.168, 0.161, 0.94), (0.013, 0.163, 0.161, 0.94)],
}
_REGRESSION = {
    1: [(-0.006, 0.157, 0.147, 0.93), (0.006, 0.146, 0.147, 0.95)],
    2: [(-0.007, 0.108, 0.121, 0.97), (0.005, 0.128, 0.121, 0.95)],
    3: [(0.336, 0.170, 0.163, 0.48), (0.350, 0.163, 0.163, 0.42)],
    4: [(0.570, 0.127, 0.095, 0.0), (0.566, 0.128, 0.095, 0.0)],
}
_WITH_CENSORING = {
    5: [(-0.032, 0.163, 0.180, 0.97), (-0.026, 0.168, 0.181, 0.96)],
    6: [(-0.012, 0.115, 0.119, 0.96), (-0.013, 0.124, 0.119, 0.94)],
    7: [(-0.012, 0.128, 0.120, 0.83), (-0.014, 0.131, 0.124, 0.82)],
    8: [(-0.030, 0.184, 0.197, 0.96)],
}
_BOOSTED = {4: [(0.044, 0.089, 0.075, 0.84), (0.041, 0.092, 0.075, 0.89)]}
_FOREST_CENSORING = {7: [(-0.008, 0.126, 0.128, 0.94)]}


def generate(scenario: int, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a scenario, as in the paper's Tables 1 and 3."""
    if scenario in (3, 4, 8):
        z1 = rng.normal(size=n)
        z2 = rng.normal(z1)
        logit = 0.25 * (z1 - z2) + 0.5 * z1 * z2 - 1
        hazard = np.exp(z1 + z2) if scenario == 4 else 0.3 + np.abs(z1) + np.log1p(np.abs(z2))
    else:
        z1, z2 = rng.uniform(0, 0.5, (2, n))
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
    return pd.DataFrame(
        {"time": times.min(axis=0), "event": times.argmin(axis=0), "a": a, "z1": z1, "z2": z2}
    )


def _analyse(data: pd.DataFrame, seed: int, **options: Any) -> Any:
    return hazard_difference(
        data, time="time", event="event", treatment="a", covariates=["z1", "z2"], random_state=seed, **options
    )


def _design(scenario: int) -> Design:
    logistic = partial(
        _analyse,
        treatment_model="z1 * z2" if scenario in (3, 4, 8) else None,
        method=["balanced", "risk_set"],
    )
    analyses = {
        "default": partial(logistic, method=["balanced", "risk_set", "regression"]),
        "martingale": partial(logistic, variance="martingale"),
        "censoring": partial(logistic, censoring_model=True),
        "forest-censoring": partial(logistic, censoring_model=HazardForest(), method="balanced"),
        "forest": partial(_analyse, learners="forest"),
        "stack": partial(_analyse, learners="stack"),
    }
    sources = {
        **{(analysis, "balanced"): _SCORE_1 for analysis in ("default", "martingale")},
        **{(analysis, "risk_set"): _SCORE_2 for analysis in ("default", "martingale")},
        **{(analysis, "balanced"): _BOOSTED for analysis in ("forest", "stack")},
        ("default", "regression"): _REGRESSION,
        ("censoring", "balanced"): _WITH_CENSORING,
        ("forest-censoring", "balanced"): _FOREST_CENSORING,
    }
    return Design(
        name=f"rava-{scenario}",
        description=f"Hazard differences, {'in' * (scenario <= 4)}dependent censoring; wrong: {_WRONG[scenario]}",
        generate=partial(generate, scenario),
        analyses=analyses,
        truth={f"cause {cause}": {"value": 0.1, "cause": cause} for cause in (1, 2)},
        usual={4: ["default", "martingale"]}.get(
            scenario, ["default"] if scenario < 4 else ["default", "censoring"]
        ),
        published={
            (*key, f"cause {cause + 1}"): figures
            for key, table in sources.items()
            for cause, figures in enumerate(table.get(scenario, []))
        },
    )


def designs() -> list[Design]:
    """Scenarios 1 to 8."""
    return [_design(scenario) for scenario in range(1, 9)]
