"""Each subject's follow-up as intervals that run from time 0 without a break, from any form of table.

Two kinds of table need repair first. In a row per visit, `time` is the end of follow-up and not of the row. In a
padded table, a subject's rows go on after its event or dropout, so that everyone has the same number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.counts import Count
from causurv.data.columns import coding, rounding
from causurv.data.columns.events import EventColumn
from causurv.data.ordering import last_marked, runs
from causurv.data.shapes.panel import day_counts
from causurv.data.shapes.panel.rows import FORMS, PanelColumns, Rows, rounding_error, user_cells
from causurv.data.shapes.sample import Sample
from causurv.data.shapes.shared_columns import Dropped
from causurv.data.table import Table
from causurv.errors import InputError, listing
from causurv.input_types import Column, Label
from causurv.options import Adjustment, Columns
from causurv.remarks import note, warn


@dataclass(frozen=True)
class Courses:
    """The intervals of follow-up, sorted by subject and time. Treatment is constant within each."""

    sample: Sample
    row: np.ndarray  # Each interval's row in the user's table. A row that is cut at `treatment_time` gives two.
    first: np.ndarray  # Marks a subject's first interval.
    start: np.ndarray  # In steps.
    arm: np.ndarray
    arms: coding.Arms
    exit: np.ndarray  # Each subject's end of follow-up, in steps.
    followed: np.ndarray  # The same in the data's unit.
    ended: np.ndarray  # The cause that ended it, as a position in `causes`, or -1 for censoring.
    causes: tuple[Label, ...]

    @property
    def last(self) -> np.ndarray:
        """Marks a subject's last interval."""
        return np.roll(self.first, -1)


def read_courses(
    whole: Table,
    roles: PanelColumns,
    columns: Columns,
    adjustment: Adjustment,
    measured: Sequence[Column],
    step: float,
    steps: int,
) -> Courses:
    """Validate the rows of the user's `whole` table. The `measured` covariates must be known at time 0."""
    shared = roles.shared
    table = whole.only([*shared.used, roles.start, roles.event, roles.treatment, roles.treatment_time])
    table, position = shared.weighted(replace(table, labels=pd.RangeIndex(len(table.frame))))
    events = EventColumn.of(table, roles.event, columns.censored)
    rows = Rows.of(day_counts.with_entry_dates(table, roles), position, roles, events, step)
    rows = day_counts.recounted(rows, roles, step)
    varying = [*measured] if roles.treatment is None else [roles.treatment, *measured]
    if is_visits := _is_row_per_visit(rows, roles):
        rows = _visits_as_intervals(rows, whole, roles, varying)
    elif roles.start is not None:
        rows = _without_padding(rows, whole, roles, varying, step)

    gaps, advice = _missing_cells(rows, whole, roles, measured, steps)
    advice = _advice_on_blanks(rows, roles, events, is_visits) | advice
    rows, dropped = _without_missing(rows, roles, gaps, columns.missing, advice, measured)
    table, first, last, row, start = rows.table, rows.first, rows.last, rows.row, rows.start
    if shared.id is not None:
        start = _contiguous_starts(rows, roles)
        shared.check_constant(table, rows.subject)

    subjects = replace(table.take(np.flatnonzero(first)), labels=whole.labels[row[first]])
    sample, exit = shared.sample(subjects, rows.position[first], dropped), rows.stop[last]
    [followed] = rounding.reconcile([np.where(exit == np.rint(exit), exit * step, rows.time[last])], np.empty(0))
    if rows.started is not None:
        started = _starts_in_follow_up(rows.started[first], exit, roles.treatment_time)[np.cumsum(first) - 1]
        interval, start, arm = _split_at_treatment(start, rows.stop, started)
        row, first, arms = row[interval], runs(rows.subject[interval]), coding.Arms(roles.treatment_name, (0, 1))
    else:
        named = table.value_labels.get(roles.treatment, {})
        arm, arms = coding.arms(table.frame[roles.treatment], adjustment.treated, adjustment.reference, named)
    return Courses(sample, row, first, start, arm, arms, exit, followed, rows.cause[last], rows.causes)


def _missing_cells(
    rows: Rows, whole: Table, roles: PanelColumns, measured: Sequence[Column], steps: int
) -> tuple[pd.DataFrame, dict[Column, str]]:
    """The missing cells that cannot be carried forward, and what to say of those in `measured`."""
    gaps, advice = rows.table.frame.isna(), {}
    gaps[roles.event] = rows.unknown
    if roles.time is not None:
        gaps[roles.time] &= np.isnan(rows.time)
    if roles.treatment is None:
        gaps[roles.treatment_time] = False
    else:
        gaps[roles.treatment] &= rows.start < steps
    at_baseline = np.flatnonzero(rows.start == 0)
    baseline_rows = rows.row[at_baseline]
    for name in measured:
        blank = user_cells(whole, name, baseline_rows).isna().to_numpy()
        if blank.any():
            lacking = np.zeros(len(rows.start), dtype=bool)
            lacking[at_baseline[blank]] = True
            gaps[name] = gaps.get(name, False) | lacking
            advice[name] = f"{name!r} has no value at time 0 to carry forward."
    if rows.has_rows_after_event:  # Rows after an event are refused as that, whatever they lack.
        gaps.loc[rows.after(rows.cause >= 0) & ~np.isnan(rows.start)] = False
    return gaps, advice


def _advice_on_blanks(rows: Rows, roles: PanelColumns, events: EventColumn, is_visits: bool) -> dict[Column, str]:
    """What to say of blank times, events and treatments before offering to drop their subjects."""
    advice = (roles.shared.advice if roles.time is not None else {}) | events.advice
    if roles.start is None:
        return advice
    advice[roles.start] = f"If rows with no {roles.start!r} stand for visits that never took place, remove those rows."
    advice[roles.treatment] = (
        f"If a blank in {roles.treatment!r} means no change, repeat the last treatment; if the subject had left by "
        "then, remove the row."
    )
    if not is_visits:
        advice[roles.event] = _advice_on_blank_events(rows, roles) + advice[roles.event]
    return advice


def _without_missing(
    rows: Rows,
    roles: PanelColumns,
    gaps: pd.DataFrame,
    missing: str,
    advice: dict[Column, str],
    measured: Sequence[Column],
) -> tuple[Rows, Dropped]:
    """Apply `missing`. A cause that only dropped subjects had goes with them."""
    table, _, dropped = roles.shared.complete(rows.table, rows.position, gaps, missing, advice, measured)
    if not dropped.subjects:
        return rows, dropped
    rows = rows.take(rows.table.labels.get_indexer(table.labels))
    left = np.unique(rows.cause[rows.cause >= 0])
    if not len(left):
        raise InputError(
            f"Column {roles.event!r} (event) has no events once subjects with missing values are dropped. Fill in "
            "those values."
        )
    cause = np.where(rows.cause < 0, -1, np.searchsorted(left, rows.cause))
    return replace(rows, cause=cause, causes=tuple(rows.causes[place] for place in left)), dropped


def _contiguous_starts(rows: Rows, roles: PanelColumns) -> np.ndarray:
    """The rows' starts, after checking that each is where the subject's row before it stopped, up to rounding."""
    first, start, stop = rows.first, rows.start, rows.stop
    if roles.start is None:
        rows.refuse(~first, f"has several rows, but start= is not given. {FORMS}")
    previous = np.where(first, 0, np.roll(stop, 1))
    if len(apart := np.flatnonzero(start != previous)):
        tolerance = rounding_error(start[apart], rows.time[apart - 1])
        start[apart] = rounding.onto(start[apart], previous[apart], tolerance)
    where = f"(columns {roles.start!r} and {roles.time!r})"
    hint = f" {roles.time!r} can be each row's last day, or the end of follow-up, only if it is so in every row."
    if roles.time is None:
        where = f"(column {roles.start!r})"
        hint = " Without time= each row lasts one step: check step=, or give time=."
        if roles.shared.clock.entry is not None:
            hint += " For rows by the calendar give time_unit='months', with a step of 1, 3 or 12."
    rows.refuse(start > stop, f"has an interval that ends before it starts {where}. Correct those rows.")
    rows.refuse(
        first & (start > 0),
        f"has no row at time 0 {where}. Count time from when each subject became eligible, so that its first row "
        "starts at 0; delayed entry is not supported.",
    )
    rows.refuse(start < previous, f"has overlapping rows {where}. Start each where the last one ended.{hint}")
    rows.refuse(
        ~first & np.roll(rows.cause >= 0, 1),
        f"has rows after an event (column {roles.event!r}). Mark the event on the row that it ends, and remove any "
        "later rows. If the column repeats the status at the end of follow-up, give the time of that end, on every "
        "row, as time=.",
    )
    rows.refuse(
        start > previous,
        f"has a gap between rows {where}. Add a row for it, or end the subject's follow-up where it begins.{hint}",
    )
    return start


def _starts_in_follow_up(started: np.ndarray, exit: np.ndarray, name: Column) -> np.ndarray:
    """When each subject starts treatment, or infinity if that is not during its follow-up."""
    at_once = started == 0
    starts = at_once | (started < exit)
    if not starts.any() or at_once.all():
        who = "Everyone starts treatment at time 0" if at_once.all() else "Nobody starts treatment during follow-up"
        raise InputError(
            f"{who} (column {name!r}), so there is nothing to compare. It should hold the time of the start, and be "
            "empty for those who never start."
        )
    if late := int((np.isfinite(started) & ~starts).sum()):
        note(
            "treated_after_follow_up",
            Count(late, "subject", of=len(started))
            + f" with {name!r} at or after the end of follow-up counted as never treated.",
            column=name,
            subjects=late,
        )
    return np.where(starts, started, np.inf)


def _split_at_treatment(
    start: np.ndarray, stop: np.ndarray, started: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the intervals within which treatment starts. Returns each part's interval, start and arm."""
    interval = np.repeat(np.arange(len(start)), 1 + ((start < started) & (started < stop)))
    started = started[interval]
    start = np.where(runs(interval), start[interval], started)
    return interval, start, (start >= started).astype(np.int64)


def _without_padding(rows: Rows, whole: Table, roles: PanelColumns, varying: Sequence[Column], step: float) -> Rows:
    """Leave out the rows that only pad a subject, and read a blank outcome in its last period as dropout."""
    if not rows.unknown.any() and not rows.has_rows_after_event:
        return rows
    is_new_in = {name: _is_new(rows, user_cells(whole, name, rows.row)) for name in varying}
    has_new_value = np.zeros(len(rows.start), dtype=bool)
    for is_new in is_new_in.values():
        has_new_value |= is_new
    has_treatment = np.ones_like(has_new_value)
    if roles.treatment is not None:
        has_treatment = rows.table.frame[roles.treatment].notna().to_numpy()
    in_order = ~rows.any(~rows.first & (rows.start == np.roll(rows.start, 1)))  # The others overlap.

    after_event = _after_event(rows, has_treatment) & in_order
    after_dropout = _after_dropout(rows, has_treatment, has_new_value) & in_order
    if after_event.any():
        message = (
            "Left out " + Count(after_event.sum(), "row") + f" after an event, where {roles.event!r} stays or is blank."
        )
        if changing := [name for name, is_new in is_new_in.items() if (is_new & after_event).any()]:
            warn(
                "changes_after_event",
                message
                + f" Some have new values of {listing(changing)}: check that {roles.event!r} first shows on the row "
                "in which the event happened. Only that first event counts.",
                columns=changing,
                rows=after_event.sum(),
            )
        else:
            note("rows_after_event", message, rows=after_event.sum())
    if after_dropout.any():
        note(
            "rows_after_dropout",
            "Left out " + Count(after_dropout.sum(), "row") + " after dropout, with no outcome and no new value.",
            rows=after_dropout.sum(),
        )
    if (padded := after_event | after_dropout).any():
        rows = rows.take(np.flatnonzero(~padded))
    return _with_dropout(rows, roles, step) if roles.time is None else rows


def _advice_on_blank_events(rows: Rows, roles: PanelColumns) -> str:
    """What to say of the blank outcomes that are not padding, to go before the advice on `censored=`."""
    if not rows.unknown.any():
        return ""
    if roles.time is None:
        return (
            f"A blank in {roles.event!r} is read as dropout only on a subject's last row, or before mere padding; if "
            "the subject dropped out there, remove its later rows. "
        )
    if not (rows.unknown & rows.last).any():
        return ""
    if not (np.abs(rows.stop - rows.start - 1) > 1e-6).any():
        remedy = "leave out time=, since every row lasts one step"
    else:
        remedy = f"set {roles.time!r} to when it was last known to have no event, and mark that row as censored"
    return f"If a blank in {roles.event!r} on a subject's last row means dropout with the outcome unknown, {remedy}. "


def _is_new(rows: Rows, column: pd.Series) -> np.ndarray:
    """Marks the cells that are neither blank nor the subject's last known value."""
    codes = pd.factorize(column)[0]
    latest = last_marked((codes >= 0) | rows.first)
    return np.asarray((codes >= 0) & (rows.first | (codes != np.roll(codes[latest], 1))))


def _after_event(rows: Rows, has_treatment: np.ndarray) -> np.ndarray:
    """Marks the rows after an event, for subjects whose outcome is from then on that cause or blank."""
    has_event = rows.cause >= 0
    after = rows.after(has_event)
    if (has_event & after & has_treatment).any() and not (has_event & ~after & ~rows.first).any():
        return np.zeros_like(after)  # Every event is on a first row: the column repeats the final status.
    cause = rows.per_subject(np.maximum, np.where(after, -1, rows.cause))
    return np.asarray(after & ~rows.any(after & ~rows.unknown & (rows.cause != cause)))


def _after_dropout(rows: Rows, has_treatment: np.ndarray, has_new_value: np.ndarray) -> np.ndarray:
    """Marks the rows after dropout, for subjects whose outcome is blank from some row on with nothing new later.

    The first row with a blank is the period of dropout if it shows that the subject was there, and else padding too.
    """
    after = rows.after(rows.unknown)
    has_left = ~rows.any((rows.cause >= 0) | (after & (~rows.unknown | has_new_value)))
    if not (rows.last & ~rows.unknown & ~rows.any(rows.cause >= 0)).any():
        has_left &= ~rows.any(after & has_treatment)  # Nobody is seen to survive, so blanks may mean no event.
    is_empty = rows.unknown & ~rows.first & ~has_treatment & ~has_new_value
    return np.asarray(has_left & (after | is_empty))


def _with_dropout(rows: Rows, roles: PanelColumns, step: float) -> Rows:
    """Censor a subject whose last outcome is blank halfway through that period, before the events at its end."""
    left = rows.unknown & rows.last
    if not left.any():
        return rows
    note(
        "blank_event_as_dropout",
        f"Read a blank {roles.event!r} on the last row of "
        + Count(left.sum(), "subject", of=rows.last.sum())
        + " as dropout within that period, with its outcome unknown.",
        column=roles.event,
        subjects=left.sum(),
    )
    stop = np.where(left, rows.start + 0.5, rows.stop)
    return replace(rows, stop=stop, time=stop * step, unknown=rows.unknown & ~left)


def _is_row_per_visit(rows: Rows, roles: PanelColumns) -> bool:
    """Whether `time` is the end of each subject's follow-up, and not of the row.

    A subject with the same `time` on two rows that start before it must have visits, since as intervals the rows
    would overlap. Such subjects must outnumber those whose rows can only be intervals.
    """
    if roles.start is None or roles.time is None or (rows.first[1:] | (rows.stop[:-1] <= rows.start[1:])).all():
        return False
    end = rows.per_subject(np.fmax, rows.stop)
    revisited = rows.any((rows.start > 0) & ~rows.first & (rows.start < end))
    open_ended = np.isnan(rows.stop) & (rows.start == end) & ~revisited
    intervals = rows.any((rows.stop < end) | open_ended)
    return bool((revisited & ~intervals)[rows.first].sum() > intervals[rows.first].sum())


def _visits_as_intervals(rows: Rows, whole: Table, roles: PanelColumns, varying: Sequence[Column]) -> Rows:
    """Each visit lasts until the next, and the last one until the end of follow-up, where the status applies."""
    end = rows.one_time(rows.stop, roles.time, "when follow-up ended, since the rows are visits")
    rows = replace(rows, stop=end, time=rows.per_subject(np.fmax, rows.time))
    late = (rows.start >= end) & ~rows.first
    cause, unknown = _final_status(rows, roles, late)
    repeated = _repeated_visits(rows, whole, roles, varying, late)
    note(
        "read_as_visits",
        f"Read as a row per visit, since {roles.time!r} is the same on all of a subject's rows. A visit's values hold "
        f"from {roles.start!r} until the next visit, and {roles.event!r} is the status at {roles.time!r}.",
    )
    if late.any():
        _report_late_visits(rows, roles, late)
    rows = replace(rows, cause=cause, unknown=unknown)
    if (late | repeated).any():
        rows = rows.take(np.flatnonzero(~late & ~repeated))
    last = rows.last
    return replace(
        rows,
        stop=np.where(last, rows.stop, np.roll(rows.start, -1)),
        cause=np.where(last, rows.cause, -1),
        unknown=rows.unknown & last,
    )


def _final_status(rows: Rows, roles: PanelColumns, late: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's cause, and whether its status is unknown, on all of its rows.

    A subject has one status wherever the cell is filled in, or has no event until the row on which follow-up ends.
    """
    has_event, cause = rows.cause >= 0, rows.per_subject(np.maximum, rows.cause)
    event_free = ~has_event & rows.table.frame[roles.event].notna().to_numpy()
    changes = (cause >= 0) & rows.any(event_free)
    goes_on = ~rows.last & ~np.roll(late, -1)
    in_time = rows.any(has_event & ~(rows.start > rows.stop)) & ~rows.any(has_event & goes_on)
    is_timed = ~rows.any(np.isnan(rows.start))  # The others are refused or dropped for that.
    rows.refuse(
        is_timed & ((has_event & (rows.cause != cause)) | (changes & ~in_time)),
        f"has more than one status in column {roles.event!r}. The rows are visits, since {roles.time!r} is the same on "
        f"all of them, so give the status at {roles.time!r} on every row, or on the last one only.",
    )
    # Where events show only at the end, "no event" at an earlier visit does not say how follow-up ended.
    is_earlier = ~rows.last & (np.roll(rows.start, -1) <= rows.stop)
    shows_status = ~rows.unknown & ~is_earlier if changes.any() else ~rows.unknown
    return cause, (cause < 0) & ~rows.any(shows_status)


def _repeated_visits(
    rows: Rows, whole: Table, roles: PanelColumns, varying: Sequence[Column], late: np.ndarray
) -> np.ndarray:
    """Marks the second of two visits at one time, which must agree in the columns in use."""
    repeated = ~rows.first & ~late & (rows.start == np.roll(rows.start, 1))
    if not len(places := np.flatnonzero(repeated)):
        return repeated
    for name in varying:
        codes = pd.factorize(user_cells(whole, name, rows.row[np.append(places, places - 1)]))[0].reshape(2, -1)
        differs = np.zeros(len(repeated), dtype=bool)
        differs[places] = codes[0] != codes[1]
        rows.refuse(
            differs,
            f"has two visits at one time (column {roles.start!r}) that differ in {name!r}. Merge them into one row.",
        )
    note(
        "repeated_rows",
        "Left out " + Count(len(places), "row") + " with the same time, treatment and covariates as the row before.",
        rows=len(places),
    )
    return repeated


def _report_late_visits(rows: Rows, roles: PanelColumns, late: np.ndarray) -> None:
    message = "Left out " + Count(late.sum(), "visit") + " at or after the end of follow-up."
    if (rows.start > rows.stop).sum() > (~rows.first).sum() / 2:
        warn(
            "most_visits_after_follow_up",
            message + f" That is most of those after the first: check that {roles.start!r} and {roles.time!r} have "
            "the same unit and origin.",
            rows=late.sum(),
        )
    else:
        note("visits_after_follow_up", message, rows=late.sum())
