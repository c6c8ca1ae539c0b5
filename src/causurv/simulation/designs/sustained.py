"""Treatment that starts and stops for a reason, a level, which the treatment itself lowers."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from causurv.effects.strategy_risk import strategy_risk
from causurv.results.result import Result
from causurv.simulation.design import Analysis, Design

STRATEGIES = ("never", "always", "start_by(3)", "start_when(level > 0.5)")
# Each strategy's risk of cause 1 by months 6 and 12, from simulating millions of subjects who follow it.
_RISKS = {6: (0.1728, 0.0830, 0.1085, 0.1121), 12: (0.3101, 0.1257, 0.1542, 0.1748)}
_HORIZON = 4.0

risk_by_intervals = partial(strategy_risk, id="id", start="start", time="stop", event="event", treatment="a")


def monthly(n: int, rng: np.random.Generator, *, months: int = 12, leave_at_end: bool = False) -> pd.DataFrame:
    """A row per month. Dropout is in mid-month, or if `leave_at_end` is far commoner and comes after the month."""
    id, age = np.arange(n), rng.normal(size=n)
    level, a, rows = 0.5 * age + rng.normal(size=n), np.zeros(n, dtype=int), []
    for month in range(months):
        starting = 0.7 * level - (2.4 if month else 0.6)
        a = rng.binomial(1, expit(0.2 * age + np.where(a, 2.6 + 0.3 * level, starting)))
        leaves = rng.random(len(id)) < expit((-2 if leave_at_end else -4) + 0.4 * level + 0.3 * a)
        first = rng.random(len(id)) < expit(-3.8 + 0.7 * level + 0.3 * age - 0.4 * a)
        second = rng.random(len(id)) < expit(-4.8 + 0.6 * age)
        unseen = leaves & (not leave_at_end)
        event = np.select([unseen, first, second], [0, 1, 2], 0)
        times = {"id": id, "start": month, "stop": month + np.where(unseen, 0.5, 1)}
        rows.append(pd.DataFrame(times | {"age": age, "level": level, "a": a, "event": event}))
        stays = ~leaves & (event == 0)
        id, age, level, a = id[stays], age[stays], level[stays], a[stays]
        level = 0.8 * level - 0.35 * a + 0.1 + rng.normal(0, 0.5, len(id))
    return pd.concat(rows).sort_values(["id", "start"], ignore_index=True)


def _hazard(level: np.ndarray, a: np.ndarray | int) -> np.ndarray:
    return np.asarray(0.15 * np.exp(0.6 * level - 1.2 * a))


def continuous(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """A row per subject. Some are treated from time 0, and the others start at any moment."""
    level = rng.normal(size=n)
    started = np.where(rng.random(n) < expit(0.5 * level - 1), 0, rng.exponential(1 / (0.3 * np.exp(0.3 * level))))
    untreated = rng.exponential(1 / _hazard(level, 0))
    time = np.where(untreated < started, untreated, started + rng.exponential(1 / _hazard(level, 1)))
    followed = np.minimum(time, _HORIZON + 1)
    columns = {"stop": followed, "event": (time == followed).astype(int), "level": level}
    return pd.DataFrame(columns | {"started": np.where(started < followed, started, np.nan)})


def _analyse(
    data: pd.DataFrame,
    seed: int,
    *,
    horizon: float,
    method: Sequence[str] = ("tmle",),
    treatment_model: str | None = None,
    censoring_model: str | None = None,
    outcome_model: str | None = None,
) -> Result:
    return risk_by_intervals(
        data,
        covariates=["age", "level"],
        strategies=STRATEGIES,
        step=1,
        horizon=horizon,
        method=method,
        treatment_model=treatment_model,
        censoring_model=censoring_model,
        outcome_model=outcome_model,
        random_state=seed,
    )


def _in_steps(data: pd.DataFrame, seed: int, *, step: float) -> Result:
    return strategy_risk(
        data,
        time="stop",
        event="event",
        treatment_time="started",
        covariates=["level"],
        strategies=STRATEGIES[:2],
        step=step,
        horizon=_HORIZON,
        random_state=seed,
    )


def risks_as_truth(risks: Mapping[str, float]) -> dict[str, dict[str, object]]:
    """Each strategy's risk of cause 1, and the second's difference from the first, which is the reference."""
    reference, other = list(risks)[:2]
    difference = {"value": float(risks[other] - risks[reference]), "cause": 1, "arm": other, "term": "difference"}
    truth: dict[str, dict[str, object]] = {
        name: {"value": float(value), "cause": 1, "arm": name, "term": "control" if name == reference else "treated"}
        for name, value in risks.items()
    }
    return truth | {f"{other} - {reference}": difference}


def _monthly_design(name: str, description: str, months: int, leave_at_end: bool) -> Design:
    right = partial(_analyse, horizon=months)
    analyses: dict[str, Analysis] = {
        "default": right,
        "outcome-wrong": partial(right, outcome_model="a + previous + age"),
        "weights-wrong": partial(right, treatment_model="I(start == 0) + previous + age", censoring_model="a + age"),
        "every-method": partial(right, method=["tmle", "g_formula", "ipw", "unadjusted"]),
    }
    generate = partial(monthly, months=months, leave_at_end=leave_at_end)
    truth = risks_as_truth(dict(zip(STRATEGIES, _RISKS[months])))
    return Design(
        name=name, description=description, generate=generate, analyses=analyses, truth=truth, n=4000, usual=["default"]
    )


def designs() -> list[Design]:
    """Monthly decisions with either kind of dropout, and starts in continuous time."""
    level, mass = np.polynomial.hermite_e.hermegauss(40)
    risks = [np.average(-np.expm1(-_HORIZON * _hazard(level, a)), weights=mass) for a in (0, 1)]
    return [
        _monthly_design("strategies", "Risk at month 12 under four strategies", 12, False),
        _monthly_design("strategies-dropout", "Month 6, where one in eight leaves at each month's end", 6, True),
        Design(
            name="strategies-continuous",
            description="Treatment starts at any moment, and is analysed in ever smaller steps",
            generate=continuous,
            analyses={f"step-{step:g}": partial(_in_steps, step=step) for step in (2, 1, 0.5, 0.125)},
            truth=risks_as_truth(dict(zip(STRATEGIES, risks))),
            n=4000,
        ),
    ]
