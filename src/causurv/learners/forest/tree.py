"""Grow one tree.

A split maximises U^2 (1 / E_left + 1 / E_right), where U sums the left rows' residuals. For regression the
residual is y minus the node's mean and E is the weight. For hazards the residual is the event minus the
node's Nelson-Aalen hazard and E the expected events: the log-rank statistic with Peto's variance. Either
way, trying every cut of a covariate is one pass over the node's rows.
"""

import numpy as np

from causurv.runtime.kernels import kernel


@kernel
def grow(
    bins: np.ndarray,
    slot: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    tries: int,
    smallest: int,
    share: float,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the sampled rows, ordered by leaf.

    A node is (covariate, last bin on the left, left child), or (-1, first row, end row) for a leaf.
    `bins` has a row per covariate. `slot` ranks the sorted times, and is empty for regression.
    """
    np.random.seed(seed)
    rows, size = np.empty(len(y), np.uint32), 0
    while size == 0:
        for i in range(len(y)):
            rows[size] = i
            size += np.random.random() < share
    nodes = np.empty((2 * (size // smallest) + 1, 3), np.int32)
    nodes[0, 0], nodes[0, 1], nodes[0, 2] = -1, 0, size
    residual, exposure, spare = np.empty(size), np.empty(size), np.empty(size, np.uint32)
    covariates, histogram = np.arange(len(bins)), np.zeros((256, 3))
    node, grown = -1, 1
    while node + 1 < grown:
        node += 1
        first, end = nodes[node, 1], nodes[node, 2]
        members = rows[first:end]
        if len(members) < 2 * smallest or not _residuals(members, slot, y, weights, residual, exposure):
            continue
        best, covariate, cut = 0.0, -1, 0
        for attempt in range(len(bins)):
            if attempt >= tries and covariate >= 0:
                break
            drawn = attempt + int(np.random.random() * (len(bins) - attempt))
            covariates[attempt], covariates[drawn] = covariates[drawn], covariates[attempt]
            gain, last = _best_cut(bins[covariates[attempt]], members, residual, exposure, smallest, histogram)
            if gain > best * (1 + 1e-9):
                best, covariate, cut = gain, covariates[attempt], last
        if covariate >= 0:
            middle = first + _partition(bins[covariate], cut, members, spare)
            nodes[node, 0], nodes[node, 1], nodes[node, 2] = covariate, cut, grown
            nodes[grown, 0], nodes[grown, 1], nodes[grown, 2] = -1, first, middle
            nodes[grown + 1, 0], nodes[grown + 1, 1], nodes[grown + 1, 2] = -1, middle, end
            grown += 2
    return nodes[:grown].copy(), rows[:size].copy()


@kernel
def _residuals(
    members: np.ndarray,
    slot: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    residual: np.ndarray,
    exposure: np.ndarray,
) -> bool:
    """Fill in the node's residuals and exposures, and say whether there is anything to explain."""
    mass = total = 0.0
    varies = False
    for place in range(len(members) - 1, -1, -1):
        i = members[place]
        mass += weights[i]
        total += weights[i] * y[i]
        varies |= y[i] != (0.0 if len(slot) else y[members[0]])
        exposure[place] = 0.0
        if len(slot) and total > 0 and (place == 0 or slot[members[place - 1]] < slot[i]):
            exposure[place], total = total / mass, 0.0
    hazard = 0.0
    for place in range(len(members)):
        i = members[place]
        hazard += exposure[place]
        exposure[place] = weights[i] * (hazard if len(slot) else 1.0)
        residual[place] = weights[i] * (y[i] - (hazard if len(slot) else total / mass))
    return varies


@kernel
def _best_cut(
    values: np.ndarray,
    members: np.ndarray,
    residual: np.ndarray,
    exposure: np.ndarray,
    smallest: int,
    histogram: np.ndarray,
) -> tuple[float, int]:
    """The best gain on one covariate, and the cut. Leaves `histogram` empty, as it found it."""
    low, high, whole = 255, 0, 0.0
    for place in range(len(members)):
        value = values[members[place]]
        histogram[value, 0] += residual[place]
        histogram[value, 1] += exposure[place]
        histogram[value, 2] += 1
        whole += exposure[place]
        low, high = min(low, value), max(high, value)
    best, cut, previous = 0.0, 0, 0
    left_residual = left_exposure = left_rows = 0.0
    for value in range(low, high + 1):
        if histogram[value, 2]:
            balance = left_exposure * (whole - left_exposure)
            if smallest <= left_rows <= len(members) - smallest and balance > 1e-12 * whole**2:
                gain = left_residual**2 * whole / balance
                if gain > best * (1 + 1e-9):
                    best, cut = gain, (previous + value - 1) // 2
            left_residual += histogram[value, 0]
            left_exposure += histogram[value, 1]
            left_rows += histogram[value, 2]
            histogram[value, 0] = histogram[value, 1] = histogram[value, 2] = 0.0
            previous = value
    return best, cut


@kernel
def _partition(values: np.ndarray, cut: int, members: np.ndarray, spare: np.ndarray) -> int:
    """Move the left rows to the front, keeping each side in order of time."""
    left = right = 0
    for i in members:
        members[left] = spare[right] = i
        goes_left = values[i] <= cut
        left += goes_left
        right += not goes_left
    for place in range(right):
        members[left + place] = spare[place]
    return left
