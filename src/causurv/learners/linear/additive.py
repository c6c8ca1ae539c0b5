"""Lin and Ying's additive hazards regression."""

import numpy as np

from causurv.data.risk_sets import RiskSets, group_sum
from causurv.input_types import Predictors, Times
from causurv.learners.hazard import HazardPredictions, increasing, regroup
from causurv.learners.lasso.losses import Loss
from causurv.learners.linear.base import LinearLearner
from causurv.learners.linear.newton import independent, invert
from causurv.learners.linear.risk_set_means import HazardScores, Stretch, Stretches
from causurv.learners.linear.standardised import Blocks, Scaling, in_terms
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
        equation = LinYing(training, Blocks.of(training.design, scaling))
        self._keep(training.design, scaling.only(equation.estimable), equation.coef)
        self._finish(training, 0.0)
        self._report_dropped()
        inverse, at_events = equation.inverse, equation.event_scores(1 / np.sqrt(weights)).squared(None)
        self._keep_errors(inverse, equation.scores().squared(cluster), inverse @ at_events @ inverse)

    def _finish(self, training: Training, offset: float) -> None:
        self._times, risk, self._jumps = _nelson_aalen(training)
        mean = risk.mean(training.weights, self._predictor(training.design))
        self._drift = np.cumsum(mean * np.diff(self._times, prepend=0))


class LinYing:
    """The estimating equation in those of the terms of `blocks` that are `estimable`, and its solution."""

    def __init__(self, training: Training, blocks: Blocks) -> None:
        self.weights, self.time, self.events = (
            training.weights,
            training.response.stop,
            training.weights * training.response.values,
        )
        times, self.risk, self.jumps = _nelson_aalen(training)
        self.width, self._at_risk = np.diff(times, prepend=0), self.risk.total(self.weights)
        self._stretches = Stretches(blocks, self.risk)
        self._totals = self._stretches.totals(self.weights)

        def squared_means(stretch: Stretch) -> np.ndarray:
            rows = self._totals(stretch) * np.sqrt(self.width[stretch.times] / self._at_risk[stretch.times])[:, None]
            return np.asarray(rows.T @ rows)

        gram = in_terms([blocks], blocks.stored_gram(self.weights * self.time) - self._stretches.add_up(squared_means))
        self.estimable = independent(gram, max(self.weights @ self.time, 1e-300))
        self.blocks, self.inverse = blocks.only(self.estimable), invert(gram[np.ix_(self.estimable, self.estimable)])
        self.coef = self.inverse @ self.blocks.total(self.events - self.weights * self.risk.integrate(self.jumps))

    def event_scores(self, factors: np.ndarray | float = 1.0) -> HazardScores:
        """The terms of the usual sandwich, which counts only the events, each times its row's factor."""
        events = (self.events * factors)[None]
        return self._scores(events, -events, np.empty((0, len(self.time))), np.empty((0, len(self.width))))

    def scores(self) -> HazardScores:
        """Each row's weight times the derivative of the equation in that weight."""
        excess = self.blocks.predictor(self.coef)
        baseline = self.jumps - self.risk.mean(self.weights, excess) * self.width
        residuals = self.events - self.weights * (self.risk.integrate(baseline) + excess * self.time)
        exposed = np.array([self.weights, self.weights * excess])
        return self._scores(residuals[None], -self.events[None], exposed, np.array([baseline, self.width]))

    def _scores(
        self, residuals: np.ndarray, at_exit: np.ndarray, exposed: np.ndarray, rates: np.ndarray
    ) -> HazardScores:
        def means(stretch: Stretch) -> np.ndarray:
            return np.asarray(self._totals(stretch) / self._at_risk[stretch.times, None])[None, None]

        return HazardScores([self.blocks], self._stretches, means, residuals, at_exit, exposed, rates[:, None])


def _nelson_aalen(training: Training) -> tuple[np.ndarray, RiskSets, np.ndarray]:
    times = np.unique(training.response.stop)
    risk = RiskSets.at(times, training.response.stop)
    events = group_sum(risk.exit - 1, training.weights * training.response.values, len(times))
    return times, risk, events / risk.total(training.weights)
