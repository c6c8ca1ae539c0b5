"""A row per event: who had recurrent events when, and when they were at risk."""

from dataclasses import dataclass

import numpy as np

from causurv.data.columns import clock, coding, rounding
from causurv.data.columns.events import EventColumn
from causurv.data.ordering import by_subject, runs
from causurv.data.shapes.sample import Baseline, Sample
from causurv.data.shapes.shared_columns import BaselineColumns, SharedColumns, distinct_roles, refuse_subjects
from causurv.data.table import Table
from causurv.errors import InputError, listing
from causurv.input_types import Data, Label, Times
from causurv.options import Adjustment, Columns


@dataclass(frozen=True)
class Intervals:
    """Rows at risk on (start, stop], with a count of events at each stop."""

    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    count: np.ndarray

    def opens_spell(self) -> np.ndarray:
        """Marks a subject's first row, and those after a gap. The rows must be sorted by subject and time."""
        return np.append(True, (self.subject[1:] != self.subject[:-1]) | (self.start[1:] > self.stop[:-1]))


@dataclass(frozen=True)
class EventHistory:
    """Recurrent events, sorted by id and time. `followed` is each subject's last time, and `died` marks deaths then.

    `rows` count the recurrent events. `spells` are the unbroken periods at risk that the rows form, and count deaths.
    """

    sample: Sample
    rows: Intervals
    spells: Intervals
    followed: np.ndarray
    died: np.ndarray | None
    causes: tuple[Label, ...] = ()

    @property
    def entered(self) -> np.ndarray:
        """When each subject's first spell starts, which is just below 0 for those observed from the start."""
        return np.asarray(self.spells.start[np.searchsorted(self.spells.subject, np.arange(len(self.followed)))])

    @property
    def ended_by_death(self) -> np.ndarray:
        """`died`, which is nobody if no column marks deaths."""
        return np.zeros(len(self.followed), dtype=bool) if self.died is None else self.died

    @property
    def has_absences(self) -> bool:
        """Whether anyone enters late or has a gap."""
        return bool((self.spells.start >= 0).any())


def read_history(
    data: Data, columns: Columns, adjustment: Adjustment | None, horizon: Times | None
) -> tuple[EventHistory, Baseline | None]:
    """Validate the data of a call. Without `adjustment` there is no treatment and no covariate."""
    table = Table.of(data)
    shared = SharedColumns.resolve(table, columns, adjustment, needs_id=True)
    roles = {"id": shared.id, "time": shared.time, "event": table.resolve(columns.event, "event")}
    roles |= {"start": table.optional(columns.start, "start"), "terminal": table.optional(columns.terminal, "terminal")}
    distinct_roles(roles)
    adjusted = None if adjustment is None else BaselineColumns(table, adjustment, roles)
    baseline_columns = [] if adjusted is None else adjusted.used
    table, position = shared.weighted(table)
    table = table.only([*shared.used, *roles.values(), *baseline_columns])
    events, terminal = EventColumn.of(table, roles["event"], columns.censored), roles["terminal"]
    gaps, advice = events.gaps(table), shared.advice | events.advice
    if terminal is not None:
        advice[terminal] = f"If a blank in {terminal!r} means alive, write that as on the other rows."
        if coding.truth(coding.levels(table.frame[terminal])[1], table.value_labels.get(terminal, {})) == [1]:
            gaps[terminal] = False  # Only the deaths are marked.
    imputable = [] if adjusted is None else adjusted.imputable
    table, position, dropped = shared.complete(table, position, gaps, columns.missing, advice, imputable)

    subject = coding.levels(table.frame[shared.id])[0]
    times = [shared.clock.read(table, roles[role], role) for role in ("time", "start") if roles[role] is not None]
    stop, *starts = rounding.reconcile(times, clock.given_horizons(horizon))
    given = starts[0] if starts else None
    order = by_subject(subject, stop, *starts)
    table, subject, stop = table.take(order), subject[order], stop[order]
    shared.check_constant(table, subject, baseline_columns)
    first = runs(subject)
    previous = np.where(first, 0, np.roll(stop, 1))
    start = previous
    if given is not None:
        noise = rounding.precision(*times) * stop
        start = rounding.onto(given[order], previous, noise)
        start = np.where(start > stop, rounding.onto(start, stop, noise), start)
    ids, both = table.frame[shared.id], f"columns {roles['start']!r} and {shared.time!r}"
    refuse_subjects(ids, start > stop, f"has an interval that ends before it starts ({both}). Correct those rows.")
    refuse_subjects(ids, start < previous, f"has overlapping intervals ({both}). Start each where the last one ended.")

    followed, died = stop[np.roll(first, -1)], None
    if terminal is not None:
        dying = coding.indicator(table.frame[terminal], "terminal", table.value_labels.get(terminal, {}))
        refuse_subjects(
            ids,
            dying & (stop < followed[subject]),
            f"has events or follow-up after death (column {terminal!r}). Mark death on the last row only.",
        )
        died = np.bincount(subject, dying) > 0
    counts, causes = _event_counts(table, events)
    rows = _merge_ties(Intervals(subject, start, stop, counts), first)
    subjects, position = table.take(np.flatnonzero(first)), position[order][first]
    history = EventHistory(
        shared.sample(subjects, position, dropped), rows, _spells(rows, followed, died), followed, died, causes
    )
    return history, None if adjusted is None else adjusted.read(subjects, shared.roster, position)


def _event_counts(table: Table, events: EventColumn) -> tuple[np.ndarray, tuple[Label, ...]]:
    cause, causes = events.read(table)
    if len(causes) > 1:
        raise InputError(
            f"Column {events.name!r} (event) has several kinds of event, {listing(causes)}, but one kind is counted. "
            "List the other kinds in censored=, and mark any deaths in another column, named by terminal=."
        )
    return (cause >= 0).astype(float), causes


def _merge_ties(rows: Intervals, first: np.ndarray) -> Intervals:
    """Merge a subject's rows that end together. A start at 0, or at its own stop, moves back so as to be at risk."""
    heads = np.flatnonzero(first | np.append(True, np.diff(rows.stop) != 0))
    start, stop = rows.start[heads], rows.stop[heads]
    closed = (start == stop) | (first[heads] & (start == 0))
    start = np.where(closed, np.nextafter(start, -np.inf), start)
    return Intervals(rows.subject[heads], start, stop, np.add.reduceat(rows.count, heads))


def _spells(rows: Intervals, followed: np.ndarray, died: np.ndarray | None) -> Intervals:
    opens = rows.opens_spell()
    subject, stop = rows.subject[opens], rows.stop[np.roll(opens, -1)]
    deaths = np.zeros(len(stop)) if died is None else (died[subject] & (stop == followed[subject])).astype(float)
    return Intervals(subject, rows.start[opens], stop, deaths)
