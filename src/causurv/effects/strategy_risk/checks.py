"""What is refused before a fit, and what is said after it: of the followers, the events and the length of the step.

The checks of the weights themselves are in `weight_checks`.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from causurv.counts import Count, Derived
from causurv.data.columns.coding import Arms
from causurv.data.shapes.horizons import check_influence_size
from causurv.data.shapes.panel.decisions import Panel
from causurv.effects.strategy_risk.estimator import StrategyEstimator
from causurv.effects.strategy_risk.followers import Followers, baseline_frame
from causurv.effects.strategy_risk.strategies import FREE, Rule
from causurv.effects.strategy_risk.weight_checks import review_weights
from causurv.effects.strategy_risk.weights import StrategyWeights
from causurv.errors import InputError, listing
from causurv.inference.estimate import contrast_terms
from causurv.inference.support import TOLERATED_BIAS, Support, warn_of_no_events
from causurv.nuisance.bounds import report_trimming
from causurv.nuisance.censoring_checks import review_closure
from causurv.remarks import note, warn
from causurv.results.horizons import note_ratios

# Followers are too few if worth under 10 after weighting, or under 50 and a tenth of their number.
_FEWEST, _FEW, _LEAST_SHARE = 10, 50, 0.1
_MANY_LEAVE = 0.1
# The relative change in the hazard from treatment, or from a standard deviation of a covariate.
_PLAUSIBLE_EFFECT = 0.5


class _Misclassified(NamedTuple):
    """The followers' time on another treatment than the strategy gives, because of changes between decisions.

    It is this `share` of their time, and could move their risk by this relative `bias`. If most of it comes after
    courses of treatment that no decision saw, `courses` counts the followers who had one.
    """

    share: float
    bias: float
    courses: int


def check_strategies(panel: Panel, rules: Sequence[Rule], unweighted: Followers, estimates: int) -> None:
    """Refuse a strategy that nobody follows, or too many `estimates` of each cause and term. Note identical ones."""
    for rule, subjects in zip(rules, unweighted.subjects[0]):
        if subjects == 0:
            raise InputError(
                f"Nobody follows the strategy {rule.name!r}: at time 0 no subject has the treatment that it gives. "
                "Leave it out of strategies, or allow time to start, as start_by(t) does."
            )
    check_influence_size(len(panel.sample), len(contrast_terms(len(rules))) * len(panel.causes) * estimates)
    for first, second in combinations(rules, 2):
        if np.array_equal(first.assigned, second.assigned):
            note(
                "identical_strategies",
                f"The strategies {first.name!r} and {second.name!r} say the same at every decision in these data.",
                strategy=second.name,
                against=first.name,
            )


def review_fit(estimator: StrategyEstimator, fits: StrategyWeights, weighted: Followers) -> None:
    """Warn of strategies with too few followers, of dropout that the models cannot follow, and of doubtful weights."""
    panel, rules = estimator.panel, estimator.rules
    _review_followers(panel, rules, weighted)
    if estimator.learners:
        review_closure(baseline_frame(panel), panel.followed, panel.ended >= 0, estimator.horizons[-1])
    if fits.chances is not None:
        review_weights(panel, rules, weighted, fits)
    _review_leaving(panel)
    _review_bounds(fits, estimator.trim)


def review_estimates(
    table: pd.DataFrame, estimator: StrategyEstimator, arms: Arms, unweighted: Followers, support: Support
) -> None:
    """Warn of each cause that no follower of a strategy has had, and of a step that is too long."""
    panel = estimator.panel
    for cause, events in zip(panel.causes, np.split(support.events, len(panel.causes))):
        warn_of_no_events(events, estimator.horizons, arms, cause)
    note_ratios(table)
    risks = table[table["term"].isin(["control", "treated"]) & (table["estimate"] > 0) & (table["std_error"] > 0)]
    least = (risks["std_error"] / risks["estimate"]).groupby(risks["arm"]).min()
    _review_step(panel, estimator.rules, unweighted, np.asarray(least.reindex(list(arms.labels), fill_value=np.inf)))


def _review_followers(panel: Panel, rules: Sequence[Rule], followers: Followers) -> None:
    """Warn of each strategy that runs out of followers, or whose followers come to be worth very few."""
    lopsided = followers.lopsided_size
    for place, (rule, usable) in enumerate(zip(rules, followers.usable_steps)):
        subjects, size = followers.subjects[:usable, place], followers.size[:usable, place]
        thin = np.flatnonzero((size < _FEWEST) | ((size < _FEW) & (size < _LEAST_SHARE * subjects)))
        if usable < panel.steps:
            warn(
                "no_followers",
                f"The strategy {rule.name!r} runs out of followers: nobody who has followed it is seen through the "
                f"step from time {usable * panel.step:g}. The data say nothing of its risk after that, so it has no "
                f"interval there. {_remedy(panel, rule, usable, 'usable')}",
                strategy=rule.name,
                time=usable * panel.step,
            )
        if len(thin):
            warn(
                "few_followers",
                f"From time {thin[0] * panel.step:g} the strategy {rule.name!r} rests on "
                + Count(subjects[thin[0]], "subject")
                + ", who after weighting count as "
                + Count(size[thin[0]])
                + ". Its later estimates and intervals are unreliable. "
                + _remedy(panel, rule, thin[0], "well supported" if usable < panel.steps else "usable"),
                strategy=rule.name,
                time=thin[0] * panel.step,
                subjects=subjects[thin[0]],
            )
        elif lopsided is not None and lopsided[:, -1, place].any() and usable == panel.steps:
            note(
                "few_starters",
                f"Under {rule.name!r} a few starters stand for many subjects, and have had few events. Its interval "
                "allows for the events that they might have had, and so is wider than its standard error suggests.",
                strategy=rule.name,
            )


def _remedy(panel: Panel, rule: Rule, steps: int, kind: str) -> str:
    """What to do about a strategy that fails at a decision. That depends on what it asks of subjects there."""
    rows, before = panel.rows(steps), panel.rows(max(steps - 1, 0))
    asks_to_start = (rule.assigned[rows] > 0).any() and (steps == 0 or (rule.assigned[before] <= 0).any())
    had_grace = (rule.assigned[: rows.start] == FREE).any()
    if (rule.assigned == FREE).all():
        other = ""
    elif asks_to_start and had_grace:
        other = "a shorter grace period, which ends while many still start"
    elif asks_to_start:
        other = "a strategy that more subjects follow, such as a grace period that ends while many still start"
    else:
        other = "a strategy that more subjects follow"
    if not steps:
        return f"Use {other or 'a smaller step'}."
    return f"The last {kind} horizon is {steps * panel.step:g}{f'; or use {other}' if other else ''}."


def _review_leaving(panel: Panel) -> None:
    """Say how dropout was read if the times are no finer than the steps, so that they may have been rounded up."""
    leavers = int(panel.left_after.sum())
    if leavers > _MANY_LEAVE * len(panel.sample) and all((panel.fractions(k) == 1).all() for k in range(panel.steps)):
        note(
            "left_at_decision",
            Count(leavers, "subject", of=len(panel.sample))
            + " left exactly at a decision, and counted as free of events through the step before it. If they left "
            "during that step, the risks are too low: give the exact times or, in a table of periods, leave that "
            "period's outcome blank.",
            subjects=leavers,
        )


def _review_bounds(fits: StrategyWeights, trim: float | None) -> None:
    """Say at how many of the followers' decisions a weight was bounded."""
    used = np.count_nonzero(reduce(np.logical_or, fits.by_rule))
    advice = (
        "Some subjects are very unlikely to follow a strategy or to stay in follow-up. See diagnostics(), and try an "
        "earlier horizon, a strategy that more subjects follow, or another trim."
    )
    report_trimming(trim, np.arange(used) < fits.bounded, "weight", "capped", advice)


def _review_step(panel: Panel, rules: Sequence[Rule], followers: Followers, relative_errors: np.ndarray) -> None:
    """Warn if what happens between decisions could bias a risk by much, compared with its standard error.

    `relative_errors` has each strategy's least ratio of a standard error to its risk, or infinity if it has none.
    """
    if panel.changes is None or panel.changes.empty:
        return
    tolerated = TOLERATED_BIAS * relative_errors[[not (rule.assigned == FREE).all() for rule in rules]]
    if moved := [name for name, move in panel.moves.items() if (_PLAUSIBLE_EFFECT * move > tolerated).any()]:
        warn(
            "measured_after_start",
            f"Many start treatment between decisions, and their {listing(moved)} moves before the next one. The models "
            "then take a value from after the start for its cause, which can bias every strategy. Give a smaller step "
            f"than {panel.step:g}, no longer than the usual time from a start to the next measurement.",
            columns=moved,
        )
    found = [_misclassified(panel, rule, departure) for rule, departure in zip(rules, followers.departure)]
    excess = np.array([one.bias for one in found]) / (TOLERATED_BIAS * relative_errors)
    if not len(biased := [place for place in np.argsort(-excess) if excess[place] > 1]):
        return
    worst, name = found[biased[0]], rules[biased[0]].name
    others = f" The same holds for {listing(rules[place].name for place in biased[1:])}." if len(biased) > 1 else ""
    if worst.courses:
        courses = Count(worst.courses, "follower")
        warn(
            "course_between_decisions",
            courses
            + f" of {name!r} had a course of treatment that fell between two decisions and was not seen, so "
            + Derived(f"{worst.share:.0%}", (courses,), "some")
            + f" of its follow-up comes after such a course.{others} Give a smaller step than {panel.step:g}, no "
            "longer than the shortest course; or, if one course is the treatment, code it as lasting from then on, as "
            "treatment_time= does.",
            strategy=name,
            share=worst.share,
        )
    else:
        warn(
            "step_too_long",
            f"Treatment changes between decisions, so {worst.share:.1%} of the follow-up of {name!r} is spent on "
            f"another treatment than it says. That can bias its risk by over half a standard error.{others} Give a "
            f"smaller step than {panel.step:g}, such as {_shorter(panel.step, 2 * excess[biased[0]]):g}.",
            strategy=name,
            share=worst.share,
        )


def _misclassified(panel: Panel, rule: Rule, departure: np.ndarray) -> _Misclassified:
    """The bias comes from a plausible effect over that time, or from the events seen in it if they show more.

    Those events alone are a poor guide, because a treatment that protects prevents them.
    """
    assert panel.changes is not None and panel.exit_fraction is not None
    row, start, end, unseen = (panel.changes[name].to_numpy() for name in ("row", "start", "end", "unseen"))
    subject, subjects = panel.subject[row], len(departure)
    exit = np.bincount(panel.subject) - 1 + panel.exit_fraction
    followed = np.minimum(exit, departure)
    counts = (start < followed[subject]) & (rule.assigned[row] != FREE)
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
