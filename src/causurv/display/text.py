"""Numbers and tables as text: for reading, for JSON and for spreadsheets."""

import json
import math
import re
import textwrap
from collections.abc import Hashable, Iterable, Sequence
from itertools import zip_longest
from typing import Protocol

import numpy as np
import pandas as pd

from causurv.display.content import Overview
from causurv.remarks import Remark

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
WIDTH = 100
_GAP = "  "
_PHRASE = re.compile(r" = |% CI")
_TIE = "\N{NO-BREAK SPACE}"


class Row(Protocol):
    """A row of a table of estimates, as `itertuples` gives it."""

    cause: Hashable
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float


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


def interval(row: Row, level: float, scale: float = 1.0) -> str:
    """A row's interval, for a sentence."""
    if pd.isna(row.std_error):
        return "no interval"
    return f"{100 * level:g}% CI {number(scale * row.conf_low, 3)} to {number(scale * row.conf_high, 3)}"


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """A table of text cells, without the columns that apply to no row."""

    def cell(column: str, value: object) -> str:
        if pd.isna(value):
            return ""
        if not isinstance(value, float | np.floating):
            return _CONTROL.sub(" ", str(value))
        if column.startswith("p_"):
            return "<0.0001" if value < 1e-4 else f"{value:.4f}"
        return f"{value:.6g}" if column in ("time", "start", "cause", "arm", "confounding") else number(float(value))

    used = [name for name in table.columns if table[name].notna().any()]
    return pd.DataFrame({name: [cell(str(name), value) for value in table[name]] for name in used})


def plain_table(table: pd.DataFrame, most: int | None = None) -> str:
    """A table for a terminal, with the middle left out if it has more than `most` rows."""
    if table.empty:
        return "(no rows)"
    if "keys" in table.attrs:
        return _paper_table(table, most)
    if most is None or len(table) <= most:
        return str(readable(table).to_string(index=False))
    lines = plain_table(pd.concat([table.head(most // 2), table.tail(most // 2)])).splitlines()
    lines.insert(1 + most // 2, f"... {len(table) - most:,} more rows in the full table ...")
    return "\n".join(lines)


def _paper_table(table: pd.DataFrame, most: int | None) -> str:
    """A summary or a table of baseline characteristics, within the terminal's width, and its notes."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if math.isnan(value) else fixed(value, 3)
        return _CONTROL.sub(" ", str(value))

    rows = [[cell(value) for value in row] for row in table.to_numpy(dtype=object)]
    notes = list(table.attrs.get("notes", ()))
    if most is not None and len(rows) > most:
        notes.insert(0, f"... {len(rows) - most:,} more rows in the full table ...")
        rows = [*rows[: most // 2], ["..."] * table.shape[1], *rows[-(most // 2) :]]
    drawn = panels([cell(name) for name in table.columns], rows, table.attrs["keys"])
    return "\n".join(filter(None, [drawn, paragraphs(notes)]))


def paragraphs(texts: Iterable[str], prefix: str = "") -> str:
    """Wrap each text for a terminal."""
    indent = "  " if prefix else ""
    return "\n".join(
        textwrap.fill(_CONTROL.sub(" ", prefix + text), 100, subsequent_indent=indent, break_on_hyphens=False)
        for text in texts
    )


def warning_paragraphs(warnings: Iterable[str]) -> str:
    """Warnings for a terminal, each with the code by which it is looked up or filtered."""
    coded = (f"{said} [{said.code}]" if isinstance(said, Remark) else said for said in warnings)
    return paragraphs(coded, "Warning: ")


def terminal_view(overview: Overview, most: int | None) -> str:
    """The title, the summary, at most `most` rows of the table, the finding and the remarks."""
    remarks = [paragraphs(overview.notes, "Note: "), warning_paragraphs(overview.warnings)]
    parts = [
        paragraphs([overview.title, overview.subtitle]),
        "" if overview.summary is None else plain_table(overview.summary, most and most // 4),
        plain_table(overview.estimates, most),
        paragraphs([overview.finding]),
        "\n".join(filter(None, remarks)),
    ]
    return "\n\n".join(filter(None, parts))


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


def panels(header: Sequence[str], rows: Sequence[Sequence[str]], keys: int) -> str:
    """Headings and long cells wrap. Each panel repeats the first `keys` columns, which are set to the left."""
    header = [_PHRASE.sub(lambda found: found[0].replace(" ", _TIE), name) for name in header]
    widths = []
    for place, name in enumerate(header):
        longest = max(len(cell) for cell in [*name.split(" "), *(row[place] for row in rows)])
        most = 60 // max(keys, 2) + 6 * (keys == 1) if place < keys else 32
        widths.append(min(max(longest, min(len(name), 12)), most))
    groups: list[list[int]] = [[]]
    named = list(range(keys))
    for place in range(keys, len(header)):
        if groups[-1] and sum(widths[own] + len(_GAP) for own in [*named, *groups[-1]]) + widths[place] > WIDTH:
            groups.append([])
        groups[-1].append(place)

    def lines(cells: Sequence[str], places: list[int], *, is_header: bool = False) -> list[str]:
        wrapped = [textwrap.wrap(cells[place], widths[place], break_on_hyphens=False) for place in places]
        if is_header:
            wrapped = [[""] * (max(map(len, wrapped)) - len(own)) + own for own in wrapped]
        return [
            _GAP.join(
                part.ljust(widths[place]) if place < keys else part.rjust(widths[place])
                for part, place in zip(parts, places)
            ).rstrip()
            for parts in zip_longest(*wrapped, fillvalue="")
        ]

    drawn = []
    for group in groups:
        body = [line for row in rows for line in lines(row, named + group)]
        drawn.append("\n".join(lines(header, named + group, is_header=True) + body))
    return "\n\n".join(drawn).replace(_TIE, " ")
