"""Times since the start of follow-up, from numbers, durations or dates."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from causurv.data.columns import coding, rounding, sentinels
from causurv.data.table import Table, fold
from causurv.errors import InputError, choose, count, listing
from causurv.input_types import Column

DAYS = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}([ T].*)?")
_YEAR_LAST = re.compile(r"\d{1,2}([-/.])\d{1,2}\1\d{4}( \d{1,2}:\d\d(:\d\d)?)?")
_WHOLE_DATE = r"\d{8}|\d+[-/. ]+\d+[-/. ]+\d+|\d\W*[^\W\d]{3,}\W*\d|[^\W\d]{3,}\W*\d+\w*\W+\d"
_INFINITE = ("inf", "+inf", "infinity", "+infinity")
_NAMED_MONTH = ("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y")


@dataclass(frozen=True)
class Clock:
    """How to read time columns: as numbers, or as dates counted from the `entry` column."""

    entry: Column = None
    unit: str | None = None
    date_format: str | None = None

    def read(self, table: Table, name: Column, role: str, *, endless: bool = False) -> np.ndarray:
        """The column in time units, NaN where missing, never negative, and infinite only if `endless`."""
        column = table.frame[name]
        infinite = _is_infinite(column) if endless else np.zeros(len(column), dtype=bool)
        if infinite.any():
            column = column.mask(infinite)
        is_plain = self.entry is None and not pd.api.types.is_timedelta64_dtype(column)
        if self.entry is not None:
            column = (self.dates(column) - self.dates(table.frame[self.entry])).rename(name)
            if (early := column < pd.Timedelta(0)).any():
                raise InputError(
                    f"Column {name!r} ({role}) is before {self.entry!r} (entry) in {count(early.sum(), 'row')}, "
                    f"such as {listing(table.frame[name][early].astype(str), 3)}. Correct those dates."
                )
        if pd.api.types.is_timedelta64_dtype(column):
            unit = choose("time_unit", self.unit or "days", DAYS)
            column = column / pd.Timedelta(days=1) / DAYS[unit]
        elif _looks_like_dates(column):
            raise InputError(
                f"Column {name!r} ({role}) holds dates. Name the column with the date on which follow-up "
                "starts with entry= (--entry), and the unit with time_unit= (--time-unit)."
            )
        times = coding.numbers(column, role)
        if (below := times < 0).any():
            times[below] = rounding.onto(times[below], np.zeros(1), rounding.precision(times) * np.nanmax(times))
            coding.numbers(pd.Series(times, name=name), role, negative=False)
        if is_plain:
            sentinels.warn_of_codes(times, name, role)
        times[infinite] = np.inf
        return times

    def unit_of(self, column: pd.Series) -> str | None:
        """The unit's name, if the user gave it or the column implies it."""
        if self.unit is None and (self.entry is not None or pd.api.types.is_timedelta64_dtype(column)):
            return "days"
        return self.unit or (name if (name := str(column.name).lower()) in DAYS else None)

    def dates(self, column: pd.Series) -> pd.Series:
        """The column as moments in UTC."""
        if column.isna().all():
            return pd.Series(pd.NaT, index=column.index, dtype="datetime64[us, UTC]")
        if pd.api.types.infer_dtype(column) in ("datetime64", "datetime", "date"):
            return pd.to_datetime(column, utc=True)
        if coding.is_numeric(column):
            if self.date_format is None:
                raise InputError(
                    f"Column {column.name!r} holds numbers, but with entry= it must hold dates. For dates such "
                    "as 20240131 give date_format='%Y%m%d' (--date-format). Delayed entry is not supported."
                )
            column = column.round().astype("Int64")
        text = column.astype("string").str.strip()
        known = text.dropna()
        self._refuse_partial(pd.Series(known.unique(), name=column.name, dtype=object))
        if self.date_format is not None:
            formats = [self.date_format]
        elif _YEAR_FIRST.fullmatch(known.iloc[0]):
            formats = ["ISO8601"]
        elif found := _YEAR_LAST.fullmatch(known.iloc[0]):
            clock = " %H:%M:%S" if found[3] else " %H:%M" if found[2] else ""
            formats = [found[1].join(order) + clock for order in (["%d", "%m", "%Y"], ["%m", "%d", "%Y"])]
        else:
            formats = list(_NAMED_MONTH)
        try:
            readings = [pd.to_datetime(text, format=form, errors="coerce", utc=True) for form in formats]
        except ValueError as error:
            raise InputError(f"date_format={self.date_format!r} is not a date format: {error}.") from None
        whole = [reading for reading in readings if reading.count() == len(known)]
        if not whole:
            unread = text[max(readings, key=lambda reading: reading.count()).isna()].dropna()
            raise InputError(
                f"Column {column.name!r} has values that do not read as dates: {listing(unread.unique(), 3)}. "
                "Correct them, or give the format, as in date_format='%d/%m/%y' (--date-format)."
            )
        if not whole[0].equals(whole[-1]):
            example = text[whole[0] != whole[-1]].dropna().iloc[0]
            raise InputError(
                f"The dates in column {column.name!r} are ambiguous: {example!r} can be day-month or "
                f"month-day. Give date_format={formats[0]!r} or {formats[1]!r} (--date-format)."
            )
        return whole[0]

    def _refuse_partial(self, texts: pd.Series) -> None:
        """pandas would read '2020-03' as the first of the month, and 'today' as the day of the analysis."""
        partial = texts.str.lower().isin(["now", "today"])
        if self.date_format in (None, "ISO8601", "mixed"):
            partial |= ~texts.str.contains(_WHOLE_DATE)
        elif re.fullmatch(r"(%[Ymd]){3}", str(self.date_format)):  # A number loses the zero that leads a day or month.
            partial |= texts.str.len() < (8 if str(self.date_format).startswith("%Y") else 7)
        if partial.any():
            raise InputError(
                f"Column {texts.name!r} has values that do not read as dates with a day, month and year: "
                f"{listing(texts[partial], 3)}. Write them in full, or, if all are written alike, give the format, "
                "as in date_format='%Y-%m' (--date-format)."
            )


def _is_infinite(column: pd.Series) -> np.ndarray:
    if coding.is_numeric(column):
        return np.asarray(column.to_numpy(dtype=float, na_value=np.nan) == np.inf)
    return np.asarray(column.isin([value for value in column.dropna().unique() if fold(value) in _INFINITE]))


def _looks_like_dates(column: pd.Series) -> bool:
    if coding.is_numeric(column) or column.isna().all():
        return False
    first = str(column.dropna().iloc[0]).strip()
    return bool(_YEAR_FIRST.fullmatch(first) or _YEAR_LAST.fullmatch(first))


def horizons(horizon: object) -> np.ndarray:
    """A time or a list of times as a sorted array without repeats."""
    try:
        given = horizon if np.isscalar(horizon) else list(cast(Iterable[float], horizon))
        times = np.unique(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        times = np.array([])
    if len(times) == 0 or not np.isfinite(times).all() or times[0] < 0:
        raise InputError(
            f"horizon={horizon!r} cannot be used. Give a finite time that is not negative, or a list of "
            "them, in the unit of the time column."
        )
    return times


def given_horizons(horizon: object) -> np.ndarray:
    """Like `horizons`, but None is no time at all."""
    return np.empty(0) if horizon is None else horizons(horizon)


def horizon(value: object) -> float:
    """One positive time."""
    times = horizons(value)
    if len(times) > 1 or times[0] == 0:
        raise InputError(f"horizon={value!r} cannot be used here. Give a single positive time.")
    return float(times[0])
