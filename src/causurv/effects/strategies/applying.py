"""From a strategy to what it says at each of a panel's decisions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from causurv.data.columns import coding
from causurv.data.columns.coding import Arms
from causurv.data.formulas.conditions import answers, holds
from causurv.data.shapes.panel.decisions import Panel
from causurv.effects.strategies.catalogue import Strategy, conditions
from causurv.effects.strategies.rules import FREE, Rule
from causurv.errors import InputError, listing
from causurv.input_types import RowFunction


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
    """That treatment has started is read from the previous treatment, which the outcome regressions can see.

    For a subject who has followed the strategy, that is the same as asking whether it has ever said to start.
    """
    if strategy.function is not None:
        return _asked(strategy.function, strategy.name, panel)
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


def _asked(function: RowFunction, name: str, panel: Panel) -> np.ndarray:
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
