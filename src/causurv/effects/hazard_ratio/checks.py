"""What is refused before a fit, and what is said of its events and errors."""

from collections.abc import Sequence

import numpy as np

from causurv.data.shapes.cohort import Cohort
from causurv.effects.hazard_ratio.estimator import HazardRatioEstimator, Target
from causurv.effects.risk.checks import life_table
from causurv.errors import InputError, count
from causurv.inference.estimate import Estimate
from causurv.nuisance.coarse_times import review_rounding
from causurv.remarks import warn

VARIANCES = ("influence", "bootstrap")
_FEW_EVENTS = 10


def review_events(cohort: Cohort, horizon: float, targets: Sequence[Target]) -> None:
    """Warn of each cause that an arm has seldom or never had, and refuse if that leaves no ratio."""
    arms, remedy = cohort.baseline.arms, "Try a later horizon, or merge rare kinds of event."
    if not any(target.against == 0 for target in targets):
        raise InputError(
            f"By time {horizon:g}, no kind of event has occurred both with {arms.describe(0)} and in another arm, so "
            "there is no hazard ratio. Give a later horizon, or compare the arms with risk()."
        )
    for place, cause in enumerate(cohort.causes):
        own = (cohort.cause == place) & (cohort.time <= horizon)
        for arm, events in enumerate(np.bincount(cohort.baseline.arm[own], minlength=arms.count).tolist()):
            if events == 0:
                warn(
                    "no_events",
                    f"Nobody with {arms.describe(arm)} has the event {cause!r} by time {horizon:g}, so the hazard "
                    f"ratios of that event with that arm are left out. {remedy}",
                    arm=arms.labels[arm],
                    cause=cause,
                    time=horizon,
                )
            elif events < _FEW_EVENTS:
                warn(
                    "few_events",
                    f"With {arms.describe(arm)} the event {cause!r} occurs in only {count(events, 'subject')} by time "
                    f"{horizon:g}, too few for a reliable interval of its hazard ratio. {remedy}",
                    arm=arms.labels[arm],
                    cause=cause,
                    events=events,
                )


def review_times(estimator: HazardRatioEstimator, cohort: Cohort, horizon: float, logs: Estimate) -> None:
    """Warn if the log ratios depend on whether dropouts were seen through the last of their intervals."""
    if (coarse := life_table(cohort, horizon)) is None:
        return
    whole = [place for place, target in enumerate(estimator.targets) if not target.is_period]
    recorded, actuarial = (
        np.array([estimator.equation(estimator.targets[place], coarse.times, steps).root() for place in whole])
        for steps in (coarse.recorded, coarse.actuarial)
    )
    review_rounding(cohort.sample.time_name, logs.std_error[whole], actuarial - recorded)
