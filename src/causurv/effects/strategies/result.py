"""The result of `strategy_risk`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.data.shapes.panel.decisions import Panel
from causurv.display.labels import in_use
from causurv.effects.strategies import diagnostics, tracing, wording
from causurv.effects.strategies.catalogue import Strategy
from causurv.effects.strategies.estimator import Fits, Strategies
from causurv.effects.strategies.following import Following, completers, steps_in
from causurv.inference.pipeline import Plan
from causurv.input_types import Label
from causurv.results import imputed
from causurv.results.balance import Characteristics
from causurv.results.curves.traces import Trace, trace, trace_times
from causurv.results.diagnostics import Diagnostics, exclusions, penalty_tables
from causurv.results.horizons import ComparedArms
from causurv.results.naming import Names, levels_of
from causurv.results.report import participants
from causurv.results.summary import RISK, Measure
from causurv.results.weighting import e_values


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StrategyRiskResult(ComparedArms):
    """Each cause's risk under each strategy, against the first. The column `arm` names the strategy.

    Numbers of events and numbers at risk count the subjects who still follow a strategy.
    """

    _strategies: tuple[Strategy, ...]
    _estimator: Strategies
    _fits: Fits
    _plan: Plan
    _plain: Following
    _weighted: Following

    _assumptions = wording.ASSUMPTIONS
    _references = wording.REFERENCES

    def finding(self) -> str:
        """The main method's risks and differences at the last horizon, in plain words."""
        arms, level, table = self._arms, self._level, self._table
        if arms.count == 1:
            rows = table[(table["method"] == self._main) & (table["time"] == self._horizons[-1])]
            said = [(row.cause, wording.alone(row, arms, level)) for row in rows.itertuples()]
        else:
            said = [(cause, wording.compared(rows, arms, level)) for cause, rows in self._latest()]
        clauses = [f"risk of {wording.event(cause, len(said))} is {risks}" for cause, risks in said]
        # Under a condition on an imputed covariate, each imputation has its own followers.
        caveat = max((wording.caveat(part._plain, arms, self._panel.step) for part in self._each), key=len)
        return f"{self._opening()} the {'. The '.join(clauses)}.{caveat}"

    @property
    def _panel(self) -> Panel:
        return self._estimator.panel

    @property
    def _arms(self) -> Arms:
        return Arms("strategy", tuple(one.name for one in self._strategies))

    @property
    def _title(self) -> str:
        return f"Risk under strategies for {in_use().column(self._panel.arms.column)}"

    @property
    def _measure(self) -> Measure:
        return RISK

    @property
    def _weighting_fits(self) -> Fits | None:
        """The fits, if the methods needed any weights."""
        return None if self._fits.chance_of_treatment is None else self._fits

    @property
    def _names(self) -> Names:
        panel, arms = self._panel, self._arms
        columns = {self._sample.time_name: ()} | levels_of(diagnostics.baseline_frame(panel))
        columns |= {panel.arms.column: panel.arms.labels}
        event = self._record.arguments["event"].strip("'\"")
        return Names(columns | {arms.column: (*columns.get(arms.column, ()), *arms.labels)}, panel.causes, event, arms)

    def _quantity(self, cause: Label, *, with_unit: bool = True) -> str:
        return "Risk" if cause is None else f"Risk of {wording.event(cause, len(self._panel.causes))}"

    def _events(self, cause: Label, time: float) -> np.ndarray:
        steps = steps_in(np.array([time]), self._panel.step)
        return np.asarray(self._plain.events_by(steps)[self._panel.causes.index(cause), 0])

    def _event_times(self) -> np.ndarray:
        return tracing.step_ends(self._panel.step, self._horizons)

    def _trace_times(self) -> np.ndarray:
        return trace_times(self._event_times(), self._horizons, len(self._panel.causes) * self._arms.count)

    def _trace(self, method: str, times: np.ndarray) -> Trace:
        curves = partial(tracing.StrategyCurves, self._estimator, self._fits, self._plain, self._weighted)
        return trace(self, self._plan, curves, method, times)

    @imputed.pooled(imputed.mean_counts)
    def _at_risk(self, times: np.ndarray) -> np.ndarray:
        """Those who follow at the last decision by each time, and at the horizon those who get there."""
        panel = self._panel
        last = [completers(panel, departure, panel.steps) for departure in self._plain.departure]
        counts = np.vstack([self._plain.subjects, [(panel.cause[rows] < 0).sum() for rows in last]])
        return np.asarray(counts[np.minimum(steps_in(times, panel.step), panel.steps)])

    def _characteristics(self) -> Characteristics:
        return diagnostics.characteristics(self._panel, self._arms, self._plain, self._weighting_fits)

    @imputed.pooled(imputed.mean_groups)
    def _participants(self) -> dict[str, participants.Group]:
        return diagnostics.groups(self._panel, self._arms, self._plain)

    def _diagnostics(self) -> Diagnostics:
        panel, estimator = self._panel, self._estimator
        altered = {
            "subjects dropped for missing values": self._sample.dropped,
            "measurements carried forward": panel.carried,
            "weights bounded": self._fits.bounded,
        }
        tables = {
            "followers": diagnostics.follower_table(self._weighted, self._arms, panel.step),
            "exclusions": exclusions(altered),
            **diagnostics.balance_tables(panel, estimator.rules, self._plain, self._fits.chance_of_treatment),
            **penalty_tables(self._each_model()),
        }
        if self._arms.count > 1:
            tables["e_values"] = e_values(self._table)
        if adjusted := [method for method in self._estimates if method != "unadjusted"]:
            with self._record.running("diagnostics()"):
                tables["observed"] = tracing.observed_table(estimator, self._fits, adjusted, self._event_times())
        return replace(Diagnostics(tables), _time_label=self._time_label)

    def _span(self, length: float) -> str:
        unit = self._unit
        return f"{length:g} {unit.removesuffix('s') if length == 1 else unit}"

    def _approach(self) -> str:
        models = "" if self._main == "unadjusted" else self._estimator.describe()
        return wording.approach(list(self._estimates), self._span(self._panel.step), models)

    def _preface(self) -> dict[str, pd.DataFrame]:
        panel = self._panel
        used = [
            name for role, terms in panel.terms.items() if not role.startswith("condition") for name in terms.columns
        ]
        span = self._span(panel.step), self._span(self._horizons[-1])
        adjusted_for = [in_use().column(name) for name in dict.fromkeys(used) if name in panel.frame]
        protocol = wording.protocol(panel, self._strategies, self._arms, adjusted_for, list(self._estimates), span)
        return {"The target trial": protocol}
