"""The public function `treatment_timing`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from causurv.data.visits import Visits, read_visits
from causurv.effects.call import Call, run
from causurv.effects.hazard_model import review_censoring
from causurv.effects.keywords import documented
from causurv.effects.timing.decisions import Continuous, Discrete
from causurv.effects.timing.diagnostics import diagnose
from causurv.effects.timing.dropout import Dropout
from causurv.effects.timing.equation import System
from causurv.effects.timing.estimator import METHODS, Timing, clock_of
from causurv.effects.timing.result import TreatmentTimingResult
from causurv.errors import InputError, count, warn
from causurv.inference.pipeline import infer
from causurv.results.table import row_keys, tabulate

_FORMULAS = ("effect", "treatment_model", "outcome_model", "censoring_model", "timing_model")


@documented
def treatment_timing(
    data: Any,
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
    trim: float = 0.01,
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

    The data has a row per visit, from a baseline visit at time 0. Starting at time `start` adds
    psi' effect(start, covariates at start) (horizon - start) to the outcome. Formulas may use `start` for
    the present time, `visits`, `since_visit`, and in the censoring model `treated`. The methods
    "efficient" and "weighted" are right if the treatment model or the outcome model is, "preliminary"
    needs the first, and "discrete" is for decisions on a schedule. With dropout, all need the censoring
    model. The default variance is the bootstrap.

    {parameters}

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
    return run(_build, "treatment_timing", dict(locals()), METHODS)


def _build(call: Call) -> TreatmentTimingResult:
    for keyword in _FORMULAS:
        if not isinstance(call[keyword], str) and (call[keyword] is not None or keyword == "effect"):
            raise InputError(f"In treatment_timing, {keyword} must be a formula, not a {type(call[keyword]).__name__}.")
    visits = read_visits(call.arguments, call.formulas(*_FORMULAS))
    _review(call, visits)
    systems = {
        clock: System.of(visits, Discrete.of(visits, call["steps"]) if clock == "discrete" else Continuous.of(visits))
        for clock in dict.fromkeys(map(clock_of, call.methods))
    }
    dropout = None if visits.completed.all() else Dropout.of(visits, call.floor)
    estimator = Timing(visits, systems, dropout)
    plan = call.plan(visits.sample, dict.fromkeys(call.methods, call["variance"] or "bootstrap"))
    with_slopes, fits = infer(estimator, visits.sample, plan)

    names = next(iter(systems.values())).effect.names
    models = {
        "treatment" if place == 0 else f"treatment_{clock}": one.model
        for place, (clock, one) in enumerate(fits.starting.items())
    }
    if fits.staying is not None:
        review_censoring(call, fits.staying.floored[visits.completed])
        models["censoring"] = fits.staying.fitted.model
    estimates = {method: one.select(np.arange(len(names))) for method, one in with_slopes.items()}
    table, estimates = tabulate(row_keys(None, None, names), estimates, call["level"])
    return TreatmentTimingResult(
        _record=call.record(),
        _sample=visits.sample,
        _table=table,
        _estimates=estimates,
        _models=models,
        _visits=visits,
        _encoders={clock: system.encoder for clock, system in systems.items()},
        _with_slopes=with_slopes,
        _checks=diagnose(estimator, fits, clock_of(call.methods[0])),
    )


def _review(call: Call, visits: Visits) -> None:
    """Say what was done to the visits, and warn where the method does not suit them."""
    if visits.carried:
        call.notes.append(f"Carried forward {count(visits.carried, 'missing measurement')} from the visit before.")
    if visits.ignored:
        call.notes.append(f"Ignored {count(visits.ignored, 'visit')} after the end of follow-up.")
    if call["steps"] is not None and "discrete" not in call.methods:
        raise InputError("steps is for method='discrete'. Leave it out, or add that method.")
    later = np.isfinite(visits.started) & (visits.started > 0)
    started = visits.started[later]
    if call["steps"] is not None:
        position = started / visits.horizon * call["steps"]
        if (np.abs(position - position.round()) > 1e-9).any():
            warn("The discrete method rounds start times up to its steps, which biases it. Report 'efficient' instead.")
    if later.any() and call.methods != ("discrete",):
        at_visit = visits.time[visits.at(visits.started)][later] == started
        ordered = np.sort(visits.time)
        seen = np.searchsorted(ordered, started, "right") - np.searchsorted(ordered, started)
        followed = len(visits.end) - np.searchsorted(np.sort(visits.end), started)
        if (at_visit & (seen < followed / 4)).mean() > 0.5:
            warn(
                "Most treatment starts at a subject's own irregular visit, so starters have fresher measurements "
                "than those they are compared with, which can bias the continuous-time methods. If treatment "
                "starts only at visits, use method='discrete'."
            )
