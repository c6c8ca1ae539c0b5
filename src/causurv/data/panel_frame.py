"""The covariates in force at each decision, made a column at a time to spare memory."""

from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from causurv.data import coding
from causurv.data.courses import Courses
from causurv.data.panel_terms import Earlier, PanelTerms
from causurv.data.steps import decision_times
from causurv.data.table import Table
from causurv.errors import InputError, collect
from causurv.protocols import Column

Values: TypeAlias = np.ndarray | pd.Categorical


@dataclass(frozen=True)
class Layout:
    """The rows of a panel. `interval` is the one in force, and `before` the subject's row at the decision before.

    At the first decision `before` is the row itself.
    """

    offsets: np.ndarray
    subject: np.ndarray
    interval: np.ndarray
    before: np.ndarray

    @classmethod
    def of(cls, courses: Courses, decisions: np.ndarray, steps: int) -> "Layout":
        """`decisions` is the number at which each subject is at risk."""
        opens = np.minimum(np.ceil(courses.start), np.repeat(decisions, _lengths(courses.first))).astype(np.int64)
        closes = np.roll(opens, -1)
        closes[courses.last] = decisions
        in_force = np.repeat(np.arange(len(opens)), closes - opens)  # By subject, then decision.
        heads = np.cumsum(decisions) - decisions
        subject, interval, before = (np.empty(len(in_force), dtype=np.int64) for _ in range(3))
        offsets, at_risk = np.zeros(steps + 1, dtype=np.int64), np.arange(len(decisions))
        for k in range(steps):
            staying = np.flatnonzero(decisions[at_risk] > k)
            at_risk = at_risk[staying]
            offsets[k + 1] = offsets[k] + len(at_risk)
            rows = slice(offsets[k], offsets[k + 1])
            subject[rows], interval[rows] = at_risk, in_force[heads[at_risk] + k]
            before[rows] = offsets[max(k - 1, 0)] + staying
        return cls(offsets, subject, interval, before)

    def earlier(self, decisions: int | None) -> np.ndarray:
        """Each subject's row that many decisions ago, or its first."""
        if decisions is None or decisions >= len(self.offsets):
            return self.subject
        rows = self.before
        for _ in range(decisions - 1):
            rows = self.before[rows]
        return rows

    def earlier_arm(self, arm: np.ndarray, decisions: int | None) -> np.ndarray:
        """Nobody was treated before time 0, and at the first decision the baseline treatment is yet to be given."""
        found = arm[self.earlier(decisions)]
        found[: self.offsets[min(decisions or 1, len(self.offsets) - 1)]] = 0
        return np.asarray(found)


def panel_frame(
    table: Table, courses: Courses, layout: Layout, terms: PanelTerms, step: float, others: list[Column]
) -> tuple[pd.DataFrame, int]:
    """The frame, and how many measurements were carried forward. `others` are included if they can be coded."""
    steps, rows, categorical = len(layout.offsets) - 1, courses.row[layout.interval], terms.categorical

    def read(name: Column) -> tuple[Values, int]:
        column = table.only([name]).frame[name]
        source, carried = rows, 0
        if column.hasnans:
            blank = column.isna().to_numpy()[courses.row] & ~courses.first
            latest = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
            source, carried = courses.row[latest[layout.interval]], int((blank & (courses.start < steps)).sum())
        in_force = pd.Series(column.array.take(source), name=name, copy=False)
        return coding.covariate(in_force, categorical=name in categorical), carried

    coded: dict[Column, Values] = {}
    total = 0
    for name in terms.measured:
        coded[name], carried = read(name)
        total += carried
    for name in others:
        with suppress(InputError), collect():
            coded[name] = read(name)[0]
    coded |= dict.fromkeys(terms.clocks, np.repeat(decision_times(steps, step), np.diff(layout.offsets)))
    for name, earlier in terms.earlier.items():
        if earlier.column == terms.treatment:
            coded[name] = _earlier_treatment(courses, layout, earlier)
        else:
            coded[name] = coded[earlier.column][layout.earlier(earlier.decisions)]
    return pd.DataFrame(coded, copy=False), total


def _earlier_treatment(courses: Courses, layout: Layout, earlier: Earlier) -> Values:
    arm = layout.earlier_arm(courses.arm[layout.interval], earlier.decisions)
    if courses.arms.count == 2:
        return arm.astype(float)
    return pd.Categorical.from_codes(arm, pd.Index(courses.arms.labels, dtype=object))


def _lengths(first: np.ndarray) -> np.ndarray:
    return np.diff(np.flatnonzero(first), append=len(first))
