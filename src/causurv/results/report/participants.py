"""Who was included and dropped, and what happened to them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causurv.data.shapes.cohort import Cohort
from causurv.data.shapes.sample import Sample
from causurv.display.labels import in_use, shown_count
from causurv.display.text import number


@dataclass(frozen=True)
class Group:
    """A group's unweighted counts by what they count, and each subject's time in follow-up."""

    counts: Mapping[str, float]
    followed: np.ndarray


def inclusion(sample: Sample, suppress: int | None) -> str:
    """From the rows read to the subjects analysed. A total that would give a hidden count away is left out."""

    def said(n: int, noun: str) -> str:
        return f"{shown_count(n, suppress)} {noun}{'' if n == 1 and not suppress else 's'}"

    sentences, dropped = [], {"for missing values": sample.dropped}
    if sample.roster is not None:
        rows, subjects = len(sample.roster.subject), len(np.unique(sample.roster.subject))
        dropped["for a weight of zero"] = subjects - len(sample) - sample.dropped
        if not any(0 < n < (suppress or 0) for n in dropped.values()):
            whose = "" if rows == subjects else f" of {said(subjects, 'subject')}"
            sentences.append(f"The data had {said(rows, 'row')}{whose}.")
    reasons = [f"{said(n, 'subject')} {reason}" for reason, n in dropped.items() if n > 0]
    sentences.append(f"Dropped: {', and '.join(reasons)}." if reasons else "Nobody was dropped.")
    weighted = " The counts below are not weighted." if np.ptp(sample.weights) > 0 else ""
    return f"{' '.join(sentences)} The analysis included {said(len(sample), 'subject')}.{weighted}"


def of_cohort(cohort: Cohort, followed: np.ndarray, end: float) -> dict[str, Group]:
    """Each arm's events and censoring up to the time `end`. `followed` are the times before any grouping."""
    arms, groups, labels = cohort.baseline.arms, {}, in_use()
    for arm in range(arms.count):
        own = cohort.baseline.arm == arm
        time, cause = followed[own], cohort.cause[own]
        counts = {}
        for place, label in enumerate(cohort.causes):
            which = f": {labels.cause_name(label)}" if len(cohort.causes) > 1 else ""
            counts[f"Events by time {end:g}{which}"] = float(np.sum((cause == place) & (time <= end)))
        counts[f"Censored before time {end:g}"] = float(np.sum((cause < 0) & (time < end)))
        groups[arms.describe(arm)] = Group(counts, np.minimum(time, end))
    return groups


def table(groups: Mapping[str, Group], unit: str, suppress: int | None) -> pd.DataFrame:
    """A column for each group."""
    columns, counted = {}, [what for group in groups.values() for what in group.counts]
    for name, group in groups.items():
        counts = {"Subjects": len(group.followed)} | {what: group.counts.get(what, 0) for what in counted}
        cells = {what: shown_count(n, suppress) for what, n in counts.items()}
        spread = total = ""
        if len(group.followed) >= (suppress or 1):
            low, median, high = (number(float(q), 3) for q in np.quantile(group.followed, [0.25, 0.5, 0.75]))
            spread, total = f"{median} ({low} to {high})", f"{group.followed.sum():,.6g}"
            total = f"{group.followed.sum():,.0f}" if group.followed.sum() >= 1000 else total
        cells[f"Follow-up to then, in {unit}: median (quartiles)"] = spread
        cells[f"Follow-up to then, in {unit}: total"] = total
        columns[name] = cells
    return pd.DataFrame(columns).rename_axis(" ").reset_index()
