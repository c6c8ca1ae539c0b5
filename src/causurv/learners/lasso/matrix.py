"""The standardised matrix, dense or sparse, and the products that the solver needs from it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from causurv.data.design.matrix import Design
from causurv.data.design.packed import PackedDesign
from causurv.runtime.kernels import floats, integers, kernel

_TILE_ROWS = 2048  # This much of a vector stays in the fastest cache while all columns meet it.


class Indicators(NamedTuple):
    """Columns with two values: `usual`, and `usual + step` in the rows that are listed.

    In tile t column j lists `row[start[t, j]:start[t, j + 1]]`, counted from the tile's first row.
    """

    usual: np.ndarray
    step: np.ndarray
    start: np.ndarray
    row: np.ndarray


class Compressed(NamedTuple):
    """A sparse matrix, by column or by row."""

    start: np.ndarray
    other: np.ndarray
    value: np.ndarray


class Matrix(NamedTuple):
    """Either the sparse data by column and by row, or dense data in two parts, and then `place` is not empty.

    Column j is `numbers[place[j]]` if that place is not negative, and otherwise indicator number `~place[j]`.
    """

    place: np.ndarray
    numbers: np.ndarray
    indicators: Indicators
    by_column: Compressed
    by_row: Compressed


class Gram(NamedTuple):
    """The working set's centred cross-products and means under the row weights `hess`, whose sum `mass` holds."""

    matrix: np.ndarray
    mean: np.ndarray
    hess: np.ndarray
    mass: np.ndarray

    @classmethod
    def empty(cls, hess: np.ndarray) -> "Gram":
        """That of no columns."""
        single = hess.astype(np.float32)
        return cls(np.empty((0, 0), np.float32), np.empty(0), single, np.array([max(single.sum(dtype=float), 1e-300)]))

    def with_room(self, known: int, size: int) -> "Gram":
        """This, or a larger copy of its first `known` columns, so that `size` columns fit."""
        if size <= len(self.mean):
            return self
        room = int(1.25 * size) + 16
        matrix = np.empty((room, room), dtype=np.float32)
        matrix[:known, :known] = self.matrix[:known, :known]
        return self._replace(matrix=matrix, mean=np.resize(self.mean, room))


def standardise(design: Design, weights: np.ndarray) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """Return (design - shift) / scale with both. Of sparse columns, only those with no zeros to lose are shifted."""
    if isinstance(design, PackedDesign) or not sparse.issparse(design.matrix):
        return _standardise_dense(PackedDesign.of(design), weights)
    by_column = sparse.csc_array(design.matrix, copy=True)
    counts = np.diff(by_column.indptr)
    mean = weights @ by_column
    shift = np.where(counts == len(design), mean, 0)
    by_column.data -= np.repeat(shift, counts)
    scale = _usable(np.sqrt(np.maximum(weights @ by_column.power(2) - (mean - shift) ** 2, 0)), mean)
    by_column.data /= np.repeat(scale, counts)
    no_dense = (integers([]), np.empty((0, 0)), _indicators([], weights)[0])
    return Matrix(*no_dense, _compressed(by_column), _compressed(by_column.tocsr())), shift, scale


def _standardise_dense(design: PackedDesign, weights: np.ndarray) -> tuple[Matrix, np.ndarray, np.ndarray]:
    stored = design.places - 1
    binary = np.append(_are_binary(design.numbers), np.ones(8 * design.bits.shape[1], bool))[stored]
    ones = (design.column(column) != 0 for column in np.flatnonzero(binary).tolist())
    shift, scale = np.empty((2, len(stored)))
    indicators, shift[binary], scale[binary] = _indicators(ones, weights)
    numbers = floats(design.numbers.T[stored[~binary]])
    shift[~binary] = mean = numbers @ weights
    numbers -= mean[:, None]
    scale[~binary] = deviation = _usable(np.sqrt(np.einsum("ji,ji,i->j", numbers, numbers, weights)), mean)
    numbers /= deviation[:, None]
    place = np.where(binary, -np.cumsum(binary), np.cumsum(~binary) - 1)
    none = Compressed(np.empty(0, np.uint64), np.empty(0, np.uint32), np.empty(0))
    return Matrix(integers(place), numbers, indicators, none, none), shift, scale


def _are_binary(numbers: np.ndarray) -> np.ndarray:
    """Which columns hold only 0 and 1."""
    binary = np.ones(numbers.shape[1], bool)
    for first in range(0, len(numbers), _TILE_ROWS):
        tile = numbers[first : first + _TILE_ROWS]
        binary &= ((tile == 0) | (tile == 1)).all(axis=0)
        if not binary.any():
            break
    return binary


def _indicators(columns: Iterable[np.ndarray], weights: np.ndarray) -> tuple[Indicators, np.ndarray, np.ndarray]:
    """Boolean columns standardised, with their means and scales. The rows of the rarer value are the listed ones."""
    edges = np.arange(0, len(weights) + _TILE_ROWS, _TILE_ROWS)
    counts, lists, shares, zeros_listed = [], [], [], []
    for ones in columns:
        rows = np.flatnonzero(ones)
        zeros_listed.append(weights[rows].sum() > 0.5)
        if zeros_listed[-1]:
            rows = np.flatnonzero(~ones)
        shares.append(weights[rows].sum())
        counts.append(np.diff(np.searchsorted(rows, edges)))
        lists.append((rows % _TILE_ROWS).astype(np.uint16))
    count = integers(np.transpose([np.zeros(len(edges) - 1), *counts]))
    start, row = np.cumsum(count).reshape(count.shape), np.empty(count.sum(), np.uint16)
    for first, own, listed in zip(start.T, counts, lists):
        row[np.repeat(first + own - np.cumsum(own), own) + np.arange(len(listed))] = listed
    share = floats(shares)
    mean = np.where(zeros_listed, 1 - share, share)
    scale = _usable(np.sqrt(share * (1 - share)), mean)
    step = np.where(zeros_listed, -1, 1) / scale
    return Indicators(-share * step, step, start.astype(np.uint64), row), mean, scale


def _usable(deviation: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """An infinite scale turns a constant column into zeros."""
    return np.where(deviation > 1e-13 * np.abs(mean), deviation, np.inf)


def _compressed(matrix: sparse.csr_array | sparse.csc_array) -> Compressed:
    return Compressed(matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), floats(matrix.data))


def ranges(x: Matrix) -> np.ndarray:
    """An upper bound on how far each column's values lie from one another, and from 0."""
    if len(x.place):
        return np.asarray(np.append(np.ptp(x.numbers, axis=1), np.abs(x.indicators.step[::-1]))[x.place])
    start, _, value = x.by_column
    column = np.repeat(np.arange(len(start[1:])), np.diff(start).astype(np.int64))
    low, high = np.zeros((2, len(start[1:])))
    np.minimum.at(low, column, value)
    np.maximum.at(high, column, value)
    return np.asarray(high - low)


def moments(x: Matrix, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and mean square, for weights that sum to 1."""
    mean, square = np.empty((2, len(x.place) or len(x.by_column.start[1:])))
    products(x, np.arange(len(mean)), weights, mean)
    _squares(x.place, x.numbers, x.by_column, weights, square)
    binary, usual, other = np.flatnonzero(x.place < 0), x.indicators.usual, x.indicators.usual + x.indicators.step
    square[binary] = (usual + other) * mean[binary] - usual * other  # Since (x - usual) (x - other) = 0.
    return mean, square


@kernel
def _squares(place: np.ndarray, numbers: np.ndarray, by_column: Compressed, w: np.ndarray, square: np.ndarray) -> None:
    """Fill in the weighted sum of squares of each column that is no indicator."""
    for column in range(len(square)):
        total = 0.0
        if not len(place):
            for entry in range(by_column.start[column], by_column.start[column + 1]):
                total += w[by_column.other[entry]] * by_column.value[entry] * by_column.value[entry]
        elif place[column] >= 0:
            values = numbers[place[column]]
            for i in range(len(w)):
                total += w[i] * values[i] * values[i]
        square[column] = total


@kernel
def products(x: Matrix, columns: np.ndarray, vector: np.ndarray, found: np.ndarray) -> float:
    """Set `found[j]` to the inner product of `vector` with column j, for j in `columns`. Return the vector's sum."""
    places, numbers = x.place, x.numbers
    usual, step, start, row = x.indicators
    first_entry, entry_row, value = x.by_column
    for column in columns:
        total = 0.0
        if not len(places):
            for entry in range(first_entry[column], first_entry[column + 1]):
                total += value[entry] * vector[entry_row[entry]]
        found[column] = total
    whole = 0.0
    for tile in range(len(start)):
        first = tile * _TILE_ROWS
        part, part_sum = vector[first : first + _TILE_ROWS], 0.0
        for i in range(len(part)):
            part_sum += part[i]
        whole += part_sum
        for a in range(len(columns) if len(places) else 0):
            place, total = places[columns[a]], 0.0
            if place >= 0:
                values = numbers[place, first:]
                for i in range(len(part)):
                    total += values[i] * part[i]
            else:
                listed = _sum_at(part, row, start[tile, ~place], start[tile, ~place + 1])
                total = usual[~place] * part_sum + step[~place] * listed
            found[columns[a]] += total
    return whole


@kernel
def _sum_at(vector: np.ndarray, rows: np.ndarray, entry: np.uint64, end: np.uint64) -> float:
    """The sum of `vector[rows[entry:end]]`, in four strands so that no addition waits for the one before.

    The strands change places, which keeps the compiler from using vector gathers. Those take twice as long.
    """
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    a = b = c = d = 0.0
    while entry + four <= end:
        a, b = b + vector[rows[entry]], a + vector[rows[entry + one]]
        c, d = d + vector[rows[entry + two]], c + vector[rows[entry + three]]
        entry += four
    while entry < end:
        a += vector[rows[entry]]
        entry += one
    return a + b + c + d


@kernel
def combine(x: Matrix, columns: np.ndarray, coef: np.ndarray, constant: float, vector: np.ndarray) -> None:
    """Set `vector` to `constant` plus the sum of each of `columns` times its `coef`."""
    places, numbers = x.place, x.numbers
    usual, step, start, row = x.indicators
    first_entry, entry_row, value = x.by_column
    dense = len(columns) if len(places) else 0
    for a in range(dense):
        if places[columns[a]] < 0:
            constant += coef[a] * usual[~places[columns[a]]]
    for tile in range(len(start)):
        first = tile * _TILE_ROWS
        part = vector[first : first + _TILE_ROWS]
        for i in range(len(part)):
            part[i] = constant
        for a in range(dense):
            place, factor = places[columns[a]], coef[a]
            if factor and place >= 0:
                values = numbers[place, first:]
                for i in range(len(part)):
                    part[i] += factor * values[i]
            elif factor:
                jump = factor * step[~place]
                for entry in range(start[tile, ~place], start[tile, ~place + 1]):
                    part[row[entry]] += jump
    for a in range(dense, len(columns)):
        factor = coef[a]
        if factor:
            for entry in range(first_entry[columns[a]], first_entry[columns[a] + 1]):
                vector[entry_row[entry]] += factor * value[entry]


@kernel
def extend_gram(x: Matrix, working: np.ndarray, known: int, gram: Gram, spare: np.ndarray) -> None:
    """Fill in `gram` for the working set past the first `known`. `spare` is any vector with an entry for each row."""
    matrix, mean, hess, by_column, by_row = gram.matrix, gram.mean, gram.hess, x.by_column, x.by_row
    if not known:
        mass = 1e-300
        for i in range(len(hess)):
            mass += hess[i]
        gram.mass[0] = mass
    mass, one = gram.mass[0], np.empty(1)
    found, one[0] = np.zeros(len(x.place) or len(by_column.start)), 1.0
    for a in range(known, len(working)):
        column, total = working[a], 0.0
        if len(x.place):
            combine(x, working[a : a + 1], one, total, spare)
            for i in range(len(hess)):
                spare[i] *= hess[i]
            total = products(x, working[: a + 1], spare, found)
        else:
            for b in range(a + 1):
                found[working[b]] = 0.0
            for entry in range(by_column.start[column], by_column.start[column + 1]):
                i = by_column.other[entry]
                factor = hess[i] * by_column.value[entry]
                if factor:
                    total += factor
                    for other in range(by_row.start[i], by_row.start[i + 1]):
                        found[by_row.other[other]] += factor * by_row.value[other]
        mean[a] = total / mass
        for b in range(a + 1):
            matrix[a, b] = matrix[b, a] = found[working[b]] - mass * mean[a] * mean[b]
        # A slightly heavier diagonal keeps the single-precision matrix positive definite.
        matrix[a, a] = max(matrix[a, a], 0.0) * (1 + 1e-5) + 1e-12 * mass
