"""The public function `hazard_ratio`, and `answer`, which is its method step by step."""

from collections.abc import Sequence

import numpy as np

from causurv.data.columns import clock
from causurv.data.shapes.cohort import read_cohort
from causurv.effects.frame import record, run
from causurv.effects.hazard_ratio import checks
from causurv.effects.hazard_ratio.estimator import VARIANCES, HazardRatioEstimator, default_horizon
from causurv.effects.hazard_ratio.result import HazardRatioResult, ratio_tables
from causurv.effects.risk.checks import check_horizons, review_weights
from causurv.effects.risk.estimands import RISK
from causurv.effects.risk.estimator import METHODS, assemble
from causurv.inference.pipeline import Plan, infer
from causurv.inference.variances import choose_variances
from causurv.input_types import Censored, CensoringChoice, Data, FeatureInput, Label, OutcomeChoice, TreatmentChoice
from causurv.options import Request
from causurv.results.report.phrases import note_unadjusted
from causurv.runtime.signatures import checked_keywords


@checked_keywords
def hazard_ratio(
    data: Data,
    *,
    time: str,
    event: str | Sequence[str],
    treatment: str,
    covariates: str | Sequence[str],
    horizon: float | None = None,
    kind: str = "cause_specific",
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
) -> HazardRatioResult:
    """What hazard ratio a trial of these subjects would report.

    The marginal ratio solves Cox's equation on the risk curves of `risk`, whose methods and assumptions it shares.
    Where hazards are not proportional it is an average over time. The errors of "g_formula" and "ipw" are
    bootstrapped.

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
        The time up to which the ratio is averaged. Default: the last at which every arm has a tenth of its subjects
        at risk, and at least ten.
    kind
        With competing risks, which hazard is compared: cause_specific, or subdistribution.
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
        Where standard errors come from: influence or bootstrap. Default: the influence function, for each method
        that has one.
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
    >>> fit = cs.hazard_ratio(
    ...     cs.datasets.rotterdam(), time="days", event="event", censored="censored", treatment="hormon",
    ...     covariates=["age", "meno", "nodes"], horizon=1826,
    ... )
    >>> fit.to_frame()["term"].tolist()
    ['ratio', 'ratio']
    """
    return run(answer, Request.of("hazard_ratio", locals(), METHODS, VARIANCES))


def answer(request: Request) -> HazardRatioResult:
    """Read the cohort, fit the models of `risk`, solve Cox's equation on its curves, and warn of what is doubtful."""
    methods, uncertainty = request.methods, request.uncertainty
    cohort = read_cohort(request.data, request.columns, request.adjustment, request.horizon)
    horizon = default_horizon(cohort) if request.horizon is None else clock.horizon(request.horizon)
    check_horizons(cohort, np.array([horizon]), len(methods))

    risks = assemble(RISK, cohort, np.array([horizon]), request.models, methods, sandwich=False)
    estimator = HazardRatioEstimator.of(risks, request.models.kind)
    checks.check_targets(cohort, horizon, estimator.targets, len(methods))
    variances = choose_variances(uncertainty.variance, methods, estimator.traits, "aipw")
    plan = Plan.of(uncertainty, variances, cohort.sample, estimator.folds, cohort.baseline.arm)
    logs, fits = infer(estimator, cohort.sample, plan)
    table, estimates, periods, pairs = ratio_tables(cohort, estimator.targets, logs, uncertainty.level)

    weighting = review_weights(estimator, fits, cohort, request.models.trim)
    checks.review_times(estimator, cohort, horizon, logs[methods[0]])
    checks.review_roots(cohort, estimator.targets, logs)
    note_unadjusted(methods, weighting.population)
    return HazardRatioResult(
        _record=record(request),
        _sample=cohort.sample,
        _table=table,
        _estimates=estimates,
        _models=fits.for_users(cohort.causes),
        _weighting=weighting,
        _cohort=cohort,
        _subdistribution=estimator.subdistribution,
        _periods=periods,
        _pairs=pairs,
        _estimator=risks,
        _fits=fits,
    )
