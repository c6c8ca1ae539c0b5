"""Fit a learner once for each fold that it will predict."""

from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from causurv.data.design.matrix import Design
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.folds import assign_folds
from causurv.learners.linear.base import LinearLearner
from causurv.learners.linear.cox import NelsonAalen
from causurv.learners.presets import overfits
from causurv.learners.stack import Stack
from causurv.learners.training import Response
from causurv.remarks import about_model
from causurv.runtime.progress import stage
from causurv.runtime.tasks import run_tasks

L = TypeVar("L", bound=Learner)


@dataclass(frozen=True)
class Split:
    """A fold for each subject. With one fold, everyone is used both to fit and to predict."""

    fold: np.ndarray
    count: int

    @classmethod
    def whole(cls, subjects: int) -> "Split":
        """No cross-fitting."""
        return cls(np.zeros(subjects, dtype=np.int64), 1)

    @classmethod
    def random(cls, strata: np.ndarray, cluster: np.ndarray | None, folds: int, seed: int, repeat: int) -> "Split":
        """The folds of one repeat."""
        if folds == 1:
            return cls.whole(len(strata))
        return cls(assign_folds(strata, cluster, folds, np.random.default_rng([seed, 1, repeat])), folds)

    def rows(self, fold: int) -> np.ndarray:
        """The subjects that a fold's models predict."""
        return np.flatnonzero(self.fold == fold)

    def training(self, fold: int, weights: np.ndarray) -> np.ndarray:
        """The weights that a fold's models are fitted with."""
        return weights if self.count == 1 else weights * (self.fold != fold)


def fit_folds(
    learner: L | None,
    design: Design,
    response: Response,
    weights: np.ndarray,
    split: Split,
    cluster: np.ndarray | None,
    name: str,
) -> list[L | NelsonAalen]:
    """`fit_without_each_fold`, with `name` at the head of its warnings and errors."""
    assert learner is not None, "A model that is known has nothing to fit."
    with about_model(name):
        return fit_without_each_fold(learner, design, response, weights, split, cluster, name)


def fit_without_each_fold(
    learner: L,
    design: Design,
    response: Response,
    weights: np.ndarray,
    split: Split,
    cluster: np.ndarray | None,
    name: str,
) -> list[L | NelsonAalen]:
    """One fitted copy of `learner` for each fold. `name` heads its progress bar.

    A hazard is fitted by `NelsonAalen` instead where the training rows have no events.
    """
    if isinstance(learner, LinearLearner | Stack):  # These can tune themselves on the folds that are given.
        shared = learner._fit_each_fold(design, response, weights, split.fold)
        if shared:
            return list(shared)
    task = partial(_fit_one, learner, design, response, weights, split, cluster)
    if split.count == 1 and not overfits(learner):
        with stage(name):
            return [task(0)]
    prefer = "threads" if overfits(learner) or len(design) > 5000 else None
    return list(run_tasks(task, range(split.count), name, prefer=prefer))


def _fit_one(
    learner: L,
    design: Design,
    response: Response,
    weights: np.ndarray,
    split: Split,
    cluster: np.ndarray | None,
    fold: int,
) -> L | NelsonAalen:
    weights = split.training(fold, weights)
    if response.time is not None and not (weights * response.values).any():
        # No events, no hazard; most learners would refuse.
        return adapters.fit(NelsonAalen(), design, response, weights, cluster)
    return adapters.fit(learner, design, response, weights, cluster)
