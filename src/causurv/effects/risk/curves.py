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
from causurv.inference.reduction import Reduced, by_chunks, centred_root, products_by_time, root_by_time
from causurv.inference.support import Support
from causurv.results.curves.traces import Curves
from causurv.results.record import Record
from causurv.runtime.kernels import integers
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
            return self._by_blocks(method, fits, weights, with_deviations, is_joint=True)

        def score(times: np.ndarray) -> Scores:
            return _at(estimator, times).score(method, fits, weights, True)[0]

        shape = len(weights), len(cohort.causes), cohort.baseline.arms.count
        return by_chunks(score, self.times, shape, cohort.sample.cluster)

    def score_pointwise(self, method: str, fits: RiskFits, weights: np.ndarray) -> Reduced | None:
        if self.estimator.allows_for_fits(method):
            return None
        return self._by_blocks(method, fits, weights, True, is_joint=False)

    def support(self, method: str) -> Support:
        cohort = self.estimator.cohort
        return RISK.support(cohort, self.times, self.fits.weights(cohort.sample, method))

    def _by_blocks(
        self, method: str, fits: RiskFits, weights: np.ndarray, with_deviations: bool, *, is_joint: bool
    ) -> Reduced:
        """The curves, and a root of their covariance. Both are sums over batches of subjects, in a fixed order.

        Unless `is_joint`, the root is right only within each time.
        """
        recursion = _at(self.estimator, self.times).recursion(method, fits, weights)
        cohort, members, (causes, times, arms) = recursion.cohort, recursion.members, recursion.shape
        share, columns = weights / (weights @ members), math.prod(recursion.shape)
        cluster = cohort.sample.cluster if with_deviations else None
        rows, spread = np.arange(len(share)), share
        if method == "unadjusted" and cluster is None:
            rows, share, spread = _representatives(recursion, share)

        def terms(block: Block) -> tuple[np.ndarray, np.ndarray]:
            """The block's share of the curves; and its subjects' terms, by arm and last in the population."""
            by_arm = [values.reshape(len(values), -1) for values in recursion.block_values(block)[0]]
            total = np.concatenate([share[block.rows] @ values for values in by_arm])
            if not with_deviations:
                return total, np.empty(0)
            found = np.empty((len(block.rows), columns + 1))
            for values, own in zip(by_arm, np.hsplit(found[:, :-1], arms)):
                np.multiply(values, spread[block.rows, None], out=own)
            found[:, -1] = spread[block.rows] * members[block.rows]
            return total, found

        def reduce(batch: list[Block]) -> tuple[np.ndarray, np.ndarray]:
            if cluster is None:
                total, units = terms(batch[0])
            else:
                own = np.unique(np.concatenate([cluster[block.rows] for block in batch]))
                total, units = np.zeros(columns), np.zeros((len(own), columns + 1))
                for block in batch:
                    part, found = terms(block)
                    total += part
                    units += group_sum(np.searchsorted(own, cluster[block.rows]), found, len(own))
            if not with_deviations:
                return total, units
            return total, units.T @ units if is_joint else products_by_time(units, times)

        size = min(block_size(recursion.models, recursion.timeline.axis), max(_BLOCK_CELLS // columns, 16))
        batches = _batches(recursion, rows, cluster, size)
        sums = iter(track(thread_map(reduce, batches), "Curves", len(batches)))
        values, products = next(sums)
        for total, product in sums:
            values += total
            products += product
        order = np.arange(columns).reshape(arms, causes * times).T.ravel()  # The arm goes from first to last.
        if not with_deviations:
            return Reduced(values[order], None)
        root = centred_root(products, values) if is_joint else root_by_time(products, values)
        return Reduced(values[order], root[:, order])


def recovered_plan(record: Record, estimates: Mapping[str, Estimate], folds: int) -> Plan:
    """The plan of a stored result that has none."""
    repeats = int(re.findall(r"\d+", record.arguments.get("repeats", "1"))[-1]) if folds > 1 else 1
    variances = {method: estimate.variance for method, estimate in estimates.items()}
    clusters = min(float(np.min(estimate.clusters)) for estimate in estimates.values())
    return Plan(variances, repeats, record.resamples, record.seed, clusters)


def _at(estimator: RiskEstimator, times: np.ndarray) -> RiskEstimator:
    return replace(estimator, estimand=RISK, timeline=estimator.timeline.risks_at(times))


def _representatives(recursion: Recursion, share: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Without covariates, subjects of one arm, exit and cause have the same values, so one row can stand for them all.

    Returns those rows, and in their places the sum of their groups' shares and the root of the sum of their squares.
    """
    (causes, _, arms), timeline = recursion.shape, recursion.timeline
    group = (integers(timeline.exit) * (causes + 1) + timeline.cause + 1) * arms + recursion.cohort.baseline.arm
    chosen = np.full(group.max() + 1, -1)
    chosen[group] = np.arange(len(group))
    return chosen[chosen >= 0], np.bincount(group, share)[group], np.sqrt(np.bincount(group, share**2))[group]


def _batches(recursion: Recursion, rows: np.ndarray, cluster: np.ndarray | None, size: int) -> list[list[Block]]:
    """Group the blocks of `rows` so that no cluster is in two batches. Without clusters each block is a batch."""
    exit = recursion.timeline.exit
    if cluster is None:
        return [[block] for block in recursion.blocks(rows[np.argsort(exit[rows], kind="stable")], size)]
    counts = np.bincount(cluster)
    batch = ((np.cumsum(counts) - counts) // size)[cluster]
    order = rows[np.lexsort((exit[rows], batch[rows]))]
    return [list(recursion.blocks(own, size)) for own in np.split(order, np.flatnonzero(np.diff(batch[order])) + 1)]
