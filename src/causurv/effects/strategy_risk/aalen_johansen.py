"""The Aalen-Johansen estimator among a strategy's followers, on the exact times and with weights taken as known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from causurv.data.risk_sets import RiskSets, ratio
from causurv.data.shapes.panel.decisions import Panel
from causurv.effects.strategy_risk.exposure import Exposure
from causurv.inference.estimate import Scores


def aalen_johansen(
    panel: Panel,
    by_rule: Sequence[np.ndarray],
    staying: np.ndarray | None,
    weights: np.ndarray,
    ends: np.ndarray,
    with_deviations: bool,
) -> Scores:
    """The risks after each of `ends` steps, as causes by horizons by strategies.

    `by_rule` has the rows' weights at the end of their step. With `staying`, each row's chance of not dropping out
    within it, they grow to that through the step.
    """
    steps: list[list[_Step]] = [[] for _ in by_rule]
    for number in range(int(ends[-1])):
        rows, exposure = panel.rows(number), Exposure.of(panel, number, weights)
        for own, by_row in zip(steps, by_rule):
            own.append(_step(panel, rows, exposure, by_row[rows] * weights[panel.subject[rows]], staying))
    found = [_one_strategy(own, ends, len(weights) if with_deviations else None) for own in steps]
    deviations = [one.deviations for one in found if one.deviations is not None]
    return Scores(np.stack([one.values for one in found], axis=-1), np.stack(deviations, -1) if deviations else None)


@dataclass(frozen=True)
class _Step:
    """One step's followers, and the times of their events.

    Within the step a follower's weight is W r(u) = W - W (1 - c) (1 - d(u)), in the symbols of `exposure`. `parts` has
    each term as a factor by follower and a factor by time, so that no followers-by-times matrix is needed. `at_risk` is
    the total weight at each time, and `share` is the part of it that each of the `failed` had at its event.
    """

    subject: np.ndarray
    risk_sets: RiskSets
    parts: list[tuple[np.ndarray, np.ndarray]]
    at_risk: np.ndarray
    failed: np.ndarray
    cause: np.ndarray
    share: np.ndarray
    hazards: np.ndarray

    def deviations(self, gradient: np.ndarray) -> np.ndarray:
        """Each follower's martingale integral of `gradient`, which is times by causes by estimates."""
        expected = ratio(np.einsum("tj,tje->te", self.hazards, gradient), self.at_risk[:, None])
        found = np.zeros((len(self.subject), gradient.shape[-1]))
        for by_follower, by_time in self.parts:
            found -= by_follower[:, None] * self.risk_sets.integrate(by_time[:, None] * expected)
        found[self.failed] += self.share[:, None] * gradient[self.risk_sets.exit[self.failed] - 1, self.cause]
        return found


def _step(panel: Panel, rows: slice, exposure: Exposure, mass: np.ndarray, staying: np.ndarray | None) -> _Step:
    """The Nelson-Aalen increments within one step. `mass` is each row's W times its sampling weight."""
    own = np.flatnonzero(mass)
    mass, cause, fraction = mass[own], panel.cause[rows][own], exposure.fraction[own]
    failed = np.flatnonzero(cause >= 0)
    times, slot = np.unique(fraction[failed], return_inverse=True)
    parts = [(mass, np.ones(len(times)))]
    if staying is not None:
        for arm, (rises, d) in exposure.dropout_curves.items():
            if (to_come := 1 - d[np.searchsorted(rises, times)]).any():
                parts.append((mass * (1 - staying[rows][own]) * (panel.arm[rows][own] == arm), -to_come))
    risk_sets = RiskSets.at(times, fraction)
    at_risk = np.sum([risk_sets.total(by_follower) * by_time for by_follower, by_time in parts], axis=0)
    share = ratio(np.sum([one[failed] * by_time[slot] for one, by_time in parts], axis=0), at_risk[slot])
    hazards = np.zeros((len(times), len(panel.causes)))
    np.add.at(hazards, (slot, cause[failed]), share)
    return _Step(panel.subject[rows][own], risk_sets, parts, at_risk, failed, cause[failed], share, hazards)


def _one_strategy(steps: Sequence[_Step], ends: np.ndarray, subjects: int | None) -> Scores:
    """The risks as causes by horizons, with deviations if the number of `subjects` is given."""
    hazards = np.concatenate([step.hazards for step in steps])
    offsets, causes = np.cumsum([0, *(len(step.hazards) for step in steps)]), hazards.shape[1]
    survival = np.append(1, np.cumprod(np.maximum(1 - hazards.sum(axis=1), 0)))
    curve = np.vstack([np.zeros(causes), np.cumsum(survival[:-1, None] * hazards, axis=0)])
    risks = curve[offsets[ends]].T
    if subjects is None:
        return Scores(risks, None)
    deviations = np.zeros((subjects, causes, len(ends)))
    for number, step in enumerate(steps):
        if not len(step.hazards):
            continue
        before, after = slice(offsets[number], offsets[number + 1]), slice(offsets[number] + 1, offsets[number + 1] + 1)
        # A risk's gradient in the hazards: an event adds 1 to its own cause, and removes a survivor's later risk.
        to_come = ratio(risks - curve[after, :, None], survival[after, None, None])
        gradient = (
            (np.eye(causes)[:, :, None] - to_come[:, None]) * survival[before, None, None, None] * (ends > number)
        )
        found = step.deviations(gradient.reshape(len(gradient), causes, -1))
        deviations[step.subject] += found.reshape(-1, causes, len(ends))
    return Scores(risks, deviations)
