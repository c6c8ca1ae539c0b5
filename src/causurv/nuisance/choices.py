"""From keywords to learners and folds, and what is said of those choices."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from causurv.data.shapes.sample import Baseline, Sample
from causurv.errors import InputError
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.presets import overfits
from causurv.remarks import note, warn

T = TypeVar("T")


def chosen_learner(given: object, default: Learner, seed: int) -> Learner:
    """A seeded copy of the learner that was given, or of `default` for a formula or for None."""
    return adapters.fresh(default if given is None or isinstance(given, str) else given, seed)


def fold_count(
    asked: int | None,
    sample: Sample,
    learners: Iterable[Learner | None],
    exempt: Callable[[Learner | None], bool] = lambda _: False,
) -> int:
    """The number of folds. Warns of flexible learners without any, except for those `exempt`."""
    flexible = [learner for learner in learners if overfits(learner)]
    units = len(sample) if sample.cluster is None else int(sample.cluster.max()) + 1
    folds = asked or (min(10, units) if flexible else 1)
    if folds == 1 and not all(map(exempt, flexible)):
        warn(
            "no_cross_fitting",
            "Flexible learners without cross-fitting overfit, so the intervals are likely too narrow. "
            "Leave out folds= to use 10 folds.",
        )
    return int(folds)


def note_unused_features(baseline: Baseline, role: str) -> None:
    """Say that a formula replaces the features as well as the covariates."""
    if role in baseline.formulas and baseline.features is not None:
        note("features_unused", f"{role} is a formula, so that model does not use the features.", keyword=role)


def per_fold(models: Sequence[T]) -> T | list[T]:
    """A model, or a list of them if it was cross-fitted."""
    return models[0] if len(models) == 1 else list(models)


def require_every_arm(arm: np.ndarray, weights: np.ndarray) -> None:
    """Refuse a fold or a resample that has lost an arm."""
    if not np.bincount(arm, weights).all():
        raise InputError("An arm is too small to be in every fold or resample. Use folds=1 and more subjects.")
