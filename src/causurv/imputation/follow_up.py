"""All of a call's data but the covariates, in one form for every shape of table."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data.columns import coding
from causurv.data.design.matrix import Design
from causurv.data.ordering import runs
from causurv.data.shapes.cohort import read_cohort
from causurv.data.shapes.panel.courses import Courses, PanelColumns, read_courses
from causurv.data.shapes.panel.rows import count_steps
from causurv.data.shapes.recurrent import read_history
from causurv.data.shapes.sample import Sample, tie_breaker
from causurv.data.table import Table
from causurv.imputation import predictors
from causurv.imputation.covariates import has_decisions
from causurv.options import Request
from causurv.remarks import collect, noting

_FEWEST_REPEATS = 10  # The subjects with several values who can show that a covariate never changes.


@dataclass(frozen=True)
class Cells:
    """The rows of the user's table that have a covariate's value at baseline, and those that must be given one.

    `later` are its measurements after time 0, by subject and time, and `later_time` their times in steps.
    """

    known: np.ndarray
    blank: np.ndarray
    later: np.ndarray
    later_time: np.ndarray


@dataclass(frozen=True)
class FollowUp:
    """The subjects in their reader's order. `arm` is the treatment at time 0.

    `of_row` is the subject of each row of the user's table, or -1 if it is left out. `outcomes` are the predictors
    made from follow-up, and `keys` tell subjects apart by their features and known probabilities. `courses` and the
    number of `steps` are there if covariates can change. `visit` is the same for a row and any copies of it that the
    reader leaves out, which must be filled alike.
    """

    sample: Sample
    arm: np.ndarray
    arms: coding.Arms
    of_row: np.ndarray
    outcomes: np.ndarray
    features: Design
    keys: tuple[np.ndarray, ...] = ()
    courses: Courses | None = None
    steps: int = 0
    visit: np.ndarray | None = None

    @property
    def baseline_rows(self) -> np.ndarray:
        """The rows of the user's table on which every covariate must be known."""
        return np.flatnonzero(self.of_row >= 0) if self.courses is None else self.courses.row[self.courses.start == 0]

    def cells(self, column: pd.Series) -> Cells:
        """Where a covariate is known, and where it is needed."""
        blank, used = column.isna().to_numpy(), self.of_row >= 0
        if self.courses is not None:
            cells = _changing_cells(column, self.courses)
            if self.visit is None:
                return cells
            return replace(cells, blank=np.flatnonzero(blank & np.isin(self.visit, self.visit[cells.blank])))
        return Cells(np.flatnonzero(used & ~blank), np.flatnonzero(used & blank), np.empty(0, dtype=int), np.empty(0))


def read_follow_up(table: Table, request: Request) -> FollowUp:
    """Read all but the covariates, which refuses any gap there."""
    with collect(), noting():  # The analysis of each completed table says these things.
        bare = replace(request, adjustment=replace(request.adjustment, covariates=(), formulas={}))
        return _with_decisions(table, bare) if has_decisions(request) else _with_arms(bare)


def _with_arms(request: Request) -> FollowUp:
    if request.function == "mean_count":
        history, baseline = read_history(request.data, request.columns, request.adjustment, request.horizon)
        assert baseline is not None
        sample, outcomes = history.sample, predictors.of_counts(history, baseline.arm)
    else:
        cohort = read_cohort(request.data, request.columns, request.adjustment, request.horizon)
        sample, baseline, outcomes = cohort.sample, cohort.baseline, predictors.of_causes(cohort)
    features = Design.empty(len(sample)).join(baseline.features).join(baseline.treatment_features)
    keys = [tie_breaker(replace(baseline, features=features)).round(9)]
    if baseline.known_propensity is not None:
        keys += list(baseline.known_propensity.reshape(len(sample), -1).T)
    return FollowUp(sample, baseline.arm, baseline.arms, _subject_of_rows(sample), outcomes, features, tuple(keys))


def _with_decisions(table: Table, request: Request) -> FollowUp:
    assert request.horizon is not None
    step = request.decisions.step
    form, steps = PanelColumns.resolve(table, request.columns, request.adjustment), count_steps(step, request.horizon)
    courses = read_courses(table, form, request.columns, request.adjustment, [], float(step), steps)
    of_row, arm, at_baseline = _subject_of_rows(courses.sample), courses.arm[courses.first], courses.start == 0
    arm[of_row[courses.row[at_baseline]]] = courses.arm[at_baseline]
    visit = None
    if form.start is not None and runs(courses.row).sum() < len(of_row):
        visit = of_row * (len(of_row) + 1) + pd.factorize(table.frame[form.start])[0]
    outcomes, features = predictors.of_decisions(courses, arm, steps), Design.empty(len(arm))
    return FollowUp(courses.sample, arm, courses.arms, of_row, outcomes, features, (), courses, steps, visit)


def _subject_of_rows(sample: Sample) -> np.ndarray:
    assert sample.roster is not None
    place = np.full(len(sample.roster.subject), -1)
    place[sample.position] = np.arange(len(sample))
    return np.asarray(place[sample.roster.subject])


def _changing_cells(column: pd.Series, courses: Courses) -> Cells:
    """Only time 0 is filled, since a later blank is a measurement that was not made.

    A covariate that never changes is another matter: any of a subject's rows gives its value, and if the table has
    it on all rows of those who have it, it is filled on all rows of those who do not.
    """
    distinct = runs(courses.row)  # A row that is cut where treatment starts is one measurement.
    row, time, subject = courses.row[distinct], courses.start[distinct], np.cumsum(courses.first)[distinct]
    codes, found = pd.factorize(column.iloc[row])
    known, at_baseline = codes >= 0, time == 0
    follows, repeats = np.zeros((2, len(row)), dtype=bool)
    follows[known] = ~runs(subject[known])
    repeats[known] = follows[known] & ~runs(codes[known])
    if (follows == repeats).all() and len(np.unique(subject[follows])) >= _FEWEST_REPEATS:
        on_all_rows = known[np.isin(subject, subject[known & at_baseline])].all()
        return Cells(row[known], row[~known & (at_baseline | on_all_rows)], row[:0], time[:0])
    later = known & ~at_baseline
    if len(found) > 20 and repeats.sum() > follows.sum() / 2:  # The table has carried its measurements forward.
        later &= ~repeats
    return Cells(row[known & at_baseline], row[~known & at_baseline], row[later], time[later])
