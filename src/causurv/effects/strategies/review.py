"""What is refused before a fit, and what is said after it."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.data.shapes.horizons import check_size
from causurv.data.shapes.panel.decisions import Panel
from causurv.effects.strategies.estimator import Fits, Strategies
from causurv.effects.strategies.following import Following
from causurv.effects.strategies.rules import FREE, Rule
from causurv.errors import InputError, count, note, warn
from causurv.inference.estimate import contrast_terms
from causurv.inference.support import Support, warn_of_no_events
from causurv.nuisance.bounds import report_trimming
from causurv.nuisance.choices import warn_if_flexible

_FEWEST, _FEW, _COLLAPSED = 10, 50, 0.1
_MANY_LEAVE = 0.1


def check_strategies(panel: Panel, rules: Sequence[Rule], plain: Following, estimates: int) -> None:
    """Refuse a strategy that nobody follows, or more than can be held of `estimates` for each cause and term."""
    for rule, subjects in zip(rules, plain.subjects[0]):
        if subjects == 0:
            raise InputError(
                f"Nobody follows the strategy {rule.name!r}: at time 0 no subject has the treatment that it gives. "
                "Leave it out of strategies, or allow time to start, as start_by(t) does."
            )
    check_size(len(panel.sample), len(contrast_terms(len(rules))) * len(panel.causes) * estimates)
    for first, second in combinations(rules, 2):
        if np.array_equal(first.says, second.says):
            note(f"The strategies {first.name!r} and {second.name!r} say the same at every decision in these data.")


def variance_of(asked: str | None, estimator: Strategies, method: str) -> str:
    """Read `variance=` for one method."""
    if method == "g_formula" and estimator.outcome is not None:
        warn_if_flexible(method, [estimator.outcome.learner], "tmle")
    if method == "ipw":
        warn_if_flexible(method, [one.learner for one in (estimator.treatment, estimator.dropout) if one], "tmle")
    if method == "ipw" and asked != "bootstrap":
        note("The standard errors of ipw take the weights as known. variance='bootstrap' allows for their fitting.")
    if estimator.has_influence(method):
        return asked or "influence"
    if asked == "influence":
        raise InputError(
            f"{method} has no influence function. Leave out variance=, which bootstraps that "
            "method, or use method='tmle'."
        )
    return "bootstrap"


def review_followers(panel: Panel, rules: Sequence[Rule], following: Following) -> None:
    """Warn of each strategy that runs out of followers, or whose followers come to be worth very few."""
    for place, (rule, usable) in enumerate(zip(rules, following.usable_steps)):
        subjects, size = following.subjects[:usable, place], following.size[:usable, place]
        thin = np.flatnonzero((size < _FEWEST) | ((size < _FEW) & (size < _COLLAPSED * subjects)))
        if usable < panel.steps:
            warn(
                f"The strategy {rule.name!r} runs out of followers: nobody who has followed it is seen through the "
                f"step from time {usable * panel.step:g}. The data say nothing of its risk after that, so it has no "
                f"interval there. {_remedy(panel, rule, usable, 'usable')}"
            )
        if len(thin):
            warn(
                f"From time {thin[0] * panel.step:g} the strategy {rule.name!r} rests on "
                f"{count(subjects[thin[0]], 'subject')}, who after weighting count as {size[thin[0]]:.0f}. Its later "
                "estimates and intervals are unreliable. "
                + _remedy(panel, rule, thin[0], "well supported" if usable < panel.steps else "usable")
            )
        elif (
            following.lopsided_size is not None
            and following.lopsided_size[:, -1, place].any()
            and usable == panel.steps
        ):
            note(
                f"Under {rule.name!r} a few starters stand for many subjects, and have had few events. Its interval "
                "allows for the events that they might have had, and so is wider than its standard error suggests."
            )


def _remedy(panel: Panel, rule: Rule, steps: int, kind: str) -> str:
    """What to do about a strategy that fails at a decision. That depends on what it asks of subjects there."""
    rows, before = panel.rows(steps), panel.rows(max(steps - 1, 0))
    asks_to_start = (rule.says[rows] > 0).any() and (steps == 0 or (rule.says[before] <= 0).any())
    had_grace = (rule.says[: rows.start] == FREE).any()
    if (rule.says == FREE).all():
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


def review_leaving(panel: Panel) -> None:
    """Say how dropout was read if the times are no finer than the steps, so that they may have been rounded up."""
    leavers = int(panel.left_after.sum())
    if leavers > _MANY_LEAVE * len(panel.sample) and all((panel.fractions(k) == 1).all() for k in range(panel.steps)):
        note(
            f"{count(leavers, 'subject')} left exactly at a decision, and counted as free of events through the step "
            "before it. If they left during that step, the risks are too low: give the exact times or, in a table of "
            "periods, leave that period's outcome blank."
        )


def review_bounds(fits: Fits, trim: float | None) -> None:
    """Say at how many of the followers' decisions a weight was bounded."""
    used = np.count_nonzero(reduce(np.logical_or, fits.by_rule))
    advice = (
        "Some subjects are very unlikely to follow a strategy or to stay in follow-up. See diagnostics(), and try an "
        "earlier horizon, a strategy that more subjects follow, or another trim."
    )
    report_trimming(trim, np.arange(used) < fits.bounded, "weight", "capped", advice)


def relative_errors(table: pd.DataFrame, arms: Arms) -> np.ndarray:
    """For each strategy, the least standard error over its risk in the table, or infinity if it has none."""
    rows = table[table["term"].isin(["control", "treated"]) & (table["estimate"] > 0) & (table["std_error"] > 0)]
    least = (rows["std_error"] / rows["estimate"]).groupby(rows["arm"]).min()
    return np.asarray(least.reindex(list(arms.labels), fill_value=np.inf))


def review_events(panel: Panel, arms: Arms, horizons: np.ndarray, support: Support) -> None:
    """Warn of each cause that no follower of a strategy has had."""
    for cause, events in zip(panel.causes, np.split(support.events, len(panel.causes))):
        warn_of_no_events(events, horizons, arms, f"the event {cause!r}")
