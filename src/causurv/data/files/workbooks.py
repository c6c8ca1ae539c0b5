"""Excel and OpenDocument workbooks: the sheet, its header and its cells."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING
from xml.etree.ElementTree import ParseError

import pyarrow as pa

from causurv.data.files import numerals
from causurv.data.files.cells import Cells, Dialect
from causurv.data.files.failed_cells import failed_cells
from causurv.data.files.header import column_names, find_header
from causurv.data.files.missing import SPACES
from causurv.data.files.sources import DAMAGED, choose_table
from causurv.errors import InputError, warn

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook, SheetMetadata

_Cell = int | float | str | bool | datetime.time | datetime.date | datetime.datetime | datetime.timedelta


def read(content: bytes, sheet: str | int | None, skip: int | None, dialect: Dialect) -> Cells:
    """One sheet of a workbook. Columns of numbers stay numbers; the rest become text."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        name = _choose_sheet(book, sheet)
        rows: list[list[_Cell]] = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        failed = failed_cells(content, name)
    except (CalamineError, ParseError, KeyError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(DAMAGED.format(error)) from None
    rows = _overlaid(rows, failed or {})[skip or 0 :]
    head = [[_text(cell, None) for cell in row] for row in rows[:100]]
    line = 0 if skip is not None and rows else find_header(head)
    names = column_names(head[line])
    body = [row for row in rows[line + 1 :] if any(not isinstance(cell, str) or cell.strip(SPACES) for cell in row)]
    if not body:
        raise InputError("the table is empty: it has a header but no rows. Check the export.")
    if failed is None and any(cell == "" and title for row in body for cell, title in zip(row, head[line])):
        warn(
            "In .xls and .xlsb files, errors such as #VALUE! cannot be told from empty cells, and this one has "
            "one or the other. Save it as .xlsx to have them told apart."
        )
    return Cells(pa.table([_column(cells, name, dialect) for cells, name in zip(zip(*body), names)], names=names))


def _choose_sheet(book: "CalamineWorkbook", sheet: str | int | None) -> str:
    """The sheet asked for, or the only one in use. Hidden sheets count only if no visible one is in use."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    names: list[str] = book.sheet_names
    if sheet is None:
        grids = [about for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet]
        visible = [about for about in grids if about.visible == SheetVisibleEnum.Visible]
        used = _in_use(book, visible) or _in_use(book, grids) or names[:1]
        if len(used) == 1:
            return used[0]
    return names[choose_table(names, sheet, "the workbook has the sheets")]


def _in_use(book: "CalamineWorkbook", sheets: "list[SheetMetadata]") -> list[str]:
    """The sheets with a table. One column, such as a page of notes, counts only if no sheet is wider."""
    grids = (book.get_sheet_by_name(about.name) for about in sheets)
    widths = {grid.name: grid.width for grid in grids if grid.height > 1}
    return [name for name, width in widths.items() if width > 1] or list(widths)


def _overlaid(rows: list[list[_Cell]], cells: dict[tuple[int, int], str]) -> list[list[_Cell]]:
    """The rows with `cells` written into them, grown to fit."""
    if not cells:
        return rows
    height, width = (max(places) + 1 for places in zip(*cells))
    width = max(width, len(rows[0]) if rows else 0)
    rows = rows + [[] for _ in range(height - len(rows))]
    rows = [row + [""] * (width - len(row)) for row in rows]
    for (row, column), text in cells.items():
        rows[row][column] = text
    return rows


def _column(cells: Sequence[_Cell], name: str, dialect: Dialect) -> pa.Array:
    """Numbers if every cell is one or is missing, and otherwise text."""
    words = list({cell for cell in cells if isinstance(cell, str)})
    written = pa.array(words, pa.string())
    kept = written if dialect.keeps(name) else dialect.missing.removed(written)
    absent = {word for word, left in zip(words, kept.to_pylist()) if not left}
    if all(type(cell) in (int, float) or cell in absent for cell in cells):
        return pa.array([float(cell) if isinstance(cell, int | float) else None for cell in cells], pa.float64())
    texts = [_text(cell, dialect.decimal) for cell in cells]
    if len(absent) < len(words) and not dialect.keeps(name) and numerals.looks_numeric(kept):
        # Beside numbers typed as text, a stored 1.234 must not pass for thousands.
        texts = [
            f"{text}0" if isinstance(cell, float) and re.search(r"[.,]\d{3}$", text) else text
            for cell, text in zip(cells, texts)
        ]
    return pa.array(texts, pa.string())


def _text(cell: _Cell, decimal: str | None) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell).replace(".", decimal or ".")
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
