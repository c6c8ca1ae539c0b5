"""A row per subject: a time, a cause and baseline covariates. Warns if the rows look like visits or intervals."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data.columns import clock, coding, rounding
from causurv.data.columns.events import EventColumn
from causurv.data.ordering import runs, sorting
from causurv.data.shapes.sample import Baseline, Sample, tie_breaker
from causurv.data.shapes.shared_columns import BaselineColumns, SharedColumns
from causurv.data.table import Table, fold
from causurv.errors import InputError, listing
from causurv.input_types import Column, Data, Label, Times
from causurv.options import Adjustment, Columns
from causurv.remarks import warn
from causurv.runtime.progress import stage

# Column names, in lower case and without punctuation, that suggest a start of an interval, a visit's time or an id.
_START = re.compile(r"(t|time|interval|period)?(start|begin)(t|time|days?|weeks?|months?|years?)?|t0|time[01]|tfrom")
_VISIT = re.compile(r".*(visit|wave|period|date|time|day|week|month|year).*|t|t?start")
_ID = re.compile(r"(u?subj(ect)?|pat(ient)?|person|participant|pt|p)?id|subject|patient|person|participant")
_SAMPLED = 20_000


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
    if shared.id is not None:
        ids = weighted.only([shared.id]).frame[shared.id]
        if len(repeated := ids[ids.duplicated() | ids.isna()].unique()):
            raise InputError(
                f"Column {shared.id!r} (id) is missing or repeats: {listing(repeated)}. Give one row per subject; "
                "for treatment or covariates that change use strategy_risk, for repeated events use mean_count, and "
                "for related subjects use cluster=."
            )
    adjusted = BaselineColumns(table, adjustment, {"time": shared.time, "event": event, "id": shared.id})
    table = weighted.only([*shared.used, event, *adjusted.used])
    events = EventColumn.of(table, event, columns.censored)
    advice = shared.advice | events.advice
    table, position, dropped = shared.complete(
        table, position, events.gaps(table), columns.missing, advice, adjusted.imputable
    )

    [time] = rounding.reconcile([shared.clock.read(table, shared.time, "time")], clock.given_horizons(horizon))
    roles = [*shared.used, event, adjusted.treatment]
    if not _warn_of_visits(whole, time[:_SAMPLED], position[:_SAMPLED], roles):
        _warn_of_intervals(whole, time, position, roles)
    cause, causes = events.read(table)
    baseline = adjusted.read(table, shared.roster, position)
    order, time = _order(time, cause, baseline)
    table = table.only(shared.used).take(order)
    sample = shared.sample(table, position[order], dropped)
    return Cohort(sample, _reordered(baseline, order), time, cause[order], causes)


def _order(time: np.ndarray, cause: np.ndarray, baseline: Baseline) -> tuple[np.ndarray, np.ndarray]:
    """The order by time, and the sorted times. Ties are broken in a way that does not depend on the table's order."""
    order, ordered = sorting(time)
    same = ~runs(ordered)[1:]
    if same.any():
        places = np.append(same, False) | np.append(False, same)
        tied = np.sort(order[places])
        outcome = baseline.arm[tied] + baseline.arms.count * cause[tied]
        order[places] = tied[np.lexsort((tie_breaker(baseline)[tied], outcome, time[tied]))]
    return order, ordered


def _reordered(baseline: Baseline, order: np.ndarray) -> Baseline:
    """`baseline.rows(order)`, where the frame shares the design's memory if they hold the same numbers."""
    frame = baseline.frame
    is_same = baseline.encoder.terms.formula is None and tuple(frame.columns) == baseline.covariates.names
    if not is_same or not (frame.dtypes == np.float64).all():
        return baseline.rows(order)
    moved = replace(baseline, frame=frame[[]]).rows(order)
    return replace(moved, frame=pd.DataFrame(moved.covariates.dense(), columns=frame.columns, copy=False))


def _warn_of_visits(table: Table, time: np.ndarray, rows: np.ndarray, roles: Collection[Column]) -> bool:
    """Warn, and return True, if an id's rows have one follow-up and differ in a column that is named like a time.

    `time` is the follow-up of the table's `rows`, and `roles` are the columns that the call uses otherwise.
    """
    visits = [name for name in _named_like(table, _VISIT) if name not in roles]
    for id in _named_like(table, _ID) if visits else []:
        subject = pd.factorize(table.frame[id].iloc[rows])[0]
        known = np.flatnonzero(subject >= 0)
        seen = pd.DataFrame({"subject": subject[known], "time": time[known]})
        again = seen["subject"].duplicated()
        # Relatives may all be censored on one day, but many families do not each share a time of their own.
        if seen["time"][again].nunique() < 3 or not seen.duplicated().equals(again):
            continue
        for name in visits:
            when = table.frame[name].iloc[rows[known]].astype(str).to_numpy()
            if seen.assign(time=when).duplicated().sum() < again.sum() / 2:
                warn(
                    "rows_are_not_subjects",
                    f"Column {id!r} repeats, with the same follow-up on each of its rows and another {name!r}, as in a "
                    "row per visit. Each row was analysed as a subject, which is wrong for such a table. Keep each "
                    f"subject's first visit, or use strategy_risk with id={id!r} and the time of the visit as start=.",
                    columns=[id, name],
                )
                return True
    return False


def _warn_of_intervals(table: Table, time: np.ndarray, rows: np.ndarray, roles: Collection[Column]) -> None:
    """Warn of a column that looks like the start of an interval."""
    for name in _named_like(table, _START):
        if name in roles or not coding.is_numeric(table.frame[name]):
            continue
        start = table.frame[name].to_numpy(dtype=float, na_value=np.nan)[rows]
        # The time of an earlier event equals `time` for those without one, whereas an interval has a length.
        if not (start.any() and ((start >= 0) & (start <= time)).all() and (start < time).mean() > 0.9):
            continue
        repeated = [id for id in _named_like(table, _ID) if table.frame[id].iloc[rows].dropna().duplicated().any()]
        if repeated:
            warn(
                "rows_are_not_subjects",
                f"Column {repeated[0]!r} repeats and column {name!r} looks like the start of an interval, but each row "
                "was analysed as a subject followed from time 0, which is wrong for such a table. For treatment or "
                f"covariates that change, use strategy_risk with id={repeated[0]!r} and start={name!r}; for repeated "
                "events, use mean_count.",
                columns=[repeated[0], name],
            )
            return
        if not np.isin(start, (0, 1)).all():
            warn(
                "start_column_unused",
                f"Column {name!r} looks like the start of an interval, but each row was analysed as a subject followed "
                "from time 0. If the rows are intervals, or treatment starts after time 0, use strategy_risk. Delayed "
                "entry is not supported. If the column means something else, rename it.",
                column=name,
            )
            return


def _named_like(table: Table, pattern: re.Pattern[str]) -> list[Column]:
    names = [name for name in table.frame.columns if pattern.fullmatch(re.sub(r"[\W_]", "", fold(name)))]
    return [name for name in names if names.count(name) == 1]
