"""The steps d_j(s) of `incidence.recursion`, summed over subjects and, with payoffs that depend on time, over time."""

import numpy as np

from causurv.effects.incidence.recursion import TILE, Hazards, censor, invert, load
from causurv.runtime.kernels import kernel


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
    for first in range(0, len(exit), TILE):
        size = min(TILE, len(exit) - first)
        g, w, part = uncensored[first : first + size], weight[first : first + size], share[first : first + size]
        q = member[first : first + size].copy()
        factor, inverse, dropout = np.empty(size), np.zeros(size), np.empty(size)
        step, earned = np.empty((causes, size)), np.zeros((columns, size))
        gone = 0
        for k in range(times):
            if gone < size:
                invert(w, g, floor, gone, inverse)
            load(outcome, k, first, q, inverse, step, factor)
            for j in range(causes):
                for i in range(size):
                    step[j, i] *= factor[i]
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
                censor(censoring, k, first, gone, g, dropout)
        for i in range(size):
            for column in range(columns):
                paid[first + i, column] = earned[column, i]
    return steps, paid, uncensored
