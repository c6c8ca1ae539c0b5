"""From a strategy to what it says at each of a panel's decisions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from causurv.data import coding
from causurv.data.coding import Arms
from causurv.data.design import encode
from causurv.data.formulas import Terms
from causurv.data.panel import Panel
from causurv.effects.strategies.catalogue import Strategy, conditions
from causurv.effects.strategies.rules import FREE, Rule
from causurv.errors import InputError, about, listing
from causurv.protocols import RowFunction


def rules_of(strategies: Sequence[Strategy], panel: Panel) -> tuple[Rule, ...]:
    """Apply each strategy. The panel was read with the `conditions` of these strategies."""
    met = {
        condition: _holds(condition, panel.terms[f"condition {number}"], panel.frame)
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


def _holds(condition: str, terms: Terms, frame: pd.DataFrame) -> np.ndarray:
    with about(f"The condition {condition!r}"):
        design = encode(terms, frame)[0]
    values = design.dense()
    is_category = any(name.endswith("]") and "[T." in name for name in design.names)
    if values.shape[1] != 1 or is_category or not np.isin(values, [0, 1]).all():
        raise InputError(
            f"The condition {condition!r} is not true or false in every row. Compare it with something, as in "
            "start_when(level > 0.5)."
        )
    return np.asarray(values[:, 0] == 1)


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


class _Row(dict[object, object]):
    """One row, read as `row["level"]` or `row.level`."""

    def __getattr__(self, name: str) -> object:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


def _asked(function: RowFunction, name: str, panel: Panel) -> np.ndarray:
    """The function's answers as arms. It sees what is known before the decision, and so not its treatment."""
    table = panel.frame.assign(previous=pd.Series(panel.arms.labels).to_numpy()[panel.previous])
    answers = _at_once(function, table)
    codes, found = pd.factorize(_row_by_row(function, name, table) if answers is None else answers)
    arms = [coding.match(level, list(panel.arms.labels)) for level in found]
    if unknown := [level for level, arm in zip(found, arms) if arm is None]:
        raise InputError(
            f"The strategy {name!r} returned {listing(unknown)}. Return a level of column {panel.arms.column!r} "
            f"({listing(panel.arms.labels, 12)}), or None to leave the subject free."
        )
    return np.asarray(np.array([*arms, FREE])[codes])


def _at_once(function: RowFunction, table: pd.DataFrame) -> pd.Series | None:
    """The answers for the whole table, if the function can give one for each of its rows."""
    try:
        answers = function(table.copy())
    except Exception:  # Code written for one row fails on a table in many ways. A true fault shows row by row.
        return None
    if isinstance(answers, pd.Series) and len(answers) == len(table):
        return answers.reindex(table.index) if answers.index.sort_values().equals(table.index) else answers
    return pd.Series(answers) if isinstance(answers, np.ndarray) and answers.shape == (len(table),) else None


def _row_by_row(function: RowFunction, name: str, table: pd.DataFrame) -> pd.Series:
    answers, columns = [], list(table.columns)
    for values in table.itertuples(index=False, name=None):
        try:
            answer = function(_Row(zip(columns, values)))
            answers.append(answer.item() if isinstance(answer, np.ndarray) else answer)
            hash(answers[-1])
        except Exception as error:
            raise InputError(
                f"The strategy {name!r} failed with {error!r}. It must return one level of the treatment or None, "
                f"from a row that has {listing(columns, 20)}."
            ) from error
    return pd.Series(answers, dtype=object)
