"""The path of a penalised fit down the penalties, with warm starts, and the choice among them by cross-validation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causurv.errors import InputError
from causurv.learners.folds import tuning_folds
from causurv.learners.lasso.descent import State, minimise
from causurv.learners.lasso.losses import Loss, evaluate
from causurv.learners.lasso.matrix import Matrix, extend_gram, moments, standardise
from causurv.learners.training import Training
from causurv.remarks import warn
from causurv.runtime.kernels import floats
from causurv.runtime.progress import track
from causurv.runtime.threads import blocks, budget, thread_map

_LARGEST_WORKING_SET = 8000
_PENALTY_RATIO = 0.93
_MOST_PENALTIES = 100
_PATIENCE = 5  # Penalties to try beyond the best one.
_ROUGH, _FINE = 5e-3, 1e-7  # The accuracy along the path, and at the chosen penalty.


@dataclass(frozen=True)
class Problem:
    """Standardised data, which all folds share by weighting its rows. `free` marks the unpenalised columns."""

    x: Matrix
    shift: np.ndarray
    scale: np.ndarray
    loss: Loss
    y: np.ndarray
    time: np.ndarray
    weights: np.ndarray
    order: np.ndarray
    unit: float
    free: np.ndarray
    l1_ratio: float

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
        x, shift, scale = standardise(training.design.matrix, weights)
        return cls(x, shift, scale, loss, floats(y), floats(time), weights, order, unit, free, l1_ratio)

    def value(self, weights: np.ndarray, eta: np.ndarray) -> float:
        """The loss on the rows that `weights` picks."""
        return float(evaluate(int(self.loss), self.y, self.time, weights, eta, *np.empty((2, len(eta)))))


class _Path:
    """The solution on some rows, starting where only the unpenalised columns are in."""

    def __init__(self, problem: Problem, rows: np.ndarray) -> None:
        self.problem, self.rows = problem, rows
        weights = problem.weights * rows
        weights /= weights.sum()
        size, columns = len(weights), len(problem.free)
        self.centre, square = np.empty(columns), np.empty(columns)
        moments(problem.x, weights, self.centre, square)
        variance = square - self.centre**2
        self.usable = variance > 1e-12 * np.maximum(square, 1)
        self.sd = np.sqrt(np.where(self.usable & ~problem.free, variance, 0))
        share = np.clip(weights @ problem.y, 1e-9, 1 - 1e-9)
        start = np.log(share / (1 - share)) if problem.loss == Loss.LOGISTIC else 0.0
        self.state = State(
            weights, np.full(size, start), np.empty(size), np.zeros(columns), np.zeros(columns), np.array([start])
        )
        evaluate(int(problem.loss), problem.y, problem.time, weights, self.state.eta, np.empty(size), self.state.hess)
        self.working = np.empty(0, dtype=np.int64)
        self._mean, self._gram = np.empty(0), np.empty((0, 0), dtype=np.float32)
        self._add_to_working_set(np.flatnonzero(self.usable & problem.free))
        self.converged = self._minimise(0.0, 1e-9)
        penalised = self.sd > 0
        steepest = np.abs(self.state.gradient[penalised] / self.sd[penalised]).max(initial=0)
        self.penalty = max(float(steepest) / problem.l1_ratio, 1e-12)

    @property
    def saturated(self) -> bool:
        """Whether smaller penalties can only interpolate the data, or would need too much memory."""
        active = np.count_nonzero(self.state.coef)
        lasso_is_full = self.problem.l1_ratio == 1 and active >= 0.95 * np.count_nonzero(self.rows)
        return bool(lasso_is_full or len(self.working) > _LARGEST_WORKING_SET)

    def advance(self, penalty: float, accuracy: float) -> None:
        """Solve at `penalty`, until optimality is violated by at most `accuracy` times it."""
        tolerance = max(accuracy * penalty * self.problem.l1_ratio, 1e-11)
        # A milder form of the strong rule: the Gram matrix makes a needless column costly.
        entering = self._violators(penalty - 0.5 * min(max(self.penalty - penalty, 0), 0.1 * penalty), 0)
        while True:
            self._add_to_working_set(entering)
            self.converged = self._minimise(penalty, tolerance)
            if not len(entering := self._violators(penalty, tolerance)):
                break
        self.penalty = penalty

    def held_out_loss(self, rows: np.ndarray) -> float:
        """The loss summed over other `rows`, with the problem's weights."""
        problem, eta = self.problem, self.state.eta
        if problem.loss not in (Loss.COX, Loss.GROUPED):
            return problem.value(problem.weights * rows, eta)
        # Small risk sets make the partial likelihood noisy, so take what the rows add to the training rows'.
        return problem.value(problem.weights * (rows | self.rows), eta) - problem.value(
            problem.weights * self.rows, eta
        )

    def _violators(self, penalty: float, slack: float) -> np.ndarray:
        outside = self.usable & (np.abs(self.state.gradient) > penalty * self.problem.l1_ratio * self.sd + slack)
        outside[self.working] = False
        return np.flatnonzero(outside)

    def _add_to_working_set(self, columns: np.ndarray) -> None:
        known = len(self.working)
        self.working = np.concatenate([self.working, columns])
        if len(self.working) > len(self._mean):
            room = int(1.25 * len(self.working)) + 16
            gram = np.empty((room, room), dtype=np.float32)
            gram[:known, :known] = self._gram[:known, :known]
            self._gram, self._mean = gram, np.resize(self._mean, room)
        extend_gram(self.problem.x, self.working, known, self.state.hess, self._mean, self._gram, len(self.sd))

    def _minimise(self, penalty: float, tolerance: float) -> bool:
        problem, sd = self.problem, self.sd[self.working]
        l1, l2 = penalty * problem.l1_ratio * sd, penalty * (1 - problem.l1_ratio) * sd**2
        data = (problem.x, int(problem.loss), problem.y, problem.time)
        return bool(minimise(*data, self.state, self.working, self._mean, self._gram, l1, l2, tolerance))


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
        path = _Path(problem, np.ones(len(problem.y), dtype=bool))
        if not isinstance(penalty, str):
            return _finish(path, float(penalty), None)
        strata = np.zeros_like(problem.y) if problem.loss == Loss.SQUARED else problem.y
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

    def advance(task: tuple[frozenset[int], np.ndarray]) -> dict[int, list[float]]:
        hidden, chunk = task
        if hidden not in paths:
            paths[hidden] = _Path(problem, ~np.isin(fold, list(hidden)))
        found: dict[int, list[float]] = {test: [] for test in hidden}
        for penalty in chunk:
            paths[hidden].advance(penalty, _ROUGH)
            for test, values in found.items():
                values.append(paths[hidden].held_out_loss(fold == test))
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
    if problem.loss == Loss.ADDITIVE:  # Hou, Bradic and Xu's (26), in the user's unit of time.
        losses = 2 * losses * problem.unit
    mean = losses.sum(axis=1) / mass.sum()
    variance = (losses / mass - mean[:, None]) ** 2 @ mass / mass.sum() / max(len(mass) - 1, 1)
    return pd.DataFrame({"penalty": penalties[: len(mean)], "loss": mean, "std_error": np.sqrt(variance)})


def _best(curve: pd.DataFrame) -> float:
    return float(curve["penalty"].to_numpy()[curve["loss"].to_numpy().argmin()])


def _finish(path: _Path, penalty: float, curve: pd.DataFrame | None) -> Solution:
    while path.penalty * 0.75 > penalty:
        path.advance(path.penalty * 0.8, 4 * _ROUGH)
    path.advance(penalty, _FINE)
    if not path.converged:
        warn(
            "no_convergence",
            "The penalised fit did not converge. Remove near-duplicate columns, or set l1_ratio below 1.",
        )
    problem, state = path.problem, path.state
    centre = problem.shift + path.centre * np.where(np.isfinite(problem.scale), problem.scale, 0)
    offset = float(state.intercept[0] + path.centre @ state.coef) * problem.unit
    return Solution(state.coef / problem.scale * problem.unit, centre, offset, penalty, curve)
