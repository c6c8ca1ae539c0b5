"""The three estimands, which differ in what an event adds and in whether the causes are kept apart."""

from dataclasses import dataclass

import numpy as np

from causurv.data.shapes.cohort import Cohort
from causurv.inference.support import Support, events_by, followed_to


@dataclass(frozen=True)
class Estimand:
    """An event at time s adds horizon - s to its cause if `integrated`, and otherwise 1.

    Unless `by_cause`, the estimand is the horizon less the sum over the causes, which is the restricted mean.
    """

    name: str
    noun: str
    integrated: bool
    by_cause: bool

    def from_causes(self, values: np.ndarray, horizons: np.ndarray, members: np.ndarray) -> np.ndarray:
        """The estimand's values from the recursion's, which are subjects by causes by horizons by arms."""
        return values if self.by_cause else members[:, None, None, None] * horizons[:, None] + self.linear(values)

    def linear(self, values: np.ndarray) -> np.ndarray:
        """`from_causes` without its constant, for deviations and differences."""
        return values if self.by_cause else -values.sum(axis=1, keepdims=True)

    def support(
        self, cohort: Cohort, horizons: np.ndarray, weights: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> Support:
        """The events and the effective number of subjects behind each arm's estimate, among these rows."""
        time, cause, arm = cohort.time[rows], cohort.cause[rows], cohort.baseline.arm[rows]
        arms = cohort.baseline.arms.count
        kinds = [cause == place for place in range(len(cohort.causes))] if self.by_cause else [cause >= 0]
        # An event at the horizon itself takes no time away.
        events = np.vstack([events_by(time[own], arm[own], arms, horizons, before=self.integrated) for own in kinds])
        size = followed_to(np.where(cause >= 0, np.inf, time), arm, arms, weights[rows], horizons)
        ceiling = np.tile(horizons if self.integrated else np.ones(len(horizons)), len(kinds))
        certain = np.tile(horizons == 0, len(kinds)) & ~events.any(axis=1)
        return Support(ceiling, events, np.tile(size, (len(kinds), 1)), certain, falling=not self.by_cause)


RISK = Estimand("risk", "risk", integrated=False, by_cause=True)
TIME_LOST = Estimand("time_lost", "time lost", integrated=True, by_cause=True)
RESTRICTED_MEAN = Estimand("restricted_mean", "restricted mean event-free time", integrated=True, by_cause=False)
