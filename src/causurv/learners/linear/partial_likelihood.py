"""The partial likelihood of a multiplicative hazard or rate model, with its residuals: whole, or in blocks of rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from causurv.data.design.packed import centre_scores, tail_means
from causurv.data.risk_sets import RiskSets, group_sum
from causurv.learners.linear.newton import NO_INFORMATION, Point, robust_covariance, weighted_gram
from causurv.learners.linear.standardised import Blocks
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
class PartialPoint(Point):
    """The partial likelihood at some coefficients, and the sums behind it.

    By row: `relative` is the relative hazard over exp(`shift`), and `gradient` the derivative of its log in the
    coefficients. By term of the likelihood: `at_risk` is the weighted sum of `relative` over the risk set, and `mean`
    the mean of `gradient` there.
    """

    shift: float
    relative: np.ndarray
    gradient: np.ndarray
    at_risk: np.ndarray
    mean: np.ndarray


class PartialLikelihood:
    """Sum over events of log h(x'b) minus the log of its sum over the risk set.

    The sum has a term for each event time with Breslow's ties, and for each event with Efron's. `mass` is a term's
    weight of events, and `slot` the place in `times` of each of the `failed` rows. For Efron's ties, `term_time` is
    each term's place in `times`, and `removed` the share of the tied events that has left its risk set.
    """

    def __init__(
        self, response: Response, weights: np.ndarray, strata: np.ndarray | None, ties: str, link: str
    ) -> None:
        self.weights, self.link = weights, link
        self.events = weights * response.values
        self.failed = np.flatnonzero(response.values)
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
        self.mass = self._per_time(self.events[self.failed])
        self.term_time: np.ndarray | None = None
        if ties == "efron":
            tied = np.bincount(self.slot, minlength=len(self.times))
            self.term_time = np.repeat(np.arange(len(tied)), tied)
            self.share = 1 / tied[self.term_time]
            self.removed = (np.arange(len(self.term_time)) - (np.cumsum(tied) - tied)[self.term_time]) * self.share
            self.mass = self.mass[self.term_time] * self.share

    def at(self, matrix: np.ndarray, coef: np.ndarray) -> PartialPoint:
        """Evaluate the likelihood, its score and its information."""
        log_relative, slope, curvature = log_link(self.link, matrix @ coef)
        shift = float(log_relative.max())
        log_relative = np.maximum(log_relative - shift, -LOG_RANGE)
        relative = np.exp(log_relative)
        weighted = self.weights * relative
        gradient = matrix if slope is None else matrix * slope[:, None]
        at_risk, totals = self.risk.total(weighted), self.risk.total(weighted, gradient)
        if self.term_time is not None:
            failing = weighted[self.failed]
            at_risk = at_risk[self.term_time] - self.removed * self._per_time(failing)[self.term_time]
            leaving = self._per_time(failing[:, None] * gradient[self.failed])
            totals = totals[self.term_time] - self.removed[:, None] * leaving[self.term_time]
        mean = totals / at_risk[:, None]
        expected = weighted * self._exposure(self.mass / at_risk)
        residual = self.events - expected
        information = weighted_gram(gradient, expected) - weighted_gram(mean, self.mass)
        if curvature is not None:
            information -= weighted_gram(matrix, residual * curvature)
        value = self.events @ log_relative - self.mass @ np.log(at_risk)
        return PartialPoint(value, residual @ gradient, information, shift, relative, gradient, at_risk, mean)

    def jumps(self, point: PartialPoint) -> np.ndarray:
        """The baseline hazard's jump at each of `times`, for a relative hazard of exp(shift)."""
        return self._sum_terms(self.mass / point.at_risk)

    def scores(self, point: PartialPoint) -> np.ndarray:
        """Each row's weighted share of the score, centred in its risk sets."""
        jump, weighted = self.mass / point.at_risk, self.weights * point.relative
        scores = (self.events - weighted * self._exposure(jump))[:, None] * point.gradient
        for score, mean in zip(scores.T, point.mean.T):  # Column by column, to keep the temporaries small.
            score += weighted * self._exposure(mean * jump)
            own = mean if self.term_time is None else self._sum_terms(mean * self.share)
            score[self.failed] -= self.events[self.failed] * own[self.slot]
        return np.asarray(scores)

    def through_baseline(self, point: PartialPoint, by_log_jump: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Through the jumps: each row's effect on statistics, and their derivative in the coefficients."""
        by_term = by_log_jump
        if self.term_time is not None:
            by_term = (
                by_log_jump[self.term_time] * (self.mass / point.at_risk / self.jumps(point)[self.term_time])[:, None]
            )
        deviations = self._exposure(by_term / point.at_risk[:, None])
        deviations *= -(self.weights * point.relative)[:, None]
        per_event = by_log_jump / self._sum_terms(self.mass)[:, None]
        deviations[self.failed] += self.events[self.failed, None] * per_event[self.slot]
        return deviations, -point.mean.T @ by_term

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


class _Baseline(NamedTuple):
    """The likelihood's value with Breslow's baseline hazard, for relative hazards that are divided by exp(`shift`).

    `weighted` has each row's weight times its relative hazard, and `cumulative` a zero and the running sum of `jumps`.
    """

    value: float
    shift: float
    weighted: np.ndarray
    jumps: np.ndarray
    cumulative: np.ndarray


class BlockPartialLikelihood:
    """Breslow's partial likelihood of many rows, sorted by time so that a risk set is all rows from some row on."""

    def __init__(self, blocks: Blocks, time: np.ndarray, events: np.ndarray, weights: np.ndarray) -> None:
        self.blocks, self._time, self._events, self.weights = blocks, time, events, weights
        failed = np.flatnonzero(events)
        distinct = np.flatnonzero(np.diff(time[failed], prepend=-np.inf))
        self.times = time[failed[distinct]]
        self.mass = np.add.reduceat(weights[failed] * events[failed], distinct)
        self._first = np.searchsorted(time, self.times)

    def subsample(self, stride: int) -> Self:
        """The likelihood of one row in every `stride`."""
        rows = slice(None, None, stride)
        return type(self)(self.blocks.rows(rows), self._time[rows], self._events[rows], self.weights[rows] * stride)

    def at(self, coef: np.ndarray, with_information: bool = True) -> Point:
        """Evaluate the likelihood, its score and, if asked, its information."""
        blocks, baseline = self.blocks, self.baseline(coef)
        later = self._later_totals(baseline) if with_information else {}

        def squared_means(part: slice) -> np.ndarray:
            means = self._means(part, baseline, later)
            means *= np.sqrt(self.mass[self._slots(part)])[:, None]
            return np.asarray(means.T @ means)

        def share(part: slice) -> Point:
            expected = self._expected(baseline, part)
            score = blocks.total(part, self.weights[part] * self._events[part] - expected)
            return Point(0.0, score, blocks.gram(part, expected) if with_information else NO_INFORMATION)

        centring = sum(thread_map(squared_means, blocks.dense_parts)) if with_information else 0.0
        return replace(blocks.add_up(share, less=centring), value=baseline.value)

    def baseline(self, coef: np.ndarray) -> _Baseline:
        """The relative hazards, with the largest at 1, and the baseline that goes with them."""
        parts, weighted = self.blocks.parts, np.empty(len(self.weights))

        def predict(part: slice) -> float:
            weighted[part] = self.blocks.predictor(part, coef)
            return float(weighted[part].max())

        shift, at_risk = max(thread_map(predict, parts)), np.empty(len(self.times))

        def exponentiate(part: slice) -> tuple[float, float]:
            log_relative, slots = np.maximum(weighted[part] - shift, -LOG_RANGE), self._slots(part)
            weighted[part] = self.weights[part] * np.exp(log_relative)
            tails = np.cumsum(weighted[part][::-1])[::-1]
            at_risk[slots] = tails[self._first[slots] - part.start]
            return (self.weights[part] * self._events[part]) @ log_relative, tails[0]

        value = later = 0.0
        for part, (own, total) in reversed(list(zip(parts, thread_map(exponentiate, parts)))):
            at_risk[self._slots(part)] += later
            value, later = value + own, later + total
        jumps, cumulative = self.mass / at_risk, np.zeros(len(at_risk) + 1)
        np.cumsum(jumps, out=cumulative[1:])
        return _Baseline(float(value - self.mass @ np.log(at_risk)), shift, weighted, jumps, cumulative)

    def sandwich(self, inverse: np.ndarray, baseline: _Baseline, cluster: np.ndarray | None) -> np.ndarray:
        """Lin and Wei's robust covariance, given the `inverse` information."""
        blocks, later = self.blocks, self._later_totals(baseline)

        def ends(part: slice) -> tuple[np.ndarray, np.ndarray]:
            means = self._means(part, baseline, later)
            return means[-1:].copy(), baseline.jumps[self._slots(part)] @ means

        # What each part takes over from earlier ones: the last risk set's mean, and the sum of means times jumps.
        before, running = {}, np.zeros((2, blocks.design.width))
        for part, (last, exposure) in zip(blocks.dense_parts, thread_map(ends, blocks.dense_parts)):
            before[part.start] = running
            running = np.array([last[0] if len(last) else running[0], running[1] + exposure])

        def scores(part: slice) -> np.ndarray:
            events, slots = self.weights[part] * self._events[part], self._slots(part)
            rows = blocks.scaled(part, events - self._expected(baseline, part))
            at, means = self._first[slots] - part.start, self._means(part, baseline, later)
            centre_scores(rows, events, baseline.weighted[part], at, means, baseline.jumps[slots], before[part.start])
            return rows

        middle = robust_covariance(scores, cluster, blocks.dense_parts, thread_map)
        return np.asarray(inverse @ (blocks.basis @ middle @ blocks.basis.T) @ inverse)

    def _slots(self, part: slice) -> slice:
        """The event times whose risk sets begin in a part."""
        return slice(*np.searchsorted(self._first, [part.start, part.stop]))

    def _expected(self, baseline: _Baseline, part: slice) -> np.ndarray:
        """Each row's weight times its cumulative hazard."""
        slots = self._slots(part)
        lengths = np.diff(self._first[slots], prepend=part.start, append=part.stop)
        cumulative = np.repeat(baseline.cumulative[slots.start : slots.stop + 1], lengths)
        return np.multiply(cumulative, baseline.weighted[part], out=cumulative)

    def _later_totals(self, baseline: _Baseline) -> dict[int, np.ndarray]:
        """For each dense part, by its first row, the weighted sum of the rows after it."""
        blocks = self.blocks
        totals = list(thread_map(lambda part: blocks.total(part, baseline.weighted[part]), blocks.dense_parts))
        tails = np.cumsum([np.zeros(blocks.design.width), *totals[:0:-1]], axis=0)[::-1]
        return {part.start: tail for part, tail in zip(blocks.dense_parts, tails)}

    def _means(self, part: slice, baseline: _Baseline, later: dict[int, np.ndarray]) -> np.ndarray:
        """The mean row of each risk set that begins in a part."""
        block, at = self.blocks.design.rows(part), self._first[self._slots(part)] - part.start
        weighted = baseline.weighted[part]
        return np.asarray(tail_means(block.numbers, block.bits, self.blocks.centre, weighted, at, later[part.start]))
