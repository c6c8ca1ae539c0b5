"""Read a condition, written as text or as a Python function, and check that it speaks of one row at a time."""

import ast
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from causurv.counts import Count, Sensitive, Words
from causurv.data.formulas.spelling import CONTEXT, QUOTED, Translator, restore
from causurv.data.formulas.terms import Terms
from causurv.data.formulas.typed_columns import TypedRows, Usage, each_row, plain, truth
from causurv.data.table import Table
from causurv.errors import InputError, listing
from causurv.input_types import RowFunction
from causurv.remarks import warn

_LOGIC = re.compile(rf"{QUOTED}|(?P<sign>&&?|\|\|?|!(?!=)|~|%in%)")
_WORDS = {"&": " and ", "|": " or ", "!": " not ", "~": " not ", "%": " in "}
_MOST_QUOTED = 30  # A column with more levels may hold ids or names, which a warning must not quote.
_SAMPLED = 500
_Evaluation = Callable[[Table, Usage], pd.Series | None]


def as_term(condition: str, is_column: Callable[[str], bool]) -> str:
    """The condition as one term of a formula, from which its columns can be read. &, | and ! bind as they do in R."""
    worded = _LOGIC.sub(lambda found: _WORDS[found["sign"][0]] if found["sign"] else found[0], condition)
    term = f"I(({worded.strip()}))"
    try:
        ast.parse(Translator(is_column)(term), mode="eval")
    except SyntaxError:
        raise InputError(
            f"The condition {condition!r} cannot be read. Write one such as level > 0.5, stage == 2 or "
            "grade in ['mid', 'high'], and put a name with spaces in `backticks`."
        ) from None
    return term


def holds(terms: Terms, table: Table) -> np.ndarray:
    """Whether a written condition holds in each row of a table of typed columns."""
    from formulaic.transforms import TRANSFORMS

    opening = f"The condition {terms.formula!r}"
    tree = _Elementwise().visit(ast.parse(terms.code or "", mode="eval"))
    code = compile(ast.fix_missing_locations(tree), "<condition>", "eval")

    def evaluate(part: Table, usage: Usage) -> pd.Series:
        rows = TypedRows.of(replace(part, frame=part.frame[terms.columns]), usage)
        columns = {name: rows[column] for name, column in terms.variables.items()}
        scope = {**TRANSFORMS, **CONTEXT, **_OPERATIONS, "Q": columns.__getitem__, **columns}
        try:
            with np.errstate(all="ignore"):
                return pd.Series(np.broadcast_to(_boolean(eval(code, scope)), len(rows)))
        except InputError as error:
            raise InputError(f"{opening}: {error}") from None
        except Exception as error:  # A condition is the user's Python and can raise anything.
            raise InputError(f"{opening} cannot be evaluated: {restore(str(error), dict(terms.aliases))}") from None

    found = evaluate(table, usage := Usage())
    if usage.alphabetical:
        raise InputError(_unordered_message(opening, table, usage))
    _check_answers(opening, evaluate, table, found, usage)
    if not found.any():
        warn(
            "condition_constant",
            f"{opening} never holds, so nobody is told to start. " + _range_of(table, usage),
            condition=terms.formula,
        )
    return np.asarray(found)


def answers(function: RowFunction, opening: str, table: Table, first: int) -> pd.Series:
    """A function's answer for each row. It gets the whole table, or else one row at a time.

    The `first` rows are those of time 0, and each message starts with `opening`.
    """
    evaluate: _Evaluation = partial(_at_once, function)
    if (found := evaluate(table, usage := Usage())) is None:
        evaluate = partial(_row_by_row, function, opening)
        found = _row_by_row(function, opening, table, usage := Usage())
    _check_answers(opening, evaluate, table, found, usage)
    if usage.alphabetical:
        warn("condition_on_unordered_levels", _unordered_message(opening, table, usage))
    for name in usage.read:
        if blank := int(table.frame[name].iloc[:first].isna().sum()):
            warn(
                "condition_on_missing_value",
                f"{opening} reads {name!r}, which is missing at time 0 for "
                + Count(blank, "subject", of=first)
                + ". Until it is measured, comparisons with it are false. Fill it in, or list it in covariates and "
                "give missing=.",
                column=name,
                subjects=blank,
            )
    if usage.read and found.nunique(dropna=False) == 1:
        warn("condition_constant", f"{opening} returned {listing(found[:1])} in every row. " + _range_of(table, usage))
    return found


def _at_once(function: RowFunction, table: Table, usage: Usage) -> pd.Series | None:
    """The answers for the whole table, if the function can give one for each of its rows."""
    index = table.frame.index
    try:
        found = function(TypedRows.of(table, usage))
    except Exception:  # Code written for one row fails on a table in many ways. A true fault shows row by row.
        return None
    if isinstance(found, pd.Series) and len(found) == len(index):
        return pd.Series(found.reindex(index) if found.index.sort_values().equals(index) else found)
    return pd.Series(found) if isinstance(found, np.ndarray) and found.shape == (len(index),) else None


def _row_by_row(function: RowFunction, opening: str, table: Table, usage: Usage) -> pd.Series:
    found = []
    for row in each_row(table, usage):
        try:
            answer = function(row)
            found.append(answer.item() if isinstance(answer, np.ndarray) else plain(answer))
            hash(found[-1])
        except InputError as error:
            raise InputError(f"{opening}: {error}") from None
        except Exception as error:
            raise InputError(
                f"{opening} failed with {error!r}. It must return one level of the treatment or None, from a row "
                f"that has {listing(table.frame.columns, 20)}."
            ) from error
    return pd.Series(found, dtype=object)


def _check_answers(opening: str, evaluate: _Evaluation, table: Table, found: pd.Series, usage: Usage) -> None:
    """Refuse or warn of levels that do not exist, and of answers that depend on other rows."""
    _check_row_by_row(opening, evaluate, table, found)
    for name, values in usage.unknown.items():
        levels = table.frame[name].cat.categories
        message = (
            f"{opening} names {listing(values)}, which is not a level of column {name!r}. Choose from "
            f"{listing(levels, 12)}."
        )
        if found.nunique(dropna=False) == 1:
            raise InputError(message)
        if len(levels) > _MOST_QUOTED:
            message = f"{opening} names a value that is not a level of column {name!r}. Check its spelling."
        warn("condition_level_unknown", message, column=name, values=values)


def _check_row_by_row(opening: str, evaluate: _Evaluation, table: Table, found: pd.Series) -> None:
    """Ask again of some rows: in another order, and among only those that had the same answer."""

    def asked(rows: np.ndarray) -> np.ndarray:
        """No answers if the rows cannot be judged apart from the others."""
        try:
            answer = evaluate(table.take(rows), Usage())
        except InputError:
            answer = None
        return np.empty(0) if answer is None else _comparable(answer)

    random, codes = np.random.default_rng(0), pd.factorize(found, use_na_sentinel=False)[0]
    groups = [np.flatnonzero(codes == code) for code in range(min(codes.max() + 1, 12))]
    groups = [np.sort(random.choice(rows, min(len(rows), _SAMPLED), replace=False)) for rows in groups]
    rows = np.sort(np.concatenate(groups))
    order = random.permutation(len(rows))
    if len(ordered := asked(rows)):
        if not np.array_equal(ordered, asked(rows)):
            return  # A rule that draws lots cannot be checked.
        if not np.array_equal(ordered[order], asked(rows[order])):
            raise InputError(
                f"{opening} depends on the order of the rows, as diff(), shift() and cumsum() do, so it reads other "
                "subjects' values or later ones. For the subject's own past, write a condition with lag(x) or "
                "baseline(x), as in start_when(x - lag(x) > 1), or compute a column."
            )
    if not all(np.array_equal(asked(own), _comparable(found.iloc[own])) for own in groups):
        warn(
            "condition_across_rows",
            f"{opening} depends on other rows, as a mean or a rank does, so it uses other subjects' values and later "
            "ones. The intervals take it as a fixed rule. Write the threshold as a number.",
        )


def _comparable(found: pd.Series) -> np.ndarray:
    """Answers that can be compared whatever their type, with one value for all that is missing."""
    return np.asarray(found.astype(object).where(found.notna(), None))


def _unordered_message(opening: str, table: Table, usage: Usage) -> str:
    name = next(iter(usage.alphabetical))
    levels = table.frame[name].cat.categories
    order = f": {listing(sorted(map(str, levels)), 12)}" if len(levels) <= _MOST_QUOTED else ""
    return (
        f"{opening} ranks the levels of column {name!r}, which have no order but the alphabet's{order}. List the "
        f"levels that you mean, as in {name} in ['a', 'b'], or make the column an ordered category."
    )


def _range_of(table: Table, usage: Usage) -> Words:
    """What the columns of a condition hold, as a hint at a wrong unit or code."""
    ranges = [
        f"{name!r} runs from {column.min():g} to {column.max():g}"
        for name in list(usage.read)[:3]
        if (column := table.frame[name]).dtype.kind in "if"
    ]
    hint = Sensitive(f": at the decisions {', and '.join(ranges)}", "") if ranges else ""
    return "Check its units and codes" + hint + "."


def _boolean(values: object) -> np.ndarray:
    if (found := truth(values)) is None:
        name = getattr(values, "name", None)
        raise InputError(
            f"{'It' if name is None else repr(name)} is not true or false in every row. Compare it with something, as "
            "in level > 0.5."
        )
    return found


def _operand(values: object) -> np.ndarray:
    """One side of `and`, `or` or `not`. As in R, a number other than 0 is true."""
    is_number = np.asarray(values).dtype.kind in "iuf"
    return np.asarray(values) != 0 if is_number else _boolean(values)


def _among(values: Any, choices: Any) -> np.ndarray:
    choices = list(choices) if pd.api.types.is_list_like(choices) else [choices]
    return np.asarray(values.isin(choices)) if isinstance(values, pd.Series) else np.isin(values, choices)


_OPERATIONS: dict[str, Callable[..., object]] = {
    "_and_": lambda left, right: _operand(left) & _operand(right),
    "_or_": lambda left, right: _operand(left) | _operand(right),
    "_not_": lambda values: ~_operand(values),
    "_in_": _among,
    "_number_": lambda values: 1 * values if np.asarray(values).dtype == bool else values,
}


class _Elementwise(ast.NodeTransformer):
    """Make `and`, `or`, `not`, `in`, `0 < x < 1` and sums of conditions work on whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        function = "_and_" if isinstance(node.op, ast.And) else "_or_"
        return reduce(lambda left, right: _call(function, left, right), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return _call("_not_", self.visit(node.operand))
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = (_call("_number_", self.visit(side)) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        return reduce(lambda left, right: _call("_and_", left, right), map(_compared, sides, node.ops, sides[1:]))


def _compared(left: ast.expr, comparison: ast.cmpop, right: ast.expr) -> ast.expr:
    if isinstance(comparison, ast.In | ast.NotIn):
        among = _call("_in_", left, right)
        return among if isinstance(comparison, ast.In) else _call("_not_", among)
    return ast.Compare(left, [comparison], [right])


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])
