"""What users can ask of a fit's whole curves, whatever horizons it was given."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causurv.data.columns import coding
from causurv.display import curves as drawing
from causurv.display import plots
from causurv.display.content import Figure
from causurv.display.disclosure import Disclosure
from causurv.display.labels import LabelsLike, in_use
from causurv.errors import InputError, listing
from causurv.inference.pipeline import Plan
from causurv.input_types import Label, Times
from causurv.remarks import warn
from causurv.results import imputed
from causurv.results.curves import arm_curves
from causurv.results.curves.arm_curves import ArmCurves
from causurv.results.curves.coarsening import Coarsening, regular_times
from causurv.results.curves.traces import Curves, Detail, Trace, Tracer, trace_times
from causurv.results.horizons import HorizonResult
from causurv.results.naming import labelled
from causurv.results.report import phrases
from causurv.results.table import arm_places, comparison_keys

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FINER_TIMES = 24


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CurveResult(HorizonResult):
    """Arms at each horizon, whose whole curves can also be asked for.

    A subclass supplies `_curves` and `_event_times`, and says whether its curves are risks or counts.
    """

    _plan: Plan | None = None  # None only in a stored risk of version 1.

    def curve(
        self,
        cause: Label = None,
        event_free: bool = False,
        *,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> pd.DataFrame:
        """Each method's whole curves of risk, or of the mean count, from time 0, in the columns of `bands()`.

        The arms and their limits are clipped to their range and made monotone, and the contrasts are those of
        these arms. All causes are given unless one is named. `event_free` gives the chance of no event of any cause.
        Under `suppress` or `round_counts`, an arm's curve steps only by at least that many events.
        """
        causes, disclosure = self._asked_causes(cause, event_free), self._disclosure(suppress, round_counts)
        coarse = {one: self._coarsening(one, disclosure) for one in causes}
        tables = [
            self._curve(method, one, coarse[one], with_bands=True) for method in self._estimates for one in causes
        ]
        return pd.concat(tables, ignore_index=True)

    def at_risk(
        self, times: Times | None = None, *, suppress: int | None = None, round_counts: int | None = None
    ) -> pd.DataFrame:
        """The table under the curves: for each `cause`, `time` and `arm`, the number `at_risk` and the `events` so far.

        Neither is weighted. The `times` are by default the ticks of `plot_curve()`. Under `suppress` or `round_counts`,
        which allow only those times, the numbers are text.
        """
        disclosure, follow_up, causes = self._disclosure(suppress, round_counts), self._follow_up, self._event_causes
        if times is not None:
            if disclosure.rule.applies:
                raise InputError(
                    "With suppress or round_counts, leave out times: numbers at other times than the figure's could "
                    "give small counts away."
                )
            times = self._times_within(times)
            events = np.array([self._pooled_events(cause, times) for cause in causes])
            follow_up = replace(follow_up, times=times, at_risk=self._at_risk(times), events=events)

        def cells(arm: int, cause: Label, time: float) -> list[str] | list[int]:
            left = follow_up.still_at_risk(arm, time)
            if disclosure.rule.applies:
                return [disclosure.shown(left), disclosure.shown(follow_up.printed_events(arm, cause, time))]
            return [int(left.value), int(follow_up.events_by(arm, cause, time).value)]

        rows = [
            (cause, time, label, *cells(arm, cause, time))
            for cause in causes
            for time in (self._clock.ticks if times is None else times)
            for arm, label in enumerate(self._arms.labels)
        ]
        return pd.DataFrame(rows, columns=["cause", "time", "arm", "at_risk", "events"])

    @labelled
    def plot_curve(
        self,
        ax: Axes | None = None,
        *,
        cause: Label = None,
        event_free: bool = False,
        method: str | None = None,
        band: bool = False,
        unadjusted: bool = True,
        at_risk: bool = True,
        events: bool = False,
        labels: LabelsLike = None,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> Axes:
        """Draw the arms of `curve()` as steps, for `method` or the main one, and return the axes.

        They are shaded with pointwise intervals, or with simultaneous bands if `band` is true. `unadjusted` adds
        the unadjusted curves, `at_risk` the numbers at risk, and `events` the events so far. `labels`, `suppress` and
        `round_counts` are as in `report`; under the last two the coarsened curves' points are joined by straight lines.
        """
        disclosure = self._disclosure(suppress, round_counts)
        method, causes = self._method(method), self._asked_causes(cause, event_free)
        arms = [self._arms.describe(arm) for arm in range(self._arms.count)]
        shaded = ["band_low", "band_high"] if band else ["conf_low", "conf_high"]
        steps: list[drawing.Steps] = []
        for one in causes:
            coarse = self._coarsening(one, disclosure)
            table = self._curve(method, one, coarse, with_bands=band)
            table = table[table["term"].isin(["control", "treated"])]
            plain = None
            if unadjusted and method != "unadjusted":
                plain = self._arm_curves("unadjusted", one, coarse, Detail.VALUES).values
            for arm, name in enumerate(arms):
                rows = table.loc[arm_places(table, self._arms) == arm, ["time", "estimate", *shaded]]
                times, values, low, high = rows.to_numpy(dtype=float).T
                beside = None if plain is None else plain[:, arm] if coarse is None else coarse.held(plain, arm)
                steps.append(drawing.Steps(name, times, values, low, high, beside, self._event_name(one)))

        if not self._traces_risks:
            quantity = "Mean events per subject"
        elif event_free:
            quantity = "Event-free (%)"
        else:
            quantity = f"Risk of {self._event_name(causes[0])} (%)" if len(causes) == 1 else "Risk (%)"
        shading = f"{100 * self._level:g}% {'band' if band else 'interval'}"
        counted = self._counted_cause(causes[0] if len(causes) == 1 else None)
        heading, numbers = self._numbers(counted, disclosure, at_risk=at_risk, events=events)
        look = {"percent": self._traces_risks, "falling": event_free, "coarsened": disclosure.rule.applies}
        return drawing.draw(
            ax, steps, self._clock, quantity, shading, list(zip(arms, numbers)), heading=heading, **look
        )

    def test(self) -> pd.DataFrame:
        """For each method and cause, a test that all arms' risk curves agree up to the last horizon, `time`.

        `statistic` is the arms' squared distance from their mean curve, summed over the events, as a multiple of
        what chance alone would give. Curves that cross do not cancel.
        """
        self._require_comparison("test()")
        rows = []
        for method in self._estimates:
            for place, cause in enumerate(self._traced_causes):
                curves = self._arm_curves(method, place)
                rows.append((method, cause, curves.times[-1], *arm_curves.equality_test(curves)))
        return pd.DataFrame(rows, columns=["method", "cause", "time", "statistic", "p_value"])

    def quantile(self, p: float = 0.5, *, cause: Label = None) -> pd.DataFrame:
        """Each arm's time by which the share `p` has had any event, or `cause`, and the differences between arms.

        An arm's limits are the times at which its curve's limits reach `p`. What is not reached by the last horizon
        has a `note`: such an estimate is missing, and such an upper limit infinite.
        """
        if not self._traces_risks:
            raise InputError("quantile() is for risks, and a mean count is not one. Fit risk() to the first events.")
        if not isinstance(p, Real) or not 0 < p < 1:
            raise InputError(f"p={p!r} must be a share between 0 and 1, such as 0.5 for the median.")
        places = list(range(len(self._traced_causes))) if cause is None else [self._cause_place(cause)]
        label = self._traced_causes[places[0]] if len(places) == 1 else None
        rows = [
            {"method": method, "cause": label, "p": float(p), **row}
            for method in self._estimates
            for row in arm_curves.quantile_rows(self._refined(method, places, p), p, self._level)
        ]
        table = pd.DataFrame(rows)
        if (table["conf_low"] == table["conf_high"]).any():
            warn(
                "quantile_without_width",
                "A quantile's interval has no width, because the curve and its limits pass it in one jump. It says "
                "only in which interval of time the quantile lies. Use finer times, or for strategies a smaller step.",
            )
        table["arm"] = [self._arms.labels[place] for place in table["arm"]]
        return table if "arm" in self._table else table.drop(columns="arm")

    def number_needed(self) -> pd.DataFrame:
        """The number needed to treat for one event fewer (positive) or one more (negative), at each horizon.

        Where the difference's interval holds zero, this one runs from `conf_low` (benefit) up `through_infinity`
        and back to `conf_high` (harm). `text` says so in Altman's notation, with NNTB for benefit and NNTH for harm.
        """
        self._require_comparison("number_needed()")
        if not self._tabulates_risks:
            raise InputError("number_needed() is the reciprocal of a difference in risk. Fit with risk().")
        return arm_curves.numbers_needed(self._table)

    def _figures(self, causes: Sequence[Label], disclosure: Disclosure) -> list[Figure]:
        """A figure for each cause, or the one event-free curve of a fit that does not tell causes apart."""
        adjusted, is_plain, figures = self._main != "unadjusted", plots.is_crowded(self._arms.count), []
        for cause in causes:
            event_free = self._traces_risks and cause is None
            what = "Event-free curves" if event_free else "Mean events per subject"
            if cause is not None:
                what = f"Risk of {self._event_name(self._cause_place(cause))}"
            caption = (
                f"{what}, {phrases.method_name(self._main)}, with {'' if is_plain else 'pointwise intervals and '}"
            )
            caption += "numbers at risk." + " Dotted curves are unadjusted." * (adjusted and not is_plain)
            if disclosure.rule.applies:
                caption += (
                    f" Curves are straight between points that are at least {disclosure.rule.threshold} events apart."
                )
            draw = partial(self.plot_curve, cause=cause, event_free=event_free, **disclosure.rule.keywords)
            figures.append(Figure(caption, draw, wide=True))
        return figures

    def _numbers(
        self, cause: Label, disclosure: Disclosure, *, at_risk: bool, events: bool
    ) -> tuple[str, list[list[str]]]:
        """The heading of the table under the curves, and each arm's cells."""
        follow_up = self._follow_up

        def cell(arm: int, time: float) -> str:
            left, so_far = follow_up.still_at_risk(arm, time), follow_up.printed_events(arm, cause, time)
            return disclosure.shown(left + " (" + so_far + ")" if at_risk and events else left if at_risk else so_far)

        heading = "Events so far" if not at_risk else "Number at risk (events)" if events else "Number at risk"
        arms = range(self._arms.count if at_risk or events else 0)
        return heading, [[cell(arm, time) for time in self._clock.ticks] for arm in arms]

    def _times_within(self, times: Times) -> np.ndarray:
        try:
            found = np.unique(np.asarray(times, dtype=float))
        except (TypeError, ValueError):
            found = np.empty(0)
        if not len(found) or not ((found >= 0) & (found <= self._horizons[-1])).all():
            raise InputError(f"times={times!r} must be numbers from 0 to the last horizon, {self._horizons[-1]:g}.")
        return found

    @abstractmethod
    def _curves(self, times: np.ndarray) -> Curves[Any]:
        """The question's estimator, with its values at `times` in place of the horizons."""

    @abstractmethod
    def _event_times(self) -> np.ndarray:
        """Every time at which a curve can step, in order."""

    def _reading_times(self) -> np.ndarray:
        """The times from which those of `curve()` are picked."""
        return self._event_times()

    def _regular_times(self) -> np.ndarray:
        """The times at which a coarsened curve may step. They tell nothing of when any event was."""
        return regular_times(self._clock, len(self._traced_causes) * self._arms.count)

    def _curve_plan(self) -> Plan:
        assert self._plan is not None
        return self._plan

    @property
    def _traced_causes(self) -> list[Label]:
        return list(self._table["cause"].unique().tolist())

    @property
    def _traces_risks(self) -> bool:
        """Whether the curves are risks, and not counts."""
        return True

    @property
    def _tabulates_risks(self) -> bool:
        """Whether the estimates of `to_frame()` are risks too."""
        return self._traces_risks

    @property
    def _curves_show_arms(self) -> bool:
        return self._tabulates_risks or not self._traces_risks

    def _cause_place(self, cause: Label) -> int:
        if not self._traces_risks:
            raise InputError(f"cause={cause!r} does not apply to a mean count, which has one curve. Leave it out.")
        if (place := coding.match(cause, self._traced_causes)) is None:
            raise InputError(f"cause={cause!r} is not known. Choose from {listing(self._traced_causes)}.")
        return place

    def _asked_causes(self, cause: Label, event_free: bool) -> list[int | None]:
        """Positions among the causes, with None for being free of them all."""
        if not event_free:
            return list(range(len(self._traced_causes))) if cause is None else [self._cause_place(cause)]
        if not self._traces_risks:
            raise InputError(
                "event_free=True is for risks, and a mean count is not one. Fit risk() to the first events."
            )
        if cause is not None:
            self._cause_place(cause)
            if len(self._traced_causes) > 1:
                raise InputError("event_free=True means free of every cause. Leave out cause=, or event_free=.")
        return [None]

    def _counted_cause(self, place: int | None) -> Label:
        """The cause whose events a curve has, or None for all of them."""
        return None if place is None else self._event_causes[place]

    def _event_name(self, place: int | None) -> str:
        return in_use().event(self._traced_causes[place or 0], len(self._traced_causes))

    def _trace_times(self) -> np.ndarray:
        return trace_times(self._reading_times(), self._horizons, len(self._traced_causes) * self._arms.count)

    @cached_property
    def _tracer(self) -> Tracer:
        return Tracer(self._sample, self._curve_plan())

    @cached_property
    def _kept_traces(self) -> dict[tuple[str, bool], list[Trace]]:
        return {}

    def _trace(self, method: str, times: np.ndarray, detail: Detail = Detail.JOINT) -> Trace:
        """One method's curves at `times`, in a result that is not pooled."""
        with self._record.running("curve()"):
            return self._tracer.trace(self._curves(np.array(times, dtype=float)), method, detail)

    def _traces(self, method: str, times: np.ndarray, detail: Detail = Detail.JOINT) -> list[Trace]:
        """Each imputation's trace."""
        return imputed.ask(self._each, lambda part: part._trace(method, times, detail))

    def _usual_traces(
        self, method: str, coarse: Coarsening | None = None, detail: Detail = Detail.JOINT
    ) -> list[Trace]:
        """The traces at the times of `curve()`, or at those of the coarsened curves."""
        known, key = self._kept_traces, (method, coarse is not None)
        if key not in known or min(trace.detail for trace in known[key]) < detail:
            times = np.union1d(0.0, self._each[0]._trace_times()) if coarse is None else coarse.read
            known[key] = self._traces(method, times, detail)
        return known[key]

    def _coarsening(self, place: int | None, disclosure: Disclosure) -> Coarsening | None:
        """Where the arms' curves may step, if there is a rule."""
        if not disclosure.rule.applies:
            return None
        causes = self._event_causes if place is None else [self._event_causes[place]]
        # The causes' curves and their sum, each with points of its own, would give a few events away together.
        is_secondary = len(self._event_causes) > 1 and (place is None) == self._follow_up.by_cause
        return Coarsening.of(
            np.union1d(self._regular_times(), self._follow_up.times),
            np.union1d([0.0, *self._horizons], self._reading_times()),
            lambda times: np.sum([self._pooled_events(cause, times) for cause in causes], axis=0),
            self._follow_up,
            self._counted_cause(place),
            disclosure,
            only_at_tables=is_secondary,
        )

    def _arm_curves(
        self, method: str, place: int | None, coarse: Coarsening | None = None, detail: Detail = Detail.JOINT
    ) -> ArmCurves:
        causes = range(len(self._traced_causes)) if place is None else [place]
        return ArmCurves.of(self._usual_traces(method, coarse, detail), causes, falling=place is None)

    def _curve(self, method: str, place: int | None, coarse: Coarsening | None, *, with_bands: bool) -> pd.DataFrame:
        curves = self._arm_curves(method, place, coarse, Detail.JOINT if with_bands else Detail.POINTWISE)
        cause = None if place is None else self._traced_causes[place]
        keys = comparison_keys((cause,), curves.times, self._arms, named="arm" in self._table)
        table = curves.table(method, keys, self._level, self._record.seed if with_bands else None)
        return table if coarse is None else coarse.table(table, arm_places(table, self._arms), curves.values)

    def _refined(self, method: str, causes: list[int], p: float) -> ArmCurves:
        """The curves, with more of the event times about where they cross `p`: all of them if unadjusted."""
        curves, events = ArmCurves.of(self._usual_traces(method), causes), self._event_times()
        while True:
            times, finer = curves.times, [curves.times]
            for place in np.unique(arm_curves.crossings(curves, p, self._level)):
                if 0 < place < len(times):
                    between = events[(events > times[place - 1]) & (events < times[place])]
                    finer.append(between[:: 1 + len(between) // _FINER_TIMES])
            if len(wanted := np.unique(np.concatenate(finer))) == len(times):
                return curves
            curves = ArmCurves.of(self._traces(method, wanted), causes)
            if method != "unadjusted":
                return curves
