"""Recurrent events as registries record them: informative dropout, late entry, gaps, few events, a rare treatment."""

from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy.special import expit

from causurv.effects.mean_count import mean_count
from causurv.simulation.design import Analysis, Design
from causurv.simulation.designs.keywords import CountKeywords

_HORIZON, _CLOSE = 2.0, 3.0
_FRAILTY = 0.25


@dataclass(frozen=True)
class Registry:
    """Events at `rate` exp(0.5 x) 0.7^a times a gamma frailty. z is noise, for models that leave x out.

    If `crossing`, a high x drives dropout on treatment and a low one off it. `whole_years` rounds all times up.
    """

    rate: float = 1.0
    odds: float = 1.0
    informative: bool = False
    deaths: bool = False
    late: bool = False
    gaps: bool = False
    crossing: bool = False
    whole_years: bool = False

    def __call__(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """A row per event and one for the end of each spell under observation."""
        x, z = rng.normal(size=(2, n))
        a = rng.binomial(1, expit(np.log(self.odds) + 0.5 * x))
        dropout = rng.exponential(1 / self._dropout_rate(a, x), n)
        death = rng.exponential(1 / _death_rate(a, x)) if self.deaths else np.full(n, np.inf)
        absent = (rng.random(n) < expit(x + 0.5 * a - 0.5)) & (self.late or self.gaps)
        leaves = np.zeros(n) if self.late else rng.uniform(0, 1.5, n)
        returns = leaves + rng.uniform(0.1, 1.4, n)
        # Whoever dropped out before a late entry would never reach the registry, so dropout starts afterwards.
        end = np.minimum(np.minimum(1.5 * self.late + dropout, death), _CLOSE)
        owner, start = np.tile(np.arange(n), 2), np.append(np.zeros(n), returns)
        stop = np.append(np.where(absent, np.minimum(leaves, end), end), np.where(absent, end, 0))
        seen = start < stop
        owner, start, stop = owner[seen], start[seen], stop[seen]

        intensity = self._rate(a, x) * rng.gamma(1 / _FRAILTY, _FRAILTY, n)
        spell = np.repeat(np.arange(len(owner)), 1 + rng.poisson(intensity[owner] * (stop - start)))
        last, subject = np.append(spell[1:] != spell[:-1], True), owner[spell]
        time = np.where(last, stop[spell], rng.uniform(start[spell], stop[spell]))
        time = time[np.lexsort((time, spell))]
        columns: dict[str, np.ndarray] = {"id": subject, "time": time, "event": 1 - last}
        if self.late or self.gaps:
            columns["start"] = np.where(np.roll(last, 1), start[spell], np.roll(time, 1))
        if self.deaths:
            columns["death"] = (time == death[subject]).astype(int)
        if self.whole_years:
            columns["time"] = np.ceil(time)
        columns |= {"a": a[subject], "x": x[subject], "z": z[subject]}
        return pd.DataFrame(columns).sort_values(["id", "time"], ignore_index=True)

    def mean(self, a: int) -> float:
        """The true mean count at the horizon, by quadrature over x."""
        x, mass = np.polynomial.hermite_e.hermegauss(60)
        lived = -np.expm1(-_death_rate(a, x) * _HORIZON) / _death_rate(a, x) if self.deaths else _HORIZON
        return float(np.average(self._rate(a, x) * lived, weights=mass))

    def _dropout_rate(self, a: np.ndarray, x: np.ndarray) -> np.ndarray | float:
        if self.crossing:
            return np.asarray(0.3 * np.exp(0.7 * (x - 0.25 * (2 * a - 1)) * (2 * a - 1)))
        return np.asarray(0.3 * np.exp(0.6 * x + 0.5 * a)) if self.informative else 0.1

    def _rate(self, a: int | np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.rate * np.exp(0.5 * x) * 0.7**a)


def _death_rate(a: int | np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.asarray(0.2 * np.exp(0.5 * x - 0.4 * a))


def _analyse(data: pd.DataFrame, seed: int, **options: Unpack[CountKeywords]) -> pd.DataFrame:
    return mean_count(
        data,
        id="id",
        time="time",
        event="event",
        start="start" if "start" in data else None,
        terminal="death" if "death" in data else None,
        treatment="a",
        covariates=["x", "z"],
        horizon=_HORIZON,
        variance="influence",
        random_state=seed,
        **options,
    ).to_frame()


def spread(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Follow the warning about whole years: draw each end of follow-up within its year, and then the events."""
    rng, subject = np.random.default_rng(seed), data["id"].to_numpy()
    ends = data[data["event"] == 0].set_index("id")
    leaves = (ends["time"] < _CLOSE) | (ends.get("death", 0) == 1)
    end = (ends["time"] - leaves * rng.random(len(ends))).loc[subject].to_numpy()
    within = rng.uniform(data["time"] - 1, np.minimum(data["time"], end))
    return data.assign(time=np.where(data["event"] == 0, end, within))


def _design(name: str, description: str, registry: Registry, n: int) -> Design:
    modelled = registry.informative or registry.late or registry.gaps or registry.crossing
    analyse = partial(_analyse, censoring_model=True if modelled else None)
    analyses: dict[str, Analysis] = {
        "default": analyse,
        "outcome-wrong": partial(analyse, outcome_model="z"),
        "weights-wrong": partial(analyse, treatment_model="z", censoring_model="z" if modelled else None),
    }
    if modelled:
        analyses["no-censoring-model"] = partial(_analyse, censoring_model=None)
    if registry.whole_years:
        analyses["spread"] = lambda data, seed: analyse(spread(data, seed), seed)
    values = {"control": registry.mean(0), "treated": registry.mean(1)}
    values["difference"] = values["treated"] - values["control"]
    return Design(
        name=f"registry-count-{name}",
        description=f"Mean counts with {description}",
        generate=registry,
        analyses=analyses,
        truth={term: {"value": value, "term": term} for term, value in values.items()},
        n=n,
        usual=["default"],
    )


def designs() -> list[Design]:
    """One design for each situation."""
    dependent = "on treatment and a covariate"
    return [
        _design("dropout", f"dropout that depends {dependent}", Registry(informative=True), 1000),
        _design(
            "dropout-death",
            f"deaths, and dropout that depends {dependent}",
            Registry(informative=True, deaths=True),
            1000,
        ),
        _design("late-entry", f"late entry that depends {dependent}", Registry(late=True), 1000),
        _design("gaps", f"gaps that depend {dependent}", Registry(gaps=True), 1000),
        _design(
            "crossing-dropout",
            "dropout that x drives up in one arm and down in the other",
            Registry(crossing=True),
            2000,
        ),
        _design(
            "whole-years",
            "deaths and dropouts at any time, but recorded in whole years",
            Registry(deaths=True, whole_years=True),
            2000,
        ),
        _design(
            "whole-years-heavy",
            "whole years, in each of which about half die or drop out",
            Registry(informative=True, deaths=True, whole_years=True),
            2000,
        ),
        _design("few-events", "about 15 events among 400 subjects", Registry(rate=0.022), 400),
        _design("rare-treatment", "0.5% treated", Registry(odds=0.0045), 20_000),
    ]
