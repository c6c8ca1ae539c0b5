"""Table 1: the covariates by arm, before and after weighting."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from causurv.display import text
from causurv.display.disclosure import threshold
from causurv.display.labels import Labels, shown_count
from causurv.inference.support import effective_size
from causurv.input_types import Column
from causurv.results.characteristics import Characteristics, Covariate, covariates
from causurv.results.imputations import Imputations
from causurv.results.summary import HIDDEN, arm_names

Line = tuple[str, list[str], list[float], list[str], list[float]]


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
                [] if own is None else [_mean(*pair, digits) for pair in zip(own.mean[:, 0], own.deviation[:, 0])]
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


def _mean(mean: float, deviation: float, digits: int) -> str:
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
