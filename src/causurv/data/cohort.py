"""A row per subject: a time, a cause and a baseline."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data import clock, limits, long_tables, rounding
from causurv.data.columns import BaselineColumns, SharedColumns
from causurv.data.events import EventColumn
from causurv.data.ordering import runs, sorting
from causurv.data.sample import Baseline, Sample, tie_breaker
from causurv.data.table import Table
from causurv.errors import InputError, listing
from causurv.options import Adjustment, Columns
from causurv.protocols import Column, Data, Label, Times
from causurv.runtime.progress import stage


@dataclass(frozen=True)
class Cohort:
    """Subjects sorted by time. `cause` is a position in `causes`, or -1 for the censored."""

    sample: Sample
    baseline: Baseline
    time: np.ndarray
    cause: np.ndarray
    causes: tuple[Label, ...]

    def censored_at(self, end: float) -> "Cohort":
        """End everyone's follow-up at `end`."""
        return replace(self, time=np.minimum(self.time, end), cause=np.where(self.time > end, -1, self.cause))

    def strata(self) -> np.ndarray:
        """A code for each combination of arm and cause."""
        return self.baseline.arm * (len(self.causes) + 1) + self.cause + 1


@stage("Reading the cohort")
def read_cohort(data: Data, columns: Columns, adjustment: Adjustment, horizon: Times | None) -> Cohort:
    """Validate the data of a call."""
    table = whole = Table.of(data)
    shared = SharedColumns.resolve(table, columns, adjustment, needs_id=False)
    event = table.resolve(columns.event, "event")
    weighted, position = shared.weighted(table)
    if shared.id is not None and len(repeated := _repeated(weighted, shared.id)):
        raise InputError(
            f"Column {shared.id!r} (id) is missing or repeats: {listing(repeated)}. Give one row per subject; "
            "for treatment or covariates that change use strategy_risk, for repeated events use mean_count, and for "
            "related subjects use cluster=."
        )
    measured = BaselineColumns(table, adjustment, {"time": shared.time, "event": event, "id": shared.id})
    table = weighted.only([*shared.used, event, *measured.used])
    events = EventColumn.of(table, event, columns.censored)
    advice = shared.advice | events.advice
    table, position, dropped = shared.complete(
        table, position, events.gaps(table), columns.missing, advice, measured.imputable
    )

    [time] = rounding.reconcile([shared.clock.read(table, shared.time, "time")], clock.given_horizons(horizon))
    long_tables.review(whole, time, position, [*shared.used, event, measured.treatment])
    cause, causes = events.read(table)
    baseline = measured.read(table, shared.roster, position)
    order, time = _order(time, cause, baseline)
    table = table.only(shared.used).take(order)
    sample = shared.sample(table, position[order], dropped)
    return Cohort(sample, _reordered(baseline, order), time, cause[order], causes)


def _order(time: np.ndarray, cause: np.ndarray, baseline: Baseline) -> tuple[np.ndarray, np.ndarray]:
    """By time, and within a time in a way that does not depend on the order of the table. With the sorted times."""
    order, ordered = sorting(time)
    same = ~runs(ordered)[1:]
    if same.any():
        places = np.append(same, False) | np.append(False, same)
        tied = np.sort(order[places])
        outcome = baseline.arm[tied] + baseline.arms.count * cause[tied]
        order[places] = tied[np.lexsort((tie_breaker(baseline)[tied], outcome, time[tied]))]
    return order, ordered


def _reordered(baseline: Baseline, order: np.ndarray) -> Baseline:
    """If a long frame and its design hold the same numbers, they are kept once."""
    frame = baseline.frame
    is_same = baseline.encoder.terms.formula is None and tuple(frame.columns) == baseline.covariates.names
    if len(frame) < limits.MANY_ROWS or not is_same or not (frame.dtypes == np.float64).all():
        return baseline.rows(order)
    moved = replace(baseline, frame=frame[[]]).rows(order)
    return replace(moved, frame=pd.DataFrame(moved.covariates.dense(), columns=frame.columns, copy=False))


def _repeated(table: Table, id: Column) -> np.ndarray:
    ids = table.only([id]).frame[id]
    return ids[ids.duplicated() | ids.isna()].unique()
