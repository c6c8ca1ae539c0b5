"""The steps that all file formats share: finding the header, and turning the stored `Cells` into a pandas table."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from causurv.counts import Count
from causurv.data import limits
from causurv.data.files import labels, numerals
from causurv.data.files.missing import Missing, is_text, without_blanks
from causurv.data.files.numerals import Array
from causurv.errors import InputError, listing
from causurv.remarks import warn
from causurv.runtime.threads import thread_map

UNCALCULATED = "#UNCALCULATED!"
_ERRORS = ("#VALUE!", "#REF!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!", UNCALCULATED)
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


@dataclass(frozen=True)
class CellOptions:
    """The keywords of `read` that say what cells mean: `decimal`, `na` and `text`."""

    decimal: str | None
    missing: Missing
    verbatim: tuple[str, ...]

    def is_verbatim(self, name: str) -> bool:
        """Whether the column is to stay as written."""
        return any(labels.fold(name) == labels.fold(other) for other in self.verbatim)


@dataclass(frozen=True)
class Cells:
    """A file's table as stored. In a `typed` file, text that looks like numbers stays text."""

    table: pa.Table
    typed: bool = False
    separator: str | None = None
    value_labels: dict[int, dict[labels.Code, str]] = field(default_factory=dict)  # By the column's position.


def tidy(cells: Cells, options: CellOptions) -> pd.DataFrame:
    """Trim the cells, find the missing ones, type the columns and give each label one spelling."""
    names, stored = cells.table.column_names, cells.table.columns
    _check_names(names, options.verbatim)
    tidied = [not options.is_verbatim(name) for name in names]

    def cleaned(place: int, column: Array) -> Array:
        if _has_categories(column):
            column = column.cast(column.type.value_type)
        return options.missing.removed(column) if tidied[place] else without_blanks(column)

    columns = list(thread_map(lambda pair: cleaned(*pair), enumerate(stored)))
    if cells.separator and all(column.null_count for column in columns):  # Blank rows, but not rows of NA.
        occupied = reduce(pc.or_, (pc.is_valid(without_blanks(column)) for column in stored))
        columns = [column.filter(occupied) for column in columns]
    codes = {place: columns[place] for place in cells.value_labels}
    for place, meanings in cells.value_labels.items():
        columns[place] = labels.decoded(
            codes[place], meanings, names[place], options.missing if tidied[place] else None
        )
    texts = {place: column for place, column in enumerate(columns) if tidied[place] and is_text(column)}
    if cells.typed:
        texts = {place: options.missing.numerals_removed(column, ".") for place, column in texts.items()}
    else:
        texts = _with_numbers(texts, names, options, cells.separator)
    for place, column in texts.items():
        if is_text(column):
            _warn_of_errors(column, names[place])
            column = labels.one_spelling(labels.composed(column), names[place])
        columns[place] = column
    shown = {names[p]: labels.as_shown(cells.value_labels[p], codes[p], columns[p]) for p in codes}
    for place, column in enumerate(stored):
        if _has_categories(column):
            order = cleaned(place, pa.concat_arrays([chunk.dictionary for chunk in column.chunks]))
            order = labels.composed(order) if tidied[place] and is_text(order) else order
            columns[place] = _categorical(columns[place], order, ordered=column.type.ordered)
    frame = _frame(columns, names)
    if shown:
        frame.attrs["causurv_labels"] = shown
    return frame


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """The position of the first of `rows` that is wide enough to name the columns below it."""
    filled = [{place for place, cell in enumerate(row) if cell.strip()} for row in rows]
    if not any(filled):
        raise InputError("the file is empty. Check the export.")
    width = max(map(len, filled))
    candidates = [line for line, cells in enumerate(filled) if len(cells) >= max(min(width, 2), 0.6 * width)]
    line = candidates[0]
    # A title of several cells is narrower than the row of words below it.
    for below in candidates[1:]:
        if len(filled[below]) <= len(filled[line]) or any(_NUMERIC.fullmatch(c.strip()) for c in rows[below]):
            break
        line = below
    cells = [cell.strip() for cell in rows[line] if cell.strip()]
    numeric = [cell for cell in cells if _NUMERIC.fullmatch(cell)]
    if len(numeric) > len(cells) / 2 and len(cells) < 50:
        raise InputError(
            f"line {line + 1} should name the columns but holds numbers: {listing(numeric, 3)}. Add a header "
            "row, or say how many lines are above it with skip= (--skip)."
        )
    if any(_NUMERIC.fullmatch(cell.strip()) for row in rows[:line] if len(row) > 2 for cell in row):
        warn(
            "header_guessed",
            f"Took line {line + 1} as the header and left out the lines above it. Give --skip if that is wrong.",
            line=line + 1,
        )
    return line


def column_names(cells: Sequence[str]) -> list[str]:
    """Trimmed names. A column without one, like R's row names, is called by its position."""
    if len(cells) > limits.FILE_COLUMNS:
        raise InputError(
            f"the file has {len(cells):,} columns; the limit is {limits.FILE_COLUMNS:,}. Store wide data as "
            "a long table of codes and use 'causurv codes'."
        )
    names = [" ".join(unicodedata.normalize("NFC", cell).replace("\ufeff", "").split()) for cell in cells]
    return [name or f"column_{place + 1}" for place, name in enumerate(names)]


def _check_names(names: list[str], wanted: tuple[str, ...]) -> None:
    if not names:
        raise InputError("the table is empty: it has no columns. Check the export.")
    known = {labels.fold(name): name for name in names}
    for name in wanted:
        if labels.fold(name) not in known:
            nearest = difflib.get_close_matches(labels.fold(name), known, n=1, cutoff=0.5)
            hint = f" Did you mean {known[nearest[0]]!r}?" if nearest else ""
            raise InputError(
                f"there is no column {name!r} to read as text.{hint} The columns are {listing(names, 15)}."
            )


def _with_numbers(
    texts: dict[int, Array], names: list[str], options: CellOptions, separator: str | None
) -> dict[int, Array]:
    """The same columns, with those that spell numbers as numbers."""
    texts = {place: numerals.from_full_width(column) for place, column in texts.items()}
    numeric = {place for place, column in texts.items() if numerals.looks_numeric(column)}
    mark = options.decimal or numerals.decimal_mark([(names[p], texts[p]) for p in sorted(numeric)], separator)

    def converted(place: int) -> Array:
        column = options.missing.numerals_removed(texts[place], mark)
        return numerals.as_numbers(column, names[place], mark) if place in numeric else column

    return dict(zip(texts, thread_map(converted, texts)))


def _warn_of_errors(column: Array, name: str) -> None:
    """Among labels, a spreadsheet's error would pass for one more category."""
    if len(errors := column.filter(pc.is_in(column, pa.array(_ERRORS, column.type)))):
        found = pc.unique(errors).to_pylist()
        remedy = "Open the workbook in a spreadsheet program and save it" if UNCALCULATED in found else "Correct them"
        warn(
            "failed_formula_cells",
            f"Column {name!r} has formulas with no result in "
            + Count(len(errors), "row", of=len(column))
            + f", read as the text {listing(found)}. {remedy}, or mark them as missing with na= (--na).",
            column=name,
            rows=len(errors),
        )


def _has_categories(column: Array) -> bool:
    """Whether the column is categorical, with levels that can be tidied: text or plain values, not intervals."""
    if not pa.types.is_dictionary(column.type) or not column.num_chunks:
        return False
    return is_text(column.chunk(0).dictionary) or bool(pa.types.is_primitive(column.type.value_type))


def _categorical(column: Array, order: Array, *, ordered: bool) -> Array:
    """The column as categories again, in the file's own order."""
    levels = pc.unique(order.filter(pc.is_in(order, pc.unique(column)))).drop_null()
    return pa.DictionaryArray.from_arrays(pc.index_in(column, levels).combine_chunks(), levels, ordered=ordered)


def _frame(columns: list[Array], names: list[str]) -> pd.DataFrame:
    """A pandas table, without the columns that have neither a name nor a value."""
    kept = [p for p, column in enumerate(columns) if column.null_count < len(column) or names[p] != f"column_{p + 1}"]
    frame = pa.table([columns[place] for place in kept], names=list(map(str, kept))).to_pandas()
    return frame.set_axis([names[place] for place in kept], axis=1)
