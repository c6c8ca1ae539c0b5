"""How long within a step each subject was exposed to an event, and to dropout.

The models give the chance of an event, and of dropout, over a whole step. But a subject who drops out part of the way
through was seen to survive only that part, and one who has an event could have dropped out only before it. To leave
out the dropouts and keep all of the events would inflate every risk.

So the odds of an event by the fraction u of the step are taken to be e(u) times those over the whole step, and the
odds of dropout d(u) times theirs. Both e and d rise from 0 to 1, and depend on the treatment but not the covariates.
Each is estimated as the Kaplan-Meier odds by u over those by the step's end. It follows that

- a subject who drops out at u counts in the outcome regression as a survivor, with the weight e(u);
- a subject with an event at u counts in the dropout model as one who stayed, with the weight d(u);
- if c is the chance of staying through the step, that of staying until u is c / r(u), with r(u) = c + (1 - c) d(u).
  So a subject's inverse probability weight at u is r(u) times that at the step's end.

Without covariates these give the Aalen-Johansen estimate exactly. At a tied time, events come before dropout.
"""

from dataclasses import dataclass

import numpy as np

from causurv.data.risk_sets import ratio
from causurv.data.shapes.panel.decisions import Panel


@dataclass(frozen=True)
class Exposure:
    """One step's rows.

    Attributes:
        fraction: How much of the step the subject was followed for, which is u at its exit.
        seen: Whether it did not drop out within the step.
        outcome_weight: Its weight in the outcome regression.
        d_at_exit: d(u) at its exit.
        e_integral: The integral of e(u) dd(u) up to its exit.
        dropout_curves: By treatment, the u at which d may rise, and d before the first of them and after each.
    """

    fraction: np.ndarray
    seen: np.ndarray
    outcome_weight: np.ndarray
    d_at_exit: np.ndarray
    e_integral: np.ndarray
    dropout_curves: dict[int, tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of(cls, panel: Panel, step: int, weights: np.ndarray) -> "Exposure":
        """Estimate e and d for each treatment under which some drop out. `weights` are the subjects'."""
        rows, fraction = panel.rows(step), panel.fractions(step)
        arm, cause, left = panel.arm[rows], panel.cause[rows], panel.left_within[rows]
        found = cls(fraction, ~left, 1.0 - left, np.ones(len(arm)), np.zeros(len(arm)), {})
        if not left.any():
            return found
        mass = weights[panel.subject[rows]]
        for treatment in np.unique(arm[left & (mass > 0)]).tolist():
            found._fill(treatment, np.flatnonzero(arm == treatment), cause, mass)
        return found

    def _fill(self, treatment: int, members: np.ndarray, cause: np.ndarray, mass: np.ndarray) -> None:
        """Enter the values of the `members`, who have one treatment and of whom some drop out."""
        ends = (cause[members] >= 0) | ~self.seen[members]
        ending, survivors = members[ends], members[~ends]
        times, slot = np.unique(self.fraction[ending], return_inverse=True)
        is_event = self.seen[ending]
        events, dropouts = (np.bincount(slot, mass[ending] * own, len(times)) for own in (is_event, ~is_event))
        later = np.append((events + dropouts)[:0:-1].cumsum()[::-1], 0) + mass[survivors].sum()
        event_free = np.cumprod(1 - ratio(events, events + dropouts + later))
        staying = np.append(1, np.cumprod(1 - ratio(dropouts, dropouts + later)))
        e, d = _share_of_odds(event_free), _share_of_odds(staying)
        e_integral = np.append(0, np.cumsum(e * np.diff(d)))

        reached = slot + ~is_event
        self.d_at_exit[ending] = d[reached]
        self.e_integral[ending], self.e_integral[survivors] = e_integral[reached], e_integral[-1]
        self.outcome_weight[ending[~is_event]] = e[slot[~is_event]]
        failed = ending[is_event]
        self.outcome_weight[failed] = _cause_weights(cause[failed], mass[failed], staying[slot[is_event]])
        self.dropout_curves[treatment] = times, d

    @property
    def dropout_weight(self) -> np.ndarray:
        """Each row's weight in the dropout model: d at its exit, or 1 if it dropped out."""
        return np.where(self.seen, self.d_at_exit, 1.0)

    def at_exit(self, staying: np.ndarray | float) -> np.ndarray:
        """r(u) at each row's exit, given its chance c of `staying` through the step."""
        return np.asarray(1 - (1 - staying) * (1 - self.d_at_exit))

    def augmentation(self, staying: np.ndarray | float) -> np.ndarray:
        """Each row's integral of e(u) r(u) against its martingale of dropout.

        That is e r at its dropout, if it has one, less what was expected up to its exit. The mean is zero if the
        dropout model is right. With it the TMLE can make up for a wrong dropout model, if the outcome model is right.
        """
        return np.asarray(~self.seen * self.outcome_weight * self.at_exit(staying) - (1 - staying) * self.e_integral)


def _share_of_odds(survival: np.ndarray) -> np.ndarray:
    """The odds of failure by each time over those by the last."""
    return np.where(survival > 0, ratio((1 - survival) * survival[-1], survival * (1 - survival[-1])), 1.0)


def _cause_weights(cause: np.ndarray, mass: np.ndarray, staying: np.ndarray) -> np.ndarray:
    """Dropout hides more of a cause that comes late in the step. These weights restore its share of the events."""
    seen, restored = np.bincount(cause, mass), np.bincount(cause, ratio(mass, staying))
    return np.asarray(ratio(restored * seen.sum(), seen * restored.sum())[cause])
