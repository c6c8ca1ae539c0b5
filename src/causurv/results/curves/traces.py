"""Whole curves with their covariance, under the fit's own plan of repeats and resamples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np

from causurv.data.risk_sets import ratio
from causurv.errors import choose
from causurv.inference.estimate import Estimate, Scores, allow_for_large_weights, arm_contrasts, median_rule
from causurv.inference.pipeline import Estimator, Plan, bootstrap
from causurv.inference.reduction import Reduced, compressed
from causurv.inference.support import Support
from causurv.remarks import collect
from causurv.results.result import Result

_MOST_TIMES, _FEWEST_TIMES = 200, 20
_MOST_VALUES = 3000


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


class Curves(Estimator[object], Protocol):
    """An estimator whose values are curves. `solve` serves the bootstrap, and gives no deviations."""

    def reduced(self, method: str, repeat: int, with_deviations: bool) -> Reduced:
        """A method's curves under the sample's own weights."""

    def support(self, method: str) -> Support:
        """What they rest on."""


@dataclass
class _Memory:
    """What has been worked out for one result at some times. It is never stored with the result."""

    times: np.ndarray
    traces: dict[str, Trace] = field(default_factory=dict)
    resampled: dict[str, np.ndarray] = field(default_factory=dict)


_remembered: WeakKeyDictionary[Result, _Memory] = WeakKeyDictionary()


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


def trace(result: Result, plan: Plan, curves: Callable[[np.ndarray], Curves], method: str, times: np.ndarray) -> Trace:
    """Trace one of the plan's methods, or "unadjusted", at increasing times up to the last horizon."""
    choose("method", method, list(dict.fromkeys([*plan.variances, "unadjusted"])))
    times, memory = np.array(times, dtype=float), _remembered.get(result)
    if memory is None or not np.array_equal(memory.times, times):
        memory = _remembered[result] = _Memory(times)
    if method not in memory.traces:
        # The fit has raised the warnings of its models and resamples.
        with result._record.running("curve()"), collect():
            memory.traces[method] = _traced(result, plan, curves(times), method, memory)
    return memory.traces[method]


def _traced(result: Result, plan: Plan, curves: Curves, method: str, memory: _Memory) -> Trace:
    variance = plan.variances.get(method, "influence")
    if variance == "bootstrap" and not memory.resampled:
        # All together, as in the fit, where a resample that fails for one method is left out for all.
        methods = [one for one, kind in plan.variances.items() if kind == "bootstrap"]
        memory.resampled = bootstrap(curves, result._sample, methods, plan)
    repeats = range(1 if method == "unadjusted" else plan.repeats)
    found = [curves.reduced(method, repeat, variance != "bootstrap") for repeat in repeats]
    scores = [Scores(one.values, memory.resampled.get(method, one.root)) for one in found]
    support = curves.support(method)
    compared = _median([arm_contrasts(one, support.events.shape[1]) for one in scores], variance, plan.clusters)
    if np.ndim(found[0].units):
        compared = allow_for_large_weights(compared, support.lopsided, np.asarray(found[0].units))
    return Trace(memory.times, _median(scores, variance, plan.clusters), support, compared)


def _median(repeats: Sequence[Scores], variance: str, clusters: float) -> Estimate:
    """The values and errors of `median_rule`, with the correlations of the repeats' mean covariance."""
    each = [Estimate(one.values, one.deviations, None, variance, clusters) for one in repeats]
    if len(each) == 1:
        return each[0]
    median = median_rule([replace(one, deviations=one.std_error[None]) for one in each])
    root = compressed(np.vstack([one.deviations for one in each if one.deviations is not None]))
    return replace(median, deviations=root * ratio(median.std_error, np.linalg.norm(root, axis=0)))
