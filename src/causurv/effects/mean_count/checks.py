"""What is said about the weights and about who was under observation, and the events behind each arm's mean."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from causurv.data.risk_sets import RiskSets, ratio
from causurv.data.shapes.recurrent import EventHistory
from causurv.effects.mean_count.augmented import Coverage
from causurv.effects.mean_count.estimator import MeanCount
from causurv.effects.mean_count.marginal import Marginal
from causurv.effects.mean_count.scores import METHODS, WEIGHTED, Fits
from causurv.errors import count
from causurv.inference.support import Support, events_by, followed_to
from causurv.nuisance.bounds import review_censoring
from causurv.nuisance.censoring_checks import ALARM, FEWEST, association, crossing, dependence
from causurv.nuisance.coarse_times import LifeTable, are_heavily_tied, arm_errors, review_rounding
from causurv.nuisance.hazards import censoring_response
from causurv.nuisance.overlap import review_overlap
from causurv.remarks import note, warn
from causurv.results.weighting import Weighting

_MOST_UNSEEN = 0.05
_NEARLY_ALL = 0.95


def review(estimator: MeanCount, fits: Fits, methods: Sequence[str], trim: float | None) -> Weighting:
    """Warn of what makes the weights or the pseudo-observations doubtful."""
    history, baseline = estimator.history, estimator.baseline
    for propensity in fits.propensities.values():
        review_overlap(propensity, trim, history.sample.weights)
    first = next(iter(fits.propensities.values()), None)
    weighting = Weighting(baseline, history.followed, population=estimator.treatments["treatment"].population)
    if first is not None:
        weighting = replace(weighting, propensity=first.chances, clipped=int(first.clipped.sum()))
    if (earliest := history.entered.min()) > 0:
        note(
            "late_first_observation",
            f"Nobody is under observation before time {earliest:g}, so events are counted from then.",
            time=earliest,
        )
    if estimator.observation is None:
        if set(methods) - {"g_rate", "unadjusted"}:
            _check_independence(estimator, weighting.propensity)
        return weighting
    if set(methods) - set(WEIGHTED):
        note("censoring_model_unused", "Only dr_rate and ipw use the censoring model.")
    if fits.coverage is None:
        return weighting
    return _review_coverage(fits.coverage, estimator.observation.floor, trim, weighting)


def review_ends(history: EventHistory) -> None:
    """Warn if follow-up nearly always stops at an event, as it does when the last rows are missing."""
    rows, subjects = history.rows, len(history.followed)
    last = np.bincount(rows.subject, rows.count * (rows.stop == history.followed[rows.subject]), subjects) > 0
    early = ~history.ended_by_death & (history.followed < history.followed.max())
    with_events = early & (np.bincount(rows.subject, rows.count, subjects) > 0)
    if (stopped := int((last & early).sum())) >= max(FEWEST, _NEARLY_ALL * with_events.sum()):
        warn(
            "follow_up_ends_at_event",
            f"Follow-up ends at an event for {count(stopped, 'subject')}, nearly all who have events and leave early. "
            "If they were followed for longer, the time without events is missing, which inflates the mean count, and "
            "no censoring model repairs that. Give each subject a last row, with no event, for the end of follow-up.",
            subjects=stopped,
        )


def review_times(estimator: MeanCount, table: pd.DataFrame) -> None:
    """Warn if the main method's estimates depend on how coarse times were rounded."""
    history, counting, horizons = estimator.history, estimator.counting, estimator.horizons
    if not are_heavily_tied(int(counting.events.sum()), len(counting.times)):
        return
    drops_out = ~history.ended_by_death & (history.followed < history.followed.max())
    place = np.minimum(np.searchsorted(counting.times, history.followed), len(counting.times) - 1)
    drops_out &= counting.times[place] == history.followed
    by_arm = [Marginal(counting, own) for own in estimator.by_arm(history.sample.weights)]
    at_risk = np.array([arm.at_risk for arm in by_arm])
    events, deaths = at_risk * [arm.rate for arm in by_arm], at_risk * [arm.dying for arm in by_arm]
    dropouts = np.array([np.bincount(place, arm.weights * drops_out, len(counting.times)) for arm in by_arm])
    shifts = LifeTable.of(counting.times, at_risk, events[..., None], deaths, dropouts).shifts(horizons, False)
    remedy = (
        "Use exact times. Or move each dropout and death to a uniformly random point of the interval that it was "
        "rounded from, and then each event to a random point of its own interval before the end of follow-up. "
        "Some bias remains if more than a quarter leave in each interval."
    )
    review_rounding(history.sample.time_name, arm_errors(table), shifts[0].ravel(), shifts[1].ravel(), remedy)


def _review_coverage(coverage: Coverage, floor: float, trim: float | None, weighting: Weighting) -> Weighting:
    floored = coverage.least < floor
    review_censoring(trim, floored, floor)
    if (unseen := coverage.unseen.mean()) > _MOST_UNSEEN:
        warn(
            "rarely_observed",
            f"Late entry or gaps leave some kinds of subject with almost no chance of being observed, for {unseen:.0%} "
            "of the time up to the horizon. There dr_rate rests on the rate model alone, and ipw misses the events. "
            "Restrict the cohort to subjects who could have been observed throughout.",
            share=unseen,
        )
    return replace(weighting, censoring_survival=np.maximum(coverage.least, floor), floored=int(floored.sum()))


def _check_independence(estimator: MeanCount, propensity: np.ndarray | None) -> None:
    """Pseudo-observations need dropout, late entry and gaps to be unrelated to treatment and covariates."""
    history, baseline, sample = estimator.history, estimator.baseline, estimator.history.sample
    dropout = censoring_response(history.followed, history.ended_by_death)
    overall = dependence(sample, baseline, dropout, propensity)[1]
    # The second test gets a tenth of the first's level, so that it adds few false alarms.
    p_values = {"Censoring depends": min(overall, 10 * crossing(sample, baseline, dropout, propensity))}
    if (late := int((history.entered > history.entered.min()).sum())) >= FEWEST:
        p_values["Late entry depends"] = association(
            sample, baseline, stats.rankdata(history.entered), late, propensity
        )
    if (gaps := int((np.bincount(history.spells.subject) > 1).sum())) >= FEWEST:
        p_values["Gaps depend"] = association(sample, baseline, _excess_presence(estimator), gaps, propensity)
    for finding, p_value in p_values.items():
        if p_value < ALARM:
            maybe_deaths = history.died is None and finding.startswith("Censoring")
            deaths = "If follow-up can end in death, name that column with terminal=. " if maybe_deaths else ""
            warn(
                "dependent_censoring",
                f"{finding} on treatment or covariates (p = {max(p_value, 1e-300):.1g}), which biases "
                f"pseudo-observations. {deaths}Give censoring_model=True (--censoring-model true), with "
                "method='dr_rate' or 'ipw'.",
                p_value=p_value,
            )


def _excess_presence(estimator: MeanCount) -> np.ndarray:
    """At how many event times each subject was observed, less what is usual between its entry and its end."""
    history, counting, weights = estimator.history, estimator.counting, estimator.history.sample.weights
    enrolled = RiskSets.at(counting.times, history.followed, history.entered)
    usual = ratio(counting.at_risk(weights), enrolled.total(weights))
    return np.asarray(counting.while_at_risk(np.ones(len(usual))) - enrolled.integrate(usual))


def method_support(estimator: MeanCount, fits: Fits, method: str, times: np.ndarray) -> Support:
    """What a method's estimates rest on, under its treatment weights if it has any."""
    (treatment, _), weights = METHODS[method], estimator.history.sample.weights
    if treatment is not None:
        weights = weights * fits.propensities[treatment].inverse()
    return support_of(estimator.history, estimator.baseline.arm, times, weights)


def support_of(history: EventHistory, arm: np.ndarray, horizons: np.ndarray, weights: np.ndarray) -> Support:
    """With these weights. The count of a subject who has died is known at every later horizon."""
    rows, arms = history.rows, int(arm.max()) + 1
    each = np.repeat(np.arange(len(rows.count)), rows.count.astype(np.int64))
    events = events_by(rows.stop[each], arm[rows.subject[each]], arms, horizons)
    size = followed_to(np.where(history.ended_by_death, np.inf, history.followed), arm, arms, weights, horizons)
    return Support(np.full(len(horizons), np.inf), events, size, (horizons == 0) & ~events.any(axis=1))
