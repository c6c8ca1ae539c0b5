"""The estimates as a journal prints them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.data.shapes.cohort import Cohort
from causurv.display import text
from causurv.display.disclosure import threshold
from causurv.display.labels import Labels, shown_count
from causurv.errors import InputError, listing
from causurv.input_types import Label

HIDDEN = "hidden"

Events = Callable[[Label, float], np.ndarray | None]


@dataclass(frozen=True)
class Measure:
    """What a table's terms are called, with their units. Every term but a ratio is multiplied by `scale`."""

    arm: str = "Estimate"
    difference: str = "Difference"
    ratio: str = "Ratio"
    scale: float = 1.0


RISK = Measure("Risk, %", "Difference, % points", "Risk ratio", 100.0)


def arm_names(arms: Arms, labels: Labels) -> list[str]:
    """What heads each arm's column."""
    names = [labels.arm(arms.column, label) for label in arms.labels]
    if len(set(names)) < len(names):
        raise InputError(f"labels gives two arms of {arms.column!r} one name: {listing(names)}. Give each its own.")
    return names


def cohort_events(cohort: Cohort, cause: Label, time: float) -> np.ndarray:
    """Each arm's events of a cause by a time. None is any cause, and NaN is the end of follow-up."""
    own = cohort.cause == cohort.causes.index(cause) if cause in cohort.causes else cohort.cause >= 0
    return np.bincount(cohort.baseline.arm[own & ~(cohort.time > time)], minlength=cohort.baseline.arms.count)


def with_interval(estimate: float, low: float, high: float, *, is_ratio: bool = False) -> str:
    """As "estimate (low to high)", to the decimals that give the interval's width two figures.

    A ratio has at least two decimals, and enough that it does not read as zero.
    """
    if not math.isfinite(estimate):
        return ""
    width = high - low
    size = width if 1e-9 * abs(estimate) < width < math.inf else abs(estimate) / 10
    digits = max(1 - math.floor(math.log10(size)), 0) if size else 1
    if is_ratio:
        least = low if low > 1e-4 else estimate
        digits = max(digits, 2, -math.floor(math.log10(least)) if least > 0 else 0)
    value, lower, upper = (text.fixed(number, digits) for number in (estimate, low, high))
    return value if math.isnan(width) else f"{value} ({lower} to {upper})"


def summary_table(
    table: pd.DataFrame,
    arms: Arms | None,
    events: Events,
    measure: Measure,
    level: float,
    time_label: str,
    labels: Labels,
    suppress: int | None,
) -> pd.DataFrame:
    """A row for each cause, time, method and other arm; with no `arms`, for each method and term.

    `attrs["keys"]` is the number of leading columns that name a row.
    """
    suppress = threshold(suppress)
    interval, several = f" ({100 * level:g}% CI)", table["method"].nunique() > 1
    cells: dict[tuple[Label, float | None, str], dict[tuple[str, int], str]] = {}
    for row in table.itertuples():
        is_ratio = arms is not None and row.term == "ratio"
        scale = 1.0 if is_ratio else measure.scale
        cell = with_interval(scale * row.estimate, scale * row.conf_low, scale * row.conf_high, is_ratio=is_ratio)
        arm = arms.labels.index(row.arm) if arms and "arm" in table else int(row.term != "control")
        key = None if pd.isna(row.cause) else row.cause, None if pd.isna(row.time) else row.time, row.method
        cells.setdefault(key, {})[row.term, arm] = cell

    causes, terms = list(dict.fromkeys(key[0] for key in cells)), set(table["term"])
    keys, values = [], []
    for cause, time, method in sorted(cells, key=lambda key: (causes.index(key[0]), key[1] or 0)):
        own, named = cells[cause, time, method], {}
        if cause is not None:
            named["Cause"] = labels.cause(cause)
        if time is not None:
            named[time_label] = f"{time:.6g}"
        if several:
            named["Method"] = method
        if arms is None:
            keys += [named | {"Term": labels.column(term)} for term, _ in own]
            values += [{measure.arm + interval: cell} for cell in own.values()]
            continue
        names, counts = arm_names(arms, labels), events(cause, math.nan if time is None else time)
        if arms.count == 1:
            counted = {} if counts is None else {f"Events, {names[0]}": shown_count(counts[0], suppress)}
            keys.append(named)
            values.append(counted | {f"{names[0]}: {measure.arm}{interval}": own["control", 0]})
        for arm in range(1, arms.count):
            other, found = names[arm] if arms.count == 2 else "this arm", {}
            if counts is not None:
                found[f"Events, {names[0]}"] = shown_count(counts[0], suppress)
                found[f"Events, {other}"] = shown_count(counts[arm], suppress)
            headings = {
                ("control", 0): f"{names[0]}: {measure.arm}",
                ("treated", arm): f"{other[:1].upper() + other[1:] if arms.count > 2 else other}: {measure.arm}",
                ("difference", arm): measure.difference,
                ("ratio", arm): measure.ratio,
            }
            found |= {name + interval: own.get(term, "") for term, name in headings.items() if term[0] in terms}
            keys.append(named | ({"Arm": names[arm]} if arms.count > 2 else {}))
            values.append(found)
    summary = pd.DataFrame([key | value for key, value in zip(keys, values)])
    summary.attrs = {"keys": len(keys[0]) if keys else 0}
    return summary
