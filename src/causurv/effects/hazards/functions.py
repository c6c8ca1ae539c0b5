"""The public function `hazard_difference`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from causurv.data import clock
from causurv.data.cohort import Cohort, read_cohort
from causurv.effects.call import Call, run, warn_if_flexible
from causurv.effects.censoring_check import ALARM, dependence
from causurv.effects.hazard_model import (
    HazardModel,
    censoring_model,
    censoring_response,
    outcome_models,
    review_censoring,
)
from causurv.effects.hazards.estimator import METHODS, SCORES, Fits, HazardDifference, last_shared_time
from causurv.effects.hazards.result import HazardDifferenceResult
from causurv.effects.keywords import documented
from causurv.effects.propensity import TreatmentModel
from causurv.errors import InputError, listing, warn
from causurv.inference.pipeline import infer
from causurv.learners.linear import LinearLearner
from causurv.learners.presets import overfits
from causurv.results.table import row_keys, tabulate
from causurv.results.weighting import Weighting


@documented
def hazard_difference(
    data: Any,
    *,
    time: str,
    event: str,
    treatment: str,
    covariates: str | Sequence[str],
    horizon: float | None = None,
    censored: Any = 0,
    treated: Any = None,
    method: str | Sequence[str] = "balanced",
    learners: str = "parametric",
    treatment_model: Any = None,
    outcome_model: Any = None,
    censoring_model: Any = None,
    features: Any = None,
    treatment_features: Any = None,
    folds: int | None = None,
    repeats: int = 1,
    trim: float = 0.01,
    id: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    variance: str | None = None,
    resamples: int = 200,
    level: float = 0.95,
    max_times: int | None = 2000,
    missing: str = "raise",
    entry: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = -1,
    progress: bool | None = None,
) -> HazardDifferenceResult:
    """By how much treatment shifts each cause's hazard, in events per person and unit of time.

    The shift is taken to be the same at all times and for all subjects; `plot()` checks the first. The
    doubly robust methods are "balanced", "risk_set" and "orthogonal", and the comparators "regression",
    "ipw" and "unadjusted". With `censoring_model=None` censoring must not depend on treatment, given the
    covariates; `True` models it with the preset's learner. Follow-up ends at `horizon`, or when an arm
    runs out.

    {parameters}

    Examples
    --------
    >>> fit = cs.hazard_difference(
    ...     cs.datasets.rotterdam(), time="days", event="event", censored="censored", treatment="hormon",
    ...     covariates="age + meno + size + grade + np.log(nodes) + np.log1p(pgr) + np.log1p(er)", horizon=1826,
    ... )
    >>> round(float(fit.to_frame()["estimate"].iloc[-1]) * 365.25, 2)  # recurrences per person-year
    -0.07
    """
    return run(_build, "hazard_difference", dict(locals()), METHODS, ("influence", "martingale", "bootstrap"))


def _build(call: Call) -> HazardDifferenceResult:
    cohort = _followed(
        call, read_cohort(call.arguments, call.formulas("treatment_model", "outcome_model", "censoring_model"))
    )
    sample = cohort.sample
    if call["variance"] == "martingale" and sample.cluster is not None:
        raise InputError("variance='martingale' assumes independent subjects. With cluster= use 'influence'.")
    treatment = TreatmentModel.of(call, sample, cohort.baseline)
    outcomes = outcome_models(call, cohort, call.preset.additive)
    censoring = (
        None if call["censoring_model"] is None or call["censoring_model"] is False else censoring_model(call, cohort)
    )
    learners = [model.learner for model in (treatment, *outcomes, censoring) if model is not None]
    # Hou, Bradic and Xu show that the lasso needs no cross-fitting here, if the models are sparse.
    folds = call.folds(sample, learners, exempt=lambda learner: isinstance(learner, LinearLearner))
    settings = call["variance"] == "martingale", call["max_times"], folds, call.seed
    estimator = HazardDifference(cohort, treatment, outcomes, censoring, *settings)
    variances = {method: _variance(call, estimator, method) for method in call.methods}
    estimates, fits = infer(estimator, sample, call.plan(sample, variances, folds))

    weighting = _review(call, estimator, fits)
    models = {} if fits.propensity is None else fits.propensity.for_users()
    for role, fitted in (("outcome", fits.outcomes or fits.regressions), ("regression", fits.regressions)):
        if fitted and (role == "outcome" or (fits.outcomes and fitted is not fits.outcomes)):
            models[role] = {cause: one.for_users() for cause, one in zip(cohort.causes, fitted)}
    if fits.censoring is not None:
        models["censoring"] = fits.censoring.for_users()
    table, estimates = tabulate(row_keys(cohort.causes, None, ("difference",)), estimates, call["level"])
    return HazardDifferenceResult(
        _record=call.record(),
        _sample=sample,
        _table=table,
        _estimates=estimates,
        _models=models,
        _weighting=weighting,
        _estimator=estimator,
        _fits=fits,
    )


def _followed(call: Call, cohort: Cohort) -> Cohort:
    """Censor at the horizon, or where an arm runs out, and leave out causes with no events by then."""
    end = last_shared_time(cohort.time, cohort.baseline.arm)
    if call["horizon"] is not None and clock.horizon(call["horizon"]) <= end:
        end = clock.horizon(call["horizon"])
    elif end < cohort.time[-1] or call["horizon"] is not None:
        call.notes.append(f"Follow-up ends at {end:g}, the last time at which both arms are at risk.")
    cohort = cohort.censored_at(end)
    failed = cohort.cause >= 0
    counts = np.zeros((len(cohort.causes), 2))
    np.add.at(counts, (cohort.cause[failed], cohort.baseline.arm[failed]), 1)
    seen = counts.sum(axis=1) > 0
    if end == 0 or not seen.any():
        raise InputError(
            f"There are no events, or no time at risk, before follow-up ends at {end:g}. Give a later horizon, "
            f"or check column {cohort.sample.time_name!r}."
        )
    if not seen.all():
        absent = [cause for cause, kept in zip(cohort.causes, seen) if not kept]
        warn(f"Left out the cause {listing(absent)}, which has no events by time {end:g}. Try a later horizon.")
    for cause, arm in np.argwhere(seen[:, None] & (counts == 0)):
        warn(
            f"Nobody with {cohort.baseline.arms.describe(arm)} has the event {cohort.causes[cause]!r}, so its "
            "interval is too narrow. Try merging rare causes."
        )
    causes = tuple(cause for cause, kept in zip(cohort.causes, seen) if kept)
    return replace(cohort, cause=np.where(failed, np.cumsum(seen)[cohort.cause] - 1, -1), causes=causes)


def _variance(call: Call, estimator: HazardDifference, method: str) -> str:
    if method == "regression":
        for model in estimator.outcomes:
            _require_plain_treatment(model)
        if estimator.is_additive and any(overfits(model.learner) for model in estimator.outcomes):
            warn("The penalised regression is biased and has no interval. Report a doubly robust method instead.")
            return "none"
    if method == "ipw":
        warn_if_flexible(method, [estimator.treatment.learner], "balanced")
    if method not in SCORES and estimator.censoring is not None:
        call.notes.append("Only the doubly robust methods use the censoring model.")
    return str(call["variance"] or "influence") if method in SCORES or call["variance"] == "bootstrap" else "influence"


def _require_plain_treatment(model: HazardModel) -> None:
    columns, (control, treated) = model.design.treatment_columns(), model.design.by_arm
    if len(columns) != 1 or not (
        model.design.added or np.allclose(treated.matrix[:, columns] - control.matrix[:, columns], 1)
    ):
        raise InputError(
            "method='regression' reports the treatment's coefficient, so outcome_model must hold the treatment "
            "as one plain term. Remove its interactions."
        )


def _review(call: Call, estimator: HazardDifference, fits: Fits) -> Weighting:
    """Warn of what makes the weights doubtful, and gather them for the diagnostics."""
    cohort, propensity = estimator.cohort, fits.propensity
    if propensity is None:
        return Weighting(cohort.baseline, cohort.time)
    propensity.review(call, cohort.sample.weights, inverse_weights="ipw" in call.methods)
    clipped = int(propensity.clipped.sum())
    weighting = Weighting(cohort.baseline, cohort.time, propensity.values, clipped, overlap_weights=bool(fits.outcomes))
    if fits.outcomes and (cells := len(estimator.grid()[0])) <= np.count_nonzero(np.diff(cohort.time)):
        call.notes.append(f"Times were grouped on a grid of {cells:,}; max_times=None is exact.")
    if fits.uncensored is not None:
        review_censoring(call, floored := fits.uncensored < call.floor)
        return replace(
            weighting, censoring_survival=np.maximum(fits.uncensored, call.floor), floored=int(floored.sum())
        )
    if fits.outcomes:
        dropout = censoring_response(cohort.time, cohort.cause >= 0)
        if (p_value := dependence(cohort.sample, cohort.baseline, dropout, propensity.values)[0]) < ALARM:
            warn(
                f"Censoring depends on treatment (Cox model, p = {p_value:.1g}), so the estimate relies on the "
                "outcome model alone. Give censoring_model=True (--censoring-model true)."
            )
    return weighting
