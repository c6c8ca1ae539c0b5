"""Numbers, times and tables as text: for reading, for JSON and for spreadsheets."""

import json
import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_NUMERALS = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")
# How many of a unit make a year, at the least and at the most: five years are given as 1825, 1826 or 1827 days.
_YEAR = {"days": (365, 365.25), "months": (12, 12)}


def printable(text: str) -> str:
    """Text with a space for each control character."""
    return _CONTROL.sub(" ", text)


def width(text: str) -> int:
    """The room that text takes, in Latin letters. A Chinese, Japanese or Korean character takes two."""
    return len(text) if text.isascii() else sum(1 + (unicodedata.east_asian_width(one) in "WF") for one in text)


def uncapitalised(phrase: str) -> str:
    """A label as it reads inside a sentence."""
    return phrase[:1].lower() + phrase[1:]


def number(value: float, digits: int = 4) -> str:
    """A number to a few significant digits, without an exponent unless it is tiny or huge."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0:g}"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def fixed(value: float, digits: int) -> str:
    """A number to so many decimals, with no sign on a zero, and an exponent only if it is huge or tiny."""
    if abs(value) >= 1e9 or (digits > 8 and value != 0):
        return f"{value:.2e}"
    return f"{value:z.{min(digits, 8)}f}"


def decimals(values: Iterable[float]) -> int:
    """One number of decimals for a column: four figures for its large values, and two for all but its smallest."""
    sizes = np.abs(np.asarray(values, dtype=float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if (sizes == sizes.round()).all():
        return 0
    small, large = np.floor(np.log10(np.quantile(sizes, [0.1, 0.9], method="nearest")))
    return int(max(3 - large, min(1 - small, 6), 0))


def p_value(value: float, digits: int = 3) -> str:
    """A p-value, or that it is below the last decimal."""
    if math.isnan(value):
        return ""
    return f"<{10**-digits:.{digits}f}" if value < 10**-digits else f"{value:.{digits}f}"


def span(time: float, unit: str | None, *, exact: bool = False) -> str:
    """A time for a sentence: "five years", "90 days", or without a unit "time 30". `exact` keeps the data's unit."""
    if unit is None:
        return f"time {time:g}"
    if unit in _YEAR and not exact:
        years = round(time / _YEAR[unit][1])
        if years and years * _YEAR[unit][0] <= time <= math.ceil(years * _YEAR[unit][1]):
            time, unit = years, "years"
    if time in range(1, len(_NUMERALS) + 1):
        return f"{_NUMERALS[int(time) - 1]} {unit.removesuffix('s') if time == 1 else unit}"
    return f"{time:,g} {unit}"


def records(table: pd.DataFrame) -> list[dict[str, object]]:
    """Rows for JSON, with null where a value does not apply or is infinite."""
    return list(table.astype(object).where(table.notna() & ~table.isin([math.inf, -math.inf]), None).to_dict("records"))


def as_json(content: object) -> str:
    """Strict JSON. What JSON has no type for becomes text."""
    return json.dumps(
        content, indent=1, allow_nan=False, default=lambda v: v.item() if isinstance(v, np.generic) else str(v)
    )


def as_csv(table: pd.DataFrame, separator: str = ",") -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""

    def guard(value: object) -> object:
        risky = isinstance(value, str) and (value.lstrip().startswith(tuple("=+-@")) or value[:1] in ("\t", "\r"))
        return f"'{value}" if risky else value

    guarded = table.copy()
    for name in table.columns:
        if not pd.api.types.is_numeric_dtype(table[name]):
            guarded[name] = pd.Series([guard(value) for value in table[name]], index=table.index, dtype=object)
    return str(guarded.rename(columns=guard).to_csv(sep=separator, index=False, lineterminator="\n"))
