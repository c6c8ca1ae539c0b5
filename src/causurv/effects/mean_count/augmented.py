"""The doubly robust mean count with a model of censoring.

With Q = 1 at the start and c(s) = 1(A = a) / (P(A = a | X) G(s)), each time s adds Q dR + c [dN - Y dR] to a subject's
count and takes Q h + c [dD - Y h] from Q, where dR is the modelled rate and h the modelled hazard of death. This is

    mu(t | a, X) + sum_s c(s) Y(s) [dN(s) - dR(s) - V(s) dM_D(s)]

with its two sums exchanged. Rates and hazards of 0 give inverse probability weighting. Subjects are taken in blocks,
and a cell of several times uses Q at its middle.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from causurv.effects.mean_count.marginal import Payoffs
from causurv.effects.mean_count.observation import Chances, Observation, Watch
from causurv.effects.mean_count.outcome import IntervalFit
from causurv.effects.mean_count.time_cells import Cells, Slopes
from causurv.inference.estimate import Scores, weighted_mean
from causurv.learners import adapters
from causurv.learners.linear.grouped_times import GroupedCox
from causurv.nuisance.treatment import Propensity
from causurv.runtime.threads import blocks

_BLOCK_ROWS = 512


@dataclass(frozen=True)
class Coverage:
    """Each subject's least G while observed, and the share of the cells in which it is almost surely absent."""

    least: np.ndarray
    unseen: np.ndarray


class _Path:
    """The recursion for a block of subjects, as cells by subjects. `events` and `deaths` are weighted residuals."""

    def __init__(
        self,
        past: np.ndarray,
        rate: np.ndarray,
        hazard: np.ndarray | None,
        events: np.ndarray,
        deaths: np.ndarray,
        start: np.ndarray,
    ) -> None:
        self.past, self.rate, self.hazard, self.alive = past, rate, hazard, np.tile(start, (len(rate), 1))
        if hazard is not None:
            self.damping, alive = 1 / (1 + past * hazard), start.copy()
            for k in range(len(rate)):
                lost = (alive * hazard[k] + deaths[k]) * self.damping[k]
                self.alive[k] = alive - past[k] * lost
                alive -= lost
        self.gains = self.alive * rate + events

    def by_death(self, paid: np.ndarray) -> np.ndarray:
        """The derivative of the total payoff in each cell's residual of death, which is -V."""
        slopes, ahead, worth = np.zeros(self.rate.shape), np.zeros(self.rate.shape[1]), paid * self.rate
        if self.hazard is not None:
            for k in np.arange(np.flatnonzero(paid).max(initial=-1), -1, -1):
                slopes[k] = -(self.past[k] * worth[k] + ahead) * self.damping[k]
                ahead += worth[k] + slopes[k] * self.hazard[k]
        return slopes


class Augmented:
    """The subjects' values under one set of weights, filled in fold by fold."""

    def __init__(
        self,
        cells: Cells,
        payoffs: Payoffs,
        weights: np.ndarray,
        propensity: Propensity,
        observation: Observation,
        with_deviations: bool,
    ) -> None:
        self.cells, self.payoffs, self.paid = cells, payoffs, cells.paid(payoffs)
        self.members = propensity.model.population.members(propensity.model.baseline.arm, propensity.chances)
        self.weights, self.share = weights, weights / (weights @ self.members)
        self.propensity, self.inverse, self.observation = propensity, propensity.inverse(), observation
        self.arms = propensity.model.baseline.arms.count
        self.values = np.zeros((len(weights), len(payoffs.horizons), self.arms))
        self.corrections = np.zeros(self.values.shape)
        self.through_fits = np.zeros(self.values.shape) if with_deviations else None
        self.modelled = np.zeros(self.values.shape) if with_deviations and propensity.model.population.overlap else None
        self.coverage = Coverage(np.ones(len(weights)), np.zeros(len(weights)))

    def add_fold(self, fold: int, rate: IntervalFit | None, death: IntervalFit | None) -> None:
        """Score a fold's subjects. Without `rate` this is weighting, and `death` only serves G."""
        everyone, horizons = self.propensity.split.rows(fold), len(self.payoffs.horizons)
        counted = everyone[self.weights[everyone] > 0]
        arm = self.propensity.model.baseline.arm[counted]
        watch = Watch(self.observation, fold, self.cells, horizons)
        by_rate = Slopes(len(self.weights), self.cells.edges, horizons, self.arms)
        by_hazard = Slopes(len(self.weights), self.cells.edges, horizons, self.arms)
        for own in range(self.arms):
            for rows in blocks(counted[arm == own], _BLOCK_ROWS):
                self._add_block(rows, own, watch, rate, death, by_rate, by_hazard)
        if self.through_fits is not None:
            watch.deviations(self.weights, self.through_fits)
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
                flat += self.propensity.membership_deviations(
                    self.weights, self.modelled.reshape(flat.shape), scores.values
                )
        return scores

    def _add_block(
        self,
        rows: np.ndarray,
        own: int,
        watch: Watch,
        rate_fit: IntervalFit | None,
        death_fit: IntervalFit | None,
        by_rate: Slopes,
        by_hazard: Slopes,
    ) -> None:
        at_risk, events, deaths = self.cells.observed(rows)
        nothing, share, floor = np.zeros(at_risk.shape), self.share[rows], self.observation.model.floor
        # Weighting alone gives a subject nothing in the arms that it is not in.
        arms = [own] if rate_fit is None else range(self.arms)
        for arm in arms:
            rate = nothing if rate_fit is None else self._increments(rate_fit, arm, rows)
            dying, dying_slope = None, nothing
            if death_fit is not None:
                dying, dying_slope = self._dying(death_fit, arm, rows)
            hazard = None if rate_fit is None else dying
            chances = Chances(watch, arm, rows, dying) if arm == own else None
            exposure = extra_events = extra_deaths = nothing
            if chances is not None:
                self.coverage.least[rows] = np.where(at_risk > 0, chances.values, 1).min(axis=0)
                self.coverage.unseen[rows] = (chances.present < floor).mean(axis=0)
                weight = self.inverse[rows] / np.maximum(chances.values, floor)
                exposure, extra_events = weight * at_risk, weight * (events - at_risk * rate)
                if hazard is not None and deaths is not None:
                    extra_deaths = weight * (deaths - at_risk * hazard)
            path = _Path(self.cells.past, rate, hazard, extra_events, extra_deaths, self.members[rows])
            self.values[rows, :, arm] = path.gains.T @ self.paid
            if self.modelled is not None:
                uncorrected = _Path(self.cells.past, rate, hazard, nothing, nothing, self.members[rows])
                self.modelled[rows, :, arm] = uncorrected.gains.T @ self.paid
            if self.through_fits is None:
                continue
            unexposed = (path.alive - exposure) * share
            for horizon, paid in enumerate(self.paid.T[:, :, None]):
                by_death = path.by_death(paid)
                by_rate.add(rows, horizon, arm, paid * rate * unexposed)
                by_dying = by_death * unexposed
                if chances is not None:
                    terms = (paid * extra_events + by_death * extra_deaths) * share
                    self.corrections[rows, horizon, arm] = terms.sum(axis=0)
                    by_dying += chances.take(horizon, -terms * (chances.values > floor))
                if dying is not None:
                    by_hazard.add(rows, horizon, arm, by_dying * dying_slope)

    def _increments(self, fit: IntervalFit, arm: int, rows: np.ndarray) -> np.ndarray:
        design = fit.model.design.under(arm, rows)
        return np.ascontiguousarray(adapters.increments(fit.fitted, design, self.cells.edges).T)

    def _dying(self, fit: IntervalFit, arm: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chances of death, and their derivatives in the model's log increments."""
        found = self._increments(fit, arm, rows)
        if isinstance(fit.fitted, GroupedCox):
            return -np.expm1(-found), found * np.exp(-found)
        return np.minimum(found, 1), found * (found < 1)

    def _by_log_jump(self, fit: IntervalFit, slopes: Slopes) -> Iterator[tuple[int, slice, np.ndarray]]:
        for arm in range(self.arms):
            for chunk in self.payoffs.chunks():
                yield arm, chunk, slopes.by_log_jump(fit.fitted, fit.times, arm, chunk)
