"""Fitting to many rows: the standardised design is never built, and sums run over blocks in a fixed order."""

from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import count
from typing import Protocol, Self, TypeVar

import numpy as np
from scipy import sparse

from causurv.data import limits
from causurv.data.design.packed import PackedDesign
from causurv.data.risk_sets import group_sum
from causurv.learners.linear.newton import Point, Scaling, invert, maximise, varying
from causurv.learners.training import Training
from causurv.runtime.progress import track
from causurv.runtime.threads import slices, thread_map

R = TypeVar("R")

_BLOCK_ROWS = 2**17  # Smaller blocks leave threads waiting for the interpreter's lock.
_DENSE_CELLS = 2**20  # So many floats stay in the cache.
_FEW_COLUMNS = 16  # Up to here the information costs little more than the score.
_PILOT_SHARE = 16
_SECANT_STEPS = 30
# A step that gains less is taken on trust: it changes the information by about a millionth.
_NEGLIGIBLE_GAIN = 1e-12


def is_large(training: Training) -> bool:
    """Whether to fit in blocks."""
    design = training.design
    dense = isinstance(design, PackedDesign) or not sparse.issparse(design.matrix)
    return dense and len(design) >= limits.MANY_ROWS and bool(design.names)


def standardise(design: PackedDesign, weights: np.ndarray) -> Scaling:
    """`Scaling.of` without a copy of the design."""
    kept = varying(*design.ranges(), len(design))
    chosen, total = design.columns(kept), weights.sum()
    means = design.stored_totals(np.zeros(design.numbers.shape[1]), weights) / total
    centre, front = means[1 : 1 + design.numbers.shape[1]], 1 + design.numbers.shape[1]
    variance = means * (1 - means)
    squares = thread_map(lambda part: weights[part] @ (design.numbers[part] - centre) ** 2, slices(len(design), 8192))
    variance[1:front] = sum(squares) / total
    stored = means[chosen.places]
    return Scaling(kept, np.where(chosen.flipped, 1 - stored, stored), np.sqrt(variance[chosen.places]))


class Blocks:
    """A design in blocks of rows. `basis` turns a stored row into a one and the standardised columns."""

    def __init__(self, design: PackedDesign, scaling: Scaling) -> None:
        chosen = design.columns(scaling.kept)
        self.design, self.scaling = design, scaling
        self.centre, offset = chosen.centring(scaling.centre)
        self.basis = np.zeros((1 + len(offset), design.width))
        self.basis[:, 0] = np.append(1, offset / scaling.scale)
        self.basis[np.arange(1, len(self.basis)), chosen.places] = np.where(chosen.flipped, -1, 1) / scaling.scale
        self.parts = slices(len(design), _BLOCK_ROWS)
        self.dense_parts = slices(len(design), min(max(_DENSE_CELLS // design.width, 1024), _BLOCK_ROWS))

    def map(self, function: Callable[[PackedDesign, slice], R], *, dense: bool = False) -> Iterator[R]:
        """Apply `function` to each block, on threads. `dense` asks for blocks small enough to hold as floats."""
        return thread_map(
            lambda part: function(self.design.rows(part), part), self.dense_parts if dense else self.parts
        )

    def gram(self, block: PackedDesign, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the outer products of a block's stored rows. No weight is negative."""
        if block.numbers.shape[1] <= _FEW_COLUMNS:
            return block.stored_gram(self.centre, weights)
        gram, roots = np.zeros((block.width, block.width)), np.sqrt(weights)
        for part in slices(len(block), self.dense_parts[0].stop):
            rows = block.rows(part).stored_rows(self.centre, roots[part])
            gram += rows.T @ rows
        return gram

    def spread(self, scores: Callable[[PackedDesign, slice], np.ndarray], cluster: np.ndarray | None) -> np.ndarray:
        """The sum of the outer products of the rows' scores, or of the clusters'."""
        if cluster is None:

            def square(block: PackedDesign, part: slice) -> np.ndarray:
                rows = scores(block, part)
                return np.asarray(rows.T @ rows)

            return np.asarray(sum(self.map(square, dense=True)))
        totals = np.zeros((cluster.max() + 1, self.design.width))
        for part, rows in zip(self.dense_parts, self.map(scores, dense=True)):
            present, codes = np.unique(cluster[part], return_inverse=True)
            totals[present] += group_sum(codes, rows, len(present))
        return np.asarray(totals.T @ totals)


P = TypeVar("P", bound=Point)
P_co = TypeVar("P_co", bound=Point, covariant=True)


class Likelihood(Protocol[P_co]):
    """A log-likelihood over blocks."""

    blocks: Blocks

    def at(self, coef: np.ndarray, *, curved: bool = True) -> P_co:
        """Its value and score, and if `curved` its information."""

    def thinned(self, step: int) -> Self:
        """The likelihood of one row in every `step`."""


def climb(likelihood: Likelihood[P], first: P) -> tuple[np.ndarray, P, np.ndarray]:
    """`maximise`, from a start so near the top that the information is seldom needed more than once or twice."""
    passes = track(count(), f"Fitting to {len(likelihood.blocks.design):,} rows", None)

    def evaluate(coef: np.ndarray, curved: bool = True) -> P:
        next(passes)
        return likelihood.at(coef, curved=curved)

    start: np.ndarray | None
    with closing(passes):
        if len(first.score) > _FEW_COLUMNS:
            start = _secant_start(lambda coef: evaluate(coef, False), first)
        else:
            start = _pilot_start(likelihood.thinned(_PILOT_SHARE), len(first.score))
        coef, point, unsettled = maximise(evaluate, first, start=start, enough=_NEGLIGIBLE_GAIN)
    return coef if unsettled.any() else coef + invert(point.information) @ point.score, point, unsettled


def _pilot_start(pilot: Likelihood[Point], size: int) -> np.ndarray | None:
    """The fit to a subsample, if it has one."""
    coef, _, unsettled = maximise(pilot.at, pilot.at(np.zeros(size)), limit=10, enough=1e-8)
    return None if unsettled.any() else coef


def _secant_start(evaluate: Callable[[np.ndarray], Point], first: Point) -> np.ndarray:
    """Climb by BFGS, which corrects the information at zero by the changes in the score."""
    coef, point, inverse = np.zeros(len(first.score)), first, invert(first.information)
    for _ in range(_SECANT_STEPS):
        step = inverse @ point.score
        if step @ point.score < _NEGLIGIBLE_GAIN / 10:
            break
        for _ in range(5):
            with np.errstate(all="ignore"):
                trial = evaluate(coef + step)
            if trial.value >= point.value - 1e-13 * (1 + abs(point.value)):
                break
            step = step / 2
        else:
            break
        change = point.score - trial.score
        coef, point = coef + step, trial
        if not step @ change > 0:
            break
        turn = np.eye(len(step)) - np.outer(step, change) / (step @ change)
        inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
    return coef
