"""A regression forest, for means and for probabilities."""

from dataclasses import replace
from typing import Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from causurv.input_types import Numbers, Predictors
from causurv.learners.forest.ensemble import Forest
from causurv.learners.training import Target, Training, numeric_response, prediction_matrix
from causurv.runtime.kernels import floats, kernel
from causurv.runtime.threads import budget, slices, thread_map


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
