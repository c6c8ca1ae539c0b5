"""From the log ratios of all targets to the result's tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data.shapes.cohort import Cohort
from causurv.effects.ratios.equation import NO_ROOT
from causurv.effects.ratios.targets import Target
from causurv.errors import InputError, warn
from causurv.inference.estimate import Estimate
from causurv.results.table import tabulate


@dataclass(frozen=True)
class LogRatios:
    """Each method's estimate of all `targets`."""

    cohort: Cohort
    targets: Sequence[Target]
    estimates: Mapping[str, Estimate]
    level: float

    def against_reference(self) -> tuple[pd.DataFrame, dict[str, Estimate]]:
        """The main table and its estimates. Warns of the ratios that have no finite estimate."""
        table, estimates = self._tabulate(lambda one: one.against == 0 and not one.is_period)
        arms, remedy = self.cohort.baseline.arms, "Check diagnostics(), and try another horizon or a larger trim."
        for method, estimate in self.estimates.items():
            if not len(estimates[method].values):
                raise InputError(f"The {method} curves give no finite hazard ratio. {remedy} Or use risk().")
            for one, value in zip(self.targets, estimate.values):
                if abs(value) >= NO_ROOT and not one.is_period:
                    pair = f"{arms.describe(one.arm)} against {arms.describe(one.against)}"
                    warn(
                        f"The {method} curves give no finite hazard ratio for {pair} of the event "
                        f"{self.cohort.causes[one.cause]!r}, so it is left out. {remedy}"
                    )
        return table.drop(columns=["start", "against"], errors="ignore"), estimates

    def periods(self) -> pd.DataFrame:
        """Each arm against the reference in each period."""
        return self._tabulate(lambda one: one.is_period)[0].drop(columns="against", errors="ignore")

    def pairs(self) -> pd.DataFrame:
        """Each later arm `against` each earlier one but the reference."""
        return self._tabulate(lambda one: one.against > 0)[0].drop(columns="start")

    def _tabulate(self, wanted: Callable[[Target], bool]) -> tuple[pd.DataFrame, dict[str, Estimate]]:
        causes, labels = self.cohort.causes, self.cohort.baseline.arms.labels
        keys = pd.DataFrame(
            [
                (causes[one.cause], max(one.start, 0.0), one.end, labels[one.arm], labels[one.against], "ratio")
                for one in self.targets
            ],
            columns=["cause", "start", "time", "arm", "against", "term"],
        )
        if len(labels) == 2:
            keys = keys.drop(columns=["arm", "against"])
        chosen, tables, kept = np.array([wanted(one) for one in self.targets]), [], {}
        for method, estimate in self.estimates.items():
            rows = np.flatnonzero(chosen & (np.abs(estimate.values) < NO_ROOT))
            kept[method] = _exponentiated(estimate.select(rows))
            tables.append(tabulate(keys.iloc[rows], {method: kept[method]}, self.level)[0])
        return pd.concat(tables, ignore_index=True), kept


def _exponentiated(logs: Estimate) -> Estimate:
    """Deviations follow by the delta method, which intervals and pooling undo."""
    ratios = np.exp(logs.values)
    deviations, by_subject = (None if part is None else part * ratios for part in (logs.deviations, logs.by_subject))
    return replace(logs, values=ratios, deviations=deviations, by_subject=by_subject)
