"""Which horizons the data can support."""

from collections.abc import Mapping

import numpy as np

from causurv.counts import Sensitive, Words
from causurv.data.limits import DENSE_CELLS
from causurv.data.shapes.sample import Sample
from causurv.errors import InputError
from causurv.runtime.memory import FLOATS, require_memory


def check_reach(
    horizon: float, sample: Sample, time: np.ndarray, ended: np.ndarray, groups: Mapping[str, np.ndarray | slice]
) -> None:
    """Refuse a horizon past a group's last time, unless an event `ended` everyone's follow-up there."""
    if (reason := beyond_reach(horizon, sample, time, ended, groups)) is not None:
        raise InputError(str(reason))


def beyond_reach(
    horizon: float, sample: Sample, time: np.ndarray, ended: np.ndarray, groups: Mapping[str, np.ndarray | slice]
) -> Words | None:
    """Why `check_reach` would refuse the horizon, if it would."""
    reach = {}
    for name, own in groups.items():
        last = (times := time[own]).max()
        if not ended[own][times == last].all():
            reach[name] = float(last)
    if not reach or horizon <= min(reach.values()):
        return None
    name = min(reach, key=reach.__getitem__)
    usable = Sensitive(f" The largest usable horizon is {str(reach[name]).removesuffix('.0')}.", "")
    return (
        f"horizon={horizon:g} is beyond follow-up: in column {sample.time_name!r} the last subject {name} "
        "is censored earlier." + usable
    )


def check_influence_size(subjects: int, estimates: int, floats: float = FLOATS) -> None:
    """Refuse more estimates than influence values can be kept for, at so many `floats` for each."""
    if subjects * estimates > DENSE_CELLS:
        raise InputError(
            f"{estimates:,} estimates for {subjects:,} subjects need more than {DENSE_CELLS:,} influence "
            "values. Give fewer horizons, or fewer methods at a time. For a whole curve, fit at the last horizon "
            "alone and call the result's curve()."
        )
    require_memory(subjects, estimates=estimates, floats=floats)


def check_events(times: np.ndarray, horizon: float) -> None:
    """Refuse a horizon before the first of the events' `times`."""
    if times.min() > horizon:
        raise InputError(
            f"There are no events by horizon={horizon:g}; the first is at {times.min():g}. Give a later "
            "horizon, in the unit of the time column."
        )
