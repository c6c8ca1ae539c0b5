"""What is refused before a fit, and what is warned of after it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from causurv.data.columns.events import counted
from causurv.data.ordering import runs
from causurv.data.shapes.cohort import Cohort
from causurv.data.shapes.horizons import check_events, check_influence_size, check_reach
from causurv.effects.risk.estimands import Estimand
from causurv.effects.risk.estimator import RiskEstimator, RiskFits
from causurv.effects.risk.sandwich import is_differentiable
from causurv.errors import InputError
from causurv.inference.estimate import contrast_terms
from causurv.inference.support import Support, warn_of_no_events
from causurv.input_types import Column
from causurv.learners.presets import describe, is_parametric
from causurv.nuisance.bounds import review_censoring
from causurv.nuisance.censoring_checks import review_closure
from causurv.nuisance.coarse_times import LifeTable, are_heavily_tied, arm_errors, review_rounding
from causurv.nuisance.overlap import review_overlap
from causurv.remarks import note, warn
from causurv.results.horizons import note_ratios
from causurv.results.weighting import Weighting
from causurv.runtime.progress import stage


def check_horizons(cohort: Cohort, horizons: np.ndarray, methods: int) -> None:
    """Refuse horizons that the cohort cannot support, or that are too many to hold."""
    failed, arms = cohort.cause >= 0, cohort.baseline.arms.count
    terms = len(contrast_terms(arms))
    check_reach(horizons[-1], cohort.sample, cohort.time, failed, cohort.baseline.by_arm())
    check_events(cohort.time[failed], horizons[-1])
    check_influence_size(len(cohort.time), terms * len(cohort.causes) * len(horizons) * methods, floats=arms / terms)


def note_events(estimand: Estimand, cohort: Cohort, event: Column) -> None:
    """Say what counts as an event, if the result has no row for each cause."""
    if not estimand.by_cause:
        note("counted_as_events", counted(event, cohort.causes), causes=cohort.causes)


def check_sandwich(estimator: RiskEstimator, methods: Sequence[str]) -> None:
    """Refuse the sandwich variance if a model's influence function is not known."""
    if not (estimator.sandwich and "aipw" in methods):
        return
    treatment = estimator.treatment.learner
    lacking = [] if treatment is None or is_parametric(treatment) else [("The treatment model", treatment)]
    lacking += [(m.name, m.learner) for m in (*estimator.outcomes, estimator.censoring) if not is_differentiable(m)]
    if lacking:
        name, learner = lacking[0]
        raise InputError(
            f"variance='sandwich' needs cs.Logistic, cs.Cox or cs.NelsonAalen models with no penalty. {name} is "
            f"{describe(learner)}. Use variance='influence' or 'bootstrap'."
        )


@stage("Checking the weights")
def review_weights(estimator: RiskEstimator, fits: RiskFits, exact: Cohort, trim: float | None) -> Weighting:
    """Warn of what makes the weights doubtful, and gather them for the diagnostics."""
    weighting = Weighting(exact.baseline, exact.time, population=estimator.treatment.population)
    if fits.propensity is not None:
        review_overlap(fits.propensity, trim, exact.sample.weights)
        weighting = replace(weighting, propensity=fits.propensity.chances, clipped=int(fits.propensity.clipped.sum()))
    if fits.uncensored is not None:
        floor = estimator.treatment.floor
        floored = fits.uncensored < floor
        review_censoring(trim, floored, floor)
        survival = np.maximum(fits.uncensored, floor) if floored.any() else fits.uncensored
        weighting = replace(weighting, censoring_survival=survival, floored=int(floored.sum()))
    if fits.propensity is not None or fits.outcomes:
        review_closure(exact.baseline.frame, exact.time, exact.cause >= 0, estimator.timeline.axis.horizons[-1])
    return weighting


def review_estimates(
    table: pd.DataFrame, estimand: Estimand, cohort: Cohort, horizons: np.ndarray, support: Support
) -> None:
    """Warn of arms without events, estimates out of range, and estimates that depend on how times were rounded."""
    causes = cohort.causes if estimand.by_cause else (None,)
    for cause, events in zip(causes, np.split(support.events, len(causes))):
        warn_of_no_events(events, horizons, cohort.baseline.arms, cause)
    note_ratios(table)
    arms = table[table["term"].isin(["control", "treated"])]
    ceiling = np.maximum(arms["time"].to_numpy(), 1e-300) if estimand.integrated else 1
    if is_out_of_range(arms["estimate"].to_numpy() / ceiling):
        warn(
            "out_of_range",
            f"An arm's estimated {estimand.noun} is outside its possible range, which large weights can cause. "
            "Check diagnostics(), and try an earlier horizon or a larger trim.",
        )
    if (coarse := life_table(cohort, horizons[-1])) is not None:
        shifts = coarse.shifts(horizons, estimand.integrated)
        by_dropouts, by_events = (estimand.linear(one[None]).ravel() for one in shifts)
        review_rounding(cohort.sample.time_name, arm_errors(table), by_dropouts, by_events)


def is_out_of_range(risks: np.ndarray) -> bool:
    """Whether any is below 0 or above 1 by over half a percentage point."""
    return bool((np.abs(risks - 0.5) > 0.505).any())


def life_table(cohort: Cohort, horizon: float) -> LifeTable | None:
    """Each arm's risks without adjustment, as far as the first time that reaches `horizon`, if times are coarse."""
    last = cohort.time[min(int(np.searchsorted(cohort.time, horizon)), len(cohort.time) - 1)]
    within = int(np.searchsorted(cohort.time, last, "right"))
    time, cause = cohort.time[:within], cohort.cause[:within]
    failed = time[cause >= 0]
    if not are_heavily_tied(len(failed), int(runs(failed).sum())):
        return None
    is_new, arm, weights = runs(time), cohort.baseline.arm, cohort.sample.weights
    shape = cohort.baseline.arms.count, int(is_new.sum()), len(cohort.causes) + 1
    cell = np.ravel_multi_index((arm[:within], np.cumsum(is_new) - 1, cause + 1), shape)
    counts = np.bincount(cell, weights[:within], np.prod(shape)).reshape(shape)
    leaving, events = counts.sum(axis=2), counts[..., 1:]
    at_risk = np.bincount(arm, weights)[:, None] - leaving.cumsum(axis=1) + leaving
    dropouts = counts[..., 0] * (time[is_new] < cohort.time[-1])  # The last time is the end of the study.
    return LifeTable.of(time[is_new], at_risk, events, events.sum(axis=2), dropouts)
