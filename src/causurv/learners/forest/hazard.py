"""The random survival forest."""

from typing import Self

import numpy as np

from causurv.input_types import Numbers, Predictors, Times
from causurv.learners.forest.ensemble import Forest
from causurv.learners.hazard import HazardPredictions, increasing
from causurv.learners.training import Target, Training, prediction_matrix, right_censored, survival_response
from causurv.runtime.kernels import floats, integers, kernel
from causurv.runtime.threads import budget, slices, thread_map


class HazardForest(HazardPredictions, Forest):
    """A random survival forest for one cause-specific or censoring hazard, split by the log-rank statistic.

    The hazard of a new row is the Nelson-Aalen estimator of the training rows, each weighted by how often
    it shares a leaf with that row. Leaves hold rows, not curves. Predictions for the training rows are
    overfitted, so estimators should cross-fit.

    Parameters
    ----------
    n_estimators : int or "auto"
        The number of trees. "auto" is 200 up to 10,000 rows, and then falls with their root to 50.
    min_samples_leaf : int or "sqrt"
        The fewest rows in a leaf, or the root of the number of rows.
    max_features : "sqrt", "third", int, float or None
        How many covariates each split tries; a float is a share and None is all.
    max_samples : float or "auto"
        The share of rows that each tree sees, drawn without replacement. "auto" is 0.632 up to 10,000 rows,
        and then falls with their root to a quarter of that. Leaves of "sqrt" rows shrink in proportion.
    max_bins : int
        Covariates are cut at up to this many quantiles, at most 256.
    random_state : int, optional
        Inside an estimator it defaults to the estimator's seed, and otherwise to 0.
    n_jobs : int, optional
        Threads. The fit is the same for any number.

    Examples
    --------
    >>> cohort = cs.datasets.rotterdam()
    >>> forest = cs.HazardForest().fit(cohort[["age", "nodes"]], (cohort["days"], cohort["event"] != "censored"))
    >>> few_nodes, many_nodes = forest.predict_survival([[55, 1], [55, 15]], [1826])[:, 0]
    >>> bool(few_nodes > many_nodes)
    True
    """

    def fit(self, X: Predictors, y: Target, sample_weight: Numbers | None = None) -> Self:
        """Grow the trees. `y` is `(time, event)` or scikit-survival's structured array."""
        training = Training.of(X, right_censored(survival_response(y), "HazardForest"), sample_weight)
        training = training.subset(np.argsort(training.response.stop, kind="stable"))
        time, event = training.response.stop, training.response.values
        self.event_times_ = np.unique(time[event > 0])
        self._exit = integers(np.searchsorted(self.event_times_, time, "right"))
        self._event, self._weights = floats(event), floats(training.weights)
        self._trees = self._grow(training, event, self._exit)
        return self

    def hazard_increments(self, X: Predictors, times: Times) -> np.ndarray:
        """The cumulative hazard gained from just after one of `times` to the next, for each row."""
        design, times = prediction_matrix(self, X), increasing(times)
        reached = integers(np.searchsorted(self.event_times_, times, "right"))
        # Each training row leaves at twice its place among the event times, plus one if it leaves by an event.
        leaving = (2 * np.minimum(self._exit, reached.max(initial=0) + 1) + (self._event > 0)).astype(np.uint32)
        data = self._trees.nodes, self._trees.members, leaving, self._weights
        increments = np.zeros((len(design), len(times)))

        def fill(block: slice) -> None:
            _weighted_nelson_aalen(*data, reached, self._trees.leaves(design.rows(block)), increments[block])

        with budget(self.n_jobs):
            list(thread_map(fill, slices(len(design), 500)))
        return increments


@kernel
def _weighted_nelson_aalen(
    nodes: np.ndarray,
    members: np.ndarray,
    leaving: np.ndarray,
    weights: np.ndarray,
    reached: np.ndarray,
    leaves: np.ndarray,
    increments: np.ndarray,
) -> None:
    last = reached[-1] if len(reached) else 0
    sums, at_risk, jumps = np.empty(2 * last + 4), np.empty(last), np.empty(last)
    by_censoring, by_event = sums[2::2], sums[3::2]
    for row in range(len(increments)):
        sums[:] = 0.0
        for tree in range(len(leaves)):
            leaf = leaves[tree, row]
            first, end = np.uint32(nodes[leaf, 1]), np.uint32(nodes[leaf, 2])
            share = 1 / (end - first)
            for place in range(first, end):
                i = members[place]
                sums[leaving[i]] += share * weights[i]
        total = sums[-2] + sums[-1]
        for back in range(last):
            slot = np.uint64(last - 1 - back)
            jumps[slot] = by_event[slot]
            total += by_censoring[slot] + by_event[slot]
            at_risk[slot] = total
        for k in range(last):
            jumps[k] /= max(at_risk[k], 1e-300)
        start = np.uint64(0)
        for cell in range(len(reached)):
            gained, stop = 0.0, np.uint64(reached[cell])
            for k in range(start, stop):
                gained += jumps[k]
            increments[row, cell], start = gained, stop
