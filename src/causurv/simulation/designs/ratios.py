"""A marginal hazard ratio that is not constant, under confounding and dropout that depends on the confounder."""

from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import optimize

from causurv.effects.ratios import hazard_ratio
from causurv.results.result import Result
from causurv.simulation.design import Design
from causurv.simulation.designs.keywords import IncidenceKeywords
from causurv.simulation.designs.populations import _HORIZON, _MASS, _X, _hazard, cohort

_RIGHT: IncidenceKeywords = {"outcome_model": "a * x"}
_ANALYSES: dict[str, IncidenceKeywords] = {
    "default": {},
    "outcome-wrong": {"outcome_model": "a"},
    "weights-wrong": {"treatment_model": "1", "censoring_model": "1"},
}


def _analyse(data: pd.DataFrame, seed: int, **options: Unpack[IncidenceKeywords]) -> Result:
    return hazard_ratio(
        data,
        time="time",
        event="event",
        treatment="a",
        covariates=["x", "z"],
        horizon=_HORIZON,
        random_state=seed,
        **options,
    )


def _truth() -> float:
    """The root of Cox's equation on the true curves, by quadrature over x and time."""
    nodes, mass = np.polynomial.legendre.leggauss(60)
    hazards = np.array([_hazard(_X, arm, True) for arm in range(2)])[:, None]
    surviving = np.exp(-hazards * (_HORIZON * (nodes[:, None] + 1) / 2)) * _MASS
    at_risk, density = surviving.sum(axis=-1), (hazards * surviving).sum(axis=-1)

    def score(ratio: float) -> float:
        share = at_risk[1] * ratio / (at_risk[0] + at_risk[1] * ratio)
        return float(mass @ (density[1] - share * density.sum(axis=0)))

    return float(optimize.brentq(score, 0.1, 10))


def designs() -> list[Design]:
    """One design, with both sides' models right and with either side's wrong."""
    return [
        Design(
            name="hazard-ratio",
            description="The marginal hazard ratio, where hazards are not proportional",
            generate=partial(cohort, modified=True),
            analyses={name: partial(_analyse, **_RIGHT | wrong) for name, wrong in _ANALYSES.items()},
            truth={"ratio": {"value": _truth(), "term": "ratio"}},
            n=600,
        )
    ]
