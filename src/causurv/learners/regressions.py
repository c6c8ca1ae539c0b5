"""Small regression learners behind the presets and the stack."""

from typing import Self

import numpy as np

from causurv.data.design.matrix import Design
from causurv.data.limits import check_size
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.lasso.losses import Loss
from causurv.learners.linear.base import LinearLearner
from causurv.learners.linear.newton import invert, weighted_gram
from causurv.learners.linear.standardised import Scaling
from causurv.learners.sklearn_api import BaseEstimator, MultiOutputMixin, RegressorMixin
from causurv.learners.training import Response, Target, Training, numeric_response


class Mean(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """The weighted mean, whatever the covariates."""

    def fit(self, X: Design, y: Response, sample_weight: np.ndarray) -> Self:
        """Average the response."""
        self.mean_ = np.average(y.values, axis=0, weights=sample_weight)
        return self

    def predict(self, X: Design) -> np.ndarray:
        """The mean, once for each row."""
        return np.repeat(np.asarray(self.mean_)[None], len(X), axis=0)


class LeastSquares(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Weighted least squares with an intercept. Collinear columns share their coefficient."""

    def fit(self, X: Design, y: Response, sample_weight: np.ndarray) -> Self:
        """Solve the normal equations."""
        training = Training.of(X, y, sample_weight)
        weights, values = training.weights / training.weights.sum(), training.response.values
        self._scaling = Scaling.of(training.design, weights)
        matrix = self._scaling(training.design)
        gram = weighted_gram(matrix, weights)
        self._mean = weights @ values
        self._coef = invert(gram + 1e-10 * np.eye(len(gram))) @ ((matrix.T * weights) @ (values - self._mean))
        return self

    def predict(self, X: Design) -> np.ndarray:
        """The fitted line."""
        return np.asarray(self._mean + self._scaling(X) @ self._coef)


class LassoRegression(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Least squares with a cross-validated lasso penalty, column by column."""

    def __init__(self, random_state: int | None = None) -> None:
        self.random_state = random_state

    def fit(self, X: Design, y: Response, sample_weight: np.ndarray) -> Self:
        """Fit one path for each column of the response."""
        self._shape = y.values.shape[1:]
        self._models = [
            _Lasso(penalty="cv", folds=5, random_state=self.random_state).fit(X, column, sample_weight)
            for column in y.values.reshape(len(X), -1).T
        ]
        return self

    def predict(self, X: Design) -> np.ndarray:
        """The fitted lines."""
        return np.column_stack([m._predictor(X) + m._offset for m in self._models]).reshape(-1, *self._shape)


class _Lasso(LinearLearner):
    _loss = Loss.SQUARED

    def _response(self, y: Target) -> Response:
        return numeric_response(y)


class Neighbours(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """The weighted mean of the nearest rows in standardised covariates: the root of their number, up to 50."""

    def fit(self, X: Design, y: Response, sample_weight: np.ndarray) -> Self:
        """Index the training rows."""
        from scipy.spatial import KDTree

        training = Training.of(X, y, sample_weight)
        self._scaling = Scaling.of(training.design, training.weights)
        # Rows come sorted by outcome, which must not decide between equally near rows.
        training = training.subset(np.random.default_rng(0).permutation(len(training.weights)))
        self._tree = KDTree(self._points(training.design))
        self._values, self._weights = training.response.values, training.weights
        return self

    def predict(self, X: Design) -> np.ndarray:
        """Average over each row's neighbours."""
        nearest = self._tree.query(self._points(X), range(1, min(int(len(self._weights) ** 0.5), 50) + 1))[1]
        weights = self._weights[nearest]
        return np.asarray(np.einsum("ik,ik...->i...", weights / weights.sum(axis=1)[:, None], self._values[nearest]))

    def _points(self, design: Design) -> np.ndarray:
        return self._scaling(design) if len(self._scaling.kept) else np.zeros((len(design), 1))


class Expanded(BaseEstimator):
    """Another learner on a richer basis: "splines" adds cubic splines, "quadratic" all products of two."""

    def __init__(self, learner: Learner, basis: str) -> None:
        self.learner = learner
        self.basis = basis

    def fit(self, X: Design, y: Response, sample_weight: np.ndarray) -> Self:
        """Learn the basis on the training rows, then fit the learner on it."""
        training = Training.of(X, y, sample_weight)
        self._scaling = Scaling.of(training.design, training.weights)
        matrix = self._scaling(training.design)
        self._range = matrix.min(axis=0), matrix.max(axis=0)
        self._knots = {
            place: np.quantile(column, [1 / 3, 2 / 3])
            for place, column in enumerate(matrix.T)
            if len(np.unique(column)) > 2
        }
        self._model = adapters.fit(self.learner, self._expand(training.design), training.response, training.weights)
        return self

    def predict(self, X: Design) -> np.ndarray:
        """The learner's mean, or its probability if it is a classifier."""
        query = adapters.probability if adapters.is_classifier(self._model) else adapters.predict
        return query(self._model, self._expand(X))

    def hazard_increments(self, X: Design, times: np.ndarray) -> np.ndarray:
        """The learner's increments."""
        return adapters.increments(self._model, self._expand(X), times)

    def _expand(self, design: Design) -> Design:
        columns = len(self._scaling.kept)
        added = columns * (columns + 1) // 2 if self.basis == "quadratic" else 4 * len(self._knots)
        check_size(len(design), columns + added, unpenalised=isinstance(self.learner, LeastSquares))
        linear = self._scaling(design)
        held = np.clip(linear, *self._range)  # Only the linear terms extrapolate.
        if self.basis == "quadratic":
            first, second = np.triu_indices(linear.shape[1])
            extra = [held[:, first] * held[:, second]]
        else:
            extra = []
            for place, knots in self._knots.items():
                x = held[:, place]
                extra.append(np.column_stack([x**2, x**3, np.maximum(x[:, None] - knots, 0) ** 3]))
        matrix = np.hstack([linear, *extra])
        return Design(matrix, tuple(map(str, range(matrix.shape[1]))))
