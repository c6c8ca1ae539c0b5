"""The subjects as imputation sees them: coded, and in an order that does not depend on the table's."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data.columns import coding
from causurv.data.design.matrix import Design
from causurv.data.ordering import runs
from causurv.data.table import Table
from causurv.errors import InputError, count
from causurv.imputation import predictors
from causurv.imputation.covariates import Use, covariate_columns, scaled
from causurv.imputation.follow_up import Cells, FollowUp, read_follow_up
from causurv.input_types import Column
from causurv.options import Request
from causurv.remarks import collect

MOST_LEVELS = 50  # Of a covariate that is imputed.
_FEWEST_STARTERS = 20  # Fewer in an arm at time 0 can all lack a value by chance.


@dataclass(frozen=True)
class Later:
    """What a covariate's later measurements say of its first, with a row for each subject.

    `values` are made from the measurements, and are 0 unless the subject was `measured` again. `course` is the
    follow-up until the next measurement, which is the part that the first one explains.
    """

    measured: np.ndarray
    values: np.ndarray
    course: np.ndarray


@dataclass(frozen=True)
class Covariate:
    """A value for each subject, NaN if unknown, and a row of the user's table that holds it, or -1.

    A category's values are its codes, and `levels` their number. A number has no levels, and its values are on the
    `scale` of its model. As a predictor of the others, a subject's value is the row of `encoding` at its `codes`. The
    last row is 0, for those whose value is unknown.
    """

    name: Column
    values: np.ndarray
    rows: np.ndarray
    levels: int
    scale: str | None
    encoding: np.ndarray
    codes: np.ndarray
    later: Later | None

    @property
    def known(self) -> np.ndarray:
        """Who has a value."""
        return self.rows >= 0

    def columns(self, subjects: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The covariate as a predictor, for some subjects or for all."""
        return np.asarray(self.encoding[self.codes[subjects]])

    def take(self, order: np.ndarray) -> "Covariate":
        """Reorder the subjects."""
        later = self.later and Later(self.later.measured[order], self.later.values[order], self.later.course[order])
        return replace(self, values=self.values[order], rows=self.rows[order], codes=self.codes[order], later=later)


@dataclass(frozen=True)
class Subjects:
    """Subjects sorted by arm. `of_row` is the subject of each row of the user's table, or -1 if it is left out.

    `blank` has the rows to fill in each incomplete column, and `outcomes` the predictors made from follow-up.
    `position` is each subject's `Sample.position`.
    """

    arm: np.ndarray
    arms: coding.Arms
    position: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray | None
    cluster_is_covariate: bool
    outcomes: np.ndarray
    features: Design
    covariates: tuple[Covariate, ...]
    of_row: np.ndarray
    blank: dict[Column, np.ndarray]


def incomplete_subjects(request: Request) -> Subjects | None:
    """Read the call's data, unless no covariate has a gap."""
    table = Table.of(request.data)
    uses = covariate_columns(table, request)
    frame = table.only(uses).frame
    if not frame.isna().to_numpy().any():
        return None
    follow_up = read_follow_up(table, request)
    cells = {name: follow_up.cells(frame[name]) for name in uses}
    blank = {name: own.blank for name, own in cells.items() if len(own.blank)}
    if not blank:
        return None
    with collect():  # The analysis of each completed table says these things.
        covariates = [_covariate(frame[name], cells[name], use, follow_up) for name, use in uses.items()]
    for covariate in covariates:
        _refuse_unobserved(covariate, follow_up)
    sample, order = follow_up.sample, _order(follow_up, covariates)
    covariates = [one.take(order) for one in covariates]
    cluster = None if sample.cluster is None else pd.factorize(sample.cluster[order])[0]
    return Subjects(
        arm=follow_up.arm[order],
        arms=follow_up.arms,
        position=sample.position[order],
        weights=sample.weights[order] / sample.weights[order].mean(),
        cluster=cluster,
        cluster_is_covariate=cluster is not None and any(_is_cluster(one, cluster) for one in covariates),
        outcomes=follow_up.outcomes[order],
        features=follow_up.features.rows(order),
        covariates=tuple(covariates),
        of_row=np.where(follow_up.of_row >= 0, np.argsort(order)[follow_up.of_row], -1),
        blank=blank,
    )


def _covariate(column: pd.Series, cells: Cells, use: Use, follow_up: FollowUp) -> Covariate:
    rows = np.full(len(follow_up.arm), -1)
    rows[follow_up.of_row[cells.known]] = cells.known
    known = rows >= 0
    if not known.any():
        when = " at time 0" if len(cells.later) else ""
        raise InputError(f"Column {column.name!r} (covariate) is missing for every subject{when}. Leave it out.")
    later_rows, size = cells.later[:0] if known.all() else cells.later, int(known.sum())
    coded = coding.covariate(column.iloc[np.append(rows[known], later_rows)], categorical=use.categorical)
    levels, given = _levels(coded, use)
    if levels:
        scale, own, encoding = None, given[:size], predictors.centred_indicators(given[:size], levels)
    else:
        number = scaled(column.name, given, use.forms)
        scale, given = number.name, number.values
        own, encoding = np.arange(size), predictors.standardised(number.columns[:size])
    values, codes = np.full(len(rows), np.nan), np.full(len(rows), -1, np.min_scalar_type(-len(encoding) - 1))
    values[known], codes[known] = given[:size], own
    later = None
    if len(later_rows) and levels <= MOST_LEVELS:
        later = _later(predictors.indicators(given[size:], levels) if levels else given[size:, None], cells, follow_up)
    return Covariate(column.name, values, rows, levels, scale, np.pad(encoding, ((0, 1), (0, 0))), codes, later)


def _levels(coded: np.ndarray | pd.Categorical, use: Use) -> tuple[int, np.ndarray]:
    """The number of levels and their codes, or 0 and the numbers."""
    if isinstance(coded, pd.Categorical):
        return len(coded.categories), coded.codes
    distinct, codes = np.unique(coded, return_inverse=True)
    return (len(distinct), codes) if use.categorical or len(distinct) <= 2 else (0, coded)


def _later(measurements: np.ndarray, cells: Cells, follow_up: FollowUp) -> Later:
    """The next measurement, whose link with the first fades with the wait for it, and the mean of all later ones."""
    assert follow_up.courses is not None
    subject, size = follow_up.of_row[cells.later], len(follow_up.arm)
    heads = np.flatnonzero(runs(subject))
    centred, wait = measurements - measurements.mean(axis=0), np.log1p(cells.later_time[heads])[:, None]
    means = np.add.reduceat(centred, heads) / np.diff(heads, append=len(subject))[:, None]
    own = predictors.standardised(np.hstack([centred[heads], means, wait, centred[heads] * (wait - wait.mean())]))
    measured, values = np.zeros(size, dtype=bool), np.zeros((size, own.shape[1]))
    until = np.full(size, float(follow_up.steps))
    measured[subject[heads]], values[subject[heads]] = True, own
    until[subject[heads]] = np.minimum(cells.later_time[heads], follow_up.steps)
    return Later(measured, values, predictors.of_course(follow_up.courses, until))


def _refuse_unobserved(covariate: Covariate, follow_up: FollowUp) -> None:
    fewest, when = (1, "") if follow_up.courses is None else (_FEWEST_STARTERS, " at time 0")
    for arm in range(follow_up.arms.count):
        members = follow_up.arm == arm
        if members.sum() >= fewest and not covariate.known[members].any():
            raise InputError(
                f"Column {covariate.name!r} (covariate) is missing for all {count(members.sum(), 'subject')} with "
                f"{follow_up.arms.describe(arm)}{when}. Nothing shows how it differs between the arms, so it cannot "
                "be imputed or adjusted for. Leave it out, or find its values."
            )


def _is_cluster(covariate: Covariate, cluster: np.ndarray) -> bool:
    return covariate.levels == cluster.max() + 1 and np.array_equal(pd.factorize(covariate.values)[0], cluster)


def _order(follow_up: FollowUp, covariates: list[Covariate]) -> np.ndarray:
    """Sort by all that is known, so that only subjects who could change places are left tied."""
    sample = follow_up.sample
    keys = [follow_up.arm, *follow_up.outcomes.T, *(one.values for one in covariates), sample.weights]
    keys += [one for one in (sample.cluster, *follow_up.keys) if one is not None]
    if sample.by_id:
        keys.append(coding.levels(pd.Series(sample.labels))[0])
    return np.lexsort(keys[::-1])
