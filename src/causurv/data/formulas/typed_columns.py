"""The columns as conditions and users' functions see them, so that a comparison means what its author meant.

Ordered categories compare in their order, labelled codes by code or by label, and booleans are booleans.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from causurv.data.columns import coding
from causurv.data.table import Table, fold
from causurv.errors import InputError, listing
from causurv.input_types import Column, Label

_Comparison = Callable[[Any, Any], Any]


def typed(column: pd.Series, named: coding.ValueLabels) -> pd.Series:
    """A column that `Table.only` has tidied, as booleans, numbers, dates or categories. Labels go by their codes."""
    if coding.is_numeric(column):
        kind = bool if pd.api.types.is_bool_dtype(column) else int if pd.api.types.is_integer_dtype(column) else float
        return column.astype(float if column.hasnans else kind)
    if column.dtype.kind in "mM":
        return column
    codes, labels = coding.levels(column)
    code_of = {label: _code(label, named) for label in [*named.values(), *labels]} if named else {}
    if code_of and not np.isnan(list(code_of.values())).any():
        levels = sorted(code_of, key=code_of.__getitem__)
        return column.astype(object).astype(pd.CategoricalDtype(pd.Index(levels, dtype=object), ordered=True))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if labels and {fold(label) for label in labels} <= {"true", "false"}:
        meanings = np.array([*(fold(one) == "true" for one in labels), np.nan])
        return pd.Series(meanings[codes]).astype(float if column.hasnans else bool)
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object)))


def _code(level: Label, named: coding.ValueLabels) -> float:
    """The number that a level stands for, or NaN. Among labels, a code without one is written as text."""
    code = next((code for code, label in named.items() if label == level), level)
    return float(pd.to_numeric(code, errors="coerce")) if isinstance(code, str | Real) else np.nan


@dataclass
class Usage:
    """What a condition did: the columns that it read, levels that they lack, and text that it put in order."""

    read: dict[Column, None] = field(default_factory=dict)
    unknown: dict[Column, dict[Label, None]] = field(default_factory=dict)
    alphabetical: dict[Column, None] = field(default_factory=dict)


@dataclass(frozen=True)
class _Levels:
    """The comparisons of one column with plain values. A column of numbers has no `levels`."""

    name: Column
    levels: list[Label] | None
    ordered: bool
    named: coding.ValueLabels
    usage: Usage
    _answers: dict[tuple[Label, _Comparison, Label], bool] = field(default_factory=dict)

    @classmethod
    def of(cls, table: Table, name: Column, usage: Usage) -> "_Levels":
        column, named = table.frame[name], table.value_labels.get(name, {})
        if isinstance(column.dtype, pd.CategoricalDtype):
            return cls(name, column.cat.categories.tolist(), column.cat.ordered, named, usage)
        return cls(name, None, True, named or ({0: "false", 1: "true"} if column.dtype == bool else {}), usage)

    def number(self, other: object) -> object:
        """What a column of numbers is compared with: for a label, its code."""
        if not isinstance(other, str):
            return other
        if (place := coding.match(other, list(self.named.values()))) is None:
            choices = f", or with one of its labels {listing(self.named.values(), 12)}" if self.named else ""
            raise InputError(f"Column {self.name!r} holds numbers, and not {other!r}. Compare it with one{choices}.")
        return list(self.named)[place]

    def holds(self, level: Label, compare: _Comparison, other: Label) -> bool:
        """Compare one of the column's values."""
        if (key := (level, compare, other)) not in self._answers:
            self._answers[key] = bool(self._holds(level, compare, other))
        return self._answers[key]

    def _holds(self, level: Label, compare: _Comparison, other: Label) -> object:
        if self.levels is None:
            return compare(level, self.number(other))
        meant = [self.levels[place] for place in coding.matches(other, self.levels, self.named)]
        if compare in (operator.eq, operator.ne):
            if not meant and not pd.isna(other):
                self.usage.unknown.setdefault(self.name, {})[other] = None
            return compare(level in meant, True)
        by_rank = self.ordered and meant and not self.named
        if isinstance(other, Real) and not by_rank and not np.isnan(code := _code(level, self.named)):
            return compare(code, other)
        if self.ordered and meant:
            return compare(self.levels.index(level), self.levels.index(meant[0]))
        if self.ordered or not isinstance(other, str):
            raise InputError(
                f"Column {self.name!r} has no level {other!r} to compare with. Its levels are "
                f"{listing(self.levels, 12)}: name one of them, or convert the column to numbers."
            )
        self.usage.alphabetical[self.name] = None
        return compare(str(level), other)

    def truth(self) -> list[int] | None:
        """0 or 1 for each level, if they say no and yes."""
        return coding.truth(self.levels or [], self.named)


class _Compares:
    """Sends the six comparisons to `_compare`."""

    def _compare(self, compare: _Comparison, other: Any) -> Any:
        raise NotImplementedError

    def __eq__(self, other: object) -> Any:
        return self._compare(operator.eq, other)

    def __ne__(self, other: object) -> Any:
        return self._compare(operator.ne, other)

    def __lt__(self, other: object) -> Any:
        return self._compare(operator.lt, other)

    def __le__(self, other: object) -> Any:
        return self._compare(operator.le, other)

    def __gt__(self, other: object) -> Any:
        return self._compare(operator.gt, other)

    def __ge__(self, other: object) -> Any:
        return self._compare(operator.ge, other)


class _Cell(_Compares):
    """One value of a column that has levels or labels."""

    plain: Label
    levels: _Levels

    def _compare(self, compare: _Comparison, other: Any) -> bool:
        return self.levels.holds(self.plain, compare, plain(other))

    def __hash__(self) -> int:
        return hash(self.plain)


class _Text(_Cell, str):
    def __bool__(self) -> bool:
        meanings = self.levels.truth()
        return len(self) > 0 if meanings is None else bool(meanings[(self.levels.levels or []).index(self.plain)])


class _Code(_Cell, float):
    pass


def plain(value: object) -> Any:
    """A row's value as the table has it."""
    return value.plain if isinstance(value, _Cell) else value


class _Column(_Compares, pd.Series):
    """A whole column. Whatever is computed from it is an ordinary Series."""

    _levels: _Levels

    def _compare(self, compare: _Comparison, other: Any) -> pd.Series:
        own, levels = pd.Series(self), self._levels
        if pd.api.types.is_list_like(other):
            other = pd.Series(other, index=own.index)
            if levels.levels is None or (levels.ordered and own.dtype == other.dtype):
                return compare(own, other)
            if compare not in (operator.eq, operator.ne):
                levels.usage.alphabetical[levels.name] = None
            return compare(own.astype(object), other.astype(object))
        if levels.levels is None:
            return compare(own, levels.number(other) if coding.is_numeric(own) else other)
        answers = [*(levels.holds(level, compare, other) for level in levels.levels), compare is operator.ne]
        return pd.Series(np.array(answers)[own.cat.codes], index=own.index)

    def isin(self, values: Iterable[Label]) -> pd.Series:
        found = pd.Series(False, index=self.index)
        for value in [values] if isinstance(values, str) else values:
            found |= self == value
        return found

    def __add__(self, other: object) -> pd.Series:
        """Booleans add up as numbers, where pandas would take either."""
        return pd.Series(self, dtype=int if self.dtype == bool else None) + other

    def __sub__(self, other: object) -> pd.Series:
        return pd.Series(self, dtype=int if self.dtype == bool else None) - other


def truth(values: object) -> np.ndarray | None:
    """Booleans, if the values are those, 0 and 1, or a column of no and yes."""
    if isinstance(values, _Column) and (meanings := values._levels.truth()):
        return np.array([*meanings, 0], dtype=bool)[values.cat.codes]
    array = np.asarray(values)
    return array == 1 if array.dtype.kind in "biuf" and ((array == 0) | (array == 1)).all() else None


class TypedRows(pd.DataFrame):
    """A table of typed columns that notes what is asked of them."""

    _table: Table
    _usage: Usage

    @classmethod
    def of(cls, table: Table, usage: Usage) -> "TypedRows":
        """Changing these rows does not change the table."""
        rows = cls(table.frame.copy())
        object.__setattr__(rows, "_table", table)  # pandas would take a new attribute for a column.
        object.__setattr__(rows, "_usage", usage)
        return rows

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        if isinstance(key, list):
            self._usage.read.update(dict.fromkeys(name for name in key if name in self._table.frame))
        if not isinstance(found, pd.Series) or key not in self._table.frame:
            return found
        self._usage.read[key] = None
        if found.dtype != self._table.frame[key].dtype:
            return found
        column = _Column(found)
        column._levels = _Levels.of(self._table, key, self._usage)
        return column


class _TypedRow(dict[Column, object]):
    """One row, read as `row["level"]` or `row.level`."""

    def __init__(self, values: Iterable[tuple[Column, object]], levels: dict[Column, _Levels], usage: Usage) -> None:
        super().__init__(values)
        self._levels, self._usage = levels, usage

    def __getitem__(self, name: Column) -> object:
        value = super().__getitem__(name)
        self._usage.read[name] = None
        if name not in self._levels or not isinstance(value, str | int | float) or value != value:
            return value
        cell = _Text(value) if isinstance(value, str) else _Code(value)
        cell.plain, cell.levels = value, self._levels[name]
        return cell

    def get(self, name: Column, default: object = None) -> object:
        return self[name] if name in self else default  # noqa: SIM401

    def __getattr__(self, name: str) -> object:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


def each_row(table: Table, usage: Usage) -> Iterator[_TypedRow]:
    """The table's rows, one at a time."""
    frame = table.frame
    labelled = [name for name in frame if frame[name].dtype == "category" or name in table.value_labels]
    levels = {name: _Levels.of(table, name, usage) for name in labelled}
    for values in frame.itertuples(index=False, name=None):
        yield _TypedRow(zip(frame.columns, values), levels, usage)
