"""Cox's equation on two risk curves, and how its root moves with their steps.

Let F_a be the cause's risk in arm a, and S_a the share still at risk: those free of any event for the cause-specific
ratio, and 1 - F_a for the subdistribution ratio. The log ratio b solves

    sum_s [dF_1 - e (dF_0 + dF_1)] = 0,    e(s) = S_1(s-) exp(b) / (S_0(s-) + S_1(s-) exp(b))

A grouped time stands for an interval, during which the arm with the higher hazard empties faster. Taking S at its
start, as Breslow does, pulls the ratio towards 1. So each arm is given constant hazards within the interval: at the
fraction u of it, S is S(s-) exp(-h u), where h = log(S(s-) / S(s)), and the step dF has a density in proportion to
that. The sum becomes an integral over u. This is exact if hazards are proportional within each interval.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

NO_ROOT = 10.0
"""The size of the log ratio that stands for an equation with no root."""
_LEAST_AT_RISK = 1e-10
_LEAST_SURVIVING = 1e-3  # An arm that an interval empties would have an infinite hazard.
_ARM_SIGN = np.array([1.0, -1.0])[:, None, None]

# Quadrature rules over an interval: the fractions u, and their weights. An exact time has only its start.
_AT_START = np.zeros(1), np.ones(1)
_THROUGHOUT = special.roots_sh_legendre(12)


@dataclass(frozen=True)
class CoxEquation:
    """For one cause and two arms, the control first.

    `steps` is dF, and `before` and `after` are S(s-) and S(s), each as arms by the times that are `used`. Of all the
    causes, `is_cause` marks this one and `ends_risk` those that lower S. `fractions` are the points u of the
    quadrature rule, and `quadrature` their weights.
    """

    steps: np.ndarray
    before: np.ndarray
    after: np.ndarray
    used: np.ndarray
    is_cause: np.ndarray
    ends_risk: np.ndarray
    fractions: np.ndarray
    quadrature: np.ndarray

    @classmethod
    def of(
        cls, steps: np.ndarray, cause: int, within: np.ndarray, subdistribution: bool, grouped: bool
    ) -> "CoxEquation":
        """From steps as arms by times by causes.

        Times at which an arm has nobody left say nothing of the ratio, nor does an interval that empties both.
        """
        is_cause = np.arange(steps.shape[-1]) == cause
        ends_risk = is_cause if subdistribution else np.ones_like(is_cause)
        leaving = steps[..., ends_risk].sum(axis=-1)
        after = 1 - leaving.cumsum(axis=1)
        before = after + leaving
        used = within & (before > _LEAST_AT_RISK).all(axis=0)
        if grouped:
            used &= (after > _LEAST_AT_RISK).any(axis=0)
        rule = _THROUGHOUT if grouped else _AT_START
        return cls(steps[:, used, cause], before[:, used], after[:, used], used, is_cause, ends_risk, *rule)

    def root(self) -> float:
        """The log ratio, or NO_ROOT with the sign of the side on which it lies."""
        from scipy import optimize

        total, treated = self._events.sum(axis=0), self.steps[1].sum()

        def score(log_ratio: float) -> float:
            return float(treated - np.vdot(self._treated_share(log_ratio), total))

        if score(-NO_ROOT) <= 0:
            return -NO_ROOT
        if score(NO_ROOT) >= 0:
            return NO_ROOT
        return float(optimize.brentq(score, -NO_ROOT, NO_ROOT, xtol=1e-13))

    def gradient(self, log_ratio: float) -> np.ndarray:
        """The root's derivatives in the steps, as arms by times by causes.

        A step counts as an event of its own time, and by lowering S after that time and before all later ones.
        """
        by_event, by_before, by_after = np.zeros((3, 2, len(self.used)))
        if abs(log_ratio) < NO_ROOT:
            share = self._treated_share(log_ratio)
            information = share * (1 - share) * self._events.sum(axis=0)
            residual = np.array([-share, 1 - share]) / information.sum()
            by_log_at_risk = _ARM_SIGN * information / information.sum()
            # A higher hazard leaves fewer at risk at each u, and moves the arm's events earlier.
            earlier = (self._density @ self.fractions)[..., None] - self.fractions
            by_hazard = (residual * self._events * earlier - by_log_at_risk * self.fractions).sum(axis=-1)
            by_hazard *= self._surviving > _LEAST_SURVIVING
            by_event[:, self.used] = (residual * self._density).sum(axis=-1)
            by_before[:, self.used] = (by_log_at_risk.sum(axis=-1) + by_hazard) / self.before
            by_after[:, self.used] = -by_hazard / (self.before * self._surviving)
        by_leaving = by_before - (by_before + by_after)[:, ::-1].cumsum(axis=1)[:, ::-1]
        return np.asarray(by_event[..., None] * self.is_cause + by_leaving[..., None] * self.ends_risk)

    @cached_property
    def _surviving(self) -> np.ndarray:
        """exp(-h), as arms by times."""
        return np.asarray(np.maximum(self.after / self.before, _LEAST_SURVIVING))

    @cached_property
    def _at_risk(self) -> np.ndarray:
        """S, as arms by times by fractions."""
        return np.asarray(self.before[..., None] * self._surviving[..., None] ** self.fractions)

    @cached_property
    def _density(self) -> np.ndarray:
        """The share of each step that falls at each fraction."""
        mass = self._at_risk * self.quadrature
        return np.asarray(mass / mass.sum(axis=-1, keepdims=True))

    @cached_property
    def _events(self) -> np.ndarray:
        """dF, as arms by times by fractions."""
        return np.asarray(self.steps[..., None] * self._density)

    def _treated_share(self, log_ratio: float) -> np.ndarray:
        """e, as times by fractions."""
        return np.asarray(special.expit(log_ratio + np.log(self._at_risk[1] / self._at_risk[0])))
