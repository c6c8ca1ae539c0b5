"""A row per subject: a time, a cause and a baseline."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causurv.data import coding
from causurv.data.sample import Baseline, BaselineColumns, Sample, SharedColumns, tie_breaker
from causurv.data.table import Table
from causurv.errors import InputError, listing


@dataclass(frozen=True)
class Cohort:
    """Subjects sorted by time. `cause` is a position in `causes`, or -1 for the censored."""

    sample: Sample
    baseline: Baseline
    time: np.ndarray
    cause: np.ndarray
    causes: tuple[Any, ...]

    def censored_at(self, end: float) -> "Cohort":
        """End everyone's follow-up at `end`."""
        return replace(self, time=np.minimum(self.time, end), cause=np.where(self.time > end, -1, self.cause))

    def strata(self) -> np.ndarray:
        """A code for each combination of arm and cause."""
        return self.baseline.arm * (len(self.causes) + 1) + self.cause + 1


def read_cohort(call: Mapping[str, Any], formulas: Mapping[str, str]) -> Cohort:
    """Validate the data of a call. `formulas` are the model formulas, by keyword."""
    table = Table.of(call["data"])
    shared = SharedColumns.resolve(table, call, needs_id=False)
    event = table.resolve(call["event"], "event")
    if shared.id is not None and len(repeated := _repeated(table, shared.id)):
        raise InputError(
            f"Column {shared.id!r} (id) is missing or repeats: {listing(repeated)}. Give one row per subject; "
            "for repeated events use mean_count, and for related subjects use cluster=."
        )
    columns = BaselineColumns(table, call, formulas, {"time": shared.time, "event": event, "id": shared.id})
    table = table.only([*shared.used, event, *columns.used])
    table, position, dropped = shared.usable(table, table.frame.isna(), call["missing"])

    time = shared.clock.read(table, shared.time, "time")
    cause, causes = coding.causes(table.frame[event], call["censored"])
    baseline = columns.read(table, position)
    order = np.argsort(time)
    if (np.diff(time[order]) == 0).any():
        order = np.lexsort((tie_breaker(baseline), baseline.arm + 2 * cause, time))
    sample = shared.sample(table.take(order), position[order], dropped)
    return Cohort(sample, baseline.rows(order), time[order], cause[order], causes)


def _repeated(table: Table, id: Any) -> Any:
    ids = table.frame[id]
    return ids[ids.duplicated() | ids.isna()].unique()
