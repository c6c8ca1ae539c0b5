"""Formulas and conditions over a subject's history: `lag(x)`, `lag(x, 2)` and `baseline(x)`."""

import ast
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import pandas as pd

from causurv.data.formulas import Terms, parse_terms
from causurv.data.table import Table
from causurv.errors import InputError, note
from causurv.options import Adjustment
from causurv.protocols import Column

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_CALL = re.compile(
    rf"{_QUOTED}|(?<![\w.])(?P<function>lag|baseline)\s*\("
    r"(?P<whole>\s*(?P<column>`[^`]*`|[^\W\d][\w.]*)\s*(?:,\s*(?P<decisions>[1-9]\d*)\s*)?\))?"
)
_LOGIC = re.compile(rf"{_QUOTED}|(?P<sign>&&?|\|\|?|!(?!=))")
_WORDS = {"&": " and ", "|": " or ", "!": " not "}


@dataclass(frozen=True)
class Earlier:
    """A column's value some `decisions` ago, or at baseline if that is None."""

    column: Column
    decisions: int | None

    @property
    def name(self) -> str:
        """Its name in the panel's frame."""
        if self.decisions is None:
            return f"baseline({self.column})"
        return f"lag({self.column})" if self.decisions == 1 else f"lag({self.column}, {self.decisions})"


class PanelTerms:
    """The covariates, formulas and conditions of a call, and the columns that they need.

    `clocks` are the names of the decision's time. `outcomes` are the columns that know the future, by role.
    """

    def __init__(
        self,
        table: Table,
        adjustment: Adjustment,
        conditions: Sequence[str],
        treatment: Column,
        clocks: Sequence[Column],
        outcomes: Mapping[str, Column],
    ) -> None:
        self.treatment, self.clocks = treatment, clocks
        self.supplied = [treatment, "previous", *clocks]
        self.outcomes = {role: name for role, name in outcomes.items() if name not in self.supplied}
        self.earlier: dict[Column, Earlier] = {}
        self._columns = list(table.frame.columns)
        given = {"covariates": adjustment.covariates, **adjustment.formulas}
        self.terms = {
            role: replace(self._parse(one, role), unpenalised=role in adjustment.unpenalised)
            for role, one in given.items()
        }
        self.terms |= {f"condition {place}": self._condition(text) for place, text in enumerate(conditions)}

    @property
    def used(self) -> list[Column]:
        """Every name in any of the terms."""
        return list(dict.fromkeys(name for terms in self.terms.values() for name in terms.columns))

    @property
    def measured(self) -> list[Column]:
        """The table's own columns whose present or earlier values are in use."""
        return [name for name in dict.fromkeys(map(self._source, self.used)) if name not in self.supplied]

    @property
    def categorical(self) -> set[Column]:
        """The columns that a formula asks to have as categories."""
        return {self._source(name) for terms in self.terms.values() for name in terms.categorical}

    def _source(self, name: Column) -> Column:
        return self.earlier[name].column if name in self.earlier else name

    def _header(self) -> Table:
        """A table without rows that has every name that can be used."""
        added = [name for name in dict.fromkeys([*self.supplied, *self.earlier]) if name not in self._columns]
        return Table(pd.DataFrame(columns=pd.Index([*self._columns, *added], dtype=object)), pd.RangeIndex(0))

    def _parse(self, given: object, role: str) -> Terms:
        if isinstance(given, str) and self._header().find(given) is None:
            spelt = self._spelt(given, role)
            terms = parse_terms(spelt, self._header(), role)
            if terms.formula is not None:
                terms = replace(terms, formula=given.strip().removeprefix("~").strip())
        else:
            if isinstance(given, Iterable) and not isinstance(given, str) and not hasattr(given, "columns"):
                given = [self._listed(name, role) for name in given]
            terms = parse_terms(given, self._header(), role)
        self._check(terms, role)
        return terms

    def _listed(self, name: Column, role: str) -> Column:
        if isinstance(name, str) and name not in self._columns and _CALL.fullmatch(name.strip()):
            return self._spelt(name.strip(), role).strip("`")
        return name

    def _spelt(self, text: str, role: str) -> str:
        """Write each lag and baseline value as the name of a column."""

        def named(found: re.Match[str]) -> str:
            if found["function"] is None:
                return found[0]
            if found["whole"] is None or (found["function"] == "baseline" and found["decisions"]):
                raise InputError(
                    f"{role} has {text!r}, but lag() and baseline() take one column's name, as in lag(x), lag(x, 2) "
                    "and baseline(x). Put any function outside, as in log(lag(x))."
                )
            column = self._header().resolve(found["column"].strip("`"), role)
            if column == "previous":
                raise InputError(f"{role} has {found[0]!r}. Write it with the treatment: lag({self.treatment}, 2).")
            earlier = Earlier(column, int(found["decisions"] or 1) if found["function"] == "lag" else None)
            self.earlier[earlier.name] = earlier
            return f"`{earlier.name}`"

        return _CALL.sub(named, text)

    def _check(self, terms: Terms, role: str) -> None:
        Terms({name: self._source(name) for name in terms.columns}).refuse(self.outcomes, role)
        is_model = role.partition("[")[0].endswith("_model")
        if not is_model or role.startswith("treatment_model"):
            terms.refuse({"treatment": self.treatment}, role)
        if "previous" in terms.columns and not is_model:
            raise InputError(
                f"'previous' stands for the treatment at the decision before, and only in the models' formulas, not "
                f"in {role}. Write lag({self.treatment}), or, if you mean a column of the data, rename it."
            )
        for name, meaning in (("previous", "treatment at the decision before"), ("start", "decision's time")):
            if name in terms.columns and name in self._columns and name not in self.clocks[1:]:
                note(f"In {role}, {name!r} is the {meaning}, not the data's column of that name.")

    def _condition(self, text: str) -> Terms:
        """One column that is 1 where the condition holds. &, | and ! bind as loosely as they do in R."""
        worded = _LOGIC.sub(lambda found: _WORDS[found["sign"][0]] if found["sign"] else found[0], text)
        terms = self._parse(f"I({worded.strip()})", "a strategy's condition")
        try:
            tree = ast.parse(terms.code or "", mode="eval")
        except SyntaxError:
            raise InputError(f"The condition {text!r} cannot be read. Write one such as 'level > 0.5'.") from None
        return replace(terms, formula=text, code=ast.unparse(_Elementwise().visit(tree)))


class _Elementwise(ast.NodeTransformer):
    """Make `and`, `or`, `not` and `0 < x < 1` work on whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        function = "logical_and" if isinstance(node.op, ast.And) else "logical_or"
        return reduce(lambda left, right: _numpy(function, left, right), map(self._visited, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return _numpy("logical_not", self._visited(node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self._visited(side) for side in (node.left, *node.comparators)]
        pairs: list[ast.expr] = [ast.Compare(one, [op], [other]) for one, op, other in zip(sides, node.ops, sides[1:])]
        return reduce(lambda left, right: _numpy("logical_and", left, right), pairs)

    def _visited(self, node: ast.expr) -> ast.expr:
        visited: ast.expr = self.visit(node)
        return visited


def _numpy(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Attribute(ast.Name("np"), function), list(arguments), [])
