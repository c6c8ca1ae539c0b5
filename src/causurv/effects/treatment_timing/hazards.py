"""Time-dependent Cox models of starting treatment and of dropping out, on stretches of constant covariates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data.design.matrix import Design, Encoder, encode
from causurv.data.formulas.terms import Terms
from causurv.data.risk_sets import RiskSets, group_sum, ratio
from causurv.data.shapes.visits import Visits
from causurv.effects.treatment_timing.measurement_age import Freshness
from causurv.learners.linear.cox import Cox, CoxDeviations, baseline_increments, coefficient_gradient, relative_hazard
from causurv.learners.training import Response, Training
from causurv.remarks import about_model, collect

CELLS = 24


@dataclass(frozen=True)
class Pieces:
    """Each piece has the covariates of row `visit` at the times with position `entry <= k < exit`."""

    visit: np.ndarray
    entry: np.ndarray
    exit: np.ndarray

    @classmethod
    def of(cls, visits: Visits, times: np.ndarray, until: np.ndarray) -> "Pieces":
        """Follow each subject from its first visit up to and including `until`.

        A visit's measurements count from its own time, but the visit joins the history only afterwards. So
        if a formula uses the history, the moment of a visit is a piece of its own.
        """
        entry = np.searchsorted(times, visits.time)
        exit = np.minimum(
            np.searchsorted(times, visits.next_time), np.searchsorted(times, until, "right")[visits.subject]
        )
        pieces = cls(np.arange(len(entry)), entry, exit).take(exit > entry)
        if any({"visits", "since_visit"} & set(terms.columns) for terms in visits.terms.values()):
            return pieces.cut_each(np.searchsorted(times, visits.time[pieces.visit], "right"))
        return pieces

    def take(self, rows: np.ndarray) -> "Pieces":
        """Select pieces."""
        return Pieces(self.visit[rows], self.entry[rows], self.exit[rows])

    def cut(self, cuts: np.ndarray) -> tuple["Pieces", np.ndarray]:
        """Start a new piece at each of the sorted positions `cuts`. Also returns each piece's parent."""
        first, last = np.searchsorted(cuts, self.entry, "right"), np.searchsorted(cuts, self.exit)
        counts = last - first + 1
        parent = np.repeat(np.arange(len(counts)), counts)
        cell = np.arange(len(parent)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        bounds = np.concatenate([[0], cuts, [self.exit.max(initial=0)]])
        entry, exit = (np.maximum(self.entry[parent], bounds[cell]), np.minimum(self.exit[parent], bounds[cell + 1]))
        return Pieces(self.visit[parent], entry, exit), parent

    def cut_each(self, cuts: np.ndarray) -> "Pieces":
        """Start a new piece at each piece's own one of `cuts`."""
        middle = np.clip(cuts, self.entry, self.exit)
        halves = Pieces(np.tile(self.visit, 2), np.append(self.entry, middle), np.append(middle, self.exit))
        return halves.take(halves.exit > halves.entry)

    def risk(self, times: int) -> RiskSets:
        """The pieces as rows at risk."""
        return RiskSets(times, self.exit, self.entry)


def changes_between_visits(visits: Visits, terms: Terms) -> bool:
    """Whether `terms` use the clock or the time since the last visit."""
    return bool({"since_visit", *visits.clock} & set(terms.columns))


def moment_frame(visits: Visits, terms: Terms, visit: np.ndarray, now: np.ndarray) -> pd.DataFrame:
    """The variables of `terms` at times `now`, with the measurements of rows `visit`."""
    frame = visits.frame[[name for name in terms.columns if name in visits.frame]].take(visit).reset_index(drop=True)
    count, last = visits.history(visit, now)
    treated = (visits.started[visits.subject[visit]] <= now).astype(float)
    supplied = {"visits": count, "since_visit": np.maximum(now - last, 0), "treated": treated}
    for name in terms.columns:
        if name == "visits" or name not in frame:
            frame[name] = supplied.get(name, now)
    return frame


def design_at(
    visits: Visits,
    terms: Terms,
    visit: np.ndarray,
    now: np.ndarray,
    *,
    intercept: bool = False,
) -> tuple[Design, Encoder]:
    """Encode `terms` at times `now`."""
    design, encoder = encode(terms, moment_frame(visits, terms, visit, now), intercept=intercept)
    if intercept and terms.formula is None:
        design = with_intercept(design)
    return design, encoder


def with_intercept(design: Design) -> Design:
    """Put a column of ones in front."""
    return Design(np.ones((len(design), 1)), ("Intercept",)).join(design)


@dataclass(frozen=True)
class Process:
    """One kind of event on its distinct `times`, which `cuts` divide into cells of about equal size.

    `freshness` says how the events depend on the age of the measurements, if they do. Only a default model uses it.
    """

    name: str
    times: np.ndarray
    cuts: np.ndarray
    pieces: Pieces
    subject: np.ndarray
    design: Design
    response: Response
    cluster: np.ndarray
    freshness: Freshness | None = None

    @classmethod
    def of(cls, name: str, visits: Visits, role: str, when: np.ndarray, *, by_treatment: bool = False) -> "Process":
        """Model events at `when`, infinite if never. `by_treatment` lets the hazard change with treatment.

        The terms are those of the formula for `role`, or else the covariates.
        """
        plain = cls._with_bands(name, visits, role, when, by_treatment, None)
        freshness = plain._freshness(visits)
        if freshness is None or role in visits.terms:
            return replace(plain, freshness=freshness)
        return cls._with_bands(name, visits, role, when, by_treatment, freshness)

    @classmethod
    def _with_bands(
        cls, name: str, visits: Visits, role: str, when: np.ndarray, by_treatment: bool, bands: Freshness | None
    ) -> "Process":
        terms = visits.terms.get(role, visits.terms["covariates"])
        times = np.unique(when[np.isfinite(when)])
        cuts = np.unique(np.arange(1, CELLS) * len(times) // CELLS)
        cuts = cuts[cuts > 0]
        pieces = Pieces.of(visits, times, np.minimum(when, visits.end))
        if bands is not None:
            for age in bands.ages:
                pieces = pieces.cut_each(np.searchsorted(times, bands.measured[pieces.visit] + age, "right"))
            pieces = pieces.take(bands.is_possible(pieces.visit, times[pieces.entry]))
        if by_treatment:
            pieces = pieces.cut_each(np.searchsorted(times, visits.started)[visits.subject[pieces.visit]])
        if changes_between_visits(visits, terms):
            pieces = pieces.cut(cuts)[0]
            design = _design_on_cells(visits, terms, pieces, times, cuts)
        else:
            design = design_at(visits, terms, pieces.visit, times[pieces.entry])[0]
        subject = visits.subject[pieces.visit]
        if bands is not None:
            design = design.join(bands.design(pieces.visit, times[pieces.entry]))
        if by_treatment and role not in visits.terms:
            treated = (visits.started[subject] <= times[pieces.entry]).astype(float)
            design = design.join(Design(treated[:, None], ("treated",)))
        stop = times[pieces.exit - 1]
        response = Response((stop == when[subject]).astype(float), stop, np.append(-1.0, times)[pieces.entry])
        cluster = subject if visits.sample.cluster is None else visits.sample.cluster[subject]
        return cls(name, times, cuts, pieces, subject, design, response, cluster, bands)

    def _freshness(self, visits: Visits) -> Freshness | None:
        with collect():
            relative = self.fit(visits.sample.weights).relative
        order = np.argsort(visits.time[self.pieces.visit])  # Searches in order are much faster.
        pieces = self.pieces.take(order)

        def up_to(last: np.ndarray) -> RiskSets:
            exit = np.clip(np.searchsorted(self.times, last, "right"), pieces.entry, pieces.exit)
            return RiskSets(len(self.times), exit, pieces.entry)

        return Freshness.of(visits, pieces.visit, self.response.values[order] > 0, relative[order], up_to)

    def fit(self, weights: np.ndarray) -> "FittedProcess":
        """Fit the Cox model under the subjects' weights."""
        with about_model(self.name):
            model = Cox().fit(self.design, self.response, weights[self.subject], cluster=self.cluster)
        return FittedProcess(
            self, weights, model, relative_hazard(model, self.design), baseline_increments(model, self.times)
        )


def _design_on_cells(visits: Visits, terms: Terms, pieces: Pieces, times: np.ndarray, cuts: np.ndarray) -> Design:
    """Encode `terms` with the clocks stopped in each cell. A piece's own time would give away when it ends."""
    bounds, cell = np.concatenate([[0], cuts, [len(times)]]), np.searchsorted(cuts, pieces.entry, "right")
    first, stop = bounds[cell], bounds[cell + 1]
    middle = times[(first + stop) // 2]
    frame = moment_frame(visits, terms, pieces.visit, times[pieces.entry])
    for name in set(visits.clock) & set(frame):
        frame[name] = middle
    last = visits.history(pieces.visit, times[pieces.entry])[1]
    if "since_visit" in frame:
        after_visit = np.clip(np.searchsorted(times, last, "right"), first, stop - 1)
        frame["since_visit"] = times[(after_visit + stop) // 2] - last
    design = encode(terms, frame)[0]
    if "since_visit" not in design.names:
        return design
    # The plain term is exact: it is off by the same amount for a whole risk set, which the baseline absorbs.
    plain = np.array(design.names) == "since_visit"
    return replace(design, matrix=np.where(plain, (middle - last)[:, None], design.matrix))


@dataclass(frozen=True)
class FittedProcess:
    """A fitted process. Its methods take finer `pieces` together with their `parent` in the process."""

    process: Process
    weights: np.ndarray
    model: Cox
    relative: np.ndarray
    jumps: np.ndarray

    def hazard(self, pieces: Pieces, parent: np.ndarray) -> np.ndarray:
        """The cumulative hazard over each piece."""
        return np.asarray(self.relative[parent] * pieces.risk(len(self.jumps)).integrate(self.jumps))

    def deviations(self, pieces: Pieces, parent: np.ndarray, by_log_hazard: np.ndarray) -> np.ndarray:
        """Subjects' effects on statistics through this fit, given their derivatives in each log `hazard`."""
        process, risk = self.process, pieces.risk(len(self.jumps))
        gradient = coefficient_gradient(
            self.model, process.design, group_sum(parent, by_log_hazard, len(self.relative))
        )
        by_log_jump = risk.total(ratio(1.0, risk.integrate(self.jumps)), by_log_hazard) * self.jumps[:, None]
        training = Training.of(process.design, process.response, self.weights[process.subject])
        by_row = CoxDeviations(self.model, training)(gradient, process.times, by_log_jump)
        return group_sum(process.subject[training.rows], by_row, len(self.weights))
