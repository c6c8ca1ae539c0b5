"""The times of many rows: sorting them, searching them, and grouping them on a grid."""

import numpy as np

from causurv.runtime.kernels import floats, kernel

_CACHED_TIMES = 2**15


def runs(ordered: np.ndarray) -> np.ndarray:
    """Marks the first of each run of equal values."""
    opens = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=opens[1:])
    return opens


def last_marked(marked: np.ndarray) -> np.ndarray:
    """For each row, the last marked row at or before it, or 0. Indexing with this carries values forward."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))


def in_order(times: np.ndarray) -> np.ndarray | slice:
    """The rows by time, keeping ties as they are. Rows that are in order already need no copy."""
    return slice(None) if (times[1:] >= times[:-1]).all() else np.argsort(times, kind="stable")


def is_by_subject(subject: np.ndarray, time: np.ndarray) -> bool:
    """Whether rows are sorted by subject and then by time, with no ties."""
    later = (subject[1:] == subject[:-1]) & (time[1:] > time[:-1])
    return bool((later | (subject[1:] > subject[:-1])).all())


def by_subject(subject: np.ndarray, time: np.ndarray, *within: np.ndarray) -> np.ndarray:
    """The rows by subject, by time and then by anything `within`. Exports mostly have them so already."""
    return np.arange(len(time)) if is_by_subject(subject, time) else np.lexsort((*within, time, subject))


def sorting(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order that sorts times which are in no order, and the sorted times.

    `np.sort` is several times faster than `np.argsort`. So each row's position is written into the last bits of its
    time, and those numbers are sorted. A second sort corrects the few times that differed only in those bits.
    """
    places = np.uint64(2 ** len(times).bit_length() - 1)
    keys = np.ascontiguousarray(times, dtype=float).view(np.uint64) & ~places
    keys |= np.arange(len(times), dtype=np.uint64)
    keys.sort()
    keys &= places
    nearly = keys.view(np.int64)
    moved = times[nearly]
    rest = in_order(moved)
    return nearly[rest], moved[rest]


def reached(times: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """How many of the sorted `times` are at or before each key.

    A binary search of many times mostly misses the cache, so a look-up table of equal stretches narrows it first.
    """
    if min(len(times), len(keys)) < _CACHED_TIMES or not 1e-200 < times[-1] - times[0] < np.inf:
        return np.asarray(np.searchsorted(times, keys, "right"))
    return np.asarray(_reached(floats(times), floats(keys)))


@kernel
def _reached(times: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The table only guesses: where rounding has put a key in the wrong stretch, all times are searched."""
    found, scale = np.empty(len(keys), np.int64), len(times) / (times[-1] - times[0])
    before = np.zeros(len(times) + 1, np.int64)
    for time in times:
        before[int(min((time - times[0]) * scale, len(times) - 1)) + 1] += 1
    for stretch in range(len(times)):
        before[stretch + 1] += before[stretch]
    for i in range(len(keys)):
        key = keys[i]
        if key < times[0] or not key < times[-1]:
            found[i] = 0 if key < times[0] else len(times)
            continue
        stretch = int(min((key - times[0]) * scale, len(times) - 1))
        low, high = before[stretch], before[stretch + 1]
        if (low > 0 and times[low - 1] > key) or (high < len(times) and times[high] <= key):
            low, high = 0, len(times)
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if times[middle] <= key else (low, middle)
        found[i] = low
    return found


def cell_edges(times: np.ndarray, most: int) -> np.ndarray:
    """Right edges of about `most` cells that share the sorted `times` evenly.

    A time that many subjects share gets a cell to itself, and cells shrink with the risk set towards the
    end. With few distinct times, each has a cell.
    """
    starts = np.flatnonzero(runs(times))
    if len(starts) <= most:
        return np.asarray(times[starts])
    later = np.append(
        np.linspace(0, len(times), most * 4 // 5, endpoint=False), np.geomspace(1, len(times) / 20 + 1, most // 5)
    )
    quantiles = times[-1 - later.astype(np.int64)]
    crowded = starts[np.diff(starts, append=len(times)) > len(times) / most]
    return np.unique(np.concatenate([quantiles, times[crowded], times[np.maximum(crowded - 1, 0)]]))


def cell_means(times: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The weighted mean of the `times` in each cell, or the cell's edge if they have no weight."""
    cell = np.searchsorted(edges, times)
    mass = np.bincount(cell, weights, len(edges))
    # Measuring back from the edge keeps a time that is the edge exact.
    behind = np.bincount(cell, weights * (edges[cell] - times), len(edges))
    means = edges - behind / np.where(mass > 0, mass, 1)
    return np.maximum(means, np.nextafter(np.append(-np.inf, edges[:-1]), np.inf))
