"""Whole risk curves under confounding and dependent censoring: their bands, medians and test."""

from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit

from causurv.effects.risk import risk
from causurv.simulation.design import Design
from causurv.simulation.designs.keywords import IncidenceKeywords

_HORIZON = 2.5
_SIZE = 0.05
_TERMS = ("control", "treated", "difference")


def _hazard(x: np.ndarray, arm: np.ndarray | int, effect: float) -> np.ndarray:
    return np.asarray(0.8 * np.exp(0.7 * x + effect * arm))


def generate(n: int, rng: np.random.Generator, *, effect: float, odds: float = 0.0) -> pd.DataFrame:
    """Draw exponential times whose hazard, like treatment and censoring, depends on `x`."""
    x, z = rng.uniform(-1, 1, (2, n))
    arm = rng.binomial(1, expit(odds + 0.9 * x - 0.4 * z))
    event, censoring = rng.exponential(size=(2, n)) / [_hazard(x, arm, effect), 0.2 * np.exp(0.5 * x)]
    return pd.DataFrame(
        {"time": np.minimum(event, censoring), "event": (event < censoring).astype(int), "a": arm, "x": x, "z": z}
    )


def _risk(times: np.ndarray | float, arm: int, effect: float) -> np.ndarray:
    x, weights = np.polynomial.legendre.leggauss(20)
    return np.asarray(-np.expm1(-np.multiply.outer(times, _hazard(x, arm, effect))) @ weights / 2)


def _median(arm: int, effect: float) -> float:
    return float(optimize.brentq(lambda time: _risk(time, arm, effect) - 0.5, 0, 10))


def _analyse(data: pd.DataFrame, seed: int, *, effect: float, **options: Unpack[IncidenceKeywords]) -> pd.DataFrame:
    """Bands and the test become intervals that hold 0 if the band covers everywhere, or the test does not reject."""
    fit = risk(
        data,
        time="time",
        event="event",
        treatment="a",
        covariates=["x", "z"],
        horizon=_HORIZON,
        random_state=seed,
        **options,
    )
    curve, rows = fit.curve(), []
    for term in _TERMS:
        own = curve[(curve["term"] == term) & (curve["time"] > 0)]
        control, treated = (_risk(own["time"].to_numpy(), arm, effect) for arm in (0, 1))
        truth = {"control": control, "treated": treated, "difference": treated - control}[term]
        limits = (own["band_low"] - truth).max(), (own["band_high"] - truth).min()
        rows.append(("band", term, (own["estimate"] - truth).mean(), *limits))
    p_value = fit.test()["p_value"].iloc[0]
    rows.append(("test", "all", p_value - 0.5, _SIZE - p_value, 1.0))
    table = pd.DataFrame(rows, columns=["asked", "term", "estimate", "conf_low", "conf_high"])
    return pd.concat([table, fit.quantile().assign(asked="median")]).assign(method="aipw")


def _design(name: str, description: str, effect: float, odds: float = 0.0) -> Design:
    control, treated = _median(0, effect), _median(1, effect)
    truth = {f"band, {term}": {"value": 0.0, "asked": "band", "term": term} for term in _TERMS}
    for term, value in zip(_TERMS, (control, treated, treated - control)):
        truth[f"median, {term}"] = {"value": value, "asked": "median", "term": term}
    if effect == 0:
        truth["test"] = {"value": 0.0, "asked": "test"}
    analyse = partial(_analyse, effect=effect, method="aipw")
    analyses = {
        "default": analyse,
        "outcome-wrong": partial(analyse, outcome_model="z"),
        "treatment-wrong": partial(analyse, treatment_model="z"),
    }
    draw = partial(generate, effect=effect, odds=odds)
    return Design(name=name, description=description, generate=draw, analyses=analyses, truth=truth, n=500)


def designs() -> list[Design]:
    """With an effect, with none, and with none and few treated."""
    return [
        _design("curves", "Bands and medians of whole curves", -0.3),
        _design("curves-null", "Whole curves that agree", 0.0),
        _design("curves-null-rare", "Whole curves that agree, with one in nine treated", 0.0, -2.2),
    ]
