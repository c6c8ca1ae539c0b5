"""Rows that count days as people do: to an inclusive last day, by calendar months, and by the local clock."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from causurv.data.columns.clock import DAYS
from causurv.data.shapes.panel.rows import Form, Rows, in_steps
from causurv.data.table import Table
from causurv.remarks import note

_MONTHS = {"months": 1, "years": 12}
_FEWEST_JOINS = 3  # One or two gaps of a day could be real.
_SAMPLED = 10_000
_DECIMALS = 6  # Of a day, to undo the rounding of a change of unit.


def with_entry_dates(table: Table, form: Form) -> Table:
    """The table with `entry` read as dates, once for all the columns that count from it."""
    clock = form.shared.clock
    if clock.entry is None or pd.api.types.is_datetime64_any_dtype(table.frame[clock.entry]):
        return table
    frame = table.frame.copy(deep=False)
    frame[clock.entry] = clock.dates(frame[clock.entry])
    return replace(table, frame=frame)


def recounted(rows: Rows, form: Form, step: float) -> Rows:
    """The rows with times that run from one row into the next, and meet the decisions where they were meant to."""
    return _in_calendar_months(_with_last_days(_without_summer_time(rows, form, step), form, step), form, step)


def _without_summer_time(rows: Rows, form: Form, step: float) -> Rows:
    """Local midnights are whole days apart but for an hour, which would start a row just after its decision."""
    if form.shared.clock.entry is None or form.shared.clock.unit == "hours":
        return rows
    per_unit = _days_per_unit(form)

    def hours_out(steps: np.ndarray) -> np.ndarray:
        days = np.where(np.isfinite(steps), steps, 0) * step * per_unit
        return np.round(24 * np.abs(days - np.rint(days)), _DECIMALS - 2)

    def whole(steps: np.ndarray) -> np.ndarray:
        return np.where(hours_out(steps) == 1, in_steps(np.rint(steps * step * per_unit) / per_unit, step), steps)

    out = [hours_out(times) for times in (rows.start, rows.started) if times is not None]
    if any((hours > 1).any() for hours in out):  # The times of day are real.
        return rows
    if not any((hours == 1).any() for hours in (out if form.time is None else [*out, hours_out(rows.stop)])):
        return rows
    note(
        "summer_time",
        "Dates that are an hour from whole days after entry, as summer time makes them, counted as whole days.",
    )
    return _retimed(rows, form, step, whole)


def _with_last_days(rows: Rows, form: Form, step: float) -> Rows:
    """Close the gaps if rows start the day after the one before them ends, as 0-29 and 30-59 do.

    A row then runs to the end of its last day. Day d is the time from d to d + 1, unless the rows are numbered as 1-30
    and 31-60 are, where it is from d - 1 to d. Numbers other than days are treated alike.
    """
    if form.start is None or form.time is None:
        return rows
    later = ~rows.first[1:]
    if (later & (rows.start[1:] > rows.stop[:-1])).sum() < _FEWEST_JOINS:
        return rows
    per_unit = _days_per_unit(form)
    start, end = (np.round(times * step * per_unit, _DECIMALS) for times in (rows.start, rows.stop))
    gap = start[1:] - end[:-1]
    joins = np.flatnonzero(later & (gap == 1))
    is_usual = len(joins) >= _FEWEST_JOINS and len(joins) > (later & ~np.isnan(gap)).sum() / 2
    is_whole = not (start % 1 > 0).any() and not (end % 1 > 0).any()
    # Rows (0, 1], (2, 3] are as likely to be periods of which every other one is lacking.
    if not (is_usual and is_whole) or (end[joins] - start[joins] == 1).all():
        return rows

    def to_steps(days: np.ndarray) -> np.ndarray:
        return in_steps(days / per_unit, step)

    said = f"Read {form.time!r} as the last day of each row, since the next row starts one later."
    if (start[rows.first] == 1).mean() > 0.5 or _ends_on_decisions(rows, joins, form, step):
        moved = repr(form.start) if rows.started is None else f"{form.start!r} and {form.treatment_time!r}"
        note("inclusive_last_day", f"{said} Days count from 1, so one was taken from {moved}.", column=form.time)
        started = rows.started
        if started is not None:
            started = to_steps(np.maximum(np.round(started * step * per_unit, _DECIMALS) - 1, 0))
        return replace(rows, start=to_steps(np.maximum(start - 1, 0)), started=started)
    note(
        "inclusive_last_day", f"{said} One was added to it, so an event counts at the end of its day.", column=form.time
    )
    return replace(rows, stop=to_steps(end + 1), time=(end + 1) / per_unit)


def _in_calendar_months(rows: Rows, form: Form, step: float) -> Rows:
    """Count months and years by the calendar, if most rows are dated a whole number of months after entry."""
    unit = form.shared.clock.unit
    if form.shared.clock.entry is None or unit not in _MONTHS:
        return rows
    given = (rows.start, rows.started, None if form.time is None else rows.stop)
    dated = next((times for times in given if times is not None and _is_later(times).any()), rows.start)
    if (keeps_month_end := _calendar(rows, dated, form, step)) is None:
        return rows
    entry = _entry_days(rows, form)

    def by_calendar(steps: np.ndarray) -> np.ndarray:
        return in_steps(_months(entry, steps * step * DAYS[unit], keeps_month_end) / _MONTHS[unit], step)

    note(
        "calendar_months",
        f"Counted {unit} by the calendar, since the rows are dated whole months after {form.shared.clock.entry!r}.",
        unit=unit,
    )
    return _retimed(rows, form, step, by_calendar)


def _retimed(rows: Rows, form: Form, step: float, change: Callable[[np.ndarray], np.ndarray]) -> Rows:
    start, started = change(rows.start), None if rows.started is None else change(rows.started)
    stop = start + 1 if form.time is None else change(rows.stop)
    return replace(rows, start=start, stop=stop, time=stop * step, started=started)


def _is_later(times: np.ndarray) -> np.ndarray:
    return np.asarray((times > 0) & (times < np.inf))


def _days_per_unit(form: Form) -> float:
    """For numbers, which have no unit, the day is 1."""
    clock = form.shared.clock
    return 1.0 if clock.entry is None else DAYS[clock.unit or "days"]


def _entry_days(rows: Rows, form: Form) -> np.ndarray:
    """The day of entry in its own time zone, counted from 1970."""
    entry = rows.table.frame[form.shared.clock.entry].dt.tz_localize(None).to_numpy()
    return np.asarray(np.floor((entry - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")))


def _ends_on_decisions(rows: Rows, joins: np.ndarray, form: Form, step: float) -> bool:
    """Whether it is the ends of rows that fall on decisions, as in 0-30 and 31-60, and not the starts."""
    ends, starts = ((times % 1 == 0).mean() > 0.5 for times in (rows.stop[joins], rows.start[joins + 1]))
    if form.shared.clock.entry is not None and form.shared.clock.unit in _MONTHS:
        ends = ends or _calendar(rows, np.where(rows.last, np.nan, rows.stop), form, step) is not None
        starts = starts or _calendar(rows, rows.start, form, step) is not None
    return bool(ends and not starts)


def _calendar(rows: Rows, steps: np.ndarray, form: Form, step: float) -> bool | None:
    """None unless most of the times are whole months; else whether those keep to the month's end (see `_months`)."""
    later = np.flatnonzero(_is_later(steps))
    if not len(later):
        return None
    later = later[:: 1 + len(later) // _SAMPLED]
    entry, days = _entry_days(rows, form)[later], steps[later] * step * _days_per_unit(form)
    same_day, month_end = ((_months(entry, days, keeps) % 1 == 0).mean() for keeps in (False, True))
    return bool(month_end > same_day) if max(same_day, month_end) > 0.5 else None


def _months(entry: np.ndarray, days: np.ndarray, keeps_month_end: bool) -> np.ndarray:
    """The calendar months in the `days` since `entry`. A part of a month is its share of that month's days.

    A month after 31 January is the last of February. A month after 30 April is 30 May, or 31 May if `keeps_month_end`.
    """
    months, known = days.copy(), np.isfinite(days) & np.isfinite(entry)
    if not known.any():
        return months
    entry, days = entry[known].astype(np.int64), np.round(days[known], _DECIMALS)
    span = np.array([entry.min() - 70, entry.max() + int(days.max()) + 130], "datetime64[D]").astype("datetime64[M]")
    firsts = np.arange(span[0], span[1]).astype("datetime64[D]").astype(np.int64)
    lasts = firsts[1:] - 1
    month = np.searchsorted(firsts, entry, "right") - 1
    day = np.where(keeps_month_end & (entry == lasts[month]), 30, entry - firsts[month])

    def days_in(whole: np.ndarray) -> np.ndarray:
        return np.asarray(np.minimum(firsts[month + whole] + day, lasts[month + whole]) - entry)

    whole = (days / DAYS["months"]).astype(np.int64)  # At most one out.
    whole -= days_in(whole) > days
    whole += days_in(whole + 1) <= days
    begun = days_in(whole)
    months[known] = whole + (days - begun) / (days_in(whole + 1) - begun)
    return months
