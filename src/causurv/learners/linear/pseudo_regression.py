"""The log-linear model of pseudo-observations."""

from dataclasses import dataclass

import numpy as np

from causurv.data.design.matrix import Design
from causurv.input_types import Predictors
from causurv.learners.linear.base import LinearLearner
from causurv.learners.linear.newton import Point, independent, invert, maximise, warn_diverging, weighted_gram
from causurv.learners.linear.standardised import Scaling
from causurv.learners.training import Response, Target, Training, numeric_response


@dataclass(frozen=True)
class _Point(Point):
    levels: np.ndarray


class PseudoRegression(LinearLearner):
    """E[y_h | x] = level_h exp(x'b), by estimating equations with independence and constant variance.

    That is least squares, so y may be negative. The levels have a closed form given the slopes and are
    profiled out, which makes many horizons cheap. The coefficient table has the slopes.
    """

    def __init__(self) -> None:
        super().__init__()

    def predict(self, X: Predictors) -> np.ndarray:
        """The mean of each row at each horizon."""
        return np.outer(_exp(self._predictor(X)), self.levels_)

    def _response(self, y: Target) -> Response:
        return numeric_response(y)

    def _fit_unpenalised(self, training: Training, cluster: np.ndarray | None) -> None:
        weights, y = training.weights / training.weights.sum(), training.response.values
        scaling = Scaling.of(training.design, weights)
        matrix = scaling(training.design)
        estimable = independent(weighted_gram(matrix, weights), 1.0)
        scaling, matrix = scaling.only(estimable), matrix[:, estimable]
        unit = np.sqrt(weights @ (y**2).sum(axis=1)) or 1.0
        scaled = y / unit
        first = _profile(matrix, scaled, weights, np.zeros(len(estimable)))
        coef, point, _, diverging = maximise(lambda coef: _profile(matrix, scaled, weights, coef), first)
        self._keep(training.design, scaling, coef)
        self.levels_ = point.levels * unit
        self._report_dropped()
        reason = "some group of subjects has no events, or one subject has very many"
        warn_diverging(self._kept_names(), diverging, reason)
        relative, size = _exp(matrix @ coef), self.levels_ @ self.levels_
        leverage = weights * relative**2
        centred = matrix - leverage @ matrix / leverage.sum()
        inverse = invert(size * (centred.T * leverage) @ centred)
        residual = weights * relative * (y @ self.levels_ - relative * size)
        self._keep_errors(residual[:, None] * (centred @ inverse), None, cluster)


class PseudoDerivatives:
    """How a fit's predictions depend on its training rows' weights and pseudo-observations."""

    def __init__(self, model: PseudoRegression, training: Training) -> None:
        self.model, levels, y = model, model.levels_, training.response.values
        self.matrix, self.relative = model._scaling(training.design), _exp(model._predictor(training.design))
        weighted = training.weights * self.relative
        residual = y - np.outer(self.relative, levels)
        self.terms = weighted[:, None] * np.column_stack([residual, self.matrix * (residual @ levels)[:, None]])
        twice = residual - np.outer(self.relative, levels)
        mixed = -(self.matrix.T * weighted) @ twice
        slopes = -(self.matrix.T * (weighted * (twice @ levels))) @ self.matrix
        self.jacobian = np.block([[np.eye(len(levels)) * (weighted @ self.relative), mixed.T], [mixed, slopes]])

    def multipliers(self, design: Design, by_prediction: np.ndarray) -> np.ndarray:
        """For the sums of `by_prediction` times each horizon's predictions: a weight for each equation."""
        own = by_prediction * _exp(self.model._predictor(design))
        levels = self.model.levels_
        gradient = np.vstack([np.eye(len(levels)) * own.sum(), np.outer(own @ self.model._scaling(design), levels)])
        scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(self.jacobian)), 1e-300))[:, None]
        return np.asarray(scale * (invert(self.jacobian * scale * scale.T) @ (scale * gradient)))


def _exp(eta: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(np.clip(eta, -100, 100)))


def _profile(matrix: np.ndarray, y: np.ndarray, weights: np.ndarray, coef: np.ndarray) -> _Point:
    """The explained sum of squares, halved, with its exact derivatives in the slopes."""
    relative = _exp(matrix @ coef)
    weighted = weights * relative
    mass = weighted @ relative
    levels = weighted @ y / mass
    fitted, size = y @ levels, levels @ levels
    mixed = (matrix.T * weighted) @ y - 2 * np.outer((weighted * relative) @ matrix, levels)
    information = (matrix.T * (weighted * (2 * relative * size - fitted))) @ matrix - mixed @ mixed.T / mass
    return _Point(size * mass / 2, (weighted * (fitted - relative * size)) @ matrix, information, levels)
