"""The weights of arms that are fixed at baseline, and the diagnostics made from them: overlap, balance and range."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data.design.matrix import Design
from causurv.data.shapes.sample import Baseline, Sample
from causurv.display.plots import Groups
from causurv.input_types import Label
from causurv.nuisance.balance import standardised_differences
from causurv.nuisance.population import EVERYONE, Population
from causurv.results.balance import Characteristics, unweighted
from causurv.results.diagnostics import Diagnostics, exclusions, spread, weight_table


@dataclass(frozen=True)
class Weighting:
    """Each subject's follow-up, and the probabilities that it was weighted by, where models gave any.

    `propensity` is subjects by arms.
    """

    baseline: Baseline
    followed: np.ndarray
    propensity: np.ndarray | None = None
    clipped: int = 0
    censoring_survival: np.ndarray | None = None
    floored: int = 0
    overlap_weights: bool = False
    population: Population = EVERYONE

    def weights(self, sample: Sample) -> np.ndarray:
        """The sampling weights, times those that balance the arms if there are any."""
        if self.propensity is None:
            return sample.weights
        population = Population(overlap=True) if self.overlap_weights else self.population
        return np.asarray(sample.weights * population.weights(self.baseline.arm, self.propensity))

    def characteristics(self, sample: Sample) -> Characteristics:
        """The covariates, with each arm's weights."""
        baseline, weights = self.baseline, self.weights(sample)
        after = [weights * (baseline.arm == arm) for arm in range(baseline.arms.count)]
        terms = [baseline.encoder.terms, *baseline.formulas.values()]
        return replace(
            unweighted(baseline.frame, baseline.arm, baseline.arms, sample),
            after=None if self.propensity is None else after,
            categorical={column for one in terms for column in one.categorical},
            encoded=baseline.covariates.names,
            features=[] if baseline.features is None else [(baseline.features, baseline.arm)],
        )

    def diagnostics(self, sample: Sample, times: np.ndarray) -> Diagnostics:
        """The tables, with numbers at risk at `times`."""
        baseline, arm = self.baseline, self.baseline.arm

        def by_arm(label: str, values: np.ndarray) -> Groups:
            return Groups(label, {baseline.arms.describe(a): values[arm == a] for a in range(baseline.arms.count)})

        arms, weights = baseline.arms, self.weights(sample)
        tables, overlap, chances = {}, None, None
        if self.propensity is not None and arms.count == 2:
            overlap = by_arm("Propensity score", self.propensity[:, 1])
            tables["overlap"] = spread(overlap)
        elif self.propensity is not None:
            chances = {
                label: by_arm(f"Chance of {arms.describe(a)}", self.propensity[:, a])
                for a, label in enumerate(arms.labels)
            }
            overlap = chances[arms.labels[0]]
            tables["overlap"] = _stacked({label: spread(groups) for label, groups in chances.items()})
        if designs := [one for one in (baseline.covariates, baseline.features) if one is not None and one.names]:
            balance = {arms.labels[a]: self._balance(designs, a, sample.weights, weights) for a in range(1, arms.count)}
            tables["balance"] = balance[arms.labels[1]] if arms.count == 2 else _stacked(balance)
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
        names = ["control", "treated"] if arms.count == 2 else [arms.describe(a) for a in range(arms.count)]
        at_risk = {
            name: (arm == a).sum() - np.searchsorted(np.sort(self.followed[arm == a]), moments)
            for a, name in enumerate(names)
        }
        tables["at_risk"] = pd.DataFrame({"time": moments, **at_risk})
        return Diagnostics(tables, overlap, None if overlap is None else by_weight, chances)

    def _balance(self, designs: list[Design], other: int, plain: np.ndarray, weighted: np.ndarray) -> pd.DataFrame:
        """One arm against the reference."""
        arm = self.baseline.arm
        group = np.select([arm == 0, arm == other], [0, 1], -1)
        before, after = np.hstack([standardised_differences(design, group, plain, weighted) for design in designs])
        adjusted = after if self.propensity is not None else np.nan
        names = [name for design in designs for name in design.names]
        return pd.DataFrame({"covariate": names, "before": before, "after": adjusted})


def _stacked(by_arm: dict[Label, pd.DataFrame]) -> pd.DataFrame:
    """The arms' tables one below another, after a column `arm`."""
    table = pd.concat(by_arm.values(), ignore_index=True)
    table.insert(0, "arm", [label for label, rows in by_arm.items() for _ in range(len(rows))])
    return table
