"""A table as it is printed, in a terminal, on a page or in Word."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import pandas as pd

from causurv.counts import Words
from causurv.display import text

_NAMING = ("time", "start", "cause", "arm", "against", "confounding", "fold", "p")
_ON_ONE_SCALE = (
    *("estimate", "conf_low", "conf_high", "band_low", "band_high", "std_error", "model_std_error", "data"),
    *("min", "1%", "25%", "median", "75%", "99%", "max", "before", "after"),
)
_HEADINGS = {
    "std_error": "SE",
    "model_std_error": "model's SE",
    "conf_low": "lower limit",
    "conf_high": "upper limit",
    "p_value": "p",
    "p_holm": "Holm's p",
    "e_value": "E-value",
    "e_value_limit": "E-value of the limit",
}


class Row(NamedTuple):
    """A "heading" has one cell, which runs across the table. The "nested" rows below it are indented."""

    cells: Sequence[Words]
    kind: Literal["plain", "heading", "nested"] = "plain"


@dataclass(frozen=True)
class Table:
    """The first `keys` columns name a row. They and the `prose` columns are set left, and figures right."""

    header: Sequence[str]
    rows: Sequence[Row]
    keys: int = 1
    caption: str = ""
    notes: Sequence[Words] = ()
    prose: Sequence[str] = ()

    @classmethod
    def of(cls, frame: pd.DataFrame, caption: str = "", most: int | None = None) -> Table:
        """The first `most` rows of a frame, without the columns that apply to none of them."""
        head = frame if most is None else frame.head(most)
        columns = [(str(name), values) for name, values in head.items() if values.notna().any()]
        alike = [values for name, values in columns if name in _ON_ONE_SCALE and pd.api.types.is_float_dtype(values)]
        shared = text.decimals(pd.concat(alike)) if alike else None
        cells = [_cells(name, values, shared if name in _ON_ONE_SCALE else None) for name, values in columns]
        worded = [name in _NAMING or not pd.api.types.is_numeric_dtype(own.infer_objects()) for name, own in columns]
        left_out = _left_out(len(frame) - len(head))
        return cls(
            [name for name, _ in columns],
            [Row(own) for own in zip(*cells)],
            keys=worded.index(False) if False in worded else len(worded) - 1,
            caption=caption,
            notes=[*left_out, *frame.attrs.get("notes", ())],
            prose=[name for (name, _), is_worded in zip(columns, worded) if is_worded],
        )

    @property
    def is_left(self) -> list[bool]:
        """Which columns are set to the left."""
        return [place < self.keys or name in self.prose for place, name in enumerate(self.header)]

    def column(self, place: int) -> list[str]:
        """A column's cells, with two spaces before a nested row's name."""
        body = (row for row in self.rows if row.kind != "heading")
        return ["  " * (row.kind == "nested" and place == 0) + str(row.cells[place]) for row in body]

    def typed(self, piece: Callable[[str, int, str], Words]) -> Table:
        """Each cell after the keys as `piece` makes it, from its column's name, its row's place and its text."""
        rows = []
        for place, row in enumerate(self.rows):
            cells = list(zip(self.header, row.cells))[self.keys :]
            rows.append(
                Row([*row.cells[: self.keys], *(cell and piece(name, place, str(cell)) for name, cell in cells)])
            )
        return replace(self, rows=rows)

    def head(self, most: int) -> Table:
        """The first rows, with a note of the others."""
        return replace(self, rows=self.rows[:most], notes=[*_left_out(len(self.rows) - most), *self.notes])

    def in_words(self) -> Table:
        """With a frame's column names as headings."""
        header, prose = (
            [_HEADINGS.get(name, name.replace("_", " ")) for name in own] for own in (self.header, self.prose)
        )
        return replace(self, header=header, prose=prose)

    def select(self, places: Sequence[int]) -> Table:
        """These columns, which start with the keys."""
        rows = [row if row.kind == "heading" else Row([row.cells[p] for p in places], row.kind) for row in self.rows]
        return replace(self, header=[self.header[place] for place in places], rows=rows)

    def filled(self) -> Table:
        """Without the columns of figures that are empty."""
        return self.select([place for place in range(len(self.header)) if place < self.keys or any(self.column(place))])

    def split(self, widths: Sequence[float], room: float) -> list[Table]:
        """As few parts as fit the room, of about equal width. Each repeats the keys, and the last has the notes."""
        named, figures = list(range(self.keys)), range(self.keys, len(self.header))
        room -= sum(widths[: self.keys])

        def packed(most: int) -> list[list[int]]:
            groups: list[list[int]] = [[]]
            for place in figures:
                if groups[-1] and (len(groups[-1]) == most or sum(widths[p] for p in [*groups[-1], place]) > room):
                    groups.append([])
                groups[-1].append(place)
            return groups

        fullest = packed(len(figures))
        even = packed(math.ceil(len(figures) / len(fullest)))
        parts = [self.select(named + group) for group in (even if len(even) == len(fullest) else fullest)]
        return [*(replace(part, notes=()) for part in parts[:-1]), parts[-1]]


def _left_out(rows: int) -> list[str]:
    return [f"{rows:,} more rows are not shown."] if rows > 0 else []


def _cells(name: str, values: pd.Series, digits: int | None) -> list[str]:
    """A column as text, with one number of decimals."""
    if digits is None and name not in _NAMING and pd.api.types.is_float_dtype(values := values.infer_objects()):
        digits = text.decimals(values)

    def cell(value: object) -> str:
        if pd.isna(value):
            return ""
        if not isinstance(value, float):
            return text.printable(str(value))
        if name.startswith("p_"):
            return text.p_value(value, 4)
        return f"{value:.6g}" if digits is None else text.fixed(value, digits)

    return [cell(value) for value in values.tolist()]
