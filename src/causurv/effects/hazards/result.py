"""The result of `hazard_difference`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.display import charts
from causurv.display.content import Figure
from causurv.display.labels import LabelsLike
from causurv.effects.hazards import constancy, wording
from causurv.effects.hazards.comparison import Comparison, all_arms, all_diagnostics, with_unseen_events
from causurv.effects.hazards.contrast import differences
from causurv.effects.hazards.estimator import Fits, HazardDifference
from causurv.effects.hazards.reliability import allow_for_unseen_events
from causurv.inference.estimate import Estimate, wald_test
from causurv.inference.pooling import compact, rubin
from causurv.input_types import Label
from causurv.results.balance import Characteristics, side_by_side
from causurv.results.diagnostics import Diagnostics, penalty_tables
from causurv.results.naming import Names, labelled
from causurv.results.report import participants
from causurv.results.result import Result
from causurv.results.summary import Measure, cohort_events
from causurv.results.table import arm_pair, arm_places
from causurv.results.weighting import Weighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HazardDifferenceResult(Result):
    """Each cause's hazard with treatment minus its hazard without."""

    # The first arm against the reference, and then any other arms.
    _weighting: Weighting
    _estimator: HazardDifference
    _fits: Fits
    _further: tuple[Comparison, ...] = ()

    _assumptions = wording.ASSUMPTIONS
    _references = wording.REFERENCES

    def finding(self) -> str:
        """The main method's hazard differences, in plain words."""
        rows, arms = self._main_rows, self._arms
        by_arm = {arm: list(rows[arm_places(rows, arms) == arm].itertuples()) for arm in range(1, arms.count)}
        return wording.finding(self._main, by_arm, arms, self._sample.time_unit, self._record.level)

    def contrast(self, arm: Label, against: Label) -> pd.DataFrame:
        """Each cause's hazard in `arm` minus that in `against`, for any two arms, in the columns of `to_frame()`."""
        first, second = arm_pair(self._arms, arm, against)
        each = [part._estimates for part in self._each]
        table = differences(self._main_rows, each, self._arms, first, second, self._level)
        for own, other, side in ((second, first, -1), (first, second, 1)):
            pairs = [part._comparisons[(own or other) - 1] for part in self._each]  # The reference is in every pair.
            fitted = [(one.estimator.cohort, one.fits) for one in pairs]
            allow_for_unseen_events(table, table.index, fitted, min(own, 1), side, self._level)
        return table

    def covariance(self, method: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates, by cause and any `arm`, for the main method unless one is named."""
        rows = self._main_rows
        index = pd.MultiIndex.from_frame(rows[["cause", "arm"]]) if self._further else self._causes
        return pd.DataFrame(self._estimates[self._method(method)].covariance(), index=index, columns=index)

    def test(self) -> pd.DataFrame:
        """For each method with a variance, the Wald test that no cause's hazard differs among the arms."""
        tested = {method: one for method, one in self._estimates.items() if one.deviations is not None}
        rows = [
            (method, *wald_test(one.values, one.covariance(), one.clusters, one.df)) for method, one in tested.items()
        ]
        return pd.DataFrame(rows, columns=["method", "statistic", "df", "p_value"])

    def constancy(self, method: str | None = None) -> pd.DataFrame:
        """The weighted cumulative hazard difference beside the `fitted` straight line.

        The band is simultaneous for the gap between the two, so under a constant difference the line stays
        inside it with probability `level`. `p_value` tests the largest gap, once for each cause and arm.
        """
        method, record, tables = self._method(method), self._record, []
        for place, row in enumerate(self._main_rows.itertuples()):
            pair = self._arms.labels.index(row.arm) - 1 if self._further else 0
            estimator = self._comparisons[pair].estimator
            cause, slope = estimator.cohort.causes.index(row.cause), self._estimates[method].values[place]
            with record.running("constancy()"):
                gap = rubin([part._gap(pair, cause, method, place) for part in self._each])
            table = constancy.check(estimator, cause, gap, slope, record.level, record.seed)
            if self._further:
                table.insert(2, "arm", [row.arm] * len(table))
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    @labelled
    def plot(
        self, ax: Axes | None = None, *, cause: Label = None, method: str | None = None, labels: LabelsLike = None
    ) -> Axes:
        """Draw `constancy()`: each cause's cumulative difference, its band and the fitted line."""
        return self._plot_constancy(self.constancy(method), cause, ax)

    @labelled
    def plot_estimates(self, ax: Axes | None = None, *, labels: LabelsLike = None) -> Axes:
        """Draw each method's and cause's estimate with its interval."""
        rows, causes = self._table, self._causes
        names = [", ".join([*self._legend(row), row["method"]]) for _, row in rows.iterrows()]
        scale, per = wording.person_time(self._estimates[self._main].values, self._sample.time_unit)
        scaled = rows[["estimate", "conf_low", "conf_high"]] * scale
        colours = [causes.index(cause) for cause in rows["cause"]]
        return charts.points(ax, scaled, names, colours, f"Hazard difference (events {per})", "difference")

    def _gap(self, pair: int, cause: int, method: str, place: int) -> Estimate:
        own, slope = self._comparisons[pair], self._estimates[method].values[place]
        return compact(constancy.gap_from_line(own.estimator, own.fits, method, cause, slope))

    def _plot_constancy(self, table: pd.DataFrame, cause: Label, ax: Axes | None) -> Axes:
        curves = [rows for _, rows in table.groupby(["cause", "arm"] if self._further else "cause", sort=False)]
        lines = [
            charts.Line(rows, ", ".join(self._legend(rows.iloc[0])) or "Observed", colour)
            for colour, rows in enumerate(curves)
            if cause is None or rows["cause"].iloc[0] == self._cause(cause)
        ]
        return charts.constancy(ax, lines, self._time_label)

    def _legend(self, row: pd.Series) -> list[str]:
        """The cause and the arm of a row, each if there are several."""
        causes, arms = self._causes, self._arms
        names = [wording.cause_name(causes[causes.index(row["cause"])])] if len(causes) > 1 else []
        return [*names, arms.describe(arms.labels.index(row["arm"]))] if self._further else names

    @property
    def _comparisons(self) -> tuple[Comparison, ...]:
        return Comparison(self._estimator, self._fits, self._weighting), *self._further

    @property
    def _arms(self) -> Arms:
        return all_arms(self._comparisons)

    @property
    def _main_rows(self) -> pd.DataFrame:
        return self._table[self._table["method"] == self._main]

    @property
    def _causes(self) -> list[Label]:
        return list(self._table["cause"].unique().tolist())

    @property
    def _measure(self) -> Measure:
        scale, per = wording.person_time(self._estimates[self._main].values, self._sample.time_unit)
        return Measure(difference=f"Hazard difference, events {per}", scale=scale)

    def _events(self, cause: Label, time: float) -> np.ndarray:
        pairs = [cohort_events(one.estimator.cohort, cause, time) for one in self._comparisons]
        return np.array([max(pair[0] for pair in pairs), *(pair[1] for pair in pairs)])

    def _characteristics(self) -> Characteristics:
        pairs = [one.weighting.characteristics(one.estimator.cohort.sample) for one in self._comparisons]
        return side_by_side(pairs, self._arms)

    @property
    def _title(self) -> str:
        return wording.title(self._weighting.baseline.arms.column)

    @property
    def _names(self) -> Names:
        frames = [one.estimator.cohort.baseline.frame for one in self._comparisons]
        return self._names_of(replace(self._weighting.baseline, frame=pd.concat(frames)), self._arms)

    def _participants(self) -> dict[str, participants.Group]:
        cohorts = [one.estimator.cohort for one in self._comparisons]
        longest = max(cohorts, key=lambda cohort: cohort.time[-1])
        groups: dict[str, participants.Group] = {}
        for cohort in (*cohorts, longest):  # The reference is in every pair.
            groups |= participants.of_cohort(cohort, cohort.time, longest.time[-1])
        return groups

    def _finish_pooling(self) -> Self:
        each = [part._comparisons for part in self._each]
        return replace(self, _table=with_unseen_events(self._table, each, self._level))

    def _figures(self) -> list[Figure]:
        table, caption = self.constancy(), "If the difference is constant, the dashed line stays in the band."
        checks = [Figure(caption, partial(self._plot_constancy, table, cause)) for cause in self._causes[:5]]
        return [Figure("The estimates with their intervals.", self.plot_estimates), *checks]

    def _diagnostics(self) -> Diagnostics:
        return all_diagnostics(self._comparisons).plus(**penalty_tables(self._each_model()))

    def _approach(self) -> str:
        return wording.approach(self._comparisons, list(self._estimates), self._main)
