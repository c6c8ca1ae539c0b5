"""Estimates with their deviations, from which every error, interval, band and test is made.

Deviations are a matrix whose cross-product is the covariance of the estimates. Its rows are subjects'
influence values over n, their sums in clusters, or centred bootstrap replicates over root (B - 1).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from causurv.data.risk_sets import group_sum, ratio

TERMS = ("control", "treated", "difference", "ratio")
_BAND_DRAWS = 20_000


class Scores(NamedTuple):
    """Values, and for each subject its weight times their derivative in that weight, if that is known."""

    values: np.ndarray
    deviations: np.ndarray | None


@dataclass(frozen=True)
class Estimate:
    """One method's values. `deviations` give the errors; `by_subject` are the influence values over n."""

    values: np.ndarray
    deviations: np.ndarray | None
    by_subject: np.ndarray | None
    variance: str

    @classmethod
    def of(cls, scores: Scores, cluster: np.ndarray | None, variance: str = "influence") -> "Estimate":
        """Take the errors from the subjects' deviations, summed within clusters."""
        deviations = scores.deviations
        if deviations is not None and cluster is not None:
            deviations = group_sum(cluster, deviations, int(cluster.max()) + 1)
        return cls(scores.values, deviations, scores.deviations, variance)

    @property
    def std_error(self) -> np.ndarray:
        """NaN if the method has no variance."""
        if self.deviations is None:
            return np.full(len(self.values), np.nan)
        return np.asarray(np.sqrt(np.einsum("ij,ij->j", self.deviations, self.deviations)))

    def covariance(self, columns: Sequence[int] | np.ndarray | slice = slice(None)) -> np.ndarray:
        """The covariance of some of the values."""
        if self.deviations is None:
            return np.full((len(self.values[columns]),) * 2, np.nan)
        chosen = self.deviations[:, columns]
        return np.asarray(chosen.T @ chosen)

    def select(self, columns: np.ndarray) -> "Estimate":
        """Keep some of the values."""
        deviations = None if self.deviations is None else self.deviations[:, columns]
        if self.by_subject is self.deviations or self.by_subject is None:
            return Estimate(
                self.values[columns], deviations, None if self.by_subject is None else deviations, self.variance
            )
        return Estimate(self.values[columns], deviations, self.by_subject[:, columns], self.variance)


def weighted_mean(values: np.ndarray, weights: np.ndarray, with_deviations: bool = True) -> Scores:
    """The mean of uncentred influence values, a row per subject."""
    share, flat = weights / weights.sum(), values.reshape(len(weights), -1)
    mean = share @ flat
    if not with_deviations:
        return Scores(mean, None)
    deviations = flat - mean
    deviations *= share[:, None]
    return Scores(mean, deviations)


def arm_contrasts(scores: Scores) -> Scores:
    """Follow each (control, treated) pair with its difference and its ratio, by the delta method."""
    control, treated = scores.values.reshape(-1, 2).T
    quotient = ratio(treated, control)
    values = np.column_stack([control, treated, treated - control, quotient]).ravel()
    if scores.deviations is None:
        return Scores(values, None)
    pairs = scores.deviations.reshape(len(scores.deviations), -1, 2)
    deviations = np.empty((*pairs.shape[:2], 4))
    deviations[..., :2] = pairs
    deviations[..., 2] = pairs[..., 1] - pairs[..., 0]
    deviations[..., 3] = ratio(pairs[..., 1] - quotient * pairs[..., 0], control)
    return Scores(values, deviations.reshape(len(pairs), -1))


def median_rule(repeats: Sequence[Estimate]) -> Estimate:
    """The median estimate, with the median of each repeat's variance plus its squared distance from it."""
    first = repeats[0]
    if len(repeats) == 1:
        return first
    values = np.median([one.values for one in repeats], axis=0)
    error = np.sqrt(np.median([one.std_error**2 + (one.values - values) ** 2 for one in repeats], axis=0))

    def mean(parts: list[np.ndarray | None]) -> np.ndarray | None:
        return None if parts[0] is None else np.asarray(sum(parts)) / len(parts)  # type: ignore[arg-type]

    pooled = Estimate(values, mean([one.deviations for one in repeats]), mean([one.by_subject for one in repeats]), "")
    stretch = ratio(error, pooled.std_error)
    deviations, by_subject = (
        None if part is None else part * stretch for part in (pooled.deviations, pooled.by_subject)
    )
    return Estimate(values, deviations, by_subject, first.variance)


def largest_z(covariance: np.ndarray, seed: int) -> np.ndarray:
    """Draws of the largest absolute z-score of a normal vector with this covariance."""
    scale = ratio(1.0, np.sqrt(np.diag(covariance)))
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    rng = np.random.default_rng([seed, 2])
    return np.concatenate(
        [np.abs(rng.standard_normal((_BAND_DRAWS // 10, len(root))) @ root).max(axis=1) for _ in range(10)]
    )


def band_multiplier(draws: np.ndarray, level: float) -> float:
    """Standard errors to either side for a simultaneous band; never fewer than for one interval."""
    return float(max(np.quantile(draws, level), special.ndtri((1 + level) / 2)))


def wald_test(values: np.ndarray, covariance: np.ndarray) -> tuple[float, int, float]:
    """The chi-squared statistic, degrees of freedom and p-value of all `values` being zero."""
    scale = ratio(1.0, np.sqrt(np.diag(covariance)))
    spread, axes = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = spread > 1e-10
    statistic = float((((values * scale) @ axes[:, kept]) ** 2 / spread[kept]).sum())
    return statistic, int(kept.sum()), float(special.chdtrc(max(kept.sum(), 1), statistic))


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment. Missing p-values stay missing and are not counted."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted
