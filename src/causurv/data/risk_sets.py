"""Sums over who is at risk, in linear time."""

from dataclasses import dataclass

import numpy as np

from causurv.data.ordering import reached
from causurv.runtime.kernels import floats, integers, kernel


@dataclass(frozen=True)
class RiskSets:
    """The risk sets at `size` sorted times: row i is at risk at the k-th time if `entry[i] <= k < exit[i]`."""

    size: int
    exit: np.ndarray
    entry: np.ndarray | None = None

    @classmethod
    def at(cls, times: np.ndarray, stop: np.ndarray, start: np.ndarray | None = None) -> "RiskSets":
        """Rows at risk on (start, stop], or up to `stop`, among sorted `times`."""
        entry = None if start is None else integers(reached(times, start))
        return cls(len(times), integers(reached(times, stop)), entry)

    def total(self, weights: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """For each time, the sum over rows at risk of `weights`, or of `weights` times `values`."""
        columns = np.ones((len(weights), 1)) if values is None else values.reshape(len(weights), -1)
        entry = self.exit[:0] if self.entry is None else self.entry
        sums, rows = np.zeros((self.size + 1, columns.shape[1])), np.zeros(self.size + 1, np.int64)
        _total(self.exit, entry, floats(weights), floats(columns), sums, rows)
        return sums[1:] if values is not None and values.ndim == 2 else sums[1:, 0]

    def mean(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each time, the weighted mean of `values` among rows at risk, or 0 if there are none."""
        return ratio(self.total(weights, values).T, self.total(weights)).T

    def integrate(self, by_time: np.ndarray) -> np.ndarray:
        """For each row, the sum of `by_time` over the times at which it is at risk."""
        running = np.zeros((self.size + 1, *by_time.shape[1:]))
        np.cumsum(by_time, axis=0, out=running[1:])
        sums = running.take(self.exit, axis=0)
        return sums if self.entry is None else sums - running.take(self.entry, axis=0)


def ratio(numerator: np.ndarray | float, denominator: np.ndarray) -> np.ndarray:
    """Divide, with 0 where the denominator is not positive."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.inf))


def group_sum(group: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Add up the rows of `values` within each of `size` groups."""
    if values.ndim == 1:
        return np.bincount(group, values, size).astype(float, copy=False)
    sums = np.zeros((size, values.shape[1]))
    _group_sum(integers(group), floats(values), sums)
    return sums


@kernel
def _total(
    exit: np.ndarray, entry: np.ndarray, weights: np.ndarray, values: np.ndarray, sums: np.ndarray, rows: np.ndarray
) -> None:
    """From zeros, put the sum and the number of rows at risk at the k-th time in `sums` and `rows` at k + 1."""
    columns = values.shape[1]
    for i in range(len(exit)):
        first = entry[i] if len(entry) else 0
        if exit[i] > first and weights[i] != 0:
            rows[exit[i]] += 1
            rows[first] -= 1
            for c in range(columns):
                sums[exit[i], c] += weights[i] * values[i, c]
            if first > 0:
                for c in range(columns):
                    sums[first, c] -= weights[i] * values[i, c]
    for k in range(len(rows) - 2, 0, -1):
        rows[k] += rows[k + 1]
        for c in range(columns):
            # Counting the rows keeps an empty risk set at exactly zero, free of rounding residue.
            sums[k, c] = sums[k, c] + sums[k + 1, c] if rows[k] else 0.0


@kernel
def _group_sum(group: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(group)):
        for c in range(values.shape[1]):
            sums[group[i], c] += values[i, c]
