"""A row per event: who had recurrent events when, and when they were at risk."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from causurv.data import coding
from causurv.data.sample import (
    Baseline,
    BaselineColumns,
    Sample,
    SharedColumns,
    constant_within,
    distinct_roles,
    refuse_subjects,
)
from causurv.data.table import Table
from causurv.errors import InputError, listing


@dataclass(frozen=True)
class Intervals:
    """Rows at risk on (start, stop], sorted by subject and time, with a count of events at each stop."""

    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    count: np.ndarray


@dataclass(frozen=True)
class EventHistory:
    """Subjects sorted by id. `rows` end in recurrent events; `spells` join them up and end in death."""

    sample: Sample
    rows: Intervals
    spells: Intervals
    followed: np.ndarray
    died: np.ndarray | None


def read_history(call: Mapping[str, Any], formulas: Mapping[str, str] | None) -> tuple[EventHistory, Baseline | None]:
    """Validate the data of a call. With `formulas=None` there is no treatment and no covariate."""
    table = Table.of(call["data"])
    shared = SharedColumns.resolve(table, call, needs_id=True)
    roles = {"id": shared.id, "time": shared.time, "event": table.resolve(call["event"], "event")}
    roles |= {role: table.optional(call[role], role) for role in ("start", "terminal")}
    distinct_roles(roles)
    columns = None if formulas is None else BaselineColumns(table, call, formulas, roles)
    baseline_columns = [] if columns is None else columns.used
    table = table.only([*shared.used, *roles.values(), *baseline_columns])
    table, position, dropped = shared.usable(table, table.frame.isna(), call["missing"])

    subject = coding.levels(table.frame[shared.id])[0]
    stop = shared.clock.read(table, shared.time, "time")
    given = None if roles["start"] is None else shared.clock.read(table, roles["start"], "start")
    order = np.lexsort((stop, subject) if given is None else (given, stop, subject))
    table, subject, stop = table.take(order), subject[order], stop[order]
    constant_within(table, shared.id, subject, [*baseline_columns, shared.weights, shared.cluster, shared.clock.entry])
    first = np.append(True, subject[1:] != subject[:-1])
    previous = np.where(first, 0, np.roll(stop, 1))
    start = previous if given is None else given[order]
    ids, both = table.frame[shared.id], f"columns {roles['start']!r} and {shared.time!r}"
    refuse_subjects(ids, start > stop, f"has an interval that ends before it starts ({both}). Correct those rows.")
    refuse_subjects(ids, start < previous, f"has overlapping intervals ({both}). Start each where the last one ended.")

    followed, died = stop[np.roll(first, -1)], None
    if roles["terminal"] is not None:
        dying = coding.indicator(table.frame[roles["terminal"]], "terminal")
        refuse_subjects(
            ids,
            dying & (stop < followed[subject]),
            f"has events or follow-up after death (column {roles['terminal']!r}). Mark death on the last row only.",
        )
        died = np.bincount(subject, dying) > 0
    rows = _distinct(Intervals(subject, start, stop, _events(table, roles["event"], call["censored"])), first)
    subjects, position = table.take(np.flatnonzero(first)), position[order][first]
    history = EventHistory(
        shared.sample(subjects, position, dropped), rows, _spells(rows, followed, died), followed, died
    )
    return history, None if columns is None else columns.read(subjects, position)


def _events(table: Table, column: Any, censored: Any) -> np.ndarray:
    cause, causes = coding.causes(table.frame[column], censored)
    if len(causes) > 1:
        raise InputError(
            f"Column {column!r} (event) has several kinds of event, {listing(causes)}, but one kind is counted. "
            "Recode it as 0/1 with a row for each event, and mark death in another column, named by terminal=."
        )
    return (cause >= 0).astype(float)


def _distinct(rows: Intervals, first: np.ndarray) -> Intervals:
    """Merge a subject's rows that end together. Time 0, and an interval of no length, are at risk."""
    heads = np.flatnonzero(first | np.append(True, np.diff(rows.stop) != 0))
    start, stop = rows.start[heads], rows.stop[heads]
    closed = (start == stop) | (first[heads] & (start == 0))
    start = np.where(closed, np.nextafter(start, -np.inf), start)
    return Intervals(rows.subject[heads], start, stop, np.add.reduceat(rows.count, heads))


def _spells(rows: Intervals, followed: np.ndarray, died: np.ndarray | None) -> Intervals:
    opens = np.append(True, (rows.subject[1:] != rows.subject[:-1]) | (rows.start[1:] > rows.stop[:-1]))
    subject, stop = rows.subject[opens], rows.stop[np.roll(opens, -1)]
    deaths = np.zeros(len(stop)) if died is None else (died[subject] & (stop == followed[subject])).astype(float)
    return Intervals(subject, rows.start[opens], stop, deaths)
