"""The whole curve of the mean count.

A model of pseudo-observations is fitted at the fit's horizons alone. Between them, each subject's prediction moves
from one horizon's to the next in step with the pooled mean count. That is the true shape if means are proportional,
as the log-linear model has them. Otherwise a doubly robust curve rests there on its treatment model.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from causurv.data.risk_sets import ratio
from causurv.effects.mean_count.checks import method_support
from causurv.effects.mean_count.estimator import MeanCount, Shared
from causurv.effects.mean_count.scores import METHODS, WEIGHTED, Fits
from causurv.effects.mean_count.time_cells import Cells
from causurv.inference.estimate import Scores
from causurv.inference.reduction import Reduced, by_chunks
from causurv.inference.support import Support
from causurv.nuisance.choices import require_every_arm
from causurv.results.curves.traces import Curves


@dataclass(frozen=True)
class CountCurves(Curves[Shared]):
    """The mean counts at `times`."""

    estimator: MeanCount

    @classmethod
    def of(cls, estimator: MeanCount, fits: Fits, times: np.ndarray) -> "CountCurves":
        """From the fits that a result keeps."""
        shared = Shared(estimator, estimator.history.sample.weights, 0)
        shared.adopt(fits)
        return cls(estimator, shared, times)

    def fit(self, weights: np.ndarray, methods: Sequence[str], repeat: int) -> Shared:
        require_every_arm(self.estimator.baseline.arm, weights)
        return Shared(self.estimator, weights, repeat)

    def support(self, method: str) -> Support:
        return method_support(self.estimator, self.fits.fits, method, self.times)

    def score(self, method: str, fits: Shared, weights: np.ndarray, with_deviations: bool) -> Reduced:
        """Go by chunks of times, all with the same fits."""
        estimator = self.estimator
        scorer = _interpolated if METHODS[method][1] in ("pseudo", "stack") else _direct
        shape = len(weights), 1, estimator.baseline.arms.count
        with_units = with_deviations and estimator.observation is not None and method in WEIGHTED
        score = scorer(fits, method, with_deviations)
        return by_chunks(score, self.times, shape, estimator.history.sample.cluster, with_units)


def event_times(estimator: MeanCount) -> np.ndarray:
    """The times at which the curves are worth reading: with a model of censoring, the ends of its cells."""
    counting = estimator.counting
    times = counting.times[counting.events.sum(axis=0) > 0]
    if estimator.observation is None:
        return np.asarray(times)
    edges = Cells.of(counting, estimator.horizons).edges
    return np.asarray(edges[np.searchsorted(edges, times[times <= edges[-1]])])


def _direct(shared: Shared, method: str, with_deviations: bool) -> Callable[[np.ndarray], Scores]:
    shared.prepare(method)
    return lambda times: shared.at(times).score(method, with_deviations)


def _interpolated(shared: Shared, method: str, with_deviations: bool) -> Callable[[np.ndarray], Scores]:
    """An estimate is its weighting, which any time has, plus a part that is linear in the predictions."""
    horizons, arms = shared.estimator.horizons, shared.estimator.baseline.arms.count
    whole, weighted = shared.score(method, with_deviations), shared.score(method, with_deviations, modelled=False)
    modelled = _from_zero((whole.values - weighted.values).reshape(1, -1, arms))[0]
    payoffs, marginal = shared.estimator.payoffs(shared.weights), shared.marginal
    pooled = np.append(0.0, marginal.mean(payoffs))
    if whole.deviations is not None and weighted.deviations is not None:
        modelled_moves = _from_zero((whole.deviations - weighted.deviations).reshape(len(shared.weights), -1, arms))
        pooled_slopes = _from_zero(marginal.derivative(payoffs))

    def score(times: np.ndarray) -> Scores:
        values, deviations = shared.at(times).score(method, with_deviations, modelled=False)
        before, at_times = np.searchsorted(horizons, times), replace(payoffs, horizons=times)
        gain, rise = pooled[before + 1] - pooled[before], modelled[before + 1] - modelled[before]
        along = np.where(times == horizons[before], 1.0, ratio(marginal.mean(at_times) - pooled[before], gain))
        values = values + (modelled[before] + along[:, None] * rise).ravel()
        if deviations is None:
            return Scores(values, None)
        on_the_line = (1 - along) * pooled_slopes[:, before] + along * pooled_slopes[:, before + 1]
        along_moves = shared.weights[:, None] * ratio(marginal.derivative(at_times) - on_the_line, gain)
        moves = (1 - along[:, None]) * modelled_moves[:, before] + along[:, None] * modelled_moves[:, before + 1]
        return Scores(values, deviations + (moves + along_moves[..., None] * rise).reshape(deviations.shape))

    return score


def _from_zero(by_horizon: np.ndarray) -> np.ndarray:
    """Put zeros before the first horizon, which is the second axis."""
    return np.insert(by_horizon, 0, 0.0, axis=1)
