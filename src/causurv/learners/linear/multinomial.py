"""Multinomial logistic regression of the treatment, and its likelihood, which imputation shares."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator

from causurv.data.design.matrix import Design
from causurv.input_types import Label, Labels, Numbers, Predictors
from causurv.learners.linear.base import report_dropped, standard_errors, wald_table
from causurv.learners.linear.newton import (
    NO_INFORMATION,
    Point,
    independent,
    invert,
    maximise,
    robust_covariance,
    warn_diverging,
)
from causurv.learners.linear.standardised import Scaling
from causurv.learners.training import Response, Training, prediction_matrix
from causurv.runtime.threads import slices

_BLOCK = 8192  # Rows whose products stay in the processor's cache.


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
        likelihood = MultinomialLikelihood(terms, arm, len(self.labels), weights)
        change, point, _, diverging = maximise(
            lambda change: likelihood.at(start.ravel() + change), likelihood.at(start.ravel())
        )
        self._keep(training.design, scaling, start + change.reshape(start.shape))
        warn_diverging(
            [self.feature_names_in_[column] for column in scaling.kept],
            diverging.reshape(start.shape)[:, 1:].max(axis=0),
            "they separate the arms, so some subjects have a probability of 0 or 1",
        )

        def scores(part: slice) -> np.ndarray:
            products = np.multiply(point.residuals.T[part, :, None], terms.T[part, None], order="C")
            return np.asarray(products.reshape(-1, start.size))

        to_original = np.kron(np.eye(others), scaling.to_original())
        bread = to_original @ invert(point.information)
        middle = robust_covariance(scores, training.codes(cluster, "cluster"), likelihood.parts)
        self.covariance_ = bread @ middle @ bread.T
        self._model_error = standard_errors(bread @ to_original.T / total)
        return self

    def predict_proba(self, X: Predictors) -> np.ndarray:
        """The probability of each arm, in the order of `classes_`."""
        return class_probabilities(self._standardised, _terms(self._scaling, prediction_matrix(self, X))).T

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Each arm's log odds ratios against the reference, with robust errors, as in `Logistic.coefficients`."""
        kept = self._scaling.kept
        terms = ["Intercept", *(self.feature_names_in_[column] for column in kept)]
        table = pd.DataFrame({"term": [f"{arm}: {term}" for arm in self.labels[1:] for term in terms]})
        table["estimate"] = np.column_stack([self.intercept_, self.coef_[:, kept]]).ravel()
        return wald_table(table, standard_errors(self.covariance_), level).assign(model_std_error=self._model_error)

    def deviations(self, training: Training, design: Design, by_log: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """How each training row moves statistics through the fit: its weight times the derivative in it.

        For row i of `design`, statistic s has the derivative by_log[i, s] * slopes[i, a] in the log odds of arm a + 1.
        """
        terms, predicted = _terms(self._scaling, training.design), _terms(self._scaling, design)
        likelihood = MultinomialLikelihood(terms, training.response.values, len(self.labels), training.weights)
        point = likelihood.at(self._standardised.ravel())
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
        self.dropped_ = report_dropped(design.names, scaling)


def _terms(scaling: Scaling, design: Design) -> np.ndarray:
    """The intercept and the standardised columns, as terms by rows."""
    terms = np.ones((len(scaling.kept) + 1, len(design)))
    terms[1:] = scaling(design).T
    return terms


@dataclass(frozen=True)
class MultinomialPoint(Point):
    """`residuals` come with the information. They are weighted, and laid out as the later classes by rows."""

    residuals: np.ndarray


class MultinomialLikelihood:
    """The weighted sum of the log probability of each row's class, less `ridge` b'b / 2 for a normal prior.

    `terms` is terms by rows, and `codes` numbers the rows' classes from 0. The coefficients b are those of the log
    odds of each later class against the first, end to end.
    """

    def __init__(
        self, terms: np.ndarray, codes: np.ndarray, classes: int, weights: np.ndarray, ridge: float = 0.0
    ) -> None:
        self.terms, self.weights, self.ridge = terms, weights, ridge
        self.observed = codes == np.arange(1, classes)[:, None]
        self.parts = slices(len(codes), _BLOCK)

    def at(self, coef: np.ndarray, with_information: bool = True) -> MultinomialPoint:
        """Evaluate the likelihood, its score and, if asked, its information."""
        others, width = len(self.observed), len(self.terms)
        value, score = -self.ridge * (coef @ coef) / 2, -self.ridge * coef
        information = self.ridge * np.eye(len(coef)) if with_information else NO_INFORMATION
        residuals = np.empty((others, len(self.weights) if with_information else 0))
        for part in self.parts:
            terms, weights, observed = self.terms[:, part], self.weights[part], self.observed[:, part]
            logits = coef.reshape(others, width) @ terms
            largest = logits.max(axis=0, initial=0)
            odds = np.exp(logits - largest)
            total = np.exp(-largest) + odds.sum(axis=0)
            probabilities = odds / total
            value += weights @ ((logits * observed).sum(axis=0) - largest - np.log(total))
            residual = weights * (observed - probabilities)
            score += (residual @ terms.T).ravel()
            if with_information:
                residuals[:, part] = residual
                by_class = information.reshape(others, width, others, width)
                for one, other in combinations_with_replacement(range(others), 2):
                    covariance = weights * probabilities[one] * ((one == other) - probabilities[other])
                    by_class[one, :, other] += (terms * covariance) @ terms.T
                    by_class[other, :, one] = by_class[one, :, other]
        return MultinomialPoint(value, score, information, residuals)


def class_probabilities(coef: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The probabilities of all classes, as classes by rows."""
    logits = np.vstack([np.zeros(terms.shape[1]), coef.reshape(-1, len(terms)) @ terms])
    return np.asarray(special.softmax(logits, axis=0))
