"""Which of a call's columns are covariates, and how its models use them."""

from dataclasses import dataclass

from causurv.data.formulas.terms import Terms
from causurv.data.shapes.panel.courses import Form
from causurv.data.shapes.panel.terms import PanelTerms
from causurv.data.shapes.shared_columns import BaselineColumns
from causurv.data.table import Table
from causurv.errors import collect, noting
from causurv.imputation.scales import transformations
from causurv.input_types import Column
from causurv.options import Request

_ROLES = ("id", "time", "event", "start", "terminal", "treatment_time", "weights", "cluster", "entry")


@dataclass(frozen=True)
class Use:
    """Whether a formula asks for a covariate's categories, and the forms in which the models take a number.

    A form is a term such as log(x), or None for the number as it stands.
    """

    categorical: bool
    forms: tuple[Terms | None, ...]


def has_decisions(request: Request) -> bool:
    """Whether covariates can change, so that only their values at time 0 must be known."""
    return request.function == "strategy_risk"


def fixed_columns(table: Table, request: Request) -> dict[str, Column]:
    """The columns that are never imputed, by role."""
    named = {role: getattr(request.columns, role) for role in _ROLES} | {"treatment": request.adjustment.treatment}
    return {role: table.resolve(name, role) for role, name in named.items() if name is not None}


def covariate_columns(table: Table, request: Request) -> dict[Column, Use]:
    """The other columns in `covariates`, in a model's formula or in a strategy's condition."""
    fixed, sources = fixed_columns(table, request), {}
    with collect(), noting():  # The analysis of each table says these things.
        if has_decisions(request):
            form = Form.resolve(table, request.columns, request.adjustment)
            read = PanelTerms(table, form, request.adjustment, request.conditions)
            names, categorical = read.measured, read.categorical
            models = [read.terms[role] for role in ("covariates", *request.adjustment.formulas)]
            sources = {name: earlier.column for name, earlier in read.earlier.items()}
        else:
            outcomes = {role: fixed.get(role) for role in ("id", "time", "event", "start", "terminal")}
            measured = BaselineColumns(table, request.adjustment, outcomes)
            names, models = measured.used, [measured.covariates, *measured.formulas.values()]
            categorical = {name for terms in models for name in terms.categorical}
    forms = transformations(models, sources)
    return {name: Use(name in categorical, forms.get(name, (None,))) for name in names if name not in fixed.values()}
