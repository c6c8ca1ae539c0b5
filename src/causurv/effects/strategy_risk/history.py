"""What a model may know at a decision, kept as separate columns so that no matrix of all rows is made."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causurv.data.design.encoding import encode
from causurv.data.design.matrix import Design
from causurv.data.formulas.terms import Terms
from causurv.data.shapes.panel.decisions import Panel, narrowed
from causurv.data.shapes.panel.terms import EVER_TREATED
from causurv.runtime.threads import slices

PREVIOUS = "previous"
_BLOCK_CELLS = 2**20


@dataclass(frozen=True)
class History:
    """Columns with a value for each row of a panel.

    Those that depend on the present treatment come last, and `by_arm` has them as arms by rows.
    """

    names: tuple[str, ...]
    fixed: tuple[np.ndarray, ...]
    by_arm: tuple[np.ndarray, ...] = ()

    @classmethod
    def of(cls, terms: Terms, panel: Panel) -> "History":
        """Encode a list of covariates or a formula, which may use the treatment and `previous`."""
        if terms.formula is None and not {PREVIOUS, panel.arms.column} & set(terms.columns):
            return cls._listed(terms, panel.frame)
        treatment = panel.arms.column
        supplied = {PREVIOUS: _coded(panel, panel.previous), treatment: _coded(panel, panel.arm)}
        design, encoder = encode(terms, _frame(terms, panel, supplied))
        changes = np.array([treatment in sources for sources in encoder.sources], dtype=bool)
        under = []
        for arm in range(panel.arms.count if changes.any() else 0):
            given = _frame(terms, panel, {**supplied, treatment: _coded(panel, np.full(len(panel.arm), arm))})
            under.append(np.array(_columns(encoder(given, treatment), changes), dtype=float))
        names = tuple(design.names[place] for place in np.argsort(changes, kind="stable"))
        return cls(names, _columns(design, ~changes), tuple(np.stack(under, axis=1)) if under else ())

    @classmethod
    def _listed(cls, terms: Terms, frame: pd.DataFrame) -> "History":
        columns: list[np.ndarray] = []
        for name in terms.columns:
            if frame[name].dtype == "category":
                codes = frame[name].cat.codes.to_numpy()
                columns += [codes == level for level in range(1, len(frame[name].cat.categories))]
            else:
                columns.append(frame[name].to_numpy())
        return cls(encode(terms, frame.iloc[:2])[0].names, tuple(columns))

    def plus(self, columns: Mapping[str, np.ndarray]) -> "History":
        """Add the columns that vary and are not yet there. None of these may depend on the present treatment."""
        added = {name: one for name, one in columns.items() if name not in self.names and (one != one[0]).any()}
        return History((*self.names, *added), (*self.fixed, *added.values()))

    def with_past(self, panel: Panel) -> "History":
        """Add the treatment of the decision before, and whether there ever was any if that says more."""
        names, ever = _indicator_names(PREVIOUS, panel), panel.past_treatment[EVER_TREATED]
        previous = {name: panel.previous == arm for arm, name in enumerate(names, 1)}
        history = History((*self.names, *previous), (*self.fixed, *previous.values()))
        return history.plus({EVER_TREATED: ever}) if (ever & (panel.previous == 0)).any() else history

    def with_treatment(self, panel: Panel) -> "History":
        """Add the present treatment."""
        count = panel.arms.count
        added = [np.broadcast_to(np.arange(count)[:, None] == arm, (count, len(panel.arm))) for arm in range(1, count)]
        names = _indicator_names(str(panel.arms.column), panel)
        return History((*self.names, *names), self.fixed, (*self.by_arm, *added))

    def matrix(self, rows: slice | np.ndarray, arm: np.ndarray) -> np.ndarray:
        """Terms by rows, had those rows the treatments `arm`."""
        matrix = np.empty((len(self.names), len(arm)))
        for place, column in enumerate(self.fixed):
            matrix[place] = column[rows]
        for place, column in enumerate(self.by_arm, len(self.fixed)):
            matrix[place] = column[0, rows]
            for other in range(1, len(column)):
                matrix[place] = np.where(arm == other, column[other, rows], matrix[place])
        return matrix


def as_design(matrix: np.ndarray, names: tuple[str, ...]) -> Design:
    """Terms by rows, as learners take them."""
    return Design(np.ascontiguousarray(matrix.T), names)


def _columns(design: Design, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
    """The `wanted` columns, `narrowed`, and read from a few rows at a time."""
    pieces: list[list[np.ndarray]] = [[] for _ in range(wanted.sum())]
    for part in slices(len(design), _BLOCK_CELLS // max(len(wanted), 1)):
        for own, values in zip(pieces, design.rows(part).dense().T[wanted]):
            own.append(narrowed(values.copy()))
    return tuple(np.concatenate(pieces.pop(0)) for _ in range(len(pieces)))


def _indicator_names(name: str, panel: Panel) -> list[str]:
    return [name] if panel.arms.count == 2 else [f"{name}[T.{label}]" for label in panel.arms.labels[1:]]


def _coded(panel: Panel, arm: np.ndarray) -> np.ndarray | pd.Categorical:
    if panel.arms.count == 2:
        return arm.astype(float)
    return pd.Categorical.from_codes(arm, categories=pd.Index(panel.arms.labels, dtype=object))


def _frame(terms: Terms, panel: Panel, supplied: Mapping[object, np.ndarray | pd.Categorical]) -> pd.DataFrame:
    columns = {name: supplied[name] if name in supplied else panel.frame[name] for name in terms.columns}
    return pd.DataFrame(columns, index=panel.frame.index, copy=False)
