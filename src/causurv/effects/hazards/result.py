"""The result of `hazard_difference`."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causurv.data.risk_sets import ratio
from causurv.effects import citations
from causurv.effects.hazards import constancy
from causurv.effects.hazards.estimator import Fits, HazardDifference
from causurv.inference.estimate import Estimate, Scores, band_multiplier, largest_z, wald_test
from causurv.learners.presets import describe
from causurv.results import plots
from causurv.results.diagnostics import Diagnostics, penalty_tables
from causurv.results.result import Figure, Result
from causurv.results.text import interval, number
from causurv.results.weighting import Weighting
from causurv.runtime.threads import budget

_METHODS = {
    "balanced": "the doubly robust balanced score (Rava and Xu's Score 1; Hou, Bradic and Xu's HDi)",
    "risk_set": "the doubly robust risk-set score (Rava and Xu's Score 2)",
    "orthogonal": "the doubly robust orthogonal score (Hou, Bradic and Xu)",
    "regression": "additive hazards regression on treatment and covariates",
    "ipw": "additive hazards regression on treatment with inverse propensity weights",
    "unadjusted": "additive hazards regression on treatment alone",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HazardDifferenceResult(Result):
    """Each cause's hazard with treatment minus its hazard without."""

    _weighting: Weighting
    _estimator: HazardDifference
    _fits: Fits

    _assumptions = (
        *citations.TWO_ARM_ASSUMPTIONS,
        "Treatment adds the same amount to a cause's hazard at all times and for all subjects.",
        citations.CENSORING_AT_RANDOM + " Without a censoring model, it must not depend on treatment either.",
        citations.ONE_SET_OF_MODELS,
    )
    _references = (citations.RAVA_XU, citations.HOU_BRADIC_XU)

    def finding(self) -> str:
        """The main method's hazard differences, in plain words."""
        rows, arms = self._table[self._table["method"] == self._main], self._weighting.baseline.arms
        scale = self._scale
        clauses = [
            f"the hazard{f' of {self._name(row.cause)}' if len(rows) > 1 else ''} by {number(scale * row.estimate, 3)} "
            f"events {self._per(scale)} ({interval(row, self._record.level, scale)})"
            for row in rows.itertuples()
        ]
        opening = "Without adjustment" if self._main == "unadjusted" else f"After adjustment ({self._main})"
        return f"{opening}, {arms.describe(1)} against {arms.describe(0)} changes {', and '.join(clauses)}."

    def covariance(self, method: str | None = None) -> pd.DataFrame:
        """The covariance of the causes' estimates, for the main method unless one is named."""
        causes = list(self._estimator.cohort.causes)
        return pd.DataFrame(self._estimates[self._method(method)].covariance(), index=causes, columns=causes)

    def test(self) -> pd.DataFrame:
        """For each method with a variance, the Wald test that treatment changes no cause's hazard."""
        tested = {method: one for method, one in self._estimates.items() if one.deviations is not None}
        rows = [(method, *wald_test(one.values, one.covariance())) for method, one in tested.items()]
        return pd.DataFrame(rows, columns=["method", "statistic", "df", "p_value"])

    def constancy(self, method: str | None = None) -> pd.DataFrame:
        """The weighted cumulative hazard difference beside the `fitted` straight line.

        The band is simultaneous for the gap between the two, so under a constant difference the line stays
        inside it with probability `level`. `p_value` tests the largest gap, once for each cause.
        """
        method, estimator, tables = self._method(method), self._estimator, []
        times = constancy.check_times(estimator)
        for place, cause in enumerate(estimator.cohort.causes):
            with budget(self._record.n_jobs):
                values, deviations = constancy.cumulative_difference(estimator, self._fits, method, place, times)
            if (sandwich := self._fits.sandwiches.get(method)) is not None:
                deviations -= np.outer(sandwich[:, place], times)
            fitted = self._estimates[method].values[place] * times
            gap = Estimate.of(Scores(values - fitted, deviations), self._sample.cluster)
            draws = largest_z(gap.covariance(), self._record.seed)
            margin = band_multiplier(draws, self._record.level) * gap.std_error
            p_value = (1 + (draws >= ratio(np.abs(gap.values), gap.std_error).max()).sum()) / (1 + len(draws))
            columns = {"estimate": values, "band_low": values - margin, "band_high": values + margin, "fitted": fitted}
            tables.append(pd.DataFrame({"cause": cause, "time": times, **columns, "p_value": p_value}))
        return pd.concat(tables, ignore_index=True)

    def plot(self, ax: Any = None, *, cause: Any = None, method: str | None = None) -> Any:
        """Draw `constancy()`: each cause's cumulative difference, its band and the fitted line."""
        return self._plot_constancy(self.constancy(method), cause, ax)

    def plot_estimates(self, ax: Any = None) -> Any:
        """Draw each method's and cause's estimate with its interval."""
        rows, causes = self._table, list(self._estimator.cohort.causes)
        labels = [
            f"{self._name(row.cause)}, {row.method}" if len(causes) > 1 else row.method for row in rows.itertuples()
        ]
        label = f"Hazard difference (events {self._per(self._scale)})"
        scaled = rows[["estimate", "conf_low", "conf_high"]] * self._scale
        ax = plots.whiskers(ax, scaled, labels, [causes.index(cause) for cause in rows["cause"]], label)
        plots.reference(ax, x=0)
        return ax

    def _plot_constancy(self, table: pd.DataFrame, cause: Any, ax: Any) -> Any:
        ax = plots.axes(ax, self._time_label, "Cumulative hazard difference")
        for colour, (label, rows) in enumerate(table.groupby("cause", sort=False)):
            if cause is None or label == self._cause(cause):
                name = self._name(label) if len(self._estimator.cohort.causes) > 1 else "Observed"
                band = rows.rename(columns={"band_low": "conf_low", "band_high": "conf_high"})
                plots.curve(ax, rows["time"], band, f"{name} (constancy p = {rows['p_value'].iloc[0]:.2g})", colour)
                end = rows.iloc[-1]
                ax.plot([0, end["time"]], [0, end["fitted"]], "--", color=plots.COLOURS[colour % len(plots.COLOURS)])
        ax.plot([], [], "--", color=plots.GREY, label="Fitted constant difference")
        plots.reference(ax, y=0)
        plots.legend(ax)
        return ax

    @property
    def _title(self) -> str:
        return f"Effect of {self._weighting.baseline.arms.column} on the hazard"

    @property
    def _scale(self) -> int:
        """The amount of person-time for which the largest difference is at least one event."""
        largest = np.abs(self._estimates[self._main].values).max() or 1
        return int(1000 ** np.clip(np.ceil(-np.log10(largest) / 3), 0, 2))

    def _per(self, scale: int) -> str:
        unit = self._sample.time_unit
        if scale == 1:
            return f"per person-{unit.removesuffix('s')}" if unit else "per unit of person-time"
        return f"per {scale:,} person-{unit}" if unit else f"per {scale:,} units of person-time"

    @staticmethod
    def _name(cause: Any) -> str:
        return cause if isinstance(cause, str) else f"cause {cause}"

    def _figures(self) -> list[Figure]:
        table, caption = self.constancy(), "If the difference is constant, the dashed line stays in the band."
        checks = [(caption, partial(self._plot_constancy, table, cause)) for cause in self._estimator.cohort.causes[:5]]
        return [("The estimates with their intervals.", self.plot_estimates), *checks]

    def _diagnostics(self) -> Diagnostics:
        cohort, magnitudes = self._estimator.cohort, self._fits.magnitudes
        tables = penalty_tables(self._each_model())
        if magnitudes:
            rows = [("treatment", float(magnitudes["treatment"]))]
            if self._estimator.is_additive:
                rows += [(f"outcome, {cause}", size) for cause, size in zip(cohort.causes, magnitudes["outcome"])]
            tables["magnitudes"] = pd.DataFrame(rows, columns=["model", "magnitude"])
        return self._weighting.diagnostics(self._sample, cohort.time[-1:]).plus(**tables)

    def _approach(self) -> str:
        estimator, fits = self._estimator, self._fits
        parts = [
            f"A constant difference in each cause-specific hazard, up to time {estimator.cohort.time[-1]:g}, was "
            f"estimated by {self._described(_METHODS)}."
        ]
        if self._main != "unadjusted":
            parts.append(citations.adjustment(estimator.cohort.baseline))
        if fits.propensity is not None:
            parts.append(estimator.treatment.describe())
        if fits.outcomes:
            censoring = (
                f"modelled by {describe(estimator.censoring.learner)}"
                if estimator.censoring
                else "taken not to depend on treatment"
            )
            parts.append(
                f"The outcome model was {describe(estimator.outcomes[0].learner)}, and censoring was {censoring}."
            )
        return " ".join([*parts, *citations.cross_fitting(estimator.folds)])
