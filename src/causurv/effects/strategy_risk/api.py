"""The public function `strategy_risk`, and `answer`, which is its method step by step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from causurv.data.columns import clock
from causurv.data.columns.coding import Arms
from causurv.data.shapes.panel.decisions import read_panel
from causurv.effects.frame import record, run
from causurv.effects.strategy_risk import checks
from causurv.effects.strategy_risk.checks import review_step
from causurv.effects.strategy_risk.estimator import METHODS, WEIGHTED, assemble
from causurv.effects.strategy_risk.followers import Followers, allow_for_starters, baseline_frame, steps_in, support_of
from causurv.effects.strategy_risk.result import StrategyRiskResult
from causurv.effects.strategy_risk.strategies import conditions, read_strategies, rules_of
from causurv.effects.strategy_risk.weight_checks import review_weights
from causurv.inference.estimate import allow_for_large_weights, arm_contrasts
from causurv.inference.pipeline import Plan, infer
from causurv.inference.variances import choose_variances
from causurv.input_types import (
    Censored,
    CensoringChoice,
    Data,
    Label,
    OutcomeChoice,
    StrategyChoice,
    Times,
    TreatmentChoice,
)
from causurv.nuisance.censoring_checks import review_closure
from causurv.options import Request
from causurv.results.horizons import note_ratios
from causurv.results.table import comparison_keys, tabulate
from causurv.runtime.signatures import checked_keywords


@checked_keywords
def strategy_risk(
    data: Data,
    *,
    event: str | Sequence[str],
    covariates: str | Sequence[str],
    step: float,
    horizon: Times,
    strategies: StrategyChoice = None,
    start: str | None = None,
    time: str | None = None,
    treatment: str | None = None,
    treatment_time: str | None = None,
    id: str | None = None,
    censored: Censored = 0,
    treated: Label = None,
    reference: Label = None,
    method: str | Sequence[str] = "tmle",
    learners: str = "parametric",
    treatment_model: TreatmentChoice = None,
    outcome_model: OutcomeChoice = None,
    censoring_model: CensoringChoice = None,
    folds: int | None = None,
    repeats: int = 1,
    trim: float | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    variance: str | None = None,
    resamples: int = 200,
    level: float = 0.95,
    missing: str = "raise",
    imputations: int = 20,
    entry: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = -1,
    progress: bool | None = None,
) -> StrategyRiskResult:
    """What the risk would be under each rule for starting or staying on treatment.

    A row is the interval from `start` to `time`, with the treatment and covariates that hold from its start, and
    the event at its end. Without `time` a row lasts one step. If `time` is the same on all of a subject's rows, they
    are visits, and it is the end of follow-up. Without `start` there is a row per subject. In any form,
    `treatment_time` can take the place of `treatment`.

    Methods are "tmle", which is right if either the outcome regressions or both the treatment and dropout models
    are; "g_formula", whose errors are bootstrapped; "ipw"; and "unadjusted", which censors subjects when they depart
    from a strategy. Each model is a formula or a learner. Formulas and conditions may use `start`, `lag(x)`,
    `baseline(x)`, `measured(x)`, `ever_treated`, and `previous` for the treatment at the last decision. Here `trim`
    is the least chance of having followed a strategy so far without dropping out.

    With three or more treatments, name the one to start, as in `start_by(3, label)`. A strategy that is a function
    takes the present row and returns a level of the treatment, or None to leave the subject free.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table, or the path of a file; or a list of completed tables from multiple
        imputation, whose results are pooled. Never modified.
    event
        Column that says what happened at that time. Its values label the causes. Estimators with causes also take
        a list of 0/1 columns, one for each cause.
    covariates
        Confounders: a list of columns, which may be empty, or the right-hand side of a formula.
    step
        The time between decisions about treatment, the first of which is at 0. A horizon is a multiple of it.
    horizon
        The time, or times, up to which the effect is measured.
    strategies
        The rules to compare, with the reference first: never, always, always(label), start_at(t), start_by(t),
        start_when(condition) or observed; in Python also functions, or a dict that names them. Default: never, always.
    start
        Column with the start of each row's interval at risk. In counts of events, gaps are time not at risk.
    time
        Column with the time since the start of follow-up.
    treatment
        Column with the arms.
    treatment_time
        Column with the time at which treatment started; empty or infinite if never.
    id
        Column that identifies subjects.
    censored
        The value of the event column that means no event, or a list of them, with NaN for an empty cell; None if
        nobody is censored.
    treated
        The treated level. Inferred only for 0/1, true/false and yes/no.
    reference
        The control arm, against which the others are compared. Required with three or more arms.
    method
        An estimator, or several that share their nuisance fits.
    learners
        The preset behind models that are not given: parametric, lasso, forest or stack.
    treatment_model
        The model of treatment: a formula or, in Python and except for timing, a learner. Arms fixed at baseline
        also take known probabilities, which with three or more arms are a dict or table by label.
    outcome_model
        The model of the outcome: a formula or, in Python and except for timing, a learner. Causes with arms fixed
        at baseline also take a dict by cause.
    censoring_model
        The model of censoring: a formula, taken as written, or, in Python and except for timing, a learner.
    folds
        Folds of cross-fitting; 1 is none. Default: none for parametric learners, otherwise 10.
    repeats
        Repeats of cross-fitting with new folds, combined by the median rule.
    trim
        The least chance of a treatment, and of staying uncensored, that a weight may use; 0 is off. For strategies
        it bounds their product so far, and for timing only the second. Default: at most 0.01, and less in a large
        cohort or a small arm.
    weights
        Column of sampling weights.
    cluster
        Column of cluster labels, for subjects who are not independent.
    variance
        Where standard errors come from: influence or bootstrap; also sandwich for aipw, and martingale for hazard
        differences.
    resamples
        The number of bootstrap resamples.
    level
        The coverage of intervals and bands.
    missing
        What a missing value does: raise an error; drop the subject; or, in the estimators with baseline covariates,
        impute those by chained equations.
    imputations
        The number of completed tables that are drawn and pooled, if missing values are imputed.
    entry
        Column with the date on which follow-up starts. The time columns then hold dates.
    time_unit
        The unit of time, for labels. With dates: hours, days (the default), weeks, months or years.
    date_format
        How dates are written, such as %d/%m/%Y. Needed where day and month could be swapped.
    random_state
        Seed of folds, resamples, forests and bands.
    n_jobs
        Threads; -1 is all cores. The numbers do not depend on it.
    progress
        Show progress. Default: on long work, at a terminal or in a notebook.

    Examples
    --------
    >>> fit = cs.strategy_risk(
    ...     cs.datasets.heart(), id="id", start="start", time="stop", event="event", treatment="transplant",
    ...     covariates=["age"], strategies=["never", "observed"], step=2, horizon=30,
    ... )
    >>> fit.to_frame()["arm"].unique().tolist()
    ['never', 'observed']
    """
    request = Request.of("strategy_risk", locals(), METHODS)
    return run(answer, replace(request, conditions=tuple(conditions(read_strategies(request.decisions.strategies)))))


def answer(request: Request) -> StrategyRiskResult:
    """Read the decisions, apply the strategies, fit and score each method, contrast them, and say what is doubtful."""
    methods, uncertainty, horizons = request.methods, request.uncertainty, clock.horizons(request.horizon)
    strategies, step = read_strategies(request.decisions.strategies), float(request.decisions.step)
    extra, whole_rows = conditions(strategies), any(one.function for one in strategies)
    panel = read_panel(request.data, request.columns, request.adjustment, step, horizons, extra, whole_rows)
    rules, arms = rules_of(strategies, panel), Arms("strategy", tuple(one.name for one in strategies))
    panel = replace(panel, typed=None)
    plain = Followers.of(panel, rules, None)
    checks.check_strategies(panel, rules, plain, len(horizons) * len(methods))

    estimator = assemble(panel, rules, horizons, request.models, methods)
    variances = choose_variances(uncertainty.variance, {one: estimator.traits(one) for one in methods}, "tmle")
    plan = Plan.of(uncertainty, variances, panel.sample, estimator.folds)
    estimates, fits = infer(estimator, panel.sample, plan, partial(arm_contrasts, arms=arms.count))
    weighted = plain if fits.chances is None else allow_for_starters(Followers.of(panel, rules, fits), estimator, fits)
    supports = {method: support_of(method, plain, weighted, steps_in(horizons, step)) for method in methods}
    for method in WEIGHTED.intersection(methods):
        estimates[method] = allow_for_large_weights(estimates[method], supports[method].lopsided)

    checks.review_followers(panel, rules, weighted)
    if methods != ("unadjusted",):
        review_closure(baseline_frame(panel), panel.followed, panel.ended >= 0, horizons[-1])
    if fits.chances is not None:
        review_weights(panel, rules, weighted, fits)
    checks.review_leaving(panel)
    checks.review_bounds(fits, request.models.trim)
    checks.review_events(panel, arms, horizons, supports[methods[0]])
    keys = comparison_keys(panel.causes, horizons, arms, named=True)
    table, estimates = tabulate(keys, estimates, uncertainty.level, supports)
    note_ratios(table)
    review_step(panel, rules, plain, checks.relative_errors(table, arms))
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
