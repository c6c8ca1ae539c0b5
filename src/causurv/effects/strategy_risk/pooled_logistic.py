"""A logistic regression on rows of many steps, made in blocks so that their matrix is never held whole."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causurv.data.risk_sets import group_sum
from causurv.data.shapes.panel.decisions import Panel
from causurv.effects.strategy_risk.history import History
from causurv.inference.cross_fitting import Split
from causurv.learners.linear import fractional
from causurv.learners.linear.base import standard_errors, wald_table
from causurv.learners.linear.newton import DIVERGING_STEP
from causurv.runtime.threads import slices

_BLOCK = 8192
_HELD_CELLS = 2**24
_PILOT_FROM, _PILOT_STRIDE = 20_000, 8
_LEAST_INFORMATION = 1e-6  # With less, the logits have a standard error of over 1000.


@dataclass(frozen=True)
class PooledLogistic:
    """A logistic regression's coefficients, and their robust covariance. Those that run off to infinity are NaN."""

    terms: tuple[str, ...]
    estimates: np.ndarray
    covariance: np.ndarray

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The log odds ratios with robust standard errors, intervals and p-values."""
        table = pd.DataFrame({"term": self.terms, "estimate": self.estimates})
        return wald_table(table, standard_errors(self.covariance), level)


@dataclass(frozen=True)
class PooledDesign:
    """Makes the matrix of any of a model's rows. `time` has the terms in time, by step."""

    history: History
    panel: Panel
    rows: np.ndarray
    time: np.ndarray

    @classmethod
    def of(cls, history: History, panel: Panel, rows: np.ndarray, with_time: bool) -> "PooledDesign":
        """The increasing `rows` of a panel."""
        used = np.flatnonzero(np.diff(np.searchsorted(rows, panel.offsets)))
        time = _time_terms(used, panel.steps) if with_time else np.empty((0, panel.steps))
        return cls(history, panel, rows, time)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the terms."""
        return (*self.history.names, *(f"time[{place + 1}]" for place in range(len(self.time))))

    def matrix(self, part: slice) -> np.ndarray:
        """Terms by rows, for a part of `rows`."""
        rows = self.rows[part]
        matrix = self.history.matrix(rows, self.panel.arm[rows])
        if not len(self.time):
            return matrix
        return np.vstack([matrix, np.repeat(self.time, np.diff(np.searchsorted(rows, self.panel.offsets)), axis=1)])


def _time_terms(used: np.ndarray, steps: int) -> np.ndarray:
    """The first decision apart, and a natural cubic spline in log time over the later steps that are `used`."""
    later, step = used[used > 0], np.arange(steps)
    terms = [step == 0] if 0 < len(later) < len(used) else []
    if len(later) > 1:
        knots = np.linspace(0, 1, min(len(later), 4 if len(later) <= 24 else 5))
        low, high = np.log1p(later[[0, -1]])
        x = (np.log1p(step) - low) / (high - low)
        cubics = np.maximum(x - knots[:-1, None], 0) ** 3 / (1 - knots[:-1, None])
        terms += [x, *(cubics[:-1] - cubics[-1])]
    return np.array(terms, dtype=float).reshape(-1, steps)


def logistic_folds(
    design: PooledDesign, kind: np.ndarray, weights: np.ndarray, folds: Split, cluster: np.ndarray | None, shrinks: bool
) -> tuple[np.ndarray, list[PooledLogistic]]:
    """Each row's chance of its own `kind`, 0 or 1, from the fit without its fold, and those fits.

    If it `shrinks`, a fit with few events has a ridge penalty.
    """
    chances, fits = np.empty(len(kind)), []
    for fold in range(folds.count):
        found, fit = _logistic(design, kind, folds.training(fold, weights), cluster, shrinks)
        own = slice(None) if folds.count == 1 else folds.rows(fold)
        chances[own] = found[own]
        fits.append(fit)
    return chances, fits


def _logistic(
    design: PooledDesign, kind: np.ndarray, weights: np.ndarray, cluster: np.ndarray | None, shrinks: bool
) -> tuple[np.ndarray, PooledLogistic]:
    """Fit by blocks of rows, which are made afresh in each pass if they are too many to hold."""
    parts = slices(len(kind), _BLOCK)
    held = list(map(design.matrix, parts)) if len(kind) * len(design.names) <= _HELD_CELLS else []
    basis = fractional.Basis.of(lambda: zip(held or map(design.matrix, parts), (weights[part] for part in parts)))
    for place, matrix in enumerate(held):
        held[place] = basis(matrix)

    def block(part: slice) -> np.ndarray:
        return held[part.start // _BLOCK] if held else basis(design.matrix(part))

    def blocks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((block(part), weights[part]) for part in parts)

    target = sum(block(part) @ (weights[part] * kind[part]) for part in parts) + np.zeros((1, 1))
    penalty = fractional.sparse_penalty(target, basis.total) * shrinks
    start = fractional.intercept_only(target, basis.total)
    if len(kind) > _PILOT_FROM and fractional.rarer(target, basis.total)[0] > 100 * target.shape[1]:
        start = _pilot(design, basis, kind, weights, start)
    coef = fractional.fit(blocks, target, start, penalty, 1e-4 if len(kind) > _PILOT_FROM else 1e-8)

    chances, score, information = np.empty(len(kind)), -penalty[0] * coef[0], np.diag(penalty[0])

    def scores(part: slice) -> np.ndarray:
        """A part's scores. The same pass over the rows fills in `chances`, `score` and `information`."""
        terms, own, sign = block(part), weights[part], 2.0 * kind[part] - 1
        chances[part] = chance = fractional.from_negated(-sign * (coef[0] @ terms))
        residual = own * sign * (1 - chance)
        score[:] += terms @ residual
        information[:] += (terms * (own * chance * (1 - chance))) @ terms.T
        return np.asarray((terms * residual).T)

    middle = _robust_covariance(scores, cluster, parts)
    kept = np.append(0, basis.kept + 1)
    bread = basis.original(np.linalg.pinv(information, hermitian=True))[:, kept]
    estimates, covariance = basis.original(coef)[0, kept], bread.T @ middle @ bread
    diverging = _diverging(basis, score @ bread, information * len(kind) / basis.total, standard_errors(covariance))
    estimates[diverging] = covariance[diverging] = covariance[:, diverging] = np.nan
    names = ("Intercept", *(design.names[column] for column in basis.kept))
    return chances, PooledLogistic(names, estimates, covariance)


def _robust_covariance(
    scores: Callable[[slice], np.ndarray], cluster: np.ndarray | None, parts: Sequence[slice]
) -> np.ndarray:
    """The sum of u u' over the clusters, where u adds up a cluster's `scores`. By default each row is a cluster.

    For the scores of a likelihood with information I this is M in the sandwich I^-1 M I^-1. `scores` gives the rows
    of one of the `parts`, and is called once for each, in order.
    """
    if cluster is None:
        return np.asarray(sum(_square(scores(part)) for part in parts))
    totals = np.empty(0)
    for part, rows in zip(parts, map(scores, parts)):
        if not totals.size:
            totals = np.zeros((int(cluster.max()) + 1, rows.shape[1]))
        present, codes = np.unique(cluster[part], return_inverse=True)
        totals[present] += group_sum(codes, rows, len(present))
    return _square(totals)


def _square(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows.T @ rows)


def _diverging(basis: fractional.Basis, step: np.ndarray, information: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Which coefficients have no finite estimate, because some terms separate the rows.

    The signs are those of `newton.maximise`: the next Newton `step` still moves a coefficient, or it is free to move
    in a direction without `information`, which is for weights with a mean of one. The fit's tolerance is in standard
    errors, so a step that is tiny beside the coefficient's error does not count.
    """
    values, vectors = np.linalg.eigh(information)
    flat = basis.original(vectors.T[values < _LEAST_INFORMATION])[:, np.append(0, basis.kept + 1)]
    moves = np.vstack([step * (np.abs(step) > errors / 100), flat])
    scale = np.append(1, np.linalg.norm(basis.factor[1:, 1:], axis=1))  # The columns' standard deviations.
    return np.asarray(np.abs(moves).max(axis=0) * scale > DIVERGING_STEP)


def _pilot(
    design: PooledDesign, basis: fractional.Basis, kind: np.ndarray, weights: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """A start from a rough fit to some of the rows."""
    part = slice(None, None, max(_PILOT_STRIDE, len(kind) // 200_000))
    terms, own = basis(design.matrix(part)), weights[part]
    target = (terms @ (own * kind[part]))[None]
    return fractional.fit(lambda: [(terms, own)], target, start, np.full_like(target, 0.1), 1.0)
