"""Each subject's course as intervals that run from time 0 without a break, from any of the three forms of table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data import coding, rounding
from causurv.data.columns import SharedColumns, constant_within, distinct_roles, refuse_subjects
from causurv.data.events import EventColumn
from causurv.data.ordering import by_subject, is_by_subject, runs
from causurv.data.sample import Sample
from causurv.data.steps import in_steps, noise
from causurv.data.table import Table
from causurv.errors import InputError, count, note
from causurv.options import Adjustment, Columns
from causurv.protocols import Column, Label

_FORMS = (
    "Give id=, start=, time= and treatment= for a row per interval; the same without time= for a row per step; or "
    "time= and treatment_time= for a row per subject."
)


@dataclass(frozen=True)
class Form:
    """The columns that say when things happened. Those that the table's form lacks are None."""

    shared: SharedColumns
    start: Column
    time: Column
    event: Column
    treatment: Column
    treatment_time: Column

    @classmethod
    def resolve(cls, table: Table, columns: Columns, adjustment: Adjustment) -> "Form":
        """Find the columns, and refuse a mix of the forms' keywords."""
        has_start, has_treatment_time = columns.start is not None, columns.treatment_time is not None
        faults = {
            "treatment_time= cannot go with treatment=.": has_treatment_time and adjustment.treatment is not None,
            "treatment_time= cannot go with start=.": has_treatment_time and has_start,
            "treatment_time= cannot go with treated= or reference=.": has_treatment_time
            and (adjustment.treated is not None or adjustment.reference is not None),
            "Neither treatment= nor treatment_time= is given.": not has_treatment_time and adjustment.treatment is None,
            "Neither start= nor time= is given.": not has_start and columns.time is None,
            "start= needs id=, to tell whose each row is.": has_start and columns.id is None,
        }
        for fault, found in faults.items():
            if found:
                raise InputError(f"{fault} {_FORMS}")
        roles = {
            "start": table.optional(columns.start, "start"),
            "time": table.optional(columns.time, "time"),
            "event": table.resolve(columns.event, "event"),
            "treatment": table.optional(adjustment.treatment, "treatment"),
            "treatment_time": table.optional(columns.treatment_time, "treatment_time"),
        }
        timed = replace(columns, time=columns.start) if columns.time is None else columns
        shared = SharedColumns.resolve(table, timed, None, needs_id=has_start)
        distinct_roles({"id": shared.id, **roles})
        if roles["treatment"] in ("start", "previous"):
            raise InputError(f"Column {roles['treatment']!r} (treatment) has a name that formulas reserve. Rename it.")
        return cls(shared, **roles)

    @property
    def treatment_name(self) -> Column:
        """What formulas call the treatment."""
        return "treatment" if self.treatment is None else self.treatment

    @property
    def outcomes(self) -> dict[str, Column]:
        """The columns that are not known at a decision, and the id."""
        return {"id": self.shared.id, "time": self.time, "event": self.event, "treatment_time": self.treatment_time}


@dataclass(frozen=True)
class Courses:
    """Intervals sorted by subject and time, with times in steps.

    `row` is each one's position in the user's table, and `first` marks a subject's first. `exit` (in steps),
    `followed` (in the data's unit) and `ended` have an entry per subject.
    """

    sample: Sample
    row: np.ndarray
    first: np.ndarray
    start: np.ndarray
    arm: np.ndarray
    arms: coding.Arms
    exit: np.ndarray
    followed: np.ndarray
    ended: np.ndarray
    causes: tuple[Label, ...]

    @property
    def last(self) -> np.ndarray:
        """Marks a subject's last interval."""
        return np.roll(self.first, -1)


def read_courses(
    whole: Table,
    form: Form,
    columns: Columns,
    adjustment: Adjustment,
    measured: Sequence[Column],
    step: float,
    steps: int,
) -> Courses:
    """Validate the rows. The `measured` columns must be known at time 0; they are not copied."""
    shared = form.shared
    table = whole.only([*shared.used, form.start, form.event, form.treatment, form.treatment_time])
    table, position = shared.weighted(replace(table, labels=pd.RangeIndex(len(table.frame))))
    start, stop, time = _times(table, form, step)
    events = EventColumn.of(table, form.event, columns.censored)
    gaps, advice = _gaps(whole, table, form, events, measured, start, steps)
    read = table.labels
    table, position, dropped = shared.complete(table, position, gaps, columns.missing, advice)
    kept = read.get_indexer(table.labels) if dropped.subjects else slice(None)
    start, stop, time = start[kept], stop[kept], time[kept]

    subject = np.arange(len(start)) if shared.id is None else coding.levels(table.frame[shared.id])[0]
    if not is_by_subject(subject, start):
        order = by_subject(subject, start, stop)
        table, subject, position = table.take(order), subject[order], position[order]
        start, stop, time = start[order], stop[order], time[order]
    first = runs(subject)
    last, row = np.roll(first, -1), table.labels.to_numpy()
    cause, causes = events.read(table)
    if shared.id is not None:
        start = _joined(table.frame[shared.id], form, first, start, stop, time, cause)
        constant_within(table, shared.id, subject, [shared.weights, shared.cluster, shared.clock.entry])

    subjects = replace(table.take(np.flatnonzero(first)), labels=whole.labels[row[first]])
    sample, exit = shared.sample(subjects, position[first], dropped), stop[last]
    [followed] = rounding.reconcile([np.where(exit == np.rint(exit), exit * step, time[last])], np.empty(0))
    if form.treatment is None:
        started = in_steps(shared.clock.read(table, form.treatment_time, "treatment_time", endless=True), step)
        subject, first, start, arm = _split(started, exit, form.treatment_time)
        row, arms = row[subject], coding.Arms(form.treatment_name, (0, 1))
    else:
        named = table.value_labels.get(form.treatment, {})
        arm, arms = coding.arms(table.frame[form.treatment], adjustment.treated, adjustment.reference, named)
    return Courses(sample, row, first, start, arm, arms, exit, followed, cause[last], causes)


def _times(table: Table, form: Form, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's start and stop in steps, and its stop in the data's unit."""
    clock = form.shared.clock
    start = np.zeros(len(table.frame)) if form.start is None else in_steps(clock.read(table, form.start, "start"), step)
    if form.time is None:
        return start, start + 1, (start + 1) * step
    time = clock.read(table, form.time, "time")
    return start, in_steps(time, step), time


def _gaps(
    whole: Table,
    table: Table,
    form: Form,
    events: EventColumn,
    measured: Sequence[Column],
    start: np.ndarray,
    steps: int,
) -> tuple[pd.DataFrame, dict[Column, str]]:
    """The missing cells that cannot be carried forward, and what to say of them."""
    gaps, advice = events.gaps(table), (form.shared.advice if form.time is not None else {}) | events.advice
    if form.treatment is None:
        gaps[form.treatment_time] = False
    else:
        gaps[form.treatment] &= start < steps
        advice[form.treatment] = f"If a blank in {form.treatment!r} means no change, repeat the last treatment."
    at_baseline = np.flatnonzero(start == 0)
    rows = table.labels.to_numpy()[at_baseline]
    for name in measured:
        blank = Table(whole.frame[[name]].iloc[rows], whole.labels[:0]).only([name]).frame[name].isna().to_numpy()
        if blank.any():
            lacking = np.zeros(len(start), dtype=bool)
            lacking[at_baseline[blank]] = True
            gaps[name] = gaps.get(name, False) | lacking
            advice[name] = f"{name!r} has no value at time 0 to carry forward."
    return gaps, advice


def _joined(
    ids: pd.Series,
    form: Form,
    first: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    time: np.ndarray,
    cause: np.ndarray,
) -> np.ndarray:
    """The starts, once each is known to be where the row before it stopped."""
    if form.start is None:
        refuse_subjects(ids, ~first, f"has several rows, but start= is not given. {_FORMS}")
    previous = np.where(first, 0, np.roll(stop, 1))
    if len(apart := np.flatnonzero(start != previous)):
        tolerance = noise(start[apart], time[apart - 1])
        start[apart] = rounding.onto(start[apart], previous[apart], tolerance)
    where, lasts = f"(columns {form.start!r} and {form.time!r})", ""
    if form.time is None:
        where = f"(column {form.start!r})"
        lasts = " Without time= each row lasts one step: check step=, or give time=."
    refuse_subjects(ids, start > stop, f"has an interval that ends before it starts {where}. Correct those rows.")
    refuse_subjects(
        ids,
        first & (start > 0),
        f"has no row at time 0 {where}. Count time from when each subject became eligible, so that its first row "
        "starts at 0; delayed entry is not supported.",
    )
    refuse_subjects(ids, start < previous, f"has overlapping rows {where}. Start each where the last one ended.{lasts}")
    refuse_subjects(
        ids,
        ~first & np.roll(cause >= 0, 1),
        f"has rows after an event (column {form.event!r}). Mark the event on the row that it ends, and remove any "
        "later rows.",
    )
    refuse_subjects(
        ids,
        start > previous,
        f"has a gap between rows {where}. Add a row for it, or end the subject's follow-up where it begins.{lasts}",
    )
    return start


def _split(
    started: np.ndarray, exit: np.ndarray, name: Column
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Cut a row per subject where treatment starts. Returns each interval's subject, `first`, start and arm."""
    at_once = started == 0
    later = (started < exit) & ~at_once
    if not (at_once | later).any() or at_once.all():
        who = "Everyone starts treatment at time 0" if at_once.all() else "Nobody starts treatment during follow-up"
        raise InputError(
            f"{who} (column {name!r}), so there is nothing to compare. It should hold the time of the start, and be "
            "empty for those who never start."
        )
    if late := int((np.isfinite(started) & ~at_once & ~later).sum()):
        note(f"{count(late, 'subject')} with {name!r} at or after the end of follow-up counted as never treated.")
    subject = np.repeat(np.arange(len(exit)), 1 + later)
    first = runs(subject)
    return subject, first, np.where(first, 0, started[subject]), (at_once[subject] | ~first).astype(np.int64)
