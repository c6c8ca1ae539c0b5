"""The losses in the linear predictor `eta`, with row weights `w`. Rows of the hazard losses are sorted by time."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from causurv.learners.lasso.elementary import exp_less, log
from causurv.runtime.kernels import floats, integers, kernel

_TINY = 1e-300


class Loss(IntEnum):
    """Which loss a problem has. Compiled code is given its number."""

    SQUARED = 0
    LOGISTIC = 1
    ADDITIVE = 2
    COX = 3
    GROUPED = 4


class Outcome(NamedTuple):
    """A loss and the responses that it compares with `eta`.

    For the two Cox losses, a row's `slot` counts the event times up to its own time. Slot k has the rows from
    `first[k]` to just before `first[k + 1]`, and those that fail do so at the k-th event time.
    """

    loss: int
    y: np.ndarray
    time: np.ndarray
    slot: np.ndarray
    first: np.ndarray

    @classmethod
    def of(cls, loss: Loss, y: np.ndarray, time: np.ndarray) -> "Outcome":
        """Find the slots. `time` is empty for a loss that has none."""
        event_times = np.unique(time[y != 0]) if loss in (Loss.COX, Loss.GROUPED) else np.empty(0)
        slot = np.searchsorted(event_times, time, side="right").astype(np.uint32)
        first = np.searchsorted(slot, np.arange(len(event_times) + 2))
        return cls(int(loss), floats(y), floats(time), slot, integers(first))


class Work(NamedTuple):
    """The arrays by row and by slot of the fit that is being worked on. Fits take turns with them.

    `evaluate` reads `weights` and `eta`. It fills `grad` with the gradient in `eta`, and `hess` with a diagonal
    curvature. The Cox losses shift `eta`, and leave its exponential in `relative` and their sums in `by_slot`.
    """

    weights: np.ndarray
    eta: np.ndarray
    grad: np.ndarray
    hess: np.ndarray
    relative: np.ndarray
    by_slot: np.ndarray
    by_failure: np.ndarray

    @classmethod
    def of(cls, outcome: Outcome) -> "Work":
        """Arrays of the right sizes, not yet filled."""
        weights, eta, grad, hess, relative = np.empty((5, len(outcome.y)))
        tied = np.diff(outcome.first).max() if outcome.loss == Loss.GROUPED else 0
        return cls(weights, eta, grad, hess, relative, np.zeros((5, len(outcome.first))), np.empty((4, tied)))


def most_curvature(outcome: Outcome, w: np.ndarray) -> float:
    """A bound on the loss's second derivative along any change in `eta` that is at most 1 in every row."""
    if outcome.loss in (Loss.COX, Loss.GROUPED):
        return float(w @ np.maximum(outcome.y, 0))
    if outcome.loss == Loss.ADDITIVE:
        return float(w @ outcome.time)
    return float(w.sum()) / (4 if outcome.loss == Loss.LOGISTIC else 1)


class HeldOut:
    """Rows on which fits to other rows are scored, with their weights."""

    def __init__(self, outcome: Outcome, weights: np.ndarray, rows: np.ndarray) -> None:
        self.whole, self.rows, self.weights = outcome, rows, weights[rows]
        time, slot = (part[rows] if len(part) else part for part in (outcome.time, outcome.slot))
        self.own = outcome._replace(y=outcome.y[rows], time=time, slot=slot)

    def loss(self, work: Work, value: float, mass: float) -> float:
        """The loss of the fit just evaluated in `work`, whose own is `value` and whose weights were divided by `mass`.

        Small risk sets make a partial likelihood noisy, so the Cox losses are what the rows add to the training rows'.
        """
        if self.own.loss == Loss.COX:
            return float(_added_cox(self.own, self.rows, self.weights, work, mass))
        if self.own.loss == Loss.GROUPED:
            work.weights[self.rows] = self.weights / mass
            together = _grouped(self.whole, work, True)
            work.weights[self.rows] = 0
            return float(together - value) * mass
        return float(evaluate(self.own, work._replace(weights=self.weights, eta=work.eta.take(self.rows))))


@kernel
def evaluate(outcome: Outcome, work: Work) -> float:
    """Return the loss, and fill in its derivatives."""
    y, w, eta, grad, hess = outcome.y, work.weights, work.eta, work.grad, work.hess
    if outcome.loss == Loss.SQUARED:
        return float(_squared(y, w, eta, grad, hess))
    if outcome.loss == Loss.LOGISTIC:
        return float(_logistic(y, w, eta, grad, hess))
    if outcome.loss == Loss.ADDITIVE:
        return float(_additive(y, outcome.time, w, eta, grad, hess))
    _exponentiate(eta, work.relative)
    if outcome.loss == Loss.COX:
        return float(_cox(outcome, work))
    value = _grouped(outcome, work, np.bool_(False))
    _grouped_derivatives(outcome, work)
    return float(value)


@kernel
def _squared(y: np.ndarray, w: np.ndarray, eta: np.ndarray, grad: np.ndarray, hess: np.ndarray) -> float:
    value = 0.0
    for i in range(len(y)):
        grad[i], hess[i] = w[i] * (eta[i] - y[i]), w[i]
        value += grad[i] * (eta[i] - y[i]) / 2
    return value


@kernel
def _logistic(y: np.ndarray, w: np.ndarray, eta: np.ndarray, grad: np.ndarray, hess: np.ndarray) -> float:
    for i in range(len(y)):
        hess[i] = exp_less(max(-abs(eta[i]), -300.0), 0.0)  # The odds of the less likely class.
    value = 0.0
    for i in range(len(y)):
        value += w[i] * (max(eta[i], 0.0) - y[i] * eta[i] + log(1 + hess[i]))
    for i in range(len(y)):
        odds = hess[i]
        likelier = 1 / (1 + odds)
        grad[i] = w[i] * ((likelier if eta[i] > 0 else odds * likelier) - y[i])
        hess[i] = w[i] * max(odds * likelier * likelier, 1e-6)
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
def _exponentiate(eta: np.ndarray, relative: np.ndarray) -> None:
    """Shift `eta` so that its largest value is near 0, and fill in the relative hazards."""
    shift = np.int64(eta[0])  # The greatest of whole numbers is found several at a time, unlike that of floats.
    for i in range(len(eta)):
        shift = max(shift, np.int64(eta[i]))
    for i in range(len(eta)):
        eta[i] -= shift
        relative[i] = exp_less(max(eta[i], -300.0), 0.0)


@kernel
def _cox(outcome: Outcome, work: Work) -> float:
    """Minus the log partial likelihood, with Breslow's ties."""
    y, slot, w, eta, relative = outcome.y, outcome.slot, work.weights, work.eta, work.relative
    at_risk, events_from, log_at_risk, hazard = work.by_slot[0], work.by_slot[1], work.by_slot[2], work.by_slot[3]
    risk = events = value = 0.0
    for back in range(len(y)):
        row = np.uint64(len(y) - 1 - back)
        risk += w[row] * relative[row]
        events += w[row] * y[row]
        value -= w[row] * y[row] * eta[row]
        at_risk[slot[row]], events_from[slot[row]] = risk, events  # The slot's first row writes last.
    for k in range(1, len(at_risk) - 1):
        log_at_risk[k] = log(max(at_risk[k], _TINY))
    for k in range(1, len(at_risk) - 1):
        events = events_from[k] - events_from[k + 1]
        value += events * log_at_risk[k]
        hazard[k] = events / max(at_risk[k], _TINY)
    hazard[0] = total = 0.0
    for k in range(len(at_risk) - 1):
        hazard[k] = total = total + hazard[k]
    for i in range(len(y)):
        expected = w[i] * relative[i] * hazard[slot[i]]
        work.grad[i], work.hess[i] = expected - w[i] * y[i], expected
    return value


@kernel
def _added_cox(own: Outcome, rows: np.ndarray, w: np.ndarray, work: Work, mass: float) -> float:
    """What more `rows` add to the loss that `_cox` has just summed, once its weights are multiplied by `mass`."""
    at_risk, events_from, log_at_risk = work.by_slot[0], work.by_slot[1], work.by_slot[2]
    more_at_risk, more_events = work.by_slot[3], work.by_slot[4]
    for k in range(len(at_risk)):
        more_at_risk[k] = more_events[k] = 0.0
    risk = value = 0.0
    for j in range(len(rows)):
        i = np.uint64(rows[j])
        more_at_risk[own.slot[j]] += w[j] * work.relative[i]
        more_events[own.slot[j]] += w[j] * own.y[j]
        value -= w[j] * own.y[j] * work.eta[i]
    for k in range(len(at_risk) - 1, 0, -1):
        more_at_risk[k] = risk = risk + more_at_risk[k]
    log_mass = np.log(mass)
    for k in range(1, len(at_risk) - 1):
        together = log(max(mass * at_risk[k] + more_at_risk[k], _TINY))
        events = mass * (events_from[k] - events_from[k + 1])
        value += more_events[k] * together + events * (together - log_at_risk[k] - log_mass)
    return value


@kernel
def _grouped(outcome: Outcome, work: Work, loss_only: bool) -> float:
    """Minus the log likelihood of grouped times, at the best jumps.

    A `y` of -1 is a failure of another cause. Those causes get their crude hazard, the same for everyone. The jumps
    are left in `by_slot` and, unless `loss_only`, the curvature from the interval in which a row fails in `hess`.
    """
    accuracy = 1e-6 if loss_only else 1e-11  # The error in the loss is the square of that in the jumps.
    jumps, weight, relative, curvature = work.by_slot[0], work.by_failure[0], work.by_failure[1], work.by_failure[2]
    survivors = surviving = value = 0.0
    for k in range(len(jumps) - 2, 0, -1):
        part = slice(outcome.first[k], outcome.first[k + 1])
        y, w, eta, hess = outcome.y[part], work.weights[part], work.eta[part], work.hess[part]
        every_relative = work.relative[part]
        own = others = failing = linear = 0.0
        for i in range(len(y)):
            its_own, its_other = w[i] * (y[i] > 0), w[i] * (y[i] < 0)
            own += its_own
            others += its_other
            linear += its_own * eta[i]
            failing += w[i] * (y[i] != 0) * every_relative[i]
            survivors += w[i] * (y[i] == 0) * every_relative[i]
            surviving += w[i] * (y[i] == 0)
        jumps[k] = 0.0
        if own > 0 and survivors > 0:
            count = np.uint64(0)
            for i in range(len(y)):  # The next row overwrites one that does not fail.
                weight[count], relative[count] = w[i], every_relative[i]
                count += np.uint64(y[i] * w[i] != 0)
            rival = np.log1p((own + others) / surviving) * others / (own + others)
            start = own / (survivors + failing / 2)
            jumps[k], last = _best_jump(work.by_failure, np.int64(count), own, rival, survivors, start, accuracy)
            value += jumps[k] * survivors - own * np.log(jumps[k]) - linear + last
            count = np.uint64(0)
            for i in range(0 if loss_only else len(y)):
                hess[i] = curvature[count]
                count += np.uint64(y[i] * w[i] != 0)
        survivors += failing
        surviving += own + others
    return value


@kernel
def _best_jump(
    by_failure: np.ndarray, count: int, own: float, rival: float, survivors: float, jump: float, accuracy: float
) -> tuple[float, float]:
    """Newton's method for one interval's jump. Also returns the failures' sum of log(hazard / chance of failing)."""
    weight, relative, curvature, odds = by_failure[0], by_failure[1], by_failure[2], by_failure[3]
    for _ in range(100):
        score, information = own - jump * survivors, jump * survivors
        for i in range(count):
            odds[i] = -exp_less(max(-jump * relative[i] - rival, -300.0), 1.0)
        for i in range(count):
            chance, total = odds[i], jump * relative[i] + rival
            share, ratio = jump * relative[i] / total, total / chance
            bend = weight[i] * share * (1 - ratio * (1 - chance))
            curvature[i], odds[i] = bend, ratio
            score -= bend
            information += bend - weight[i] * share * share * (1 - ratio * ratio * (1 - chance))
        if abs(score) <= accuracy * own:
            break
        jump *= np.exp(min(max(score / information, -1.0), 1.0))
    last = 0.0
    for i in range(count):
        last += weight[i] * log(odds[i])
    return jump, last


@kernel
def _grouped_derivatives(outcome: Outcome, work: Work) -> None:
    """Complete what `_grouped` has left with the intervals that each row comes through."""
    before = 0.0
    for k in range(len(outcome.first) - 1):
        part, jump = slice(outcome.first[k], outcome.first[k + 1]), work.by_slot[0, k]
        y, w, relative = outcome.y[part], work.weights[part], work.relative[part]
        grad, hess = work.grad[part], work.hess[part]
        for i in range(len(y)):
            last = max(hess[i], 0.0) if y[i] * w[i] * jump != 0 else 0.0
            expected = last + w[i] * relative[i] * (before + jump * (y[i] == 0))
            grad[i], hess[i] = expected - w[i] * (y[i] * jump > 0), expected
        before += jump
