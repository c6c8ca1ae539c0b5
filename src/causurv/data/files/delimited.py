"""Text files: the encoding, the separator and the header. Cells come out as text."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from causurv.data.files import encodings
from causurv.data.files.cells import Cells, column_names, find_header
from causurv.errors import InputError
from causurv.remarks import warn

_DECLARED = re.compile(rb'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_SEPARATORS = "\t;|,"
_SNIFFED_ROWS = 100


def read(content: bytes, sep: str | None, encoding: str | None, skip: int | None) -> Cells:
    """The file's cells as text."""
    content = encodings.as_utf8(content, encoding).removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    first = _after_lines(content, 0, skip or 0)
    if declared := _DECLARED.match(content, first):
        sep, first = sep or declared[1].decode("latin-1"), declared.end()
    head = content[first : first + 2**22].decode(errors="ignore")
    sep = {"\\t": "\t", "tab": "\t"}.get(sep or "", sep) or _separator(head)
    if len(sep) != 1 or not sep.isascii() or sep in '"\n':
        raise InputError(f"sep={sep!r} cannot be used. Give one character, such as ',', ';' or 'tab'.")
    rows, ends = _rows(head, sep)
    line = 0 if skip is not None and rows and rows[0] else find_header(rows)
    cells = rows[line]
    widths = {len(row) for row in rows[line + 1 : -1] or rows[line + 1 :] if any(row)}
    if widths == {len(cells) + 1}:
        ends_blank = not any(row[-1].strip() for row in rows[line + 1 :] if row)
        if ends_blank:
            cells = [*cells, ""]
        elif sep != "," and _has_row_names(rows[line + 1 :]):
            cells = ["", *cells]
    elif widths == {len(cells) - 1} and not cells[-1].strip():
        cells = cells[:-1]
    return Cells(_parse(content, _after_lines(content, first, ends[line]), sep, column_names(cells)), separator=sep)


def _after_lines(content: bytes, offset: int, lines: int) -> int:
    """The offset that many lines further on. The body is never copied, which is most of the speed."""
    for _ in range(min(lines, len(content))):
        offset = content.find(b"\n", offset) + 1 or len(content)
    return offset


def _has_row_names(rows: list[list[str]]) -> bool:
    """R's write.table names every column but the first, which numbers the rows.

    Among commas the same picture can come from an unquoted decimal comma, so there it is an error.
    """
    first = [row[0] for row in rows if row]
    return all(cell.isdigit() for cell in first) and len(set(first)) == len(first)


def _rows(head: str, sep: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the number of lines up to the end of each."""
    reader = csv.reader(io.StringIO(head), delimiter=sep, skipinitialspace=sep != "\t")
    try:
        found = [(row, reader.line_num) for row in itertools.islice(reader, _SNIFFED_ROWS)]
    except csv.Error:
        raise InputError(
            f"line {reader.line_num} is inside a cell that never ends. Look above it for an unclosed quote."
        ) from None
    return [row for row, _ in found], [end for _, end in found]


def _separator(head: str) -> str:
    """The separator that gives most rows the same number of cells."""

    def evidence(sep: str) -> tuple[float, int]:
        try:
            widths = Counter(len(row) for row in _rows(head, sep)[0] if any(row))
        except InputError:
            return 0, 0
        width, rows = max(widths.items(), key=lambda pair: pair[::-1], default=(1, 0))
        return (rows / widths.total() if width > 1 else 0), width

    scores = {sep: evidence(sep) for sep in _SEPARATORS}
    best = max(_SEPARATORS, key=scores.__getitem__)
    if scores[best][0] == 0 and evidence(" ")[0] > 0.9:
        raise InputError("no commas, semicolons or tabs separate the columns. Name the separator with --sep.")
    return best if scores[best][0] else ","


def _parse(content: bytes, first: int, sep: str, names: list[str]) -> pa.Table:
    """Parse the rows that start at offset `first`."""
    keys = [str(place) for place in range(len(names))]
    if not re.compile(rb"\S").search(content, first):
        raise InputError("the table is empty: it has a header but no rows. Check the export.")
    quoted = content.find(b'"', first) >= 0
    if quoted and sep != " " and content.find(f'{sep} "'.encode(), first) >= 0:
        padding = rb'("(?:[^"]|"")*")|(?<=' + re.escape(sep.encode()) + rb') +(?=")'
        content = content[:first] + re.sub(padding, lambda found: found[1] or b"", content[first:])
    ragged: list[pyarrow.csv.InvalidRow] = []

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.replace(sep, "").strip():
            return "skip"
        ragged.append(row)
        return "error"

    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(content).slice(first)),
            pyarrow.csv.ReadOptions(column_names=keys, block_size=2**24, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=sep, newlines_in_values=quoted, invalid_row_handler=on_ragged),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid as error:
        if not ragged:
            raise InputError(f"the rows cannot be read ({error}). Look for an unclosed quote.") from None
        row = ragged[0]
        line = 2 + content.count(b"\n", 0, max((content + b"\n").find(f"\n{row.text}\n".encode(), first - 1), 0))
        raise InputError(
            f"line {line} has {row.actual_columns} cells but the header has {len(names)}: {row.text[:80]!r}. "
            "Remove notes below the table and quote cells that hold the separator, or give --sep or --skip."
        ) from None
    if quoted:
        _check_quotes(table, sep, unclosed=content.count(b'"', first) % 2 == 1)
    return table.rename_columns(names)


def _check_quotes(table: pa.Table, sep: str, *, unclosed: bool) -> None:
    """A stray quote joins rows into one cell without upsetting the count of cells."""
    for number, column in enumerate(table.columns, 1):
        cells = column.filter(pc.match_substring(column, "\n"))
        if len(joined := cells.filter(pc.greater_equal(pc.count_substring(cells, sep), table.num_columns - 1))):
            start, doubt = joined[0].as_py()[:40], "seems to run over whole rows."
            if unclosed:
                raise InputError(f"the cell that starts {start!r} {doubt} Close or remove the quote in front of it.")
            warn(  # The cell is not quoted, since the rows in it have their subjects' ids.
                "quote_over_rows",
                f"A cell in column {number} {doubt} If it is not one long text, remove the quotes around it, or rows "
                "are lost.",
                start=start,
            )
