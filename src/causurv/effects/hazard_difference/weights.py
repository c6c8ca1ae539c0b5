"""The weights f_i(t) of the doubly robust scores, for treatment A, propensity pi and censoring survival G.

    balanced      [A (1 - pi) rho(t) - (1 - A) pi] / G,  where rho makes the mean among those at risk 0
    orthogonal    [A (1 - pi) exp(B t) - (1 - A) pi] / G,  where B is the sum of the causes' hazard differences
    risk_set      A - expit(logit pi - B t + log G(t | treated) - log G(t | control))

Throughout, `point` is a value at each distinct time and `area` its integral over the interval before that time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from causurv.effects.interpolation import Interpolant

# exp(B t) is held within exp(200), so that neither it nor its square overflows.
_LARGEST_EXPONENT = 200.0


class Factors(NamedTuple):
    """The function f_i(t) = sum_r subject[r, i] point[r, t], whose integrals have `area` in place of `point`."""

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
class ProductWeight:
    """A weight that is a few products of a subject's factor and a time's, divided by G if `over_censoring`."""

    factors: Factors
    over_censoring: bool

    def parts(self) -> list[Callable[[], Factors]]:
        """The weight without a censoring model, as parts to add up."""
        return [lambda: self.factors]

    def dense(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Y f and its integrals, as subjects by times."""
        scale = block.weighted if self.over_censoring else block.at_risk
        subject, last = self.factors.subject[:, block.rows].T, scale.shape[1]
        return (subject @ self.factors.point[:, :last]) * scale, (subject @ self.factors.area[:, :last]) * scale


@dataclass(frozen=True)
class RiskSetWeight:
    """The weight of method="risk_set": A minus the chance of being treated among like subjects at risk."""

    arm: np.ndarray
    logit: Interpolant
    beta_sum: float
    times: np.ndarray

    def parts(self) -> list[Callable[[], Factors]]:
        """The weight without a censoring model, interpolated in the logit."""
        chunks = self.logit.chunks(max(len(self.times), len(self.arm)))
        return [lambda: constant(self.arm, self.times), *(partial(self._part, chunk) for chunk in chunks)]

    def dense(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Y f and its integrals, as subjects by times."""
        times, arm = self.times[: block.at_risk.shape[1]], self.arm[block.rows[0]]
        point, area = self._chance(np.exp(self.logit.x[block.rows, None]) * block.odds, times)
        return (arm - point) * block.at_risk, (arm * np.diff(times, prepend=0) - area) * block.at_risk

    def _part(self, chunk: slice) -> Factors:
        point, area = self._chance(np.exp(self.logit.nodes[chunk, None]), self.times)
        return Factors(-self.logit.basis(chunk), point, area)

    def _chance(self, odds: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chance at each time, and its exact integral since the time before."""
        width = np.diff(times, prepend=0)
        point = odds + np.exp(self.beta_sum * times)
        np.divide(odds, point, out=point)
        if self.beta_sum == 0:
            return point, point * width
        if self.beta_sum * width.max() < -1:  # Going back from the end of such an interval would cancel digits.
            before = odds / (odds + np.exp(self.beta_sum * (times - width)))
            return point, np.log1p(before * np.expm1(-self.beta_sum * width)) / -self.beta_sum
        area = point * np.expm1(self.beta_sum * width)
        np.log1p(area, out=area)
        area /= self.beta_sum
        return point, area


Weight = ProductWeight | RiskSetWeight


def constant(subject: np.ndarray, times: np.ndarray) -> Factors:
    """A weight that does not change with time."""
    return Factors(subject[None].astype(float), np.ones((1, len(times))), np.diff(times, prepend=0)[None])


def contrast(
    arm: np.ndarray, propensity: np.ndarray, times: np.ndarray, point: np.ndarray, area: np.ndarray
) -> ProductWeight:
    """[A (1 - pi) b(t) - (1 - A) pi] / G, where `point` and `area` are those of b."""
    control = constant((arm - 1) * propensity, times)
    treated = Factors((arm * (1 - propensity))[None], point[None], area[None])
    return ProductWeight(Factors(*map(np.vstack, zip(treated, control))), over_censoring=True)


def exponential(beta_sum: float, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(B t) at each time, and its integral since the time before."""
    rate = float(np.clip(beta_sum, -_LARGEST_EXPONENT / times[-1], _LARGEST_EXPONENT / times[-1]))
    width, point = np.diff(times, prepend=0), np.exp(rate * times)
    return point, point * width * special.exprel(-rate * width)
