"""Hide small counts in tables and remarks that were made with them."""

import re
from numbers import Integral

import pandas as pd

from causurv.display.labels import shown_count
from causurv.errors import InputError

_COUNTS = ("subjects", "count", "events", "effective_size")
_COUNTED = "subject|person|row|event|death|visit|cluster|measurement|value|propensit|probabilit|chance|weight|completer"
_WHOLE = r"(?<![\w.,<'=-])(?<!= )(?<!cause )(?<!time )\d+(?:,\d{3})*"
_IN_PROSE = re.compile(
    rf"{_WHOLE}(?=(?: of [\d,]+| of the [\d,]+)?(?: (?!and |or |to )[a-z-]+){{0,2}} (?:{_COUNTED}))"
    rf"|(?<=count as )\d+(?:,\d{{3}})*"
)


def threshold(suppress: object) -> int | None:
    """The least count that may be shown, or None if all may."""
    if suppress is None:
        return None
    if isinstance(suppress, bool) or not isinstance(suppress, Integral) or int(suppress) < 0:
        raise InputError(f"suppress={suppress!r} must be a whole number, such as 5 to hide counts from 1 to 4.")
    return int(suppress) if int(suppress) > 1 else None


def in_remark(remark: str, suppress: int | None) -> str:
    """A warning or a note without its small counts of subjects, events and the like."""
    if suppress is None:
        return remark
    return _IN_PROSE.sub(lambda found: shown_count(int(found[0].replace(",", "")), suppress), remark)


def without_shares(methods: str, suppress: int | None) -> str:
    """A methods paragraph without the shares missing, as in "age (0.2%)", which would give counts away."""
    return re.sub(r" \(\d+\.\d%\)", "", methods) if suppress else methods


def in_table(table: pd.DataFrame, suppress: int | None, *, all_counts: bool = False) -> pd.DataFrame:
    """A table without its small counts. With `all_counts`, all but `time` and `arm` are counts."""
    if suppress is None:
        return table
    table = table.copy()
    for name in table.columns:
        is_count = name not in ("time", "arm") if all_counts else name in _COUNTS
        if is_count and pd.api.types.is_numeric_dtype(table[name]):
            small = (table[name] > 0) & (table[name] < suppress)
            if small.any():
                table[name] = [None if pd.isna(n) else shown_count(n, suppress) for n in table[name]]
    return table
