"""What is read off risk curves: whether they agree, when they reach a share, and the number needed to treat."""

import numpy as np
import pandas as pd
from scipy import special

from causurv.data.risk_sets import ratio
from causurv.inference.bands import squares_tail
from causurv.inference.estimate import two_sided
from causurv.results.arm_curves import ArmCurves
from causurv.results.table import present

# An arm with fewer events has too unsteady a variance of its own for the test.
_STEADY_EVENTS = 30
_ROUNDING = 1e-9


def agreement(curves: ArmCurves) -> tuple[float, float]:
    """The arms' squared distance from their mean curve, over what chance alone would give, and its p-value.

    Times count by their events, and arms by their effective sizes. An arm with few events is given at least the
    binomial variance of the mean curve, since its own shrinks with its estimate.
    """
    support, estimate = curves.support, curves.estimate.select(curves.columns.ravel())
    events = np.diff(support.events.sum(axis=1), prepend=0)
    if estimate.deviations is None or np.any(support.unobserved):
        return np.nan, np.nan
    size = np.maximum(support.size, 1)
    share = size[0] / size[0].sum()
    weight = np.sqrt(np.outer(events, share))

    def distances(by_arm: np.ndarray) -> np.ndarray:
        return np.asarray(((by_arm - (by_arm @ share)[..., None]) * weight).reshape(len(by_arm), -1))

    moves = [estimate.deviations.reshape(-1, *size.shape)]
    own = events @ (moves[0] ** 2).sum(axis=0)
    mean = curves.values @ share
    bridge = np.tri(len(mean)).T - mean
    bridge = np.vstack(
        [bridge * np.sqrt(np.maximum(np.diff(mean, prepend=0), 0))[:, None], -mean * abs(1 - mean[-1]) ** 0.5]
    )
    for arm in np.flatnonzero(support.events[-1] < _STEADY_EVENTS):
        binomial = bridge / np.sqrt(size[:, arm])
        expected = events @ (binomial**2).sum(axis=0)
        if expected > own[arm]:
            moves.append(binomial[:, :, None] * (np.arange(len(share)) == arm) * np.sqrt(1 - own[arm] / expected))
    variances = np.linalg.svd(distances(np.concatenate(moves)), compute_uv=False) ** 2
    if not variances.any():
        return 0.0, 1.0
    total = float((distances(estimate.values.reshape(1, *size.shape)) ** 2).sum())
    z = special.ndtri(max(squares_tail(total, variances), 1e-300) / 2)
    part = weight.ravel() ** 2 / (weight**2).sum()
    with np.errstate(divide="ignore"):
        clusters = 1 / (part / estimate.clusters).sum()
        df = None if estimate.df is None else 1 / (part / estimate.df).sum()
    return total / variances.sum(), float(two_sided(z, clusters, df))


def crossings(curves: ArmCurves, p: float, level: float) -> np.ndarray:
    """Positions among the times, as four rows by arms, that are one past the last where there is none.

    They are where the estimate reaches `p`, where it passes it, and where the upper and lower limits reach it.
    """
    values, (low, high) = curves.values, curves.pointwise(level)
    low = np.fmax.accumulate(low)  # Once an arm is not observed, its risk is anything from its last lower limit up.
    short = [values < p - _ROUNDING, values <= p + _ROUNDING, high < p - _ROUNDING, low < p - _ROUNDING]
    return np.asarray(np.sum(short, axis=1))


def quantile_rows(curves: ArmCurves, p: float, level: float) -> list[dict[str, object]]:
    """Each arm's quantile, and its difference from the reference's, with `arm` as a position.

    A curve that rests at exactly `p` gives the middle of that stretch. The difference's limits are recovered from
    the arms' (Zou and Donner's MOVER), with the correlation of the two curves at their quantiles.
    """
    places, end = crossings(curves, p, level), curves.times[-1]
    reached, passed, low, high = np.append(curves.times, np.inf)[places]
    estimate = np.where(np.isfinite(reached), (reached + np.minimum(passed, end)) / 2, np.nan)
    low, high = np.fmin(np.minimum(low, end), estimate), np.fmax(high, estimate)
    if curves.estimate.deviations is None:
        low = high = np.full(len(estimate), np.nan)
    at_quantile = curves.columns[np.minimum(places[0], len(curves.times) - 1), np.arange(len(estimate))]
    covariance = curves.estimate.covariance(at_quantile)
    correlation = ratio(covariance[0], np.sqrt(covariance[0, 0] * np.diag(covariance)))
    below, above = estimate - low, high - estimate

    def row(arm: int, term: str, value: float, least: float, most: float) -> dict[str, object]:
        note = f"not reached by {end:g}" if np.isnan(value) else None
        if note is None and (np.isinf(least) or np.isinf(most)):
            note = f"a limit is not reached by {end:g}"
        return {"arm": arm, "term": term, "estimate": value, "conf_low": least, "conf_high": most, "note": note}

    rows = [row(0, "control", estimate[0], low[0], high[0])]
    for arm in range(1, len(estimate)):
        difference = estimate[arm] - estimate[0]
        least = difference - _margin(below[arm], above[0], correlation[arm])
        most = difference + _margin(above[arm], below[0], correlation[arm])
        rows += [
            row(arm, "treated", estimate[arm], low[arm], high[arm]),
            row(arm, "difference", difference, least, most),
        ]
    return rows


def _margin(first: float, second: float, correlation: float) -> float:
    if np.isinf(first) or np.isinf(second):
        return np.inf
    return float(np.sqrt(np.maximum(first**2 + second**2 - 2 * correlation * first * second, 0)))


def numbers_needed(table: pd.DataFrame) -> pd.DataFrame:
    """The reciprocals of a table's risk differences, positive for benefit, which is a lower risk."""
    rows = table[table["term"] == "difference"].reset_index(drop=True)
    with np.errstate(divide="ignore"):
        estimate, low, high = (1 / (0 - rows[name].to_numpy()) for name in ("estimate", "conf_low", "conf_high"))
    through = ((rows["conf_low"] <= 0) & (rows["conf_high"] >= 0)).to_numpy()
    return rows[present(rows, "method", "cause", "time", "arm")].assign(
        estimate=estimate,
        conf_low=low,
        conf_high=high,
        through_infinity=through,
        text=[_worded(*one) for one in zip(estimate, low, high, through)],
    )


def _worded(estimate: float, low: float, high: float, through_infinity: bool) -> str:
    """Altman's notation, as in "NNTB 20 (NNTB 8.0 to infinity to NNTH 40)"."""

    def size(value: float) -> str:
        return f"{abs(value):,.{1 if abs(value) < 9.95 else 0}f}"

    def named(value: float) -> str:
        return "infinity" if np.isinf(value) else f"{'NNTB' if value > 0 else 'NNTH'} {size(value)}"

    if np.isnan(low) or np.isnan(high):
        return named(estimate)
    if through_infinity:
        return f"{named(estimate)} ({' to '.join(dict.fromkeys([named(low), 'infinity', named(high)]))})"
    return f"{named(estimate)} ({' to '.join(size(value) for value in sorted([low, high], key=abs))})"
