"""What distinguishes the three estimands."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Estimand:
    """An event at s pays horizon - s if `integrated`, else 1. `by_cause` keeps the causes apart."""

    name: str
    noun: str
    integrated: bool
    by_cause: bool

    def linear(self, values: np.ndarray) -> np.ndarray:
        """The linear part of `finish`, for deviations."""
        return values if self.by_cause else -values.sum(axis=1, keepdims=True)

    def finish(self, values: np.ndarray, horizons: np.ndarray, members: np.ndarray) -> np.ndarray:
        """From payoffs, as rows by causes by horizons by arms, to the estimand, for rows that count by `members`."""
        return values if self.by_cause else members[:, None, None, None] * horizons[:, None] + self.linear(values)


RISK = Estimand("risk", "risk", integrated=False, by_cause=True)
TIME_LOST = Estimand("time_lost", "time lost", integrated=True, by_cause=True)
RESTRICTED_MEAN = Estimand("restricted_mean", "restricted mean event-free time", integrated=True, by_cause=False)
