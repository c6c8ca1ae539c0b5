"""Cells of time that stand in for the distinct times of a large cohort."""

import numpy as np

from causurv.data.ordering import runs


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
