"""Newton's method for concave likelihoods, and the columns that can be estimated at all."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
from scipy import sparse

from causurv.data import limits
from causurv.data.design.matrix import Design
from causurv.data.design.packed import ranges
from causurv.errors import listing
from causurv.remarks import warn
from causurv.runtime.kernels import floats
from causurv.runtime.threads import slices

_ALIASED = 1e-10
_MOST_STEPS = 60
_BLOCK_ROWS = 2**14


class Point(Protocol):
    """A log-likelihood with its derivatives, for weights that sum to one."""

    @property
    def value(self) -> float: ...
    @property
    def score(self) -> np.ndarray: ...
    @property
    def information(self) -> np.ndarray: ...


P = TypeVar("P", bound=Point)


def maximise(
    evaluate: Callable[[np.ndarray], P],
    first: P,
    *,
    limit: float = np.inf,
    start: np.ndarray | None = None,
    enough: float = 1e-19,
) -> tuple[np.ndarray, P, np.ndarray]:
    """Climb from zero, where the likelihood is `first`. Also returns which coefficients never settled.

    It gives up once a coefficient has run beyond `limit`, and stops when a step would gain less than `enough`.
    It begins at `start` instead if the likelihood is higher there.
    """
    coef, point = np.zeros(len(first.score)), first
    if start is not None:
        with np.errstate(all="ignore"):
            trial = evaluate(start)
        if trial.value > first.value and np.isfinite(trial.information).all():
            coef, point = start, trial
    step = coef
    for _ in range(_MOST_STEPS):
        step = invert(point.information) @ point.score
        gain = step @ point.score
        if gain < enough or (gain < 1e-12 and np.abs(step).max() > 1e-3):
            break
        if np.abs(coef).max() > limit:
            break
        for halving in range(40):
            with np.errstate(all="ignore"):
                trial = evaluate(coef + step / 2**halving)
            if trial.value >= point.value - 1e-13 * (1 + abs(point.value)) and np.isfinite(trial.information).all():
                coef, point = coef + step / 2**halving, trial
                break
        else:
            break
    flat = np.diag(point.information) < 1e-9 * np.diag(first.information)
    return coef, point, (np.abs(step) > 1e-3) | flat


def weighted_gram(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X'WX, by blocks of rows, so that no copy of a long X leaves the cache."""
    gram = np.zeros((matrix.shape[1],) * 2)
    for rows in slices(len(matrix), _BLOCK_ROWS):
        gram += (matrix[rows].T * weights[rows]) @ matrix[rows]
    return gram


def invert(information: np.ndarray) -> np.ndarray:
    """The inverse of a symmetric matrix on the directions that carry information."""
    values, vectors = np.linalg.eigh(information)
    size = np.abs(values)
    informative = size > 1e-15 * size.max(initial=0)
    return np.asarray((vectors[:, informative] / size[informative]) @ vectors[:, informative].T)


def independent(gram: np.ndarray, size: float | np.ndarray) -> np.ndarray:
    """The columns that earlier ones do not explain. `size` is what a diagonal entry is compared with."""
    floor = np.broadcast_to(_ALIASED * size, len(gram))
    factor = np.zeros_like(gram)
    for column in range(len(gram)):
        rest = gram[column:, column] - factor[column:, :column] @ factor[column, :column]
        if rest[0] > floor[column]:
            factor[column:, column] = rest / np.sqrt(rest[0])
    return np.flatnonzero(np.diag(factor))


def varying(low: np.ndarray, high: np.ndarray, rows: int) -> np.ndarray:
    """The columns whose ends differ. Refuses more of them than can be fitted without a penalty."""
    kept = np.flatnonzero(high - low > 1e-14 * np.maximum(abs(low), abs(high)))
    if len(kept) >= max(rows, 10) or len(kept) > limits.UNPENALISED_COLUMNS:
        raise limits.too_many_unpenalised(rows, len(kept))
    return kept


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
        kept = varying(low, high, len(design))
        dense = _dense_columns(design, kept)
        centre = weights @ dense / weights.sum()
        scale = np.sqrt(weights @ (dense - centre) ** 2 / weights.sum())
        return cls(kept, centre if centred else np.zeros(len(kept)), scale)

    def only(self, columns: np.ndarray) -> "Scaling":
        """Keep some of the kept columns."""
        return Scaling(self.kept[columns], self.centre[columns], self.scale[columns])

    def __call__(self, design: Design) -> np.ndarray:
        """The standardised matrix."""
        return np.asarray((_dense_columns(design, self.kept) - self.centre) / self.scale)


def _dense_columns(design: Design, kept: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray((design if len(kept) == len(design.names) else design.columns(kept)).dense())


def warn_unsettled(names: list[str], reason: str) -> None:
    """Report coefficients that the data drive to infinity."""
    if names:
        warn(
            "no_convergence",
            f"The coefficients of {listing(names)} do not converge: {reason}. Merge rare categories, drop "
            "those terms, or use learners='lasso'.",
            columns=names,
        )
