"""The estimating equation of the doubly robust scores. For each cause j it is

    sum_i integral f_i(t; B) [dN_ji - Y_i (beta_j A_i + m_ji) dt - Y_i dLambda_j] = 0,

where N counts events, Y marks being at risk, A is the treatment, m the outcome model's excess hazard and Lambda_j
Breslow's baseline. The bracket is the martingale residual dM. Each method has its own weight f; see `weights`.
B is the sum of the betas. Given B the equation is linear in beta_j, so there is one scalar root for all the causes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from causurv.data.risk_sets import RiskSets, group_sum, ratio
from causurv.effects.hazard_difference.risk_set_sums import BlockSums, CumulativeSums
from causurv.effects.hazard_difference.weights import (
    Factors,
    ProductWeight,
    RiskSetWeight,
    Weight,
    constant,
    contrast,
    exponential,
)
from causurv.effects.interpolation import Interpolant
from causurv.errors import InputError

# A root is sought while exp(B t) stays within exp(50) over the follow-up.
_REACH = 50.0


class Breslow(NamedTuple):
    """For each time: the baseline's jump for each cause, the mean of (A, m) among those at risk, and their weight."""

    jumps: np.ndarray
    means: np.ndarray
    at_risk: np.ndarray

    @classmethod
    def merged(cls, parts: Sequence["Breslow"]) -> "Breslow":
        """The baseline of several folds together. Each follows the same times, up to its own last."""
        longest = max(parts, key=lambda part: len(part.at_risk))
        jumps, means, at_risk = map(np.zeros_like, longest)
        for part in parts:
            last = len(part.at_risk)
            jumps[:last] += part.jumps * part.at_risk
            means[:last] += part.means * part.at_risk
            at_risk[:last] += part.at_risk
        return cls(ratio(jumps, at_risk), ratio(means, at_risk), at_risk)

    def first(self, times: int) -> "Breslow":
        """The baseline at its first `times` times."""
        return Breslow(*(part[:times] for part in self))


class Residuals(NamedTuple):
    """Each subject's integrals of f. Its term of the equation is `observed` less beta times `exposure`."""

    observed: np.ndarray  # Of f dM at beta = 0.
    exposure: np.ndarray  # Of f (A - mean A) Y dt.
    area: np.ndarray  # Of f Y dt.
    at_exit: np.ndarray  # f itself, at the subject's last time.


@dataclass(frozen=True)
class Fold:
    """The subjects of one fold, followed while both of its arms are at risk.

    `excess` has the columns (A, m_1, ..., m_J). `training_baseline`, from the other folds, serves "orthogonal".
    """

    subjects: np.ndarray
    times: np.ndarray
    risk: RiskSets
    weights: np.ndarray
    events: np.ndarray
    excess: np.ndarray
    propensity: np.ndarray
    sums: CumulativeSums | BlockSums
    training_baseline: Breslow | None

    def weight(self, method: str, beta_sum: float) -> tuple[Weight, Breslow]:
        """A method's f at B = `beta_sum`, and the baseline that goes with it."""
        arm = self.excess[:, 0]
        if method == "balanced":
            baseline, rho = self._balanced
            return contrast(arm, self.propensity, self.times, rho, rho * np.diff(self.times, prepend=0)), baseline
        if method == "risk_set":
            return RiskSetWeight(arm, self._logit, beta_sum, self.times), self._pooled
        weight = contrast(arm, self.propensity, self.times, *exponential(beta_sum, self.times))
        return weight, self.training_baseline or self._pooled

    def residuals(self, weight: Weight, baseline: Breslow) -> Residuals:
        """Integrate `weight` against each subject's residual."""
        sums = self.sums.over_time(weight, baseline.jumps, np.column_stack([np.ones(len(self.times)), baseline.means]))
        drift = self.excess * sums.area[:, :1] - sums.area[:, 1:]
        observed = self.events * sums.at_exit[:, None] - sums.point - sums.model - drift[:, 1:]
        return Residuals(observed, drift[:, 0], sums.area[:, 0], sums.at_exit)

    def risk_set_mean(self, weight: Weight) -> ProductWeight:
        """The mean of `weight` among those at risk, as a weight."""
        sums, at_risk = self.sums.over_subjects(weight, self.weights[:, None]), self.risk.total(self.weights)
        mean = Factors(np.ones((1, len(self.weights))), sums.point.T / at_risk, sums.area.T / at_risk)
        return ProductWeight(mean, over_censoring=False)

    @cached_property
    def _logit(self) -> Interpolant:
        return Interpolant.over(special.logit(self.propensity), np.pi)

    @cached_property
    def _pooled(self) -> Breslow:
        return self._breslow(self.weights, over_censoring=False)[0]

    @cached_property
    def _balanced(self) -> tuple[Breslow, np.ndarray]:
        """The weighted baseline of the treated, and rho(t), the controls' weight at risk over theirs."""
        arm = self.excess[:, 0]
        treated, control = (self.weights * arm * (1 - self.propensity), self.weights * (1 - arm) * self.propensity)
        return self._breslow(treated, control, over_censoring=True)

    def _breslow(self, weights: np.ndarray, *other: np.ndarray, over_censoring: bool) -> tuple[Breslow, np.ndarray]:
        """The baseline under `weights`, and the ratio of the risk set under `other` to theirs."""
        unit = ProductWeight(constant(np.ones(len(weights)), self.times), over_censoring)
        sums = self.sums.over_subjects(unit, np.column_stack([weights, weights[:, None] * self.excess, *other]))
        events = group_sum(self.risk.exit - 1, self.events * (weights * sums.at_exit)[:, None], len(self.times))
        at_risk = sums.point[:, :1].copy()  # A view would keep all the columns alive.
        jumps, means = ratio(events - sums.model, at_risk), ratio(sums.point, at_risk)
        return Breslow(jumps, means[:, 1 : 1 + self.excess.shape[1]], at_risk), means[:, -1]


def solve(folds: Sequence[Fold], method: str) -> tuple[np.ndarray, float]:
    """The betas, and the B at which f was evaluated. The balanced estimate is closed form, and starts any search."""

    @cache
    def totals(method: str, beta_sum: float) -> tuple[np.ndarray, float]:
        found = [(one.weights, one.residuals(*one.weight(method, beta_sum))) for one in folds]
        observed = np.asarray(sum(w @ part.observed for w, part in found))
        return observed, float(sum(w @ part.exposure for w, part in found))

    observed, exposure = totals("balanced", 0.0)
    beta_sum = float(observed.sum() / exposure)
    if method != "balanced":
        span = max(one.times[-1] for one in folds)
        root = _root(lambda b: float(totals(method, b)[0].sum() - b * totals(method, b)[1]), beta_sum, exposure, span)
        if root is None or totals(method, root)[1] <= 0:
            raise InputError(
                f"The {method} score has no root for these data, which can happen when overlap is poor or "
                "events are few. Use method='balanced', which is closed form."
            )
        beta_sum, (observed, exposure) = root, totals(method, root)
    return observed / exposure, beta_sum


def sandwich(folds: Sequence[Fold], method: str, beta: np.ndarray, beta_sum: float, subjects: int) -> np.ndarray:
    """Deviations: each subject's integral of (f - mean f) dM, over the score's slope in beta.

    A fold's own baseline would absorb the events of its last few subjects at risk, and with them their share of
    the variance. The score is the same under any baseline, so dM takes that of all folds. The exception is a
    score with a `training_baseline`, which depends on it and keeps it.
    """
    deviations, slope = np.zeros((subjects, len(beta))), 0.0
    weights, baselines = zip(*(one.weight(method, beta_sum) for one in folds))
    keeps_own = baselines[0] is folds[0].training_baseline
    if len(folds) > 1 and not keeps_own:
        shared = Breslow.merged(baselines)
        baselines = tuple(shared.first(len(one.times)) for one in folds)
    for one, weight, baseline in zip(folds, weights, baselines):
        own = one.residuals(weight, baseline)
        observed, exposure = own.observed, own.exposure
        if method != "balanced":  # Its weight has mean zero by construction.
            mean = one.residuals(one.risk_set_mean(weight), baseline)
            observed, exposure = observed - mean.observed, exposure - mean.exposure
        slope += one.weights @ (own.exposure if keeps_own else exposure)
        deviations[one.subjects] = one.weights[:, None] * (observed - np.outer(exposure, beta))
    return deviations / slope


def martingale(folds: Sequence[Fold], method: str, beta: np.ndarray, subjects: int) -> np.ndarray:
    """Deviations that give Rava and Xu's variances (32) and (33): f at the events, over the integral of A f."""
    deviations, slope = np.zeros((subjects, len(beta))), 0.0
    for one in folds:
        own = one.residuals(*one.weight("risk_set" if method == "risk_set" else "orthogonal", float(beta.sum())))
        slope += (one.weights * one.excess[:, 0]) @ own.area
        deviations[one.subjects] = one.events * (one.weights * own.at_exit)[:, None]
    return deviations / slope


def _root(score: Callable[[float], float], start: float, slope: float, span: float) -> float | None:
    """The root nearest to `start`, by widening a bracket on both sides, the likelier side first."""
    from scipy import optimize

    bound = _REACH / span
    start = float(np.clip(start, -bound, bound))
    if not np.isfinite(first := score(start)):
        return None
    step = np.copysign(max(1.5 * abs(first) / slope, 1e-6 / span), first)
    inner = {1: start, -1: start}
    while first and set(inner.values()) != {-bound, bound}:
        for side in inner:
            outer = float(np.clip(start + side * step, -bound, bound))
            if np.sign(score(outer)) != np.sign(first):
                return float(optimize.brentq(score, inner[side], outer, xtol=1e-11 / span, rtol=1e-10))
            inner[side] = outer
        step *= 2
    return None if first else start
