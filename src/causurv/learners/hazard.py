"""What all hazard learners offer, given their increments."""

from typing import Any

import numpy as np

from causurv.data.risk_sets import group_sum
from causurv.errors import InputError


class HazardPredictions:
    """Curves from `hazard_increments`."""

    def hazard_increments(self, X: Any, times: Any) -> np.ndarray:
        """For each row of `X`, the cumulative hazard gained from just after one time to the next.

        The first column runs from the start of follow-up, events at time 0 included.
        """
        raise NotImplementedError

    def predict_cumulative_hazard(self, X: Any, times: Any) -> np.ndarray:
        """The cumulative hazard of each row of `X` at the increasing `times`."""
        return np.cumsum(self.hazard_increments(X, increasing(times)), axis=1)

    def predict_survival(self, X: Any, times: Any) -> np.ndarray:
        """exp(-cumulative hazard). With competing risks this is not one minus the risk."""
        return np.asarray(np.exp(-self.predict_cumulative_hazard(X, times)))


def increasing(times: Any) -> np.ndarray:
    """Check the times of a prediction."""
    values = np.atleast_1d(np.asarray(times, dtype=float))
    if values.ndim != 1 or np.isnan(values).any() or (np.diff(values) < 0).any():
        raise InputError("times must be a list of numbers in increasing order.")
    return values


def regroup(jump_times: np.ndarray, jumps: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Add up a step function's jumps between consecutive `times`."""
    reached = np.searchsorted(jump_times, times.max(initial=-np.inf), "right")
    return group_sum(np.searchsorted(times, jump_times[:reached]), jumps[:reached], len(times))
