"""Random folds that are balanced over strata and keep clusters whole."""

import numpy as np

from causurv.errors import InputError


def assign_folds(strata: np.ndarray, cluster: np.ndarray | None, folds: int, rng: np.random.Generator) -> np.ndarray:
    """A fold for each row. A cluster counts in the stratum of its median row."""
    unit = np.arange(len(strata)) if cluster is None else np.unique(cluster, return_inverse=True)[1]
    sizes = np.bincount(unit)
    if not isinstance(folds, int | np.integer) or not 1 <= folds <= len(sizes):
        raise InputError(
            f"folds={folds!r} cannot be used with {len(sizes):,} {'subjects' if cluster is None else 'clusters'}. "
            "Use fewer folds."
        )
    if cluster is not None:
        strata = strata[np.lexsort((strata, unit))[np.cumsum(sizes) - (sizes + 1) // 2]]
    shuffled = rng.permutation(len(sizes))
    dealt = np.empty(len(sizes), dtype=np.int64)
    dealt[shuffled[np.argsort(strata[shuffled], kind="stable")]] = np.arange(len(sizes)) % folds
    return dealt[unit]


def tuning_folds(strata: np.ndarray, cluster: np.ndarray | None, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Folds for a learner's own cross-validation: as many as asked for, or as there are subjects or clusters."""
    units = len(strata) if cluster is None else len(np.unique(cluster))
    if min(folds, units) < 2:
        raise InputError(
            "Cross-validation needs at least 2 folds, and 2 subjects or clusters. Use parametric learners."
        )
    return assign_folds(strata, cluster, min(folds, units), rng)
