"""A design of many rows that keeps each 0/1 cell in one bit, and the sums over its rows that regressions need."""

from collections.abc import Iterable
from typing import Self

import numpy as np

from causurv.data.design.matrix import Design
from causurv.runtime.kernels import floats, kernel
from causurv.runtime.threads import slices

_BLOCK_ROWS = 4096
# For each byte: its bits, how many of them are set, and the places of those.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
_SET_COUNT = _BITS.sum(axis=1).astype(np.uint64)
_SET_PLACES = np.argsort(1 - _BITS, axis=1, kind="stable")
_TILE_ROWS = 128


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
    def of(cls, design: Design) -> "PackedDesign":
        """Any dense design in this form, sharing its memory."""
        if isinstance(design, PackedDesign):
            return design
        width, bits = len(design.names), np.empty((len(design), 0), np.uint8)
        return cls(design.matrix, bits, np.arange(1, width + 1), np.zeros(width, bool), design.names)

    @classmethod
    def of_columns(cls, rows: int, columns: Iterable[np.ndarray], names: tuple[str, ...]) -> "PackedDesign":
        """The design of these columns. Those with a one-byte type must be 0/1, and are packed."""
        numbers: list[np.ndarray] = []
        packed: list[np.ndarray] = []
        binary, flipped = np.zeros(len(names), bool), np.zeros(len(names), bool)
        for place, column in enumerate(columns):
            if column.itemsize > 1:
                numbers.append(column)
                continue
            bit = int(binary.sum()) % 8
            if bit == 0:
                packed.append(np.zeros(rows, np.uint8))
            binary[place], flipped[place] = True, 2 * np.count_nonzero(column) > rows
            packed[-1] |= (column != flipped[place]).view(np.uint8) * np.uint8(128 >> bit)
        places = np.where(binary, len(numbers) + np.cumsum(binary), np.cumsum(~binary))
        stacked = (np.stack(part, axis=1) if part else np.empty((rows, 0)) for part in (numbers, packed))
        return cls(next(stacked), next(stacked), places, flipped, names)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def width(self) -> int:
        """The length of a stored row."""
        return int(1 + self.numbers.shape[1] + 8 * self.bits.shape[1])

    @property
    def matrix(self) -> np.ndarray:
        """All the cells as floats."""
        if np.array_equal(self.places, np.arange(1, 1 + self.numbers.shape[1])):
            return self.numbers
        matrix, zero = np.empty((len(self), len(self.names))), np.zeros(self.numbers.shape[1])
        for part in slices(len(self), _BLOCK_ROWS):
            stored = self.rows(part).stored_rows(zero, np.ones(part.stop - part.start))
            stored.take(self.places, axis=1, out=matrix[part], mode="clip")
            matrix[part, self.flipped] = 1 - matrix[part, self.flipped]
        return matrix

    def rows(self, rows: np.ndarray | slice) -> "PackedDesign":
        """Select rows by position."""
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "i":
            numbers, bits = self.numbers.take(rows, axis=0), self.bits.take(rows, axis=0)
        else:
            numbers, bits = self.numbers[rows], self.bits[rows]
        return PackedDesign(numbers, bits, self.places, self.flipped, self.names)

    def columns(self, columns: Iterable[int]) -> "PackedDesign":
        """Select columns by position."""
        chosen = np.array(list(columns), dtype=np.int64)
        names = tuple(self.names[column] for column in chosen)
        return PackedDesign(self.numbers, self.bits, self.places[chosen], self.flipped[chosen], names)

    def behind(self, indicators: np.ndarray, names: tuple[str, ...]) -> "PackedDesign":
        """This design with boolean `indicators` as its first columns. The numbers are not copied."""
        bits = np.zeros((len(self), self.bits.shape[1] + (len(names) + 7) // 8), np.uint8)
        bits[:, : self.bits.shape[1]] = self.bits
        for place, column in enumerate(indicators.T):
            bits[:, self.bits.shape[1] + place // 8] |= column.view(np.uint8) * np.uint8(128 >> place % 8)
        places = np.append(self.width + np.arange(len(names)), self.places)
        flipped = np.append(np.zeros(len(names), bool), self.flipped)
        return PackedDesign(self.numbers, bits, places, flipped, names + self.names)

    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each column."""
        low, high = ranges(self.numbers)
        ones = self.stored_totals(low, np.ones(len(self)))[1 + len(low) :]
        low = np.concatenate([[1], low, ones == len(self)])[self.places]
        high = np.concatenate([[1], high, ones > 0])[self.places]
        return np.where(self.flipped, 1 - high, low), np.where(self.flipped, 1 - low, high)

    def times(self, coef: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
        """The matrix, with `origin` taken from each row, times a vector."""
        centre, offset = self.centring(np.zeros(len(coef)) if origin is None else origin)
        stored = np.bincount(self.places, np.where(self.flipped, -coef, coef), self.width).astype(float)
        stored[0] = offset @ coef
        return self.stored_products(centre, stored)

    def centring(self, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split `origin` into a centre for the numbers, and what is left to add to each column."""
        is_number, centre = self.places <= self.numbers.shape[1], np.zeros(self.numbers.shape[1])
        centre[self.places[is_number] - 1] = origin[is_number]
        return centre, np.where(is_number, 0, self.flipped - origin)

    def stored_products(self, centre: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Each stored row times `coef`."""
        by_byte = coef[1 + len(centre) :].reshape(-1, 8) @ _BITS.T
        return np.asarray(_products(self.numbers, self.bits, centre, floats(coef), floats(by_byte)))

    def stored_totals(self, centre: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the stored rows."""
        leading, by_byte = _totals(self.numbers, self.bits, centre, floats(weights))
        return np.append(leading, by_byte @ _BITS)

    def stored_rows(self, centre: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The stored rows as floats, each times its factor."""
        return np.asarray(_scaled_rows(self.numbers, self.bits, centre, floats(factors)))

    def stored_gram(self, centre: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the stored rows' outer products."""
        lower = _lower_gram(self.numbers, self.bits, centre, floats(weights))
        return np.asarray(lower + np.tril(lower, -1).T)


@kernel
def ranges(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each column."""
    low, high = numbers[0].copy(), numbers[0].copy()
    for i in range(len(numbers)):
        for c in range(len(low)):
            low[c], high[c] = min(low[c], numbers[i, c]), max(high[c], numbers[i, c])
    return low, high


@kernel
def _products(
    numbers: np.ndarray, bits: np.ndarray, centre: np.ndarray, coef: np.ndarray, by_byte: np.ndarray
) -> np.ndarray:
    """Each row times `coef`. `by_byte` has the product with every value of each byte."""
    found = np.empty(len(numbers))
    for i in range(len(numbers)):
        total = coef[0]
        for c in range(len(centre)):
            total += (numbers[i, c] - centre[c]) * coef[1 + c]
        for b in range(bits.shape[1]):
            total += by_byte[b, bits[i, b]]
        found[i] = total
    return found


@kernel
def _totals(
    numbers: np.ndarray, bits: np.ndarray, centre: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sums of the intercept and the numbers, and the total weight on every value of each byte."""
    sums, by_byte = np.zeros(1 + len(centre)), np.zeros((bits.shape[1], 256))
    for i in range(len(numbers)):
        weight = weights[i]
        sums[0] += weight
        for c in range(len(centre)):
            sums[1 + c] += weight * (numbers[i, c] - centre[c])
        for b in range(bits.shape[1]):
            by_byte[b, bits[i, b]] += weight
    return sums, by_byte


@kernel
def _lower_gram(numbers: np.ndarray, bits: np.ndarray, centre: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The lower triangle of the weighted sum of the rows' outer products."""
    leading = 1 + len(centre)
    width = leading + 8 * bits.shape[1]
    gram, ones = np.zeros((width, width)), np.empty(width + 8, np.uint64)
    plain, weighted = np.ones((leading, _TILE_ROWS)), np.empty((leading, _TILE_ROWS))
    for first in range(0, len(numbers), _TILE_ROWS):
        own, own_bits, own_weights = numbers[first : first + _TILE_ROWS], bits[first:], weights[first:]
        for c in range(1, leading):  # By columns, so that their products vectorise.
            for i in range(len(own)):
                plain[c, i] = own[i, c - 1] - centre[c - 1]
        for c in range(leading):
            for i in range(len(own)):
                weighted[c, i] = own_weights[i] * plain[c, i]
            for d in range(c + 1):
                total = 0.0
                for i in range(len(own)):
                    total += weighted[c, i] * plain[d, i]
                gram[c, d] += total
        for i in range(len(own)):
            weight, held = own_weights[i], np.uint64(0)
            for b in range(bits.shape[1]):
                for k in range(8):
                    ones[held + np.uint64(k)] = leading + 8 * b + _SET_PLACES[own_bits[i, b], k]
                held += _SET_COUNT[own_bits[i, b]]
            for j in range(np.int64(held)):
                one = ones[j]
                for c in range(leading):
                    gram[one, c] += weighted[c, i]
                for k in range(j + 1):
                    gram[one, ones[k]] += weight
    return gram


@kernel
def tail_means(
    numbers: np.ndarray, bits: np.ndarray, centre: np.ndarray, weights: np.ndarray, at: np.ndarray, later: np.ndarray
) -> np.ndarray:
    """The weighted mean row of each risk set, which is the rows from `at[k]` on. `later` sums all later blocks."""
    leading, running = 1 + len(centre), later.copy()
    means, place = np.empty((len(at), len(later))), len(at) - 1
    for i in range(len(numbers) - 1, -1, -1):
        weight = weights[i]
        running[0] += weight
        for c in range(len(centre)):
            running[1 + c] += weight * (numbers[i, c] - centre[c])
        for b in range(bits.shape[1]):
            for k in range(8):
                running[leading + 8 * b + k] += weight * _BITS[bits[i, b], k]
        if place >= 0 and at[place] == i:
            share = 1 / running[0]
            for c in range(len(running)):
                means[place, c] = running[c] * share
            place -= 1
    return means


@kernel
def _scaled_rows(numbers: np.ndarray, bits: np.ndarray, centre: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Each row in full, times its factor."""
    leading = 1 + len(centre)
    rows = np.empty((len(numbers), leading + 8 * bits.shape[1]))
    for i in range(len(numbers)):
        factor = factors[i]
        rows[i, 0] = factor
        for c in range(len(centre)):
            rows[i, 1 + c] = factor * (numbers[i, c] - centre[c])
        for b in range(bits.shape[1]):
            for k in range(8):
                rows[i, leading + 8 * b + k] = factor * _BITS[bits[i, b], k]
    return rows


@kernel
def centre_scores(
    scores: np.ndarray,
    events: np.ndarray,
    weighted: np.ndarray,
    at: np.ndarray,
    means: np.ndarray,
    jumps: np.ndarray,
    before: np.ndarray,
) -> None:
    """Add to row i's Cox score `weighted[i] * sum(jump * mean) - events[i] * mean`, in place.

    The sum is over the risk sets that start at or before the row (`at`), and the last mean is that of the latest.
    `before` has that mean and that sum from the earlier blocks of rows.
    """
    mean, exposure, place = before[0].copy(), before[1].copy(), 0
    for i in range(len(scores)):
        if place < len(at) and at[place] == i:
            for c in range(len(mean)):
                mean[c] = means[place, c]
                exposure[c] += jumps[place] * mean[c]
            place += 1
        own, event = weighted[i], events[i]
        for c in range(len(mean)):
            scores[i, c] += own * exposure[c] - event * mean[c]
