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
        exposure = Exposure.of(panel, number, weights)
        for own, by_row in zip(steps, by_rule):
            own.append(_Step.of(panel, number, exposure, by_row, staying, weights))
    found = [_one_strategy(own, ends, len(weights) if with_deviations else None) for own in steps]
    deviations = [one.deviations for one in found if one.deviations is not None]
    return Scores(np.stack([one.values for one in found], axis=-1), np.stack(deviations, -1) if deviations else None)


@dataclass(frozen=True)
class _Step:
    """One step's followers, and the times of their events.

    A follower's weight at a time is the sum over `parts` of its value in the part times the part's value at that time.
    `failed` are the followers with an event, and `share` is their share of the weight then at risk.
    """

    subject: np.ndarray
    risk_sets: RiskSets
    parts: list[tuple[np.ndarray, np.ndarray]]
    at_risk: np.ndarray
    failed: np.ndarray
    cause: np.ndarray
    share: np.ndarray
    hazards: np.ndarray

    @classmethod
    def of(
        cls,
        panel: Panel,
        number: int,
        exposure: Exposure,
        by_row: np.ndarray,
        staying: np.ndarray | None,
        weights: np.ndarray,
    ) -> "_Step":
        rows = panel.rows(number)
        mass = by_row[rows] * weights[panel.subject[rows]]
        own = np.flatnonzero(mass)
        mass, cause, fraction = mass[own], panel.cause[rows][own], exposure.fraction[own]
        failed = np.flatnonzero(cause >= 0)
        times, slot = np.unique(fraction[failed], return_inverse=True)
        parts = [(mass, np.ones(len(times)))]
        if staying is not None:
            for arm in exposure.dropout_curves:
                if (to_come := 1 - exposure.dropout_share(arm, times)).any():
                    parts.append((mass * (1 - staying[rows][own]) * (panel.arm[rows][own] == arm), -to_come))
        risk_sets = RiskSets.at(times, fraction)
        at_risk = np.sum([risk_sets.total(by_follower) * by_time for by_follower, by_time in parts], axis=0)
        share = ratio(np.sum([one[failed] * by_time[slot] for one, by_time in parts], axis=0), at_risk[slot])
        hazards = np.zeros((len(times), len(panel.causes)))
        np.add.at(hazards, (slot, cause[failed]), share)
        return cls(panel.subject[rows][own], risk_sets, parts, at_risk, failed, cause[failed], share, hazards)

    def deviations(self, payoffs: np.ndarray) -> np.ndarray:
        """Each follower's martingale integral of `payoffs`, which are times by the events' causes by estimates."""
        expected = ratio(np.einsum("tj,tje->te", self.hazards, payoffs), self.at_risk[:, None])
        found = np.zeros((len(self.subject), payoffs.shape[-1]))
        for by_follower, by_time in self.parts:
            found -= by_follower[:, None] * self.risk_sets.integrate(by_time[:, None] * expected)
        found[self.failed] += self.share[:, None] * payoffs[self.risk_sets.exit[self.failed] - 1, self.cause]
        return found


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
        # An event gains its own cause, and loses the risk that a survivor of that time still runs.
        to_come = ratio(risks - curve[after, :, None], survival[after, None, None])
        payoffs = (np.eye(causes)[:, :, None] - to_come[:, None]) * survival[before, None, None, None] * (ends > number)
        found = step.deviations(payoffs.reshape(len(payoffs), causes, -1))
        deviations[step.subject] += found.reshape(-1, causes, len(ends))
    return Scores(risks, deviations)
