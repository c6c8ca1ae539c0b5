"""Logistic regression."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from causurv.data.design.matrix import Design
from causurv.errors import InputError, listing
from causurv.input_types import Predictors
from causurv.learners.lasso.losses import Loss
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
from causurv.learners.sklearn_api import ClassifierMixin, Tags
from causurv.learners.training import Response, Target, Training
from causurv.runtime.threads import thread_map


class Logistic(ClassifierMixin, LinearLearner):
    """Logistic regression, unpenalised by default, with a coefficient table.

    Constant and collinear columns are dropped and named in a warning, as are columns that separate the
    classes.

    Parameters
    ----------
    penalty : None, float or "cv"
        The elastic-net penalty on standardised columns, in glmnet's scale, or "cv" to cross-validate it.
    l1_ratio : float
        The lasso's share of the penalty.
    unpenalized : list of names or positions, optional
        Columns that are never shrunk.
    folds : int
        Folds of the cross-validation.
    random_state : int, optional
        Seed of those folds. Inside an estimator it defaults to the estimator's seed, and otherwise to 0.

    Examples
    --------
    >>> cohort = cs.datasets.rotterdam()
    >>> model = cs.Logistic().fit(cohort[["age", "nodes"]], cohort["hormon"])
    >>> model.coefficients()["term"].tolist()
    ['Intercept', 'age', 'nodes']
    """

    _loss = Loss.LOGISTIC
    classes_ = np.array([0, 1])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def decision_function(self, X: Predictors) -> np.ndarray:
        """The log odds of `classes_[1]`."""
        return np.asarray(self._predictor(X) + self._offset)

    def predict_proba(self, X: Predictors) -> np.ndarray:
        """The probability of each class, the second column being that of `classes_[1]`."""
        logit = self.decision_function(X)
        return np.column_stack([special.expit(-logit), special.expit(logit)])

    def predict(self, X: Predictors) -> np.ndarray:
        """The likelier class."""
        return np.asarray(self.classes_[self.predict_proba(X).argmax(axis=1)])

    def _response(self, y: Target) -> Response:
        if isinstance(y, Response):
            return y
        labels = np.asarray(y)
        if labels.shape[1:] == (1,):
            from sklearn.utils.validation import column_or_1d

            labels = column_or_1d(labels, warn=True)
        if labels.ndim != 1:
            raise InputError(f"y should be a 1d array, one column with two classes, but its shape is {labels.shape}.")
        if pd.isna(labels).any() or (labels.dtype.kind == "f" and np.isinf(labels).any()):
            raise InputError("y has NaN or infinite values. Remove those rows.")
        classes, codes = np.unique(labels, return_inverse=True)
        if len(classes) != 2:
            continuous = labels.dtype.kind == "f" and (labels % 1).any()
            found = "continuous values" if continuous else "the classes"
            if len(classes) == 1:
                found = "one class"
            raise InputError(
                "Only binary classification is supported. "
                f"y must be one column with two classes, but it holds {found}: {listing(classes)}."
            )
        self.classes_ = classes
        return Response(codes.astype(float))

    def _fit_unpenalised(self, training: Training, cluster: np.ndarray | None) -> None:
        design, y, total = training.design, training.response.values, training.weights.sum()
        weights = training.weights / total
        scaling = Scaling.of(design, weights)
        likelihood = _Likelihood(Blocks.of(design, scaling, intercept=True), y, weights)
        first = likelihood.at(np.zeros(likelihood.blocks.size))
        estimable = independent(first.information, 0.25)  # At zero every row has the variance 1/4.
        likelihood.blocks = likelihood.blocks.only(estimable)
        coef, point, _, diverging = maximise_in_few_passes(likelihood, first.only(estimable), likelihood.subsample)
        self._keep(design, scaling.only(estimable[1:] - 1), coef[1:])
        self._finish(training, coef[0])
        self._report_dropped()
        reason = "they separate the classes, so some subjects have a probability of 0 or 1"
        warn_diverging(self._kept_names(), diverging[1:], reason)
        inverse = invert(point.information)
        middle = squared_scores([likelihood.blocks], likelihood.residuals(coef)[None], cluster)
        self._keep_errors(inverse, middle, inverse / total)

    def _terms(self) -> tuple[list[str], np.ndarray]:
        names, estimates = super()._terms()
        return ["Intercept", *names], np.append(self.intercept_, estimates)


@dataclass
class _Likelihood:
    """The sum of w (y x'b - log(1 + exp(x'b))) over rows x with weights w. The first coefficient is the intercept."""

    blocks: Blocks
    y: np.ndarray
    weights: np.ndarray

    def at(self, coef: np.ndarray, with_information: bool = True) -> Point:
        def share(part: slice) -> Point:
            blocks, weights = self.blocks.rows(part), self.weights[part]
            logit, odds, residuals = self._fitted(coef, part)
            value = weights @ (self.y[part] * logit - np.maximum(logit, 0) - np.log1p(odds))
            information = blocks.gram(weights * odds / (1 + odds) ** 2) if with_information else NO_INFORMATION
            return Point(value, blocks.total(residuals), information)

        return self.blocks.add_up(share)

    def residuals(self, coef: np.ndarray) -> np.ndarray:
        return np.concatenate(list(thread_map(lambda part: self._fitted(coef, part)[2], self.blocks.parts)))

    def _fitted(self, coef: np.ndarray, part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The logits, the odds of the less likely class, which cannot overflow, and the weighted residuals."""
        logit = self.blocks.rows(part).predictor(coef)
        odds = np.exp(-np.abs(logit))
        return logit, odds, self.weights[part] * (self.y[part] - np.where(logit > 0, 1, odds) / (1 + odds))

    def subsample(self, stride: int) -> Self:
        rows = slice(None, None, stride)
        return type(self)(self.blocks.rows(rows), self.y[rows], self.weights[rows] * stride)


def logistic_deviations(model: Logistic, training: Training, design: Design, by_logit: np.ndarray) -> np.ndarray:
    """How each training row moves statistics through an unpenalised fit: weight times the derivative in it.

    `by_logit` has the statistics' derivatives in the logit of each row of `design`.
    """
    blocks, predicted = (Blocks.of(one, model._scaling, intercept=True) for one in (training.design, design))
    likelihood = _Likelihood(blocks, training.response.values, training.weights)
    coef = np.append(model._offset, model._standardised_coef())
    deviations = blocks.predictor(invert(likelihood.at(coef).information) @ predicted.total(by_logit))
    deviations *= likelihood.residuals(coef)[:, None]
    return deviations
