"""The steps d_j(s) of `incidence.recursion`, summed over subjects and, with payoffs that depend on time, over time."""

import numpy as np

from causurv.effects.incidence.recursion import Hazards, _fill
from causurv.runtime.kernels import kernel

_TILE = 128


@kernel
def walk(
    outcome: Hazards,
    censoring: Hazards,
    payoffs: np.ndarray,
    share: np.ndarray,
    member: np.ndarray,
    weight: np.ndarray,
    exit: np.ndarray,
    cause: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps summed by `share`, as times by causes; what each row is paid; and G before its last time at risk.

    `payoffs` are times by causes by columns, of which there may be none. Rows are sorted by `exit`.
    """
    times, causes, columns = payoffs.shape
    steps, paid, uncensored = np.zeros((times, causes)), np.empty((len(exit), columns)), np.ones(len(exit))
    for first in range(0, len(exit), _TILE):
        size = min(_TILE, len(exit) - first)
        g, w, part = uncensored[first : first + size], weight[first : first + size], share[first : first + size]
        q = member[first : first + size].copy()
        total, inverse, dropout = np.empty(size), np.zeros(size), np.empty(size)
        step, earned = np.empty((causes, size)), np.zeros((columns, size))
        gone = 0
        for k in range(times):
            total[:] = 0.0
            for j in range(causes):
                _fill(outcome, j, k, first, step[j])
                for i in range(size):
                    total[i] += step[j, i]
            if gone < size:
                for i in range(size):
                    inverse[i] = w[i] / max(g[i], floor) if i >= gone else 0.0
            if outcome.grouped:
                for i in range(size):
                    total[i] = (q[i] - inverse[i]) * -np.expm1(-total[i]) / max(total[i], 1e-300)
            else:
                for i in range(size):
                    total[i] = (q[i] - inverse[i]) / max(total[i], 1.0)
            for j in range(causes):
                for i in range(size):
                    step[j, i] *= total[i]
            while gone < size and exit[first + gone] <= k + 1:
                if cause[first + gone] >= 0:
                    step[cause[first + gone], gone] += inverse[gone]
                inverse[gone] = 0.0
                gone += 1
            for j in range(causes):
                summed = 0.0
                for i in range(size):
                    q[i] -= step[j, i]
                    summed += part[i] * step[j, i]
                steps[k, j] += summed
                for column in range(columns):
                    payoff = payoffs[k, j, column]
                    if payoff != 0:
                        for i in range(size):
                            earned[column, i] += payoff * step[j, i]
            if gone < size:
                _fill(censoring, 0, k, first, dropout)
                if censoring.grouped:
                    for i in range(gone, size):
                        dropout[i] = -np.expm1(-dropout[i])
                for i in range(size):
                    g[i] *= max(1 - dropout[i], 0.0) if i >= gone else 1.0
        for i in range(size):
            for column in range(columns):
                paid[first + i, column] = earned[column, i]
    return steps, paid, uncensored
