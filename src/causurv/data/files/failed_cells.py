"""Find a sheet's error cells and formulas with no stored value, which the workbook reader gives as empty."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree.ElementTree import Element, fromstring, iterparse

from causurv.data.files.cells import UNCALCULATED

_Found = dict[tuple[int, int], str]
_ERROR = "#ERROR!"


def failed_cells(content: bytes, sheet: str) -> _Found | None:
    """The text for each such cell by row and column from 0, or None if the format does not show them."""
    if not content.startswith(b"PK"):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "content.xml" in archive.namelist():
            return _in_ods(archive.read("content.xml"), sheet)
        return _in_xlsx(archive, sheet) if "xl/workbook.xml" in archive.namelist() else None


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.items()}


def _in_xlsx(archive: zipfile.ZipFile, sheet: str) -> _Found:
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
    found: _Found = {}
    results: _Found = {}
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
        if _local(element.tag) != "row" or "spreadsheetDrawing" in element.tag:
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789").upper()
            number = sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters)))
            column = number - 1 if letters else column + 1
            yield (row, column), cell
        element.clear()


def _in_ods(xml: bytes, sheet: str) -> _Found:
    found: _Found = {}
    if not re.search(rb"""formula=|value-type=["']error""", xml):
        return found
    current, row = None, 0
    for event, element in iterparse(io.BytesIO(xml), ("start", "end")):
        if event == "start" and _local(element.tag) == "table":
            current, row = _attributes(element).get("name"), 0
        elif event == "end" and _local(element.tag) == "table-row":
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
    kinds = [value for name, value in cell.items() if _local(name) == "value-type"]
    shown = "".join(text for line in cell.iterfind("{*}p") for text in line.itertext())
    formula = "formula" in _attributes(cell)
    if "error" in kinds or (formula and re.fullmatch(r"#(N/A|[A-Z/0]+[!?])|Err:\d+", shown)):
        return shown if shown.startswith("#") else _ERROR
    # An empty result is stored as an empty paragraph, with no type.
    return UNCALCULATED if formula and not kinds and cell.find("{*}p") is None else None
