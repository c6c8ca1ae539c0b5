"""The doubly robust mean count with a model of censoring.

For arm a, let dR be the modelled rate, h the modelled hazard of death, G the chance of being under observation, and
c(s) = 1(A = a) / (P(A = a | X) G(s)). A subject with events dN, death dD and at-risk indicator Y has the value

    mu(t | a, X) + sum_s c(s) Y(s) [dN(s) - dR(s) - V(s) (dD(s) - h(s))],

where mu is the models' mean count and V(s) their count after s for someone alive. It is computed forwards in time:
from a survival Q = 1, each s adds Q dR + c [dN - Y dR] to the count and takes Q h + c [dD - Y h] from Q. Rates and
hazards of 0 give inverse probability weighting. A cell of several times uses Q at its middle.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from causurv.effects.mean_count.marginal import EventWeights
from causurv.effects.mean_count.observation import FittedObservation, ObservationOnCells, ObservationProbabilities
from causurv.effects.mean_count.outcome import IntervalFit
from causurv.effects.mean_count.time_cells import HazardDerivatives, TimeCells
from causurv.inference.estimate import Scores, weighted_mean
from causurv.learners import adapters
from causurv.learners.linear.grouped_times import GroupedCox
from causurv.nuisance.treatment import Propensity
from causurv.runtime.threads import blocks

_BLOCK_ROWS = 512


@dataclass(frozen=True)
class Positivity:
    """Each subject's least G while observed, and the share of the cells in which it is almost surely absent."""

    least: np.ndarray
    share_unobservable: np.ndarray


class AugmentedMean:
    """The subjects' values under one set of weights, as subjects by horizons by arms, filled in fold by fold.

    For the deviations it also keeps `corrections`, the terms that have the factor c; `through_fits`, subjects' effects
    through the outcome and censoring models; and for the overlap population `modelled`, the values without corrections.
    """

    def __init__(
        self,
        cells: TimeCells,
        event_weights: EventWeights,
        weights: np.ndarray,
        propensity: Propensity,
        observation: FittedObservation,
        with_deviations: bool,
    ) -> None:
        self.cells, self.event_weights, self.w = cells, event_weights, cells.mean_weights(event_weights)
        self.members = propensity.model.population.members(propensity.model.baseline.arm, propensity.chances)
        self.weights, self.share = weights, weights / (weights @ self.members)
        self.propensity, self.inverse, self.observation = propensity, propensity.inverse(), observation
        self.arms = propensity.model.baseline.arms.count
        self.values = np.zeros((len(weights), len(event_weights.horizons), self.arms))
        self.corrections = np.zeros(self.values.shape)
        self.through_fits = np.zeros(self.values.shape) if with_deviations else None
        self.modelled = np.zeros(self.values.shape) if with_deviations and propensity.model.population.overlap else None
        self.positivity = Positivity(np.ones(len(weights)), np.zeros(len(weights)))

    def add_fold(self, fold: int, rate: IntervalFit | None, death: IntervalFit | None) -> None:
        """Score a fold's subjects. Without `rate` this is weighting, and `death` only serves G."""
        everyone, horizons = self.propensity.split.rows(fold), len(self.event_weights.horizons)
        counted = everyone[self.weights[everyone] > 0]
        arm = self.propensity.model.baseline.arm[counted]
        on_cells = ObservationOnCells(self.observation, fold, self.cells, horizons)
        by_rate = HazardDerivatives(len(self.weights), self.cells.edges, horizons, self.arms)
        by_hazard = HazardDerivatives(len(self.weights), self.cells.edges, horizons, self.arms)
        for own in range(self.arms):
            for rows in blocks(counted[arm == own], _BLOCK_ROWS):
                self._add_block(rows, own, on_cells, rate, death, by_rate, by_hazard)
        if self.through_fits is not None:
            on_cells.deviations(self.weights, self.through_fits)
            for fit, found in ((rate, by_rate), (death, by_hazard)):
                if fit is not None and fit.jumps.any():
                    self.through_fits += fit.deviations(found.by_subject[everyone], self._by_log_jump(fit, found))

    def scores(self) -> Scores:
        """The arms' means, with deviations that allow for every parametric fit."""
        scores = weighted_mean(self.values, self.weights, self.through_fits is not None, self.members)
        flat = scores.deviations
        if flat is not None and self.through_fits is not None:
            flat += self.through_fits.reshape(flat.shape)
            flat += self.propensity.deviations(self.weights, self.corrections.reshape(flat.shape))
            if self.modelled is not None:
                plug_in = self.modelled.reshape(flat.shape)
                flat += self.propensity.membership_deviations(self.weights, plug_in, scores.values)
        return scores

    def _add_block(
        self,
        rows: np.ndarray,
        own: int,
        on_cells: ObservationOnCells,
        rate_fit: IntervalFit | None,
        death_fit: IntervalFit | None,
        by_rate: HazardDerivatives,
        by_hazard: HazardDerivatives,
    ) -> None:
        at_risk, events, deaths = self.cells.observed(rows)
        zeros, share, floor = np.zeros(at_risk.shape), self.share[rows], self.observation.model.floor
        elapsed, members = self.cells.elapsed, self.members[rows]
        # Without a rate model, a subject's value is 0 in every arm but its own.
        for arm in [own] if rate_fit is None else range(self.arms):
            rate = zeros if rate_fit is None else self._increments(rate_fit, arm, rows)
            dying, hazard_slope = None, zeros
            if death_fit is not None:
                dying, hazard_slope = self._death_hazard(death_fit, arm, rows)
            hazard = None if rate_fit is None else dying
            chances = ObservationProbabilities(on_cells, arm, rows, dying) if arm == own else None
            exposure = event_residuals = death_residuals = zeros
            if chances is not None:
                self.positivity.least[rows] = np.where(at_risk > 0, chances.values, 1).min(axis=0)
                self.positivity.share_unobservable[rows] = (chances.present < floor).mean(axis=0)
                weight = self.inverse[rows] / np.maximum(chances.values, floor)
                exposure, event_residuals = weight * at_risk, weight * (events - at_risk * rate)
                if hazard is not None and deaths is not None:
                    death_residuals = weight * (deaths - at_risk * hazard)
            recursion = _Recursion(elapsed, rate, hazard, event_residuals, death_residuals, members)
            self.values[rows, :, arm] = recursion.increments.T @ self.w
            if self.modelled is not None:
                uncorrected = _Recursion(elapsed, rate, hazard, zeros, zeros, members)
                self.modelled[rows, :, arm] = uncorrected.increments.T @ self.w
            if self.through_fits is None:
                continue
            # Q - c Y is the derivative of both steps of the recursion in their modelled increment.
            by_increment = (recursion.survival - exposure) * share
            for horizon, w in enumerate(self.w.T[:, :, None]):
                by_death = recursion.by_death(w)
                by_rate.add(rows, horizon, arm, w * rate * by_increment)
                by_dying = by_death * by_increment
                if chances is not None:
                    terms = (w * event_residuals + by_death * death_residuals) * share
                    self.corrections[rows, horizon, arm] = terms.sum(axis=0)
                    by_dying += chances.propagate(horizon, -terms * (chances.values > floor))
                if dying is not None:
                    by_hazard.add(rows, horizon, arm, by_dying * hazard_slope)

    def _increments(self, fit: IntervalFit, arm: int, rows: np.ndarray) -> np.ndarray:
        design = fit.model.design.under(arm, rows)
        return np.ascontiguousarray(adapters.increments(fit.fitted, design, self.cells.edges).T)

    def _death_hazard(self, fit: IntervalFit, arm: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chances of death, and their derivatives in the model's log increments."""
        found = self._increments(fit, arm, rows)
        if isinstance(fit.fitted, GroupedCox):
            return -np.expm1(-found), found * np.exp(-found)
        return np.minimum(found, 1), found * (found < 1)

    def _by_log_jump(self, fit: IntervalFit, derivatives: HazardDerivatives) -> Iterator[tuple[int, slice, np.ndarray]]:
        for arm in range(self.arms):
            for chunk in self.event_weights.chunks():
                yield arm, chunk, derivatives.by_log_jump(fit.fitted, fit.times, arm, chunk)


class _Recursion:
    """Q, in `survival`, and the count's `increments` for a block of subjects, as cells by subjects.

    `events` is c [dN - Y dR] and `deaths` is c [dD - Y h]. Q is read when the share `elapsed` of a cell is over.
    """

    def __init__(
        self,
        elapsed: np.ndarray,
        rate: np.ndarray,
        hazard: np.ndarray | None,
        events: np.ndarray,
        deaths: np.ndarray,
        start: np.ndarray,
    ) -> None:
        self.elapsed, self.rate, self.hazard, self.survival = elapsed, rate, hazard, np.tile(start, (len(rate), 1))
        if hazard is not None:
            # A cell's loss depends on Q within the cell, and so on itself. Solving for it gives this factor.
            self.factor, survival = 1 / (1 + elapsed * hazard), start.copy()
            for k in range(len(rate)):
                lost = (survival * hazard[k] + deaths[k]) * self.factor[k]
                self.survival[k] = survival - elapsed[k] * lost
                survival -= lost
        self.increments = self.survival * rate + events

    def by_death(self, w: np.ndarray) -> np.ndarray:
        """-V: the derivative of the count, with event weights `w`, in each cell's residual of death."""
        derivatives, later, expected = np.zeros(self.rate.shape), np.zeros(self.rate.shape[1]), w * self.rate
        if self.hazard is not None:
            for k in np.arange(np.flatnonzero(w).max(initial=-1), -1, -1):
                derivatives[k] = -(self.elapsed[k] * expected[k] + later) * self.factor[k]
                later += expected[k] + derivatives[k] * self.hazard[k]
        return derivatives
