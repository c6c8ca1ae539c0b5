"""Treatment strategies when confounders are often unknown at time 0: smoking, and a marker drawn every quarter."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from causurv.effects.strategy_risk import strategy_risk
from causurv.results.result import Result
from causurv.simulation.design import Design

_STRATEGIES = ("never", "always", "start_when(marker > 1)")
_QUARTER, _MONTHS, _SMOKERS = 3, 6, 0.4


def _next_level(level: np.ndarray, a: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.asarray(0.8 * level - 0.4 * a + 0.6 * noise)


def _chance_of_event(level: np.ndarray, smoker: np.ndarray, a: np.ndarray) -> np.ndarray:
    return np.asarray(expit(-3.2 + 0.7 * level + 0.6 * smoker - 0.4 * a))


def _monthly(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """A row per month. The marker, whose logarithm is the level, is blank between the quarters.

    A third lack its first value and a fifth lack smoking, mostly those untreated at time 0 who have an event and
    those treated who have none.
    """
    id, smoker = np.arange(n), rng.binomial(1, _SMOKERS, n)
    level, a, rows = 0.4 * smoker + rng.normal(size=n), np.zeros(n, dtype=int), []
    for month in range(_MONTHS):
        is_drawn = month % _QUARTER == 0
        if month and is_drawn:
            level = _next_level(level, a, rng.normal(size=len(id)))
        starting = 0.7 * level + 0.5 * smoker - (2.8 if month else 0.6)
        a = rng.binomial(1, expit(np.where(a, 3 + 0.3 * level, starting)))
        event = rng.binomial(1, _chance_of_event(level, smoker, a))
        marker = np.exp(level) if is_drawn else np.nan
        rows.append(
            pd.DataFrame({"id": id, "start": month, "smoker": smoker, "marker": marker, "a": a, "event": event})
        )
        stays = (event == 0) & (rng.random(len(id)) > expit(-3.5 + 0.4 * level))
        id, smoker, level, a = id[stays], smoker[stays], level[stays], a[stays]
    data = pd.concat(rows).sort_values(["id", "start"], ignore_index=True)
    subjects = data.groupby("id")
    share = np.where(subjects["a"].first() != subjects["event"].max(), 0.5, 0.2)
    no_marker, no_smoking = ((rng.random(n) < scale * share)[data["id"]] for scale in (1, 0.6))
    return data.assign(
        marker=data["marker"].mask(no_marker & (data["start"] == 0)), smoker=data["smoker"].mask(no_smoking)
    )


def _analyse(data: pd.DataFrame, seed: int, *, missing: str) -> Result:
    return strategy_risk(
        data,
        id="id",
        start="start",
        event="event",
        treatment="a",
        covariates="smoker + log(marker)",
        strategies=_STRATEGIES,
        step=1,
        horizon=_MONTHS,
        missing=missing,
        imputations=5,
        random_state=seed,
    )


def _risk(threshold: float) -> float:
    """The risk if treatment starts once the level is above `threshold`, summed over a grid of normal quantiles."""
    grid = ndtri((np.arange(300) + 0.5) / 300)
    smoker, first, noise = np.meshgrid([0, 1], grid, grid, indexing="ij", sparse=True)
    level = 0.4 * smoker + first
    a = level > threshold
    later = _next_level(level, a, noise)
    free = (1 - _chance_of_event(level, smoker, a)) * (1 - _chance_of_event(later, smoker, a | (later > threshold)))
    return float(1 - np.average((free**_QUARTER).mean(axis=(1, 2)), weights=[1 - _SMOKERS, _SMOKERS]))


def designs() -> list[Design]:
    """Risk at month 6 under three strategies, of which one reads the incomplete marker."""
    risks = dict(zip(_STRATEGIES, map(_risk, (np.inf, -np.inf, 0))))
    truth = {name: {"value": risk, "arm": name, "term": "treated"} for name, risk in risks.items()}
    truth["never"]["term"] = "control"
    truth["always - never"] = {"value": risks["always"] - risks["never"], "arm": "always", "term": "difference"}
    design = Design(
        name="strategies-missing",
        description="Strategies, with two confounders often missing at time 0 depending on treatment and outcome",
        generate=_monthly,
        analyses={how: partial(_analyse, missing=how) for how in ("impute", "drop")},
        truth=truth,
        n=2000,
    )
    return [design]
