"""Rubin's rules: one estimate, or one test, from those of several completed tables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from causurv.data.risk_sets import ratio
from causurv.inference.estimate import Estimate
from causurv.inference.reduction import compressed
from causurv.runtime.threads import budget

# A smaller share of the variance between imputations is rounding error.
_NEGLIGIBLE = 1e-14
# How much a standard error may change, relatively, from one set of imputations to another.
_TOLERATED_NOISE = 0.05


@budget(None)
def rubin(parts: Sequence[Estimate], logged: np.ndarray | bool = False) -> Estimate:
    """The mean of m estimates, with covariance W + (1 + 1 / m) B from those within and between them.

    Values that are `logged` are pooled as logarithms. The deviations are a square root of the covariance, so
    nothing is known by subject. One part is returned as it is.
    """
    first, count = parts[0], len(parts)
    if count == 1:
        return first
    found = np.array([one.values for one in parts])
    units = np.where(logged, found, 1.0)
    scaled = np.where(logged, np.log(units), found)
    mean = scaled.mean(axis=0)
    values = np.where(logged, np.exp(np.where(logged, mean, 0)), mean)
    if first.deviations is None:
        return Estimate(values, None, None, first.variance)
    # W and B are the cross-products of these rows, which with many values are far less to hold than either matrix.
    within = [compressed(one.deviations) for one in parts if one.deviations is not None]
    between = (scaled - mean) * np.sqrt((1 + 1 / count) / (count - 1))
    root = np.vstack([*within, between])
    for rows, unit in zip(np.split(root, np.cumsum([len(one) for one in within])), units):
        rows /= unit * np.sqrt(count)
    root = compressed(root)
    share = ratio(np.einsum("ij,ij->j", between, between), np.einsum("ij,ij->j", root, root))
    root *= np.where(logged, values, 1.0)
    with np.errstate(divide="ignore"):
        clusters = 1 / np.mean([np.broadcast_to(1 / one.clusters, values.shape) for one in parts], axis=0)
    df = degrees_of_freedom(share, count, clusters - 1)
    return Estimate(values, root, None, first.variance, clusters, df)


def rubin_with_ratios(parts: Sequence[Estimate], is_ratio: np.ndarray) -> Estimate:
    """`rubin`, with ratios as logarithms. One that is not positive in every part becomes 0, which tables leave out."""
    positive = np.all([one.values > 0 for one in parts], axis=0)
    found = rubin(parts, is_ratio & positive)
    return replace(found, values=np.where(is_ratio & ~positive, 0.0, found.values))


def compact(estimate: Estimate) -> Estimate:
    """The same values and covariance, without a row for each subject."""
    deviations = None if estimate.deviations is None else compressed(estimate.deviations)
    return replace(estimate, deviations=deviations, by_subject=None, layout=None)


def degrees_of_freedom(share: np.ndarray, count: int, complete: np.ndarray | float) -> np.ndarray:
    """Barnard and Rubin's, given the `share` of the variance that is between imputations.

    Where the imputations agree, they are those of the `complete` data.
    """
    with np.errstate(divide="ignore"):
        observed = complete * (1 - 2 / (complete + 3)) * np.maximum(1 - share, _NEGLIGIBLE)
        df = 1 / (share**2 / (count - 1) + 1 / observed)
    return np.where(share > _NEGLIGIBLE, np.maximum(df, 1.0), complete)


def missing_information(parts: Sequence[Estimate], pooled: Estimate, logged: np.ndarray | bool = False) -> np.ndarray:
    """Each value's fraction of missing information, allowing for the finite number of imputations."""
    found, count = np.array([one.values for one in parts]), len(parts)
    scaled = np.where(logged, np.log(np.where(logged, found, 1.0)) * pooled.values, found)
    share = ratio((1 + 1 / count) * scaled.var(axis=0, ddof=1), pooled.std_error**2)
    fraction = share + (1 - share) * 2 / (degrees_of_freedom(share, count, np.inf) + 3)
    return np.where(np.isnan(pooled.std_error), np.nan, fraction.round(12))


def imputations_needed(fraction: float) -> int:
    """So many that a standard error, whose relative noise is fraction / sqrt(2 (m - 1)), is steady to 5%."""
    return int(np.ceil(1 + (fraction / _TOLERATED_NOISE) ** 2 / 2))


def pooled_chi_squared(p_values: np.ndarray, df: float) -> tuple[float, float]:
    """One statistic and p-value from the m p-values of a joint test: Li, Meng, Raghunathan and Rubin's D2."""
    count, statistics = len(p_values), special.chdtri(df, np.maximum(p_values, 1e-300))
    increase = (1 + 1 / count) * np.sqrt(statistics).var(ddof=1)
    if increase < _NEGLIGIBLE:
        return float(statistics.mean()), float(p_values.mean())
    statistic = np.maximum(statistics.mean() / df - (count + 1) / (count - 1) * increase, 0) / (1 + increase)
    rest = df ** (-3 / count) * (count - 1) * (1 + 1 / increase) ** 2
    return float(statistic * df), float(special.fdtrc(df, rest, statistic))
