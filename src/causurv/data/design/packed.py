"""A design that keeps each 0/1 cell in one bit, and the sums over its rows that regressions need."""

from collections.abc import Iterable
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from causurv.data.design.matrix import Design, column_ranges
from causurv.runtime.kernels import floats, inlined, integers, kernel
from causurv.runtime.threads import slices

# The bits of each byte. Rows of zeros pad the tables that are made from this, because lines of a table that are 256
# floats apart compete for the same few places in the processor's cache.
_BITS = np.vstack([np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1), np.zeros((8, 8))])
# A word with one bit set, times this de Bruijn sequence, has top six bits of its own. The table turns them into the
# bit's place in a row whose bytes fill the word from its low end.
_DE_BRUIJN = np.uint64(0x03F79D71B4CB0A89)
_BIT_PLACES = (np.argsort((_DE_BRUIJN << np.arange(64, dtype=np.uint64)) >> np.uint64(58)) ^ 7).astype(np.uint64)
_CACHED_CELLS = 2**17  # So many floats stay in the processor's cache.
_FEW_NUMBERS = 10  # The products of more columns than this are quicker in BLAS.


class PackedDesign(Design):
    """A dense design whose `matrix` is built anew whenever it is asked for.

    A stored row is 1 for the intercept, then its `numbers`, then its `bits`. Column j of the design is at `places[j]`
    in it, and is stored as one minus itself if `flipped[j]`, so that most bits are 0. The `stored_` methods work on
    stored rows, with `centre` subtracted from their numbers.
    """

    def __init__(
        self, numbers: np.ndarray, bits: np.ndarray, places: np.ndarray, flipped: np.ndarray, names: tuple[str, ...]
    ) -> None:
        self.numbers, self.bits = floats(numbers), np.require(bits, np.uint8, ["C", "W"])
        self.places, self.flipped = places, flipped
        object.__setattr__(self, "names", names)

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.numbers, self.bits, self.places, self.flipped, self.names)

    @classmethod
    def of(cls, design: Design, columns: np.ndarray | None = None) -> "PackedDesign":
        """Any design in this form, sharing its memory if it is dense. If `columns` are given, only they are stored."""
        width = len(design.names)
        if design.is_sparse:
            wanted = design if columns is None else design.columns(columns)
            every = map(partial(sparse_column, sparse.csc_array(wanted.matrix)), range(len(wanted.names)))
            return cls.of_columns(len(design), every, wanted.names)
        if not isinstance(design, PackedDesign):
            bits = np.empty((len(design), 0), np.uint8)
            design = cls(design.matrix, bits, np.arange(1, width + 1), np.zeros(width, bool), design.names)
        return design if columns is None else design.columns(columns)._trimmed()

    @classmethod
    def of_columns(cls, rows: int, columns: Iterable[np.ndarray], names: tuple[str, ...]) -> "PackedDesign":
        """The design of these columns, in which those of zeros and ones are packed."""
        numbers: list[np.ndarray] = []
        packed: list[np.ndarray] = []
        binary, flipped = np.zeros(len(names), bool), np.zeros(len(names), bool)
        for place, column in enumerate(columns):
            if (flags := as_flags(column)) is None:
                numbers.append(column)
                continue
            bit = (place - len(numbers)) % 8
            if bit == 0:
                packed.append(np.zeros(rows, np.uint8))
            binary[place], flipped[place] = True, 2 * np.count_nonzero(flags) > rows
            packed[-1] |= (~flags if flipped[place] else flags).view(np.uint8) * np.uint8(128 >> bit)
        places = np.where(binary, len(numbers) + np.cumsum(binary), np.cumsum(~binary))
        stacked = (np.stack(part, axis=1) if part else np.empty((rows, 0)) for part in (numbers, packed))
        return cls(next(stacked), next(stacked), places, flipped, names)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def is_sparse(self) -> bool:
        """Whether `matrix` is a sparse one, which it never is."""
        return False

    @property
    def width(self) -> int:
        """The length of a stored row."""
        return int(1 + self.numbers.shape[1] + 8 * self.bits.shape[1])

    @property
    def matrix(self) -> np.ndarray:
        """All the cells as floats."""
        if np.array_equal(self.places, np.arange(1, 1 + self.numbers.shape[1])):
            return self.numbers
        design, matrix = self._trimmed(), np.empty((len(self), len(self.names)))
        is_bit = design.places > design.numbers.shape[1]
        for piece in self._pieces():
            bits = np.unpackbits(design.bits[piece], axis=1)
            stored = np.concatenate([design.numbers[piece], bits], axis=1)
            stored.take(design.places - 1, axis=1, out=matrix[piece], mode="clip")
            matrix[piece, is_bit & self.flipped] = 1 - matrix[piece, is_bit & self.flipped]
        return matrix

    def column(self, column: int) -> np.ndarray:
        """One column, as truth values if it is packed."""
        place = self.places[column] - 1 - self.numbers.shape[1]
        if place < 0:
            return np.asarray(self.numbers[:, place])
        return np.asarray((self.bits[:, place // 8] & np.uint8(128 >> place % 8) > 0) != self.flipped[column])

    def patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """A number for each row that equal rows share, and the first row with each number."""
        design = self._trimmed()
        used = np.zeros(design.width, bool)
        used[design.places] = True
        words = np.zeros((len(self), -(-design.bits.shape[1] // 8)), np.int64)
        words.view(np.uint8)[:, : design.bits.shape[1]] = design.bits & np.packbits(used[1 + design.numbers.shape[1] :])
        codes = np.zeros(len(self), np.int64)
        for column in (*design.numbers.T, *words.T):
            own, values = pd.factorize(column)
            codes = pd.factorize(codes * len(values) + own)[0]
        return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))

    def compressed(self) -> sparse.csr_array:
        """The matrix in sparse form."""
        pieces = self._pieces() or [slice(0)]
        return sparse.vstack([sparse.csr_array(self.rows(piece).matrix) for piece in pieces], "csr")

    def rows(self, rows: np.ndarray | slice) -> "PackedDesign":
        """Select rows by position."""
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "i":
            numbers, bits = self.numbers.take(rows, axis=0), self.bits.take(rows, axis=0)
        else:
            numbers, bits = self.numbers[rows], self.bits[rows]
        return PackedDesign(numbers, bits, self.places, self.flipped, self.names)

    def columns(self, columns: Iterable[int]) -> "PackedDesign":
        """Select columns by position. The stored rows stay as they are."""
        chosen = np.array(list(columns), dtype=np.int64)
        names = tuple(self.names[column] for column in chosen)
        return PackedDesign(self.numbers, self.bits, self.places[chosen], self.flipped[chosen], names)

    def join(self, other: Design | None) -> Design:
        """Put `other`'s columns after these. The result is sparse if `other` is, and otherwise packed."""
        if other is None or not other.names or other.is_sparse:
            return super().join(other)
        return self.beside(PackedDesign.of(other))

    def beside(self, other: "PackedDesign") -> "PackedDesign":
        """`join` for two packed designs. If only one of them has numbers, those are not copied."""
        own, others, names = self.numbers.shape[1], other.numbers.shape[1], self.names + other.names
        numbers = np.hstack([self.numbers, other.numbers]) if own and others else self.numbers if own else other.numbers
        places = np.append(
            self.places + others * (self.places > own),
            other.places + np.where(other.places > others, self.width - 1, own),
        )
        flipped = np.append(self.flipped, other.flipped)
        return PackedDesign(numbers, np.hstack([self.bits, other.bits]), places, flipped, names)

    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each column."""
        low, high = column_ranges(self.numbers)
        ones = self.stored_totals(low, np.ones(len(self)))[1 + len(low) :] if self.bits.shape[1] else np.empty(0)
        low = np.concatenate([[1], low, ones == len(self)])[self.places]
        high = np.concatenate([[1], high, ones > 0])[self.places]
        return np.where(self.flipped, 1 - high, low), np.where(self.flipped, 1 - low, high)

    def times(self, coef: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
        """The matrix, with `origin` taken from each row, times a vector."""
        origin = np.zeros(len(coef)) if origin is None else origin
        centre = self.centre(origin)
        stored = np.bincount(self.places, np.where(self.flipped, -coef, coef), self.width).astype(float)
        stored[0] = self.offsets(centre, origin) @ coef
        return self.stored_products(centre, stored)

    def total(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the rows."""
        stored = self.stored_totals(np.zeros(self.numbers.shape[1]), weights)
        return np.where(self.flipped, stored[0] - stored[self.places], stored[self.places])

    def centre(self, origin: np.ndarray) -> np.ndarray:
        """The part of `origin`, which has a value for each column, that can be taken from the stored numbers."""
        is_number, centre = self.places <= self.numbers.shape[1], np.zeros(self.numbers.shape[1])
        centre[self.places[is_number] - 1] = origin[is_number]
        return centre

    def offsets(self, centre: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Each column less `origin`, in a stored row whose numbers are at `centre` and whose bits are 0."""
        return np.asarray(
            np.concatenate([[0], centre, np.zeros(8 * self.bits.shape[1])])[self.places] + self.flipped - origin
        )

    def stored_products(self, centre: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Each stored row times `coef`, which is a vector or a matrix."""
        found = np.empty((len(self), *coef.shape[1:]))
        if coef.ndim == 1:
            by_byte = coef[1 + len(centre) :].reshape(-1, 8) @ _BITS.T
            _products(self.numbers, self.bits, centre, floats(coef), by_byte, found)
            return found
        if self._is_quicker_singly(coef):
            return np.column_stack([self.stored_products(centre, column) for column in coef.T])
        for piece in self._pieces():
            np.matmul(self.rows(piece).stored_rows(centre), coef, out=found[piece])
        return found

    def stored_totals(self, centre: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the stored rows, or a column of such sums for each column of `weights`."""
        if weights.ndim == 1:
            leading, by_byte = np.zeros(1 + len(centre)), np.zeros((self.bits.shape[1], len(_BITS)))
            _totals(self.numbers, self.bits, centre, floats(weights), leading, by_byte)
            return np.append(leading, by_byte @ _BITS)
        if self._is_quicker_singly(weights):
            return np.column_stack([self.stored_totals(centre, column) for column in weights.T])
        totals = np.zeros((self.width, weights.shape[1]))
        for piece in self._pieces():
            totals += self.rows(piece).stored_rows(centre).T @ weights[piece]
        return totals

    def stored_rows(self, centre: np.ndarray) -> np.ndarray:
        """The stored rows as floats."""
        rows = np.zeros((len(self), self.width))
        self.add_stored_rows(centre, np.ones(len(self)), np.arange(len(self)), rows)
        return rows

    def add_stored_rows(self, centre: np.ndarray, factors: np.ndarray, group: np.ndarray, totals: np.ndarray) -> None:
        """Add each stored row, times its factor, to the row of `totals` that `group` gives it."""
        ones = np.empty(self.width, np.uint64)
        _add_rows(self.numbers, self.bits, centre, floats(factors), integers(group), ones, totals)

    def stored_gram(self, centre: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the stored rows' outer products."""
        half, leading = np.zeros((self.width, self.width)), 1 + len(centre)
        in_kernel = len(centre) <= _FEW_NUMBERS
        scratch = np.ones(leading), np.empty(self.width, np.uint64)
        _half_gram(self.numbers, self.bits, centre, floats(weights), leading if in_kernel else 1, *scratch, half)
        gram = half + half.T - np.diag(half.diagonal())
        for piece in [] if in_kernel else slices(len(self), max(_CACHED_CELLS // leading, 1024)):
            rows, own = self.numbers[piece] - centre, weights[piece]
            if (own >= 0).all():  # A matrix times its own transpose takes half the work.
                rows *= np.sqrt(own)[:, None]
                gram[1:leading, 1:leading] += rows.T @ rows
            else:
                gram[1:leading, 1:leading] += (rows.T * own) @ rows
        return np.asarray(gram)

    def _is_quicker_singly(self, matrix: np.ndarray) -> bool:
        """Whether a pass over the packed rows for each column of `matrix` costs less than unpacking them."""
        return bool(0 < matrix.shape[1] * (1 + self.numbers.shape[1] + self.bits.shape[1]) <= 2 * self.width)

    def _pieces(self) -> list[slice]:
        """Blocks of rows that are short enough to be held as floats."""
        return slices(len(self), max(_CACHED_CELLS // self.width, 256))

    def _trimmed(self) -> "PackedDesign":
        """The same design, without the stored numbers and bytes that none of its columns uses."""
        leading, used = 1 + self.numbers.shape[1], np.zeros(self.width, bool)
        used[0] = used[self.places] = True
        has_number, has_byte = used[1:leading], used[leading:].reshape(-1, 8).any(axis=1)
        numbers = self.numbers if has_number.all() else self.numbers.compress(has_number, axis=1)
        bits = self.bits if has_byte.all() else self.bits.compress(has_byte, axis=1)
        used[leading:] = np.repeat(has_byte, 8)
        return PackedDesign(numbers, bits, (np.cumsum(used) - 1)[self.places], self.flipped, self.names)


def as_flags(column: np.ndarray) -> np.ndarray | None:
    """A column of zeros and ones as truth values, or None for any other."""
    if column.dtype == bool:
        return column
    if len(column) and column[0] != 0 and column[0] != 1:
        return None
    ones = np.asarray(column == 1)
    return ones if np.count_nonzero(ones) + np.count_nonzero(column == 0) == len(column) else None


def sparse_column(matrix: sparse.csc_array, column: int) -> np.ndarray:
    """One column of a sparse matrix in full."""
    entries = slice(matrix.indptr[column], matrix.indptr[column + 1])
    full = np.zeros(matrix.shape[0], bool if (matrix.data[entries] == 1).all() else float)
    full[matrix.indices[entries]] = matrix.data[entries]
    return full


@kernel
def _products(
    numbers: np.ndarray, bits: np.ndarray, centre: np.ndarray, coef: np.ndarray, by_byte: np.ndarray, found: np.ndarray
) -> None:
    """Fill in each row times `coef`. `by_byte` has the product with every value of each byte."""
    for i in range(len(numbers)):
        total = coef[0]
        for c in range(len(centre)):
            total += (numbers[i, c] - centre[c]) * coef[1 + c]
        for b in range(bits.shape[1]):
            total += by_byte[b, bits[i, b]]
        found[i] = total


@kernel
def _totals(
    numbers: np.ndarray,
    bits: np.ndarray,
    centre: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    by_byte: np.ndarray,
) -> None:
    """Add up the intercept and the numbers in `sums`, and the weight on every value of each byte in `by_byte`."""
    for i in range(len(numbers)):
        weight = weights[i]
        sums[0] += weight
        for c in range(len(centre)):
            sums[1 + c] += weight * (numbers[i, c] - centre[c])
        for b in range(bits.shape[1]):
            by_byte[b, bits[i, b]] += weight


@inlined
def _find_ones(bits: np.ndarray, i: int, leading: int, ones: np.ndarray) -> int:
    """List the places in stored row i of its set bits, and count them. Going by words leaves few branches to guess."""
    found = 0
    for first in range(0, bits.shape[1], 8):
        word = np.uint64(0)
        for b in range(first, first + 8 if first + 8 < bits.shape[1] else bits.shape[1]):
            word |= np.uint64(bits[i, np.uint64(b)]) << np.uint64(8 * (b - first))
        while word:
            rest = word & (word - np.uint64(1))
            place = _BIT_PLACES[((word ^ rest) * _DE_BRUIJN) >> np.uint64(58)]
            ones[np.uint64(found)] = np.uint64(leading + 8 * first) + place
            word, found = rest, found + 1
    return found


@kernel
def _add_rows(
    numbers: np.ndarray,
    bits: np.ndarray,
    centre: np.ndarray,
    factors: np.ndarray,
    group: np.ndarray,
    ones: np.ndarray,
    totals: np.ndarray,
) -> None:
    for i in range(len(numbers)):
        factor, own = factors[i], np.uint64(group[i])
        if factor == 0:
            continue
        totals[own, 0] += factor
        for c in range(len(centre)):
            totals[own, 1 + c] += factor * (numbers[i, c] - centre[c])
        for j in range(_find_ones(bits, i, 1 + len(centre), ones)):
            totals[own, ones[j]] += factor


@kernel
def _half_gram(
    numbers: np.ndarray,
    bits: np.ndarray,
    centre: np.ndarray,
    weights: np.ndarray,
    wanted: int,
    row: np.ndarray,
    ones: np.ndarray,
    gram: np.ndarray,
) -> None:
    """Add each product of two cells of a row to one of its two places in `gram`.

    Of the products of two numbers, only those with the first `wanted` cells are made. `row` starts with a one, and is
    space for a row's numbers after it, as `ones` is for the places of its set bits.
    """
    leading = len(row)
    for i in range(len(numbers)):
        weight = weights[i]
        if weight == 0:
            continue
        for c in range(len(centre)):
            row[1 + c] = numbers[i, c] - centre[c]
        for d in range(wanted):
            weighted = weight * row[d]
            for c in range(np.uint64(d), np.uint64(leading)):
                gram[d, c] += weighted * row[c]
        for j in range(_find_ones(bits, i, leading, ones)):
            one = ones[j]
            for c in range(leading):
                gram[one, c] += weight * row[c]
            for k in range(j + 1):
                gram[one, ones[k]] += weight
