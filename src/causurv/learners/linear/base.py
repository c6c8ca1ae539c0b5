"""What the linear models share: the penalty, the linear predictor and the coefficient table."""

from collections.abc import Iterable, Sequence
from typing import ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from causurv.data.design.matrix import Design
from causurv.errors import InputError, listing
from causurv.input_types import Labels, Numbers, Predictors
from causurv.learners.lasso.losses import Loss
from causurv.learners.lasso.path import Problem, Solution, cross_fit, solve
from causurv.learners.linear.standardised import Scaling
from causurv.learners.sklearn_api import BaseEstimator, Tags, clone
from causurv.learners.training import Response, Target, Training, prediction_matrix
from causurv.remarks import warn

_FEWEST_FOLDS_TO_SHARE = 5

# One column or several, each by its name or its position.
ColumnChoice: TypeAlias = str | int | Iterable[str | int]


class LinearLearner(BaseEstimator):
    """A model with a linear predictor, fitted without a penalty or with that of the elastic net."""

    _loss: ClassVar[Loss]

    def __init__(
        self,
        *,
        penalty: float | str | None = None,
        l1_ratio: float = 1.0,
        unpenalized: ColumnChoice | None = None,
        folds: int = 10,
        random_state: int | None = None,
    ) -> None:
        self.penalty = penalty
        self.l1_ratio = l1_ratio
        self.unpenalized = unpenalized
        self.folds = folds
        self.random_state = random_state

    def fit(
        self, X: Predictors, y: Target, sample_weight: Numbers | None = None, *, cluster: Labels | None = None
    ) -> Self:
        """Fit the model. `cluster` labels rows whose errors are related, for the robust errors."""
        training = Training.of(X, self._response(y), sample_weight)
        if self.penalty is None:
            self._fit_unpenalised(training, training.codes(cluster, "cluster"))
        else:
            rng = np.random.default_rng(self.random_state or 0)
            solution = solve(self._problem(training), self.penalty, self.folds, training.codes(cluster, "cluster"), rng)
            self._keep_penalised(training, solution)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags

    def _fit_each_fold(self, X: Design, y: Response, weights: np.ndarray, fold: np.ndarray) -> list[Self] | None:
        """One fit without each fold, tuned on the other folds; None if that saves no work."""
        if self.penalty != "cv" or len(mass := np.bincount(fold, weights)) < _FEWEST_FOLDS_TO_SHARE or not mass.all():
            return None
        training = Training.of(X, self._response(y), weights)
        fold = fold[training.rows]
        models = []
        for held_out, solution in enumerate(cross_fit(self._problem(training), fold)):
            models.append(clone(self))
            models[-1]._keep_penalised(training.subset(np.flatnonzero(fold != held_out)), solution)
        return models

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients with robust (sandwich) standard errors, intervals and p-values.

        A penalised fit lists the selected columns and has no errors. `model_std_error` takes the model to
        be right and the weights to be counts.
        """
        terms, estimate = self._terms()
        table = pd.DataFrame({"term": terms, "estimate": estimate})
        if self.penalty is not None:
            return table
        return wald_table(table, standard_errors(self.covariance_), level).assign(model_std_error=self._model_error)

    def _terms(self) -> tuple[list[str], np.ndarray]:
        return self._kept_names(), self.coef_[self._scaling.kept]

    def _kept_names(self) -> list[str]:
        return [self.feature_names_in_[column] for column in self._scaling.kept]

    def _standardised_coef(self) -> np.ndarray:
        return np.asarray(self.coef_[self._scaling.kept] * self._scaling.scale)

    def _predictor(self, X: Predictors) -> np.ndarray:
        """The linear predictor, measured from the training centre."""
        design, scaling = prediction_matrix(self, X), self._scaling
        origin = np.zeros(len(self.coef_))
        origin[scaling.kept] = scaling.centre
        return design.times(self.coef_, origin)

    def _keep(self, design: Design, scaling: Scaling, standardised: np.ndarray) -> None:
        """Store coefficients that were fitted on the standardised columns."""
        self.feature_names_in_ = design.names
        self.n_features_in_ = len(design.names)
        self._scaling = scaling
        self.coef_ = np.zeros(len(design.names))
        self.coef_[scaling.kept] = standardised / scaling.scale

    def _report_dropped(self) -> None:
        self.dropped_ = report_dropped(self.feature_names_in_, self._scaling)

    def _keep_errors(self, inverse: np.ndarray, middle: np.ndarray, model_based: np.ndarray | None) -> None:
        """Store the errors of the standardised coefficients, which begin with the intercept if the model has one.

        Their robust covariance is `inverse` `middle` `inverse`', and `model_based` is that of a true model.
        """
        to_original = self._scaling.to_original()
        to_original = to_original if len(to_original) == len(inverse) else to_original[1:, 1:]
        bread = to_original @ inverse
        self.covariance_ = bread @ middle @ bread.T
        self._model_error = np.full(len(to_original), np.nan)
        if model_based is not None:
            self._model_error = standard_errors(to_original @ model_based @ to_original.T)

    def _problem(self, training: Training) -> Problem:
        if not isinstance(self.l1_ratio, int | float) or not 0 < self.l1_ratio <= 1:
            raise InputError(f"l1_ratio={self.l1_ratio!r} must be above 0 and at most 1, which is the lasso.")
        names = training.design.names
        free = np.zeros(len(names), dtype=bool)
        wanted = [] if self.unpenalized is None else self.unpenalized
        if isinstance(wanted, str | int):
            wanted = [wanted]
        for column in wanted:
            if column not in (names if isinstance(column, str) else range(len(names))):
                raise InputError(f"unpenalized names {column!r}, but the columns are {listing(names)}.")
            free[names.index(column) if isinstance(column, str) else column] = True
        return Problem.of(training, self._loss, free, self.l1_ratio)

    def _keep_penalised(self, training: Training, solution: Solution) -> None:
        kept = np.flatnonzero(solution.coef)
        self._keep(training.design, Scaling(kept, solution.centre[kept], np.ones(len(kept))), solution.coef[kept])
        self.selected_ = [training.design.names[column] for column in kept]
        self.penalty_ = solution.penalty
        self.cv_ = solution.curve
        self._finish(training, solution.offset)

    def _response(self, y: Target) -> Response:
        raise NotImplementedError

    def _fit_unpenalised(self, training: Training, cluster: np.ndarray | None) -> None:
        raise NotImplementedError

    def _finish(self, training: Training, offset: float) -> None:
        """Fit the intercept or the baseline hazard, given the coefficients."""
        self._offset = offset
        self.intercept_ = float(offset - self._scaling.centre @ self.coef_[self._scaling.kept])


def report_dropped(names: Sequence[str], scaling: Scaling) -> list[str]:
    """Warn of the columns that a fit left out, and return their names."""
    kept = set(scaling.kept.tolist())
    dropped = [name for column, name in enumerate(names) if column not in kept]
    if dropped:
        warn(
            "collinear_columns",
            f"Dropped constant or collinear columns: {listing(dropped)}. The fit is as without them.",
            columns=dropped,
        )
    return dropped


def standard_errors(covariance: np.ndarray) -> np.ndarray:
    """The roots of the variances, which rounding may have left just below zero."""
    return np.asarray(np.sqrt(np.maximum(np.diag(covariance), 0)))


def wald_table(table: pd.DataFrame, error: np.ndarray, level: float) -> pd.DataFrame:
    """Add normal intervals and p-values to a table with a column `estimate`."""
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise InputError(f"level={level!r} must be between 0 and 1, such as 0.95.")
    estimate, margin = table["estimate"].to_numpy(), special.ndtri((1 + level) / 2) * error
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where((estimate == 0) & (error == 0), 0, np.abs(estimate) / error)
    return table.assign(
        std_error=error, conf_low=estimate - margin, conf_high=estimate + margin, p_value=2 * special.ndtr(-z)
    )
