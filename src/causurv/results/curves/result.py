"""What users can ask of a fit's whole curves, whatever horizons it was given."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causurv.data.columns import coding
from causurv.display import curves as drawing
from causurv.display.content import Figure
from causurv.display.disclosure import threshold
from causurv.display.labels import Labels, LabelsLike, in_use, shown_count
from causurv.errors import InputError, listing
from causurv.inference.pipeline import Plan
from causurv.input_types import Label
from causurv.remarks import warn
from causurv.results import imputed
from causurv.results.curves import arm_curves
from causurv.results.curves.arm_curves import ArmCurves
from causurv.results.curves.traces import Curves, Trace, Tracer, trace_times
from causurv.results.horizons import HorizonResult
from causurv.results.naming import labelled
from causurv.results.table import arm_places, comparison_keys

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FINER_TIMES = 24


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CurveResult(HorizonResult):
    """Arms at each horizon, whose whole curves can also be asked for.

    A subclass supplies `_curves`, `_event_times` and `_at_risk`, and says whether its curves are risks or counts.
    """

    _plan: Plan | None = None  # None only in a stored risk of version 1.

    def curve(self, cause: Label = None, event_free: bool = False) -> pd.DataFrame:
        """Each method's whole curves of risk, or of the mean count, from time 0, in the columns of `bands()`.

        The arms and their limits are clipped to their range and made monotone, and the contrasts are those of
        these arms. All causes are given unless one is named. `event_free` gives the chance of no event of any cause.
        """
        causes = self._asked_causes(cause, event_free)
        tables = [self._curve(method, one) for method in self._estimates for one in causes]
        return pd.concat(tables, ignore_index=True)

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
        labels: LabelsLike = None,
        suppress: int | None = None,
    ) -> Axes:
        """Draw the arms of `curve()` as steps, for `method` or the main one, and return the axes.

        They are shaded with pointwise intervals, or with simultaneous bands if `band` is true. `unadjusted` adds
        the unadjusted curves, and `at_risk` the numbers at risk. `labels` renames columns and levels, and
        `suppress=5` shows numbers from 1 to 4 as "<5".
        """
        suppress = threshold(suppress)
        named, method, causes = Labels.of(labels), self._method(method), self._asked_causes(cause, event_free)
        arms = [named.arm(self._arms.column, label) for label in self._arms.labels]
        shaded = ["band_low", "band_high"] if band else ["conf_low", "conf_high"]
        steps: list[drawing.Steps] = []
        for one in causes:
            table = self._curve(method, one)
            table = table[table["term"].isin(["control", "treated"])]
            plain = self._arm_curves("unadjusted", one).values if unadjusted and method != "unadjusted" else None
            for arm, name in enumerate(arms):
                rows = table.loc[arm_places(table, self._arms) == arm, ["time", "estimate", *shaded]]
                label = name if len(causes) == 1 else f"{self._event_name(one, named)}, {name}"
                times, values, low, high = rows.to_numpy().T
                steps.append(drawing.Steps(label, times, values, low, high, None if plain is None else plain[:, arm]))

        clock = drawing.clock(steps[0].times[-1], self._sample.time_unit, named.column(self._sample.time_name))
        counts = zip(arms, self._at_risk(clock.ticks).T) if at_risk else ()
        numbers = [(name, [shown_count(n, suppress) for n in own]) for name, own in counts]
        if not self._traces_risks:
            quantity = "Mean events per subject"
        elif event_free:
            quantity = "Event-free (%)"
        else:
            quantity = f"Risk of {self._event_name(causes[0], named)} (%)" if len(causes) == 1 else "Risk (%)"
        shading = f"{100 * self._level:g}% {'band' if band else 'interval'}"
        return drawing.draw(
            ax, steps, clock, quantity, shading, numbers, percent=self._traces_risks, falling=event_free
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

    def _curve_figures(self, suppress: int | None) -> list[Figure]:
        """A figure for each cause, or the one event-free curve of a fit that does not tell causes apart."""
        causes = self._table["cause"].unique().tolist()[:6]
        event_free = self._traces_risks and bool(pd.isna(causes[0]))
        adjusted = self._main != "unadjusted"
        kind = f"{'Adjusted' if adjusted else 'Unadjusted'} {'event-free ' if event_free else ''}curves"
        detail = "with pointwise intervals and numbers at risk." + (
            " Dotted curves are unadjusted." if adjusted else ""
        )
        return [
            Figure(
                f"{kind}{f' for {in_use().cause_name(cause)}' if len(causes) > 1 else ''}, {detail}",
                partial(
                    self.plot_curve, cause=None if pd.isna(cause) else cause, event_free=event_free, suppress=suppress
                ),
            )
            for cause in causes
        ]

    @abstractmethod
    def _curves(self, times: np.ndarray) -> Curves[Any]:
        """The question's estimator, with its values at `times` in place of the horizons."""

    @abstractmethod
    def _at_risk(self, times: np.ndarray) -> np.ndarray:
        """The unweighted numbers of subjects at risk, as times by arms."""

    @abstractmethod
    def _event_times(self) -> np.ndarray:
        """Every time at which a curve can step, in order."""

    def _reading_times(self) -> np.ndarray:
        """The times from which those of `curve()` are picked."""
        return self._event_times()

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

    def _event_name(self, place: int | None, named: Labels) -> str:
        return named.event(self._traced_causes[place or 0], len(self._traced_causes))

    def _trace_times(self) -> np.ndarray:
        return trace_times(self._reading_times(), self._horizons, len(self._traced_causes) * self._arms.count)

    @cached_property
    def _tracer(self) -> Tracer:
        return Tracer(self._sample, self._curve_plan())

    @cached_property
    def _usual_traces(self) -> dict[str, list[Trace]]:
        return {}

    def _trace(self, method: str, times: np.ndarray) -> Trace:
        """One method's curves at `times`, in a result that is not pooled."""
        with self._record.running("curve()"):
            return self._tracer.trace(self._curves(np.array(times, dtype=float)), method)

    def _traces(self, method: str, times: np.ndarray | None = None) -> list[Trace]:
        """Each imputation's trace, at these times or at the usual ones."""
        if times is not None:
            return imputed.ask(self._each, lambda part: part._trace(method, times))
        known = self._usual_traces
        if method not in known:
            known[method] = self._traces(method, np.union1d(0.0, self._each[0]._trace_times()))
        return known[method]

    def _arm_curves(self, method: str, place: int | None) -> ArmCurves:
        causes = range(len(self._traced_causes)) if place is None else [place]
        return ArmCurves.of(self._traces(method), causes, falling=place is None)

    def _curve(self, method: str, place: int | None) -> pd.DataFrame:
        curves, cause = self._arm_curves(method, place), None if place is None else self._traced_causes[place]
        keys = comparison_keys((cause,), curves.times, self._arms, named="arm" in self._table)
        return curves.table(method, keys, self._level, self._record.seed)

    def _refined(self, method: str, causes: list[int], p: float) -> ArmCurves:
        """The curves, with more of the event times about where they cross `p`: all of them if unadjusted."""
        curves, events = ArmCurves.of(self._traces(method), causes), self._event_times()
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
