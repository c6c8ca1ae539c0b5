"""Who still follows each strategy at each decision: their numbers, their weights and their balance.

A follower has had, at every decision so far, the treatment that the strategy gives. The followers are counted twice.
The unweighted count has the sampling weights alone, and describes the data and the unadjusted estimate. The weighted
count has the strategy's inverse probability weights too, and says how many subjects the adjusted estimates are worth.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.data.design.encoding import encode
from causurv.data.risk_sets import ratio
from causurv.data.shapes.panel.decisions import Panel
from causurv.effects.strategy_risk.estimator import WEIGHTED, StrategyEstimator
from causurv.effects.strategy_risk.history import History
from causurv.effects.strategy_risk.pooled_models import PooledModel
from causurv.effects.strategy_risk.strategies import FREE, Rule
from causurv.effects.strategy_risk.weights import StrategyWeights
from causurv.inference.cross_fitting import Split
from causurv.inference.support import FEW_EVENTS, Support, effective_size
from causurv.learners.linear.logistic import Logistic
from causurv.nuisance.balance import moments, standardised
from causurv.remarks import collect
from causurv.results.balance import Characteristics
from causurv.results.census import Group

_UNLIKELY = 0.1  # A start with a lower chance than this is against the odds.
_MOST_TERMS = 100
_ENOUGH_ROWS = 50_000


@dataclass(frozen=True)
class Followers:
    """Counts of the followers, as steps by strategies.

    Attributes:
        departure: Strategies by subjects: the first decision that departs from the strategy, or the number of steps.
        subjects: The followers at the step's decision.
        events: Their events in the step, with causes as a further first axis.
        size: The effective number of those who do not drop out in the step. Their weights give `mean_weight` and
            `largest_weight`.
        known: The effective number whose outcome is known at the step's end, including those with earlier events.
        observed: Whether a follower reaches the step's end, or else all had events.
        lopsided_size: Shaped like `events`. Where it is not 0 it takes the place of `known`; see `_lopsided_size`.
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
    def of(cls, panel: Panel, rules: Sequence[Rule], fits: StrategyWeights | None = None) -> Followers:
        """The unweighted count or, with `fits`, the weighted one."""
        shape, causes = (panel.steps, len(rules)), len(panel.causes)
        departure = np.array([_departures(panel, rule) for rule in rules])
        subjects, events = np.zeros(shape, dtype=int), np.zeros((causes, *shape), dtype=int)
        size, known, mean, largest = np.zeros((4, *shape))
        observed = np.zeros(shape, dtype=bool)
        for place in range(len(rules)):
            weights = _row_weights(panel, fits, place)
            earlier = np.zeros(2)  # The sum of the weights of earlier events, and of their squares.
            for k in range(panel.steps):
                rows = _follower_rows(panel, departure[place], k)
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


def _departures(panel: Panel, rule: Rule) -> np.ndarray:
    """For each subject, the first decision at which it departs from the rule, or the number of steps if none."""
    first = np.full(len(panel.sample), panel.steps)
    for k in reversed(range(panel.steps)):
        rows = panel.rows(k)
        departs = (rule.assigned[rows] != FREE) & (rule.assigned[rows] != panel.arm[rows])
        first[panel.subject[rows][departs]] = k
    return first


def _follower_rows(panel: Panel, departure: np.ndarray, k: int) -> np.ndarray:
    """The rows of decision `k` whose subjects have followed up to and including it."""
    return np.asarray(panel.offsets[k] + np.flatnonzero(departure[panel.subject[panel.rows(k)]] > k))


def completers(panel: Panel, departure: np.ndarray, steps: int) -> np.ndarray:
    """The last rows of those who are seen to follow for so many steps, or until an event."""
    rows = [_follower_rows(panel, departure, k) for k in range(steps)]
    ended = [own[panel.cause[own] >= 0] for own in rows[:-1]]
    return np.concatenate([*ended, rows[-1][~panel.left_within[rows[-1]]]])


def _row_weights(panel: Panel, fits: StrategyWeights | None, rule: int) -> np.ndarray:
    """Each row's sampling weight, times the strategy's weight if `fits` are given."""
    sampling = panel.sample.weights[panel.subject]
    return np.asarray(sampling if fits is None else sampling * fits.by_rule[rule])


def weighted_followers(unweighted: Followers, estimator: StrategyEstimator, fits: StrategyWeights) -> Followers:
    """The weighted count, or the unweighted one again if no method needed weights."""
    if fits.chances is None:
        return unweighted
    return replace(Followers.of(estimator.panel, estimator.rules, fits), lopsided_size=_lopsided_size(estimator, fits))


def support_of(method: str, unweighted: Followers, weighted: Followers, steps: np.ndarray) -> Support:
    """What a method's risks rest on. Only the weighted methods suffer when a few starters stand for many."""
    followers = unweighted if method == "unadjusted" else weighted
    return (followers if method in WEIGHTED else replace(followers, lopsided_size=None)).support(steps)


def steps_in(times: np.ndarray, step: float) -> np.ndarray:
    """The number of whole steps in each time."""
    return np.asarray(np.floor(np.asarray(times) / step + 1e-6), dtype=int)


def follower_table(followers: Followers, arms: Arms, step: float) -> pd.DataFrame:
    """For each strategy and decision: those who still follow, their events in that step, and their weights."""
    steps = len(followers.subjects)
    columns = {
        "subjects": followers.subjects,
        "events": followers.events.sum(axis=0),
        "effective_size": followers.size,
        "mean_weight": followers.mean_weight,
        "largest_weight": followers.largest_weight,
    }
    keys = {"arm": pd.Index(arms.labels).repeat(steps), "time": np.tile(step * np.arange(steps), arms.count)}
    return pd.DataFrame(keys | {name: values.T.ravel() for name, values in columns.items()})


def balance_tables(
    panel: Panel, rules: Sequence[Rule], followers: Followers, fits: StrategyWeights
) -> dict[str, pd.DataFrame]:
    """How those who keep to a strategy at a decision differ from all who had kept to it until then.

    After weighting by the inverse of that decision's chance, a right treatment model leaves no difference.
    `balance` is each covariate's mean over the decisions, weighted by their followers, and `balance_over_time` has
    each decision's largest difference.
    """
    with collect():  # The fit has warned of constant covariates.
        design = encode(panel.terms["covariates"], panel.frame)[0]
    if not design.names:
        return {}
    matrix, sampling = design.dense(), panel.sample.weights[panel.subject]
    deviation = np.sqrt(moments(matrix, [np.ones(len(matrix))])[1][0])  # One for all decisions, so that they compare.
    overall, over_time = [], []
    for rule, departure in zip(rules, followers.departure):
        differences, sizes = [], []
        for k in range(panel.steps):
            rows = panel.offsets[k] + np.flatnonzero(departure[panel.subject[panel.rows(k)]] >= k)
            rows = rows[rule.assigned[rows] != FREE]
            if not len(kept := rows[rule.assigned[rows] == panel.arm[rows]]):
                continue
            weighted = sampling[kept] * (np.nan if fits.chances is None else 1 / fits.chances.treatment[kept])
            means = [own @ matrix[kept] / own.sum() for own in (sampling[kept], weighted)]
            found = standardised(np.array(means) - sampling[rows] @ matrix[rows] / sampling[rows].sum(), deviation)
            over_time.append((rule.name, k * panel.step, len(kept), *np.abs(found).max(axis=1)))
            differences.append(found)
            sizes.append(len(kept))
        if sizes:
            before, after = np.average(differences, axis=0, weights=sizes)
            overall.append(
                pd.DataFrame({"arm": rule.name, "covariate": design.names, "before": before, "after": after})
            )
    if not overall:
        return {}
    return {
        "balance": pd.concat(overall, ignore_index=True),
        "balance_over_time": pd.DataFrame(over_time, columns=["arm", "time", "subjects", "before", "after"]),
    }


def baseline_frame(panel: Panel) -> pd.DataFrame:
    """The user's covariates at the first decision, at which every subject has a row."""
    return panel.frame.iloc[panel.rows(0)][list(panel.measured)].reset_index(drop=True)


def characteristics(panel: Panel, arms: Arms, followers: Followers, fits: StrategyWeights | None) -> Characteristics:
    """Those who follow each strategy to the end, whose last weights should make them like the whole cohort."""
    before, after = np.zeros((2, arms.count, len(panel.sample)))
    for place, departure in enumerate(followers.departure):
        rows = completers(panel, departure, panel.steps)
        own = panel.subject[rows]
        before[place, own], after[place, own] = panel.sample.weights[own], _row_weights(panel, fits, place)[rows]
    return Characteristics(
        baseline_frame(panel),
        arms,
        panel.sample.position,
        list(before),
        None if fits is None or arms.count == 1 else list(after),
        categorical={column for terms in panel.terms.values() for column in terms.categorical},
        notes=(
            "Covariates are those at time 0, of the subjects who followed each strategy up to the last horizon or an "
            "event. A subject can follow several strategies.",
        ),
        whom="completers",
    )


def groups(panel: Panel, arms: Arms, followers: Followers) -> dict[str, Group]:
    """What became of those who followed each strategy at time 0."""
    found = {}
    last = np.bincount(panel.subject, minlength=len(panel.sample)) - 1
    for place, departure in enumerate(followers.departure):
        own = panel.subject[_follower_rows(panel, departure, 0)]
        departed = int((departure[own] <= last[own]).sum())
        dropped = len(own) - departed - len(completers(panel, departure, panel.steps))
        followed = np.minimum(panel.followed[own], departure[own] * panel.step)
        found[arms.describe(place)] = Group({"Departed": departed, "Dropped out": dropped}, followed, departure > 0)
    return found


def _lopsided_size(estimator: StrategyEstimator, fits: StrategyWeights) -> np.ndarray:
    """The effective number of subjects where a few starters stand for many, and otherwise 0.

    The few who start at the end of a grace period stand for all who had not started. If they have over half of the
    squared weights and few events, the standard error is far too small. So the size comes from the events that they
    were expected to have. With W a row's weight, q its chance of the event and n the cohort's size, it is
    n sum(W q) / sum(W^2 q): the number of subjects among whom an unweighted risk would have the same variance.
    """
    panel = estimator.panel
    lopsided = np.stack([_lopsided(panel, rule, fits, place) for place, rule in enumerate(estimator.rules)], axis=-1)
    size = np.zeros(lopsided.shape)
    marked = np.flatnonzero(lopsided.any(axis=(0, 1))).tolist()
    weights = {place: _row_weights(panel, fits, place) for place in marked}
    for cause in np.flatnonzero(lopsided.any(axis=(1, 2))).tolist():
        rows, stands_for = _subsample(panel.cause == cause, np.max(list(weights.values()), axis=0))
        expected = stands_for * _chance_of_event(estimator, cause, rows, stands_for)
        step = np.searchsorted(panel.offsets, rows, "right") - 1
        for place, own in weights.items():
            first, second = (np.bincount(step, own[rows] ** power * expected, panel.steps).cumsum() for power in (1, 2))
            size[cause, :, place] = panel.sample.weights.sum() * ratio(first, second)
    return np.where(lopsided, size, 0)


def _lopsided(panel: Panel, rule: Rule, fits: StrategyWeights, place: int) -> np.ndarray:
    """Whether a few starters stand for many, as causes by steps.

    A starter changed treatment as the rule required, either at a deadline or against the odds.
    """
    assert fits.chances is not None
    causes, weights = len(panel.causes), _row_weights(panel, fits, place)
    is_starter, found = np.zeros(len(panel.sample), dtype=bool), np.zeros((causes, panel.steps), dtype=bool)
    events, ended = np.zeros(causes), np.zeros(2)
    for k in range(panel.steps):
        assigned = rule.assigned[panel.rows(k)]
        rows = panel.offsets[k] + np.flatnonzero(weights[panel.rows(k)])
        starts = rows[(rule.assigned[rows] != FREE) & (panel.arm[rows] != panel.previous[rows])]
        is_deadline = k > 0 and (assigned == assigned[:1]).all()
        is_starter[panel.subject[starts[is_deadline | (fits.chances.treatment[starts] < _UNLIKELY)]]] = True
        starter, cause = is_starter[panel.subject[rows]], panel.cause[rows]
        squares = weights[rows] ** 2 * np.array([starter, ~starter]) * ~panel.left_within[rows]
        events += np.bincount(cause[starter & (cause >= 0)], minlength=causes)
        of_starters, of_others = ended + squares.sum(axis=1)
        found[:, k] = (events < FEW_EVENTS) & (of_starters > of_others)
        ended += squares @ (cause >= 0)
    return found


def _subsample(has_event: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and how many each stands for. A large panel keeps its events, its heaviest rows and some others."""
    every = len(weights) // _ENOUGH_ROWS
    if every < 2:
        return np.arange(len(weights)), np.ones(len(weights))
    is_kept = has_event | (weights > np.partition(weights, -_ENOUGH_ROWS)[-_ENOUGH_ROWS])
    rows = np.flatnonzero(is_kept | (np.random.default_rng(0).integers(every, size=len(weights)) == 0))
    return rows, np.where(is_kept[rows], 1.0, every)


def _chance_of_event(estimator: StrategyEstimator, cause: int, rows: np.ndarray, stands_for: np.ndarray) -> np.ndarray:
    """From a pooled logistic regression on the terms of the outcome model, or else of the dropout model."""
    panel, model = estimator.panel, estimator.outcome or estimator.dropout
    assert model is not None
    happened, weights = panel.cause[rows] == cause, panel.sample.weights / panel.sample.weights.mean()
    if not happened.any():
        return np.ones(len(rows))
    pooled = PooledModel(
        Logistic(), model.history if len(model.history.names) <= _MOST_TERMS else History((), ()), True, FEW_EVENTS
    )
    with collect():
        own, _ = pooled.chances(panel, rows, happened, weights, Split.whole(len(weights)), "", stands_for)
    return np.where(happened, own, 1 - own)
