"""Strategies on ordinary follow-up: refills, irregular labs, guidelines, and events and dropout at any time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import expit

from causurv.effects.strategy_risk import strategy_risk
from causurv.results.result import Result
from causurv.simulation.design import Analysis, Design
from causurv.simulation.designs.sustained import risk_by_intervals, risks_as_truth

MONTHS = 12


@dataclass
class State:
    """The subjects in one month. `level` is the truth, and `lab` its last measurement."""

    age: np.ndarray
    level: np.ndarray
    lab: np.ndarray
    a: np.ndarray
    months_treated: np.ndarray
    month: int = 0


Rate = Callable[[State], np.ndarray | float]


@dataclass(frozen=True)
class Clinic:
    """Monthly chances of a visit, of starting at one and of stopping, and monthly hazards of the event and of dropout.

    A month keeps the share `memory` of the level, and treatment `lowers` it. If starts are `late`, they come in the
    month after the visit.
    """

    start: Rate
    stop: Rate = lambda s: 0.0
    visit: Rate = lambda s: 1.0
    hazard: Rate = lambda s: 0.012 * np.exp(0.5 * s.level + 0.4 * s.age - 0.5 * s.a)
    dropout: Rate = lambda s: 0.015 * np.exp(0.3 * s.lab + 0.3 * s.a)
    memory: float = 0.9
    lowers: float = 0.1
    late: bool = False


_VISITS = Clinic(
    start=lambda s: expit(-1.5 + 0.5 * s.lab + 0.3 * s.age),
    visit=lambda s: expit(-1.2 + s.level),
    hazard=lambda s: 0.012 * np.exp(0.8 * s.level + 0.4 * s.age - 0.5 * s.a),
    memory=0.8,
    lowers=0,
)
CLINICS = {
    "refills": Clinic(
        start=lambda s: np.where(s.months_treated > 0, 0.6, expit((-3.2 if s.month else 0.3) + 0.5 * s.lab)),
        stop=lambda s: 0.15,
        hazard=lambda s: 0.02 * np.exp(0.5 * s.level + 0.4 * s.age - 0.1 * s.months_treated),
    ),
    "visits": _VISITS,
    "late-starts": replace(_VISITS, late=True),
    "rechecks": Clinic(
        start=lambda s: expit(-1.5 + s.lab),
        visit=lambda s: np.where(s.months_treated == 1, 1, 0.4),
        hazard=lambda s: 0.012 * np.exp(0.8 * np.maximum(s.level, -1) + 0.4 * s.age),
        lowers=0.8,
    ),
    "early-starts": Clinic(start=lambda s: expit(np.log(0.004 + 0.4 * 0.37**s.month) + 0.6 * s.lab + 0.3 * s.age)),
    "schedule": Clinic(
        start=lambda s: expit((-4.5 if s.month % 3 else -1) + 0.6 * s.lab),
        stop=lambda s: expit(np.where(s.months_treated == 1, -1, -3.5) - 0.4 * s.lab),
        hazard=lambda s: 0.015 * np.exp(0.5 * s.level + 0.4 * s.age - 0.1 * s.months_treated),
    ),
    "guideline": Clinic(
        start=lambda s: 0.4 * (s.lab > 0),
        hazard=lambda s: 0.015 * np.exp(0.3 * s.level + 0.4 * s.age - 0.8 * s.a * expit(4 * s.level)),
        memory=0.98,
        lowers=0,
    ),
    "u-shape": Clinic(
        start=lambda s: expit((-4 if s.month else -1.2) + 0.4 * np.minimum(s.lab**2, 6)),
        hazard=lambda s: 0.008 * np.exp(0.35 * np.minimum(s.level**2, 6) + 0.4 * s.age - 0.5 * s.a),
        lowers=0,
    ),
}
# By month 12: the mean risk of two million subjects who were made to follow each strategy, and did not drop out.
RISKS = {
    "refills": {"never": 0.2438, "start_by(3)": 0.1440, "start_at(3)": 0.1713},
    "visits": {"never": 0.1831, "always": 0.1178},
    "late-starts": {"never": 0.1831, "always": 0.1178},
    "rechecks": {"never": 0.1836, "always": 0.0842},
    "early-starts": {"never": 0.1573, "start_by(3)": 0.0949, "start_at(3)": 0.1047},
    "schedule": {"never": 0.1911, "start_by(3)": 0.1211, "always": 0.0973},
    "guideline": {"never": 0.1802, "always": 0.1221, "start_when(lab > 0)": 0.1261},
    "u-shape": {"never": 0.1492, "always": 0.0946},
}


def monthly(
    n: int, rng: np.random.Generator, *, clinic: str, rule: Callable[[State, np.ndarray], np.ndarray] | None = None
) -> pd.DataFrame:
    """A row per month, with the lab blank if there was no visit.

    A `rule` turns each natural treatment into the one that is given, and then nobody drops out.
    """
    own, (age, level) = CLINICS[clinic], rng.normal(size=(2, n))
    now, followed, rows = State(age, level, level, np.zeros(n, dtype=int), np.zeros(n)), np.ones(n, dtype=bool), []
    is_seen = np.ones(n, dtype=bool)
    for now.month in range(MONTHS):
        was_seen, is_seen = is_seen, rng.random(n) < (own.visit(now) if now.month else 1)
        now.lab, draw = np.where(is_seen, now.level, now.lab), rng.random(n)
        starts = draw < own.start(now) * (was_seen if own.late else is_seen)
        natural = 1 * np.where(now.a == 1, draw >= own.stop(now), starts)
        now.a = natural if rule is None else rule(now, natural)
        now.months_treated = now.months_treated + now.a
        event, dropout = (rng.exponential(size=n) / rate(now) for rate in (own.hazard, own.dropout))
        lasted = np.minimum(event, 1 if rule else np.minimum(dropout, 1))
        times = {"id": np.arange(n), "start": now.month, "stop": now.month + lasted, "event": 1 * (event == lasted)}
        values = {"a": now.a, "age": age, "lab": np.where(is_seen, now.lab, np.nan)}
        rows.append(pd.DataFrame(times | values)[followed])
        followed &= lasted == 1
        now.level = own.memory * now.level + np.sqrt(1 - own.memory**2) * rng.normal(size=n) - own.lowers * now.a
    return pd.concat(rows).sort_values(["id", "start"], ignore_index=True)


def _by_month(
    data: pd.DataFrame, seed: int, *, strategies: tuple[str, ...], covariates: str = "age + lab", step: int = 1
) -> Result:
    return risk_by_intervals(
        data,
        covariates=covariates,
        strategies=strategies,
        step=step,
        horizon=MONTHS,
    )


def _monthly_design(clinic: str, description: str, n: int, **others: Analysis) -> Design:
    risks = RISKS[clinic]
    return Design(
        name=f"strategies-{clinic}",
        description=description,
        generate=partial(monthly, clinic=clinic),
        analyses={"default": partial(_by_month, strategies=tuple(risks)), **others},
        truth=risks_as_truth(risks),
        n=n,
    )


def _rate(x: np.ndarray) -> np.ndarray:
    return np.asarray(0.012 * np.exp(0.6 * x))


def subjects(n: int, rng: np.random.Generator, *, effect: float, starts: float, leaves: bool) -> pd.DataFrame:
    """A row per subject, in exact months. Those who are not treated at once start at the monthly rate `starts`.

    The study closes on one date, 12 to 60 months after entry. Or, if `leaves`, the drug and x drive dropout.
    """
    x, needed = rng.normal(size=n), rng.exponential(size=n)
    waited = rng.exponential(size=n) / (starts * np.exp(0.4 * x)) if starts else np.inf
    began = np.where(rng.random(n) < expit(0.6 * x - 0.5), 0, waited)
    untreated = needed / _rate(x)
    event = np.minimum(untreated, began) + np.maximum(untreated - began, 0) / effect
    end = rng.uniform(12, 60, n)
    if leaves:
        end = rng.exponential(size=n) / (np.where(began == 0, 0.03, 0.005) * np.exp(0.4 * x))
    time = np.minimum(event, end)
    columns = {"stop": time, "event": 1 * (event <= end), "x": x}
    return pd.DataFrame(columns | {"began": np.where(began < time, began, np.nan)})


def _by_subject(
    data: pd.DataFrame, seed: int, *, step: float, censoring_model: str | None = None, outcome_model: str | None = None
) -> Result:
    return strategy_risk(
        data,
        time="stop",
        event="event",
        treatment_time="began",
        covariates=["x"],
        step=step,
        horizon=36,
        censoring_model=censoring_model,
        outcome_model=outcome_model,
    )


def _as_a_course(data: pd.DataFrame, seed: int) -> Result:
    """The same subjects in rows that show treatment only on the day on which it was given."""
    end, began = data["stop"], data["began"].fillna(data["stop"])
    cuts = [0 * end, began, np.minimum(began + 1 / 30, end), end]
    parts = [data.assign(start=start, stop=stop, a=place % 2) for place, (start, stop) in enumerate(pairwise(cuts))]
    rows = pd.concat(parts).query("start < stop").reset_index(names="id")
    rows["event"] *= rows["stop"] == rows["id"].map(end)
    return risk_by_intervals(
        rows,
        covariates=["x"],
        strategies="never",
        step=0.5,
        horizon=36,
    )


def _subject_design(
    name: str, description: str, analyses: Mapping[str, Analysis], effect: float, starts: float, leaves: bool
) -> Design:
    x, mass = np.polynomial.hermite_e.hermegauss(40)
    never, always = (np.average(-np.expm1(-36 * _rate(x) * ratio), weights=mass) for ratio in (1, effect))
    return Design(
        name=f"strategies-{name}",
        description=description,
        generate=partial(subjects, effect=effect, starts=starts, leaves=leaves),
        analyses=analyses,
        truth=risks_as_truth({"never": never, "always": always}),
        n=5000,
    )


def designs() -> list[Design]:
    """Clinics with monthly rows, and cohorts with a row per subject."""
    half_yearly = partial(_by_subject, step=6)
    either_wrong: dict[str, Analysis] = {
        "default": half_yearly,
        "censoring-wrong": partial(half_yearly, censoring_model="treatment"),
        "outcome-wrong": partial(half_yearly, outcome_model="treatment"),
    }
    steps: dict[str, Analysis] = {f"step-{step:g}": partial(_by_subject, step=step) for step in (6, 0.5)}
    steps["one-day-course"] = _as_a_course
    feasible = partial(_by_month, strategies=("never", "start_when(lab > 0)"), covariates="age + lab + I(lab > 0)")
    splines = partial(_by_month, strategies=("never", "always"), covariates="age + bs(lab, df=4)")
    coarse = {"step-2": partial(_by_month, strategies=("never", "always"), step=2)}
    return [
        _monthly_design("refills", "Users lapse and refill, while first starts are rare", 5000),
        _monthly_design("visits", "Labs are drawn and the drug started only at visits, which the ill make more", 8000),
        _monthly_design("late-starts", "The same, with the drug started in the month after the visit", 8000),
        _monthly_design(
            "rechecks", "The lab, which the drug lowers, is drawn again just after a start", 8000, **coarse
        ),
        _monthly_design("early-starts", "Most start early, so that a grace period's last step has few starters", 3000),
        _monthly_design("schedule", "Starts cluster in every third month, and new users stop far more often", 5000),
        _monthly_design("guideline", "Nobody starts unless the lab is high", 10_000, feasible=feasible),
        _monthly_design("u-shape", "Both low and high labs bring treatment and events", 10_000, splines=splines),
        _subject_design(
            "closing-date", "Staggered entry and one closing date", {"default": half_yearly}, 0.6, 0, False
        ),
        _subject_design("leaving", "A drug that does nothing but drive dropout", either_wrong, 1, 0, True),
        _subject_design("vaccine", "A strong protection that is given between decisions", steps, 0.15, 0.03, False),
    ]
