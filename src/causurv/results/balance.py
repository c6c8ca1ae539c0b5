"""The covariates by arm, before and after weighting: their moments, Table 1 and the table of balance."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.data.shapes.sample import Sample
from causurv.display import text
from causurv.display.disclosure import threshold
from causurv.display.labels import Labels, shown_count
from causurv.inference.support import effective_size
from causurv.input_types import Column, Label
from causurv.nuisance.balance import moments, pooled_deviation, standardised
from causurv.results.imputed import Imputations
from causurv.results.summary import HIDDEN, arm_names

Line = tuple[str, list[str], list[float], list[str], list[float]]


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
        difference = standardised(before.mean[1:] - before.mean[0], pooled_deviation(before.mean, before.variance))
        after, remaining = None, np.full_like(difference, np.nan)
        if first.after is not None:
            after = _mean([_moments(own, levels, one.weighted) for one, own in zip(each, values)])
            deviation = pooled_deviation(completed.mean, completed.variance)
            remaining = standardised(after.mean[1::2] - after.mean[::2], deviation)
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
    shares = [weights / (weights.sum() or np.nan) for weights in weightings]
    size = np.array([1 / (share @ share) for share in shares])
    if levels is None:
        return Moments(*moments(values[:, None], weightings), size)
    mean = np.array([np.bincount(values, share, len(levels)).clip(0, 1) for share in shares])
    return Moments(mean, mean * (1 - mean), size)


def _mean(parts: Sequence[Moments]) -> Moments:
    return Moments(*(np.mean(own, axis=0) for own in zip(*((one.mean, one.variance, one.size) for one in parts))))


def baseline_table(
    each: Sequence[Characteristics],
    imputations: Imputations | None,
    dropped: Mapping[Column, int],
    labels: Labels,
    suppress: int | None,
) -> pd.DataFrame:
    """The table, with its footnotes in `attrs["notes"]`. `dropped` counts the subjects left out for each column."""
    suppress = threshold(suppress)
    first = each[0]
    sizes = np.mean([[np.count_nonzero(weights) for weights in one.before] for one in each], axis=0)
    withheld = hidden_cells(sizes, suppress)
    effective = np.mean([[effective_size(weights) for weights in one.weighted] for one in each], axis=0)
    counts = [_count(size, hide, suppress) for size, hide in zip(sizes, withheld)]
    weighted = [HIDDEN if withheld[arm] else f"{size:,.0f}" for size, arm in zip(effective, _owners(len(sizes)))]
    lines: list[Line] = [("Subjects", counts, [], weighted, [])]
    for one in covariates(each, imputations.gaps if imputations else None):
        lines += _lines(one, withheld, labels, suppress)
    for name, number in dropped.items():
        lines.append((f"Dropped for missing {labels.column(name)}: {shown_count(number, suppress)}", [], [], [], []))
    table = _laid_out(lines, first, arm_names(first.arms, labels))
    table.attrs = {"keys": 1, "notes": _notes(first, imputations, bool(dropped), suppress)}
    return table


def hidden_cells(counts: np.ndarray, suppress: int | None) -> np.ndarray:
    """Which of some counts with a known total to hide: the small ones, and enough others to leave those open."""
    hidden = (counts > 0) & (counts < (suppress or 0))
    if not suppress or not hidden.any():
        return np.asarray(hidden)
    slack = (counts[hidden] - 1).sum()
    for place in np.argsort(counts, kind="stable"):
        if counts[place] >= suppress:
            hidden[place] = True
            slack += counts[place] - suppress
            if slack >= suppress - 2:
                break
    return np.asarray(hidden)


def _count(count: float, hide: bool, suppress: int | None) -> str:
    return HIDDEN if hide and not 0 < count < (suppress or 0) else shown_count(count, suppress)


def _owners(arms: int) -> list[int]:
    """The arm of each of `Characteristics.weighted`."""
    return [arm for other in range(1, arms) for arm in (0, other)]


def _lines(one: Covariate, withheld: np.ndarray, labels: Labels, suppress: int | None) -> list[Line]:
    """A covariate's rows. An arm that is `withheld` shows nothing, since its levels would add up to its size."""
    counts = np.column_stack([one.counts, one.missing])
    hidden = np.array([hidden_cells(own, suppress) for own in counts]) | withheld[:, None]
    # Where only small counts are hidden, their total could settle each of them, so they are not marked as small.
    unmarked = withheld | ~(hidden & (counts >= (suppress or 0))).any(axis=1)
    arms, name, lines = range(len(counts)), labels.column(one.name), []

    def count(arm: int, place: int) -> str:
        return (
            HIDDEN if hidden[arm, place] and unmarked[arm] else _count(counts[arm, place], hidden[arm, place], suppress)
        )

    for place, level in one.shown:
        if one.levels is None:
            title, hide = f"{name}, mean (SD)", withheld | ((counts[:, 0] > 0) & (counts[:, 0] < (suppress or 0)))
            digits = _digits(one.before.deviation)
            before, after = (
                []
                if own is None
                else [_mean_and_sd(*pair, digits) for pair in zip(own.mean[:, 0], own.deviation[:, 0])]
                for own in (one.before, one.after)
            )
            before = [HIDDEN if hide[arm] else before[arm] for arm in arms]
        else:
            title = f"{name}, n (%)" if level is None else f"{name}: {labels.level(one.name, level)}, n (%)"
            hide = hidden[:, place] | hidden[:, -1]  # A percentage gives away its denominator, and so what is missing.
            shares = one.before.mean[:, place]
            before = [
                count(arm, place) + ("" if hide[arm] or np.isnan(shares[arm]) else f" ({100 * shares[arm]:.1f})")
                for arm in arms
            ]
            after = [] if one.after is None else [f"{share:.1%}" for share in one.after.mean[:, place]]
        after = [HIDDEN if hide[arm] else cell for cell, arm in zip(after, _owners(len(counts)))]
        first, second = (
            np.where(hide[0] | hide[1:], np.nan, own[:, place].round(3) + 0.0).tolist()
            for own in (one.difference_before, one.difference_after)
        )
        lines.append((title, before, first, after, second))
    if one.missing.any():
        lines.append((f"{name}: missing, n", [count(arm, -1) for arm in arms], [], [], []))
    return lines


def _digits(deviations: np.ndarray) -> int:
    """The decimals that give the largest deviation two or three figures."""
    largest = np.nan_to_num(deviations).max()
    return max(1 - math.floor(math.log10(largest / 5)), 0) if largest > 0 else 1


def _mean_and_sd(mean: float, deviation: float, digits: int) -> str:
    if np.isnan(mean):
        return ""
    return text.fixed(mean, digits) + ("" if np.isnan(deviation) else f" ({text.fixed(deviation, digits)})")


def _laid_out(lines: Sequence[Line], first: Characteristics, names: list[str]) -> pd.DataFrame:
    titles, before, difference, after, remaining = zip(*lines)

    def column(rows: Sequence[Sequence[object]], place: int, blank: object) -> list[object]:
        return [row[place] if row else blank for row in rows]

    versus = [""] if len(names) == 2 else [f", {name} vs {names[0]}" for name in names[1:]]
    columns = {name: column(before, arm, "") for arm, name in enumerate(names)}
    columns |= {f"Std. diff.{pair}": column(difference, other, np.nan) for other, pair in enumerate(versus)}
    if first.after is not None:
        for other, name in enumerate(names[1:]):
            against = f" against {name}" if first.references else ""
            columns[f"{names[0]}, weighted{against}"] = column(after, 2 * other, "")
            columns[f"{name}, weighted"] = column(after, 2 * other + 1, "")
        columns |= {
            f"Std. diff.{pair}, weighted": column(remaining, other, np.nan) for other, pair in enumerate(versus)
        }
    return pd.DataFrame({"Characteristic": list(titles), **columns})


def _notes(first: Characteristics, imputed: Imputations | None, dropped: bool, suppress: int | None) -> list[str]:
    notes = [*first.notes, "Standardised differences are from the reference, in pooled SDs before weighting."]
    if any(not np.isin(weights, (0, 1)).all() for weights in first.before):
        notes.append("Counts are of subjects; all means and percentages use the sampling weights.")
    if first.after is not None:
        notes.append("The weighted numbers of subjects are effective sample sizes.")
    if imputed and imputed.gaps is not None:
        notes.append("Before weighting, values are the observed ones, and percentages leave out the missing.")
        if first.after is not None:
            notes.append(f"Weighted means, variances and shares are averages over the {imputed.count} imputations.")
    elif imputed:
        notes.append(f"All columns are means over {imputed.count} completed tables; what was missing is unknown.")
    if dropped:
        notes.append("Dropped subjects are in no column, and one may lack several values.")
    if suppress:
        notes.append(f"Counts below {suppress} are hidden, and so is whatever would give them away.")
    return notes
