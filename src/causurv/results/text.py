"""Numbers and tables as text: for reading, for JSON and for spreadsheets."""

import json
import math
import re
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def number(value: float, digits: int = 4) -> str:
    """A number to a few significant digits, without an exponent unless it is tiny or huge."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0:g}"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def interval(row: Any, level: float, scale: float = 1.0) -> str:
    """A row's interval, for a sentence."""
    if pd.isna(row.std_error):
        return "no interval"
    return f"{100 * level:g}% CI {number(scale * row.conf_low, 3)} to {number(scale * row.conf_high, 3)}"


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """A table of text cells, without the columns that apply to no row."""

    def cell(column: str, value: Any) -> str:
        if pd.isna(value):
            return ""
        if not isinstance(value, float | np.floating):
            return _CONTROL.sub(" ", str(value))
        if column.startswith("p_"):
            return "<0.0001" if value < 1e-4 else f"{value:.4f}"
        return f"{value:.6g}" if column in ("time", "start", "cause", "confounding") else number(float(value))

    used = [name for name in table.columns if table[name].notna().any()]
    return pd.DataFrame({name: [cell(str(name), value) for value in table[name]] for name in used})


def plain_table(table: pd.DataFrame, most: int | None = None) -> str:
    """A table for a terminal, with the middle left out if it has more than `most` rows."""
    if table.empty:
        return "(no rows)"
    if most is None or len(table) <= most:
        return str(readable(table).to_string(index=False))
    lines = plain_table(pd.concat([table.head(most // 2), table.tail(most // 2)])).splitlines()
    lines.insert(1 + most // 2, f"... {len(table) - most:,} more rows in the full table ...")
    return "\n".join(lines)


def paragraphs(texts: Iterable[str], prefix: str = "") -> str:
    """Wrap each text for a terminal."""
    indent = "  " if prefix else ""
    return "\n".join(
        textwrap.fill(_CONTROL.sub(" ", prefix + text), 100, subsequent_indent=indent, break_on_hyphens=False)
        for text in texts
    )


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows for JSON, with null where a value does not apply."""
    return list(table.astype(object).where(table.notna(), None).to_dict("records"))


def as_json(content: Any) -> str:
    """Strict JSON. What JSON has no type for becomes text."""
    return json.dumps(
        content, indent=1, allow_nan=False, default=lambda v: v.item() if isinstance(v, np.generic) else str(v)
    )


def as_csv(table: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""

    def guard(value: Any) -> Any:
        risky = isinstance(value, str) and (value.lstrip().startswith(tuple("=+-@")) or value[:1] in ("\t", "\r"))
        return f"'{value}" if risky else value

    guarded = table.copy()
    for name in table.columns:
        if not pd.api.types.is_numeric_dtype(table[name]):
            guarded[name] = pd.Series([guard(value) for value in table[name]], index=table.index, dtype=object)
    return str(guarded.rename(columns=guard).to_csv(index=False, lineterminator="\n"))
