"""The public function `treatment_timing`, and `answer`, which is its method step by step."""

from collections.abc import Sequence

import numpy as np

from causurv.data.columns import clock
from causurv.data.shapes.visits import read_visits
from causurv.data.table import refuse_imputation
from causurv.effects.frame import record, run
from causurv.effects.treatment_timing import checks
from causurv.effects.treatment_timing.estimator import METHODS, assemble, time_scale
from causurv.effects.treatment_timing.result import TreatmentTimingResult
from causurv.inference.pipeline import Plan, infer
from causurv.input_types import Data
from causurv.options import Request
from causurv.results.table import row_keys, tabulate
from causurv.runtime.signatures import checked_keywords


@checked_keywords
def treatment_timing(
    data: Data,
    *,
    id: str,
    time: str,
    treatment_time: str,
    outcome: str,
    covariates: str | Sequence[str],
    horizon: float,
    end: str | None = None,
    effect: str = "1 + start",
    method: str | Sequence[str] = "efficient",
    treatment_model: str | None = None,
    outcome_model: str | None = None,
    censoring_model: str | None = None,
    timing_model: str | None = None,
    steps: int | None = None,
    trim: float | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    variance: str | None = None,
    resamples: int = 200,
    level: float = 0.95,
    missing: str = "raise",
    entry: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = -1,
    progress: bool | None = None,
) -> TreatmentTimingResult:
    """What starting treatment earlier does to an outcome measured at the horizon.

    The data has a row per visit, and a subject can start from its first. Starting at time `start` adds
    psi' effect(start, covariates at start) (horizon - start) to the outcome. Formulas may use `start` for
    the present time, `visits` and `since_visit` for the number of earlier visits and the time since the
    last of them, and in the censoring model `treated`. The methods
    "efficient" and "weighted" are right if the treatment model or the outcome model is, "preliminary"
    needs the first, and "discrete" is for decisions on a schedule. With dropout, all need the censoring
    model.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table, or the path of a file. Never modified.
    id
        Column that identifies subjects.
    time
        Column with the time of each visit, since the start of follow-up.
    treatment_time
        Column with the time at which treatment started; empty or infinite if never.
    outcome
        Column with the outcome at the horizon; empty after dropout.
    covariates
        Confounders: a list of columns, which may be empty, or the right-hand side of a formula.
    horizon
        The time at which the outcome is measured.
    end
        Column with the end of follow-up. Default: the horizon.
    effect
        Formula of the effect per unit of time on treatment, in start and the covariates at start.
    method
        efficient, weighted, preliminary or discrete; or several, which share their fitted models.
    treatment_model
        The model of starting treatment: a formula.
    outcome_model
        The linear model of the outcome had treatment never started: a formula.
    censoring_model
        The Cox model of dropping out: a formula, taken as written.
    timing_model
        The working model of the effect terms of those not yet treated: a formula.
    steps
        For the discrete method: the number of even intervals. Default: the visits themselves.
    trim
        The least chance of staying uncensored that a weight may use; 0 is off. Default: at most 0.01, and less in a
        large cohort.
    weights
        Column of sampling weights.
    cluster
        Column of cluster labels, for subjects who are not independent.
    variance
        Where standard errors come from: bootstrap (the default) or influence.
    resamples
        The number of bootstrap resamples.
    level
        The coverage of intervals and bands.
    missing
        What a value missing at the first visit does: raise (an error), or drop (the subject). A later measurement
        that is missing is carried forward.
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
    >>> visits = cs.simulation.simulate("yang-2", seed=1)
    >>> fit = cs.treatment_timing(
    ...     visits, id="id", time="time", treatment_time="started", outcome="y", end="end",
    ...     covariates=["fixed", "level"], horizon=2, variance="influence",
    ... )
    >>> fit.to_frame()["estimate"].round().tolist()
    [15.0, -1.0]
    """
    refuse_imputation("treatment_timing", data, missing)
    return run(answer, Request.of("treatment_timing", locals(), METHODS))


def answer(request: Request) -> TreatmentTimingResult:
    """Read the visits, model starting and dropout, and solve each method's estimating equation for the effect."""
    methods, models, uncertainty = request.methods, request.models, request.uncertainty
    checks.require_formulas(models)
    visits = read_visits(request.data, request.columns, request.adjustment, clock.horizon(request.horizon))
    checks.note_visits(visits)
    checks.review_start_times(visits, methods, models.steps)

    estimator = assemble(visits, methods, models)
    plan = Plan.of(uncertainty, dict.fromkeys(methods, uncertainty.variance or "bootstrap"), visits.sample)
    with_slopes, fits = infer(estimator, visits.sample, plan)  # psi, and then its slope in unmeasured confounding.

    terms = estimator.equations[time_scale(methods[0])].effect.names
    checks.review_fits(estimator, fits, len(terms), models.trim)
    estimates = {method: one.select(np.arange(len(terms))) for method, one in with_slopes.items()}
    table, estimates = tabulate(row_keys(None, None, terms), estimates, uncertainty.level)
    return TreatmentTimingResult(
        _record=record(request),
        _sample=visits.sample,
        _table=table,
        _estimates=estimates,
        _models=fits.for_users(),
        _visits=visits,
        _encoders={scale: one.encoder for scale, one in estimator.equations.items()},
        _with_slopes=with_slopes,
        _checks=checks.diagnose(estimator, fits, time_scale(methods[0])),
    )
