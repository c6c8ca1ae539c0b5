"""Lin and Ying's additive hazards regression."""

import numpy as np

from causurv.data.risk_sets import RiskSets, group_sum
from causurv.input_types import Predictors, Times
from causurv.learners.hazard import HazardPredictions, increasing, regroup
from causurv.learners.lasso.losses import Loss
from causurv.learners.linear.base import LinearLearner
from causurv.learners.linear.newton import independent, invert
from causurv.learners.linear.standardised import Scaling
from causurv.learners.training import Response, Target, Training, right_censored, survival_response


class AdditiveHazards(HazardPredictions, LinearLearner):
    """Additive hazards regression: the hazard is a baseline plus x'b, so b is in events per unit of time.

    b solves  sum_i integral (x_i - mean of x at risk) (dN_i - Y_i x_i'b dt) = 0.  Tied subjects share a
    risk set. Nothing keeps the fitted hazard positive. In the coefficient table `model_std_error` is Lin and
    Ying's usual sandwich, and `std_error` the one that holds when the model is wrong.

    Parameters
    ----------
    penalty, l1_ratio, unpenalized, folds, random_state
        As for `Logistic`, with the loss b'Hb / 2 - b'h of the equation above, per subject. In
        `hazard_difference` the treatment is penalised too, as in Hou, Bradic and Xu, except for the method
        "regression".

    Examples
    --------
    >>> cohort = cs.datasets.rotterdam()
    >>> y = cohort["days"] / 365.25, cohort["event"] == "recurrence"
    >>> bool(cs.AdditiveHazards().fit(cohort[["hormon", "nodes"]], y).coef_[0] < 0)
    True
    """

    _loss = Loss.ADDITIVE

    def predict(self, X: Predictors) -> np.ndarray:
        """The excess hazard x'b, which is 0 at the mean of the training rows."""
        return self._predictor(X)

    def hazard_increments(self, X: Predictors, times: Times) -> np.ndarray:
        """The cumulative hazard gained up to each of `times`. It is flat after follow-up ends."""
        times = increasing(times)
        followed = np.clip(times, 0, self._times[-1])
        drift = np.interp(followed, np.append(0, self._times), np.append(0, self._drift))
        baseline = regroup(self._times, self._jumps, times) - np.diff(drift, prepend=0)
        return np.asarray(baseline + np.outer(self._predictor(X), np.diff(followed, prepend=0)))

    def _response(self, y: Target) -> Response:
        return right_censored(survival_response(y), "AdditiveHazards")

    def _fit_unpenalised(self, training: Training, cluster: np.ndarray | None) -> None:
        weights = training.weights
        scaling = Scaling.of(training.design, weights)
        equation = LinYing(training, scaling(training.design))
        estimable = independent(equation.gram, max(weights @ training.response.stop, 1e-300))
        if len(estimable) < len(scaling.kept):
            scaling = scaling.only(estimable)
            equation = LinYing(training, scaling(training.design))
        self._keep(training.design, scaling, equation.coef)
        self._finish(training, 0.0)
        self._report_dropped()
        at_events = equation.event_deviations()
        model_covariance = (at_events.T / weights) @ at_events
        self._keep_errors(equation.deviations(), model_covariance, cluster)

    def _finish(self, training: Training, offset: float) -> None:
        self._times, risk, self._jumps = _nelson_aalen(training)
        mean = risk.mean(training.weights, self._predictor(training.design))
        self._drift = np.cumsum(mean * np.diff(self._times, prepend=0))


class LinYing:
    """The estimating equation on a dense matrix of independent columns, and its solution."""

    def __init__(self, training: Training, matrix: np.ndarray) -> None:
        self.matrix, self.weights, self.time = matrix, training.weights, training.response.stop
        times, self.risk, self.jumps = _nelson_aalen(training)
        self.width = np.diff(times, prepend=0)
        self.mean = self.risk.mean(self.weights, matrix)
        self.gram = (matrix.T * (self.weights * self.time)) @ matrix
        self.gram -= (self.mean.T * (self.width * self.risk.total(self.weights))) @ self.mean
        events = self.weights * training.response.values
        self.at_events = events[:, None] * (matrix - self.mean[self.risk.exit - 1])
        self.inverse = invert(self.gram)
        self.coef = self.inverse @ self.at_events.sum(axis=0)

    def event_deviations(self) -> np.ndarray:
        """The terms of the usual sandwich, which counts only the events."""
        return np.asarray(self.at_events @ self.inverse)

    def deviations(self) -> np.ndarray:
        """Each row's weight times the derivative of the coefficients in that weight."""
        excess = self.matrix @ self.coef
        baseline = self.jumps - (self.mean @ self.coef) * self.width
        expected = (self.risk.integrate(baseline) + excess * self.time)[:, None] * self.matrix
        expected -= self.risk.integrate(self.mean * baseline[:, None])
        expected -= excess[:, None] * self.risk.integrate(self.mean * self.width[:, None])
        return np.asarray((self.at_events - self.weights[:, None] * expected) @ self.inverse)


def _nelson_aalen(training: Training) -> tuple[np.ndarray, RiskSets, np.ndarray]:
    times = np.unique(training.response.stop)
    risk = RiskSets.at(times, training.response.stop)
    events = group_sum(risk.exit - 1, training.weights * training.response.values, len(times))
    return times, risk, events / risk.total(training.weights)
