"""The table of estimates."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import special

from causurv.data.columns.coding import Arms
from causurv.inference.estimate import Estimate, contrast_terms, two_sided, widened
from causurv.inference.support import FEW_EVENTS, Support

VALUES = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
_WIDEST_LOG_ERROR = 50


def row_keys(causes: tuple[object, ...] | None, times: np.ndarray | None, terms: tuple[str, ...]) -> pd.DataFrame:
    """A row for each cause, time and term, in that order. None is a column that does not apply."""
    moments = [np.nan] if times is None else times.tolist()
    rows = [(cause, time, term) for cause in causes or [None] for time in moments for term in terms]
    return pd.DataFrame(rows, columns=["cause", "time", "term"])


def comparison_keys(
    causes: tuple[object, ...] | None, times: np.ndarray, arms: Arms, *, named: bool = False
) -> pd.DataFrame:
    """The rows of `arm_contrasts`. With three or more arms, or if `named`, the column `arm` says whose each is."""
    keys = row_keys(causes, times, contrast_terms(arms.count))
    if named or arms.count > 2:
        labels = [arms.labels[0], *(label for label in arms.labels[1:] for _ in range(3))]
        keys.insert(2, "arm", labels * (len(keys) // len(labels)))
    return keys


def arm_places(rows: pd.DataFrame, arms: Arms) -> np.ndarray:
    """Whose each row is, as a position among the arms."""
    if "arm" not in rows:
        return np.asarray(rows["term"] != "control", dtype=int)
    return np.array([arms.labels.index(label) for label in rows["arm"]], dtype=int)


def present(rows: pd.DataFrame, *names: str) -> list[str]:
    """Those of these columns that the table has. Only some tables have `arm`."""
    return [name for name in names if name in rows]


def intervals(keys: pd.DataFrame, estimate: Estimate, level: float, support: Support | None = None) -> pd.DataFrame:
    """Add estimates, errors, intervals and p-values to `keys`."""
    values, error = estimate.values, estimate.std_error
    term = keys["term"].to_numpy() if "term" in keys else np.full(len(keys), "")
    multiplier = np.full(len(keys), widened(special.ndtri((1 + level) / 2), estimate.clusters, estimate.df))
    low, high = limits(term, values, error, multiplier, support)
    p_value = two_sided(_z_scores(term, values, error, support), estimate.clusters, estimate.df)
    error, p_value = np.where(_unobserved(term, support), np.nan, [error, p_value])
    return keys.assign(estimate=values, std_error=error, conf_low=low, conf_high=high, p_value=p_value)


def symmetric_intervals(
    table: pd.DataFrame, error: np.ndarray, level: float, clusters: np.ndarray | float
) -> pd.DataFrame:
    """Add errors, intervals and p-values to a table with a column `estimate`, of values drawn from an estimate."""
    clusters = float(np.min(clusters))
    term, values = np.full(len(table), ""), table["estimate"].to_numpy()
    margin = margin_in_errors(level, clusters) * error
    p_value = two_sided(_z_scores(term, values, error, None), clusters)
    return table.assign(std_error=error, conf_low=values - margin, conf_high=values + margin, p_value=p_value)


def margin_in_errors(level: float, clusters: np.ndarray | float) -> float:
    """How many errors `symmetric_intervals` reach to either side."""
    return float(widened(special.ndtri((1 + level) / 2), float(np.min(clusters))))


def limits(
    term: np.ndarray, values: np.ndarray, error: np.ndarray, multiplier: np.ndarray, support: Support | None
) -> tuple[np.ndarray, np.ndarray]:
    """One method's values less and plus `multiplier` errors: ratios on the log scale, arms on that of `support`.

    There are none for an arm that is not observed, or for its contrasts.
    """
    low, high = np.where(_unobserved(term, support), np.nan, _limits(term, values, error, multiplier, support))
    return low, high


def _unobserved(term: np.ndarray, support: Support | None) -> np.ndarray:
    """The rows of the arms that nobody follows any more, and of their contrasts."""
    if support is None or not np.any(unobserved := support.unobserved):
        return np.zeros(len(term), dtype=bool)
    assert unobserved is not None
    is_arm = (term == "control") | (term == "treated")
    own = np.cumsum(is_arm) - 1
    return np.asarray(unobserved.ravel()[own] | (~is_arm & unobserved[own // unobserved.shape[1], 0]))


def _limits(
    term: np.ndarray, values: np.ndarray, error: np.ndarray, multiplier: np.ndarray, support: Support | None
) -> tuple[np.ndarray, np.ndarray]:
    margin, is_ratio = multiplier * error, term == "ratio"
    factor = np.exp(np.minimum(np.where(is_ratio, margin, 0) / np.where(is_ratio, values, 1), 700))
    low, high = (
        np.where(is_ratio, values / factor, values - margin),
        np.where(is_ratio, values * factor, values + margin),
    )
    if support is None:
        return low, high
    if support.events.shape[1] == 1:
        low, high = support.arm_limits(values[:, None], error[:, None], multiplier)
        return low[:, 0], high[:, 0]
    places, support = _places(term), support.pairs()
    arms = places[:, :2]
    for arm, rows in enumerate(arms.T):
        lows, highs = support.arm_limits(values[arms], error[arms], multiplier[rows])
        low[rows], high[rows] = lows[:, arm], highs[:, arm]
    for rows, sparse, log in _recovered(term, values, support):
        found = support.contrast_limits(values[arms], error[places], multiplier[rows], log=log)
        low[rows[sparse]], high[rows[sparse]] = (np.exp(side[sparse]) if log else side[sparse] for side in found)
    return low, high


def _z_scores(term: np.ndarray, values: np.ndarray, error: np.ndarray, support: Support | None) -> np.ndarray:
    """How many errors each contrast is from no effect, on the scale of its interval. NaN for arms."""
    scale = np.where(term == "ratio", values, 1)
    distance = np.where(term == "ratio", np.log(scale), values)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where((distance == 0) & (error == 0), 0, distance * scale / error)
    if support is not None:
        places, support = _places(term), support.pairs()
        for rows, sparse, log in _recovered(term, values, support):
            z[rows[sparse]] = support.contrast_z(values[places[:, :2]], error[places], log=log)[sparse]
    return np.where((term == "control") | (term == "treated"), np.nan, z)


def _places(term: np.ndarray) -> np.ndarray:
    """The rows of the control, the treated and their difference, for each comparison."""
    control, treated = np.flatnonzero(term == "control"), np.flatnonzero(term == "treated")
    return np.column_stack([control[np.searchsorted(control, treated) - 1], treated, treated + 1])


def _recovered(term: np.ndarray, values: np.ndarray, support: Support) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """The contrasts that take their limits from the arms': their rows, which of them, and whether they are ratios.

    A ratio's log scale already suits few events, but not a restricted mean near its horizon or a risk near 1.
    """
    places = _places(term)
    sparse = support.is_sparse(values[places[:, :2]])
    if sparse.any():
        yield places[:, 2], sparse, False
        following = np.minimum(places[:, 2] + 1, len(term) - 1)
        near_ceiling = support.falling | (support.events.min(axis=1) >= FEW_EVENTS)
        is_lopsided = support.lopsided is not None and support.lopsided.any(axis=1)
        yield following, sparse & (near_ceiling | is_lopsided) & (term[following] == "ratio"), True


def tabulate(
    keys: pd.DataFrame, estimates: Mapping[str, Estimate], level: float, supports: Mapping[str, Support] | None = None
) -> tuple[pd.DataFrame, dict[str, Estimate]]:
    """All methods' rows, and the estimates that go with them.

    `supports` come with comparisons of arms. The row of a ratio is left out where an arm has no events or no
    positive estimate.
    """
    tables, kept = [], {}
    for method, estimate in estimates.items():
        rows, support = np.ones(len(keys), dtype=bool), None if supports is None else supports[method]
        if support is not None:
            arms, ratios = _places(keys["term"].to_numpy())[:, :2], np.flatnonzero(keys["term"] == "ratio")
            settled = estimate.std_error[ratios] < _WIDEST_LOG_ERROR * estimate.values[ratios]
            seen = support.falling | (support.pairs().events > 0).all(axis=1)
            rows[ratios] = seen & (estimate.values[arms] > 0).all(axis=1) & settled
        kept[method] = estimate if rows.all() else estimate.select(np.flatnonzero(rows))
        tables.append(intervals(keys[rows], kept[method], level, support).assign(method=method))
    return pd.concat(tables, ignore_index=True)[["method", *keys.columns, *VALUES]], kept
