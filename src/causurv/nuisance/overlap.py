"""What is said about a fitted treatment model: clipping, overlap, balance and large weights."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from causurv.data.design.matrix import Design
from causurv.data.shapes.sample import Baseline
from causurv.errors import count, listing
from causurv.inference.support import effective_size
from causurv.nuisance.bounds import report_trimming
from causurv.nuisance.population import Population
from causurv.nuisance.treatment import Propensity
from causurv.remarks import warn
from causurv.runtime.threads import slices

_LEAST_UNEXPLAINED = 0.25
_FEWEST_IN_ARM = 10
_ALARM = 0.01
_NOTICEABLE = 0.1
_BLOCK_ROWS = 2048
_ENOUGH_IN_ARM = 250_000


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
        report_trimming(
            trim, propensity.clipped, "propensity score", model.clipping, _why_clipped(propensity, trim, shares, remedy)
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
                f"The arm {baseline.arms.describe(arm)} has only {count(size, 'subject')}, too few to model who "
                "gets it, so its estimates and intervals are unreliable. Merge it with another arm, or leave it out.",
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


def _why_clipped(propensity: Propensity, trim: float | None, shares: np.ndarray, remedy: str) -> str:
    baseline, rare = propensity.model.baseline, int((propensity.model.bounds / shares).argmax())
    if propensity.model.bounds[rare] <= shares[rare] / 10:
        return f"Overlap is poor. {remedy}"
    if trim is None:
        return (
            f"With only {(baseline.arm == rare).sum():,} subjects, {baseline.arms.describe(rare)} has a bound "
            "near its usual propensities, which can bias the estimate. Compare with trim=0."
        )
    return (
        f"That can bias the estimate, as one arm is only {100 * shares[rare]:.2g}% of the cohort. Leave out trim, "
        "for bounds that follow the arms' sizes."
    )


def _review_large_weights(propensity: Propensity, weights: np.ndarray, remedy: str) -> None:
    baseline, weighted = propensity.model.baseline, weights * propensity.inverse()
    for arm in range(baseline.arms.count):
        own = baseline.arm == arm
        size = effective_size(weighted[own])
        if size < 0.1 * effective_size(weights[own]):
            warn(
                "large_weights",
                f"A few large weights dominate {baseline.arms.describe(arm)}: its {own.sum():,} subjects "
                f"count as {size:.0f}. {remedy}",
                arm=baseline.arms.labels[arm],
                effective_size=size,
            )


def review_balance(
    covariates: Design,
    arm: np.ndarray,
    chances: np.ndarray,
    population: np.ndarray,
    cluster: np.ndarray | None,
) -> None:
    """Warn of columns whose weighted mean or spread differs from the control arm's both noticeably and significantly.

    Subjects count by `population` over their chance of their own arm. The test takes the propensities as known,
    which errs towards silence, and is corrected for the number of comparisons. A huge cohort is thinned at random,
    to no fewer than about `_ENOUGH_IN_ARM` in its smallest arm.
    """
    if (step := int(np.bincount(arm).min()) // _ENOUGH_IN_ARM) > 1:
        rows = np.flatnonzero(np.random.default_rng(0).random(len(arm)) < 1 / step)
        covariates, arm, chances, population = covariates.rows(rows), arm[rows], chances[rows], population[rows]
        cluster = None if cluster is None else cluster[rows]
    weights, average = population / chances[np.arange(len(arm)), arm], population / population.sum()
    shares = [weights * (arm == a) / weights[arm == a].sum() for a in range(chances.shape[1])]
    contrasts = {other: shares[other] - shares[0] for other in range(1, len(shares))}
    threshold = -special.ndtri(_ALARM / (4 * len(contrasts) * max(len(covariates.names), 1)))
    found: dict[str, tuple[float, str]] = {}
    for name, aspect, values in _aspects(covariates, average, list(contrasts.values())):
        for other, contrast in contrasts.items():
            gap = contrast @ values
            if abs(gap) < _NOTICEABLE or name in found:
                continue
            terms = contrast * values if cluster is None else np.bincount(cluster, contrast * values)
            # The expected variance allows for large weights that could have been drawn and were not.
            expected = (average * values) ** 2 @ (1 / chances[:, 0] + 1 / chances[:, other])
            if abs(gap) > threshold * np.sqrt(max(terms @ terms, expected)):
                found[name] = abs(gap), aspect
    if found:
        worst = sorted(found, key=found.__getitem__, reverse=True)
        gap, aspect = found[worst[0]]
        warn(
            "imbalance",
            f"Weighting leaves {listing(worst, 4)} further out of balance than chance explains (the {aspect} of "
            f"{worst[0]!r} differs by {gap:.2f} standard deviations), so the treatment model is probably wrong. Put "
            "these in treatment_model, with splines such as bs(x, df=4) or interactions, or try learners='stack'.",
            columns=worst,
        )


def _aspects(
    covariates: Design, average: np.ndarray, contrasts: list[np.ndarray]
) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each column in standard units, and then its square, unless it has only two values."""
    head, close = covariates.rows(slice(1000)).dense(), _close(covariates, average, contrasts)
    for place, name in enumerate(covariates.names):
        has_spread = len(np.unique(head[:, place])) > 2
        if close[place] and not has_spread:
            continue
        values = _standardised(covariates.columns([place]).dense()[:, 0], average)
        if values is not None:
            yield name, "mean", values
            if has_spread and (square := _standardised(values**2, average)) is not None:
                yield name, "spread", square


def _close(covariates: Design, average: np.ndarray, contrasts: list[np.ndarray]) -> np.ndarray:
    """Which columns' means are well short of a noticeable gap, from one pass over the rows."""
    origin = covariates.rows(slice(1)).dense().astype(float)
    sums, squares = np.zeros((1 + len(contrasts), origin.size)), np.zeros(origin.size)
    for rows in slices(len(average), _BLOCK_ROWS):
        block = covariates.rows(rows).dense() - origin
        sums += np.array([share[rows] for share in (average, *contrasts)]) @ block
        squares += average[rows] @ np.square(block, out=block)
    return np.asarray((sums[1:] ** 2).max(axis=0) < (0.9 * _NOTICEABLE) ** 2 * (squares - sums[0] ** 2))


def _standardised(values: np.ndarray, average: np.ndarray) -> np.ndarray | None:
    centred = values - average @ values
    deviation = np.sqrt(average @ centred**2)
    return np.asarray(centred / deviation) if deviation > 1e-9 * abs(values[0]) and deviation > 0 else None
