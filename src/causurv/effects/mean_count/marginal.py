"""The mean count without covariates, and its pseudo-observations.

The mean is the sum over event times of S(s-) dN(s) / Y(s): Ghosh and Lin's estimator, which is
Nelson-Aalen when nobody dies.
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
class Payoffs:
    """What an event at s adds at horizon t, if s <= t: `base[s]`, times t - s if `fading`."""

    times: np.ndarray
    horizons: np.ndarray
    base: np.ndarray
    fading: bool = False

    def total(self, by_time: np.ndarray) -> np.ndarray:
        """Sum the payoffs against the last axis of `by_time`."""

        def up_to_horizons(values: np.ndarray) -> np.ndarray:
            covered = np.searchsorted(self.times, self.horizons, "right")
            return np.asarray(np.cumsum(values, axis=-1)[..., covered - 1] * (covered > 0))

        paid = by_time * self.base
        return (
            self.horizons * up_to_horizons(paid) - up_to_horizons(paid * self.times)
            if self.fading
            else up_to_horizons(paid)
        )

    def chunks(self) -> list[slice]:
        """Groups of horizons that are small enough for `columns`."""
        return slices(len(self.horizons), _CELLS // len(self.times))

    def columns(self, chunk: slice) -> np.ndarray:
        """The payoffs as times by some horizons."""
        ahead = self.horizons[chunk] - self.times[:, None]
        return np.asarray(self.base[:, None] * (np.maximum(ahead, 0) if self.fading else ahead >= 0))


@dataclass(frozen=True)
class Counting:
    """Events and deaths as sparse subjects-by-times matrices, and the spells at risk on the same times."""

    times: np.ndarray
    events: sparse.csr_array
    deaths: sparse.csr_array | None
    risk: RiskSets
    subject: np.ndarray

    @classmethod
    def of(cls, history: EventHistory) -> "Counting":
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


class Marginal:
    """The estimator under some weights."""

    def __init__(self, counting: Counting, weights: np.ndarray) -> None:
        self.counting, self.weights = counting, weights
        self.at_risk = counting.at_risk(weights)
        self.rate = ratio(weights @ counting.events, self.at_risk)
        self.dying = (
            np.zeros(len(self.rate)) if counting.deaths is None else ratio(weights @ counting.deaths, self.at_risk)
        )
        self.alive = np.append(1, np.cumprod(1 - self.dying)[:-1])

    def mean(self, payoffs: Payoffs) -> np.ndarray:
        """The mean payoff at each horizon."""
        return payoffs.total(self.alive * self.rate)

    def derivative(self, payoffs: Payoffs) -> np.ndarray:
        """The derivative of `mean` in each subject's weight."""
        counting, share = self.counting, ratio(self.alive, self.at_risk)[:, None]

        def part(chunk: slice) -> np.ndarray:
            paid = payoffs.columns(chunk)
            per_event = paid * share
            own, expected = counting.events @ per_event, per_event * self.rate[:, None]
            if counting.deaths is not None:
                gained = np.cumsum(paid * (self.alive * self.rate)[:, None], axis=0)
                survivors = np.where(self.dying < 1 - 1e-12, self.at_risk * (1 - self.dying), 0)
                per_death = ratio(gained - gained[-1], survivors[:, None])
                own, expected = own + counting.deaths @ per_death, expected + per_death * self.dying[:, None]
            return np.asarray(own - counting.while_at_risk(expected))

        return np.hstack(list(thread_map(part, payoffs.chunks())))

    def pseudo_observations(self, payoffs: Payoffs, unit: float) -> np.ndarray:
        """The exact jackknife, leaving out a weight of `unit`; with deaths, the infinitesimal jackknife."""
        counting, total = self.counting, self.weights.sum()
        if counting.deaths is not None:
            return np.asarray(self.mean(payoffs) + total * self.derivative(payoffs))
        # Without one subject the jump is (d - dN_i) / (Y - 1), or 0 if nobody is left.
        others = self.at_risk - unit
        per_other = ratio(1.0, np.where(others > 1e-9 * unit, others, 0))
        shift = self.rate * np.where(per_other > 0, per_other, -1 / unit)

        def part(chunk: slice) -> np.ndarray:
            paid = payoffs.columns(chunk)
            return np.asarray(
                counting.events @ (paid * per_other[:, None]) - counting.while_at_risk(paid * shift[:, None])
            )

        return np.asarray(self.mean(payoffs) + (total - unit) * np.hstack(list(thread_map(part, payoffs.chunks()))))

    def pseudo_deviations(self, payoffs: Payoffs, factors: np.ndarray) -> np.ndarray:
        """How each subject moves sum_i weight_i factors_i P_i by changing everyone's pseudo-observations P.

        P_i is the mean plus n times its derivative in weight i, so this needs second derivatives. They are
        symmetric, so one directional derivative of `derivative` gives all subjects' at once.
        """
        weights, step = self.weights, 1e-4 / (np.abs(factors).max() or 1)
        up, down = (
            Marginal(self.counting, weights * (1 + sign * step * factors)).derivative(payoffs) for sign in (1, -1)
        )
        first, direction = (up + down) / 2, weights * factors
        return np.asarray(
            weights[:, None] * (direction.sum() * first + direction @ first + weights.sum() * (up - down) / (2 * step))
        )
