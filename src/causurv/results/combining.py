"""Make one result of those of several completed tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from causurv.errors import InputError, listing
from causurv.inference.pooling import compact, missing_information, rubin
from causurv.inference.support import Support
from causurv.input_types import Column
from causurv.results.horizons import HorizonResult
from causurv.results.imputed import Imputations, matching
from causurv.results.result import Result
from causurv.results.table import VALUES, intervals
from causurv.runtime.memory import own_bytes

R = TypeVar("R", bound=Result)


def combine(
    results: Iterable[R], source: str, missing: pd.DataFrame, gaps: Mapping[Column, np.ndarray] | None = None
) -> R:
    """Pool the results as they come. The subjects are in the first one's order.

    A ratio is left out if any part leaves it out.
    """
    parts: list[R] = []
    influence: dict[str, pd.DataFrame] = {}
    for result in results:
        parts.append(_compacted(result))
        _check_alike(parts[0], result, len(parts))
        _add_influence(influence, parts[0], result)

    first, supports = parts[0], _supports(parts)
    estimates, tables, information = {}, [], []
    for method in first._estimates:
        names = [_row_names(part, method) for part in parts]
        shared = names[0][np.all([names[0].isin(own) for own in names], axis=0)]
        keys = _keys(first, method).iloc[names[0].get_indexer(shared)]
        found = [part._estimates[method].select(own.get_indexer(shared)) for part, own in zip(parts, names)]
        logged = (keys["term"] == "ratio").to_numpy()
        estimate = rubin(found, logged)
        if method in influence:
            unit = np.where(logged, estimate.values, 1.0) / len(parts)
            estimate = replace(estimate, by_subject=influence.pop(method)[shared].to_numpy() * unit)
        estimates[method] = estimate
        tables.append(intervals(keys, estimate, first._level, supports.get(method)))
        df = np.nan if estimate.df is None else estimate.df
        information.append(keys.assign(fraction=missing_information(found, estimate, logged), df=df))

    whole = replace(
        first,
        _table=pd.concat(tables, ignore_index=True)[first._table.columns],
        _estimates=estimates,
        _parts=tuple(parts),
        _imputations=Imputations(len(parts), source, missing, pd.concat(information, ignore_index=True), gaps),
        **({"_supports": supports} if supports else {}),  # type: ignore[arg-type]
    )
    return whole._finish_pooling()


def bytes_to_pool(result: Result, shared: object) -> int:
    """The least memory that each further part like this one takes, beyond the arrays of `shared`.

    It is kept, and while a method is pooled its deviations are selected and stacked, which makes two more copies.
    """
    kept = _compacted(result)
    roots = [one.deviations.nbytes for one in kept._estimates.values() if one.deviations is not None]
    return own_bytes(kept, shared) + 2 * max(roots, default=0)


def _compacted(result: R) -> R:
    """What a pooled result keeps of a part: all but its influence values."""
    return replace(result, _estimates={name: compact(one) for name, one in result._estimates.items()})


def _supports(parts: Sequence[Result]) -> dict[str, Support]:
    found = [part._supports for part in parts if isinstance(part, HorizonResult) and part._supports]
    return {method: Support.mean([one[method] for one in found]) for method in found[0]} if found else {}


def _keys(result: Result, method: str) -> pd.DataFrame:
    return result._table[result._table["method"] == method].drop(columns=VALUES)


def _row_names(result: Result, method: str) -> pd.Index:
    return pd.Index([", ".join(map(str, row)) for row in _keys(result, method).to_numpy(dtype=object)])


def _add_influence(sums: dict[str, pd.DataFrame], first: Result, part: Result) -> None:
    """Add a part's influence values to each method's, in the first part's order. A ratio's are its logarithm's."""
    rows = matching(first._sample, part._sample)
    for method, estimate in part._estimates.items():
        if estimate.by_subject is not None:
            own, names = estimate.influence()[rows], _row_names(part, method)
            own /= np.where(_keys(part, method)["term"] == "ratio", estimate.values, 1.0)
            if method in sums:  # A ratio that some part lacks is not pooled, so its sum is of no use.
                own += sums.pop(method).reindex(columns=names).to_numpy()
            sums[method] = pd.DataFrame(own, columns=names, copy=False)


def _check_alike(first: Result, part: Result, number: int) -> None:
    if not np.array_equal(np.sort(first._sample.position), np.sort(part._sample.position)):
        raise InputError(
            f"Completed tables 1 and {number} leave different subjects to analyse. Fill in every missing covariate."
        )
    for method in first._estimates:
        wanted, own = (_row_names(one, method)[_keys(one, method)["term"] != "ratio"] for one in (first, part))
        if len(odd := wanted.symmetric_difference(own)):
            raise InputError(
                f"Completed tables 1 and {number} give different estimates to pool: only one has {listing(odd, 2)}. "
                "Give horizon= yourself, and use the same arms, causes and categories in every table."
            )
