"""Which of a call's columns are covariates."""

from causurv.data.columns import BaselineColumns
from causurv.data.table import Table
from causurv.errors import collect
from causurv.options import Request
from causurv.protocols import Column

_ROLES = ("id", "time", "event", "start", "terminal", "weights", "cluster", "entry")


def fixed_columns(table: Table, request: Request) -> dict[str, Column]:
    """The columns that are never imputed, by role."""
    named = {role: getattr(request.columns, role) for role in _ROLES} | {"treatment": request.adjustment.treatment}
    return {role: table.resolve(name, role) for role, name in named.items() if name is not None}


def covariate_columns(table: Table, request: Request) -> dict[Column, bool]:
    """The other columns in `covariates` or in a model's formula, and whether one asks for their categories."""
    fixed = fixed_columns(table, request)
    outcomes = {role: fixed.get(role) for role in ("id", "time", "event", "start", "terminal")}
    with collect():  # The analysis of each table says these things.
        measured = BaselineColumns(table, request.adjustment, outcomes)
    categorical = {name for terms in (measured.covariates, *measured.formulas.values()) for name in terms.categorical}
    return {name: name in categorical for name in measured.used if name not in fixed.values()}
