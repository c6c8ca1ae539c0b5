"""Which columns a list of names or a formula uses. Nothing is evaluated here."""

import keyword
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from causurv.data.table import Table
from causurv.errors import InputError

_TOKEN = re.compile(
    r"`(?P<quoted>[^`]*)`|\bQ\((?P<q>['\"])(?P<asked>.*?)(?P=q)\)|(?P<s>['\"]).*?(?P=s)"
    r"|(?<![\w.])(?P<name>[^\W\d][\w.]*)\s*(?P<after>\(|=(?!=))?"
)
_NOT_COLUMNS = {"np", "contr", "str", "int", "float", *keyword.kwlist}


@dataclass(frozen=True)
class Terms:
    """A model's right-hand side. `variables` maps each name as it was typed to its column."""

    variables: dict[Any, Any]
    formula: str | None = None
    categorical: frozenset[Any] = frozenset()
    products: dict[str, list[set[Any]]] = field(default_factory=dict)

    @property
    def columns(self) -> list[Any]:
        """The table's columns in use, each once."""
        return list(dict.fromkeys(self.variables.values()))

    def refuse(self, roles: dict[str, Any], where: str) -> None:
        """Refuse columns that play another role, such as the outcome."""
        for role, column in roles.items():
            if column is not None and column in self.columns:
                raise InputError(f"Column {column!r} is the {role} column, so it cannot be in {where}. Remove it.")


def parse_terms(given: Any, table: Table, role: str, derived: Collection[str] = ()) -> Terms:
    """Read a list of names or a formula. `derived` are further names that the estimator supplies."""

    def resolve(name: Any) -> Any:
        return name if isinstance(name, str) and name in derived else table.resolve(name, role)

    if isinstance(given, str) and given not in derived and table.find(given) is None:
        return _parse_formula(given, table, role, resolve)
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Iterable) or hasattr(names, "columns"):
        raise InputError(f"{role} must be a list of column names or a formula. For none, give [].")
    return Terms({(column := resolve(name)): column for name in names})


def _parse_formula(text: str, table: Table, role: str, resolve: Any) -> Terms:
    from formulaic import Formula

    formula = text.strip().removeprefix("~").strip()
    if formula in ("", "1"):
        return Terms({})
    if "~" in re.sub(r"`[^`]*`", "", formula):
        raise InputError(f"{role}={text!r} has a left-hand side. Give only the part after '~'.")
    try:
        terms = [(str(term), list(term.factors)) for term in Formula(formula)]
    except Exception as error:  # The parser raises several unrelated types.
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(
            f"{role}={text!r} is neither a column nor a formula ({reason}). Join terms with '+' and put "
            "names with spaces in `backticks`, or give a list of names."
        ) from None
    variables: dict[Any, Any] = {}
    categorical: set[Any] = set()
    products: dict[str, list[set[Any]]] = {}
    for name, factors in terms:
        products[name] = []
        for factor in factors:
            kind = factor.eval_method.value
            typed = {"lookup": [factor.expr], "python": _names_in(factor.expr, table)}.get(kind, [])
            used = {variable: resolve(variable) for variable in typed}
            variables.update(used)
            products[name].append(set(used.values()))
            if kind == "python" and re.match(r"C\(\s*(`[^`]*`|[\w.]+|Q\(.*?\))\s*[,)]", factor.expr):
                categorical.update(used.values())
    return Terms(variables, formula, frozenset(categorical), products)


def _names_in(expression: str, table: Table) -> list[str]:
    """The variables of a Python expression, leaving out functions, keywords and strings."""
    names = []
    for token in _TOKEN.finditer(expression):
        name = token["name"]
        if quoted := token["quoted"] or token["asked"]:
            names.append(quoted)
        elif name and token["after"] != "=" and (root := name.partition(".")[0]) not in _NOT_COLUMNS:
            if token["after"] is None:
                names.append(root if table.find(name) is None and table.find(root) is not None else name)
            elif root != name:
                names.append(root)
    return names
