"""The standardised columns that a linear model is fitted to: one matrix, or blocks of rows that never form one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from causurv.data import limits
from causurv.data.design.matrix import Design
from causurv.data.design.packed import PackedDesign, ranges
from causurv.learners.linear.newton import FEW_COLUMNS, NO_INFORMATION, Point, robust_covariance, weighted_gram
from causurv.runtime.kernels import floats
from causurv.runtime.threads import slices, thread_map

_BLOCK_ROWS = 2**17  # Smaller blocks leave threads waiting for the interpreter's lock.
_DENSE_CELLS = 2**20  # So many floats stay in the cache.


@dataclass(frozen=True)
class Scaling:
    """The columns in use, and the centre and scale that make them comparable."""

    kept: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, design: Design, weights: np.ndarray, *, centred: bool = True) -> "Scaling":
        """Standardise the columns that vary. Refuses more of them than can be fitted without a penalty."""
        matrix = design.matrix
        if not design.names:
            low = high = np.empty(0)
        elif sparse.issparse(matrix):
            low, high = matrix.min(axis=0).toarray().ravel(), matrix.max(axis=0).toarray().ravel()
        else:
            low, high = ranges(floats(matrix))
        kept = _varying(low, high, len(design))
        dense = _dense_columns(design, kept)
        centre = weights @ dense / weights.sum()
        scale = np.sqrt(weights @ (dense - centre) ** 2 / weights.sum())
        return cls(kept, centre if centred else np.zeros(len(kept)), scale)

    @classmethod
    def of_packed(cls, design: PackedDesign, weights: np.ndarray) -> "Scaling":
        """As `of`, without a copy of the design."""
        kept = _varying(*design.ranges(), len(design))
        chosen, total, numbers = design.columns(kept), weights.sum(), design.numbers
        means = design.stored_totals(np.zeros(numbers.shape[1]), weights) / total
        continuous, variance = slice(1, 1 + numbers.shape[1]), means * (1 - means)
        squares = thread_map(
            lambda part: weights[part] @ (numbers[part] - means[continuous]) ** 2, slices(len(design), 8192)
        )
        variance[continuous] = sum(squares) / total
        stored = means[chosen.places]
        return cls(kept, np.where(chosen.flipped, 1 - stored, stored), np.sqrt(variance[chosen.places]))

    def only(self, columns: np.ndarray) -> "Scaling":
        """Keep some of the kept columns."""
        return Scaling(self.kept[columns], self.centre[columns], self.scale[columns])

    def __call__(self, design: Design) -> np.ndarray:
        """The standardised matrix."""
        return np.asarray((_dense_columns(design, self.kept) - self.centre) / self.scale)

    def to_original(self) -> np.ndarray:
        """The matrix that takes an intercept and standardised slopes to the columns' own units."""
        matrix = np.diag(np.append(1, 1 / self.scale))
        matrix[0, 1:] = -self.centre / self.scale
        return matrix


def _varying(low: np.ndarray, high: np.ndarray, rows: int) -> np.ndarray:
    """The columns whose least and greatest values differ. Refuses too many to fit without a penalty."""
    kept = np.flatnonzero(high - low > 1e-14 * np.maximum(abs(low), abs(high)))
    if len(kept) >= max(rows, 10) or len(kept) > limits.UNPENALISED_COLUMNS:
        raise limits.too_many_unpenalised(rows, len(kept))
    return kept


def _dense_columns(design: Design, kept: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray((design if len(kept) == len(design.names) else design.columns(kept)).dense())


def is_large(design: Design) -> bool:
    """Whether to fit in `Blocks`."""
    dense = isinstance(design, PackedDesign) or not sparse.issparse(design.matrix)
    return dense and len(design) >= limits.MANY_ROWS and bool(design.names)


class Blocks:
    """A design of many rows, which threads work through in `parts`. Their sums are added in a fixed order.

    Sums are of the rows as `PackedDesign` stores them. `basis` turns a stored row into the model's terms: a one if
    there is an `intercept`, and the standardised columns. `dense_parts` are short enough to be held as floats.
    """

    def __init__(self, design: PackedDesign, scaling: Scaling, *, intercept: bool = True) -> None:
        chosen = design.columns(scaling.kept)
        self.design, self.scaling = design, scaling
        self.centre, offset = chosen.centring(scaling.centre)
        basis = np.zeros((1 + len(offset), design.width))
        basis[:, 0] = np.append(1, offset / scaling.scale)
        basis[np.arange(1, len(basis)), chosen.places] = np.where(chosen.flipped, -1, 1) / scaling.scale
        self.basis, self._intercept = basis if intercept else basis[1:], intercept
        self.parts = slices(len(design), _BLOCK_ROWS)
        self.dense_parts = slices(len(design), min(max(_DENSE_CELLS // design.width, 1024), _BLOCK_ROWS))

    def rows(self, rows: slice) -> Self:
        """Select rows by position."""
        return type(self)(self.design.rows(rows), self.scaling, intercept=self._intercept)

    def only(self, columns: np.ndarray) -> Self:
        """Keep some of the standardised columns."""
        return type(self)(self.design, self.scaling.only(columns), intercept=self._intercept)

    def predictor(self, part: slice, coef: np.ndarray) -> np.ndarray:
        """The linear predictor of a part's rows."""
        return self.design.rows(part).stored_products(self.centre, coef @ self.basis)

    def scaled(self, part: slice, factors: np.ndarray) -> np.ndarray:
        """A part's rows as floats, each times its factor."""
        return self.design.rows(part).stored_rows(self.centre, factors)

    def total(self, part: slice, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of a part's rows."""
        return self.design.rows(part).stored_totals(self.centre, weights)

    def gram(self, part: slice, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the outer products of a part's rows. No weight is negative."""
        block = self.design.rows(part)
        if block.numbers.shape[1] <= FEW_COLUMNS:
            return block.stored_gram(self.centre, weights)
        gram, roots = np.zeros((block.width, block.width)), np.sqrt(weights)
        for piece in slices(len(block), self.dense_parts[0].stop):
            rows = block.rows(piece).stored_rows(self.centre, roots[piece])
            gram += rows.T @ rows
        return gram

    def add_up(self, share: Callable[[slice], Point], less: np.ndarray | float = 0.0) -> Point:
        """The likelihood in the model's terms, from each part's `share`. `less` is taken off their information."""
        shares = thread_map(share, self.parts)
        first = next(shares)
        value, score, gram = first.value, first.score, first.information
        for one in shares:
            value, score, gram = value + one.value, score + one.score, gram + one.information
        information = self.basis @ (gram - less) @ self.basis.T if gram.size else NO_INFORMATION
        return Point(value, self.basis @ score, information)

    def sandwich(
        self, inverse: np.ndarray, residual: Callable[[slice], np.ndarray], cluster: np.ndarray | None
    ) -> np.ndarray:
        """The robust covariance, given the `inverse` information, where a row's score is the row times its residual."""
        if cluster is None:  # The same sum, without unpacking the rows.
            middle = sum(thread_map(lambda part: self.gram(part, residual(part) ** 2), self.parts))
        else:
            middle = robust_covariance(
                lambda part: self.scaled(part, residual(part)), cluster, self.dense_parts, thread_map
            )
        return np.asarray(inverse @ (self.basis @ middle @ self.basis.T) @ inverse)


@dataclass(frozen=True)
class OneBlock:
    """A design of few rows, with the methods of `Blocks`. `matrix` is a column of ones and the standardised columns."""

    matrix: np.ndarray
    scaling: Scaling

    @classmethod
    def of(cls, design: Design, scaling: Scaling) -> Self:
        """Build the matrix."""
        return cls(np.column_stack([np.ones(len(design)), scaling(design)]), scaling)

    def rows(self, rows: slice) -> Self:
        """Select rows by position."""
        return type(self)(self.matrix[rows], self.scaling)

    def only(self, columns: np.ndarray) -> Self:
        """Keep some of the standardised columns."""
        return type(self)(self.matrix[:, np.append(0, columns + 1)], self.scaling.only(columns))

    def predictor(self, part: slice, coef: np.ndarray) -> np.ndarray:
        """The linear predictor."""
        return np.asarray(self.matrix @ coef)

    def total(self, part: slice, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the rows."""
        return np.asarray(weights @ self.matrix)

    def gram(self, part: slice, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of their outer products."""
        return weighted_gram(self.matrix, weights)

    def add_up(self, share: Callable[[slice], Point]) -> Point:
        """The likelihood, which is the share of the only part."""
        return share(slice(None))

    def sandwich(
        self, inverse: np.ndarray, residual: Callable[[slice], np.ndarray], cluster: np.ndarray | None
    ) -> np.ndarray:
        """The robust covariance. Multiplying by `inverse` first loses fewer digits."""
        return robust_covariance(lambda part: residual(part)[:, None] * (self.matrix @ inverse), cluster)
