"""The times that the recursion runs over."""

from dataclasses import dataclass, replace

import numpy as np

from causurv.data.ordering import cell_edges, cell_means, runs
from causurv.data.shapes.cohort import Cohort
from causurv.effects.incidence.recursion import Axis
from causurv.runtime.kernels import floats, integers


@dataclass(frozen=True)
class Timeline:
    """Subjects on the axis: at risk at its first `exit` times, with `cause` at the last of them, or -1."""

    axis: Axis
    exit: np.ndarray
    cause: np.ndarray

    @classmethod
    def of(cls, cohort: Cohort, horizons: np.ndarray, integrated: bool) -> "Timeline":
        """Use every distinct time up to the last horizon."""
        within = cohort.time <= horizons[-1]
        # Neighbours mostly share a time once it is on a grid, which leaves few to sort.
        times = floats(np.unique(cohort.time[within & runs(cohort.time)]))
        axis = Axis(times, floats(horizons), integers(np.searchsorted(times, horizons, "right")), integrated)
        exit, cause = np.searchsorted(times, cohort.time, "right"), np.where(within, cohort.cause, -1)
        return cls(axis, exit.astype(np.int32), cause.astype(np.int16))

    def risks_at(self, times: np.ndarray) -> "Timeline":
        """The same subjects and axis, read at other times up to the last horizon."""
        covered = integers(np.searchsorted(self.axis.times, times, "right"))
        return replace(self, axis=Axis(self.axis.times, floats(times), covered, False))


def cell_ends(exact: Cohort, coarse: Cohort, horizon: float) -> np.ndarray:
    """The last event time in each cell of `coarsen`. By then the same events have happened in both cohorts."""
    failed = (exact.cause >= 0) & (exact.time <= horizon)
    moved = coarse.time[failed]
    return np.asarray(np.maximum(exact.time[failed], moved)[np.diff(moved, append=np.inf) > 0])


def coarsen(cohort: Cohort, horizons: np.ndarray, most: int | None) -> Cohort:
    """Reduce the distinct times up to the last horizon to about `most`, if there are more.

    Cells end at the horizons. Events move to the mean event time of their cell, and censorings back to
    the last such point, so that they keep their place in every risk set. Returns `cohort` if it is unchanged.
    """
    within = int(np.searchsorted(cohort.time, horizons[-1], "right"))
    time, failed = cohort.time[:within], cohort.cause[:within] >= 0
    if most is None or np.count_nonzero(runs(time)) <= most:
        return cohort
    edges = np.union1d(cell_edges(time, most), horizons)
    points = cell_means(time, cohort.sample.weights[:within] * failed, edges)
    behind = np.append(0.0, points)[np.searchsorted(points, time, "right")]
    moved = np.where(failed, points[np.searchsorted(edges, time)], np.where(time < horizons[-1], behind, time))
    return replace(cohort, time=np.concatenate([moved, cohort.time[within:]]))
