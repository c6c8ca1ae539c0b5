"""Whether the weights do their job: the weighted followers should be as many as the cohort, and like it.

Both checks warn only of a gap that is large enough to matter and too large for chance. They take the fitted chances
as known, which errs towards silence.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from causurv.counts import Count, Derived
from causurv.data.risk_sets import ratio
from causurv.data.shapes.panel.decisions import Panel
from causurv.effects.strategy_risk.exposure import Exposure
from causurv.effects.strategy_risk.followers import Followers
from causurv.effects.strategy_risk.history import History
from causurv.effects.strategy_risk.strategies import FREE, Rule
from causurv.effects.strategy_risk.weights import DecisionProbabilities, StrategyWeights
from causurv.errors import listing
from causurv.nuisance.balance import FALSE_ALARM_RATE, NOTICEABLE, in_standard_units
from causurv.remarks import Remark, collect, warn, warn_again

_NOTICEABLE_SHORTFALL = 0.1
_STANDARD_ERRORS = 4.0  # A total is skewed, and is looked at after every decision.
_FEWEST = 50  # The total weight of fewer effective followers is not judged.
_CERTAIN = 1 - 1e-7
_FLEXIBLY = "with its thresholds, curves and interactions, as in I(x > 0) or bs(x, df=4)"


class _Shortfall(NamedTuple):
    """The first decision at which the weights do not add up, their total over the cohort's, and if dropout is why."""

    decision: int
    total: float
    is_from_dropout: bool


def review_weights(panel: Panel, rules: Sequence[Rule], followers: Followers, fits: StrategyWeights) -> None:
    """Say at most one thing of each strategy, and one of dropout."""
    assert fits.chances is not None
    exit_ratio, dropout_weight = _within_steps(panel, fits.chance_of_staying)
    unbalanced, unlike_stayers = _unbalanced(panel, rules, followers, fits.chances, dropout_weight)
    of_dropout = [_out_of_balance(unlike_stayers, None)] if unlike_stayers else []
    for place, (rule, usable) in enumerate(zip(rules, followers.usable_steps)):
        unable, subjects = _unable(panel, rule, followers.departure[place], fits.chances)
        steps_with_enough = int(np.flatnonzero(followers.size[:usable, place] >= _FEWEST).max(initial=-1)) + 1
        shortfall = _shortfall(panel, rule, fits, place, exit_ratio, steps_with_enough)
        if shortfall is not None and shortfall.is_from_dropout:
            of_dropout.insert(0, _not_adding_up(panel, rule, shortfall, list(unlike_stayers)))
        if unable >= 0.01 and usable == panel.steps:
            warn(
                "strategy_not_possible",
                "By the treatment model, "
                + Derived(f"{unable:.0%} of", (subjects,), "some")
                + f" subjects had no chance of following {rule.name!r}: at some decision nobody like them had its "
                f"treatment. No weight can stand in for them. {_remedy(panel)}",
                strategy=rule.name,
                share=unable,
            )
        elif shortfall is not None and not shortfall.is_from_dropout:
            warn_again(_not_adding_up(panel, rule, shortfall, list(unbalanced[place])))
        elif unbalanced[place]:
            warn_again(_out_of_balance(unbalanced[place], rule))
    if of_dropout:
        warn_again(of_dropout[0])


def _within_steps(panel: Panel, staying: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """From `Exposure`, each row's r at its exit, or 0 if it dropped out, and its weight in the dropout model."""
    exit_ratio, dropout_weight = 1.0 - panel.left_within, np.ones(len(panel.arm))
    if staying is not None:
        for k in range(panel.steps):
            rows, exposure = panel.rows(k), Exposure.of(panel, k, panel.sample.weights)
            exit_ratio[rows] *= exposure.at_exit(staying[rows])
            dropout_weight[rows] = exposure.dropout_weight
    return exit_ratio, dropout_weight


def _shortfall(
    panel: Panel, rule: Rule, fits: StrategyWeights, place: int, exit_ratio: np.ndarray, steps: int
) -> _Shortfall | None:
    """After each step the followers' weights, with those that their earlier events had, should have a mean of 1."""
    assert fits.chances is not None
    share, cluster = panel.sample.weights / panel.sample.weights.sum(), panel.sample.cluster
    ended, going_on, by_dropout = np.zeros(len(share)), np.ones(len(share)), 0.0
    for k in range(steps):
        rows = panel.rows(k)
        subject, has_event, at_end = panel.subject[rows], panel.cause[rows] >= 0, fits.by_rule[place][rows]
        chance = np.where(rule.assigned[rows] == FREE, 1, np.maximum(fits.chances.treatment[rows], 1e-12))
        at_start = np.minimum(going_on[subject] / chance, 1 / fits.floors[place, k]) * (at_end > 0)
        current = ended.copy()
        current[subject] = at_exit = at_end * exit_ratio[rows]
        by_dropout += share[subject] @ (at_exit - at_start)

        total = float(share @ current)
        terms = share * (current - total)
        error = np.linalg.norm(terms if cluster is None else np.bincount(cluster, terms))
        if abs(total - 1) > max(_NOTICEABLE_SHORTFALL, _STANDARD_ERRORS * error):
            return _Shortfall(k, total, by_dropout / (total - 1) > 0.5)
        ended[subject[has_event]] = at_exit[has_event]
        survives = ~has_event & ~panel.left_within[rows]
        going_on[subject] = fits.weights_after(place, k, rows) * (survives & ~panel.left_after[rows])
        by_dropout += share[subject] @ (going_on[subject] - at_end * survives)
    return None


def _unable(panel: Panel, rule: Rule, departure: np.ndarray, chances: DecisionProbabilities) -> tuple[float, Count]:
    """The share and number of subjects who departed from the rule by a treatment that they were certain to have."""
    certain = np.flatnonzero(chances.treatment > _CERTAIN)
    subject, decision = panel.subject[certain], np.searchsorted(panel.offsets, certain, "right") - 1
    weights = panel.sample.weights[subject[departure[subject] == decision]]
    return float(weights.sum() / panel.sample.weights.sum()), Count(len(weights), of=len(panel.sample))


def _unbalanced(
    panel: Panel,
    rules: Sequence[Rule],
    followers: Followers,
    chances: DecisionProbabilities,
    dropout_weight: np.ndarray,
) -> tuple[list[dict[str, str]], dict[str, str]]:
    """For each rule and for dropout, the columns whose mean or spread weighting leaves out of balance, worst first.

    At each decision, those who keep to the rule are weighted by their inverse chance of that, and compared with all
    who could have. The gaps add up over the decisions, each counting by the share of follow-up that is still to come.
    """
    with collect():  # The fit has warned of constant covariates.
        history = History.of(panel.terms["covariates"], panel).plus({**panel.measurements, **panel.recent_measurements})
    width = len(history.names)
    gap, variance = np.zeros((2, 2 * width, len(rules) + 1))
    for k in range(panel.steps if width else 0):
        rows = panel.rows(k)
        weights = panel.sample.weights[panel.subject[rows]]
        columns = in_standard_units(history.matrix(rows, panel.arm[rows]).T, weights).T
        columns = np.vstack([columns, (columns**2 - 1) / np.sqrt(2)])
        pool, residual, noise = map(np.array, zip(*_residuals(panel, k, rules, followers, chances, dropout_weight)))
        share = ratio(pool * weights, (pool @ weights)[:, None])
        residual *= share
        to_come = 1 - k / panel.steps
        gap += to_come * (columns @ residual.T - (columns @ share.T) * residual.sum(axis=1))
        variance += to_come**2 * (np.square(columns, out=columns) @ (share**2 * noise).T)
    threshold = -special.ndtri(FALSE_ALARM_RATE / (2 * max(gap.size, 1)))
    size = np.where(np.abs(gap) > np.maximum(NOTICEABLE, threshold * np.sqrt(variance)), np.abs(gap), 0)
    found = []
    for mean, spread in zip(size[:width].T, size[width:].T):
        worst = [column for column in np.argsort(-np.maximum(mean, spread)) if mean[column] or spread[column]]
        found.append({history.names[column]: "mean" if mean[column] else "spread" for column in worst})
    return found[:-1], found[-1]


def _residuals(
    panel: Panel,
    k: int,
    rules: Sequence[Rule],
    followers: Followers,
    chances: DecisionProbabilities,
    dropout_weight: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each rule and then for dropout: who could keep to it in a step, their weight less 1, and its variance."""
    rows = panel.rows(k)
    for rule, departure in zip(rules, followers.departure):
        own, kept = departure[panel.subject[rows]], rule.assigned[rows] == panel.arm[rows]
        chance = np.where(kept, chances.treatment[rows], 1 - chances.treatment[rows])
        yield (own >= k) & (rule.assigned[rows] != FREE), *_weight_less_one(kept, chance)
    residual, noise = np.zeros((2, rows.stop - rows.start))
    left = panel.left_within[rows]
    if chances.within is not None:
        residual, noise = (dropout_weight[rows] * one for one in _weight_less_one(~left, chances.within[rows]))
    if chances.after is not None:
        found = _weight_less_one(~panel.left_after[rows] | (chances.after[rows] == 1), chances.after[rows])
        residual, noise = residual + found[0], noise + found[1]
    yield np.ones(len(left), dtype=bool), residual, noise


def _weight_less_one(kept: np.ndarray, chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Also its variance: the mean of that seen and that expected, to allow for large weights that nobody drew."""
    residual = kept / np.maximum(chance, 1e-12) - 1
    return residual, (residual**2 + 1 / np.maximum(chance, 1e-3) - 1) / 2


def _remedy(panel: Panel) -> str:
    """What to do where some subjects cannot follow a strategy."""
    condition = next(iter(panel.measurements), "condition")
    return (
        "Keep only the subjects who could follow it, or choose a strategy that all could, such as "
        f"start_when({condition}) with the condition under which treatment is really started."
    )


def _not_adding_up(panel: Panel, rule: Rule, shortfall: _Shortfall, unbalanced: Sequence[str]) -> Remark:
    time = shortfall.decision * panel.step
    said = (
        f"The weights of {rule.name!r} do not add up: in the step from time {time:g} its "
        f"followers stand for {shortfall.total:.0%} of the cohort."
    )
    if unbalanced:
        said += f" They differ from it in {listing(unbalanced, 3)}."
    model = f"put what drives treatment in covariates, {_FLEXIBLY}"
    if shortfall.is_from_dropout:
        why = (
            "Some subjects had no chance of staying in follow-up so long, or the dropout model is wrong. Use "
            f"an earlier horizon, or put what drives dropout in covariates and in any censoring_model, {_FLEXIBLY}."
        )
    elif shortfall.total > 1:
        why = f"So the treatment model is wrong: {model}. A treatment_model may also need ever_treated."
    else:
        why = (
            "Some subjects had almost no chance of following it, which no weight can mend (positivity), or the "
            f"treatment model is wrong. {_remedy(panel)} Also {model}."
        )
    keyword = "censoring_model" if shortfall.is_from_dropout else "treatment_model"
    fields = {"strategy": rule.name, "keyword": keyword, "time": time, "share": shortfall.total}
    return Remark(f"{said} {why}", "weights_do_not_add_up", fields)


def _out_of_balance(columns: dict[str, str], rule: Rule | None) -> Remark:
    """The warning about a strategy's followers or, without one, about those who stay in follow-up."""
    name, aspect = next(iter(columns.items()))
    term = f"bs({name}, df=4)" if name.isidentifier() else "bs(x, df=4)"
    if rule is None:
        who, model, fields = "those who stay in follow-up", "dropout", {"keyword": "censoring_model"}
    else:
        who, model = f"the followers of {rule.name!r}", "treatment"
        fields = {"keyword": "treatment_model", "strategy": rule.name}
    return Remark(
        f"Weighting leaves {who} further out of balance in {listing(columns, 4)} than chance explains (the {aspect} of "
        f"{name!r} differs), so the {model} model is probably wrong. Put these in covariates, and in any "
        f"{fields['keyword']}, with splines such as {term} or interactions.",
        "imbalance",
        {**fields, "columns": list(columns)},
    )
