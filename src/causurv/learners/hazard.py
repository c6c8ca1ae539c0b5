"""What all hazard learners offer, given their increments: curves, and Harrell's concordance index as a score."""

import numpy as np

from causurv.data.risk_sets import group_sum
from causurv.errors import InputError
from causurv.input_types import Numbers, Predictors, Times
from causurv.learners.training import Response, Target, Training, prediction_matrix, survival_response


class HazardPredictions:
    """Curves from `hazard_increments`."""

    event_times_: np.ndarray

    def hazard_increments(self, X: Predictors, times: Times) -> np.ndarray:
        """For each row of `X`, the cumulative hazard gained from just after one time to the next.

        The first column runs from the start of follow-up, events at time 0 included.
        """
        raise NotImplementedError

    def predict(self, X: Predictors) -> np.ndarray:
        """A risk score: the cumulative hazard, averaged over up to 100 quantiles of the training event times."""
        design, times = prediction_matrix(self, X), self.event_times_
        times = np.unique(np.quantile(times, np.linspace(0, 1, 100), method="lower")) if len(times) else np.zeros(1)
        return np.asarray(self.predict_cumulative_hazard(design, times).mean(axis=1))

    def score(self, X: Predictors, y: Target, sample_weight: Numbers | None = None) -> float:
        """Harrell's concordance of `predict` with `y`: 0.5 for chance and 1 for a perfect ranking."""
        scored = Training.of(X, survival_response(y), sample_weight)
        risk = self.predict(scored.design if X is None else X)[scored.rows]
        return concordance(risk, scored.response, scored.weights)

    def predict_cumulative_hazard(self, X: Predictors, times: Times) -> np.ndarray:
        """The cumulative hazard of each row of `X` at the increasing `times`."""
        return np.cumsum(self.hazard_increments(X, increasing(times)), axis=1)

    def predict_survival(self, X: Predictors, times: Times) -> np.ndarray:
        """exp(-cumulative hazard). With competing risks this is not one minus the risk."""
        return np.asarray(np.exp(-self.predict_cumulative_hazard(X, times)))


def increasing(times: Times) -> np.ndarray:
    """Check the times of a prediction."""
    values = np.atleast_1d(np.asarray(times, dtype=float))
    if values.ndim != 1 or np.isnan(values).any() or (np.diff(values) < 0).any():
        raise InputError("times must be a list of numbers in increasing order.")
    return values


def regroup(jump_times: np.ndarray, jumps: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Add up a step function's jumps between consecutive `times`."""
    reached = np.searchsorted(jump_times, times.max(initial=-np.inf), "right")
    return group_sum(np.searchsorted(times, jump_times[:reached]), jumps[:reached], len(times))


def concordance(risk: np.ndarray, response: Response, weights: np.ndarray) -> float:
    """Of the pairs of an event and a row that outlasts it, the share in which the event has the higher risk.

    Equal risks count half, and a pair has the product of its weights.
    """
    failed = response.values > 0
    starts = np.empty(0) if response.start is None else response.start
    times = np.unique(np.append(response.stop, starts))
    span = 2 * len(times)
    leaves, enters = 2 * np.searchsorted(times, response.stop) + ~failed, 2 * np.searchsorted(times, starts) + 1

    def pairs(group: np.ndarray, events: np.ndarray, others: np.ndarray) -> float:
        """The weight of the pairs within groups. Rows that have yet to enter are taken off."""
        total, first = 0.0, group[events] * span
        for sign, moment in [(1, leaves), (-1, enters)] if len(starts) else [(1, leaves)]:
            keys = group * span + moment
            order = np.argsort(keys)
            mass = np.append(0, np.cumsum((weights * others)[order]))
            low, high = np.searchsorted(keys[order], [first + leaves[events] + 1, first + span])
            total += sign * weights[events] @ (mass[high] - mass[low])
        return total

    rank, everyone = np.unique(risk, return_inverse=True)[1], np.ones(len(risk), dtype=bool)
    comparable = pairs(np.zeros_like(rank), failed, everyone)
    if comparable <= 0:
        raise InputError("No event comes before another row's time, so there is nothing to score. Use more rows.")
    concordant = pairs(rank, failed, everyone) / 2
    for bit in range(int(rank.max()).bit_length()):  # Unequal ranks first differ at one bit.
        higher = (rank >> bit) % 2 == 1
        concordant += pairs(rank >> (bit + 1), failed & higher, ~higher)
    return float(concordant / comparable)
