"""The model of late entry and gaps: the chance of being under observation, for those whose follow-up has not ended.

It is a binary regression at each of a few times, the knots, and linear between them, so it can rise and fall.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from causurv.data.design.matrix import Design
from causurv.data.shapes.recurrent import EventHistory
from causurv.effects.counts.bends import Bends, bend
from causurv.errors import about, collect
from causurv.inference.cross_fitting import Split
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.linear.logistic import Logistic, logistic_deviations
from causurv.learners.presets import is_parametric
from causurv.learners.training import Response, Training
from causurv.nuisance.arm_design import ArmDesign
from causurv.runtime.tasks import run_tasks

_MOST_KNOTS = 25
_FEWEST_FOR_FLEXIBLE = 20


def choose_knots(times: np.ndarray, horizon: float) -> np.ndarray:
    """Even quantiles of the event times, as far as the first that reaches `horizon`."""
    knots = times[np.unique(np.linspace(0, len(times) - 1, _MOST_KNOTS).round().astype(np.int64))]
    return np.asarray(knots[: np.searchsorted(knots, horizon) + 1])


@dataclass(frozen=True)
class KnotFit:
    """A fitted learner, or a number where the chance does not depend on the subject."""

    fitted: Learner | float
    bends: Bends | None = None

    def columns(self, design: Design) -> Design:
        """The columns that the learner was fitted on."""
        return design if self.bends is None else self.bends.join(design)

    def chances(self, columns: Design) -> np.ndarray:
        """Each row's chance of presence."""
        if isinstance(self.fitted, float | int):
            return np.full(len(columns), self.fitted)
        return adapters.probability(self.fitted, columns)


@dataclass(frozen=True)
class PresenceModel:
    """A learner of probabilities with its data."""

    learner: Learner
    design: ArmDesign
    history: EventHistory
    arm: np.ndarray
    knots: np.ndarray

    def training(self, knot: float, weights: np.ndarray) -> Training | None:
        """Who is observed at `knot` among those still followed, if anybody is followed."""
        spells, own = self.history.spells, weights * (self.history.followed >= knot)
        present = np.bincount(spells.subject, (spells.start < knot) & (knot <= spells.stop), len(weights))
        return Training.of(self.design.observed(self.arm), Response(present), own) if own.any() else None

    def fit(self, weights: np.ndarray, split: Split) -> list["Presence"]:
        """Fit for each fold."""
        return list(run_tasks(partial(self._fit_fold, weights, split), range(split.count), "The model of presence"))

    def _fit_fold(self, weights: np.ndarray, split: Split, fold: int) -> "Presence":
        own = split.training(fold, weights)
        # A knot with few absences is often separated, which does no harm: those present get a weight of 1.
        with about("The model of late entry and gaps"), collect():
            return Presence(self, own, [self._fit_knot(self.training(knot, own)) for knot in self.knots])

    def _fit_knot(self, training: Training | None) -> KnotFit:
        if training is None:
            return KnotFit(1.0)
        present, cluster = training.response.values, self.history.sample.cluster
        fewest = 1 if is_parametric(self.learner) else _FEWEST_FOR_FLEXIBLE
        if min(present.sum(), (1 - present).sum()) < fewest:
            return KnotFit(float(np.average(present, weights=training.weights)))
        cluster = None if cluster is None else cluster[training.rows]
        fitted = adapters.fit(self.learner, training.design, training.response, training.weights, cluster)
        if isinstance(fitted, Logistic) and is_parametric(self.learner):
            return KnotFit(*bend(fitted, training))
        return KnotFit(fitted)


@dataclass(frozen=True)
class Presence:
    """One fold's fit at each knot."""

    model: PresenceModel
    weights: np.ndarray
    fits: list[KnotFit]

    def interpolation(self, times: np.ndarray) -> np.ndarray:
        """The matrix that takes values at the knots to `times`."""
        knots = self.model.knots
        return np.column_stack([np.interp(times, knots, unit) for unit in np.eye(len(knots))])

    def no_moments(self, *shape: int) -> list[np.ndarray]:
        """Zeros in which to add up the argument of `deviations`."""
        one = self.model.design.under(0, slice(1))
        return [np.zeros((len(fit.columns(one).names) + 1, *shape)) for fit in self.fits]

    def deviations(self, moments: list[np.ndarray]) -> np.ndarray:
        """Subjects' effects on statistics through the logistic fits. The places of any bends count as known.

        `moments[knot]` has the statistics' derivatives in each subject's logit, summed against 1 and each column.
        """
        deviations = np.zeros((len(self.weights), moments[0][0].size))
        for knot, fit, sums in zip(self.model.knots, self.fits, moments):
            if isinstance(fit.fitted, Logistic) and (training := self.model.training(knot, self.weights)) is not None:
                training = replace(training, design=fit.columns(training.design))
                # A row of zeros and those of the identity can have the same sums, so no subject's derivative is kept.
                stand_ins = Design(np.eye(len(sums))[:, 1:], training.design.names)
                by_logit = np.concatenate([sums[:1] - sums[1:].sum(axis=0), sums[1:]]).reshape(len(sums), -1)
                deviations[training.rows] += logistic_deviations(fit.fitted, training, stand_ins, by_logit)
        return deviations
