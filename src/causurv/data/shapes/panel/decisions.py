"""The panel: a row per subject and decision, with the treatment and covariates then and the outcome of the step."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from causurv.counts import Count
from causurv.data import limits
from causurv.data.columns import coding
from causurv.data.columns.coding import Arms
from causurv.data.design.packed import as_flags
from causurv.data.formulas.terms import Terms
from causurv.data.formulas.typed_columns import typed
from causurv.data.ordering import last_marked, runs
from causurv.data.shapes.horizons import check_events
from causurv.data.shapes.panel.courses import Courses, read_courses
from causurv.data.shapes.panel.rows import PanelColumns, count_steps, decision_times, in_steps
from causurv.data.shapes.panel.terms import (
    EVER_TREATED,
    Measurement,
    PanelTerms,
    indicators_to_adjust_for,
    recent_indicators,
)
from causurv.data.shapes.sample import Sample
from causurv.data.table import Table
from causurv.errors import InputError
from causurv.input_types import Column, Data, Label, Times
from causurv.options import Adjustment, Columns
from causurv.remarks import note
from causurv.runtime.memory import require_bytes

_OWN_COLUMNS = 8  # The arrays that a panel needs beside its frame.
_ROW_BYTES = 80  # The least that a row takes while the panel is made, without its covariates.
_CLEAR_Z = 4  # A mean change of this many standard errors is not due to chance.


@dataclass(frozen=True)
class Panel:
    """A row for each decision at which a subject is at risk, sorted by decision and then by subject.

    Decision k is at time k * `step`, and step k runs from it to the next. Subjects are numbered by id as in `sample`,
    and the first decision has them all. Decision k has the rows from `offsets[k]` up to `offsets[k + 1]`.

    With an entry per row:
        subject: whose row it is.
        arm, previous: the treatment from this decision on, and at the one before (0 at the first), as codes of `arms`.
        frame: the covariates, the decision's time and the lag(), baseline() and measured() terms, but no treatment.
            A covariate that is 0 or 1 is int8.
        cause: the event within the step, as a position in `causes`, or -1.
        left_within: censored inside the step, so that its outcome is unknown.
        left_after: censored exactly at the end of the step, which is not the last.
        past_treatment: indicators for the default models, by name. `ever_treated` is about earlier decisions,
            `restarted` is being treated again after leaving a treatment, and `just_changed` a change at the last one.
        measurements: the measured(x) that the default models add, by name. Each marks the rows where x is new.
        recent_measurements: whether the first of those was marked 1, 2 to 3, or 4 to 7 decisions ago.
        typed: the columns as strategies' conditions and functions see them. A result does not keep it.

    With an entry per subject:
        followed, ended: the end of follow-up in the data's unit, and its cause or -1. Neither is cut at the horizon.
        exit_fraction: the share of its last step for which the subject was followed.

    For the models and checks:
        terms: the parsed covariates, formulas and conditions, by keyword.
        measured: the names of the data's own columns that `terms` use.
        carried: the number of blank measurements that were filled with the last known value.
        changes_within: the number of events that followed a change of treatment within their step.
        changes: the stretches of steps that were spent on another treatment than `arm`; see `_changes_within_steps`.
        moves: the covariates that change between a start of treatment and the next decision, and by how much.

    The fields with defaults can be absent from a stored result.
    """

    sample: Sample
    step: float
    offsets: np.ndarray
    subject: np.ndarray
    arms: Arms
    arm: np.ndarray
    previous: np.ndarray
    frame: pd.DataFrame
    cause: np.ndarray
    causes: tuple[Label, ...]
    left_within: np.ndarray
    left_after: np.ndarray
    terms: Mapping[str, Terms]
    carried: int
    changes_within: int
    followed: np.ndarray
    ended: np.ndarray
    measured: tuple[Column, ...] = ()
    exit_fraction: np.ndarray | None = None
    past_treatment: Mapping[str, np.ndarray] = field(default_factory=dict)
    measurements: Mapping[str, np.ndarray] = field(default_factory=dict)
    recent_measurements: Mapping[str, np.ndarray] = field(default_factory=dict)
    changes: pd.DataFrame | None = None
    moves: Mapping[Column, float] = field(default_factory=dict)
    typed: Table | None = None

    @property
    def steps(self) -> int:
        """The number of decisions."""
        return len(self.offsets) - 1

    def rows(self, k: int) -> slice:
        """The rows of decision `k`."""
        return slice(int(self.offsets[k]), int(self.offsets[k + 1]))

    def fractions(self, k: int) -> np.ndarray:
        """How much of step `k` each of its rows was followed for."""
        rows = self.rows(k)
        if self.exit_fraction is None:  # A stored result whose fit put all of a step's dropout before its events.
            return np.where(self.left_within[rows], 0.5, 1.0)
        return np.where(self.left_within[rows] | (self.cause[rows] >= 0), self.exit_fraction[self.subject[rows]], 1.0)


def read_panel(
    data: Data,
    columns: Columns,
    adjustment: Adjustment,
    step: float,
    horizon: Times,
    extra: Sequence[str] = (),
    all_columns: bool = False,
) -> Panel:
    """Validate the data of a call.

    `extra` are conditions, which become the terms "condition 0" and so on. `Panel.typed` has their columns, and with
    `all_columns` every column that is known at a decision.
    """
    steps, step = count_steps(step, horizon), float(step)
    table = Table.of(data)
    roles = PanelColumns.resolve(table, columns, adjustment)
    terms = PanelTerms(table, roles, adjustment, extra)
    courses = read_courses(table, roles, columns, adjustment, terms.measured, step, steps)
    _check_reach(courses, step, steps)
    check_events(courses.followed[courses.ended >= 0], steps * step)

    asked = [name for place in range(len(extra)) for name in terms.terms[f"condition {place}"].columns]
    asked = list(dict.fromkeys([*(_known_columns(table, terms) if all_columns else []), *asked]))
    decisions = np.clip(np.ceil(courses.exit), 1, steps).astype(np.int64)
    numbers = sum(_takes_floats(table.only([name]).frame[name]) for name in terms.measured)
    _check_size(int(decisions.sum()), len(terms.measured) + len(terms.earlier) + len(asked), numbers, step)
    grid = _DecisionGrid.of(courses, decisions, steps)
    frame, carried, measurements = _model_frame(table, courses, grid, terms, step)
    if carried:
        note(
            "carried_forward",
            "Carried the last known value forward to " + Count(carried, "missing measurement") + ".",
            rows=carried,
        )

    arm, previous = grid.arm, grid.earlier_arm(1)
    adjusted_for = {name: one for name, one in measurements.items() if name in terms.terms["covariates"].columns}
    indicators = indicators_to_adjust_for(adjusted_for, arm != previous, len(decisions))
    changes = _changes_within_steps(courses, grid)
    final = np.zeros(len(decisions), dtype=np.int64)  # Each subject's last row.
    np.maximum.at(final, grid.subject, np.arange(len(arm)))
    has_event, censored = (courses.ended >= 0) & (courses.exit <= steps), (courses.ended < 0) & (courses.exit < steps)
    cause = np.full(len(arm), -1)
    cause[final[has_event]] = courses.ended[has_event]
    left_within, left_after = np.zeros((2, len(arm)), dtype=bool)
    left_within[final[censored & (courses.exit < decisions)]] = True
    left_after[final[censored & (courses.exit == decisions)]] = True
    return Panel(
        sample=courses.sample,
        step=step,
        offsets=grid.offsets,
        subject=grid.subject,
        arms=courses.arms,
        arm=arm,
        previous=previous,
        frame=frame,
        cause=cause,
        causes=courses.causes,
        left_within=left_within,
        left_after=left_after,
        terms=terms.terms,
        carried=carried,
        changes_within=_count_events_after_change(arm[final[has_event]], courses.arm[courses.last][has_event]),
        followed=courses.followed,
        ended=courses.ended,
        measured=tuple(terms.measured),
        exit_fraction=np.minimum(in_steps(courses.followed, step) - (decisions - 1), 1).clip(0),
        past_treatment=grid.past_treatment(),
        measurements=indicators,
        recent_measurements=recent_indicators(*next(iter(indicators.items())), grid.before) if indicators else {},
        changes=changes,
        moves=_moves_after_starts(changes, table, courses, frame, adjusted_for),
        typed=_typed_table(table, courses, grid, terms, frame, asked),
    )


def _known_columns(table: Table, terms: PanelTerms) -> list[Column]:
    """The names of all that is known before a decision, which leaves out its treatment and the outcomes."""
    names, hidden = table.frame.columns, {terms.treatment, *terms.outcomes.values()}
    own = [name for name in names[~names.duplicated(keep=False)] if name not in hidden]
    return [*own, *(name for name in terms.supplied if name not in hidden), *terms.earlier, *terms.indicators]


def _check_reach(courses: Courses, step: float, steps: int) -> None:
    """The last step needs someone whose outcome in it is known."""
    known = np.where(courses.ended >= 0, np.maximum(np.ceil(courses.exit), 1), np.floor(courses.exit))
    latest = courses.exit == courses.exit.max()
    reach = int(known[latest].min())
    if steps > reach:
        remedy = f"The largest usable horizon is {reach * step:.12g}." if reach else "Give a smaller step and horizon."
        raise InputError(
            f"horizon={steps * step:g} is beyond follow-up, which ends at {courses.followed.max():g} (column "
            f"{courses.sample.time_name!r}). {remedy}"
        )


def _takes_floats(column: pd.Series) -> bool:
    return coding.is_numeric(column) and bool(column.head(1000).nunique() > 2)


def _check_size(rows: int, columns: int, numbers: int, step: float) -> None:
    """Refuse a panel that is too large. `numbers` of its `columns` are floats, and the others may take a byte."""
    cells = rows * (columns + _OWN_COLUMNS)
    if cells > limits.DENSE_CELLS:
        raise InputError(
            f"With step={step:g} the subjects are at risk at {rows:,} decisions, whose data alone would take "
            f"{math.ceil(cells * 8 / 1e9):,} GB; the limit is {limits.DENSE_CELLS * 8 / 1e9:g} GB. Give a larger step, "
            "an earlier horizon or fewer covariates."
        )
    require_bytes(
        rows * (_ROW_BYTES + 8 * numbers),
        f"With step={step:g} the subjects are at risk at {rows:,} decisions, and their table",
        "Give a larger step or an earlier horizon",
    )


def _count_events_after_change(decided: np.ndarray, at_event: np.ndarray) -> int:
    """Count the events under another treatment than that of their step's decision."""
    if changes := int((decided != at_event).sum()):
        note(
            "change_within_step",
            Count(changes, of=len(decided))
            + " of "
            + Count(len(decided), "event")
            + " followed a start or change of treatment within the same step, and counted under the treatment at the "
            "step's beginning.",
            events=changes,
        )
    return changes


@dataclass(frozen=True)
class _DecisionGrid:
    """The rows of a panel, and how each is linked to the subject's past. The first three fields are `Panel`'s."""

    offsets: np.ndarray
    subject: np.ndarray
    arm: np.ndarray
    interval: np.ndarray  # The interval of follow-up in which the decision falls.
    before: np.ndarray  # The subject's row at the decision before. At the first decision, the row itself.

    @classmethod
    def of(cls, courses: Courses, decisions: np.ndarray, steps: int) -> "_DecisionGrid":
        """`decisions` is the number of decisions at which each subject is at risk."""
        # An interval holds from decision `opens` until before decision `closes`.
        opens = np.minimum(np.ceil(courses.start), decisions[np.cumsum(courses.first) - 1]).astype(np.int64)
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
        return cls(offsets, subject, courses.arm[interval], interval, before)

    def earlier(self, decisions: int | None) -> np.ndarray:
        """For each row, the subject's row that many decisions ago. Its first row stands for None or before time 0."""
        if decisions is None or decisions >= len(self.offsets):
            return self.subject
        rows = self.before
        for _ in range(decisions - 1):
            rows = self.before[rows]
        return rows

    def earlier_arm(self, decisions: int | None) -> np.ndarray:
        """The treatment that many decisions ago, or at baseline. It is 0 where that decision is not in the past."""
        found = self.arm[self.earlier(decisions)]
        found[: self.offsets[min(decisions or 1, len(self.offsets) - 1)]] = 0
        return np.asarray(found)

    def ever(self, holds: np.ndarray) -> np.ndarray:
        """Whether something held at any of the subject's earlier decisions."""
        found = np.zeros(len(holds), dtype=bool)
        for start, end in pairwise(self.offsets[1:]):
            before = self.before[start:end]
            found[start:end] = found[before] | holds[before]
        return found

    def past_treatment(self) -> dict[str, np.ndarray]:
        """`Panel.past_treatment`."""
        arm, previous = self.arm, self.earlier_arm(1)
        return {
            EVER_TREATED: self.ever(arm != 0),
            "restarted": self.ever((previous != 0) & (arm != previous)) & (previous != 0),
            "just_changed": previous != self.earlier_arm(2),
        }


def _model_frame(
    table: Table, courses: Courses, grid: _DecisionGrid, terms: PanelTerms, step: float
) -> tuple[pd.DataFrame, int, dict[Column, Measurement]]:
    """The models' columns, how many measurements were carried forward, and when each covariate was measured."""
    steps, categorical = len(grid.offsets) - 1, terms.categorical
    later = max(int(_later_rows(courses, steps).sum()), 1)
    coded: dict[Column, np.ndarray | pd.Categorical] = {}
    total, measurements = 0, {}
    for name in terms.measured:
        column, source, carried = _last_known(table, name, courses, grid.interval, steps)
        values = coding.covariate(column, categorical=name in categorical)
        if isinstance(values, np.ndarray) and name not in categorical:
            values = narrowed(values)
        coded[name] = values
        measurements[name] = Measurement.of(values, source, grid.before, carried / later)
        total += carried
    coded |= {name: measurements[column].fresh.astype(float) for name, column in terms.indicators.items()}
    if EVER_TREATED in terms.supplied and EVER_TREATED in terms.sources:
        coded[EVER_TREATED] = grid.ever(grid.arm != 0).astype(float)
    coded |= dict.fromkeys(terms.clocks, np.repeat(decision_times(steps, step), np.diff(grid.offsets)))
    for name, earlier in terms.earlier.items():
        if earlier.column != terms.treatment:
            coded[name] = coded[earlier.column][grid.earlier(earlier.decisions)]
        elif courses.arms.count == 2:
            coded[name] = grid.earlier_arm(earlier.decisions).astype(float)
        else:
            labels = pd.Index(courses.arms.labels, dtype=object)
            coded[name] = pd.Categorical.from_codes(grid.earlier_arm(earlier.decisions), labels)
    return pd.DataFrame(coded, copy=False), total, measurements


def narrowed(values: np.ndarray) -> np.ndarray:
    """Numbers that are all 0 or 1 in a byte each, and others as they are."""
    flags = as_flags(values)
    return values if flags is None else flags.astype(np.int8)


def _typed_table(
    table: Table, courses: Courses, grid: _DecisionGrid, terms: PanelTerms, frame: pd.DataFrame, names: Iterable[Column]
) -> Table:
    """`Panel.typed`, with the columns `names`. `frame` has the models' columns."""
    arms, arm = courses.arms, grid.arm
    columns, labels = {}, {}
    for name in names:
        earlier = terms.earlier.get(name)
        source = name if earlier is None else earlier.column
        named = table.value_labels.get(terms.treatment if name == "previous" else source, {})
        if name == "previous":
            column = typed(pd.Series(arms.labels), named).take(grid.earlier_arm(1))
        elif name == EVER_TREATED and name in terms.supplied:
            column = pd.Series(grid.ever(arm != 0))
        elif source in terms.indicators:
            column = frame[name] == 1
        elif source in terms.supplied:
            column = frame[name]
            if source == terms.treatment and arms.count == 2:  # As in formulas it is 0 or 1, but its labels serve too.
                named = {code: label for code, label in enumerate(arms.labels) if isinstance(label, str)}
        else:
            column = typed(_last_known(table, source, courses, grid.interval, len(grid.offsets) - 1)[0], named)
            column = column if earlier is None else column.take(grid.earlier(earlier.decisions))
        columns[name], labels[name] = column.reset_index(drop=True), named
    index = pd.RangeIndex(len(arm))
    return Table(pd.DataFrame(columns, index, copy=False), index, value_labels={n: v for n, v in labels.items() if v})


def _last_known(
    table: Table, name: Column, courses: Courses, interval: np.ndarray, steps: int
) -> tuple[pd.Series, np.ndarray, int]:
    """A column's last known value in each `interval`, the table's row that it is from, and the blanks so filled."""
    column = table.only([name]).frame[name]
    carried = 0
    if column.hasnans:
        blank = column.isna().to_numpy()[courses.row] & ~courses.first
        interval = last_marked(~blank)[interval]
        carried = int((blank & _later_rows(courses, steps)).sum())
    source = courses.row[interval]
    return pd.Series(column.array.take(source), name=name, copy=False), source, carried


def _later_rows(courses: Courses, steps: int) -> np.ndarray:
    """Marks one interval for each of the table's rows that starts after time 0 and before the horizon."""
    return np.asarray(runs(courses.row) & ~courses.first & (courses.start < steps))


def _changes_within_steps(courses: Courses, grid: _DecisionGrid) -> pd.DataFrame:
    """A row for each stretch of a step that was spent on another treatment than that of the step's decision.

    `row` is the decision's row of the panel, `interval` the stretch's place in `courses`, and `start` and `end` are in
    steps. A treatment that is over by the next decision is `unseen`. If it is still given then, `seen_at` is that
    decision's row, and otherwise -1.
    """
    arm, steps, subjects = grid.arm, len(grid.offsets) - 1, len(courses.exit)
    heads = np.flatnonzero(courses.first)
    between = np.flatnonzero((courses.start != np.rint(courses.start)) & (courses.start < steps))
    subject = np.searchsorted(heads, between, "right") - 1
    start, following = courses.start[between], np.minimum(between + 1, len(courses.start) - 1)
    end = np.minimum(np.where(courses.last[between], courses.exit[subject], courses.start[following]), np.ceil(start))
    decision = np.floor(start).astype(np.int64)

    # The panel is sorted by decision and then by subject, so one number orders its rows.
    keys = np.repeat(np.arange(steps) * subjects, np.diff(grid.offsets)) + grid.subject if len(between) else subject
    row = np.searchsorted(keys, decision * subjects + subject)
    next_row = np.minimum(np.searchsorted(keys, (decision + 1) * subjects + subject), len(keys) - 1)
    given = courses.arm[between]
    is_decided_again = keys[next_row] == (decision + 1) * subjects + subject
    last_in_horizon = heads + np.add.reduceat(courses.start < steps, heads, dtype=np.int64) - 1
    is_over = given != np.where(is_decided_again, arm[next_row], courses.arm[last_in_horizon][subject])
    found = pd.DataFrame({"row": row, "start": start, "end": end, "unseen": (given != 0) & is_over})
    found = found.assign(seen_at=np.where((given != 0) & is_decided_again & ~is_over, next_row, -1), interval=between)
    return found[(given != arm[row]) & (end > start)].reset_index(drop=True)


def _moves_after_starts(
    changes: pd.DataFrame, table: Table, courses: Courses, frame: pd.DataFrame, names: Iterable[Column]
) -> dict[Column, float]:
    """The numeric covariates that clearly change between a start of treatment and the next decision.

    Each has the size of its summed change, divided by the number of subjects and by its standard deviation.
    """
    starts, found = changes[changes["seen_at"] >= 0].drop_duplicates("seen_at"), {}
    for name in names if len(starts) else ():
        if frame[name].dtype.kind in "fi" and coding.is_numeric(table.frame[name]):
            at_start = _last_known(table, name, courses, starts["interval"].to_numpy(), 0)[0].to_numpy(dtype=float)
            moves = frame[name].to_numpy()[starts["seen_at"]] - at_start
            if abs(moves.sum()) > _CLEAR_Z * np.linalg.norm(moves):
                found[name] = float(abs(moves.sum()) / len(courses.exit) / frame[name].std())
    return found
