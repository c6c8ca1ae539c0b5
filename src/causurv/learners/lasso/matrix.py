"""The standardised matrix, dense or sparse, and the products that the solver needs from it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from causurv.runtime.kernels import floats, integers, kernel


class Matrix(NamedTuple):
    """Either `dense`, with one row per column of the data, or the sparse data by column and by row."""

    dense: np.ndarray
    column_start: np.ndarray
    column_row: np.ndarray
    column_value: np.ndarray
    row_start: np.ndarray
    row_column: np.ndarray
    row_value: np.ndarray


def standardise(data: np.ndarray | sparse.csr_array, weights: np.ndarray) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """Return (data - shift) / scale with both. Only columns with no zeros to lose are shifted."""
    none = (integers([]), np.empty(0, np.uint32), floats([]))
    if isinstance(data, np.ndarray):
        shift = weights @ data
        dense = np.subtract(data.T, shift[:, None], order="C")
        scale = _usable(np.sqrt(np.einsum("ji,ji,i->j", dense, dense, weights)), shift)
        dense /= scale[:, None]
        return Matrix(dense, *none, *none), shift, scale
    by_column = sparse.csc_array(data, copy=True)
    counts = np.diff(by_column.indptr)
    mean = weights @ by_column
    shift = np.where(counts == data.shape[0], mean, 0)
    by_column.data -= np.repeat(shift, counts)
    scale = _usable(np.sqrt(np.maximum(weights @ by_column.power(2) - (mean - shift) ** 2, 0)), mean)
    by_column.data /= np.repeat(scale, counts)
    return Matrix(np.empty((0, 0)), *_compressed(by_column), *_compressed(by_column.tocsr())), shift, scale


def _usable(deviation: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """An infinite scale turns a constant column into zeros."""
    return np.where(deviation > 1e-13 * np.abs(mean), deviation, np.inf)


def _compressed(matrix: sparse.csr_array | sparse.csc_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return integers(matrix.indptr), matrix.indices.astype(np.uint32), floats(matrix.data)


@kernel
def column_dot(x: Matrix, column: int, vector: np.ndarray) -> float:
    """The inner product of one column with `vector`."""
    total = 0.0
    if len(x.dense):
        values = x.dense[column]
        for i in range(len(vector)):
            total += values[i] * vector[i]
    else:
        for entry in range(np.uint64(x.column_start[column]), np.uint64(x.column_start[column + 1])):
            total += x.column_value[entry] * vector[x.column_row[entry]]
    return total


@kernel
def add_column(x: Matrix, column: int, factor: float, vector: np.ndarray) -> None:
    """Add a multiple of one column to `vector`."""
    if len(x.dense):
        values = x.dense[column]
        for i in range(len(vector)):
            vector[i] += factor * values[i]
    else:
        for entry in range(np.uint64(x.column_start[column]), np.uint64(x.column_start[column + 1])):
            vector[x.column_row[entry]] += factor * x.column_value[entry]


@kernel
def moments(x: Matrix, weights: np.ndarray, mean: np.ndarray, square: np.ndarray) -> None:
    """Fill in each column's weighted sum and sum of squares."""
    for column in range(len(mean)):
        mean[column] = column_dot(x, column, weights)
        total = 0.0
        if len(x.dense):
            for i in range(len(weights)):
                total += weights[i] * x.dense[column, i] ** 2
        else:
            for entry in range(x.column_start[column], x.column_start[column + 1]):
                total += weights[x.column_row[entry]] * x.column_value[entry] ** 2
        square[column] = total


@kernel
def extend_gram(
    x: Matrix, working: np.ndarray, known: int, hess: np.ndarray, mean: np.ndarray, gram: np.ndarray, columns: int
) -> None:
    """Fill in the `hess`-weighted means and centred Gram matrix of the working set, past the first `known`."""
    mass = max(hess.sum(), 1e-300)
    weighted = np.empty(len(hess) if len(x.dense) else 0)
    products = np.zeros(columns)
    for a in range(known, len(working)):
        column = working[a]
        mean[a] = column_dot(x, column, hess) / mass
        for b in range(a + 1):
            products[working[b]] = 0.0
        if len(x.dense):
            for i in range(len(hess)):
                weighted[i] = hess[i] * x.dense[column, i]
            for b in range(a + 1):
                products[working[b]] = column_dot(x, working[b], weighted)
        else:
            for entry in range(x.column_start[column], x.column_start[column + 1]):
                i = x.column_row[entry]
                factor = hess[i] * x.column_value[entry]
                if factor:
                    for other in range(np.uint64(x.row_start[i]), np.uint64(x.row_start[i + 1])):
                        products[x.row_column[other]] += factor * x.row_value[other]
        for b in range(a + 1):
            gram[a, b] = gram[b, a] = products[working[b]] - mass * mean[a] * mean[b]
        # A slightly heavier diagonal keeps the single-precision matrix positive definite.
        gram[a, a] = max(gram[a, a], 0.0) * (1 + 1e-5) + 1e-12 * mass
