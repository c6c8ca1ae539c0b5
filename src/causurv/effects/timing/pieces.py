"""Stretches of follow-up over which a subject's covariates are constant, and designs on them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from causurv.data.design.matrix import Design, Encoder, encode
from causurv.data.formulas.terms import Terms
from causurv.data.risk_sets import RiskSets
from causurv.data.shapes.visits import Visits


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
