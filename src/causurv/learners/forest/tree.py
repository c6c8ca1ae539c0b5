"""Grow trees.

A split maximises U^2 (1 / E_left + 1 / E_right), where U sums the left rows' residuals. For regression the
residual is y minus the node's mean and E is the weight. For hazards the residual is the event minus the
node's Nelson-Aalen hazard and E the expected events: the log-rank statistic with Peto's variance. Either
way, trying every cut of a covariate is one pass over the node's rows.

The loops do not branch on the data, and index by unsigned numbers, which numba need not check for a sign.
"""

import numpy as np

from causurv.runtime.kernels import inlined, kernel

_ONE = np.uint64(1)
_CLEARLY_MORE = 1 + 1e-9  # Gains that differ by rounding are tied, and the first wins.


@kernel
def grow(
    bins: np.ndarray,
    widths: np.ndarray,
    slot: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    max_features: int,
    min_leaf: int,
    share: float,
    seeds: np.ndarray,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each seed, a tree's nodes and its sampled rows, ordered by leaf.

    A node is (covariate, last bin on the left, left child), or (-1, first row, end row) for a leaf.
    `bins` has a row per covariate, with values below its `widths`. `slot` ranks the sorted times, and is empty for
    regression.
    """
    trees = []
    for seed in seeds:
        np.random.seed(seed)
        rows = _sample(len(y), share)
        trees.append((_split(bins, widths, slot, y, weights, max_features, min_leaf, rows), rows))
    return trees


@inlined
def _sample(count: int, share: float) -> np.ndarray:
    rows, size = np.empty(count, np.uint32), np.uint64(0)
    while size == 0:
        for i in range(count):
            rows[size] = i
            size += np.uint64(np.random.random() < share)
    return rows[:size].copy()


@kernel
def _split(
    bins: np.ndarray,
    widths: np.ndarray,
    slot: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    max_features: int,
    min_leaf: int,
    rows: np.ndarray,
) -> np.ndarray:
    """The nodes of one tree. Reorders `rows`."""
    nodes = np.empty((2 * (len(rows) // min_leaf) + 1, 3), np.int32)
    nodes[0, 0], nodes[0, 1], nodes[0, 2] = -1, 0, len(rows)
    terms, spare, covariates = np.empty((len(rows), 2)), np.empty(len(rows), np.uint32), np.arange(len(bins))
    sums, counts, left = np.zeros((256, 2)), np.zeros(256, np.int32), np.empty((3, 256))
    node, grown = -1, 1
    while node + 1 < grown:
        node += 1
        first, end = nodes[node, 1], nodes[node, 2]
        if end - first < 2 * min_leaf:
            continue
        members = rows[first:end]
        whole = (
            _hazard_terms(members, slot, y, weights, terms) if len(slot) else _mean_terms(members, y, weights, terms)
        )
        if whole == 0:
            continue
        best, covariate, cut = 0.0, -1, 0
        for attempt in range(len(bins)):
            if attempt >= max_features and covariate >= 0:
                break
            drawn = attempt + int(np.random.random() * (len(bins) - attempt))
            covariates[attempt], covariates[drawn] = covariates[drawn], covariates[attempt]
            tried = np.uint64(covariates[attempt])
            for place in range(len(members)):
                value = bins[tried, members[place]]
                sums[value, 0] += terms[place, 0]
                sums[value, 1] += terms[place, 1]
                counts[value] += 1
            gain, last = _best_cut(sums, counts, widths[tried], whole, min_leaf, left)
            if gain > best * _CLEARLY_MORE:
                best, covariate, cut = gain, covariates[attempt], last
        if covariate >= 0:
            middle = first + _partition(bins, np.uint64(covariate), cut, members, spare)
            nodes[node, 0], nodes[node, 1], nodes[node, 2] = covariate, cut, grown
            nodes[grown, 0], nodes[grown, 1], nodes[grown, 2] = -1, first, middle
            nodes[grown + 1, 0], nodes[grown + 1, 1], nodes[grown + 1, 2] = -1, middle, end
            grown += 2
    return nodes[:grown].copy()


@inlined
def _mean_terms(members: np.ndarray, y: np.ndarray, weights: np.ndarray, terms: np.ndarray) -> float:
    """Fill in each row's residual and exposure. Returns the node's exposure, or 0 if there is nothing to explain."""
    mass = total = 0.0
    varies, first = False, y[members[0]]
    for i in members:
        mass += weights[i]
        total += weights[i] * y[i]
        varies |= y[i] != first
    mean = total / mass
    for place in range(len(members)):
        i = members[place]
        terms[place, 0], terms[place, 1] = weights[i] * (y[i] - mean), weights[i]
    return mass * varies


@inlined
def _hazard_terms(
    members: np.ndarray, slot: np.ndarray, y: np.ndarray, weights: np.ndarray, terms: np.ndarray
) -> float:
    """Like `_mean_terms`. Going back in time, the first row of each slot gets the jump of the hazard there."""
    mass = events = 0.0
    for back in range(1, len(members)):
        place = np.uint64(len(members) - back)
        i = members[place]
        is_first = np.float64(slot[members[place - _ONE]] < slot[i])
        mass += weights[i]
        events += weights[i] * y[i]
        terms[place, 1] = is_first * events / mass
        events *= 1 - is_first
    i = members[0]
    terms[0, 1] = (events + weights[i] * y[i]) / (mass + weights[i])
    hazard = whole = 0.0
    for row in range(len(members)):
        i = members[row]
        hazard += terms[row, 1]
        terms[row, 0], terms[row, 1] = weights[i] * (y[i] - hazard), weights[i] * hazard
        whole += weights[i] * hazard
    return whole


@inlined
def _best_cut(
    sums: np.ndarray, counts: np.ndarray, width: int, whole: float, min_leaf: int, left: np.ndarray
) -> tuple[float, int]:
    """From the terms and rows in each bin, which it empties: the best gain, and a cut midway between two used bins."""
    residual = exposure = 0.0
    rows = 0
    for value in range(width):
        residual += sums[value, 0]
        exposure += sums[value, 1]
        rows += counts[value]
        left[0, value], left[1, value], left[2, value] = residual, exposure, rows
    for value in range(width):  # Each gain takes the place of its residual.
        balance = left[1, value] * (whole - left[1, value])
        allowed = (min_leaf <= left[2, value]) & (left[2, value] <= rows - min_leaf) & (balance > 1e-12 * whole**2)
        left[0, value] = left[0, value] ** 2 * whole / balance if allowed else 0.0
    best = 0.0
    for value in range(width):
        best = left[0, value] if left[0, value] > best else best
    last = following = 0
    if best > 0:
        while left[0, np.uint64(last)] * _CLEARLY_MORE < best:
            last += 1
        following = last + 1
        while counts[np.uint64(following)] == 0:
            following += 1
    for value in range(width):
        sums[value, 0] = sums[value, 1] = 0.0
        counts[value] = 0
    return best, (last + following - 1) // 2


@inlined
def _partition(bins: np.ndarray, covariate: np.uint64, cut: int, members: np.ndarray, spare: np.ndarray) -> int:
    """Move the left rows to the front, keeping each side in order of time."""
    left = right = np.uint64(0)
    for i in members:
        members[left] = spare[right] = i
        goes_left = np.uint64(bins[covariate, i] <= cut)
        left += goes_left
        right += _ONE - goes_left
    for place in range(right):
        members[left + np.uint64(place)] = spare[place]
    return int(np.int64(left))
