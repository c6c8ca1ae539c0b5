"""Yang's two settings, and variants: informative dropout, irregular visits, a modifier, confounding."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypedDict, Unpack

import numpy as np
import pandas as pd

from causurv.effects.treatment_timing import treatment_timing
from causurv.effects.treatment_timing.result import TreatmentTimingResult
from causurv.simulation.design import Analysis, Design
from causurv.simulation.designs.keywords import TimingKeywords

HORIZON = 2.0
_CONFOUNDING, _MODIFIER = 0.5, 2.0
_METHODS = ("preliminary", "efficient", "weighted", "discrete")


class _Visits(NamedTuple):
    """Visits sorted by subject and time, and each subject's outcome without treatment."""

    subject: np.ndarray
    time: np.ndarray
    level: np.ndarray
    untreated: np.ndarray


def _regular(n: int, rng: np.random.Generator) -> _Visits:
    covariance = 0.7 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    level = rng.normal(size=(n, 4)) @ np.linalg.cholesky(covariance).T
    return _Visits(np.repeat(np.arange(n), 4), np.tile(np.arange(4) / 2, n), level.ravel(), level[:, -1])


def _irregular(n: int, rng: np.random.Generator) -> _Visits:
    """About ten visits, sooner after a high level and for those whose hidden severity is high.

    The level is the severity plus an Ornstein-Uhlenbeck process, and the outcome is its value at the horizon.
    """
    severity, state, now = rng.normal(0, 0.6, n), rng.normal(0, 0.8, n), np.zeros(n)
    going, rows = np.arange(n), []
    while len(going):
        level = severity[going] + state[going]
        rows.append((going, now[going], level))
        gap = np.minimum(rng.exponential(np.exp(-0.3 * level - 0.3 * severity[going]) / 4.3), HORIZON - now[going])
        kept = np.exp(-0.7 * gap)
        state[going] = kept * state[going] + rng.normal(0, 0.8 * np.sqrt(1 - kept**2))
        now[going] += gap
        going = going[now[going] < HORIZON - 1e-9]
    subject, time, level = map(np.concatenate, zip(*rows))
    order = np.argsort(subject, kind="stable")
    return _Visits(subject[order], time[order], level[order], severity + state)


class _Settings(TypedDict, total=False):
    """The keywords of `generate`."""

    schedule: Callable[[int, np.random.Generator], _Visits]
    dropout: tuple[float, float]
    at_visits: bool
    modifier: float
    confounding: float


def generate(
    n: int,
    rng: np.random.Generator,
    *,
    schedule: Callable[[int, np.random.Generator], _Visits] = _regular,
    dropout: tuple[float, float] | None = None,
    at_visits: bool = False,
    modifier: float = 0.0,
    confounding: float = 0.0,
) -> pd.DataFrame:
    """A row per visit. `dropout` has the log hazard ratios of the level and of being treated."""
    subject, left, level, untreated = schedule(n, rng)
    right = np.where(np.append(subject[1:] == subject[:-1], False), np.roll(left, -1), HORIZON)
    fixed = rng.binomial(1, 0.55, n)[subject]

    def first(rate: np.ndarray, start: np.ndarray, stop: np.ndarray, *, at_start: bool = False) -> np.ndarray:
        drawn, found = start + rng.exponential(1 / rate), np.full(n, np.inf)
        np.minimum.at(found, subject, np.where(drawn < stop, start if at_start else drawn, np.inf))
        return found

    rate = 0.4 * np.exp(0.15 * fixed + 0.8 * level)
    # A decision at a visit must not depend on when the next visit will be.
    started = first(
        rate, left, left + (0.5 if schedule is _regular else 0.2) if at_visits else right, at_start=at_visits
    )
    own, end = started[subject], np.full(n, HORIZON)
    began = (left <= own) & (own < right)
    effect = np.where(began, 15 - np.minimum(own, HORIZON) + modifier * level, 0) * (HORIZON - np.minimum(own, HORIZON))
    # Adding the martingale of starting makes starters differ by `confounding` at every moment.
    surprise = began - rate * (np.clip(own, left, right) - left)
    outcome = untreated + np.bincount(subject, effect + confounding * surprise)
    if dropout is not None:
        leaving, switch = 0.2 * np.exp(0.2 * fixed + dropout[0] * level), np.clip(own, left, right)
        end = np.minimum.reduce([end, first(leaving, left, switch), first(leaving * np.exp(dropout[1]), switch, right)])
    columns = {"id": subject, "time": left, "level": level, "fixed": fixed}
    columns["started"] = np.where(started <= end, started, np.nan)[subject]
    columns |= {"end": end[subject], "y": np.where(end == HORIZON, outcome, np.nan)[subject]}
    return pd.DataFrame(columns)[left <= end[subject]].reset_index(drop=True)


def _analyse(
    data: pd.DataFrame,
    seed: int,
    *,
    variance: str = "influence",
    treatment_model: str | None = None,
    **options: Unpack[TimingKeywords],
) -> TreatmentTimingResult:
    return treatment_timing(
        data,
        id="id",
        time="time",
        treatment_time="started",
        outcome="y",
        end="end",
        treatment_model=treatment_model,
        variance=variance,
        covariates=["fixed", "level"],
        horizon=HORIZON,
        random_state=seed,
        **options,
    )


def _given_confounding(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    return _analyse(data, seed).sensitivity(_CONFOUNDING)


def designs() -> list[Design]:
    """Every design has the effect (15 - start) (2 - start)."""
    every = partial(_analyse, method=_METHODS, steps=24)
    setting_1: dict[str, Analysis] = {
        "right": every,
        "treatment-wrong": partial(every, treatment_model="fixed"),
        "bootstrap": partial(_analyse, variance="bootstrap", resamples=100),
    }
    setting_2 = setting_1 | {
        "censoring-wrong": partial(every, censoring_model="1"),
        "both-wrong": partial(every, treatment_model="fixed", censoring_model="1"),
    }
    default: dict[str, Analysis] = {"default": _analyse}
    both_clocks: dict[str, Analysis] = {"default": partial(_analyse, method=["discrete", "efficient"])}
    table: dict[str, tuple[str, _Settings, dict[str, Analysis]]] = {
        "yang-1": ("Setting I: no dropout", {}, setting_1),
        "yang-2": ("Setting II: dropout", {"dropout": (0.2, 0)}, setting_2),
        "yang-dropout": (
            "Dropout by treatment and level",
            {"dropout": (0.8, -1.2)},
            default | {"censoring-wrong": partial(_analyse, censoring_model="1")},
        ),
        "yang-irregular": (
            "Irregular, outcome-related visits",
            {"schedule": _irregular, "dropout": (0.2, 0)},
            default | {"treatment-wrong": partial(_analyse, treatment_model="fixed")},
        ),
        "yang-regular": ("Treatment starts at regular visits", {"at_visits": True}, both_clocks),
        "yang-own-visits": (
            "Treatment starts at irregular visits",
            {"schedule": _irregular, "at_visits": True},
            both_clocks,
        ),
        "yang-modifier": (
            "The level modifies the effect",
            {"modifier": _MODIFIER},
            {"default": partial(_analyse, effect="1 + start + level")},
        ),
        "yang-confounded": (
            "Unmeasured confounding of 0.5",
            {"confounding": _CONFOUNDING},
            default | {"sensitivity": _given_confounding},
        ),
    }
    terms = {"Intercept": 15.0, "start": -1.0, "level": _MODIFIER}
    return [
        Design(
            name=name,
            description=f"Treatment timing. {description}",
            generate=partial(generate, **settings),
            analyses=analyses,
            truth={
                term: {"value": value, "term": term}
                for term, value in terms.items()
                if term != "level" or "modifier" in settings
            },
            usual=[analysis for analysis in analyses if analysis != "bootstrap"],
        )
        for name, (description, settings, analyses) in table.items()
    ]
