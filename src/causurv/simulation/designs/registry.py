"""Cohorts shaped like a registry's, for `risk`: rare arms, few events, whole years, one closing date, few clinics."""

from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import special

from causurv.effects.risk import restricted_mean, risk, time_lost
from causurv.input_types import Label
from causurv.results.result import Result
from causurv.simulation.design import Design
from causurv.simulation.designs.keywords import IncidenceKeywords

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_YEARS = 8
_RARE_SHARE, _RARE_EFFECT = 0.02, 0.7


@dataclass(frozen=True)
class Registry:
    """x ~ N(0, 1), P(A = 1) = expit(intercept + 0.6 x), and an event hazard of rate exp(0.6 x - 0.4 A).

    Dropout has the hazard `dropout` exp(0.4 x + 0.3 A). The other fields each add one unkindness. In
    `whole_years` a dropout is seen to the end of its last year, unless it leaves `mid_year`.
    """

    intercept: float = 0.0
    rate: float = 0.2
    dropout: float = 0.08
    horizon: float = 3.0
    whole_years: bool = False
    mid_year: bool = False
    closes: bool = False
    rare_covariate: bool = False
    clinics: int = 0
    by_clinic: bool = False
    oversampled: bool = False

    @property
    def clinic_sd(self) -> float:
        """The spread of the clinics' log hazard ratios."""
        return 0.3 if self.clinics else 0.0

    def generate(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """A row per subject."""
        x, columns = rng.normal(size=n), {}
        if self.oversampled:  # The 16% with x above 1 are half of the sample.
            high = rng.random(n) < 0.5
            below = special.ndtr(1)
            x = special.ndtri(np.where(high, rng.uniform(below, 1, n), rng.uniform(0, below, n)))
            columns["w"] = 1000 * np.where(high, 1 - below, below)
        a, shift = rng.binomial(1, special.expit(self.intercept + 0.6 * x)), np.zeros(n)
        if self.clinics:
            columns["clinic"] = clinic = rng.integers(self.clinics, size=n)
            shift += rng.normal(0, self.clinic_sd, self.clinics)[clinic]
            a = clinic % 2 if self.by_clinic else a
        if self.rare_covariate:
            columns["rare"] = rng.binomial(1, _RARE_SHARE, n)
            shift += _RARE_EFFECT * columns["rare"]
        event = rng.exponential(1 / self._hazard(x, a, shift))
        leaves = rng.exponential(1 / (self.dropout * np.exp(0.4 * x + 0.3 * a))) if self.dropout else np.full(n, np.inf)
        if self.closes:
            columns["year"] = rng.integers(_YEARS, size=n)
            leaves = np.minimum(leaves, _YEARS + 1 - columns["year"] - rng.random(n))
        if self.whole_years and not self.mid_year:
            leaves = np.ceil(leaves)
        time = np.ceil(np.minimum(event, leaves)) if self.whole_years else np.minimum(event, leaves)
        followed = {"time": time, "event": (event <= leaves).astype(int), "a": a, "x": x}
        return pd.DataFrame(followed | columns)

    def truth(self, estimand: str) -> dict[str, dict[str, Label]]:
        """Both arms and their difference, by quadrature."""
        x, clinic, rare = np.meshgrid(_NODES, _NODES * self.clinic_sd, [0, _RARE_EFFECT * self.rare_covariate])
        mass = np.einsum("i,j,k->ijk", _NODE_WEIGHTS, _NODE_WEIGHTS, [1 - _RARE_SHARE, _RARE_SHARE])
        values = {}
        for term, a in (("control", 0), ("treated", 1)):
            hazard = self._hazard(x, a, clinic + rare)
            chance = -np.expm1(-hazard * self.horizon)
            own = {"risk": chance, "restricted_mean": chance / hazard, "time_lost": self.horizon - chance / hazard}
            values[term] = float(np.average(own[estimand], weights=mass))
        values["difference"] = values["treated"] - values["control"]
        return {term: {"value": value, "term": term} for term, value in values.items()}

    def analyse(
        self,
        data: pd.DataFrame,
        seed: int,
        *,
        estimand: str,
        horizon: float | None = None,
        **options: Unpack[IncidenceKeywords],
    ) -> Result:
        """The defaults, told only what the columns are."""
        function = {"risk": risk, "time_lost": time_lost, "restricted_mean": restricted_mean}[estimand]
        return function(
            data,
            time="time",
            event="event",
            treatment="a",
            covariates=[name for name in ("x", "rare", "year") if name in data],
            weights="w" if self.oversampled else None,
            cluster="clinic" if self.clinics else None,
            random_state=seed,
            horizon=self.horizon if horizon is None else horizon,
            **options,
        )

    def spread(self, data: pd.DataFrame, seed: int, *, estimand: str) -> Result:
        """Follow the warning about whole years."""
        time = data["time"] - np.random.default_rng(seed).random(len(data))
        return self.analyse(data.assign(time=time), seed, estimand=estimand)

    def _hazard(self, x: np.ndarray, a: np.ndarray | int, shift: np.ndarray) -> np.ndarray:
        return np.asarray(self.rate * np.exp(0.6 * x - 0.4 * a + shift))


_ANALYSES: dict[str, IncidenceKeywords] = {
    "default": {},
    "every-method": {"method": ["aipw", "g_formula", "ipw"]},
    "outcome-wrong": {"outcome_model": "a"},
    "weights-wrong": {"treatment_model": "1", "censoring_model": "1"},
    "outcome-wrong-sandwich": {"outcome_model": "a", "variance": "sandwich"},
    "weights-wrong-sandwich": {"treatment_model": "1", "censoring_model": "1", "variance": "sandwich"},
    "fixed-trim": {"trim": 0.01},
    "forest": {"learners": "forest"},
}
_FEW = Registry(rate=0.012)
_MID_YEAR = Registry(dropout=0.2, whole_years=True, mid_year=True)
_SITUATIONS = {
    "plain": ("Nothing unkind", 1000, Registry()),
    "rare-treatment": ("0.5% are treated", 30_000, Registry(intercept=-5.45)),
    "rare-control": ("1% are untreated", 10_000, Registry(intercept=4.75)),
    "few-events": ("About 13 events", 400, _FEW),
    "few-events-time-lost": ("Time lost, with about 13 events", 400, _FEW),
    "few-events-restricted-mean": ("Restricted mean, with about 13 events", 400, _FEW),
    "coarse-times": ("Follow-up in whole years", 5000, Registry(rate=0.35, dropout=0.25, whole_years=True)),
    "mid-year-dropout": ("Whole years, of which dropouts see only a part", 2000, _MID_YEAR),
    "mid-year-dropout-restricted-mean": ("The same, for the restricted mean", 2000, _MID_YEAR),
    "closing-date": (
        "One closing date; the horizon that the warning names",
        2000,
        Registry(dropout=0, closes=True, horizon=1.4),
    ),
    "closing-date-dropout": ("The same, with dropout as well", 2000, Registry(closes=True, horizon=1.4)),
    "small": ("80 subjects", 80, Registry()),
    "rare-covariate": ("A binary covariate that 2% have", 300, Registry(rare_covariate=True)),
    "sampling-weights": (
        "A stratum oversampled fivefold, with weights in the hundreds",
        600,
        Registry(oversampled=True),
    ),
    "few-clusters": ("12 clinics", 1200, Registry(clinics=12)),
    "treated-clusters": ("16 clinics, each all treated or all untreated", 1600, Registry(clinics=16, by_clinic=True)),
}


def designs() -> list[Design]:
    """One design for each situation."""
    found = []
    for name, (description, n, registry) in _SITUATIONS.items():
        estimand = next(
            (one for one in ("time_lost", "restricted_mean") if name.endswith(one.replace("_", "-"))), "risk"
        )
        analyses = {key: partial(registry.analyse, estimand=estimand, **own) for key, own in _ANALYSES.items()}
        if registry.mid_year:
            analyses["spread"] = partial(registry.spread, estimand=estimand)
        found.append(
            Design(
                name=f"registry-{name}",
                description=description,
                generate=registry.generate,
                analyses=dict(analyses),
                truth=registry.truth(estimand),
                n=n,
                usual=["default"],
            )
        )
    return found
