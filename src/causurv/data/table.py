"""The user's table as a pandas table, whichever library it came from, and finding its columns by name."""

import difflib
import os
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from causurv.errors import InputError, listing
from causurv.input_types import Column, Label

# The columns that number completed tables in mice, SAS, SPSS, Stata's mi and Stata's ice.
_NUMBERINGS = (".imp", "_Imputation_", "Imputation_", "_mi_m", "_mj")
# What a conversion to pandas can raise. Arrow's own errors derive from these.
_FAILURES = (ValueError, TypeError, NotImplementedError, OverflowError)


def fold(label: object) -> str:
    """A name or label without its letter case, stray spaces and Unicode form."""
    return unicodedata.normalize("NFC", " ".join(str(label).split())).casefold()


@dataclass(frozen=True, repr=False)
class CauseColumns:
    """The name of an event column that was made from a 0/1 column for each cause. Their names find it too.

    It holds 0 for no event, and otherwise the place of the cause among `names`, counted from 1.
    """

    names: tuple[Column, ...]

    def __repr__(self) -> str:
        return repr(list(self.names))


@dataclass(frozen=True)
class Table:
    """A table with positions for an index. `labels` keeps the user's own index.

    `value_labels` has, by column, the label of each code in the file that the table came from.
    """

    frame: pd.DataFrame
    labels: pd.Index
    source: Path | None = None
    value_labels: Mapping[Column, Mapping[Label, str]] = field(default_factory=dict)

    @classmethod
    def of(cls, data: object) -> "Table":
        """Accept a pandas, polars or Arrow table, or a path."""
        given = as_pandas(data)
        if len(given) == 0:
            raise InputError("The table is empty: it has no rows. Check the file or the filter that made it.")
        source = given.attrs.get("causurv_source")
        frame = given.reset_index(drop=True)
        frame.attrs = {}  # pandas would copy them at every step.
        return cls(frame, given.index, Path(source) if source else None, given.attrs.get("causurv_labels", {}))

    def find(self, name: Column) -> Column:
        """The column called `name`, or else the only one that differs by case or spaces."""
        if name in self.frame.columns:
            return name
        known = {column: column for column in self.frame.columns}
        known |= {part: column for column in known if isinstance(column, CauseColumns) for part in column.names}
        matches = {known[name]} if name in known else {known[other] for other in known if fold(other) == fold(name)}
        return matches.pop() if len(matches) == 1 else None

    def resolve(self, name: Column, role: str) -> Column:
        """Like `find`, but a missing or repeated column is an error."""
        if name is None or not isinstance(name, Hashable) or isinstance(name, tuple):
            raise InputError(f"{role} must be the name of a column, not a {type(name).__name__}.")
        column = self.find(name)
        if column is None:
            names = {fold(other): other for other in self.frame.columns}
            nearest = difflib.get_close_matches(fold(name), names, n=1, cutoff=0.5)
            hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
            raise InputError(
                f"There is no column {name!r} ({role}).{hint} The columns are {listing(self.frame.columns, 15)}."
            )
        if not isinstance(self.frame.columns.get_loc(column), int):
            raise InputError(f"More than one column is called {column!r} ({role}). Rename or remove one.")
        return column

    def optional(self, name: Column, role: str) -> Column:
        """Resolve a keyword that may be left out."""
        return None if name is None else self.resolve(name, role)

    def system_column(self, name: str) -> Column:
        """A column that another program adds. R puts an X before a name that starts with an underscore."""
        found = self.find(name)
        return self.optional(self.find(f"X{name}") if found is None else found, "imputation column")

    def numberings(self) -> list[Column]:
        """The columns by which imputing programs number their completed tables."""
        return [column for name in _NUMBERINGS if (column := self.system_column(name)) is not None]

    def numbering(self) -> Column:
        """The column that numbers the completed tables, if this is a stack of several."""
        return next((name for name in self.numberings() if self.frame[name].nunique() > 1), None)

    def refuse_stack(self, function: str) -> None:
        """Refuse to read several completed tables as one."""
        if (column := self.numbering()) is not None:
            raise InputError(
                f"Column {column!r} numbers completed tables, which {function} cannot pool. Give one table, or "
                "rename the column if it means something else."
            )

    def take(self, rows: np.ndarray) -> "Table":
        """Select or reorder rows."""
        return replace(self, frame=self.frame.iloc[rows].reset_index(drop=True), labels=self.labels[rows])

    def only(self, columns: Iterable[Column]) -> "Table":
        """Keep the columns in use, with blank text as missing. `None` entries are skipped."""
        used = dict.fromkeys(column for column in columns if column is not None)
        frame = pd.DataFrame({column: _plain(self.frame[column]) for column in used}, self.frame.index, copy=False)
        return replace(self, frame=frame)


def is_list(data: object) -> bool:
    """Whether `data` is several tables."""
    return isinstance(data, list | tuple)


def refuse_imputation(function: str, data: object, missing: str) -> None:
    """For the functions that neither impute nor pool."""
    if missing == "impute":
        raise InputError(
            f"{function} does not take missing='impute', which is for the estimators with baseline covariates. "
            "Fill the values in, or leave those subjects out with missing='drop' (--missing drop)."
        )
    if is_list(data):
        raise InputError(f"{function} does not pool a list of completed tables. Give one table as data.")


def as_pandas(data: object) -> pd.DataFrame:
    """One table of any accepted kind, with its own index and attrs."""
    if isinstance(data, str | os.PathLike):
        from causurv.data.files import read

        return read(data)
    if hasattr(data, "collect") and hasattr(data, "lazy"):
        return as_pandas(data.collect())
    if isinstance(data, pd.DataFrame):
        return data
    if not hasattr(data, "to_pandas"):
        raise InputError(f"data is a {type(data).__name__}. Give a pandas, polars or Arrow table, or a file's path.")
    return _converted(data)


def _converted(table: Any) -> pd.DataFrame:
    """A polars or Arrow table in pandas: all at once, or else column by column."""
    names = getattr(table, "column_names", None) or getattr(table, "columns", None)
    try:
        frame = table.to_pandas()
    except _FAILURES:
        if names is None:
            raise
        columns = table.get_columns() if hasattr(table, "get_columns") else table.columns
        return pd.concat([_converted_column(one) for one in columns], axis=1).set_axis(names, axis=1)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"data is a {type(table).__name__}, which is one column. Give the whole table.")
    return frame


@dataclass(frozen=True)
class _Unreadable:
    """Fills a column whose values have no Python form, so that it is refused only if it is used."""

    kind: str


def _converted_column(column: Any) -> pd.Series:
    """A polars or Arrow column. Types that pandas lacks, such as 128-bit integers, become Python's own values."""
    is_arrow = hasattr(column, "to_pylist")
    with suppress(*_FAILURES):
        return column.to_pandas()
    with suppress(*_FAILURES):
        return pd.Series(column.to_pylist() if is_arrow else column.to_list(), dtype=object)
    return pd.Series([_Unreadable(str(column.type if is_arrow else column.dtype))] * len(column))


def _plain(column: pd.Series) -> pd.Series:
    """Undo the storage choices that make equal data look different."""
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow as pa

        column = _converted_column(pa.array(column)).set_axis(column.index).rename(column.name)
    if column.dtype == object and len(column) and isinstance(first := column.iloc[0], _Unreadable):
        raise InputError(
            f"Column {column.name!r} has the type {first.kind}, with values that pandas cannot hold. Cast it to "
            "numbers, text or ordinary dates."
        )
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_categories([level for level in column.cat.categories if fold(level) == ""])
        if changed := _composed(column.cat.categories):
            merged = dict.fromkeys(changed.get(level, level) for level in column.cat.categories)
            return column.astype(object).replace(changed).astype(pd.CategoricalDtype(list(merged), column.cat.ordered))
        return column
    if pd.api.types.is_float_dtype(column):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), index=column.index, copy=False)
    if column.dtype == object or pd.api.types.is_string_dtype(column):
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind in ("floating", "mixed-integer-float", "decimal"):
            return column.where(column.notna(), np.nan).astype(float)
        if kind in ("integer", "boolean"):
            return column.convert_dtypes()
        if kind == "string":
            labels = column.dropna().unique().tolist()
            if blank := [label for label in labels if not label.strip()]:
                column = column.mask(column.isin(blank))
            if changed := _composed(labels):
                column = column.mask(column.isin(list(changed)), column.map(changed))
    return column


def _composed(labels: Iterable[Label]) -> dict[str, str]:
    """The usual Unicode form of each label that is in another."""
    return {
        label: unicodedata.normalize("NFC", label)
        for label in labels
        if isinstance(label, str) and not unicodedata.is_normalized("NFC", label)
    }
