"""A row per visit: measurements over time, the start of treatment, dropout and a final outcome."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causurv.data import clock, coding
from causurv.data.design import covariate_frame
from causurv.data.formulas import Terms, parse_terms
from causurv.data.sample import Sample, SharedColumns, constant_within, distinct_roles, refuse_subjects
from causurv.data.table import Table
from causurv.errors import InputError

_SUPPLIED = ("start", "visits", "since_visit", "treated")


@dataclass(frozen=True)
class Visits:
    """Visits sorted by subject and time, and each subject's course.

    `frame` has each visit's covariates and `visits`, the count so far. `started` is infinite for those
    who do not start before the horizon. `clock` holds the names by which formulas mean the present time.
    """

    sample: Sample
    subject: np.ndarray
    time: np.ndarray
    frame: pd.DataFrame
    terms: Mapping[str, Terms]
    clock: tuple[Any, ...]
    started: np.ndarray
    end: np.ndarray
    outcome: np.ndarray
    horizon: float
    names: Mapping[str, Any]
    carried: int
    ignored: int

    @property
    def completed(self) -> np.ndarray:
        """Who was followed to the horizon."""
        return self.end >= self.horizon

    @property
    def next_time(self) -> np.ndarray:
        """The time of each visit's successor, or infinity."""
        return np.append(np.where(self.subject[1:] == self.subject[:-1], self.time[1:], np.inf), np.inf)

    def at(self, moments: np.ndarray) -> np.ndarray:
        """For each subject, the last visit at or before its own one of `moments`."""
        seen = np.bincount(self.subject, self.time <= moments[self.subject]).astype(np.int64)
        return np.asarray(np.searchsorted(self.subject, np.arange(len(moments))) + seen - 1)


def read_visits(call: Mapping[str, Any], formulas: Mapping[str, str]) -> Visits:
    """Validate the data of a call. `formulas` are the effect's and the models', by keyword."""
    horizon, table = clock.horizon(call["horizon"]), Table.of(call["data"])
    shared = SharedColumns.resolve(table, call, needs_id=True)
    names = {role: table.resolve(call[role], role) for role in ("treatment_time", "outcome")}
    names |= {"end": table.optional(call["end"], "end"), "id": shared.id}
    distinct_roles({**names, "time": shared.time})
    terms = _terms(table, {"covariates": call["covariates"], **formulas}, names, shared.time)
    measured = list(
        dict.fromkeys(c for one in terms.values() for c in one.columns if c not in (*_SUPPLIED, shared.time))
    )
    table = table.only([*shared.used, *names.values(), *measured])

    frame = table.frame
    gaps = frame[[name for name in dict.fromkeys([*shared.used, names["end"]]) if name is not None]].isna()
    at_baseline = shared.clock.read(table, shared.time, "time") == 0
    for name in measured:
        gaps[name] = gaps.get(name, False) | (frame[name].isna() & at_baseline)
    if call["missing"] == "drop":
        gaps[names["outcome"]] = frame[names["outcome"]].isna() & (
            _end(table, shared, names["end"], horizon) >= horizon
        )
    table, position, dropped = shared.usable(table, gaps, call["missing"])

    subject, time = coding.levels(table.frame[shared.id])[0], shared.clock.read(table, shared.time, "time")
    order = np.lexsort((time, subject))
    table, subject, time = table.take(order), subject[order], time[order]
    first, ids = np.append(True, subject[1:] != subject[:-1]), table.frame[shared.id]
    where = f"(column {shared.time!r})"
    refuse_subjects(
        ids, ~first & (time == np.roll(time, 1)), f"has duplicate visit times {where}. Keep one row for each."
    )
    refuse_subjects(
        ids, first & (time > 0), f"has no baseline visit at time 0 {where}. Add it, or leave the subject out."
    )
    constant_within(table, shared.id, subject, [*names.values(), shared.weights, shared.cluster, shared.clock.entry])
    subjects = table.take(np.flatnonzero(first))
    started, end, outcome = _courses(subjects, shared, names, horizon)

    used = np.flatnonzero((time <= end[subject]) & (time < horizon))
    visits = table.take(used)
    carried = int(visits.frame[measured].isna().to_numpy().sum())
    filled = Table(visits.frame[measured].ffill(), visits.labels)  # Every subject's first row is complete.
    covariates = covariate_frame(filled, terms.values(), skip=[*_SUPPLIED, shared.time])
    covariates["visits"] = (np.arange(len(time)) - np.flatnonzero(first)[subject] + 1.0)[used]
    sample = shared.sample(subjects, position[order][first], dropped)
    course = (started, end, outcome, horizon, names, carried, int(((time > end[subject]) & (time < horizon)).sum()))
    return Visits(sample, subject[used], time[used], covariates, terms, ("start", shared.time), *course)


def _terms(table: Table, given: Mapping[str, Any], names: Mapping[str, Any], time: Any) -> dict[str, Terms]:
    terms = {role: parse_terms(one, table, role, _SUPPLIED) for role, one in given.items()}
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


def _end(table: Table, shared: SharedColumns, column: Any, horizon: float) -> np.ndarray:
    return np.full(len(table.frame), horizon) if column is None else shared.clock.read(table, column, "end")


def _courses(
    subjects: Table, shared: SharedColumns, names: Mapping[str, Any], horizon: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each subject's start of treatment, end of follow-up and outcome."""
    ids, end = subjects.frame[shared.id], _end(subjects, shared, names["end"], horizon)
    started = shared.clock.read(subjects, names["treatment_time"], "treatment_time")
    outcome = coding.numbers(subjects.frame[names["outcome"]], "outcome")
    completed = end >= horizon
    if not completed.any():
        raise InputError(f"Nobody is followed to horizon={horizon:g}: column {names['end']!r} ends by {end.max():g}.")
    refuse_subjects(
        ids,
        ~completed & (started > end),
        f"starts treatment after dropout (columns {names['treatment_time']!r} and {names['end']!r}). "
        "Correct one of the times.",
    )
    refuse_subjects(
        ids,
        completed & np.isnan(outcome),
        f"completed follow-up but has no outcome (column {names['outcome']!r}). Fill it in, give the time of "
        "dropout in end=, or use missing='drop'.",
    )
    started = np.where(started < horizon, started, np.inf)
    if not np.isfinite(started[completed]).any():
        raise InputError(
            f"Nobody who completes follow-up starts treatment before horizon={horizon:g} (column "
            f"{names['treatment_time']!r}), so no effect can be estimated. Check the column and the horizon."
        )
    return started, np.minimum(end, horizon), np.where(completed, outcome, 0)
