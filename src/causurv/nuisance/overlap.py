"""What is said about a fitted treatment model: clipping, overlap and large weights."""

import numpy as np

from causurv.counts import Count, Derived, Words
from causurv.data.shapes.sample import Baseline
from causurv.inference.support import effective_size
from causurv.nuisance.balance import review_balance
from causurv.nuisance.bounds import report_trimming
from causurv.nuisance.population import Population
from causurv.nuisance.treatment import Propensity
from causurv.remarks import warn

_LEAST_UNEXPLAINED = 0.25
_FEWEST_IN_ARM = 10


def review_overlap(
    propensity: Propensity,
    trim: float | None,
    weights: np.ndarray,
    *,
    inverse_weights: bool = True,
    offers_population: bool = True,
) -> None:
    """For a method with inverse weights, or else with overlap weights."""
    model, chances = propensity.model, propensity.chances
    baseline, remedy = model.baseline, _remedy(propensity, offers_population)
    shares = np.bincount(baseline.arm, weights) / weights.sum()
    if baseline.arms.count > 2 and propensity.fits:
        _review_small_arms(baseline)
    if not model.population.overlap:
        # The default bounds are made from the sizes of the arms.
        sizes = tuple(Count(size, of=len(baseline.arm)) for size in np.bincount(baseline.arm))
        clipping = Derived(model.clipping, sizes, "clipped") if trim is None else model.clipping
        report_trimming(
            trim, propensity.clipped, "propensity score", clipping, _why_clipped(propensity, trim, shares, remedy)
        )
    missed = [weights @ ((baseline.arm == arm) - chances[:, arm]) ** 2 for arm in range(baseline.arms.count)]
    unexplained = (np.array(missed) / weights.sum() / (shares * (1 - shares))).min()
    if unexplained < _LEAST_UNEXPLAINED and not model.population.overlap:
        warn(
            "no_overlap",
            f"Overlap fails: the covariates explain {1 - unexplained:.0%} of the variance of treatment, so the "
            f"estimate rests on extrapolation. {remedy}",
            share=1 - unexplained,
        )
    elif propensity.clipped.mean() < 0.01:  # Otherwise the want of overlap is what leaves the arms unlike.
        population = weights * (model.population if inverse_weights else Population(overlap=True)).tilt(chances)
        review_balance(baseline.covariates, baseline.arm, chances, population, model.cluster)
    if inverse_weights:
        _review_large_weights(propensity, weights, remedy)


def _review_small_arms(baseline: Baseline) -> None:
    for arm, size in enumerate(np.bincount(baseline.arm)):
        if size < _FEWEST_IN_ARM:
            warn(
                "small_arm",
                f"The arm {baseline.arms.describe(arm)} has only "
                + Count(size, "subject", of=len(baseline.arm))
                + ", too few to model who gets it, so its estimates and intervals are unreliable. Merge it with "
                "another arm, or leave it out.",
                arm=baseline.arms.labels[arm],
                subjects=size,
            )


def _remedy(propensity: Propensity, offers_population: bool) -> str:
    model = propensity.model
    restrict = "restrict the cohort to subjects who could have had each treatment."
    if not offers_population or model.population.overlap:
        return f"Check diagnostics(), and {restrict}"
    arms, narrower = model.baseline.arms, ""
    if model.population.is_everyone and arms.count == 2:
        narrower = " (or the smaller arm's, such as 'treated')"
    elif model.population.is_everyone:
        narrower = f" (or the smallest arm's, {arms.labels[np.bincount(model.baseline.arm).argmin()]!r})"
    return f"Check diagnostics(). Ask for the effect in population='overlap'{narrower}, or {restrict}"


def _why_clipped(propensity: Propensity, trim: float | None, shares: np.ndarray, remedy: str) -> Words:
    baseline, rare = propensity.model.baseline, int((propensity.model.bounds / shares).argmax())
    if propensity.model.bounds[rare] <= shares[rare] / 10:
        return f"Overlap is poor. {remedy}"
    size = Count((baseline.arm == rare).sum(), "subject", of=len(baseline.arm))
    if trim is None:
        return (
            "With only " + size + f", {baseline.arms.describe(rare)} has a bound "
            "near its usual propensities, which can bias the estimate. Compare with trim=0."
        )
    return (
        "That can bias the estimate, as one arm is only "
        + Derived(f"{100 * shares[rare]:.2g}%", (size,), "a small part")
        + " of the cohort. Leave out trim, for bounds that follow the arms' sizes."
    )


def _review_large_weights(propensity: Propensity, weights: np.ndarray, remedy: str) -> None:
    baseline, weighted = propensity.model.baseline, weights * propensity.inverse()
    for arm in range(baseline.arms.count):
        own = baseline.arm == arm
        size = effective_size(weighted[own])
        if size < 0.1 * effective_size(weights[own]):
            warn(
                "large_weights",
                f"A few large weights dominate {baseline.arms.describe(arm)}: its "
                + Count(own.sum(), "subject", of=len(own))
                + " "
                "count as " + Count(size) + f". {remedy}",
                arm=baseline.arms.labels[arm],
                effective_size=size,
            )
