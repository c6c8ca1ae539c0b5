"""Who was included and dropped, and what became of them."""

from collections.abc import Mapping, Sequence

import numpy as np

from causurv.counts import Count, Derived, Describing, Sensitive, Words, joined
from causurv.data.columns.coding import Arms
from causurv.data.shapes.cohort import Cohort
from causurv.display import text
from causurv.display.curves import Clock
from causurv.display.labels import in_use
from causurv.display.tables import Row, Table
from causurv.inference.support import events_by
from causurv.input_types import Label
from causurv.results.census import FollowUp, Group, Inclusion

_FOLLOWERS = (
    "Subjects are those who follow a strategy at time 0, and one can follow several. Events, dropout and follow-up "
    "count only until a subject departs from it."
)


def of_cohort(cohort: Cohort, followed: np.ndarray, end: float) -> dict[str, Group]:
    """Each arm's censoring and follow-up up to the time `end`. `followed` are the times before any grouping."""
    arms, groups = cohort.baseline.arms, {}
    for arm in range(arms.count):
        own = cohort.baseline.arm == arm
        censored = np.sum((cohort.cause[own] < 0) & (followed[own] < end))
        groups[arms.describe(arm)] = Group({"Censored earlier": float(censored)}, np.minimum(followed[own], end))
    return groups


def cohort_events(cohort: Cohort, followed: np.ndarray, cause: Label, times: np.ndarray) -> np.ndarray:
    """Each arm's events of a cause by each time, as times by arms."""
    own = cohort.cause == (cohort.causes.index(cause) if cause in cohort.causes else len(cohort.causes))
    return events_by(followed[own], cohort.baseline.arm[own], cohort.baseline.arms.count, times)


def inclusion(counts: Inclusion, *, is_weighted: bool) -> Words:
    """From the rows read to the subjects analysed. A total that would give a hidden count away is left out."""
    read: Words = ""
    if counts.read is not None:
        had: Words = Count(counts.rows, "row", key="rows")
        if counts.rows != counts.read.value:  # The rows less the subjects can be the events.
            had = Sensitive(had + " of ", "") + counts.read
        read = Derived("The data had " + had + ". ", (counts.read,), "")
    reasons = [count + f" {reason}" for reason, count in counts.dropped.items() if count.value > 0]
    dropped = "Dropped: " + joined(reasons, ", and ") + "." if reasons else "Nobody was dropped."
    weighted = " The counts below are not weighted." if is_weighted else ""
    return joined([read, dropped, " The analysis included ", counts.analysed, f".{weighted}"])


def table(
    groups: Mapping[str, Group], follow_up: FollowUp, leading: Label, first: str, unit: str, caption: str
) -> Table:
    """A row for each group. `first` heads their names, and the `leading` cause comes before the others."""
    causes, rows = sorted(follow_up.causes, key=lambda cause: cause != leading), []
    spreads = [
        np.quantile(one.followed if len(one.followed) else [np.nan], [0.25, 0.5, 0.75]) for one in groups.values()
    ]
    totals = [one.followed.sum() for one in groups.values()]
    digits, total_digits = (max(text.decimals(own) - 1, 0) for own in (np.ravel(spreads), totals))
    for arm, (name, group) in enumerate(groups.items()):
        size, (low, median, high) = follow_up.subjects(arm), (text.fixed(value, digits) for value in spreads[arm])
        events = [follow_up.printed_events(arm, cause, np.nan) for cause in causes]
        # If all are followed alike, the total time or the number of visits is a multiple of the group's size.
        outcomes = [follow_up.outcome(arm, what) for what in group.counts]
        outcomes_shown = [Derived(one, (size,)) if one.value > size.value else one for one in outcomes]
        total = Derived(f"{totals[arm]:,.{total_digits}f}", (size,))
        followed: list[Words] = [f"{median} ({low} to {high})", total] if size.value else ["", ""]
        cells: list[Words] = [*events, *outcomes_shown, *followed]
        rows.append(Row([name, size, *(Describing(cell, size) for cell in cells)]))
    header = [first, "Subjects", *_events(causes), *next(iter(groups.values())).counts]
    header += [f"Follow-up in {unit}, median (quartiles)", f"Follow-up in {unit}, total"]
    return Table(header, rows, caption=caption, notes=[] if follow_up.overlap is None else [_FOLLOWERS])


def at_risk(arms: Arms, follow_up: FollowUp, clock: Clock) -> Table:
    """A column for each tick, and for each arm its numbers at risk and its events so far."""
    rows = []
    for arm in range(arms.count):
        rows.append(Row([arms.describe(arm)], "heading"))
        rows.append(Row(["At risk", *(follow_up.still_at_risk(arm, time) for time in clock.ticks)], "nested"))
        for title, cause in zip(_events(follow_up.causes), follow_up.causes):
            rows.append(Row([title, *(follow_up.printed_events(arm, cause, time) for time in clock.ticks)], "nested"))
    return Table([clock.label, *clock.texts], rows, caption="Numbers at risk, and events so far.")


def _events(causes: Sequence[Label]) -> list[str]:
    return [f"Events: {in_use().cause_name(cause)}" if len(causes) > 1 else "Events" for cause in causes]
