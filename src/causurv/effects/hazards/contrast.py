"""The hazard difference of any two arms, from their differences from the reference."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.errors import InputError, listing, warn
from causurv.inference.estimate import Estimate
from causurv.inference.pooling import rubin
from causurv.results.table import arm_places, row_keys, tabulate


def differences(
    keys: pd.DataFrame, each: Sequence[Mapping[str, Estimate]], arms: Arms, arm: int, against: int, level: float
) -> pd.DataFrame:
    """A row for each method and cause. `keys` are one method's rows, and `each` has every imputation's estimates."""
    owner = arm_places(keys, arms)
    sign, causes = (owner == arm) * 1.0 - (owner == against), keys["cause"].unique().tolist()
    signs = np.column_stack([sign * (keys["cause"] == cause).to_numpy() for cause in causes])
    known = np.count_nonzero(signs, axis=0) == np.count_nonzero([arm, against])
    if not known.all():
        absent = listing(cause for cause, kept in zip(causes, known) if not kept)
        lacks = f"The fit has no estimate of the cause {absent} for {arms.describe(arm)} or {arms.describe(against)}"
        remedy = "Fit again with one of these two as the reference, or with a later horizon."
        if not known.any():
            raise InputError(f"{lacks}. {remedy}")
        warn(f"{lacks}, so it is left out. {remedy}")
    rows = row_keys(tuple(cause for cause, kept in zip(causes, known) if kept), None, ("difference",))
    if "arm" in keys:
        rows.insert(2, "arm", [arms.labels[arm]] * len(rows))
    estimates = {method: rubin([_combined(one[method], signs[:, known]) for one in each]) for method in each[0]}
    return tabulate(rows, estimates, level)[0]


def _combined(estimate: Estimate, signs: np.ndarray) -> Estimate:
    """Signed sums of the values, each with the fewest degrees of freedom among its terms."""
    deviations = None if estimate.deviations is None else estimate.deviations @ signs
    clusters = np.where(signs.T != 0, estimate.clusters, np.inf).min(axis=1)
    return Estimate(estimate.values @ signs, deviations, None, estimate.variance, clusters)
