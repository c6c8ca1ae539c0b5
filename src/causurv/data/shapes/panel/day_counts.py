"""Rows that count days as people do: to an inclusive last day, by calendar months, and by the local clock."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from causurv.data.columns.clock import DAYS
from causurv.data.shapes.panel.rows import PanelColumns, Rows, in_steps
from causurv.data.table import Table
from causurv.remarks import note

_MONTHS_PER_UNIT = {"months": 1, "years": 12}
_FEWEST_JOINS = 3  # One or two gaps of a day could be real.
_SAMPLED = 10_000
_DECIMALS = 6  # Of a day, to undo the rounding of a change of unit.


def with_entry_dates(table: Table, roles: PanelColumns) -> Table:
    """The table with `entry` read as dates, once for all the columns that count from it."""
    clock = roles.shared.clock
    if clock.entry is None or pd.api.types.is_datetime64_any_dtype(table.frame[clock.entry]):
        return table
    frame = table.frame.copy(deep=False)
    frame[clock.entry] = clock.dates(frame[clock.entry])
    return replace(table, frame=frame)


def recounted(rows: Rows, roles: PanelColumns, step: float) -> Rows:
    """Correct the times for summer time, inclusive last days and calendar months, where the table shows them."""
    rows = _with_last_days(_without_summer_time(rows, roles, step), roles, step)
    return _in_calendar_months(rows, roles, step)


def _without_summer_time(rows: Rows, roles: PanelColumns, step: float) -> Rows:
    """Local midnights are whole days apart but for an hour, which would start a row just after its decision."""
    if roles.shared.clock.entry is None or roles.shared.clock.unit == "hours":
        return rows
    per_unit = _days_per_unit(roles)

    def hours_out(steps: np.ndarray) -> np.ndarray:
        days = np.where(np.isfinite(steps), steps, 0) * step * per_unit
        return np.round(24 * np.abs(days - np.rint(days)), _DECIMALS - 2)

    def whole(steps: np.ndarray) -> np.ndarray:
        return np.where(hours_out(steps) == 1, in_steps(np.rint(steps * step * per_unit) / per_unit, step), steps)

    out = [hours_out(times) for times in (rows.start, rows.started) if times is not None]
    if any((hours > 1).any() for hours in out):  # The times of day are real.
        return rows
    if not any((hours == 1).any() for hours in (out if roles.time is None else [*out, hours_out(rows.stop)])):
        return rows
    note(
        "summer_time",
        "Dates that are an hour from whole days after entry, as summer time makes them, counted as whole days.",
    )
    return _retimed(rows, roles, step, whole)


def _with_last_days(rows: Rows, roles: PanelColumns, step: float) -> Rows:
    """Close the gaps if rows start the day after the one before them ends, as 0-29 and 30-59 do.

    A row then runs to the end of its last day. Day d is the time from d to d + 1, unless the rows are numbered as 1-30
    and 31-60 are, where it is from d - 1 to d. Numbers other than days are treated alike.
    """
    if roles.start is None or roles.time is None:
        return rows
    later = ~rows.first[1:]
    if (later & (rows.start[1:] > rows.stop[:-1])).sum() < _FEWEST_JOINS:
        return rows
    per_unit = _days_per_unit(roles)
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

    message = f"Read {roles.time!r} as the last day of each row, since the next row starts one later."
    if (start[rows.first] == 1).mean() > 0.5 or _ends_on_decisions(rows, joins, roles, step):
        moved = repr(roles.start) if rows.started is None else f"{roles.start!r} and {roles.treatment_time!r}"
        note("inclusive_last_day", f"{message} Days count from 1, so one was taken from {moved}.", column=roles.time)
        started = rows.started
        if started is not None:
            started = to_steps(np.maximum(np.round(started * step * per_unit, _DECIMALS) - 1, 0))
        return replace(rows, start=to_steps(np.maximum(start - 1, 0)), started=started)
    note(
        "inclusive_last_day",
        f"{message} One was added to it, so an event counts at the end of its day.",
        column=roles.time,
    )
    return replace(rows, stop=to_steps(end + 1), time=(end + 1) / per_unit)


def _in_calendar_months(rows: Rows, roles: PanelColumns, step: float) -> Rows:
    """Count months and years by the calendar, if most rows are dated a whole number of months after entry."""
    unit = roles.shared.clock.unit
    if roles.shared.clock.entry is None or unit not in _MONTHS_PER_UNIT:
        return rows
    given = (rows.start, rows.started, None if roles.time is None else rows.stop)
    dated = next((times for times in given if times is not None and _is_after_entry(times).any()), rows.start)
    if (keeps_month_end := _month_convention(rows, dated, roles, step)) is None:
        return rows
    entry = _entry_days(rows, roles)

    def by_calendar(steps: np.ndarray) -> np.ndarray:
        return in_steps(_months_since(entry, steps * step * DAYS[unit], keeps_month_end) / _MONTHS_PER_UNIT[unit], step)

    note(
        "calendar_months",
        f"Counted {unit} by the calendar, since the rows are dated whole months after {roles.shared.clock.entry!r}.",
        unit=unit,
    )
    return _retimed(rows, roles, step, by_calendar)


def _retimed(rows: Rows, roles: PanelColumns, step: float, change: Callable[[np.ndarray], np.ndarray]) -> Rows:
    start, started = change(rows.start), None if rows.started is None else change(rows.started)
    stop = start + 1 if roles.time is None else change(rows.stop)
    return replace(rows, start=start, stop=stop, time=stop * step, started=started)


def _is_after_entry(times: np.ndarray) -> np.ndarray:
    return np.asarray((times > 0) & (times < np.inf))


def _days_per_unit(roles: PanelColumns) -> float:
    """For numbers, which have no unit, the day is 1."""
    clock = roles.shared.clock
    return 1.0 if clock.entry is None else DAYS[clock.unit or "days"]


def _entry_days(rows: Rows, roles: PanelColumns) -> np.ndarray:
    """The day of entry in its own time zone, counted from 1970."""
    entry = rows.table.frame[roles.shared.clock.entry].dt.tz_localize(None).to_numpy()
    return np.asarray(np.floor((entry - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")))


def _ends_on_decisions(rows: Rows, joins: np.ndarray, roles: PanelColumns, step: float) -> bool:
    """Whether it is the ends of rows that fall on decisions, as in 0-30 and 31-60, and not the starts."""
    ends, starts = ((times % 1 == 0).mean() > 0.5 for times in (rows.stop[joins], rows.start[joins + 1]))
    if roles.shared.clock.entry is not None and roles.shared.clock.unit in _MONTHS_PER_UNIT:
        ends = ends or _month_convention(rows, np.where(rows.last, np.nan, rows.stop), roles, step) is not None
        starts = starts or _month_convention(rows, rows.start, roles, step) is not None
    return bool(ends and not starts)


def _month_convention(rows: Rows, steps: np.ndarray, roles: PanelColumns, step: float) -> bool | None:
    """The `keeps_month_end` under which most of the times are whole months, or None if they are under neither."""
    later = np.flatnonzero(_is_after_entry(steps))
    if not len(later):
        return None
    later = later[:: 1 + len(later) // _SAMPLED]
    entry, days = _entry_days(rows, roles)[later], steps[later] * step * _days_per_unit(roles)
    same_day, month_end = ((_months_since(entry, days, keeps) % 1 == 0).mean() for keeps in (False, True))
    return bool(month_end > same_day) if max(same_day, month_end) > 0.5 else None


def _months_since(entry: np.ndarray, days: np.ndarray, keeps_month_end: bool) -> np.ndarray:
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
