"""Inverse probability of censoring weights."""

from dataclasses import dataclass, replace

import numpy as np

from causurv.data.design.matrix import Design
from causurv.data.risk_sets import group_sum
from causurv.data.shapes.visits import Visits
from causurv.effects.treatment_timing.hazards import FittedProcess, Pieces, Process
from causurv.nuisance.censoring_checks import p_value_of
from causurv.nuisance.hazards import CENSORING_MODEL
from causurv.remarks import collect, note

# The chance of staying is the product of (1 - increment). At times that take a smaller share than this,
# the factor is exp(-increment), which can be summed over a piece.
_LARGE_STEP = 0.005
_DROPOUTS_PER_TERM = 5
_EVIDENT = 0.001


@dataclass(frozen=True)
class Dropout:
    """The dropout process, and the completers' follow-up with each large step in a piece of its own."""

    process: Process
    pieces: Pieces
    parent: np.ndarray
    large: np.ndarray
    floor: float

    @classmethod
    def of(cls, visits: Visits, floor: float) -> "Dropout":
        """Model dropout on the covariates and on being treated, unless a formula was given."""
        when = np.where(visits.completed, np.inf, visits.end)
        process = Process.of(CENSORING_MODEL, visits, "censoring_model", when, by_treatment=True)
        if "censoring_model" not in visits.terms:
            process = _with_interactions(process, visits.sample.weights)
        weights, times = visits.sample.weights[process.subject], len(process.times)
        leaving = group_sum(process.pieces.exit - 1, weights * process.response.values, times)
        large = leaving >= _LARGE_STEP * process.pieces.risk(times).total(weights)
        own = np.flatnonzero(visits.completed[process.subject])
        pieces, parent = process.pieces.take(own).cut(np.union1d(np.flatnonzero(large), np.flatnonzero(large) + 1))
        return cls(process, pieces, own[parent], large[pieces.entry], floor)

    def fit(self, weights: np.ndarray) -> "Staying":
        """Each completer's chance of having stayed to the horizon."""
        fitted = self.process.fit(weights)
        hazard = fitted.hazard(self.pieces, self.parent)
        step = np.minimum(hazard, 1 - 1e-12)
        log_chance = group_sum(
            self.process.subject[self.parent], np.where(self.large, np.log1p(-step), -hazard), len(weights)
        )
        chance = np.exp(log_chance)
        return Staying(
            self,
            fitted,
            np.maximum(chance, self.floor),
            chance < self.floor,
            np.where(self.large, step / (1 - step), hazard),
        )


def _with_interactions(process: Process, weights: np.ndarray) -> Process:
    """Let the covariates act otherwise on treatment, if the data show that they do.

    The sick may leave while untreated, and the well once treated. No other model makes up for missing that.
    """
    design = process.design  # Its last column is `treated`.
    treated, names = design.matrix[:, -1:], tuple(f"treated:{name}" for name in design.names[:-1])
    dropouts = np.bincount(treated[:, 0].astype(np.int64), process.response.values, 2)
    if not names or dropouts.min() < _DROPOUTS_PER_TERM * len(names):
        return process
    richer = replace(process, design=design.join(Design(treated * design.matrix[:, :-1], names)))
    with collect():
        model = richer.fit(weights).model
    if p_value_of(model, names, weights) >= _EVIDENT:
        return process
    note(
        "dropout_interactions",
        "Dropout depends on the covariates in another way once treated, so the censoring model has interactions.",
    )
    return richer


@dataclass(frozen=True)
class Staying:
    """Fitted chances of staying. `elasticity` is each piece's derivative of the log weight in its log hazard."""

    dropout: Dropout
    fitted: FittedProcess
    chance: np.ndarray
    floored: np.ndarray
    elasticity: np.ndarray

    def deviations(self, by_log_weight: np.ndarray) -> np.ndarray:
        """Subjects' effects on statistics through the model, given their derivatives in each log weight."""
        dropout = self.dropout
        subject = dropout.process.subject[dropout.parent]
        by_log_hazard = by_log_weight[subject] * (self.elasticity * ~self.floored[subject])[:, None]
        return self.fitted.deviations(dropout.pieces, dropout.parent, by_log_hazard)
