"""The partial likelihood of a multiplicative hazard or rate model, with its residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from causurv.data.risk_sets import RiskSets, group_sum
from causurv.learners.linear.newton import NO_INFORMATION, Point
from causurv.learners.linear.risk_set_means import HazardScores, Stretch, Stretches
from causurv.learners.linear.standardised import Blocks, in_terms
from causurv.learners.training import Response
from causurv.runtime.threads import thread_map

LINKS = ("exp", "linear", "softplus")
# Relative hazards span at most exp(300), so that no product of two of them overflows.
LOG_RANGE = 300.0


def log_link(link: str, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """log h(eta) and its first two derivatives, which are None for the exponential link."""
    if link == "exp":
        return eta, None, None
    if link == "linear":
        relative = np.where(eta > -1, 1 + eta, np.nan)
        return np.log(relative), 1 / relative, -1 / relative**2
    eta = np.maximum(eta, -LOG_RANGE)
    relative = np.logaddexp(0, eta)
    slope = special.expit(eta) / relative
    return np.log(relative), slope, slope * (special.expit(-eta) - slope)


@dataclass(frozen=True)
class Fitted:
    """The value of the partial likelihood at some coefficients, and the sums behind it.

    By row: `weighted` is the weight times the relative hazard over exp(`shift`), and `slope` and `curvature` are as in
    `log_link`. `total` is the sum of `weighted` over each time's risk set, and `at_risk` over each term's.
    """

    value: float
    shift: float
    weighted: np.ndarray
    slope: np.ndarray | None
    curvature: np.ndarray | None
    total: np.ndarray
    at_risk: np.ndarray

    def sloped(self, by_row: np.ndarray) -> np.ndarray:
        """Turn derivatives in the rows' log relative hazards into derivatives in their linear predictors."""
        return by_row if self.slope is None else np.asarray((by_row.T * self.slope).T)


class PartialLikelihood:
    """Sum over events of log h(x'b) minus the log of its sum over the risk set, where x is a row of `blocks`.

    The sum has a term for each event time with Breslow's ties, and for each event with Efron's. `mass` is a term's
    weight of events, and `slot` the place in `times` of each of the `failed` rows. For Efron's ties, `term_time` is
    each term's place in `times`, and `removed` the share of the tied events that has left its risk set.
    """

    def __init__(
        self, blocks: Blocks, response: Response, weights: np.ndarray, strata: np.ndarray | None, ties: str, link: str
    ) -> None:
        self.blocks, self.response, self.weights = blocks, response, weights
        self.strata, self.ties, self.link = strata, ties, link
        self.failed = np.flatnonzero(response.values != 0)
        self.events = weights[self.failed] * response.values[self.failed]
        stop, start = response.stop, response.start
        self.times = np.unique(stop[self.failed])
        self.risk = RiskSets.at(self.times, stop, start)
        self.stratum = np.zeros(len(self.times), dtype=np.int64)
        if strata is not None:  # Lay the strata end to end on one axis.
            span = len(self.times) + 1
            stop, start = (strata * span + self.risk.exit, strata * span + (0 if start is None else self.risk.entry))
            keys = np.unique(stop[self.failed])
            self.times, self.stratum = self.times[keys % span - 1], keys // span
            self.risk = RiskSets.at(keys, stop, start)
        self.slot = self.risk.exit[self.failed] - 1
        self.mass = self._per_time(self.events)
        self.term_time: np.ndarray | None = None
        if ties == "efron":
            tied = np.bincount(self.slot, minlength=len(self.times))
            self.term_time = np.repeat(np.arange(len(tied)), tied)
            self.share = 1 / tied[self.term_time]
            self.removed = (np.arange(len(self.term_time)) - (np.cumsum(tied) - tied)[self.term_time]) * self.share
            self.mass = self.mass[self.term_time] * self.share

    @cached_property
    def _stretches(self) -> Stretches:
        return Stretches(self.blocks, self.risk)

    def subsample(self, stride: int) -> Self:
        """The likelihood of one row in every `stride`."""
        rows = slice(None, None, stride)
        strata, weights = None if self.strata is None else self.strata[rows], self.weights[rows] * stride
        return type(self)(self.blocks.rows(rows), self.response.rows(rows), weights, strata, self.ties, self.link)

    def at(self, coef: np.ndarray, with_information: bool = True) -> Point:
        """Evaluate the likelihood, its score and, if asked, its information."""
        fitted = self.fitted(self.blocks.predictor(coef))
        if not len(coef):
            return Point(fitted.value, coef, NO_INFORMATION)
        expected = self._expected(fitted)
        information = self._information(fitted, expected) if with_information else NO_INFORMATION
        return Point(fitted.value, self.blocks.total(fitted.sloped(self._residuals(expected))), information)

    def fitted(self, eta: np.ndarray) -> Fitted:
        """The sums that the rows' linear predictors lead to. `eta` is overwritten."""
        weighted, slope, curvature = log_link(self.link, eta)
        shift = float(weighted.max())
        value = self.events @ np.maximum(weighted[self.failed] - shift, -LOG_RANGE)

        def exponentiate(part: slice) -> None:
            own = weighted[part]
            np.exp(np.maximum(np.subtract(own, shift, out=own), -LOG_RANGE, out=own), out=own)
            own *= self.weights[part]

        list(thread_map(exponentiate, self.blocks.parts))
        at_risk = total = self.risk.total(weighted)
        if self.term_time is not None:
            at_risk = total[self.term_time] - self.removed * self._per_time(weighted[self.failed])[self.term_time]
        return Fitted(float(value - self.mass @ np.log(at_risk)), shift, weighted, slope, curvature, total, at_risk)

    def jumps(self, fitted: Fitted) -> np.ndarray:
        """The baseline hazard's jump at each of `times`, for a relative hazard of exp(shift)."""
        return self._sum_terms(self.mass / fitted.at_risk)

    def scores(self, fitted: Fitted) -> HazardScores:
        """Each row's weighted share of the score, centred in its risk sets."""
        loadings = self._loadings(fitted)
        rates, at_exit = (
            loadings * (self.mass / fitted.at_risk)[:, None],
            np.zeros((loadings.shape[1], len(self.weights))),
        )
        if self.term_time is None:
            at_exit[0, self.failed] = -self.events
        else:  # A failing row is compared with the average of its time's terms, and leaves them bit by bit.
            average, left = (
                self._sum_terms(one)[self.slot].T
                for one in (loadings * self.share[:, None], rates * self.removed[:, None])
            )
            at_exit[:, self.failed] = -self.events * average - fitted.weighted[self.failed] * left
        residuals = fitted.sloped(self._residuals(self._expected(fitted)))
        return HazardScores(
            [self.blocks],
            self._stretches,
            self._means(fitted),
            residuals[None],
            at_exit,
            fitted.weighted[None],
            self._sum_terms(rates).T[None],
        )

    def through_baseline(self, fitted: Fitted, by_log_jump: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Through the jumps: each row's effect on statistics, and their derivative in the coefficients."""
        by_term = by_log_jump
        if self.term_time is not None:
            share = self.mass / fitted.at_risk / self.jumps(fitted)[self.term_time]
            by_term = by_log_jump[self.term_time] * share[:, None]
        deviations = self._exposure(by_term / fitted.at_risk[:, None])
        deviations *= -fitted.weighted[:, None]
        by_coefficient = self.blocks.total(fitted.sloped(deviations))
        per_event = by_log_jump / self._sum_terms(self.mass)[:, None]
        deviations[self.failed] += self.events[:, None] * per_event[self.slot]
        return deviations, by_coefficient

    def _information(self, fitted: Fitted, expected: np.ndarray) -> np.ndarray:
        """The sum over the terms of `mass` times the variance of the rows in the risk set."""
        by_row, means = fitted.sloped(fitted.sloped(expected)), self._means(fitted)
        if fitted.curvature is not None:
            by_row = by_row - self._residuals(expected.copy()) * fitted.curvature
        loadings = self._loadings(fitted)
        first = self._sum_terms(self.mass * loadings[:, 0] ** 2)
        if self.term_time is not None:  # Complete the square in each time's two means.
            mixed = self._sum_terms(self.mass * loadings[:, 0] * loadings[:, 1]) / first
            second = self._sum_terms(self.mass * (loadings[:, 1] - mixed[self.term_time] * loadings[:, 0]) ** 2)

        def squared_means(stretch: Stretch) -> np.ndarray:
            times, own = stretch.times, means(stretch)[:, 0]
            if self.term_time is not None:
                own[0] += mixed[times, None] * own[1]
                own[1] *= np.sqrt(second[times, None])
            own[0] *= np.sqrt(first[times, None])
            rows = own.reshape(-1, own.shape[-1])
            return np.asarray(rows.T @ rows)

        return in_terms([self.blocks], self.blocks.stored_gram(by_row) - self._stretches.add_up(squared_means))

    def _means(self, fitted: Fitted) -> Callable[[Stretch], np.ndarray]:
        """For a stretch, the mean row of each risk set and, with Efron's ties, the failing rows' part of it."""
        stretches, factors = self._stretches, fitted.sloped(fitted.weighted)
        totals = stretches.totals(factors)
        failing = None if self.term_time is None else factors * (self.response.values != 0)

        def means(stretch: Stretch) -> np.ndarray:
            own = totals(stretch)
            own = own[None] if failing is None else np.array([own, stretches.at_exit(stretch, failing)])
            own *= 1 / fitted.total[stretch.times, None]
            return own[:, None]

        return means

    def _loadings(self, fitted: Fitted) -> np.ndarray:
        """Each term's mean row as a combination of its time's `_means`."""
        if self.term_time is None:
            return np.broadcast_to(1.0, (len(self.mass), 1))
        ratio = fitted.total[self.term_time] / fitted.at_risk
        return np.column_stack([ratio, -ratio * self.removed])

    def _expected(self, fitted: Fitted) -> np.ndarray:
        """Each row's weight times its cumulative hazard."""
        expected = self._exposure(self.mass / fitted.at_risk)
        expected *= fitted.weighted
        return expected

    def _residuals(self, expected: np.ndarray) -> np.ndarray:
        """The weighted martingale residuals, in place of `expected`."""
        residuals = np.negative(expected, out=expected)
        residuals[self.failed] += self.events
        return np.asarray(residuals)

    def _per_time(self, per_event: np.ndarray) -> np.ndarray:
        return group_sum(self.slot, per_event, len(self.times))

    def _sum_terms(self, per_term: np.ndarray) -> np.ndarray:
        return per_term if self.term_time is None else group_sum(self.term_time, per_term, len(self.times))

    def _exposure(self, per_term: np.ndarray) -> np.ndarray:
        """For each row, the sum over the terms in which it is at risk."""
        sums = self.risk.integrate(self._sum_terms(per_term))
        if self.term_time is not None:
            sums[self.failed] -= self._sum_terms((per_term.T * self.removed).T)[self.slot]
        return sums
