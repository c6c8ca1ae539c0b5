"""A row per visit: measurements over time, the start of treatment, dropout and a final outcome."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data.columns import coding, rounding, sentinels
from causurv.data.design.encoding import covariate_frame
from causurv.data.formulas.terms import Terms, parse_terms
from causurv.data.ordering import by_subject, last_marked, runs
from causurv.data.shapes.sample import Sample
from causurv.data.shapes.shared_columns import SharedColumns, distinct_roles, refuse_subjects
from causurv.data.table import Table
from causurv.errors import InputError
from causurv.input_types import Column, Data
from causurv.options import Adjustment, Columns

_SUPPLIED = ("start", "visits", "since_visit", "treated")  # The names in formulas that the estimator fills in.
_FEW_VALUES = 20


@dataclass(frozen=True)
class Visits:
    """The visits during follow-up, sorted by subject and time, and each subject's treatment and outcome."""

    sample: Sample
    subject: np.ndarray
    time: np.ndarray
    frame: pd.DataFrame  # Each visit's covariates, carried forward, and `visits`, its number.
    terms: Mapping[str, Terms]  # The parsed covariates and formulas, by keyword.
    clock: tuple[Column, ...]  # The names by which formulas mean the present time.
    started: np.ndarray  # When each subject starts treatment; infinite if not before the horizon.
    end: np.ndarray  # Each subject's time of dropout, or the horizon.
    outcome: np.ndarray  # Each subject's; 0 after dropout.
    horizon: float
    names: Mapping[str, Column]  # The columns, by keyword.
    carried: int  # The number of blank measurements that were filled with the last known value.
    ignored: int  # The number of visits after dropout.
    # For each covariate that only some visits measure, a phrase for messages and the time of each visit's value.
    measured: tuple[tuple[str, np.ndarray], ...] = ()

    @property
    def completed(self) -> np.ndarray:
        """Who was followed to the horizon."""
        return self.end >= self.horizon

    @property
    def next_time(self) -> np.ndarray:
        """The time of each visit's successor, or infinity."""
        return np.append(np.where(self.subject[1:] == self.subject[:-1], self.time[1:], np.inf), np.inf)

    @property
    def entered(self) -> np.ndarray:
        """The time of each subject's first visit, from which it is at risk."""
        return self.time[runs(self.subject)]

    def history(self, visit: np.ndarray, now: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number of visits strictly before `now`, and the time of the last of them, or 0 if there is none.

        `visit` is the row in force at `now`. Counting a visit at `now` itself would give away who starts at it.
        """
        present = now <= self.time[visit] + 1e-9 * self.horizon  # Allows for rounding in computed times.
        count = self.frame["visits"].to_numpy()[visit] - present
        return count, np.where(count > 0, self.time[visit - present], 0)

    def at(self, moments: np.ndarray) -> np.ndarray:
        """For each subject, the last visit at or before its own one of `moments`, or else its first."""
        seen = np.bincount(self.subject, self.time <= moments[self.subject]).astype(np.int64)
        return np.asarray(np.searchsorted(self.subject, np.arange(len(moments))) + np.maximum(seen - 1, 0))


def read_visits(data: Data, columns: Columns, adjustment: Adjustment, horizon: float) -> Visits:
    """Validate the data of a call."""
    table = Table.of(data)
    shared = SharedColumns.resolve(table, columns, None, needs_id=True)
    names = {
        "treatment_time": table.resolve(columns.treatment_time, "treatment_time"),
        "outcome": table.resolve(columns.outcome, "outcome"),
    }
    names |= {"end": table.optional(columns.end, "end"), "id": shared.id}
    distinct_roles({**names, "time": shared.time})
    terms = _parse_models(table, {"covariates": adjustment.covariates, **adjustment.formulas}, names, shared.time)
    measured = list(
        dict.fromkeys(c for one in terms.values() for c in one.columns if c not in (*_SUPPLIED, shared.time))
    )
    table, position = shared.weighted(table)
    table = table.only([*shared.used, *names.values(), *measured])

    frame = table.frame
    gaps = frame[[name for name in dict.fromkeys([*shared.used, names["end"]]) if name is not None]].isna()
    times = pd.Series(shared.clock.read(table, shared.time, "time"))
    at_baseline = (times == times.groupby(pd.factorize(frame[shared.id])[0]).transform("min")).to_numpy()
    for name in measured:
        gaps[name] = gaps.get(name, False) | (frame[name].isna() & at_baseline)
    if columns.missing == "drop":
        [end] = rounding.reconcile([_end(table, shared, names["end"], horizon)], np.array([horizon]))
        gaps[names["outcome"]] = frame[names["outcome"]].isna() & (end >= horizon)
    advice = {names["end"]: f"For those who did not drop out, {names['end']!r} must hold the horizon or later."}
    table, position, dropped = shared.complete(table, position, gaps, columns.missing, advice)

    subject = coding.levels(table.frame[shared.id])[0]
    time, started, end = _times(table, shared, names, horizon)
    order = by_subject(subject, time)
    table, subject, time, started, end = table.take(order), subject[order], time[order], started[order], end[order]
    first, ids = runs(subject), table.frame[shared.id]
    repeated = ~first & ~runs(time)
    refuse_subjects(ids, repeated, f"has duplicate visit times (column {shared.time!r}). Keep one row for each.")
    timed = replace(table, frame=table.frame.copy(deep=False))
    for role, values in (("treatment_time", started), ("end", end)):
        if names[role] is not None:
            timed.frame[names[role]] = values
    shared.check_constant(timed, subject, names.values())
    subjects = table.take(np.flatnonzero(first))
    started, end, outcome = _follow_up(subjects, shared, names, horizon, (time[first], started[first], end[first]))

    used = np.flatnonzero((time <= end[subject]) & (time < horizon))
    visits = table.take(used)
    carried = int(visits.frame[measured].isna().to_numpy().sum())
    filled = Table(visits.frame[measured].ffill(), visits.labels)  # Every subject's first row is complete.
    covariates = covariate_frame(filled, terms.values(), skip=[*_SUPPLIED, shared.time])
    covariates["visits"] = (np.arange(len(time)) - np.flatnonzero(first)[subject] + 1.0)[used]
    sample = shared.sample(subjects, position[order][first], dropped)
    ignored = int(((time > end[subject]) & (time < horizon)).sum())
    per_visit = (subject[used], time[used], covariates, terms, ("start", shared.time))
    measured_at = _measurement_times(visits.frame[measured], filled.frame, first[used], time[used])
    return Visits(sample, *per_visit, started, end, outcome, horizon, names, carried, ignored, measured_at)


def _measurement_times(
    given: pd.DataFrame, filled: pd.DataFrame, first: np.ndarray, time: np.ndarray
) -> tuple[tuple[str, np.ndarray], ...]:
    """When each row's value was measured, for the covariates that are measured again at some visits but not at others.

    A value is new if its cell is filled in, but a covariate with many values is new only when it changes: a repeat was
    carried forward by whoever made the table. The panel's `Measurement` has its own rule, since its rows are decisions
    and not visits: it compares values a step apart, only if few cells are blank, and takes fewer values to be many.
    """
    found = []
    for name in given:
        is_new, codes = given[name].notna().to_numpy(), pd.factorize(filled[name])[0]
        if codes.max() >= _FEW_VALUES:
            is_new = first | runs(codes)
        if (is_new & ~first).any() and not is_new.all():
            found.append((f"{name} was measured", time[last_marked(is_new)]))
    return tuple(found)


def _parse_models(
    table: Table, given: Mapping[str, object], names: Mapping[str, Column], time: Column
) -> dict[str, Terms]:
    terms = {role: replace(parse_terms(one, table, role, _SUPPLIED), unpenalised=True) for role, one in given.items()}
    for role, one in terms.items():
        one.refuse({key: name for key, name in names.items() if name not in _SUPPLIED}, role)
        if "treated" in one.columns and role != "censoring_model":
            raise InputError(f"{role} describes those not yet treated, so it cannot use 'treated'. Remove it.")
        for name in set(one.columns) & {"visits", "since_visit", "start"} & set(table.frame.columns):
            if name != time and name not in names.values():
                raise InputError(
                    f"In {role}, {name!r} is a name that the estimator supplies. Rename your column {name!r}."
                )
    return terms


def _end(table: Table, shared: SharedColumns, column: Column, horizon: float) -> np.ndarray:
    if column is None:
        return np.full(len(table.frame), horizon)
    return shared.clock.read(table, column, "end", endless=True)


def _times(table: Table, shared: SharedColumns, names: Mapping[str, Column], horizon: float) -> list[np.ndarray]:
    """Each row's time, start of treatment, which is NaN for never, and end of follow-up."""
    started = shared.clock.read(table, names["treatment_time"], "treatment_time", endless=True)
    started[np.isinf(started)] = np.nan
    times = [shared.clock.read(table, shared.time, "time"), started]
    if names["end"] is None:
        return [*rounding.reconcile(times, np.array([horizon])), _end(table, shared, None, horizon)]
    return rounding.reconcile([*times, _end(table, shared, names["end"], horizon)], np.array([horizon]))


def _follow_up(
    subjects: Table, shared: SharedColumns, names: Mapping[str, Column], horizon: float, times: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each subject's start of treatment, end of follow-up and outcome, given the `_times` of its first visit."""
    ids, (entered, started, end) = subjects.frame[shared.id], times
    outcome, completed = coding.numbers(subjects.frame[names["outcome"]], "outcome"), end >= horizon
    sentinels.warn_of_codes(outcome[completed], names["outcome"], "outcome")
    if not completed.any():
        raise InputError(f"Nobody is followed to horizon={horizon:g}: column {names['end']!r} ends by {end.max():g}.")
    refuse_subjects(
        ids,
        (entered > end) | (entered >= horizon),
        f"has no visit during follow-up (column {shared.time!r}). Add one, or leave the subject out.",
    )
    refuse_subjects(
        ids,
        started < entered,
        f"starts treatment before its first visit (columns {names['treatment_time']!r} and {shared.time!r}), so "
        "nothing is known of what led to it. Add the earlier visit, or leave the subject out.",
    )
    refuse_subjects(
        ids,
        ~completed & (started > end),
        f"starts treatment after dropout (columns {names['treatment_time']!r} and {names['end']!r}). "
        "Correct one of the times.",
    )
    refuse_subjects(
        ids,
        completed & np.isnan(outcome),
        f"completed follow-up but has no outcome (column {names['outcome']!r}). Fill it in, or give the time "
        "of dropout in end=. missing='drop' leaves such subjects out, with no allowance for why they left.",
    )
    started = np.where(started < horizon, started, np.inf)
    if not np.isfinite(started[completed]).any():
        raise InputError(
            f"Nobody who completes follow-up starts treatment before horizon={horizon:g} (column "
            f"{names['treatment_time']!r}), so no effect can be estimated. Check the column and the horizon."
        )
    return started, np.minimum(end, horizon), np.where(completed, outcome, 0)
