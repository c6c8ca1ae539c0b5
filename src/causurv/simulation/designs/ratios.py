"""Marginal hazard ratios that are not constant, under confounding and dropout, on exact and on grouped times."""

from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import optimize, special

from causurv.effects.hazard_ratio import hazard_ratio
from causurv.results.result import Result
from causurv.simulation.design import Analysis, Design
from causurv.simulation.designs.keywords import IncidenceKeywords
from causurv.simulation.designs.populations import _HORIZON, _MASS, _X, _hazard, cohort

_CLOSE = 5.0
_RIGHT: IncidenceKeywords = {"outcome_model": "a * x"}
_ANALYSES: dict[str, IncidenceKeywords] = {
    "default": {},
    "outcome-wrong": {"outcome_model": "a"},
    "weights-wrong": {"treatment_model": "1", "censoring_model": "1"},
}


@dataclass(frozen=True)
class Grouped:
    """Times rounded up to a `step`. Treatment halves the hazard of cause 1, and triples that of dropout.

    Those who drop out are seen to the end of their last interval, unless they leave `midway`.
    """

    step: float = 1.0
    competing: bool = False
    midway: bool = False

    def __call__(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """A row per subject. z is noise."""
        x, z = rng.normal(size=(2, n))
        a = rng.binomial(1, special.expit(0.6 * x))
        events = rng.exponential(1 / self.hazards(x, a))
        leaves = np.minimum(rng.exponential(1 / (0.08 * np.exp(0.4 * x) * 3**a)), _CLOSE)
        first = events.min(axis=0)
        seen = first <= (leaves if self.midway else self._rounded(leaves))
        followed = {"time": self._rounded(np.where(seen, first, leaves)), "event": seen * (events.argmin(axis=0) + 1)}
        return pd.DataFrame(followed | {"a": a, "x": x, "z": z})

    def hazards(self, x: np.ndarray, a: np.ndarray | int) -> np.ndarray:
        """As causes by subjects."""
        return np.array([0.25 * np.exp(0.7 * x) * 0.5**a, 0.15 * np.exp(0.4 * a - 0.4 * x)][: 1 + self.competing])

    def _rounded(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(np.ceil(times / self.step) * self.step)


def _analyse(
    data: pd.DataFrame, seed: int, *, kind: str = "cause_specific", **options: Unpack[IncidenceKeywords]
) -> Result:
    return hazard_ratio(
        data,
        time="time",
        event="event",
        treatment="a",
        covariates=["x", "z"],
        horizon=_HORIZON,
        kind=kind,
        random_state=seed,
        **options,
    )


def _spread(data: pd.DataFrame, seed: int) -> Result:
    """Follow the warning about dropout in whole years."""
    leaves = (data["event"] > 0) | (data["time"] < _CLOSE)
    return _analyse(data.assign(time=data["time"] - leaves * np.random.default_rng(seed).random(len(data))), seed)


def _truth(hazards: np.ndarray, subdistribution: bool = False) -> float:
    """The root of Cox's equation on the true curves of cause 1, by quadrature. `hazards` are arms by causes by x."""
    nodes, mass = np.polynomial.legendre.leggauss(60)
    own, total = hazards[:, :1], hazards.sum(axis=1, keepdims=True)
    surviving = np.exp(-total * (_HORIZON * (nodes[:, None] + 1) / 2))
    at_risk = (1 - own / total * (1 - surviving) if subdistribution else surviving) @ _MASS
    density = (own * surviving) @ _MASS

    def score(ratio: float) -> float:
        share = at_risk[1] * ratio / (at_risk[0] + at_risk[1] * ratio)
        return float(mass @ (density[1] - share * density.sum(axis=0)))

    return float(optimize.brentq(score, 0.1, 10))


def _grouped(name: str, description: str, grouped: Grouped, kind: str = "cause_specific") -> Design:
    value = _truth(np.array([grouped.hazards(_X, arm) for arm in range(2)]), kind == "subdistribution")
    analyses: dict[str, Analysis] = {key: partial(_analyse, kind=kind, **wrong) for key, wrong in _ANALYSES.items()}
    return Design(
        name=f"hazard-ratio-{name}",
        description=f"The marginal hazard ratio. {description}",
        generate=grouped,
        analyses={"default": _analyse, "spread": _spread} if grouped.midway else analyses,
        truth={"ratio": {"value": value, "cause": 1, "term": "ratio"}},
        n=5000,
    )


def designs() -> list[Design]:
    """With both sides' models right and with either side's wrong."""
    competing = Grouped(competing=True)
    return [
        Design(
            name="hazard-ratio",
            description="The marginal hazard ratio, where hazards are not proportional",
            generate=partial(cohort, modified=True),
            analyses={name: partial(_analyse, **_RIGHT | wrong) for name, wrong in _ANALYSES.items()},
            truth={
                "ratio": {"value": _truth(np.array([[_hazard(_X, arm, True)] for arm in range(2)])), "term": "ratio"}
            },
            n=600,
        ),
        _grouped("whole-years", "Follow-up in whole years", Grouped()),
        _grouped("quarters", "Follow-up in quarters", Grouped(step=0.25)),
        _grouped("whole-years-competing", "Whole years, with a competing cause", competing),
        _grouped("whole-years-subdistribution", "The same, for the subdistribution", competing, "subdistribution"),
        _grouped("mid-year-dropout", "Whole years, of which dropouts see only a part", Grouped(midway=True)),
    ]
