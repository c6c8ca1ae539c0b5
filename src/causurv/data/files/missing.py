"""Which cells mean missing: the usual words, and the user's own however the file stores them."""

import contextlib
import datetime
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from causurv.data.files import numerals
from causurv.data.files.numerals import Array

_USUAL = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NAN", "NULL", "null", "<NA>")
SPACES = " \t\n\r\u00a0\u2007\u202f\u3000\u200b\ufeff"


def is_text(column: Array) -> bool:
    """Whether an Arrow column holds strings."""
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def blanked(column: Array, absent: Array) -> Array:
    """The column with nulls where `absent` is true."""
    return pc.if_else(absent, None, column) if pc.any(absent).as_py() else column


def without_blanks(column: Array, words: tuple[str, ...] = ("",)) -> Array:
    """Text without stray spaces, and null where it is one of `words`."""
    if not is_text(column):
        return column
    column = pc.utf8_trim(column, SPACES)
    return blanked(column, pc.is_in(column, pa.array(words, column.type)))


@dataclass(frozen=True)
class Missing:
    """The values given as `na=`, and the decimal mark if that was given too."""

    codes: tuple[str, ...]
    decimal: str | None

    def removed(self, column: Array) -> Array:
        """The column with text trimmed, and null where missing."""
        column = without_blanks(column, _USUAL)
        if not self.codes:
            return column
        kind = column.type
        if is_text(column):
            column = blanked(column, pc.is_in(pc.utf8_lower(column), self._words.cast(kind)))
            return self.numerals_removed(column, self.decimal or ".,")
        if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
            numbers = column.cast(pa.float64(), safe=False)
            return blanked(column, self._among(numbers, stored_as_float=pa.types.is_floating(kind)))
        if self._days and (pa.types.is_date(kind) or pa.types.is_timestamp(kind)):
            return blanked(column, pc.is_in(column.cast(pa.date32(), safe=False), pa.array(self._days)))
        return column

    def numerals_removed(self, column: Array, marks: str) -> Array:
        """Text with null where it spells a code under each of the decimal `marks` that it can be read with."""
        if not self._numbers:
            return column
        cells = pc.unique(column)
        readings = [numerals.values(cells, mark) for mark in marks]
        coded = pc.and_(self._among(pc.coalesce(*readings)), self._among(pc.coalesce(*readings[::-1])))
        return blanked(column, pc.is_in(column, cells.filter(coded)))

    def _among(self, numbers: Array, *, stored_as_float: bool = False) -> Array:
        """Where the numbers are codes, allowing for single precision, in which 99.9 is 99.900002."""
        found = numbers.to_numpy(zero_copy_only=False)
        coded = np.zeros(len(found), dtype=bool)
        with np.errstate(over="ignore"):
            single = stored_as_float and np.array_equal(found.astype(np.float32), found, equal_nan=True)
            for code in self._numbers:
                coded |= np.isclose(found, code, rtol=4e-16 if code.is_integer() else 2e-7, atol=0)
                if single:
                    coded |= found == float(np.float32(code))
        return pa.array(coded)

    @cached_property
    def _words(self) -> Array:
        words = [unicodedata.normalize(form, code.strip(SPACES)) for code in self.codes for form in ("NFC", "NFD")]
        words += [f"{day}{midnight}" for day in self._days for midnight in ("", " 00:00:00", "T00:00:00")]
        return pc.utf8_lower(pa.array(words, pa.string()))

    @cached_property
    def _numbers(self) -> list[float]:
        cells = pa.array([code.strip(SPACES) for code in self.codes], pa.string())
        # A code given as a Python number has a point, whatever the file has.
        numbers = pc.coalesce(*(numerals.values(cells, mark) for mark in (".", ",")))
        if self.decimal == ",":
            numbers = pc.if_else(pc.match_substring(cells, ","), numerals.values(cells, ","), numbers)
        return list(numbers.drop_null().to_pylist())

    @cached_property
    def _days(self) -> list[datetime.date]:
        days = []
        for code in self.codes:
            if found := re.fullmatch(r"(\d{4}-\d\d-\d\d)([ T]00:00:00)?", code.strip(SPACES)):
                with contextlib.suppress(ValueError):
                    days.append(datetime.date.fromisoformat(found[1]))
        return days
