"""The moments at which completers could have started treatment, in continuous time or on a schedule.

Both give the estimating equation the same kind of rows: episodes at risk, on which the martingale residual dM is minus
the hazard, followed by one row for each start, on which dM is 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from causurv.data.design.matrix import Design
from causurv.data.risk_sets import RiskSets, group_sum
from causurv.data.shapes.visits import Visits
from causurv.effects.treatment_timing.hazards import CELLS, Episodes, TimeDependentCox, design_at
from causurv.effects.treatment_timing.measurement_age import AgeBands
from causurv.errors import InputError
from causurv.learners.linear.cox import Cox
from causurv.learners.linear.logistic import Logistic, logistic_deviations
from causurv.learners.training import Response, Training
from causurv.remarks import about_model, collect

_LONGEST_SCHEDULE = 100


class FittedStarting(NamedTuple):
    """A fitted model of starting, with each decision row's hazard and its log relative hazard or log odds.

    `deviations` takes statistics' derivatives in the log hazards to subjects' effects on them through this fit.
    """

    model: Cox | Logistic
    hazard: np.ndarray
    score: np.ndarray
    deviations: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class DecisionRows:
    """The first `n_at_risk` rows are at risk and the rest are starts."""

    visit: np.ndarray  # The visit row whose measurements are in force.
    now: np.ndarray
    cell: np.ndarray  # The cell of time, within which method="weighted" pools the residual variance.
    n_at_risk: int
    outcome_weights: np.ndarray  # Each row's weight in the outcome model,
    timing_weights: np.ndarray  # and in the timing model.
    began: tuple[np.ndarray, np.ndarray]  # The time and the visit row at which each start takes effect.
    age_bands: AgeBands | None  # How starting depends on the age of the measurements, if it does.

    @property
    def is_start(self) -> np.ndarray:
        """Marks the rows that are starts."""
        return np.arange(len(self.visit)) >= self.n_at_risk


@dataclass(frozen=True)
class ContinuousTime:
    """Decisions at every start time. The hazard's jumps are summed over each visit's part of each cell of time."""

    rows: DecisionRows
    cox: TimeDependentCox
    episodes: Episodes
    parent: np.ndarray
    uses_censoring_weights = False

    @classmethod
    def of(cls, visits: Visits) -> "ContinuousTime":
        """Place each episode at the mean time of its hazard's jumps, which keeps the sum against dM accurate."""
        cox = TimeDependentCox.of("The treatment model", visits, "treatment_model", visits.started)
        times, completer = cox.times, visits.completed[cox.subject]
        own, starts = np.flatnonzero(completer), np.flatnonzero(completer & (cox.response.values > 0))
        at_risk, parent = cox.episodes.take(own).split(cox.cuts)
        last = cox.episodes.exit[starts]
        visit = np.append(at_risk.visit, cox.episodes.visit[starts])
        episodes = Episodes(visit, np.append(at_risk.entry, last - 1), np.append(at_risk.exit, last))
        risk, jumps = episodes.risk(len(times)), cox.fit(visits.sample.weights).jumps
        with np.errstate(all="ignore"):
            now = np.nan_to_num(risk.integrate(jumps * times) / risk.integrate(jumps))
        now = np.clip(now, times[episodes.entry], times[episodes.exit - 1])
        size = len(parent)
        n_times = (episodes.exit - episodes.entry) * (np.arange(len(visit)) < size).astype(float)
        cell = np.searchsorted(cox.cuts, episodes.entry, "right")
        rows = DecisionRows(visit, now, cell, size, n_times, n_times, (now[size:], visit[size:]), cox.age_bands)
        return cls(rows, cox, episodes, np.append(own[parent], starts))

    def fit(self, weights: np.ndarray) -> FittedStarting:
        """Fit the Cox model, on completers and dropouts alike."""
        fitted = self.cox.fit(weights)
        hazard = fitted.hazard(self.episodes, self.parent)
        score = fitted.model.predict(self.cox.design)[self.parent]
        return FittedStarting(fitted.model, hazard, score, lambda by: fitted.deviations(self.episodes, self.parent, by))


@dataclass(frozen=True)
class DiscreteTime:
    """Decisions at fixed times, with a pooled logistic model. `decision` maps each row to its row at risk."""

    rows: DecisionRows
    design: Design
    response: Response
    subject: np.ndarray
    cluster: np.ndarray
    decision: np.ndarray
    uses_censoring_weights = True

    @classmethod
    def of(cls, visits: Visits, steps: int | None) -> "DiscreteTime":
        """Decide on `steps` even times, or on the visits' common schedule, or at each subject's own visits."""
        effective, decided, times = _schedule(visits, steps)
        if times is None:
            visit = np.flatnonzero(visits.completed[visits.subject] & (visits.time <= decided[visits.subject]))
            now = visits.time[visit]
        else:
            episodes = Episodes.of(visits, times, np.where(visits.completed, decided, -1)).split(
                np.arange(1, len(times))
            )[0]
            visit, now = episodes.visit, times[episodes.entry]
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
        age_bands = _find_bands(visits, visit, now, starts, design, times)
        if age_bands is not None and "treatment_model" not in visits.terms:
            possible = age_bands.is_possible(visit, now)
            visit, now, starts = visit[possible], now[possible], starts[possible]
            design = design_of(visit, now).join(age_bands.design(visit, now))
        subject = visits.subject[visit]
        decision = np.append(np.arange(len(visit)), np.flatnonzero(starts))
        outcome_weights = (np.arange(len(decision)) < len(visit)).astype(float)
        began = effective[subject[starts]], visits.at(np.minimum(effective, visits.horizon))[subject[starts]]
        cell, not_starting = np.zeros_like(decision), outcome_weights * ~starts[decision]
        rows = DecisionRows(
            visit[decision], now[decision], cell, len(visit), outcome_weights, not_starting, began, age_bands
        )
        cluster = subject if visits.sample.cluster is None else visits.sample.cluster[subject]
        return cls(rows, design, Response(starts.astype(float)), subject, cluster, decision)

    def fit(self, weights: np.ndarray) -> FittedStarting:
        """Fit the logistic model on the completers, under their censoring weights."""
        with about_model("The treatment model"):
            model = Logistic().fit(self.design, self.response, weights[self.subject], cluster=self.cluster)
        chance = np.clip(model.predict_proba(self.design)[:, 1], 1e-12, 1 - 1e-12)

        def deviations(by_log_hazard: np.ndarray) -> np.ndarray:
            by_logit = group_sum(self.decision, by_log_hazard, len(chance)) * (1 - chance)[:, None]
            training = Training.of(self.design, self.response, weights[self.subject])
            by_row = logistic_deviations(model, training, self.design, by_logit)
            return group_sum(self.subject[training.rows], by_row, len(weights))

        return FittedStarting(model, chance[self.decision], special.logit(chance)[self.decision], deviations)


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


def _find_bands(
    visits: Visits, visit: np.ndarray, now: np.ndarray, starts: np.ndarray, design: Design, times: np.ndarray | None
) -> AgeBands | None:
    """Decisions are compared with others at the same one of `times`, or without a schedule at about the same time."""
    times = np.linspace(0, visits.horizon, CELLS + 1) if times is None else times
    place = np.searchsorted(times, now)
    with collect():
        model = Logistic().fit(design, Response(starts.astype(float)), visits.sample.weights[visits.subject[visit]])
    chance = model.predict_proba(design)[:, 1]
    return AgeBands.of(visits, visit, starts, chance, lambda last: RiskSets(len(times), place + (now <= last), place))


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
