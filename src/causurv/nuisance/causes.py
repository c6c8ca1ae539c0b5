"""Fit the outcome models. On grouped times the causes share one likelihood, since they compete within an interval."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from causurv.inference.cross_fitting import Split
from causurv.input_types import Learner
from causurv.learners.grouped import RIVAL, GroupedCox, fit_baselines, fit_together
from causurv.learners.presets import is_parametric
from causurv.nuisance.choices import require_every_arm
from causurv.nuisance.hazards import FittedHazard, HazardModel


def fit_causes(models: Sequence[HazardModel], weights: np.ndarray, split: Split) -> list[FittedHazard]:
    """A fit of each cause's model."""
    first = models[0]
    if len(models) == 1 or not first.is_grouped:
        return [model.fit(weights, split) for model in models]
    free = is_parametric(first.learner)
    fitted = [_blank(model, split) if free else _penalised(model, models, weights, split) for model in models]
    for fold in range(split.count):
        require_every_arm(first.arm, split.training(fold, weights))
        for arm in range(first.design.arms.count if first.per_arm else 1):
            learners = [one.cox(fold, arm) for one in fitted]
            trainings = [one.training(fold, arm, weights) for one in fitted]
            if free:
                cluster = trainings[0].codes(first.cluster, "cluster")
                fit_together(learners, trainings, cluster, [model.name for model in models])
            else:
                fit_baselines(learners, trainings)
    return fitted


def _blank(model: HazardModel, split: Split) -> FittedHazard:
    by_arm: tuple[list[Learner], ...] = tuple(
        [GroupedCox() for _ in range(split.count)] for _ in range(model.design.arms.count)
    )
    return FittedHazard(model, split, by_arm if model.per_arm else by_arm[:1] * len(by_arm))


def _penalised(model: HazardModel, models: Sequence[HazardModel], weights: np.ndarray, split: Split) -> FittedHazard:
    """One cause's coefficients, chosen with the other causes' failures marked."""
    others = sum(other.response.values for other in models if other is not model)
    marked = replace(model.response, values=model.response.values + RIVAL * others)
    return replace(replace(model, response=marked).fit(weights, split), model=model)
