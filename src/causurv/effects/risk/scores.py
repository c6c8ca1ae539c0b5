"""Run the recursion over blocks of subjects, so that no subjects-by-times matrix is ever whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from causurv.effects.risk.recursion import Hazards, TimeAxis, Timeline, sweep
from causurv.inference.cross_fitting import Split
from causurv.nuisance.hazards import FittedHazard
from causurv.runtime.kernels import floats, integers
from causurv.runtime.progress import track
from causurv.runtime.threads import blocks, thread_map

_BLOCK_CELLS = 2**20
_PROPORTIONAL_ROWS = 8192


@dataclass(frozen=True)
class Block:
    """Subjects of one fold and one arm."""

    fold: int
    arm: int
    rows: np.ndarray


@dataclass(frozen=True)
class Correction:
    """What weights a subject's residuals: its inverse propensity, the censoring model and that model's floor."""

    inverse: np.ndarray
    censoring: FittedHazard
    floor: float


def block_size(models: Sequence[FittedHazard], times: int) -> int:
    """How many subjects' increments to hold at once."""
    return _PROPORTIONAL_ROWS if all(model.is_proportional for model in models) else max(_BLOCK_CELLS // times, 16)


def cut(split: Split, arm: np.ndarray, order: np.ndarray, size: int) -> Iterator[Block]:
    """Blocks of the subjects in `order`."""
    for fold in range(split.count):
        for a in range(arm.max() + 1):
            own = order[((split.fold == fold) & (arm == a))[order]]
            yield from (Block(fold, a, rows) for rows in blocks(own, size))


def hazards(models: Sequence[FittedHazard], fold: int, arm: int, rows: np.ndarray, times: np.ndarray) -> Hazards:
    """The models' increments for a block, factored if they all allow it."""
    if all(model.is_proportional for model in models):
        baselines, relative = zip(*(model.factors(fold, arm, rows, times) for model in models))
        return Hazards(floats(np.array(baselines)[:, :, None]), floats(relative), models[0].model.is_grouped)
    table = np.empty((len(models), len(times), len(rows)))
    for part, model in zip(table, models):
        part[:] = model.increments(fold, arm, rows, times).T
    return Hazards(table, np.ones((len(models), len(rows))))


def no_hazards(count: int, rows: int, times: int) -> Hazards:
    """Hazards of zero."""
    return Hazards(np.zeros((count, times, 1)), np.zeros((count, rows)))


def plug_in(outcomes: Sequence[FittedHazard], axis: TimeAxis, fold: int, arm: int, rows: np.ndarray) -> np.ndarray:
    """The outcome models' own value for a block under `arm`, as rows by causes by horizons."""
    size, times = len(rows), len(axis.times)
    nobody = np.ones(size), np.zeros(size), np.zeros(size, np.int64), np.full(size, -1)
    found = sweep(hazards(outcomes, fold, arm, rows, axis.times), no_hazards(1, size, times), axis, *nobody, 1.0)
    return np.asarray(found[0])


def block_values(
    timeline: Timeline,
    block: Block,
    arms: int,
    causes: int,
    members: np.ndarray,
    outcomes: Sequence[FittedHazard],
    correction: Correction | None,
) -> tuple[np.ndarray, np.ndarray]:
    """`uncentred` for one block."""
    axis, rows = timeline.axis, block.rows
    values, uncensored = np.zeros((len(rows), causes, len(axis.horizons), arms)), np.ones(len(rows))
    belongs = members[rows] > 0
    for under in range(arms):
        if correction is not None and under == block.arm:
            where = block.fold, block.arm, rows, axis.times
            outcome = hazards(outcomes, *where) if outcomes else no_hazards(causes, len(rows), len(axis.times))
            weights = floats(members[rows]), floats(correction.inverse[rows])
            ends = integers(timeline.exit[rows]), integers(timeline.cause[rows])
            dropout = hazards([correction.censoring], *where)
            values[..., under], uncensored = sweep(outcome, dropout, axis, *weights, *ends, correction.floor)
        elif outcomes and belongs.any():
            own = rows[belongs]
            values[belongs, ..., under] = members[own, None, None] * plug_in(outcomes, axis, block.fold, under, own)
    return values, uncensored


def uncentred(
    timeline: Timeline,
    arm: np.ndarray,
    split: Split,
    causes: int,
    members: np.ndarray,
    outcomes: Sequence[FittedHazard] = (),
    correction: Correction | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's value as subjects by causes by horizons by arms, and its chance of staying uncensored.

    The outcome models' part counts by `members`. Without `correction` this is the g-formula, and without `outcomes`
    inverse probability weighting.
    """
    axis, times, arms = timeline.axis, len(timeline.axis.times), int(arm.max()) + 1
    values, uncensored = np.zeros((len(arm), causes, len(axis.horizons), arms)), np.ones(len(arm))

    def fill(block: Block) -> None:
        found = block_values(timeline, block, arms, causes, members, outcomes, correction)
        values[block.rows], uncensored[block.rows] = found

    size = block_size(outcomes if correction is None else [*outcomes, correction.censoring], times)
    work = list(cut(split, arm, np.argsort(timeline.exit, kind="stable"), size))
    for _ in track(thread_map(fill, work), "Scoring subjects", len(work)):
        pass
    return values, uncensored
