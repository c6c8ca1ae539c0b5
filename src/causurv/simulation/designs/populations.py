"""Three arms, an effect that differs among populations, and a confounder that is often missing."""

from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import special

from causurv.effects.incidence import risk
from causurv.protocols import Label
from causurv.results.result import Result
from causurv.simulation.design import Analysis, Design
from causurv.simulation.designs.keywords import IncidenceKeywords

_X, _MASS = np.polynomial.hermite_e.hermegauss(40)
_HORIZON = 3.0
_DRUGS = ("none", "old", "new")
_WRONG: dict[str, IncidenceKeywords] = {
    "default": {},
    "outcome-wrong": {"outcome_model": "a"},
    "weights-wrong": {"treatment_model": "1", "censoring_model": "1"},
    "weights-wrong-sandwich": {"treatment_model": "1", "censoring_model": "1", "variance": "sandwich"},
}


def _chances(x: np.ndarray, arms: int) -> np.ndarray:
    return np.asarray(special.softmax(np.column_stack([0 * x, 0.7 * x - 0.3, -0.5 * x - 0.2])[:, :arms], axis=1))


def _hazard(x: np.ndarray, arm: np.ndarray | int, modified: bool) -> np.ndarray:
    return np.asarray(0.2 * np.exp(0.6 * x - np.take([0, 0.4, 0.7], arm) - 0.6 * modified * x * (arm == 1)))


def cohort(n: int, rng: np.random.Generator, *, arms: int = 2, modified: bool = False) -> pd.DataFrame:
    """x confounds, and drives dropout; z only accompanies it. If `modified`, x changes the first drug's effect."""
    x = rng.normal(size=n)
    arm = (rng.random(n)[:, None] > _chances(x, arms).cumsum(axis=1)[:, :-1]).sum(axis=1)
    event = rng.exponential(1 / _hazard(x, arm, modified))
    leaves = rng.exponential(1 / (0.08 * np.exp(0.4 * x + 0.3 * (arm == 1))))
    followed = {"time": np.minimum(event, leaves), "event": (event <= leaves).astype(int)}
    return pd.DataFrame(
        followed | {"a": arm if arms == 2 else np.take(_DRUGS, arm), "x": x, "z": 0.5 * x + rng.normal(size=n)}
    )


def _with_gaps(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """x is missing in a third, mostly controls with an event and treated subjects without one."""
    data = cohort(n, rng)
    hidden = rng.random(n) < np.where(data["a"] != data["event"], 0.5, 0.17)
    return data.assign(x=data["x"].mask(hidden))


def _analyse(
    data: pd.DataFrame,
    seed: int,
    *,
    reference: Label = None,
    population: Label = "all",
    missing: str = "raise",
    **options: Unpack[IncidenceKeywords],
) -> Result:
    return risk(
        data,
        time="time",
        event="event",
        treatment="a",
        covariates=["x", "z"],
        horizon=_HORIZON,
        reference=reference,
        population=population,
        missing=missing,
        random_state=seed,
        **options,
    )


def _truth(arms: int, modified: bool = False, tilt: np.ndarray | float = 1.0) -> dict[str, dict[str, object]]:
    """Each arm's risk and each difference, by quadrature."""
    risks = [np.average(-np.expm1(-_HORIZON * _hazard(_X, arm, modified)), weights=_MASS * tilt) for arm in range(arms)]
    truth: dict[str, dict[str, object]] = {"control": {"value": float(risks[0]), "term": "control"}}
    for arm in range(1, arms):
        which = {} if arms == 2 else {"arm": _DRUGS[arm]}
        for term, value in (("treated", risks[arm]), ("difference", risks[arm] - risks[0])):
            truth[" ".join([*which.values(), term])] = {"value": float(value), "term": term, **which}
    return truth


def _population(name: str) -> Design:
    control, treated = _chances(_X, 2).T
    tilt = {"treated": treated, "control": control, "overlap": control * treated}[name]
    right: IncidenceKeywords = {"outcome_model": "a * x"}
    analyses: dict[str, Analysis] = {
        key: partial(_analyse, population=name, **right | wrong)
        for key, wrong in _WRONG.items()
        if name != "overlap" or "weights" not in key  # The overlap is defined by the treatment model.
    }
    return Design(
        name=f"population-{name}",
        description=f"Risk in the {name} population, where the effect depends on the confounder",
        generate=partial(cohort, modified=True),
        analyses=analyses,
        truth=_truth(2, True, tilt),
    )


def designs() -> list[Design]:
    """A design for the arms, one for each population, and one for missing values."""
    three = Design(
        name="arms-risk",
        description="Risk under two drugs and none",
        generate=partial(cohort, arms=3),
        analyses={key: partial(_analyse, reference="none", **wrong) for key, wrong in _WRONG.items()},
        truth=_truth(3),
        n=1200,
    )
    missing = Design(
        name="missing-confounder",
        description="Risk, with a third of a confounder missing depending on arm and outcome",
        generate=_with_gaps,
        analyses={how: partial(_analyse, missing=how) for how in ("impute", "drop")},
        truth=_truth(2),
    )
    return [three, *map(_population, ("treated", "control", "overlap")), missing]
