"""Which horizons the data can support."""

from collections.abc import Mapping

import numpy as np

from causurv.data.limits import DENSE_CELLS
from causurv.data.shapes.sample import Sample
from causurv.errors import InputError
from causurv.runtime.memory import FLOATS, require_memory


def check_reach(
    horizon: float, sample: Sample, time: np.ndarray, ended: np.ndarray, groups: Mapping[str, np.ndarray | slice]
) -> None:
    """Refuse a horizon past a group's last time, unless an event `ended` everyone's follow-up there."""
    reach = {}
    for name, own in groups.items():
        last = (times := time[own]).max()
        if not ended[own][times == last].all():
            reach[name] = float(last)
    if reach and horizon > min(reach.values()):
        name = min(reach, key=reach.__getitem__)
        raise InputError(
            f"horizon={horizon:g} is beyond follow-up: in column {sample.time_name!r} the last subject {name} "
            f"is censored earlier. The largest usable horizon is {str(reach[name]).removesuffix('.0')}."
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
