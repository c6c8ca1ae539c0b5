"""Sequential regression, with or without targeting (van der Laan and Gruber 2012).

Going back from the horizon, Y_k is 1 after the target cause in step k, 0 after another, and otherwise Q_{k+1}. Q_k is
the regression of Y_k at the strategy's treatment, its logit shifted so that sum W_k (Y_k - Q_k) = 0. The estimate is
the mean of Q_0, and its influence value is Q_0 - estimate + sum_k W_k (Y_k - Q_k).

Where subjects drop out, a survivor's Y_k is M_k, the targeted regression of Q_{k+1} among those who stay. One who
drops out within the step counts as part of a survivor (see `exposure`), and W_k (Y_k - Q_k) gains the augmentation
times (M_k - Q_k). So the regressions never use the dropout model, and either can make up for the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from causurv.data.risk_sets import ratio
from causurv.data.shapes.panel.decisions import Panel
from causurv.effects.strategy_risk.exposure import Exposure
from causurv.effects.strategy_risk.outcome import Logistics, OutcomeModel, Regressions
from causurv.effects.strategy_risk.strategies import FREE, Rule
from causurv.effects.strategy_risk.weights import StrategyWeights
from causurv.inference.cross_fitting import Split
from causurv.inference.estimate import Scores
from causurv.learners.linear.fractional import FARTHEST, from_negated, odds_factor
from causurv.remarks import about_model
from causurv.runtime.threads import thread_map

_CELLS_FOR_THREADS = 2**16


@dataclass
class _Chain:
    """One strategy's way back. Its arrays have a row for each cause of each horizon, the last horizon first.

    `ahead` is Q for the rows of the step after the present one, and `residuals` sums W (Y - Q) by subject.
    """

    rule: int
    says: np.ndarray
    ahead: np.ndarray
    residuals: np.ndarray | None
    coef: np.ndarray | None = None
    coef_after: np.ndarray | None = None


@dataclass(frozen=True)
class _Step:
    """What the strategies share in a step. `after` is the regression M, if any who may have survived do not go on.

    `at_exit` and `augmentation` are each row's weights for Y and for M, over its weight at the step's end.
    """

    number: int
    rows: slice
    columns: int
    goes_on: np.ndarray
    within: Regressions
    after: Regressions | None
    at_exit: np.ndarray
    augmentation: np.ndarray


@dataclass(frozen=True)
class Sequential:
    """The g-formula by regressions, which is the TMLE if they are `targeted`."""

    panel: Panel
    outcome: OutcomeModel
    fits: StrategyWeights
    weights: np.ndarray
    targeted: bool

    def scores(self, rules: Sequence[Rule], ends: np.ndarray, with_deviations: bool) -> Scores:
        """The risks after each of the increasing numbers of steps `ends`, as causes by horizons by strategies."""
        causes, subjects = len(self.panel.causes), len(self.weights)
        shape = len(rules), len(ends) * causes, subjects
        residuals = np.zeros(shape) if with_deviations else None
        chains = [
            _Chain(place, rule.says, np.empty((0, 0)), None if residuals is None else residuals[place])
            for place, rule in enumerate(rules)
        ]
        with about_model("The outcome model"):
            for number in reversed(range(ends[-1])):
                step = self._step(number, causes * int((ends > number).sum()))
                if step is None:
                    for chain in chains:
                        chain.ahead = np.empty((0, 0))
                    continue
                is_large = step.columns * len(step.goes_on) > _CELLS_FOR_THREADS
                list((thread_map if is_large else map)(partial(self._go_back, step), chains))
        share = self.weights / self.weights.sum()
        values = np.array([chain.ahead @ share for chain in chains])
        arranged = values.reshape(len(rules), -1, causes)[:, ::-1].T
        if residuals is None:
            return Scores(arranged, None)
        for chain, own, value in zip(chains, residuals, values):
            own += chain.ahead
            own -= value[:, None]
            own *= share
        return Scores(arranged, residuals.reshape(len(rules), -1, causes, subjects)[:, ::-1].transpose(3, 2, 1, 0))

    def _step(self, number: int, columns: int) -> _Step | None:
        """None if nobody's outcome in the step is known."""
        panel, rows = self.panel, self.panel.rows(number)
        subject, seen = panel.subject[rows], ~panel.left_within[rows]
        weights = self.weights[subject]
        if not (weights * seen).any():
            return None
        matrix = self.outcome.history.matrix(rows, panel.arm[rows])
        split = Split(self.fits.split.fold[subject], self.fits.split.count)
        units = subject if panel.sample.cluster is None else panel.sample.cluster[subject]

        def among(counted: np.ndarray) -> Regressions:
            whole = Logistics.of(self.outcome, matrix, weights * counted)
            return Regressions(self.outcome, matrix, whole, split, units)

        goes_on = seen & (panel.cause[rows] < 0) & ~panel.left_after[rows]
        exposure = Exposure.of(panel, number, self.weights)
        some_leave = (weights * (panel.left_after[rows] + ~seen * exposure.to_events)).any()
        after = among(goes_on) if some_leave and (weights * goes_on).any() else None
        staying = 1.0 if (chance := self.fits.chance_of_staying) is None else chance[rows]
        at_exit, augmentation = exposure.at_exit(staying) * seen, exposure.augmentation(staying)
        return _Step(number, rows, columns, goes_on, among(exposure.to_events), after, at_exit, augmentation)

    def _go_back(self, step: _Step, chain: _Chain) -> None:
        panel, rows, carried = self.panel, step.rows, len(chain.ahead)
        cause, causes = panel.cause[rows], len(panel.causes)
        values = np.zeros((step.columns, len(cause)))
        if carried:
            source = np.maximum(np.cumsum(step.goes_on) - 1, 0)
            np.take(chain.ahead, source, axis=1, out=values[:carried], mode="clip")
            chain.ahead = np.empty((0, 0))
        if carried and step.after is not None:
            # Those who leave get the mean of like survivors who stay, and so do they.
            negated, chain.coef_after = step.after.negated_logits(values[:carried], step.after.matrix, chain.coef_after)
            weights = self.fits.weights_after(chain.rule, step.number, rows) * step.goes_on
            values[:carried] = self._means(chain, rows, values[:carried], negated, weights)
        ended = np.flatnonzero(cause >= 0)
        survivors = values[:, ended]
        values[:, ended] = np.arange(step.columns)[:, None] % causes == cause[ended]
        says = chain.says[rows]
        at = self.outcome.history.matrix(rows, np.where(says == FREE, panel.arm[rows], says))
        negated, chain.coef = step.within.negated_logits(values, at, chain.coef)
        # The two residuals, of Y and of M, are one of their weighted mean. They differ only after an event.
        total = np.maximum(step.at_exit + step.augmentation, 0)
        values[:, ended] += (survivors - values[:, ended]) * ratio(step.augmentation[ended], total[ended])
        chain.ahead = self._means(chain, rows, values, negated, self.fits.weights(chain.rule)[rows] * total)

    def _means(
        self, chain: _Chain, rows: slice, values: np.ndarray, negated: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Turn minus logits into means, targeted with the strategy's `weights`, and add up the residuals."""
        subject = self.panel.subject[rows]
        followers = np.flatnonzero(weights * self.weights[subject])
        if not self.targeted or not len(followers):
            return from_negated(negated)
        subject, weights, values = subject[followers], weights[followers], values.take(followers, axis=1)
        against = np.exp(np.clip(negated, -FARTHEST, FARTHEST, out=negated), out=negated)
        against *= odds_factor(against.take(followers, axis=1), values, weights * self.weights[subject])[:, None]
        against += 1
        means = np.asarray(np.reciprocal(against, out=against))
        if chain.residuals is not None:
            values -= means.take(followers, axis=1)
            values *= weights
            for total, own in zip(chain.residuals, values):
                total[subject] += own
        return means
