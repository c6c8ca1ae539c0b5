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
from causurv.effects.mean_count.estimator import MeanCountEstimator, MethodScorer
from causurv.effects.mean_count.scores import PSEUDO_REGRESSIONS, MeanCountFits
from causurv.effects.mean_count.time_cells import TimeCells
from causurv.inference.estimate import Scores
from causurv.inference.reduction import Reduced, by_chunks
from causurv.inference.support import Support
from causurv.nuisance.choices import require_every_arm
from causurv.results.curves.traces import Curves


@dataclass(frozen=True)
class CountCurves(Curves[MethodScorer]):
    """The mean counts at `times`."""

    estimator: MeanCountEstimator

    @classmethod
    def of(cls, estimator: MeanCountEstimator, fits: MeanCountFits, times: np.ndarray) -> "CountCurves":
        """From the fits that a result keeps."""
        scorer = MethodScorer(estimator, estimator.history.sample.weights, 0)
        scorer.adopt(fits)
        return cls(estimator, scorer, times)

    def fit(self, weights: np.ndarray, methods: Sequence[str], repeat: int) -> MethodScorer:
        require_every_arm(self.estimator.baseline.arm, weights)
        return MethodScorer(self.estimator, weights, repeat)

    def support(self, method: str) -> Support:
        return method_support(self.estimator, self.fits.fits, method, self.times)

    def score(self, method: str, fits: MethodScorer, weights: np.ndarray, with_deviations: bool) -> Reduced:
        """Go by chunks of times, all with the same fits."""
        estimator = self.estimator
        fits.prepare(method)
        score = (
            _interpolated(fits, method, with_deviations)
            if method in PSEUDO_REGRESSIONS
            else lambda times: fits.at(times).score(method, with_deviations)
        )
        shape = len(weights), 1, estimator.baseline.arms.count
        with_units = with_deviations and estimator.uses_censoring(method)
        return by_chunks(score, self.times, shape, estimator.history.sample.cluster, with_units)


def event_times(estimator: MeanCountEstimator) -> np.ndarray:
    """The times at which the curves are worth reading: with a model of censoring, the ends of its cells."""
    counting = estimator.counting
    times = counting.times[counting.events.sum(axis=0) > 0]
    if estimator.observation is None:
        return np.asarray(times)
    edges = TimeCells.of(counting, estimator.horizons).edges
    return np.asarray(edges[np.searchsorted(edges, times[times <= edges[-1]])])


def _interpolated(scorer: MethodScorer, method: str, with_deviations: bool) -> Callable[[np.ndarray], Scores]:
    """The scores at any times, for a method that models pseudo-observations.

    An estimate is a weighted mean of pseudo-observations, which is exact at any time, plus a part that is linear in
    the model's predictions. Only that part is interpolated. Names with `d_` hold subjects' effects on a quantity.
    """
    horizons, weights, arms = scorer.estimator.horizons, scorer.weights, scorer.estimator.baseline.arms.count
    whole, weighted = scorer.score(method, with_deviations), scorer.score(method, with_deviations, modelled=False)
    modelled = _from_zero((whole.values - weighted.values).reshape(1, -1, arms))[0]
    event_weights, marginal = scorer.estimator.event_weights(weights), scorer.marginal
    pooled = np.append(0.0, marginal.mean(event_weights))
    if whole.deviations is not None and weighted.deviations is not None:
        d_modelled = _from_zero((whole.deviations - weighted.deviations).reshape(len(weights), -1, arms))
        d_pooled = _from_zero(marginal.derivative(event_weights))

    def score(times: np.ndarray) -> Scores:
        values, deviations = scorer.at(times).score(method, with_deviations, modelled=False)
        before, at_times = np.searchsorted(horizons, times), replace(event_weights, horizons=times)
        gain, rise = pooled[before + 1] - pooled[before], modelled[before + 1] - modelled[before]
        fraction = np.where(times == horizons[before], 1.0, ratio(marginal.mean(at_times) - pooled[before], gain))
        values = values + (modelled[before] + fraction[:, None] * rise).ravel()
        if deviations is None:
            return Scores(values, None)
        on_the_line = (1 - fraction) * d_pooled[:, before] + fraction * d_pooled[:, before + 1]
        d_fraction = weights[:, None] * ratio(marginal.derivative(at_times) - on_the_line, gain)
        d_ends = (1 - fraction[:, None]) * d_modelled[:, before] + fraction[:, None] * d_modelled[:, before + 1]
        return Scores(values, deviations + (d_ends + d_fraction[..., None] * rise).reshape(deviations.shape))

    return score


def _from_zero(by_horizon: np.ndarray) -> np.ndarray:
    """Put zeros before the first horizon, which is the second axis."""
    return np.insert(by_horizon, 0, 0.0, axis=1)
