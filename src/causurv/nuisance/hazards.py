"""The models of each cause's hazard and of censoring."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from causurv.data.design.matrix import Design
from causurv.data.design.packed import PackedDesign
from causurv.inference.cross_fitting import Split, fit_folds
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.linear.base import LinearLearner
from causurv.learners.linear.cox import (
    Cox,
    CoxDeviations,
    StratifiedCox,
    baseline_increments,
    coefficient_gradient,
    relative_hazard,
)
from causurv.learners.linear.grouped_times import RIVAL, GroupedCox, fit_baselines, fit_together, grouped_deviations
from causurv.learners.presets import is_parametric
from causurv.learners.sklearn_api import clone
from causurv.learners.training import Response, Training
from causurv.nuisance.arm_design import ArmDesign
from causurv.nuisance.choices import per_fold, require_every_arm

CENSORING_MODEL = "The censoring model"


@dataclass(frozen=True)
class HazardModel:
    """A hazard learner with its data. If `per_arm`, it is fitted in each arm."""

    name: str
    learner: Learner
    design: ArmDesign
    response: Response
    arm: np.ndarray
    cluster: np.ndarray | None
    per_arm: bool

    @property
    def is_grouped(self) -> bool:
        """Whether the chance of failing at a time is 1 - exp(-increment), rather than the increment."""
        return isinstance(self.learner, GroupedCox)

    def with_free_treatment(self) -> "HazardModel":
        """This model with the treatment unpenalised, unless the user has said what is."""
        learner, design = self.learner, self.design
        if not isinstance(learner, LinearLearner) or learner.penalty is None or learner.unpenalized is not None:
            return self
        unpenalised = [c for c in design.treatment_columns() if design.added or len(design.encoder.sources[c]) == 1]
        return replace(self, learner=clone(learner).set_params(unpenalized=unpenalised))

    def fit(self, weights: np.ndarray, split: Split) -> "FittedHazard":
        """Fit a model for each fold."""
        design = self.design.observed(self.arm)

        def fit(own: np.ndarray) -> list[Learner]:
            return fit_folds(self.learner, design, self.response, own, split, self.cluster, self.name)

        if not self.per_arm:
            return FittedHazard(self, split, (fit(weights),) * self.design.arms.count)
        for fold in range(split.count):
            require_every_arm(self.arm, split.training(fold, weights))
        return FittedHazard(
            self, split, tuple(fit(weights * (self.arm == arm)) for arm in range(self.design.arms.count))
        )


@dataclass(frozen=True)
class FittedHazard:
    """`fits[arm][fold]` predicts that fold's subjects under that arm."""

    model: HazardModel
    split: Split
    fits: tuple[list[Learner], ...]

    @property
    def is_proportional(self) -> bool:
        """Whether all subjects' increments are multiples of one baseline."""
        return all(isinstance(fitted, Cox) for fits in self.fits for fitted in fits)

    def increments(self, fold: int, arm: int, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A block of subjects' chances of failing at each time if at risk, as rows by times."""
        found = adapters.increments(self.fits[arm][fold], self.model.design.under(arm, rows), times)
        return -np.expm1(-found) if self.model.is_grouped else found

    def cox(self, fold: int, arm: int) -> Cox:
        """One fit of a proportional model."""
        fitted = self.fits[arm][fold]
        assert isinstance(fitted, Cox)
        return fitted

    def gradient(self, fold: int, arm: int, rows: np.ndarray, by_log_relative: np.ndarray) -> np.ndarray:
        """Turn derivatives in some subjects' log relative hazards into derivatives in that fit's coefficients."""
        return coefficient_gradient(self.cox(fold, arm), self.model.design.under(arm, rows), by_log_relative)

    def factors(self, fold: int, arm: int, rows: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The baseline increments that these subjects share and their relative hazards, or None if they share none."""
        fitted = self.fits[arm][fold]
        if isinstance(fitted, StratifiedCox):
            return fitted.factors(self.model.design.under(arm, rows), times)
        if isinstance(fitted, Cox):
            return baseline_increments(fitted, times), relative_hazard(fitted, self.model.design.under(arm, rows))
        return None

    def deviations(
        self, fold: int, arm: int, weights: np.ndarray, gradient: np.ndarray, times: np.ndarray, by_log_jump: np.ndarray
    ) -> np.ndarray:
        """`hazard_deviations` for a model that was fitted on its own."""
        return hazard_deviations([self], fold, arm, weights, [gradient], times, [by_log_jump])

    def for_users(self) -> object:
        """The entry of `result.models`."""
        if self.model.per_arm:
            arms = self.model.design.arms
            return dict(zip(("control", "treated") if arms.count == 2 else arms.labels, map(per_fold, self.fits)))
        return per_fold(self.fits[0])


def shared_strata(fitted: Sequence[FittedHazard]) -> np.ndarray | None:
    """A number that subjects share if they have the same baselines under every arm.

    None if no model has strata, or if one has no baselines.
    """
    if not all(isinstance(one.model.learner, Cox | StratifiedCox) for one in fitted):
        return None
    indicators = [
        PackedDesign.of(design, np.array(one.model.design.encoder.strata))
        for one in fitted
        if isinstance(one.model.learner, StratifiedCox)
        for design in one.model.design.by_arm
    ]
    return reduce(PackedDesign.beside, indicators).patterns()[0] if indicators else None


def hazard_deviations(
    fitted: Sequence[FittedHazard],
    fold: int,
    arm: int,
    weights: np.ndarray,
    gradients: Sequence[np.ndarray],
    times: np.ndarray,
    by_log_jumps: Sequence[np.ndarray],
) -> np.ndarray:
    """What fitting unpenalised Cox models, of all causes or of censoring, adds to the subjects' deviations.

    For each model, `gradients` has the estimates' derivatives in its coefficients, and `by_log_jumps` those in the
    logarithm of its baseline hazard's jump at each of `times`.
    """
    models = [one.cox(fold, arm) for one in fitted]
    trainings = _trainings(fitted, fold, arm, weights)
    deviations = np.zeros((len(weights), by_log_jumps[0].shape[1]))
    if fitted[0].model.is_grouped:
        deviations[trainings[0].rows] = grouped_deviations(models, trainings, gradients, times, by_log_jumps)
        return deviations
    for model, training, gradient, by_log_jump in zip(models, trainings, gradients, by_log_jumps):
        deviations[training.rows] += CoxDeviations(model, training)(gradient, times, by_log_jump)
    return deviations


def censoring_response(time: np.ndarray, failed: np.ndarray) -> Response:
    """Dropout as the event. Events come first at a tied time, and the last time is the study's end."""
    return Response(~failed & (time < time.max()), np.nextafter(time, -np.inf, out=time.astype(float), where=failed))


def fit_causes(models: Sequence[HazardModel], weights: np.ndarray, split: Split) -> list[FittedHazard]:
    """A fit of each cause's model. On grouped times the causes share one likelihood, and are fitted together."""
    first = models[0]
    if len(models) == 1 or not first.is_grouped:
        return [model.fit(weights, split) for model in models]
    unpenalised = is_parametric(first.learner)
    fitted = [_unfitted(model, split) if unpenalised else _penalised(model, models, weights, split) for model in models]
    for fold in range(split.count):
        require_every_arm(first.arm, split.training(fold, weights))
        for arm in range(first.design.arms.count if first.per_arm else 1):
            learners = [one.cox(fold, arm) for one in fitted]
            trainings = _trainings(fitted, fold, arm, weights)
            if unpenalised:
                cluster = trainings[0].codes(first.cluster, "cluster")
                fit_together(learners, trainings, cluster, [model.name for model in models])
            else:
                fit_baselines(learners, trainings)
    return fitted


def _trainings(fitted: Sequence[FittedHazard], fold: int, arm: int, weights: np.ndarray) -> list[Training]:
    """What each model's `fits[arm][fold]` is fitted to. Models with the same terms and rows share their design."""
    trainings, designs = [], dict[tuple[int, bool], Design]()
    for one in fitted:
        model, key = one.model, (id(one.model.design), one.model.per_arm)
        own = one.split.training(fold, weights) * (model.arm == arm if model.per_arm else 1)
        training = Training.of(None if key in designs else model.design.observed(model.arm), model.response, own)
        trainings.append(replace(training, design=designs.setdefault(key, training.design)))
    return trainings


def _unfitted(model: HazardModel, split: Split) -> FittedHazard:
    by_arm: tuple[list[Learner], ...] = tuple(
        [GroupedCox() for _ in range(split.count)] for _ in range(model.design.arms.count)
    )
    return FittedHazard(model, split, by_arm if model.per_arm else by_arm[:1] * len(by_arm))


def _penalised(model: HazardModel, models: Sequence[HazardModel], weights: np.ndarray, split: Split) -> FittedHazard:
    """One cause's coefficients, chosen with the other causes' failures marked."""
    others = sum(other.response.values for other in models if other is not model)
    marked = replace(model.response, values=model.response.values + RIVAL * others)
    return replace(replace(model, response=marked).fit(weights, split), model=model)
