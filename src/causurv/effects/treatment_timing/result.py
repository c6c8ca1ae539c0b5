"""The result of `treatment_timing`, and what it says in words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from causurv.counts import Words, joined
from causurv.data.columns.coding import Arms
from causurv.data.design.encoding import Encoder
from causurv.data.risk_sets import group_sum
from causurv.data.shapes.visits import Visits
from causurv.display import charts
from causurv.display.content import Figure
from causurv.display.disclosure import Disclosure
from causurv.display.labels import LabelsLike, in_use
from causurv.effects.treatment_timing.estimator import time_scale
from causurv.effects.treatment_timing.hazards import frame_at, with_intercept
from causurv.errors import InputError, listing
from causurv.inference.estimate import Estimate
from causurv.input_types import Label, Times
from causurv.results.balance import Characteristics, unweighted
from causurv.results.census import Basis, Group
from causurv.results.diagnostics import Diagnostics
from causurv.results.estimates import Block, Cell, Measure, decimals
from causurv.results.naming import Names, labelled, levels_of
from causurv.results.report import phrases
from causurv.results.result import Result
from causurv.results.table import margin_in_errors, symmetric_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_METHODS = {
    "efficient": "the doubly robust estimating equation with a constant variance",
    "weighted": "the doubly robust estimating equation weighted by the residual variance",
    "preliminary": "the estimating equation without an outcome model",
    "discrete": "g-estimation in discrete time",
}
_ASSUMPTIONS = (
    "No unmeasured confounding: given the measurements so far, starting says nothing about the outcome "
    "that the subject would have had without treatment.",
    "The effect formula is right, and treatment, once started, continues.",
    "Either the model of starting or the working model of the untreated outcome is right.",
    "Dropout depends only on the measurements and treatment so far, and its model is right.",
    "At each time, subjects like those who start could also have waited, and could have stayed to the horizon.",
)
_STARTING_MODELS = {"continuous": "a time-dependent Cox model", "discrete": "pooled logistic regression"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TreatmentTimingResult(Result):
    """The coefficients of the effect formula: the effect on the outcome per unit of time on treatment."""

    _visits: Visits
    _encoders: Mapping[str, Encoder]
    _with_slopes: Mapping[str, Estimate]
    _checks: Diagnostics

    _assumptions = _ASSUMPTIONS
    _references = (phrases.YANG,)

    def effect(
        self, start: float | Sequence[float] | np.ndarray, at: Mapping[str, object] | None = None
    ) -> pd.DataFrame:
        """The effect of starting at each given time against never starting, for each method.

        `at` fixes effect modifiers, as in `at={"level": 0}`. Any others are averaged over the subjects who
        are still untreated at that time; the interval takes that average as known.
        """
        times = self._starts(start)
        return pd.concat([self._effects(method, times, at or {}) for method in self._estimates], ignore_index=True)

    def sensitivity(
        self,
        confounding: float | Sequence[float] | np.ndarray,
        *,
        start: float | None = None,
        method: str | None = None,
    ) -> pd.DataFrame:
        """How the estimates move under unmeasured confounding.

        `confounding` is how much higher the untreated outcome is in those who start at a moment than in
        like subjects who do not. A tuple (low, high) is a range of 21 values. The rows are the effect's
        terms, or the effect of starting at `start`. `tipping_point` is the confounding nearest to zero at
        which the row's interval reaches zero: 0 if it does already, and null if it never does.
        """
        method = self._method(method)
        try:
            deltas = np.atleast_1d(np.asarray(confounding, dtype=float))
        except (TypeError, ValueError):
            deltas = np.array([np.nan])
        if deltas.ndim != 1 or not len(deltas) or not np.isfinite(deltas).all():
            raise InputError(f"confounding={confounding!r} must be a number, a list of numbers or a range (low, high).")
        if isinstance(confounding, tuple) and len(confounding) == 2:
            deltas = np.linspace(deltas[0], deltas[1], 21)
        names = self._table["term"].unique().tolist()
        contrasts = np.eye(len(names))
        if start is not None:
            names, contrasts = [f"start at {start:g}"], self._contrasts(method, self._starts(start), {})
        full, tables = self._with_slopes[method], []
        multiplier = margin_in_errors(self._record.level, full.clusters)
        line = np.column_stack([np.ones(len(deltas)), deltas])
        for name, contrast in zip(names, contrasts):
            pair = np.kron(np.eye(2), contrast)
            values, covariance = pair @ full.values, pair @ full.covariance() @ pair.T
            table = pd.DataFrame({"method": method, "term": name, "confounding": deltas, "estimate": line @ values})
            table = symmetric_intervals(table, _errors(line, covariance), self._record.level, full.clusters)
            tables.append(table.assign(tipping_point=_tipping_point(values, covariance, multiplier)))
        return pd.concat(tables, ignore_index=True)

    @labelled
    def plot(
        self,
        ax: Axes | None = None,
        *,
        at: Mapping[str, object] | None = None,
        labels: LabelsLike = None,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> Axes:
        """Draw the effect against the time of starting, up to the last start, with the main method's intervals.

        `labels`, `suppress` and `round_counts` are as in `report`.
        """
        disclosure = self._disclosure(suppress, round_counts)
        # The last start is one subject's, so under a rule the plot ends at the mean of the last few.
        starts = disclosure.rule.pooled(self._visits.started[np.isfinite(self._visits.started)])
        times = np.linspace(self._start_range[0], starts.max(initial=self._start_range[0]), 40)
        lines = [
            charts.Line(self._effects(method, times, at or {}), phrases.method_name(method), colour=place, dash=place)
            for place, method in enumerate(self._estimates)
            if not self._basis.is_hidden(disclosure)
        ]
        x_label = self._time_label.replace("Time", "Start of treatment", 1)
        return charts.curves(ax, lines, "start", x_label, self._effect_label, "difference")

    @labelled
    def plot_sensitivity(
        self,
        confounding: float | Sequence[float] | np.ndarray,
        ax: Axes | None = None,
        *,
        start: float = 0.0,
        method: str | None = None,
        labels: LabelsLike = None,
    ) -> Axes:
        """Draw `sensitivity()` for the effect of starting at `start`."""
        table = self.sensitivity(confounding, start=start, method=method)
        x_label = f"Excess untreated {self._outcome} of those who start"
        return charts.sensitivity(ax, table, f"Starting at time {start:g}", x_label, self._effect_label)

    def _finding(self, blocks: Sequence[Block]) -> Words:
        """The effect of starting at the earliest visit and of starting halfway."""
        visits, (earliest, latest) = self._visits, self._start_range
        times = np.unique([earliest, np.clip(visits.horizon / 2, earliest, latest)])
        values = self._effects(self._main, times, {})[["estimate", "conf_low", "conf_high"]].to_numpy()
        cells = [Cell(estimate, low, high, np.nan, decimals(values)) for estimate, low, high in values]
        first, *later = [
            (self._span(float(f"{time:.4g}")) if time else "time 0", f"{cell.number} ({cell.interval(self._level)})")
            for time, cell in zip(times, cells)
        ]
        said = f"starting treatment at {first[0]} rather than never changes {self._outcome} at "
        said += f"{self._span(visits.horizon)} by {first[1]}"
        said += "".join(f"; starting at {when} changes it by {effect}" for when, effect in later)
        effects = self._basis.guarding(said, f"the effect is {phrases.WITHHELD}")
        return joined([f"{phrases.opening(self._main)} ", effects, "."])

    def _about(self, block: Block) -> str:
        return "Terms of the effect"

    @property
    def _basis(self) -> Basis:
        return self._follow_up.basis((), None, np.nan)

    @property
    def _horizons(self) -> np.ndarray:
        return np.array([self._visits.horizon])

    @property
    def _compared(self) -> None:
        return None

    @property
    def _measure(self) -> Measure:
        return Measure(f"Effect on {self._outcome} per unit of time on treatment")

    def _characteristics(self) -> Characteristics:
        visits = self._visits
        first = visits.frame.iloc[visits.at(visits.entered)].drop(columns=["visits", *visits.clock], errors="ignore")
        return replace(
            unweighted(first, np.isfinite(visits.started), Arms("started", ("no", "yes")), self._sample),
            categorical={column for terms in visits.terms.values() for column in terms.categorical},
            notes=["Values are those of the first visit, by whether treatment started before the horizon."],
        )

    @property
    def _title(self) -> str:
        return f"Effect of the timing of treatment on {self._outcome}"

    @property
    def _effect_label(self) -> str:
        return f"Effect on {self._outcome}, against never starting"

    @property
    def _outcome(self) -> str:
        return in_use().column(self._visits.names["outcome"])

    @property
    def _names(self) -> Names:
        others = dict.fromkeys([self._visits.names["outcome"], self._sample.time_name, *self._table["term"]], ())
        return Names(levels_of(self._visits.frame) | others | {"started": ("no", "yes")})

    def _participants(self) -> dict[str, Group]:
        visits, groups = self._visits, {}
        started, followed = np.isfinite(visits.started), np.minimum(visits.end, visits.horizon) - visits.entered
        for name, own in (("Never started", ~started), ("Started treatment", started)):
            counts = {
                "Visits": own[visits.subject].sum(),
                "Dropped out": (own & ~visits.completed).sum(),
            }
            groups[name] = Group(counts, followed[own])
        return groups

    def _diagnostics(self) -> Diagnostics:
        return self._checks

    def _figures(self, causes: Sequence[Label], disclosure: Disclosure) -> list[Figure]:
        draw = partial(self.plot, **disclosure.rule.keywords)
        return [
            Figure("The effect of starting at each time, with pointwise intervals.", draw, wide=True) for _ in causes
        ]

    def _further_figures(self, causes: Sequence[Label], disclosure: Disclosure) -> list[Figure]:
        reach = float(self._visits.outcome[self._visits.completed].std()) or 1.0
        caption = "Sensitivity to unmeasured confounding, up to the outcome's standard deviation."
        figure = Figure(caption, partial(self.plot_sensitivity, (-reach, reach)))
        return [] if self._basis.is_hidden(disclosure) else [figure]

    def _approach(self) -> str:
        visits, terms = self._visits, ", ".join(self._table["term"].unique())
        covariates = ", ".join(map(in_use().column, visits.terms["covariates"].columns)) or "none"
        starting = " or ".join(_STARTING_MODELS[scale] for scale in self._encoders)
        dropout = " Completers were weighted by a time-dependent Cox model of dropout."
        return (
            f"A structural nested mean model (Yang), with the terms {terms} times the time on treatment, was fitted by "
            f"{phrases.described(list(self._estimates), _METHODS)}. The covariates were: {covariates}. "
            f"Starting treatment was modelled by {starting}.{'' if visits.completed.all() else dropout}"
        )

    @property
    def _start_range(self) -> tuple[float, float]:
        """The first time at which anyone could start, and the last at which anyone did."""
        return self._visits.time.min(), self._visits.started[np.isfinite(self._visits.started)].max()

    def _starts(self, start: Times) -> np.ndarray:
        times = np.atleast_1d(np.asarray(start, dtype=float))
        if times.ndim != 1 or not len(times) or not ((times >= 0) & (times <= self._visits.horizon)).all():
            raise InputError(f"start={start!r} must be between 0 and the horizon, {self._visits.horizon:g}.")
        return times

    def _contrasts(self, method: str, times: np.ndarray, at: Mapping[str, object]) -> np.ndarray:
        """For each time, the mean effect terms of those still untreated, times the time left."""
        visits, encoder = self._visits, self._encoders[time_scale(method)]
        modifiers = [name for name in encoder.terms.columns if name not in visits.clock]
        if unknown := set(at) - set(modifiers):
            raise InputError(
                f"at names {listing(unknown)}, but the effect modifiers are: {listing(modifiers) or 'none'}."
            )
        averaged = set(modifiers) - set(at)
        at_risk = [_at_risk_of_starting(visits, time) if averaged else np.zeros(1, dtype=int) for time in times]
        visit = np.concatenate(at_risk)
        which = np.repeat(np.arange(len(times)), [len(own) for own in at_risk])
        frame = frame_at(visits, encoder.terms, visit, times[which])
        for name, value in at.items():
            frame[name] = encoder.code(name, pd.Series([value] * len(frame), name=name))
        design = encoder(frame) if encoder.terms.formula is not None else with_intercept(encoder(frame))
        weights = self._sample.weights[visits.subject[visit]]
        means = group_sum(which, design.matrix * weights[:, None], len(times)) / np.bincount(which, weights)[:, None]
        return np.asarray(means * (visits.horizon - times)[:, None])

    def _effects(self, method: str, times: np.ndarray, at: Mapping[str, object]) -> pd.DataFrame:
        estimate, contrasts = self._estimates[method], self._contrasts(method, times, at)
        table = pd.DataFrame({"method": method, "start": times, "estimate": contrasts @ estimate.values})
        errors = _errors(contrasts, estimate.covariance())
        return symmetric_intervals(table, errors, self._record.level, estimate.clusters)


def _at_risk_of_starting(visits: Visits, time: float) -> np.ndarray:
    """The current visits of those who could start at `time`, or of the nearest subjects if there are none."""
    last = np.minimum(visits.started, visits.end)
    distance = np.maximum(np.maximum(visits.entered - time, time - last), 0)
    return np.asarray(visits.at(np.full(len(last), time))[distance == distance.min()])


def _errors(contrasts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.maximum(((contrasts @ covariance) * contrasts).sum(axis=1), 0)))


def _tipping_point(line: np.ndarray, covariance: np.ndarray, multiplier: float) -> float:
    """The root nearest to zero of estimate(delta)^2 = multiplier^2 variance(delta)."""
    form = np.outer(line, line) - multiplier**2 * covariance
    if form[0, 0] <= 0:
        return 0.0
    roots = [root.real for root in np.roots([form[1, 1], 2 * form[0, 1], form[0, 0]]) if root.imag == 0]
    return float(min(roots, key=abs, default=np.nan))
