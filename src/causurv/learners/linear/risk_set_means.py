"""Sums of a model's rows over its risk sets, and the scores that are centred by them.

There can be nearly as many times as rows, so no times-by-columns matrix is ever whole. The times are cut into
stretches, which threads work through, and each stretch is told what the others carry into it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from causurv.data.risk_sets import RiskSets
from causurv.learners.linear import standardised
from causurv.learners.linear.scores import Centring, squared_scores, stored_squares
from causurv.learners.linear.standardised import Blocks, in_terms
from causurv.runtime.kernels import kernel
from causurv.runtime.threads import thread_map

_STRETCH_CELLS = 2**18
_FEWEST_TIMES = 512  # In a stretch, so that its matrix products are efficient.


class Stretch(NamedTuple):
    """Consecutive `times`, the rows that are `exiting` after one of them, and those `entering` at one."""

    times: slice
    exiting: np.ndarray
    entering: np.ndarray


class Stretches:
    """The stored rows of `blocks` in the risk sets of `risk`, for a model with `count` linear predictors.

    Rows that `leave_early` belong to the time at which they exit, but are not in its risk set. `linked[k]` says that
    some row is at risk at both times k - 1 and k. Elsewhere, as between strata, sums start afresh and lose no digits.
    """

    def __init__(self, blocks: Blocks, risk: RiskSets, count: int = 1, leave_early: np.ndarray | None = None) -> None:
        self.blocks, self.risk, self.leave_early = blocks, risk, leave_early
        size, exit = risk.size, risk.exit
        self.linked, self.present, late = np.arange(size + 1) > 0, None, np.empty(0, np.int64)
        if (entry := risk.entry) is not None:
            self.present = present = exit > entry
            changes = np.bincount(entry[present] + 1, minlength=size + 1) - np.bincount(
                exit[present], minlength=size + 1
            )
            self.linked = np.cumsum(changes) > 0
            late = np.flatnonzero(present & self.linked[entry])
        self.has_late_entry = bool(len(late))
        exited = np.cumsum(np.bincount(exit, minlength=size + 1))
        step = max(_STRETCH_CELLS // (count**2 * blocks.design.width), _FEWEST_TIMES)
        crowded = np.searchsorted(exited, np.arange(0, len(exit), standardised.BLOCK_ROWS))
        cuts = np.unique(np.concatenate([np.arange(0, size, step), crowded, [size]]))
        exiting = _by_stretch(exit - 1, cuts)
        entering = [late[own] for own in _by_stretch(late if entry is None else entry[late], cuts)]
        self.all = list(map(Stretch, map(slice, cuts[:-1].tolist(), cuts[1:].tolist()), exiting, entering))
        self._moves = {stretch.times.start: list(self._moves_in(stretch)) for stretch in self.all}

    def totals(self, factors: np.ndarray) -> Callable[[Stretch], np.ndarray]:
        """A function for a stretch's times by cells: the sum of the rows at risk, each times its factor."""
        carried = {stretch.times.start: np.zeros(self.blocks.design.width) for stretch in self.all}
        later = self.all[:0:-1]
        for stretch, earlier, own in zip(
            later, self.all[-2::-1], thread_map(lambda one: self._carry(one, factors), later)
        ):
            passes_on = self.linked[stretch.times].all()
            carried[earlier.times.start] = own + carried[stretch.times.start] * passes_on
        return lambda stretch: self._tails(stretch, factors, carried[stretch.times.start])

    def at_exit(self, stretch: Stretch, factors: np.ndarray) -> np.ndarray:
        """A stretch's times by cells: the sum of the rows that exit at the time, each times its factor."""
        times, rows = stretch.times, stretch.exiting
        totals = np.zeros((times.stop - times.start, self.blocks.design.width))
        self.blocks.rows(rows).add_rows(factors[rows], self.risk.exit[rows] - 1 - times.start, totals)
        return totals

    def add_up(self, share: Callable[[Stretch], np.ndarray]) -> np.ndarray | float:
        """The sum of each stretch's `share`."""
        return reduce(np.add, thread_map(share, self.all)) if self.all else 0.0

    def _tails(self, stretch: Stretch, factors: np.ndarray, carried: np.ndarray) -> np.ndarray:
        """The totals at a stretch's times, given what later stretches have `carried` to its last."""
        times = stretch.times
        sums = np.zeros((times.stop - times.start + 1, self.blocks.design.width))
        sums[-1] = carried
        for blocks, own, place in self._changes(stretch, factors):
            blocks.add_rows(own, place, sums)
        _accumulate(sums, self.linked[times], -1)
        return sums[1:]

    def _carry(self, stretch: Stretch, factors: np.ndarray) -> np.ndarray:
        """What a stretch's own rows add to the total at the time before it."""
        reach = np.append(self.linked[stretch.times], False).argmin()
        changes = self._changes(stretch, factors)
        return reduce(np.add, (blocks.stored_total(own * (place <= reach)) for blocks, own, place in changes))

    def _changes(self, stretch: Stretch, factors: np.ndarray) -> Iterator[tuple[Blocks, np.ndarray, np.ndarray]]:
        """The rows of a stretch's moves, their signed factors and their places."""
        for rows, sign, place in self._moves[stretch.times.start]:
            yield self.blocks.rows(rows), sign * factors.take(rows), place

    def _moves_in(self, stretch: Stretch) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        """Going back in time, rows join the total at their exit and are taken off it before their entry.

        Yields the rows, their sign and their places, which count from the time before the stretch.
        """
        times, rows, late = stretch
        rows = rows if self.present is None else rows[self.present[rows]]
        yield rows, 1, self.risk.exit[rows] - times.start - (0 if self.leave_early is None else self.leave_early[rows])
        if self.risk.entry is not None and len(late):
            yield late, -1, self.risk.entry[late] - times.start


def _by_stretch(time: np.ndarray, cuts: np.ndarray) -> list[np.ndarray]:
    """The rows whose `time`, which is a place or -1, lies from each of `cuts` up to the next. They keep their order."""
    numbers = np.arange(len(cuts), dtype=np.min_scalar_type(len(cuts)))  # Short integers sort in linear time.
    stretch = np.repeat(numbers, np.diff(cuts, prepend=-1)).take(time + 1)
    ends = np.cumsum(np.bincount(stretch, minlength=len(cuts)))
    return np.split(np.argsort(stretch, kind="stable"), ends)[1:-1]


@dataclass(frozen=True)
class HazardScores:
    """Each row's weighted share of the score of a model of hazards. For row i, which is x and exits at time e, it is

        residuals[:, i] x  +  sum_m at_exit[m, i] V_m(e)  +  sum_l exposed[l, i] sum_k sum_m rates[l, m, k] V_m(k)

    where k runs over the times at which the row is at risk. `means` gives the vectors V of a stretch, as in `Centring`.
    """

    models: Sequence[Blocks]
    stretches: Stretches
    means: Callable[[Stretch], np.ndarray]
    residuals: np.ndarray
    at_exit: np.ndarray
    exposed: np.ndarray
    rates: np.ndarray

    def along(self, directions: np.ndarray) -> np.ndarray:
        """The rows' scores times a matrix that has a row for each coefficient."""
        stretches, risk = self.stretches, self.stretches.risk
        found = np.zeros((len(risk.exit), directions.shape[1]))
        if not len(directions) or not risk.size:
            return found
        parts = np.split(directions, np.cumsum([model.size for model in self.models[:-1]]))
        for model, part, residual in zip(self.models, parts, self.residuals):
            found += residual[:, None] * model.predictor(part)
        stored = np.array([model.to_stored(part) for model, part in zip(self.models, parts)])
        means = np.concatenate(list(thread_map(lambda one: (self.means(one) @ stored).sum(axis=1), stretches.all)), 1)
        for factors, mean in zip(self.at_exit, means):
            failed = np.flatnonzero(factors)
            found[failed] += factors[failed, None] * mean[risk.exit[failed] - 1]
        if stretches.leave_early is not None:
            risk = RiskSets(risk.size, risk.exit - stretches.leave_early, risk.entry)
        for exposed, rates in zip(self.exposed, self.rates):
            sums = risk.integrate((rates[:, :, None] * means).sum(axis=0))
            found += np.multiply(sums, exposed[:, None], out=sums)
        return found

    def squared(self, cluster: np.ndarray | None) -> np.ndarray:
        """As `squared_scores`."""
        stretches, size = self.stretches, sum(model.size for model in self.models)
        if not size or not stretches.all:
            return np.zeros((size, size))
        carried: dict[int, np.ndarray | float] = {0: 0.0}
        earlier = stretches.all[:-1]
        ends = thread_map(lambda one: self._integrals(one, self.means(one), 0.0)[:, :, -1].copy(), earlier)
        for (times, _, _), own in zip(earlier, ends):
            carried[times.stop] = own + carried[times.start] * stretches.linked[times.start + 1 : times.stop + 1].all()

        def centrings(stretch: Stretch) -> list[Centring]:
            return self._centrings(stretch, carried[stretch.times.start])

        def every_centring() -> Iterator[Centring]:
            for found in thread_map(centrings, stretches.all):
                yield from found

        if cluster is None and not stretches.has_late_entry:
            stored = stretches.add_up(lambda one: stored_squares(stretches.blocks, self.residuals, centrings(one)[0]))
            return in_terms(self.models, np.asarray(stored))
        cluster = np.arange(len(stretches.risk.exit)) if cluster is None else cluster
        return squared_scores(self.models, self.residuals, cluster, every_centring)

    def _integrals(self, stretch: Stretch, means: np.ndarray, carried: np.ndarray | float) -> np.ndarray:
        """The sums of `rates` times `means` over the times before each of the stretch's, and before the next one's."""
        times, (_, count, size, width) = stretch.times, means.shape
        linked = self.stretches.linked[times.start + 1 : times.stop + 1]
        sums = np.empty((len(self.rates), count, size + 1, width))
        sums[:, :, 0] = carried
        for rates, own in zip(self.rates[:, :, times] * linked, sums):
            np.multiply(rates[0, :, None], means[0], out=own[:, 1:])
            for rate, mean in zip(rates[1:], means[1:]):
                own[:, 1:] += rate[:, None] * mean
            for by_predictor in own:
                _accumulate(by_predictor, linked, 1)
        return sums

    def _centrings(self, stretch: Stretch, carried: np.ndarray | float) -> list[Centring]:
        """What the rows that exit in a stretch add to their scores, and then what those that enter in it take away."""
        (times, rows, late), stretches, means = stretch, self.stretches, self.means(stretch)
        integrals, last = self._integrals(stretch, means, carried)[:, :, :-1], stretches.risk.exit[rows] - 1
        exposed = self.exposed[:, rows] * (True if stretches.present is None else stretches.present[rows])
        to_the_end = exposed * (True if stretches.leave_early is None else ~stretches.leave_early[rows])
        at_exit = self.at_exit[:, rows] + (to_the_end[:, None] * self.rates[:, :, last]).sum(axis=0)
        found = [Centring(rows, last - times.start, np.vstack([at_exit, exposed]), np.concatenate([means, integrals]))]
        if (entry := stretches.risk.entry) is not None and len(late):
            found.append(Centring(late, entry[late] - times.start, -self.exposed[:, late], integrals))
        return found


@kernel
def _accumulate(sums: np.ndarray, linked: np.ndarray, step: int) -> None:
    """Running sums of the rows, forwards if `step` is 1 and backwards if -1. `linked[k]` joins rows k and k + 1."""
    for done in range(len(linked)):
        link = done if step > 0 else len(linked) - 1 - done
        if linked[link]:
            target = link + 1 if step > 0 else link
            for c in range(sums.shape[1]):
                sums[target, c] += sums[target - step, c]
