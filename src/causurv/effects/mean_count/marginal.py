"""The mean count without covariates, and its pseudo-observations.

The mean is the sum over event times s of S(s-) dN(s) / Y(s), for dN events among Y at risk and the Kaplan-Meier
survival S. This is Ghosh and Lin's estimator, and Nelson-Aalen's when nobody dies.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from causurv.data.ordering import reached
from causurv.data.risk_sets import RiskSets, group_sum, ratio
from causurv.data.shapes.recurrent import EventHistory, Intervals
from causurv.runtime.threads import slices, thread_map

_CELLS = 2**20


@dataclass(frozen=True)
class EventWeights:
    """The weight W(s, t) of an event at time s <= horizon t: `base[s]`, times t - s if `linear`.

    A mean count has W = 1. The two-sample tests are the same sums with other weights.
    """

    times: np.ndarray
    horizons: np.ndarray
    base: np.ndarray
    linear: bool = False

    @classmethod
    def ones(cls, times: np.ndarray, horizons: np.ndarray) -> "EventWeights":
        """The weights of a plain count."""
        return cls(times, horizons, np.ones(len(times)))

    def total(self, by_time: np.ndarray) -> np.ndarray:
        """For each horizon, the sum of W times `by_time`, whose last axis is time."""

        def up_to_horizons(values: np.ndarray) -> np.ndarray:
            covered = np.searchsorted(self.times, self.horizons, "right")
            return np.asarray(np.cumsum(values, axis=-1)[..., covered - 1] * (covered > 0))

        terms = by_time * self.base
        sums = up_to_horizons(terms)
        return self.horizons * sums - up_to_horizons(terms * self.times) if self.linear else sums

    def chunks(self) -> list[slice]:
        """Groups of horizons that are small enough for `columns`."""
        return slices(len(self.horizons), _CELLS // len(self.times))

    def columns(self, chunk: slice) -> np.ndarray:
        """W as a matrix, of times by the horizons in `chunk`."""
        ahead = self.horizons[chunk] - self.times[:, None]
        return np.asarray(self.base[:, None] * (np.maximum(ahead, 0) if self.linear else ahead >= 0))


@dataclass(frozen=True)
class CountingProcesses:
    """Events and deaths as sparse subjects-by-times matrices, and the spells at risk on the same times."""

    times: np.ndarray
    events: sparse.csr_array
    deaths: sparse.csr_array | None
    risk: RiskSets
    subject: np.ndarray

    @classmethod
    def of(cls, history: EventHistory) -> "CountingProcesses":
        """Use every time of an event or a death."""
        rows, spells = history.rows, history.spells
        times = np.union1d(rows.stop[rows.count > 0], spells.stop[spells.count > 0])

        def matrix(part: Intervals) -> sparse.csr_array:
            at = np.flatnonzero(part.count)
            places = part.subject[at], reached(times, part.stop[at]) - 1
            return sparse.csr_array((part.count[at], places), shape=(len(history.sample), len(times)))

        deaths = None if history.died is None else matrix(spells)
        return cls(times, matrix(rows), deaths, RiskSets.at(times, spells.stop, spells.start), spells.subject)

    def at_risk(self, weights: np.ndarray) -> np.ndarray:
        """The weight at risk at each time."""
        return self.risk.total(weights[self.subject])

    def while_at_risk(self, by_time: np.ndarray) -> np.ndarray:
        """For each subject, the sum of `by_time` over its times at risk."""
        return group_sum(self.subject, self.risk.integrate(by_time), self.events.shape[0])


class MarginalMean:
    """The Ghosh-Lin estimator under the subjects' `weights`. Its arrays are by time, and `survival` is S(s-)."""

    def __init__(self, counting: CountingProcesses, weights: np.ndarray) -> None:
        self.counting, self.weights = counting, weights
        self.at_risk = counting.at_risk(weights)
        self.rate = ratio(weights @ counting.events, self.at_risk)
        self.death_hazard = ratio(0.0 if counting.deaths is None else weights @ counting.deaths, self.at_risk)
        self.survival = np.append(1, np.cumprod(1 - self.death_hazard)[:-1])

    def mean(self, event_weights: EventWeights) -> np.ndarray:
        """The mean weighted count at each horizon."""
        return event_weights.total(self.survival * self.rate)

    def derivative(self, event_weights: EventWeights) -> np.ndarray:
        """The derivative of `mean` in each subject's weight."""
        counting, share = self.counting, ratio(self.survival, self.at_risk)[:, None]

        def part(chunk: slice) -> np.ndarray:
            w = event_weights.columns(chunk)
            per_event = w * share
            own, expected = counting.events @ per_event, per_event * self.rate[:, None]
            if counting.deaths is not None:
                cumulative = np.cumsum(w * (self.survival * self.rate)[:, None], axis=0)
                survivors = np.where(self.death_hazard < 1 - 1e-12, self.at_risk * (1 - self.death_hazard), 0)
                per_death = ratio(cumulative - cumulative[-1], survivors[:, None])
                own, expected = own + counting.deaths @ per_death, expected + per_death * self.death_hazard[:, None]
            return np.asarray(own - counting.while_at_risk(expected))

        return np.hstack(list(thread_map(part, event_weights.chunks())))

    def pseudo_observations(self, event_weights: EventWeights, unit: float) -> np.ndarray:
        """The exact jackknife, leaving out a weight of `unit`; with deaths, the infinitesimal jackknife."""
        counting, total = self.counting, self.weights.sum()
        if counting.deaths is not None:
            return np.asarray(self.mean(event_weights) + total * self.derivative(event_weights))
        # Without one subject the jump is (d - dN_i) / (Y - 1), or 0 if nobody is left.
        others = self.at_risk - unit
        per_other = ratio(1.0, np.where(others > 1e-9 * unit, others, 0))
        shift = self.rate * np.where(per_other > 0, per_other, -1 / unit)

        def part(chunk: slice) -> np.ndarray:
            w = event_weights.columns(chunk)
            own = counting.events @ (w * per_other[:, None])
            return np.asarray(own - counting.while_at_risk(w * shift[:, None]))

        return np.asarray(
            self.mean(event_weights) + (total - unit) * np.hstack(list(thread_map(part, event_weights.chunks())))
        )

    def pseudo_deviations(self, event_weights: EventWeights, factors: np.ndarray) -> np.ndarray:
        """How each subject moves sum_i weight_i factors_i P_i by changing everyone's pseudo-observations P.

        P_i is the mean plus n times its derivative in weight i, so this needs second derivatives. They are
        symmetric, so one directional derivative of `derivative` gives all subjects' at once.
        """
        weights, step = self.weights, 1e-4 / (np.abs(factors).max() or 1)
        up, down = (
            MarginalMean(self.counting, weights * (1 + sign * step * factors)).derivative(event_weights)
            for sign in (1, -1)
        )
        first, direction = (up + down) / 2, weights * factors
        return np.asarray(
            weights[:, None] * (direction.sum() * first + direction @ first + weights.sum() * (up - down) / (2 * step))
        )
