"""One method's curves of one cause: pooled, in range and monotone, with their limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from causurv.inference.bands import BandSupport, curve_multiplier, monotone
from causurv.inference.estimate import Estimate, Scores, arm_contrasts, contrast_terms, widened
from causurv.inference.pooling import rubin
from causurv.inference.support import FEW_EVENTS, Support
from causurv.results.table import limits, tabulate
from causurv.results.traces import Trace


@dataclass(frozen=True)
class ArmCurves:
    """`estimate` is laid out as `arm_contrasts` does it, time by time, and has not been projected."""

    times: np.ndarray
    estimate: Estimate
    support: Support

    @classmethod
    def of(cls, traces: Sequence[Trace], causes: Sequence[int], *, falling: bool = False) -> "ArmCurves":
        """The sum of these causes, or one less it if `falling`, pooled over the traces of the imputations."""
        times, arms = traces[0].times, traces[0].support.events.shape[1]
        parts = [_compared(trace, causes, falling) for trace in traces]
        is_ratio = np.tile(np.array(contrast_terms(arms)) == "ratio", len(times))
        positive = np.all([part.values > 0 for part in parts], axis=0)
        estimate = rubin(parts, is_ratio & positive)
        estimate = replace(estimate, values=np.where(is_ratio & ~positive, 0.0, estimate.values))

        support = Support.mean([trace.support for trace in traces])
        return cls(times, estimate, support.of_causes(causes, len(times), falling=falling))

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
        multiplier = widened(np.full(len(terms), special.ndtri((1 + level) / 2)), estimate.clusters, estimate.df)
        low, high = limits(terms, estimate.values, estimate.std_error, multiplier, self.support)
        return self._monotone_limits(low[self.columns]), self._monotone_limits(high[self.columns])

    def table(self, method: str, keys: pd.DataFrame, level: float, seed: int) -> pd.DataFrame:
        """The rows of `keys` in the columns of `bands()`, less the ratios that `tabulate` leaves out."""
        table, kept = tabulate(keys, {method: self._projected()}, level, {method: self.support})
        estimate, terms = kept[method], table["term"].to_numpy()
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
            # The first events always dominate the variance. Exact limits allow for that, so Student's t need not.
            early = np.asarray(rows)[has_few[rows] & (terms[rows] != "ratio")]
            clusters[early], df[early] = clusters[rows].max(), df[rows].max()
        multiplier = widened(multiplier, clusters, df)
        low, high = limits(terms, estimate.values, estimate.std_error, multiplier, BandSupport(**vars(self.support)))
        table = table.assign(band_low=low, band_high=high)
        for name in ("conf_low", "conf_high", "band_low", "band_high"):
            by_arm = table.loc[is_arm, name].to_numpy().reshape(len(self.times), -1)
            table.loc[is_arm, name] = self._monotone_limits(by_arm).ravel()
        # With few events an interval is made otherwise than its band, which must still hold it.
        return table.assign(
            band_low=np.minimum(table["band_low"], table["conf_low"]),
            band_high=np.maximum(table["band_high"], table["conf_high"]),
        )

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
