"""Where a few starters stand for many subjects, as at the end of a grace period.

They make most of the variance, and with few events among them its usual estimate is far too small. So it is worked
out from the events that they were expected to have.
"""

from dataclasses import replace

import numpy as np

from causurv.data.risk_sets import ratio
from causurv.data.shapes.panel.decisions import Panel
from causurv.effects.strategies.estimator import Fits, Strategies
from causurv.effects.strategies.following import Following, weights_of
from causurv.effects.strategies.history import History
from causurv.effects.strategies.pooled import Pooled
from causurv.effects.strategies.rules import FREE, Rule
from causurv.errors import collect
from causurv.inference.cross_fitting import Split
from causurv.inference.support import FEW_EVENTS
from causurv.learners.linear.logistic import Logistic

_UNLIKELY = 0.1
_MOST_TERMS = 100
_ENOUGH_ROWS = 50_000


def allow_for_starters(following: Following, estimator: Strategies, fits: Fits) -> Following:
    """Mark where starters make over half of the squared weights and have had few events, and give the size there.

    With W a row's weight and q its chance of the event, that is n sum(W q) / sum(W^2 q): the number of subjects among
    whom a plain risk would have the same variance.
    """
    panel = estimator.panel
    lopsided = np.stack([_lopsided(panel, rule, fits, place) for place, rule in enumerate(estimator.rules)], axis=-1)
    size = np.zeros(lopsided.shape)
    marked = np.flatnonzero(lopsided.any(axis=(0, 1))).tolist()
    weights = {place: weights_of(panel, fits, place) for place in marked}
    for cause in np.flatnonzero(lopsided.any(axis=(1, 2))).tolist():
        rows, stands_for = _sampled(panel.cause == cause, np.max(list(weights.values()), axis=0))
        expected = stands_for * _chance_of_event(estimator, cause, rows, stands_for)
        step = np.searchsorted(panel.offsets, rows, "right") - 1
        for place, own in weights.items():
            first, second = (np.bincount(step, own[rows] ** power * expected, panel.steps).cumsum() for power in (1, 2))
            size[cause, :, place] = panel.sample.weights.sum() * ratio(first, second)
    return replace(following, lopsided_size=np.where(lopsided, size, 0))


def _lopsided(panel: Panel, rule: Rule, fits: Fits, place: int) -> np.ndarray:
    """As causes by steps. A starter changed treatment because the rule said so, at a deadline or against the odds."""
    assert fits.chances is not None
    causes, weights = len(panel.causes), weights_of(panel, fits, place)
    is_starter, found = np.zeros(len(panel.sample), dtype=bool), np.zeros((causes, panel.steps), dtype=bool)
    events, ended = np.zeros(causes), np.zeros(2)
    for k in range(panel.steps):
        says = rule.says[panel.rows(k)]
        rows = panel.offsets[k] + np.flatnonzero(weights[panel.rows(k)])
        starts = rows[(rule.says[rows] != FREE) & (panel.arm[rows] != panel.previous[rows])]
        is_deadline = k > 0 and (says == says[:1]).all()
        is_starter[panel.subject[starts[is_deadline | (fits.chances.treatment[starts] < _UNLIKELY)]]] = True
        starter, cause = is_starter[panel.subject[rows]], panel.cause[rows]
        squares = weights[rows] ** 2 * np.array([starter, ~starter]) * ~panel.left_within[rows]
        events += np.bincount(cause[starter & (cause >= 0)], minlength=causes)
        of_starters, of_others = ended + squares.sum(axis=1)
        found[:, k] = (events < FEW_EVENTS) & (of_starters > of_others)
        ended += squares @ (cause >= 0)
    return found


def _sampled(has_event: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and how many each stands for. A large panel keeps its events, its heaviest rows and some others."""
    every = len(weights) // _ENOUGH_ROWS
    if every < 2:
        return np.arange(len(weights)), np.ones(len(weights))
    is_kept = has_event | (weights > np.partition(weights, -_ENOUGH_ROWS)[-_ENOUGH_ROWS])
    rows = np.flatnonzero(is_kept | (np.random.default_rng(0).integers(every, size=len(weights)) == 0))
    return rows, np.where(is_kept[rows], 1.0, every)


def _chance_of_event(estimator: Strategies, cause: int, rows: np.ndarray, stands_for: np.ndarray) -> np.ndarray:
    """From a pooled logistic regression on the terms of the outcome model, or else of the dropout model."""
    panel, model = estimator.panel, estimator.outcome or estimator.dropout
    assert model is not None
    happened, weights = panel.cause[rows] == cause, panel.sample.weights / panel.sample.weights.mean()
    if not happened.any():
        return np.ones(len(rows))
    pooled = Pooled(
        Logistic(), model.history if len(model.history.names) <= _MOST_TERMS else History((), ()), True, FEW_EVENTS
    )
    with collect():
        own, _ = pooled.chances(panel, rows, happened, weights, Split.whole(len(weights)), "", stands_for)
    return np.where(happened, own, 1 - own)
