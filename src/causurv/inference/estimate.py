"""Estimates with their deviations, from which every error, interval, band and test is made.

Deviations are a matrix D with a column for each estimate, such that D'D is the covariance of the estimates. Its rows
are the subjects' influence values over n, their sums in clusters, or centred bootstrap replicates over root (B - 1).

With G clusters a cluster-robust variance is too small by (G - 1) / G and has about G - 1 degrees of freedom.
`clusters` is G throughout, one for all values or one for each, and infinity where the normal distribution is used.
Estimates pooled over imputations have their own degrees of freedom, `df`, in place of G - 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from causurv.data.risk_sets import group_sum, ratio
from causurv.runtime.threads import slices

TERMS = ("control", "treated", "difference", "ratio")
_BAND_DRAWS = 20_000
_BLOCK_ROWS = 8192
_MANY_CLUSTERS = 100
_FEWEST_CLUSTERS = 2.0
_FEWEST_UNITS = 8.0  # Fewer come from a lack of events, which the arms' scales already allow for.


class Scores(NamedTuple):
    """Estimates, and their deviations by subject if those are known.

    A subject's deviation is its influence value over n: its weight times the estimate's derivative in that weight.
    """

    values: np.ndarray
    deviations: np.ndarray | None


@dataclass(frozen=True)
class Estimate:
    """One method's values. `deviations` give the errors; `by_subject` are the influence values over n.

    `variance` names where the deviations came from. `clusters` is G, and `df` are the degrees of freedom after
    imputation. To save memory in a large cohort, `by_subject` may hold only the arms' columns, and `layout` is then
    the matrix that turns those into the columns of all values. `influence` reads either form.
    """

    values: np.ndarray
    deviations: np.ndarray | None
    by_subject: np.ndarray | None
    variance: str
    clusters: np.ndarray | float = math.inf
    df: np.ndarray | None = None
    layout: np.ndarray | None = None

    @classmethod
    def of(
        cls, scores: Scores, cluster: np.ndarray | None, variance: str = "influence", clusters: float = math.inf
    ) -> "Estimate":
        """Take the errors from the subjects' deviations, summed within clusters."""
        deviations = scores.deviations
        if deviations is not None and cluster is not None:
            deviations = group_sum(cluster, deviations, int(cluster.max()) + 1)
        return cls(scores.values, deviations, scores.deviations, variance, clusters)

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

    def influence(self, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The subjects' influence on some of the values, over n. It must be known."""
        assert self.by_subject is not None
        return self.by_subject[:, columns] if self.layout is None else self.by_subject @ self.layout[:, columns]

    def select(self, columns: np.ndarray) -> "Estimate":
        """Keep some of the values."""
        deviations = None if self.deviations is None else self.deviations[:, columns]
        by_subject, layout = self.by_subject, None if self.layout is None else self.layout[:, columns]
        if by_subject is not None and layout is None:
            by_subject = deviations if by_subject is self.deviations else by_subject[:, columns]
        clusters = np.broadcast_to(self.clusters, self.values.shape)[columns]
        df = None if self.df is None else self.df[columns]
        return Estimate(self.values[columns], deviations, by_subject, self.variance, clusters, df, layout)


def weighted_mean(
    values: np.ndarray,
    weights: np.ndarray,
    with_deviations: bool = True,
    members: np.ndarray | None = None,
    *,
    overwrite: bool = False,
) -> Scores:
    """The weighted mean of `values`, which are uncentred influence values with a row per subject.

    For a population other than everyone, it is their weighted sum over the weighted sum of `members`.
    With `overwrite` the deviations take the memory of `values`.
    """
    total = weights.sum() if members is None else weights @ members
    share, flat = weights / total, values.reshape(len(weights), -1)
    mean = share @ flat
    if not with_deviations:
        return Scores(mean, None)
    deviations = flat if overwrite else np.empty(flat.shape)
    for rows in slices(len(flat), _BLOCK_ROWS):
        centre = mean if members is None else members[rows, None] * mean
        deviations[rows] = (flat[rows] - centre) * share[rows, None]
    return Scores(mean, deviations)


def contrast_terms(arms: int) -> tuple[str, ...]:
    """What `arm_contrasts` makes of each set of arms."""
    return TERMS[:1] + TERMS[1:] * (arms - 1)


def arm_contrasts(scores: Scores, arms: int) -> Scores:
    """From values with the arm as their last axis: the control, then each other arm with its difference and ratio.

    The ratio's deviations are by the delta method.
    """
    by_arm = scores.values.reshape(-1, arms)
    control = by_arm[:, :1]
    quotient = ratio(by_arm[:, 1:], control)
    values = _laid_out(by_arm, quotient).ravel()
    if scores.deviations is None:
        return Scores(values, None)
    by_subject = scores.deviations.reshape(len(scores.deviations), -1, arms)
    deviations = np.empty((*by_subject.shape[:-1], 3 * arms - 2))
    for rows in slices(len(by_subject), _BLOCK_ROWS):
        own = by_subject[rows]
        deviations[rows] = _laid_out(own, ratio(own[..., 1:] - quotient * own[..., :1], control))
    return Scores(values, deviations.reshape(len(by_subject), -1))


def _laid_out(by_arm: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """The arms, their differences from the first and these ratios, in the order of `contrast_terms`."""
    found = np.empty((*by_arm.shape[:-1], 3 * by_arm.shape[-1] - 2))
    found[..., 0], found[..., 1::3] = by_arm[..., 0], by_arm[..., 1:]
    found[..., 2::3], found[..., 3::3] = by_arm[..., 1:] - by_arm[..., :1], ratios
    return found


def allow_for_large_weights(
    estimate: Estimate, lopsided: np.ndarray | None = None, units: np.ndarray | None = None
) -> Estimate:
    """Lower the degrees of freedom where a few subjects with large weights make most of the variance.

    The limits of `lopsided` arms (see `Support`) allow for that already. `units` are the subjects' `dominant_units`,
    if the estimate has only a root of their covariance.
    """
    if estimate.variance != "influence" or estimate.deviations is None:
        return estimate
    units = dominant_units(estimate.deviations) if units is None else units
    if lopsided is not None:
        either = lopsided[:, 1:] | lopsided[:, :1]
        marked = _laid_out(1.0 * lopsided, either)
        marked[:, 2::3] = either
        units = np.where(marked.ravel(), np.inf, units)
    return replace(estimate, clusters=np.minimum(estimate.clusters, units))


class Repeats:
    """One method's estimates from several sets of folds. Of their deviations only the sums are held."""

    def __init__(self) -> None:
        self._values: list[np.ndarray] = []
        self._errors: list[np.ndarray] = []
        self._sum: Estimate | None = None

    def add(self, estimate: Estimate) -> None:
        """Take in one more."""
        self._values.append(estimate.values)
        self._errors.append(estimate.std_error)
        if (total := self._sum) is not None:
            pairs = (total.deviations, estimate.deviations), (total.by_subject, estimate.by_subject)
            deviations, by_subject = (None if old is None or new is None else old + new for old, new in pairs)
            estimate = replace(total, deviations=deviations, by_subject=by_subject)
        self._sum = estimate

    def median(self) -> Estimate:
        """The median estimate, with the median of each repeat's variance plus its squared distance from it."""
        total = self._sum
        assert total is not None
        if len(self._values) == 1:
            return total
        values = np.median(self._values, axis=0)
        error = np.sqrt(np.median(np.square(self._errors) + (np.array(self._values) - values) ** 2, axis=0))
        stretch = ratio(error, total.std_error)
        deviations, by_subject = (
            None if one is None else one * stretch for one in (total.deviations, total.by_subject)
        )
        return Estimate(values, deviations, by_subject, total.variance, total.clusters)


def median_rule(estimates: Sequence[Estimate]) -> Estimate:
    """`Repeats.median` of these."""
    repeats = Repeats()
    for estimate in estimates:
        repeats.add(estimate)
    return repeats.median()


def correlation_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root of the correlation matrix, which turns independent normal draws into z-scores."""
    _, variances, axes = _principal_axes(covariance)
    return np.asarray((axes * np.sqrt(np.maximum(variances, 0))) @ axes.T)


def _principal_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One over each standard error, and the eigenvalues and eigenvectors of the correlation matrix."""
    scale = ratio(1.0, np.sqrt(np.diag(covariance)))
    return scale, *np.linalg.eigh(covariance * np.outer(scale, scale))


def largest_z(covariance: np.ndarray, seed: int) -> np.ndarray:
    """Draws of the largest absolute z-score of a normal vector with this covariance."""
    root, rng = correlation_root(covariance), np.random.default_rng([seed, 2])
    return np.concatenate(
        [np.abs(rng.standard_normal((_BAND_DRAWS // 10, len(root))) @ root).max(axis=1) for _ in range(10)]
    )


def band_multiplier(draws: np.ndarray, level: float) -> float:
    """Standard errors to either side for a simultaneous band; never fewer than for one interval."""
    return float(max(np.quantile(draws, level), special.ndtri((1 + level) / 2)))


def wald_test(
    values: np.ndarray, covariance: np.ndarray, clusters: np.ndarray | float = math.inf, df: np.ndarray | None = None
) -> tuple[float, int, float]:
    """The chi-squared statistic, degrees of freedom and p-value of all `values` being zero."""
    scale, spread, axes = _principal_axes(covariance)
    kept = spread > 1e-10
    statistic = float((((values * scale) @ axes[:, kept]) ** 2 / spread[kept]).sum())
    return statistic, int(kept.sum()), _joint_p_value(statistic, max(int(kept.sum()), 1), clusters, df)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment. Missing p-values stay missing and are not counted."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted


def effective_clusters(cluster: np.ndarray | None, weights: np.ndarray, arm: np.ndarray | None = None) -> float:
    """Kish's count of clusters by their total weight, in the arm that has fewest; infinity if there are many."""
    if cluster is None:
        return math.inf
    groups = [weights] if arm is None else [weights * (arm == one) for one in np.unique(arm)]
    totals = [np.bincount(cluster, group) for group in groups]
    fewest = min(total.sum() ** 2 / (total**2).sum() for total in totals)
    is_trivial = np.count_nonzero(np.bincount(cluster)) == len(cluster)
    return math.inf if is_trivial or fewest >= _MANY_CLUSTERS else max(float(fewest), _FEWEST_CLUSTERS)


def dominant_units(deviations: np.ndarray) -> np.ndarray:
    """For each estimate, how many subjects or clusters its variance in effect rests on: G by Satterthwaite's rule."""
    squares = deviations**2
    total, fourth = squares.sum(axis=0), (squares**2).sum(axis=0)
    return np.where(fourth > 0, np.maximum(2 * total**2 / np.maximum(fourth, 1e-300), _FEWEST_UNITS), np.inf)


def t_multiplier(
    z: np.ndarray | float, clusters: np.ndarray | float, df: np.ndarray | float | None = None
) -> np.ndarray:
    """The normal quantile `z` as a quantile of Student's t, with the correction for few clusters."""
    df = clusters - 1 if df is None else df
    student = -special.stdtrit(np.minimum(df, 1e9), special.ndtr(-np.asarray(z)))
    return np.asarray(np.where(np.isinf(df), z, student) * _inflation(clusters))


def two_sided_p_value(z: np.ndarray, clusters: np.ndarray | float, df: np.ndarray | float | None = None) -> np.ndarray:
    """The p-value of an estimate that is `z` standard errors from zero."""
    df, below = clusters - 1 if df is None else df, -np.abs(z) / _inflation(clusters)
    return 2 * np.where(np.isinf(df), special.ndtr(below), special.stdtr(np.minimum(df, 1e9), below))


def _joint_p_value(
    statistic: float, tested: int, clusters: np.ndarray | float, df: np.ndarray | float | None = None
) -> float:
    """The p-value of a Wald statistic of `tested` values: chi-squared, or Hotelling's on the fewest `df`."""
    fewest = float(np.min(clusters))
    free = fewest - 1 if df is None else float(np.min(df))
    if free > 1e9:
        return float(special.chdtrc(tested, statistic))
    rest = max(free + 1 - tested, 1.0)
    return float(special.fdtrc(tested, rest, statistic * rest / (tested * free * _inflation(fewest) ** 2)))


def _inflation(clusters: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.sqrt(1 + 1 / (clusters - 1)))
