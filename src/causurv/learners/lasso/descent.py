"""Minimise the penalised loss over a working set of columns."""

from typing import NamedTuple

import numpy as np

from causurv.learners.lasso.losses import Loss, evaluate
from causurv.learners.lasso.matrix import Matrix, add_column, column_dot, extend_gram
from causurv.runtime.kernels import kernel

_MOST_STEPS = 2000
_MOST_SWEEPS = 500


class State(NamedTuple):
    """One fit's arrays. `eta` is the linear predictor, and `hess` the row weights of its Gram matrix."""

    weights: np.ndarray
    eta: np.ndarray
    hess: np.ndarray
    coef: np.ndarray
    gradient: np.ndarray
    intercept: np.ndarray


@kernel
def minimise(
    x: Matrix,
    loss: int,
    y: np.ndarray,
    time: np.ndarray,
    state: State,
    working: np.ndarray,
    mean: np.ndarray,
    gram: np.ndarray,
    l1: np.ndarray,
    l2: np.ndarray,
    tolerance: float,
) -> bool:
    """Take steps until the optimality conditions hold on `working`, then refresh the whole gradient.

    Each step minimises a penalised quadratic model of the loss. Its `gram` is rebuilt only when progress is slow.
    """
    size, eta = len(working), state.eta
    grad, hess, move = np.empty(len(y)), np.empty(len(y)), np.empty(len(y))
    coef, target, gradient = np.empty(size), np.empty(size), np.empty(size)
    for a in range(size):
        coef[a] = state.coef[working[a]]
    objective = evaluate(loss, y, time, state.weights, eta, grad, hess) + _penalty(coef, l1, l2)
    quadratic = loss in (Loss.SQUARED.value, Loss.ADDITIVE.value)
    has_intercept = loss in (Loss.SQUARED.value, Loss.LOGISTIC.value)
    previous, slow, violation = np.inf, 0, np.inf
    for _ in range(_MOST_STEPS):
        by_intercept = grad.sum() if has_intercept else 0.0
        violation = abs(by_intercept)
        for a in range(size):
            gradient[a] = column_dot(x, working[a], grad)
            smooth = gradient[a] + l2[a] * coef[a]
            violation = max(violation, abs(smooth + np.sign(coef[a]) * l1[a]) if coef[a] else abs(smooth) - l1[a])
        if violation <= tolerance:
            break
        slow += violation > 0.5 * previous
        previous = violation
        if slow >= 2 and not quadratic and _has_moved(state.hess, hess, 0.05 if slow < 10 else 0.0):
            slow = 0  # This zero is also passed as `known`, so that the whole matrix is rebuilt.
            for i in range(len(y)):
                state.hess[i] = hess[i]
            extend_gram(x, working, slow, state.hess, mean, gram, len(state.coef))
        for a in range(size):
            gradient[a] -= mean[a] * by_intercept
            target[a] = coef[a]
        _coordinate_descent(gram, gradient, target, l1, l2, max(0.03 * violation, 0.3 * tolerance))
        shift = -by_intercept / max(state.hess.sum(), 1e-300)
        for a in range(size):
            shift -= mean[a] * (target[a] - coef[a])
        move[:] = shift
        for a in range(size):
            target[a] -= coef[a]
            if target[a]:
                add_column(x, working[a], target[a], move)
        step = 1.0
        for halving in range(40):
            for i in range(len(y)):
                eta[i] += step * move[i]
            for a in range(size):
                coef[a] += step * target[a]
            state.intercept[0] += step * shift
            trial = evaluate(loss, y, time, state.weights, eta, grad, hess) + _penalty(coef, l1, l2)
            if trial <= objective + 1e-13 * (1 + abs(objective)):
                break
            step = -(0.5 ** (halving + 1))  # Go back by half of what is left of the step.
        objective = trial
    for a in range(size):
        state.coef[working[a]] = coef[a]
    for column in range(len(state.coef)):
        state.gradient[column] = column_dot(x, column, grad)
    return violation <= tolerance


@kernel
def _coordinate_descent(
    gram: np.ndarray, gradient: np.ndarray, coef: np.ndarray, l1: np.ndarray, l2: np.ndarray, tolerance: float
) -> None:
    """Minimise the penalised quadratic model, updating `coef` and `gradient` in place."""
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for a in range(len(coef)):
            row = gram[a]
            smooth = row[a] * coef[a] - gradient[a]
            updated = np.sign(smooth) * max(abs(smooth) - l1[a], 0.0) / (row[a] + l2[a])
            change = updated - coef[a]
            if change:
                coef[a] = updated
                largest = max(largest, abs(change) * (row[a] + l2[a]))
                for b in range(len(coef)):
                    gradient[b] += change * row[b]
        if largest <= tolerance:
            return


@kernel
def _penalty(coef: np.ndarray, l1: np.ndarray, l2: np.ndarray) -> float:
    total = 0.0
    for a in range(len(coef)):
        total += l1[a] * abs(coef[a]) + l2[a] * coef[a] ** 2 / 2
    return total


@kernel
def _has_moved(old: np.ndarray, new: np.ndarray, share: float) -> bool:
    moved = 0.0
    for i in range(len(old)):
        moved += abs(new[i] - old[i]) - share * old[i]
    return moved > 0
