"""Diagnostics of a comparison of two arms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from causurv.data.risk_sets import ratio
from causurv.data.sample import Baseline, Sample
from causurv.results.diagnostics import Diagnostics, exclusions, spread, weight_table
from causurv.results.plots import Groups


@dataclass(frozen=True)
class Weighting:
    """Each subject's follow-up, and the probabilities that it was weighted by, where models gave any."""

    baseline: Baseline
    followed: np.ndarray
    propensity: np.ndarray | None = None
    clipped: int = 0
    censoring_survival: np.ndarray | None = None
    floored: int = 0
    overlap_weights: bool = False

    def diagnostics(self, sample: Sample, times: np.ndarray) -> Diagnostics:
        """The tables, with numbers at risk at `times`."""
        baseline, arm = self.baseline, self.baseline.arm

        def by_arm(label: str, values: np.ndarray) -> Groups:
            return Groups(label, {baseline.arms.describe(a): values[arm == a] for a in (0, 1)})

        weights, overlap = sample.weights, None
        tables = {}
        if self.propensity is not None:
            own = np.where(arm, self.propensity, 1 - self.propensity)
            weights = weights * (1 - own if self.overlap_weights else 1 / own)
            overlap = by_arm("Propensity score", self.propensity)
            tables["overlap"] = spread(overlap)
        if (design := baseline.adjustment()).names:
            before, after = standardised_differences(design.matrix, arm, sample.weights, weights)
            adjusted = after if self.propensity is not None else np.nan
            tables["balance"] = pd.DataFrame({"covariate": design.names, "before": before, "after": adjusted})
        by_weight = by_arm("Weight", weights)
        tables["weights"] = weight_table(by_weight)
        if self.censoring_survival is not None:
            tables["censoring"] = spread(by_arm("", 1 / self.censoring_survival))
        tables["exclusions"] = exclusions(
            {
                "subjects dropped for missing values": sample.dropped,
                "propensities clipped": self.clipped,
                "probabilities of staying uncensored floored": self.floored,
            }
        )
        moments = np.unique(np.append(0, times if 3 < len(times) <= 10 else np.linspace(0, times[-1], 6)))
        at_risk = {
            name: (arm == a).sum() - np.searchsorted(np.sort(self.followed[arm == a]), moments)
            for a, name in enumerate(["control", "treated"])
        }
        tables["at_risk"] = pd.DataFrame({"time": moments, **at_risk})
        return Diagnostics(tables, overlap, None if overlap is None else by_weight)


def standardised_differences(
    matrix: Any, group: np.ndarray, before: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Group 1's mean less group 0's under two weightings, over the pooled deviation of the first."""
    if not sparse.issparse(matrix):
        matrix = matrix - matrix[0]

    def means(values: Any, weights: np.ndarray) -> np.ndarray:
        return np.array([(weights * (group == g)) @ values / weights[group == g].sum() for g in (0, 1)])

    plain = means(matrix, before)
    square = means(matrix * matrix, before)
    variance = (square - plain**2).mean(axis=0)
    # A column that is constant in each group is measured by its overall spread.
    variance = np.where(variance > 1e-12 * square.mean(axis=0), variance, plain.var(axis=0))
    deviation = np.sqrt(np.where(variance > 1e-12 * square.mean(axis=0), variance, 0))
    first, second = (ratio(pair[1] - pair[0], deviation).round(12) for pair in (plain, means(matrix, after)))
    return first, second


def e_values(table: pd.DataFrame) -> pd.DataFrame:
    """VanderWeele and Ding's E-value for each risk ratio, and for its limit nearer to 1."""

    def e_value(quotient: np.ndarray) -> np.ndarray:
        above = np.maximum(quotient, 1 / quotient)
        return np.asarray(above + np.sqrt(above * (above - 1)))

    rows = table[table["term"] == "ratio"].reset_index(drop=True)
    nearer = np.clip(1, rows["conf_low"].to_numpy(), rows["conf_high"].to_numpy())
    return rows[["method", "cause", "time"]].assign(
        ratio=rows["estimate"], e_value=e_value(rows["estimate"].to_numpy()), e_value_limit=e_value(nearer)
    )
