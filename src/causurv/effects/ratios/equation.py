"""Cox's equation on two risk curves, and how its root moves with their steps.

With F the cause's risk and S what is still at risk, the log ratio b solves

    sum_s [dF_1 - e (dF_0 + dF_1)] = 0,    e(s) = S_1(s-) exp(b) / (S_0(s-) + S_1(s-) exp(b))
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

NO_ROOT = 10.0
"""The size of the log ratio that stands for an equation with no root."""
_NOBODY = 1e-10


@dataclass(frozen=True)
class Equation:
    """For one cause and two arms, the control first. `steps` and `at_risk` are arms by the times that are `used`."""

    steps: np.ndarray
    at_risk: np.ndarray
    used: np.ndarray
    own: np.ndarray
    depleting: np.ndarray

    @classmethod
    def of(cls, steps: np.ndarray, cause: int, within: np.ndarray, subdistribution: bool) -> "Equation":
        """From steps as arms by times by causes. Times at which an arm has nobody left say nothing of the ratio."""
        own = np.arange(steps.shape[-1]) == cause
        depleting = own if subdistribution else np.ones_like(own)
        leaving = steps[..., depleting].sum(axis=-1)
        at_risk = 1 - (leaving.cumsum(axis=1) - leaving)
        used = within & (at_risk > _NOBODY).all(axis=0)
        return cls(steps[:, used, cause], at_risk[:, used], used, own, depleting)

    def root(self) -> float:
        """The log ratio, or NO_ROOT with the sign of the side on which it lies."""
        total, treated = self.steps.sum(axis=0), self.steps[1].sum()

        def score(log_ratio: float) -> float:
            return float(treated - self._treated_share(log_ratio) @ total)

        if score(-NO_ROOT) <= 0:
            return -NO_ROOT
        if score(NO_ROOT) >= 0:
            return NO_ROOT
        return float(optimize.brentq(score, -NO_ROOT, NO_ROOT, xtol=1e-13))

    def payoffs(self, log_ratio: float) -> np.ndarray:
        """The root's derivatives in the steps, as arms by times by causes.

        A step counts as an event of its own time, and by leaving the risk sets of all later times.
        """
        as_event, as_at_risk = np.zeros((2, 2, len(self.used)))
        if abs(log_ratio) < NO_ROOT:
            share = self._treated_share(log_ratio)
            information = share * (1 - share) * self.steps.sum(axis=0)
            as_event[:, self.used] = np.array([-share, 1 - share]) / information.sum()
            as_at_risk[:, self.used] = np.array([information, -information]) / self.at_risk / information.sum()
        later = as_at_risk[:, ::-1].cumsum(axis=1)[:, ::-1] - as_at_risk
        return np.asarray(as_event[..., None] * self.own - later[..., None] * self.depleting)

    def _treated_share(self, log_ratio: float) -> np.ndarray:
        return np.asarray(special.expit(log_ratio + np.log(self.at_risk[1] / self.at_risk[0])))
