"""Multinomial logistic regression of the treatment, and its likelihood, which imputation shares."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from causurv.data.design.matrix import Design
from causurv.input_types import Label, Labels, Numbers, Predictors
from causurv.learners.linear.base import report_dropped, standard_errors, wald_table
from causurv.learners.linear.newton import (
    NO_INFORMATION,
    Point,
    independent,
    invert,
    maximise_in_few_passes,
    warn_diverging,
)
from causurv.learners.linear.scores import squared_scores
from causurv.learners.linear.standardised import Blocks, Scaling, in_terms
from causurv.learners.sklearn_api import BaseEstimator
from causurv.learners.training import Response, Training, prediction_matrix
from causurv.runtime.threads import thread_map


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
        blocks = Blocks.of(training.design, scaling, intercept=True)
        gram = blocks.gram(weights)
        estimable = independent(gram, 1.0)
        scaling, blocks = scaling.only(estimable[1:] - 1), blocks.only(estimable)
        start = np.zeros((others, blocks.size))
        shares = np.bincount(arm.astype(int), weights)
        start[:, 0] = np.log(shares[1:] / shares[0])
        likelihood = MultinomialLikelihood(blocks, arm, len(self.labels), weights, origin=start.ravel())
        # Everyone starts with the same chances, so the information is a multiple of the Gram matrix.
        information = np.kron(
            np.diag(shares[1:]) - np.outer(shares[1:], shares[1:]), gram[np.ix_(estimable, estimable)]
        )
        first = replace(likelihood.at(np.zeros(start.size), with_information=False), information=information)
        change, point, _, diverging = maximise_in_few_passes(likelihood, first)
        self._keep(training.design, scaling, start + change.reshape(start.shape))
        warn_diverging(
            [self.feature_names_in_[column] for column in scaling.kept],
            diverging.reshape(start.shape)[:, 1:].max(axis=0),
            "they separate the arms, so some subjects have a probability of 0 or 1",
        )
        to_original = np.kron(np.eye(others), scaling.to_original())
        bread = to_original @ invert(point.information)
        middle = squared_scores([blocks] * others, likelihood.residuals(change), training.codes(cluster, "cluster"))
        self.covariance_ = bread @ middle @ bread.T
        self._model_error = standard_errors(bread @ to_original.T / total)
        return self

    def predict_proba(self, X: Predictors) -> np.ndarray:
        """The probability of each arm, in the order of `classes_`."""
        return class_probabilities(self._standardised, self._blocks(prediction_matrix(self, X))).T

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
        blocks, predicted, coef = self._blocks(training.design), self._blocks(design), self._standardised.ravel()
        likelihood = MultinomialLikelihood(blocks, training.response.values, len(self.labels), training.weights)
        gradient = np.vstack([predicted.total(by_log * slope[:, None]) for slope in slopes.T])
        directions = np.split(invert(likelihood.at(coef).information) @ gradient, slopes.shape[1])
        deviations = np.zeros((len(training.weights), by_log.shape[1]))
        for residuals, direction in zip(likelihood.residuals(coef), directions):
            deviations += residuals[:, None] * blocks.predictor(direction)
        return deviations

    def _blocks(self, design: Design) -> Blocks:
        return Blocks.of(design, self._scaling, intercept=True)

    def _keep(self, design: Design, scaling: Scaling, standardised: np.ndarray) -> None:
        self.feature_names_in_, self.n_features_in_ = design.names, len(design.names)
        self.classes_ = list(self.labels)
        self._scaling, self._standardised = scaling, standardised
        self.coef_ = np.zeros((len(standardised), len(design.names)))
        self.coef_[:, scaling.kept] = standardised[:, 1:] / scaling.scale
        self.intercept_ = standardised[:, 0] - self.coef_[:, scaling.kept] @ scaling.centre
        self.dropped_ = report_dropped(design.names, scaling)


@dataclass(frozen=True)
class MultinomialLikelihood:
    """The weighted sum of the log probability of each row's class, less `ridge` b'b / 2 for a normal prior.

    `codes` numbers the rows' classes from 0. The coefficients b are those of the log odds of each later class against
    the first, end to end. The methods take their difference from `origin`.
    """

    blocks: Blocks
    codes: np.ndarray
    classes: int
    weights: np.ndarray
    ridge: float = 0.0
    origin: np.ndarray | float = 0.0

    def at(self, coef: np.ndarray, with_information: bool = True) -> Point:
        """Evaluate the likelihood, its score and, if asked, its information."""
        coef = coef + self.origin

        def share(part: slice) -> Point:
            blocks, weights = self.blocks.rows(part), self.weights[part]
            value, chances, residuals = self._fitted(coef, part)
            score, information = blocks.total(residuals.T).T.ravel(), NO_INFORMATION
            if with_information:
                stored = blocks.stored_grams(lambda j, k: weights * chances[j] * ((j == k) - chances[k]), len(chances))
                information = in_terms([blocks] * len(chances), stored)
            return Point(value, score, information)

        prior = self.ridge * np.eye(len(coef)) if with_information else NO_INFORMATION
        return self.blocks.add_up(share) + Point(-self.ridge * (coef @ coef) / 2, -self.ridge * coef, prior)

    def residuals(self, coef: np.ndarray) -> np.ndarray:
        """The weighted residuals, as the later classes by rows."""
        return np.hstack(list(thread_map(lambda part: self._fitted(coef + self.origin, part)[2], self.blocks.parts)))

    def _fitted(self, coef: np.ndarray, part: slice) -> tuple[float, np.ndarray, np.ndarray]:
        """A part's log-likelihood, and its probabilities and weighted residuals of the later classes."""
        weights, observed = self.weights[part], self.codes[part] == np.arange(1, self.classes)[:, None]
        logits = _logits(coef, self.blocks.rows(part))
        largest = logits.max(axis=0, initial=0)
        odds = np.exp(logits - largest)
        total = np.exp(-largest) + odds.sum(axis=0)
        chances = odds / total
        value = weights @ ((logits * observed).sum(axis=0) - largest - np.log(total))
        return float(value), chances, weights * (observed - chances)


def class_probabilities(coef: np.ndarray, blocks: Blocks) -> np.ndarray:
    """The probabilities of all classes, as classes by rows."""
    return np.asarray(special.softmax(np.vstack([np.zeros(len(blocks.design)), _logits(coef, blocks)]), axis=0))


def _logits(coef: np.ndarray, blocks: Blocks) -> np.ndarray:
    """The log odds against the first class, as the later classes by rows."""
    return np.ascontiguousarray(blocks.predictor(coef.reshape(-1, blocks.size).T).T)
