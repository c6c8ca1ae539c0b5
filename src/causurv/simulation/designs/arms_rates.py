"""Three confounded arms, each of which adds a constant to the hazards of two causes."""

from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy.special import softmax

from causurv.effects.hazard_difference import hazard_difference
from causurv.simulation.design import Design
from causurv.simulation.designs.keywords import HazardKeywords

_ARMS = np.array(["usual", "low", "high"])
_ADDED = np.array([[0.0, 0.1, 0.3], [0.0, -0.1, 0.0]])  # Causes by arms.


def generate(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw arms from a multinomial logistic model, and times from additive hazards with independent censoring."""
    z1, z2 = rng.uniform(size=(2, n))
    chances = softmax(np.column_stack([np.zeros(n), 1.5 * z1 - z2 - 0.25, 2 * z2 - z1 - 0.5]), axis=1)
    arm = rng.multinomial(1, chances).argmax(axis=1)
    hazards = np.array([0.2 + 0.6 * z1 + 0.8 * z2, 0.3 + 0.4 * z1]) + _ADDED[:, arm]
    times = np.vstack([rng.uniform(0, 3, n), rng.exponential(size=(2, n)) / hazards])
    return pd.DataFrame({"time": times.min(axis=0), "event": times.argmin(axis=0), "a": _ARMS[arm], "z1": z1, "z2": z2})


def _analyse(data: pd.DataFrame, seed: int, **options: Unpack[HazardKeywords]) -> pd.DataFrame:
    fit = hazard_difference(
        data,
        time="time",
        event="event",
        treatment="a",
        reference="usual",
        covariates=["z1", "z2"],
        random_state=seed,
        **options,
    )
    return pd.concat([fit.to_frame().assign(against="usual"), fit.contrast("high", "low").assign(against="low")])


def designs() -> list[Design]:
    """One design, analysed with both models right and with either wrong."""
    truth = {
        f"cause {cause}, {_ARMS[arm]} - {_ARMS[against]}": {
            "value": float(added[arm] - added[against]),
            "cause": cause,
            "arm": str(_ARMS[arm]),
            "against": str(_ARMS[against]),
        }
        for cause, added in enumerate(_ADDED, 1)
        for arm, against in ((1, 0), (2, 0), (2, 1))
    }
    analyses = {
        "default": partial(_analyse, method=["balanced", "regression"]),
        "wrong-treatment": partial(_analyse, treatment_model="z1"),
        "wrong-outcome": partial(_analyse, outcome_model="z1"),
        "martingale": partial(_analyse, variance="martingale"),
    }
    description = "Hazard differences of three arms"
    return [Design(name="arms-hazard", description=description, generate=generate, analyses=analyses, truth=truth)]
