"""Run the recursion over blocks of subjects, so that no subjects-by-times matrix is ever whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from causurv.data.shapes.cohort import Cohort
from causurv.effects.risk.recursion import Hazards, TimeAxis, Timeline, uncentred_values
from causurv.inference.cross_fitting import Split
from causurv.nuisance.hazards import FittedHazard, shared_strata
from causurv.runtime.kernels import floats, integers
from causurv.runtime.progress import track
from causurv.runtime.threads import blocks, thread_map

_BLOCK_CELLS = 2**20
_PROPORTIONAL_ROWS = 8192
_FEWEST_IN_STRATUM = 64  # Fewer subjects are scored sooner among others, each with increments of its own.

# The last arguments of the recursion's kernels: weight, exit, cause and floor.
_FollowUp = tuple[np.ndarray, np.ndarray, np.ndarray, float]


class Block(NamedTuple):
    """Subjects of one fold and one arm, in order of exit."""

    fold: int
    arm: int
    rows: np.ndarray


class InverseWeights(NamedTuple):
    """What c(s) is made of: each subject's w in its own arm, the model of G, and the least G that is divided by."""

    of_treatment: np.ndarray
    censoring: FittedHazard
    floor: float


@dataclass(frozen=True)
class Recursion:
    """The recursion with one method's fitted models. `members` is each subject's membership of the population.

    With both `outcomes` and `inverse` it is doubly robust. Without `inverse` it is the g-formula, and without
    `outcomes` inverse probability weighting.
    """

    cohort: Cohort
    timeline: Timeline
    split: Split
    members: np.ndarray
    outcomes: Sequence[FittedHazard]
    inverse: InverseWeights | None

    @property
    def models(self) -> Sequence[FittedHazard]:
        """Those of the causes, and then that of censoring."""
        return self.outcomes if self.inverse is None else [*self.outcomes, self.inverse.censoring]

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of one subject's values: causes by horizons by arms."""
        return len(self.cohort.causes), len(self.timeline.axis.horizons), self.cohort.baseline.arms.count

    def values(self) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's values phi, and its chance of having stayed uncensored."""
        values, uncensored = np.zeros((len(self.members), *self.shape)), np.ones(len(self.members))

        def fill(block: Block) -> None:
            by_arm, uncensored[block.rows] = self.block_values(block)
            values[block.rows] = np.stack(by_arm, axis=-1)

        work = list(self.blocks(np.argsort(self.timeline.exit, kind="stable")))
        for _ in track(thread_map(fill, work), "Scoring subjects", len(work)):
            pass
        return values, uncensored

    def blocks(self, order: np.ndarray, most: int | None = None) -> Iterator[Block]:
        """Divide the subjects in `order` into blocks, which keep that order and have at `most` so many rows."""
        folds, arms = self.split.fold[order], self.cohort.baseline.arm[order]
        for fold in range(self.split.count):
            for arm in range(self.cohort.baseline.arms.count):
                for own, size in self._by_stratum(order[(folds == fold) & (arms == arm)]):
                    yield from (Block(fold, arm, rows) for rows in blocks(own, min(size, most or size)))

    @cached_property
    def _strata(self) -> np.ndarray | None:
        return shared_strata(self.models)

    def _by_stratum(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        """Each large stratum, whose hazards are proportional, and then the other rows, with their blocks' size."""
        if self._strata is not None:
            stratum = self._strata[rows]
            counts = np.bincount(stratum)
            by_stratum = np.split(rows[np.argsort(stratum, kind="stable")], np.cumsum(counts))
            yield from ((own, _PROPORTIONAL_ROWS) for own in by_stratum if len(own) >= _FEWEST_IN_STRATUM)
            rows = rows[counts[stratum] < _FEWEST_IN_STRATUM]
        yield rows, block_size(self.models, self.timeline.axis)

    def block_values(self, block: Block) -> tuple[list[np.ndarray], np.ndarray]:
        """`values` for one block, arm by arm. Under the arms that it did not have, only the outcome models count."""
        axis, rows, (*shape, arms) = self.timeline.axis, block.rows, self.shape
        members, by_arm, uncensored = floats(self.members[rows]), [], np.ones(len(rows))
        belongs = members > 0
        for arm in range(arms):
            if self.inverse is not None and arm == block.arm:
                outcome, censoring, follow_up = self.inputs(block, arm)
                values, uncensored = uncentred_values(outcome, censoring, axis, members, *follow_up)
            elif self.outcomes and belongs.all():
                values = plug_in(self.outcomes, axis, block.fold, arm, rows, members)
            else:
                values = np.zeros((len(rows), *shape))
                if self.outcomes and belongs.any():
                    values[belongs] = plug_in(self.outcomes, axis, block.fold, arm, rows[belongs], members[belongs])
            by_arm.append(values)
        return by_arm, uncensored

    def inputs(self, block: Block, arm: int) -> tuple[Hazards, Hazards, _FollowUp]:
        """What a kernel needs of a block under `arm`: the hazards of the causes and of censoring, and its follow-up."""
        rows, times = block.rows, self.timeline.axis.times
        if self.outcomes:
            outcome = hazards(self.outcomes, block.fold, arm, rows, times)
        else:
            outcome = no_hazards(len(self.cohort.causes), len(rows), len(times))
        if self.inverse is None or arm != block.arm:
            return outcome, no_hazards(1, len(rows), len(times)), _no_follow_up(len(rows))
        weight, censoring, floor = self.inverse
        exit, cause = integers(self.timeline.exit[rows]), integers(self.timeline.cause[rows])
        return outcome, hazards([censoring], block.fold, arm, rows, times), (floats(weight[rows]), exit, cause, floor)


def plug_in(
    outcomes: Sequence[FittedHazard],
    axis: TimeAxis,
    fold: int,
    arm: int,
    rows: np.ndarray,
    members: np.ndarray | None = None,
) -> np.ndarray:
    """V(0-), which the outcome models expect of these rows under `arm`, as rows by causes by horizons.

    With `members`, it is multiplied by each row's membership of the population.
    """
    members = np.ones(len(rows)) if members is None else members
    outcome, censoring = hazards(outcomes, fold, arm, rows, axis.times), no_hazards(1, len(rows), len(axis.times))
    return np.asarray(uncentred_values(outcome, censoring, axis, members, *_no_follow_up(len(rows)))[0])


def block_size(models: Sequence[FittedHazard], axis: TimeAxis) -> int:
    """How many subjects' increments to hold at once."""
    if all(model.is_proportional for model in models):
        return _PROPORTIONAL_ROWS
    return max(_BLOCK_CELLS // len(axis.times), 16)


def hazards(models: Sequence[FittedHazard], fold: int, arm: int, rows: np.ndarray, times: np.ndarray) -> Hazards:
    """The models' increments for these rows, as baselines and relative hazards if the rows share every baseline."""
    factors = [found for model in models if (found := model.factors(fold, arm, rows, times)) is not None]
    if len(factors) == len(models):
        baselines, relative = zip(*factors)
        return Hazards(floats(np.array(baselines)[:, :, None]), floats(relative), models[0].model.is_grouped)
    table = np.empty((len(models), len(times), len(rows)))
    for part, model in zip(table, models):
        part[:] = model.increments(fold, arm, rows, times).T
    return Hazards(table, np.ones((len(models), len(rows))))


def no_hazards(count: int, rows: int, times: int) -> Hazards:
    """Hazards of zero, for `count` models."""
    return Hazards(np.zeros((count, times, 1)), np.zeros((count, rows)))


def _no_follow_up(rows: int) -> _FollowUp:
    """For subjects who are never at risk, so that c(s) is 0."""
    return np.zeros(rows), np.zeros(rows, np.int64), np.full(rows, -1), 1.0
