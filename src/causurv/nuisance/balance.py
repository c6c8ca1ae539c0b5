"""Standardised differences, and the warning when weighting leaves a covariate out of balance.

A standardised difference is a difference in means over a standard deviation. Two separate groups use their
`pooled_deviation` before weighting. A group that is compared with a population, as a strategy's followers are with
all who could have followed it, uses that population's own deviation.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse, special

from causurv.data.design.matrix import Design
from causurv.data.design.packed import PackedDesign
from causurv.data.risk_sets import group_sum, ratio
from causurv.errors import listing
from causurv.input_types import Matrix
from causurv.remarks import warn
from causurv.runtime.kernels import floats
from causurv.runtime.threads import slices

NOTICEABLE = 0.1  # The conventional limit of a standardised difference.
FALSE_ALARM_RATE = 0.01
_BLOCK_ROWS, _BLOCK_CELLS = 2**13, 2**18
_ENOUGH_IN_ARM = 250_000


def moments(values: Matrix | Design, weightings: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each column under each weighting of the rows, as weightings by columns.

    A column that is constant has a variance of exactly 0. A weighting with no weight gives NaN.
    """
    shares = np.array([weights / (weights.sum() or np.nan) for weights in weightings])
    if not isinstance(values, PackedDesign):
        return _of_numbers(values.matrix if isinstance(values, Design) else values, shares)
    (mean, variance), (zeros, ones) = _of_numbers(values.numbers, shares), _of_bits(values.bits, shares)
    places = values.places - 1  # A stored row starts with the intercept.
    stored, flipped = (np.hstack([mean, share])[:, places] for share in (ones, zeros))
    return np.where(values.flipped, flipped, stored), np.hstack([variance, zeros * ones])[:, places]


def _of_numbers(values: Matrix, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if sparse.issparse(values):
        origin, mean, square = np.zeros(1), shares @ values, shares @ (values * values)
    else:
        origin = np.median(values[:: 1 + len(values) // 100], axis=0)  # Large means would cancel in the variance.
        mean, square = np.zeros((2, len(shares), values.shape[1]))
        for rows in slices(len(values), _BLOCK_CELLS // max(values.shape[1], 1)):
            centred = values[rows] - origin
            mean += shares[:, rows] @ centred
            square += shares[:, rows] @ (centred * centred)
    variance = square - mean**2
    return origin + mean, np.where(variance <= 1e-12 * square, 0.0, variance)


def _of_bits(bits: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shares of the zeros and of the ones in each bit, from those of every value of each byte."""
    by_row, digits = np.ascontiguousarray(shares.T), np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
    by_value = np.zeros((len(shares), bits.shape[1], 256))
    for rows in slices(len(bits), _BLOCK_ROWS):
        for place, byte in enumerate(bits[rows].T):
            by_value[:, place] += group_sum(byte, by_row[rows], 256).T
    zeros, ones = ((by_value @ own).reshape(len(shares), -1) for own in (1.0 - digits, 1.0 * digits))
    return zeros / (zeros + ones), ones / (zeros + ones)


def pooled_deviation(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The root of the mean of two groups' variances, for each later group with the first.

    What is constant within both groups is measured by the spread between them.
    """
    within, between = (variance[1:] + variance[0]) / 2, (mean[1:] - mean[0]) ** 2 / 4
    return np.asarray(np.sqrt(np.where(within > 1e-12 * between, within, between)))


def standardised(difference: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """A difference in means over a deviation. It is 0 for a constant, and rounding error is not shown."""
    return np.asarray(ratio(difference, deviation).round(12))


def standardised_differences(
    values: Matrix | Design, group: np.ndarray, before: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Group 1's means less group 0's under two weightings, over the pooled deviation under the first."""
    mean, variance = moments(values, [weights * (group == g) for weights in (before, after) for g in (0, 1)])
    deviation = pooled_deviation(mean[:2], variance[:2])[0]
    return standardised(mean[1] - mean[0], deviation), standardised(mean[3] - mean[2], deviation)


def in_standard_units(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each column less its weighted mean, over its deviation, so that a difference in means is standardised."""
    (mean,), (variance,) = moments(values.reshape(len(values), -1), [weights])
    return np.asarray((values - mean) * ratio(1.0, np.sqrt(variance) * (variance > 1e-18 * mean**2)))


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
    threshold = -special.ndtri(FALSE_ALARM_RATE / (4 * len(contrasts) * max(len(covariates.names), 1)))
    found: dict[str, tuple[float, str]] = {}
    for name, aspect, values in _aspects(covariates, average, shares):
        for other, contrast in contrasts.items():
            gap = contrast @ values
            if abs(gap) < NOTICEABLE or name in found:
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
    covariates: Design, average: np.ndarray, shares: list[np.ndarray]
) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each column in standard units, and then its square, unless it has only two values.

    A mean is passed over if the arms' `shares` leave it well short of a noticeable gap, and there is no square.
    """
    head, (mean, variance) = covariates.rows(slice(1000)).dense(), moments(covariates, [average, *shares])
    is_close = ((mean[2:] - mean[1]) ** 2).max(axis=0) <= (0.9 * NOTICEABLE) ** 2 * variance[0]
    has_spread = ((head > head.min(axis=0)) & (head < head.max(axis=0))).any(axis=0)
    for place in np.flatnonzero(has_spread | ~is_close).tolist():
        values = in_standard_units(floats(covariates.column(place)), average)
        yield covariates.names[place], "mean", values
        if has_spread[place]:
            yield covariates.names[place], "spread", in_standard_units(values**2, average)
