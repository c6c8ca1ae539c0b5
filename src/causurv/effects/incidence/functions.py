"""The public functions `risk`, `time_lost` and `restricted_mean`."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Concatenate, ParamSpec

import numpy as np

from causurv.data import clock
from causurv.data.cohort import Cohort, read_cohort
from causurv.effects.call import Call, run, warn_if_flexible
from causurv.effects.hazard_model import censoring_model, outcome_models, review_censoring
from causurv.effects.horizons import check_events, check_reach, check_size, seen_in_both_arms
from causurv.effects.incidence.estimands import RESTRICTED_MEAN, RISK, TIME_LOST, Estimand
from causurv.effects.incidence.estimator import METHODS, Incidence, is_differentiable
from causurv.effects.incidence.result import IncidenceResult
from causurv.effects.incidence.timeline import Timeline, coarsen
from causurv.effects.keywords import documented
from causurv.effects.propensity import TreatmentModel
from causurv.errors import InputError, warn
from causurv.inference.estimate import arm_contrasts
from causurv.inference.pipeline import infer
from causurv.learners.presets import is_parametric
from causurv.results.curves import note_ratios
from causurv.results.table import row_keys, tabulate
from causurv.results.weighting import Weighting

P = ParamSpec("P")

_DOCSTRING = """{summary}

Methods are "aipw", which is right if either the outcome models or both the treatment and censoring
models are; "g_formula"; "ipw"; and "unadjusted", Aalen-Johansen by arm. All but the last assume that the
covariates hold every confounder and everything that links dropout to the outcome. A horizon past an
arm's follow-up is refused.

{{parameters}}

Examples
--------
>>> fit = cs.{name}(
...     cs.datasets.rotterdam(), time="days", event="event", censored="censored", treatment="hormon",
...     covariates="age + meno + size + grade + np.log(nodes) + np.log1p(pgr) + np.log1p(er)", horizon=1826,
... )
>>> round(float(fit.to_frame().query("term == 'difference'")["estimate"].iloc[-1]), 2)
{value}
"""


def _analyse(
    estimand: Estimand,
    data: Any,
    *,
    time: str,
    event: str,
    treatment: str,
    covariates: str | Sequence[str],
    horizon: float | Sequence[float] | np.ndarray,
    censored: Any = 0,
    treated: Any = None,
    method: str | Sequence[str] = "aipw",
    learners: str = "parametric",
    treatment_model: Any = None,
    outcome_model: Any = None,
    censoring_model: Any = None,
    per_arm: bool = False,
    features: Any = None,
    treatment_features: Any = None,
    folds: int | None = None,
    repeats: int = 1,
    trim: float = 0.01,
    id: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    variance: str | None = None,
    resamples: int = 200,
    level: float = 0.95,
    max_times: int | None = 2000,
    missing: str = "raise",
    entry: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = -1,
    progress: bool | None = None,
) -> IncidenceResult:
    arguments = dict(locals())
    return run(partial(_build, arguments.pop("estimand")), estimand.name, arguments, METHODS)


def _build(estimand: Estimand, call: Call) -> IncidenceResult:
    horizons = clock.horizons(call["horizon"])
    exact = read_cohort(call.arguments, call.formulas("treatment_model", "outcome_model", "censoring_model"))
    check_reach(horizons[-1], exact.sample, exact.time, exact.cause >= 0, exact.baseline.by_arm())
    check_events(exact.time[exact.cause >= 0], horizons[-1])
    causes = exact.causes if estimand.by_cause else None
    check_size(len(exact.time), 4 * len(exact.causes) * len(horizons) * len(call.methods))
    cohort = coarsen(exact, horizons, call["max_times"])
    sample, timeline = cohort.sample, Timeline.of(cohort, horizons, estimand.integrated)
    if cohort is not exact:
        call.notes.append(f"Times were grouped on a grid of {len(timeline.axis.times):,}; max_times=None is exact.")

    treatment = TreatmentModel.of(call, sample, cohort.baseline)
    outcomes = outcome_models(call, cohort, call.preset.hazard, per_arm=call["per_arm"])
    outcomes = [model.with_free_treatment() for model in outcomes]
    censoring = censoring_model(call, cohort)
    folds = call.folds(sample, [treatment.learner, *(model.learner for model in (*outcomes, censoring))])
    estimator = Incidence(estimand, cohort, timeline, treatment, outcomes, censoring, folds, call.seed)
    plan = call.plan(sample, {method: _variance(call, estimator, method) for method in call.methods}, folds)
    estimates, fits = infer(estimator, sample, plan, arm_contrasts)

    models: dict[str, Any] = {}
    weighting = Weighting(cohort.baseline, exact.time)
    if fits.propensity is not None:
        fits.propensity.review(call, sample.weights)
        review_censoring(call, floored := fits.uncensored < call.floor)
        clipped, uncensored = int(fits.propensity.clipped.sum()), np.maximum(fits.uncensored, call.floor)
        weighting = Weighting(
            cohort.baseline, exact.time, fits.propensity.values, clipped, uncensored, int(floored.sum())
        )
        models = fits.propensity.for_users()
    if fits.outcomes:
        models["outcome"] = {cause: fitted.for_users() for cause, fitted in zip(cohort.causes, fits.outcomes)}
    if fits.censoring is not None:
        models["censoring"] = fits.censoring.for_users()
    keys = row_keys(causes, horizons)
    table, estimates = tabulate(keys, estimates, call["level"], _has_ratio(exact, horizons, estimand))
    note_ratios(call.notes, table)
    _check_range(table, estimand)
    return IncidenceResult(
        _record=call.record(),
        _sample=sample,
        _table=table,
        _estimates=estimates,
        _models=models,
        _weighting=weighting,
        _estimator=estimator,
        _fits=fits,
        _regression=call.preset.regression,
    )


def _variance(call: Call, estimator: Incidence, method: str) -> str:
    learners = {"g_formula": [model.learner for model in estimator.outcomes]}.get(method, [])
    if method == "ipw":
        learners = [estimator.treatment.learner, estimator.censoring.learner]
        fixed = learners[0] is not None and not is_parametric(learners[0])
        if call["variance"] != "bootstrap" and (fixed or not is_differentiable(estimator.censoring)):
            call.notes.append("The standard errors of ipw take the weights from these learners as known.")
    warn_if_flexible(method, learners, "aipw")
    if estimator.has_influence(method):
        return str(call["variance"] or "influence")
    if call["variance"] == "influence":
        raise InputError(
            "g_formula has an influence function only with unpenalised Cox outcome models. Use "
            "variance='bootstrap', or method='aipw'."
        )
    return "bootstrap"


def _has_ratio(cohort: Cohort, horizons: np.ndarray, estimand: Estimand) -> np.ndarray:
    """For each cause and horizon, whether both arms have had such an event. Warns if never."""

    def seen(own: np.ndarray, event: str) -> float:
        return seen_in_both_arms(cohort.time[own], cohort.baseline.arm[own], horizons, cohort.baseline.arms, event)

    if not estimand.by_cause:
        seen(cohort.cause >= 0, "an event")
        return np.ones(len(horizons), dtype=bool)
    by = np.array([[seen(cohort.cause == place, f"the event {cause!r}")] for place, cause in enumerate(cohort.causes)])
    return np.asarray(by < horizons if estimand.integrated else by <= horizons).ravel()


def _check_range(table: Any, estimand: Estimand) -> None:
    arms = table[table["term"].isin(["control", "treated"])]
    share = arms["estimate"].to_numpy() / (np.maximum(arms["time"].to_numpy(), 1e-300) if estimand.integrated else 1)
    if (np.abs(share - 0.5) > 0.505).any():
        warn(
            f"An arm's estimated {estimand.noun} is outside its possible range, which large weights can cause. "
            "Check diagnostics(), and try an earlier horizon or a larger trim."
        )


def _public(
    function: Callable[Concatenate[Estimand, P], IncidenceResult], estimand: Estimand, summary: str, value: float
) -> Callable[P, IncidenceResult]:
    """Make the function of one estimand, with the shared signature."""

    def analysis(*arguments: P.args, **keywords: P.kwargs) -> IncidenceResult:
        signature.bind(*arguments, **keywords)
        return function(estimand, *arguments, **keywords)

    signature = inspect.signature(partial(function, estimand))
    vars(analysis)["__signature__"] = signature
    analysis.__name__ = analysis.__qualname__ = estimand.name
    analysis.__doc__ = _DOCSTRING.format(summary=summary, name=estimand.name, value=value)
    return documented(analysis)


risk = _public(_analyse, RISK, "How treatment changes the chance of each cause by a horizon.", -0.12)
time_lost = _public(_analyse, TIME_LOST, "How much time each cause takes away before a horizon, and for whom.", -185.28)
restricted_mean = _public(
    _analyse, RESTRICTED_MEAN, "How much event-free time treatment adds before a horizon.", 190.28
)
