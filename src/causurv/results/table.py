"""The table of estimates: making it, checking it, and the difference and ratio of any two of its arms."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from causurv.data.columns import coding
from causurv.data.columns.coding import Arms
from causurv.data.risk_sets import ratio
from causurv.errors import InputError, listing
from causurv.inference.estimate import (
    TERMS,
    Estimate,
    Scores,
    arm_contrasts,
    contrast_terms,
    t_multiplier,
    two_sided_p_value,
)
from causurv.inference.pooling import rubin_with_ratios
from causurv.inference.support import FEW_EVENTS, Support
from causurv.input_types import Label
from causurv.remarks import warn

VALUES = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
_WIDEST_LOG_ERROR = 50
_CONTRASTS = ["difference", "ratio"]
_FEWEST_SUBJECTS = 100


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
    multiplier = np.full(len(keys), t_multiplier(special.ndtri((1 + level) / 2), estimate.clusters, estimate.df))
    low, high = limits(term, values, error, multiplier, support)
    p_value = two_sided_p_value(_z_scores(term, values, error, support), estimate.clusters, estimate.df)
    error, p_value = np.where(_unobserved(term, support), np.nan, [error, p_value])
    return keys.assign(estimate=values, std_error=error, conf_low=low, conf_high=high, p_value=p_value)


def symmetric_intervals(
    table: pd.DataFrame, error: np.ndarray, level: float, clusters: np.ndarray | float
) -> pd.DataFrame:
    """Add errors, intervals and p-values to a table with a column `estimate`, of values drawn from an estimate."""
    clusters = float(np.min(clusters))
    term, values = np.full(len(table), ""), table["estimate"].to_numpy()
    margin = margin_in_errors(level, clusters) * error
    p_value = two_sided_p_value(_z_scores(term, values, error, None), clusters)
    return table.assign(std_error=error, conf_low=values - margin, conf_high=values + margin, p_value=p_value)


def margin_in_errors(level: float, clusters: np.ndarray | float) -> float:
    """How many errors `symmetric_intervals` reach to either side."""
    return float(t_multiplier(special.ndtri((1 + level) / 2), float(np.min(clusters))))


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
    places, support = _comparison_rows(term), support.pairs()
    arms = places[:, :2]
    for arm, rows in enumerate(arms.T):
        lows, highs = support.arm_limits(values[arms], error[arms], multiplier[rows])
        low[rows], high[rows] = lows[:, arm], highs[:, arm]
    for rows, sparse, log in _needing_mover(term, values, support):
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
        places, support = _comparison_rows(term), support.pairs()
        for rows, sparse, log in _needing_mover(term, values, support):
            z[rows[sparse]] = support.contrast_z(values[places[:, :2]], error[places], log=log)[sparse]
    return np.where((term == "control") | (term == "treated"), np.nan, z)


def _comparison_rows(term: np.ndarray) -> np.ndarray:
    """The rows of the control, the treated and their difference, for each comparison."""
    control, treated = np.flatnonzero(term == "control"), np.flatnonzero(term == "treated")
    return np.column_stack([control[np.searchsorted(control, treated) - 1], treated, treated + 1])


def _needing_mover(
    term: np.ndarray, values: np.ndarray, support: Support
) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """The contrasts whose limits come from the arms' own, by MOVER, because an arm has few events.

    Yields the rows of all differences or all ratios, a mask of those that need it, and whether they are ratios.
    A ratio's log scale already suits few events, but not a restricted mean near its horizon or a risk near 1.
    """
    places = _comparison_rows(term)
    sparse = support.is_sparse(values[places[:, :2]])
    if sparse.any():
        yield places[:, 2], sparse, False
        following = np.minimum(places[:, 2] + 1, len(term) - 1)
        near_ceiling = support.falling | (support.events.min(axis=1) >= FEW_EVENTS)
        yield following, sparse & (near_ceiling | support.is_lopsided.any(axis=1)) & (term[following] == "ratio"), True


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
            arms, ratios = _comparison_rows(keys["term"].to_numpy())[:, :2], np.flatnonzero(keys["term"] == "ratio")
            settled = estimate.std_error[ratios] < _WIDEST_LOG_ERROR * estimate.values[ratios]
            seen = support.falling | (support.pairs().events > 0).all(axis=1)
            rows[ratios] = seen & (estimate.values[arms] > 0).all(axis=1) & settled
        kept[method] = estimate if rows.all() else estimate.select(np.flatnonzero(rows))
        tables.append(intervals(keys[rows], kept[method], level, support).assign(method=method))
    return pd.concat(tables, ignore_index=True)[["method", *keys.columns, *VALUES]], kept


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
            each = [_with_contrasts(found[method], _arm_columns(own, method, arms, pair)) for own, found in parts]
            pooled = rubin_with_ratios(each, (keys["term"] == "ratio").to_numpy())
            tables.append(tabulate(keys, {method: pooled}, level, support)[0])
        rows = pd.concat(tables)
        rows = rows[rows["term"].isin(_CONTRASTS)]
    return rows.assign(arm=[arms.labels[arm]] * len(rows))[table.columns].reset_index(drop=True)


def _arm_columns(table: pd.DataFrame, method: str, arms: Arms, pair: tuple[int, int]) -> np.ndarray:
    """Among a method's rows, those of the second of `pair` and of the first, for each cause and time."""
    terms = table.loc[table["method"] == method, "term"]
    return np.flatnonzero(~terms.isin(_CONTRASTS)).reshape(-1, arms.count)[:, [pair[1], pair[0]]]


def _with_contrasts(estimate: Estimate, columns: np.ndarray) -> Estimate:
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


def is_effect(rows: pd.DataFrame) -> np.ndarray:
    """Which rows are effects on the scale of the outcome: not arms, nor ratios, unless there is nothing else."""
    if (rows["term"] == "ratio").all() or (rows["term"] == "control").all():
        return np.ones(len(rows), dtype=bool)
    return np.asarray(~rows["term"].isin(["control", "treated", "ratio"]))


def check_dominance(table: pd.DataFrame, estimates: Mapping[str, Estimate], subjects: int) -> None:
    """Warn if one subject makes most of the variance of an effect, at the last horizon if there are any."""
    for method, estimate in estimates.items():
        if estimate.by_subject is None or subjects < _FEWEST_SUBJECTS:
            continue
        rows = table[table["method"] == method]
        skipped = ((rows["time"] < rows["time"].max()) | rows["std_error"].isna()).to_numpy()
        squares = (estimate.influence(np.array([place])) ** 2 for place in np.flatnonzero(is_effect(rows) & ~skipped))
        share = np.max([ratio(own.max(), own.sum()) for own in squares], initial=0)
        if share > 0.5:
            warn(
                "dominant_subject",
                f"One subject accounts for {share:.0%} of the variance of a {method} estimate, so its "
                "interval is unreliable. See diagnostics(); try an earlier horizon or a larger trim.",
                method=method,
                share=share,
            )
