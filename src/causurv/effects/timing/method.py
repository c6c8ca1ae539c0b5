"""The method, from a request to its result."""

from collections.abc import Sequence

import numpy as np

from causurv.data.columns import clock
from causurv.data.shapes.visits import Visits, read_visits
from causurv.effects.frame import record
from causurv.effects.timing.decisions import Continuous, Discrete
from causurv.effects.timing.diagnostics import diagnose
from causurv.effects.timing.dropout import Dropout
from causurv.effects.timing.equation import System
from causurv.effects.timing.estimator import Fits, Timing, clock_of
from causurv.effects.timing.result import TreatmentTimingResult
from causurv.effects.timing.review import (
    note_visits,
    review_dropout,
    review_freshness,
    review_irregular_starts,
    review_starters,
    review_steps,
)
from causurv.errors import InputError
from causurv.inference.pipeline import Plan, infer
from causurv.nuisance.bounds import least_probability
from causurv.options import Models, Request
from causurv.results.table import row_keys, tabulate


def answer(request: Request) -> TreatmentTimingResult:
    """Read the visits, model starting and dropout, and solve each method's estimating equation for the effect."""
    methods, models, uncertainty = request.methods, request.models, request.uncertainty
    _require_formulas(models)
    visits = read_visits(request.data, request.columns, request.adjustment, clock.horizon(request.horizon))
    note_visits(visits)
    review_steps(visits, methods, models.steps)
    review_irregular_starts(visits, methods)

    estimator = _assemble(visits, methods, models)
    plan = Plan.of(uncertainty, dict.fromkeys(methods, uncertainty.variance or "bootstrap"), visits.sample)
    with_slopes, fits = infer(estimator, visits.sample, plan)

    for system in estimator.systems.values():
        review_freshness(visits, "treatment_model", system.decisions.rows.freshness)
    if estimator.dropout is not None:
        review_freshness(visits, "censoring_model", estimator.dropout.process.freshness)
    terms = estimator.systems[clock_of(methods[0])].effect.names
    review_starters(fits.weights[visits.completed & np.isfinite(visits.started)], len(terms))
    review_dropout(visits, fits.staying, models.trim)
    estimates = {method: one.select(np.arange(len(terms))) for method, one in with_slopes.items()}
    table, estimates = tabulate(row_keys(None, None, terms), estimates, uncertainty.level)
    return TreatmentTimingResult(
        _record=record(request),
        _sample=visits.sample,
        _table=table,
        _estimates=estimates,
        _models=_models_for_users(fits),
        _visits=visits,
        _encoders={kind: system.encoder for kind, system in estimator.systems.items()},
        _with_slopes=with_slopes,
        _checks=diagnose(estimator, fits, clock_of(methods[0])),
    )


def _require_formulas(models: Models) -> None:
    optional = {
        "treatment_model": models.treatment_model,
        "outcome_model": models.outcome_model,
        "censoring_model": models.censoring_model,
        "timing_model": models.timing_model,
    }
    given = {keyword: model for keyword, model in optional.items() if model is not None}
    for keyword, model in {"effect": models.effect, **given}.items():
        if not isinstance(model, str):
            raise InputError(f"In treatment_timing, {keyword} must be a formula, not a {type(model).__name__}.")


def _assemble(visits: Visits, methods: Sequence[str], models: Models) -> Timing:
    """A system of equations for each clock that the methods use, and a model of dropout if there is any."""
    systems = {}
    for kind in dict.fromkeys(map(clock_of, methods)):
        decisions = Discrete.of(visits, models.steps) if kind == "discrete" else Continuous.of(visits)
        systems[kind] = System.of(visits, decisions)
    floor = least_probability(models.trim, len(visits.sample))
    dropout = None if visits.completed.all() else Dropout.of(visits, floor)
    return Timing(visits, systems, dropout)


def _models_for_users(fits: Fits) -> dict[str, object]:
    """The main method's model of starting is "treatment", and the other clock's is named after it."""
    (_, main), *others = fits.starting.items()
    models: dict[str, object] = {"treatment": main.model}
    for kind, starting in others:
        models[f"treatment_{kind}"] = starting.model
    if fits.staying is not None:
        models["censoring"] = fits.staying.fitted.model
    return models
