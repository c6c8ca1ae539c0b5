"""Curves that may leave a registry: each step holds enough events, and falls on a regular time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causurv.display.curves import Clock
from causurv.display.disclosure import Disclosure
from causurv.input_types import Label
from causurv.results.census import FollowUp

# The parts into which the stretch between two ticks is cut. Thirty of them meet whole days, weeks, months or years.
_PARTS, _PARTS_OF_MANY_CURVES, _MANY_CURVES = 30, 10, 14


def regular_times(clock: Clock, curves: int) -> np.ndarray:
    """Evenly spaced times up to the end of an axis."""
    parts = _PARTS if curves <= _MANY_CURVES else _PARTS_OF_MANY_CURVES
    tick = clock.ticks[1] if len(clock.ticks) > 1 else clock.end
    times = np.arange(parts * len(clock.ticks)) * tick / parts
    return np.asarray(times[times < clock.end])


@dataclass(frozen=True)
class Coarsening:
    """A curve is `read` at the last time that it can step before each of the `times`, and is shown at those.

    `steps` and `shown` are times by arms. A time that is shown but is no step has no new events, and there the curve
    holds its value.
    """

    times: np.ndarray
    read: np.ndarray
    steps: np.ndarray
    shown: np.ndarray

    @classmethod
    def of(
        cls,
        times: np.ndarray,
        readable: np.ndarray,
        events_by: Callable[[np.ndarray], np.ndarray],
        follow_up: FollowUp,
        cause: Label,
        disclosure: Disclosure,
        *,
        only_at_tables: bool,
    ) -> Coarsening:
        """`events_by` gives the events so far, as times by arms.

        The tables have the events by `follow_up.times`. So a curve keeps its value at those whose counts are shown,
        and takes no value whose count is hidden. Otherwise a few events could be counted between a step and a table.
        With `only_at_tables` it steps at no other times.
        """
        read, first, place = np.unique(
            readable[np.searchsorted(readable, times, "right") - 1], return_index=True, return_inverse=True
        )
        events, counted = events_by(read), place[np.searchsorted(times, follow_up.times)]
        steps, shown = np.zeros((2, *events.shape), dtype=bool)
        for arm, own in enumerate(events.T):
            hidden = np.array([follow_up.basis([arm], cause, time).is_hidden(disclosure) for time in follow_up.times])
            shown[counted[~hidden], arm] = True
            barred = np.isin(own, own[counted[hidden]]) | only_at_tables
            steps[:, arm] = disclosure.rule.steps(own, shown[:, arm], barred)
            shown[:, arm] &= steps[:, arm].any() or not hidden[-1]
        return cls(times[first], read, steps, shown | steps)

    def held(self, values: np.ndarray, arm: int) -> np.ndarray:
        """An arm's values at the times that are shown, from those of all arms at all times."""
        latest = np.maximum.accumulate(np.where(self.steps[:, arm], np.arange(len(self.times)), 0))
        return np.asarray(values[latest[self.shown[:, arm]], arm])

    def table(self, whole: pd.DataFrame, arms: np.ndarray, values: np.ndarray) -> pd.DataFrame:
        """The rows that are shown of a table at the `read` times. A contrast is shown where both of its arms step."""
        place, is_arm = np.searchsorted(self.read, whole["time"]), whole["term"].isin(["control", "treated"]).to_numpy()
        kept = np.where(is_arm, self.shown[place, arms], self.steps[place, arms] & self.steps[place, 0])
        estimate = whole["estimate"].to_numpy(copy=True)
        for arm in range(values.shape[1]):
            estimate[kept & is_arm & (arms == arm)] = self.held(values, arm)
        limits = {name: np.minimum(whole[name], estimate) for name in ("conf_low", "band_low") if name in whole}
        limits |= {name: np.maximum(whole[name], estimate) for name in ("conf_high", "band_high") if name in whole}
        return whole.assign(time=self.times[place], estimate=estimate, **limits)[kept]
