"""Minimise the penalised loss over a working set of columns."""

from typing import NamedTuple

import numpy as np

from causurv.learners.lasso.losses import Loss, Outcome, Work, evaluate
from causurv.learners.lasso.matrix import Gram, Matrix, combine, extend_gram, products
from causurv.runtime.kernels import kernel

_MOST_STEPS = 2000
_MOST_SWEEPS = 500


class State(NamedTuple):
    """Where a fit stands. `coef` and `gradient` end with the intercept's, and `value` holds the loss."""

    coef: np.ndarray
    gradient: np.ndarray
    value: np.ndarray


@kernel
def minimise(
    x: Matrix,
    outcome: Outcome,
    work: Work,
    state: State,
    working: np.ndarray,
    gram: Gram,
    l1: np.ndarray,
    l2: np.ndarray,
    tolerance: float,
    correction: np.ndarray,
) -> bool:
    """Take steps until the optimality conditions hold on `working`, and leave the solution evaluated in `work`.

    Each step minimises a penalised quadratic model of the loss. Its `gram` is rebuilt only when progress is slow.
    `correction`, unless it is empty, is what that model is expected to miss of the gradient after the first step.
    Of `state.gradient`, only the entries of `working` and the intercept are kept up to date.
    """
    size, mean = len(working), gram.mean
    coef, target, gradient = np.empty(size), np.empty(size), np.empty(size)
    for a in range(size):
        coef[a] = state.coef[working[a]]
    objective = state.value[0] + _penalty(coef, l1, l2)
    quadratic = outcome.loss == Loss.SQUARED or outcome.loss == Loss.ADDITIVE
    has_intercept = outcome.loss == Loss.SQUARED or outcome.loss == Loss.LOGISTIC
    rounding = 1e-13 + 2e-16 * len(work.eta)  # Of the loss, whose terms are so alike that their errors add up.
    previous, slow, violation = np.inf, 0, np.inf
    for taken in range(_MOST_STEPS):
        by_intercept = state.gradient[-1]
        violation = abs(by_intercept)
        for a in range(size):
            gradient[a] = state.gradient[working[a]]
            smooth = gradient[a] + l2[a] * coef[a]
            violation = max(violation, abs(smooth + np.sign(coef[a]) * l1[a]) if coef[a] else abs(smooth) - l1[a])
        if violation <= tolerance:
            if not taken:
                combine(x, working, coef, state.coef[-1], work.eta)
                state.value[0] = evaluate(outcome, work)
            break
        slow += violation > 0.5 * previous
        previous = violation
        if slow >= 2 and not quadratic and _has_moved(gram.hess, work.hess, 0.05 if slow < 10 else 0.0):
            slow = 0  # This zero is also passed as `known`, so that the whole matrix is rebuilt.
            for i in range(len(work.hess)):
                gram.hess[i] = work.hess[i]
            extend_gram(x, working, slow, gram, work.grad)
        corrected = not taken and len(correction) > 0
        if corrected:
            by_intercept += correction[-1] * has_intercept
        for a in range(size):
            gradient[a] += (correction[a] if corrected else 0.0) - mean[a] * by_intercept
            target[a] = coef[a]
        _coordinate_descent(gram.matrix, gradient, target, l1, l2, max(0.03 * violation, 0.3 * tolerance))
        shift = -by_intercept / gram.mass[0]
        for a in range(size):
            target[a] -= coef[a]
            shift -= mean[a] * target[a]
        step = 1.0
        for halving in range(40):
            for a in range(size):
                coef[a] += step * target[a]
            state.coef[-1] += step * shift
            combine(x, working, coef, state.coef[-1], work.eta)
            state.value[0] = evaluate(outcome, work)
            trial = state.value[0] + _penalty(coef, l1, l2)
            if trial <= objective + rounding * (1 + abs(objective)) or step == -1:
                break
            # Go back by half of what is left of the step. A corrected one need not lead downhill, so undo it.
            step = -1.0 if corrected else -(0.5 ** (halving + 1))
        objective = trial
        state.gradient[-1] = products(x, working, work.grad, state.gradient) * has_intercept
    for a in range(size):
        state.coef[working[a]] = coef[a]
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
