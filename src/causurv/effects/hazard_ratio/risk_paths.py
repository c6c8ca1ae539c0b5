"""Sums of the steps dF_j(s) of the subjects' own risk curves, which `risk.recursion` defines.

The curves need their sums over subjects, and the influence values their sums over time. Both are added up block by
block, so that no subjects-by-times matrix is ever whole.
"""

from collections.abc import Iterator

import numpy as np

from causurv.effects.risk.recursion import TILE, Hazards, set_hazards, set_inverse_weights, update_uncensored
from causurv.effects.risk.scores import Block, Recursion, block_size
from causurv.runtime.kernels import floats, kernel
from causurv.runtime.progress import track
from causurv.runtime.threads import thread_map

_BlockSums = tuple[Block, tuple[np.ndarray, np.ndarray, np.ndarray]]


def mean_steps(recursion: Recursion, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps of the risk curves as arms by times by causes, and each subject's chance of staying uncensored."""
    causes, _, arms = recursion.shape
    steps = np.zeros((arms, len(recursion.timeline.axis.times), causes))
    share, uncensored = weights / (weights @ recursion.members), np.ones(len(weights))
    for arm, total in enumerate(steps):
        for block, (over_subjects, _, staying) in _by_blocks(recursion, arm, share, np.empty((*total.shape, 0))):
            total += over_subjects
            if block.arm == arm:
                uncensored[block.rows] = staying
    return steps, uncensored


def linearised(recursion: Recursion, arm: int, gradients: np.ndarray) -> np.ndarray:
    """The sum of each subject's steps under `arm` times `gradients`, which are times by causes by estimates."""
    values = np.zeros((len(recursion.members), gradients.shape[-1]))
    for block, (_, over_time, _) in _by_blocks(recursion, arm, np.zeros(len(values)), floats(gradients)):
        values[block.rows] = over_time
    return values


def _by_blocks(recursion: Recursion, arm: int, share: np.ndarray, gradients: np.ndarray) -> Iterator[_BlockSums]:
    """`_sums_of_steps` for the subjects whose steps under `arm` are not all zero."""

    def sums(block: Block) -> _BlockSums:
        outcome, censoring, follow_up = recursion.inputs(block, arm)
        shares, members = floats(share[block.rows]), floats(recursion.members[block.rows])
        return block, _sums_of_steps(outcome, censoring, gradients, shares, members, *follow_up)

    counted = (recursion.members > 0) & bool(recursion.outcomes)
    if recursion.inverse is not None:
        counted |= recursion.cohort.baseline.arm == arm
    order = np.argsort(recursion.timeline.exit, kind="stable")
    work = list(recursion.blocks(order[counted[order]], block_size(recursion.models, recursion.timeline.axis)))
    yield from track(thread_map(sums, work), "Scoring subjects", len(work))


@kernel
def _sums_of_steps(
    outcome: Hazards,
    censoring: Hazards,
    gradients: np.ndarray,
    share: np.ndarray,
    member: np.ndarray,
    weight: np.ndarray,
    exit: np.ndarray,
    cause: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The recursion of `uncentred_values`, with other sums of its steps.

    Returns their sum over the rows by `share`, as times by causes; each row's sum over time by `gradients`, which are
    times by causes by any number of columns; and G just before each row's last time at risk.
    """
    times, causes, columns = gradients.shape
    steps, over_time, uncensored = np.zeros((times, causes)), np.empty((len(exit), columns)), np.ones(len(exit))
    for first in range(0, len(exit), TILE):
        size = min(TILE, len(exit) - first)
        g, w, part = uncensored[first : first + size], weight[first : first + size], share[first : first + size]
        q = member[first : first + size].copy()
        factor, inverse, dropout = np.empty(size), np.zeros(size), np.empty(size)
        step, running = np.empty((causes, size)), np.zeros((columns, size))
        exited = 0
        for k in range(times):
            if exited < size:
                set_inverse_weights(w, g, floor, exited, inverse)
            set_hazards(outcome, k, first, q, inverse, step, factor)
            for j in range(causes):
                for i in range(size):
                    step[j, i] *= factor[i]
            while exited < size and exit[first + exited] <= k + 1:
                if cause[first + exited] >= 0:
                    step[cause[first + exited], exited] += inverse[exited]
                inverse[exited] = 0.0
                exited += 1
            for j in range(causes):
                summed = 0.0
                for i in range(size):
                    q[i] -= step[j, i]
                    summed += part[i] * step[j, i]
                steps[k, j] += summed
                for column in range(columns):
                    gradient = gradients[k, j, column]
                    if gradient != 0:
                        for i in range(size):
                            running[column, i] += gradient * step[j, i]
            if exited < size:
                update_uncensored(censoring, k, first, exited, g, dropout)
        for i in range(size):
            for column in range(columns):
                over_time[first + i, column] = running[column, i]
    return steps, over_time, uncensored
