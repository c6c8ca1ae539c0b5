"""Read a sheet of an Excel or OpenDocument workbook.

calamine reads the cells, but shows a formula that failed or was never calculated as an empty cell, which would pass
for a missing value. Those cells are therefore looked up in the workbook's XML.
"""

import datetime
import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element, ParseError, fromstring, iterparse

import pyarrow as pa

from causurv.data.files import numerals
from causurv.data.files.cells import UNCALCULATED, CellOptions, Cells, column_names, find_header
from causurv.data.files.missing import SPACES
from causurv.data.files.sources import DAMAGED, choose_table
from causurv.errors import InputError
from causurv.remarks import warn

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook, SheetMetadata

_Cell = int | float | str | bool | datetime.time | datetime.date | datetime.datetime | datetime.timedelta
_TextByCell = dict[tuple[int, int], str]  # By row and column, from 0.
_ERROR = "#ERROR!"


def read(content: bytes, sheet: str | int | None, skip: int | None, options: CellOptions) -> Cells:
    """One sheet of a workbook. Columns of numbers stay numbers; the rest become text."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        name = _choose_sheet(book, sheet)
        rows: list[list[_Cell]] = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        failed = _failed_cells(content, name)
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
            "error_cells_unseen",
            "In .xls and .xlsb files, errors such as #VALUE! cannot be told from empty cells, and this one has "
            "one or the other. Save it as .xlsx to have them told apart.",
        )
    return Cells(pa.table([_column(cells, name, options) for cells, name in zip(zip(*body), names)], names=names))


def _choose_sheet(book: "CalamineWorkbook", sheet: str | int | None) -> str:
    """The sheet asked for, or the only one in use. Hidden sheets count only if no visible one is in use."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    names: list[str] = book.sheet_names
    if sheet is None:
        grids = [about for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet]
        visible = [about for about in grids if about.visible == SheetVisibleEnum.Visible]
        used = _sheets_in_use(book, visible) or _sheets_in_use(book, grids) or names[:1]
        if len(used) == 1:
            return used[0]
    return names[choose_table(names, sheet, "the workbook has the sheets")]


def _sheets_in_use(book: "CalamineWorkbook", sheets: "list[SheetMetadata]") -> list[str]:
    """The sheets with a table. One column, such as a page of notes, counts only if no sheet is wider."""
    grids = (book.get_sheet_by_name(about.name) for about in sheets)
    widths = {grid.name: grid.width for grid in grids if grid.height > 1}
    return [name for name, width in widths.items() if width > 1] or list(widths)


def _overlaid(rows: list[list[_Cell]], cells: _TextByCell) -> list[list[_Cell]]:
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


def _column(cells: Sequence[_Cell], name: str, options: CellOptions) -> pa.Array:
    """Numbers if every cell is one or is missing, and otherwise text."""
    words = list({cell for cell in cells if isinstance(cell, str)})
    written = pa.array(words, pa.string())
    kept = written if options.is_verbatim(name) else options.missing.removed(written)
    absent = {word for word, left in zip(words, kept.to_pylist()) if not left}
    if all(type(cell) in (int, float) or cell in absent for cell in cells):
        return pa.array([float(cell) if isinstance(cell, int | float) else None for cell in cells], pa.float64())
    texts = [_text(cell, options.decimal) for cell in cells]
    if len(absent) < len(words) and not options.is_verbatim(name) and numerals.looks_numeric(kept):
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


def _failed_cells(content: bytes, sheet: str) -> _TextByCell | None:
    """An error text for each formula without a result, or None if the format does not show them."""
    if not content.startswith(b"PK"):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "content.xml" in archive.namelist():
            return _failed_in_ods(archive.read("content.xml"), sheet)
        return _failed_in_xlsx(archive, sheet) if "xl/workbook.xml" in archive.namelist() else None


def _without_namespace(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_without_namespace(name): value for name, value in element.items()}


def _failed_in_xlsx(archive: zipfile.ZipFile, sheet: str) -> _TextByCell:
    book = fromstring(archive.read("xl/workbook.xml"))
    links = {_attributes(entry)["name"]: _attributes(entry)["id"] for entry in book.iterfind("{*}sheets/{*}sheet")}
    targets = {
        link.get("Id"): link.get("Target", "") for link in fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    }
    parts = {name.casefold(): name for name in archive.namelist()}
    target = targets[links[sheet]]
    part = target if target.startswith("xl/") else posixpath.normpath(posixpath.join("/xl", target))[1:]
    xml = archive.read(parts[part.casefold()])
    if not re.search(rb"""t=["']e["']|[<:]f[\s>/]""", xml):
        return {}
    found: _TextByCell = {}
    results: _TextByCell = {}
    for place, cell in _xlsx_cells(xml):
        value, kind = cell.findtext("{*}v"), cell.get("t")
        if kind == "e":
            found[place] = value or _ERROR
        elif cell.find("{*}f") is not None and kind != "inlineStr":
            if value or (kind == "str" and value is not None):
                results[place] = value
            else:
                found[place] = UNCALCULATED
    # Some libraries store 0 for every formula and ask the program that opens the file to calculate.
    deferred = any(entry.get("fullCalcOnLoad") in ("1", "true") for entry in book.iterfind("{*}calcPr"))
    return found | dict.fromkeys(results, UNCALCULATED) if deferred and set(results.values()) == {"0"} else found


def _xlsx_cells(xml: bytes) -> Iterator[tuple[tuple[int, int], Element]]:
    """Each cell with its row and column. One without an address follows the one before."""
    row = -1
    for _, element in iterparse(io.BytesIO(xml)):
        if _without_namespace(element.tag) != "row" or "spreadsheetDrawing" in element.tag:
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789").upper()
            number = sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters)))
            column = number - 1 if letters else column + 1
            yield (row, column), cell
        element.clear()


def _failed_in_ods(xml: bytes, sheet: str) -> _TextByCell:
    found: _TextByCell = {}
    if not re.search(rb"""formula=|value-type=["']error""", xml):
        return found
    current, row = None, 0
    for event, element in iterparse(io.BytesIO(xml), ("start", "end")):
        if event == "start" and _without_namespace(element.tag) == "table":
            current, row = _attributes(element).get("name"), 0
        elif event == "end" and _without_namespace(element.tag) == "table-row":
            rows, column = int(_attributes(element).get("number-rows-repeated", 1)), 0
            for cell in element if current == sheet else ():
                columns = int(_attributes(cell).get("number-columns-repeated", 1))
                if text := _ods_failure(cell):
                    found |= {(row + down, column + across): text for down in range(rows) for across in range(columns)}
                column += columns
            row += rows
            element.clear()
    return found


def _ods_failure(cell: Element) -> str | None:
    kinds = [value for name, value in cell.items() if _without_namespace(name) == "value-type"]
    shown = "".join(text for line in cell.iterfind("{*}p") for text in line.itertext())
    formula = "formula" in _attributes(cell)
    if "error" in kinds or (formula and re.fullmatch(r"#(N/A|[A-Z/0]+[!?])|Err:\d+", shown)):
        return shown if shown.startswith("#") else _ERROR
    # An empty result is stored as an empty paragraph, with no type.
    return UNCALCULATED if formula and not kinds and cell.find("{*}p") is None else None
