"""What `hazard_difference` refuses or warns of for a pair of arms, and its intervals where an arm has no events."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from causurv.counts import Count, Sensitive, Words
from causurv.data.columns import clock
from causurv.data.risk_sets import ratio
from causurv.data.shapes.cohort import Cohort
from causurv.effects.hazard_difference.estimator import (
    DOUBLY_ROBUST,
    HazardDifferenceEstimator,
    HazardDifferenceFits,
    last_shared_time,
)
from causurv.errors import InputError, listing
from causurv.inference.support import worth_about
from causurv.inference.variances import MethodTraits, choose_variances
from causurv.input_types import Times
from causurv.learners.presets import overfits
from causurv.nuisance.bounds import review_censoring
from causurv.nuisance.censoring_checks import SIGNIFICANCE, censoring_p_values, review_closure
from causurv.nuisance.hazards import HazardModel, censoring_response
from causurv.nuisance.overlap import review_overlap
from causurv.remarks import note, warn
from causurv.results.weighting import Weighting

_ENOUGH_EVENTS = 20
_TOLERATED_BIAS = 1 / 3  # In standard errors.


def cut_follow_up(cohort: Cohort, horizon: Times | None) -> Cohort:
    """Censor at the horizon, or where an arm runs out, and leave out causes with no events by then."""
    end = last_shared_time(cohort.time, cohort.baseline.arm)
    by_end: Words = Sensitive(f"time {end:g}", "the end of follow-up")
    if horizon is not None and clock.horizon(horizon) <= end:
        end = clock.horizon(horizon)
        by_end = f"time {end:g}"
    elif end < cohort.time[-1] or horizon is not None:
        last = Sensitive(f"{end:g}, ", "") + "the last time at which both arms are at risk"
        note("follow_up_cut", "Follow-up ends at " + last + ".", time=end)
    cohort = cohort.censored_at(end)
    failed, seen = cohort.cause >= 0, _event_counts(cohort).sum(axis=1) > 0
    if end == 0 or not seen.any():
        raise InputError(
            f"There are no events, or no time at risk, before follow-up ends at {end:g}. Give a later horizon, "
            f"or check column {cohort.sample.time_name!r}."
        )
    if not seen.all():
        absent = [cause for cause, kept in zip(cohort.causes, seen) if not kept]
        warn(
            "cause_without_events",
            f"Left out the cause {listing(absent)}, which has no events by " + by_end + ". Try a later horizon.",
            causes=absent,
            time=end,
        )
    causes = tuple(cause for cause, kept in zip(cohort.causes, seen) if kept)
    return replace(cohort, cause=np.where(failed, np.cumsum(seen)[cohort.cause] - 1, -1), causes=causes)


def check_variance(
    estimator: HazardDifferenceEstimator, methods: Sequence[str], variance: str | None
) -> dict[str, str]:
    """Each method's kind of variance, once it is known that the methods and models allow it."""
    if estimator.martingale and estimator.cohort.sample.cluster is not None:
        raise InputError("variance='martingale' assumes independent subjects. With cluster= use 'influence'.")
    return choose_variances(variance, methods, partial(_traits, estimator), "balanced")


def _traits(estimator: HazardDifferenceEstimator, method: str) -> MethodTraits:
    """What decides a method's variance. Also warns of the limits of the methods that are not doubly robust."""
    if method in DOUBLY_ROBUST:
        return MethodTraits(special="martingale")
    if method == "regression":
        for model in estimator.outcomes:
            _require_plain_treatment(model)
        if estimator.is_additive and any(overfits(model.learner) for model in estimator.outcomes):
            warn(
                "penalised_regression_biased",
                "The penalised regression is biased and has no interval. Report a doubly robust method instead.",
                method=method,
            )
            return MethodTraits(forced="none")
    if estimator.censoring is not None:
        note("censoring_model_unused", "Only the doubly robust methods use the censoring model.")
    return MethodTraits([estimator.treatment.learner] if method == "ipw" else [])


def _require_plain_treatment(model: HazardModel) -> None:
    columns, (control, treated) = model.design.treatment_columns(), model.design.by_arm
    if len(columns) != 1 or not (
        model.design.added or np.allclose(treated.columns(columns).dense() - control.columns(columns).dense(), 1)
    ):
        raise InputError(
            "method='regression' reports the treatment's coefficient, so outcome_model must hold the treatment "
            "as one plain term. Remove its interactions."
        )


def review_weights(
    estimator: HazardDifferenceEstimator, fits: HazardDifferenceFits, trim: float | None, methods: Sequence[str]
) -> Weighting:
    """Warn of what makes the weights doubtful, and gather them for the diagnostics."""
    cohort, propensity = estimator.cohort, fits.propensity
    if propensity is None:
        return Weighting(cohort.baseline, cohort.time)
    review_overlap(propensity, trim, cohort.sample.weights, inverse_weights="ipw" in methods, offers_population=False)
    clipped, doubly_robust = int(propensity.clipped.sum()), bool(fits.outcomes)
    weighting = Weighting(cohort.baseline, cohort.time, propensity.chances, clipped, overlap_weights=doubly_robust)
    if doubly_robust and (cells := len(estimator.grid()[0])) <= np.count_nonzero(np.diff(cohort.time)):
        note("time_grid", f"Times were grouped on a grid of {cells:,}; max_times=None is exact.", times=cells)
    if fits.uncensored is not None:
        review_closure(cohort.baseline.frame, cohort.time, cohort.cause >= 0, cohort.time[-1])
        floor = estimator.treatment.floor
        review_censoring(trim, floored := fits.uncensored < floor, floor)
        return replace(weighting, censoring_survival=np.maximum(fits.uncensored, floor), floored=int(floored.sum()))
    if doubly_robust:
        dropout = censoring_response(cohort.time, cohort.cause >= 0)
        if (
            p_value := censoring_p_values(cohort.sample, cohort.baseline, dropout, propensity.chances)[0]
        ) < SIGNIFICANCE:
            warn(
                "dependent_censoring",
                f"Censoring depends on treatment (Cox model, p = {p_value:.1g}), so the estimate relies on the "
                "outcome model alone. Give censoring_model=True (--censoring-model true).",
                p_value=p_value,
            )
    return weighting


def review_events(cohort: Cohort, weights: np.ndarray) -> None:
    """Warn of each cause for which an arm has too few events under `weights`."""
    counts, arms = _event_counts(cohort), cohort.baseline.arms
    rates = ratio(_event_counts(cohort, weights), np.bincount(cohort.baseline.arm, weights * cohort.time))
    effective = np.minimum(rates * _effective_time(cohort, weights), counts).round()
    for cause, seen, worth in zip(cohort.causes, counts, effective):
        arm = int(np.argmin(worth if seen.all() else seen))
        remedy = "A later horizon, or merging rare causes, gives more events."
        if seen[arm] == 0:
            warn(
                "no_events",
                f"Nobody with {arms.describe(arm)} has the event {cause!r}, so its standard error and test() "
                f"overstate the precision. Its interval and p-value allow for a rate too low to be seen. {remedy}",
                arm=arms.labels[arm],
                cause=cause,
            )
        elif worth[arm] < _ENOUGH_EVENTS:
            events = Count(seen[arm], "event")
            weighted = worth_about(max(worth[arm], 1), events) if worth[arm] < seen[arm] else ""
            if seen[arm] >= _ENOUGH_EVENTS:
                remedy = "See the weights in diagnostics(), and cap extreme sampling weights or restrict the cohort."
            warn(
                "few_events",
                f"Those with {arms.describe(arm)} have "
                + events
                + f" of cause {cause!r}"
                + weighted
                + f". With fewer than {_ENOUGH_EVENTS}, the interval may cover too seldom. {remedy}",
                arm=arms.labels[arm],
                cause=cause,
                events=int(seen[arm]),
            )


def review_ties(cohort: Cohort, beta: np.ndarray, error: np.ndarray) -> None:
    """Warn if rounded times could bias an estimate.

    Those who leave at a tied time count as at risk for the whole step before it, and on average were for half of
    it. To first order, a rate r is then short by r times the share of person-time that is overcounted. That share
    is larger in the arm that leaves faster, by half a step times the sum of the differences.
    """
    times, position = np.unique(cohort.time, return_inverse=True)
    leaves = (cohort.cause >= 0) | (cohort.time < times[-1])
    tied = np.maximum(np.bincount(position, leaves) - 1, 0)
    overcounted, followed = tied @ np.diff(times, prepend=0) / 2, cohort.time.sum()
    rates = _event_counts(cohort).sum(axis=1) / followed
    bias = beta * overcounted / followed + rates * beta.sum() * overcounted / leaves.sum()
    if (worst := ratio(np.abs(bias), error).max()) > _TOLERATED_BIAS:
        warn(
            "rounded_times",
            f"Column {cohort.sample.time_name!r} is coarse, with "
            + Count(len(times), "distinct time")
            + ". If they were rounded, time at risk is misstated, which can bias a hazard difference by about "
            f"{worst:.1f} standard errors. Use exact times, or move each event and dropout to a uniformly random "
            "point of the interval that it was rounded from.",
            column=cohort.sample.time_name,
            standard_errors=worst,
        )


def allow_for_unseen_events(
    table: pd.DataFrame,
    rows: pd.Index,
    each: Sequence[tuple[Cohort, HazardDifferenceFits]],
    arm: int,
    side: int,
    level: float,
) -> None:
    """Where `arm` has no events, add the Poisson limit of its rate to the intervals in `rows`, in place.

    `side` is the sign with which that rate enters the difference. `each` has the pair's fit in each imputation.
    """
    cohort = each[0][0]
    own, limit = table.loc[rows], "conf_high" if side > 0 else "conf_low"
    for place in np.flatnonzero(_event_counts(cohort)[:, arm] == 0):
        for row in own[(own["cause"] == cohort.causes[place]) & own["std_error"].notna()].itertuples():
            exposure = float(np.mean([_effective_time(one, fits.weights(one, row.method))[arm] for one, fits in each]))
            margin = _margin(np.log((1 - level) / 2), row.std_error, exposure)
            table.loc[row.Index, limit] = row.estimate + side * margin
            if side * row.estimate < 0:
                table.loc[row.Index, "p_value"] = _p_value(abs(row.estimate), row.std_error, exposure)


def _margin(log_tail: float, error: float, exposure: float) -> float:
    """The normal margin and the highest rate that could give no events, combined as independent errors."""
    return float(np.hypot(special.ndtri_exp(log_tail) * error, log_tail / exposure))


def _p_value(distance: float, error: float, exposure: float) -> float:
    """Twice the tail at which the margin is `distance`."""
    from scipy import optimize

    half = np.log(0.5)
    if _margin(half, error, exposure) >= distance:
        return 1.0
    log_tail = optimize.brentq(lambda x: _margin(x, error, exposure) - distance, half - distance * exposure, half)
    return float(2 * np.exp(log_tail))


def _event_counts(cohort: Cohort, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """The weighted number of events, as causes by arms."""
    failed = cohort.cause == np.arange(len(cohort.causes))[:, None]
    return np.array([np.bincount(cohort.baseline.arm, weights * one, 2) for one in failed])


def _effective_time(cohort: Cohort, weights: np.ndarray) -> np.ndarray:
    """For each arm, the unweighted person-time that would measure a rate as precisely."""
    arm = cohort.baseline.arm
    return ratio(np.bincount(arm, weights * cohort.time) ** 2, np.bincount(arm, weights**2 * cohort.time))
