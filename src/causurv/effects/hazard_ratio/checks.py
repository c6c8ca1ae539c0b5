"""What is refused or warned of: too few events, coarse times, and ratios that are not finite."""

from collections.abc import Mapping, Sequence

import numpy as np

from causurv.counts import Count
from causurv.data.shapes.cohort import Cohort
from causurv.data.shapes.horizons import check_influence_size
from causurv.effects.hazard_ratio.equation import NO_ROOT
from causurv.effects.hazard_ratio.estimator import HazardRatioEstimator, Target
from causurv.effects.risk.checks import life_table
from causurv.errors import InputError
from causurv.inference.estimate import Estimate
from causurv.nuisance.coarse_times import review_rounding
from causurv.remarks import warn

_FEW_EVENTS = 10


def check_targets(cohort: Cohort, horizon: float, targets: Sequence[Target], methods: int) -> None:
    """Warn of each cause that an arm has seldom or never had, and refuse no ratios, or too many to hold."""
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
                    f"With {arms.describe(arm)} the event {cause!r} occurs in only "
                    + Count(events, "subject", of=(cohort.baseline.arm == arm).sum())
                    + f" by time {horizon:g}, too few for a reliable interval of its hazard ratio. {remedy}",
                    arm=arms.labels[arm],
                    cause=cause,
                    events=events,
                )
    check_influence_size(len(cohort.time), len(targets) * methods)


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


def review_roots(cohort: Cohort, targets: Sequence[Target], logs: Mapping[str, Estimate]) -> None:
    """Warn of each overall ratio that has no finite estimate, and refuse if none against the reference has one."""
    arms, remedy = cohort.baseline.arms, "Check diagnostics(), and try another horizon or a larger trim."
    for method, estimate in logs.items():
        overall = [(one, abs(value)) for one, value in zip(targets, estimate.values) if not one.is_period]
        if not any(one.against == 0 and size < NO_ROOT for one, size in overall):
            raise InputError(f"The {method} curves give no finite hazard ratio. {remedy} Or use risk().")
        for one in (one for one, size in overall if size >= NO_ROOT):
            warn(
                "contrast_left_out",
                f"The {method} curves give no finite hazard ratio for {arms.describe(one.arm)} against "
                f"{arms.describe(one.against)} of the event {cohort.causes[one.cause]!r}, so it is left out. {remedy}",
                method=method,
                arm=arms.labels[one.arm],
                against=arms.labels[one.against],
                cause=cohort.causes[one.cause],
            )
