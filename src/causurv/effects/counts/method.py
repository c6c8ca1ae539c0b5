"""The method, from a request to its result."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from causurv.data.columns import clock, rounding
from causurv.data.columns.events import counted
from causurv.data.shapes.horizons import check_events, check_reach, check_size
from causurv.data.shapes.recurrent import EventHistory, read_history
from causurv.data.shapes.sample import Baseline
from causurv.effects.counts.estimator import MeanCount
from causurv.effects.counts.models import assemble
from causurv.effects.counts.result import MeanCountResult
from causurv.effects.counts.review import review, review_ends, review_times
from causurv.effects.counts.scoring import METHODS, WEIGHTED, Fits
from causurv.effects.counts.support import method_support, support_of
from causurv.effects.frame import record
from causurv.errors import InputError, note, warn
from causurv.inference.estimate import Estimate, allow_for_large_weights, arm_contrasts, contrast_terms
from causurv.inference.pipeline import Plan, infer
from causurv.inference.support import warn_of_no_events
from causurv.input_types import Learner, Times
from causurv.learners.presets import overfits
from causurv.nuisance.censoring_checks import review_closure
from causurv.nuisance.choices import warn_if_flexible
from causurv.options import Request
from causurv.results.horizons import note_ratios
from causurv.results.report.phrases import note_unadjusted
from causurv.results.table import comparison_keys, tabulate


def answer(request: Request) -> MeanCountResult:
    """Read the event history, fit its models, estimate each arm's mean count, and contrast the arms."""
    methods, uncertainty = request.methods, request.uncertainty
    history, baseline = read_history(request.data, request.columns, request.adjustment, request.horizon)
    assert baseline is not None
    note(counted(request.columns.event, history.causes))
    review_ends(history)
    horizons = _horizons(request.horizon, methods, history, baseline)
    unweighted = support_of(history, baseline.arm, horizons, history.sample.weights)
    warn_of_no_events(unweighted.events, horizons, baseline.arms, "an event")

    estimator = assemble(request.models, methods, history, baseline, horizons)
    variances = {method: _variance(uncertainty.variance, estimator, method) for method in methods}
    plan = Plan.of(uncertainty, variances, history.sample, max(estimator.folds.values()), baseline.arm)
    estimates, fits = _estimate(estimator, plan)

    weighting = review(estimator, fits, methods, request.models.trim)
    if methods != ("unadjusted",):
        review_closure(baseline.frame, history.followed, history.ended_by_death, horizons[-1])
    supports = {method: method_support(estimator, fits, method, horizons) for method in methods}
    keys = comparison_keys(None, horizons, baseline.arms)
    table, estimates = tabulate(keys, estimates, uncertainty.level, supports)
    note_ratios(table)
    review_times(estimator, table)
    note_unadjusted(methods, weighting.population)
    return MeanCountResult(
        _record=record(request),
        _sample=history.sample,
        _table=table,
        _estimates=estimates,
        _models=_models_for_users(fits),
        _weighting=weighting,
        _supports=supports,
        _estimator=estimator,
        _fits=fits,
        _plan=plan,
    )


def _horizons(asked: Times | None, methods: Sequence[str], history: EventHistory, baseline: Baseline) -> np.ndarray:
    """The horizons, once it is known that follow-up reaches them and that events precede them."""
    sample, rows = history.sample, history.rows
    horizons = _default_horizons(history, baseline) if asked is None else clock.horizons(asked)
    check_reach(horizons[-1], sample, history.followed, history.ended_by_death, {"in the data": slice(None)})
    try:
        check_reach(horizons[-1], sample, history.followed, history.ended_by_death, baseline.by_arm())
    except InputError as error:  # Pooled pseudo-observations and a shared baseline do reach further.
        if "unadjusted" in methods:
            raise
        warn(f"{error} Later estimates for that arm are extrapolated from the other.")
    check_size(len(sample), len(contrast_terms(baseline.arms.count)) * len(horizons) * len(methods))
    check_events(rows.stop[rows.count > 0], horizons[-1])
    return horizons


def _default_horizons(history: EventHistory, baseline: Baseline) -> np.ndarray:
    """Ten even times, up to the last at which a tenth of every arm is still followed."""
    by_arm = [np.sort(history.followed[baseline.arm == arm]) for arm in range(baseline.arms.count)]
    last = min(times[-int(np.ceil(len(times) / 10))] for times in by_arm)
    return np.unique(rounding.onto_nearest(np.linspace(0, last, 11)[1:], np.unique(history.rows.stop)))


def _variance(asked: str | None, estimator: MeanCount, method: str) -> str:
    """A method's kind of variance: by default the bootstrap, unless flexible learners are cross-fitted."""
    learners = _learners(estimator, method)
    if not method.startswith("dr_"):
        warn_if_flexible(method, learners, "dr_pseudo" if estimator.observation is None else "dr_rate")
    if not estimator.has_influence(method):
        if asked == "influence":
            raise InputError(
                "g_pseudo has an influence function only with the log-linear model. Use variance='bootstrap'."
            )
        return "bootstrap"
    if asked is not None:
        return str(asked)
    cross_fitted = any(map(overfits, learners)) and estimator.folds[method] > 1
    return "influence" if cross_fitted else "bootstrap"


def _learners(estimator: MeanCount, method: str) -> list[Learner | None]:
    """Those of a method's learners that a user can choose."""
    treatment, outcome = METHODS[method]
    learners: list[Learner | None] = []
    if treatment is not None:
        learners.append(estimator.treatments[treatment].learner)
    if outcome in ("pseudo", "stack"):
        learners.append(estimator.regressors[outcome])
    if estimator.observation is not None and method in WEIGHTED:
        learners.append(estimator.observation.dropout.learner)
    return learners


def _estimate(estimator: MeanCount, plan: Plan) -> tuple[dict[str, Estimate], Fits]:
    """Each method's arms and their contrasts, with the fits behind them."""
    contrasts = partial(arm_contrasts, arms=estimator.baseline.arms.count)
    estimates, fits = infer(estimator, estimator.history.sample, plan, contrasts)
    if estimator.observation is not None:
        estimates |= {method: allow_for_large_weights(estimates[method]) for method in estimates if method in WEIGHTED}
    return estimates, fits


def _models_for_users(fits: Fits) -> dict[str, object]:
    treatments = {name: one.for_users()["treatment"] for name, one in fits.propensities.items() if one.fits}
    return {**treatments, **fits.models}
