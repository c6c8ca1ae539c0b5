"""The survival forest and the regression forest: bin the covariates, grow the trees on threads, and predict."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from causurv.data import limits
from causurv.data.design.matrix import Design
from causurv.data.design.packed import PackedDesign
from causurv.data.ordering import runs
from causurv.errors import InputError
from causurv.input_types import Numbers, Predictors, Times
from causurv.learners.forest.tree import grow
from causurv.learners.hazard import HazardPredictions, increasing
from causurv.learners.sklearn_api import BaseEstimator, MultiOutputMixin, RegressorMixin
from causurv.learners.training import (
    Target,
    Training,
    numeric_response,
    prediction_matrix,
    right_censored,
    survival_response,
)
from causurv.runtime.kernels import floats, integers, kernel
from causurv.runtime.threads import available, blocks, budget, slices, thread_map

_FULL_FOREST_ROWS = 10_000


@dataclass(frozen=True)
class Trees:
    """All trees end to end, with the `nodes` of `tree.grow`. A leaf is a range of `members`, its training rows."""

    edges: list[np.ndarray]
    roots: np.ndarray
    nodes: np.ndarray
    members: np.ndarray

    def leaves(self, design: Design) -> np.ndarray:
        """The leaf of each row in each tree, as trees by rows."""
        return np.asarray(_descend(self.nodes, self.roots, _binned(design, self.edges)))


class Forest(BaseEstimator):
    """The settings and the growing that both kinds of forest share."""

    def __init__(
        self,
        n_estimators: int | str = 200,
        *,
        min_samples_leaf: int | str = 15,
        max_features: float | str | None = "sqrt",
        max_samples: float | str = 0.632,
        max_bins: int = 64,
        random_state: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.min_samples_leaf = min_samples_leaf
        self.max_features = max_features
        self.max_samples = max_samples
        self.max_bins = max_bins
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _grow(self, training: Training, y: np.ndarray, slot: np.ndarray) -> Trees:
        design = training.design
        self._check(design)
        self.feature_names_in_, self.n_features_in_ = design.names, len(design.names)
        edges = [_edges(column, self.max_bins) for column in _columns(design)]
        widths = integers([len(cuts) + 1 for cuts in edges])
        data = (_binned(design, edges), widths, integers(slot), floats(y), floats(training.weights))
        count, min_leaf, share = self._sizes(len(design))
        settings = (self._features_per_split(len(edges)), min_leaf, share)
        seeds = np.random.default_rng(self.random_state or 0).integers(2**32, size=count)
        with budget(self.n_jobs):
            # Few calls, since each must wait for the interpreter's lock on its way back.
            batches = thread_map(partial(grow, *data, *settings), blocks(seeds, count if available() == 1 else 10))
            node_lists, member_lists = zip(*(tree for batch in batches for tree in batch))
        sizes = [len(nodes) for nodes in node_lists]
        roots, nodes = np.cumsum([0, *sizes[:-1]]), np.concatenate(node_lists)
        first_member = np.repeat(np.cumsum([0, *map(len, member_lists[:-1])]), sizes)
        leaf = nodes[:, 0] < 0
        nodes[:, 1] += np.where(leaf, first_member, 0)
        nodes[:, 2] += np.where(leaf, first_member, np.repeat(roots, sizes))
        return Trees(edges, integers(roots), nodes, np.concatenate(member_lists))

    def _sizes(self, rows: int) -> tuple[int, int, float]:
        """The number of trees, the fewest rows in a leaf, and the share of rows that a tree sees."""
        excess = math.sqrt(max(rows / _FULL_FOREST_ROWS, 1))
        count = max(round(200 / excess), 50) if self.n_estimators == "auto" else int(self.n_estimators)
        thinning = min(excess, 4) if self.max_samples == "auto" else 1
        share = 0.632 / thinning if self.max_samples == "auto" else float(self.max_samples)
        # A thinner sample puts fewer rows in a leaf of the same width.
        min_leaf = math.isqrt(rows) / thinning if self.min_samples_leaf == "sqrt" else self.min_samples_leaf
        return count, int(min_leaf), share

    def _check(self, design: Design) -> None:
        ranges = {
            "n_estimators": (1, (2**30) // len(design)),
            "min_samples_leaf": (1, math.inf),
            "max_bins": (2, 256),
            "max_samples": (0.01, 1),
        }
        words = (("n_estimators", "auto"), ("min_samples_leaf", "sqrt"), ("max_samples", "auto"))
        for name, (low, high) in ranges.items():
            value = getattr(self, name)
            usable = isinstance(value, int | float | np.integer) and low <= value <= high
            if not usable and (name, value) not in words:
                raise InputError(f"{name}={value!r} must be between {low} and {high}.")
        if math.prod(shape := (len(design), len(design.names))) > 4 * limits.DENSE_CELLS:
            raise InputError(f"A matrix of shape {shape} is too wide for a forest. Use the lasso.")

    def _features_per_split(self, columns: int) -> int:
        wanted = self.max_features
        named: dict[object, float] = {None: columns, "sqrt": math.sqrt(columns), "third": columns / 3}
        if wanted is None or wanted in ("sqrt", "third"):
            return math.ceil(named[wanted])
        if not isinstance(wanted, int | float | np.integer) or wanted <= 0:
            raise InputError(f"max_features={wanted!r} must be 'sqrt', 'third', None, a count or a share.")
        return math.ceil(wanted * columns) if isinstance(wanted, float) else int(wanted)


def _columns(design: Design) -> Iterator[np.ndarray]:
    if not design.is_sparse:
        packed = PackedDesign.of(design)
        yield from (packed.column(place).astype(float, copy=False) for place in range(len(design.names)))
        return
    by_column = design.matrix.tocsc()
    for first in range(0, by_column.shape[1], 64):
        yield from by_column[:, first : first + 64].toarray(order="F").T


def _edges(column: np.ndarray, most: int) -> np.ndarray:
    """Midpoints between the values that start each bin and the values before them."""
    ordered = np.sort(column)
    distinct = ordered[runs(ordered)]
    starts = np.arange(1, len(distinct))
    if len(distinct) > most:
        quantiles = ordered[np.arange(1, most) * len(ordered) // most]
        starts = np.unique(np.minimum(np.searchsorted(distinct, quantiles, "right"), len(distinct) - 1))
    return np.asarray(distinct[starts - 1] / 2 + distinct[starts] / 2)


def _binned(design: Design, edges: list[np.ndarray]) -> np.ndarray:
    bins = np.empty((len(edges), len(design)), dtype=np.uint8)
    for row, cuts, column in zip(bins, edges, _columns(design)):
        _count_below(floats(cuts), floats(column), row)
    return bins


@kernel
def _count_below(cuts: np.ndarray, column: np.ndarray, counts: np.ndarray) -> None:
    """Among so few cuts, comparing with all of them is faster than a search."""
    for i in range(len(column)):
        value, below = column[i], 0
        for k in range(len(cuts)):
            below += cuts[k] < value
        counts[i] = below


@kernel
def _descend(nodes: np.ndarray, roots: np.ndarray, bins: np.ndarray) -> np.ndarray:
    leaves, moving = np.empty((len(roots), bins.shape[1]), np.uint32), np.empty(bins.shape[1], np.uint32)
    for tree in range(len(roots)):
        at = leaves[tree]
        for i in range(len(at)):
            at[i], moving[i] = roots[tree], i
        count = np.uint64(len(at) if nodes[roots[tree], 0] >= 0 else 0)
        while count:  # The rows that have not arrived take one step at a time, so that their memory reads overlap.
            still = np.uint64(0)
            for place in range(count):
                i = moving[place]
                node = at[i]
                child = np.uint32(nodes[node, 2] + (bins[np.uint32(nodes[node, 0]), i] > nodes[node, 1]))
                at[i], moving[still] = child, i
                still += np.uint64(nodes[child, 0] >= 0)
            count = still
    return leaves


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
    """Fill in `increments`. Each leaf of a row spreads a weight of one over the training rows in it."""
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


class RegressionForest(MultiOutputMixin, RegressorMixin, Forest):
    """A random forest of means, with the settings of `HazardForest`.

    With several columns in `y` the trees are split on their standardised sum.
    """

    def fit(self, X: Predictors, y: Target, sample_weight: Numbers | None = None) -> Self:
        """Grow the trees, and keep each leaf's mean in place of its rows."""
        training = Training.of(X, numeric_response(y), sample_weight)
        self._shape = training.response.values.shape[1:]
        values = floats(training.response.values.reshape(len(training.weights), -1))
        spread = values.std(axis=0)
        trees = self._grow(training, values @ (1 / np.where(spread > 0, spread, 1)), np.empty(0))
        self._means = _leaf_means(trees.nodes, trees.members, values, floats(training.weights))
        self._trees = replace(trees, members=trees.members[:0].copy())
        return self

    def predict(self, X: Predictors) -> np.ndarray:
        """The mean over trees of each row's leaf."""
        design = prediction_matrix(self, X)

        def mean(rows: slice) -> np.ndarray:
            return np.asarray(self._means[self._trees.leaves(design.rows(rows))].mean(axis=0))

        with budget(self.n_jobs):
            return np.concatenate(list(thread_map(mean, slices(len(design), 1000)))).reshape(-1, *self._shape)


@kernel
def _leaf_means(nodes: np.ndarray, members: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    means = np.zeros((len(nodes), values.shape[1]))
    for node in range(len(nodes)):
        if nodes[node, 0] < 0:
            for column in range(values.shape[1]):
                mass = total = 0.0
                for i in members[nodes[node, 1] : nodes[node, 2]]:
                    mass += weights[i]
                    total += weights[i] * values[i, column]
                means[node, column] = total / mass
    return means
