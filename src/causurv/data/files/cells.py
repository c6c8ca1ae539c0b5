"""From cells of text to typed columns: spaces, missing values, decimal marks and letter case."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from causurv.errors import InputError, listing, warn
from causurv.runtime.threads import thread_map

_MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NAN", "NULL", "null", "<NA>")
_SPACES = " \t\n\r\u00a0\u2007\u202f\u3000\u200b\ufeff"
_GROUPS = "[ '\u2019\u00a0\u202f]"
_NUMERIC = rf"^[-+\x{{2212}}]?([0-9.,]|{_GROUPS})*[0-9][.,]?([eE][-+]?[0-9]+)?$"
_MOST_LABELS = 50


@dataclass(frozen=True)
class Dialect:
    """What the user said about the cells."""

    decimal: str | None
    missing: tuple[str, ...]
    verbatim: tuple[str, ...]


def tidy(table: pa.Table, dialect: Dialect, *, typed: bool = False, point_in_doubt: bool = False) -> pd.DataFrame:
    """Clean a table of cells. In a `typed` file, text that looks like numbers stays text."""
    verbatim = {name.strip().casefold() for name in dialect.verbatim}
    names = table.column_names
    if not names:
        raise InputError("the table is empty: it has no columns. Check the export.")
    marks = [None if name.casefold() in verbatim else dialect.missing for name in names]
    columns = list(thread_map(lambda pair: _trimmed(*pair), zip(table.columns, marks)))
    if not typed and all(column.null_count for column in columns):  # Blank rows, but not rows of NA.
        occupied = reduce(pc.or_, (pc.is_valid(_trimmed(column, None)) for column in table.columns))
        columns = [column.filter(occupied) for column in columns]
    loose = [p for p, name in enumerate(names) if _is_text(columns[p]) and name.casefold() not in verbatim]
    if not typed:
        numeric = [place for place in loose if _looks_numeric(columns[place])]
        mark = dialect.decimal or _decimal_mark({names[p]: columns[p] for p in numeric}, point_in_doubt)
        for place, column in zip(numeric, thread_map(lambda p: _as_numbers(columns[p], mark), numeric)):
            columns[place] = column
    for place in loose:
        if _is_text(columns[place]):
            columns[place] = _one_spelling(columns[place], names[place])
    kept = [
        place
        for place, column in enumerate(columns)
        if column.null_count < len(column) or names[place] != f"column_{place + 1}"
    ]
    frame = pa.table([columns[place] for place in kept], names=list(map(str, kept))).to_pandas()
    return frame.set_axis([names[place] for place in kept], axis=1)


def _is_text(column: Any) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def _trimmed(column: Any, missing: tuple[str, ...] | None) -> Any:
    """Without stray spaces, and null where missing. With `missing=None` only empty cells are."""
    if _is_text(column):
        column = pc.utf8_trim(column, _SPACES)
        absent = pc.is_in(column, pa.array([""] if missing is None else [*_MISSING, *missing], column.type))
    elif missing and (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
        codes = pd.to_numeric(pd.Series(missing), errors="coerce").dropna().astype(float)
        absent = pc.is_in(column.cast(pa.float64(), safe=False), pa.array(codes))
    else:
        return column
    return pc.if_else(absent, None, column) if pc.any(absent).as_py() else column


def _matching(column: Any, pattern: str) -> Any:
    return column.filter(pc.match_substring_regex(column, pattern))


def _looks_numeric(column: Any) -> bool:
    head = (column.drop_null() if column.null_count else column)[:1000]
    return len(_matching(head, _NUMERIC)) == len(head)


def _written_with(mark: str) -> str:
    """A number with this decimal mark, and thousands grouped or not."""
    other = "," if mark == "." else r"\."
    whole = rf"([0-9]*|[1-9][0-9]{{0,2}}(({other}|{_GROUPS})[0-9]{{3}})+)"
    return rf"^[-+\x{{2212}}]?{whole}([{mark}][0-9]*)?([eE][-+]?[0-9]+)?$"


def _decimal_mark(columns: dict[str, Any], point_in_doubt: bool) -> str:
    """The mark that some cell proves. '1,234' proves nothing, nor does '1.234' among semicolons."""
    if not point_in_doubt and not any(pc.any(pc.match_substring(c, ",")).as_py() for c in columns.values()):
        return "."
    proof: dict[str, tuple[str, str]] = {}
    doubt = None
    for name, column in columns.items():
        marked = pc.unique(_matching(column, "[.,]"))
        point, comma = (pc.match_substring_regex(marked, _written_with(mark)) for mark in ".,")
        if not pc.all(pc.or_(point, comma)).as_py():
            continue  # Dates, codes or lists of numbers.
        for mark, only in ((".", pc.and_not(point, comma)), (",", pc.and_not(comma, point))):
            if len(found := marked.filter(only)):
                proof.setdefault(mark, (name, found[0].as_py()))
        if len(found := marked.filter(pc.and_(point, comma))):
            doubt = doubt or (name, found[0].as_py())
    remedy = "Name the decimal mark with decimal=',' or decimal='.' (--decimal)."
    if len(proof) == 2:
        cells = " and ".join(f"{cell!r} in column {name!r}" for name, cell in proof.values())
        raise InputError(f"numbers are written with both decimal marks: {cells}. {remedy}")
    if not proof and doubt:
        raise InputError(f"{doubt[1]!r} in column {doubt[0]!r} is ambiguous: a decimal or thousands? {remedy}")
    return next(iter(proof), ".")


def _as_numbers(column: Any, mark: str) -> Any:
    """The column as integers or floats, or unchanged if that would lose or misread anything."""
    plain = column
    numbers = _cast(plain) if mark == "." else None
    if numbers is None:
        if pc.all(pc.match_substring_regex(column, _written_with(mark))).as_py() is False:
            return column
        plain = pc.replace_substring_regex(column, rf"{_GROUPS}|{',' if mark == '.' else '[.]'}|^\+", "")
        plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "\u2212", "-")
        if (numbers := _cast(plain)) is None:
            return column
    if pa.types.is_integer(numbers.type):
        padded = pc.any(pc.and_(pc.starts_with(plain, "0"), pc.not_equal(numbers, 0))).as_py()
        # Ids such as 007 and 7 are different ids.
        return column if padded and len(pc.unique(numbers)) < len(pc.unique(column)) else numbers
    too_long = (pc.max(pc.abs(numbers)).as_py() or 0) > 2**53 and pc.all(pc.utf8_is_digit(plain)).as_py()
    return column if too_long else numbers


def _cast(column: Any) -> Any:
    try:
        numbers = column.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    if 0 < numbers.null_count == len(numbers) or not pc.all(pc.equal(pc.floor(numbers), numbers)).as_py():
        return numbers
    return numbers.cast(pa.int64()) if (pc.max(pc.abs(numbers)).as_py() or 0) <= 2**53 else numbers


def _one_spelling(column: Any, name: str) -> Any:
    """Give labels that differ only by case or spaces their most common spelling. Ids are left alone."""
    counts = pc.value_counts(column.drop_null())
    if len(counts) > min(4 * _MOST_LABELS, len(column) / 2):
        return column
    spellings: dict[str, list[str]] = {}
    for entry in sorted(counts.to_pylist(), key=lambda entry: (-entry["counts"], entry["values"])):
        spellings.setdefault(" ".join(entry["values"].split()).casefold(), []).append(entry["values"])
    mixed = [group for group in spellings.values() if len(group) > 1]
    if not mixed or len(spellings) > _MOST_LABELS:
        return column
    warn(
        f"In column {name!r}, {listing(mixed[0])} were read as one label. To keep letter case, list the "
        "column in text= (--text)."
    )
    pairs = [(label, group[0]) for group in spellings.values() for label in group]
    written, meant = (pa.array(side, column.type) for side in zip(*pairs))
    return meant.take(pc.index_in(column, written))
