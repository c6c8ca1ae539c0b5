"""Cox regression for grouped times, of one cause or of all causes together."""

from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np

from causurv.errors import about
from causurv.learners.cox import Cox
from causurv.learners.grouped_likelihood import GroupedLikelihood, GroupedPoint, column_slices
from causurv.learners.lasso.losses import Loss
from causurv.learners.newton import Scaling, independent, invert, maximise
from causurv.learners.training import Training

RIVAL = -1.0
_RUN_OFF = 20  # Per standard deviation. Profiling out the jumps gets ever slower beyond it.


class GroupedCox(Cox):
    """Proportional hazards, where a time stands for the interval that ends at it.

    Increments are of the cumulative hazard, so the chance of failing is 1 - exp(-increment). A response of
    `RIVAL` is a failure of another cause, which the penalised loss allows for.
    """

    _loss = Loss.GROUPED

    def _fit_freely(self, training: Training, cluster: np.ndarray | None, strata: np.ndarray | None = None) -> None:
        fit_together([self], [training], cluster)

    def _finish(self, training: Training, offset: float) -> None:
        fit_baselines([self], [training])


def fit_together(
    models: Sequence[Cox], trainings: Sequence[Training], cluster: np.ndarray | None, names: Sequence[str] = ()
) -> None:
    """Fit unpenalised models of the causes to the same rows. `names` head their warnings."""
    likelihood = _likelihood(trainings)
    scalings = [Scaling.of(training.design, training.weights) for training in trainings]
    matrices = [scaling(training.design) for scaling, training in zip(scalings, trainings)]
    first = likelihood.at(matrices, np.zeros(column_slices(matrices)[-1].stop))
    for j, part in enumerate(column_slices(matrices)):
        estimable = independent(first.information[part, part], likelihood.mass[:, j].sum() or np.inf)
        scalings[j], matrices[j] = scalings[j].only(estimable), np.ascontiguousarray(matrices[j][:, estimable])
    parts = column_slices(matrices)
    if parts[-1].stop < len(first.score):
        first = likelihood.at(matrices, np.zeros(parts[-1].stop))
    coef, point, unsettled = maximise(lambda coef: likelihood.at(matrices, coef), first, limit=_RUN_OFF)
    inverse = invert(point.information)
    deviations = likelihood.scores(matrices, point) @ inverse
    _keep_baselines(models, likelihood, point)
    for j, (model, training, scaling, part) in enumerate(zip(models, trainings, scalings, parts)):
        model._keep(training.design, scaling, coef[part])
        with about(names[j]) if names else nullcontext():
            model._review(int(np.count_nonzero(likelihood.events[:, j])), unsettled[part])
        covariance = inverse[part, part] / training.weights.sum()
        model._keep_errors(deviations[:, part], covariance, cluster, np.diag(1 / scaling.scale))


def fit_baselines(models: Sequence[Cox], trainings: Sequence[Training]) -> None:
    """Fit the causes' baselines to the same rows, given their coefficients."""
    likelihood = _likelihood(trainings)
    offsets = [model._predictor(training.design)[:, None] for model, training in zip(models, trainings)]
    _keep_baselines(models, likelihood, likelihood.at(offsets, np.ones(len(models))))


def grouped_deviations(
    models: Sequence[Cox],
    trainings: Sequence[Training],
    gradients: Sequence[np.ndarray],
    times: np.ndarray,
    by_log_jumps: Sequence[np.ndarray],
) -> np.ndarray:
    """As `CoxDeviations`, for the models of `fit_together`, with a gradient and jumps for each."""
    likelihood = _likelihood(trainings)
    matrices = [model._scaling(training.design) for model, training in zip(models, trainings)]
    coef = np.concatenate([model.coef_[model._scaling.kept] * model._scaling.scale for model in models])
    point = likelihood.at(matrices, coef)
    place = np.searchsorted(times, likelihood.times)
    by_jump = np.stack(by_log_jumps, axis=1).take(place, axis=0, mode="clip") * (place < len(times))[:, None, None]
    gradient = np.concatenate(gradients) - np.tensordot(point.mean, by_jump, ((0, 1), (0, 1)))
    deviations = likelihood.scores(matrices, point) @ (invert(point.information) @ gradient)
    return np.asarray(deviations + likelihood.along_jumps(point, point.on_jumps @ by_jump))


def _likelihood(trainings: Sequence[Training]) -> GroupedLikelihood:
    events = np.column_stack([training.response.values > 0 for training in trainings])
    weights = trainings[0].weights
    return GroupedLikelihood(trainings[0].response.stop, events, weights / weights.sum())


def _keep_baselines(models: Sequence[Cox], likelihood: GroupedLikelihood, point: GroupedPoint) -> None:
    for model, jumps, shift in zip(models, point.jumps.T, point.shift):
        model.event_times_, model._jumps, model._shift = likelihood.times[jumps > 0], jumps[jumps > 0], float(shift)
