"""Tables that the user has completed: a list, or one table of them all, as mice, Stata, SAS and SPSS save it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from causurv.counts import Count
from causurv.data.columns import coding
from causurv.data.table import Table, as_pandas, fold, is_list
from causurv.errors import InputError, count, listing
from causurv.imputation.covariates import covariate_columns, fixed_columns, has_decisions
from causurv.imputation.follow_up import read_follow_up
from causurv.input_types import Column, Label
from causurv.options import MOST_IMPUTATIONS, Request
from causurv.remarks import about, note, warn

_ROW = "row"
# Of mice, Stata's mi and Stata's ice.
_ROW_IDS = (".id", "_mi_id", "_mi")
_WIDE = re.compile(r"X?_([1-9]\d*)_(.+)")
_LIKE_A_NUMBERING = re.compile(r"(imp|imput|imputation|mi|mim|mj|mult)(n|no|nr|num|number|id)?")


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
        with about(f"Completed table {number}", table=number):
            if (column := Table.of(one).numbering()) is not None:
                raise InputError(f"Column {column!r} numbers further tables in it. Give one stack, not in a list.")
            checked.append(one if number == 1 else _like(tables[0], one, request))
            _refuse_gaps(replace(request, data=one, columns=replace(request.columns, missing="raise")))
    return checked


def _from_one_table(data: pd.DataFrame, request: Request) -> list[pd.DataFrame] | None:
    """The completed tables that are stacked in `data`, or that Stata has put side by side."""
    table = Table.of(data)
    if (column := table.numbering()) is not None:
        tables = unstacked(data, column)
        note(
            "completed_tables_found",
            f"Column {column!r} numbers {len(tables)} completed tables, which were analysed one by one and pooled.",
            tables=len(tables),
        )
        return tables
    time = table.find(request.columns.start if request.columns.time is None else request.columns.time)
    if time is not None:
        refuse_unnamed_stack(table, time)
    if len(wide := side_by_side(data)) < 2:
        return None
    if not (used := [wide[0][name] for name in covariate_columns(table, request) if name in wide[0]]):
        return None
    held = f"Columns such as {used[0]!r} hold {len(wide)} imputations in Stata's style wide"
    if request.columns.missing != "raise":
        warn(
            "completed_tables_unused",
            f"{held}, which were not used. To pool them, leave out missing= (--missing).",
            tables=len(wide),
        )
        return None
    note("completed_tables_found", f"{held}, which were analysed one by one and pooled.", tables=len(wide))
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
    if "id" not in columns and (row := row_id(table)) is not None:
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


def row_id(table: Table) -> Column:
    """The column by which the imputing program tells which rows of its tables correspond, if there is one."""
    return next((column for name in _ROW_IDS if (column := table.system_column(name)) is not None), None)


def unstacked(stack: pd.DataFrame, name: Column) -> list[pd.DataFrame]:
    """Split a long table by the column that numbers its tables. Number 0 is the original, and is left out.

    In Stata's style mlong the original alone has the complete cases, which are then added to each table.
    """
    table = Table.of(stack)
    column = table.resolve(name, "imputation column")
    codes, labels = coding.levels(table.only([column]).frame[column])
    if (codes < 0).any():
        raise InputError(
            f"Column {column!r} (imputation column) is blank in {count((codes < 0).sum(), 'row')}. Give each row "
            "the number of its completed table, or 0 for the original data."
        )
    if len(labels) > MOST_IMPUTATIONS + 1:
        raise InputError(f"Column {column!r} (imputation column) has {len(labels):,} values. Is it the right column?")
    each = [np.flatnonzero(codes == place) for place in range(len(labels))]
    if (original := _original(labels)) is None:
        _review_without_original(table, column, each)
    else:
        every = each.pop(original)
        each = [own if len(own) >= len(every) else _with_complete_cases(table, column, every, own) for own in each]
    stack = stack.drop(columns=list({column, *table.numberings()}))
    return [stack.iloc[rows].reset_index(drop=True) for rows in each]


def side_by_side(data: pd.DataFrame) -> list[dict[Column, Column]]:
    """In Stata's style wide, for each imputation, the column that completes each of the original's: _1_x for x."""
    table, found = Table.of(data), dict[int, dict[Column, Column]]()
    if table.system_column("_mi_miss") is not None:
        for name in data.columns:
            if (parts := _WIDE.fullmatch(str(name))) and parts[2] in data.columns:
                found.setdefault(int(parts[1]), {})[parts[2]] = name
    return [found[number] for number in sorted(found)]


def refuse_unnamed_stack(table: Table, time: Column) -> None:
    """Refuse a stack whose numbering has been renamed, as to "imp". Its tables all have the same times."""
    for name in table.frame.columns[~table.frame.columns.duplicated(keep=False)]:
        if not _LIKE_A_NUMBERING.fullmatch(re.sub(r"[\W_]", "", fold(name))):
            continue
        frame = table.only([name, time]).frame
        codes, labels = coding.levels(frame[name])
        if name == time or not 2 <= len(labels) <= min(MOST_IMPUTATIONS + 1, len(codes) / 10):
            continue
        times = pd.factorize(frame[time])[0]
        tables = [np.sort(times[codes == place]) for place in range(len(labels)) if place != _original(labels)]
        if len(tables) > 1 and all(np.array_equal(one, tables[0]) for one in tables):
            raise InputError(
                f"Column {name!r} seems to number {len(tables)} completed tables: each of its values has the same "
                f"{time!r}. As one table they would count every subject {len(tables)} times. To pool them, rename it "
                f"'.imp' or give --imputation-column. If it means something else, give it another name."
            )


def _original(labels: list[Label]) -> int | None:
    """Where 0 is among the numbers, or a value label for it such as "Original data"."""
    named = (place for place, label in enumerate(labels) if isinstance(label, str) and "origin" in fold(label))
    return next(named, coding.match(0, labels))


def _with_complete_cases(table: Table, column: Column, original: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The rows of a completed table that has fewer of its `own` than the `original` has."""
    sizes = (
        f"A completed table in column {column!r} has "
        + Count(len(own), "row", of=len(original))
        + ", but the original has "
        + Count(len(original))
        + "."
    )
    if (id := table.system_column("_mi_id")) is not None:
        ids = pd.Index(table.frame[id])
        if ids[original].is_unique and ids[own].is_unique and ids[own].isin(ids[original]).all():
            rows = original.copy()
            rows[ids[original].get_indexer(ids[own])] = own
            return rows
    elif column in table.numberings() and column != table.system_column("_mi_m"):  # Only Stata has such a style.
        warn(
            "completed_table_incomplete",
            sizes + " The other rows were not analysed. If that is intended, remove the original, number 0.",
            column=column,
        )
        return own
    raise InputError(
        f"{sizes!s} In Stata's style mlong only the original has the complete cases, and adding them needs the column "
        "'_mi_id', with one row for each value in each table. Export the data whole, or after 'mi convert flong'. "
        "If those rows were left out on purpose, remove the original, number 0."
    )


def _review_without_original(table: Table, column: Column, each: list[np.ndarray]) -> None:
    """Stata numbers its rows without a break, so gaps can be the complete cases of the style mlong.

    They can also be a subgroup of the style flong, whose complete cases are the same in every table.
    """
    id = table.system_column("_mi_id")
    if id is None or not coding.is_numeric(ids := table.frame[id]) or np.ptp(ids.dropna()) < ids.nunique():
        return
    numbers = table.frame.drop(columns=list({column, *table.numberings()})).select_dtypes(["number", "category"])
    varying = (numbers.groupby(ids.to_numpy()).nunique() > 1).any(axis=1).mean()
    said = (
        f"Column {column!r} has no table 0, and {listing([id])} skips rows. In Stata's style mlong the complete cases "
        "are only in table 0, so these "
        + Count(len(each[0]), "row")
        + " would be the incomplete ones alone. Give the data with table 0; or, if this is a subgroup of the style "
        f"flong, remove the column {id!r}."
    )
    if varying > 0.5:
        raise InputError(str(said))
    warn("completed_table_incomplete", said, column=column)
