"""Files with typed columns: Parquet, Arrow and the statistical packages' formats."""

import codecs
import datetime
import re
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from causurv.data.files import encodings
from causurv.data.files.cells import Cells, column_names
from causurv.data.files.labels import usable
from causurv.data.files.numerals import Array
from causurv.data.files.sources import DAMAGED, choose_table
from causurv.errors import InputError

_XPORT_PARTS = re.compile(rb"HEADER RECORD\*{7}(MEMBER |MEMBV8 |LIBRARY|LIBV8  ) HEADER RECORD!{7}")
_ICONV_NAMES = {"mac-roman": "MACINTOSH", "utf-8-sig": "UTF-8"}


def arrow(content: bytes, encoding: str | None) -> Cells:
    """A Parquet or Arrow file."""
    import pyarrow.parquet

    source = pa.BufferReader(content)
    try:
        if content.startswith(b"PAR1"):
            file = pyarrow.parquet.ParquetFile(source)
            names, table = column_names(file.schema_arrow.names), file.read()
        else:
            file = pa.ipc.open_file(source)
            names, table = column_names(file.schema.names), file.read_all()
    except (pa.ArrowException, OSError, TypeError) as error:  # pandas raises the last for its own types.
        raise InputError(DAMAGED.format(error)) from None
    return Cells(pa.table([_plain_text(column, encoding) for column in table.columns], names=names), typed=True)


def _plain_text(column: Array, encoding: str | None) -> Array:
    """Text as ordinary strings, where a writer stored it as views or as bytes."""
    if pa.types.is_string_view(column.type):
        return pa.chunked_array([column.to_pylist()], pa.large_string())
    if pa.types.is_dictionary(column.type) and pa.types.is_string_view(column.type.value_type):
        chunks = [
            pa.DictionaryArray.from_arrays(chunk.indices, chunk.dictionary.to_pylist(), ordered=column.type.ordered)
            for chunk in column.chunks
        ]
        return pa.chunked_array(chunks) if chunks else column
    if pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type):
        try:
            cells = [None if cell is None else cell.decode(encoding or "utf-8") for cell in column.to_pylist()]
        except UnicodeError:
            return column
        return pa.chunked_array([cells], pa.large_string())
    return column


def statistical(content: bytes, kind: str, path: Path, encoding: str | None, sheet: str | int | None) -> Cells:
    """A Stata, SAS or SPSS file, with its value labels."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "data"
        copy.write_bytes(_member(content, sheet) if kind == "xport" else content)
        frame, meta = _decoded(copy, kind, encoding)
    labels = meta.variable_value_labels
    catalogues = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")] if kind == "sas7bdat" else []
    if catalogue := next((file for file in catalogues if file.is_file()), None):
        formats = _decoded(catalogue, "sas7bcat", encoding)[1].value_labels
        labels = {name: formats.get(form, {}) for name, form in meta.variable_to_label.items()}
    columns = [_column(frame[name]) for name in frame.columns]
    named = [usable(labels.get(name, {}), column) for name, column in zip(frame.columns, columns)]
    table = pa.table(columns, names=column_names(list(frame.columns)))
    return Cells(table, typed=True, value_labels={place: found for place, found in enumerate(named) if found})


def _member(content: bytes, sheet: str | int | None) -> bytes:
    """A transport file with only the chosen table. The reader would take later tables for rows of the first."""
    parts = [part for part in _XPORT_PARTS.finditer(content) if part.start() % 80 == 0]
    ends = [*(part.start() for part in parts[1:]), len(content)]
    members = [(part, end) for part, end in zip(parts, ends) if part[1].startswith(b"MEM")]
    if not members:
        return content
    names = [
        content[part.start() + 168 : part.start() + (200 if b"V8" in part[1] else 176)].decode("latin-1").strip()
        for part, _ in members
    ]
    part, end = members[choose_table(names, sheet, "the transport file has the tables") if len(names) > 1 else 0]
    return content[: members[0][0].start()] + content[part.start() : end]


def _decoded(file: Path, kind: str, encoding: str | None) -> tuple[pd.DataFrame, Any]:
    """The file in the encoding that was given or that it declares, or else in the likeliest code page."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            "Stata, SAS and SPSS files need an optional reader. Install it with: pip install pyreadstat "
            "(the extra 'readstat')."
        ) from None
    failures = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError)
    reader = getattr(pyreadstat, f"read_{kind}")

    def read(encoding: str | None) -> Any:
        name = codecs.lookup(encoding).name if encoding and kind != "por" else None
        options = {"encoding": _ICONV_NAMES.get(name, name)} if name else {}
        if kind != "sas7bcat":
            column_names(reader(str(file), metadataonly=True, **options)[1].column_names)  # Too many?
        return reader(str(file), **options)

    try:
        frame, meta = read(encoding)
    except failures as error:
        try:
            frame, meta = read("latin-1")  # Any bytes are Latin-1, so only a damaged file fails.
        except failures:
            raise InputError(DAMAGED.format(error)) from None
        try:
            frame, meta = read(encoding or encodings.guess(_words(frame, meta).encode("latin-1", "ignore")))
        except failures:
            raise encodings.invalid(encoding or "any code page tried", error) from None
    return frame, meta


def _words(frame: pd.DataFrame, meta: Any) -> str:
    words = [*frame.columns, *(meta.column_labels or [])]
    words += [label for labels in meta.value_labels.values() for label in labels.values()]
    words += [cell for name in frame.columns if frame[name].dtype.kind == "O" for cell in frame[name].unique()]
    return "\n".join(word for word in words if isinstance(word, str))


def _column(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "fiM":
        return pa.array(column)
    cells = column.astype(object).where(column.notna(), None).tolist()
    if all(cell is None or type(cell) in (int, float) for cell in cells):
        return pa.array([None if cell is None else float(cell) for cell in cells], pa.float64())
    texts = [cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else cell for cell in cells]
    return pa.array([None if text is None else str(text) for text in texts], pa.string())
