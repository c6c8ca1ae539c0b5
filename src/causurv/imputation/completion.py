"""The completed tables of a call, each as a request of its own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, cast

import numpy as np
import pandas as pd

from causurv.data.columns import events
from causurv.data.table import Table, as_pandas, is_list
from causurv.imputation.chained import Chain
from causurv.imputation.given import completed_tables
from causurv.imputation.subjects import incomplete_subjects
from causurv.input_types import Column
from causurv.options import Request
from causurv.remarks import about

MISSING_COLUMNS = ["covariate", "missing", "share", "model"]


@dataclass(frozen=True)
class Completion:
    """`count` completed tables. `missing` has a row for each covariate that is imputed here."""

    count: int
    missing: pd.DataFrame
    source: Literal["chained", "given"]
    _request: Request = field(repr=False)
    _table: Callable[[int], pd.DataFrame] = field(repr=False)
    # The `Sample.position` of the subjects whose value is imputed here, by covariate.
    gaps: Mapping[Column, np.ndarray] | None = field(default=None, repr=False)

    def request(self, number: int) -> Request:
        """The call on table `number`, from 0, which is drawn now and depends only on the seed and the number."""
        return replace(self._request, data=self._table(number))


def loaded(request: Request) -> Request:
    """The call with its files read or its query run, and with one event column, so that this is done once."""
    request = _each_table(request, as_pandas)
    if not events.has_cause_columns(request.columns.event):
        return request
    causes = events.cause_columns(Table.of(_first_table(request)), cast(Sequence[Column], request.columns.event))
    request = _each_table(request, partial(events.merged, causes=causes, censored=request.columns.censored))
    return replace(request, columns=replace(request.columns, event=causes))


def _each_table(request: Request, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Request:
    if not is_list(request.data):
        return replace(request, data=change(request.data))
    tables = []
    for number, one in enumerate(cast(Sequence[object], request.data), 1):
        with about(f"Completed table {number} of the list given as data", table=number):
            tables.append(change(one))
    return replace(request, data=tables)


def _first_table(request: Request) -> object:
    return next(iter(cast(Sequence[object], request.data)), pd.DataFrame()) if is_list(request.data) else request.data


def completion_of(request: Request) -> Completion | None:
    """None unless the data are completed tables, or `missing="impute"` has something to impute."""
    request = loaded(request)
    if request.function == "treatment_timing":
        Table.of(request.data).refuse_stack(request.function)
        return None
    plain = replace(request, data=pd.DataFrame(), columns=replace(request.columns, missing="raise"))
    if (tables := completed_tables(request)) is not None:
        return Completion(len(tables), pd.DataFrame(columns=MISSING_COLUMNS), "given", plain, tables.__getitem__)
    if request.columns.missing != "impute" or (subjects := incomplete_subjects(request)) is None:
        return None
    chain = Chain.of(as_pandas(request.data), subjects, int(request.uncertainty.random_state))
    missing = pd.DataFrame(chain.missing(), columns=MISSING_COLUMNS)
    return Completion(int(request.columns.imputations), missing, "chained", plain, chain.table, chain.gaps())
