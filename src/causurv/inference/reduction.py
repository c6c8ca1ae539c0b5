"""The covariance of many estimates, made without holding a matrix of subjects by estimates.

A root R of a covariance has R'R equal to it, and no more rows than columns, so it stands in for the deviations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from causurv.data.risk_sets import group_sum, ratio
from causurv.inference.estimate import Scores, arm_contrasts, dominant_units
from causurv.runtime.kernels import floats, kernel
from causurv.runtime.progress import track
from causurv.runtime.threads import blocks

_CHUNK_CELLS = 2**22
_HELD_CELLS = 2**24
_FEWEST_HELD_ROWS = 4096


class Reduced(NamedTuple):
    """Values, a root of their covariance, and the `dominant_units` of their `arm_contrasts` if those were wanted."""

    values: np.ndarray
    root: np.ndarray | None
    units: np.ndarray | float = np.inf


def root_of(covariance: np.ndarray) -> np.ndarray:
    """A matrix with this cross-product and as many rows as its rank, by Cholesky's method with pivots.

    Values in very different units keep their precision, and one whose variance is unknown spoils no other.
    """
    error = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = ratio(1.0, error)
    factor, pivots, rank, _ = lapack.dpstrf(np.nan_to_num(covariance * scale * scale[:, None], copy=False))
    root = np.zeros((max(rank, 1), len(error)))
    root[:rank, pivots - 1] = np.triu(factor[:rank])
    return np.asarray(root * error)


def compressed(deviations: np.ndarray) -> np.ndarray:
    """The same cross-product from no more rows than columns."""
    return deviations if len(deviations) <= deviations.shape[1] else root_of(deviations.T @ deviations)


def centred_root(products: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The root for the deviations x - m `mean`, given the cross-product of x with m as a last column."""
    raw, mixed = products[:-1, :-1], np.outer(products[-1, :-1], mean)
    covariance = raw - mixed - mixed.T + products[-1, -1] * np.outer(mean, mean)
    varies = np.diag(covariance) > 1e-13 * np.diag(raw)  # Anything less is what rounding has left.
    return root_of(covariance * varies * varies[:, None])


def products_by_time(terms: np.ndarray, times: int) -> np.ndarray:
    """The parts of the cross-product for `centred_root` that lie within a time, as times by columns by columns.

    The columns of `terms` are curves by times, and then m. Each time has its curves, and then m.
    """
    curves = (terms.shape[1] - 1) // times
    lower = np.zeros((curves + 1, curves + 1, times))
    _add_products(floats(terms), lower)
    lower[-1, -1] = terms[:, -1] @ terms[:, -1]
    return np.asarray(lower.T + np.triu(lower.T, 1).swapaxes(1, 2))


@kernel
def _add_products(terms: np.ndarray, lower: np.ndarray) -> None:
    curves, times = len(lower) - 1, lower.shape[2]
    for i in range(len(terms)):
        for b in range(curves):
            second, member = terms[i, b * times :], terms[i, curves * times]
            for a in range(b, curves):
                first = terms[i, a * times :]
                for t in range(times):
                    lower[a, b, t] += first[t] * second[t]
            for t in range(times):
                lower[curves, b, t] += member * second[t]


def root_by_time(products: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """`centred_root` of each time's `products_by_time`, side by side. Its products between times mean nothing."""
    by_time = mean.reshape(-1, len(products))
    root = np.zeros((len(by_time), *by_time.shape))
    for time, own in enumerate(products):
        found = centred_root(own, by_time[:, time])
        root[: len(found), :, time] = found
    return root.reshape(len(root), -1)


def by_chunks(
    score: Callable[[np.ndarray], Scores],
    times: np.ndarray,
    shape: tuple[int, int, int],
    cluster: np.ndarray | None,
    with_units: bool = False,
) -> Reduced:
    """Score a few times at once. `shape` is subjects, causes and arms; values are causes by times by arms.

    The result is exact while all subjects' or clusters' deviations fit in `_HELD_CELLS`. Beyond that they are
    folded into fewer rows: the covariance at each time stays exact, and a correlation between times has an error of
    about one over the root of the number of rows.
    """
    subjects, causes, arms = shape
    units = subjects if cluster is None else int(cluster.max()) + 1
    values, dominant = np.empty((causes, len(times), arms)), np.full((causes, len(times), 3 * arms - 2), np.inf)
    rows = min(units, max(_HELD_CELLS // values.size, _FEWEST_HELD_ROWS))
    held = None
    chunks = blocks(np.arange(len(times)), _CHUNK_CELLS // (subjects * causes * arms))
    for chunk in track(chunks, "Curves", len(chunks)):
        found, deviations = score(times[chunk])
        values[:, chunk] = found.reshape(causes, -1, arms)
        if deviations is None:
            continue
        if cluster is not None:
            deviations = group_sum(cluster, deviations, units)
        if with_units and (contrasts := arm_contrasts(Scores(found, deviations), arms).deviations) is not None:
            dominant[:, chunk] = dominant_units(contrasts).reshape(causes, len(chunk), -1)
        if held is None:
            held = np.empty((rows, *values.shape))
        held[:, :, chunk] = _folded(deviations.reshape(units, causes, -1, arms), rows)
    root = None if held is None else compressed(held.reshape(rows, -1))
    return Reduced(values.ravel(), root, dominant.ravel() if with_units else np.inf)


def _folded(deviations: np.ndarray, rows: int) -> np.ndarray:
    """Shrink the deviations to `rows` rows by adding up subjects with fixed random signs (a count sketch).

    Each time's columns are then transformed to have exactly their true covariance.
    """
    units, causes, times, arms = deviations.shape
    if units == rows:
        return deviations
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (units, 1))
    folded = np.empty((rows, causes, times, arms))
    for time in range(times):
        own = deviations[:, :, time].reshape(units, -1)
        error = np.linalg.norm(own, axis=0)
        own = ratio(own, error)
        sums = group_sum(np.arange(units) % rows, own * signs, rows)
        restored = sums @ _power(sums.T @ sums, -0.5) @ _power(own.T @ own, 0.5) * error
        folded[:, :, time] = restored.reshape(rows, causes, arms)
    return folded


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    spread, axes = np.linalg.eigh(matrix)
    kept = spread > 1e-12
    return np.asarray((axes[:, kept] * spread[kept] ** exponent) @ axes[:, kept].T)
