"""The outcome models: a rate among the living with a Cox model of death, or a regression of pseudo-observations.

By the rate model, a subject's mean count is  g(x'b) sum_s W(s) exp(-r Lambda(s-)) dmu(s),  with link g, baseline rate
dmu, event weights W, baseline cumulative hazard of death Lambda and relative hazard r. The sum is smooth in log r, so
it is computed at a few values of r and interpolated.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from causurv.data.risk_sets import group_sum
from causurv.data.shapes.recurrent import EventHistory, Intervals
from causurv.effects.interpolation import Interpolant
from causurv.effects.mean_count.marginal import EventWeights, MarginalMean
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.linear.cox import Cox, CoxDeviations, baseline_increments, coefficient_gradient, relative_hazard
from causurv.learners.linear.grouped_times import GroupedCox, grouped_deviations
from causurv.learners.linear.pseudo_regression import PseudoDerivatives, PseudoRegression
from causurv.learners.training import Response, Training
from causurv.nuisance.arm_design import ArmDesign
from causurv.remarks import about_model


def sorted_intervals(history: EventHistory) -> Intervals:
    """The same events and risk sets, laid out so that sums over them read the times in order.

    Covariates do not change within a subject. So the last row of a spell can be at risk for all of it, and the
    others hold only their events.
    """
    rows, start = history.rows, history.rows.stop.copy()
    start[np.roll(rows.opens_spell(), -1)] = history.spells.start
    order = np.argsort(rows.stop, kind="stable")
    return Intervals(rows.subject[order], start[order], rows.stop[order], rows.count[order])


@dataclass(frozen=True)
class IntervalModel:
    """The model of the rate of events, or of the hazard of death: baseline covariates on intervals at risk."""

    name: str
    learner: Cox
    design: ArmDesign
    intervals: Intervals
    arm: np.ndarray
    cluster: np.ndarray

    def training(self, weights: np.ndarray) -> Training:
        """The intervals under the subjects' weights."""
        rows, design = self.intervals, self.design.observed(self.arm)
        return Training.of(
            design.rows(rows.subject), Response(rows.count, rows.stop, rows.start), weights[rows.subject]
        )

    def fit(self, weights: np.ndarray) -> Cox:
        """Fit, with robust errors by subject or cluster."""
        training = self.training(weights)
        cluster = self.cluster[self.intervals.subject[training.rows]]
        learner = self.learner
        if isinstance(learner, GroupedCox) and not training.response.values.any():
            learner = Cox()
        with about_model(self.name):
            model: Cox = adapters.fit(learner, training.design, training.response, training.weights, cluster)
        return model


class IntervalFit:
    """A fitted `IntervalModel`: the baseline's `jumps` at `times`, and by arm the `relative` rates of `rows`."""

    def __init__(self, model: IntervalModel, weights: np.ndarray, rows: np.ndarray, times: np.ndarray) -> None:
        self.model, self.weights, self.times, self.fitted = model, weights, times, model.fit(weights)
        self.designs = [model.design.under(arm, rows) for arm in range(model.design.arms.count)]
        self.relative = [relative_hazard(self.fitted, design) for design in self.designs]
        self.jumps = baseline_increments(self.fitted, times)

    def deviations(
        self, by_log_relative: np.ndarray, by_log_jump: Iterator[tuple[int, slice, np.ndarray]]
    ) -> np.ndarray:
        """Subjects' effects through this fit, as subjects by horizons by arms."""
        training = self.model.training(self.weights)
        subject = self.model.intervals.subject[training.rows]

        def grouped(gradient: np.ndarray, times: np.ndarray, by_log_jump: np.ndarray) -> np.ndarray:
            return grouped_deviations([self.fitted], [training], [gradient], times, [by_log_jump])

        through = grouped if isinstance(self.fitted, GroupedCox) else CoxDeviations(self.fitted, training)
        deviations = np.empty((len(self.weights), *by_log_relative.shape[1:]))
        for arm, chunk, by_jump in by_log_jump:
            gradient = coefficient_gradient(self.fitted, self.designs[arm], by_log_relative[:, chunk, arm])
            deviations[:, chunk, arm] = group_sum(subject, through(gradient, self.times, by_jump), len(self.weights))
        return deviations


class RateFit:
    """The models of rate and death fitted under `weights`, and the mean counts of `rows`, by horizons and arms."""

    def __init__(
        self,
        rate: IntervalModel,
        death: IntervalModel | None,
        weights: np.ndarray,
        rows: np.ndarray,
        event_weights: EventWeights,
    ) -> None:
        self.event_weights, self.rate = event_weights, IntervalFit(rate, weights, rows, event_weights.times)
        self.death = None if death is None else IntervalFit(death, weights, rows, event_weights.times)
        self.arms = rate.design.arms.count
        self.hazard = np.zeros(len(event_weights.times))
        log_relative = [np.zeros(len(rows))] * self.arms
        self.scale = 0.0 if self.death is None else self.death.jumps.sum()
        if self.death is not None and self.scale > 0:
            self.hazard = (np.cumsum(self.death.jumps) - self.death.jumps) / self.scale
            log_relative = [np.clip(np.log(relative * self.scale), -20, 8) for relative in self.death.relative]
        self.interpolants = [Interpolant.over(values, np.pi / 2) for values in log_relative]
        self.predicted = self._means(differentiated=False)

    def predicting(self, event_weights: EventWeights) -> "RateFit":
        """The same fits, with predictions for other horizons or event weights."""
        other = copy(self)
        other.event_weights = event_weights
        other.predicted = other._means(differentiated=False)
        return other

    def deviations(self, by_prediction: np.ndarray) -> np.ndarray:
        """Subjects' effects, through the fits, on the sums of `by_prediction` times each arm's predictions."""
        jumps = self.rate.jumps
        by_rate, by_hazard = np.zeros((self.arms, len(jumps))), np.zeros((self.arms, len(jumps)))
        for arm, basis, relative, survival in self._nodes():
            mass = basis @ (by_prediction[:, arm] * self.rate.relative[arm])
            by_rate[arm] += mass @ survival * jumps
            by_hazard[arm] += (mass * relative) @ survival * jumps
        deviations = self.rate.deviations(self.predicted * by_prediction[:, None], self._weighted(by_rate))
        if self.death is not None and self.scale > 0:
            by_jump = self._by_death_jump(by_hazard, self.death.jumps / self.scale)
            deviations += self.death.deviations(self._means(differentiated=True) * by_prediction[:, None], by_jump)
        return deviations

    def _weighted(self, by_time: np.ndarray) -> Iterator[tuple[int, slice, np.ndarray]]:
        """For each arm and group of horizons, W times that arm's row of `by_time`."""
        for arm, own in enumerate(by_time):
            for chunk in self.event_weights.chunks():
                yield arm, chunk, self.event_weights.columns(chunk) * own[:, None]

    def _by_death_jump(self, by_hazard: np.ndarray, share: np.ndarray) -> Iterator[tuple[int, slice, np.ndarray]]:
        """A jump in the hazard of death lowers every later term, in proportion to its `share` of the total hazard."""
        for arm, chunk, terms in self._weighted(by_hazard):
            so_far = np.cumsum(terms, axis=0)
            yield arm, chunk, (so_far - so_far[-1]) * share[:, None]

    def _means(self, *, differentiated: bool) -> np.ndarray:
        """The predictions, or their derivatives in the log relative hazard of death."""
        means = np.zeros((len(self.rate.relative[0]), len(self.event_weights.horizons), self.arms))
        for arm, basis, relative, survival in self._nodes():
            if differentiated:
                survival *= -np.outer(relative, self.hazard)
            means[..., arm] += (basis * self.rate.relative[arm]).T @ self.event_weights.total(
                survival * self.rate.jumps
            )
        return means

    def _nodes(self) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """For groups of nodes: the arm, the basis, the relative hazards and their survival curves."""
        for arm, interpolant in enumerate(self.interpolants):
            for chunk in interpolant.chunks(max(len(self.hazard), len(interpolant.x))):
                relative = np.exp(interpolant.nodes[chunk])
                yield arm, interpolant.basis(chunk), relative, np.exp(-np.outer(relative, self.hazard))


class PseudoFit:
    """A regression of pseudo-observations under `weights`, and its predictions for `rows`, by horizons and arms."""

    def __init__(
        self,
        learner: Learner,
        design: ArmDesign,
        arm: np.ndarray,
        cluster: np.ndarray | None,
        pseudo: np.ndarray,
        weights: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        self.observed, self.response, self.weights = design.observed(arm), Response(pseudo), weights
        with about_model("The outcome model"):
            self.fitted = adapters.fit(learner, self.observed, self.response, weights, cluster)
        self.designs = [design.under(one, rows) for one in range(design.arms.count)]
        by_arm = [adapters.predict(self.fitted, one).reshape(len(rows), -1) for one in self.designs]
        self.predicted = np.stack(by_arm, -1)

    def deviations(
        self, by_prediction: np.ndarray, marginal: MarginalMean, event_weights: EventWeights
    ) -> np.ndarray | float:
        """Subjects' effects, through a log-linear fit, on the sums of `by_prediction` times the predictions."""
        if not isinstance(self.fitted, PseudoRegression):
            return 0.0
        training = Training.of(self.observed, self.response, self.weights)
        derivatives = PseudoDerivatives(self.fitted, training)
        terms = np.zeros((len(self.weights), derivatives.terms.shape[1]))
        terms[training.rows] = derivatives.terms

        def through_pseudo(factors: np.ndarray) -> np.ndarray:
            everyone = np.zeros(len(self.weights))
            everyone[training.rows] = factors
            return marginal.pseudo_deviations(event_weights, everyone)

        horizons = len(event_weights.horizons)
        terms[:, :horizons] += through_pseudo(derivatives.relative)
        for place, column in enumerate(derivatives.matrix.T):
            terms[:, horizons + place] += through_pseudo(derivatives.relative * column) @ self.fitted.levels_
        multipliers = (
            derivatives.multipliers(design, by_prediction[:, arm]) for arm, design in enumerate(self.designs)
        )
        return np.stack([terms @ one for one in multipliers], -1)


class PerHorizonFit:
    """A `PseudoFit` for each horizon, so that no horizon borrows slopes from another."""

    def __init__(self, parts: list[PseudoFit]) -> None:
        self.parts, self.fitted = parts, [part.fitted for part in parts]
        self.predicted = np.concatenate([part.predicted for part in parts], axis=1)

    def deviations(self, by_prediction: np.ndarray, marginal: MarginalMean, event_weights: EventWeights) -> np.ndarray:
        """As for `PseudoFit`."""
        deviations = np.zeros((len(marginal.weights), *self.predicted.shape[1:]))
        for place, part in enumerate(self.parts):
            own = replace(event_weights, horizons=event_weights.horizons[[place]])
            deviations[:, place : place + 1] = part.deviations(by_prediction, marginal, own)
        return deviations
