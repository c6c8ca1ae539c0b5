"""The public functions `risk`, `time_lost` and `restricted_mean`, and `answer`, which is their method step by step."""

from collections.abc import Sequence
from functools import partial

from causurv.data.columns import clock
from causurv.data.shapes.cohort import read_cohort
from causurv.effects.frame import record, run
from causurv.effects.risk import checks
from causurv.effects.risk.estimands import RESTRICTED_MEAN, RISK, TIME_LOST, Estimand
from causurv.effects.risk.estimator import METHODS, VARIANCES, assemble
from causurv.effects.risk.result import IncidenceResult
from causurv.inference.estimate import arm_contrasts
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
from causurv.learners.presets import preset
from causurv.options import Request
from causurv.results.report.phrases import note_unadjusted
from causurv.results.table import comparison_keys, tabulate
from causurv.runtime.signatures import checked_keywords


@checked_keywords
def risk(
    data: Data,
    *,
    time: str,
    event: str | Sequence[str],
    treatment: str,
    covariates: str | Sequence[str],
    horizon: Times,
    censored: Censored = 0,
    treated: Label = None,
    reference: Label = None,
    population: Label = "all",
    method: str | Sequence[str] = "aipw",
    learners: str = "parametric",
    treatment_model: TreatmentChoice = None,
    outcome_model: OutcomeChoice = None,
    censoring_model: CensoringChoice = None,
    per_arm: bool = False,
    features: FeatureInput | None = None,
    treatment_features: FeatureInput | None = None,
    folds: int | None = None,
    repeats: int = 1,
    trim: float | None = None,
    id: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    variance: str | None = None,
    resamples: int = 200,
    level: float = 0.95,
    max_times: int | None = 2000,
    missing: str = "raise",
    imputations: int = 20,
    entry: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = -1,
    progress: bool | None = None,
) -> IncidenceResult:
    """How treatment changes the chance of each cause by a horizon.

    Methods are "aipw", which is right if either the outcome models or both the treatment and censoring
    models are; "g_formula"; "ipw"; and "unadjusted", Aalen-Johansen by arm. All but the last assume that the
    covariates hold every confounder and everything that links dropout to the outcome. A horizon past an
    arm's follow-up is refused.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table, or the path of a file; or a list of completed tables from multiple
        imputation, whose results are pooled. Never modified.
    time
        Column with the time since the start of follow-up.
    event
        Column that says what happened at that time. Its values label the causes. Or a list of 0/1 columns, one for
        each cause.
    treatment
        Column with the arms.
    covariates
        Confounders: a list of columns, which may be empty, or the right-hand side of a formula.
    horizon
        The time, or times, by which the effect is measured.
    censored
        The value of the event column that means no event, or a list of them, with NaN for an empty cell; None if
        nobody is censored.
    treated
        The treated level. Inferred only for 0/1, true/false and yes/no.
    reference
        The control arm, against which the others are compared. Required with three or more arms.
    population
        Whom the effect is for: all, treated, control, overlap, or an arm's label.
    method
        aipw, g_formula, ipw or unadjusted; or several, which share their fitted models.
    learners
        The preset behind models that are not given: parametric, lasso, forest or stack.
    treatment_model
        The model of each arm's probability: a formula or, in Python, a learner or known probabilities. With three
        or more arms those are a dict or a table by label.
    outcome_model
        The model of each cause's hazard: a formula or, in Python, a hazard learner or a dict of either by cause.
    censoring_model
        The model of the hazard of censoring: a formula, taken as written, or in Python a hazard learner. Default:
        the preset's, on the treatment and the covariates.
    per_arm
        Fit the outcome models in each arm, instead of with the treatment as a covariate.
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
    id
        Column that identifies subjects.
    weights
        Column of sampling weights.
    cluster
        Column of cluster labels, for subjects who are not independent.
    variance
        Where standard errors come from: influence (the default), bootstrap, or sandwich, with which those of aipw
        also allow for the fitting of its models.
    resamples
        The number of bootstrap resamples.
    level
        The coverage of intervals and bands.
    max_times
        Exact up to this many distinct times; above it a grid may be used. None is always exact.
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
    >>> fit = cs.risk(
    ...     cs.datasets.rotterdam(), time="days", event="event", censored="censored", treatment="hormon",
    ...     covariates="age + meno + size + grade + np.log(nodes) + np.log1p(pgr) + np.log1p(er)", horizon=1826,
    ... )
    >>> round(float(fit.to_frame().query("term == 'difference'")["estimate"].iloc[-1]), 2)
    -0.12
    """
    return run(partial(answer, RISK), Request.of("risk", locals(), METHODS, VARIANCES))


@checked_keywords
def time_lost(
    data: Data,
    *,
    time: str,
    event: str | Sequence[str],
    treatment: str,
    covariates: str | Sequence[str],
    horizon: Times,
    censored: Censored = 0,
    treated: Label = None,
    reference: Label = None,
    population: Label = "all",
    method: str | Sequence[str] = "aipw",
    learners: str = "parametric",
    treatment_model: TreatmentChoice = None,
    outcome_model: OutcomeChoice = None,
    censoring_model: CensoringChoice = None,
    per_arm: bool = False,
    features: FeatureInput | None = None,
    treatment_features: FeatureInput | None = None,
    folds: int | None = None,
    repeats: int = 1,
    trim: float | None = None,
    id: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    variance: str | None = None,
    resamples: int = 200,
    level: float = 0.95,
    max_times: int | None = 2000,
    missing: str = "raise",
    imputations: int = 20,
    entry: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = -1,
    progress: bool | None = None,
) -> IncidenceResult:
    """How much time each cause takes away before a horizon, and for whom.

    Methods are "aipw", which is right if either the outcome models or both the treatment and censoring
    models are; "g_formula"; "ipw"; and "unadjusted", Aalen-Johansen by arm. All but the last assume that the
    covariates hold every confounder and everything that links dropout to the outcome. A horizon past an
    arm's follow-up is refused.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table, or the path of a file; or a list of completed tables from multiple
        imputation, whose results are pooled. Never modified.
    time
        Column with the time since the start of follow-up.
    event
        Column that says what happened at that time. Its values label the causes. Or a list of 0/1 columns, one for
        each cause.
    treatment
        Column with the arms.
    covariates
        Confounders: a list of columns, which may be empty, or the right-hand side of a formula.
    horizon
        The time, or times, by which the effect is measured.
    censored
        The value of the event column that means no event, or a list of them, with NaN for an empty cell; None if
        nobody is censored.
    treated
        The treated level. Inferred only for 0/1, true/false and yes/no.
    reference
        The control arm, against which the others are compared. Required with three or more arms.
    population
        Whom the effect is for: all, treated, control, overlap, or an arm's label.
    method
        aipw, g_formula, ipw or unadjusted; or several, which share their fitted models.
    learners
        The preset behind models that are not given: parametric, lasso, forest or stack.
    treatment_model
        The model of each arm's probability: a formula or, in Python, a learner or known probabilities. With three
        or more arms those are a dict or a table by label.
    outcome_model
        The model of each cause's hazard: a formula or, in Python, a hazard learner or a dict of either by cause.
    censoring_model
        The model of the hazard of censoring: a formula, taken as written, or in Python a hazard learner. Default:
        the preset's, on the treatment and the covariates.
    per_arm
        Fit the outcome models in each arm, instead of with the treatment as a covariate.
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
    id
        Column that identifies subjects.
    weights
        Column of sampling weights.
    cluster
        Column of cluster labels, for subjects who are not independent.
    variance
        Where standard errors come from: influence (the default), bootstrap, or sandwich, with which those of aipw
        also allow for the fitting of its models.
    resamples
        The number of bootstrap resamples.
    level
        The coverage of intervals and bands.
    max_times
        Exact up to this many distinct times; above it a grid may be used. None is always exact.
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
    >>> fit = cs.time_lost(
    ...     cs.datasets.rotterdam(), time="days", event="event", censored="censored", treatment="hormon",
    ...     covariates="age + meno + size + grade + np.log(nodes) + np.log1p(pgr) + np.log1p(er)", horizon=1826,
    ... )
    >>> round(float(fit.to_frame().query("term == 'difference'")["estimate"].iloc[-1]), 2)
    -185.28
    """
    return run(partial(answer, TIME_LOST), Request.of("time_lost", locals(), METHODS, VARIANCES))


@checked_keywords
def restricted_mean(
    data: Data,
    *,
    time: str,
    event: str | Sequence[str],
    treatment: str,
    covariates: str | Sequence[str],
    horizon: Times,
    censored: Censored = 0,
    treated: Label = None,
    reference: Label = None,
    population: Label = "all",
    method: str | Sequence[str] = "aipw",
    learners: str = "parametric",
    treatment_model: TreatmentChoice = None,
    outcome_model: OutcomeChoice = None,
    censoring_model: CensoringChoice = None,
    per_arm: bool = False,
    features: FeatureInput | None = None,
    treatment_features: FeatureInput | None = None,
    folds: int | None = None,
    repeats: int = 1,
    trim: float | None = None,
    id: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    variance: str | None = None,
    resamples: int = 200,
    level: float = 0.95,
    max_times: int | None = 2000,
    missing: str = "raise",
    imputations: int = 20,
    entry: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = -1,
    progress: bool | None = None,
) -> IncidenceResult:
    """How much event-free time treatment adds before a horizon.

    Methods are "aipw", which is right if either the outcome models or both the treatment and censoring
    models are; "g_formula"; "ipw"; and "unadjusted", Aalen-Johansen by arm. All but the last assume that the
    covariates hold every confounder and everything that links dropout to the outcome. A horizon past an
    arm's follow-up is refused.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table, or the path of a file; or a list of completed tables from multiple
        imputation, whose results are pooled. Never modified.
    time
        Column with the time since the start of follow-up.
    event
        Column that says what happened at that time. Its values label the causes. Or a list of 0/1 columns, one for
        each cause.
    treatment
        Column with the arms.
    covariates
        Confounders: a list of columns, which may be empty, or the right-hand side of a formula.
    horizon
        The time, or times, by which the effect is measured.
    censored
        The value of the event column that means no event, or a list of them, with NaN for an empty cell; None if
        nobody is censored.
    treated
        The treated level. Inferred only for 0/1, true/false and yes/no.
    reference
        The control arm, against which the others are compared. Required with three or more arms.
    population
        Whom the effect is for: all, treated, control, overlap, or an arm's label.
    method
        aipw, g_formula, ipw or unadjusted; or several, which share their fitted models.
    learners
        The preset behind models that are not given: parametric, lasso, forest or stack.
    treatment_model
        The model of each arm's probability: a formula or, in Python, a learner or known probabilities. With three
        or more arms those are a dict or a table by label.
    outcome_model
        The model of each cause's hazard: a formula or, in Python, a hazard learner or a dict of either by cause.
    censoring_model
        The model of the hazard of censoring: a formula, taken as written, or in Python a hazard learner. Default:
        the preset's, on the treatment and the covariates.
    per_arm
        Fit the outcome models in each arm, instead of with the treatment as a covariate.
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
    id
        Column that identifies subjects.
    weights
        Column of sampling weights.
    cluster
        Column of cluster labels, for subjects who are not independent.
    variance
        Where standard errors come from: influence (the default), bootstrap, or sandwich, with which those of aipw
        also allow for the fitting of its models.
    resamples
        The number of bootstrap resamples.
    level
        The coverage of intervals and bands.
    max_times
        Exact up to this many distinct times; above it a grid may be used. None is always exact.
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
    >>> fit = cs.restricted_mean(
    ...     cs.datasets.rotterdam(), time="days", event="event", censored="censored", treatment="hormon",
    ...     covariates="age + meno + size + grade + np.log(nodes) + np.log1p(pgr) + np.log1p(er)", horizon=1826,
    ... )
    >>> round(float(fit.to_frame().query("term == 'difference'")["estimate"].iloc[-1]), 2)
    190.28
    """
    return run(partial(answer, RESTRICTED_MEAN), Request.of("restricted_mean", locals(), METHODS, VARIANCES))


def answer(estimand: Estimand, request: Request) -> IncidenceResult:
    """Read the cohort, estimate each arm by each method, tabulate their contrasts, and warn of what is doubtful."""
    methods, uncertainty, horizons = request.methods, request.uncertainty, clock.horizons(request.horizon)
    cohort = read_cohort(request.data, request.columns, request.adjustment, request.horizon)
    sample, baseline = cohort.sample, cohort.baseline
    checks.check_horizons(cohort, horizons, len(methods))
    checks.note_events(estimand, cohort, request.columns.event)

    estimator = assemble(estimand, cohort, horizons, request.models, methods, uncertainty.variance == "sandwich")
    checks.check_sandwich(estimator, methods)
    variances = choose_variances(uncertainty.variance, methods, estimator.traits, "aipw")
    plan = Plan.of(uncertainty, variances, sample, estimator.folds, baseline.arm)
    contrast = partial(arm_contrasts, arms=baseline.arms.count)
    estimates, fits = infer(estimator, sample, plan, contrast, lean=estimator.is_large)

    supports = {method: estimand.support(cohort, horizons, fits.weights(sample, method)) for method in methods}
    keys = comparison_keys(cohort.causes if estimand.by_cause else None, horizons, baseline.arms)
    table, estimates = tabulate(keys, estimates, uncertainty.level, supports)

    weighting = checks.review_weights(estimator, fits, cohort, request.models.trim)
    checks.review_estimates(table, estimand, cohort, horizons, supports[methods[0]])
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
