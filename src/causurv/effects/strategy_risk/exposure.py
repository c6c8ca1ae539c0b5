"""When within a step the events and dropouts fall, and so how long each subject was exposed to either.

A logistic model gives the odds of an event, or of dropout, over a whole step. By the fraction u of the step they
are taken to be that times a share which is the same for all who have one treatment: e(u) for events and d(u) for
dropout. Each share is the Kaplan-Meier odds by u over those by the step's end. It follows that

- a subject who drops out at u counts in the outcome regression as a survivor of weight e(u);
- a subject with an event at u counts in the dropout model as one who stayed, with the weight d(u);
- with c the chance of staying through the step, that of staying until u is c / (c + (1 - c) d(u)).

Without covariates these give the Aalen-Johansen estimate exactly. At a tied time, events come before dropout.
"""

from dataclasses import dataclass

import numpy as np

from causurv.data.risk_sets import ratio
from causurv.data.shapes.panel.decisions import Panel


@dataclass(frozen=True)
class Exposure:
    """Arrays with an entry for each row of one step.

    `fraction` is how much of the step the subject was followed for, and `seen` marks those who did not drop out.
    `to_events` are the weights of the outcome regression, `to_dropout` is d at the subject's exit, and `overlap` is
    the integral of e over d up to then. `dropout_curves` has, by treatment, the fractions at which d rises and its
    values before the first and after each.
    """

    fraction: np.ndarray
    seen: np.ndarray
    to_events: np.ndarray
    to_dropout: np.ndarray
    overlap: np.ndarray
    dropout_curves: dict[int, tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of(cls, panel: Panel, step: int, weights: np.ndarray) -> "Exposure":
        """`weights` are the subjects'."""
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
        overlap = np.append(0, np.cumsum(e * np.diff(d)))

        reached = slot + ~is_event
        self.to_dropout[ending] = d[reached]
        self.overlap[ending], self.overlap[survivors] = overlap[reached], overlap[-1]
        self.to_events[ending[~is_event]] = e[slot[~is_event]]
        failed = ending[is_event]
        self.to_events[failed] = _cause_weights(cause[failed], mass[failed], staying[slot[is_event]])
        self.dropout_curves[treatment] = times, d

    @property
    def in_dropout_model(self) -> np.ndarray:
        """The rows' weights there: d at the exit of those who were seen, and 1 for those who dropped out."""
        return np.where(self.seen, self.to_dropout, 1.0)

    def dropout_share(self, treatment: int, times: np.ndarray) -> np.ndarray:
        """d just before each of these fractions of the step."""
        if treatment not in self.dropout_curves:
            return np.ones(len(times))
        rises, values = self.dropout_curves[treatment]
        return np.asarray(values[np.searchsorted(rises, times)])

    def at_exit(self, staying: np.ndarray | float) -> np.ndarray:
        """Each row's weight at its exit over that at the step's end, given its chance of `staying` until then."""
        return np.asarray(1 - (1 - staying) * (1 - self.to_dropout))

    def augmentation(self, staying: np.ndarray | float) -> np.ndarray:
        """The integral of e(u) over the dropout's martingale, with the weights at u over that at the step's end.

        Its mean is zero if the dropout model is right, and it makes up for a wrong one if the outcome model is.
        """
        return np.asarray(~self.seen * self.to_events * self.at_exit(staying) - (1 - staying) * self.overlap)


def _share_of_odds(survival: np.ndarray) -> np.ndarray:
    """The odds of failure by each time over those by the last."""
    return np.where(survival > 0, ratio((1 - survival) * survival[-1], survival * (1 - survival[-1])), 1.0)


def _cause_weights(cause: np.ndarray, mass: np.ndarray, staying: np.ndarray) -> np.ndarray:
    """Dropout hides more of a cause that comes late in the step. These weights restore its share of the events."""
    seen, restored = np.bincount(cause, mass), np.bincount(cause, ratio(mass, staying))
    return np.asarray(ratio(restored * seen.sum(), seen * restored.sum())[cause])
