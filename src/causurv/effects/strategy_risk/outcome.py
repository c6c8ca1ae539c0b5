"""The regressions of one step, for many causes and horizons at once."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from causurv.data.design.matrix import Design
from causurv.effects.strategy_risk.history import History, as_design
from causurv.inference.cross_fitting import Split, fit_without_each_fold
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.linear import fractional
from causurv.learners.presets import is_parametric
from causurv.learners.stack import Stack
from causurv.learners.training import Response
from causurv.runtime.tasks import run_tasks

_NAME = "The outcome model"
_NO_EVENTS = 1e-7
_FEWEST_TO_LEARN = 10
_MANY_ROWS = 5000


@dataclass(frozen=True)
class OutcomeModel:
    """The learner of the sequential regressions and its columns, which are a user's formula unless `default`."""

    learner: Learner
    history: History
    default: bool


@dataclass(frozen=True)
class Logistics:
    """Fractional logistic regressions on one matrix with one set of weights.

    They are shrunk only where the rows cannot bear them: all slopes if there are under two events for each, and a
    treatment's if so few rows tell it from the other terms that its error would exceed two on the logit scale.
    `events_needed` has the events at which each term is free of the latter. A saturated formula is never shrunk.
    """

    basis: fractional.Basis
    terms: np.ndarray
    weights: np.ndarray
    events_needed: np.ndarray
    is_saturated: bool

    @classmethod
    def of(cls, model: OutcomeModel, matrix: np.ndarray, weights: np.ndarray) -> "Logistics":
        """Prepare a matrix of terms by rows. Some weight must be positive."""
        basis = fractional.Basis.of(lambda: [(matrix, weights)])
        events_needed = np.zeros(len(basis.factor))
        for place, column in enumerate(basis.kept, 1):
            if column >= len(model.history.fixed):
                events_needed[place] = (np.ptp(matrix[column][weights > 0]) / 2 / basis.factor[place, place]) ** 2
        is_saturated = not model.default and _has_few_patterns(matrix, weights, len(events_needed))
        return cls(basis, basis(matrix), weights, events_needed, is_saturated)

    def fit(self, values: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """The intercept and slopes of each response. `near` has coefficients that the first ones may start from."""
        basis, total = self.basis, self.basis.total
        target = (values * self.weights) @ self.terms.T
        events = fractional.rarer(target, total)
        varies = events > _NO_EVENTS
        found = np.zeros((len(values), len(basis.shift) + 1))
        found[:, 0] = np.where(target[:, 0] > total / 2, np.inf, -np.inf)
        if not varies.any():
            return found
        penalty = np.maximum(fractional.sparse_penalty(target, total), self.events_needed - events[:, None])
        start = np.zeros_like(target)
        start[varies] = fractional.intercept_only(target[varies], total)
        is_large = len(self.weights) > _MANY_ROWS and not self.is_saturated
        if near is not None and is_large:
            self._warm_start(start, near, varies, target[:, 0] / total)
        coef = fractional.fit(
            lambda: [(self.terms, self.weights)],
            target[varies],
            start[varies],
            penalty[varies] * (not self.is_saturated),
            1e-3 if is_large else 1e-9,
        )
        found[varies] = basis.original(coef)
        return found

    def _warm_start(self, start: np.ndarray, near: np.ndarray, varies: np.ndarray, mean: np.ndarray) -> None:
        """Take over slopes that give no extreme logits on these rows, with an intercept that about keeps the mean."""
        slopes = self.basis.slopes(near)
        extent = np.abs(self.terms[1:]).max(axis=1, initial=0)
        moderate = np.flatnonzero(varies[: len(near)] & ((np.abs(slopes) * extent).max(axis=1, initial=0) < 8))
        start[moderate, 1:] = slopes[moderate]
        some = slice(None, None, len(self.weights) // 1000)
        terms, weights = self.terms[:, some], self.weights[some] + 1e-9
        for _ in range(2):
            fitted = fractional.from_negated(-start[moderate] @ terms) @ weights / weights.sum()
            start[moderate, 0] += np.log(mean[moderate] / (1 - mean[moderate]) * (1 - fitted) / fitted)


@dataclass(frozen=True)
class Regressions:
    """A step's rows, ready for any responses. `split` and `units` give each row's fold and its subject or cluster."""

    model: OutcomeModel
    matrix: np.ndarray
    whole: Logistics
    split: Split
    units: np.ndarray

    def negated_logits(
        self, values: np.ndarray, at: np.ndarray, near: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Fit each response, and predict for the same rows with the matrix `at`. Also gives any coefficients.

        A response with too few events for a learner or for folds gets the logistic regression on all rows.
        """
        if self.split.count == 1 and is_parametric(self.model.learner):
            coef = self.whole.fit(values, near)
            return _negated_logits(coef, at), coef
        found, enough = np.empty_like(values), self._has_enough_events(values)
        found[~enough] = _negated_logits(self.whole.fit(values[~enough]), at)
        if isinstance(self.model.learner, Stack):
            for place in np.flatnonzero(enough):
                found[place] = self._by_stack(values[place], at)
        elif enough.any():
            task = partial(_held_out, self, values[enough], at)
            for fold, part in enumerate(run_tasks(task, range(self.split.count), _NAME)):
                found[np.ix_(enough, self.split.rows(fold))] = part
        return found, None

    def _by_stack(self, values: np.ndarray, at: np.ndarray) -> np.ndarray:
        """One response's negated logits. A stack takes fractions as they are, and its folds share their fits."""
        split, weights, names = self.split, self.whole.weights, self.model.history.names
        design, found = as_design(self.matrix, names), np.empty(len(values))
        fits = fit_without_each_fold(self.model.learner, design, Response(values), weights, split, self.units, _NAME)
        for fold, fitted in enumerate(fits):
            if len(own := split.rows(fold)):
                mean = np.average(values, weights=split.training(fold, weights))
                found[own] = _learnt_logits(fitted, as_design(at[:, own], names), mean)
        return found

    def _has_enough_events(self, values: np.ndarray) -> np.ndarray:
        enough = np.full(len(values), len(self.whole.basis.kept) > 0)
        for fold in range(self.split.count):
            weights = self.split.training(fold, self.whole.weights)
            enough &= fractional.rarer((values @ weights)[:, None], float(weights.sum())) >= _FEWEST_TO_LEARN
        return enough


def _held_out(step: Regressions, values: np.ndarray, at: np.ndarray, fold: int) -> np.ndarray:
    model, weights, own = step.model, step.split.training(fold, step.whole.weights), step.split.rows(fold)
    if is_parametric(model.learner) or not len(own):
        return _negated_logits(Logistics.of(model, step.matrix, weights).fit(values), at[:, own])
    design, wanted = as_design(step.matrix, model.history.names), as_design(at[:, own], model.history.names)
    found = np.empty((len(values), len(own)))
    for place, response in enumerate(values):
        fitted = _fit_learner(model.learner, design, response, weights, step.units)
        found[place] = _learnt_logits(fitted, wanted, np.average(response, weights=weights))
    return found


def _learnt_logits(fitted: Learner, design: Design, mean: float) -> np.ndarray:
    """Negated, and kept finite: a learner may say 0 or 1, from which no shift of the logit leads away."""
    chance = np.clip(adapters.probability(fitted, design), mean / 50, 1 - (1 - mean) / 50)
    return np.asarray(np.log((1 - chance) / chance))


def _fit_learner(
    learner: Learner, design: Design, values: np.ndarray, weights: np.ndarray, units: np.ndarray
) -> Learner:
    """A classifier sees a fraction as a 1 and a 0 that share the row's weight."""
    if not adapters.is_classifier(learner):
        return adapters.fit(learner, design, Response(values), weights, units)
    shares = np.concatenate([weights * values, weights * (1 - values)])
    used = np.flatnonzero(shares)
    rows, classes = used % len(values), (used < len(values)).astype(float)
    return adapters.fit(learner, design.rows(rows), Response(classes), shares[used], units[rows])


def _negated_logits(coef: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    found = -coef[:, 1:] @ matrix
    found -= coef[:, :1]
    return np.asarray(found)


def _has_few_patterns(matrix: np.ndarray, weights: np.ndarray, most: int) -> bool:
    """Whether the rows of positive weight have at most `most` distinct sets of values."""
    rows = np.flatnonzero(weights)
    for part in (rows[: 4 * most], rows):
        key = (matrix[:, part] * np.cos(np.arange(1, len(matrix) + 1))[:, None]).sum(axis=0)
        if len(np.unique(key)) > most:
            return False
    return True
