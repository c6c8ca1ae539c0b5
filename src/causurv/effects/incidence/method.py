"""The method, from a request to its result."""

from functools import partial

from causurv.data.columns import clock
from causurv.data.columns.events import counted
from causurv.data.shapes.cohort import read_cohort
from causurv.effects.frame import record
from causurv.effects.incidence.estimands import Estimand
from causurv.effects.incidence.models import assemble
from causurv.effects.incidence.result import IncidenceResult
from causurv.effects.incidence.review import check_horizons, review_table, review_times, review_weights
from causurv.effects.incidence.support import review_events, support_of
from causurv.effects.incidence.variances import variance_of
from causurv.errors import note
from causurv.inference.estimate import arm_contrasts
from causurv.inference.pipeline import Plan, infer
from causurv.learners.presets import preset
from causurv.options import Request
from causurv.results.report.phrases import note_unadjusted
from causurv.results.table import comparison_keys, tabulate


def answer(estimand: Estimand, request: Request) -> IncidenceResult:
    """Read the cohort, fit its models, score each method, contrast the arms, and say what is doubtful."""
    methods, uncertainty, horizons = request.methods, request.uncertainty, clock.horizons(request.horizon)
    cohort = read_cohort(request.data, request.columns, request.adjustment, request.horizon)
    sample, baseline = cohort.sample, cohort.baseline
    check_horizons(cohort, horizons, len(methods))
    if not estimand.by_cause:
        note(counted(request.columns.event, cohort.causes))

    estimator = assemble(estimand, cohort, horizons, request.models, methods, uncertainty.variance == "sandwich")
    variances = {method: variance_of(uncertainty.variance, estimator, method) for method in methods}
    plan = Plan.of(uncertainty, variances, sample, estimator.folds, baseline.arm)
    contrast = partial(arm_contrasts, arms=baseline.arms.count)
    estimates, fits = infer(estimator, sample, plan, contrast, lean=estimator.is_large)

    weighting = review_weights(estimator, fits, cohort, request.models.trim)
    supports = {method: support_of(estimand, cohort, horizons, fits.weights(sample, method)) for method in methods}
    review_events(estimand, cohort, horizons, supports[methods[0]])
    keys = comparison_keys(cohort.causes if estimand.by_cause else None, horizons, baseline.arms)
    table, estimates = tabulate(keys, estimates, uncertainty.level, supports)
    review_table(table, estimand)
    review_times(table, estimand, cohort, horizons)
    note_unadjusted(methods, weighting.population)
    return IncidenceResult(
        _record=record(request),
        _sample=sample,
        _table=table,
        _estimates=estimates,
        _models=fits.for_users(cohort.causes),
        _weighting=weighting,
        _supports=supports,
        _estimator=estimator,
        _fits=fits,
        _plan=plan,
        _regression=preset(request.models.learners).regression,
    )
