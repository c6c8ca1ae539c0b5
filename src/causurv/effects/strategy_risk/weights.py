"""Each strategy's inverse probability weights, from the fitted chances of treatment and of staying in follow-up.

Let g_j be the chance of the treatment received at decision j, or 1 if the strategy leaves it free, and c_j the chance
of not dropping out in step j. At the end of step k, a subject who has followed the strategy so far has the weight

    W_k = 1 / product over j <= k of (g_j c_j)

A subject can drop out within a step, so that its outcome there is unknown, or at the end of a step that it is known to
have survived. Each kind has its own model. The second enters the product only from the next step.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from causurv.data.shapes.panel.decisions import Panel
from causurv.data.shapes.panel.terms import EVER_TREATED
from causurv.effects.strategy_risk.exposure import Exposure
from causurv.effects.strategy_risk.pooled_models import PooledModel
from causurv.effects.strategy_risk.strategies import FREE, Rule
from causurv.inference.cross_fitting import Split
from causurv.nuisance.bounds import least_probability
from causurv.nuisance.hazards import CENSORING_MODEL

_LEAST_EXPECTED_CHANGES = 5  # To see none where so many are expected is taken to mean that none can happen.


@dataclass(frozen=True)
class DecisionProbabilities:
    """Each row's chance of the treatment received, and of not dropping out `within` its step or just `after` it."""

    treatment: np.ndarray
    within: np.ndarray | None
    after: np.ndarray | None
    models: Mapping[str, object]

    @classmethod
    def of(
        cls, panel: Panel, treatment: PooledModel, dropout: PooledModel, weights: np.ndarray, split: Split
    ) -> "DecisionProbabilities":
        """Fit the models. What never varies, such as a treatment that nobody stops, has a chance of 1."""
        chance, fits = np.ones(len(panel.arm)), {}
        for name, rows in _decisions(panel, treatment.default, weights).items():
            chance[rows], fits[name] = treatment.chances(
                panel, rows, panel.arm[rows], weights, split, "The treatment model"
            )
        fits = {name: fit for name, fit in fits.items() if fit is not None}
        models = {"treatment": (fits or None) if treatment.default else fits.get("all")}

        def staying(key: str, rows: np.ndarray, left: np.ndarray, exposure: np.ndarray | None = None) -> np.ndarray:
            found = np.ones(len(left))
            own, models[key] = dropout.chances(panel, rows, left[rows], weights, split, CENSORING_MODEL, exposure)
            found[rows] = np.where(left[rows], 1 - own, own)
            return found

        within = after = None
        if panel.left_within.any():
            exposure = np.concatenate([Exposure.of(panel, k, weights).dropout_weight for k in range(panel.steps)])
            within = staying("censoring", np.arange(len(panel.arm)), panel.left_within, exposure)
        if len(rows := _may_leave_after(panel)):
            after = staying("censoring_between_steps", rows, panel.left_after)
        return cls(chance, within, after, {key: model for key, model in models.items() if model is not None})


@dataclass(frozen=True)
class StrategyWeights:
    """Each strategy's weights, and what is needed to score it again.

    `by_rule` has W_k for each row of a follower, as if it had stayed to the end of the step. It is 0 from a
    departure on. `chances` is None if nothing was weighted. `floors` has the least cumulative chance, by strategy
    and step, and `bounded` counts the rows at which some strategy's was raised to it.
    """

    split: Split
    chances: DecisionProbabilities | None
    by_rule: tuple[np.ndarray, ...]
    floors: np.ndarray
    bounded: int

    @classmethod
    def of(
        cls,
        panel: Panel,
        rules: Sequence[Rule],
        chances: DecisionProbabilities | None,
        weights: np.ndarray,
        split: Split,
        trim: float | None,
    ) -> "StrategyWeights":
        """Multiply the chances along each subject's rows, for as long as it follows each strategy."""
        by_rule = tuple(np.zeros(len(panel.arm)) for _ in rules)
        floors, bounded = np.ones((len(rules), panel.steps)), 0
        product = np.ones((len(rules), len(weights)))
        follows = np.ones((len(rules), len(weights)), dtype=bool)
        uncensored = float(weights.sum())  # How many would be at risk if nobody dropped out.
        for step in range(panel.steps):
            rows = panel.rows(step)
            subject, seen = panel.subject[rows], ~panel.left_within[rows]
            mass, is_bounded = weights[subject] * seen, np.zeros(len(subject), dtype=bool)
            if not mass.any():
                break
            for place, rule in enumerate(rules):
                is_free = rule.assigned[rows] == FREE
                still_follows = follows[place, subject] & (is_free | (rule.assigned[rows] == panel.arm[rows]))
                follows[place, subject] = still_follows
                if chances is None:
                    by_rule[place][rows] = still_follows
                    continue
                chance = product[place, subject] * np.where(is_free, 1, chances.treatment[rows])
                if chances.within is not None:
                    chance *= chances.within[rows]
                product[place, subject] = chance if chances.after is None else chance * chances.after[rows]
                share = min(float(mass @ still_follows) / max(uncensored, 1e-300), 1)
                floors[place, step] = floor = max(least_probability(trim, len(weights), share), 1e-12)
                by_rule[place][rows] = still_follows / np.maximum(chance, floor)
                is_bounded |= still_follows & (chance < floor)
            bounded += int(is_bounded.sum())
            uncensored *= float(mass @ (panel.cause[rows] < 0) / mass.sum())
        return cls(split, chances, by_rule, floors, bounded)

    @property
    def chance_of_staying(self) -> np.ndarray | None:
        """Each row's fitted chance of not dropping out within its step, if anyone does."""
        return None if self.chances is None else self.chances.within

    def weights_after(self, rule: int, step: int, rows: slice) -> np.ndarray:
        """The weights of a step's rows, were they also to stay past its end."""
        own = self.by_rule[rule][rows]
        if self.chances is None or self.chances.after is None:
            return own
        return np.asarray(np.minimum(own / np.maximum(self.chances.after[rows], 1e-12), 1 / self.floors[rule, step]))

    def for_users(self) -> dict[str, object]:
        """The entries of `result.models`."""
        return {} if self.chances is None else dict(self.chances.models)


def _decisions(panel: Panel, apart: bool, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The rows of each treatment model: one for all decisions with a choice or, if `apart`, one for each kind.

    The kinds are the first decision, those after each treatment, and those of subjects who have lapsed, who are far
    likelier to start than the never treated.
    """
    first = int(panel.offsets[1])
    groups = {"first decision": np.arange(first)}
    for arm, label in enumerate(panel.arms.labels):
        name = ("starting", "stopping")[arm] if panel.arms.count == 2 else f"after {label}"
        groups[name] = first + np.flatnonzero(panel.previous[first:] == arm)
    if apart and not panel.past_treatment:  # A stored result is resampled with the models that it was fitted with.
        return groups
    if apart:
        untreated = next(name for name in groups if name != "first decision")
        again = panel.past_treatment[EVER_TREATED][groups[untreated]]
        groups |= {untreated: groups[untreated][~again], "restarting": groups[untreated][again]}
        return {name: _with_a_choice(panel, rows, weights) for name, rows in groups.items()}
    is_choice = np.zeros(len(panel.arm), dtype=bool)
    for rows in groups.values():
        is_choice[rows] = np.count_nonzero(np.bincount(panel.arm[rows], weights[panel.subject[rows]])) > 1
    return {"all": np.flatnonzero(is_choice)}


def _with_a_choice(panel: Panel, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Leave out the rows without a measurement if treatment never changes there, though it often would by chance."""
    for measured in [*panel.measurements.values(), *panel.recent_measurements.values()]:
        mass, is_measured = weights[panel.subject[rows]], measured[rows]
        changes = mass * (panel.arm[rows] != panel.previous[rows])
        if not changes @ ~is_measured and changes.sum() * (mass @ ~is_measured) > _LEAST_EXPECTED_CHANGES * mass.sum():
            rows = rows[is_measured]
    return rows


def _may_leave_after(panel: Panel) -> np.ndarray:
    """The survivors of those steps at whose end some of them leave and some go on."""
    found = [np.empty(0, dtype=np.int64)]
    for step in range(panel.steps - 1):
        rows = panel.rows(step)
        if panel.left_after[rows].any() and panel.offsets[step + 2] > panel.offsets[step + 1]:
            found.append(rows.start + np.flatnonzero((panel.cause[rows] < 0) & ~panel.left_within[rows]))
    return np.concatenate(found)
