"""Design matrices: covariates as the numbers that learners see."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from causurv.data import limits

_ABREAST = 32


@dataclass(frozen=True)
class Design:
    """A finite float matrix, dense or CSR, with a name for each column."""

    matrix: Any  # A `Matrix`, but scipy has no types by which `issparse` could narrow one.
    names: tuple[str, ...]

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def is_sparse(self) -> bool:
        """Whether `matrix` is a sparse one."""
        return bool(sparse.issparse(self.matrix))

    @classmethod
    def empty(cls, rows: int) -> "Design":
        """A design with no columns."""
        return cls(np.empty((rows, 0)), ())

    def rows(self, rows: np.ndarray | slice) -> "Design":
        """Select rows by position."""
        if isinstance(self.matrix, np.ndarray) and isinstance(rows, np.ndarray) and rows.dtype.kind == "i":
            return Design(self.matrix.take(rows, axis=0), self.names)  # Several times faster than indexing.
        return Design(self.matrix[rows], self.names)

    def columns(self, columns: Iterable[int]) -> "Design":
        """Select columns by position."""
        chosen = np.array(list(columns), dtype=np.int64)
        return Design(self.matrix[:, chosen], tuple(self.names[column] for column in chosen))

    def column(self, column: int) -> np.ndarray:
        """One column in full."""
        return np.asarray(self.columns([column]).dense()[:, 0])

    def times(self, coef: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
        """The matrix, with `origin` taken from each row, times a vector."""
        if origin is None:
            return np.asarray(self.matrix @ coef)
        used = np.flatnonzero(coef)
        if self.is_sparse:
            return np.asarray(self.matrix @ coef - origin[used] @ coef[used])
        return np.asarray((self.matrix[:, used] - origin[used]) @ coef[used])

    def total(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the rows."""
        return np.asarray(weights @ self.matrix)

    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each column."""
        if self.is_sparse and self.names:
            return self.matrix.min(axis=0).toarray().ravel(), self.matrix.max(axis=0).toarray().ravel()
        return column_ranges(self.dense())

    def join(self, other: "Design | None") -> "Design":
        """Put `other`'s columns after these. The result is sparse if either is."""
        if other is None or not other.names:
            return self
        if self.is_sparse or other.is_sparse:
            return Design(sparse.hstack([self.compressed(), other.compressed()], "csr"), self.names + other.names)
        return Design(np.hstack([self.matrix, other.matrix]), self.names + other.names)

    def compressed(self) -> sparse.csr_array:
        """The matrix in sparse form."""
        return sparse.csr_array(self.matrix)

    def dense(self) -> np.ndarray:
        """The matrix as an array, for learners that need one."""
        if not self.is_sparse:
            return np.asarray(self.matrix)
        limits.check_size(*self.matrix.shape)
        return np.asarray(self.matrix.toarray())


def column_ranges(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each column. NumPy is slow on short rows, so many are laid end to end."""
    whole = len(matrix) // _ABREAST * _ABREAST
    wide, shape = matrix[:whole].reshape(whole // _ABREAST, _ABREAST * matrix.shape[1]), (_ABREAST, matrix.shape[1])
    low = np.vstack([wide.min(axis=0, initial=np.inf).reshape(shape), matrix[whole:]]).min(axis=0)
    high = np.vstack([wide.max(axis=0, initial=-np.inf).reshape(shape), matrix[whole:]]).max(axis=0)
    return low, high
