"""Multinomial logistic regression without a penalty."""

from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator

from causurv.data.design.matrix import Design
from causurv.data.risk_sets import group_sum
from causurv.errors import listing
from causurv.input_types import Label, Labels, Numbers, Predictors
from causurv.learners.linear.base import wald_table
from causurv.learners.linear.newton import Scaling, independent, invert, maximise, warn_unsettled
from causurv.learners.training import Response, Training, prediction_matrix
from causurv.remarks import warn
from causurv.runtime.threads import slices

_BLOCK = 8192  # Rows whose products stay in the processor's cache.


class _Point(NamedTuple):
    value: float
    score: np.ndarray
    information: np.ndarray
    residuals: np.ndarray


class Multinomial(BaseEstimator):
    """The log odds of each arm against the first are linear. The response holds positions in `labels`."""

    def __init__(self, labels: tuple[Label, ...]) -> None:
        self.labels = labels

    def fit(
        self, X: Predictors, y: Response, sample_weight: Numbers | None = None, *, cluster: Labels | None = None
    ) -> Self:
        """Fit the model. `cluster` labels rows whose errors are related, for the robust errors."""
        training = Training.of(X, y, sample_weight)
        arm, total, others = training.response.values, training.weights.sum(), len(self.labels) - 1
        weights = training.weights / total
        scaling = Scaling.of(training.design, weights)
        terms = _terms(scaling, training.design)
        estimable = independent((terms * weights) @ terms.T, 1.0)
        if len(estimable) < len(terms):
            scaling, terms = scaling.only(estimable[1:] - 1), terms[estimable]
        start = np.zeros((others, len(terms)))
        shares = np.bincount(arm.astype(int), weights)
        start[:, 0] = np.log(shares[1:] / shares[0])

        def evaluate(change: np.ndarray) -> _Point:
            return _point(terms, arm, weights, start + change.reshape(start.shape))

        change, point, unsettled = maximise(evaluate, evaluate(np.zeros(start.size)))
        self._keep(training.design, scaling, start + change.reshape(start.shape))
        loose = unsettled.reshape(start.shape)[:, 1:].any(axis=0)
        warn_unsettled(
            [self.feature_names_in_[column] for column in scaling.kept[loose]],
            "they separate the arms, so some subjects have a probability of 0 or 1",
        )
        self._keep_errors(terms, point, total, training.codes(cluster, "cluster"))
        return self

    def predict_proba(self, X: Predictors) -> np.ndarray:
        """The probability of each arm, in the order of `classes_`."""
        logits = self._standardised @ _terms(self._scaling, prediction_matrix(self, X))
        return np.asarray(special.softmax(np.vstack([np.zeros(logits.shape[1]), logits]), axis=0).T)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Each arm's log odds ratios against the reference, with robust errors, as in `Logistic.coefficients`."""
        kept = self._scaling.kept
        terms = ["Intercept", *(self.feature_names_in_[column] for column in kept)]
        table = pd.DataFrame({"term": [f"{arm}: {term}" for arm in self.labels[1:] for term in terms]})
        table["estimate"] = np.column_stack([self.intercept_, self.coef_[:, kept]]).ravel()
        error = np.sqrt(np.maximum(np.diag(self.covariance_), 0))
        return wald_table(table, error, level).assign(model_std_error=self._model_error)

    def deviations(self, training: Training, design: Design, by_log: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """How each training row moves statistics through the fit: its weight times the derivative in it.

        For row i of `design`, statistic s has the derivative by_log[i, s] * slopes[i, a] in the log odds of arm a + 1.
        """
        terms, predicted = _terms(self._scaling, training.design), _terms(self._scaling, design)
        point = _point(terms, training.response.values, training.weights, self._standardised)
        gradient = np.vstack([(predicted * slope) @ by_log for slope in slopes.T])
        directions = np.split(invert(point.information) @ gradient, len(point.residuals))
        deviations = np.zeros((terms.shape[1], by_log.shape[1]))
        for residual, direction in zip(point.residuals, directions):
            deviations += (terms * residual).T @ direction
        return deviations

    def _keep(self, design: Design, scaling: Scaling, standardised: np.ndarray) -> None:
        self.feature_names_in_, self.n_features_in_ = design.names, len(design.names)
        self.classes_ = list(self.labels)
        self._scaling, self._standardised = scaling, standardised
        self.coef_ = np.zeros((len(standardised), len(design.names)))
        self.coef_[:, scaling.kept] = standardised[:, 1:] / scaling.scale
        self.intercept_ = standardised[:, 0] - self.coef_[:, scaling.kept] @ scaling.centre
        self.dropped_ = [design.names[column] for column in np.delete(np.arange(len(design.names)), scaling.kept)]
        if self.dropped_:
            warn(
                "collinear_columns",
                f"Dropped constant or collinear columns: {listing(self.dropped_)}. The fit is as without them.",
                columns=self.dropped_,
            )

    def _keep_errors(self, terms: np.ndarray, point: _Point, total: float, cluster: np.ndarray | None) -> None:
        scaling, size = self._scaling, len(point.score)
        if cluster is None:
            spread = np.zeros((size, size))
            for rows in slices(terms.shape[1], _BLOCK):
                scores = (point.residuals[:, None, rows] * terms[:, rows]).reshape(size, -1)
                spread += scores @ scores.T
        else:
            sums = np.hstack([group_sum(cluster, (terms * one).T, int(cluster.max()) + 1) for one in point.residuals])
            spread = sums.T @ sums
        one_arm = np.diag(np.append(1, 1 / scaling.scale))
        one_arm[0, 1:] = -scaling.centre / scaling.scale
        unscale = np.kron(np.eye(len(point.residuals)), one_arm)
        bread = unscale @ invert(point.information)
        self.covariance_ = bread @ spread @ bread.T
        self._model_error = np.sqrt(np.maximum(np.diag(bread @ unscale.T), 0) / total)


def _terms(scaling: Scaling, design: Design) -> np.ndarray:
    """The intercept and the standardised columns, as terms by rows."""
    terms = np.ones((len(scaling.kept) + 1, len(design)))
    terms[1:] = scaling(design).T
    return terms


def _point(terms: np.ndarray, arm: np.ndarray, weights: np.ndarray, coef: np.ndarray) -> _Point:
    others, width = coef.shape
    value, score, information = 0.0, np.zeros_like(coef), np.zeros((others, width, others, width))
    residuals = np.empty((others, len(arm)))
    for rows in slices(len(arm), _BLOCK):
        block, weight = terms[:, rows], weights[rows]
        logits, had = coef @ block, arm[rows] == np.arange(1, others + 1)[:, None]
        largest = logits.max(axis=0, initial=0)
        odds = np.exp(logits - largest)
        total = np.exp(-largest) + odds.sum(axis=0)
        chances = odds / total
        value += weight @ ((logits * had).sum(axis=0) - largest - np.log(total))
        residuals[:, rows] = weight * (had - chances)
        score += residuals[:, rows] @ block.T
        for one, other in combinations_with_replacement(range(others), 2):
            covariance = weight * chances[one] * ((one == other) - chances[other])
            information[one, :, other] += (block * covariance) @ block.T
            information[other, :, one] = information[one, :, other]
    return _Point(value, score.ravel(), information.reshape(coef.size, coef.size), residuals)
