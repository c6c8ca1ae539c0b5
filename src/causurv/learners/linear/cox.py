"""Cox regression, and its special and general cases: Nelson-Aalen, the rate model and the stratified model."""

from dataclasses import replace
from typing import Self, cast

import numpy as np
import pandas as pd

from causurv.counts import Count
from causurv.data.design.matrix import Design
from causurv.data.design.packed import PackedDesign
from causurv.errors import InputError, choose, listing
from causurv.input_types import Label, Labels, Numbers, Predictors, Times
from causurv.learners.hazard import HazardPredictions, increasing, regroup
from causurv.learners.lasso.losses import Loss
from causurv.learners.linear.base import ColumnChoice, LinearLearner
from causurv.learners.linear.newton import independent, invert, maximise_in_few_passes, warn_diverging
from causurv.learners.linear.partial_likelihood import LINKS, LOG_RANGE, Fitted, PartialLikelihood, log_link
from causurv.learners.linear.standardised import Blocks, Scaling
from causurv.learners.sklearn_api import BaseEstimator, clone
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
        design, response, total = training.design, training.response, training.weights.sum()
        weights, scaling = training.weights / total, Scaling.of(design, training.weights)
        ties = self.ties if self.link == "exp" else "breslow"
        likelihood = PartialLikelihood(Blocks.of(design, scaling), response, weights, strata, ties, "exp")
        first = likelihood.at(np.zeros(len(scaling.kept)))  # Its information shows aliasing for any link.
        estimable = independent(first.information, max(likelihood.mass.sum(), 1e-300))
        scaling, likelihood.blocks, first = (
            scaling.only(estimable),
            likelihood.blocks.only(estimable),
            first.only(estimable),
        )
        if self.link != "exp":  # No baseline absorbs a shift of the covariates, so they are not centred.
            scaling = replace(scaling, centre=np.zeros(len(estimable)))
            likelihood = PartialLikelihood(Blocks.of(design, scaling), response, weights, strata, self.ties, self.link)
            first = likelihood.at(np.zeros(len(estimable)))
        subsample = likelihood.subsample if response.start is None else None  # It would cut subjects' rows apart.
        coef, point, _, diverging = maximise_in_few_passes(likelihood, first, subsample)
        self._keep(design, scaling, coef)
        fitted = likelihood.fitted(likelihood.blocks.predictor(coef))
        self._keep_baseline(likelihood, fitted)
        self._review(len(likelihood.failed), diverging)
        inverse = invert(point.information)
        middle = likelihood.scores(fitted).squared(cluster) if len(coef) else inverse
        self._keep_errors(inverse, middle, inverse / total)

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
        no_terms = Blocks.plain(np.empty((len(training.weights), 0)))
        likelihood = PartialLikelihood(no_terms, training.response, training.weights, None, "breslow", "exp")
        self._keep_baseline(likelihood, likelihood.fitted(self._predictor(training.design)))

    def _keep_baseline(self, likelihood: PartialLikelihood, fitted: Fitted) -> None:
        self.event_times_ = likelihood.times
        self._jumps, self._stratum, self._shift = likelihood.jumps(fitted), likelihood.stratum, fitted.shift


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
    slope = None if model.link == "exp" else log_link(model.link, model._predictor(design))[1]
    return Blocks.of(design, model._scaling).total(by_log_relative if slope is None else (by_log_relative.T * slope).T)


class CoxDeviations:
    """How each training row moves statistics through an unpenalised fit: weight times the derivative in it."""

    def __init__(self, model: Cox, training: Training) -> None:
        blocks, coef = Blocks.of(training.design, model._scaling), model._standardised_coef()
        self._likelihood = PartialLikelihood(blocks, training.response, training.weights, None, model.ties, model.link)
        self._inverse = invert(self._likelihood.at(coef).information)
        self._fitted = self._likelihood.fitted(blocks.predictor(coef))
        self._scores = self._likelihood.scores(self._fitted)

    def __call__(self, gradient: np.ndarray, times: np.ndarray, by_log_jump: np.ndarray) -> np.ndarray:
        """`gradient` comes from `coefficient_gradient`. `by_log_jump` has the statistics' derivatives in the
        log of the baseline's jump at each of `times`, which must hold every event time up to their last.
        """
        by_own_jump = by_log_jump
        if not np.array_equal(times, self._likelihood.times):
            place = np.searchsorted(times, self._likelihood.times)
            by_own_jump = by_log_jump.take(place, axis=0, mode="clip") * (place < len(times))[:, None]
        deviations, indirect = self._likelihood.through_baseline(self._fitted, by_own_jump)
        deviations += self._scores.along(self._inverse @ (gradient + indirect))
        return deviations


class StratifiedCox(HazardPredictions, BaseEstimator):
    """`model` with a baseline for each pattern of the indicators in `columns`, which get no coefficients."""

    def __init__(self, model: Cox, columns: tuple[int, ...]) -> None:
        self.model = model
        self.columns = columns

    def fit(self, X: Design, y: Response, sample_weight: np.ndarray, *, cluster: np.ndarray | None = None) -> Self:
        """Fit the model within the strata of the rows that have weight."""
        self.feature_names_in_ = X.names
        covariates, codes, labels = self._split(X)
        rows = np.flatnonzero(sample_weight)
        self.model_ = clone(self.model).fit(
            covariates.rows(rows),
            y.rows(rows),
            sample_weight[rows],
            cluster=None if cluster is None else cluster[rows],
            strata=np.array(labels, dtype=object)[codes[rows]],
        )
        self.event_times_ = np.unique(self.model_.event_times_)
        return self

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, which all strata share."""
        return self.model_.coefficients(level)

    def hazard_increments(self, X: Predictors, times: Times) -> np.ndarray:
        """Each row's relative hazard times the growth of its stratum's baseline."""
        covariates, codes, labels = self._split(prediction_matrix(self, X))
        baselines = self._baselines(labels, increasing(times))
        return np.asarray(relative_hazard(self.model_, covariates)[:, None] * baselines[codes])

    def factors(self, design: Design, times: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The baseline increments and the relative hazards of rows of one stratum, or None if they are of several."""
        covariates, _, labels = self._split(design)
        if len(labels) != 1:
            return None
        return self._baselines(labels, times)[0], relative_hazard(self.model_, covariates)

    def _baselines(self, labels: list[str], times: np.ndarray) -> np.ndarray:
        if unseen := [label for label in labels if label not in self.model_.strata_]:
            raise InputError(
                f"The strata {listing(unseen)} have no subjects in an arm, fold or resample, and so no baseline "
                "hazard. Merge small strata, or write C() for strata()."
            )
        return np.array([baseline_increments(self.model_, times, label) for label in labels])

    def _split(self, design: Design) -> tuple[Design, np.ndarray, list[str]]:
        """The other columns, each row's stratum, and the strata by the names of their indicators."""
        indicators = PackedDesign.of(design, np.array(self.columns))
        codes, examples = indicators.patterns()
        names = np.array(indicators.names, dtype=object)
        labels = [" & ".join(names[pattern != 0]) or "reference" for pattern in indicators.rows(examples).matrix]
        return design.columns(np.delete(np.arange(len(design.names)), self.columns)), codes, labels
