"""Diagnostics of who starts when, of dropout and of the visits."""

import numpy as np
import pandas as pd

from causurv.data.risk_sets import ratio
from causurv.display.plots import Groups
from causurv.effects.timing.estimator import Fits, Timing
from causurv.effects.timing.pieces import design_at
from causurv.errors import collect
from causurv.results.diagnostics import Diagnostics, exclusions, spread, weight_table
from causurv.results.weighting import standardised_differences


def diagnose(estimator: Timing, fits: Fits, clock: str) -> Diagnostics:
    """Starters are compared with those at risk at the same time: plainly, then weighted by their hazard."""
    visits, system, starting = estimator.visits, estimator.systems[clock], fits.starting[clock]
    rows, own = system.decisions.rows, fits.weights[system.subject]
    starts = np.arange(len(own)) >= rows.waiting
    shown = starting.score[: rows.waiting : max(rows.waiting // 20_000, 1)]
    scale = "Log odds" if clock == "discrete" else "Log relative hazard"
    overlap = Groups(
        f"{scale} of starting treatment", {"At risk of starting": shown, "Starting": starting.score[starts]}
    )
    tables = {"overlap": spread(overlap)}

    with collect():
        design = design_at(visits, visits.terms["covariates"], rows.visit, rows.now)[0]
    if design.names:
        cell = rows.cell if clock == "continuous" else np.minimum(24 * rows.now / visits.horizon, 23).astype(np.int64)
        share = ratio(np.bincount(cell, own * starts), np.bincount(cell, own * rows.mass))[cell]
        weightings = (own * np.where(starts, 1, at_risk) for at_risk in (rows.mass * share, starting.hazard))
        before, after = standardised_differences(design.matrix, starts, *weightings)
        tables["balance"] = pd.DataFrame({"covariate": design.names, "before": before, "after": after})

    began, completed = np.isfinite(visits.started), visits.completed
    groups = {"Never started": completed & ~began, "Started": completed & began}
    weights = Groups("Weight of a completer", {name: fits.weights[rows] for name, rows in groups.items()})
    tables["weights"] = weight_table(weights)
    if fits.staying is not None:
        tables["censoring"] = spread(Groups("", {name: 1 / fits.staying.chance[rows] for name, rows in groups.items()}))
    gaps, counts = visits.next_time - visits.time, np.bincount(visits.subject)
    patterns = {
        "Visits of those who start": counts[began],
        "Visits of those who do not": counts[~began],
        "Time between visits": gaps[np.isfinite(gaps)],
        "Time of starting": visits.started[began],
        "Time from the last visit to starting": (visits.started - visits.time[visits.at(visits.started)])[began],
    }
    tables["visits"] = spread(Groups("", patterns))
    floored = 0 if fits.staying is None else int(fits.staying.floored.sum())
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
