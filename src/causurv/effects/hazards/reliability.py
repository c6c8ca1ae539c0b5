"""Where the normal interval of a hazard difference fails: few events in an arm, and coarse times."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import optimize, special

from causurv.data.risk_sets import ratio
from causurv.data.shapes.cohort import Cohort
from causurv.effects.hazards.estimator import Fits
from causurv.errors import count, warn

_ENOUGH_EVENTS = 20
_TOLERATED_BIAS = 1 / 3  # In standard errors.


def event_counts(cohort: Cohort, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """The weighted number of events, as causes by arms."""
    failed = cohort.cause == np.arange(len(cohort.causes))[:, None]
    return np.array([np.bincount(cohort.baseline.arm, weights * one, 2) for one in failed])


def _effective_time(cohort: Cohort, weights: np.ndarray) -> np.ndarray:
    """For each arm, the unweighted person-time that would measure a rate as precisely."""
    arm = cohort.baseline.arm
    return ratio(np.bincount(arm, weights * cohort.time) ** 2, np.bincount(arm, weights**2 * cohort.time))


def review_events(cohort: Cohort, weights: np.ndarray) -> None:
    """Warn of each cause for which an arm has too few events under `weights`."""
    counts, arms = event_counts(cohort), cohort.baseline.arms
    rates = ratio(event_counts(cohort, weights), np.bincount(cohort.baseline.arm, weights * cohort.time))
    effective = np.minimum(rates * _effective_time(cohort, weights), counts).round()
    for cause, seen, worth in zip(cohort.causes, counts, effective):
        arm = int(np.argmin(worth if seen.all() else seen))
        remedy = "A later horizon, or merging rare causes, gives more events."
        if seen[arm] == 0:
            warn(
                f"Nobody with {arms.describe(arm)} has the event {cause!r}, so its standard error and test() "
                f"overstate the precision. Its interval and p-value allow for a rate too low to be seen. {remedy}"
            )
        elif worth[arm] < _ENOUGH_EVENTS:
            weighted = f", which unequal weights make worth about {max(worth[arm], 1):.0f}" * int(
                worth[arm] < seen[arm]
            )
            if seen[arm] >= _ENOUGH_EVENTS:
                remedy = "See the weights in diagnostics(), and cap extreme sampling weights or restrict the cohort."
            warn(
                f"Those with {arms.describe(arm)} have {count(int(seen[arm]), 'event')} of cause {cause!r}{weighted}. "
                f"With fewer than {_ENOUGH_EVENTS}, the interval may cover too seldom. {remedy}"
            )


def allow_for_unseen_events(
    table: pd.DataFrame, rows: pd.Index, each: Sequence[tuple[Cohort, Fits]], arm: int, side: int, level: float
) -> None:
    """Where `arm` has no events, add the Poisson limit of its rate to the intervals in `rows`, in place.

    `side` is the sign with which that rate enters the difference. `each` has the pair's fit in each imputation.
    """
    cohort = each[0][0]
    own, limit = table.loc[rows], "conf_high" if side > 0 else "conf_low"
    for place in np.flatnonzero(event_counts(cohort)[:, arm] == 0):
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
    half = np.log(0.5)
    if _margin(half, error, exposure) >= distance:
        return 1.0
    log_tail = optimize.brentq(lambda x: _margin(x, error, exposure) - distance, half - distance * exposure, half)
    return float(2 * np.exp(log_tail))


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
    rates = event_counts(cohort).sum(axis=1) / followed
    bias = beta * overcounted / followed + rates * beta.sum() * overcounted / leaves.sum()
    if (worst := ratio(np.abs(bias), error).max()) > _TOLERATED_BIAS:
        warn(
            f"Column {cohort.sample.time_name!r} is coarse, with {count(len(times), 'distinct time')}. If they were "
            f"rounded, time at risk is misstated, which can bias a hazard difference by about {worst:.1f} standard "
            "errors. Use exact times, or move each event and dropout to a uniformly random point of the interval "
            "that it was rounded from."
        )
