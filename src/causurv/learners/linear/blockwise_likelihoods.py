"""The logistic likelihood and Breslow's partial likelihood, summed over blocks of rows."""

from typing import NamedTuple, Self

import numpy as np

from causurv.data.design import packed as sums
from causurv.data.design.packed import PackedDesign
from causurv.learners.linear.blockwise import Blocks
from causurv.learners.linear.newton import Scaling
from causurv.learners.linear.partial_likelihood import LOG_RANGE


class Point(NamedTuple):
    """A likelihood at `coef`. The information is zero unless it was asked for."""

    value: float
    score: np.ndarray
    information: np.ndarray
    coef: np.ndarray


class LogisticBlocks:
    """The logistic likelihood. The first coefficient is the intercept."""

    def __init__(self, design: PackedDesign, scaling: Scaling, y: np.ndarray, weights: np.ndarray) -> None:
        self.blocks, self._y, self._weights = Blocks(design, scaling), y, weights

    def thinned(self, step: int) -> Self:
        """The likelihood of one row in every `step`."""
        rows, blocks = slice(None, None, step), self.blocks
        return type(self)(blocks.design.rows(rows), blocks.scaling, self._y[rows], self._weights[rows] * step)

    def at(self, coef: np.ndarray, *, curved: bool = True) -> Point:
        """The value and score, and if `curved` the information."""
        blocks, basis = self.blocks, self.blocks.basis
        stored = coef @ basis

        def terms(block: PackedDesign, part: slice) -> tuple[float, np.ndarray, np.ndarray | float]:
            weights = self._weights[part]
            logit, tail, residual = self._fitted(block, part, stored)
            value = weights @ (self._y[part] * logit - np.maximum(logit, 0) - np.log1p(tail))
            gram = blocks.gram(block, weights * tail / (1 + tail) ** 2) if curved else 0.0
            return value, block.stored_totals(blocks.centre, residual), gram

        value, score, gram = 0.0, np.zeros(len(stored)), np.zeros((len(stored),) * 2)
        for own in blocks.map(terms):
            value, score, gram = value + own[0], score + own[1], gram + own[2]
        return Point(value, basis @ score, basis @ gram @ basis.T, coef)

    def spread(self, coef: np.ndarray, cluster: np.ndarray | None) -> np.ndarray:
        """The middle of the sandwich."""
        blocks, stored = self.blocks, coef @ self.blocks.basis

        def residual(block: PackedDesign, part: slice) -> np.ndarray:
            return self._fitted(block, part, stored)[2]

        if cluster is None:
            spread = np.asarray(sum(blocks.map(lambda block, part: blocks.gram(block, residual(block, part) ** 2))))
        else:
            spread = blocks.spread(lambda block, part: block.stored_rows(blocks.centre, residual(block, part)), cluster)
        return np.asarray(blocks.basis @ spread @ blocks.basis.T)

    def _fitted(self, block: PackedDesign, part: slice, stored: np.ndarray) -> tuple[np.ndarray, ...]:
        logit = block.stored_products(self.blocks.centre, stored)
        tail = np.exp(-np.abs(logit))
        return logit, tail, self._weights[part] * (self._y[part] - np.where(logit > 0, 1, tail) / (1 + tail))


class _Risk(NamedTuple):
    """The rows' weighted relative hazards, and for each event time the jump and the cumulative hazard before it."""

    value: float
    shift: float
    weighted: np.ndarray
    jumps: np.ndarray
    cumulative: np.ndarray


class CoxBlocks:
    """Breslow's partial likelihood of rows that are sorted by time, so that a risk set is all rows from some row on."""

    def __init__(
        self, design: PackedDesign, scaling: Scaling, time: np.ndarray, events: np.ndarray, weights: np.ndarray
    ) -> None:
        self.blocks, self._time, self._events, self._weights = Blocks(design, scaling), time, events, weights
        self._basis = self.blocks.basis[1:]
        failed = np.flatnonzero(events)
        distinct = np.flatnonzero(np.diff(time[failed], prepend=-np.inf))
        self.times = time[failed[distinct]]
        self.mass = np.add.reduceat(weights[failed] * events[failed], distinct)
        self._first = np.searchsorted(time, self.times)

    def thinned(self, step: int) -> Self:
        """The likelihood of one row in every `step`."""
        rows, blocks = slice(None, None, step), self.blocks
        time, events, weights = self._time[rows], self._events[rows], self._weights[rows] * step
        return type(self)(blocks.design.rows(rows), blocks.scaling, time, events, weights)

    def at(self, coef: np.ndarray, *, curved: bool = True) -> Point:
        """The value and score, and if `curved` the information."""
        blocks, risk, basis = self.blocks, self.risk(coef), self._basis

        def terms(block: PackedDesign, part: slice) -> tuple[np.ndarray, np.ndarray | float]:
            expected = self._expected(risk, part)
            score = block.stored_totals(blocks.centre, self._weights[part] * self._events[part] - expected)
            return score, blocks.gram(block, expected) if curved else 0.0

        score, gram = np.zeros(basis.shape[1]), np.zeros((basis.shape[1],) * 2)
        for own in blocks.map(terms):
            score, gram = score + own[0], gram + own[1]
        if curved:
            later = self._later(risk)

            def square(block: PackedDesign, part: slice) -> np.ndarray:
                means = self._means(block, part, risk, later)
                means *= np.sqrt(self.mass[self._slots(part)])[:, None]
                return np.asarray(means.T @ means)

            gram -= sum(blocks.map(square, dense=True))
        return Point(risk.value, basis @ score, basis @ gram @ basis.T, coef)

    def risk(self, coef: np.ndarray) -> _Risk:
        """The relative hazards, with the largest at 1, and the baseline that goes with them."""
        blocks, stored, weighted = self.blocks, coef @ self._basis, np.empty(len(self._weights))

        def predict(block: PackedDesign, part: slice) -> float:
            weighted[part] = block.stored_products(blocks.centre, stored)
            return float(weighted[part].max())

        shift, at_risk = max(blocks.map(predict)), np.empty(len(self.times))

        def exponentiate(_: PackedDesign, part: slice) -> tuple[float, float]:
            log_relative, slots = np.maximum(weighted[part] - shift, -LOG_RANGE), self._slots(part)
            weighted[part] = self._weights[part] * np.exp(log_relative)
            tails = np.cumsum(weighted[part][::-1])[::-1]
            at_risk[slots] = tails[self._first[slots] - part.start]
            return (self._weights[part] * self._events[part]) @ log_relative, tails[0]

        value = later = 0.0
        for part, (own, total) in reversed(list(zip(blocks.parts, blocks.map(exponentiate)))):
            at_risk[self._slots(part)] += later
            value, later = value + own, later + total
        jumps, cumulative = self.mass / at_risk, np.zeros(len(at_risk) + 1)
        np.cumsum(jumps, out=cumulative[1:])
        return _Risk(float(value - self.mass @ np.log(at_risk)), shift, weighted, jumps, cumulative)

    def spread(self, risk: _Risk, cluster: np.ndarray | None) -> np.ndarray:
        """The middle of the sandwich."""
        blocks, later = self.blocks, self._later(risk)

        def ends(block: PackedDesign, part: slice) -> tuple[np.ndarray, np.ndarray]:
            means = self._means(block, part, risk, later)
            return means[-1:].copy(), risk.jumps[self._slots(part)] @ means

        before, running = {}, np.zeros((2, blocks.design.width))
        for part, (last, exposure) in zip(blocks.dense_parts, blocks.map(ends, dense=True)):
            before[part.start] = running
            running = np.array([last[0] if len(last) else running[0], running[1] + exposure])

        def scores(block: PackedDesign, part: slice) -> np.ndarray:
            events, slots = self._weights[part] * self._events[part], self._slots(part)
            rows = block.stored_rows(blocks.centre, events - self._expected(risk, part))
            at, means = self._first[slots] - part.start, self._means(block, part, risk, later)
            sums.centre_scores(rows, events, risk.weighted[part], at, means, risk.jumps[slots], before[part.start])
            return rows

        return np.asarray(self._basis @ blocks.spread(scores, cluster) @ self._basis.T)

    def _slots(self, part: slice) -> slice:
        """The event times whose risk sets begin in a block."""
        return slice(*np.searchsorted(self._first, [part.start, part.stop]))

    def _expected(self, risk: _Risk, part: slice) -> np.ndarray:
        slots = self._slots(part)
        lengths = np.diff(self._first[slots], prepend=part.start, append=part.stop)
        return np.asarray(risk.weighted[part] * np.repeat(risk.cumulative[slots.start : slots.stop + 1], lengths))

    def _later(self, risk: _Risk) -> dict[int, np.ndarray]:
        """For each dense block, by its first row, the weighted sum of the rows after it."""
        blocks = self.blocks
        totals = list(
            blocks.map(lambda block, part: block.stored_totals(blocks.centre, risk.weighted[part]), dense=True)
        )
        tails = np.cumsum([np.zeros(blocks.design.width), *totals[:0:-1]], axis=0)[::-1]
        return {part.start: tail for part, tail in zip(blocks.dense_parts, tails)}

    def _means(self, block: PackedDesign, part: slice, risk: _Risk, later: dict[int, np.ndarray]) -> np.ndarray:
        at, centre = self._first[self._slots(part)] - part.start, self.blocks.centre
        return np.asarray(
            sums.tail_means(block.numbers, block.bits, centre, risk.weighted[part], at, later[part.start])
        )
