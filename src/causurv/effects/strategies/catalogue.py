"""The strategies that a user can ask for, read from their text before any data are."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from causurv.data.formulas.spelling import pieces
from causurv.errors import InputError, listing
from causurv.input_types import RowFunction

_DEFAULT = ("never", "always")
_FORMS = {
    "never": "never",
    "always": "always",
    "start_at": "start_at(t)",
    "start_by": "start_by(t)",
    "start_when": "start_when(condition)",
    "observed": "observed",
}
_CALL = re.compile(r"(\w+)\s*(?:\((.*)\))?", re.DOTALL)


@dataclass(frozen=True)
class Strategy:
    """One strategy as it was asked for. `kind` is a key of `_FORMS`, or "function".

    `label` is the treatment to give, if one was named. It is compared with the data's levels and never evaluated.
    """

    name: str
    kind: str
    label: str | None = None
    time: float = 0.0
    condition: str | None = None
    function: RowFunction | None = None


def read_strategies(given: object) -> list[Strategy]:
    """Read `strategies=`: one strategy, a list of them, or a dict that names them."""
    given = _DEFAULT if given is None else [given] if isinstance(given, str) or callable(given) else given
    if isinstance(given, Mapping):
        found = [replace(_strategy(one), name=str(name).strip()) for name, one in given.items()]
    elif isinstance(given, Iterable) and not isinstance(given, set | frozenset):
        found = [_strategy(one) for one in given]
    else:
        found = []
    if not found or not all(one.name for one in found):
        raise InputError(
            "strategies must be a list such as ['never', 'always'], with the reference first, or a dict that gives "
            "each a name."
        )
    _refuse_repeats(found)
    return found


def conditions(strategies: Sequence[Strategy]) -> list[str]:
    """The distinct conditions, in the order in which the panel numbers them."""
    return list(dict.fromkeys(one.condition for one in strategies if one.condition is not None))


def _strategy(given: object) -> Strategy:
    if callable(given):
        name = getattr(given, "__name__", "")
        return Strategy(name if name.isidentifier() else "function", "function", function=given)
    text = given.strip() if isinstance(given, str) else ""
    call = _CALL.fullmatch(text)
    if call is None or call[1] not in _FORMS:
        near = difflib.get_close_matches(text.partition("(")[0].lower(), _FORMS, n=1)
        hint = f" Did you mean {_FORMS[near[0]]}?" if near else ""
        raise InputError(
            f"The strategy {given!r} is not known.{hint} Choose from {', '.join(_FORMS.values())} and always(label), "
            "each as an item of a list; in Python, a function of the row will also do."
        )
    kind, inside = call[1], (call[2] or "").strip()
    if kind == "always":
        return Strategy(text, kind, label=inside or None)
    if kind in ("never", "observed"):
        if inside:
            raise InputError(f"The strategy {text!r} takes nothing in brackets. Write {kind}.")
        return Strategy(text, kind)
    first, label = _arguments(inside, text)
    if kind != "start_when":
        return Strategy(text, kind, label, time=_time(first, text, kind))
    if not first:
        raise InputError(f"The strategy {text!r} needs a condition, as in start_when(level > 0.5).")
    return Strategy(text, kind, label, condition=first)


def _arguments(inside: str, text: str) -> tuple[str, str | None]:
    """What comes before the first comma outside brackets and quotes, and the label after it."""
    first = ""
    try:
        for piece in pieces(inside):
            if piece == ",":
                break
            first += piece
    except SyntaxError:
        raise InputError(f"The strategy {text!r} has a bracket that is not closed. Close it.") from None
    return first.strip(), inside[len(first) + 1 :].strip() or None


def _time(typed: str, text: str, kind: str) -> float:
    try:
        time = float(typed)
    except ValueError:
        time = math.nan
    if not 0 <= time < math.inf:
        raise InputError(f"The strategy {text!r} needs a time that is not negative, as in {kind}(3).")
    return time


def _refuse_repeats(strategies: Sequence[Strategy]) -> None:
    for place, one in enumerate(strategies):
        for earlier in strategies[:place]:
            if replace(one, name=earlier.name) == earlier:
                raise InputError(f"strategies repeats itself: {listing([earlier.name, one.name])}. Remove one of them.")
            if one.name == earlier.name:
                raise InputError(
                    f"Two strategies are called {one.name!r}. Give a dict with a name for each, as in "
                    "{'early': first, 'late': second}."
                )
