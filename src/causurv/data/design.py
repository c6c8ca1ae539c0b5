"""Design matrices: covariates as the numbers that learners see."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from causurv.data import coding, limits
from causurv.data.formulas import Terms
from causurv.data.table import Table
from causurv.errors import InputError, count, listing, warn


@dataclass(frozen=True)
class Design:
    """A finite float matrix, dense or CSR, with a name for each column."""

    matrix: Any
    names: tuple[str, ...]

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    @classmethod
    def empty(cls, rows: int) -> "Design":
        """A design with no columns."""
        return cls(np.empty((rows, 0)), ())

    def rows(self, rows: Any) -> "Design":
        """Select rows by position."""
        return Design(self.matrix[rows], self.names)

    def columns(self, columns: Iterable[int]) -> "Design":
        """Select columns by position."""
        chosen = np.array(list(columns), dtype=np.int64)
        return Design(self.matrix[:, chosen], tuple(self.names[column] for column in chosen))

    def join(self, other: "Design | None") -> "Design":
        """Put `other`'s columns after these. The result is sparse if either is."""
        if other is None or not other.names:
            return self
        parts = [self.matrix, other.matrix]
        if any(map(sparse.issparse, parts)):
            return Design(sparse.hstack(list(map(sparse.csr_array, parts)), "csr"), self.names + other.names)
        return Design(np.hstack(parts), self.names + other.names)

    def dense(self) -> np.ndarray:
        """The matrix as an array, for learners that need one."""
        if not sparse.issparse(self.matrix):
            return np.asarray(self.matrix)
        check_size(*self.matrix.shape)
        return np.asarray(self.matrix.toarray())


def check_size(rows: int, columns: int) -> None:
    """Refuse a dense matrix that is too large to be meant."""
    if columns > limits.DESIGN_COLUMNS or rows * columns > limits.DENSE_CELLS:
        raise InputError(
            f"The model would need a dense matrix of {rows:,} rows by {columns:,} columns; the limits are "
            f"{limits.DESIGN_COLUMNS:,} columns and {limits.DENSE_CELLS:,} cells. Use fewer terms, or pass "
            "a sparse matrix as features with learners='lasso'."
        )


def covariate_frame(table: Table, terms: Iterable[Terms], skip: Iterable[Any] = ()) -> pd.DataFrame:
    """The columns that any of `terms` use, as floats and categoricals."""
    every, skipped = list(terms), set(skip)
    categorical = {column for one in every for column in one.categorical}
    columns = dict.fromkeys(column for one in every for column in one.columns if column not in skipped)
    coded = {name: coding.covariate(table.frame[name], categorical=name in categorical) for name in columns}
    return pd.DataFrame(coded, index=table.frame.index)


@dataclass(frozen=True)
class Encoder:
    """Terms together with what was learnt from the data to encode them: levels, knots and centres."""

    terms: Terms
    levels: dict[Any, pd.Index]
    names: tuple[str, ...]
    sources: tuple[frozenset[Any], ...]
    spec: Any = None

    def __call__(self, frame: pd.DataFrame) -> Design:
        """Encode rows of a covariate frame."""
        if self.spec is None:
            return Design(_listed(frame, self.terms.columns, len(self.names)), self.names)
        full = _evaluate(self.terms, self.spec, frame)
        return _checked(np.asarray(full, dtype=float)[:, len(self.spec.column_names) - len(self.names) :], self)

    def encode_new(self, table: Table) -> Design:
        """Encode subjects that the fit has not seen."""
        coded: dict[Any, Any] = {}
        for column in self.terms.columns:
            found = table.resolve(column, "covariate")
            values = table.only([found]).frame[found]
            if values.isna().any():
                raise InputError(f"Column {column!r} of the new data has missing values. Fill them in.")
            coded[column] = self.code(column, values)
        return self(pd.DataFrame(coded, index=table.frame.index))

    def code(self, column: Any, values: pd.Series) -> Any:
        """Give new values the type and the categories that the column had in the fit."""
        known = self.levels.get(column)
        if known is not None and len(unseen := values[~values.isin(known)].unique()):
            raise InputError(
                f"Column {column!r} has categories that the fit has not seen: {listing(unseen)}. "
                f"Use one of {listing(known)}."
            )
        if known is None or known.dtype != object:
            return coding.numbers(values, "covariate")
        return pd.Categorical(values.astype(object), categories=known)


def encode(terms: Terms, frame: pd.DataFrame, *, intercept: bool = False) -> tuple[Design, Encoder]:
    """Build the design of `terms` on a covariate frame, and the means to build it again."""
    levels = {name: frame[name].cat.categories for name in terms.columns if frame[name].dtype == "category"}
    if single := [name for name, found in levels.items() if len(found) == 1]:
        warn(f"Dropped constant covariates: {listing(single)}. Remove them from the call.")
    levels |= {name: pd.Index(np.unique(frame[name])) for name in terms.categorical - levels.keys()}
    if terms.formula is None:
        named = [
            (f"{name}" if level is None else f"{name}[T.{level}]", frozenset([name]))
            for name in terms.columns
            for level in (levels[name][1:] if name in levels else [None])
        ]
        check_size(len(frame), len(named))
        encoder = Encoder(terms, levels, tuple(n for n, _ in named), tuple(source for _, source in named))
        return encoder(frame), encoder

    def width(factor: set[Any]) -> int:
        return max((len(levels[name]) - 1 for name in factor if name in levels), default=1)

    check_size(len(frame), sum(math.prod(map(width, factors)) for factors in terms.products.values()))
    full = _evaluate(terms, terms.formula, frame)
    spec = full.model_spec
    sources = [
        frozenset().union(*terms.products[str(term)]) for term, found in spec.term_indices.items() for _ in found
    ]
    first = int(not intercept and spec.column_names[:1] == ("Intercept",))
    encoder = Encoder(terms, levels, tuple(spec.column_names[first:]), tuple(sources[first:]), spec)
    return _checked(np.asarray(full, dtype=float)[:, first:], encoder), encoder


def _listed(frame: pd.DataFrame, columns: list[Any], width: int) -> np.ndarray:
    matrix = np.empty((len(frame), width))
    place = 0
    for name in columns:
        column = frame[name]
        if column.dtype == "category":
            values = column.cat.codes.to_numpy()[:, None] == np.arange(1, len(column.cat.categories))
        else:
            values = column.to_numpy()[:, None]
        matrix[:, place : place + values.shape[1]] = values
        place += values.shape[1]
    return matrix


def _evaluate(terms: Terms, spec: Any, frame: pd.DataFrame) -> Any:
    from formulaic import model_matrix

    typed = pd.DataFrame({name: frame[column] for name, column in terms.variables.items()}, index=frame.index)
    try:
        with np.errstate(all="ignore"):
            return model_matrix(spec, typed, context={"np": np}, output="numpy", na_action="ignore")
    except Exception as error:  # A formula is the user's Python and can raise anything.
        raise InputError(f"The formula {terms.formula!r} cannot be evaluated: {error}") from None


def _checked(matrix: np.ndarray, encoder: Encoder) -> Design:
    broken = (~np.isfinite(matrix)).sum(axis=0)
    if broken.any():
        column = int(np.flatnonzero(broken)[0])
        raise InputError(
            f"The term {encoder.names[column]!r} is infinite or undefined in {count(broken[column], 'row')}. "
            "Change the term: for instance np.log1p(x) allows zeros where np.log(x) does not."
        )
    return Design(np.ascontiguousarray(matrix), encoder.names)
