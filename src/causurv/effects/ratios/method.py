"""The method, from a request to its result."""

import numpy as np

from causurv.data.columns import clock
from causurv.data.shapes.cohort import read_cohort
from causurv.data.shapes.horizons import check_size
from causurv.effects.frame import record
from causurv.effects.incidence.estimands import RISK
from causurv.effects.incidence.models import assemble
from causurv.effects.incidence.review import check_horizons, review_weights
from causurv.effects.ratios.estimator import HazardRatio, has_grouped_times
from causurv.effects.ratios.result import HazardRatioResult
from causurv.effects.ratios.review import review_events, review_times, variance_of
from causurv.effects.ratios.tables import LogRatios
from causurv.effects.ratios.targets import default_horizon, targets_of
from causurv.errors import note
from causurv.inference.pipeline import Plan, infer
from causurv.options import Request
from causurv.results.report.phrases import note_unadjusted


def answer(request: Request) -> HazardRatioResult:
    """Read the cohort, fit the models of `risk`, solve Cox's equation on its curves, and say what is doubtful."""
    methods, uncertainty = request.methods, request.uncertainty
    cohort = read_cohort(request.data, request.columns, request.adjustment, request.horizon)
    horizon = default_horizon(cohort) if request.horizon is None else clock.horizon(request.horizon)
    check_horizons(cohort, np.array([horizon]), len(methods))

    risks = assemble(RISK, cohort, np.array([horizon]), request.models, methods, False)
    targets = targets_of(risks.cohort, horizon)
    review_events(cohort, horizon, targets)
    check_size(len(cohort.time), len(targets) * len(methods))
    subdistribution, grouped = request.models.kind == "subdistribution", has_grouped_times(risks)
    estimator = HazardRatio(**vars(risks), targets=targets, subdistribution=subdistribution, grouped=grouped)
    if grouped:
        note("Event times are heavily tied, so the ratio takes each as an interval, within which hazards are constant.")
    variances = {method: variance_of(uncertainty.variance, estimator, method) for method in methods}
    plan = Plan.of(uncertainty, variances, cohort.sample, estimator.folds, cohort.baseline.arm)
    logs, fits = infer(estimator, cohort.sample, plan)

    weighting = review_weights(estimator, fits, cohort, request.models.trim)
    review_times(estimator, cohort, horizon, logs[methods[0]])
    note_unadjusted(methods, weighting.population)
    ratios = LogRatios(cohort, targets, logs, uncertainty.level)
    table, estimates = ratios.against_reference()
    return HazardRatioResult(
        _record=record(request),
        _sample=cohort.sample,
        _table=table,
        _estimates=estimates,
        _models=fits.for_users(cohort.causes),
        _weighting=weighting,
        _cohort=cohort,
        _subdistribution=estimator.subdistribution,
        _periods=ratios.periods(),
        _pairs=ratios.pairs(),
        _estimator=risks,
        _fits=fits,
    )
