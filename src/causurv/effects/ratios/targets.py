"""Which ratios are estimated: up to what time, for which pairs of arms, and in which periods."""

from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from causurv.data.shapes.cohort import Cohort
from causurv.errors import InputError, note

_FEWEST_AT_RISK = 10
_ONE_IN = 10
_MOST_PERIODS = 5
_EVENTS_PER_PERIOD = 10


class Target(NamedTuple):
    """One cause's ratio of `arm` to `against`, over the times after `start` and up to `end`."""

    cause: int
    arm: int
    against: int
    start: float
    end: float
    is_period: bool = False


def default_horizon(cohort: Cohort) -> float:
    """The last time at which every arm has a tenth of its subjects at risk, and at least ten."""
    arms, reach = cohort.baseline.arms, []
    for arm in range(arms.count):
        times = np.sort(cohort.time[cohort.baseline.arm == arm])
        needed = max(_FEWEST_AT_RISK, -(-len(times) // _ONE_IN))
        if len(times) < needed or times[-needed] == 0:
            raise InputError(
                f"Fewer than {needed} subjects with {arms.describe(arm)} are followed past time 0, so there is no "
                "default horizon. Give horizon=."
            )
        reach.append(float(times[-needed]))
    note(
        f"The horizon is {min(reach):g}, the last time at which every arm has a tenth of its subjects at risk, and at "
        f"least {_FEWEST_AT_RISK}. Give horizon= to choose another."
    )
    return min(reach)


def targets_of(cohort: Cohort, horizon: float) -> list[Target]:
    """For each cause, every pair of arms that both have events; and against the reference, every period too."""
    targets = []
    for cause in range(len(cohort.causes)):
        own = (cohort.cause == cause) & (cohort.time <= horizon)
        time, arm = cohort.time[own], cohort.baseline.arm[own]
        for against, other in combinations(np.unique(arm).tolist(), 2):
            targets.append(Target(cause, other, against, -np.inf, horizon))
            if against == 0:
                edges = [-np.inf, *_cuts(time[arm == against], time[arm == other]), horizon]
                targets += [Target(cause, other, against, start, end, True) for start, end in pairwise(edges)]
    return targets


def _cuts(*by_arm: np.ndarray) -> list[float]:
    """Split the events into the most periods of about equal count that leave enough in each arm."""
    for periods in range(_MOST_PERIODS, 1, -1):
        cuts = np.quantile(np.concatenate(by_arm), np.arange(1, periods) / periods, method="inverted_cdf")
        counts = [np.bincount(np.searchsorted(cuts, times), minlength=periods) for times in by_arm]
        if np.min(counts) >= _EVENTS_PER_PERIOD:
            return [float(cut) for cut in cuts]
    return []
