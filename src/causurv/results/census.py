"""Every count that a fit's tables and figures can print, and the sums that tie them together.

What is hidden is decided once, from the whole census. So Table 1, the estimates, the curves and the report hide the
same counts, and none gives away what another withholds.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from causurv.counts import HIDDEN, Count, Derived, Describing, Words
from causurv.data.shapes.sample import Sample
from causurv.display.disclosure import Disclosure, Key
from causurv.display.suppression import LAST_RESORT, PUBLIC, Ledger
from causurv.input_types import Label

# What hiding a count costs a reader, where one in Table 1 costs 1. Estimates are hidden with their events.
_AT_RISK, _OUTCOME, _AT_A_HORIZON, _AT_THE_END = 2.0, 3.0, 50.0, 100.0
WITH_AN_EVENT = "Subjects with an event"


@dataclass(frozen=True)
class Basis:
    """What a figure would give away: `counts` that follow from it, and the sizes of the `groups` that it describes."""

    counts: tuple[Count, ...] = ()
    groups: tuple[Count, ...] = ()

    def __add__(self, other: Basis) -> Basis:
        return Basis(self.counts + other.counts, self.groups + other.groups)

    def guarding(self, text: Words, otherwise: Words = HIDDEN) -> Words:
        """The text, typed so that it is hidden with its basis."""
        text = Derived(text, self.counts, otherwise) if self.counts else text
        filled = [group for group in self.groups if group.value > 0]
        return Describing(text, min(filled, key=lambda group: group.value), otherwise) if filled else text

    def is_hidden(self, disclosure: Disclosure) -> bool:
        """Whether the figure must be left out."""
        return disclosure.shown(self.guarding("")) != ""


@dataclass(frozen=True)
class Group:
    """An arm's unweighted counts other than its events, by what they count, and each subject's time in follow-up.

    `members` marks the arm's subjects among all, where a subject can be in several arms.
    """

    counts: Mapping[str, float]
    followed: np.ndarray
    members: np.ndarray | None = None


@dataclass(frozen=True)
class FollowUp:
    """What became of each arm, at the `times` of an axis's ticks and of the `horizons`.

    `at_risk` is times by arms. `events` are those so far, as causes by times by arms. A question without events has
    no `causes`, and one whose events recur has the one cause None. `tied` are the events at exactly each time, as times
    by arms. The estimates are `by_cause`, or else of all causes together.
    """

    sizes: Sequence[int] = ()
    outcomes: Sequence[Mapping[str, float]] = ()
    causes: Sequence[Label] = ()
    times: np.ndarray = field(default_factory=lambda: np.empty(0))
    horizons: np.ndarray = field(default_factory=lambda: np.empty(0))
    at_risk: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    events: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 0)))
    tied: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    by_cause: bool = True
    # Where arms share subjects: each set of arms that some are in, as sets by arms, and how many are in each set.
    overlap: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(cls, groups: Sequence[Group]) -> FollowUp:
        """The arms' sizes and outcomes, with no events yet."""
        members, overlap = [one.members for one in groups if one.members is not None], None
        if members:
            sets = pd.DataFrame(np.column_stack(members)).value_counts(sort=False)
            overlap = sets.index.to_frame().to_numpy(), sets.to_numpy()
        return cls([len(one.followed) for one in groups], [one.counts for one in groups], overlap=overlap)

    def subjects(self, arm: int) -> Count:
        """An arm's size."""
        return Count(self.sizes[arm], key=Key(arm, "subjects"))

    def outcome(self, arm: int, what: str) -> Count:
        """One of `Group.counts`."""
        return Count(self.outcomes[arm][what], key=Key(arm, ("outcome", what)))

    def still_at_risk(self, arm: int, time: float) -> Count:
        """The number at risk at one of the times."""
        place = self._place(time)
        return Count(self.at_risk[place, arm], key=Key(arm, ("at risk", place)))

    def events_by(self, arm: int, cause: Label, time: float) -> Count:
        """The events of a cause, or of any if it is none of them, by one of the times or else by the end."""
        place, causes = self._place(time), list(self.causes)
        own = causes.index(cause) if cause in causes else 0 if len(causes) == 1 else None
        events = self.events[:, place, arm].sum() if own is None else self.events[own, place, arm]
        return Count(events, key=Key(arm, ("events", own, place)))

    def printed_events(self, arm: int, cause: Label, time: float) -> Words:
        """`events_by`, for a table. Events that recur are hidden too if few subjects had them."""
        return Basis(groups=self._with_events([arm])).guarding(self.events_by(arm, cause, time))

    def basis(self, arms: Sequence[int], cause: Label, time: float) -> Basis:
        """What an estimate for these arms gives away: a risk is little else than the events over the subjects."""
        if not self.causes:
            return Basis(groups=tuple(map(self.subjects, range(len(self.sizes)))))
        events, sizes = tuple(self.events_by(arm, cause, time) for arm in arms), tuple(map(self.subjects, arms))
        return Basis(events + sizes, self._with_events(arms)) if self.overlap is None else Basis(events, sizes)

    def _with_events(self, arms: Sequence[int]) -> tuple[Count, ...]:
        return tuple(self.outcome(arm, WITH_AN_EVENT) for arm in arms if WITH_AN_EVENT in self.outcomes[arm])

    def _place(self, time: float) -> int:
        found = np.flatnonzero(self.times == time)
        return int(found[0]) if len(found) else len(self.times) - 1


@dataclass(frozen=True)
class Inclusion:
    """From the subjects in the data to those analysed. `read` is None if a stored result does not know it."""

    analysed: Count
    dropped: dict[str, Count]
    read: Count | None
    rows: int

    @classmethod
    def of(cls, sample: Sample) -> Inclusion:
        """The counts of a sample."""
        dropped, read, rows = {"for missing values": sample.dropped}, None, 0
        if sample.roster is not None:
            rows, subjects = len(sample.roster.subject), len(np.unique(sample.roster.subject))
            dropped["for a weight of zero"] = subjects - len(sample) - sample.dropped
            read = Count(subjects, "subject", key="read")
        return cls(everyone(sample), {why: Count(n, "subject", key=why) for why, n in dropped.items()}, read, rows)


def everyone(sample: Sample) -> Count:
    """The number of subjects analysed."""
    return Count(len(sample), "subject", key="analysed")


def ledger_of(inclusion: Inclusion, follow_up: FollowUp) -> Ledger:
    """The counts of who was included and what became of them. The number analysed is taken to be public."""
    ledger = Ledger()
    analysed = ledger.enter(inclusion.analysed, PUBLIC)
    dropped = [ledger.enter(count, _OUTCOME) for count in inclusion.dropped.values()]
    if inclusion.read is not None:
        ledger.rest(ledger.enter(inclusion.read), [analysed, *dropped])
    sizes = [ledger.enter(follow_up.subjects(arm), LAST_RESORT) for arm in range(len(follow_up.sizes))]
    if follow_up.overlap is None:
        ledger.rest(analysed, sizes)
    else:
        is_in, numbers = follow_up.overlap
        sets = [ledger.unprinted(number) for number in numbers]
        ledger.rest(analysed, sets)
        for arm, size in enumerate(sizes):
            ledger.rest(size, [sets[place] for place in np.flatnonzero(is_in[:, arm])])
    for arm in range(len(sizes)):
        _enter_arm(ledger, follow_up, arm)
    return ledger


def _enter_arm(ledger: Ledger, follow_up: FollowUp, arm: int) -> None:
    """What a reader can subtract: numbers at two times, and outcomes from the subjects who had them."""
    size, causes, times = follow_up.subjects(arm), list(follow_up.causes), follow_up.times
    outcomes = [ledger.enter(follow_up.outcome(arm, what), _OUTCOME) for what in follow_up.outcomes[arm]]
    events_are_exits = bool(causes) and causes != [None]
    for outcome in () if events_are_exits else outcomes:
        ledger.rest(size, [outcome])
    if not causes:
        return

    dear = np.where(np.isin(times, follow_up.horizons), _AT_A_HORIZON, 1.0)
    dear[-1] = _AT_THE_END
    cheap = np.full(len(times), 0.5)
    of_each, of_all = (dear, cheap) if follow_up.by_cause or len(causes) == 1 else (cheap, dear)
    events = [[ledger.enter(follow_up.events_by(arm, c, t), worth) for c in causes] for t, worth in zip(times, of_each)]
    at_risk = [ledger.enter(follow_up.still_at_risk(arm, time), _AT_RISK) for time in times]
    series = [at_risk, *map(list, zip(*events))]
    if len(causes) > 1:
        series.append([ledger.enter(follow_up.events_by(arm, None, t), worth) for t, worth in zip(times, of_all)])
        for total, own in zip(series[-1], events):
            ledger.rest(total, own)
    for own in series:
        ledger.over_time(own)
    ledger.rest(size, at_risk[:1])
    for before, after in pairwise(at_risk):
        larger, smaller = (before, after) if before.value >= after.value else (after, before)
        ledger.rest(larger, [smaller])
    new = [[ledger.rest(later, [earlier]) for earlier, later in zip(*pair)] for pair in pairwise(events)]
    if WITH_AN_EVENT in follow_up.outcomes[arm]:
        ledger.rest(events[-1][0], [follow_up.outcome(arm, WITH_AN_EVENT)])
    if events_are_exits:
        # Those whose event is at the very time are among both its events and its number at risk.
        tied = [ledger.unprinted(number) for number in follow_up.tied[:, arm]]
        survivors = [ledger.rest(own, [ties]) for own, ties in zip(at_risk, tied)]
        ledger.rest(tied[0], events[0])
        for (before, after), between in zip(pairwise(survivors), new):
            ledger.rest(before, [*between, after])
        ledger.rest(size, [*events[-1], *outcomes, survivors[-1]])
