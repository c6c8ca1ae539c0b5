"""Files with typed cells: workbooks, Parquet and the statistical packages' formats."""

import datetime
import io
import tempfile
from pathlib import Path
from typing import Any

import pyarrow as pa

from causurv.data.files.header import column_names, find_header
from causurv.errors import InputError, listing

_DAMAGED = "the file cannot be read ({}). It may be damaged or locked with a password; export it again."


def arrow(content: bytes) -> pa.Table:
    """A Parquet or Arrow file."""
    import pyarrow.parquet

    source = pa.BufferReader(content)
    try:
        parquet = content.startswith(b"PAR1")
        table = pyarrow.parquet.ParquetFile(source).read() if parquet else pa.ipc.open_file(source).read_all()
    except (pa.ArrowException, OSError) as error:
        raise InputError(_DAMAGED.format(error)) from None
    return table.rename_columns(column_names(table.column_names))


def workbook(content: bytes, sheet: str | int | None, skip: int | None, decimal: str | None) -> pa.Table:
    """One sheet of a workbook. Columns of numbers stay numbers; the rest become text."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        name = _choose_sheet(book, sheet)
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)[skip or 0 :]
    except CalamineError as error:
        raise InputError(_DAMAGED.format(error)) from None
    head = [[_text(cell, None) for cell in row] for row in rows[:100]]
    line = 0 if skip is not None and rows else find_header(head)
    if len(rows) == line + 1:
        raise InputError("the table is empty: it has a header but no rows. Check the export.")
    return pa.table([_column(cells, decimal) for cells in zip(*rows[line + 1 :])], names=column_names(head[line]))


def _choose_sheet(book: Any, sheet: str | int | None) -> str:
    names: list[str] = book.sheet_names
    if sheet is None:
        used = [name for name in names if book.get_sheet_by_name(name).height > 1] or names[:1]
        if len(used) == 1:
            return used[0]
    elif sheet in names:
        return str(sheet)
    elif str(sheet).isdigit() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(f"the workbook has the sheets {listing(names, 20)}. Choose one with sheet= (--sheet).")


def statistical(content: bytes, kind: str, path: Path, encoding: str | None) -> pa.Table:
    """A Stata, SAS or SPSS file, with value labels in place of their codes."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            "Stata, SAS and SPSS files need an optional reader. Install it with: pip install pyreadstat "
            "(the extra 'readstat')."
        ) from None
    options: dict[str, Any] = {"encoding": encoding} if encoding and kind != "por" else {}
    catalogues = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")] if kind == "sas7bdat" else []
    if catalogue := next((file for file in catalogues if file.is_file()), None):
        options["catalog_file"] = str(catalogue)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "data"
        copy.write_bytes(content)
        try:
            frame, meta = getattr(pyreadstat, f"read_{kind}")(str(copy), **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            raise InputError(_DAMAGED.format(error)) from None
    columns = []
    for name in frame.columns:
        labels = meta.variable_value_labels.get(name, {})
        cells = frame[name].astype(object).where(frame[name].notna(), "")
        if labels or frame[name].dtype.kind not in "fiM":
            columns.append(_column([labels.get(cell, cell) for cell in cells], None))
        else:
            columns.append(pa.array(frame[name]))
    return pa.table(columns, names=column_names(list(frame.columns)))


def _column(cells: Any, decimal: str | None) -> pa.Array:
    if all(type(cell) in (int, float) or cell == "" for cell in cells):
        return pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())
    return pa.array([_text(cell, decimal) for cell in cells], pa.string())


def _text(cell: Any, decimal: str | None) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell).replace(".", decimal or ".")
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
