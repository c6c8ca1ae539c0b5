"""The method, from a request to its result."""

from dataclasses import replace
from functools import partial

from causurv.data.columns import clock
from causurv.data.columns.coding import Arms
from causurv.data.shapes.panel.decisions import read_panel
from causurv.effects.frame import record
from causurv.effects.strategies import review
from causurv.effects.strategies.applying import rules_of
from causurv.effects.strategies.catalogue import conditions, read_strategies
from causurv.effects.strategies.diagnostics import baseline_frame
from causurv.effects.strategies.estimator import WEIGHTED
from causurv.effects.strategies.following import Following, steps_in, support_of
from causurv.effects.strategies.models import assemble
from causurv.effects.strategies.result import StrategyRiskResult
from causurv.effects.strategies.starters import allow_for_starters
from causurv.effects.strategies.step_check import review_step
from causurv.effects.strategies.weight_checks import review_weights
from causurv.inference.estimate import allow_for_large_weights, arm_contrasts
from causurv.inference.pipeline import Plan, infer
from causurv.nuisance.censoring_checks import review_closure
from causurv.options import Request
from causurv.results.horizons import note_ratios
from causurv.results.table import comparison_keys, tabulate


def answer(request: Request) -> StrategyRiskResult:
    """Read the decisions, apply the strategies, fit and score each method, contrast them, and say what is doubtful."""
    methods, uncertainty, horizons = request.methods, request.uncertainty, clock.horizons(request.horizon)
    strategies, step = read_strategies(request.decisions.strategies), float(request.decisions.step)
    extra, whole_rows = conditions(strategies), any(one.function for one in strategies)
    panel = read_panel(request.data, request.columns, request.adjustment, step, horizons, extra, whole_rows)
    rules, arms = rules_of(strategies, panel), Arms("strategy", tuple(one.name for one in strategies))
    panel = replace(panel, typed=None)
    plain = Following.of(panel, rules, None)
    review.check_strategies(panel, rules, plain, len(horizons) * len(methods))

    estimator = assemble(panel, rules, horizons, request.models, methods)
    variances = {method: review.variance_of(uncertainty.variance, estimator, method) for method in methods}
    plan = Plan.of(uncertainty, variances, panel.sample, estimator.folds)
    estimates, fits = infer(estimator, panel.sample, plan, partial(arm_contrasts, arms=arms.count))
    weighted = plain if fits.chances is None else allow_for_starters(Following.of(panel, rules, fits), estimator, fits)
    supports = {method: support_of(method, plain, weighted, steps_in(horizons, step)) for method in methods}
    for method in WEIGHTED.intersection(methods):
        estimates[method] = allow_for_large_weights(estimates[method], supports[method].lopsided)

    review.review_followers(panel, rules, weighted)
    if methods != ("unadjusted",):
        review_closure(baseline_frame(panel), panel.followed, panel.ended >= 0, horizons[-1])
    if fits.chances is not None:
        review_weights(panel, rules, weighted, fits)
    review.review_leaving(panel)
    review.review_bounds(fits, request.models.trim)
    review.review_events(panel, arms, horizons, supports[methods[0]])
    keys = comparison_keys(panel.causes, horizons, arms, named=True)
    table, estimates = tabulate(keys, estimates, uncertainty.level, supports)
    note_ratios(table)
    review_step(panel, rules, plain, review.relative_errors(table, arms))
    return StrategyRiskResult(
        _record=record(request),
        _sample=panel.sample,
        _table=table,
        _estimates=estimates,
        _models=fits.for_users(),
        _supports=supports,
        _strategies=tuple(replace(one, function=None) for one in strategies),
        _estimator=estimator,
        _fits=fits,
        _plan=plan,
        _plain=plain,
        _weighted=weighted,
    )
