"""The least probabilities that are divided by, and what is said when they bind."""

import math

import numpy as np

from causurv.counts import Count, Derived, Words, joined
from causurv.errors import InputError
from causurv.nuisance.population import Population
from causurv.remarks import note, warn

_USUAL = 0.01
_OFF = 1e-12  # Still positive, so that results stay finite.


def least_probability(trim: float | None, size: int, share: float = 1.0) -> float:
    """The bound for a group of `size` subjects that is `share` of the cohort.

    A given `trim` is the bound. Otherwise it is min(0.01, share * 5 / (sqrt(size) log size)), which is the rule of
    Gruber, Phillips, Lee and van der Laan for the stabilised weight, and vanishes as the group grows.
    """
    if trim is not None:
        return max(float(trim), _OFF)
    stabilised = 5 / (math.sqrt(size) * math.log(size)) if size > 1 else 1.0
    return min(_USUAL, share * min(stabilised, 0.5))


def arm_bounds(trim: float | None, arm: np.ndarray, weights: np.ndarray, population: Population) -> tuple[float, ...]:
    """The least chance of being in each arm. Only what is divided by is bounded."""
    shares = np.bincount(arm, weights) / weights.sum()
    if trim is not None and trim * len(shares) >= 1:
        raise InputError(f"trim={trim:g} cannot be the least chance of each of {len(shares)} arms. Leave it out.")
    return tuple(
        least_probability(trim, int(size), float(share)) if population.divides_by(place) else _OFF
        for place, (size, share) in enumerate(zip(np.bincount(arm), shares))
    )


def report_trimming(trim: float | None, touched: np.ndarray, noun: str, action: Words, advice: Words) -> None:
    """A note if `trim` touched a few subjects, and a warning from one in a hundred, or if it was off."""
    if not touched.any():
        return
    number = int(touched.sum())
    counted = Count(number, noun, of=len(touched))
    verb = Derived("was", (counted,), "were") if number == 1 else "were"
    source = "the default trim" if trim is None else f"trim={trim:g}"
    message = joined([counted, "of", Count(len(touched)), verb, action, f"by {source}."], " ")
    if touched.mean() >= 0.01 or trim == 0:
        warn("much_trimmed", message + " " + advice, quantity=noun, trimmed=number)
    else:
        note("trimmed", message, quantity=noun, trimmed=number)


def review_censoring(trim: float | None, floored: np.ndarray, floor: float) -> None:
    """Say how many probabilities of staying uncensored were raised to `floor`."""
    advice = "Few subjects like these are followed for so long. Try an earlier horizon."
    report_trimming(trim, floored, "censoring weight", f"capped at {1 / floor:.4g}", advice)
