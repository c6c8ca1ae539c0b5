"""The Aalen-Johansen estimator among a strategy's followers, with weights that are taken as known."""

from collections.abc import Iterable

import numpy as np

from causurv.data.panel import Panel
from causurv.inference.estimate import Scores


def aalen_johansen(
    panel: Panel, by_rule: Iterable[np.ndarray], weights: np.ndarray, ends: np.ndarray, with_deviations: bool
) -> Scores:
    """The risks after each of `ends` steps, as causes by horizons by strategies. `by_rule` has the rows' weights."""
    found = [_one_strategy(panel, own, weights, ends, with_deviations) for own in by_rule]
    deviations = [one.deviations for one in found if one.deviations is not None]
    return Scores(np.stack([one.values for one in found], axis=-1), np.stack(deviations, -1) if deviations else None)


def _one_strategy(
    panel: Panel, by_row: np.ndarray, weights: np.ndarray, ends: np.ndarray, with_deviations: bool
) -> Scores:
    causes, steps = len(panel.causes), int(ends[-1])

    def followers(step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their subjects, their shares of the step's weight, and 0 for no event or else the cause from 1."""
        rows = panel.rows(step)
        mass = by_row[rows] * weights[panel.subject[rows]]
        own = np.flatnonzero(mass)
        return panel.subject[rows][own], mass[own] / (mass.sum() or 1), panel.cause[rows][own] + 1

    hazards = np.zeros((steps, causes))
    for step in range(steps):
        _, share, fate = followers(step)
        hazards[step] = np.bincount(fate, share, causes + 1)[1:]
    surviving = np.maximum(1 - hazards.sum(axis=1), 0)
    reaching = np.append(1, np.cumprod(surviving))
    risk = np.zeros((causes, len(ends)))  # From the present step on, for those who reach it.
    deviations = np.zeros((len(weights), causes, len(ends))) if with_deviations else None
    for step in reversed(range(steps)):
        counts = ends > step
        by_fate = np.concatenate([risk[None], np.eye(causes)[:, :, None] * counts])
        risk = hazards[step, :, None] * counts + surviving[step] * risk
        if deviations is not None:
            subject, share, fate = followers(step)
            deviations[subject] += (reaching[step] * share)[:, None, None] * (by_fate - risk)[fate]
    return Scores(risk, deviations)
