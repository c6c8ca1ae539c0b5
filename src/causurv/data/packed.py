"""Designs of many rows, with a bit for each cell of a 0/1 column."""

from collections.abc import Iterable
from typing import Self

import numpy as np

from causurv.data import packed_sums as sums
from causurv.data.design import Design
from causurv.runtime.kernels import floats
from causurv.runtime.threads import slices

_BLOCK_ROWS = 4096


class PackedDesign(Design):
    """A dense design whose `matrix` is built anew whenever it is asked for.

    A stored row is a one, then `numbers`, then `bits`. Column j is at `places[j]` in it, and is stored as one minus
    itself if `flipped[j]`, so that most bits are 0.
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
        """Pack the columns of one byte a cell, which must be 0/1."""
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
        """These columns behind some true-or-false ones. The numbers are shared."""
        bits = np.zeros((len(self), self.bits.shape[1] + (len(names) + 7) // 8), np.uint8)
        bits[:, : self.bits.shape[1]] = self.bits
        for place, column in enumerate(indicators.T):
            bits[:, self.bits.shape[1] + place // 8] |= column.view(np.uint8) * np.uint8(128 >> place % 8)
        places = np.append(self.width + np.arange(len(names)), self.places)
        flipped = np.append(np.zeros(len(names), bool), self.flipped)
        return PackedDesign(self.numbers, bits, places, flipped, names + self.names)

    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each column."""
        low, high = sums.ranges(self.numbers)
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
        """Each stored row, with its numbers centred, times `coef`."""
        by_byte = coef[1 + len(centre) :].reshape(-1, 8) @ sums.BITS.T
        return np.asarray(sums.products(self.numbers, self.bits, centre, floats(coef), floats(by_byte)))

    def stored_totals(self, centre: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the stored rows, with their numbers centred."""
        front, by_byte = sums.totals(self.numbers, self.bits, centre, floats(weights))
        return np.append(front, by_byte @ sums.BITS)

    def stored_rows(self, centre: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The stored rows as floats, with their numbers centred, each times its factor."""
        return np.asarray(sums.scaled_rows(self.numbers, self.bits, centre, floats(factors)))

    def stored_gram(self, centre: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of their outer products."""
        lower = sums.lower_gram(self.numbers, self.bits, centre, floats(weights))
        return np.asarray(lower + np.tril(lower, -1).T)
