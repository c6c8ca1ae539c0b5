"""The standardised columns that a linear model is fitted to, summed by blocks of rows that never form a matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from causurv.data import limits
from causurv.data.design.matrix import Design
from causurv.data.design.packed import PackedDesign
from causurv.learners.linear.newton import Point
from causurv.runtime.threads import slices, thread_map

BLOCK_ROWS = 2**16  # Smaller blocks leave threads waiting for the interpreter's lock.
_CACHED_ROWS = 8192


@dataclass(frozen=True)
class Scaling:
    """The columns in use, and the centre and scale that make them comparable."""

    kept: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, design: Design, weights: np.ndarray) -> "Scaling":
        """Standardise the columns that vary. Refuses more of them than can be fitted without a penalty."""
        low, high = design.ranges()
        kept = np.flatnonzero(high - low > 1e-14 * np.maximum(abs(low), abs(high)))
        if len(kept) >= max(len(design), 10) or len(kept) > limits.UNPENALISED_COLUMNS:
            raise limits.too_many_unpenalised(len(design), len(kept))
        chosen, total = PackedDesign.of(design, kept), weights.sum()
        numbers = chosen.numbers
        means = chosen.stored_totals(np.zeros(numbers.shape[1]), weights) / total
        continuous, variance = slice(1, 1 + numbers.shape[1]), means * (1 - means)
        squares = thread_map(
            lambda part: weights[part] @ (numbers[part] - means[continuous]) ** 2, slices(len(design), _CACHED_ROWS)
        )
        variance[continuous] = sum(squares) / total
        stored = means[chosen.places]
        # A 0/1 column is constant only up to rounding where some weights are next to nothing.
        scale = np.sqrt(np.maximum(variance[chosen.places], np.finfo(float).tiny))
        return cls(kept, np.where(chosen.flipped, 1 - stored, stored), scale)

    def only(self, columns: np.ndarray) -> "Scaling":
        """Keep some of the kept columns."""
        return Scaling(self.kept[columns], self.centre[columns], self.scale[columns])

    def __call__(self, design: Design) -> np.ndarray:
        """The standardised matrix, for a learner that needs all of it at once."""
        chosen = design if len(self.kept) == len(design.names) else design.columns(self.kept)
        return np.asarray((np.ascontiguousarray(chosen.dense()) - self.centre) / self.scale)

    def to_original(self) -> np.ndarray:
        """The matrix that takes an intercept and standardised slopes to the columns' own units."""
        matrix = np.diag(np.append(1, 1 / self.scale))
        matrix[0, 1:] = -self.centre / self.scale
        return matrix


@dataclass(frozen=True)
class Blocks:
    """The matrix X of a model's terms: a column of ones if there is an intercept, and then the standardised columns.

    Threads work through its rows in `parts`, whose sums are added in a fixed order. The sums are of the rows as
    `PackedDesign` stores them, less `centre`. Term j is `slopes[j]` times the cell at `places[j]`, plus `offsets[j]`.
    """

    design: PackedDesign
    centre: np.ndarray
    places: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, design: Design, scaling: Scaling, *, intercept: bool = False) -> Self:
        """The terms of one model."""
        chosen = PackedDesign.of(design, scaling.kept)
        return cls._on(chosen, chosen.centre(scaling.centre), scaling, intercept)

    @classmethod
    def plain(cls, matrix: np.ndarray, others: PackedDesign | None = None, means: np.ndarray | tuple[()] = ()) -> Self:
        """The columns of a matrix as they are, and after them any `others` less their `means`."""
        design = PackedDesign.of(Design(matrix, ("",) * matrix.shape[1]))
        if others is not None and others.names:
            design = design.beside(others)
        size, origin = len(design.names), np.append(np.zeros(matrix.shape[1]), means)
        return cls._on(design, design.centre(origin), Scaling(np.arange(size), origin, np.ones(size)), False)

    @classmethod
    def sharing(cls, designs: Sequence[Design], scalings: Sequence[Scaling]) -> list[Self]:
        """The terms of several models on the same stored rows, in which a design that is given twice is held once."""
        used: dict[int, np.ndarray] = {}
        for design, scaling in zip(designs, scalings):
            used[id(design)] = np.union1d(used.get(id(design), scaling.kept), scaling.kept)
        distinct = {id(design): design for design in designs}
        joint = reduce(PackedDesign.beside, (PackedDesign.of(distinct[key], kept) for key, kept in used.items()))
        first = dict(zip(used, np.cumsum([0, *map(len, used.values())])))
        columns = [first[id(one)] + np.searchsorted(used[id(one)], own.kept) for one, own in zip(designs, scalings)]
        centre = joint.columns(np.concatenate(columns)).centre(np.concatenate([own.centre for own in scalings]))
        return [cls._on(joint.columns(own), centre, scaling, False) for own, scaling in zip(columns, scalings)]

    @classmethod
    def _on(cls, chosen: PackedDesign, centre: np.ndarray, scaling: Scaling, intercept: bool) -> Self:
        places, slopes = chosen.places, np.where(chosen.flipped, -1, 1) / scaling.scale
        offsets = chosen.offsets(centre, scaling.centre) / scaling.scale
        if intercept:
            places, slopes, offsets = np.append(0, places), np.append(1.0, slopes), np.append(0.0, offsets)
        return cls(chosen, centre, places, slopes, offsets)

    @property
    def size(self) -> int:
        """The number of terms."""
        return len(self.places)

    @property
    def parts(self) -> list[slice]:
        """The blocks of rows."""
        return slices(len(self.design), BLOCK_ROWS)

    def rows(self, rows: np.ndarray | slice) -> Self:
        """Select rows by position."""
        if isinstance(rows, slice) and rows == slice(0, len(self.design)):
            return self
        return type(self)(self.design.rows(rows), self.centre, self.places, self.slopes, self.offsets)

    def only(self, terms: np.ndarray) -> Self:
        """Keep some of the terms."""
        return replace(self, places=self.places[terms], slopes=self.slopes[terms], offsets=self.offsets[terms])

    def predictor(self, coef: np.ndarray) -> np.ndarray:
        """X times a vector or a matrix."""
        stored, parts = self.to_stored(coef), self.parts
        if len(parts) <= 1:
            return self.design.stored_products(self.centre, stored)
        found = np.empty((len(self.design), *coef.shape[1:]))

        def fill(part: slice) -> None:
            found[part] = self.design.rows(part).stored_products(self.centre, stored)

        list(thread_map(fill, parts))
        return found

    def total(self, weights: np.ndarray) -> np.ndarray:
        """X' times a vector or a matrix."""
        return self.to_terms(self.stored_total(weights))

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X'WX."""
        return in_terms([self], self.stored_gram(weights))

    def stored_total(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the stored rows."""
        return self._summed(PackedDesign.stored_totals, weights)

    def stored_gram(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the stored rows' outer products."""
        return self._summed(PackedDesign.stored_gram, weights)

    def stored_grams(self, weights: Callable[[int, int], np.ndarray], count: int) -> np.ndarray:
        """The symmetric matrix of `count` by `count` blocks, of which block (j, k) is `stored_gram(weights(j, k))`."""
        width = self.design.width
        grams = np.empty((count, width, count, width))
        for j in range(count):
            for k in range(j + 1):
                grams[j, :, k] = grams[k, :, j] = self.stored_gram(weights(j, k))
        return grams.reshape(count * width, -1)

    def add_rows(self, factors: np.ndarray, group: np.ndarray, totals: np.ndarray) -> None:
        """Add each stored row, times its factor, to the row of `totals` that `group` gives it."""
        self.design.add_stored_rows(self.centre, factors, group, totals)

    def add_up(self, share: Callable[[slice], Point]) -> Point:
        """A likelihood, from each part's `share` of it."""
        return reduce(Point.__add__, thread_map(share, self.parts))

    def to_stored(self, coef: np.ndarray) -> np.ndarray:
        """The coefficients that give the stored rows the linear predictors that `coef` gives the terms."""
        stored = np.zeros((self.design.width, *coef.shape[1:]))
        np.add.at(stored, self.places, (coef.T * self.slopes).T)
        stored[0] += self.offsets @ coef
        return stored

    def to_terms(self, stored: np.ndarray) -> np.ndarray:
        """Turn sums of stored rows, which lie along the first axis, into the same sums of the terms."""
        return np.asarray((stored[self.places].T * self.slopes).T + np.multiply.outer(self.offsets, stored[0]))

    def _summed(
        self, method: Callable[[PackedDesign, np.ndarray, np.ndarray], np.ndarray], weights: np.ndarray
    ) -> np.ndarray:
        if len(parts := self.parts) <= 1:
            return method(self.design, self.centre, weights)
        return reduce(
            np.add, thread_map(lambda part: method(self.design.rows(part), self.centre, weights[part]), parts)
        )


def in_terms(models: Sequence[Blocks], stored: np.ndarray) -> np.ndarray:
    """Turn a symmetric matrix with a block of stored rows and columns for each model into one of their terms."""
    width = models[0].design.width
    for _ in range(2):
        stored = np.concatenate([one.to_terms(stored[j * width : (j + 1) * width]) for j, one in enumerate(models)]).T
    return stored
