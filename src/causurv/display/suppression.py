"""Complementary suppression: which other counts must be hidden, so that no small one can be worked out.

A `Ledger` holds the counts and the sums that tie them together. For each small count, a linear programme finds the
cheapest other set of numbers that has the same sums and in which that count is different. Every count that differs
between the two sets is hidden. A reader then cannot tell the sets apart.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from causurv.counts import Count

# What a count is worth to a reader, where that is no ordinary cost.
UNPRINTED, LAST_RESORT, PUBLIC = 0.0, 1e3, np.inf

_FREE = 1e-3  # The cost of moving what is not shown. Above zero, so that nothing moves without need.
_MARK = 10.0  # The cost of showing "hidden" in place of "<5".
_TINY = 1e-7


@dataclass
class Ledger:
    """Counts by key, what each is worth to a reader, and sums. A sum lists the place of its total, then its parts'."""

    places: dict[Hashable, int] = field(default_factory=dict)
    values: list[float] = field(default_factory=list)
    worths: list[float] = field(default_factory=list)
    sums: list[list[int]] = field(default_factory=list)
    series: list[list[int]] = field(default_factory=list)
    _decided: dict[int, tuple[set[Hashable], set[Hashable]]] = field(default_factory=dict)

    def enter(self, count: Count, worth: float = 1.0) -> Count:
        """Record a count that is printed. One that is entered twice keeps its greater worth."""
        place = self.places.setdefault(count.key, len(self.values))
        if place == len(self.values):
            self.values.append(count.value)
            self.worths.append(worth)
        self.worths[place] = max(self.worths[place], worth)
        return count

    def unprinted(self, value: float) -> Count:
        """Record a count that is not printed, but that a reader might work out."""
        return self.enter(Count(value if abs(value) > _TINY else 0, key=len(self.values)), UNPRINTED)

    def rest(self, total: Count, parts: Iterable[Count]) -> Count:
        """Record what a reader gets by taking `parts` from `total`. A rest of 0 is taken to be known."""
        parts = list(parts)
        rest = self.unprinted(total.value - sum(part.value for part in parts))
        self.sums.append([self.places[one.key] for one in (total, *parts, rest)])
        return rest

    def over_time(self, counts: Iterable[Count]) -> None:
        """Record that these are one count at several times, so that the search can start from a good choice of them."""
        self.series.append([self.places[count.key] for count in counts])

    def concealed(self, threshold: int) -> tuple[set[Hashable], set[Hashable]]:
        """The keys of all that must not be shown, and of the small counts that must not even be marked as small.

        Afterwards, by every sum, a printed small count could be 1 and could be `threshold - 1`, and an unprinted one
        could be `threshold`, unless it is part of one that is marked as small.
        """
        if threshold not in self._decided:
            self._decided[threshold] = self._decide(threshold) if self.sums else (set(), set())
        return self._decided[threshold]

    def _decide(self, threshold: int) -> tuple[set[Hashable], set[Hashable]]:
        search = _Search(self, threshold)
        for place in np.flatnonzero(search.small).tolist():
            value = self.values[place]
            if self.worths[place] != UNPRINTED or not search.allow(place, threshold - value, keep_marks=True):
                for target in (threshold - 1, 1):
                    if not search.allow(place, target - value):
                        search.blank(place)
        keys = list(self.places)
        return {keys[p] for p in np.flatnonzero(search.hidden)}, {keys[p] for p in np.flatnonzero(search.unmarked)}


class _Search:
    """What is hidden so far. `down` and `up` are how far each count can move and still be shown alike."""

    def __init__(self, ledger: Ledger, threshold: int) -> None:
        self.values, self.worths = values, worths = np.array(ledger.values, dtype=float), np.array(ledger.worths)
        self.small = (values > 0) & (values < threshold)
        self.hidden, self.unmarked = self.small.copy(), np.zeros(len(values), dtype=bool)
        self.fixed = (values == 0) | ((worths == PUBLIC) & ~self.small)
        least = np.where(worths == UNPRINTED, np.where(values < 0, -np.inf, 0), np.where(self.small, 1, threshold))
        most = np.where(self.small & (worths != UNPRINTED), threshold - 1, np.inf)
        self.down, self.up = (np.where(self.fixed, 0, np.maximum(room, 0)) for room in (values - least, most - values))
        rows = [row for row, own in enumerate(ledger.sums) for _ in own]
        signs = [1.0 if at else -1.0 for own in ledger.sums for at in range(len(own))]
        columns = [place for own in ledger.sums for place in own]
        self.sums = sparse.csc_array((signs, (rows, columns)), shape=(len(ledger.sums), len(values)))
        for series in ledger.series:
            self._thin(series, threshold)
        self.siblings = _siblings(ledger.sums)
        self.pinned = self.fixed | (worths >= LAST_RESORT)
        links = abs(self.sums @ sparse.diags_array(1.0 * ~self.pinned))
        links.eliminate_zeros()
        graph = sparse.block_array([[None, links.T], [links, None]])
        self.component = sparse.csgraph.connected_components(graph, directed=False)[1][: len(values)]

    def allow(self, place: int, shift: float, *, keep_marks: bool = False) -> bool:
        """Hide what it takes for the count at `place` to be `shift` larger: among its neighbours, if they suffice.

        With `keep_marks`, no count that is marked as small may have to be large. Returns whether it can be done.
        """
        if abs(shift) < _TINY or self._has_room(place, shift):
            return True
        choices = self.component == self.component[place], ~self.fixed
        return any(self._move(place, shift, np.flatnonzero(among), keep_marks) for among in choices)

    def blank(self, place: int) -> None:
        """For a count that only public counts and zeros could make up for: hide all beside it, and its mark."""
        beside = self.sums[self.sums[:, [place]].indices].nonzero()[1]
        self.hidden[beside] |= ~self.fixed[beside]
        self.unmarked[place] = True

    def _thin(self, series: list[int], threshold: int) -> None:
        """Hide each count of a series that is too near one that is worth more, or that is earlier.

        Left to itself, the search would hide a neighbour of each small difference, and so often the whole series.
        """
        shown: list[float] = []
        for place in sorted(series, key=lambda place: -self.worths[place]):
            if any(0 < abs(self.values[place] - other) < threshold for other in shown):
                self.hidden[place] |= not self.fixed[place]
            elif not self.small[place]:
                shown.append(self.values[place])

    def _has_room(self, place: int, shift: float) -> bool:
        """Whether the count is in one sum, whose other parts that are not shown can make up for the shift."""
        if (beside := self.siblings.get(place)) is None:
            return False
        beside = beside[(beside != place) & (self.hidden[beside] | (self.worths[beside] == UNPRINTED))]
        if (self.down if shift > 0 else self.up)[beside].sum() < abs(shift):
            return False
        self.hidden[beside] |= ~self.fixed[beside]
        return True

    def _move(self, place: int, shift: float, among: np.ndarray, keep_marks: bool) -> bool:
        """Find the cheapest moves that keep every sum. A count can also leave its range, which costs a mark."""
        from scipy.optimize import linprog

        among = among[among != place]
        sums = self.sums[:, np.append(place, among)].tocsr()
        sums = sums[np.diff(sums.indptr) > 0]
        if not sums.shape[0] or not len(among):
            return not sums.shape[0]
        values, down, up = self.values[among], self.down[among], self.up[among]
        unseen = self.hidden[among] | (self.worths[among] == UNPRINTED)
        # Of two counts that are worth the same, the smaller is hidden.
        cost = np.where(unseen, _FREE, self.worths[among] * (1 + 0.5 * values / (abs(values) + 100)))
        beyond = cost + (_MARK + self.worths[among].clip(max=LAST_RESORT)) * ~self.unmarked[among]
        room = [
            up,
            down,
            np.where(np.isinf(up) | (keep_marks & ~self.unmarked[among]), 0, np.inf),
            np.maximum(values - down, 0),
        ]
        others = sums[:, 1:]
        found = linprog(
            np.concatenate([cost, cost, beyond, beyond]),
            A_eq=sparse.hstack([others, -others, others, -others]),
            b_eq=-shift * sums[:, [0]].toarray().ravel(),
            bounds=np.column_stack([np.zeros(4 * len(among)), np.concatenate(room)]),
        )
        if not found.success:
            return False
        moved = found.x.reshape(4, -1) > _TINY
        left_range = among[moved[2:].any(axis=0)]
        self.hidden[among[moved.any(axis=0)]] = True
        self.unmarked[left_range] |= self.small[left_range]
        # Beside "<5", a reader would take "hidden" to be at least 5.
        self.unmarked[place] |= not self.small[left_range].all()
        return True


def _siblings(sums: list[list[int]]) -> dict[int, np.ndarray]:
    """For each part that is in one sum only, all such parts of that sum."""
    times = Counter(place for own in sums for place in own)
    found: dict[int, np.ndarray] = {}
    for own in sums:
        alone = np.array([place for place in own[1:] if times[place] == 1], dtype=int)
        found |= dict.fromkeys(alone.tolist(), alone)
    return found
