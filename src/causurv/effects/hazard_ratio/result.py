"""The result of `hazard_ratio`: its tables, and what it says in words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from causurv.counts import Words, joined
from causurv.data.shapes.cohort import Cohort
from causurv.display import charts, plots
from causurv.display.content import Figure
from causurv.display.disclosure import Disclosure
from causurv.display.labels import LabelsLike, in_use
from causurv.display.tables import Table
from causurv.effects.hazard_ratio.equation import NO_ROOT
from causurv.effects.hazard_ratio.estimator import Target
from causurv.effects.risk import result as risks
from causurv.effects.risk.estimator import RiskEstimator, RiskFits
from causurv.errors import InputError
from causurv.inference.estimate import Estimate
from causurv.input_types import Label
from causurv.results import imputed
from causurv.results.census import Group
from causurv.results.estimates import Block, Measure
from causurv.results.naming import Names, labelled
from causurv.results.report import participants, phrases
from causurv.results.result import Result
from causurv.results.summary import guarded_table
from causurv.results.table import arm_pair, arm_places, reversed_rows, tabulate
from causurv.results.weighting import Weighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ASSUMPTIONS = (
    *risks.ASSUMPTIONS,
    "Hazards need not be proportional. If they are not, the ratio is an average over time up to the horizon.",
)
REFERENCES = (
    "Luo J, Rava D, Xu R. CoxAIPW: doubly robust inference for Cox marginal structural model with informative "
    "censoring. R package, version 0.0.3.",
    *risks.REFERENCES,
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HazardRatioResult(Result):
    """Each cause's marginal hazard ratio of each arm to the reference, up to the horizon and in periods."""

    _weighting: Weighting
    _cohort: Cohort
    _subdistribution: bool
    _periods: pd.DataFrame
    _pairs: pd.DataFrame
    _estimator: RiskEstimator
    _fits: RiskFits

    _assumptions = ASSUMPTIONS
    _references = REFERENCES

    @imputed.pooled(imputed.estimates)
    def over_time(self) -> pd.DataFrame:
        """The ratio in each period, from after `start` up to `time`, in the columns of `to_frame()`.

        There are up to five periods with about equal numbers of events, and at least ten in each arm. Later periods
        compare each arm's own survivors, so they describe the curves and are no effect on any one group of subjects.
        """
        return self._periods.copy()

    def contrast(self, arm: Label, against: Label) -> pd.DataFrame:
        """The ratio of one arm to another, by their labels, in the columns of `to_frame()`.

        It is solved on those two arms' curves. Unless hazards are proportional, that is not quite the quotient of
        their ratios to the reference.
        """
        pair, labels = arm_pair(self._arms, arm, against), self._arms.labels
        rows = self._table
        if min(pair) > 0:
            rows = self._other_pairs()
            rows = rows[rows["against"] == labels[min(pair)]]
        rows = rows[arm_places(rows, self._arms) == max(pair)]
        rows = rows if pair[0] > pair[1] else reversed_rows(rows)
        return rows.assign(arm=[labels[pair[0]]] * len(rows))[self._table.columns].reset_index(drop=True)

    @labelled
    def plot(
        self,
        ax: Axes | None = None,
        *,
        cause: Label = None,
        method: str | None = None,
        labels: LabelsLike = None,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> Axes:
        """Draw the ratio in each period with its interval, and the overall ratio dashed, and return the axes.

        All causes are drawn unless one is named, by the main method unless another is. The other keywords are as in
        `report`.
        """
        disclosure = self._disclosure(suppress, round_counts)
        method, periods = self._method(method), self._periods_shown(disclosure)
        periods, overall = periods[periods["method"] == method], self._table[self._table["method"] == method]
        if cause is not None:
            overall = overall[overall["cause"] == self._cause(cause)]
        lines, reference = [], in_use().level(self._arms.column, self._arms.labels[0])
        for colour, (own, arm) in enumerate(zip(overall["cause"].tolist(), arm_places(overall, self._arms))):
            name = f"{self._arms.describe(arm)} vs {reference}"
            name = f"{in_use().cause(own)}, {name}" if len(self._cohort.causes) > 1 else name
            steps = periods[(periods["cause"] == own) & (arm_places(periods, self._arms) == arm)]
            if self._follow_up.basis([0, arm], own, np.nan).is_hidden(disclosure):
                continue
            lines.append(charts.Line(_at_both_ends(steps), name, colour))
            whole = overall.iloc[[colour]].assign(start=0.0)
            lines.append(charts.Line(_at_both_ends(whole), f"{name}, overall", colour, dash=1))
        return charts.curves(ax, lines, "time", self._time_label, self._noun.capitalize(), "ratio")

    @imputed.pooled(imputed.estimates)
    def _other_pairs(self) -> pd.DataFrame:
        return self._pairs

    @property
    def _until(self) -> str:
        return self._span(self._horizons[0])

    @property
    def _measure(self) -> Measure:
        return Measure(ratio="Hazard ratio", ratio_in_summary="Ratio")

    def _about(self, block: Block) -> str:
        return f"Hazard of {in_use().event(block.cause, len(self._cohort.causes))} up to {self._until}"

    def _finding(self, blocks: Sequence[Block]) -> Words:
        arms, clauses = self._arms, []
        for block in blocks:
            hazard = f"{self._noun} of {in_use().event(block.cause, len(self._cohort.causes))} is "
            ratios = [
                cell.basis.guarding(f"{cell.number} ({cell.interval(self._level)})", "not shown")
                + f" for {arms.describe(arm)}"
                for (_, arm), cell in block.cells.items()
            ]
            clauses.append(hazard + phrases.listed(ratios) + f"{',' * (len(ratios) > 1)} against {arms.describe(0)}")
        opening = f"{self._opening} up to {self._until} the "
        return opening + joined(clauses, ". The ") + f".{phrases.caveat(self._population)}"

    def _periods_shown(self, disclosure: Disclosure) -> pd.DataFrame:
        """`over_time()`, without the periods in which one of the two arms has too few events to show.

        A period ends at a subject's event, so under a rule its ends are rounded.
        """
        periods, kept = self.over_time(), []
        if not disclosure.rule.applies:
            return periods
        for row, arm in zip(periods.itertuples(), arm_places(periods, self._arms)):
            events = np.diff(self._pooled_events(row.cause, np.array([row.start, row.time])), axis=0)[0]
            kept.append(not any(map(disclosure.rule.is_small, events[[0, arm]])))
        periods = periods[np.array(kept, dtype=bool)]
        return periods.assign(**{end: self._clock.blurred(periods[end].to_numpy()) for end in ("start", "time")})

    @property
    def _noun(self) -> str:
        if len(self._cohort.causes) == 1:  # The two kinds are then the same.
            return "hazard ratio"
        return f"{'subdistribution' if self._subdistribution else 'cause-specific'} hazard ratio"

    @property
    def _title(self) -> str:
        treatment = in_use().column(self._arms.column)
        return f"Marginal {self._noun} for {treatment}{phrases.among(self._population, self._arms)}"

    @property
    def _names(self) -> Names:
        return self._names_of(self._weighting.baseline, self._arms, self._cohort.causes)

    def _participants(self) -> dict[str, Group]:
        return participants.of_cohort(self._cohort, self._cohort.time, self._horizons[-1])

    @property
    def _event_causes(self) -> Sequence[Label]:
        return self._cohort.causes

    def _events(self, cause: Label, times: np.ndarray) -> np.ndarray:
        return participants.cohort_events(self._cohort, self._cohort.time, cause, times)

    def _approach(self) -> Words:
        scope = phrases.scope(self._population, self._arms)
        curves = risks.approach(self._estimator, self._fits, list(self._estimates), self._main)
        return curves + (
            f" The marginal {self._noun} up to {self._until} was found by solving Cox's estimating equation on "
            "the arms' whole risk curves (Luo, Rava and Xu), with its interval on the log scale. Where hazards are not "
            f"proportional it is an average over time that does not depend on the pattern of censoring.{scope}"
        )

    def _further_figures(self, causes: Sequence[Label], disclosure: Disclosure) -> list[Figure]:
        caption = "The hazard ratio in each period. The dashed line is the overall ratio."
        caption += " Pointwise intervals are shaded." * (not plots.is_crowded(self._arms.count - 1))
        return [Figure(caption, partial(self.plot, cause=cause, **disclosure.rule.keywords)) for cause in causes]

    def _further_tables(self, disclosure: Disclosure) -> list[Table]:
        periods = self._periods_shown(disclosure)
        shown, whole = self._names.table(periods, in_use()), periods.assign(time=np.nan)
        return [guarded_table(whole, shown, "The hazard ratio in each period.", self._arms, self._follow_up)]

    def _finish_pooling(self) -> Self:
        if set(self._table["method"]) != set(self._estimates):
            raise InputError(
                "The completed tables have no hazard ratio in common. Give horizon= yourself, and use the same arms "
                "and causes in every table."
            )
        return self


def _at_both_ends(periods: pd.DataFrame) -> pd.DataFrame:
    """Each period twice, with its start and its end as `time`, so that a line through them is a step function."""
    ends = periods[["start", "time"]].to_numpy().ravel()
    return periods.iloc[np.repeat(np.arange(len(periods)), 2)].assign(time=ends)


def ratio_tables(
    cohort: Cohort, targets: Sequence[Target], logs: Mapping[str, Estimate], level: float
) -> tuple[pd.DataFrame, dict[str, Estimate], pd.DataFrame, pd.DataFrame]:
    """From each method's log ratios: the main table and its estimates, the periods, and the other pairs of arms.

    A ratio with no finite estimate is left out.
    """
    causes, labels = cohort.causes, cohort.baseline.arms.labels
    keys = pd.DataFrame(
        [
            (causes[one.cause], max(one.start, 0.0), one.end, labels[one.arm], labels[one.against], "ratio")
            for one in targets
        ],
        columns=["cause", "start", "time", "arm", "against", "term"],
    )
    if len(labels) == 2:
        keys = keys.drop(columns=["arm", "against"])

    def table_of(chosen: np.ndarray, without: list[str]) -> tuple[pd.DataFrame, dict[str, Estimate]]:
        tables, ratios = [], {}
        for method, estimate in logs.items():
            rows = np.flatnonzero(chosen & (np.abs(estimate.values) < NO_ROOT))
            ratios[method] = _exponentiated(estimate.select(rows))
            tables.append(tabulate(keys.iloc[rows], {method: ratios[method]}, level)[0])
        return pd.concat(tables, ignore_index=True).drop(columns=without, errors="ignore"), ratios

    is_period, is_other_pair = np.array([(one.is_period, one.against > 0) for one in targets]).T
    table, estimates = table_of(~is_period & ~is_other_pair, ["start", "against"])
    return table, estimates, table_of(is_period, ["against"])[0], table_of(is_other_pair, ["start"])[0]


def _exponentiated(logs: Estimate) -> Estimate:
    """The ratios, with deviations by the delta method. Intervals and pooling go back to the log scale."""
    ratios = np.exp(logs.values)
    deviations, by_subject = (None if part is None else part * ratios for part in (logs.deviations, logs.by_subject))
    return replace(logs, values=ratios, deviations=deviations, by_subject=by_subject)
