"""Harrell's concordance index."""

import numpy as np

from causurv.errors import InputError
from causurv.learners.training import Response


def concordance(risk: np.ndarray, response: Response, weights: np.ndarray) -> float:
    """Of the pairs of an event and a row that outlasts it, the share in which the event has the higher risk.

    Equal risks count half, and a pair has the product of its weights.
    """
    failed = response.values > 0
    starts = np.empty(0) if response.start is None else response.start
    times = np.unique(np.append(response.stop, starts))
    span = 2 * len(times)
    leaves, enters = 2 * np.searchsorted(times, response.stop) + ~failed, 2 * np.searchsorted(times, starts) + 1

    def pairs(group: np.ndarray, events: np.ndarray, others: np.ndarray) -> float:
        """The weight of the pairs within groups. Rows that have yet to enter are taken off."""
        total, first = 0.0, group[events] * span
        for sign, moment in [(1, leaves), (-1, enters)] if len(starts) else [(1, leaves)]:
            keys = group * span + moment
            order = np.argsort(keys)
            mass = np.append(0, np.cumsum((weights * others)[order]))
            low, high = np.searchsorted(keys[order], [first + leaves[events] + 1, first + span])
            total += sign * weights[events] @ (mass[high] - mass[low])
        return total

    rank, everyone = np.unique(risk, return_inverse=True)[1], np.ones(len(risk), dtype=bool)
    comparable = pairs(np.zeros_like(rank), failed, everyone)
    if comparable <= 0:
        raise InputError("No event comes before another row's time, so there is nothing to score. Use more rows.")
    concordant = pairs(rank, failed, everyone) / 2
    for bit in range(int(rank.max()).bit_length()):  # Unequal ranks first differ at one bit.
        higher = (rank >> bit) % 2 == 1
        concordant += pairs(rank >> (bit + 1), failed & higher, ~higher)
    return float(concordant / comparable)
