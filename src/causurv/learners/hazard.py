"""What all hazard learners offer, given their increments."""

import numpy as np

from causurv.data.risk_sets import group_sum
from causurv.errors import InputError
from causurv.input_types import Numbers, Predictors, Times
from causurv.learners.concordance import concordance
from causurv.learners.training import Target, Training, prediction_matrix, survival_response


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
