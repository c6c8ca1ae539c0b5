"""Tables as an Excel workbook, in which numbers are numbers and text stays text."""

import io
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from causurv.errors import InputError

_MOST_ROWS, _MOST_CHARACTERS, _LONGEST_NAME = 2**20 - 1, 2**15 - 1, 31


def as_workbook(tables: Mapping[str, pd.DataFrame]) -> bytes:
    """An .xlsx file with a sheet for each table."""
    import xlsxwriter

    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        bold = book.add_format({"bold": True})
        for name, table in tables.items():
            _check_rows(len(table))
            sheet = book.add_worksheet(name[:_LONGEST_NAME])
            sheet.set_row(0, None, bold)
            sheet.freeze_panes(1, 0)
            for column, (heading, values) in enumerate(table.items()):
                sheet.set_column(column, column, max(len(str(heading)) + 2, 12))
                for row, value in enumerate([str(heading), *values]):
                    _write_cell(sheet, row, column, value)
    return content.getvalue()


def _check_rows(rows: int) -> None:
    """Refuse a table that a sheet would cut short."""
    if rows > _MOST_ROWS:
        raise InputError(f"A sheet holds {_MOST_ROWS:,} rows, and this table has {rows:,}. Write .csv or .tsv.")


def _write_cell(sheet: Any, row: int, column: int, value: Any) -> None:
    if pd.isna(value):
        return
    if isinstance(value, bool | np.bool_):
        sheet.write_boolean(row, column, bool(value))
    elif isinstance(value, Real) and math.isfinite(value) and not _is_long_id(value):
        sheet.write_number(row, column, float(value))
    elif len(text := str(value)) > _MOST_CHARACTERS:
        raise InputError(f"A cell holds {_MOST_CHARACTERS:,} characters, and {text[:20]!r}... has more. Write .json.")
    elif text.startswith("<r>") and text.endswith("</r>"):  # In one piece, XlsxWriter takes this for its own markup.
        sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:])
    else:
        sheet.write_string(row, column, text)


def _is_long_id(value: object) -> bool:
    """Whether this is a whole number with more than the 15 digits that Excel keeps."""
    return isinstance(value, int | np.integer) and abs(int(value)) >= 10**15
