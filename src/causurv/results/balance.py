"""The covariates by arm, before and after weighting: their counts, moments and quartiles, and their balance."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.data.design.matrix import Design
from causurv.data.risk_sets import group_sum
from causurv.data.shapes.sample import Sample
from causurv.display.labels import in_reading_order
from causurv.inference.support import effective_size
from causurv.input_types import Column, Label
from causurv.nuisance.balance import moments, pooled_deviation, standardised

Gaps = Mapping[Column, np.ndarray]

_SKEWED = 1.0  # Beyond this coefficient of skewness, a mean describes a covariate badly.
_QUARTILES = np.array([0.25, 0.5, 0.75])


@dataclass(frozen=True)
class Characteristics:
    """Covariates, with a vector of weights over their rows for each arm. Arms may share rows.

    `before` is the sampling weight of an arm's members, and 0 for others. `after` is None if nothing was weighted.
    `references` has the reference's weights against each other arm, where those differ from pair to pair.
    `position` is each row's `Sample.position`, and `encoded` names the design's columns that the frame stands for.
    `features` are further columns with their subjects' arms, and `whom` says who is described.
    """

    frame: pd.DataFrame
    arms: Arms
    position: np.ndarray
    before: Sequence[np.ndarray]
    after: Sequence[np.ndarray] | None = None
    references: Sequence[np.ndarray] | None = None
    categorical: Collection[Column] = ()
    encoded: Collection[str] = ()
    notes: Sequence[str] = field(default_factory=tuple)
    features: Sequence[tuple[Design, np.ndarray]] = ()
    whom: str = "subjects"

    @property
    def weighted(self) -> list[np.ndarray]:
        """The weights of the reference and then of the other arm, for each comparison in turn."""
        if self.after is None:
            return []
        references = self.references or [self.after[0]] * (self.arms.count - 1)
        return [weights for pair in zip(references, self.after[1:]) for weights in pair]


def side_by_side(pairs: Sequence[Characteristics], arms: Arms) -> Characteristics:
    """Join two-arm analyses that share a reference, and weight it each in their own way."""
    if len(pairs) == 1:
        return pairs[0]
    owner = np.repeat(np.arange(len(pairs)), [len(pair.frame) for pair in pairs])

    def spread(place: int, weights: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(owner))
        whole[owner == place] = weights
        return whole

    before = [spread(0, pairs[0].before[0]), *(spread(place, pair.before[1]) for place, pair in enumerate(pairs))]
    weighted = [[spread(place, weights) for weights in pair.weighted] for place, pair in enumerate(pairs)]
    return Characteristics(
        pd.concat([pair.frame for pair in pairs], ignore_index=True),
        arms,
        np.concatenate([pair.position for pair in pairs]),
        before,
        [weighted[0][0], *(own[1] for own in weighted)] if all(weighted) else None,
        [own[0] for own in weighted] if all(weighted) else None,
        pairs[0].categorical,
        {name for pair in pairs for name in pair.encoded},
        features=[own for pair in pairs for own in pair.features],
    )


def unweighted(frame: pd.DataFrame, arm: np.ndarray, arms: Arms, sample: Sample) -> Characteristics:
    """Arms that share no subject, with only their sampling weights."""
    return Characteristics(frame, arms, sample.position, [sample.weights * (arm == a) for a in range(arms.count)])


@dataclass(frozen=True)
class Moments:
    """Weightings by levels; a number has one level. `size` is each weighting's effective number of subjects."""

    mean: np.ndarray
    variance: np.ndarray
    size: np.ndarray

    @property
    def deviation(self) -> np.ndarray:
        """The standard deviation, which for equal weights has the divisor n - 1."""
        size = self.size[:, None]
        return np.sqrt(self.variance * size / np.where(size > 1, size - 1, np.nan))


@dataclass(frozen=True)
class Covariate:
    """One covariate by arm. `counts` is arms by levels, and `levels` is None for a number.

    `after` has a row for each of `Characteristics.weighted`. The differences are other arms by levels.
    """

    name: Column
    levels: list[Label] | None
    is_indicator: bool
    counts: np.ndarray
    missing: np.ndarray
    before: Moments
    after: Moments | None
    difference_before: np.ndarray
    difference_after: np.ndarray
    is_skewed: bool

    @property
    def shown(self) -> list[tuple[int, Label]]:
        """The place and the level of each row. A number has no level, and an indicator shows only its ones."""
        if self.levels is None:
            return [(0, None)]
        return [(1, None)] if self.is_indicator else list(enumerate(self.levels))


@dataclass(frozen=True)
class Description:
    """All that Table 1 says but its quartiles. `effective` has a size for each of `Characteristics.weighted`."""

    arms: Arms
    sizes: np.ndarray
    effective: np.ndarray
    covariates: Sequence[Covariate]
    reweights_reference: bool
    has_sampling_weights: bool
    notes: Sequence[str]
    whom: str

    @classmethod
    def of(cls, each: Sequence[Characteristics], gaps: Gaps | None) -> "Description":
        """Averaged over the completed tables `each`, with `gaps` as in `covariates`."""
        first = each[0]
        return cls(
            first.arms,
            np.mean([[np.count_nonzero(weights) for weights in one.before] for one in each], axis=0),
            np.mean([[effective_size(weights) for weights in one.weighted] for one in each], axis=0),
            list(covariates(each, gaps)),
            bool(first.references),
            any(not np.isin(weights, (0, 1)).all() for weights in first.before),
            first.notes,
            first.whom,
        )


def covariates(each: Sequence[Characteristics], gaps: Gaps | None) -> Iterator[Covariate]:
    """Describe each covariate, over the completed tables `each`.

    `gaps` has the positions of the imputed values, which are then left out before weighting.
    """
    first, weighings = each[0], [_Weighing.of(one.before, one.weighted) for one in each]
    for name in first.frame:
        levels, is_indicator = _levels([one.frame[name] for one in each], name in first.categorical)
        values = [_coded(one.frame[name], levels) for one in each]
        found = [weighing.describe(own, levels) for weighing, own in zip(weighings, values)]
        observed, known, missing = found, values[0], np.zeros(first.arms.count)
        if gaps and name in gaps:
            # The members of a strategy can differ between the tables, so the observed values are averaged too.
            imputed = [np.isin(one.position, gaps[name]) for one in each]
            left = [_Weighing.of([weights * ~blank for weights in one.before]) for one, blank in zip(each, imputed)]
            observed, known = (
                [weighing.describe(own, levels) for weighing, own in zip(left, values)],
                known[~imputed[0]],
            )
            missing = np.mean([whole.members - part.members for whole, part in zip(weighings, left)], axis=0)
        completed = _mean([one.before for one in found])
        before = _mean([one.before for one in observed]) if len(known) < len(values[0]) else completed
        counts = np.mean([one.counts for one in observed], axis=0)
        difference = standardised(before.mean[1:] - before.mean[0], pooled_deviation(before.mean, before.variance))
        after, remaining = None, np.full_like(difference, np.nan)
        if first.after is not None:
            after = _mean([one.after for one in found])
            deviation = pooled_deviation(completed.mean, completed.variance)
            remaining = standardised(after.mean[1::2] - after.mean[::2], deviation)
        difference = np.where(np.isnan(before.mean[1:] - before.mean[0]), np.nan, difference)
        is_skewed = levels is None and _is_skewed(known)
        yield Covariate(name, levels, is_indicator, counts, missing, before, after, difference, remaining, is_skewed)


class _Figures(NamedTuple):
    """Those of one covariate in one table. `counts` is arms by levels."""

    counts: np.ndarray
    before: Moments
    after: Moments


@dataclass(frozen=True)
class _Weighing:
    """Weightings of one table's rows, ready for all its covariates: first each arm's own, then any others.

    `members` counts each arm's rows, and `size` is each weighting's effective number. For each row, `by_row` has
    whether it is in each arm, and then its share of each weighting.
    """

    weightings: Sequence[np.ndarray]
    members: np.ndarray
    size: np.ndarray
    by_row: np.ndarray

    @classmethod
    def of(cls, before: Sequence[np.ndarray], after: Sequence[np.ndarray] = ()) -> "_Weighing":
        weightings, belongs = [*before, *after], [weights > 0 for weights in before]
        shares = [weights / (weights.sum() or np.nan) for weights in weightings]
        size = np.array([1 / (share @ share) for share in shares])
        return cls(weightings, np.count_nonzero(belongs, axis=1), size, np.column_stack([*belongs, *shares]))

    def describe(self, values: np.ndarray, levels: list[Label] | None) -> _Figures:
        """A number, or the codes of these `levels`."""
        arms = len(self.members)
        if levels is None:
            counts, (mean, variance) = self.members[:, None], moments(values[:, None], self.weightings)
        else:
            counts, mean = np.vsplit(group_sum(values, self.by_row, len(levels)).T, [arms])
            mean = mean.clip(0, 1)
            variance = mean * (1 - mean)
        parts = (Moments(mean[own], variance[own], self.size[own]) for own in (slice(arms), slice(arms, None)))
        return _Figures(counts, *parts)


def quartiles(each: Sequence[Characteristics], name: Column, gaps: Gaps | None) -> list[np.ndarray]:
    """A number's quartiles before and after weighting, each as weightings by three, averaged as in `covariates`."""
    before, after = [], []
    for one in each:
        values = np.asarray(one.frame[name], dtype=float)
        order, observed = np.argsort(values), ~np.isin(one.position, (gaps or {}).get(name, []))
        before.append([_quartiles(values[order], (weights * observed)[order]) for weights in one.before])
        after.append([_quartiles(values[order], weights[order]) for weights in one.weighted])
    return [np.mean(own, axis=0).reshape(-1, 3) for own in (before, after)]


def plain_balance(first: Characteristics, described: Sequence[Covariate], balance: pd.DataFrame) -> pd.DataFrame:
    """`balance` with the user's covariates for their encoded columns. `fewest` is a covariate's least count above 0."""
    fewest, rows = {str(one.name): one.counts[one.counts > 0].min(initial=np.inf) for one in described}, []
    for one in described if first.encoded else ():
        for other, arm in enumerate(first.arms.labels[1:]):
            for place, level in one.shown:
                differences = one.difference_before[other, place], one.difference_after[other, place]
                rows.append((arm, one.name, level, fewest[str(one.name)], *differences))
    plain = pd.DataFrame(rows, columns=["arm", "covariate", "level", "fewest", "before", "after"], dtype=object)
    of_features = _fewest_with_features(first.features)

    def fewest_behind(term: str) -> float:
        if term in of_features:
            return of_features[term]
        return min(
            (n for name, n in fewest.items() if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", term)), default=np.inf
        )

    others = balance[~balance["covariate"].isin(list(first.encoded))]
    others = others.assign(level=None, fewest=[fewest_behind(str(term)) for term in others["covariate"]])
    table = pd.concat([part for part in (plain, others.astype(object)) if len(part)] or [plain], ignore_index=True)
    table = table.astype({"fewest": float, "before": float, "after": float})
    return table if "arm" in balance else table.drop(columns="arm", errors="ignore")


def _fewest_with_features(features: Sequence[tuple[Design, np.ndarray]]) -> dict[str, float]:
    """For each feature, the least number above 0 of an arm's subjects who have it, or who do not."""
    found: dict[str, float] = {}
    for design, arm in features:
        members = 1.0 * (arm[:, None] == np.unique(arm))
        have = np.asarray((design.matrix != 0).T @ members)
        counts = np.hstack([have, members.sum(axis=0) - have])
        for name, least in zip(design.names, np.where(counts > 0, counts, np.inf).min(axis=1).tolist()):
            found[name] = min(least, found.get(name, np.inf))
    return found


def _is_skewed(values: np.ndarray) -> bool:
    centred = values - values.mean() if len(values) else values
    squares = centred * centred
    return bool(abs(squares @ centred) * np.sqrt(len(values)) > _SKEWED * squares.sum() ** 1.5)


def _quartiles(ordered: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Where the weighted distribution reaches each share, or the middle of a stretch on which it rests there."""
    ordered, total = ordered[weights > 0], np.cumsum(weights[weights > 0])
    if not len(total):
        return np.full(3, np.nan)
    reached, passed = (np.searchsorted(total, total[-1] * (_QUARTILES + slack)) for slack in (-1e-12, 1e-12))
    return np.asarray((ordered[reached] + ordered[passed]) / 2)


def _levels(columns: Sequence[pd.Series], categorical: bool) -> tuple[list[Label] | None, bool]:
    """A covariate's levels, and whether they are 0 and 1. A number with two values is a category."""
    if isinstance(columns[0].dtype, pd.CategoricalDtype):
        given = list(dict.fromkeys(level for column in columns for level in column.cat.categories))
        return given if columns[0].cat.ordered else in_reading_order(given), False
    is_number = pd.api.types.is_numeric_dtype(columns[0])
    if is_number and not categorical and len(distinct(columns[0].head(100))) > 2:
        return None, False
    found = pd.unique(np.concatenate([distinct(column) for column in columns])).tolist()
    if not is_number:
        return in_reading_order(sorted(found, key=str)), False
    if set(found) <= {0, 1}:
        return [0, 1], True
    if categorical or len(found) == 2:
        return [int(value) if float(value).is_integer() else value for value in sorted(found)], False
    return None, False


def distinct(column: pd.Series) -> np.ndarray:
    """A column's values in the order in which they first appear. Zeros and ones are found without hashing."""
    if _is_zero_or_one(column):
        values = column.to_numpy()
        return np.asarray(pd.unique(values[[0, (values != values[0]).argmax()]]))
    return np.asarray(column.dropna().unique())


def _is_zero_or_one(column: pd.Series) -> bool:
    return bool(column.dtype == np.int8 and len(column) and column.to_numpy().view(np.uint8).max() <= 1)


def _coded(column: pd.Series, levels: list[Label] | None) -> np.ndarray:
    if levels is None:
        return np.asarray(column, dtype=float)
    if levels == [0, 1] and _is_zero_or_one(column):
        return np.asarray(column)
    codes, found = pd.factorize(column)
    return np.asarray(np.array([levels.index(level) for level in found])[codes])


def _mean(parts: Sequence[Moments]) -> Moments:
    return Moments(*(np.mean(own, axis=0) for own in zip(*((one.mean, one.variance, one.size) for one in parts))))
