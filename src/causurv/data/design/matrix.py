"""Design matrices: covariates as the numbers that learners see."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from causurv.data import limits
from causurv.data.columns import coding
from causurv.data.formulas.factors import SUMMARY, Factors, evaluating, whole_column_error
from causurv.data.formulas.spelling import CONTEXT, alias, restore
from causurv.data.formulas.terms import Terms
from causurv.data.table import Table
from causurv.errors import InputError, count, listing
from causurv.input_types import Column
from causurv.remarks import warn

if TYPE_CHECKING:
    from formulaic import Formula, ModelSpec

_Packer = Callable[[int, Iterable[np.ndarray], tuple[str, ...]], "Design"]


@dataclass(frozen=True)
class Design:
    """A finite float matrix, dense or CSR, with a name for each column."""

    matrix: Any  # A `Matrix`, but scipy has no types by which `issparse` could narrow one.
    names: tuple[str, ...]

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    @classmethod
    def empty(cls, rows: int) -> "Design":
        """A design with no columns."""
        return cls(np.empty((rows, 0)), ())

    def rows(self, rows: np.ndarray | slice) -> "Design":
        """Select rows by position."""
        if isinstance(self.matrix, np.ndarray) and isinstance(rows, np.ndarray) and rows.dtype.kind == "i":
            return Design(self.matrix.take(rows, axis=0), self.names)  # Several times faster than indexing.
        return Design(self.matrix[rows], self.names)

    def columns(self, columns: Iterable[int]) -> "Design":
        """Select columns by position."""
        chosen = np.array(list(columns), dtype=np.int64)
        return Design(self.matrix[:, chosen], tuple(self.names[column] for column in chosen))

    def times(self, coef: np.ndarray) -> np.ndarray:
        """The matrix times a vector."""
        return np.asarray(self.matrix @ coef)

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
        if not sparse.issparse(matrix := self.matrix):
            return np.asarray(matrix)
        limits.check_size(*matrix.shape)
        return np.asarray(matrix.toarray())


def covariate_frame(
    table: Table, terms: Iterable[Terms], skip: Iterable[Column] = (), *, narrow: bool = False
) -> pd.DataFrame:
    """The columns that any of `terms` use, as floats and categoricals. If `narrow`, long 0/1 columns are int8."""
    every, skipped = list(terms), set(skip)
    categorical = {column for one in every for column in one.categorical}
    columns = dict.fromkeys(column for one in every for column in one.columns if column not in skipped)
    coded = {}
    for name in columns:
        column = table.frame[name]
        flags = _as_bytes(column) if narrow and len(column) >= limits.MANY_ROWS and name not in categorical else None
        coded[name] = coding.covariate(column, categorical=name in categorical) if flags is None else flags
    return pd.DataFrame(coded, index=table.frame.index, copy=False)


def _as_bytes(column: pd.Series) -> np.ndarray | None:
    """A column of zeros and ones in a byte a cell, or None for any other."""
    if not coding.is_numeric(column) or column.hasnans:
        return None
    values = column.to_numpy()
    ones = values == 1
    return np.asarray(ones).view(np.int8) if (ones | (values == 0)).all() else None


@dataclass(frozen=True)
class Encoder:
    """Terms together with what was learnt from the data to encode them: levels, knots and centres.

    `names` are the design's columns, `sources` the data's columns behind each, and `strata` the positions of those
    that strata() makes. `spec` and `factors` are None if the terms are a list of names and not a formula.
    """

    terms: Terms
    levels: dict[Column, pd.Index]
    names: tuple[str, ...]
    sources: tuple[frozenset[Column], ...]
    spec: "ModelSpec | None" = None
    factors: Factors | None = None
    strata: tuple[int, ...] = ()

    def __call__(self, frame: pd.DataFrame, changed: Column = None) -> Design:
        """Encode rows of a covariate frame. If they are the fitted rows, name the column that has `changed`."""
        if self.spec is None:
            return Design(_dummy_coded(frame, self.terms.columns, len(self.names)), self.names)
        if self.factors is None and re.search(rf"\b{SUMMARY}\(", self.terms.formula or ""):
            raise whole_column_error(str(self.terms.formula))  # A stored result that has not kept its summaries.
        variables, factors = _variables(self.terms, frame), self.factors or Factors(self.terms, {})
        with evaluating(self.terms, factors.aliases):
            factors.check(variables, changed)
            full = np.asarray(_evaluate(self.spec, variables, factors), dtype=float)
        return _checked(full[:, len(self.spec.column_names) - len(self.names) :], self)

    def encode_new(self, table: Table) -> Design:
        """Encode subjects that the fit has not seen."""
        coded: dict[Column, np.ndarray | pd.Categorical] = {}
        for column in self.terms.columns:
            found = table.resolve(column, "covariate")
            values = table.only([found]).frame[found]
            if values.isna().any():
                raise InputError(f"Column {column!r} of the new data has missing values. Fill them in.")
            coded[column] = self.code(column, values)
        return self(pd.DataFrame(coded, index=table.frame.index))

    def code(self, column: Column, values: pd.Series) -> np.ndarray | pd.Categorical:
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


def encode(
    terms: Terms, frame: pd.DataFrame, *, intercept: bool = False, pack: _Packer | None = None
) -> tuple[Design, Encoder]:
    """Build the design of `terms` on a covariate frame, and the means to build it again.

    `pack` is `PackedDesign.of_columns`, which is used if the terms are a list of names and the rows are many.
    """
    levels = {name: frame[name].cat.categories for name in terms.columns if frame[name].dtype == "category"}
    if single := [name for name, found in levels.items() if len(found) == 1]:
        warn(
            "constant_covariates",
            f"Dropped constant covariates: {listing(single)}. Remove them from the call.",
            columns=single,
        )
    levels |= {name: pd.Index(np.unique(frame[name])) for name in terms.categorical - levels.keys()}
    if terms.formula is None:
        named: list[tuple[str, frozenset[Column]]] = []
        for name in terms.columns:
            labels = [f"{name}[T.{level}]" for level in levels[name][1:]] if name in levels else [f"{name}"]
            named += [(label, frozenset([name])) for label in labels]
        limits.check_size(len(frame), len(named))
        if terms.unpenalised and len(named) > limits.UNPENALISED_COLUMNS:
            constant = sum(np.ptp(frame[name].to_numpy()) == 0 for name in terms.columns if name not in levels)
            limits.check_size(len(frame), len(named) - constant, unpenalised=True)
        encoder = Encoder(terms, levels, tuple(n for n, _ in named), tuple(source for _, source in named))
        if pack and named and len(frame) >= limits.MANY_ROWS:
            return pack(len(frame), _dummy_coded_columns(frame, terms.columns), encoder.names), encoder
        return encoder(frame), encoder

    variables, factors = _variables(terms, frame), Factors(terms, dict(terms.aliases))
    with evaluating(terms, factors.aliases):
        full = _evaluate(factors.learn(variables), variables, factors)
        spec, matrix = full.model_spec, np.asarray(full, dtype=float)
    first = int(not intercept and spec.column_names[:1] == ("Intercept",))
    owners = [term.factors for term, found in spec.term_indices.items() for _ in found][first:]
    encoder = Encoder(
        terms,
        levels,
        tuple(restore(name, factors.aliases) for name in spec.column_names[first:]),
        tuple(frozenset().union(*map(terms.columns_in, own)) for own in owners),
        spec,
        factors,
        tuple(place for place, own in enumerate(owners) if len(own) == 1 and own[0].expr.startswith(alias("strata"))),
    )
    return _checked(matrix[:, first:], encoder), encoder


def _dummy_coded(frame: pd.DataFrame, columns: list[Column], width: int) -> np.ndarray:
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


def _dummy_coded_columns(frame: pd.DataFrame, columns: list[Column]) -> Iterator[np.ndarray]:
    for name in columns:
        column = frame[name]
        if column.dtype == "category":
            codes = column.cat.codes.to_numpy()
            yield from (codes == level for level in range(1, len(column.cat.categories)))
        else:
            yield column.to_numpy()


def _variables(terms: Terms, frame: pd.DataFrame) -> pd.DataFrame:
    """The variables of a formula. Narrow columns are widened, since arithmetic on them would overflow."""
    columns = {name: frame[column] for name, column in terms.variables.items()}
    widened = {name: one.astype(float) if one.dtype == np.int8 else one for name, one in columns.items()}
    return pd.DataFrame(widened, index=frame.index)


def _evaluate(spec: "Formula | ModelSpec", variables: pd.DataFrame, factors: Factors) -> Any:
    from formulaic import model_matrix

    return model_matrix(spec, variables, context=CONTEXT | factors.constants, output="numpy", na_action="ignore")


def _checked(matrix: np.ndarray, encoder: Encoder) -> Design:
    broken = (~np.isfinite(matrix)).sum(axis=0)
    if broken.any():
        column = int(np.flatnonzero(broken)[0])
        raise InputError(
            f"The term {encoder.names[column]!r} is infinite or undefined in {count(broken[column], 'row')}. "
            "Change the term: for instance np.log1p(x) allows zeros where np.log(x) does not."
        )
    return Design(np.ascontiguousarray(matrix), encoder.names)
