"""The losses as functions of the linear predictor. Rows of the hazard losses are sorted by time."""

from enum import IntEnum

import numpy as np

from causurv.runtime.kernels import kernel


class Loss(IntEnum):
    """Which loss a problem has. The even ones are quadratic."""

    SQUARED = 0
    LOGISTIC = 1
    ADDITIVE = 2
    COX = 3
    GROUPED = 5


@kernel
def evaluate(
    loss: int, y: np.ndarray, time: np.ndarray, w: np.ndarray, eta: np.ndarray, slope: np.ndarray, bend: np.ndarray
) -> float:
    """Return the loss. Fill `slope` with its gradient in `eta`, and `bend` with a diagonal curvature."""
    if loss == 2:
        return float(_additive(y, time, w, eta, slope, bend))
    if loss == 3:
        return float(_cox(y, time, w, eta, slope, bend))
    if loss == 5:
        return float(_grouped(y, time, w, eta, slope, bend))
    value = 0.0
    for i in range(len(y)):
        if w[i] == 0:
            slope[i] = bend[i] = 0.0
        elif loss == 0:
            slope[i], bend[i] = w[i] * (eta[i] - y[i]), w[i]
            value += w[i] * (eta[i] - y[i]) ** 2 / 2
        else:
            tail = np.exp(-abs(eta[i]))
            likelier = 1 / (1 + tail)
            slope[i] = w[i] * ((likelier if eta[i] > 0 else tail * likelier) - y[i])
            bend[i] = w[i] * max(tail * likelier**2, 1e-6)
            value += w[i] * (max(eta[i], 0.0) - y[i] * eta[i] - np.log(likelier))
    return value


@kernel
def _additive(
    y: np.ndarray, time: np.ndarray, w: np.ndarray, eta: np.ndarray, slope: np.ndarray, bend: np.ndarray
) -> float:
    """Half the integrated at-risk variance of eta, minus its centred sum over the events."""
    at_risk = total = events = value = 0.0
    for i in range(len(y) - 1, -1, -1):
        at_risk += w[i]
        total += w[i] * eta[i]
        events += w[i] * y[i]
        value += w[i] * eta[i] * (eta[i] * time[i] / 2 - y[i])
        slope[i] = 0.0
        if at_risk > 0 and (i == 0 or time[i - 1] < time[i]):
            drift = total * (time[i] - (time[i - 1] if i else 0.0))
            slope[i] = (events - drift) / at_risk
            value += (events - drift / 2) * total / at_risk
            events = 0.0
    baseline = 0.0
    for i in range(len(y)):
        baseline += slope[i]
        slope[i] = w[i] * (eta[i] * time[i] + baseline - y[i])
        bend[i] = w[i] * time[i]
    return value


@kernel
def _cox(y: np.ndarray, time: np.ndarray, w: np.ndarray, eta: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> float:
    """Minus the log partial likelihood, with Breslow's ties."""
    shift = eta[0]
    for i in range(len(y)):
        shift = max(shift, eta[i])
    at_risk = events = value = 0.0
    for i in range(len(y) - 1, -1, -1):
        bend[i] = w[i] * np.exp(max(eta[i] - shift, -300.0)) if w[i] else 0.0
        at_risk += bend[i]
        events += w[i] * y[i]
        value -= w[i] * y[i] * (eta[i] - shift)
        slope[i] = 0.0
        if events > 0 and (i == 0 or time[i - 1] < time[i]):
            slope[i] = events / at_risk
            value += events * np.log(at_risk)
            events = 0.0
    hazard = 0.0
    for i in range(len(y)):
        hazard += slope[i]
        bend[i] *= hazard
        slope[i] = bend[i] - w[i] * y[i]
    return value


@kernel
def _grouped(
    y: np.ndarray, time: np.ndarray, w: np.ndarray, eta: np.ndarray, slope: np.ndarray, bend: np.ndarray
) -> float:
    """Minus the log likelihood of grouped times, at the best jumps.

    A `y` of -1 is a failure of another cause. Those causes get their crude hazard, the same for everyone.
    """
    shift = eta.max()
    relative, jumps = np.exp(np.maximum(eta - shift, -300.0)), np.zeros(len(y))
    survivors = surviving = value = 0.0
    end = len(y)
    bend[:] = 0.0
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
                        bend[i] = w[i] * share * (1 - odds * (1 - chance))
                        score -= bend[i]
                        information += bend[i] - w[i] * share**2 * (1 - odds**2 * (1 - chance))
                        gain += w[i] * ((eta[i] - shift) * (y[i] > 0) - np.log(odds))
                if abs(score) <= 1e-11 * own:
                    break
                jump *= np.exp(min(max(score / information, -1.0), 1.0))
            jumps[first] = jump
            value += jump * survivors - own * np.log(jump) - gain
        for i in range(first, end):
            slope[i] = -w[i] if y[i] > 0 and jumps[first] else 0.0
        survivors += failing
        surviving += own + others
        end = first
    before = through = 0.0
    for i in range(len(y)):
        if i == 0 or time[i - 1] < time[i]:
            before, through = through, through + jumps[i]
        bend[i] = max(bend[i], 0.0) + w[i] * relative[i] * (before if y[i] else through)
        slope[i] += bend[i]
    return value
