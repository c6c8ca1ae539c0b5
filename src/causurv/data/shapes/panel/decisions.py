"""A row per subject and decision: the treatment and covariates then in force, and what the step brought."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import pandas as pd

from causurv.data import limits
from causurv.data.columns import coding
from causurv.data.columns.coding import Arms
from causurv.data.formulas.terms import Terms
from causurv.data.formulas.typed_columns import typed
from causurv.data.ordering import runs
from causurv.data.shapes.horizons import check_events
from causurv.data.shapes.panel.courses import Courses, read_courses
from causurv.data.shapes.panel.rows import Form, count_steps, decision_times, in_steps
from causurv.data.shapes.panel.terms import EVER_TREATED, Earlier, Measurement, PanelTerms, confounding, recent
from causurv.data.shapes.sample import Sample
from causurv.data.table import Table
from causurv.errors import InputError, count
from causurv.input_types import Column, Data, Label, Times
from causurv.options import Adjustment, Columns
from causurv.remarks import note

_OWN_COLUMNS = 8  # The arrays that a panel needs beside its frame.
Values: TypeAlias = np.ndarray | pd.Categorical
_CLEAR_ERRORS = 4


@dataclass(frozen=True)
class Panel:
    """A row for each decision at which a subject is at risk, sorted by decision and then by subject.

    Subjects are sorted by id, and the first decision has them all. `arm` is the treatment in force, and `previous`
    that at the decision before, or 0. `frame` has neither, but the covariates, the decision's time, and the lagged
    and baseline values that `terms` use. `cause` is the event within the step, as a position in `causes`, or -1.

    Follow-up without an event ends either inside a step, whose outcome is then unknown (`left_within`), or exactly
    at the end of one that is not the last (`left_after`). `followed` and `ended` are each subject's last time and
    cause, and `exit_fraction` is how much of its last step it was followed for. `carried` counts the measurements
    carried forward, and `changes_within` the events that follow a change of treatment within their step.

    For the default models, `past_treatment` has indicators of the course of treatment, and `measurements` those of
    whether the covariates were measured at the decision, or for the first of them shortly before. `changes` is the
    table of `changes_between`, and `moves` are the `moves_after_starts`. `typed` has the columns for conditions and
    functions; a result does not keep it.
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
    measured: tuple[Column, ...] = ()  # The columns of `frame` that are the data's own and that `terms` draw on.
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

    `extra` are conditions, which become the terms "condition 0" and so on. `typed` has their columns, and with
    `all_columns` every one that is known at a decision.
    """
    steps, step = count_steps(step, horizon), float(step)
    table = Table.of(data)
    form = Form.resolve(table, columns, adjustment)
    terms = PanelTerms(table, form, adjustment, extra)
    courses = read_courses(table, form, columns, adjustment, terms.measured, step, steps)
    _check_reach(courses, step, steps)
    check_events(courses.followed[courses.ended >= 0], steps * step)

    asked = [name for place in range(len(extra)) for name in terms.terms[f"condition {place}"].columns]
    asked = list(dict.fromkeys([*(_known_columns(table, terms) if all_columns else []), *asked]))
    decisions = np.clip(np.ceil(courses.exit), 1, steps).astype(np.int64)
    _check_size(int(decisions.sum()), len(terms.measured) + len(terms.earlier) + len(asked), step)
    layout = Layout.of(courses, decisions, steps)
    frame, carried, measurements = panel_frame(table, courses, layout, terms, step)
    if carried:
        note(
            "carried_forward",
            f"Carried the last known value forward to {count(carried, 'missing measurement')}.",
            rows=carried,
        )

    arm = courses.arm[layout.interval]
    previous = layout.earlier_arm(arm, 1)
    adjusted_for = {name: one for name, one in measurements.items() if name in terms.terms["covariates"].columns}
    indicators = confounding(adjusted_for, arm != previous, len(decisions))
    changes = changes_between(courses, layout, arm)
    final = np.zeros(len(decisions), dtype=np.int64)
    np.maximum.at(final, layout.subject, np.arange(len(arm)))
    has_event, censored = (courses.ended >= 0) & (courses.exit <= steps), (courses.ended < 0) & (courses.exit < steps)
    cause = np.full(len(arm), -1)
    cause[final[has_event]] = courses.ended[has_event]
    left_within, left_after = np.zeros((2, len(arm)), dtype=bool)
    left_within[final[censored & (courses.exit < decisions)]] = True
    left_after[final[censored & (courses.exit == decisions)]] = True
    return Panel(
        sample=courses.sample,
        step=step,
        offsets=layout.offsets,
        subject=layout.subject,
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
        changes_within=_count_changes(arm[final[has_event]], courses.arm[courses.last][has_event]),
        followed=courses.followed,
        ended=courses.ended,
        measured=tuple(terms.measured),
        exit_fraction=np.minimum(in_steps(courses.followed, step) - (decisions - 1), 1).clip(0),
        past_treatment=layout.past_treatment(arm),
        measurements=indicators,
        recent_measurements=recent(*next(iter(indicators.items())), layout.before) if indicators else {},
        changes=changes,
        moves=moves_after_starts(changes, table, courses, frame, adjusted_for),
        typed=typed_table(table, courses, layout, terms, frame, asked),
    )


def _known_columns(table: Table, terms: PanelTerms) -> list[Column]:
    """All that is known before a decision, and so not its treatment."""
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


def _check_size(rows: int, columns: int, step: float) -> None:
    cells = rows * (columns + _OWN_COLUMNS)
    if cells > limits.DENSE_CELLS:
        raise InputError(
            f"With step={step:g} the subjects are at risk at {rows:,} decisions, whose data alone would take "
            f"{math.ceil(cells * 8 / 1e9):,} GB; the limit is {limits.DENSE_CELLS * 8 / 1e9:g} GB. Give a larger step, "
            "an earlier horizon or fewer covariates."
        )


def _count_changes(decided: np.ndarray, at_event: np.ndarray) -> int:
    """Count the events under another treatment than that of their step's decision."""
    if changes := int((decided != at_event).sum()):
        note(
            "change_within_step",
            f"{changes:,} of {count(len(decided), 'event')} followed a start or change of treatment within the same "
            "step, and counted under the treatment at the step's beginning.",
            events=changes,
        )
    return changes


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

    def ever(self, holds: np.ndarray) -> np.ndarray:
        """Whether something held at any of the subject's earlier decisions."""
        found = np.zeros(len(holds), dtype=bool)
        for start, end in pairwise(self.offsets[1:]):
            before = self.before[start:end]
            found[start:end] = found[before] | holds[before]
        return found

    def past_treatment(self, arm: np.ndarray) -> dict[str, np.ndarray]:
        """What the previous treatment does not tell of a subject's course before each decision.

        `restarted` is being on treatment again after leaving one, and `just_changed` having changed at the last
        decision.
        """
        previous = self.earlier_arm(arm, 1)
        return {
            EVER_TREATED: self.ever(arm != 0),
            "restarted": self.ever((previous != 0) & (arm != previous)) & (previous != 0),
            "just_changed": previous != self.earlier_arm(arm, 2),
        }


def panel_frame(
    table: Table, courses: Courses, layout: Layout, terms: PanelTerms, step: float
) -> tuple[pd.DataFrame, int, dict[Column, Measurement]]:
    """The models' columns, how many measurements were carried forward, and when each covariate was measured."""
    steps, categorical = len(layout.offsets) - 1, terms.categorical
    later = max(int(_later_rows(courses, steps).sum()), 1)
    coded: dict[Column, Values] = {}
    total, measurements = 0, {}
    for name in terms.measured:
        column, source, carried = in_force(table, name, courses, layout.interval, steps)
        coded[name] = values = coding.covariate(column, categorical=name in categorical)
        measurements[name] = Measurement.of(values, source, layout.before, carried / later)
        total += carried
    coded |= {name: measurements[column].fresh.astype(float) for name, column in terms.indicators.items()}
    if EVER_TREATED in terms.supplied and EVER_TREATED in terms.sources:
        coded[EVER_TREATED] = layout.ever(courses.arm[layout.interval] != 0).astype(float)
    coded |= dict.fromkeys(terms.clocks, np.repeat(decision_times(steps, step), np.diff(layout.offsets)))
    for name, earlier in terms.earlier.items():
        if earlier.column == terms.treatment:
            coded[name] = _earlier_treatment(courses, layout, earlier)
        else:
            coded[name] = coded[earlier.column][layout.earlier(earlier.decisions)]
    return pd.DataFrame(coded, copy=False), total, measurements


def typed_table(
    table: Table, courses: Courses, layout: Layout, terms: PanelTerms, frame: pd.DataFrame, names: Iterable[Column]
) -> Table:
    """These columns for conditions, with the types of `typed_columns`. `frame` has the models' columns."""
    arms, arm = courses.arms, courses.arm[layout.interval]
    columns, labels = {}, {}
    for name in names:
        earlier = terms.earlier.get(name)
        source = name if earlier is None else earlier.column
        named = table.value_labels.get(terms.treatment if name == "previous" else source, {})
        if name == "previous":
            column = typed(pd.Series(arms.labels), named).take(layout.earlier_arm(arm, 1))
        elif name == EVER_TREATED and name in terms.supplied:
            column = pd.Series(layout.ever(arm != 0))
        elif source in terms.indicators:
            column = frame[name] == 1
        elif source in terms.supplied:
            column = frame[name]
            if source == terms.treatment and arms.count == 2:  # As in formulas it is 0 or 1, but its labels serve too.
                named = {code: label for code, label in enumerate(arms.labels) if isinstance(label, str)}
        else:
            column = typed(in_force(table, source, courses, layout.interval, len(layout.offsets) - 1)[0], named)
            column = column if earlier is None else column.take(layout.earlier(earlier.decisions))
        columns[name], labels[name] = column.reset_index(drop=True), named
    index = pd.RangeIndex(len(arm))
    return Table(pd.DataFrame(columns, index, copy=False), index, value_labels={n: v for n, v in labels.items() if v})


def in_force(
    table: Table, name: Column, courses: Courses, interval: np.ndarray, steps: int
) -> tuple[pd.Series, np.ndarray, int]:
    """A column in these intervals, the row of the table that each value is from, and how many blanks were filled."""
    column = table.only([name]).frame[name]
    carried = 0
    if column.hasnans:
        blank = column.isna().to_numpy()[courses.row] & ~courses.first
        interval = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))[interval]
        carried = int((blank & _later_rows(courses, steps)).sum())
    source = courses.row[interval]
    return pd.Series(column.array.take(source), name=name, copy=False), source, carried


def _later_rows(courses: Courses, steps: int) -> np.ndarray:
    """Marks an interval for each row of the table after its subject's first, up to the horizon."""
    return np.asarray(runs(courses.row) & ~courses.first & (courses.start < steps))


def _earlier_treatment(courses: Courses, layout: Layout, earlier: Earlier) -> Values:
    arm = layout.earlier_arm(courses.arm[layout.interval], earlier.decisions)
    if courses.arms.count == 2:
        return arm.astype(float)
    return pd.Categorical.from_codes(arm, pd.Index(courses.arms.labels, dtype=object))


def _lengths(first: np.ndarray) -> np.ndarray:
    return np.diff(np.flatnonzero(first), append=len(first))


def changes_between(courses: Courses, layout: Layout, arm: np.ndarray) -> pd.DataFrame:
    """A row for each stretch: its `row` of the panel, and its `start` and `end` in steps.

    `arm` has the treatment of each row of the panel. A stretch is `unseen` if it is a course of treatment that is over
    by the next decision. If that decision does see it, `seen_at` is its row, and otherwise -1. `interval` is that of
    `courses`.
    """
    steps, subjects = len(layout.offsets) - 1, len(courses.exit)
    between = np.flatnonzero((courses.start != np.rint(courses.start)) & (courses.start < steps))
    subject = np.searchsorted(np.flatnonzero(courses.first), between, "right") - 1
    start, following = courses.start[between], np.minimum(between + 1, len(courses.start) - 1)
    end = np.minimum(np.where(courses.last[between], courses.exit[subject], courses.start[following]), np.ceil(start))
    decision = np.floor(start).astype(np.int64)

    # The panel is sorted by decision and then by subject, so one number orders its rows.
    keys = np.repeat(np.arange(steps) * subjects, np.diff(layout.offsets)) + layout.subject if len(between) else subject
    row = np.searchsorted(keys, decision * subjects + subject)
    next_row = np.minimum(np.searchsorted(keys, (decision + 1) * subjects + subject), len(keys) - 1)
    given = courses.arm[between]
    is_decided_again = keys[next_row] == (decision + 1) * subjects + subject
    is_over = given != np.where(is_decided_again, arm[next_row], courses.arm[_last_before(courses, steps)][subject])
    found = pd.DataFrame({"row": row, "start": start, "end": end, "unseen": (given != 0) & is_over})
    found = found.assign(seen_at=np.where((given != 0) & is_decided_again & ~is_over, next_row, -1), interval=between)
    return found[(given != arm[row]) & (end > start)].reset_index(drop=True)


def moves_after_starts(
    changes: pd.DataFrame, table: Table, courses: Courses, frame: pd.DataFrame, names: Iterable[Column]
) -> dict[Column, float]:
    """The numbers that clearly move between a start and the decision that first sees it, where `frame` has them.

    Each has its total move over the number of subjects, in standard deviations.
    """
    starts, found = changes[changes["seen_at"] >= 0].drop_duplicates("seen_at"), {}
    for name in names if len(starts) else ():
        if frame[name].dtype.kind == "f" and coding.is_numeric(table.frame[name]):
            at_start = in_force(table, name, courses, starts["interval"].to_numpy(), 0)[0].to_numpy(dtype=float)
            moves = frame[name].to_numpy()[starts["seen_at"]] - at_start
            if abs(moves.sum()) > _CLEAR_ERRORS * np.linalg.norm(moves):
                found[name] = float(abs(moves.sum()) / len(courses.exit) / frame[name].std())
    return found


def _last_before(courses: Courses, steps: int) -> np.ndarray:
    """Each subject's last interval that starts before the horizon."""
    heads = np.flatnonzero(courses.first)
    return np.asarray(heads + np.add.reduceat(courses.start < steps, heads, dtype=np.int64) - 1)
