"""Which columns a list of names or a formula uses. Nothing is evaluated here."""

import keyword
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from causurv.data.formulas.spelling import Translator, restore
from causurv.data.table import Table
from causurv.errors import InputError
from causurv.input_types import Column
from causurv.remarks import warn

if TYPE_CHECKING:
    from formulaic.parser.types import Factor

_TOKEN = re.compile(
    r"\bQ\((?P<q>['\"])(?P<asked>.*?)(?P=q)\)|(?P<s>['\"]).*?(?P=s)"
    r"|(?<![\w.])(?P<name>[^\W\d][\w.]*)\s*(?P<after>\(|=(?!=))?"
)
_NOT_COLUMNS = {"np", "contr", "str", "int", "float", *keyword.kwlist}
_CATEGORICAL = re.compile(r"(?:(?:C|_r_(?:factor|as_factor|strata|relevel)_)\(\s*)+([\w.]+|Q\(.*?\))\s*[,)]")


@dataclass(frozen=True)
class Terms:
    """A model's right-hand side.

    `formula` is as it was typed and `code` as it is evaluated. `variables` maps each name in the code to its
    column, and `aliases` pairs the made-up names with the typed ones. `unpenalised` says that a model without
    a penalty will be fitted to the terms. `computed` are the variables that the formula does arithmetic on, or None if
    any may be, and `alone` those that it uses only as terms of their own.
    """

    variables: dict[Column, Column]
    formula: str | None = None
    categorical: frozenset[Column] = frozenset()
    code: str | None = None
    aliases: tuple[tuple[str, str], ...] = ()
    unpenalised: bool = False
    computed: frozenset[Column] | None = None
    alone: frozenset[Column] = frozenset()

    @property
    def columns(self) -> list[Any]:
        """The table's columns in use, each once."""
        return list(dict.fromkeys(self.variables.values()))

    def columns_in(self, factor: "Factor") -> set[Column]:
        """The columns that one of formulaic's factors uses."""
        return {self.variables[name] for name in _names_in(factor) if name in self.variables}

    def refuse(self, roles: dict[str, Column], where: str) -> None:
        """Refuse columns that play another role, such as the outcome."""
        for role, column in roles.items():
            if column is not None and column in self.columns:
                raise InputError(f"Column {column!r} is the {role} column, so it cannot be in {where}. Remove it.")


def parse_terms(given: object, table: Table, role: str, derived: Collection[str] = ()) -> Terms:
    """Read a list of names or a formula. `derived` are further names that the estimator supplies."""

    def resolve(name: Column) -> Column:
        return name if isinstance(name, str) and name in derived else table.resolve(name, role)

    if isinstance(given, str) and given not in derived and table.find(given) is None:
        return _parse_formula(given, table, role, resolve)
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Iterable) or hasattr(names, "columns"):
        raise InputError(f"{role} must be a list of column names or a formula. For none, give [].")
    return Terms({(column := resolve(name)): column for name in names})


def strata_warning(role: str) -> str:
    """What is said of strata() unless a model that knows better withdraws it."""
    return (
        f"strata() in {role} was fitted as a categorical covariate, as C() is, not as a baseline hazard for each "
        "level. Only unpenalised Cox models of the outcome or of censoring are stratified, and not if times are "
        "heavily tied. Write C() if that will do."
    )


def _parse_formula(text: str, table: Table, role: str, resolve: Callable[[Column], Column]) -> Terms:
    from formulaic import Formula

    formula = text.strip().removeprefix("~").strip()
    if formula in ("", "1"):
        return Terms({})
    if "~" in re.sub(r"`[^`]*`", "", formula):
        raise InputError(f"{role}={text!r} has a left-hand side. Give only the part after '~'.")
    translator = Translator(lambda name: table.find(name) is not None)
    try:
        code = translator(formula)
        parsed = Formula(code)
    except InputError:
        raise
    except Exception as error:  # The parser raises several unrelated types.
        reason = restore(str(error).splitlines()[0], translator.aliases) if str(error) else type(error).__name__
        raise InputError(
            f"{role}={text!r} is neither a column nor a formula ({reason}). Join terms with '+' and put "
            "names with spaces in `backticks`, or give a list of names."
        ) from None
    variables: dict[Column, Column] = {}
    categorical: set[Column] = set()
    computed: set[Column] = set()
    factors = [factor for term in parsed for factor in term.factors]
    for factor in factors:
        typed = {
            name: translator.aliases[name].strip("`") if name in translator.aliases else name
            for name in _names_in(factor)
        }
        used = {name: resolve(column) for name, column in typed.items()}
        variables.update(used)
        if factor.eval_method.value == "python":
            computed.update(used)
        if factor.eval_method.value == "python" and _CATEGORICAL.match(factor.expr):
            categorical.update(used.values())
    if translator.strata and role != "treatment_model":
        warn("strata_as_covariate", strata_warning(role), keyword=role)
    is_scaled = any(factor.eval_method.value == "literal" and factor.expr != "1" for factor in factors)  # As in 2:x.
    crossed = {factor.expr for term in parsed if len(term.factors) > 1 for factor in term.factors}
    return Terms(
        variables,
        formula,
        frozenset(categorical),
        code,
        tuple(translator.aliases.items()),
        computed=None if is_scaled else frozenset(computed),
        alone=frozenset(variables.keys() - computed - crossed),
    )


def _names_in(factor: "Factor") -> list[str]:
    """The variables of a factor, leaving out functions, keywords and strings."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    names = []
    for token in _TOKEN.finditer(factor.expr):
        name = token["name"]
        if token["asked"]:
            names.append(token["asked"])
        elif name and token["after"] != "=" and (root := name.partition(".")[0]) not in _NOT_COLUMNS:
            if token["after"] is None and not hasattr(pd.Series, name.partition(".")[2].partition(".")[0]):
                names.append(name)
            elif root != name:
                names.append(root)
    return names
