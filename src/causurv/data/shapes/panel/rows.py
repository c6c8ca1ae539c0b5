"""The rows of a table for `strategy_risk`, sorted by subject and time.

Times are counted in steps: decision k is at time k * step, and step k runs from there to the next decision.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from causurv.data import limits
from causurv.data.columns import clock, coding, rounding
from causurv.data.columns.events import EventColumn
from causurv.data.ordering import by_subject, is_by_subject, runs
from causurv.data.shapes.shared_columns import SharedColumns, distinct_roles, refuse_subjects
from causurv.data.table import Table
from causurv.errors import InputError
from causurv.input_types import Column, Label, Times
from causurv.options import Adjustment, Columns

FORMS = (
    "Give id=, start= and time= for a row per interval or visit; the same without time= for a row per step; or "
    "time= alone for a row per subject. Name the treatment with either treatment= or treatment_time=."
)
_RELATIVE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class PanelColumns:
    """The columns of times, events and treatment. A table has one of three `FORMS`; those that it lacks are None."""

    shared: SharedColumns
    start: Column
    time: Column
    event: Column
    treatment: Column
    treatment_time: Column

    @classmethod
    def resolve(cls, table: Table, columns: Columns, adjustment: Adjustment) -> "PanelColumns":
        """Find the columns, and refuse a mix of the forms' keywords."""
        has_start, has_treatment_time = columns.start is not None, columns.treatment_time is not None
        faults = {
            "treatment_time= cannot go with treatment=.": has_treatment_time and adjustment.treatment is not None,
            "treatment_time= cannot go with treated= or reference=.": has_treatment_time
            and (adjustment.treated is not None or adjustment.reference is not None),
            "Neither treatment= nor treatment_time= is given.": not has_treatment_time and adjustment.treatment is None,
            "Neither start= nor time= is given.": not has_start and columns.time is None,
            "start= needs id=, to tell whose each row is.": has_start and columns.id is None,
        }
        for fault, applies in faults.items():
            if applies:
                raise InputError(f"{fault} {FORMS}")
        found = {
            "start": table.optional(columns.start, "start"),
            "time": table.optional(columns.time, "time"),
            "event": table.resolve(columns.event, "event"),
            "treatment": table.optional(adjustment.treatment, "treatment"),
            "treatment_time": table.optional(columns.treatment_time, "treatment_time"),
        }
        timed = replace(columns, time=columns.start) if columns.time is None else columns
        shared = SharedColumns.resolve(table, timed, None, needs_id=has_start)
        distinct_roles({"id": shared.id, **found})
        if found["treatment"] in ("start", "previous"):
            raise InputError(f"Column {found['treatment']!r} (treatment) has a name that formulas reserve. Rename it.")
        return cls(shared, **found)

    @property
    def treatment_name(self) -> Column:
        """What formulas call the treatment."""
        return "treatment" if self.treatment is None else self.treatment

    @property
    def outcomes(self) -> dict[str, Column]:
        """The columns that are not known at a decision, and the id."""
        return {"id": self.shared.id, "time": self.time, "event": self.event, "treatment_time": self.treatment_time}


@dataclass(frozen=True)
class Rows:
    """The rows as they were given, before any check. Each array has an entry per row, and any time can be NaN."""

    table: Table  # Its labels are the rows' positions in the user's table.
    id: Column
    position: np.ndarray  # The subject's place among the subjects of the user's table.
    subject: np.ndarray  # The subject's rank by id.
    start: np.ndarray  # In steps.
    stop: np.ndarray  # In steps.
    time: np.ndarray  # The stop in the data's unit.
    started: np.ndarray | None  # The subject's `treatment_time`, in steps.
    cause: np.ndarray  # A position in `causes`, or -1 for no event.
    unknown: np.ndarray  # Marks a blank event that `censored=` does not explain.
    causes: tuple[Label, ...]

    @classmethod
    def of(cls, table: Table, position: np.ndarray, roles: PanelColumns, events: EventColumn, step: float) -> "Rows":
        """Read the times and events, and sort."""
        read_times, ids, size = roles.shared.clock.read, roles.shared.roster.ids, len(table.frame)
        start = np.zeros(size) if roles.start is None else in_steps(read_times(table, roles.start, "start"), step)
        if roles.time is None:
            stop = start + 1
            time = stop * step
        else:
            time = read_times(table, roles.time, "time")
            stop = in_steps(time, step)
        started = None
        if roles.treatment_time is not None:
            started = in_steps(read_times(table, roles.treatment_time, "treatment_time", endless=True), step)
        cause, causes = events.read(table)
        unknown = events.gaps(table)[roles.event].to_numpy() if events.has_blanks else np.zeros(size, dtype=bool)
        subject = np.arange(size) if ids is None else coding.levels(pd.Series(ids))[0][position]
        if (nameless := subject < 0).any():  # Rows without an id are not one subject's.
            subject[nameless] = -1 - np.arange(nameless.sum())
        rows = cls(table, roles.shared.id, position, subject, start, stop, time, started, cause, unknown, causes)
        if not is_by_subject(subject, start):
            rows = rows.take(by_subject(subject, start, stop))
        if roles.start is None or rows.started is None:
            return rows
        return replace(rows, started=rows.one_time(rows.started, roles.treatment_time, "when treatment started"))

    @cached_property
    def first(self) -> np.ndarray:
        """Marks a subject's first row."""
        return runs(self.subject)

    @cached_property
    def last(self) -> np.ndarray:
        """Marks a subject's last row."""
        return np.roll(self.first, -1)

    @cached_property
    def row(self) -> np.ndarray:
        """Each row's position in the user's table."""
        return np.asarray(self.table.labels)

    @cached_property
    def has_rows_after_event(self) -> bool:
        """Whether any subject has a row after an event."""
        return bool(((self.cause >= 0) & ~self.last).any())

    def take(self, rows: np.ndarray) -> "Rows":
        """Select or reorder rows."""
        names = ("position", "subject", "start", "stop", "time", "started", "cause", "unknown")
        arrays = {name: values[rows] for name in names if (values := getattr(self, name)) is not None}
        return replace(self, table=self.table.take(rows), **arrays)

    def per_subject(self, reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
        """A reduction, such as `np.fmax`, of each subject's values, repeated on its rows."""
        heads = np.flatnonzero(self.first)
        return np.repeat(reduce.reduceat(values, heads), np.diff(heads, append=len(values)))

    def any(self, marked: np.ndarray) -> np.ndarray:
        """Marks all rows of the subjects that have a marked one."""
        return self.per_subject(np.logical_or, marked)

    def after(self, marked: np.ndarray) -> np.ndarray:
        """Marks the rows after a subject's first marked one."""
        place = np.arange(len(marked))
        return np.asarray(place > self.per_subject(np.minimum, np.where(marked, place, len(marked))))

    def one_time(self, times: np.ndarray, name: Column, meaning: str) -> np.ndarray:
        """A time that a subject has on all of its rows, or on some with the others blank, put on all of them."""
        earliest, latest = self.per_subject(np.fmin, times), self.per_subject(np.fmax, times)
        self.refuse(
            earliest < latest,
            f"has more than one value in column {name!r}, which says {meaning}. Give the same on all of its rows.",
        )
        return latest

    def refuse(self, offending: np.ndarray, complaint: str) -> None:
        """Name the subjects of the `offending` rows, if there are any."""
        refuse_subjects(self.table.frame[self.id], offending, complaint)


def user_cells(whole: Table, name: Column, rows: np.ndarray) -> pd.Series:
    """Some rows of a column of the user's table, with blank text as missing."""
    return Table(whole.frame[[name]].iloc[rows], whole.labels[:0]).only([name]).frame[name]


def count_steps(step: float, horizon: Times) -> int:
    """The number of decisions before the last horizon. Every horizon must be a multiple of `step`."""
    if isinstance(step, bool) or not isinstance(step, Real) or not 0 < step < math.inf:
        raise InputError(f"step={step!r} cannot be used. Give the positive time between decisions, in the data's unit.")
    horizons = clock.horizons(horizon)
    if horizons[-1] / step > limits.STEPS:
        raise InputError(
            f"step={step:g} makes more than {limits.STEPS:,} decisions before horizon={horizons[-1]:g}. Give a "
            "larger step."
        )
    for time in horizons:
        steps = time / step
        if round(steps) == 0 or not math.isclose(steps, round(steps), rel_tol=_RELATIVE_TOLERANCE):
            nearest = sorted({max(math.floor(steps), 1), max(math.ceil(steps), 1)})
            raise InputError(
                f"horizon={time:.12g} is not a positive multiple of step={step:.12g}. Give "
                f"{' or '.join(f'{one * step:.12g}' for one in nearest)}, or another step."
            )
    return round(float(horizons[-1] / step))


def in_steps(times: np.ndarray, step: float) -> np.ndarray:
    """`times / step`, made whole where a time differs from a decision's only by rounding."""
    steps = times / step
    if len(between := np.flatnonzero(np.isfinite(steps) & (steps != np.rint(steps)))):
        given, fractional = times[between], steps[between]
        tolerance = np.maximum(rounding_error(fractional, given), _printing_error(given, step) / step)
        steps[between] = rounding.onto(fractional, np.rint(fractional), tolerance)
    return steps


def rounding_error(steps: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """How far arithmetic and storage can have moved `steps`, which were computed from the `stored` times."""
    return np.asarray(max(_RELATIVE_TOLERANCE, rounding.precision(stored)) * np.maximum(steps, 1))


def decision_times(steps: int, step: float) -> np.ndarray:
    """The times as a user would type them in a formula: 3 steps of 0.3 are 0.9, not 0.8999999999999999."""
    exact = np.arange(steps) * step
    short = np.array([float(f"{time:.10g}") for time in exact])
    return np.where(np.abs(short - exact) <= 1e-15 * exact, short, exact)


def _printing_error(times: np.ndarray, step: float) -> float:
    """Half of the last decimal, if all times were written with few, as 1/12 is in 0.0833."""
    for decimals in range(2, 9):
        if all(np.array_equal(np.round(some, decimals), some) for some in (times[:100], times)):
            error = 0.501 * 10.0**-decimals
            return error if error <= step / 100 else 0.0
    return 0.0
