"""Clinic visits, for `treatment_timing`: missed by the well, and the occasion of starts and dropouts."""

from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy.special import expit

from causurv.effects.treatment_timing import treatment_timing
from causurv.results.result import Result
from causurv.simulation.design import Design
from causurv.simulation.designs.keywords import TimingKeywords

_VISITS, _HORIZON, _MEMORY = 8, 2.0, 0.8
_GAP = _HORIZON / _VISITS


@dataclass(frozen=True)
class Clinic:
    """Eight visits are due. Those with a high level are likelier to attend, and only then is it measured.

    Treatment starts at a visit, or up to `delay` after it, and at the rate `between` at any other time. A missed visit
    has no row, or if `blank` one with no level. `leaving` is the chance that a visit is the last, and is four times as
    high on treatment. If `crossing`, a high level drives dropout before treatment and a low one after.
    """

    at_visits: float = 0.25
    between: float = 0.0
    delay: float = 0.0
    blank: bool = False
    leaving: float = 0.0
    crossing: bool = False

    def __call__(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """A row per visit."""
        fixed, level = rng.binomial(1, 0.5, n), rng.normal(size=n)
        known, started, end, rows = level, np.full(n, np.inf), np.full(n, _HORIZON), []

        def moment(wait: np.ndarray, now: float) -> np.ndarray:
            return np.where(wait < _GAP, now + wait, np.inf)

        for now in np.arange(_VISITS) * _GAP:
            if now:
                level = _MEMORY * level + rng.normal(0, np.sqrt(1 - _MEMORY**2), n)
            seen = (rng.random(n) < expit(level - 0.8)) | (now == 0)
            known = np.where(seen, level, known)
            need = np.exp(0.15 * fixed + 0.7 * known)
            prescribed = seen & (rng.random(n) < self.at_visits * need / (1 + self.at_visits * need))
            wait = np.where(prescribed, self.delay * rng.random(n), np.inf)
            if self.between:
                wait = np.minimum(wait, rng.exponential(1 / (self.between * need)))
            started = np.minimum(started, moment(wait, now))
            last = seen & (rng.random(n) < self.leaving * np.where(started <= now, 4, 1))
            end = np.where(last, np.minimum(end, now), end)
            if self.crossing:
                before, after = rng.exponential(5 * np.exp([-0.6 * known, 0.6 * known - 0.5]))
                untreated = np.clip(started - now, 0, _GAP)
                end = np.minimum(end, moment(np.where(before < untreated, before, untreated + after), now))
            visit = {"id": np.arange(n), "time": now, "fixed": fixed, "level": np.where(seen, level, np.nan)}
            rows.append(pd.DataFrame(visit)[seen | self.blank])
        start = np.minimum(started, _HORIZON)
        outcome = 2 * level + rng.normal(size=n) + (15 - start) * (_HORIZON - start)
        course = {
            "started": np.where(started <= end, started, np.nan),
            "end": end,
            "y": np.where(end == _HORIZON, outcome, np.nan),
        }
        visits = pd.concat(rows).join(pd.DataFrame(course), on="id")
        return visits[visits["time"] <= visits["end"]].sort_values(["id", "time"], ignore_index=True)


def _analyse(data: pd.DataFrame, seed: int, **options: Unpack[TimingKeywords]) -> Result:
    return treatment_timing(
        data,
        id="id",
        time="time",
        treatment_time="started",
        outcome="y",
        end="end",
        covariates=["fixed", "level"],
        horizon=_HORIZON,
        variance="influence",
        random_state=seed,
        **options,
    )


_SITUATIONS = {
    "missed-visits": ("Starts only at visits, which the well miss", Clinic()),
    "blank-labs": ("The same, with a blank row for each missed visit", Clinic(blank=True)),
    "delayed-starts": ("Starts up to two weeks after a visit", Clinic(delay=0.04)),
    "mixed-starts": ("Starts at visits and between them", Clinic(at_visits=0.15, between=0.25)),
    "starts-between": ("Starts at any time, whoever is seen", Clinic(at_visits=0, between=0.5)),
    "last-visit": ("Follow-up ends at a visit, more often on treatment", Clinic(leaving=0.06)),
    "crossing-dropout": ("The sick leave untreated, and the well treated", Clinic(crossing=True)),
}


def designs() -> list[Design]:
    """One design for each situation. The effect is (15 - start) (2 - start)."""
    return [
        Design(
            name=f"registry-timing-{name}",
            description=f"Treatment timing. {description}",
            generate=clinic,
            analyses={"default": _analyse, "discrete": partial(_analyse, method="discrete")},
            truth={term: {"value": value, "term": term} for term, value in (("Intercept", 15.0), ("start", -1.0))},
            n=2000,
            usual=["default"],
        )
        for name, (description, clinic) in _SITUATIONS.items()
    ]
