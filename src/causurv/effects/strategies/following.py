"""Who still follows each strategy at each decision, and what they are worth after weighting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from causurv.data.risk_sets import ratio
from causurv.data.shapes.panel.decisions import Panel
from causurv.effects.strategies.estimator import WEIGHTED, Fits
from causurv.effects.strategies.exposure import Exposure
from causurv.effects.strategies.rules import FREE, Rule
from causurv.inference.support import Support, effective_size


def departures(panel: Panel, rule: Rule) -> np.ndarray:
    """For each subject, the first decision at which it departs from the rule, or the number of steps if none."""
    first = np.full(len(panel.sample), panel.steps)
    for k in reversed(range(panel.steps)):
        rows = panel.rows(k)
        departs = (rule.says[rows] != FREE) & (rule.says[rows] != panel.arm[rows])
        first[panel.subject[rows][departs]] = k
    return first


def followers(panel: Panel, departure: np.ndarray, k: int) -> np.ndarray:
    """The rows of decision `k` whose subjects have followed up to and including it."""
    return np.asarray(panel.offsets[k] + np.flatnonzero(departure[panel.subject[panel.rows(k)]] > k))


def completers(panel: Panel, departure: np.ndarray, steps: int) -> np.ndarray:
    """The last rows of those who are seen to follow for so many steps, or until an event."""
    rows = [followers(panel, departure, k) for k in range(steps)]
    ended = [own[panel.cause[own] >= 0] for own in rows[:-1]]
    return np.concatenate([*ended, rows[-1][~panel.left_within[rows[-1]]]])


def exit_factors(panel: Panel, fits: Fits) -> np.ndarray:
    """What turns a row's weight at the end of its step into that at its event. It is 0 for those who drop out."""
    factors = 1.0 - panel.left_within
    if (staying := fits.chance_of_staying) is not None:
        for k in range(panel.steps):
            factors[panel.rows(k)] *= Exposure.of(panel, k, panel.sample.weights).at_exit(staying[panel.rows(k)])
    return factors


def weights_of(panel: Panel, fits: Fits | None, rule: int) -> np.ndarray:
    """Each row's sampling weight, times the strategy's weight if `fits` are given."""
    sampling = panel.sample.weights[panel.subject]
    return np.asarray(sampling if fits is None else sampling * fits.weights(rule))


@dataclass(frozen=True)
class Following:
    """Steps by strategies. `events` has causes as a further first axis, and `departure` is strategies by subjects.

    `size` is the effective number of the followers who are seen through the step. `known` is that of the followers
    whose outcome is known at its end, which includes those with earlier events. `observed` is false once no follower
    has reached a step's end, unless all had events. `lopsided_size` is shaped like `events`. Where it is not 0, a few
    starters stand for many, and it takes the place of `known`.
    """

    departure: np.ndarray
    subjects: np.ndarray
    events: np.ndarray
    size: np.ndarray
    known: np.ndarray
    mean_weight: np.ndarray
    largest_weight: np.ndarray
    observed: np.ndarray | None = None
    lopsided_size: np.ndarray | None = None

    @classmethod
    def of(cls, panel: Panel, rules: Sequence[Rule], fits: Fits | None) -> Following:
        """Count the followers, and weight them by `fits` if there are any."""
        shape, causes = (panel.steps, len(rules)), len(panel.causes)
        departure = np.array([departures(panel, rule) for rule in rules])
        subjects, events = np.zeros(shape, dtype=int), np.zeros((causes, *shape), dtype=int)
        size, known, mean, largest = np.zeros((4, *shape))
        observed = np.zeros(shape, dtype=bool)
        for place in range(len(rules)):
            weights, earlier = weights_of(panel, fits, place), np.zeros(2)
            for k in range(panel.steps):
                rows = followers(panel, departure[place], k)
                seen = rows[~panel.left_within[rows]]
                own, cause = weights[seen], panel.cause[seen]
                subjects[k, place] = len(rows)
                events[:, k, place] = np.bincount(cause[cause >= 0], minlength=causes)
                size[k, place] = effective_size(own)
                observed[k, place] = (cause < 0).any() or 0 < len(seen) == len(rows)
                known[k, place] = ratio((earlier[0] + own.sum()) ** 2, earlier[1] + own @ own)
                mean[k, place], largest[k, place] = (own.mean(), own.max()) if len(own) else (np.nan, np.nan)
                earlier += own[cause >= 0].sum(), (own[cause >= 0] ** 2).sum()
        return cls(departure, subjects, events, size, known, mean, largest, observed)

    @property
    def usable_steps(self) -> np.ndarray:
        """For each strategy, the number of steps through which it is observed."""
        observed = self.size > 0 if self.observed is None else self.observed
        return np.asarray(np.logical_and.accumulate(observed).sum(axis=0))

    def events_by(self, steps: np.ndarray) -> np.ndarray:
        """The followers' events after each number of steps, as causes by those by strategies."""
        return np.asarray(np.pad(self.events.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))[:, steps])

    def support(self, steps: np.ndarray) -> Support:
        """What each cause's risk after each number of steps rests on."""
        causes, events = len(self.events), self.events_by(steps).reshape(-1, self.size.shape[1])
        size = np.tile(self.known[np.maximum(steps - 1, 0)], (causes, 1))
        support = Support(np.ones(len(events)), events, size, np.tile(steps == 0, causes))
        if self.observed is not None:  # A stored result that lacks it keeps its intervals.
            support = replace(support, unobserved=np.tile(steps[:, None] > self.usable_steps, (causes, 1)))
        if self.lopsided_size is not None:
            own = np.pad(self.lopsided_size, ((0, 0), (1, 0), (0, 0)))[:, steps].reshape(size.shape)
            support = replace(support, size=np.where(own > 0, own, size), lopsided=own > 0)
        return support


def support_of(method: str, plain: Following, weighted: Following, steps: np.ndarray) -> Support:
    """What a method's risks rest on. Only the weighted methods suffer when a few starters stand for many."""
    following = plain if method == "unadjusted" else weighted
    return (following if method in WEIGHTED else replace(following, lopsided_size=None)).support(steps)


def steps_in(times: np.ndarray, step: float) -> np.ndarray:
    """The number of whole steps in each time."""
    return np.asarray(np.floor(np.asarray(times) / step + 1e-6), dtype=int)
