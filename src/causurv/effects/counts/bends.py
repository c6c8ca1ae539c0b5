"""Let a logistic fit bend along its own linear predictor where a straight line plainly does not fit.

Presence often depends on a threshold, such as the age of cover. A straight logit then gives the subjects far past the
threshold a chance near 0, and so enormous weights, although many of them are observed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from causurv.data.design.matrix import Design
from causurv.inference.support import effective_size
from causurv.learners import adapters
from causurv.learners.linear.logistic import Logistic
from causurv.learners.training import Training

_QUANTILES = (0.2, 0.4, 0.6, 0.8)
_FEWEST_IN_EACH_CLASS = 50
_ALARM = 0.001


@dataclass(frozen=True)
class Bends:
    """Hinges in the logit of a straight fit."""

    straight: Logistic
    cuts: np.ndarray

    def join(self, design: Design) -> Design:
        """The design with a column for each hinge."""
        hinges = np.maximum(_logit(self.straight, design)[:, None] - self.cuts, 0)
        return design.join(Design(hinges, tuple(f"bend {number}" for number in range(len(self.cuts)))))


def bend(straight: Logistic, training: Training) -> tuple[Logistic, Bends | None]:
    """The fit with hinges if a likelihood-ratio test asks for them, and otherwise the straight one."""
    present, weights = training.response.values, training.weights
    if min(present.sum(), (1 - present).sum()) < _FEWEST_IN_EACH_CLASS:
        return straight, None
    bends = Bends(straight, np.unique(np.quantile(_logit(straight, training.design), _QUANTILES)))
    wider = replace(training, design=bends.join(training.design))
    bent = adapters.fit(straight, wider.design, training.response, weights)
    deviance = 2 * effective_size(weights) * (_log_likelihood(bent, wider) - _log_likelihood(straight, training))
    return (bent, bends) if special.chdtrc(len(bends.cuts), max(deviance, 0)) < _ALARM else (straight, None)


def _log_chances(model: Logistic, design: Design) -> np.ndarray:
    return np.asarray(np.log(np.maximum(model.predict_proba(design), 1e-300)))


def _logit(model: Logistic, design: Design) -> np.ndarray:
    return np.diff(_log_chances(model, design))[:, 0]


def _log_likelihood(model: Logistic, training: Training) -> float:
    absent, present = _log_chances(model, training.design).T
    return float(np.average(np.where(training.response.values, present, absent), weights=training.weights))
