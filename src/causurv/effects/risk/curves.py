"""Each cause's whole risk curve, from the fits that gave the estimates at the horizons."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from causurv.data.risk_sets import group_sum
from causurv.effects.risk.estimands import RISK
from causurv.effects.risk.estimator import RiskEstimator, RiskFits
from causurv.effects.risk.scores import Block, Recursion, block_size
from causurv.inference.estimate import Estimate, Scores
from causurv.inference.pipeline import Plan
from causurv.inference.reduction import Reduced, by_chunks, centred_root
from causurv.inference.support import Support
from causurv.results.curves.traces import Curves
from causurv.results.record import Record
from causurv.runtime.progress import track
from causurv.runtime.threads import thread_map

_BLOCK_CELLS = 2**21


@dataclass(frozen=True)
class RiskCurves(Curves[RiskFits]):
    """Each cause's risk at `times`, whatever the fit's estimand."""

    estimator: RiskEstimator

    def fit(self, weights: np.ndarray, methods: Sequence[str], repeat: int) -> RiskFits:
        return self.estimator.fit(weights, methods, repeat)

    def score(self, method: str, fits: RiskFits, weights: np.ndarray, with_deviations: bool) -> Reduced:
        """Go by blocks of subjects. Deviations that allow for the fits need all subjects, so those go by times."""
        estimator, cohort = self.estimator, self.estimator.cohort
        if not (with_deviations and estimator.allows_for_fits(method)):
            return self._by_blocks(method, fits, weights, with_deviations)

        def score(times: np.ndarray) -> Scores:
            return _at(estimator, times).score(method, fits, weights, True)[0]

        shape = len(weights), len(cohort.causes), cohort.baseline.arms.count
        return by_chunks(score, self.times, shape, cohort.sample.cluster)

    def support(self, method: str) -> Support:
        cohort = self.estimator.cohort
        return RISK.support(cohort, self.times, self.fits.weights(cohort.sample, method))

    def _by_blocks(self, method: str, fits: RiskFits, weights: np.ndarray, with_deviations: bool) -> Reduced:
        """The curves, and a root of their covariance. Both are sums over batches of subjects, in a fixed order."""
        recursion = _at(self.estimator, self.times).recursion(method, fits, weights)
        cohort, members = recursion.cohort, recursion.members
        share, columns = weights / (weights @ members), math.prod(recursion.shape)
        cluster = cohort.sample.cluster if with_deviations else None

        def terms(block: Block) -> np.ndarray:
            """Each subject's share of each value and, in the last column, of the population."""
            values, _ = recursion.block_values(block)
            found = np.empty((len(block.rows), columns + 1))
            np.multiply(values.reshape(-1, columns), share[block.rows, None], out=found[:, :-1])
            found[:, -1] = share[block.rows] * members[block.rows]
            return found

        def reduce(batch: list[Block]) -> tuple[np.ndarray, np.ndarray | float]:
            if cluster is None:
                units = terms(batch[0])
            else:
                own = np.unique(np.concatenate([cluster[block.rows] for block in batch]))
                units = np.zeros((len(own), columns + 1))
                for block in batch:
                    units += group_sum(np.searchsorted(own, cluster[block.rows]), terms(block), len(own))
            return units.sum(axis=0)[:-1], units.T @ units if with_deviations else 0.0

        size = min(block_size(recursion.models, recursion.timeline.axis), max(_BLOCK_CELLS // columns, 16))
        batches = _batches(recursion, cluster, size)
        values, products = np.zeros(columns), np.zeros((columns + 1,) * 2 if with_deviations else ())
        for total, product in track(thread_map(reduce, batches), "Curves", len(batches)):
            values += total
            products += product
        return Reduced(values, centred_root(products, values) if with_deviations else None)


def recovered_plan(record: Record, estimates: Mapping[str, Estimate], folds: int) -> Plan:
    """The plan of a stored result that has none."""
    repeats = int(re.findall(r"\d+", record.arguments.get("repeats", "1"))[-1]) if folds > 1 else 1
    variances = {method: estimate.variance for method, estimate in estimates.items()}
    clusters = min(float(np.min(estimate.clusters)) for estimate in estimates.values())
    return Plan(variances, repeats, record.resamples, record.seed, clusters)


def _at(estimator: RiskEstimator, times: np.ndarray) -> RiskEstimator:
    return replace(estimator, estimand=RISK, timeline=estimator.timeline.risks_at(times))


def _batches(recursion: Recursion, cluster: np.ndarray | None, size: int) -> list[list[Block]]:
    """Group the blocks so that no cluster is in two batches. Without clusters each block is a batch."""
    exit = recursion.timeline.exit
    if cluster is None:
        return [[block] for block in recursion.blocks(np.argsort(exit, kind="stable"), size)]
    counts = np.bincount(cluster)
    batch = ((np.cumsum(counts) - counts) // size)[cluster]
    order = np.lexsort((exit, batch))
    return [list(recursion.blocks(rows, size)) for rows in np.split(order, np.flatnonzero(np.diff(batch[order])) + 1)]
