"""What `treatment_timing` refuses or warns of, and the tables of its diagnostics."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from causurv.counts import Count
from causurv.data.risk_sets import ratio
from causurv.data.shapes.visits import Visits
from causurv.display.plots import Groups
from causurv.effects.treatment_timing.estimator import TimingEstimator, TimingFits
from causurv.effects.treatment_timing.hazards import design_at
from causurv.effects.treatment_timing.measurement_age import AgeBands
from causurv.errors import InputError
from causurv.inference.support import effective_size, worth_about
from causurv.nuisance.balance import standardised_differences
from causurv.nuisance.bounds import review_censoring
from causurv.nuisance.censoring_checks import review_closure
from causurv.options import Models
from causurv.remarks import collect, note, warn
from causurv.results.diagnostics import Diagnostics, exclusions, spread, weight_table

_STARTERS_PER_TERM = 20


def require_formulas(models: Models) -> None:
    """Refuse learners. Any model may be left out, but the effect may not."""
    for keyword in ("effect", "treatment_model", "outcome_model", "censoring_model", "timing_model"):
        model = getattr(models, keyword)
        if not isinstance(model, str) and (model is not None or keyword == "effect"):
            raise InputError(f"In treatment_timing, {keyword} must be a formula, not a {type(model).__name__}.")


def note_visits(visits: Visits) -> None:
    """Say what was done to the visits, and how the outcome is modelled."""
    if visits.carried:
        note(
            "carried_forward",
            "Carried forward " + Count(visits.carried, "missing measurement") + " from the visit before.",
            rows=visits.carried,
        )
    if visits.ignored:
        note(
            "visits_after_follow_up",
            "Ignored " + Count(visits.ignored, "visit") + " after the end of follow-up.",
            rows=visits.ignored,
        )
    if late := int((visits.entered > 0).sum()):
        note(
            "late_first_visit",
            "Follow-up begins at the first visit, which is after time 0 for "
            + Count(late, "subject", of=len(visits.entered))
            + ".",
            subjects=late,
        )
    if set(np.unique(visits.outcome[visits.completed])) == {0, 1}:
        note(
            "binary_outcome",
            f"The 0/1 outcome {visits.names['outcome']!r} is modelled additively: effects are differences in its "
            "probability, not odds ratios, and nothing keeps that probability between 0 and 1.",
            column=visits.names["outcome"],
        )


def review_start_times(visits: Visits, methods: Sequence[str], steps: int | None) -> None:
    """Warn of start times that do not suit a method's time scale."""
    if steps is not None and "discrete" not in methods:
        raise InputError("steps is for method='discrete'. Leave it out, or add that method.")
    if steps is not None and _starts_between_steps(visits, steps):
        warn(
            "start_times_rounded",
            "The discrete method rounds start times up to its steps, which biases it. Report 'efficient' instead.",
            method="discrete",
        )
    if set(methods) != {"discrete"} and _starts_at_irregular_visits(visits):
        warn(
            "starts_at_visits",
            "Most treatment starts at a subject's own irregular visit, so starters have fresher measurements "
            "than those they are compared with, which can bias the continuous-time methods. If treatment "
            "starts only at visits, use method='discrete'.",
        )


def review_fits(estimator: TimingEstimator, fits: TimingFits, terms: int, trim: float | None) -> None:
    """Say what is doubtful in the fitted models and weights, for an effect with this many `terms`."""
    visits, dropout = estimator.visits, fits.dropout
    for equation in estimator.equations.values():
        _review_measurement_age(visits, "treatment_model", equation.decisions.rows.age_bands)
    if dropout is not None:
        _review_measurement_age(visits, "censoring_model", dropout.model.cox.age_bands)
    _review_starters(fits.weights[visits.completed & np.isfinite(visits.started)], terms)
    if dropout is not None:
        review_censoring(trim, dropout.floored[visits.completed], dropout.model.floor)
        first_visits = visits.frame.iloc[np.searchsorted(visits.subject, np.arange(len(visits.end)))]
        review_closure(first_visits, visits.end, np.zeros(len(first_visits), dtype=bool), visits.horizon)


def diagnose(estimator: TimingEstimator, fits: TimingFits, scale: str) -> Diagnostics:
    """The tables. Balance compares starters with those at risk at the time, before and after weighting by hazard."""
    visits, equation, starting = estimator.visits, estimator.equations[scale], fits.starting[scale]
    rows, own, starts = equation.decisions.rows, fits.weights[equation.subject], equation.decisions.rows.is_start
    shown = starting.score[: rows.n_at_risk : max(rows.n_at_risk // 20_000, 1)]
    label = "Log odds of starting treatment" if scale == "discrete" else "Log relative hazard of starting treatment"
    overlap = Groups(label, {"At risk of starting": shown, "Starting": starting.score[starts]})
    tables = {"overlap": spread(overlap)}

    with collect():
        design = design_at(visits, visits.terms["covariates"], rows.visit, rows.now)[0]
    if design.names:
        cell = rows.cell if scale == "continuous" else np.minimum(24 * rows.now / visits.horizon, 23).astype(np.int64)
        share = ratio(np.bincount(cell, own * starts), np.bincount(cell, own * rows.outcome_weights))[cell]
        weightings = (own * np.where(starts, 1, at_risk) for at_risk in (rows.outcome_weights * share, starting.hazard))
        before, after = standardised_differences(design.matrix, starts, *weightings)
        tables["balance"] = pd.DataFrame({"covariate": design.names, "before": before, "after": after})

    began, completed = np.isfinite(visits.started), visits.completed
    groups = {"Never started": completed & ~began, "Started": completed & began}
    weights = Groups("Weight of a completer", {name: fits.weights[rows] for name, rows in groups.items()})
    tables["weights"] = weight_table(weights)
    if fits.dropout is not None:
        tables["censoring"] = spread(Groups("", {name: 1 / fits.dropout.chance[rows] for name, rows in groups.items()}))
    gaps, counts = visits.next_time - visits.time, np.bincount(visits.subject)
    patterns = {
        "Visits of those who start": counts[began],
        "Visits of those who do not": counts[~began],
        "Time between visits": gaps[np.isfinite(gaps)],
        "Time of starting": visits.started[began],
        "Time from the last visit to starting": (visits.started - visits.time[visits.at(visits.started)])[began],
    }
    tables["visits"] = spread(Groups("", patterns))
    floored = 0 if fits.dropout is None else int(fits.dropout.floored.sum())
    tables["exclusions"] = exclusions(
        {
            "subjects dropped for missing values": visits.sample.dropped,
            "subjects who dropped out": int((~completed).sum()),
            "measurements carried forward": visits.carried,
            "visits after dropout ignored": visits.ignored,
            "probabilities of staying uncensored floored": floored,
        }
    )
    times = np.linspace(0, visits.horizon, 6)
    followed = (visits.entered <= times[:, None]) & (visits.end >= times[:, None])
    treated = visits.started < times[:, None]
    at_risk = {"untreated": (followed & ~treated).sum(axis=1), "treated": (followed & treated).sum(axis=1)}
    tables["at_risk"] = pd.DataFrame({"time": times, **at_risk})
    return Diagnostics(tables, overlap, weights)


def _review_starters(weights: np.ndarray, terms: int) -> None:
    """Warn if those who start and are followed to the horizon, who have `weights`, are too few for the effect."""
    if (worth := round(effective_size(weights))) < _STARTERS_PER_TERM * terms:
        starters = Count(len(weights), "subject")
        weighted = worth_about(worth, starters) if worth < len(weights) else ""
        simpler = " Fewer terms, such as effect='1', need fewer." if terms > 1 else ""
        warn(
            "starters_too_few",
            "The effect rests on "
            + starters
            + " who started and completed follow-up"
            + weighted
            + f". With fewer than {_STARTERS_PER_TERM} for each term, intervals may cover too seldom.{simpler}",
            subjects=len(weights),
        )


def _review_measurement_age(visits: Visits, role: str, age_bands: AgeBands | None) -> None:
    """Say what was done about starts, or dropouts, that depend on the age of the measurements."""
    if age_bands is None:
        return
    event, model = ("Starting treatment", "treatment") if role == "treatment_model" else ("Dropout", "censoring")
    found = f"{event} depends on the time since {age_bands.what}"
    if role not in visits.terms:
        note("measurement_age_modelled", f"{found}, so the {model} model allows for that.", keyword=role)
    elif not (role == "treatment_model" and _starts_at_irregular_visits(visits)):
        warn(
            "measurement_age_ignored",
            f"{found}. A formula sees only the values, old or new, so the estimate may be biased. Leave out {role}, "
            "and give its terms as the covariates: the default model allows for the age of the measurements.",
            keyword=role,
        )


def _starts_between_steps(visits: Visits, steps: int) -> bool:
    position = visits.started[_starts_later(visits)] / visits.horizon * steps
    return bool((np.abs(position - position.round()) > 1e-9).any())


def _starts_at_irregular_visits(visits: Visits) -> bool:
    """Whether most starts are at a visit that less than a quarter of those then followed share."""
    later = _starts_later(visits)
    started = visits.started[later]
    at_visit = visits.time[visits.at(visits.started)][later] == started
    ordered = np.sort(visits.time)
    seen = np.searchsorted(ordered, started, "right") - np.searchsorted(ordered, started)
    entered = np.searchsorted(np.sort(visits.entered), started, "right")
    followed = entered - np.searchsorted(np.sort(visits.end), started)
    return bool((at_visit & (seen < followed / 4)).sum() > len(started) / 2)


def _starts_later(visits: Visits) -> np.ndarray:
    """Who starts treatment after time 0."""
    return np.asarray(np.isfinite(visits.started) & (visits.started > 0))
