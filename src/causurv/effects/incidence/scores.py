"""Run the recursion over blocks of subjects, so that no subjects-by-times matrix is ever whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from causurv.effects.hazard_model import FittedHazard
from causurv.effects.incidence.recursion import Axis, Hazards, sweep
from causurv.effects.incidence.timeline import Timeline
from causurv.inference.cross_fitting import Split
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


def block_size(models: Sequence[FittedHazard], times: int) -> int:
    """How many subjects' increments to hold at once."""
    return _PROPORTIONAL_ROWS if all(model.is_proportional for model in models) else max(_BLOCK_CELLS // times, 16)


def cut(split: Split, arm: np.ndarray, order: np.ndarray, size: int) -> Iterator[Block]:
    """Blocks of the subjects in `order`."""
    for fold in range(split.count):
        for a in (0, 1):
            own = order[(split.fold[order] == fold) & (arm[order] == a)]
            yield from (Block(fold, a, rows) for rows in blocks(own, size))


def hazards(models: Sequence[FittedHazard], fold: int, arm: int, rows: np.ndarray, times: np.ndarray) -> Hazards:
    """The models' increments for a block, factored if they all allow it."""
    if all(model.is_proportional for model in models):
        baselines, relative = zip(*(model.factors(fold, arm, rows, times) for model in models))
        return Hazards(floats(np.array(baselines)[:, :, None]), floats(relative))
    table = np.empty((len(models), len(times), len(rows)))
    for part, model in zip(table, models):
        part[:] = model.increments(fold, arm, rows, times).T
    return Hazards(table, np.ones((len(models), len(rows))))


def no_hazards(count: int, rows: int, times: int) -> Hazards:
    """Hazards of zero."""
    return Hazards(np.zeros((count, times, 1)), np.zeros((count, rows)))


def plug_in(outcomes: Sequence[FittedHazard], axis: Axis, fold: int, arm: int, rows: np.ndarray) -> np.ndarray:
    """The outcome models' own value for a block under `arm`, as rows by causes by horizons."""
    size, times = len(rows), len(axis.times)
    nobody = np.zeros(size), np.zeros(size, np.int64), np.full(size, -1)
    found = sweep(hazards(outcomes, fold, arm, rows, axis.times), no_hazards(1, size, times), axis, *nobody, 1.0)
    return np.asarray(found[0])


def uncentred(
    timeline: Timeline,
    arm: np.ndarray,
    split: Split,
    causes: int,
    outcomes: Sequence[FittedHazard] = (),
    correction: tuple[np.ndarray, FittedHazard, float] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's value as subjects by causes by horizons by arms, and its chance of staying uncensored.

    `correction` is the inverse propensities, the censoring model and its floor. Without it this is the
    g-formula; without `outcomes` it is inverse probability weighting.
    """
    axis, times = timeline.axis, len(timeline.axis.times)
    values, uncensored = np.zeros((len(arm), causes, len(axis.horizons), 2)), np.ones(len(arm))

    def fill(block: Block) -> None:
        fold, own, rows = block.fold, block.arm, block.rows
        for other in (0, 1) if correction is None else (1 - own,) if outcomes else ():
            values[rows, ..., other] = plug_in(outcomes, axis, fold, other, rows)
        if correction is not None:
            inverse, censoring, floor = correction
            outcome = (
                hazards(outcomes, fold, own, rows, axis.times) if outcomes else no_hazards(causes, len(rows), times)
            )
            dropout = hazards([censoring], fold, own, rows, axis.times)
            subjects = floats(inverse[rows]), timeline.exit[rows], integers(timeline.cause[rows])
            values[rows, ..., own], uncensored[rows] = sweep(outcome, dropout, axis, *subjects, floor)

    size = block_size([*outcomes, *([] if correction is None else [correction[1]])], times)
    work = list(cut(split, arm, np.argsort(timeline.exit, kind="stable"), size))
    for _ in track(thread_map(fill, work), "Scoring subjects", len(work)):
        pass
    return values, uncensored
