"""A penalised problem, and one fit of it that moves down the penalties with warm starts."""

from dataclasses import dataclass

import numpy as np

from causurv.learners.lasso.descent import State, minimise
from causurv.learners.lasso.losses import Loss, evaluate
from causurv.learners.lasso.matrix import Matrix, extend_gram, moments, standardise
from causurv.learners.training import Training
from causurv.runtime.kernels import floats

_LARGEST_WORKING_SET = 8000


@dataclass(frozen=True)
class Problem:
    """Standardised data, shared by every fold. A fold is a vector of weights, never a copy."""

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


class Path:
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
        self.spread = np.sqrt(np.where(self.usable & ~problem.free, variance, 0))
        share = np.clip(weights @ problem.y, 1e-9, 1 - 1e-9)
        start = np.log(share / (1 - share)) if problem.loss == Loss.LOGISTIC else 0.0
        self.state = State(
            weights, np.full(size, start), np.empty(size), np.zeros(columns), np.zeros(columns), np.array([start])
        )
        evaluate(int(problem.loss), problem.y, problem.time, weights, self.state.eta, np.empty(size), self.state.bend)
        self.working = np.empty(0, dtype=np.int64)
        self._mean, self._gram = np.empty(0), np.empty((0, 0), dtype=np.float32)
        self._admit(np.flatnonzero(self.usable & problem.free))
        self.converged = self._minimise(0.0, 1e-9)
        penalised = self.spread > 0
        steepest = np.abs(self.state.gradient[penalised] / self.spread[penalised]).max(initial=0)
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
        # A milder form of the strong rule: the Gram matrix makes a needless column dear.
        entering = self._violators(penalty - 0.5 * min(max(self.penalty - penalty, 0), 0.1 * penalty), 0)
        while True:
            self._admit(entering)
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
        outside = self.usable & (np.abs(self.state.gradient) > penalty * self.problem.l1_ratio * self.spread + slack)
        outside[self.working] = False
        return np.flatnonzero(outside)

    def _admit(self, columns: np.ndarray) -> None:
        known = len(self.working)
        self.working = np.concatenate([self.working, columns])
        if len(self.working) > len(self._mean):
            room = int(1.25 * len(self.working)) + 16
            gram = np.empty((room, room), dtype=np.float32)
            gram[:known, :known] = self._gram[:known, :known]
            self._gram, self._mean = gram, np.resize(self._mean, room)
        extend_gram(self.problem.x, self.working, known, self.state.bend, self._mean, self._gram, len(self.spread))

    def _minimise(self, penalty: float, tolerance: float) -> bool:
        problem, spread = self.problem, self.spread[self.working]
        l1, l2 = penalty * problem.l1_ratio * spread, penalty * (1 - problem.l1_ratio) * spread**2
        data = (problem.x, int(problem.loss), problem.y, problem.time)
        return bool(minimise(*data, self.state, self.working, self._mean, self._gram, l1, l2, tolerance))
