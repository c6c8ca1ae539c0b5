"""Logistic regression."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin

from causurv.data.design import Design
from causurv.errors import InputError, listing
from causurv.learners.lasso.losses import Loss
from causurv.learners.linear import LinearLearner
from causurv.learners.newton import Scaling, independent, invert, maximise, warn_unsettled
from causurv.learners.training import Response, Training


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

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, the second column being that of `classes_[1]`."""
        logit = self._predictor(X) + self._offset
        return np.column_stack([special.expit(-logit), special.expit(logit)])

    def predict(self, X: Any) -> np.ndarray:
        """The likelier class."""
        return np.asarray(self.classes_[self.predict_proba(X).argmax(axis=1)])

    def _response(self, y: Any) -> Response:
        if isinstance(y, Response):
            return y
        classes, codes = np.unique(np.asarray(y), return_inverse=True)
        if len(classes) != 2 or np.ndim(y) != 1:
            raise InputError(f"y must be one column with two classes, but it holds {listing(classes)}.")
        self.classes_ = classes
        return Response(codes.astype(float))

    def _fit_freely(self, training: Training, cluster: np.ndarray | None) -> None:
        y, total = training.response.values, training.weights.sum()
        weights = training.weights / total
        scaling = Scaling.of(training.design, weights)
        matrix = _with_intercept(scaling(training.design))
        estimable = independent((matrix.T * weights) @ matrix, 1.0)
        if len(estimable) < matrix.shape[1]:
            scaling, matrix = scaling.only(estimable[1:] - 1), matrix[:, estimable]
        coef, point, unsettled = maximise(
            lambda coef: _point(matrix, y, weights, coef), _point(matrix, y, weights, np.zeros(len(estimable)))
        )
        self._keep(training.design, scaling, coef[1:])
        self._finish(training, coef[0])
        self._report_dropped()
        warn_unsettled(
            [name for name, loose in zip(self._terms()[0][1:], unsettled[1:]) if loose],
            "they separate the classes, so some subjects have a probability of 0 or 1",
        )
        unscale = np.diag(np.append(1, 1 / scaling.scale))
        unscale[0, 1:] = -scaling.centre / scaling.scale
        inverse = invert(point.information)
        self._keep_errors(point.residual[:, None] * (matrix @ inverse), inverse / total, cluster, unscale)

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
    return _Point(value, residual @ matrix, (matrix.T * (weights * tail / (1 + tail) ** 2)) @ matrix, residual)
