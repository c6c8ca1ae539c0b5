"""The user's table, and finding its columns by name."""

import difflib
import os
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from causurv.data.files import read
from causurv.errors import InputError, choose, count, listing, warn


def fold(label: object) -> str:
    """A name or label without its letter case and stray spaces."""
    return " ".join(str(label).split()).casefold()


@dataclass(frozen=True)
class Table:
    """A table with positions for an index. `labels` keeps the user's own index."""

    frame: pd.DataFrame
    labels: pd.Index
    source: Path | None = None

    @classmethod
    def of(cls, data: Any) -> "Table":
        """Accept a pandas, polars or Arrow table, or a path."""
        if isinstance(data, str | os.PathLike):
            data = read(data)
        elif hasattr(data, "collect") and hasattr(data, "lazy"):
            return cls.of(data.collect())
        elif not isinstance(data, pd.DataFrame):
            if not hasattr(data, "to_pandas"):
                raise InputError(
                    f"data is a {type(data).__name__}. Give a pandas, polars or Arrow table, or a file's path."
                )
            data = data.to_pandas()
        if len(data) == 0:
            raise InputError("The table is empty: it has no rows. Check the file or the filter that made it.")
        source = data.attrs.get("causurv_source")
        return cls(data.reset_index(drop=True), data.index, Path(source) if source else None)

    def find(self, name: Hashable) -> Any | None:
        """The column called `name`, or else the only one that differs by case or spaces."""
        if name in self.frame.columns:
            return name
        matches = {column for column in self.frame.columns if fold(column) == fold(name)}
        return matches.pop() if len(matches) == 1 else None

    def resolve(self, name: Any, role: str) -> Any:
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

    def optional(self, name: Any, role: str) -> Any | None:
        """Resolve a keyword that may be left out."""
        return None if name is None else self.resolve(name, role)

    def take(self, rows: np.ndarray) -> "Table":
        """Select or reorder rows."""
        return replace(self, frame=self.frame.iloc[rows].reset_index(drop=True), labels=self.labels[rows])

    def only(self, columns: Iterable[Any]) -> "Table":
        """Keep the columns in use, with blank text as missing. `None` entries are skipped."""
        used = dict.fromkeys(column for column in columns if column is not None)
        frame = pd.DataFrame({column: _plain(self.frame[column]) for column in used}, index=self.frame.index)
        return replace(self, frame=frame)

    def complete(self, gaps: pd.DataFrame, missing: str, subject: Any = None) -> tuple["Table", np.ndarray, int]:
        """Refuse or drop the subjects with a gap. Returns the table, its rows and the number dropped."""
        choose("missing", missing, ["raise", "drop"])
        incomplete = gaps.to_numpy().any(axis=1)
        if not incomplete.any():
            return self, np.arange(len(incomplete)), 0
        where = ", ".join(f"{name!r} ({count(int(n), 'row')})" for name, n in gaps.sum().items() if n)
        if missing == "raise":
            raise InputError(
                f"Missing values in {where}. Fill them in, or leave those subjects out with "
                "missing='drop' (--missing drop)."
            )
        dropped = int(incomplete.sum())
        if subject is not None:
            ids = self.frame[subject]
            affected = ids[incomplete].unique()
            incomplete, dropped = ids.isin(affected).to_numpy(), len(affected)
        if incomplete.all():
            raise InputError(f"Every subject has a missing value: {where}. Leave out the emptiest column.")
        warn(
            f"Dropped {count(dropped, 'subject')} with missing values in {where}. The estimates describe "
            "the remaining subjects; impute the values if those differ from the rest."
        )
        kept = np.flatnonzero(~incomplete)
        return self.take(kept), kept, dropped


def _plain(column: pd.Series) -> pd.Series:
    """Undo the storage choices that make equal data look different."""
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow as pa

        column = pa.array(column).to_pandas().set_axis(column.index)
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories([level for level in column.cat.categories if fold(level) == ""])
    if pd.api.types.is_float_dtype(column):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), index=column.index)
    if column.dtype == object or pd.api.types.is_string_dtype(column):
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind in ("floating", "mixed-integer-float", "decimal"):
            return column.where(column.notna(), np.nan).astype(float)
        if kind in ("integer", "boolean"):
            return column.convert_dtypes()
        if kind == "string" and (blank := [label for label in column.dropna().unique() if not label.strip()]):
            return column.mask(column.isin(blank))
    return column
