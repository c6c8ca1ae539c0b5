"""The public function `hazard_difference`, and `answer`, which is its method step by step."""

from collections.abc import Sequence

from causurv.data.shapes.cohort import read_cohort
from causurv.effects.frame import record, run
from causurv.effects.hazard_difference.estimator import METHODS
from causurv.effects.hazard_difference.pairs import PairRemarks, all_models, assemble_pairs, with_unseen_events
from causurv.effects.hazard_difference.result import HazardDifferenceResult
from causurv.inference.pipeline import Plan, infer
from causurv.input_types import Censored, CensoringChoice, Data, FeatureInput, Label, OutcomeChoice, TreatmentChoice
from causurv.options import Request
from causurv.remarks import collect
from causurv.results.table import tabulate
from causurv.runtime.signatures import checked_keywords


@checked_keywords
def hazard_difference(
    data: Data,
    *,
    time: str,
    event: str | Sequence[str],
    treatment: str,
    covariates: str | Sequence[str],
    horizon: float | None = None,
    censored: Censored = 0,
    treated: Label = None,
    reference: Label = None,
    method: str | Sequence[str] = "balanced",
    learners: str = "parametric",
    treatment_model: TreatmentChoice = None,
    outcome_model: OutcomeChoice = None,
    censoring_model: CensoringChoice = None,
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
) -> HazardDifferenceResult:
    """By how much treatment shifts each cause's hazard, in events per person and unit of time.

    The shift is taken to be the same at all times and for all subjects; `plot()` checks the first. The
    doubly robust methods are "balanced", "risk_set" and "orthogonal", and the comparators "regression",
    "ipw" and "unadjusted".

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
        The time at which follow-up is cut. Default: the last at which both arms are at risk.
    censored
        The value of the event column that means no event, or a list of them, with NaN for an empty cell; None if
        nobody is censored.
    treated
        The treated level. Inferred only for 0/1, true/false and yes/no.
    reference
        The control arm, against which the others are compared. Required with three or more arms.
    method
        balanced, risk_set, orthogonal, regression, ipw or unadjusted; or several, which share their fitted models.
    learners
        The preset behind models that are not given: parametric, lasso, forest or stack.
    treatment_model
        The model of each arm's probability: a formula or, in Python, a learner or known probabilities. With three
        or more arms those are a dict or a table by label.
    outcome_model
        The model of each cause's hazard: a formula or, in Python, a hazard learner or a dict of either by cause.
    censoring_model
        The model of the hazard of censoring: True for the preset's, a formula, taken as written, or in Python a
        hazard learner. Default: none, so censoring must not depend on treatment, given the covariates.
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
        Where standard errors come from: influence (the default), bootstrap, or for the doubly robust methods
        martingale.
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
    >>> fit = cs.hazard_difference(
    ...     cs.datasets.rotterdam(), time="days", event="event", censored="censored", treatment="hormon",
    ...     covariates="age + meno + size + grade + np.log(nodes) + np.log1p(pgr) + np.log1p(er)", horizon=1826,
    ... )
    >>> round(float(fit.to_frame()["estimate"].iloc[-1]) * 365.25, 2)  # recurrences per person-year
    -0.07
    """
    return run(answer, Request.of("hazard_difference", locals(), METHODS, ("influence", "martingale", "bootstrap")))


def answer(request: Request) -> HazardDifferenceResult:
    """Read the cohort, pair each arm with the reference, solve each method's equation, and say what is doubtful."""
    methods, uncertainty = request.methods, request.uncertainty
    with collect() as about_data:
        cohort = read_cohort(request.data, request.columns, request.adjustment, request.horizon)
    pairs, variances = assemble_pairs(cohort, request, PairRemarks(cohort.baseline.arms, about_data))

    folds = max(one.folds for one in pairs.estimators)
    plan = Plan.of(uncertainty, variances, cohort.sample, folds, cohort.baseline.arm)
    estimates, fits = infer(pairs, cohort.sample, plan)
    table, estimates = tabulate(pairs.keys(), estimates, uncertainty.level)

    comparisons = pairs.review(fits, estimates[methods[0]], request)
    return HazardDifferenceResult(
        _record=record(request),
        _sample=cohort.sample,
        _table=with_unseen_events(table, [comparisons], uncertainty.level),
        _estimates=estimates,
        _models=all_models(comparisons),
        _weighting=comparisons[0].weighting,
        _estimator=pairs.estimators[0],
        _fits=fits[0],
        _further=tuple(comparisons[1:]),
    )
