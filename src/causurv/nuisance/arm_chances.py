"""Turn a learner of probabilities into a model of the chance of each arm."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from causurv.data.columns.coding import Arms
from causurv.data.design.matrix import Design
from causurv.inference.cross_fitting import Split, fit_folds
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.logistic import Logistic
from causurv.learners.multinomial import Multinomial
from causurv.learners.presets import describe, is_parametric
from causurv.learners.training import Response

_NAME = "The treatment model"
_LEAST = 1e-12  # Keeps a subject's chances defined where every part predicts zero.


@dataclass(frozen=True)
class BinaryParts:
    """A two-class fit for each arm: against the arm `base`, which has none, or else against all other arms."""

    parts: dict[int, Learner]
    base: int | None

    def chances(self, design: Design) -> np.ndarray:
        """Subjects by arms. Each row sums to one."""
        if self.base is None:
            alone = np.column_stack([adapters.probability(part, design) for part in self.parts.values()])
            alone = np.maximum(alone, _LEAST)
            return np.asarray(alone / alone.sum(axis=1, keepdims=True))
        logits = np.zeros((len(design), len(self.parts) + 1))
        for arm, part in self.parts.items():
            assert isinstance(part, Logistic)
            logits[:, arm] = part.decision_function(design)
        return np.asarray(special.softmax(logits, axis=1))


ArmFit: TypeAlias = Learner | BinaryParts


def fit_arms(
    learner: Learner,
    design: Design,
    arm: np.ndarray,
    arms: Arms,
    weights: np.ndarray,
    split: Split,
    cluster: np.ndarray | None,
) -> list[ArmFit]:
    """One fit for each fold."""
    if arms.count > 2 and is_parametric(learner):
        learner = Multinomial(arms.labels)
    if arms.count == 2 or isinstance(learner, Multinomial) or adapters.is_multiclass(learner):
        return list(fit_folds(learner, design, Response(arm.astype(float)), weights, split, cluster, _NAME))
    # Within any two arms a multinomial logit is a binary one. The largest arm is the most precise to compare with.
    base = int(np.bincount(arm, weights).argmax()) if isinstance(learner, Logistic) else None
    by_arm = {}
    for place in range(arms.count):
        if place != base:
            own = weights if base is None else weights * np.isin(arm, (place, base))
            response, name = Response((arm == place).astype(float)), f"{_NAME} of {arms.describe(place)}"
            by_arm[place] = fit_folds(learner, design, response, own, split, cluster, name)
    return [BinaryParts({place: fits[fold] for place, fits in by_arm.items()}, base) for fold in range(split.count)]


def predict_arms(fitted: ArmFit, design: Design, count: int) -> np.ndarray:
    """The chance of each of `count` arms, as subjects by arms."""
    if isinstance(fitted, BinaryParts):
        return fitted.chances(design)
    if isinstance(fitted, Multinomial):
        return fitted.predict_proba(design)
    if count > 2:
        return adapters.class_probabilities(fitted, design, count)
    treated = adapters.probability(fitted, design)
    return np.column_stack([1 - treated, treated])


def describe_arms(learner: Learner, count: int) -> str:
    """What `fit_arms` fits, for the methods paragraph."""
    name = describe(learner)
    if count > 2 and is_parametric(learner):
        return f"multinomial {name}"
    if count == 2 or adapters.is_multiclass(learner):
        return name
    if isinstance(learner, Logistic):
        return f"multinomial {name} (each arm fitted against the largest)"
    return f"{name} (each arm fitted against the rest, and the probabilities scaled to sum to one)"
