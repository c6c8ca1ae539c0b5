"""The result of `treatment_timing`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from causurv.data.design import Encoder
from causurv.data.risk_sets import group_sum
from causurv.data.visits import Visits
from causurv.effects import citations
from causurv.effects.timing.estimator import clock_of
from causurv.effects.timing.pieces import moment_frame, with_intercept
from causurv.errors import InputError, listing
from causurv.inference.estimate import Estimate
from causurv.learners.linear import wald_table
from causurv.results import plots
from causurv.results.diagnostics import Diagnostics
from causurv.results.result import Figure, Result
from causurv.results.text import interval, number

_METHODS = {
    "efficient": "the doubly robust estimating equation with a constant variance",
    "weighted": "the doubly robust estimating equation weighted by the residual variance",
    "preliminary": "the estimating equation without an outcome model",
    "discrete": "g-estimation in discrete time",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TreatmentTimingResult(Result):
    """The coefficients of the effect formula: the effect on the outcome per unit of time on treatment."""

    _visits: Visits
    _encoders: Mapping[str, Encoder]
    _with_slopes: Mapping[str, Estimate]
    _checks: Diagnostics

    _assumptions = (
        "No unmeasured confounding: given the measurements so far, starting says nothing about the outcome "
        "that the subject would have had without treatment.",
        "The effect formula is right, and treatment, once started, continues.",
        "Either the model of starting or the working model of the untreated outcome is right.",
        "Dropout depends only on the measurements and treatment so far, and its model is right.",
        "At each time, subjects like those who start could also have waited, and could have stayed to the horizon.",
    )
    _references = (citations.YANG,)

    def finding(self) -> str:
        """The effect of starting at once and of starting halfway, in plain words."""
        visits = self._visits
        times = np.unique([0, min(visits.horizon / 2, visits.started[np.isfinite(visits.started)].max())])
        first, *later = (
            f"{number(row.estimate, 3)} ({interval(row, self._record.level)})"
            for row in self._effects(self._main, times, {}).itertuples()
        )
        unit = f" ({self._unit})" if self._sample.time_unit else ""
        halfway = f"; starting at time {times[-1]:.4g} changes it by {later[0]}" if later else ""
        return (
            f"After adjustment ({self._main}), starting treatment at time 0 rather than never changes "
            f"{visits.names['outcome']} at time {visits.horizon:g}{unit} by {first}{halfway}."
        )

    def effect(self, start: float | Sequence[float] | np.ndarray, at: Mapping[str, Any] | None = None) -> pd.DataFrame:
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
        line = np.column_stack([np.ones(len(deltas)), deltas])
        for name, contrast in zip(names, contrasts):
            pair = np.kron(np.eye(2), contrast)
            values, covariance = pair @ full.values, pair @ full.covariance() @ pair.T
            table = pd.DataFrame({"method": method, "term": name, "confounding": deltas, "estimate": line @ values})
            table = wald_table(table, _errors(line, covariance), self._record.level)
            tables.append(table.assign(tipping_point=_tipping_point(values, covariance, self._record.level)))
        return pd.concat(tables, ignore_index=True)

    def plot(self, ax: Any = None, *, at: Mapping[str, Any] | None = None) -> Any:
        """Draw the effect against the time of starting, up to the last start, with the main method's intervals."""
        visits = self._visits
        ax = plots.axes(ax, self._time_label.replace("Time", "Start of treatment", 1), self._effect_label)
        times = np.linspace(0, visits.started[np.isfinite(visits.started)].max(), 40)
        for place, method in enumerate(self._estimates):
            plots.curve(ax, times, self._effects(method, times, at or {}), method, place, place, shaded=place == 0)
        plots.reference(ax, y=0)
        plots.legend(ax)
        return ax

    def plot_sensitivity(
        self, confounding: Any, ax: Any = None, *, start: float = 0.0, method: str | None = None
    ) -> Any:
        """Draw `sensitivity()` for the effect of starting at `start`."""
        table = self.sensitivity(confounding, start=start, method=method).sort_values("confounding")
        ax = plots.axes(ax, f"Excess untreated {self._visits.names['outcome']} of those who start", self._effect_label)
        plots.curve(ax, table["confounding"], table, f"Starting at time {start:g}", 0)
        tipping = table["tipping_point"].iloc[0]
        if table["confounding"].min() <= tipping <= table["confounding"].max() and tipping:
            ax.axvline(
                tipping, color=plots.COLOURS[1], linestyle="--", label=f"Interval reaches zero at {number(tipping, 3)}"
            )
        plots.reference(ax, y=0)
        plots.legend(ax)
        return ax

    @property
    def _title(self) -> str:
        return f"Effect of the timing of treatment on {self._visits.names['outcome']}"

    @property
    def _effect_label(self) -> str:
        return f"Effect on {self._visits.names['outcome']}, against never starting"

    def _diagnostics(self) -> Diagnostics:
        return self._checks

    def _figures(self) -> list[Figure]:
        reach = float(self._visits.outcome[self._visits.completed].std()) or 1.0
        return [
            ("The effect of starting at each time, with pointwise intervals.", self.plot),
            (
                "Sensitivity to unmeasured confounding, up to the outcome's standard deviation.",
                lambda ax: self.plot_sensitivity((-reach, reach), ax),
            ),
        ]

    def _approach(self) -> str:
        visits = self._visits
        covariates = ", ".join(map(str, visits.terms["covariates"].columns)) or "none"
        starting = " or ".join(
            "pooled logistic regression" if clock == "discrete" else "a time-dependent Cox model"
            for clock in self._encoders
        )
        dropout = " Completers were weighted by a time-dependent Cox model of dropout." * (not visits.completed.all())
        return (
            f"A structural nested mean model (Yang), with the terms {', '.join(self._table['term'].unique())} "
            f"times the time on treatment, was fitted by {self._described(_METHODS)}. "
            f"The covariates were: {covariates}. Starting treatment was modelled by {starting}.{dropout}"
        )

    def _starts(self, start: Any) -> np.ndarray:
        times = np.atleast_1d(np.asarray(start, dtype=float))
        if times.ndim != 1 or not len(times) or not ((times >= 0) & (times <= self._visits.horizon)).all():
            raise InputError(f"start={start!r} must be between 0 and the horizon, {self._visits.horizon:g}.")
        return times

    def _contrasts(self, method: str, times: np.ndarray, at: Mapping[str, Any]) -> np.ndarray:
        """For each time, the mean effect terms of those still untreated, times the time left."""
        visits, encoder = self._visits, self._encoders[clock_of(method)]
        modifiers = [name for name in encoder.terms.columns if name not in visits.clock]
        if unknown := set(at) - set(modifiers):
            raise InputError(
                f"at names {listing(unknown)}, but the effect modifiers are: {listing(modifiers) or 'none'}."
            )
        last = np.minimum(visits.started, visits.end)
        waiting = [
            np.flatnonzero(last >= min(time, last.max())) if set(modifiers) - set(at) else np.zeros(1, dtype=int)
            for time in times
        ]
        visit = np.concatenate([visits.at(np.full(len(last), time))[own] for time, own in zip(times, waiting)])
        which = np.repeat(np.arange(len(times)), [len(own) for own in waiting])
        frame = moment_frame(visits, encoder.terms, visit, times[which])
        for name, value in at.items():
            frame[name] = encoder.code(name, pd.Series([value] * len(frame), name=name))
        design = encoder(frame) if encoder.terms.formula is not None else with_intercept(encoder(frame))
        weights = self._sample.weights[visits.subject[visit]]
        means = group_sum(which, design.matrix * weights[:, None], len(times)) / np.bincount(which, weights)[:, None]
        return np.asarray(means * (visits.horizon - times)[:, None])

    def _effects(self, method: str, times: np.ndarray, at: Mapping[str, Any]) -> pd.DataFrame:
        estimate, contrasts = self._estimates[method], self._contrasts(method, times, at)
        table = pd.DataFrame({"method": method, "start": times, "estimate": contrasts @ estimate.values})
        return wald_table(table, _errors(contrasts, estimate.covariance()), self._record.level)


def _errors(contrasts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.maximum(((contrasts @ covariance) * contrasts).sum(axis=1), 0)))


def _tipping_point(line: np.ndarray, covariance: np.ndarray, level: float) -> float:
    """The root nearest to zero of estimate(delta)^2 = z^2 variance(delta)."""
    form = np.outer(line, line) - special.ndtri((1 + level) / 2) ** 2 * covariance
    if form[0, 0] <= 0:
        return 0.0
    roots = [root.real for root in np.roots([form[1, 1], 2 * form[0, 1], form[0, 0]]) if root.imag == 0]
    return float(min(roots, key=abs, default=np.nan))
