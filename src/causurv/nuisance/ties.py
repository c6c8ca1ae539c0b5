"""Decide, once for an analysis, whether its Cox models must treat the times as grouped."""

from collections.abc import Sequence

import numpy as np

from causurv.data.design.matrix import Design
from causurv.data.ordering import runs
from causurv.data.risk_sets import RiskSets, ratio
from causurv.learners.training import Response
from causurv.nuisance.hazards import HazardModel

# Times are coarse if, for either pair, this share of the events is tied at times that take this share of those
# at risk. Breslow's bias grows with the second share; the first spares small cohorts with a few chance ties.
_COARSE = ((2 / 3, 0.005), (1 / 4, 0.05))


def is_coarse(response: Response, weights: np.ndarray, models: Sequence[HazardModel]) -> bool:
    """Copies of one row do not count as tied, so that whole weights and repeated rows get the same answer."""
    failed = np.flatnonzero((response.values != 0) & (weights > 0))
    if runs(np.sort(response.stop[failed])).all():
        return False
    times, first, slot = np.unique(response.stop[failed], return_index=True, return_inverse=True)
    mass = np.bincount(slot, weights[failed])
    hazard = ratio(mass, RiskSets.at(times, response.stop).total(weights))

    def holds(times_that_tie: np.ndarray) -> bool:
        return any(mass @ (times_that_tie & (hazard > least)) > share * mass.sum() for share, least in _COARSE)

    if not holds(np.bincount(slot) > 1):
        return False
    mark = sum(_mark(model.design.observed(model.arm))[failed] + model.arm[failed] for model in models)
    mark = np.asarray(mark)
    return holds(np.bincount(slot, ~np.isclose(mark, mark[first][slot], rtol=1e-13, atol=0)) > 0)


def _mark(design: Design) -> np.ndarray:
    """A number for each row that tells different rows apart."""
    return design.times(np.random.default_rng(0).uniform(1, 2, len(design.names)))
