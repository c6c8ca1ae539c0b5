"""Check that the hazard difference is constant: its integral should be a straight line."""

import numpy as np
import pandas as pd
from scipy import special

from causurv.data.risk_sets import RiskSets, group_sum, ratio
from causurv.effects.hazard_difference.estimator import DOUBLY_ROBUST, HazardDifferenceEstimator, HazardDifferenceFits
from causurv.inference.estimate import Estimate, Scores, band_multiplier, largest_z, t_multiplier, two_sided_p_value
from causurv.nuisance.hazards import FittedHazard

_POINTS = 30


def gap_from_line(
    estimator: HazardDifferenceEstimator, fits: HazardDifferenceFits, method: str, cause: int, slope: float
) -> Estimate:
    """One cause's cumulative difference less the line of this `slope`, at `_check_times`."""
    times = _check_times(estimator)
    values, deviations = _cumulative_difference(estimator, fits, method, cause, times)
    if (sandwich := fits.sandwiches.get(method)) is not None:
        deviations -= np.outer(sandwich[:, cause], times)
    return Estimate.of(Scores(values - slope * times, deviations), estimator.cohort.sample.cluster)


def band_table(
    estimator: HazardDifferenceEstimator, cause: int, gap: Estimate, slope: float, level: float, seed: int
) -> pd.DataFrame:
    """The cumulative difference, the line, and the band and p-value of the `gap` between them."""
    times, draws = _check_times(estimator), largest_z(gap.covariance(), seed)
    margin = t_multiplier(band_multiplier(draws, level), np.inf, gap.df) * gap.std_error
    normal = -special.ndtri(two_sided_p_value(ratio(gap.values, gap.std_error), np.inf, gap.df) / 2)
    p_value = (1 + (draws >= normal.max()).sum()) / (1 + len(draws))
    fitted = slope * times
    values = fitted + gap.values
    columns = {"estimate": values, "band_low": values - margin, "band_high": values + margin, "fitted": fitted}
    return pd.DataFrame({"cause": estimator.cohort.causes[cause], "time": times, **columns, "p_value": p_value})


def _check_times(estimator: HazardDifferenceEstimator) -> np.ndarray:
    """Quantiles of the event times while a twentieth of each arm, and ten subjects, are at risk."""
    cohort = estimator.cohort
    by_arm = [cohort.time[cohort.baseline.arm == arm] for arm in (0, 1)]
    last = min(time[-min(max(len(time) // 20, 10), (len(time) + 1) // 2)] for time in by_arm)
    failed = cohort.time[(cohort.cause >= 0) & (cohort.time > 0)]
    usable = failed[failed <= last] if (failed <= last).any() else cohort.time[-1:]
    return np.unique(np.quantile(usable, np.arange(1, _POINTS + 1) / _POINTS, method="higher"))


def _cumulative_difference(
    estimator: HazardDifferenceEstimator, fits: HazardDifferenceFits, method: str, cause: int, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted Nelson-Aalen difference less what the outcome model explains, and its deviations.

    The weights and the model are the method's own, held constant between consecutive `times`.
    """
    cohort, arm = estimator.cohort, estimator.cohort.baseline.arm
    weights, robust = fits.weights(cohort, method), method in DOUBLY_ROBUST
    outcomes = fits.outcomes if robust else fits.regressions if method == "regression" else []
    rates = _increments(outcomes[cause], times, np.zeros_like(arm)) / np.diff(times, prepend=0) if outcomes else None
    dropout = np.cumsum(_increments(fits.censoring, times, arm), axis=1) if robust and fits.censoring else None

    values, deviations = np.zeros(len(times)), np.zeros((len(arm), len(times)))
    for cell, (left, right) in enumerate(zip(np.append(0, times), times)):
        for a, sign in ((0, -1), (1, 1)):
            rows = np.flatnonzero((arm == a) & ((cohort.time > left) | (cell == 0)))
            own = weights[rows]
            if dropout is not None and cell:
                own = own / np.maximum(np.exp(-dropout[rows, cell - 1]), estimator.treatment.floor)
            stop = np.minimum(cohort.time[rows], right)
            points = np.unique(stop)
            risk, width = RiskSets.at(points, stop), np.diff(points, prepend=left)
            events = (cohort.cause[rows] == cause) & (cohort.time[rows] <= right)
            rate = np.zeros(len(rows)) if rates is None else rates[rows, cell]
            share = ratio(1.0, risk.total(own))
            steps = group_sum(risk.exit - 1, own * events, len(points)) * share - risk.mean(own, rate) * width
            residual = events * share[risk.exit - 1] - risk.integrate(steps * share)
            residual -= rate * risk.integrate(width * share)
            values[cell] += sign * steps.sum()
            deviations[rows, cell] = sign * own * residual
    return np.cumsum(values), np.cumsum(deviations, axis=1, out=deviations)


def _increments(fitted: FittedHazard, times: np.ndarray, arm: np.ndarray) -> np.ndarray:
    increments = np.empty((len(arm), len(times)))
    for fold in range(fitted.split.count):
        for a in (0, 1):
            if len(rows := np.flatnonzero((fitted.split.fold == fold) & (arm == a))):
                increments[rows] = fitted.increments(fold, a, rows, times)
    return increments
