"""Tables and paragraphs that fit a terminal."""

import re
import shutil
import textwrap
from collections.abc import Iterable, Sequence
from itertools import zip_longest

import pandas as pd

from causurv.display import text
from causurv.display.content import Overview
from causurv.display.tables import Table
from causurv.remarks import Remark

_NARROWEST, _WIDEST = 60, 100
_GAP = "  "
# A name may be this long, and is not wrapped to less than these beside whole intervals and beside stacked ones.
_LONGEST_NAME, _LONG_NAME, _SHORT_NAME = 44, 20, 12
# A heading is not broken within these.
_PHRASE = re.compile(r" = |% CI|% points")
_TIE = "\N{NO-BREAK SPACE}"


def view(overview: Overview) -> str:
    """The title, the finding, the table and the remarks."""
    remarks = [paragraphs(overview.notes, "Note: "), warning_paragraphs(overview.warnings)]
    parts = [
        paragraphs([overview.title, overview.subtitle]),
        paragraphs([overview.finding]),
        table(overview.estimates),
        "\n".join(filter(None, remarks)),
    ]
    return "\n\n".join(filter(None, parts))


def paragraphs(texts: Iterable[object], prefix: str = "") -> str:
    """Wrap each text."""
    indent = "  " if prefix else ""
    return "\n".join(
        textwrap.fill(text.printable(prefix + str(one)), _room(), subsequent_indent=indent, break_on_hyphens=False)
        for one in texts
    )


def warning_paragraphs(warnings: Iterable[str]) -> str:
    """Warnings, each with the code by which it is looked up or filtered."""
    coded = (f"{said} [{said.code}]" if isinstance(said, Remark) else said for said in warnings)
    return paragraphs(coded, "Warning: ")


def frame(rows: pd.DataFrame, most: int | None = None) -> str:
    """A frame with a line for each row, however wide, and with the middle left out if it has more than `most`."""
    if rows.empty:
        return "(no rows)"
    if most is None or len(rows) <= most:
        shown = Table.of(rows)
        return "\n".join(
            _lines(shown, [max(map(text.width, [name, *shown.column(p)])) for p, name in enumerate(shown.header)])
        )
    lines = frame(pd.concat([rows.head(most // 2), rows.tail(most // 2)])).splitlines()
    lines.insert(1 + most // 2, f"... {len(rows) - most:,} more rows in the full table ...")
    return "\n".join(lines)


def table(shown: Table) -> str:
    """A table in one piece if it can be: with long names wrapped, and then with intervals below their estimates."""
    room = _room() + len(_GAP)
    for stacked, least in ((False, _LONG_NAME), (True, _SHORT_NAME)):
        widths = _widths(shown, stacked)
        free = room - sum(widths) - len(_GAP) * len(widths)
        if free >= 0 or widths[0] + free >= least:
            widths[0] += min(free, 0)
            for place, name in enumerate(shown.header):  # Room that is left keeps headings on fewer lines.
                if 0 < (wanted := min(len(name), _LONGEST_NAME) - widths[place]) <= free:
                    widths[place], free = widths[place] + wanted, free - wanted
            drawn = [_lines(shown, widths, stacked)]
            break
    else:
        parts = shown.split([width + len(_GAP) for width in _widths(shown, False)], room)
        drawn = [_lines(part, _widths(part, False)) for part in parts]
    return "\n".join(filter(None, ["\n\n".join(map("\n".join, drawn)), paragraphs(shown.notes)]))


def _room() -> int:
    return min(max(shutil.get_terminal_size((_WIDEST, 24)).columns, _NARROWEST), _WIDEST)


def _widths(shown: Table, stacked: bool) -> list[int]:
    widths = []
    for place, (name, is_left) in enumerate(zip(shown.header, shown.is_left)):
        cells = shown.column(place)
        if stacked and not is_left:
            cells = [part for cell in cells for part in _stacked(cell)]
        longest = max(map(text.width, [*_tied(name).split(" "), *cells, name[:8]]))
        widths.append(min(longest, _LONGEST_NAME) if is_left else min(longest, 32))
    return widths


def _stacked(cell: str) -> list[str]:
    """An estimate, and its interval below it."""
    return cell.replace(" (", "\n(", 1).split("\n")


def _tied(heading: str) -> str:
    return _PHRASE.sub(lambda found: found[0].replace(" ", _TIE), text.printable(heading))


def _lines(shown: Table, widths: Sequence[int], stacked: bool = False) -> list[str]:
    def laid_out(columns: Sequence[Sequence[str]]) -> list[str]:
        return [
            _GAP.join(
                (str.ljust if is_left else str.rjust)(part, width + len(part) - text.width(part))
                for part, width, is_left in zip(parts, widths, shown.is_left)
            ).rstrip()
            for parts in zip_longest(*columns, fillvalue="")
        ]

    def wrapped(cell: str, width: int, indent: str = "") -> list[str]:
        if len(indent + cell) <= width:
            return [indent + cell]
        return textwrap.wrap(cell, width, initial_indent=indent, subsequent_indent=2 * indent, break_on_hyphens=False)

    headings = [wrapped(_tied(name), width) for name, width in zip(shown.header, widths)]
    depth = max(map(len, headings))
    lines = [line.replace(_TIE, " ") for line in laid_out([[""] * (depth - len(own)) + own for own in headings])]
    for row in shown.rows:
        cells = [text.printable(str(cell)) for cell in row.cells]
        if row.kind == "heading":
            lines += wrapped(cells[0], _room())
            continue
        columns = []
        for place, (cell, width, is_left) in enumerate(zip(cells, widths, shown.is_left)):
            parts = _stacked(cell) if stacked and not is_left else [cell]
            indent = _GAP if row.kind == "nested" and place == 0 else ""
            columns.append([line for part in parts for line in wrapped(part, width, indent)])
        lines += laid_out(columns)
    return lines
