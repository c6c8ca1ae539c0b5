"""Newton's method, which the models in this package share.

A model supplies its log-likelihood as a function from coefficients to a `Point`. The tolerances suit standardised
columns and weights that sum to one.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import count
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from causurv.data import limits
from causurv.errors import listing
from causurv.remarks import warn
from causurv.runtime.progress import track
from causurv.runtime.threads import slices

NO_INFORMATION = np.empty((0, 0))  # Stands in for an information matrix that was not asked for.
DIVERGING_STEP = 1e-3  # At a finite maximum, the step that remains for a standardised coefficient is far smaller.
_FEW_COLUMNS = 16  # Up to here the information costs little more than the score.
_MOST_STEPS, _MOST_HALVINGS = 60, 40
_BFGS_STEPS, _BFGS_HALVINGS = 30, 5
_PILOT_STRIDE = 16
# A step that gains less changes the information by about a millionth, so no pass over the rows need follow it.
_NEGLIGIBLE_GAIN = 1e-12
_ALIASED = 1e-10
_GRAM_ROWS = 2**14


@dataclass(frozen=True)
class Point:
    """A log-likelihood at some coefficients: its value, its gradient, and minus its second derivatives."""

    value: float
    score: np.ndarray
    information: np.ndarray

    def __add__(self, other: "Point") -> "Point":
        return Point(self.value + other.value, self.score + other.score, self.information + other.information)

    def only(self, kept: np.ndarray) -> "Point":
        """The likelihood of a model with fewer coefficients, where those that it lacks are 0."""
        return Point(self.value, self.score[kept], self.information[np.ix_(kept, kept)])


P = TypeVar("P", bound=Point)


class Maximum(NamedTuple, Generic[P]):
    """Where Newton's method stopped, the step that it would take next, and which coefficients run off to infinity."""

    coef: np.ndarray
    point: P
    step: np.ndarray
    diverging: np.ndarray


def maximise(
    evaluate: Callable[[np.ndarray], P],
    first: P,
    *,
    guess: np.ndarray | None = None,
    limit: float = np.inf,
    tolerance: float = 1e-19,
    solve: Callable[[np.ndarray, P], np.ndarray] = lambda _, point: invert(point.information) @ point.score,
) -> Maximum[P]:
    """Maximise a concave log-likelihood by Newton's method with step halving.

    `first` is the likelihood at zero. The search begins there, or at `guess` if the likelihood is higher.
    `solve` turns the coefficients and their `Point` into the step, information^-1 score.
    The search ends when the gain, step'score, is below `tolerance`, or when a coefficient exceeds `limit`.

    A coefficient diverges if its steps stay long although they gain nothing, or if its information has vanished.
    """
    coef, point = np.zeros(len(first.score)), first
    if guess is not None:
        with np.errstate(all="ignore"):
            trial = evaluate(guess)
        if trial.value > first.value and np.isfinite(trial.information).all():
            coef, point = guess, trial
    for _ in range(_MOST_STEPS):
        step = solve(coef, point)
        gain = step @ point.score
        if gain < tolerance or (gain < _NEGLIGIBLE_GAIN and np.abs(step).max() > DIVERGING_STEP):
            break
        if np.abs(coef).max() > limit or not (taken := _halve(evaluate, coef, point, step, _MOST_HALVINGS)):
            break
        coef, point = coef + taken[0], taken[1]
    diverging = np.abs(step) > DIVERGING_STEP
    if point.information.size:
        diverging |= point.information.diagonal() < 1e-9 * first.information.diagonal()
    return Maximum(coef, point, step, diverging)


def _halve(
    evaluate: Callable[[np.ndarray], P], coef: np.ndarray, point: P, step: np.ndarray, tries: int
) -> tuple[np.ndarray, P] | None:
    """Halve `step` until the likelihood does not fall. Returns that step and the likelihood after it, if any."""
    for _ in range(tries):
        with np.errstate(all="ignore"):
            trial = evaluate(coef + step)
        if trial.value >= point.value - 1e-13 * (1 + abs(point.value)) and np.isfinite(trial.information).all():
            return step, trial
        step = step / 2
    return None


class Likelihood(Protocol):
    """A log-likelihood that is a sum over rows."""

    @property
    def weights(self) -> np.ndarray:
        """The rows' weights."""

    def at(self, coef: np.ndarray, with_information: bool = True) -> Point:
        """Evaluate it in one pass over the rows."""


def maximise_in_few_passes(
    likelihood: Likelihood, first: Point, subsample: Callable[[int], Likelihood] | None = None, limit: float = np.inf
) -> Maximum[Point]:
    """`maximise`, which for many rows starts from a guess so good that the information is seldom needed twice more.

    The guess is the end of steps that need only the score or, with few columns, the fit to a `subsample`, which is
    the likelihood of one row in so many.
    """
    rows, size = len(likelihood.weights), len(first.score)
    if rows < limits.MANY_ROWS or not size:
        return maximise(likelihood.at, first, limit=limit)
    passes = track(count(), f"Fitting to {rows:,} rows", None)

    def evaluate(coef: np.ndarray, with_information: bool = True) -> Point:
        next(passes)
        return likelihood.at(coef, with_information)

    with closing(passes):
        guess = _pilot_guess(subsample(_PILOT_STRIDE), size) if subsample and size <= _FEW_COLUMNS else None
        if guess is None:
            guess = _bfgs_guess(lambda coef: evaluate(coef, False), first, limit)
        found = maximise(evaluate, first, guess=guess, limit=limit, tolerance=_NEGLIGIBLE_GAIN)
    return found if found.diverging.any() else found._replace(coef=found.coef + found.step)


def _pilot_guess(pilot: Likelihood, size: int) -> np.ndarray | None:
    """The fit to a subsample, if it is finite."""
    found = maximise(pilot.at, pilot.at(np.zeros(size)), limit=10, tolerance=1e-8)
    return None if found.diverging.any() else found.coef


def _bfgs_guess(evaluate: Callable[[np.ndarray], Point], first: Point, limit: float) -> np.ndarray:
    """Take BFGS steps, which correct the inverse information at zero by the changes in the score."""
    coef, point, inverse = np.zeros(len(first.score)), first, invert(first.information)
    for _ in range(_BFGS_STEPS):
        step = inverse @ point.score
        if step @ point.score < _NEGLIGIBLE_GAIN / 10 or np.abs(coef + step).max() > limit:
            break
        if not (taken := _halve(evaluate, coef, point, step, _BFGS_HALVINGS)):
            break
        step, trial = taken
        coef, point, change = coef + step, trial, point.score - trial.score
        if not (curvature := step @ change) > 0:
            break
        mapped = inverse @ change
        half = np.outer(step, (1 + change @ mapped / curvature) / 2 * step - mapped) / curvature
        inverse = inverse + half + half.T
    return coef


def warn_diverging(names: Sequence[str], diverging: np.ndarray, reason: str) -> None:
    """Report those of the coefficients `names` that the data drive to infinity."""
    if columns := [name for name, diverges in zip(names, diverging) if diverges]:
        warn(
            "no_convergence",
            f"The coefficients of {listing(columns)} do not converge: {reason}. Merge rare categories, drop "
            "those terms, or use learners='lasso'.",
            columns=columns,
        )


def weighted_gram(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X'WX, by blocks of rows, so that no copy of a long X leaves the cache."""
    gram = np.zeros((matrix.shape[1],) * 2)
    for rows in slices(len(matrix), _GRAM_ROWS):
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
