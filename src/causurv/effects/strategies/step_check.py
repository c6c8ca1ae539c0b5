"""Whether the step is short enough: how much of each strategy's follow-up has another treatment than it says.

Events in that time are a poor guide, because a treatment that protects prevents them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from causurv.data.shapes.panel.decisions import Panel
from causurv.effects.strategies.following import Following
from causurv.effects.strategies.rules import FREE, Rule
from causurv.errors import count, listing, warn
from causurv.inference.support import TOLERATED_BIAS

# The relative change in the hazard from treatment, or from a standard deviation of a covariate.
_PLAUSIBLE_EFFECT = 0.5


class _Misclassified(NamedTuple):
    """The `share` of the followers' time, the `bias` that it could give their risk over that risk, and how many of
    them had a course that no decision saw, if that is most of the time."""

    share: float
    bias: float
    courses: int


def review_step(panel: Panel, rules: Sequence[Rule], following: Following, relative_errors: np.ndarray) -> None:
    """Warn of the strategies whose risk such time could move by much, beside their least error over a risk."""
    if panel.changes is None or panel.changes.empty:
        return
    tolerated = TOLERATED_BIAS * relative_errors[[not (rule.says == FREE).all() for rule in rules]]
    if moved := [name for name, move in panel.moves.items() if (_PLAUSIBLE_EFFECT * move > tolerated).any()]:
        warn(
            f"Many start treatment between decisions, and their {listing(moved)} moves before the next one. The models "
            "then take a value from after the start for its cause, which can bias every strategy. Give a smaller step "
            f"than {panel.step:g}, no longer than the usual time from a start to the next measurement."
        )
    found = [_misclassified(panel, rule, departure) for rule, departure in zip(rules, following.departure)]
    excess = np.array([one.bias for one in found]) / (TOLERATED_BIAS * relative_errors)
    if not len(biased := [place for place in np.argsort(-excess) if excess[place] > 1]):
        return
    worst, name = found[biased[0]], rules[biased[0]].name
    others = f" The same holds for {listing(rules[place].name for place in biased[1:])}." if len(biased) > 1 else ""
    if worst.courses:
        warn(
            f"{count(worst.courses, 'follower')} of {name!r} had a course of treatment that fell between two decisions "
            f"and was not seen, so {worst.share:.0%} of its follow-up comes after such a course.{others} Give a "
            f"smaller step than {panel.step:g}, no longer than the shortest course; or, if one course is the "
            "treatment, code it as lasting from then on, as treatment_time= does."
        )
    else:
        warn(
            f"Treatment changes between decisions, so {worst.share:.1%} of the follow-up of {name!r} is spent on "
            f"another treatment than it says. That can bias its risk by over half a standard error.{others} Give a "
            f"smaller step than {panel.step:g}, such as {_shorter(panel.step, 2 * excess[biased[0]]):g}."
        )


def _misclassified(panel: Panel, rule: Rule, departure: np.ndarray) -> _Misclassified:
    assert panel.changes is not None and panel.exit_fraction is not None
    row, start, end, unseen = (panel.changes[name].to_numpy() for name in ("row", "start", "end", "unseen"))
    subject, subjects = panel.subject[row], len(departure)
    exit = np.bincount(panel.subject) - 1 + panel.exit_fraction
    followed = np.minimum(exit, departure)
    counts = (start < followed[subject]) & (rule.says[row] != FREE)
    subject, start, end, unseen = subject[counts], start[counts], end[counts], unseen[counts]

    course = followed.copy()
    np.minimum.at(course, subject[unseen], start[unseen])
    after_course = followed - course
    time = after_course + np.bincount(subject, (end - start) * (start < course[subject]), subjects)
    share = float(time.sum() / max(followed.sum(), 1e-300))

    has_event = np.bincount(panel.subject[panel.cause >= 0], minlength=subjects) * (exit <= departure) > 0
    ends_wrong = (after_course > 0) | (np.bincount(subject, end >= exit[subject] - 1e-9, subjects) > 0)
    events, seen = int(has_event.sum()), int((has_event & ends_wrong).sum())
    expected = share * events
    shown = abs(seen - expected) - math.sqrt(max(seen, expected))
    courses = int((after_course > 0).sum()) if after_course.sum() > time.sum() / 2 else 0
    return _Misclassified(share, max(_PLAUSIBLE_EFFECT * expected, shown) / max(events, 1), courses)


def _shorter(step: float, times: float) -> float:
    """A step that is at least so many times shorter, divides this one, and is whole or else short to write."""
    if step == round(step):
        for parts in range(math.ceil(times), min(int(step), 10 * math.ceil(times)) + 1):
            if step % parts == 0:
                return step / parts
    return step / next(size * 10**power for power in range(9) for size in (2, 4, 5, 10) if size * 10**power >= times)
