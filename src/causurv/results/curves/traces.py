"""Whole curves with their covariance, under the fit's own plan of repeats and resamples."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Generic, TypeVar

import numpy as np

from causurv.data.risk_sets import ratio
from causurv.data.shapes.sample import Sample
from causurv.errors import choose
from causurv.inference.estimate import Estimate, Scores, allow_for_large_weights, arm_contrasts, median_rule
from causurv.inference.pipeline import Estimator, Plan, bootstrap
from causurv.inference.reduction import Reduced, compressed
from causurv.inference.support import Support
from causurv.remarks import collect

Fitted = TypeVar("Fitted")

_MOST_TIMES, _FEWEST_TIMES = 200, 20
_MOST_VALUES = 3000


class Detail(IntEnum):
    """How much is known of a trace: its values, their covariance within each time too, or all of their covariance."""

    VALUES, POINTWISE, JOINT = range(3)


@dataclass(frozen=True)
class Trace:
    """One method of one unpooled fit at `times`.

    `estimate` has the values as causes by times by arms, and a small root of their covariance for deviations.
    `support` has a row for each cause and time. `compared` has the layout of `arm_contrasts`. It is more than the
    contrasts of `estimate` in two ways, as the fit's table is: over repeats each contrast has its own median, and
    each value has its own `clusters` where a few large weights make most of its variance.
    """

    times: np.ndarray
    estimate: Estimate
    support: Support
    compared: Estimate | None = None
    detail: Detail = Detail.JOINT


@dataclass(frozen=True)
class Curves(ABC, Generic[Fitted]):
    """A question's estimator, with its values at `times` in place of the horizons. `fits` are the first repeat's."""

    estimator: Estimator[object]
    fits: Fitted
    times: np.ndarray

    @abstractmethod
    def fit(self, weights: np.ndarray, methods: Sequence[str], repeat: int) -> Fitted:
        """Fit the models again, for a resample or a later repeat."""

    @abstractmethod
    def score(self, method: str, fits: Fitted, weights: np.ndarray, with_deviations: bool) -> Reduced:
        """A method's curves, as causes by times by arms, with a root of their covariance if asked."""

    def score_pointwise(self, method: str, fits: Fitted, weights: np.ndarray) -> Reduced | None:
        """`score` with a root that is right only within each time, if the question has a quicker way to that."""
        return None

    @abstractmethod
    def support(self, method: str) -> Support:
        """The events and subjects behind each cause and time."""

    @property
    def is_heavy(self) -> bool:
        """Whether threads help."""
        return self.estimator.is_heavy

    def solve(
        self, weights: np.ndarray, methods: Sequence[str], repeat: int, with_deviations: bool
    ) -> tuple[dict[str, Scores], Fitted]:
        """Each method's values under a resample's weights, as `bootstrap` wants them."""
        fits = self.fit(weights, methods, repeat)
        return {method: Scores(self.score(method, fits, weights, False).values, None) for method in methods}, fits


def trace_times(events: np.ndarray, horizons: np.ndarray, curves: int) -> np.ndarray:
    """Time 0, the horizons, and the times of the `events` up to the last horizon.

    Of more than 200 distinct times, half of those kept are even in rank and half in time, so that neither a steep
    stretch nor a sparse one is coarse. Very many `curves` get fewer times.
    """
    events = np.unique(events[events <= horizons[-1]])
    most = int(np.clip(_MOST_VALUES // curves, _FEWEST_TIMES, _MOST_TIMES))
    if len(events) > most:
        progress = np.linspace(0, 1, len(events)) + (events - events[0]) / (events[-1] - events[0])
        events = events[np.searchsorted(progress, np.linspace(0, 2, most), "right") - 1]
    return np.unique(np.concatenate([[0.0], horizons, events]))


class Tracer:
    """Traces one fit under its own plan, and remembers what it has worked out at the latest times."""

    def __init__(self, sample: Sample, plan: Plan) -> None:
        self._sample, self._plan, self._times = sample, plan, np.empty(0)
        self._traces: dict[str, Trace] = {}
        self._resampled: dict[str, np.ndarray] = {}

    def trace(self, curves: Curves[Any], method: str, detail: Detail) -> Trace:
        """One of the plan's methods, or "unadjusted", at the increasing times of `curves`, in at least this detail."""
        choose("method", method, list(dict.fromkeys([*self._plan.variances, "unadjusted"])))
        if not np.array_equal(self._times, curves.times):
            self._times, self._traces, self._resampled = curves.times, {}, {}
        traces, resampled = self._traces, self._resampled
        if method not in traces or traces[method].detail < detail:
            with collect():  # The fit has raised the warnings of its models and resamples.
                traces[method] = self._work_out(curves, method, detail, resampled)
        return traces[method]

    def _work_out(self, curves: Curves[Any], method: str, detail: Detail, resampled: dict[str, np.ndarray]) -> Trace:
        plan, weights = self._plan, self._sample.weights
        variance = plan.variances.get(method, "influence")
        if variance == "bootstrap" and detail > Detail.VALUES and not resampled:
            # All together, as in the fit, where a resample that fails for one method is left out for all.
            methods = [one for one, kind in plan.variances.items() if kind == "bootstrap"]
            resampled |= bootstrap(curves, self._sample, methods, plan)
        found = []
        for repeat in range(1 if method == "unadjusted" else plan.repeats):
            fits = curves.fit(weights, [method], repeat) if repeat else curves.fits
            with_deviations = variance != "bootstrap" and detail > Detail.VALUES
            if (
                detail == Detail.POINTWISE
                and with_deviations
                and (own := curves.score_pointwise(method, fits, weights))
            ):
                found.append(own)
            else:
                found.append(curves.score(method, fits, weights, with_deviations))
                detail = Detail.JOINT if detail > Detail.VALUES else detail
        scores = [Scores(one.values, resampled.get(method, one.root)) for one in found]
        support = curves.support(method)
        compared = _median([arm_contrasts(one, support.events.shape[1]) for one in scores], variance, plan.clusters)
        if np.ndim(found[0].units):
            compared = allow_for_large_weights(compared, support.lopsided, np.asarray(found[0].units))
        return Trace(curves.times, _median(scores, variance, plan.clusters), support, compared, detail)


def _median(repeats: Sequence[Scores], variance: str, clusters: float) -> Estimate:
    """The values and errors of `median_rule`, with the correlations of the repeats' mean covariance."""
    each = [Estimate(one.values, one.deviations, None, variance, clusters) for one in repeats]
    if len(each) == 1:
        return each[0]
    median = median_rule([replace(one, deviations=one.std_error[None]) for one in each])
    if each[0].deviations is None:
        return replace(median, deviations=None)
    root = compressed(np.vstack([one.deviations for one in each if one.deviations is not None]))
    return replace(median, deviations=root * ratio(median.std_error, np.linalg.norm(root, axis=0)))
