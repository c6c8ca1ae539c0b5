"""Sums of the steps dF_j(s) of the subjects' own risk curves, which `risk.recursion` defines.

The curves need their sums over subjects, and the influence values their sums over time. Both are added up block by
block, so that no subjects-by-times matrix is ever whole.
"""

from collections.abc import Iterator

import numpy as np

from causurv.effects.risk import spans
from causurv.effects.risk.recursion import Hazards
from causurv.effects.risk.scores import Block, Recursion
from causurv.effects.risk.spans import (
    CAUSE,
    CELLS,
    DROPOUT,
    EXPOSED,
    FAILING,
    INVERSE,
    SHRINK,
    SPAN,
    TILE,
    TOTAL,
    aligned,
)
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
    work = list(recursion.blocks(order[counted[order]]))
    yield from track(thread_map(sums, work), "Scoring subjects", len(work))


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
    (times, causes, columns), rows = gradients.shape, len(exit)
    start, by_time = spans.starts(member, weight, exit, cause), np.pad(gradients, ((0, -times % SPAN), (0, 0), (0, 0)))
    scales = spans.tiled(np.vstack([outcome.scale, censoring.scale, share]))
    steps, over_time = np.zeros((len(by_time), causes)), aligned(len(start), columns, TILE)
    models = outcome.table, bool(outcome.grouped), censoring.table, bool(censoring.grouped), float(floor)
    _add_steps(start, scales, *models, floats(by_time), aligned(spans.STATE), aligned(causes, CELLS), steps, over_time)
    uncensored = start[:, spans.G : spans.G + TILE].ravel()
    return steps[:times], np.hstack(list(over_time)).T[:rows], uncensored[:rows]


@kernel
def _add_steps(
    start: np.ndarray,
    scales: np.ndarray,
    table: np.ndarray,
    grouped: bool,
    censoring: np.ndarray,
    grouped_censoring: bool,
    floor: float,
    gradients: np.ndarray,
    state: np.ndarray,
    step: np.ndarray,
    steps: np.ndarray,
    over_time: np.ndarray,
) -> None:
    """Add to `steps` and `over_time`, and leave each tile's last G in `start`.

    `scales` has the tiles' relative hazards of the causes and of censoring, and then their shares. `step` holds each
    cause's increments in a span, and then its steps.
    """
    causes, dropout, limit = len(table), state[DROPOUT:], 0.0 if grouped else 1.0
    for tile in range(len(start)):
        scale, share, followed = scales[tile], scales[tile, causes + 1], spans.begin(state, start[tile])
        running, exited = over_time[tile], 0
        for k in range(0, len(gradients), SPAN):
            above = 0
            for j in range(causes):
                _set_increments(table[j], scale[j], k, tile * TILE, step[j])
                for cell in range(CELLS):
                    state[TOTAL + cell] = total = step[j, cell] + (state[TOTAL + cell] if j else 0.0)
                    above += total > limit
            if above:
                spans.rescale(state, grouped)
            if k < followed:
                _set_increments(censoring[0], scale[causes], k, tile * TILE, dropout)
                spans.carry_at_risk(state, k, grouped_censoring, floor)
            else:
                spans.carry(state)
            if above:
                for cell in range(CELLS):
                    state[EXPOSED + cell] *= state[SHRINK + cell]
            for j in range(causes):
                for t in range(SPAN):
                    summed = 0.0
                    for i in range(TILE):
                        step[j, t * TILE + i] *= state[EXPOSED + t * TILE + i]
                        summed += share[i] * step[j, t * TILE + i]
                    steps[k + t, j] += summed
            while exited < TILE and state[spans.LAST + exited] < k + SPAN:  # Add c(s) dN_j(s) for those who exit.
                t, j = int(state[FAILING + exited]) - k, int(state[CAUSE + exited])
                if t >= 0:
                    step[j, t * TILE + exited] += state[INVERSE + t * TILE + exited]
                    steps[k + t, j] += share[exited] * state[INVERSE + t * TILE + exited]
                exited += 1
            for j in range(causes):
                for column in range(len(running)):
                    a, b = gradients[k, j, column], gradients[k + 1, j, column]
                    c, d = gradients[k + 2, j, column], gradients[k + 3, j, column]
                    if a != 0 or b != 0 or c != 0 or d != 0:
                        for i in range(TILE):
                            earlier = a * step[j, i] + b * step[j, TILE + i]
                            running[column, i] += earlier + c * step[j, 2 * TILE + i] + d * step[j, 3 * TILE + i]
        for i in range(TILE):
            start[tile, spans.G + i] = state[spans.G + i]


@kernel
def _set_increments(table: np.ndarray, scale: np.ndarray, k: int, first: int, out: np.ndarray) -> None:
    """Those of one model of `Hazards` in the span from time k and the tile from row `first`, or 0 past its ends."""
    times, rows = table.shape
    for t in range(SPAN):
        jump = table[k + t, 0] if k + t < times and rows == 1 else 0.0
        for i in range(TILE):
            out[t * TILE + i] = jump * scale[i]
        if k + t < times and rows > 1:
            own = table[k + t, first:]
            for i in range(min(TILE, len(own))):
                out[t * TILE + i] = own[i]
