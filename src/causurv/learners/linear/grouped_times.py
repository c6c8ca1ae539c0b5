"""Cox regression for times that are known only to an interval, of one cause or of all causes together.

Cause j gains the cumulative hazard H_j = jump x relative hazard in an interval, and H is their sum. A subject
comes through with probability exp(-H), and fails of cause j with probability (1 - exp(-H)) H_j / H. With one
cause this is the complementary log-log model of Prentice and Gloeckler. The jumps are profiled out.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from causurv.data.risk_sets import RiskSets, group_sum
from causurv.learners.lasso.losses import Loss
from causurv.learners.linear.cox import Cox
from causurv.learners.linear.newton import Point, independent, invert, maximise, weighted_gram
from causurv.learners.linear.partial_likelihood import LOG_RANGE
from causurv.learners.linear.standardised import Scaling
from causurv.learners.training import Training
from causurv.remarks import about_model

# If everyone at risk fails, the jumps are infinite and only their proportions matter.
_CERTAIN = 1e30
_MOST_STEPS = 100
RIVAL = -1.0  # The response of a row that fails of another cause.
_LARGEST_COEFFICIENT = 20  # Per standard deviation. Profiling out the jumps gets ever slower beyond it.


@dataclass(frozen=True)
class GroupedPoint(Point):
    """The profile likelihood at the causes' coefficients, laid end to end, and the sums behind it.

    `relative` and `residual` are rows by causes, and `jumps` times by causes. `jump_inverse` inverts each
    time's information in its log jumps, and `mean` is minus their derivative in the coefficients.
    """

    shift: np.ndarray
    relative: np.ndarray
    jumps: np.ndarray
    residual: np.ndarray
    last_residual: np.ndarray
    jump_inverse: np.ndarray
    mean: np.ndarray


class GroupedLikelihood:
    """`events` is 0 or 1, as rows by causes. A row with no event comes through the interval that ends at its time."""

    def __init__(self, time: np.ndarray, events: np.ndarray, weights: np.ndarray) -> None:
        failing = events.any(axis=1)
        self.weights, self.failed = weights, np.flatnonzero(failing)
        self.times = np.unique(time[failing])
        self.surviving = RiskSets(len(self.times), RiskSets.at(self.times, time).exit - failing)
        self.slot = self.surviving.exit[self.failed]
        self.events = events[self.failed] * weights[self.failed, None]
        self.mass = self._per_time(self.events)

    def at(self, matrices: Sequence[np.ndarray], coef: np.ndarray) -> GroupedPoint:
        """Evaluate the likelihood, its score and its information. Each cause has its own matrix."""
        weights, failed, parts = self.weights, self.failed, _column_slices(matrices)
        eta = np.column_stack([matrix @ coef[part] for matrix, part in zip(matrices, parts)])
        shift = eta.max(axis=0)
        relative = np.exp(np.maximum(eta - shift, -LOG_RANGE))
        survivors = self.surviving.total(weights, relative)
        jumps = self._best_jumps(relative[failed], survivors)
        last = jumps[self.slot] * relative[failed]
        last_residual, curvature = self._last_interval(last)
        survived = weights[:, None] * relative * self.surviving.integrate(jumps)
        residual = -survived
        residual[failed] += last_residual

        information = linalg.block_diag(*(weighted_gram(matrix, own) for matrix, own in zip(matrices, survived.T)))
        cross = np.zeros((*jumps.shape, len(coef)))
        failing = [matrix[failed] for matrix in matrices]
        for j, (matrix, part) in enumerate(zip(matrices, parts)):
            if matrix.shape[1]:
                cross[:, j, part] = jumps[:, j, None] * self.surviving.total(weights * relative[:, j], matrix)
            for other, other_part in enumerate(parts):
                weighted = failing[j] * curvature[:, j, other, None]
                cross[:, other, part] += self._per_time(weighted)
                information[part, other_part] += weighted.T @ failing[other]
        jump_inverse = self._jump_inverse(jumps * survivors, curvature)
        mean = jump_inverse @ cross
        information -= np.tensordot(cross, mean, ((0, 1), (0, 1)))

        total = last.sum(axis=1, keepdims=True)
        chance = np.where(self.events > 0, -np.expm1(-total) * last / total, 1)
        value = float((self.events * np.log(chance)).sum() - survived.sum())
        score = np.concatenate([own @ matrix for matrix, own in zip(matrices, residual.T)])
        return GroupedPoint(
            value, score, information, shift, relative, jumps, residual, last_residual, jump_inverse, mean
        )

    def scores(self, matrices: Sequence[np.ndarray], point: GroupedPoint) -> np.ndarray:
        """Each row's weighted share of the profile score."""
        direct = np.hstack([matrix * own[:, None] for matrix, own in zip(matrices, point.residual.T)])
        return np.asarray(direct - self.jump_scores(point, point.mean))

    def jump_scores(self, point: GroupedPoint, directions: np.ndarray) -> np.ndarray:
        """Each row's weighted score in the log jumps, along `directions`: times by causes by any number."""
        found = np.zeros((len(self.weights), directions.shape[2]))
        for j in range(directions.shape[1]):
            exposure = self.surviving.integrate(point.jumps[:, j, None] * directions[:, j])
            found -= (self.weights * point.relative[:, j])[:, None] * exposure
            found[self.failed] += point.last_residual[:, j, None] * directions[self.slot, j]
        return found

    def _best_jumps(self, relative: np.ndarray, survivors: np.ndarray) -> np.ndarray:
        """Newton's method at all times at once, given the failing rows' relative hazards."""
        jumps = self.mass / (survivors + self._per_time(self.weights[self.failed, None] * relative) / 2)
        jumps[survivors[:, 0] == 0] *= _CERTAIN
        for _ in range(_MOST_STEPS):
            residual, curvature = self._last_interval(jumps[self.slot] * relative)
            score = self._per_time(residual) - jumps * survivors
            if (np.abs(score) <= 1e-11 * self.mass).all():
                break
            step = (self._jump_inverse(jumps * survivors, curvature) @ score[..., None])[..., 0]
            jumps *= np.exp(step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1))
        return np.asarray(jumps)

    def _last_interval(self, hazards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score and information of the failing rows' last interval, in the log of its `hazards`."""
        total, weights = hazards.sum(axis=1, keepdims=True), self.weights[self.failed, None]
        share, odds = hazards / total, total / -np.expm1(-total)
        # The mean and variance of the hazard that a subject met before failing.
        mean, variance = 1 - odds * np.exp(-total), 1 - (odds * np.exp(-total / 2)) ** 2
        expected = weights * mean * share
        curvature = -(weights * variance * share)[:, :, None] * share[:, None, :]
        np.einsum("ijj->ij", curvature)[:] += expected
        return self.events - expected, curvature

    def _jump_inverse(self, survived: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        causes = survived.shape[1]
        information = self._per_time(curvature.reshape(len(curvature), causes**2)).reshape(-1, causes, causes)
        # The ridge holds still the jumps that are zero or infinite.
        np.einsum("kjj->kj", information)[:] += survived + 1e-9 * np.where(self.mass > 0, self.mass, 1e9)
        return np.linalg.inv(information)

    def _per_time(self, per_failure: np.ndarray) -> np.ndarray:
        return group_sum(self.slot, per_failure, len(self.times))


def _column_slices(matrices: Sequence[np.ndarray]) -> list[slice]:
    """Where each matrix's coefficients lie among all."""
    ends = np.cumsum([matrix.shape[1] for matrix in matrices])
    return [slice(end - matrix.shape[1], end) for matrix, end in zip(matrices, ends)]


class GroupedCox(Cox):
    """Proportional hazards, where a time stands for the interval that ends at it.

    Increments are of the cumulative hazard, so the chance of failing is 1 - exp(-increment). A response of
    `RIVAL` is a failure of another cause, which the penalised loss allows for.
    """

    _loss = Loss.GROUPED

    def _fit_unpenalised(
        self, training: Training, cluster: np.ndarray | None, strata: np.ndarray | None = None
    ) -> None:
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
    first = likelihood.at(matrices, np.zeros(_column_slices(matrices)[-1].stop))
    for j, part in enumerate(_column_slices(matrices)):
        estimable = independent(first.information[part, part], likelihood.mass[:, j].sum() or np.inf)
        scalings[j], matrices[j] = scalings[j].only(estimable), np.ascontiguousarray(matrices[j][:, estimable])
    parts = _column_slices(matrices)
    if parts[-1].stop < len(first.score):
        first = likelihood.at(matrices, np.zeros(parts[-1].stop))
    coef, point, _, diverging = maximise(lambda coef: likelihood.at(matrices, coef), first, limit=_LARGEST_COEFFICIENT)
    inverse = invert(point.information)
    deviations = likelihood.scores(matrices, point) @ inverse
    _keep_baselines(models, likelihood, point)
    for j, (model, training, scaling, part) in enumerate(zip(models, trainings, scalings, parts)):
        model._keep(training.design, scaling, coef[part])
        with about_model(names[j]) if names else nullcontext():
            model._review(int(np.count_nonzero(likelihood.events[:, j])), diverging[part])
        covariance = inverse[part, part] / training.weights.sum()
        model._keep_errors(deviations[:, part], covariance, cluster)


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
    coef = np.concatenate([model._standardised_coef() for model in models])
    point = likelihood.at(matrices, coef)
    place = np.searchsorted(times, likelihood.times)
    by_jump = np.stack(by_log_jumps, axis=1).take(place, axis=0, mode="clip") * (place < len(times))[:, None, None]
    gradient = np.concatenate(gradients) - np.tensordot(point.mean, by_jump, ((0, 1), (0, 1)))
    deviations = likelihood.scores(matrices, point) @ (invert(point.information) @ gradient)
    return np.asarray(deviations + likelihood.jump_scores(point, point.jump_inverse @ by_jump))


def _likelihood(trainings: Sequence[Training]) -> GroupedLikelihood:
    events = np.column_stack([training.response.values > 0 for training in trainings])
    weights = trainings[0].weights
    return GroupedLikelihood(trainings[0].response.stop, events, weights / weights.sum())


def _keep_baselines(models: Sequence[Cox], likelihood: GroupedLikelihood, point: GroupedPoint) -> None:
    for model, jumps, shift in zip(models, point.jumps.T, point.shift):
        model.event_times_, model._jumps, model._shift = likelihood.times[jumps > 0], jumps[jumps > 0], float(shift)
