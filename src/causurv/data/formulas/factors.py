"""Evaluate a formula's factors one by one, to check its size and to make it mean the same on other rows."""

import ast
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causurv.data import limits
from causurv.data.formulas.spelling import CONTEXT, map_python, restore, unwrapped
from causurv.data.formulas.terms import Terms
from causurv.errors import InputError, listing
from causurv.input_types import Column

if TYPE_CHECKING:
    from formulaic import Formula
    from formulaic.parser.types import Factor

SUMMARY = r"(?:nan|_r_)?(?:mean|average|median|std|sd|var|min|max|ptp|sum|quantile|percentile|len)_?"
_BASES = {"bs", "cr", "cs", "cc", "poly"}
_ROW_BY_ROW = {"I", "C", "Q", "center", "scale", "exp", "abs", *_BASES, *CONTEXT}


@dataclass
class Factors:
    """What a formula has learnt from the rows that it was fitted on.

    `constants` are its summaries, such as means, and `aliases` how all made-up names were typed. `levels`
    are those of categorical expressions. `unstable` has the columns of each expression whose value in one
    row depends on the other rows. `state` is what formulaic's own transforms have learnt.
    """

    terms: Terms
    aliases: dict[str, str]
    constants: dict[str, object] = field(default_factory=dict)
    levels: dict[str, pd.Index] = field(default_factory=dict)
    unstable: dict[str, set[Column]] = field(default_factory=dict)
    state: dict[str, object] = field(default_factory=dict)

    def learn(self, variables: pd.DataFrame) -> "Formula":
        """Parse the formula with its summaries fixed, and refuse it if its matrix would be too large."""
        from formulaic import Formula

        formula = Formula(map_python(self.terms.code or "", lambda code: self._freeze(code, variables)))
        distinct = {factor.expr: factor for term in formula for factor in term.factors}
        sizes = {code: self._size(factor, variables) for code, factor in distinct.items()}
        present = {frozenset(factor.expr for factor in term.factors) - {"1"} for term in formula}

        def width(term: frozenset[str]) -> int:
            """A category loses its first level where the term without it is in the model."""
            return math.prod(sizes[code][0] - (sizes[code][1] and term - {code} in present) for code in term)

        limits.check_size(len(variables), sum(width(term) for term in present if term), self.terms.unpenalised)
        return formula

    def check(self, variables: pd.DataFrame, changed: Column = None) -> None:
        """Refuse rows on which the formula would mean something else. They are new, or differ only in `changed`."""
        for code, columns in self.unstable.items():
            if changed is None or changed in columns:
                raise whole_column_error(restore(code, self.aliases))
        for code, known in self.levels.items():
            values = pd.Series(_array(self._value(code, variables)))
            if len(unseen := values[~values.isin(known)].unique()):
                raise InputError(
                    f"The term {restore(code, self.aliases)!r} has categories that the fit has not seen: "
                    f"{listing(unseen)}. It knows {listing(known)}. Group its levels."
                )

    def _value(self, code: str, variables: pd.DataFrame) -> Any:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.layered_mapping import LayeredMapping
        from formulaic.utils.stateful_transforms import stateful_eval

        data = LayeredMapping(dict(variables.items()), name="data")
        return stateful_eval(code, LayeredMapping(data, self.constants, CONTEXT, TRANSFORMS), None, self.state, None)

    def _freeze(self, code: str, variables: pd.DataFrame) -> str:
        """Replace each summary of a column with a name for its value."""
        code = ast.unparse(tree := ast.parse(code.strip(), mode="eval"))
        for call in _calls(tree.body):
            if _function(call) in _BASES:
                limits.check_size(len(variables), _basis_size(call), self.terms.unpenalised)
        for call in _calls(tree.body):
            text = ast.unparse(call)
            if call is not tree.body and re.fullmatch(SUMMARY, _function(call)) and text in code:
                value = self._value(text, variables)
                if np.shape(value)[:1] != (len(variables),):
                    shown = restore(text, self.aliases)
                    name = {self.aliases[one]: one for one in self.constants}.get(
                        shown, f"_fixed{len(self.constants)}_"
                    )
                    self.constants[name], self.aliases[name] = value, shown
                    code = re.sub(rf"(?<![\w.]){re.escape(text)}", name, code)
        return code

    def _size(self, factor: "Factor", variables: pd.DataFrame) -> tuple[int, bool]:
        """A factor's number of columns or of levels, and whether they are levels."""
        code, kind = factor.expr, factor.eval_method.value
        if kind != "python":
            has_levels = kind == "lookup" and variables[code].dtype == "category"
            return (len(variables[code].cat.categories), True) if has_levels else (1, False)
        tree = ast.parse(code, mode="eval").body
        plain = all(map(_is_row_by_row, ast.walk(tree)))
        if plain and isinstance(tree, ast.Call) and _function(tree) in _BASES:
            return _basis_size(tree), False
        value = self._value(code, variables)
        values = _array(value)
        if not plain and not self._holds_for_single_rows(code, variables, values):
            self.unstable[code] = self.terms.columns_in(factor)
        marked = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
        if values.ndim != 1 or not (values.dtype.kind in "OU" or getattr(marked, "value", "") == "categorical"):
            return math.prod(values.shape[1:]), False
        self.levels[code] = found = pd.Index(pd.unique(values))
        if len(found) > min(limits.CATEGORY_LEVELS, max(20, len(variables) / 2)):
            raise InputError(
                f"The term {restore(code, self.aliases)!r} has {len(found):,} categories in {len(variables):,} rows; "
                f"the limit is {limits.CATEGORY_LEVELS:,}, and half the rows. Leave it out or group its levels."
            )
        return len(found), True

    def _holds_for_single_rows(self, code: str, variables: pd.DataFrame, values: np.ndarray) -> bool:
        """Try the expression on rows alone: some from all over, and those where it is least and greatest."""
        if values.shape[:1] != (len(variables),):
            return False
        order = np.argsort(pd.factorize(values.reshape(len(variables), -1)[:, -1], sort=True)[0], kind="stable")
        for row in order[np.linspace(0, len(variables) - 1, 12).astype(int)]:
            try:
                alone = _array(self._value(code, variables.iloc[[row]].reset_index(drop=True)))[0]
            except Exception:  # The user's Python can raise anything when it has one row.
                return False
            numeric = values.dtype.kind == "f"
            if not (np.allclose(alone, values[row], 1e-9, 1e-12) if numeric else np.array_equal(alone, values[row])):
                return False
        return True


def whole_column_error(term: str) -> InputError:
    """The refusal of a term that cannot be carried to other rows."""
    return InputError(
        f"The term {term!r} depends on the whole column, so it would mean something else for other rows or "
        "under the other treatment. Compute it as a column of the data, and fit again."
    )


@contextmanager
def evaluating(terms: Terms, aliases: Mapping[str, str]) -> Iterator[None]:
    """Report a failure of the enclosed work as one of the formula."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A formula is the user's Python and can raise anything.
        raise InputError(f"The formula {terms.formula!r} cannot be evaluated: {restore(str(error), aliases)}") from None


def _array(value: object) -> np.ndarray:
    value = unwrapped(value)
    if isinstance(value, dict):
        return np.column_stack([column for key, column in value.items() if not str(key).startswith("__")])
    return np.asarray(value)


def _calls(tree: ast.AST) -> list[ast.Call]:
    """Outer calls come before those inside them."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def _function(call: ast.Call) -> str:
    return str(getattr(call.func, "attr", None) or getattr(call.func, "id", ""))


def _is_row_by_row(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return _function(node) in _ROW_BY_ROW or isinstance(getattr(np, _function(node), None), np.ufunc)
    if isinstance(node, ast.Attribute):
        return getattr(node.value, "id", "") in ("np", "contr")
    return not isinstance(node, ast.Subscript | ast.comprehension | ast.MatMult)


def _basis_size(call: ast.Call) -> int:
    """The columns that a spline or polynomial asks for by its degrees of freedom or its degree."""
    given = [*call.args[1:2], *(word.value for word in call.keywords if word.arg in ("df", "degree"))]
    return max((one.value for one in given if isinstance(one, ast.Constant) and isinstance(one.value, int)), default=1)
