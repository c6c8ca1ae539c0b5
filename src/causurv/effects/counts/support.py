"""The events and subjects behind each arm's mean count."""

import numpy as np

from causurv.data.shapes.recurrent import EventHistory
from causurv.effects.counts.estimator import MeanCount
from causurv.effects.counts.scoring import METHODS, Fits
from causurv.inference.support import Support, events_by, followed_to


def method_support(estimator: MeanCount, fits: Fits, method: str, times: np.ndarray) -> Support:
    """What a method's estimates rest on, under its treatment weights if it has any."""
    (treatment, _), weights = METHODS[method], estimator.history.sample.weights
    if treatment is not None:
        weights = weights * fits.propensities[treatment].inverse()
    return support_of(estimator.history, estimator.baseline.arm, times, weights)


def support_of(history: EventHistory, arm: np.ndarray, horizons: np.ndarray, weights: np.ndarray) -> Support:
    """With these weights. The count of a subject who has died is known at every later horizon."""
    rows, arms = history.rows, int(arm.max()) + 1
    each = np.repeat(np.arange(len(rows.count)), rows.count.astype(np.int64))
    events = events_by(rows.stop[each], arm[rows.subject[each]], arms, horizons)
    size = followed_to(np.where(history.ended_by_death, np.inf, history.followed), arm, arms, weights, horizons)
    return Support(np.full(len(horizons), np.inf), events, size, (horizons == 0) & ~events.any(axis=1))
