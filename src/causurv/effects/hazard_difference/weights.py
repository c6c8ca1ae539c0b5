"""The weights f_i(t) of the scores, at each distinct time and integrated over the interval before it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from causurv.effects.interpolation import Interpolant

# exp(B t) is held within exp(200), so that neither it nor its square overflows.
_LARGEST_EXPONENT = 200.0


class Terms(NamedTuple):
    """A sum of products: row r of `subject` times row r of `point`, or of `area` for the integrals."""

    subject: np.ndarray
    point: np.ndarray
    area: np.ndarray


class Block(NamedTuple):
    """Some subjects of one arm by the times up to their last.

    `at_risk` is Y, `weighted` is Y / G, `odds` is G(t | treated) / G(t | control), and `model` has a
    flexible outcome model's increments for each cause.
    """

    rows: np.ndarray
    at_risk: np.ndarray
    weighted: np.ndarray
    odds: np.ndarray | float
    model: list[np.ndarray]


@dataclass(frozen=True)
class Separable:
    """A few products of a subject's part and a time's part, over G if `over_censoring`."""

    terms: Terms
    over_censoring: bool

    def parts(self) -> list[Callable[[], Terms]]:
        """The weight without a censoring model, as terms to add up."""
        return [lambda: self.terms]

    def dense(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Y f and its integrals, as subjects by times."""
        scale = block.weighted if self.over_censoring else block.at_risk
        subject, last = self.terms.subject[:, block.rows].T, scale.shape[1]
        return (subject @ self.terms.point[:, :last]) * scale, (subject @ self.terms.area[:, :last]) * scale


@dataclass(frozen=True)
class RiskSetWeight:
    """A minus the chance of being treated among those at risk: expit(logit - B t + log G1 - log G0)."""

    arm: np.ndarray
    logit: Interpolant
    total: float
    times: np.ndarray

    def parts(self) -> list[Callable[[], Terms]]:
        """The weight without a censoring model, interpolated in the logit."""
        chunks = self.logit.chunks(max(len(self.times), len(self.arm)))
        return [lambda: constant(self.arm, self.times), *(partial(self._part, chunk) for chunk in chunks)]

    def dense(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Y f and its integrals, as subjects by times."""
        times, arm = self.times[: block.at_risk.shape[1]], self.arm[block.rows[0]]
        point, area = self._chance(np.exp(self.logit.x[block.rows, None]) * block.odds, times)
        return (arm - point) * block.at_risk, (arm * np.diff(times, prepend=0) - area) * block.at_risk

    def _part(self, chunk: slice) -> Terms:
        point, area = self._chance(np.exp(self.logit.nodes[chunk, None]), self.times)
        return Terms(-self.logit.basis(chunk), point, area)

    def _chance(self, odds: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chance at each time, and its exact integral since the time before."""
        width = np.diff(times, prepend=0)
        point = odds + np.exp(self.total * times)
        np.divide(odds, point, out=point)
        if self.total == 0:
            return point, point * width
        if self.total * width.max() < -1:  # Going back from the end of such an interval would cancel digits.
            before = odds / (odds + np.exp(self.total * (times - width)))
            return point, np.log1p(before * np.expm1(-self.total * width)) / -self.total
        area = point * np.expm1(self.total * width)
        np.log1p(area, out=area)
        area /= self.total
        return point, area


Weight = Separable | RiskSetWeight


def constant(subject: np.ndarray, times: np.ndarray) -> Terms:
    """A weight that does not change with time."""
    return Terms(subject[None].astype(float), np.ones((1, len(times))), np.diff(times, prepend=0)[None])


def contrast(
    arm: np.ndarray, propensity: np.ndarray, times: np.ndarray, point: np.ndarray, area: np.ndarray
) -> Separable:
    """[A (1 - pi) b(t) - (1 - A) pi] / G, for the given b."""
    control = constant((arm - 1) * propensity, times)
    treated = Terms((arm * (1 - propensity))[None], point[None], area[None])
    return Separable(Terms(*map(np.vstack, zip(treated, control))), over_censoring=True)


def growth(total: float, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(B t) at each time, and its integral since the time before."""
    rate = float(np.clip(total, -_LARGEST_EXPONENT / times[-1], _LARGEST_EXPONENT / times[-1]))
    width, point = np.diff(times, prepend=0), np.exp(rate * times)
    return point, point * width * special.exprel(-rate * width)
