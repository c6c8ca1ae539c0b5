"""Tables that the user has completed: a list, or one table that holds them all."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from causurv.data.columns import coding
from causurv.data.table import Table, as_pandas, is_list
from causurv.errors import InputError, about, count, listing, note, warn
from causurv.imputation import stacks
from causurv.imputation.covariates import covariate_columns, fixed_columns, has_decisions
from causurv.imputation.follow_up import read_follow_up
from causurv.options import MOST_IMPUTATIONS, Request

_ROW = "row"


def completed_tables(request: Request) -> list[pd.DataFrame] | None:
    """The call's completed tables, checked, with the rows and index of the first. None if it has one table."""
    given = request.data
    tables = list(cast(Sequence[pd.DataFrame], given)) if is_list(given) else _from_one_table(as_pandas(given), request)
    if tables is None:
        return None
    if not 2 <= len(tables) <= MOST_IMPUTATIONS:
        raise InputError(
            f"data holds {count(len(tables), 'completed table')}, but from 2 to {MOST_IMPUTATIONS:,} are pooled. "
            "Give all the imputations, or one table that is not in a list."
        )
    checked = []
    for number, one in enumerate(tables, 1):
        with about(f"Completed table {number}"):
            if (column := Table.of(one).numbering()) is not None:
                raise InputError(f"Column {column!r} numbers further tables in it. Give one stack, not in a list.")
            checked.append(one if number == 1 else _like(tables[0], one, request))
            _refuse_gaps(replace(request, data=one, columns=replace(request.columns, missing="raise")))
    return checked


def _from_one_table(data: pd.DataFrame, request: Request) -> list[pd.DataFrame] | None:
    """The completed tables that are stacked in `data`, or that Stata has put side by side."""
    table = Table.of(data)
    if (column := table.numbering()) is not None:
        tables = stacks.unstacked(data, column)
        note(f"Column {column!r} numbers {len(tables)} completed tables, which were analysed one by one and pooled.")
        return tables
    if (
        time := table.find(request.columns.start if request.columns.time is None else request.columns.time)
    ) is not None:
        stacks.refuse_unnamed_stack(table, time)
    if len(wide := stacks.side_by_side(data)) < 2:
        return None
    if not (used := [wide[0][name] for name in covariate_columns(table, request) if name in wide[0]]):
        return None
    held = f"Columns such as {used[0]!r} hold {len(wide)} imputations in Stata's style wide"
    if request.columns.missing != "raise":
        warn(f"{held}, which were not used. To pool them, leave out missing= (--missing).")
        return None
    note(f"{held}, which were analysed one by one and pooled.")
    return [data.assign(**{str(name): data[own] for name, own in columns.items()}) for columns in wide]


def _refuse_gaps(request: Request) -> None:
    table = Table.of(request.data)
    frame = table.only(covariate_columns(table, request)).frame
    if not frame.isna().to_numpy().any():
        return
    follow_up = read_follow_up(table, request)
    if lacking := [name for name in frame if frame[name].iloc[follow_up.baseline_rows].hasnans]:
        when = " at time 0" if has_decisions(request) else ""
        raise InputError(
            f"It still has missing values in {listing(lacking)}{when}. Impute those columns too, and "
            "leave the original data out of the list; or give the original alone, with missing='impute'."
        )


def _like(first: pd.DataFrame, other: pd.DataFrame, request: Request) -> pd.DataFrame:
    """`other` in the order of `first`, if the two hold the same subjects with the same outcomes."""
    if len(other) != len(first):
        raise InputError(
            f"It has {count(len(other), 'row')}, but table 1 has {len(first):,}. All must hold the same subjects."
        )
    ours, theirs = _fixed(first, request), _fixed(other, request)
    keys = [role for role in ("id", _ROW) if role in ours and role in theirs][:1]
    order = np.arange(len(first))
    if keys:
        keys += [role for role in ("time", "start", "event") if role in ours]
        order[_sorted(ours, keys)] = _sorted(theirs, keys)
    elif first.index.is_unique and other.index.is_unique and first.index.isin(other.index).all():
        by_index = other.index.get_indexer(first.index)
        order = order if any(_differing(ours[role], theirs[role].iloc[by_index]) for role in ours) else by_index
    for role in ours:
        if role in theirs and (rows := _differing(ours[role], theirs[role].iloc[order])):
            raise InputError(
                f"It differs from table 1 in {count(rows, 'row')} of column {ours[role].name!r} ({role}). All must "
                "hold the same subjects, treatments and outcomes, in the same order unless id= is given. Impute "
                "covariates only."
            )
    return other.iloc[order].set_axis(first.index)


def _fixed(data: pd.DataFrame, request: Request) -> dict[str, pd.Series]:
    table = Table.of(data)
    columns = fixed_columns(table, request)
    if "id" not in columns and (row := stacks.row_id(table)) is not None:
        columns[_ROW] = row
    frame = table.only(columns.values()).frame
    return {role: frame[column] for role, column in columns.items()}


def _sorted(columns: dict[str, pd.Series], keys: list[str]) -> np.ndarray:
    return np.lexsort([coding.levels(columns[role].astype(object))[0] for role in reversed(keys)])


def _differing(ours: pd.Series, theirs: pd.Series) -> int:
    if coding.is_numeric(ours) and coding.is_numeric(theirs):
        one, other = (column.to_numpy(float, na_value=np.nan) for column in (ours, theirs))
        return int((~np.isclose(one, other, rtol=1e-12, atol=0, equal_nan=True)).sum())
    codes = pd.factorize(np.concatenate([ours.to_numpy(object), theirs.to_numpy(object)]))[0]
    return int((codes[: len(ours)] != codes[len(ours) :]).sum())
