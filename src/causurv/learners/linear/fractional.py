"""Logistic regressions of many responses between 0 and 1 on one matrix, which may come in blocks.

Matrices here are terms by rows, and responses are one to a row, so that every loop runs along memory.

`fit` does not use `newton.maximise`, which serves one response at a time. Here one pass over the rows serves all the
responses, each with its own step length and end, and takes no logarithms, as it never needs the likelihood's value.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from causurv.learners.linear.newton import independent
from causurv.remarks import warn

# Gives, as often as it is called, the same pieces of a matrix with their rows' weights.
BlockSource: TypeAlias = Callable[[], Iterable[tuple[np.ndarray, np.ndarray]]]

FARTHEST = 30.0  # Logits are clipped to this size before they are shifted.
_CACHED_CELLS = 2**15
_MOST_STEPS = 200
_SAFE_MOVE = 1.5  # A Newton step that moves no logit further than this cannot lower the likelihood.
_EVENTS_PER_TERM = 2
_MANY_RESPONSES = 8
_SINGLE_PRECISION_STEPS = 4


@dataclass(frozen=True)
class Basis:
    """An intercept and the columns that earlier ones do not explain, made orthonormal in that order.

    `factor` is the Cholesky factor of their mean products once `shift` is taken off, and `total` the sum of weights.
    """

    shift: np.ndarray
    kept: np.ndarray
    factor: np.ndarray
    inverse: np.ndarray
    total: float

    @classmethod
    def of(cls, blocks: BlockSource) -> "Basis":
        """Learn the basis in one pass over the rows."""
        shift, gram = None, np.zeros(())
        for matrix, weights in blocks():
            if shift is None:
                shift = matrix @ weights / weights.sum() if weights.any() else matrix.mean(axis=1)
            terms = _with_intercept(matrix, shift)
            gram = gram + (terms * weights) @ terms.T
        assert shift is not None
        total = float(gram[0, 0])
        estimable = independent(gram, np.diag(gram))
        factor = np.linalg.cholesky(gram[np.ix_(estimable, estimable)] / total)
        return cls(shift, estimable[1:] - 1, factor, np.tril(np.linalg.inv(factor)), total)

    def __call__(self, matrix: np.ndarray) -> np.ndarray:
        """The matrix in this basis. Its first term is 1."""
        used = matrix if len(self.kept) == len(matrix) else matrix[self.kept]
        return np.asarray(self.inverse @ _with_intercept(used, self.shift[self.kept]))

    def original(self, coef: np.ndarray) -> np.ndarray:
        """Coefficients as an intercept and a slope for every original column."""
        centred, found = coef @ self.inverse, np.zeros((len(coef), len(self.shift) + 1))
        found[:, self.kept + 1] = centred[:, 1:]
        found[:, 0] = centred[:, 0] - found[:, 1:] @ self.shift
        return found

    def slopes(self, original: np.ndarray) -> np.ndarray:
        """The slopes in this basis that match `original` coefficients."""
        return np.asarray(original[:, self.kept + 1] @ self.factor[1:, 1:])


def rarer(target: np.ndarray, total: float) -> np.ndarray:
    """The weighted number of each response's events, or of its non-events if they are fewer."""
    return np.maximum(np.minimum(target[:, 0], total - target[:, 0]), 0)


def sparse_penalty(target: np.ndarray, total: float) -> np.ndarray:
    """The ridge, by response and term, that leaves a degree of freedom for every two events. Mostly it is zero."""
    penalty = np.zeros_like(target)
    penalty[:, 1:] = np.maximum(_EVENTS_PER_TERM * (target.shape[1] - 1) - rarer(target, total), 0)[:, None]
    return penalty


def intercept_only(target: np.ndarray, total: float) -> np.ndarray:
    """The coefficients that fit each response's mean."""
    start = np.zeros_like(target)
    start[:, 0] = np.log(target[:, 0] / (total - target[:, 0]))
    return start


def fit(
    blocks: BlockSource, target: np.ndarray, start: np.ndarray, penalty: np.ndarray, tolerance: float
) -> np.ndarray:
    """Newton's method, for blocks in a `Basis` and responses that enter by `target`, their weighted sums by term.

    A response is done after a step whose squared length in standard errors is below `tolerance`. With many
    responses, each keeps its information for as long as its steps shrink fast, and the first steps are taken in
    single precision, whose rounding is far below a loose tolerance.
    """
    count, width = target.shape
    coef, step, gain = start.copy(), np.zeros_like(start), np.full(count, np.inf)
    information, stale = np.zeros((count, width, width)), np.ones(count, dtype=bool)
    active, reuses = np.arange(count), count > _MANY_RESPONSES and tolerance > 1e-6
    for number in range(_MOST_STEPS):
        if not len(active):
            return coef
        trial = coef[active] + step[active]
        renewed, precision = stale[active], np.float32 if reuses and number < _SINGLE_PRECISION_STEPS else np.float64
        fitted, curvature = _moments(blocks, trial.astype(precision), renewed)
        score = target[active] - fitted - penalty[active] * trial
        information[active[renewed]] = curvature
        shrink = _step_factors(blocks, step[active], score)
        refused, taken = active[shrink < 1], active[shrink == 1]
        step[refused] *= shrink[shrink < 1, None]
        stale[refused] = True

        coef[taken], score = trial[shrink == 1], score[shrink == 1]
        ridge = penalty[taken] + 1e-14 * target[taken, :1]
        step[taken] = np.linalg.solve(information[taken] + ridge[:, None] * np.eye(width), score[..., None])[..., 0]
        found = np.abs(np.einsum("ij,ij->i", step[taken], score))
        is_far = np.einsum("ij,ij->i", step[taken], step[taken]) > 0.3**2
        stale[taken] = (found > gain[taken] / 30) | is_far | (not reuses)
        gain[taken] = found
        done = taken[(found < tolerance) & ~(is_far & (found > 1e-9))]
        coef[done] += step[done]
        active = np.setdiff1d(active, done, assume_unique=True)
    warn("no_convergence", "The fit did not converge. Look for extreme values in the covariates, or use fewer terms.")
    return coef


def _moments(blocks: BlockSource, coef: np.ndarray, with_information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fitted means' weighted sums by term, and the information of the responses `with_information`."""
    width, wanted = coef.shape[1], int(with_information.sum())
    fitted, information = np.zeros(coef.shape), np.zeros((wanted, width, width))
    by_pairs = wanted > _MANY_RESPONSES and width <= 40
    negated = -coef
    for terms, weights in _in_cache_sized_pieces(blocks, len(coef)):
        own = terms.astype(coef.dtype, copy=False)
        mean, weighted = from_negated(negated @ own), own * weights.astype(coef.dtype, copy=False)
        fitted += mean @ weighted.T
        if not wanted:
            continue
        variance = mean if wanted == len(coef) else mean[with_information]
        variance *= 1 - variance
        if by_pairs:
            for term in range(width):
                information[:, term, term:] += variance @ (own[term:] * weighted[term]).T
        else:
            for place, one in enumerate(variance):
                information[place] += (weighted * one) @ own.T
    if by_pairs:
        information += np.triu(information, 1).transpose(0, 2, 1)
    return fitted, information


def from_negated(values: np.ndarray) -> np.ndarray:
    """Turn minus logits into chances, in place. This is several times as fast as scipy's `expit`."""
    with np.errstate(over="ignore"):
        np.exp(values, out=values)
    values += 1
    return np.asarray(np.reciprocal(values, out=values))


def odds_factor(against: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What to multiply each response's odds `against` by, so that the fitted values have the mean of `values`."""
    share = weights / weights.sum()
    mean = values @ share
    active = np.flatnonzero((mean > 1e-11) & (mean < 1 - 1e-11))
    shift = np.where(mean > 0.5, -np.inf, np.inf)
    shift[active] = 0
    low, high = np.full(len(mean), -2 * FARTHEST), np.full(len(mean), 2 * FARTHEST)
    for _ in range(100):
        if not len(active):
            break
        now, wanted = shift[active], mean[active]
        fitted = (against if len(active) == len(mean) else against[active]) * np.exp(now)[:, None]
        fitted += 1
        np.reciprocal(fitted, out=fitted)
        found = fitted @ share
        variance = found - np.square(fitted, out=fitted) @ share
        low[active], high[active] = np.where(found > wanted, (now, high[active]), (low[active], now))
        with np.errstate(all="ignore"):  # Newton's step for the logit of the mean, which is nearly linear.
            step = np.log(found / (1 - found) * (1 - wanted) / wanted) * found * (1 - found) / variance
        is_settled = np.abs(step) < 1e-5
        is_inside = is_settled | ((now + step > low[active]) & (now + step < high[active]))
        shift[active] = np.where(is_inside, now + step, (low[active] + high[active]) / 2)
        active = active[~is_settled]
    return np.asarray(np.exp(shift))


def _step_factors(blocks: BlockSource, step: np.ndarray, score: np.ndarray) -> np.ndarray:
    """1 for the steps that surely raised the likelihood, given the `score` after them, and less for the others."""
    shrink = np.ones(len(step))
    doubtful = np.flatnonzero((np.einsum("ij,ij->i", step, score) < 0) & (np.abs(step).max(axis=1) > 0.05))
    if len(doubtful):
        move, steps = np.zeros(len(doubtful)), step[doubtful]
        for terms, weights in _in_cache_sized_pieces(blocks, len(doubtful)):
            move = np.maximum(move, np.abs(steps @ terms).max(axis=1, initial=0, where=weights > 0))
        shrink[doubtful] = np.where(move > _SAFE_MOVE, np.clip(8 / np.maximum(move, 1), 0.05, 0.6), 1)
    return shrink


def _in_cache_sized_pieces(blocks: BlockSource, responses: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The blocks, cut so that their products stay in the processor's cache."""
    size = min(max(_CACHED_CELLS // responses, 1024), 4096)
    for terms, weights in blocks():
        for first in range(0, len(weights), size):
            yield terms[:, first : first + size], weights[first : first + size]


def _with_intercept(matrix: np.ndarray, shift: np.ndarray) -> np.ndarray:
    terms = np.empty((len(matrix) + 1, matrix.shape[1]))
    terms[0] = 1
    np.subtract(matrix, shift[:, None], out=terms[1:])
    return terms
