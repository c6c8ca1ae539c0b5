"""Translate a formula, written as in R or as in Python, into one that formulaic evaluates.

Powers become arithmetic, and R's functions are supplied. Those functions, and columns whose names Python cannot read,
get made-up names such as `_r_log_` and `_column0_`; `restore` puts the typed names back for messages and results.
"""

import keyword
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from causurv.data import limits
from causurv.errors import InputError
from causurv.input_types import Label

QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_NAME = r"[^\W\d][\w.]*"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_PIECE = re.compile(
    rf"{QUOTED}|(?P<call>{_NAME}\s*\()|{_NAME}(?P<index>\[)?|{_NUMBER}(?!\w)|[\w.]+|\*\*|\s+|.", re.DOTALL
)
_WORD = re.compile(rf"{QUOTED}|{_NUMBER}|(?P<name>{_NAME})(?=\s*(?P<after>\(|=(?!=))?)|\^")
_CONSTANTS = {"TRUE": "True", "FALSE": "False"}
_MOST_PRODUCTS = 50 * limits.DESIGN_COLUMNS


class Translator:
    """Translates one formula. `aliases` maps the made-up names to what was typed, and `strata` has its strata()."""

    def __init__(self, is_column: Callable[[str], bool]) -> None:
        self.is_column = is_column
        self.aliases: dict[str, str] = {}
        self.strata: list[str] = []

    def __call__(self, text: str) -> str:
        """The formula to evaluate. As in R, strata in an interaction are also a term of their own."""
        code = map_python(self._powers(text), self._python)
        return " + ".join([code, *self.strata])

    def _powers(self, text: str) -> str:
        """Make a power of one term arithmetic. A power of several terms stays their interactions."""
        done: list[str] = []
        crossed, rest = 1, pieces(text.strip())
        non_spaces = (piece for piece in rest if not piece.isspace())
        for piece in rest:
            crossed = {"*": 2 * crossed, "+": 1, "-": 1}.get(piece, crossed)
            _check_crossing(crossed > limits.DESIGN_COLUMNS)
            if piece in ("**", "^") and done:
                if done[-1].isspace():
                    done.pop()
                base, power = done.pop(), next(non_spaces, "")
                power += next(non_spaces, "") if power == "-" else ""
                if (size := self._count_factors(base)) > 1:
                    _check_crossing(power.isdigit() and int(power) * math.log(size) > math.log(_MOST_PRODUCTS))
                    done.append(f"{base}**{power}")
                else:
                    done.append(f"I({f'({base[1:-1]})' if base[0] == '{' else base} ** {power})")
            else:
                done.append(f"({self._powers(piece[1:-1])})" if piece[0] == "(" else piece)
        return "".join(done)

    def _count_factors(self, piece: str) -> int:
        """How many different variables and calls a bracket joins, not counting those it takes away."""
        if piece[0] != "(":
            return 1
        inner = [one for one in pieces(piece[1:-1]) if not one.isspace()]
        kept = {one for before, one in zip(["+", *inner], inner) if before != "-"}
        return sum(self._count_factors(one) for one in kept if re.match(r"[`({]|[^\W\d]", one))

    def _python(self, expression: str) -> str:
        """Translate the names, constants and `^` of one Python expression."""
        compares = re.search(r"[<>]|[=!]=", expression)

        def translated(found: re.Match[str]) -> str:
            word, called = found[0], found["after"] == "("
            if word == "^":  # Between conditions it is Python's exclusive or.
                return "^" if compares and not re.match(r"[\s(-]*[\d.]", expression[found.end() :]) else "**"
            if word[0] == "`":
                return self._column_alias(word)
            if not found["name"] or found["after"] == "=" or expression[: found.start()].endswith("."):
                return word
            if called and word in _R_FUNCTIONS:
                self.aliases[alias(word)] = word
                return alias(word)
            if keyword.iskeyword(word) and not _is_operand(expression, found):
                return word
            parts = word.split(".")
            for size in range(len(parts) - called, 0, -1):
                if self.is_column(name := ".".join(parts[:size])):
                    plain = size == 1 and not keyword.iskeyword(name)
                    return word if plain else self._column_alias(name) + word[len(name) :]
            return _CONSTANTS.get(word, word)

        code = _WORD.sub(translated, expression)
        if code.startswith(alias("strata")):
            self.strata.append(code)
        return re.sub(r"^([\w.]+)\s+\(", r"\1(", code)

    def _column_alias(self, typed: str) -> str:
        known = {text: name for name, text in self.aliases.items() if name.startswith("_column")}
        name = known.get(typed, f"_column{len(known)}_")
        self.aliases[name] = typed
        return name


def pieces(text: str) -> Iterator[str]:
    """Split into names, numbers, operators, spaces, whole calls and whole brackets."""
    place = 0
    while found := _PIECE.match(text, place):
        end = found.end()
        if found["call"] or found["index"] or found[0] in "({[":
            end = _closing(text, end - 1)
            while found["call"] and (more := re.match(r"(?:\.\w+)*[(\[]", text[end:])):
                end = _closing(text, end + more.end() - 1)
        yield text[place:end]
        place = end


def map_python(text: str, change: Callable[[str], str]) -> str:
    """Apply `change` to each Python expression in a formula."""

    def changed(piece: str) -> str:
        if piece[0] in "({":
            inner = piece[1:-1]
            return piece[0] + (map_python(inner, change) if piece[0] == "(" else change(inner)) + piece[-1]
        return change(piece) if piece[-1] in ")]" and len(piece) > 1 else piece

    return "".join(map(changed, pieces(text)))


def restore(text: str, aliases: Mapping[str, str]) -> str:
    """Write a term with the names that the user typed."""
    return re.sub(r"\b_\w+_\b", lambda found: aliases.get(found[0], found[0]), text)


def alias(function: str) -> str:
    """A function's name in evaluated formulas, where no column can hide it. Stored results hold these names."""
    return f"_r_{function.replace('.', '_')}_"


def _is_operand(expression: str, found: re.Match[str]) -> bool:
    """Whether a keyword stands where Python expects a value, and so cannot be meant as the keyword."""
    before, after = expression[: found.start()].rstrip(), expression[found.end() :].lstrip()
    if found[0] in ("True", "False", "None"):
        return False
    return (not before or before[-1] in "([,+-*/%^<>=&|~") and (not after or after[0] in ")],+-*/%^<>=!&|")


def _closing(text: str, opening: int) -> int:
    """The position just after the bracket that closes the one at `opening`."""
    depth = 0
    for found in re.finditer(rf"{QUOTED}|(?P<opens>[(\[{{])|(?P<closes>[)\]}}])", text[opening:]):
        depth += bool(found["opens"]) - bool(found["closes"])
        if not depth:
            return opening + found.end()
    raise SyntaxError("a bracket is not closed")


def _check_crossing(too_many: bool) -> None:
    if too_many:
        raise InputError(
            f"The formula crosses too many terms; a model has at most {limits.DESIGN_COLUMNS:,} columns. "
            "Use interactions of lower order, such as (x + y + z)**2."
        )


def unwrapped(values: object) -> object:
    """Values without formulaic's proxy around them."""
    return getattr(values, "__wrapped__", values)


def _log(values: ArrayLike, base: float | None = None) -> object:
    return np.log(values) if base is None else np.log(values) / np.log(base)


def _factor(values: object, levels: Iterable[Label] | None = None) -> object:
    from formulaic.transforms import C

    if levels is not None and not np.isin(np.asarray(values, dtype=object), np.asarray(levels, dtype=object)).all():
        raise ValueError("factor() has values that are not among its levels")
    return C(values, levels=None if levels is None else list(levels))


def _relevel(values: object, ref: Label) -> object:
    from formulaic.transforms import C, ContrastsRegistry

    return C(unwrapped(values), ContrastsRegistry.treatment(ref))


def _strata(first: object, *others: object) -> object:
    if not others:
        return _factor(unwrapped(first))
    labels = [pd.Series(np.asarray(unwrapped(column))).astype(str) for column in (first, *others)]
    return _factor(labels[0].str.cat(labels[1:], sep=", ").to_numpy(dtype=object))


_R_FUNCTIONS: dict[str, Callable[..., object]] = {
    "log": _log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
    "c": lambda *values: list(values),
    "mean": np.mean,
    "median": np.median,
    "sd": lambda values: np.std(values, ddof=1),
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "strata": _strata,
}
CONTEXT = {"np": np} | {alias(name): function for name, function in _R_FUNCTIONS.items()}
