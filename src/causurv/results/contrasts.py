"""The difference and ratio of any two arms, from a finished table and its estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from causurv.data.columns import coding
from causurv.data.columns.coding import Arms
from causurv.errors import InputError, listing
from causurv.inference.estimate import TERMS, Estimate, Scores, arm_contrasts
from causurv.inference.pooling import rubin
from causurv.inference.support import Support
from causurv.input_types import Label
from causurv.results.table import arm_places, tabulate

_CONTRASTS = ["difference", "ratio"]


def arm_pair(arms: Arms, arm: Label, against: Label) -> tuple[int, int]:
    """The positions of two different arms."""
    places = []
    for keyword, label in (("arm", arm), ("against", against)):
        if (place := coding.match(label, list(arms.labels))) is None:
            raise InputError(
                f"{keyword}={label!r} is not a level of column {arms.column!r}. Choose from {listing(arms.labels, 12)}."
            )
        places.append(place)
    if places[0] == places[1]:
        raise InputError(f"arm and against are both {arms.describe(places[0])}. Name two different arms.")
    return places[0], places[1]


def contrast_table(
    table: pd.DataFrame,
    parts: Sequence[tuple[pd.DataFrame, Mapping[str, Estimate]]],
    supports: Mapping[str, Support] | None,
    arms: Arms,
    pair: tuple[int, int],
    level: float,
) -> pd.DataFrame:
    """The first of `pair` against the second. `parts` are the table and estimates of each imputation, or of the fit.

    A contrast with the reference is read from the table, since a bootstrap, a median over repeats or a pooling has
    treated it in its own right.
    """
    arm, against = pair
    if 0 in pair:
        rows = table[table["term"].isin(_CONTRASTS) & (arm_places(table, arms) == max(pair))]
        rows = rows if against == 0 else reversed_rows(rows)
    else:
        tables = []
        for method in parts[0][1]:
            own = table[table["method"] == method]
            columns = _arm_columns(table, method, arms, pair)
            keys = own.iloc[np.repeat(columns[:, 0], len(TERMS))][["cause", "time"]]
            keys = keys.assign(term=TERMS * len(columns))
            support = (
                None if supports is None else {method: supports[method].by_arm(lambda own: own[:, [against, arm]])}
            )
            each = [_compared(found[method], _arm_columns(own, method, arms, pair)) for own, found in parts]
            tables.append(tabulate(keys, {method: _pooled(each)}, level, support)[0])
        rows = pd.concat(tables)
        rows = rows[rows["term"].isin(_CONTRASTS)]
    return rows.assign(arm=[arms.labels[arm]] * len(rows))[table.columns].reset_index(drop=True)


def _arm_columns(table: pd.DataFrame, method: str, arms: Arms, pair: tuple[int, int]) -> np.ndarray:
    """Among a method's rows, those of the second of `pair` and of the first, for each cause and time."""
    terms = table.loc[table["method"] == method, "term"]
    return np.flatnonzero(~terms.isin(_CONTRASTS)).reshape(-1, arms.count)[:, [pair[1], pair[0]]]


def _pooled(each: Sequence[Estimate]) -> Estimate:
    """A ratio that is not positive in every imputation becomes 0, which `tabulate` leaves out."""
    is_ratio = np.resize(np.array(TERMS) == "ratio", len(each[0].values))
    positive = np.all([one.values > 0 for one in each], axis=0)
    found = rubin(each, is_ratio & positive)
    return replace(found, values=np.where(is_ratio & ~positive, 0.0, found.values))


def _compared(estimate: Estimate, columns: np.ndarray) -> Estimate:
    """Pairs of values with their difference and ratio, which have the degrees of freedom of the one with fewer."""
    chosen = estimate.select(columns.ravel())
    scores = arm_contrasts(Scores(chosen.values, chosen.deviations), 2)
    clusters = np.repeat(np.reshape(chosen.clusters, (-1, 2)).min(axis=1), len(TERMS))
    return Estimate(scores.values, scores.deviations, None, estimate.variance, clusters)


def reversed_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """The same contrasts the other way round."""
    is_ratio = rows["term"] == "ratio"

    def turned(column: str) -> pd.Series:
        return (1 / rows[column]).where(is_ratio, 0 - rows[column])

    return rows.assign(
        estimate=turned("estimate"),
        std_error=rows["std_error"] / rows["estimate"].where(is_ratio, 1) ** 2,
        conf_low=turned("conf_high"),
        conf_high=turned("conf_low"),
    )
