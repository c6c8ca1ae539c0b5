"""What results share if each subject is in one arm from baseline, and has one weight."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.display.content import Report
from causurv.nuisance.population import EVERYONE, Population
from causurv.results.diagnostics import Diagnostics, penalty_tables
from causurv.results.report import phrases
from causurv.results.result import Result
from causurv.results.weighting import Weighting


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WeightedArms(Result):
    """Arms that are fixed at baseline, and the population that they are weighted to."""

    _weighting: Weighting

    @property
    def _arms(self) -> Arms:
        return self._weighting.baseline.arms

    @property
    def _population(self) -> Population:
        return EVERYONE if self._main == "unadjusted" else self._weighting.population

    def _report(self, extras: Mapping[str, pd.DataFrame]) -> Report:
        report = super()._report(extras)
        return replace(report, assumptions=phrases.assumptions(report.assumptions, self._population, self._arms))

    def _diagnostics(self) -> Diagnostics:
        return self._weighting.diagnostics(self._sample, self._horizons).plus(**penalty_tables(self._each_model()))
