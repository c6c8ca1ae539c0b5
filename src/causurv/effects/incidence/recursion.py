"""The doubly robust product-limit recursion, for all causes and horizons in one forward pass.

With Q = 1 at the start and c(s) = weight / G(s-) while a subject is at risk, each time s adds

    d_j(s) = h_j(s) Q + c(s) [dN_j(s) - h_j(s)]

to the subject's risk of cause j and takes the sum of the d_j from Q. This is the uncentred influence value
V(0-) + weight * sum_s [g dM_j - V dM] / G(s-) with its two sums exchanged, and it never divides by a survival
function. A weight of 0 gives the g-formula, and hazards of 0 give inverse probability weighting.
"""

from typing import NamedTuple

import numpy as np

from causurv.runtime.kernels import kernel

_TILE = 128


class Hazards(NamedTuple):
    """Increment `table[j, k, i] * scale[j, i]` of model j at time k for row i.

    A table with one column serves every row, so proportional hazards need no rows-by-times matrix.
    """

    table: np.ndarray
    scale: np.ndarray


class Axis(NamedTuple):
    """The distinct times, the horizons, and how many of the times each horizon covers."""

    times: np.ndarray
    horizons: np.ndarray
    covered: np.ndarray
    integrated: bool


@kernel
def sweep(
    outcome: Hazards,
    censoring: Hazards,
    axis: Axis,
    weight: np.ndarray,
    exit: np.ndarray,
    cause: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return values as rows by causes by horizons, and G just before each row's last time at risk.

    Rows are sorted by `exit`, the number of times at which they are at risk.
    """
    causes = len(outcome.scale)
    values, uncensored = np.empty((len(exit), causes, len(axis.horizons))), np.ones(len(exit))
    for first in range(0, len(exit), _TILE):
        size = min(_TILE, len(exit) - first)
        g, w = uncensored[first : first + size], weight[first : first + size]
        q, total, inverse, dropout = np.ones(size), np.empty(size), np.zeros(size), np.empty(size)
        hazard, risk, moment = np.empty((causes, size)), np.zeros((causes, size)), np.zeros((causes, size))
        k = gone = 0
        for horizon in range(len(axis.horizons)):
            while k < axis.covered[horizon]:
                s = axis.times[k]
                total[:] = 0.0
                for j in range(causes):
                    _fill(outcome, j, k, first, hazard[j])
                    for i in range(size):
                        total[i] += hazard[j, i]
                if gone < size:
                    for i in range(size):
                        inverse[i] = w[i] / max(g[i], floor) if i >= gone else 0.0
                for i in range(size):
                    total[i] = (q[i] - inverse[i]) / max(total[i], 1.0)
                for j in range(causes):
                    for i in range(size):
                        step = hazard[j, i] * total[i]
                        q[i] -= step
                        risk[j, i] += step
                        moment[j, i] += s * step
                while gone < size and exit[first + gone] <= k + 1:
                    own = cause[first + gone]
                    if own >= 0:
                        q[gone] -= inverse[gone]
                        risk[own, gone] += inverse[gone]
                        moment[own, gone] += s * inverse[gone]
                    inverse[gone] = 0.0
                    gone += 1
                if gone < size:
                    _fill(censoring, 0, k, first, dropout)
                    for i in range(size):
                        g[i] *= max(1 - dropout[i], 0.0) if i >= gone else 1.0
                k += 1
            for j in range(causes):
                for i in range(size):
                    lost = axis.horizons[horizon] * risk[j, i] - moment[j, i]
                    values[first + i, j, horizon] = lost if axis.integrated else risk[j, i]
    return values, uncensored


@kernel
def _fill(hazards: Hazards, j: int, k: int, first: int, out: np.ndarray) -> None:
    if hazards.table.shape[2] == 1:
        jump, scale = hazards.table[j, k, 0], hazards.scale[j, first:]
        for i in range(len(out)):
            out[i] = jump * scale[i]
    else:
        row = hazards.table[j, k, first:]
        for i in range(len(out)):
            out[i] = row[i]
