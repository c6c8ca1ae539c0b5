"""The partial likelihood of a multiplicative hazard or rate model, with its residuals."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from causurv.data.risk_sets import RiskSets, group_sum
from causurv.learners.linear.newton import weighted_gram
from causurv.learners.training import Response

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
class Point:
    """The likelihood at one coefficient vector, and the sums behind it."""

    value: float
    score: np.ndarray
    information: np.ndarray
    shift: float
    relative: np.ndarray
    effective: np.ndarray
    at_risk: np.ndarray
    mean: np.ndarray


class PartialLikelihood:
    """Sum over events of log h(x'b) minus the log of its sum over the risk set.

    The sum runs over steps: one per event time for Breslow's ties, one per event for Efron's.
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
        self.step: np.ndarray | None = None
        if ties == "efron":
            tied = np.bincount(self.slot, minlength=len(self.times))
            self.step = np.repeat(np.arange(len(tied)), tied)
            self.share = 1 / tied[self.step]
            self.gone = (np.arange(len(self.step)) - (np.cumsum(tied) - tied)[self.step]) * self.share
            self.mass = self.mass[self.step] * self.share

    def at(self, matrix: np.ndarray, coef: np.ndarray) -> Point:
        """Evaluate the likelihood, its score and its information."""
        log_relative, slope, bend = log_link(self.link, matrix @ coef)
        shift = float(log_relative.max())
        log_relative = np.maximum(log_relative - shift, -LOG_RANGE)
        relative = np.exp(log_relative)
        weighted = self.weights * relative
        effective = matrix if slope is None else matrix * slope[:, None]
        at_risk, first = self.risk.total(weighted), self.risk.total(weighted, effective)
        if self.step is not None:
            failing = weighted[self.failed]
            at_risk = at_risk[self.step] - self.gone * self._per_time(failing)[self.step]
            leaving = self._per_time(failing[:, None] * effective[self.failed])
            first = first[self.step] - self.gone[:, None] * leaving[self.step]
        mean = first / at_risk[:, None]
        expected = weighted * self._exposure(self.mass / at_risk)
        residual = self.events - expected
        information = weighted_gram(effective, expected) - weighted_gram(mean, self.mass)
        if bend is not None:
            information -= weighted_gram(matrix, residual * bend)
        value = self.events @ log_relative - self.mass @ np.log(at_risk)
        return Point(value, residual @ effective, information, shift, relative, effective, at_risk, mean)

    def jumps(self, point: Point) -> np.ndarray:
        """The baseline hazard's jump at each of `times`, for a relative hazard of exp(shift)."""
        return self._merge(self.mass / point.at_risk)

    def scores(self, point: Point) -> np.ndarray:
        """Each row's weighted share of the score, centred in its risk sets."""
        jump, weighted = self.mass / point.at_risk, self.weights * point.relative
        scores = (self.events - weighted * self._exposure(jump))[:, None] * point.effective
        for score, mean in zip(scores.T, point.mean.T):  # Column by column, to keep the temporaries small.
            score += weighted * self._exposure(mean * jump)
            own = mean if self.step is None else self._merge(mean * self.share)
            score[self.failed] -= self.events[self.failed] * own[self.slot]
        return np.asarray(scores)

    def through_baseline(self, point: Point, by_log_jump: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Through the jumps: each row's effect on statistics, and their derivative in the coefficients."""
        by_step = by_log_jump
        if self.step is not None:
            by_step = by_log_jump[self.step] * (self.mass / point.at_risk / self.jumps(point)[self.step])[:, None]
        deviations = self._exposure(by_step / point.at_risk[:, None])
        deviations *= -(self.weights * point.relative)[:, None]
        per_event = by_log_jump / self._merge(self.mass)[:, None]
        deviations[self.failed] += self.events[self.failed, None] * per_event[self.slot]
        return deviations, -point.mean.T @ by_step

    def _per_time(self, per_event: np.ndarray) -> np.ndarray:
        return group_sum(self.slot, per_event, len(self.times))

    def _merge(self, per_step: np.ndarray) -> np.ndarray:
        return per_step if self.step is None else group_sum(self.step, per_step, len(self.times))

    def _exposure(self, per_step: np.ndarray) -> np.ndarray:
        """For each row, the sum over the steps at which it is at risk."""
        sums = self.risk.integrate(self._merge(per_step))
        if self.step is not None:
            sums[self.failed] -= self._merge((per_step.T * self.gone).T)[self.slot]
        return sums
