"""The strategies that a user can ask for: reading them from text, and what each says at each decision."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data.columns import coding
from causurv.data.columns.coding import Arms
from causurv.data.formulas.conditions import answers, holds
from causurv.data.formulas.spelling import pieces
from causurv.data.shapes.panel.decisions import Panel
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
FREE = -1  # In place of an arm, where a strategy leaves the choice to the subject.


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


@dataclass(frozen=True)
class Rule:
    """A strategy, applied to a panel.

    Attributes:
        name: What the results call it.
        says: For each row of the panel, the arm that the strategy gives after that
            subject's history, or `FREE` where it leaves the choice to the subject.
    """

    name: str
    assigned: np.ndarray


def rules_of(strategies: Sequence[Strategy], panel: Panel) -> tuple[Rule, ...]:
    """Apply each strategy. The panel was read with the `conditions` of these strategies."""
    assert panel.typed is not None
    met = {
        condition: holds(panel.terms[f"condition {number}"], panel.typed)
        for number, condition in enumerate(conditions(strategies))
    }
    kind = np.min_scalar_type(-panel.arms.count)
    return tuple(Rule(one.name, _says(one, panel, met).astype(kind)) for one in strategies)


def given_arm(strategy: Strategy, arms: Arms) -> int:
    """The treatment that a strategy starts."""
    if strategy.label is None:
        if arms.count > 2:
            raise InputError(
                f"Column {arms.column!r} has {arms.count} treatments, so the strategy {strategy.name!r} must name one "
                f"of {listing(arms.labels, 12)}, as in always({arms.labels[1]}) or start_by(3, {arms.labels[1]})."
            )
        return 1
    for label in (strategy.label, strategy.label.strip("'\"")):
        if (place := coding.match(label, list(arms.labels))) is not None:
            return place
    raise InputError(
        f"The strategy {strategy.name!r} names {strategy.label!r}, which is not a level of column {arms.column!r}. "
        f"Choose from {listing(arms.labels, 12)}."
    )


def _says(strategy: Strategy, panel: Panel, met: dict[str, np.ndarray]) -> np.ndarray:
    """`Rule.says`. `met` has whether each condition holds at each row.

    Whether treatment has started is read from the previous treatment, because the outcome regressions can see that.
    For a follower it is the same as whether the strategy has ever said to start.
    """
    if strategy.function is not None:
        return _function_says(strategy.function, strategy.name, panel)
    if strategy.kind in ("never", "observed"):
        return np.full(len(panel.arm), 0 if strategy.kind == "never" else FREE)
    arm, decision = given_arm(strategy, panel.arms), np.repeat(np.arange(panel.steps), np.diff(panel.offsets))
    has_started = (panel.previous == arm) & (decision > 0)
    if strategy.condition is not None:
        return np.where(has_started | met[strategy.condition], arm, 0)
    is_due = decision >= _decision_at(strategy, panel.step)
    return np.where(is_due | has_started, arm, FREE) if strategy.kind == "start_by" else np.where(is_due, arm, 0)


def _decision_at(strategy: Strategy, step: float) -> int:
    steps = strategy.time / step
    if abs(steps - round(steps)) > 1e-6:
        raise InputError(
            f"The strategy {strategy.name!r} starts between two decisions, which are {step:g} apart. Use the time "
            f"{np.floor(steps) * step:g} or {np.ceil(steps) * step:g}, or another step."
        )
    return round(steps)


def _function_says(function: RowFunction, name: str, panel: Panel) -> np.ndarray:
    """The function's answers as arms."""
    assert panel.typed is not None
    codes, found = pd.factorize(answers(function, f"The strategy {name!r}", panel.typed, len(panel.sample)))
    arms = [_arm_of(level, panel) for level in found]
    if unknown := [level for level, arm in zip(found, arms) if arm is None]:
        raise InputError(
            f"The strategy {name!r} returned {listing(unknown)}. Return a level of column {panel.arms.column!r} "
            f"({listing(panel.arms.labels, 12)}), or None to leave the subject free."
        )
    return np.asarray(np.array([*arms, FREE])[codes])


def _arm_of(answer: object, panel: Panel) -> int | None:
    """A level of the treatment or its code. Of two treatments, True is the treated one."""
    assert panel.typed is not None
    labels = list(panel.arms.labels)
    if isinstance(answer, bool | np.bool_) and len(labels) == 2 and set(labels) != {0, 1}:
        return int(answer)
    places = coding.matches(answer, labels, panel.typed.value_labels.get("previous", {}))
    return places[0] if len(places) == 1 else None
