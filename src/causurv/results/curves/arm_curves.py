"""Each arm's whole curve with its limits, and what is read off it: a test of equality, quantiles and means."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from causurv.data.risk_sets import ratio
from causurv.inference.bands import BandSupport, curve_multiplier, monotone, squares_tail
from causurv.inference.estimate import Estimate, Scores, arm_contrasts, contrast_terms, t_multiplier, two_sided_p_value
from causurv.inference.pooling import rubin_with_ratios
from causurv.inference.support import FEW_EVENTS, Support, mover
from causurv.results.curves.traces import Trace
from causurv.results.table import limits, present, tabulate

# An arm with fewer events has too unsteady a variance of its own for the test.
_STEADY_EVENTS = 30
_ROUNDING = 1e-9


@dataclass(frozen=True)
class ArmCurves:
    """One method's curves of one cause, or of a sum of causes, pooled over any imputations.

    `estimate` is laid out time by time, as `arm_contrasts` does it. A doubly robust curve can leave its range or dip,
    so what is shown is its projection onto the monotone curves in range.
    """

    times: np.ndarray
    estimate: Estimate
    support: Support

    @classmethod
    def of(cls, traces: Sequence[Trace], causes: Sequence[int], *, falling: bool = False) -> "ArmCurves":
        """The sum of these causes, or one minus that sum if `falling`, pooled over the traces of the imputations."""
        times, arms = traces[0].times, traces[0].support.events.shape[1]
        parts = [_compared(trace, causes, falling) for trace in traces]
        is_ratio = np.tile(np.array(contrast_terms(arms)) == "ratio", len(times))
        support = Support.mean([trace.support for trace in traces])
        return cls(times, rubin_with_ratios(parts, is_ratio), support.of_causes(causes, len(times), falling=falling))

    @property
    def columns(self) -> np.ndarray:
        """Where the arms are in `estimate`, as times by arms."""
        places = np.arange(len(self.estimate.values)).reshape(len(self.times), -1)
        return places[:, [0, *range(1, places.shape[1], 3)]]

    @property
    def values(self) -> np.ndarray:
        """The projected arms, as times by arms."""
        return self._monotone(self.estimate.values[self.columns])

    def pointwise(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The arms' projected limits, as times by arms. They are missing where an arm is not observed."""
        estimate = self._projected()
        terms = np.tile(contrast_terms(self.columns.shape[1]), len(self.times))
        terms[terms == "ratio"] = ""  # Only the arms are wanted, and early ratios have no logarithm.
        multiplier = t_multiplier(np.full(len(terms), special.ndtri((1 + level) / 2)), estimate.clusters, estimate.df)
        low, high = limits(terms, estimate.values, estimate.std_error, multiplier, self.support)
        return self._monotone_limits(low[self.columns]), self._monotone_limits(high[self.columns])

    def table(self, method: str, keys: pd.DataFrame, level: float, seed: int | None) -> pd.DataFrame:
        """The rows of `keys`, less the ratios that `tabulate` leaves out. A `seed` adds the columns of the bands."""
        table, kept = tabulate(keys, {method: self._projected()}, level, {method: self.support})
        if seed is not None:
            table["band_low"], table["band_high"] = self._bands(table, kept[method], level, seed)
        is_arm = table["term"].isin(["control", "treated"]).to_numpy()
        for name in table.columns.intersection(["conf_low", "conf_high", "band_low", "band_high"]):
            by_arm = table.loc[is_arm, name].to_numpy().reshape(len(self.times), -1)
            table.loc[is_arm, name] = self._monotone_limits(by_arm).ravel()
        if seed is None:
            return table
        # With few events an interval is made otherwise than its band, which must still hold it.
        return table.assign(
            band_low=np.minimum(table["band_low"], table["conf_low"]),
            band_high=np.maximum(table["band_high"], table["conf_high"]),
        )

    def _bands(self, table: pd.DataFrame, estimate: Estimate, level: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The simultaneous limits of the rows of `table`, whose values `estimate` has."""
        terms = table["term"].to_numpy()
        is_arm = np.isin(terms, ["control", "treated"])
        treated_so_far = np.cumsum(terms == "treated") - 1
        arm = np.where(terms == "control", 0, 1 + treated_so_far % max(self.columns.shape[1] - 1, 1))

        multiplier, clusters = np.empty(len(table)), np.array(np.broadcast_to(estimate.clusters, len(table)))
        df = clusters - 1 if estimate.df is None else estimate.df.copy()
        events = self.support.events[np.searchsorted(self.times, table["time"])]
        own = events[np.arange(len(table)), arm]
        has_few = np.where(is_arm, own, np.minimum(own, events[:, 0])) < FEW_EVENTS
        for rows in table.groupby([terms, arm]).indices.values():
            multiplier[rows] = curve_multiplier(estimate.covariance(np.asarray(rows)), level, seed)
            # Early on, a few events make most of the variance, which lowers the degrees of freedom. The band's exact
            # limits already allow for that, so those rows take the curve's largest degrees of freedom instead.
            early = np.asarray(rows)[has_few[rows] & (terms[rows] != "ratio")]
            clusters[early], df[early] = clusters[rows].max(), df[rows].max()
        multiplier = t_multiplier(multiplier, clusters, df)
        return limits(terms, estimate.values, estimate.std_error, multiplier, BandSupport(**vars(self.support)))

    def _monotone(self, by_arm: np.ndarray) -> np.ndarray:
        return monotone(by_arm, float(self.support.ceiling[0]), falling=self.support.falling)

    def _monotone_limits(self, by_arm: np.ndarray) -> np.ndarray:
        """The last times of an arm may have no limits. They must not move those before."""
        if (unobserved := self.support.unobserved) is None:
            return self._monotone(by_arm)
        end = 0 if self.support.falling else self.support.ceiling[0]
        return np.where(unobserved, np.nan, self._monotone(np.where(unobserved, end, by_arm)))

    def _projected(self) -> Estimate:
        """The projected arms. At the times when one has moved, the contrasts are made anew."""
        estimate, columns, values = self.estimate, self.columns, self.values
        anew = arm_contrasts(Scores(values.ravel(), estimate.select(columns.ravel()).deviations), columns.shape[1])
        has_moved = (np.abs(values - estimate.values[columns]) > 1e-12).any(axis=1)
        taken = np.repeat(has_moved, len(estimate.values) // len(self.times))
        taken[columns] = True
        deviations = estimate.deviations
        if deviations is not None and anew.deviations is not None:
            deviations = np.where(taken, anew.deviations, deviations)
        return replace(estimate, values=np.where(taken, anew.values, estimate.values), deviations=deviations)


def _compared(trace: Trace, causes: Sequence[int], falling: bool) -> Estimate:
    """The arms and their contrasts. A sum of causes has the degrees of freedom of the one with fewest."""
    estimate, compared, chosen = trace.estimate, trace.compared, list(causes)
    shape = len(trace.times), trace.support.events.shape[1]
    clusters: np.ndarray | float = float(np.min(estimate.clusters))
    if compared is not None:
        columns = np.arange(len(compared.values)).reshape(-1, shape[0] * (3 * shape[1] - 2))[chosen]
        if len(chosen) == 1 and not falling:
            return compared.select(columns[0])
        clusters = np.broadcast_to(compared.clusters, compared.values.shape)[columns].min(axis=0)

    sign, deviations = -1 if falling else 1, estimate.deviations
    values = falling + sign * estimate.values.reshape(-1, *shape)[chosen].sum(axis=0)
    if deviations is not None:
        deviations = sign * deviations.reshape(len(deviations), -1, *shape)[:, chosen].sum(axis=1)
    scores = arm_contrasts(Scores(values.ravel(), deviations), shape[1])
    return Estimate(scores.values, scores.deviations, None, estimate.variance, clusters)


def equality_test(curves: ArmCurves) -> tuple[float, float]:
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

    deviations = [estimate.deviations.reshape(-1, *size.shape)]
    own = events @ (deviations[0] ** 2).sum(axis=0)
    mean = curves.values @ share
    # Deviations whose cross-product is one subject's binomial covariance, F(min(s, t)) - F(s) F(t).
    bridge = np.tri(len(mean)).T - mean
    bridge = np.vstack(
        [bridge * np.sqrt(np.maximum(np.diff(mean, prepend=0), 0))[:, None], -mean * abs(1 - mean[-1]) ** 0.5]
    )
    for arm in np.flatnonzero(support.events[-1] < _STEADY_EVENTS):
        binomial = bridge / np.sqrt(size[:, arm])
        expected = events @ (binomial**2).sum(axis=0)
        if expected > own[arm]:
            deviations.append(binomial[:, :, None] * (np.arange(len(share)) == arm) * np.sqrt(1 - own[arm] / expected))
    variances = np.linalg.svd(distances(np.concatenate(deviations)), compute_uv=False) ** 2
    if not variances.any():
        return 0.0, 1.0
    total = float((distances(estimate.values.reshape(1, *size.shape)) ** 2).sum())
    z = special.ndtri(max(squares_tail(total, variances), 1e-300) / 2)
    part = weight.ravel() ** 2 / (weight**2).sum()
    with np.errstate(divide="ignore"):
        clusters = 1 / (part / estimate.clusters).sum()
        df = None if estimate.df is None else 1 / (part / estimate.df).sum()
    return total / variances.sum(), float(two_sided_p_value(z, clusters, df))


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

    def margin(first: np.ndarray, second: np.ndarray, arm: int) -> float:
        return np.inf if np.isinf(first) or np.isinf(second) else float(mover(first, second, correlation[arm]))

    def row(arm: int, term: str, value: float, least: float, most: float) -> dict[str, object]:
        note = f"not reached by {end:g}" if np.isnan(value) else None
        if note is None and (np.isinf(least) or np.isinf(most)):
            note = f"a limit is not reached by {end:g}"
        return {"arm": arm, "term": term, "estimate": value, "conf_low": least, "conf_high": most, "note": note}

    rows = [row(0, "control", estimate[0], low[0], high[0])]
    for arm in range(1, len(estimate)):
        difference = estimate[arm] - estimate[0]
        least, most = difference - margin(below[arm], above[0], arm), difference + margin(above[arm], below[0], arm)
        rows += [
            row(arm, "treated", estimate[arm], low[arm], high[arm]),
            row(arm, "difference", difference, least, most),
        ]
    return rows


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
