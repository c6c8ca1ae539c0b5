"""Logistic regression."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import column_or_1d

from causurv.data.design.matrix import Design
from causurv.data.design.packed import PackedDesign
from causurv.errors import InputError, listing
from causurv.input_types import Predictors
from causurv.learners.lasso.losses import Loss
from causurv.learners.linear.base import LinearLearner
from causurv.learners.linear.blockwise import climb, is_large, standardise
from causurv.learners.linear.blockwise_likelihoods import LogisticBlocks
from causurv.learners.linear.newton import Scaling, independent, invert, maximise, warn_unsettled, weighted_gram
from causurv.learners.training import Response, Target, Training


class _Point(NamedTuple):
    value: float
    score: np.ndarray
    information: np.ndarray
    residual: np.ndarray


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

    def _fit_freely(self, training: Training, cluster: np.ndarray | None) -> None:
        if is_large(training):
            self._fit_in_blocks(training, cluster)
            return
        y, total = training.response.values, training.weights.sum()
        weights = training.weights / total
        scaling = Scaling.of(training.design, weights)
        matrix = _with_intercept(scaling(training.design))
        estimable = independent(weighted_gram(matrix, weights), 1.0)
        if len(estimable) < matrix.shape[1]:
            scaling, matrix = scaling.only(estimable[1:] - 1), matrix[:, estimable]
        coef, point, unsettled = maximise(
            lambda coef: _point(matrix, y, weights, coef), _point(matrix, y, weights, np.zeros(len(estimable)))
        )
        unscale, inverse = self._conclude(training, scaling, coef, unsettled), invert(point.information)
        self._keep_errors(point.residual[:, None] * (matrix @ inverse), inverse / total, cluster, unscale)

    def _fit_in_blocks(self, training: Training, cluster: np.ndarray | None) -> None:
        design, y, total = PackedDesign.of(training.design), training.response.values, training.weights.sum()
        weights = training.weights / total
        scaling = standardise(design, weights)
        likelihood = LogisticBlocks(design, scaling, y, weights)
        first = likelihood.at(np.zeros(len(scaling.kept) + 1))
        estimable = independent(first.information, 0.25)  # At zero every row has the variance 1/4.
        if len(estimable) < len(first.score):
            scaling = scaling.only(estimable[1:] - 1)
            likelihood = LogisticBlocks(design, scaling, y, weights)
            first = likelihood.at(np.zeros(len(estimable)))
        coef, point, unsettled = climb(likelihood, first)
        unscale, inverse = self._conclude(training, scaling, coef, unsettled), invert(point.information)
        self._keep_covariance(inverse @ likelihood.spread(coef, cluster) @ inverse, inverse / total, unscale)

    def _conclude(self, training: Training, scaling: Scaling, coef: np.ndarray, unsettled: np.ndarray) -> np.ndarray:
        """Store and review the coefficients. Returns the matrix that takes them to the columns' own units."""
        self._keep(training.design, scaling, coef[1:])
        self._finish(training, coef[0])
        self._report_dropped()
        warn_unsettled(
            [name for name, loose in zip(self._terms()[0][1:], unsettled[1:]) if loose],
            "they separate the classes, so some subjects have a probability of 0 or 1",
        )
        unscale = np.diag(np.append(1, 1 / scaling.scale))
        unscale[0, 1:] = -scaling.centre / scaling.scale
        return unscale

    def _terms(self) -> tuple[list[str], np.ndarray]:
        names, estimates = super()._terms()
        return ["Intercept", *names], np.append(self.intercept_, estimates)


def logistic_deviations(model: Logistic, training: Training, design: Design, by_logit: np.ndarray) -> np.ndarray:
    """How each training row moves statistics through an unpenalised fit: weight times the derivative in it.

    `by_logit` has the statistics' derivatives in the logit of each row of `design`.
    """
    scaling = model._scaling
    matrix = _with_intercept(scaling(training.design))
    coef = np.append(model._offset, model.coef_[scaling.kept] * scaling.scale)
    point = _point(matrix, training.response.values, training.weights, coef)
    gradient = _with_intercept(scaling(design)).T @ by_logit
    return np.asarray(point.residual[:, None] * (matrix @ (invert(point.information) @ gradient)))


def _with_intercept(matrix: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(matrix)), matrix])


def _point(matrix: np.ndarray, y: np.ndarray, weights: np.ndarray, coef: np.ndarray) -> _Point:
    logit = matrix @ coef
    tail = np.exp(-np.abs(logit))
    residual = weights * (y - np.where(logit > 0, 1, tail) / (1 + tail))
    value = weights @ (y * logit - np.maximum(logit, 0) - np.log1p(tail))
    return _Point(value, residual @ matrix, weighted_gram(matrix, weights * tail / (1 + tail) ** 2), residual)
