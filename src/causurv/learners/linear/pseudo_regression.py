"""The log-linear model of pseudo-observations."""

from dataclasses import dataclass, replace

import numpy as np

from causurv.data.design.matrix import Design
from causurv.input_types import Predictors
from causurv.learners.linear.base import LinearLearner
from causurv.learners.linear.newton import (
    NO_INFORMATION,
    Point,
    independent,
    invert,
    maximise_in_few_passes,
    warn_diverging,
)
from causurv.learners.linear.scores import squared_scores
from causurv.learners.linear.standardised import Blocks, Scaling
from causurv.learners.training import Response, Target, Training, numeric_response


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
        blocks = Blocks.of(training.design, scaling)
        estimable = independent(blocks.gram(weights), 1.0)
        scaling, blocks = scaling.only(estimable), blocks.only(estimable)
        unit = np.sqrt(weights @ (y**2).sum(axis=1)) or 1.0
        profile = _Profile(blocks, y / unit, weights)
        coef, _, _, diverging = maximise_in_few_passes(profile, profile.at(np.zeros(len(estimable))))
        self._keep(training.design, scaling, coef)
        relative = _exp(blocks.predictor(coef))
        self.levels_ = (weights * relative) @ y / (weights @ relative**2)
        self._report_dropped()
        reason = "some group of subjects has no events, or one subject has very many"
        warn_diverging(self._kept_names(), diverging, reason)
        leverage, size = weights * relative**2, self.levels_ @ self.levels_
        centred = replace(blocks, offsets=blocks.offsets - blocks.total(leverage) / leverage.sum())
        residuals = weights * relative * (y @ self.levels_ - relative * size)
        self._keep_errors(
            invert(size * centred.gram(leverage)), squared_scores([centred], residuals[None], cluster), None
        )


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


@dataclass(frozen=True)
class _Profile:
    """The explained sum of squares, halved, with its exact derivatives in the slopes."""

    blocks: Blocks
    y: np.ndarray
    weights: np.ndarray

    def at(self, coef: np.ndarray, with_information: bool = True) -> Point:
        blocks, y = self.blocks, self.y
        relative = _exp(blocks.predictor(coef))
        weighted = self.weights * relative
        mass = weighted @ relative
        levels = weighted @ y / mass
        fitted, size, information = y @ levels, levels @ levels, NO_INFORMATION
        if with_information:
            mixed = blocks.total(weighted[:, None] * y) - 2 * np.outer(blocks.total(weighted * relative), levels)
            information = blocks.gram(weighted * (2 * relative * size - fitted)) - mixed @ mixed.T / mass
        return Point(size * mass / 2, blocks.total(weighted * (fitted - relative * size)), information)
