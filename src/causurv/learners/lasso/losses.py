"""The losses in the linear predictor `eta`, with row weights `w`. Rows of the hazard losses are sorted by time."""

from enum import IntEnum

import numpy as np

from causurv.runtime.kernels import kernel


class Loss(IntEnum):
    """Which loss a problem has. Compiled code is given its number."""

    SQUARED = 0
    LOGISTIC = 1
    ADDITIVE = 2
    COX = 3
    GROUPED = 4


@kernel
def evaluate(
    loss: int, y: np.ndarray, time: np.ndarray, w: np.ndarray, eta: np.ndarray, grad: np.ndarray, hess: np.ndarray
) -> float:
    """Return the loss. Fill `grad` with its gradient in `eta`, and `hess` with a diagonal curvature."""
    if loss == Loss.ADDITIVE:
        return float(_additive(y, time, w, eta, grad, hess))
    if loss == Loss.COX:
        return float(_cox(y, time, w, eta, grad, hess))
    if loss == Loss.GROUPED:
        return float(_grouped(y, time, w, eta, grad, hess))
    value = 0.0
    for i in range(len(y)):
        if w[i] == 0:
            grad[i] = hess[i] = 0.0
        elif loss == Loss.SQUARED:
            grad[i], hess[i] = w[i] * (eta[i] - y[i]), w[i]
            value += w[i] * (eta[i] - y[i]) ** 2 / 2
        else:
            odds = np.exp(-abs(eta[i]))
            likelier = 1 / (1 + odds)
            grad[i] = w[i] * ((likelier if eta[i] > 0 else odds * likelier) - y[i])
            hess[i] = w[i] * max(odds * likelier**2, 1e-6)
            value += w[i] * (max(eta[i], 0.0) - y[i] * eta[i] - np.log(likelier))
    return value


@kernel
def _additive(
    y: np.ndarray, time: np.ndarray, w: np.ndarray, eta: np.ndarray, grad: np.ndarray, hess: np.ndarray
) -> float:
    """Half the integrated at-risk variance of eta, minus its centred sum over the events."""
    at_risk = total = events = value = 0.0
    for i in range(len(y) - 1, -1, -1):
        at_risk += w[i]
        total += w[i] * eta[i]
        events += w[i] * y[i]
        value += w[i] * eta[i] * (eta[i] * time[i] / 2 - y[i])
        grad[i] = 0.0
        if at_risk > 0 and (i == 0 or time[i - 1] < time[i]):
            drift = total * (time[i] - (time[i - 1] if i else 0.0))
            grad[i] = (events - drift) / at_risk
            value += (events - drift / 2) * total / at_risk
            events = 0.0
    baseline = 0.0
    for i in range(len(y)):
        baseline += grad[i]
        grad[i] = w[i] * (eta[i] * time[i] + baseline - y[i])
        hess[i] = w[i] * time[i]
    return value


@kernel
def _cox(y: np.ndarray, time: np.ndarray, w: np.ndarray, eta: np.ndarray, grad: np.ndarray, hess: np.ndarray) -> float:
    """Minus the log partial likelihood, with Breslow's ties."""
    shift = eta[0]
    for i in range(len(y)):
        shift = max(shift, eta[i])
    at_risk = events = value = 0.0
    for i in range(len(y) - 1, -1, -1):
        hess[i] = w[i] * np.exp(max(eta[i] - shift, -300.0)) if w[i] else 0.0
        at_risk += hess[i]
        events += w[i] * y[i]
        value -= w[i] * y[i] * (eta[i] - shift)
        grad[i] = 0.0
        if events > 0 and (i == 0 or time[i - 1] < time[i]):
            grad[i] = events / at_risk
            value += events * np.log(at_risk)
            events = 0.0
    hazard = 0.0
    for i in range(len(y)):
        hazard += grad[i]
        hess[i] *= hazard
        grad[i] = hess[i] - w[i] * y[i]
    return value


@kernel
def _grouped(
    y: np.ndarray, time: np.ndarray, w: np.ndarray, eta: np.ndarray, grad: np.ndarray, hess: np.ndarray
) -> float:
    """Minus the log likelihood of grouped times, at the best jumps.

    A `y` of -1 is a failure of another cause. Those causes get their crude hazard, the same for everyone.
    """
    shift = eta.max()
    relative, jumps = np.exp(np.maximum(eta - shift, -300.0)), np.zeros(len(y))
    survivors = surviving = value = 0.0
    end = len(y)
    hess[:] = 0.0
    while end:
        first, own, others, failing = end, 0.0, 0.0, 0.0
        while first and time[first - 1] == time[end - 1]:
            first -= 1
            if y[first]:
                own += w[first] * (y[first] > 0)
                others += w[first] * (y[first] < 0)
                failing += w[first] * relative[first]
            else:
                survivors += w[first] * relative[first]
                surviving += w[first]
        if own > 0 and survivors > 0:
            rival = np.log1p((own + others) / surviving) * others / (own + others)
            jump = own / (survivors + failing / 2)
            for _ in range(100):
                score, information, gain = own - jump * survivors, jump * survivors, 0.0
                for i in range(first, end):
                    if y[i] and w[i]:
                        total = jump * relative[i] + rival
                        chance, share = -np.expm1(-total), jump * relative[i] / total
                        odds = total / chance
                        hess[i] = w[i] * share * (1 - odds * (1 - chance))
                        score -= hess[i]
                        information += hess[i] - w[i] * share**2 * (1 - odds**2 * (1 - chance))
                        gain += w[i] * ((eta[i] - shift) * (y[i] > 0) - np.log(odds))
                if abs(score) <= 1e-11 * own:
                    break
                jump *= np.exp(min(max(score / information, -1.0), 1.0))
            jumps[first] = jump
            value += jump * survivors - own * np.log(jump) - gain
        for i in range(first, end):
            grad[i] = -w[i] if y[i] > 0 and jumps[first] else 0.0
        survivors += failing
        surviving += own + others
        end = first
    before = through = 0.0
    for i in range(len(y)):
        if i == 0 or time[i - 1] < time[i]:
            before, through = through, through + jumps[i]
        hess[i] = max(hess[i], 0.0) + w[i] * relative[i] * (before if y[i] else through)
        grad[i] += hess[i]
    return value
