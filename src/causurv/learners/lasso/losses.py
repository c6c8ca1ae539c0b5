"""The losses as functions of the linear predictor. Rows of the hazard losses are sorted by time."""

from enum import IntEnum

import numpy as np

from causurv.runtime.kernels import kernel


class Loss(IntEnum):
    """Which loss a problem has."""

    SQUARED = 0
    LOGISTIC = 1
    ADDITIVE = 2
    COX = 3


@kernel
def evaluate(
    loss: int, y: np.ndarray, time: np.ndarray, w: np.ndarray, eta: np.ndarray, slope: np.ndarray, bend: np.ndarray
) -> float:
    """Return the loss. Fill `slope` with its gradient in `eta`, and `bend` with a diagonal curvature."""
    if loss == 2:
        return float(_additive(y, time, w, eta, slope, bend))
    if loss == 3:
        return float(_cox(y, time, w, eta, slope, bend))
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
