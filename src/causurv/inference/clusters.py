"""Student's t in place of the normal, where clusters are few.

With G clusters a cluster-robust variance is too small by (G - 1) / G and has about G - 1 degrees of freedom.
`clusters` is G throughout, one for all values or one for each, and infinity where the normal distribution is used.
Estimates pooled over imputations have their own degrees of freedom, `df`, in place of G - 1.
"""

import math

import numpy as np
from scipy import special

MANY = 100
_FEWEST = 2.0
_FEWEST_UNITS = 8.0  # Fewer come from a lack of events, which the arms' scales already allow for.


def effective_clusters(cluster: np.ndarray | None, weights: np.ndarray, arm: np.ndarray | None = None) -> float:
    """Kish's count of clusters by their total weight, in the arm that has fewest; infinity if there are many."""
    if cluster is None:
        return math.inf
    groups = [weights] if arm is None else [weights * (arm == one) for one in np.unique(arm)]
    totals = [np.bincount(cluster, group) for group in groups]
    fewest = min(total.sum() ** 2 / (total**2).sum() for total in totals)
    is_trivial = np.count_nonzero(np.bincount(cluster)) == len(cluster)
    return math.inf if is_trivial or fewest >= MANY else max(float(fewest), _FEWEST)


def dominant_units(deviations: np.ndarray) -> np.ndarray:
    """For each column, the G that Satterthwaite's rule gives a variance made mostly of a few large terms."""
    squares = deviations**2
    total, fourth = squares.sum(axis=0), (squares**2).sum(axis=0)
    return np.where(fourth > 0, np.maximum(2 * total**2 / np.maximum(fourth, 1e-300), _FEWEST_UNITS), np.inf)


def widened(z: np.ndarray | float, clusters: np.ndarray | float, df: np.ndarray | float | None = None) -> np.ndarray:
    """The number of standard errors that leaves the tail which `z` leaves of a normal distribution."""
    df = clusters - 1 if df is None else df
    student = -special.stdtrit(np.minimum(df, 1e9), special.ndtr(-np.asarray(z)))
    return np.asarray(np.where(np.isinf(df), z, student) * _inflation(clusters))


def two_sided(z: np.ndarray, clusters: np.ndarray | float, df: np.ndarray | float | None = None) -> np.ndarray:
    """The p-value of an estimate that is `z` standard errors from zero."""
    df, below = clusters - 1 if df is None else df, -np.abs(z) / _inflation(clusters)
    return 2 * np.where(np.isinf(df), special.ndtr(below), special.stdtr(np.minimum(df, 1e9), below))


def joint(statistic: float, tested: int, clusters: np.ndarray | float, df: np.ndarray | float | None = None) -> float:
    """The p-value of a Wald statistic of `tested` values: chi-squared, or Hotelling's on the fewest `df`."""
    fewest = float(np.min(clusters))
    free = fewest - 1 if df is None else float(np.min(df))
    if free > 1e9:
        return float(special.chdtrc(tested, statistic))
    rest = max(free + 1 - tested, 1.0)
    return float(special.fdtrc(tested, rest, statistic * rest / (tested * free * _inflation(fewest) ** 2)))


def _inflation(clusters: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.sqrt(1 + 1 / (clusters - 1)))
