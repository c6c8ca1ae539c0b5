"""The public functions `mean_count` and `pseudo_observations`, and `answer`, which is the method step by step."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from causurv.data.columns import clock, rounding
from causurv.data.columns.events import counted, refuse_cause_columns
from causurv.data.shapes.horizons import check_influence_size, check_reach
from causurv.data.shapes.recurrent import EventHistory, read_history
from causurv.data.shapes.sample import Baseline
from causurv.data.table import Table, as_pandas, refuse_imputation
from causurv.effects.frame import record, run
from causurv.effects.mean_count import checks
from causurv.effects.mean_count.estimator import assemble
from causurv.effects.mean_count.marginal import CountingProcesses, EventWeights, MarginalMean
from causurv.effects.mean_count.result import MeanCountResult
from causurv.effects.mean_count.scores import METHODS
from causurv.inference.estimate import allow_for_large_weights, arm_contrasts
from causurv.inference.pipeline import Plan, infer
from causurv.inference.variances import choose_variances
from causurv.input_types import (
    Censored,
    CensoringChoice,
    Data,
    FeatureInput,
    Label,
    OutcomeChoice,
    Times,
    TreatmentChoice,
)
from causurv.nuisance.censoring_checks import review_closure
from causurv.options import Columns, Request
from causurv.remarks import note
from causurv.results.horizons import note_ratios
from causurv.results.report.phrases import note_unadjusted
from causurv.results.table import comparison_keys, tabulate
from causurv.runtime.signatures import checked_keywords


@checked_keywords
def mean_count(
    data: Data,
    *,
    id: str,
    time: str,
    event: str,
    treatment: str,
    covariates: str | Sequence[str],
    horizon: Times | None = None,
    censored: Censored = 0,
    treated: Label = None,
    reference: Label = None,
    population: Label = "all",
    start: str | None = None,
    terminal: str | None = None,
    method: str | Sequence[str] = "dr_rate",
    link: str = "exp",
    learners: str = "parametric",
    treatment_model: TreatmentChoice = None,
    outcome_model: OutcomeChoice = None,
    terminal_model: str | None = None,
    censoring_model: CensoringChoice = None,
    features: FeatureInput | None = None,
    treatment_features: FeatureInput | None = None,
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
) -> MeanCountResult:
    """How many recurrent events treatment prevents by each horizon.

    The data has a row per event and a last row for the end of follow-up. The doubly robust methods are
    "dr_rate", "dr_pseudo" and "dr_stack"; the others are "g_rate", "g_pseudo", "ipw" and "unadjusted".
    All but "g_rate" and "unadjusted" assume that dropout, late entry and gaps are independent of treatment
    and covariates. Where they are not, give "dr_rate" or "ipw" a `censoring_model`; True is the preset's.
    Without `terminal`, death counts as censoring, and the mean is that of a world in which nobody dies.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table, or the path of a file; or a list of completed tables from multiple
        imputation, whose results are pooled. Never modified.
    id
        Column that identifies subjects.
    time
        Column with the time of each row's event, or of the end of follow-up.
    event
        Column that says whether an event happened at that time.
    treatment
        Column with the arms.
    covariates
        Confounders: a list of columns, which may be empty, or the right-hand side of a formula.
    horizon
        The time, or times, by which events are counted. Default: ten even times up to the last at which a tenth of
        each arm is at risk.
    censored
        The value of the event column that means no event, or a list of them, with NaN for an empty cell; None if
        nobody is censored.
    treated
        The treated level. Inferred only for 0/1, true/false and yes/no.
    reference
        The control arm, against which the others are compared. Required with three or more arms.
    population
        Whom the effect is for: all, treated, control, overlap, or an arm's label.
    start
        Column with the start of each row's interval at risk. Gaps between intervals are time not at risk.
    terminal
        Yes-or-no column that marks death on a subject's last row.
    method
        dr_rate, dr_pseudo, dr_stack, g_rate, g_pseudo, ipw or unadjusted; or several, which share their fitted
        models.
    link
        The link of the rate model: exp, linear or softplus.
    learners
        The preset behind models that are not given: parametric, lasso, forest or stack.
    treatment_model
        The model of each arm's probability: a formula or, in Python, a learner or known probabilities. With three
        or more arms those are a dict or a table by label.
    outcome_model
        The model of the rate of events, or of the pseudo-observations: a formula or, in Python, a regression
        learner for the pseudo-observations.
    terminal_model
        The Cox model of the terminal event: a formula.
    censoring_model
        The model of dropout, late entry and gaps, for dr_rate and ipw: True for the preset's, a formula, taken as
        written, or in Python a hazard learner. Default: none, so these must not depend on treatment or covariates.
    features
        Further covariates: a dense or sparse matrix with a row per subject, or a Features file.
    treatment_features
        Like features, but for the treatment model alone.
    folds
        Folds of cross-fitting; 1 is none. Default: none for parametric learners, otherwise 10.
    repeats
        Repeats of cross-fitting with new folds, combined by the median rule.
    trim
        The least chance of a treatment, and of staying uncensored, that a weight may use; 0 is off. Default: at
        most 0.01, and less in a large cohort or a small arm.
    weights
        Column of sampling weights.
    cluster
        Column of cluster labels, for subjects who are not independent.
    variance
        Where standard errors come from: bootstrap or influence. Default: the bootstrap, except for cross-fitted
        flexible learners.
    resamples
        The number of bootstrap resamples.
    level
        The coverage of intervals and bands.
    missing
        What a missing value does: raise (an error), drop (the subject), or impute (the covariates, by chained
        equations).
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
    >>> fit = cs.mean_count(
    ...     cs.datasets.bladder(), id="id", time="months", event="recurrence", terminal="death",
    ...     treatment="treatment", treated="thiotepa", covariates=["number", "size"], horizon=[12, 24, 36],
    ...     variance="influence",
    ... )
    >>> fit.test()["time"].tolist()
    [12.0, 24.0, 36.0]
    """
    refuse_cause_columns("mean_count", event)
    return run(answer, Request.of("mean_count", locals(), list(METHODS)))


@checked_keywords
def pseudo_observations(
    data: Data,
    *,
    id: str,
    time: str,
    event: str,
    horizon: Times,
    censored: Censored = 0,
    start: str | None = None,
    terminal: str | None = None,
    weights: str | None = None,
    missing: str = "raise",
    entry: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
) -> pd.DataFrame:
    """Each subject's pseudo-observation of its number of events, as a row per id and a column per horizon.

    They are the exact jackknife of the pooled Nelson-Aalen estimator, or with `terminal` the infinitesimal
    jackknife of Ghosh and Lin's. They can be negative, and stand in for counts in a regression only if
    censoring is independent of its covariates.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table, or the path of a file. Never modified.
    id
        Column that identifies subjects.
    time
        Column with the time of each row's event, or of the end of follow-up.
    event
        Column that says whether an event happened at that time.
    horizon
        The time, or times, by which events are counted.
    censored
        The value of the event column that means no event, or a list of them, with NaN for an empty cell; None if
        nobody is censored.
    start
        Column with the start of each row's interval at risk. Gaps between intervals are time not at risk.
    terminal
        Yes-or-no column that marks death on a subject's last row.
    weights
        Column of sampling weights.
    missing
        What a missing value does: raise (an error), or drop (the subject).
    entry
        Column with the date on which follow-up starts. The time columns then hold dates.
    time_unit
        The unit of time, for labels. With dates: hours, days (the default), weeks, months or years.
    date_format
        How dates are written, such as %d/%m/%Y. Needed where day and month could be swapped.

    Examples
    --------
    >>> bladder = cs.datasets.bladder()
    >>> cs.pseudo_observations(bladder, id="id", time="months", event="recurrence", horizon=[12, 24]).shape
    (86, 2)
    """
    refuse_cause_columns("pseudo_observations", event)
    refuse_imputation("pseudo_observations", data, missing)
    data = as_pandas(data)
    Table.of(data).refuse_stack("pseudo_observations")
    history, _ = read_history(data, Columns.of(locals()), None, horizon)
    horizons, sample, counting = clock.horizons(horizon), history.sample, CountingProcesses.of(history)
    check_reach(horizons[-1], sample, history.followed, history.ended_by_death, {"in the data": slice(None)})
    check_influence_size(len(sample), len(horizons))
    event_weights = EventWeights.ones(counting.times, horizons)
    values = MarginalMean(counting, sample.weights).pseudo_observations(event_weights, sample.weights.min())
    return sample.in_user_order(values, pd.Index(horizons, name="time"))


def answer(request: Request) -> MeanCountResult:
    """Read the event history, fit its models, estimate each arm's mean count, and contrast the arms."""
    methods, uncertainty = request.methods, request.uncertainty
    history, baseline = read_history(request.data, request.columns, request.adjustment, request.horizon)
    assert baseline is not None
    note("counted_as_events", counted(request.columns.event, history.causes), causes=history.causes)
    checks.review_ends(history)
    horizons = _default_horizons(history, baseline) if request.horizon is None else clock.horizons(request.horizon)
    checks.check_horizons(history, baseline, horizons, methods)
    checks.check_models(request.models, methods, history, baseline)

    estimator = assemble(request.models, methods, history, baseline, horizons)
    doubly_robust = "dr_pseudo" if estimator.observation is None else "dr_rate"
    variances = choose_variances(uncertainty.variance, methods, estimator.traits, doubly_robust)
    plan = Plan.of(uncertainty, variances, history.sample, max(estimator.folds.values()), baseline.arm)
    estimates, fits = infer(estimator, history.sample, plan, partial(arm_contrasts, arms=baseline.arms.count))
    estimates |= {one: allow_for_large_weights(estimates[one]) for one in methods if estimator.uses_censoring(one)}

    weighting = checks.review_weights(estimator, fits, methods, request.models.trim)
    if methods != ("unadjusted",):
        review_closure(baseline.frame, history.followed, history.ended_by_death, horizons[-1])
    supports = {method: checks.method_support(estimator, fits, method, horizons) for method in methods}
    table, estimates = tabulate(comparison_keys(None, horizons, baseline.arms), estimates, uncertainty.level, supports)
    note_ratios(table)
    checks.review_times(estimator, table)
    note_unadjusted(methods, weighting.population)
    return MeanCountResult(
        _record=record(request),
        _sample=history.sample,
        _table=table,
        _estimates=estimates,
        _models=fits.for_users(),
        _weighting=weighting,
        _supports=supports,
        _estimator=estimator,
        _fits=fits,
        _plan=plan,
    )


def _default_horizons(history: EventHistory, baseline: Baseline) -> np.ndarray:
    """Ten even times, up to the last at which a tenth of every arm is still followed."""
    by_arm = [np.sort(history.followed[baseline.arm == arm]) for arm in range(baseline.arms.count)]
    last = min(times[-int(np.ceil(len(times) / 10))] for times in by_arm)
    return np.unique(rounding.onto_nearest(np.linspace(0, last, 11)[1:], np.unique(history.rows.stop)))
