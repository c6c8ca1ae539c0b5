"""Which horizons the data can support."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from causurv.data.coding import Arms
from causurv.data.limits import DENSE_CELLS
from causurv.data.sample import Sample
from causurv.errors import InputError, warn


def check_reach(horizon: float, sample: Sample, time: np.ndarray, ended: np.ndarray, groups: Mapping[str, Any]) -> None:
    """Refuse a horizon past a group's last time, unless an event `ended` everyone's follow-up there."""
    reach = {
        name: float(time[own].max())
        for name, own in groups.items()
        if not ended[own][time[own] == time[own].max()].all()
    }
    if reach and horizon > min(reach.values()):
        name = min(reach, key=reach.__getitem__)
        raise InputError(
            f"horizon={horizon:g} is beyond follow-up: in column {sample.time_name!r} the last subject {name} "
            f"is censored earlier. The largest usable horizon is {str(reach[name]).removesuffix('.0')}."
        )


def check_size(subjects: int, estimates: int) -> None:
    """Refuse more estimates than influence values can be kept for."""
    if subjects * estimates > DENSE_CELLS:
        raise InputError(
            f"{estimates:,} estimates for {subjects:,} subjects need more than {DENSE_CELLS:,} influence "
            "values. Give fewer horizons, or fewer methods at a time."
        )


def check_events(times: np.ndarray, horizon: float) -> None:
    """Refuse a horizon before the first of the events' `times`."""
    if times.min() > horizon:
        raise InputError(
            f"There are no events by horizon={horizon:g}; the first is at {times.min():g}. Give a later "
            "horizon, in the unit of the time column."
        )


def seen_in_both_arms(times: np.ndarray, arm: np.ndarray, horizons: np.ndarray, arms: Arms, event: str) -> float:
    """The time by which both arms have had one of these events. Warns if that is after the last horizon."""
    first = [float(times[arm == a].min(initial=np.inf)) for a in (0, 1)]
    for a in (0, 1):
        if first[a] > horizons[-1]:
            warn(
                f"Nobody with {arms.describe(a)} has {event} by time {horizons[-1]:g}, so the intervals that "
                "involve it are too narrow. Try a later horizon, or merge rare kinds of event."
            )
    return max(first)
