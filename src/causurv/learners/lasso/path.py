"""The path of a penalised fit down the penalties, with warm starts, and the choice among them by cross-validation."""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from causurv.errors import InputError
from causurv.learners.folds import tuning_folds
from causurv.learners.lasso.descent import State, minimise
from causurv.learners.lasso.losses import HeldOut, Loss, Outcome, Work, evaluate, most_curvature
from causurv.learners.lasso.matrix import Gram, Matrix, extend_gram, moments, products, ranges, standardise
from causurv.learners.training import Training
from causurv.remarks import warn
from causurv.runtime.progress import track
from causurv.runtime.threads import blocks, budget, thread_map

_LARGEST_WORKING_SET = 8000
_PENALTY_RATIO = 0.93
_LONGEST_RATIO = 0.75  # On the way to a penalty that is already chosen.
_MOST_PENALTIES = 100
_PATIENCE = 5  # Penalties to try beyond the best one.
_ROUGH, _FINE = 5e-3, 1e-7  # The accuracy along the path, and at the chosen penalty.
# From this many rows a step allows for the error of the last, and so reaches the rough accuracy at once. It stops at
# another point within that accuracy, which can tip a near tie between two penalties: with fewer rows that would show.
_EXTRAPOLATED_ROWS = 50_000


@dataclass(frozen=True)
class Problem:
    """Standardised data, which all folds share by weighting its rows. `free` marks the unpenalised columns."""

    x: Matrix
    shift: np.ndarray
    scale: np.ndarray
    range: np.ndarray
    outcome: Outcome
    weights: np.ndarray
    order: np.ndarray
    unit: float
    free: np.ndarray
    l1_ratio: float
    _thread: threading.local = field(default_factory=threading.local)

    @classmethod
    def of(cls, training: Training, loss: Loss, free: np.ndarray, l1_ratio: float) -> "Problem":
        """Sort by time and standardise. `unit` turns the solver's linear predictor into the user's."""
        time, order = training.response.time, np.arange(len(training.weights))
        if time is not None and (np.diff(time) < 0).any():
            order = np.argsort(time, kind="stable")
            training = training.subset(order)
        weights, y = training.weights / training.weights.sum(), training.response.values
        time = np.empty(0) if time is None else training.response.stop
        unit = 1.0
        if loss == Loss.ADDITIVE:
            unit = 1 / (weights @ time or 1.0)
            time = time * unit
        elif loss == Loss.SQUARED:
            unit = float(np.sqrt(weights @ (y - weights @ y) ** 2)) or 1.0
            y = y / unit
        x, shift, scale = standardise(training.design, weights)
        return cls(x, shift, scale, ranges(x), Outcome.of(loss, y, time), weights, order, unit, free, l1_ratio)

    def work(self) -> Work:
        """The calling thread's arrays."""
        if not hasattr(self._thread, "work"):
            self._thread.work = Work.of(self.outcome)
        work: Work = self._thread.work
        return work


class _Path:
    """The solution on some rows, starting where only the unpenalised columns are in.

    Many paths are held at once, so they borrow their arrays by row: call `resume` before advancing one.
    Each penalty should be at least `ratio` times the one before.
    """

    def __init__(self, problem: Problem, rows: np.ndarray, ratio: float = _LONGEST_RATIO) -> None:
        self.problem, self.rows, self._ratio = problem, rows, ratio
        self._mass = float(problem.weights @ rows)
        work, outcome, columns = self.resume(), problem.outcome, len(problem.free)
        self.centre, square = moments(problem.x, work.weights)
        variance = square - self.centre**2
        self.usable = variance > 1e-12 * np.maximum(square, 1)
        self.sd = np.sqrt(np.where(self.usable & ~problem.free, variance, 0))
        self.state = state = State(np.zeros(columns + 1), np.zeros(columns + 1), np.empty(1))
        if outcome.loss == Loss.LOGISTIC:
            share = np.clip(work.weights @ outcome.y, 1e-9, 1 - 1e-9)
            state.coef[-1] = np.log(share / (1 - share))
        work.eta[:] = state.coef[-1]
        state.value[0] = evaluate(outcome, work)
        by_intercept = products(problem.x, np.arange(columns), work.grad, state.gradient)
        state.gradient[-1] = by_intercept if outcome.loss in (Loss.SQUARED, Loss.LOGISTIC) else 0
        self.working, self._outside = np.empty(0, dtype=np.int64), np.flatnonzero(self.usable)
        self._gram = Gram.empty(work.hess)
        self._curvature, self._doubt = most_curvature(outcome, work.weights), np.zeros(columns)
        self._add_to_working_set(np.flatnonzero(self.usable & problem.free), work)
        self.converged = self._minimise(0.0, 1e-9, np.empty(0), work)
        penalised = self.sd > 0
        steepest = np.abs(state.gradient[:-1][penalised] / self.sd[penalised]).max(initial=0)
        self.penalty = max(float(steepest) / problem.l1_ratio, 1e-12)
        self._last_fall, self._model_error = 0.0, np.empty(0)

    @property
    def saturated(self) -> bool:
        """Whether smaller penalties can only interpolate the data, or would need too much memory."""
        active = np.count_nonzero(self.state.coef[:-1])
        lasso_is_full = self.problem.l1_ratio == 1 and active >= 0.95 * np.count_nonzero(self.rows)
        return bool(lasso_is_full or len(self.working) > _LARGEST_WORKING_SET)

    def resume(self) -> Work:
        """Take over the calling thread's arrays."""
        work = self.problem.work()
        np.multiply(self.problem.weights, self.rows, out=work.weights)
        np.multiply(work.weights, 1 / self._mass, out=work.weights)
        return work

    def advance(self, penalty: float, accuracy: float, work: Work) -> None:
        """Solve at `penalty`, until optimality is violated by at most `accuracy` times it."""
        tolerance, fall = max(accuracy * penalty * self.problem.l1_ratio, 1e-11), max(self.penalty - penalty, 0)
        coef, gradient = self.state.coef.copy(), self.state.gradient.copy()
        self._add_to_working_set(self._violators(_entry(penalty, fall), 0), work)
        correction = np.empty(0)
        if self._last_fall:
            correction = self._model_error[np.append(self.working, -1)] * min(fall / self._last_fall, 1)
        self.converged = self._minimise(penalty, tolerance, correction, work)
        while len(entering := self._violators(penalty, tolerance)):
            self._add_to_working_set(entering, work)
            self.converged = self._minimise(penalty, tolerance, np.empty(0), work)
        self.penalty = penalty
        if len(self.rows) >= _EXTRAPOLATED_ROWS:
            self._last_fall = fall
            self._model_error = self._unforeseen(self.state.coef - coef, self.state.gradient - gradient)

    def held_out_loss(self, held_out: HeldOut, work: Work) -> float:
        """The loss summed over other rows, with the problem's weights, straight after `advance`."""
        return held_out.loss(work, self.state.value[0], self._mass)

    def _unforeseen(self, move: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The part of a `change` in the working set's gradient that the quadratic model does not expect of `move`."""
        gram, size, error = self._gram, len(self.working), np.zeros(len(move))
        mean, slopes = gram.mean[:size], move[self.working]
        by_intercept = gram.mass[0] * (move[-1] + mean @ slopes)
        expected = gram.matrix[:size, :size] @ slopes.astype(np.float32) + mean * by_intercept
        error[self.working], error[-1] = change[self.working] - expected, change[-1] - by_intercept
        return error

    def _violators(self, penalty: float, slack: float) -> np.ndarray:
        outside = self._outside
        return outside[
            np.abs(self.state.gradient[outside]) > penalty * self.problem.l1_ratio * self.sd[outside] + slack
        ]

    def _add_to_working_set(self, columns: np.ndarray, work: Work) -> None:
        if len(columns):
            known = len(self.working)
            self.working = np.concatenate([self.working, columns])
            self._outside = np.delete(self._outside, np.searchsorted(self._outside, columns))
            self._gram = self._gram.with_room(known, len(self.working))
            extend_gram(self.problem.x, self.working, known, self._gram, work.grad)

    def _minimise(self, penalty: float, tolerance: float, correction: np.ndarray, work: Work) -> bool:
        problem, state, sd = self.problem, self.state, self.sd[self.working]
        l1, l2 = penalty * problem.l1_ratio * sd, penalty * (1 - problem.l1_ratio) * sd**2
        fit = (problem.x, problem.outcome, work, state, self.working, self._gram)
        coef, gradient = state.coef.copy(), state.gradient.copy()
        converged = minimise(*fit, l1, l2, tolerance, correction)
        self._screen(state.coef - coef, state.gradient - gradient, penalty, work)
        return bool(converged)

    def _screen(self, move: np.ndarray, change: np.ndarray, penalty: float, work: Work) -> None:
        """Refresh the gradient of each column outside the working set that could enter by the next penalty.

        With H the mean curvature along the `move` m, a column x's gradient changes by x'Hm. By Cauchy and Schwarz
        that is at most sqrt(x'Hx m'Hm), where m'Hm is `move @ change`, and x's range bounds x'Hx. `_doubt` sums
        these bounds since each column was last refreshed.
        """
        problem, gradient, outside = self.problem, self.state.gradient, self._outside
        self._doubt += (math.sqrt(self._curvature * abs(move @ change)) / 2 + abs(change[-1])) * problem.range
        entry = _entry(penalty * self._ratio, penalty * (1 - self._ratio)) * problem.l1_ratio
        near = outside[(np.abs(gradient[:-1]) + self._doubt >= entry * self.sd)[outside]]
        if len(near):
            products(problem.x, near, work.grad, gradient)
            self._doubt[near] = 0


def _entry(penalty: float, fall: float) -> float:
    """The gradient at which a column joins the working set, before a `fall` to `penalty`.

    This is a milder form of the strong rule, since the Gram matrix makes a needless column costly.
    """
    return penalty - 0.5 * min(fall, 0.1 * penalty)


@dataclass(frozen=True)
class Solution:
    """Coefficients in the data's units. The linear predictor is offset + (x - centre)' coef."""

    coef: np.ndarray
    centre: np.ndarray
    offset: float
    penalty: float
    curve: pd.DataFrame | None


def solve(
    problem: Problem, penalty: float | str, folds: int, cluster: np.ndarray | None, rng: np.random.Generator
) -> Solution:
    """Fit all rows at the given penalty, or at the one that cross-validates best."""
    if penalty != "cv" and not (isinstance(penalty, int | float) and 0 < penalty < np.inf):
        raise InputError(f"penalty={penalty!r} cannot be used. Give None, 'cv' or a positive number.")
    with budget(None):
        path = _Path(problem, np.ones(len(problem.weights), dtype=bool))
        if not isinstance(penalty, str):
            return _finish(path, float(penalty), None)
        y = problem.outcome.y
        strata = np.zeros_like(y) if problem.outcome.loss == Loss.SQUARED else y
        fold = tuning_folds(strata, None if cluster is None else cluster[problem.order], folds, rng)
        [curve] = _cross_validate(problem, path.penalty, fold, [frozenset()])
        return _finish(path, _best(curve), curve)


def cross_fit(problem: Problem, fold: np.ndarray) -> list[Solution]:
    """Fit without each fold, at the penalty that cross-validates best over the other folds.

    Tuning without fold i on fold j needs the same fit as the reverse, so it is made once.
    """
    fold = fold[problem.order]
    outer = range(fold.max() + 1)
    largest = _Path(problem, np.ones(len(fold), dtype=bool)).penalty
    curves = _cross_validate(problem, largest, fold, [frozenset([held_out]) for held_out in outer])
    return list(thread_map(lambda k: _finish(_Path(problem, fold != k), _best(curves[k]), curves[k]), outer))


def _cross_validate(
    problem: Problem, largest: float, fold: np.ndarray, searches: list[frozenset[int]]
) -> list[pd.DataFrame]:
    """The held-out loss by penalty for each of `searches`, which are sets of folds to leave out altogether."""
    penalties = largest * _PENALTY_RATIO ** np.arange(_MOST_PENALTIES)
    present = set(np.unique(fold).tolist())
    tests = [sorted(present - hidden) for hidden in searches]
    losses: list[list[np.ndarray]] = [[] for _ in searches]
    paths: dict[frozenset[int], _Path] = {}
    held_out = {test: HeldOut(problem.outcome, problem.weights, np.flatnonzero(fold == test)) for test in present}

    def advance(task: tuple[frozenset[int], np.ndarray]) -> dict[int, list[float]]:
        hidden, chunk = task
        if hidden not in paths:
            paths[hidden] = _Path(problem, ~np.isin(fold, list(hidden)), _PENALTY_RATIO)
        found: dict[int, list[float]] = {test: [] for test in hidden}
        work = paths[hidden].resume()
        for penalty in chunk:
            paths[hidden].advance(penalty, _ROUGH, work)
            for test, values in found.items():
                values.append(paths[hidden].held_out_loss(held_out[test], work))
        return found

    def rounds() -> Iterator[None]:
        running = list(range(len(searches)))
        for chunk in blocks(penalties, 2):
            needed = list(dict.fromkeys(searches[s] | {test} for s in running for test in tests[s]))
            found = dict(zip(needed, thread_map(advance, [(hidden, chunk) for hidden in needed])))
            for s in list(running):
                losses[s] += list(np.transpose([found[searches[s] | {test}][test] for test in tests[s]]))
                if _is_past_minimum(np.sum(losses[s], axis=1)) or any(
                    paths[searches[s] | {t}].saturated for t in tests[s]
                ):
                    running.remove(s)
            if not running:
                return
            yield

    for _ in track(rounds(), "Cross-validating the penalty", None):
        pass
    mass = np.bincount(fold, problem.weights)
    return [_curve(problem, penalties, np.array(found), mass[held]) for found, held in zip(losses, tests)]


def _is_past_minimum(curve: np.ndarray) -> bool:
    """Whether the loss has passed its minimum by several penalties and is the highest it has been since."""
    since = curve[curve.argmin() :]
    return bool(len(since) > _PATIENCE and since[-1] >= since.max())


def _curve(problem: Problem, penalties: np.ndarray, losses: np.ndarray, mass: np.ndarray) -> pd.DataFrame:
    if problem.outcome.loss == Loss.ADDITIVE:  # Hou, Bradic and Xu's (26), in the user's unit of time.
        losses = 2 * losses * problem.unit
    mean = losses.sum(axis=1) / mass.sum()
    variance = (losses / mass - mean[:, None]) ** 2 @ mass / mass.sum() / max(len(mass) - 1, 1)
    return pd.DataFrame({"penalty": penalties[: len(mean)], "loss": mean, "std_error": np.sqrt(variance)})


def _best(curve: pd.DataFrame) -> float:
    return float(curve["penalty"].to_numpy()[curve["loss"].to_numpy().argmin()])


def _finish(path: _Path, penalty: float, curve: pd.DataFrame | None) -> Solution:
    work = path.resume()
    while path.penalty * _LONGEST_RATIO > penalty:
        path.advance(path.penalty * 0.8, 4 * _ROUGH, work)
    path.advance(penalty, _FINE, work)
    if not path.converged:
        warn(
            "no_convergence",
            "The penalised fit did not converge. Remove near-duplicate columns, or set l1_ratio below 1.",
        )
    problem, coef, intercept = path.problem, path.state.coef[:-1], path.state.coef[-1]
    centre = problem.shift + path.centre * np.where(np.isfinite(problem.scale), problem.scale, 0)
    offset = float(intercept + path.centre @ coef) * problem.unit
    return Solution(coef / problem.scale * problem.unit, centre, offset, penalty, curve)
