"""What is refused before a fit, and what is said after it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from causurv.data.cohort import Cohort
from causurv.data.horizons import check_events, check_reach, check_size
from causurv.effects.incidence.estimands import Estimand
from causurv.effects.incidence.estimator import Fits, Incidence
from causurv.errors import warn
from causurv.inference.estimate import contrast_terms
from causurv.nuisance.bounds import review_censoring
from causurv.nuisance.closure import review_closure
from causurv.nuisance.overlap import review_overlap
from causurv.results.curves import note_ratios
from causurv.results.weighting import Weighting
from causurv.runtime.progress import stage


def check_horizons(cohort: Cohort, horizons: np.ndarray, methods: int) -> None:
    """Refuse horizons that the cohort cannot support, or that are too many to hold."""
    failed, arms = cohort.cause >= 0, cohort.baseline.arms.count
    terms = len(contrast_terms(arms))
    check_reach(horizons[-1], cohort.sample, cohort.time, failed, cohort.baseline.by_arm())
    check_events(cohort.time[failed], horizons[-1])
    check_size(len(cohort.time), terms * len(cohort.causes) * len(horizons) * methods, floats=arms / terms)


@stage("Checking the weights")
def review_weights(estimator: Incidence, fits: Fits, exact: Cohort, trim: float | None) -> Weighting:
    """Warn of what makes the weights doubtful, and gather them for the diagnostics."""
    weighting = Weighting(exact.baseline, exact.time, population=estimator.treatment.population)
    if fits.propensity is not None:
        review_overlap(fits.propensity, trim, exact.sample.weights)
        weighting = replace(weighting, propensity=fits.propensity.chances, clipped=int(fits.propensity.clipped.sum()))
    if fits.uncensored is not None:
        floored = fits.uncensored < estimator.floor
        review_censoring(trim, floored, estimator.floor)
        survival = np.maximum(fits.uncensored, estimator.floor) if floored.any() else fits.uncensored
        weighting = replace(weighting, censoring_survival=survival, floored=int(floored.sum()))
    if fits.propensity is not None or fits.outcomes:
        review_closure(exact.baseline.frame, exact.time, exact.cause >= 0, estimator.timeline.axis.horizons[-1])
    return weighting


def review_table(table: pd.DataFrame, estimand: Estimand) -> None:
    """Say which ratios are missing, and warn of an arm that is clearly out of range."""
    note_ratios(table)
    arms = table[table["term"].isin(["control", "treated"])]
    ceiling = np.maximum(arms["time"].to_numpy(), 1e-300) if estimand.integrated else 1
    if (np.abs(arms["estimate"].to_numpy() / ceiling - 0.5) > 0.505).any():
        warn(
            f"An arm's estimated {estimand.noun} is outside its possible range, which large weights can cause. "
            "Check diagnostics(), and try an earlier horizon or a larger trim."
        )
