"""What `mean_count` refuses or warns of, and the events and subjects that each arm's mean rests on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from causurv.counts import Count, Sensitive
from causurv.data.risk_sets import RiskSets, ratio
from causurv.data.shapes.horizons import beyond_reach, check_events, check_influence_size, check_reach
from causurv.data.shapes.recurrent import EventHistory
from causurv.data.shapes.sample import Baseline
from causurv.effects.mean_count.augmented import Positivity
from causurv.effects.mean_count.estimator import MeanCountEstimator
from causurv.effects.mean_count.marginal import MarginalMean
from causurv.effects.mean_count.scores import CENSORING_WEIGHTED, METHODS, PSEUDO_REGRESSIONS, MeanCountFits
from causurv.errors import InputError
from causurv.inference.estimate import contrast_terms
from causurv.inference.support import Support, events_by, followed_to, warn_of_no_events
from causurv.learners import adapters
from causurv.learners.sklearn_api import is_classifier
from causurv.learners.stack import Stack
from causurv.nuisance.bounds import review_censoring
from causurv.nuisance.censoring_checks import (
    FEWEST_TO_TEST,
    SIGNIFICANCE,
    censoring_p_values,
    interaction_p_value,
    score_test_p_value,
)
from causurv.nuisance.coarse_times import LifeTable, are_heavily_tied, arm_errors, review_rounding
from causurv.nuisance.hazards import censoring_response
from causurv.nuisance.overlap import review_overlap
from causurv.options import Models
from causurv.remarks import note, warn
from causurv.results.weighting import Weighting

_MOST_UNSEEN = 0.05
_NEARLY_ALL = 0.95


def review_ends(history: EventHistory) -> None:
    """Warn if follow-up nearly always stops at an event, as it does when the last rows are missing."""
    rows, subjects = history.rows, len(history.followed)
    last = np.bincount(rows.subject, rows.count * (rows.stop == history.followed[rows.subject]), subjects) > 0
    early = ~history.ended_by_death & (history.followed < history.followed.max())
    with_events = early & (np.bincount(rows.subject, rows.count, subjects) > 0)
    if (stopped := int((last & early).sum())) >= max(FEWEST_TO_TEST, _NEARLY_ALL * with_events.sum()):
        warn(
            "follow_up_ends_at_event",
            "Follow-up ends at an event for "
            + Count(stopped, "subject")
            + ", nearly all who have events and leave early. If they were followed for longer, the time without "
            "events is missing, which inflates the mean count, and no censoring model repairs that. Give each subject "
            "a last row, with no event, for the end of follow-up.",
            subjects=stopped,
        )


def check_horizons(history: EventHistory, baseline: Baseline, horizons: np.ndarray, methods: Sequence[str]) -> None:
    """Require that follow-up reaches the horizons and that events precede them."""
    sample, rows, last = history.sample, history.rows, horizons[-1]
    check_reach(last, sample, history.followed, history.ended_by_death, {"in the data": slice(None)})
    # Pooled pseudo-observations and a shared baseline rate reach past one arm's follow-up.
    if (reason := beyond_reach(last, sample, history.followed, history.ended_by_death, baseline.by_arm())) is not None:
        if "unadjusted" in methods:
            raise InputError(str(reason))
        warn(
            "horizon_extrapolated", reason + " Later estimates for that arm are extrapolated from the other.", time=last
        )
    check_influence_size(len(sample), len(contrast_terms(baseline.arms.count)) * len(horizons) * len(methods))
    check_events(rows.stop[rows.count > 0], last)
    warn_of_no_events(_events_by_arm(history, baseline, horizons), horizons, baseline.arms, None)


def check_models(models: Models, methods: Sequence[str], history: EventHistory, baseline: Baseline) -> None:
    """Refuse models that the methods cannot use."""
    given = models.outcome_model
    outcomes = {METHODS[method][1] for method in methods}
    if given is not None and not isinstance(given, str):
        if not _is_regressor(given):
            raise InputError("outcome_model must be a formula, or a regressor for the pseudo-observations.")
        if "rate" in outcomes:
            raise InputError("The rate model takes only a formula. For a learner use method='dr_pseudo'.")
    if models.terminal_model is not None and (history.died is None or not isinstance(models.terminal_model, str)):
        raise InputError("terminal_model is a formula for the column named by terminal=. Give both, or leave it out.")
    if "rate" in outcomes and baseline.features is not None and given is None and models.learners != "parametric":
        raise InputError("The rate model has no penalty to cope with features. Use method='dr_pseudo'.")
    refused = [method for method in methods if method in PSEUDO_REGRESSIONS]
    if refused and models.has_censoring_model:
        raise InputError(
            f"method={refused[0]!r} models pseudo-observations, which cannot allow for a censoring_model. "
            "Use method='dr_rate' or 'ipw', or leave censoring_model out."
        )


def _is_regressor(learner: object) -> bool:
    if not hasattr(learner, "predict"):
        return False
    if adapters.is_hazard_learner(learner) and not isinstance(learner, Stack):
        return False
    return not (hasattr(learner, "__sklearn_tags__") and is_classifier(learner))


def review_weights(
    estimator: MeanCountEstimator, fits: MeanCountFits, methods: Sequence[str], trim: float | None
) -> Weighting:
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
            "Nobody is under observation before "
            + Sensitive(f"time {earliest:g}", "a time after 0")
            + ", so events are counted from then.",
            time=earliest,
        )
    if estimator.observation is None:
        if set(methods) - {"g_rate", "unadjusted"}:
            _check_independence(estimator, weighting.propensity)
        return weighting
    if set(methods) - set(CENSORING_WEIGHTED):
        note("censoring_model_unused", "Only dr_rate and ipw use the censoring model.")
    if fits.positivity is None:
        return weighting
    return _review_positivity(fits.positivity, estimator.observation.floor, trim, weighting)


def _review_positivity(positivity: Positivity, floor: float, trim: float | None, weighting: Weighting) -> Weighting:
    """Say where G, the chance of being under observation, is near 0."""
    floored = positivity.least < floor
    review_censoring(trim, floored, floor)
    if (unseen := positivity.share_unobservable.mean()) > _MOST_UNSEEN:
        warn(
            "rarely_observed",
            f"Late entry or gaps leave some kinds of subject with almost no chance of being observed, for {unseen:.0%} "
            "of the time up to the horizon. There dr_rate rests on the rate model alone, and ipw misses the events. "
            "Restrict the cohort to subjects who could have been observed throughout.",
            share=unseen,
        )
    return replace(weighting, censoring_survival=np.maximum(positivity.least, floor), floored=int(floored.sum()))


def _check_independence(estimator: MeanCountEstimator, propensity: np.ndarray | None) -> None:
    """Pseudo-observations need dropout, late entry and gaps to be unrelated to treatment and covariates."""
    history, baseline, sample = estimator.history, estimator.baseline, estimator.history.sample
    dropout = censoring_response(history.followed, history.ended_by_death)
    overall = censoring_p_values(sample, baseline, dropout, propensity)[1]
    # The second test gets a tenth of the first's level, so that it adds few false alarms.
    p_values = {"Censoring depends": min(overall, 10 * interaction_p_value(sample, baseline, dropout, propensity))}
    if (late := int((history.entered > history.entered.min()).sum())) >= FEWEST_TO_TEST:
        from scipy import stats

        p_values["Late entry depends"] = score_test_p_value(
            sample, baseline, stats.rankdata(history.entered), late, propensity
        )
    if (gaps := int((np.bincount(history.spells.subject) > 1).sum())) >= FEWEST_TO_TEST:
        p_values["Gaps depend"] = score_test_p_value(sample, baseline, _excess_presence(estimator), gaps, propensity)
    for finding, p_value in p_values.items():
        if p_value < SIGNIFICANCE:
            maybe_deaths = history.died is None and finding.startswith("Censoring")
            deaths = "If follow-up can end in death, name that column with terminal=. " if maybe_deaths else ""
            warn(
                "dependent_censoring",
                f"{finding} on treatment or covariates (p = {max(p_value, 1e-300):.1g}), which biases "
                f"pseudo-observations. {deaths}Give censoring_model=True (--censoring-model true), with "
                "method='dr_rate' or 'ipw'.",
                p_value=p_value,
            )


def _excess_presence(estimator: MeanCountEstimator) -> np.ndarray:
    """At how many event times each subject was observed, less what is usual between its entry and its end."""
    history, counting, weights = estimator.history, estimator.counting, estimator.history.sample.weights
    enrolled = RiskSets.at(counting.times, history.followed, history.entered)
    usual = ratio(counting.at_risk(weights), enrolled.total(weights))
    return np.asarray(counting.while_at_risk(np.ones(len(usual))) - enrolled.integrate(usual))


def review_times(estimator: MeanCountEstimator, table: pd.DataFrame) -> None:
    """Warn if the main method's estimates depend on how coarse times were rounded."""
    history, counting, horizons = estimator.history, estimator.counting, estimator.horizons
    if not are_heavily_tied(int(counting.events.sum()), len(counting.times)):
        return
    drops_out = ~history.ended_by_death & (history.followed < history.followed.max())
    place = np.minimum(np.searchsorted(counting.times, history.followed), len(counting.times) - 1)
    drops_out &= counting.times[place] == history.followed
    by_arm = [MarginalMean(counting, own) for own in estimator.by_arm(history.sample.weights)]
    at_risk = np.array([arm.at_risk for arm in by_arm])
    events, deaths = at_risk * [arm.rate for arm in by_arm], at_risk * [arm.death_hazard for arm in by_arm]
    dropouts = np.array([np.bincount(place, arm.weights * drops_out, len(counting.times)) for arm in by_arm])
    shifts = LifeTable.of(counting.times, at_risk, events[..., None], deaths, dropouts).shifts(horizons, False)
    remedy = (
        "Use exact times. Or move each dropout and death to a uniformly random point of the interval that it was "
        "rounded from, and then each event to a random point of its own interval before the end of follow-up. "
        "Some bias remains if more than a quarter leave in each interval."
    )
    review_rounding(history.sample.time_name, arm_errors(table), shifts[0].ravel(), shifts[1].ravel(), remedy)


def method_support(estimator: MeanCountEstimator, fits: MeanCountFits, method: str, times: np.ndarray) -> Support:
    """What a method's estimates rest on, under its treatment weights if it has any."""
    history, baseline, (treatment, _) = estimator.history, estimator.baseline, METHODS[method]
    weights = history.sample.weights
    if treatment is not None:
        weights = weights * fits.propensities[treatment].inverse()
    known_until = np.where(history.ended_by_death, np.inf, history.followed)  # A count is final once its subject dies.
    size = followed_to(known_until, baseline.arm, baseline.arms.count, weights, times)
    events = _events_by_arm(history, baseline, times)
    return Support(np.full(len(times), np.inf), events, size, (times == 0) & ~events.any(axis=1))


def _events_by_arm(history: EventHistory, baseline: Baseline, times: np.ndarray) -> np.ndarray:
    rows = history.rows
    each = np.repeat(np.arange(len(rows.count)), rows.count.astype(np.int64))
    return events_by(rows.stop[each], baseline.arm[rows.subject[each]], baseline.arms.count, times)
