"""Which of a call's columns are covariates, how its models use them, and the scale on which each is imputed.

The imputation models are linear. On the raw scale of a skewed laboratory value they follow its few largest values,
and miss most of its link with the outcome and the other covariates.
"""

import ast
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from causurv.data.design.encoding import encode
from causurv.data.formulas.spelling import alias, restore
from causurv.data.formulas.terms import Terms
from causurv.data.shapes.panel.courses import PanelColumns
from causurv.data.shapes.panel.terms import PanelTerms
from causurv.data.shapes.shared_columns import BaselineColumns
from causurv.data.table import Table
from causurv.errors import InputError
from causurv.input_types import Column
from causurv.options import Request
from causurv.remarks import collect, noting

_ROLES = ("id", "time", "event", "start", "terminal", "treatment_time", "weights", "cluster", "entry")
MOST_SKEWNESS = 1.0
_NAMES = ("log", "log1p", "log2", "log10", "sqrt", "cbrt", "arcsinh", "asinh", "reciprocal")
_FUNCTIONS = {spelt for name in _NAMES for spelt in (name, f"np.{name}", alias(name))}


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
            form = PanelColumns.resolve(table, request.columns, request.adjustment)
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


@dataclass(frozen=True)
class Scaled:
    """`values` are on the scale of the imputation model, whose `name` is None for the raw one.

    `columns` has the number in every form in which it predicts the others.
    """

    name: str | None
    values: np.ndarray
    columns: np.ndarray


def transformations(
    models: Iterable[Terms], sources: Mapping[Column, Column]
) -> dict[Column, tuple[Terms | None, ...]]:
    """Each column's logarithms, roots and reciprocals in the models, with None if it is also used without one.

    `sources` has the column behind each lagged or baseline value.
    """
    found: dict[Column, dict[str | None, Terms | None]] = {}
    for terms in models:
        variables = {name: sources.get(column, column) for name, column in terms.variables.items()}
        for name, code in _uses(terms):
            form = None
            if code is not None:
                typed = restore(code, dict(terms.aliases))
                form = Terms({name: variables[name]}, typed, code=f"I({code})", aliases=terms.aliases)
            found.setdefault(variables[name], {}).setdefault(code and code.replace(str(name), ""), form)
    return {column: tuple(forms.values()) for column, forms in found.items()}


def scaled(column: Column, values: np.ndarray, forms: Sequence[Terms | None]) -> Scaled:
    """Use the models' first transformation that keeps the order, or else the raw values.

    If that scale is skewed, use normal scores: the normal quantiles of the ranks.
    """
    named: dict[str | None, np.ndarray] = {}
    for form in forms:
        if form is None:
            named[None] = values
            continue
        with suppress(InputError), collect():  # The analysis says so if the term cannot be worked out.
            named[form.formula] = encode(form, pd.DataFrame({column: values}))[0].dense()[:, 0]
    order = np.argsort(values)
    name = next((name for name, own in named.items() if name is not None and _is_monotone(own[order])), None)
    named.setdefault(name, values)
    if abs(_skewness(named[name])) > MOST_SKEWNESS:
        name = "normal scores"
        from scipy import stats

        named[name] = special.ndtri((stats.rankdata(values) - 0.5) / len(values))
    return Scaled(name, named[name], np.column_stack(list(named.values())))


def _uses(terms: Terms) -> Iterator[tuple[Column, str | None]]:
    """Each use of a variable, with the code of the transformation around it if there is one."""
    if terms.code is None:
        yield from ((name, None) for name in terms.variables)
        return
    from formulaic import Formula

    for factor in (factor for term in Formula(terms.code) for factor in term.factors):
        if factor.expr in terms.variables:
            yield factor.expr, None
        elif factor.eval_method.value == "python":
            with suppress(SyntaxError):
                yield from _uses_in(ast.parse(factor.expr, mode="eval"), terms)


def _uses_in(node: ast.AST, terms: Terms) -> Iterator[tuple[Column, str | None]]:
    names = {one.id for one in ast.walk(node) if isinstance(one, ast.Name) and one.id in terms.variables}
    if len(names) == 1 and (isinstance(node, ast.Name) or _is_transformation(node)):
        yield names.pop(), None if isinstance(node, ast.Name) else ast.unparse(node)
    elif names:
        for child in ast.iter_child_nodes(node):
            yield from _uses_in(child, terms)


def _is_transformation(node: ast.AST) -> bool:
    """Whether this is a logarithm, a power below 1 or a reciprocal."""
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in _FUNCTIONS
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        return _constant(node.right) < 1
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div) and not np.isnan(_constant(node.left))


def _constant(node: ast.expr) -> float:
    """The value of a number or a fraction, and NaN for anything else."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        return _constant(node.left) / (_constant(node.right) or np.nan)
    try:
        return float(ast.literal_eval(node))
    except (ValueError, TypeError):
        return np.nan


def _is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def _skewness(values: np.ndarray) -> float:
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))
