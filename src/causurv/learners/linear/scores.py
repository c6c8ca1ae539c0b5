"""The rows' shares of a linear model's score, and the middle of the robust covariance that they give.

A model has one or more linear predictors. Row i's score in the coefficients of predictor j is `residuals[j, i]` times
the row. A model of hazards adds multiples of the mean rows of its risk sets, which `risk_set_means` supplies.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from causurv.learners.linear.standardised import Blocks, in_terms
from causurv.runtime.kernels import floats, integers, kernel
from causurv.runtime.threads import slices

_CLUSTER_CELLS = 2**23  # Clusters are summed in batches that hold no more floats than this.


class Centring(NamedTuple):
    """What some `rows` add to their scores: for the i-th, the sum over m of `factors[m, i] * means[m, :, place[i]]`.

    `means` is kinds by linear predictors by times by the cells of a stored row.
    """

    rows: np.ndarray
    place: np.ndarray
    factors: np.ndarray
    means: np.ndarray


def squared_scores(
    models: Sequence[Blocks],
    residuals: np.ndarray,
    cluster: np.ndarray | None,
    centrings: Callable[[], Iterable[Centring]] = tuple,
) -> np.ndarray:
    """The sum of u u' over the clusters, where u adds up a cluster's scores. By default each row is a cluster.

    With the information I, this is M in the sandwich I^-1 M I^-1. `models` has the terms of each linear predictor, on
    the same stored rows. `centrings` is for clusters only, and is called once for each batch of them.
    """
    blocks, count = models[0], len(models)
    if cluster is None:
        return in_terms(models, blocks.stored_grams(lambda j, k: residuals[j] * residuals[k], count))
    width = blocks.design.width
    middle = np.zeros((count * width,) * 2)
    for batch in slices(int(cluster.max()) + 1, _CLUSTER_CELLS // (count * width)):
        totals = np.zeros((count, batch.stop - batch.start, width))
        within = (cluster >= batch.start) & (cluster < batch.stop)
        group = np.where(within, cluster - batch.start, 0)
        for residual, total in zip(residuals, totals):
            blocks.add_rows(residual * within, group, total)
        for centring in centrings():
            _add_centring(
                centring._replace(factors=centring.factors * within[centring.rows]), group[centring.rows], totals
            )
        middle += _square(totals)
    return in_terms(models, middle)


def stored_squares(blocks: Blocks, residuals: np.ndarray, centring: Centring) -> np.ndarray:
    """The sum of u u' over the rows of `centring`, in the cells of a stored row for each linear predictor."""
    rows, place, factors, means = centring
    blocks, residuals, (kinds, count, times, width) = blocks.rows(rows), residuals[:, rows], means.shape
    if len(rows) <= 3 * kinds * times:
        scores, each = np.zeros((count, len(rows), width)), np.arange(len(rows))
        for residual, score in zip(residuals, scores):
            blocks.add_rows(residual, each, score)
        _add_centring(centring, each, scores)
        return _square(scores)
    # Where many rows share a time, multiplying out (r x + f m)(r x + f m)' leaves sums that need no unpacked rows.
    middle = blocks.stored_grams(lambda j, k: residuals[j] * residuals[k], count)
    for factor, mean in zip(factors, means):
        totals = np.zeros((count, times, width))
        for residual, total in zip(residuals, totals):
            blocks.add_rows(residual * factor, place, total)
        for other_factor, other_mean in zip(factors, means):
            totals += np.bincount(place, factor * other_factor / 2, times)[:, None] * other_mean
        half = side_by_side(mean).T @ side_by_side(totals)
        middle += half + half.T
    return middle


def side_by_side(by_predictor: np.ndarray) -> np.ndarray:
    """Predictors by rows by cells, as rows in which each predictor's cells follow the last one's."""
    count, rows, width = by_predictor.shape
    return by_predictor.transpose(1, 0, 2).reshape(rows, count * width)


def _square(by_predictor: np.ndarray) -> np.ndarray:
    rows = side_by_side(by_predictor)
    return np.asarray(rows.T @ rows)


def _add_centring(centring: Centring, group: np.ndarray, totals: np.ndarray) -> None:
    for factors, by_predictor in zip(centring.factors, centring.means):
        for means, total in zip(by_predictor, totals):
            _add_means(floats(means), integers(centring.place), floats(factors), integers(group), total)


@kernel
def _add_means(
    means: np.ndarray, place: np.ndarray, factors: np.ndarray, group: np.ndarray, totals: np.ndarray
) -> None:
    for i in range(len(place)):
        factor, source, target = factors[i], place[i], group[i]
        if factor != 0:
            for c in range(means.shape[1]):
                totals[target, c] += factor * means[source, c]
