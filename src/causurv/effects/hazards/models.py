"""The follow-up, models and variances of `hazard_difference`, from its keywords."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from causurv.data.columns import clock
from causurv.data.shapes.cohort import Cohort
from causurv.effects.hazards.estimator import SCORES, HazardDifference, last_shared_time
from causurv.effects.hazards.reliability import event_counts
from causurv.errors import InputError, listing, note, warn
from causurv.input_types import Times
from causurv.learners.linear.base import LinearLearner
from causurv.learners.presets import overfits, preset
from causurv.nuisance.choices import fold_count, warn_if_flexible
from causurv.nuisance.hazard_choices import censoring_for_ties, censoring_model, outcome_models
from causurv.nuisance.hazards import HazardModel
from causurv.nuisance.treatment import TreatmentModel
from causurv.options import Models


def followed(cohort: Cohort, horizon: Times | None) -> Cohort:
    """Censor at the horizon, or where an arm runs out, and leave out causes with no events by then."""
    end = last_shared_time(cohort.time, cohort.baseline.arm)
    if horizon is not None and clock.horizon(horizon) <= end:
        end = clock.horizon(horizon)
    elif end < cohort.time[-1] or horizon is not None:
        note(f"Follow-up ends at {end:g}, the last time at which both arms are at risk.")
    cohort = cohort.censored_at(end)
    failed, seen = cohort.cause >= 0, event_counts(cohort).sum(axis=1) > 0
    if end == 0 or not seen.any():
        raise InputError(
            f"There are no events, or no time at risk, before follow-up ends at {end:g}. Give a later horizon, "
            f"or check column {cohort.sample.time_name!r}."
        )
    if not seen.all():
        absent = [cause for cause, kept in zip(cohort.causes, seen) if not kept]
        warn(f"Left out the cause {listing(absent)}, which has no events by time {end:g}. Try a later horizon.")
    causes = tuple(cause for cause, kept in zip(cohort.causes, seen) if kept)
    return replace(cohort, cause=np.where(failed, np.cumsum(seen)[cohort.cause] - 1, -1), causes=causes)


def assemble(cohort: Cohort, options: Models, methods: Sequence[str], martingale: bool) -> HazardDifference:
    """Give the cohort its models."""
    if martingale and cohort.sample.cluster is not None:
        raise InputError("variance='martingale' assumes independent subjects. With cluster= use 'influence'.")
    treatment = TreatmentModel.of(options, cohort.sample, cohort.baseline)
    outcomes = outcome_models(options, cohort, preset(options.learners).additive)
    censoring = censoring_model(options, cohort) if options.has_censoring_model else None
    if censoring is not None and set(methods) & set(SCORES):
        censoring = censoring_for_ties(options, censoring, cohort)
    learners = [model.learner for model in (treatment, *outcomes, censoring) if model is not None]

    def exempt(learner: object) -> bool:
        """Hou, Bradic and Xu show that the lasso needs no cross-fitting here, if the models are sparse."""
        return isinstance(learner, LinearLearner) or set(methods) == {"unadjusted"}

    folds = fold_count(options.folds, cohort.sample, learners, exempt)
    settings = martingale, options.max_times, folds, options.random_state
    return HazardDifference(cohort, treatment, outcomes, censoring, *settings)


def variance_of(asked: str | None, estimator: HazardDifference, method: str) -> str:
    """Read `variance=` for one method."""
    if method == "regression":
        for model in estimator.outcomes:
            _require_plain_treatment(model)
        if estimator.is_additive and any(overfits(model.learner) for model in estimator.outcomes):
            warn("The penalised regression is biased and has no interval. Report a doubly robust method instead.")
            return "none"
    if method == "ipw":
        warn_if_flexible(method, [estimator.treatment.learner], "balanced")
    if method not in SCORES and estimator.censoring is not None:
        note("Only the doubly robust methods use the censoring model.")
    return asked if asked is not None and (method in SCORES or asked == "bootstrap") else "influence"


def _require_plain_treatment(model: HazardModel) -> None:
    columns, (control, treated) = model.design.treatment_columns(), model.design.by_arm
    if len(columns) != 1 or not (
        model.design.added or np.allclose(treated.matrix[:, columns] - control.matrix[:, columns], 1)
    ):
        raise InputError(
            "method='regression' reports the treatment's coefficient, so outcome_model must hold the treatment "
            "as one plain term. Remove its interactions."
        )
