"""Cox regression for times that are known only to an interval, of one cause or of all causes together.

Cause j gains the cumulative hazard H_j = jump x relative hazard in an interval, and H is their sum. A subject
comes through with probability exp(-H), and fails of cause j with probability (1 - exp(-H)) H_j / H. With one
cause this is the complementary log-log model of Prentice and Gloeckler. The jumps are profiled out.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from causurv.data.risk_sets import RiskSets
from causurv.learners.lasso.losses import Loss
from causurv.learners.linear.cox import Cox
from causurv.learners.linear.newton import NO_INFORMATION, Point, independent, invert, maximise_in_few_passes
from causurv.learners.linear.partial_likelihood import LOG_RANGE
from causurv.learners.linear.risk_set_means import HazardScores, Stretch, Stretches
from causurv.learners.linear.standardised import Blocks, Scaling, in_terms
from causurv.learners.training import Training
from causurv.remarks import about_model
from causurv.runtime.threads import slices, thread_map

# If everyone at risk fails, the jumps are infinite and only their proportions matter.
_CERTAIN = 1e30
_MOST_STEPS = 100
RIVAL = -1.0  # The response of a row that fails of another cause.
_LARGEST_COEFFICIENT = 20  # Per standard deviation. Profiling out the jumps gets ever slower beyond it.
_CACHED_ROWS = 2**15


@dataclass(frozen=True)
class Profile:
    """The value of the profile likelihood at some coefficients, and the sums behind it.

    The causes are on the first axis. `weighted` is each row's weight times its relative hazard over exp(`shift`), and
    `survived` is that times the `jumps` of the intervals that it came through. `last_residuals` and `curvature` are the
    score and the information of each failing row's last interval, in the logs of its hazards. `jump_inverse` inverts
    each time's information in its log jumps, with the times first.
    """

    value: float
    shift: np.ndarray
    weighted: np.ndarray
    jumps: np.ndarray
    survived: np.ndarray
    last_residuals: np.ndarray
    curvature: np.ndarray
    jump_inverse: np.ndarray


class GroupedLikelihood:
    """`events` are true or false, as causes by rows. A row with none comes through the interval that ends at its time.

    `models` has each cause's terms, on the same stored rows. Their coefficients are laid end to end.
    """

    def __init__(self, models: Sequence[Blocks], time: np.ndarray, events: np.ndarray, weights: np.ndarray) -> None:
        self.models, self.weights, self.failing = models, weights, np.asarray(events.any(axis=0))
        failed = np.flatnonzero(self.failing)
        self.times = np.unique(time[failed])
        self.risk = RiskSets.at(self.times, time)
        self.surviving = RiskSets(len(self.times), self.risk.exit - self.failing)
        self.failed = failed[np.argsort(self.surviving.exit[failed], kind="stable")]
        self.slot = self.surviving.exit[self.failed]
        self.events = events.take(self.failed, axis=1) * weights[self.failed]
        self._first = np.searchsorted(self.slot, np.arange(len(self.times)))
        self.mass = self._per_time(self.events)

    @property
    def places(self) -> list[slice]:
        """Where each cause's coefficients lie among all."""
        ends = np.cumsum([model.size for model in self.models])
        return [slice(end - model.size, end) for model, end in zip(self.models, ends)]

    @cached_property
    def _stretches(self) -> Stretches:
        return Stretches(self.models[0], self.risk, len(self.models), self.failing)

    def at(self, coef: np.ndarray, with_information: bool = True) -> Point:
        """Evaluate the likelihood, its score and, if asked, its information."""
        profile = self.profile(self.predictors(coef))
        score = np.concatenate([model.total(own) for model, own in zip(self.models, self._residuals(profile))])
        return Point(profile.value, score, self.information(profile) if with_information else NO_INFORMATION)

    def predictors(self, coef: np.ndarray) -> np.ndarray:
        """The linear predictors, as causes by rows."""
        return np.array([model.predictor(coef[place]) for model, place in zip(self.models, self.places)])

    def profile(self, eta: np.ndarray) -> Profile:
        """The best jumps for these linear predictors, and the sums that they lead to."""
        shift = eta.max(axis=1)
        weighted = np.exp(np.maximum(eta - shift[:, None], -LOG_RANGE))
        relative = weighted.take(self.failed, axis=1)
        weighted *= self.weights
        survivors = np.array([self.surviving.total(own) for own in weighted])
        jumps = self.mass / (survivors + self._per_time(weighted.take(self.failed, axis=1)) / 2)
        jumps[:, survivors[0] == 0] *= _CERTAIN
        for steps in range(_MOST_STEPS + 1):  # Newton's method, at all times at once.
            residuals, curvature = self._last_interval(jumps, relative)
            score = self._per_time(residuals) - jumps * survivors
            inverse = self._jump_inverse(jumps * survivors, curvature)
            if steps == _MOST_STEPS or (np.abs(score) <= 1e-11 * self.mass).all():
                break
            step = np.einsum("kjl,lk->jk", inverse, score)
            jumps *= np.exp(step / np.maximum(np.abs(step).max(axis=0), 1))
        survived = weighted * np.array([self.surviving.integrate(own) for own in jumps])
        last = jumps.take(self.slot, axis=1) * relative
        total, own = last.sum(axis=0), (last * (self.events > 0)).sum(axis=0)
        value = float(self.weights[self.failed] @ np.log(-np.expm1(-total) * own / total) - survived.sum())
        return Profile(value, shift, weighted, jumps, survived, residuals, curvature, inverse)

    def information(self, profile: Profile) -> np.ndarray:
        """The information in the coefficients, less what the jumps take up."""
        cross = self._cross(profile)

        def by_row(one: int, other: int) -> np.ndarray:
            return np.asarray(self._spread(profile.curvature[one, other]) + (one == other) * profile.survived[one])

        def taken_up(stretch: Stretch) -> np.ndarray:
            own = cross(stretch)
            flat = own.reshape(*own.shape[:2], -1)
            return np.tensordot(flat, profile.jump_inverse[stretch.times] @ flat, ((0, 1), (0, 1)))

        stored = self.models[0].stored_grams(by_row, len(self.models))
        return in_terms(self.models, stored - self._stretches.add_up(taken_up))

    def scores(self, profile: Profile) -> HazardScores:
        """Each row's weighted share of the profile score. Its means are minus the log jumps' derivatives."""
        cross, causes = self._cross(profile), len(self.models)

        def means(stretch: Stretch) -> np.ndarray:
            own = cross(stretch)
            solved = profile.jump_inverse[stretch.times] @ own.reshape(*own.shape[:2], -1)
            return np.ascontiguousarray(solved.reshape(own.shape).transpose(1, 2, 0, 3))

        at_exit, rates = -self._spread(profile.last_residuals), np.eye(causes)[:, :, None] * profile.jumps
        return HazardScores(
            self.models, self._stretches, means, self._residuals(profile), at_exit, profile.weighted, rates
        )

    def through_baseline(self, profile: Profile, by_log_jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Through the jumps: each row's effect on statistics, and their derivative in the coefficients.

        `by_log_jumps` is times by causes by statistics.
        """
        directions = (profile.jump_inverse @ by_log_jumps).transpose(1, 0, 2)
        at_last = directions.take(self.slot, axis=1)
        deviations, by_coefficient = np.zeros((len(self.weights), directions.shape[2])), []
        for cause, model in enumerate(self.models):
            exposure = self.surviving.integrate(profile.jumps[cause, :, None] * directions[cause])
            exposure *= -profile.weighted[cause, :, None]
            deviations += exposure
            deviations[self.failed] += profile.last_residuals[cause, :, None] * at_last[cause]
            exposure[self.failed] -= np.einsum("li,lis->is", profile.curvature[cause], at_last)
            by_coefficient.append(model.total(exposure))
        return deviations, np.concatenate(by_coefficient)

    def _cross(self, profile: Profile) -> Callable[[Stretch], np.ndarray]:
        """For a stretch, the information between log jumps and coefficients: times by causes by causes by cells."""
        stretches, causes = self._stretches, len(self.models)
        totals = [stretches.totals(own) for own in profile.weighted]
        curvature = {(j, k): self._spread(profile.curvature[j, k]) for j in range(causes) for k in range(j + 1)}

        def cross(stretch: Stretch) -> np.ndarray:
            times = stretch.times
            found = np.empty((times.stop - times.start, causes, causes, self.models[0].design.width))
            for (j, k), by_row in curvature.items():
                found[:, j, k] = found[:, k, j] = stretches.at_exit(stretch, by_row)
            for cause, total in enumerate(totals):
                found[:, cause, cause] += profile.jumps[cause, times, None] * total(stretch)
            return found

        return cross

    def _residuals(self, profile: Profile) -> np.ndarray:
        return np.asarray(self._spread(profile.last_residuals) - profile.survived)

    def _last_interval(self, jumps: np.ndarray, relative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score and information of the failing rows' last interval, in the logs of its hazards."""
        residuals, curvature = np.empty(relative.shape), np.empty((len(jumps), *relative.shape))

        def fill(part: slice) -> None:
            events, hazards = self.events[:, part], jumps.take(self.slot[part], axis=1) * relative[:, part]
            total, weights = hazards.sum(axis=0), events.sum(axis=0)
            share, odds = hazards / total, total / -np.expm1(-total)
            # The mean and variance of the hazard that a subject met before failing.
            rest = odds * np.exp(-total)
            mean, variance = 1 - rest, 1 - odds * rest
            expected = weights * mean * share
            np.subtract(events, expected, out=residuals[:, part])
            np.multiply((-weights * variance * share)[:, None], share, out=curvature[:, :, part])
            for cause, own in enumerate(expected):
                curvature[cause, cause, part] += own

        list(thread_map(fill, slices(len(self.slot), _CACHED_ROWS)))
        return residuals, curvature

    def _jump_inverse(self, survived: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        information = self._per_time(curvature).transpose(2, 0, 1)
        # The ridge holds still the jumps that are zero or infinite.
        np.einsum("kjj->jk", information)[:] += survived + 1e-9 * np.where(self.mass > 0, self.mass, 1e9)
        return np.linalg.inv(information)

    def _per_time(self, per_failure: np.ndarray) -> np.ndarray:
        return np.add.reduceat(per_failure, self._first, axis=-1)

    def _spread(self, per_failure: np.ndarray) -> np.ndarray:
        """The failing rows' values in their places among all rows, with zeros for the others."""
        by_row = np.zeros((*per_failure.shape[:-1], len(self.weights)))
        for target, source in zip(np.atleast_2d(by_row), np.atleast_2d(per_failure)):
            target[self.failed] = source
        return by_row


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
    designs = [training.design for training in trainings]
    scalings = [Scaling.of(training.design, training.weights) for training in trainings]
    likelihood = _likelihood(Blocks.sharing(designs, scalings), trainings)
    first = likelihood.at(np.zeros(likelihood.places[-1].stop))
    estimable = [
        independent(first.information[place, place], mass.sum() or np.inf)
        for place, mass in zip(likelihood.places, likelihood.mass)
    ]
    first = first.only(np.concatenate([place.start + own for place, own in zip(likelihood.places, estimable)]))
    likelihood.models = [blocks.only(own) for blocks, own in zip(likelihood.models, estimable)]
    coef, point, _, diverging = maximise_in_few_passes(likelihood, first, limit=_LARGEST_COEFFICIENT)
    profile, inverse = likelihood.profile(likelihood.predictors(coef)), invert(point.information)
    middle = likelihood.scores(profile).squared(cluster)
    _keep_baselines(models, likelihood, profile)
    for j, (model, place) in enumerate(zip(models, likelihood.places)):
        model._keep(designs[j], scalings[j].only(estimable[j]), coef[place])
        with about_model(names[j]) if names else nullcontext():
            model._review(int(np.count_nonzero(likelihood.events[j])), diverging[place])
        model._keep_errors(inverse[place], middle, inverse[place, place] / trainings[0].weights.sum())


def fit_baselines(models: Sequence[Cox], trainings: Sequence[Training]) -> None:
    """Fit the causes' baselines to the same rows, given their coefficients."""
    no_terms = Blocks.plain(np.empty((len(trainings[0].weights), 0)))
    likelihood = _likelihood([no_terms] * len(models), trainings)
    eta = np.array([model._predictor(training.design) for model, training in zip(models, trainings)])
    _keep_baselines(models, likelihood, likelihood.profile(eta))


def grouped_deviations(
    models: Sequence[Cox],
    trainings: Sequence[Training],
    gradients: Sequence[np.ndarray],
    times: np.ndarray,
    by_log_jumps: Sequence[np.ndarray],
) -> np.ndarray:
    """As `CoxDeviations`, for the models of `fit_together`, with a gradient and jumps for each."""
    terms = Blocks.sharing([training.design for training in trainings], [model._scaling for model in models])
    likelihood = _likelihood(terms, trainings)
    profile = likelihood.profile(likelihood.predictors(np.concatenate([one._standardised_coef() for one in models])))
    place = np.searchsorted(times, likelihood.times)
    by_jump = np.stack(by_log_jumps, axis=1).take(place, axis=0, mode="clip") * (place < len(times))[:, None, None]
    deviations, indirect = likelihood.through_baseline(profile, by_jump)
    directions = invert(likelihood.information(profile)) @ (np.concatenate(gradients) + indirect)
    return np.asarray(deviations + likelihood.scores(profile).along(directions))


def _likelihood(terms: Sequence[Blocks], trainings: Sequence[Training]) -> GroupedLikelihood:
    events, weights = np.array([training.response.values > 0 for training in trainings]), trainings[0].weights
    return GroupedLikelihood(terms, trainings[0].response.stop, events, weights / weights.sum())


def _keep_baselines(models: Sequence[Cox], likelihood: GroupedLikelihood, profile: Profile) -> None:
    for model, jumps, shift in zip(models, profile.jumps, profile.shift):
        model.event_times_, model._jumps, model._shift = likelihood.times[jumps > 0], jumps[jumps > 0], float(shift)
