"""The moments at which completers could have started treatment, in continuous time or on a schedule.

Rows are stretches at risk, on which dM is minus the hazard, followed by one row for each start, on
which dM is 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from causurv.data.design.matrix import Design
from causurv.data.risk_sets import RiskSets, group_sum
from causurv.data.shapes.visits import Visits
from causurv.effects.treatment_timing.hazards import CELLS, Pieces, Process, design_at
from causurv.effects.treatment_timing.measurement_age import Freshness
from causurv.errors import InputError
from causurv.learners.linear.cox import Cox
from causurv.learners.linear.logistic import Logistic, logistic_deviations
from causurv.learners.training import Response, Training
from causurv.remarks import about_model, collect

_LONGEST_SCHEDULE = 100


class Starting(NamedTuple):
    """A fitted model of starting: each row's hazard and log relative hazard, and the chain rule through it.

    `deviations` maps derivatives in the log hazards to subjects' effects.
    """

    model: Cox | Logistic
    hazard: np.ndarray
    score: np.ndarray
    deviations: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Rows:
    """The first `waiting` rows are at risk and the rest are starts.

    `mass` weights the rows in the working model of the outcome, and `untreated` in that of later
    treatment. `began` has the time and the visit row at which each start takes effect. `freshness` says how
    starting depends on the age of the measurements, if it does.
    """

    visit: np.ndarray
    now: np.ndarray
    cell: np.ndarray
    waiting: int
    mass: np.ndarray
    untreated: np.ndarray
    began: tuple[np.ndarray, np.ndarray]
    freshness: Freshness | None


@dataclass(frozen=True)
class Continuous:
    """Decisions at every start time. The hazard's jumps are collapsed within visits and cells."""

    rows: Rows
    process: Process
    pieces: Pieces
    parent: np.ndarray
    uses_censoring_weights = False

    @classmethod
    def of(cls, visits: Visits) -> "Continuous":
        """Place each collapsed stretch at the mean time of its jumps, which keeps the compensator accurate."""
        process = Process.of("The treatment model", visits, "treatment_model", visits.started)
        times, completer = process.times, visits.completed[process.subject]
        own, starts = np.flatnonzero(completer), np.flatnonzero(completer & (process.response.values > 0))
        waiting, parent = process.pieces.take(own).cut(process.cuts)
        last = process.pieces.exit[starts]
        visit = np.append(waiting.visit, process.pieces.visit[starts])
        pieces = Pieces(visit, np.append(waiting.entry, last - 1), np.append(waiting.exit, last))
        risk, jumps = pieces.risk(len(times)), process.fit(visits.sample.weights).jumps
        with np.errstate(all="ignore"):
            now = np.nan_to_num(risk.integrate(jumps * times) / risk.integrate(jumps))
        now = np.clip(now, times[pieces.entry], times[pieces.exit - 1])
        size = len(parent)
        mass = (pieces.exit - pieces.entry) * (np.arange(len(visit)) < size).astype(float)
        cell = np.searchsorted(process.cuts, pieces.entry, "right")
        rows = Rows(visit, now, cell, size, mass, mass, (now[size:], visit[size:]), process.freshness)
        return cls(rows, process, pieces, np.append(own[parent], starts))

    def fit(self, weights: np.ndarray) -> Starting:
        """Fit the Cox model, on completers and dropouts alike."""
        fitted = self.process.fit(weights)
        hazard = fitted.hazard(self.pieces, self.parent)
        score = fitted.model.predict(self.process.design)[self.parent]
        return Starting(fitted.model, hazard, score, lambda by: fitted.deviations(self.pieces, self.parent, by))


@dataclass(frozen=True)
class Discrete:
    """Decisions at fixed times, with a pooled logistic model. `decision` maps each row to its row at risk."""

    rows: Rows
    design: Design
    response: Response
    subject: np.ndarray
    cluster: np.ndarray
    decision: np.ndarray
    uses_censoring_weights = True

    @classmethod
    def of(cls, visits: Visits, steps: int | None) -> "Discrete":
        """Decide on `steps` even times, or on the visits' common schedule, or at each subject's own visits."""
        effective, decided, times = _schedule(visits, steps)
        if times is None:
            visit = np.flatnonzero(visits.completed[visits.subject] & (visits.time <= decided[visits.subject]))
            now = visits.time[visit]
        else:
            pieces = Pieces.of(visits, times, np.where(visits.completed, decided, -1)).cut(np.arange(1, len(times)))[0]
            visit, now = pieces.visit, times[pieces.entry]
            if steps is None and _starts_only_at_visits(visits):  # Then those who are not seen make no decision.
                seen = now == visits.time[visit]
                visit, now = visit[seen], now[seen]
        starts = now == decided[visits.subject[visit]]
        if not starts.any():
            raise InputError("On these steps nobody starts treatment before the horizon. Give more steps.")
        terms = visits.terms.get("treatment_model", visits.terms["covariates"])

        def design_of(visit: np.ndarray, now: np.ndarray) -> Design:
            return design_at(visits, terms, visit, now)[0].join(_time_terms(now, times, visits.horizon))

        design = design_of(visit, now)
        freshness = _freshness(visits, visit, now, starts, design, times)
        if freshness is not None and "treatment_model" not in visits.terms:
            possible = freshness.is_possible(visit, now)
            visit, now, starts = visit[possible], now[possible], starts[possible]
            design = design_of(visit, now).join(freshness.design(visit, now))
        subject = visits.subject[visit]
        decision = np.append(np.arange(len(visit)), np.flatnonzero(starts))
        mass = (np.arange(len(decision)) < len(visit)).astype(float)
        began = effective[subject[starts]], visits.at(np.minimum(effective, visits.horizon))[subject[starts]]
        cell, untreated = np.zeros_like(decision), mass * ~starts[decision]
        rows = Rows(visit[decision], now[decision], cell, len(visit), mass, untreated, began, freshness)
        cluster = subject if visits.sample.cluster is None else visits.sample.cluster[subject]
        return cls(rows, design, Response(starts.astype(float)), subject, cluster, decision)

    def fit(self, weights: np.ndarray) -> Starting:
        """Fit the logistic model on the completers, under their censoring weights."""
        with about_model("The treatment model"):
            model = Logistic().fit(self.design, self.response, weights[self.subject], cluster=self.cluster)
        chance = np.clip(model.predict_proba(self.design)[:, 1], 1e-12, 1 - 1e-12)

        def deviations(by_log_hazard: np.ndarray) -> np.ndarray:
            by_logit = group_sum(self.decision, by_log_hazard, len(chance)) * (1 - chance)[:, None]
            training = Training.of(self.design, self.response, weights[self.subject])
            by_row = logistic_deviations(model, training, self.design, by_logit)
            return group_sum(self.subject[training.rows], by_row, len(weights))

        return Starting(model, chance[self.decision], special.logit(chance)[self.decision], deviations)


def _schedule(visits: Visits, steps: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """When each start takes effect, when it counts as decided, and the times at which some completer decides."""
    started = visits.started
    if steps is not None:
        # The slack keeps a visit or a start that is meant to be on a step from slipping past it.
        grid = (np.arange(steps) + 1e-9) * visits.horizon / steps
        effective = decided = np.append(grid, np.inf)[np.searchsorted(grid, started)]
    elif len(grid := np.unique(visits.time)) <= _LONGEST_SCHEDULE:
        last_on_grid = grid[np.searchsorted(grid, started, "right") - 1]
        effective, decided = started, np.where(np.isfinite(started), last_on_grid, np.inf)
    elif _starts_only_at_visits(visits):
        return started, started, None
    else:
        raise InputError(
            "method='discrete' needs regular visits, or treatment that starts only at visits. Give steps= to "
            "round times to even intervals, which biases the estimate, or use method='efficient'."
        )
    return effective, decided, np.intersect1d(grid, decided[visits.completed])


def _freshness(
    visits: Visits, visit: np.ndarray, now: np.ndarray, starts: np.ndarray, design: Design, times: np.ndarray | None
) -> Freshness | None:
    """Decisions are compared with others at the same one of `times`, or without a schedule at about the same time."""
    times = np.linspace(0, visits.horizon, CELLS + 1) if times is None else times
    place = np.searchsorted(times, now)
    with collect():
        model = Logistic().fit(design, Response(starts.astype(float)), visits.sample.weights[visits.subject[visit]])
    chance = model.predict_proba(design)[:, 1]
    return Freshness.of(visits, visit, starts, chance, lambda last: RiskSets(len(times), place + (now <= last), place))


def _starts_only_at_visits(visits: Visits) -> bool:
    return bool((np.isinf(visits.started) | (visits.time[visits.at(visits.started)] == visits.started)).all())


def _time_terms(now: np.ndarray, times: np.ndarray | None, horizon: float) -> Design:
    """An intercept for each time of a short schedule, and otherwise one for baseline and a cubic."""
    if times is not None and len(times) <= _LONGEST_SCHEDULE:
        return Design((now[:, None] == times[1:]).astype(float), tuple(f"time {time:.6g}" for time in times[1:]))
    powers = Design((now[:, None] / horizon) ** np.arange(1, 4), ("time", "time^2", "time^3"))
    at_baseline = now == 0
    if not at_baseline.any():
        return powers
    return powers.join(Design(at_baseline[:, None].astype(float), ("time 0",)))
