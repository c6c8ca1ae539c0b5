"""The public function `strategy_risk`, and `answer`, which is its method step by step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from causurv.data.columns import clock
from causurv.data.columns.coding import Arms
from causurv.data.shapes.panel.decisions import read_panel
from causurv.effects.frame import record, run
from causurv.effects.strategy_risk import checks
from causurv.effects.strategy_risk.estimator import METHODS, WEIGHTED, assemble
from causurv.effects.strategy_risk.followers import Followers, steps_in, support_of, weighted_followers
from causurv.effects.strategy_risk.result import StrategyRiskResult
from causurv.effects.strategy_risk.strategies import conditions, read_strategies, rules_of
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
from causurv.options import Request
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
    `baseline(x)`, `measured(x)`, `ever_treated`, and `previous` for the treatment at the last decision.

    With three or more treatments, name the one to start, as in `start_by(3, label)`. A strategy that is a function
    takes the present row and returns a level of the treatment, or None to leave the subject free.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table, or the path of a file; or a list of completed tables from multiple
        imputation, whose results are pooled. Never modified.
    event
        Column that says what happened at that time. Its values label the causes. Or a list of 0/1 columns, one for
        each cause.
    covariates
        Confounders: a list of columns, which may be empty, or the right-hand side of a formula.
    step
        The time between decisions about treatment, the first of which is at 0. A horizon is a multiple of it.
    horizon
        The time, or times, by which the risk is measured. Each is a multiple of the step.
    strategies
        The rules to compare, with the reference first: never, always, always(label), start_at(t), start_by(t),
        start_when(condition) or observed; in Python also functions, or a dict that names them. Default: never, always.
    start
        Column with the time from which a row's treatment and covariates hold.
    time
        Column with the end of each row's interval or, if rows are visits, of the subject's follow-up.
    treatment
        Column with the treatment in force on each row.
    treatment_time
        Column with the time at which treatment started; empty or infinite if never.
    id
        Column that identifies subjects.
    censored
        The value of the event column that means no event, or a list of them, with NaN for an empty cell; None if
        nobody is censored.
    treated
        The level that means on treatment. Inferred only for 0/1, true/false and yes/no.
    reference
        The level that means off treatment. Required with three or more treatments.
    method
        tmle, g_formula, ipw or unadjusted; or several, which share their fitted models.
    learners
        The preset behind models that are not given: parametric, lasso, forest or stack.
    treatment_model
        The model of the treatment at each decision: a formula or, in Python, a learner of probabilities.
    outcome_model
        The regression of the risk on the history at each decision: a formula or, in Python, a learner.
    censoring_model
        The model of dropping out in each step: a formula, taken as written, or in Python a learner of
        probabilities.
    folds
        Folds of cross-fitting; 1 is none. Default: none for parametric learners, otherwise 10.
    repeats
        Repeats of cross-fitting with new folds, combined by the median rule.
    trim
        The least chance of having followed a strategy so far, without dropping out, that a weight may use; 0 is
        off. Default: at most 0.01, and less in a large cohort.
    weights
        Column of sampling weights.
    cluster
        Column of cluster labels, for subjects who are not independent.
    variance
        Where standard errors come from: influence or bootstrap. Default: the influence function, for each method
        that has one.
    resamples
        The number of bootstrap resamples.
    level
        The coverage of intervals and bands.
    missing
        What a value missing at time 0 does: raise (an error), drop (the subject), or impute (the covariates, by
        chained equations). A later measurement that is missing is carried forward.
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
    """Apply the strategies to the data, estimate each risk by each method, tabulate, and warn of what is doubtful."""
    methods, uncertainty, horizons = request.methods, request.uncertainty, clock.horizons(request.horizon)
    strategies, step = read_strategies(request.decisions.strategies), float(request.decisions.step)
    arms, whole_rows = (
        Arms("strategy", tuple(one.name for one in strategies), are_named=True),
        any(one.function for one in strategies),
    )
    panel = read_panel(
        request.data, request.columns, request.adjustment, step, horizons, conditions(strategies), whole_rows
    )
    rules = rules_of(strategies, panel)
    panel = replace(panel, typed=None)  # Only the strategies needed the user's own columns.
    unweighted = Followers.of(panel, rules)
    checks.check_strategies(panel, rules, unweighted, len(horizons) * len(methods))

    estimator = assemble(panel, rules, horizons, request.models, methods)
    variances = choose_variances(uncertainty.variance, methods, estimator.traits, "tmle")
    plan = Plan.of(uncertainty, variances, panel.sample, estimator.folds)
    estimates, fits = infer(estimator, panel.sample, plan, partial(arm_contrasts, arms=arms.count))

    weighted = weighted_followers(unweighted, estimator, fits)
    supports = {method: support_of(method, unweighted, weighted, steps_in(horizons, step)) for method in methods}
    for method in WEIGHTED.intersection(methods):
        estimates[method] = allow_for_large_weights(estimates[method], supports[method].lopsided)
    keys = comparison_keys(panel.causes, horizons, arms, named=True)
    table, estimates = tabulate(keys, estimates, uncertainty.level, supports)

    checks.review_fit(estimator, fits, weighted)
    checks.review_estimates(table, estimator, arms, unweighted, supports[methods[0]])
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
        _unweighted=unweighted,
        _weighted=weighted,
    )
