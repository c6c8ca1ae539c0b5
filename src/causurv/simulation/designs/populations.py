"""Three arms, an effect that differs among populations, and confounders that are often missing."""

from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import special

from causurv.effects.risk import risk
from causurv.input_types import Label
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


def _lab_effect(level: np.ndarray, logged: bool) -> tuple[np.ndarray, np.ndarray]:
    """A log-normal lab, and what the hazard and the treatment depend on: its logarithm, or itself."""
    lab = np.exp((1.3 if logged else 0.6) * level)
    return lab, level if logged else lab - 1.2


def _lab_hazard(effect: np.ndarray, age: np.ndarray, arm: np.ndarray | int) -> np.ndarray:
    return np.asarray(0.08 * np.exp(0.3 * age + 0.7 * effect - 0.4 * arm))


def _with_labs(n: int, rng: np.random.Generator, *, logged: bool) -> pd.DataFrame:
    """x confounds and y only accompanies it. x is missing in two fifths, mostly those with a low y."""
    age, other = rng.normal(size=(2, n))
    x, effect = _lab_effect(0.7 * other + np.sqrt(0.51) * rng.normal(size=n), logged)
    arm = rng.binomial(1, special.expit(-0.3 + 0.3 * age + 0.9 * effect))
    event, leaves = rng.exponential(1 / _lab_hazard(effect, age, arm)), rng.exponential(10, n)
    followed = {"time": np.minimum(event, leaves), "event": (event <= leaves).astype(int), "a": arm, "age": age}
    hidden = rng.random(n) < special.expit(-0.4 - other)
    return pd.DataFrame(followed | {"x": np.where(hidden, np.nan, x), "y": _lab_effect(other, logged)[0]})


def _analyse_labs(data: pd.DataFrame, seed: int, *, covariates: str | list[str]) -> Result:
    return risk(
        data,
        time="time",
        event="event",
        treatment="a",
        covariates=covariates,
        horizon=_HORIZON,
        missing="impute",
        imputations=5,
        random_state=seed,
    )


def _skewed_labs(logged: bool) -> Design:
    effect, mass = _lab_effect(_X, logged)[1][:, None], np.outer(_MASS, _MASS)
    with np.errstate(over="ignore"):
        control, treated = (np.average(-np.expm1(-_HORIZON * _lab_hazard(effect, _X, a)), weights=mass) for a in (0, 1))
    values = {"control": control, "treated": treated, "difference": treated - control}
    formulas: dict[str, str | list[str]] = {"listed": ["age", "x", "y"]}
    if logged:
        formulas = {"log": "age + log(x) + log(y)", "spline": "age + cr(x, df=6) + y"}
    return Design(
        name="missing-lab-log" if logged else "missing-lab-linear",
        description=f"Risk, with an incomplete skewed lab that acts {'by its logarithm' if logged else 'linearly'}",
        generate=partial(_with_labs, logged=logged),
        analyses={key: partial(_analyse_labs, covariates=one) for key, one in formulas.items()},
        truth={term: {"value": float(value), "term": term} for term, value in values.items()},
    )


def designs() -> list[Design]:
    """A design for the arms, one for each population, and those with missing values."""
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
    return [
        three,
        *map(_population, ("treated", "control", "overlap")),
        missing,
        *map(_skewed_labs, (True, False)),
    ]
