"""Kernels over rows of a packed design. A row is read as a one, its numbers less `centre`, and its bits."""

import numpy as np

from causurv.runtime.kernels import kernel

# For each byte: its bits, how many of them are set, and the places of those.
BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
_COUNT = BITS.sum(axis=1).astype(np.uint64)
_PLACES = np.argsort(1 - BITS, axis=1, kind="stable")
_TILE = 128


@kernel
def ranges(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each column."""
    low, high = numbers[0].copy(), numbers[0].copy()
    for i in range(len(numbers)):
        for c in range(len(low)):
            low[c], high[c] = min(low[c], numbers[i, c]), max(high[c], numbers[i, c])
    return low, high


@kernel
def products(
    numbers: np.ndarray, bits: np.ndarray, centre: np.ndarray, coef: np.ndarray, by_byte: np.ndarray
) -> np.ndarray:
    """Each row times `coef`. `by_byte` has the product with every value of each byte."""
    found = np.empty(len(numbers))
    for i in range(len(numbers)):
        total = coef[0]
        for c in range(len(centre)):
            total += (numbers[i, c] - centre[c]) * coef[1 + c]
        for b in range(bits.shape[1]):
            total += by_byte[b, bits[i, b]]
        found[i] = total
    return found


@kernel
def totals(
    numbers: np.ndarray, bits: np.ndarray, centre: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sums of the one and the numbers, and the weight on every value of each byte."""
    sums, by_byte = np.zeros(1 + len(centre)), np.zeros((bits.shape[1], 256))
    for i in range(len(numbers)):
        weight = weights[i]
        sums[0] += weight
        for c in range(len(centre)):
            sums[1 + c] += weight * (numbers[i, c] - centre[c])
        for b in range(bits.shape[1]):
            by_byte[b, bits[i, b]] += weight
    return sums, by_byte


@kernel
def lower_gram(numbers: np.ndarray, bits: np.ndarray, centre: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The lower triangle of the weighted sum of the rows' outer products."""
    front = 1 + len(centre)
    width = front + 8 * bits.shape[1]
    gram, ones = np.zeros((width, width)), np.empty(width + 8, np.uint64)
    plain, weighted = np.ones((front, _TILE)), np.empty((front, _TILE))
    for first in range(0, len(numbers), _TILE):
        own, own_bits, own_weights = numbers[first : first + _TILE], bits[first:], weights[first:]
        for c in range(1, front):  # By columns, so that their products vectorise.
            for i in range(len(own)):
                plain[c, i] = own[i, c - 1] - centre[c - 1]
        for c in range(front):
            for i in range(len(own)):
                weighted[c, i] = own_weights[i] * plain[c, i]
            for d in range(c + 1):
                total = 0.0
                for i in range(len(own)):
                    total += weighted[c, i] * plain[d, i]
                gram[c, d] += total
        for i in range(len(own)):
            weight, held = own_weights[i], np.uint64(0)
            for b in range(bits.shape[1]):
                for k in range(8):
                    ones[held + np.uint64(k)] = front + 8 * b + _PLACES[own_bits[i, b], k]
                held += _COUNT[own_bits[i, b]]
            for j in range(np.int64(held)):
                one = ones[j]
                for c in range(front):
                    gram[one, c] += weighted[c, i]
                for k in range(j + 1):
                    gram[one, ones[k]] += weight
    return gram


@kernel
def tail_means(
    numbers: np.ndarray, bits: np.ndarray, centre: np.ndarray, weights: np.ndarray, at: np.ndarray, later: np.ndarray
) -> np.ndarray:
    """The weighted mean of the rows from each of the increasing `at` on. `later` is the sum beyond these rows."""
    front, running = 1 + len(centre), later.copy()
    means, place = np.empty((len(at), len(later))), len(at) - 1
    for i in range(len(numbers) - 1, -1, -1):
        weight = weights[i]
        running[0] += weight
        for c in range(len(centre)):
            running[1 + c] += weight * (numbers[i, c] - centre[c])
        for b in range(bits.shape[1]):
            for k in range(8):
                running[front + 8 * b + k] += weight * BITS[bits[i, b], k]
        if place >= 0 and at[place] == i:
            share = 1 / running[0]
            for c in range(len(running)):
                means[place, c] = running[c] * share
            place -= 1
    return means


@kernel
def scaled_rows(numbers: np.ndarray, bits: np.ndarray, centre: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Each row in full, times its factor."""
    front = 1 + len(centre)
    rows = np.empty((len(numbers), front + 8 * bits.shape[1]))
    for i in range(len(numbers)):
        factor = factors[i]
        rows[i, 0] = factor
        for c in range(len(centre)):
            rows[i, 1 + c] = factor * (numbers[i, c] - centre[c])
        for b in range(bits.shape[1]):
            for k in range(8):
                rows[i, front + 8 * b + k] = factor * BITS[bits[i, b], k]
    return rows


@kernel
def centre_scores(
    scores: np.ndarray,
    events: np.ndarray,
    weighted: np.ndarray,
    at: np.ndarray,
    means: np.ndarray,
    jumps: np.ndarray,
    before: np.ndarray,
) -> None:
    """Centre Cox scores in their risk sets. `before` has the last mean, and the sum of means times jumps, so far."""
    mean, exposure, place = before[0].copy(), before[1].copy(), 0
    for i in range(len(scores)):
        if place < len(at) and at[place] == i:
            for c in range(len(mean)):
                mean[c] = means[place, c]
                exposure[c] += jumps[place] * mean[c]
            place += 1
        own, event = weighted[i], events[i]
        for c in range(len(mean)):
            scores[i, c] += own * exposure[c] - event * mean[c]
