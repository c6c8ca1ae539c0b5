"""The result of `strategy_risk`, and what it says in words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from causurv.data.columns.coding import Arms
from causurv.data.shapes.panel.decisions import Panel
from causurv.display.labels import in_use
from causurv.display.tables import Row, Table
from causurv.display.text import span
from causurv.effects.strategy_risk import curves, followers
from causurv.effects.strategy_risk.estimator import StrategyEstimator
from causurv.effects.strategy_risk.followers import Followers, completers, steps_in
from causurv.effects.strategy_risk.strategies import Strategy, given_arm
from causurv.effects.strategy_risk.weights import StrategyWeights
from causurv.inference.pipeline import Plan
from causurv.input_types import Label
from causurv.results import imputed
from causurv.results.balance import Characteristics
from causurv.results.census import Group
from causurv.results.curves.result import CurveResult
from causurv.results.diagnostics import Diagnostics, e_values, exclusions, penalty_tables
from causurv.results.estimates import RISK, Measure
from causurv.results.naming import Names, levels_of
from causurv.results.report import phrases

_METHODS = {
    "tmle": "sequential regression with targeting, which is doubly robust (van der Laan and Gruber)",
    "g_formula": "the g-formula, as sequential regression",
    "ipw": "inverse probability weighting of the subjects who had followed it",
    "unadjusted": "the Aalen-Johansen estimator, with censoring at the first departure from it and no adjustment",
}
ASSUMPTIONS = (
    "No unmeasured confounding: at every decision, the history that the models use holds every common cause of that "
    "decision and the outcome.",
    "Positivity: at every decision, a subject who had followed a strategy could have gone on following it, and could "
    "have stayed in follow-up.",
    phrases.TWO_ARM_ASSUMPTIONS[2],
    "Given the history of treatment and covariates, dropout says nothing about the outcome.",
    "Steps are short: a change of treatment or of a covariate counts from the next decision.",
    phrases.ONE_SET_OF_MODELS,
)
REFERENCES = (
    "van der Laan MJ, Gruber S. Targeted minimum loss based estimation of causal effects of multiple time point "
    "interventions.",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StrategyRiskResult(CurveResult):
    """Each cause's risk under each strategy, against the first. The column `arm` names the strategy.

    Numbers of events and numbers at risk count the subjects who still follow a strategy.
    """

    _strategies: tuple[Strategy, ...]
    _estimator: StrategyEstimator
    _fits: StrategyWeights
    _plan: Plan
    _unweighted: Followers  # The unweighted count.
    _weighted: Followers

    _assumptions = ASSUMPTIONS
    _references = REFERENCES

    def _caveat(self) -> str:
        # Under a condition on an imputed covariate, each imputation has its own followers.
        return max((part._unsupported() for part in self._each), key=len)

    def _unsupported(self) -> str:
        """The strategies whose risks the data cannot give."""
        return "".join(
            f" Nobody is seen under {self._arms.describe(arm)} after {self._span(self._panel.step * usable)}, so "
            "the data do not support its risk."
            for arm, usable in enumerate(self._unweighted.usable_steps)
            if usable < self._panel.steps
        )

    @property
    def _panel(self) -> Panel:
        return self._estimator.panel

    @property
    def _arms(self) -> Arms:
        return Arms("strategy", tuple(one.name for one in self._strategies), are_named=True)

    @property
    def _title(self) -> str:
        return f"Risk under strategies for {in_use().column(self._panel.arms.column)}"

    @property
    def _measure(self) -> Measure:
        return RISK

    @property
    def _names(self) -> Names:
        panel, arms = self._panel, self._arms
        columns = {self._sample.time_name: ()} | levels_of(followers.baseline_frame(panel))
        columns |= {panel.arms.column: panel.arms.labels}
        event = self._record.arguments["event"].strip("'\"")
        return Names(columns | {arms.column: (*columns.get(arms.column, ()), *arms.labels)}, panel.causes, event, arms)

    def _quantity(self, cause: Label, *, with_unit: bool = True) -> str:
        return "Risk" if cause is None else f"Risk of {in_use().event(cause, len(self._panel.causes))}"

    @property
    def _event_causes(self) -> Sequence[Label]:
        return self._panel.causes

    def _events(self, cause: Label, times: np.ndarray) -> np.ndarray:
        steps = steps_in(times, self._panel.step)
        return np.asarray(self._unweighted.events_by(steps)[self._panel.causes.index(cause)])

    def _regular_times(self) -> np.ndarray:
        return self._event_times()

    def _event_times(self) -> np.ndarray:
        return curves.step_ends(self._panel.step, self._horizons)

    def _curves(self, times: np.ndarray) -> curves.StrategyCurves:
        return curves.StrategyCurves(self._estimator, self._fits, times, self._unweighted, self._weighted)

    @imputed.pooled(imputed.mean_counts)
    def _at_risk(self, times: np.ndarray) -> np.ndarray:
        """Those who follow at the last decision by each time, and at the horizon those who get there."""
        panel = self._panel
        last = [completers(panel, departure, panel.steps) for departure in self._unweighted.departure]
        counts = np.vstack([self._unweighted.subjects, [(panel.cause[rows] < 0).sum() for rows in last]])
        return np.asarray(counts[np.minimum(steps_in(times, panel.step), panel.steps)])

    def _characteristics(self) -> Characteristics:
        fits = None if self._fits.chances is None else self._fits
        return followers.characteristics(self._panel, self._arms, self._unweighted, fits)

    @imputed.pooled(imputed.mean_groups)
    def _participants(self) -> dict[str, Group]:
        return followers.groups(self._panel, self._arms, self._unweighted)

    def _diagnostics(self) -> Diagnostics:
        panel, estimator = self._panel, self._estimator
        altered = {
            "subjects dropped for missing values": self._sample.dropped,
            "measurements carried forward": panel.carried,
            "weights bounded": self._fits.bounded,
        }
        tables = {
            "followers": followers.follower_table(self._weighted, self._arms, panel.step),
            "exclusions": exclusions(altered),
            **followers.balance_tables(panel, estimator.rules, self._unweighted, self._fits),
            **penalty_tables(self._each_model()),
        }
        if self._arms.count > 1:
            tables["e_values"] = e_values(self._table)
        events = None
        if adjusted := [method for method in self._estimates if method != "unadjusted"]:
            with self._record.running("diagnostics()"):
                tables["observed"] = curves.observed_table(estimator, self._fits, adjusted, self._event_times())
            events = curves.events_behind(panel, tables["observed"])
        return Diagnostics(tables, _time_label=self._time_label, _observed_events=events)

    @property
    def _every(self) -> str:
        """The step, to follow "every"."""
        return span(self._panel.step, self._unit, exact=True).removeprefix("one ")

    def _approach(self) -> str:
        models = "" if self._main == "unadjusted" else self._estimator.describe()
        return (
            f"A target trial was emulated, with a decision about treatment every {self._every} from "
            f"time 0. The risk under each strategy was estimated by {self._methods_in_words}. {models}"
        ).strip()

    @property
    def _methods_in_words(self) -> str:
        return phrases.described(list(self._estimates), _METHODS)

    def _protocol(self) -> Table:
        """The protocol of the target trial, and how it was emulated."""
        panel, causes, named = self._panel, self._panel.causes, in_use()
        horizon = span(self._horizons[-1], self._unit)
        used = [
            name for role, terms in panel.terms.items() if not role.startswith("condition") for name in terms.columns
        ]
        covariates = [named.column(name) for name in dict.fromkeys(used) if name in panel.frame]
        adjusted = f"given {', '.join(covariates)} and past treatment" if covariates else "given past treatment alone"
        names = [named.level(self._arms.column, label) for label in self._arms.labels]
        outcomes = " and of ".join(named.event(cause, len(causes)) for cause in causes)
        competing = " Each cause competes with the others, and is not treated as censoring." if len(causes) > 1 else ""
        against = f", and its difference from and ratio to that under {names[0]}" if len(names) > 1 else ""
        rows = [
            ("Eligibility", "Every subject in the data at time 0, less any who are listed below as dropped."),
            *((f"Strategy: {name}", _instruction(one, panel.arms)) for name, one in zip(names, self._strategies)),
            (
                "Assignment",
                "Not randomised. A subject follows every strategy that its treatment so far agrees with. Each decision "
                f"is taken to be as good as random, {adjusted}.",
            ),
            ("Follow-up", f"From time 0 to an event, dropout or {horizon}, with a decision every {self._every}."),
            ("Outcome", f"The risk of {outcomes}.{competing}"),
            (
                "Causal contrast",
                f"Per protocol: the risk had everyone followed a strategy and nobody dropped out{against}.",
            ),
            ("Analysis", f"Each risk is estimated by {self._methods_in_words}."),
        ]
        return Table(["Component", "Specification"], list(map(Row, rows)), keys=2, caption="The target trial.")


def _instruction(strategy: Strategy, treatments: Arms) -> str:
    """What a strategy tells a subject to do."""
    if strategy.kind == "function":
        return "The treatment that the analyst's function gives at each decision."
    if strategy.kind == "observed":
        return "No intervention: treatment as it was given."
    if strategy.kind == "never":
        return f"{treatments.describe(0)} throughout."
    untreated, treated = treatments.describe(0), treatments.describe(given_arm(strategy, treatments))
    return {
        "always": f"{treated} throughout.",
        "start_at": f"{untreated} before time {strategy.time:g}, and {treated} from then on.",
        "start_by": f"{treated} by time {strategy.time:g} at the latest, and continued once started. Before that, "
        "subjects start as they did in the data.",
        "start_when": f"{untreated} until {strategy.condition} first holds at a decision, and {treated} from then on.",
    }[strategy.kind]
