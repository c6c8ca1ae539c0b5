"""Cohorts shaped like registries, for `hazard_difference` and `treatment_timing`."""

from collections.abc import Sequence
from functools import partial
from typing import TypedDict, Unpack

import numpy as np
import pandas as pd
from scipy.special import expit

from causurv.effects.hazard_difference import hazard_difference
from causurv.effects.treatment_timing import treatment_timing
from causurv.results.result import Result
from causurv.simulation.design import Analysis, Design
from causurv.simulation.designs.keywords import HazardKeywords, TimingKeywords

_DIFFERENCE, _YEARS = 0.1, 5.0
_MONTH, _DAYS = 30, 720
_PATIENT = "male + age + white + injdrug + root_cd4 + viral_load"
_HISTORY = "since_visit + I(visits == 1) + I(visits == 2)"


def clinic_visits(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """A cohort like that of Yang's section 6, in months from infection, on whole days.

    The first visit is one to ten weeks after infection. The next are due after 2, 2 and 8 weeks and then
    every 12, and are seldom on time. Treatment starts only at a visit, on that visit's measurements.
    """
    male, white, injdrug = rng.binomial(1, [0.9, 0.7, 0.1], (n, 3)).T
    age, health, load = rng.normal(35, 9, n), rng.normal(0, 4, n), rng.normal(10, 2, n)
    day, before = rng.integers(7, 71, n).astype(float), np.zeros(n)
    started, end = np.full(n, np.inf), np.full(n, float(_DAYS))
    patient = {"id": np.arange(n), "male": male, "age": age, "white": white, "injdrug": injdrug}
    rows: list[pd.DataFrame] = []
    while (seen := day < end).any():
        earlier, root_cd4, viral_load = len(rows), 23 + health, load + rng.normal(0, 0.5, n)
        measured = {"day": day, "root_cd4": root_cd4, "viral_load": viral_load}
        rows.append(pd.DataFrame(patient | measured)[seen])
        logit = -0.35 * male + 0.01 * (age - 35) + 0.12 * white - 0.5 * injdrug - 0.06 * health
        logit += 0.3 - 0.14 * (viral_load - 10) - 0.03 * (day - before) - (earlier == 1)
        started = np.where(seen & np.isinf(started) & (rng.random(n) < expit(logit)), day, started)
        gap = np.ceil((14, 14, 56, 84)[min(earlier, 3)] * rng.lognormal(0, 0.4, n))
        leaving = 0.0008 * np.exp(-0.02 * (age - 35) + 0.74 * injdrug - 0.03 * health - 0.15 * (started <= day))
        stay = rng.exponential(1 / leaving)
        end = np.where(seen & (stay < gap), np.minimum(day + stay, end), end)
        health = np.where(day + gap < _DAYS, health + rng.normal(0, 0.08 * np.sqrt(gap)), health)
        before, day = day, day + gap
    start = np.minimum(started, _DAYS) / _MONTH
    cd4 = 550 + 35 * health - 15 * (load - 10) + rng.normal(0, 100, n) + (14 - start) * (_DAYS / _MONTH - start)
    course = {
        "started": np.where(np.isfinite(started), start, np.nan),
        "end": end / _MONTH,
        "cd4": np.where(end == _DAYS, cd4, np.nan),
    }
    visits = pd.concat(rows).join(pd.DataFrame(course), on="id").sort_values(["id", "day"], ignore_index=True)
    return visits.assign(day=visits["day"] / _MONTH).rename(columns={"day": "month"})


def _timing(data: pd.DataFrame, seed: int, **options: Unpack[TimingKeywords]) -> Result:
    return treatment_timing(
        data,
        id="id",
        time="month",
        treatment_time="started",
        outcome="cd4",
        end="end",
        covariates=_PATIENT,
        horizon=_DAYS / _MONTH,
        treatment_model=f"{_PATIENT} + {_HISTORY}",
        variance="influence",
        random_state=seed,
        **options,
    )


class _Settings(TypedDict, total=False):
    """The keywords of `cohort`."""

    log_odds: float
    closing: bool
    whole_years: bool


def cohort(
    n: int,
    rng: np.random.Generator,
    *,
    log_odds: float = 0.0,
    closing: bool = False,
    whole_years: bool = False,
) -> pd.DataFrame:
    """A row per subject, followed for five years, or if `closing` from entry to one date. Treatment adds 0.1.

    `log_odds` are an average subject's log odds of treatment.
    """
    age, frail, entry = rng.uniform(-1, 1, n), rng.binomial(1, 0.4, n), rng.uniform(0, 5, n)
    a = rng.binomial(1, expit(log_odds + 0.8 * age + 0.5 * (frail - 0.4)))
    failure = rng.exponential(1 / (0.2 * (0.8 + 0.5 * age + 0.5 * frail) + _DIFFERENCE * a))
    time = np.minimum(failure, np.minimum(rng.exponential(20, n), 6 - entry if closing else _YEARS))
    columns = {"time": np.ceil(time) if whole_years else time, "event": (time == failure).astype(int), "a": a}
    return pd.DataFrame(columns | {"age": age, "frail": frail, "entry_year": np.floor(entry)})


def _hazard(
    data: pd.DataFrame, seed: int, *, covariates: Sequence[str] = ("age", "frail"), **options: Unpack[HazardKeywords]
) -> Result:
    return hazard_difference(
        data, time="time", event="event", treatment="a", covariates=list(covariates), random_state=seed, **options
    )


def _spread(data: pd.DataFrame, seed: int) -> Result:
    """Follow the warning about coarse times."""
    leaves = (data["event"] > 0) | (data["time"] < _YEARS)
    return _hazard(data.assign(time=data["time"] - leaves * np.random.default_rng(seed).random(len(data))), seed)


def designs() -> list[Design]:
    """A design for each situation."""
    default: dict[str, Analysis] = {"default": _hazard}
    rare = default | {"outcome-wrong": partial(_hazard, outcome_model="a")}
    by_entry = partial(_hazard, covariates=["age", "frail", "entry_year"])
    hazards: dict[str, tuple[str, int, _Settings, dict[str, Analysis]]] = {
        "rare-treatment": ("0.5% are treated", 20_000, {"log_odds": -5.4}, rare),
        "rare-control": ("0.5% are untreated", 20_000, {"log_odds": 5.4}, rare),
        "coarse-times": ("Follow-up in whole years", 5000, {"whole_years": True}, default | {"spread": _spread}),
        "closing-date": ("The study closes on one date", 1000, {"closing": True}, {"default": by_entry}),
        "small": ("80 subjects", 80, {}, default),
    }
    timing = Design(
        name="registry-timing-visits",
        description="Treatment timing. Late first visits, starts at irregular visits, Yang's treatment model",
        generate=clinic_visits,
        analyses={"default": partial(_timing, method=["discrete", "efficient"])},
        truth={term: {"value": value, "term": term} for term, value in (("Intercept", 14.0), ("start", -1.0))},
        n=1762,
    )
    return [
        *(
            Design(
                name=f"registry-hazard-{name}",
                description=f"Hazard difference. {description}",
                generate=partial(cohort, **settings),
                analyses=analyses,
                truth={"difference": {"value": _DIFFERENCE, "cause": 1}},
                n=n,
            )
            for name, (description, n, settings, analyses) in hazards.items()
        ),
        timing,
    ]
