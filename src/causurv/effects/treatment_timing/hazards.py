"""Time-dependent Cox models of starting treatment and of dropping out, on episodes of constant covariates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data.design.encoding import Encoder, encode
from causurv.data.design.matrix import Design
from causurv.data.formulas.terms import Terms
from causurv.data.risk_sets import RiskSets, group_sum, ratio
from causurv.data.shapes.visits import Visits
from causurv.effects.treatment_timing.measurement_age import AgeBands
from causurv.learners.linear.cox import Cox, CoxDeviations, baseline_increments, coefficient_gradient, relative_hazard
from causurv.learners.training import Response, Training
from causurv.remarks import about_model, collect

CELLS = 24  # Terms in time are held constant on this many cells.


@dataclass(frozen=True)
class Episodes:
    """Follow-up split into episodes. Each has the covariates of row `visit` at event times `entry <= k < exit`."""

    visit: np.ndarray
    entry: np.ndarray
    exit: np.ndarray

    @classmethod
    def of(cls, visits: Visits, times: np.ndarray, until: np.ndarray) -> "Episodes":
        """Follow each subject from its first visit up to and including `until`.

        A visit's measurements count from its own time, but the visit joins the history only afterwards. So
        if a formula uses the history, the moment of a visit is an episode of its own.
        """
        entry = np.searchsorted(times, visits.time)
        exit = np.minimum(
            np.searchsorted(times, visits.next_time), np.searchsorted(times, until, "right")[visits.subject]
        )
        episodes = cls(np.arange(len(entry)), entry, exit).take(exit > entry)
        if any({"visits", "since_visit"} & set(terms.columns) for terms in visits.terms.values()):
            return episodes.split_each(np.searchsorted(times, visits.time[episodes.visit], "right"))
        return episodes

    def take(self, rows: np.ndarray) -> "Episodes":
        """Select episodes."""
        return Episodes(self.visit[rows], self.entry[rows], self.exit[rows])

    def split(self, cuts: np.ndarray) -> tuple["Episodes", np.ndarray]:
        """Start a new episode at each of the sorted positions `cuts`. Also returns the one that each came from."""
        first, last = np.searchsorted(cuts, self.entry, "right"), np.searchsorted(cuts, self.exit)
        counts = last - first + 1
        parent = np.repeat(np.arange(len(counts)), counts)
        cell = np.arange(len(parent)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        bounds = np.concatenate([[0], cuts, [self.exit.max(initial=0)]])
        entry, exit = (np.maximum(self.entry[parent], bounds[cell]), np.minimum(self.exit[parent], bounds[cell + 1]))
        return Episodes(self.visit[parent], entry, exit), parent

    def split_each(self, cuts: np.ndarray) -> "Episodes":
        """Split each episode in two, at its own one of `cuts`."""
        middle = np.clip(cuts, self.entry, self.exit)
        halves = Episodes(np.tile(self.visit, 2), np.append(self.entry, middle), np.append(middle, self.exit))
        return halves.take(halves.exit > halves.entry)

    def risk(self, times: int) -> RiskSets:
        """The episodes as rows at risk."""
        return RiskSets(times, self.exit, self.entry)


@dataclass(frozen=True)
class TimeDependentCox:
    """A Cox model with its data. `cuts` divide the distinct event `times` into cells of about equal size.

    `age_bands` says how the events depend on the age of the measurements, if they do. Only a default model uses it.
    """

    name: str
    times: np.ndarray
    cuts: np.ndarray
    episodes: Episodes
    subject: np.ndarray
    design: Design
    response: Response
    cluster: np.ndarray
    age_bands: AgeBands | None

    @classmethod
    def of(
        cls, name: str, visits: Visits, role: str, when: np.ndarray, *, by_treatment: bool = False
    ) -> "TimeDependentCox":
        """Model events at `when`, infinite if never. `by_treatment` lets the hazard change with treatment.

        The terms are those of the formula for `role`, or else the covariates.
        """
        plain = cls._with_bands(name, visits, role, when, by_treatment, None)
        age_bands = plain._find_bands(visits)
        if age_bands is None or role in visits.terms:
            return replace(plain, age_bands=age_bands)
        return cls._with_bands(name, visits, role, when, by_treatment, age_bands)

    @classmethod
    def _with_bands(
        cls, name: str, visits: Visits, role: str, when: np.ndarray, by_treatment: bool, bands: AgeBands | None
    ) -> "TimeDependentCox":
        terms = visits.terms.get(role, visits.terms["covariates"])
        times = np.unique(when[np.isfinite(when)])
        cuts = np.unique(np.arange(1, CELLS) * len(times) // CELLS)
        cuts = cuts[cuts > 0]
        episodes = Episodes.of(visits, times, np.minimum(when, visits.end))
        if bands is not None:
            for age in bands.ages:
                episodes = episodes.split_each(np.searchsorted(times, bands.measured[episodes.visit] + age, "right"))
            episodes = episodes.take(bands.is_possible(episodes.visit, times[episodes.entry]))
        if by_treatment:
            episodes = episodes.split_each(np.searchsorted(times, visits.started)[visits.subject[episodes.visit]])
        if {"since_visit", *visits.clock} & set(terms.columns):  # These change between visits.
            episodes = episodes.split(cuts)[0]
            design = _design_on_cells(visits, terms, episodes, times, cuts)
        else:
            design = design_at(visits, terms, episodes.visit, times[episodes.entry])[0]
        subject = visits.subject[episodes.visit]
        if bands is not None:
            design = design.join(bands.design(episodes.visit, times[episodes.entry]))
        if by_treatment and role not in visits.terms:
            treated = (visits.started[subject] <= times[episodes.entry]).astype(float)
            design = design.join(Design(treated[:, None], ("treated",)))
        stop = times[episodes.exit - 1]
        response = Response((stop == when[subject]).astype(float), stop, np.append(-1.0, times)[episodes.entry])
        cluster = subject if visits.sample.cluster is None else visits.sample.cluster[subject]
        return cls(name, times, cuts, episodes, subject, design, response, cluster, bands)

    def _find_bands(self, visits: Visits) -> AgeBands | None:
        with collect():
            relative = self.fit(visits.sample.weights).relative
        order = np.argsort(visits.time[self.episodes.visit])  # Searches in order are much faster.
        episodes = self.episodes.take(order)

        def up_to(last: np.ndarray) -> RiskSets:
            exit = np.clip(np.searchsorted(self.times, last, "right"), episodes.entry, episodes.exit)
            return RiskSets(len(self.times), exit, episodes.entry)

        return AgeBands.of(visits, episodes.visit, self.response.values[order] > 0, relative[order], up_to)

    def fit(self, weights: np.ndarray) -> "FittedCox":
        """Fit the Cox model under the subjects' weights."""
        with about_model(self.name):
            model = Cox().fit(self.design, self.response, weights[self.subject], cluster=self.cluster)
        relative, jumps = relative_hazard(model, self.design), baseline_increments(model, self.times)
        return FittedCox(self, weights, model, relative, jumps)


@dataclass(frozen=True)
class FittedCox:
    """A fitted `TimeDependentCox`. Its methods take finer `episodes`, each with its `parent` among the model's own."""

    cox: TimeDependentCox
    weights: np.ndarray
    model: Cox
    relative: np.ndarray
    jumps: np.ndarray

    def hazard(self, episodes: Episodes, parent: np.ndarray) -> np.ndarray:
        """The cumulative hazard over each episode."""
        return np.asarray(self.relative[parent] * episodes.risk(len(self.jumps)).integrate(self.jumps))

    def deviations(self, episodes: Episodes, parent: np.ndarray, by_log_hazard: np.ndarray) -> np.ndarray:
        """Subjects' effects on statistics through this fit, given their derivatives in each log `hazard`."""
        cox, risk = self.cox, episodes.risk(len(self.jumps))
        by_log_relative = group_sum(parent, by_log_hazard, len(self.relative))
        gradient = coefficient_gradient(self.model, cox.design, by_log_relative)
        by_log_jump = risk.total(ratio(1.0, risk.integrate(self.jumps)), by_log_hazard) * self.jumps[:, None]
        training = Training.of(cox.design, cox.response, self.weights[cox.subject])
        by_row = CoxDeviations(self.model, training)(gradient, cox.times, by_log_jump)
        return group_sum(cox.subject[training.rows], by_row, len(self.weights))


def frame_at(visits: Visits, terms: Terms, visit: np.ndarray, now: np.ndarray) -> pd.DataFrame:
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
    visits: Visits, terms: Terms, visit: np.ndarray, now: np.ndarray, *, intercept: bool = False
) -> tuple[Design, Encoder]:
    """Encode `terms` at times `now`."""
    design, encoder = encode(terms, frame_at(visits, terms, visit, now), intercept=intercept)
    return with_intercept(design) if intercept and terms.formula is None else design, encoder


def with_intercept(design: Design) -> Design:
    """Put a column of ones in front."""
    return Design(np.ones((len(design), 1)), ("Intercept",)).join(design)


def _design_on_cells(visits: Visits, terms: Terms, episodes: Episodes, times: np.ndarray, cuts: np.ndarray) -> Design:
    """Encode `terms` with time held constant in each cell. An episode's own time would give away when it ends."""
    bounds, cell = np.concatenate([[0], cuts, [len(times)]]), np.searchsorted(cuts, episodes.entry, "right")
    first, stop = bounds[cell], bounds[cell + 1]
    middle = times[(first + stop) // 2]
    frame = frame_at(visits, terms, episodes.visit, times[episodes.entry])
    for name in set(visits.clock) & set(frame):
        frame[name] = middle
    last = visits.history(episodes.visit, times[episodes.entry])[1]
    if "since_visit" in frame:
        after_visit = np.clip(np.searchsorted(times, last, "right"), first, stop - 1)
        frame["since_visit"] = times[(after_visit + stop) // 2] - last
    design = encode(terms, frame)[0]
    if "since_visit" not in design.names:
        return design
    # The plain term is exact: it is off by the same amount for a whole risk set, which the baseline absorbs.
    plain = np.array(design.names) == "since_visit"
    return Design(np.where(plain, (middle - last)[:, None], design.matrix), design.names)
