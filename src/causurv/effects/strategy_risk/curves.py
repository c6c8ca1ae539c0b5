"""Each strategy's whole risk curves, from the fits that gave the estimates at the horizons."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from causurv.data.shapes.panel.decisions import Panel
from causurv.effects.strategy_risk.estimator import WEIGHTED, StrategyEstimator
from causurv.effects.strategy_risk.followers import Followers, steps_in, support_of
from causurv.effects.strategy_risk.strategies import FREE, Rule
from causurv.effects.strategy_risk.weights import StrategyWeights
from causurv.inference.estimate import Scores
from causurv.inference.reduction import Reduced, by_chunks
from causurv.inference.support import Support
from causurv.remarks import collect
from causurv.results.curves.traces import Curves

_CHECKED_TIMES = 12


@dataclass(frozen=True)
class StrategyCurves(Curves[StrategyWeights]):
    """Each strategy's risks at `times`, which are multiples of the step. `followers` explains the two counts."""

    estimator: StrategyEstimator
    unweighted: Followers
    weighted: Followers

    def fit(self, weights: np.ndarray, methods: Sequence[str], repeat: int) -> StrategyWeights:
        return self.estimator.fit(weights, methods, repeat)

    def score(self, method: str, fits: StrategyWeights, weights: np.ndarray, with_deviations: bool) -> Reduced:
        """Deviations are made for a few times at once, to bound their memory."""
        estimator, sample = self.estimator, self.estimator.panel.sample
        score = partial(self._score, method, fits, weights, with_deviations)
        if not with_deviations:
            return Reduced(score(self.times).values, None)
        shape = len(sample), len(estimator.panel.causes), len(estimator.rules)
        return by_chunks(score, self.times, shape, sample.cluster, with_units=method in WEIGHTED)

    def support(self, method: str) -> Support:
        return support_of(method, self.unweighted, self.weighted, steps_in(self.times, self.estimator.panel.step))

    def _score(
        self, method: str, fits: StrategyWeights, weights: np.ndarray, with_deviations: bool, times: np.ndarray
    ) -> Scores:
        """Flat scores, with no risk at time 0."""
        panel, later = self.estimator.panel, times > 0
        values = np.zeros((len(panel.causes), len(times), len(self.estimator.rules)))
        deviations = np.zeros((len(weights), *values.shape)) if with_deviations else None
        if later.any():
            values[:, later], found = self.estimator.score(method, fits, weights, times[later], with_deviations)
            if deviations is not None:
                deviations[:, :, later] = found
        return Scores(values.ravel(), None if deviations is None else deviations.reshape(len(weights), -1))


def step_ends(step: float, horizons: np.ndarray) -> np.ndarray:
    """Time 0 and the end of each step, with the horizons exactly as they were given."""
    places = steps_in(horizons, step)
    times = step * np.arange(places[-1] + 1.0)
    times[places] = horizons
    return times


def observed_table(
    estimator: StrategyEstimator, fits: StrategyWeights, methods: Sequence[str], ends: np.ndarray
) -> pd.DataFrame:
    """Each method's risks with no intervention, beside the data's own Aalen-Johansen curve."""
    panel = estimator.panel
    times = ends[np.unique(np.linspace(0, len(ends) - 1, _CHECKED_TIMES + 1).round().astype(int))[1:]]
    free = replace(estimator, rules=(Rule("observed", np.full(len(panel.arm), FREE, dtype=np.int8)),))
    weights = panel.sample.weights
    fits = StrategyWeights.of(panel, free.rules, fits.chances, weights, fits.split, estimator.trim)
    with collect():
        risks = {m: free.score(m, fits, weights, times, False).values.ravel() for m in ["unadjusted", *methods]}
    keys = {"cause": [cause for cause in panel.causes for _ in times], "time": np.tile(times, len(panel.causes))}
    tables = [pd.DataFrame({"method": m, **keys, "data": risks["unadjusted"], "estimate": risks[m]}) for m in methods]
    return pd.concat(tables, ignore_index=True)


def events_behind(panel: Panel, observed: pd.DataFrame) -> np.ndarray:
    """The whole cohort's events so far, for each row of `observed_table`."""
    ends = panel.offsets[steps_in(observed["time"].to_numpy(), panel.step)]
    so_far = {cause: np.flatnonzero(panel.cause == place) for place, cause in enumerate(panel.causes)}
    return np.array([np.searchsorted(so_far[cause], end) for cause, end in zip(observed["cause"], ends)])
