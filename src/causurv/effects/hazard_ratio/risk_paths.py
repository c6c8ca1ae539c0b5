"""Passes over blocks of subjects' risk paths, so that no subjects-by-times matrix is ever whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from causurv.effects.risk.recursion import TILE, Hazards, Timeline, censor, invert, load
from causurv.effects.risk.scores import Block, Correction, block_size, cut, hazards, no_hazards
from causurv.inference.cross_fitting import Split
from causurv.nuisance.hazards import FittedHazard
from causurv.runtime.kernels import floats, integers, kernel
from causurv.runtime.progress import track
from causurv.runtime.threads import thread_map

Walked = tuple[Block, np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Paths:
    """Each subject's uncentred risk path under each arm. The models' part counts by `members`.

    Without `correction` this is the g-formula, and without `outcomes` inverse probability weighting.
    """

    timeline: Timeline
    arm: np.ndarray
    causes: int
    split: Split
    members: np.ndarray
    outcomes: Sequence[FittedHazard]
    correction: Correction | None

    def mean_steps(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The risk curves' steps as arms by times by causes, and each subject's chance of staying uncensored."""
        steps = np.zeros((self.arm.max() + 1, len(self.timeline.axis.times), self.causes))
        share, uncensored = weights / (weights @ self.members), np.ones(len(weights))
        for under, total in enumerate(steps):
            for block, summed, _, staying in self._under(under, share, np.empty((*total.shape, 0))):
                total += summed
                if block.arm == under:
                    uncensored[block.rows] = staying
        return steps, uncensored

    def paid(self, under: int, payoffs: np.ndarray) -> np.ndarray:
        """Each subject's steps under an arm times `payoffs`, which are times by causes by columns, summed."""
        values = np.zeros((len(self.arm), payoffs.shape[-1]))
        for block, _, paid, _ in self._under(under, np.zeros(len(self.arm)), floats(payoffs)):
            values[block.rows] = paid
        return values

    def _under(self, under: int, share: np.ndarray, payoffs: np.ndarray) -> Iterator[Walked]:
        """Walk the subjects whose paths under this arm are not zero."""
        models, counted = list(self.outcomes), (self.members > 0) & bool(self.outcomes)
        if self.correction is not None:
            models.append(self.correction.censoring)
            counted |= self.arm == under
        order = np.argsort(self.timeline.exit, kind="stable")
        work = list(cut(self.split, self.arm, order[counted[order]], block_size(models, len(payoffs))))
        yield from track(thread_map(partial(self._walk, under, share, payoffs), work), "Scoring subjects", len(work))

    def _walk(self, under: int, share: np.ndarray, payoffs: np.ndarray, block: Block) -> Walked:
        rows, times, by = block.rows, self.timeline.axis.times, self.correction
        where, size = (block.fold, under, rows, times), len(rows)
        outcome = hazards(self.outcomes, *where) if self.outcomes else no_hazards(self.causes, size, len(times))
        if by is not None and block.arm == under:
            censoring = hazards([by.censoring], *where)
            ends = integers(self.timeline.exit[rows]), integers(self.timeline.cause[rows])
            followed = floats(by.inverse[rows]), *ends, by.floor
        else:
            censoring = no_hazards(1, size, len(times))
            followed = np.zeros(size), np.zeros(size, np.int64), np.full(size, -1), 1.0
        steps, paid, staying = walk(
            outcome, censoring, payoffs, floats(share[rows]), floats(self.members[rows]), *followed
        )
        return block, steps, paid, staying


@kernel
def walk(
    outcome: Hazards,
    censoring: Hazards,
    payoffs: np.ndarray,
    share: np.ndarray,
    member: np.ndarray,
    weight: np.ndarray,
    exit: np.ndarray,
    cause: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps summed by `share`, as times by causes; what each row is paid; and G before its last time at risk.

    `payoffs` are times by causes by columns, of which there may be none. Rows are sorted by `exit`.
    """
    times, causes, columns = payoffs.shape
    steps, paid, uncensored = np.zeros((times, causes)), np.empty((len(exit), columns)), np.ones(len(exit))
    for first in range(0, len(exit), TILE):
        size = min(TILE, len(exit) - first)
        g, w, part = uncensored[first : first + size], weight[first : first + size], share[first : first + size]
        q = member[first : first + size].copy()
        factor, inverse, dropout = np.empty(size), np.zeros(size), np.empty(size)
        step, earned = np.empty((causes, size)), np.zeros((columns, size))
        gone = 0
        for k in range(times):
            if gone < size:
                invert(w, g, floor, gone, inverse)
            load(outcome, k, first, q, inverse, step, factor)
            for j in range(causes):
                for i in range(size):
                    step[j, i] *= factor[i]
            while gone < size and exit[first + gone] <= k + 1:
                if cause[first + gone] >= 0:
                    step[cause[first + gone], gone] += inverse[gone]
                inverse[gone] = 0.0
                gone += 1
            for j in range(causes):
                summed = 0.0
                for i in range(size):
                    q[i] -= step[j, i]
                    summed += part[i] * step[j, i]
                steps[k, j] += summed
                for column in range(columns):
                    payoff = payoffs[k, j, column]
                    if payoff != 0:
                        for i in range(size):
                            earned[column, i] += payoff * step[j, i]
            if gone < size:
                censor(censoring, k, first, gone, g, dropout)
        for i in range(size):
            for column in range(columns):
                paid[first + i, column] = earned[column, i]
    return steps, paid, uncensored
