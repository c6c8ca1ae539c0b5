"""Read probabilities of treatment that are given as `treatment_model=`."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from causurv.data.columns import coding
from causurv.data.columns.coding import Arms, ValueLabels
from causurv.data.columns.pairing import Roster, index_of
from causurv.data.table import Table
from causurv.errors import InputError, count, listing
from causurv.input_types import Label, Probabilities

_SUM_TOLERANCE = 0.0101  # As in 0.33 for each of three arms.


def known_propensity(
    given: Probabilities | None, arms: Arms, named: ValueLabels, table: Table, roster: Roster, wanted: np.ndarray
) -> np.ndarray | None:
    """Each `wanted` subject's probability of treatment. With more than two arms, a column for each arm."""
    if given is None:
        return None
    read = partial(_column, table=table, roster=roster, wanted=wanted)
    if isinstance(given, Mapping) or (isinstance(given, pd.DataFrame) and given.shape[1] > 1):
        probabilities = _by_label(list(given.items()), arms, named, read)
        return probabilities[:, 1] if arms.count == 2 else probabilities
    if arms.count > 2:
        raise InputError(
            f"With {arms.count} arms, treatment_model must be a formula, a classifier, or known probabilities that say "
            f"which arm each is for: a dict or a DataFrame with the keys or columns {listing(arms.labels, 12)}."
        )
    return read(given)


def _by_label(
    columns: list[tuple[Label, object]], arms: Arms, named: ValueLabels, read: Callable[[object], np.ndarray]
) -> np.ndarray:
    places = [coding.matches(label, list(arms.labels), named) for label, _ in columns]
    if sorted(places) != [[arm] for arm in range(arms.count)]:
        raise InputError(
            f"treatment_model has probabilities for {listing([label for label, _ in columns], 12) or 'no arm'}. Give "
            f"one for each level of column {arms.column!r}: {listing(arms.labels, 12)}."
        )
    probabilities = np.column_stack([read(columns[places.index([arm])][1]) for arm in range(arms.count)])
    totals = probabilities.sum(axis=1)
    if (wrong := np.abs(totals - 1) > _SUM_TOLERANCE).any():
        raise InputError(
            f"The probabilities in treatment_model sum to {totals[wrong][0]:.4g}, and miss 1 for "
            f"{count(wrong.sum(), 'subject')}. Each subject's chances of the arms must sum to 1."
        )
    return np.asarray(probabilities / totals[:, None])


def _column(given: object, table: Table, roster: Roster, wanted: np.ndarray) -> np.ndarray:
    try:
        known = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            "treatment_model must be a formula, a classifier, or an array of known probabilities."
        ) from None
    if known.ndim > 1:
        raise InputError(f"treatment_model has shape {known.shape}. Give one known probability for each subject.")
    if known.ndim == 0:
        known = np.full(len(wanted), known)
    else:
        known = known[roster.rows(index_of(given), known, wanted, "treatment_model", table)]
    if (outside := ~((known > 0) & (known < 1))).any():
        raise InputError(
            f"treatment_model holds {listing(np.unique(known[outside]))}. Known probabilities must be strictly "
            "between 0 and 1."
        )
    return known
