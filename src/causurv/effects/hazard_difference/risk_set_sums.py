"""Sums of a weight over risk sets and over time.

`CumulativeSums` takes linear time and needs a weight that is a sum of products. With a censoring model or
a flexible outcome model there are no such products, and `BlockSums` goes through blocks of subjects.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from causurv.data.risk_sets import RiskSets
from causurv.effects.hazard_difference.weights import Block, Factors, Weight
from causurv.nuisance.hazards import FittedHazard
from causurv.runtime.kernels import floats, kernel
from causurv.runtime.threads import blocks, thread_map

_BLOCK_CELLS = 2**18
_CACHED_CELLS = 2**23


class WeightSums(NamedTuple):
    """Sums of Y f, for a weight f and the at-risk indicator Y, over subjects or over times."""

    point: np.ndarray  # Y f times the given columns.
    area: np.ndarray  # The integrals of Y f times the given columns.
    model: np.ndarray | float  # Y f times a flexible outcome model's increments.
    at_exit: np.ndarray  # f itself, at each subject's last time.


class CumulativeSums:
    """Running sums, for subjects sorted by time."""

    def __init__(self, risk: RiskSets) -> None:
        self.risk = risk

    def over_subjects(self, weight: Weight, values: np.ndarray) -> WeightSums:
        """For each time, sums over the subjects of `values`' columns."""

        def part(make: Callable[[], Factors]) -> tuple[np.ndarray, ...]:
            return tuple(_over_subjects(*map(floats, make()), self.risk.exit, floats(values)))

        return _added(thread_map(part, weight.parts()))

    def over_time(self, weight: Weight, by_point: np.ndarray, by_area: np.ndarray) -> WeightSums:
        """For each subject, sums over the times of `by_point`'s and `by_area`'s columns."""

        def part(make: Callable[[], Factors]) -> tuple[np.ndarray, ...]:
            return tuple(_over_time(*map(floats, make()), self.risk.exit, floats(by_point), floats(by_area)))

        return _added(thread_map(part, weight.parts()))


def _added(parts: Iterator[tuple[np.ndarray, ...]]) -> WeightSums:
    point, area, at_exit = totals = next(parts)
    for part in parts:
        for total, more in zip(totals, part):
            total += more
        del part, more  # Free them while the next part is made.
    return WeightSums(point, area, 0.0, at_exit)


@kernel
def _over_subjects(
    subject: np.ndarray, point: np.ndarray, area: np.ndarray, exit: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    factors, times, columns = len(subject), point.shape[1], values.shape[1]
    by_point, by_area, at_exit = np.zeros((times, columns)), np.zeros((times, columns)), np.zeros(len(exit))
    running, i = np.zeros((factors, columns)), len(exit) - 1
    for k in range(times - 1, -1, -1):
        while i >= 0 and exit[i] > k:
            for r in range(factors):
                at_exit[i] += subject[r, i] * point[r, k]
                for c in range(columns):
                    running[r, c] += subject[r, i] * values[i, c]
            i -= 1
        for r in range(factors):
            for c in range(columns):
                by_point[k, c] += running[r, c] * point[r, k]
                by_area[k, c] += running[r, c] * area[r, k]
    return by_point, by_area, at_exit


@kernel
def _over_time(
    subject: np.ndarray,
    point: np.ndarray,
    area: np.ndarray,
    exit: np.ndarray,
    by_point: np.ndarray,
    by_area: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    factors, first, second = len(subject), by_point.shape[1], by_area.shape[1]
    points, areas, at_exit = np.zeros((len(exit), first)), np.zeros((len(exit), second)), np.zeros(len(exit))
    running, k = np.zeros((factors, first + second)), 0
    for i in range(len(exit)):
        while k < exit[i]:
            for r in range(factors):
                for c in range(first):
                    running[r, c] += point[r, k] * by_point[k, c]
                for c in range(second):
                    running[r, first + c] += area[r, k] * by_area[k, c]
            k += 1
        for r in range(factors):
            at_exit[i] += subject[r, i] * point[r, k - 1]
            for c in range(first):
                points[i, c] += subject[r, i] * running[r, c]
            for c in range(second):
                areas[i, c] += subject[r, i] * running[r, first + c]
    return points, areas, at_exit


class BlockSums:
    """The same sums for one fold's `subjects`, whose models are queried at `edges`.

    G is at least `floor`. With `both_arms` each subject's G is also needed under the arm that it is not in.
    """

    def __init__(
        self,
        risk: RiskSets,
        subjects: np.ndarray,
        arm: np.ndarray,
        edges: np.ndarray,
        fold: int,
        outcomes: list[FittedHazard],
        censoring: FittedHazard | None,
        floor: float,
        both_arms: bool,
    ) -> None:
        self.risk, self.subjects, self.arm, self.edges, self.fold = risk, subjects, arm, edges, fold
        self.outcomes, self.censoring, self.floor, self.both_arms = outcomes, censoring, floor, both_arms
        self.uncensored = np.ones(len(arm))
        length = max(_BLOCK_CELLS // risk.size, 32)
        self._rows = [rows for a in (0, 1) for rows in blocks(np.flatnonzero(arm == a), length)]
        folds = (outcomes[0] if censoring is None else censoring).split.count
        self._cache: dict[int, Block] | None = {} if folds * len(arm) * risk.size <= _CACHED_CELLS else None

    def over_subjects(self, weight: Weight, values: np.ndarray) -> WeightSums:
        """For each time, sums over the subjects. The outcome increments go with the first column."""
        totals = [np.zeros((self.risk.size, width)) for width in (values.shape[1], values.shape[1], len(self.outcomes))]

        def part(block: Block, point: np.ndarray, area: np.ndarray) -> list[np.ndarray]:
            columns = values[block.rows]
            model = [columns[:, 0] @ (point * increments) for increments in block.model]
            return [point.T @ columns, area.T @ columns, np.reshape(model, (len(model), point.shape[1])).T]

        at_exit = np.empty(len(self.arm))
        for _, found in self._each(weight, part, at_exit):
            for total, more in zip(totals, found):
                total[: len(more)] += more
        return WeightSums(totals[0], totals[1], totals[2] if self.outcomes else 0.0, at_exit)

    def over_time(self, weight: Weight, by_point: np.ndarray, by_area: np.ndarray) -> WeightSums:
        """For each subject, sums over the times."""
        widths = by_point.shape[1], by_area.shape[1], len(self.outcomes)
        totals = [np.empty((len(self.arm), width)) for width in widths]

        def part(block: Block, point: np.ndarray, area: np.ndarray) -> list[np.ndarray]:
            model = [np.einsum("ik,ik->i", point, increments) for increments in block.model]
            last = point.shape[1]
            return [point @ by_point[:last], area @ by_area[:last], np.reshape(model, (len(model), len(point))).T]

        at_exit = np.empty(len(self.arm))
        for rows, found in self._each(weight, part, at_exit):
            for total, more in zip(totals, found):
                total[rows] = more
        return WeightSums(totals[0], totals[1], totals[2] if self.outcomes else 0.0, at_exit)

    def _each(
        self, weight: Weight, part: Callable[[Block, np.ndarray, np.ndarray], list[np.ndarray]], at_exit: np.ndarray
    ) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        def reduce(number: int) -> tuple[np.ndarray, list[np.ndarray]]:
            block = (self._cache or {}).get(number) or self._block(self._rows[number])
            if self._cache is not None:
                self._cache[number] = block
            point, area = weight.dense(block)
            at_exit[block.rows] = point[np.arange(len(point)), self.risk.exit[block.rows] - 1]
            return block.rows, part(block, point, area)

        return thread_map(reduce, range(len(self._rows)))

    def _block(self, rows: np.ndarray) -> Block:
        exit, subjects, arm = self.risk.exit[rows], self.subjects[rows], self.arm[rows[0]]
        edges = self.edges[: exit[-1]]
        at_risk = np.arange(len(edges)) < exit[:, None]
        # An increment is a chance of failing. A runaway Cox fit can return any size.
        model = [np.minimum(fitted.increments(self.fold, 0, subjects, edges), 1) for fitted in self.outcomes]
        if self.censoring is None:
            return Block(rows, at_risk, at_risk, 1.0, model)
        survival = {}
        for a in (0, 1) if self.both_arms else (arm,):
            increments = floats(self.censoring.increments(self.fold, a, subjects, edges))
            survival[a], last = _censoring_survival(increments, exit, self.floor)
            if a == arm:
                self.uncensored[rows] = last
        odds = survival[1] / survival[0] if self.both_arms else 1.0
        return Block(rows, at_risk, at_risk / survival[arm], odds, model)


@kernel
def _censoring_survival(increments: np.ndarray, exit: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The floored chance of being uncensored just before each time, and the unfloored one before each exit."""
    survival, last = np.empty_like(increments), np.empty(len(exit))
    for i in range(len(exit)):
        chance = 1.0
        for k in range(increments.shape[1]):
            survival[i, k] = max(chance, floor)
            if k + 1 < exit[i]:
                chance *= max(1 - increments[i, k], 0.0)
        last[i] = chance
    return survival, last
