"""Make times that differ only by rounding the same time.

Rounding leaves gaps between times that are far smaller than any other gap, whereas dense continuous times
have gaps of every size. So times are merged at a tolerance only if hardly any gaps lie just above it.
"""

from collections.abc import Sequence

import numpy as np

from causurv.data.ordering import runs

_DOUBLE, _SINGLE = 1e-12, 2e-7  # The relative error of times stored in double and in single precision.
# Relative tolerances, widest first, each with the fewest gaps that must lie within it before it is used. The wide
# ones are for times that were computed as a difference of large numbers, such as two ages.
_DOUBLE_TIERS = ((1e-9, 4), (1e-11, 4), (_DOUBLE, 1), (1e-14, 1))
_SINGLE_TIERS = ((1e-5, 4), (2e-6, 4), (_SINGLE, 1))
_JUST_ABOVE = 30  # Gaps of up to this many tolerances count as just above it.


def precision(*columns: np.ndarray) -> float:
    """The relative error that storage alone can have put in the least precise of the columns."""
    return _SINGLE if any(_was_single(column) for column in columns) else _DOUBLE


def onto(times: np.ndarray, targets: np.ndarray, tolerance: np.ndarray | float) -> np.ndarray:
    """Each time, or its target if that is within `tolerance`. Two whole numbers are never the same time."""
    whole = (times == np.rint(times)) & (targets == np.rint(targets))
    return np.where((np.abs(times - targets) <= tolerance) & ~whole, targets, times)


def onto_nearest(times: np.ndarray, targets: np.ndarray, relative: float = _DOUBLE) -> np.ndarray:
    """Like `onto`, with the nearest of the sorted `targets`."""
    if len(targets) == 0:
        return times
    nearest = targets[np.searchsorted((targets[1:] + targets[:-1]) / 2, times)]
    return onto(times, nearest, relative * nearest)


def reconcile(columns: Sequence[np.ndarray], horizons: np.ndarray) -> list[np.ndarray]:
    """The columns, with each set of times that differ only by rounding replaced by its horizon or commonest time."""
    errors = [precision(column) for column in columns]
    columns = [onto_nearest(column, horizons, error) for column, error in zip(columns, errors)]
    pooled = np.concatenate([*columns, horizons])
    pooled.sort()
    known = pooled[np.searchsorted(pooled, -np.inf, "right") : np.searchsorted(pooled, np.inf)]
    distinct = known[first := runs(known)]
    joined = _rounding_gaps(distinct, _SINGLE_TIERS + _DOUBLE_TIERS if _SINGLE in errors else _DOUBLE_TIERS)
    if joined is None:
        return list(columns)
    counts = np.diff(np.flatnonzero(first), append=len(known))
    counts[np.searchsorted(distinct, horizons)] = len(pooled)
    opens = np.append(True, ~joined)
    group = np.cumsum(opens) - 1
    chosen = distinct[np.lexsort((-counts, group))[opens]][group]
    return [np.where(np.isfinite(column), chosen[np.searchsorted(distinct[:-1], column)], column) for column in columns]


def _rounding_gaps(distinct: np.ndarray, tiers: Sequence[tuple[float, int]]) -> np.ndarray | None:
    """Which gaps between the sorted times are rounding, or None if none is."""
    if len(distinct) < 2:
        return None
    gaps, whole = np.diff(distinct), distinct == np.rint(distinct)
    scale = np.maximum(distinct[1:], distinct[len(distinct) // 2])
    sizes = gaps / scale
    possible = (gaps < 1e-3 * distinct[1:]) & ~(whole[1:] & whole[:-1])
    for tolerance, least in tiers:
        joined = possible & (sizes <= tolerance)
        above = ~joined & (sizes <= _JUST_ABOVE * tolerance)
        if joined.sum() >= max(least, 3 * above.sum()):
            widths = np.bincount(np.cumsum(~joined), sizes * joined)
            if widths.max() <= 3 * tolerance:  # A long chain of small gaps is dense data.
                return np.asarray(joined)
    return None


def _was_single(column: np.ndarray) -> bool:
    """Whether the fractions are all single-precision numbers, exactly or as printed to eight digits."""
    fractions = np.abs(column[np.isfinite(column) & (column != np.rint(column))])

    def fits(values: np.ndarray) -> bool:
        last_digit = 10 ** (np.floor(np.log10(values)) - 7)
        return bool((np.abs(values - values.astype(np.float32)) <= 0.51 * last_digit).all())

    return len(fractions) > 0 and fits(fractions[:100]) and fits(fractions)
