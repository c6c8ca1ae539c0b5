"""Cox regression, and its special and general cases: Nelson-Aalen, the rate model and the stratified model."""

from dataclasses import replace
from typing import Self, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from causurv.counts import Count
from causurv.data.design.matrix import Design
from causurv.data.design.packed import PackedDesign
from causurv.data.ordering import in_order
from causurv.errors import InputError, choose, listing
from causurv.input_types import Label, Labels, Numbers, Predictors, Times
from causurv.learners.hazard import HazardPredictions, increasing, regroup
from causurv.learners.lasso.losses import Loss
from causurv.learners.linear.base import ColumnChoice, LinearLearner
from causurv.learners.linear.newton import independent, invert, maximise, maximise_in_few_passes, warn_diverging
from causurv.learners.linear.partial_likelihood import (
    LINKS,
    LOG_RANGE,
    BlockPartialLikelihood,
    PartialLikelihood,
    PartialPoint,
    log_link,
)
from causurv.learners.linear.standardised import Blocks, Scaling, is_large
from causurv.learners.training import Response, Target, Training, prediction_matrix, right_censored, survival_response
from causurv.remarks import warn


class Cox(HazardPredictions, LinearLearner):
    """Proportional hazards regression: the hazard is exp(x'b) times a baseline.

    `y` is `(time, event)`, `(start, stop, event)` for rows at risk on (start, stop], or scikit-survival's
    structured array. Constant and collinear columns are dropped and named in a warning, as are
    coefficients that run to infinity.

    Parameters
    ----------
    ties : {"breslow", "efron"}
        How tied event times are handled. Penalised fits use Breslow's.
    penalty, l1_ratio, unpenalized, folds, random_state
        As for `Logistic`. Inside an estimator `unpenalized=None` leaves the treatment unpenalised.

    Examples
    --------
    >>> cohort = cs.datasets.rotterdam()
    >>> y = cohort["days"], cohort["event"] == "recurrence"
    >>> model = cs.Cox(ties="efron").fit(cohort[["hormon", "nodes"]], y)
    >>> model.predict_cumulative_hazard([[0, 3], [1, 3]], [365, 1826]).shape
    (2, 2)
    """

    _loss = Loss.COX
    link = "exp"

    def __init__(
        self,
        *,
        ties: str = "breslow",
        penalty: float | str | None = None,
        l1_ratio: float = 1.0,
        unpenalized: ColumnChoice | None = None,
        folds: int = 10,
        random_state: int | None = None,
    ) -> None:
        super().__init__(
            penalty=penalty, l1_ratio=l1_ratio, unpenalized=unpenalized, folds=folds, random_state=random_state
        )
        self.ties = ties

    def fit(
        self,
        X: Predictors,
        y: Target,
        sample_weight: Numbers | None = None,
        *,
        cluster: Labels | None = None,
        strata: Labels | None = None,
    ) -> Self:
        """Fit the model. `strata` labels rows that share a baseline, and `cluster` related rows."""
        choose("ties", self.ties, ["breslow", "efron"])
        if self.penalty is not None and (strata is not None or self.ties != "breslow"):
            raise InputError("A penalised Cox model has no strata and uses ties='breslow'. Leave those out.")
        self.strata_ = None if strata is None else pd.Index(pd.factorize(np.asarray(strata), sort=True)[1])
        if strata is None:
            return super().fit(X, y, sample_weight, cluster=cluster)
        training = Training.of(X, self._response(y), sample_weight)
        self._fit_unpenalised(training, training.codes(cluster, "cluster"), training.codes(strata, "strata"))
        return self

    def predict(self, X: Predictors) -> np.ndarray:
        """The linear predictor, which is 0 at the mean of the training rows."""
        return self._predictor(X)

    def hazard_increments(self, X: Predictors, times: Times, *, stratum: Label = None) -> np.ndarray:
        """The relative hazard of each row times the baseline's growth up to each of `times`."""
        return np.outer(relative_hazard(self, X), baseline_increments(self, increasing(times), stratum))

    def predict_cumulative_hazard(self, X: Predictors, times: Times, *, stratum: Label = None) -> np.ndarray:
        """The cumulative hazard at the increasing `times`, in one stratum if the fit had strata."""
        return np.cumsum(self.hazard_increments(X, times, stratum=stratum), axis=1)

    def predict_survival(self, X: Predictors, times: Times, *, stratum: Label = None) -> np.ndarray:
        """exp(-cumulative hazard). With competing risks this is not one minus the risk."""
        return np.asarray(np.exp(-self.predict_cumulative_hazard(X, times, stratum=stratum)))

    def _response(self, y: Target) -> Response:
        response = survival_response(y)
        return response if self.penalty is None else right_censored(response, "A penalised Cox model")

    def _fit_unpenalised(
        self, training: Training, cluster: np.ndarray | None, strata: np.ndarray | None = None
    ) -> None:
        plain = strata is None and training.response.start is None and (self.ties, self.link) == ("breslow", "exp")
        if plain and is_large(training.design) and training.response.values.any():
            self._fit_in_blocks(training, cluster)
            return
        total = training.weights.sum()
        likelihood = PartialLikelihood(training.response, training.weights / total, strata, self.ties, self.link)
        scaling = Scaling.of(training.design, training.weights, centred=self.link == "exp")
        matrix = scaling(training.design)
        first = likelihood.at(matrix, np.zeros(matrix.shape[1]))
        null = first if self.link == "exp" else _null_cox_point(training, strata, matrix)
        estimable = independent(null.information, max(likelihood.mass.sum(), 1e-300))
        if len(estimable) < matrix.shape[1]:
            scaling, matrix = scaling.only(estimable), np.ascontiguousarray(matrix[:, estimable])
            first = likelihood.at(matrix, np.zeros(len(estimable)))
        coef, point, _, diverging = maximise(lambda coef: likelihood.at(matrix, coef), first)
        self._keep(training.design, scaling, coef)
        self._keep_baseline(likelihood, point)
        self._review(len(likelihood.failed), diverging)
        inverse = invert(point.information)
        self._keep_errors(likelihood.scores(point) @ inverse, inverse / total, cluster)

    def _fit_in_blocks(self, training: Training, cluster: np.ndarray | None) -> None:
        order, total = in_order(training.response.stop), training.weights.sum()
        design, time = PackedDesign.of(training.design).rows(order), training.response.stop[order]
        events = training.response.values.astype(np.float32)[order]  # Exact, since they are small counts.
        weights, cluster = training.weights[order] / total, None if cluster is None else cluster[order]
        del order
        blocks = Blocks(design, Scaling.of_packed(design, weights), intercept=False)
        likelihood = BlockPartialLikelihood(blocks, time, events, weights)
        first = likelihood.at(np.zeros(len(blocks.basis)))
        estimable = independent(first.information, likelihood.mass.sum())
        if len(estimable) < len(first.score):
            likelihood.blocks = blocks = blocks.only(estimable)
            first = likelihood.at(np.zeros(len(estimable)))
        coef, point, _, diverging = maximise_in_few_passes(likelihood, first)
        self._keep(design, blocks.scaling, coef)
        baseline, inverse = likelihood.baseline(coef), invert(point.information)
        self.event_times_, self._jumps, self._shift = likelihood.times, baseline.jumps, baseline.shift
        self._stratum = np.zeros(len(baseline.jumps), dtype=np.int64)
        self._review(int(np.count_nonzero(events)), diverging)
        robust = likelihood.sandwich(inverse, baseline, cluster)
        self._keep_covariance(robust, inverse / total, np.diag(1 / blocks.scaling.scale))

    def _review(self, events: int, diverging: np.ndarray) -> None:
        """Warn of dropped columns, of coefficients that run off, and of too few events."""
        if events:
            self._report_dropped()
            reason = "some group of subjects has no events" if self.link == "exp" else "try link='exp'"
            warn_diverging(self._kept_names(), diverging, reason)
            if events <= len(diverging):
                warn(
                    "too_many_terms",
                    f"{len(diverging)} coefficients rest on "
                    + Count(events, "event")
                    + ". Use fewer terms or learners='lasso'.",
                    events=events,
                )

    def _finish(self, training: Training, offset: float) -> None:
        likelihood = PartialLikelihood(training.response, training.weights, None, "breslow", "exp")
        self._keep_baseline(likelihood, likelihood.at(self._predictor(training.design)[:, None], np.ones(1)))

    def _keep_baseline(self, likelihood: PartialLikelihood, point: PartialPoint) -> None:
        self.event_times_ = likelihood.times
        self._jumps, self._stratum, self._shift = likelihood.jumps(point), likelihood.stratum, point.shift


class NelsonAalen(Cox):
    """The Nelson-Aalen estimator, which ignores the covariates. An estimator fits it in each arm.

    Examples
    --------
    >>> model = cs.NelsonAalen().fit(None, ([1, 2, 2, 3], [1, 1, 0, 1]))
    >>> model.predict_cumulative_hazard(None, [1, 2]).round(3).tolist()
    [[0.25, 0.583]]
    """

    def __init__(self) -> None:
        super().__init__()

    def fit(
        self,
        X: Predictors,
        y: Target,
        sample_weight: Numbers | None = None,
        *,
        cluster: Labels | None = None,
        strata: Labels | None = None,
    ) -> Self:
        """Fit one curve, or one for each of `strata`. `X` may be None."""
        return super().fit(None, y, sample_weight, cluster=cluster, strata=strata)

    def _predictor(self, X: Predictors) -> np.ndarray:
        if X is None:
            return np.zeros(1)
        return np.zeros(len(X) if isinstance(X, Design) else np.shape(cast(np.ndarray, X))[0])


class RateModel(Cox):
    """The multiplicative rate model of recurrent events: the rate is h(x'b) times a baseline."""

    def __init__(self, *, link: str = "exp") -> None:
        super().__init__()
        self.link = choose("link", link, LINKS)


def relative_hazard(model: Cox, X: Predictors) -> np.ndarray:
    """Each row's factor on `baseline_increments`."""
    log_relative = log_link(model.link, model._predictor(X))[0]
    if np.isnan(log_relative).any():
        raise InputError("link='linear' gives some subjects a negative rate. Use link='exp' or 'softplus'.")
    return np.asarray(np.exp(np.clip(log_relative - model._shift, -LOG_RANGE, LOG_RANGE)))


def baseline_increments(model: Cox, times: np.ndarray, stratum: Label = None) -> np.ndarray:
    """The baseline hazard gained from just after one of `times` to the next."""
    labels = getattr(model, "strata_", None)
    if labels is None:
        return regroup(model.event_times_, model._jumps, times)
    if stratum not in labels:
        raise InputError(f"The model has a baseline for each of {listing(labels)}. Choose one with stratum=.")
    own = model._stratum == labels.get_loc(stratum)
    return regroup(model.event_times_[own], model._jumps[own], times)


def coefficient_gradient(model: Cox, design: Design, by_log_relative: np.ndarray) -> np.ndarray:
    """Turn derivatives in each row's log relative hazard into derivatives in the coefficients."""
    slope = log_link(model.link, model._predictor(design))[1]
    matrix = model._scaling(design)
    return np.asarray((matrix if slope is None else matrix * slope[:, None]).T @ by_log_relative)


class CoxDeviations:
    """How each training row moves statistics through an unpenalised fit: weight times the derivative in it."""

    def __init__(self, model: Cox, training: Training) -> None:
        self._likelihood = PartialLikelihood(training.response, training.weights, None, model.ties, model.link)
        point = self._likelihood.at(model._scaling(training.design), model._standardised_coef())
        self._coefficient_deviations = self._likelihood.scores(point) @ invert(point.information)
        self._point = replace(point, gradient=np.empty(0))

    def __call__(self, gradient: np.ndarray, times: np.ndarray, by_log_jump: np.ndarray) -> np.ndarray:
        """`gradient` comes from `coefficient_gradient`. `by_log_jump` has the statistics' derivatives in the
        log of the baseline's jump at each of `times`, which must hold every event time up to their last.
        """
        by_own_jump = by_log_jump
        if not np.array_equal(times, self._likelihood.times):
            place = np.searchsorted(times, self._likelihood.times)
            by_own_jump = by_log_jump.take(place, axis=0, mode="clip") * (place < len(times))[:, None]
        deviations, indirect = self._likelihood.through_baseline(self._point, by_own_jump)
        deviations += self._coefficient_deviations @ (gradient + indirect)
        return deviations


def _null_cox_point(training: Training, strata: np.ndarray | None, matrix: np.ndarray) -> PartialPoint:
    """The null fit with the exponential link, whose information shows aliasing for any link."""
    likelihood = PartialLikelihood(
        training.response, training.weights / training.weights.sum(), strata, "breslow", "exp"
    )
    return likelihood.at(matrix - matrix.mean(axis=0), np.zeros(matrix.shape[1]))


class StratifiedCox(HazardPredictions, BaseEstimator):
    """`model` with a baseline for each pattern of the indicators in `columns`, which get no coefficients."""

    def __init__(self, model: Cox, columns: tuple[int, ...]) -> None:
        self.model = model
        self.columns = columns

    def fit(self, X: Design, y: Response, sample_weight: np.ndarray, *, cluster: np.ndarray | None = None) -> Self:
        """Fit the model within the strata of the rows that have weight."""
        self.feature_names_in_ = X.names
        covariates, strata = self._split(X)
        rows = np.flatnonzero(sample_weight)
        self.model_ = clone(self.model).fit(
            covariates.rows(rows),
            y.rows(rows),
            sample_weight[rows],
            cluster=None if cluster is None else cluster[rows],
            strata=strata[rows],
        )
        self.event_times_ = np.unique(self.model_.event_times_)
        return self

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, which all strata share."""
        return self.model_.coefficients(level)

    def hazard_increments(self, X: Predictors, times: Times) -> np.ndarray:
        """Each row's relative hazard times the growth of its stratum's baseline."""
        covariates, strata = self._split(prediction_matrix(self, X))
        codes, labels = pd.factorize(strata)
        if unseen := [label for label in labels if label not in self.model_.strata_]:
            raise InputError(
                f"The strata {listing(unseen)} have no subjects in an arm, fold or resample, and so no baseline "
                "hazard. Merge small strata, or write C() for strata()."
            )
        baselines = np.array([baseline_increments(self.model_, increasing(times), label) for label in labels])
        return np.asarray(relative_hazard(self.model_, covariates)[:, None] * baselines[codes])

    def _split(self, design: Design) -> tuple[Design, np.ndarray]:
        """The other columns, and each row's stratum by the names of its indicators."""
        indicators = design.columns(self.columns)
        patterns, codes = np.unique(indicators.dense() != 0, axis=0, return_inverse=True)
        labels = [" & ".join(np.array(indicators.names)[pattern]) or "reference" for pattern in patterns]
        others = np.delete(np.arange(len(design.names)), self.columns)
        return design.columns(others), np.array(labels, dtype=object)[codes.ravel()]
