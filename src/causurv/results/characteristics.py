"""The covariates of each arm as the user has them, and their moments before and after weighting."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.data.risk_sets import ratio
from causurv.data.shapes.sample import Sample
from causurv.input_types import Column, Label


@dataclass(frozen=True)
class Characteristics:
    """Covariates, with a vector of weights over their rows for each arm. Arms may share rows.

    `before` is the sampling weight of an arm's members, and 0 for others. `after` is None if nothing was weighted.
    `references` has the reference's weights against each other arm, where those differ from pair to pair.
    `position` is each row's `Sample.position`, and `encoded` names the design's columns that the frame stands for.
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

    @property
    def shown(self) -> list[tuple[int, Label]]:
        """The place and the level of each row. A number has no level, and an indicator shows only its ones."""
        if self.levels is None:
            return [(0, None)]
        return [(1, None)] if self.is_indicator else list(enumerate(self.levels))


def covariates(each: Sequence[Characteristics], gaps: Mapping[Column, np.ndarray] | None) -> Iterator[Covariate]:
    """Describe each covariate, over the completed tables `each`.

    `gaps` has the positions of the imputed values, which are then left out before weighting.
    """
    first = each[0]
    for name in first.frame:
        levels, is_indicator = _levels([one.frame[name] for one in each], name in first.categorical)
        values = [_coded(one.frame[name], levels) for one in each]
        imputed = [np.isin(one.position, (gaps or {}).get(name, [])) for one in each]
        completed = _mean([_moments(own, levels, one.before) for one, own in zip(each, values)])
        # The members of a strategy can differ between the tables, so the observed values are averaged too.
        observed = [[weights * ~blank for weights in one.before] for one, blank in zip(each, imputed)]
        before = completed
        if imputed[0].any():
            before = _mean([_moments(own, levels, weights) for own, weights in zip(values, observed)])
        counts = np.mean([_counts(own, levels, weights) for own, weights in zip(values, observed)], axis=0)
        difference = ratio(before.mean[1:] - before.mean[0], _pooled_deviation(before))
        after, remaining = None, np.full_like(difference, np.nan)
        if first.after is not None:
            after = _mean([_moments(own, levels, one.weighted) for one, own in zip(each, values)])
            remaining = ratio(after.mean[1::2] - after.mean[::2], _pooled_deviation(completed))
        difference = np.where(np.isnan(before.mean[1:] - before.mean[0]), np.nan, difference)
        missing = np.mean(
            [(np.array(one.before)[:, blank] > 0).sum(axis=1) for one, blank in zip(each, imputed)], axis=0
        )
        yield Covariate(name, levels, is_indicator, counts, missing, before, after, difference, remaining)


def plain_balance(each: Sequence[Characteristics], balance: pd.DataFrame) -> pd.DataFrame:
    """`balance` with the user's covariates for their encoded columns. `fewest` is a covariate's least count above 0."""
    first, rows = each[0], []
    for one in covariates(each, None):
        fewest = one.counts[one.counts > 0].min()
        for other, arm in enumerate(first.arms.labels[1:]):
            for place, level in one.shown:
                differences = one.difference_before[other, place], one.difference_after[other, place]
                rows.append((arm, one.name, level, fewest, *differences))
    plain = pd.DataFrame(rows, columns=["arm", "covariate", "level", "fewest", "before", "after"], dtype=object)
    features = balance[~balance["covariate"].isin(list(first.encoded))].assign(level=None, fewest=np.inf)
    table = pd.concat([part for part in (plain, features.astype(object)) if len(part)] or [plain], ignore_index=True)
    table = table.astype({"fewest": float, "before": float, "after": float})
    return table if "arm" in balance else table.drop(columns="arm", errors="ignore")


def _levels(columns: Sequence[pd.Series], categorical: bool) -> tuple[list[Label] | None, bool]:
    """A covariate's levels, and whether they are 0 and 1. A number with two values is a category."""
    if isinstance(columns[0].dtype, pd.CategoricalDtype):
        return list(dict.fromkeys(level for column in columns for level in column.cat.categories)), False
    found = pd.unique(np.concatenate([column.unique() for column in columns])).tolist()
    if not pd.api.types.is_numeric_dtype(columns[0]):
        return sorted(found, key=str), False
    if set(found) <= {0, 1}:
        return [0, 1], True
    if categorical or len(found) == 2:
        return [int(value) if float(value).is_integer() else value for value in sorted(found)], False
    return None, False


def _coded(column: pd.Series, levels: list[Label] | None) -> np.ndarray:
    if levels is None:
        return np.asarray(column, dtype=float)
    codes, found = pd.factorize(column)
    return np.asarray(np.array([levels.index(level) for level in found])[codes])


def _counts(values: np.ndarray, levels: list[Label] | None, weightings: Sequence[np.ndarray]) -> np.ndarray:
    if levels is None:
        return np.array([[np.count_nonzero(weights)] for weights in weightings])
    return np.array([np.bincount(values[weights > 0], minlength=len(levels)) for weights in weightings])


def _moments(values: np.ndarray, levels: list[Label] | None, weightings: Sequence[np.ndarray]) -> Moments:
    rows = []
    for weights in weightings:
        share = weights / (weights.sum() or np.nan)
        if levels is None:
            centre = values[0] + share @ (values - values[0])
            mean, variance = np.array([centre]), np.array([share @ (values - centre) ** 2])
        else:
            mean = np.bincount(values, share, len(levels)).clip(0, 1)
            variance = mean * (1 - mean)
        rows.append((mean, variance, 1 / (share @ share)))
    return Moments(*map(np.array, zip(*rows)))


def _mean(parts: Sequence[Moments]) -> Moments:
    return Moments(*(np.mean(own, axis=0) for own in zip(*((one.mean, one.variance, one.size) for one in parts))))


def _pooled_deviation(moments: Moments) -> np.ndarray:
    """For each other arm with the reference. What is constant within both is measured by its overall spread."""
    within = (moments.variance[1:] + moments.variance[0]) / 2
    between = (moments.mean[1:] - moments.mean[0]) ** 2 / 4
    return np.asarray(np.sqrt(np.where(within > 1e-12 * between, within, between)))
