"""The table of estimates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from causurv.inference.estimate import TERMS, Estimate
from causurv.learners.linear import wald_table

COLUMNS = ["method", "cause", "time", "term", "estimate", "std_error", "conf_low", "conf_high", "p_value"]
_WIDEST_LOG_ERROR = 50


def row_keys(
    causes: tuple[object, ...] | None, times: np.ndarray | None, terms: tuple[str, ...] = TERMS
) -> pd.DataFrame:
    """A row for each cause, time and term, in that order. None is a column that does not apply."""
    moments = [np.nan] if times is None else times.tolist()
    rows = [(cause, time, term) for cause in causes or [None] for time in moments for term in terms]
    return pd.DataFrame(rows, columns=["cause", "time", "term"])


def intervals(keys: pd.DataFrame, estimate: Estimate, level: float) -> pd.DataFrame:
    """Add estimates, errors, intervals and p-values to `keys`. Ratios are treated on the log scale."""
    values, error = estimate.values, estimate.std_error
    term = keys["term"].to_numpy() if "term" in keys else np.full(len(keys), "")
    is_ratio = term == "ratio"
    scale = np.where(is_ratio, values, 1)
    table = wald_table(keys.assign(estimate=np.where(is_ratio, np.log(scale), values)), error / scale, level)
    low, high = limits(values, error, is_ratio, special.ndtri((1 + level) / 2))
    p_value = np.where((term == "control") | (term == "treated"), np.nan, table["p_value"])
    return table.assign(estimate=values, std_error=error, conf_low=low, conf_high=high, p_value=p_value)


def limits(
    values: np.ndarray, error: np.ndarray, is_ratio: np.ndarray, multiplier: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values less and plus `multiplier` errors."""
    margin = multiplier * error
    factor = np.exp(np.where(is_ratio, margin, 0) / np.where(is_ratio, values, 1))
    return np.where(is_ratio, values / factor, values - margin), np.where(is_ratio, values * factor, values + margin)


def tabulate(
    keys: pd.DataFrame, estimates: Mapping[str, Estimate], level: float, has_ratio: np.ndarray | None = None
) -> tuple[pd.DataFrame, dict[str, Estimate]]:
    """All methods' rows, and the estimates that go with them.

    `has_ratio` says for each (control, treated) pair whether the data can support a ratio. The row of a
    ratio is left out if they cannot, or if an arm's estimate is not positive.
    """
    tables, kept = [], {}
    for method, estimate in estimates.items():
        rows = np.ones((len(keys), 1), dtype=bool)
        if has_ratio is not None:
            values, rows = estimate.values.reshape(-1, 4), rows.reshape(-1, 4)
            settled = estimate.std_error[3::4] < _WIDEST_LOG_ERROR * values[:, 3]
            rows[:, 3] = has_ratio & (values[:, :2] > 0).all(axis=1) & settled
        kept[method] = estimate if rows.all() else estimate.select(np.flatnonzero(rows))
        tables.append(intervals(keys[rows.ravel()], kept[method], level).assign(method=method))
    return pd.concat(tables, ignore_index=True)[COLUMNS], kept
