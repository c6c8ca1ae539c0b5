"""From covariates to a design: a list of names or a formula, encoded on a frame."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from causurv.data import limits
from causurv.data.columns import coding
from causurv.data.design.packed import PackedDesign, as_flags, sparse_column
from causurv.data.formulas.factors import SUMMARY, Factors, evaluating, whole_column_error
from causurv.data.formulas.spelling import CONTEXT, alias, restore, unwrapped
from causurv.data.formulas.terms import Terms
from causurv.data.table import Table
from causurv.errors import InputError, count, listing
from causurv.input_types import Column
from causurv.remarks import warn

if TYPE_CHECKING:
    from formulaic import Formula, ModelSpec


def covariate_frame(
    table: Table, terms: Iterable[Terms], skip: Iterable[Column] = (), *, narrow: bool = False
) -> pd.DataFrame:
    """The columns that any of `terms` use, as floats and categoricals. If `narrow`, 0/1 columns are int8."""
    every, skipped = list(terms), set(skip)
    categorical = {column for one in every for column in one.categorical}
    columns = dict.fromkeys(column for one in every for column in one.columns if column not in skipped)
    coded = {}
    for name in columns:
        column = table.frame[name]
        flags = _as_bytes(column) if narrow and name not in categorical else None
        coded[name] = coding.covariate(column, categorical=name in categorical) if flags is None else flags
    return pd.DataFrame(coded, index=table.frame.index, copy=False)


def _as_bytes(column: pd.Series) -> np.ndarray | None:
    """A column of zeros and ones in a byte a cell, or None for any other."""
    if not coding.is_numeric(column) or column.hasnans:
        return None
    flags = as_flags(column.to_numpy())
    return None if flags is None else flags.view(np.int8)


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

    def __call__(self, frame: pd.DataFrame, changed: Column = None) -> PackedDesign:
        """Encode rows of a covariate frame. If they are the fitted rows, name the column that has `changed`."""
        if self.spec is None:
            return PackedDesign.of_columns(len(frame), _dummy_coded(frame, self.terms.columns), self.names)
        if self.factors is None and re.search(rf"\b{SUMMARY}\(", self.terms.formula or ""):
            raise whole_column_error(str(self.terms.formula))  # A stored result that has not kept its summaries.
        variables, factors = _variables(self.terms, frame), self.factors or Factors(self.terms, {})
        with evaluating(self.terms, factors.aliases):
            factors.check(variables, changed)
            full = _evaluate(self.spec, variables, factors)
        return _packed(full, self, frame)

    def encode_new(self, table: Table) -> PackedDesign:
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


def encode(terms: Terms, frame: pd.DataFrame, *, intercept: bool = False) -> tuple[PackedDesign, Encoder]:
    """Build the design of `terms` on a covariate frame, and the means to build it again."""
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
        return encoder(frame), encoder

    variables, factors = _variables(terms, frame), Factors(terms, dict(terms.aliases))
    with evaluating(terms, factors.aliases):
        full = _evaluate(factors.learn(variables), variables, factors)
    spec = full.model_spec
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
    return _packed(full, encoder, frame), encoder


def _dummy_coded(frame: pd.DataFrame, columns: list[Column]) -> Iterator[np.ndarray]:
    for name in columns:
        column = frame[name]
        if column.dtype == "category":
            codes = column.cat.codes.to_numpy()
            yield from (codes == level for level in range(1, len(column.cat.categories)))
        else:
            yield column.to_numpy()


def _variables(terms: Terms, frame: pd.DataFrame) -> pd.DataFrame:
    """The variables of a formula. Narrow columns are widened for arithmetic, which would overflow in them.

    Zeros stand in for the columns that `_packed` reads from the frame, which spares formulaic from copying them.
    """
    columns = {name: frame[column] for name, column in terms.variables.items()}
    for name, one in columns.items():
        if one.dtype == np.int8 and (terms.computed is None or name in terms.computed):
            columns[name] = one.astype(float)
    stand_ins = dict.fromkeys(_read_directly(terms, frame), np.zeros(len(frame), bool))
    return pd.DataFrame(columns | stand_ins, index=frame.index, copy=False)


def _read_directly(terms: Terms, frame: pd.DataFrame) -> set[Column]:
    """The variables that go into the design as they are, and nowhere else."""
    return {name for name in terms.alone if frame[terms.variables[name]].dtype.kind in "fi"}


def _evaluate(spec: "Formula | ModelSpec", variables: pd.DataFrame, factors: Factors) -> Any:
    """The sparse model matrix. A dense one would take eight bytes for each level of a category, in every row."""
    from formulaic import model_matrix

    return model_matrix(spec, variables, context=CONTEXT | factors.constants, output="sparse", na_action="ignore")


def _packed(full: Any, encoder: Encoder, frame: pd.DataFrame) -> PackedDesign:
    """The last columns of a model matrix, which are all but an intercept that has no name."""
    matrix, terms, names = sparse.csc_array(unwrapped(full), dtype=float), encoder.terms, encoder.names
    first = matrix.shape[1] - len(names)
    if len(broken := np.flatnonzero(~np.isfinite(matrix.data))):
        columns = np.searchsorted(matrix.indptr, broken, "right") - 1
        raise InputError(
            f"The term {names[columns[0] - first]!r} is infinite or undefined in "
            f"{count(int((columns == columns[0]).sum()), 'row')}. "
            "Change the term: for instance np.log1p(x) allows zeros where np.log(x) does not."
        )
    direct = _read_directly(terms, frame)
    owners = [term.factors[0].expr for term, found in full.model_spec.term_indices.items() for _ in found][first:]
    every = (
        frame[terms.variables[owner]].to_numpy() if owner in direct else sparse_column(matrix, column)
        for column, owner in enumerate(owners, first)
    )
    return PackedDesign.of_columns(len(frame), every, names)
