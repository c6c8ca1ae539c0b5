"""The events and subjects behind each arm's risk, time lost or restricted mean."""

import numpy as np

from causurv.data.shapes.cohort import Cohort
from causurv.effects.incidence.estimands import Estimand
from causurv.inference.support import Support, events_by, followed_to, warn_of_no_events


def support_of(
    estimand: Estimand,
    cohort: Cohort,
    horizons: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray | slice = slice(None),
) -> Support:
    """For some of the subjects, with these weights. An event at the horizon itself takes no time away."""
    time, cause, arm = cohort.time[rows], cohort.cause[rows], cohort.baseline.arm[rows]
    arms = cohort.baseline.arms.count
    kinds = [cause == place for place in range(len(cohort.causes))] if estimand.by_cause else [cause >= 0]
    events = np.vstack([events_by(time[own], arm[own], arms, horizons, before=estimand.integrated) for own in kinds])
    size = followed_to(np.where(cause >= 0, np.inf, time), arm, arms, weights[rows], horizons)
    ceiling = horizons if estimand.integrated else np.ones(len(horizons))
    certain = np.tile(horizons == 0, len(kinds)) & ~events.any(axis=1)
    repeated = np.tile(ceiling, len(kinds)), events, np.tile(size, (len(kinds), 1))
    return Support(*repeated, certain, falling=not estimand.by_cause)


def review_events(estimand: Estimand, cohort: Cohort, horizons: np.ndarray, support: Support) -> None:
    """Warn of each cause that an arm has not had."""
    names = [f"the event {cause!r}" for cause in cohort.causes] if estimand.by_cause else ["an event"]
    for name, events in zip(names, np.split(support.events, len(names))):
        warn_of_no_events(events, horizons, cohort.baseline.arms, name)
