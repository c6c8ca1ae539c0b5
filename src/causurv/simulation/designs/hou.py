"""Hou, Bradic and Xu: as many covariates as subjects, and a claims-like design at their study's size.

The paper's figures arise with a baseline hazard of 0, not the printed 0.25; with a second strong
coefficient as the one that its sparsity 15 does not list; and in scenario D with those below the median
treated. The designs named "-printed" have 0.25, a fourteenth weak coefficient, and those above it.
"""

from functools import cache, partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.special import expit, ndtr

from causurv.data.design.features import Features
from causurv.data.limits import check_size
from causurv.effects.hazard_difference import hazard_difference
from causurv.errors import InputError
from causurv.results.result import Result
from causurv.simulation.design import Design
from causurv.simulation.designs.keywords import HazardKeywords

_EFFECT, _CLAIMS_EFFECT = -0.25, -0.004
_OUTCOME: dict[str, list[float]] = {
    "2": [1, 0.1],
    "6": [1] + [0.1] * 5,
    "15": [1, 1] + [0.1] * 13,
    "2-printed": [1, 0.1],
    "15-printed": [1] + [0.1] * 14,
    "30": [1] * 4 + [0.1] * 26,
    "E": [1, 0.1],
}
_TREATMENT: dict[str, list[float]] = {
    "1": [1],
    "3": [1, 0.05, 0.05],
    "10": [1, 1] + [0.05] * 8,
    "20": [1] * 4 + [0.05] * 16,
    "P": [1],
    "D": [-1],
    "D-printed": [1],
}
_WIDTH = 30
_SETTINGS = [pair.split("-") for pair in ("2-1", "6-3", "15-1", "2-10", "30-1", "2-20", "E-1", "2-P", "2-D")]


def _signals(
    outcome: str, treatment: str, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The covariates that matter, given beta'Z >= 0.25, with the control hazard and gamma'Z."""
    beta, gamma = _OUTCOME[outcome], _TREATMENT[treatment]
    z = np.empty((0, _WIDTH))
    while len(z) < n:
        drawn = rng.normal(size=(2 * n, _WIDTH))
        z = np.vstack([z, drawn[drawn[:, : len(beta)] @ beta >= 0.25]])[:n]
    excess = z[:, : len(beta)] @ beta
    hazard = 0.25 + np.exp(excess) if outcome == "E" else excess + 0.25 * outcome.endswith("printed")
    return z, hazard, z[:, : len(gamma)] @ gamma


def _propensity(treatment: str, index: np.ndarray) -> np.ndarray:
    return np.asarray(
        (index > 0).astype(float) if treatment[0] == "D" else ndtr(index) if treatment == "P" else expit(index)
    )


@cache
def _calibration(outcome: str, treatment: str) -> tuple[float, float, float]:
    """The intercept, tau and 1 / c0 for half treated, 30% censored, and a tenth treated and at risk at tau."""
    _, control, index = _signals(outcome, treatment, 20_000, np.random.default_rng(0))
    intercept = optimize.brentq(lambda b: _propensity(treatment, index + b).mean() - 0.5, -20, 20)
    treated = _propensity(treatment, index + intercept)
    shares, hazards = np.array([1 - treated, treated]) / len(index), np.array([control, control + _EFFECT])

    def rate(tau: float) -> float:
        return float((1 - 0.1 / (shares[1] @ np.exp(-hazards[1] * tau))) / tau)

    def surplus_censored(tau: float) -> float:
        alive = np.exp(-hazards * tau)
        return float(
            (shares * (alive * (1 - rate(tau) * tau) + rate(tau) * -np.expm1(-hazards * tau) / hazards)).sum() - 0.3
        )

    latest = optimize.brentq(rate, 1e-3, 20)
    tau = latest if surplus_censored(latest) >= 0 else optimize.brentq(surplus_censored, 1e-3, latest)
    return intercept, tau, max(rate(tau), 1e-12)


def generate(outcome: str, treatment: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw n subjects with n covariates, or 30 if that is more."""
    check_size(n, n)
    intercept, tau, rate = _calibration(outcome, treatment)
    z, hazard, index = _signals(outcome, treatment, n, rng)
    z = np.hstack([z, rng.normal(size=(n, max(n - _WIDTH, 0)))])
    a = rng.binomial(1, _propensity(treatment, index + intercept))
    failure, dropout = (rng.exponential(1 / (hazard + _EFFECT * a)), np.minimum(rng.uniform(0, 1 / rate, n), tau))
    cohort = pd.DataFrame({"time": np.minimum(failure, dropout), "event": (failure <= dropout).astype(int), "a": a})
    return pd.concat([cohort, pd.DataFrame(z, columns=[f"z{k + 1}" for k in range(z.shape[1])])], axis=1)


def claims(n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, Features]:
    """6,533 long-tailed binary codes, about 44 a subject, hundreds of which affect treatment and death."""
    if n > 10**7:
        raise InputError(f"n={n:,} is too large for the claims design; the limit is ten million.")
    codes, fixed = 6533, np.random.default_rng(0)
    frequency = 1 / (np.arange(codes) + 15.0)
    subject = np.repeat(np.arange(n), rng.poisson(45.5 * rng.gamma(4, 1 / 4, n)))
    held = rng.choice(codes, len(subject), p=frequency / frequency.sum())
    matrix = sparse.csr_array((np.ones(len(held)), (subject, held)), shape=(n, codes)).sign()
    matters = (np.arange(codes) < 1000) & (fixed.random(codes) < 0.3)
    harm = matters * fixed.exponential(0.003, codes)
    a = rng.binomial(1, expit(-0.1 + matrix @ (matters * fixed.normal(0, 0.2, codes) - 20 * harm)))
    failure, dropout = (rng.exponential(1 / (0.008 + _CLAIMS_EFFECT * a + matrix @ harm)), rng.uniform(0, 10, n))
    cohort = pd.DataFrame(
        {"id": range(n), "time": np.minimum(failure, dropout), "event": (failure <= dropout).astype(int), "a": a}
    )
    return cohort, Features(matrix, tuple(f"code_{code}" for code in range(codes)), range(n), "id")


def _analyse(
    data: pd.DataFrame | tuple[pd.DataFrame, Features], seed: int, **options: Unpack[HazardKeywords]
) -> Result:
    cohort, features = data if isinstance(data, tuple) else (data.iloc[:, :3], data.iloc[:, 3:])
    return hazard_difference(
        cohort,
        time="time",
        event="event",
        treatment="a",
        covariates=[],
        features=features,
        learners="lasso",
        random_state=seed,
        **options,
    )


def designs() -> list[Design]:
    """Each setting at n = p = 300 and 1500, named by the sparsity or the kind of its two models."""
    analyses = {
        "one-shot": partial(_analyse, folds=1, method=["regression", "orthogonal", "balanced"]),
        "cross-fitted": partial(_analyse, method=["orthogonal", "balanced"]),
    }
    found = [
        Design(
            name=f"hou-{outcome}-{treatment}{variant}" + (f"-{n}" if n != 300 else ""),
            description=f"Lasso at n = p = {n}: outcome model {outcome}, treatment model {treatment}",
            generate=partial(generate, outcome + variant, treatment + variant * (treatment == "D")),
            analyses=analyses,
            truth={"effect": {"value": _EFFECT}},
            n=n,
        )
        for n in (300, 1500)
        for outcome, treatment in _SETTINGS
        for variant in ("", "-printed")
        if not variant or (n == 300 and (outcome, treatment) in (("2", "1"), ("15", "1"), ("2", "D")))
    ]
    truth = {"effect": {"value": _CLAIMS_EFFECT}}
    wide = Design(
        name="claims",
        description="6,533 sparse claims codes",
        generate=claims,
        analyses=analyses,
        truth=truth,
        n=49_973,
    )
    return [*found, wide]
