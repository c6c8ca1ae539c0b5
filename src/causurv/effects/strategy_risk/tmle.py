"""The g-formula by sequential regression, and its targeted version, the TMLE (van der Laan and Gruber 2012).

Let Q_k be a subject's risk of the cause between decision k and the horizon, given its history, if it follows the
strategy from then on. It is 0 at the horizon. Let W_k be the subject's weight at the end of step k (see `weights`).
One pass goes backwards over the steps. In step k:

1. The response Y_k is 1 after the cause, 0 after a competing one, and Q_{k+1} for a survivor.
2. Y_k is regressed on history and treatment, among all who are at risk, whether they have followed the strategy or not.
3. Q_k is the prediction at the treatment that the strategy gives.
4. Targeting adds one constant to the logit of Q_k, so that sum W_k (Y_k - Q_k) = 0. The g-formula leaves this out.

The estimate is the mean of Q_0, and the TMLE's influence value is Q_0 - estimate + sum_k W_k (Y_k - Q_k).

A survivor who drops out has no Q_{k+1}. So in a step with dropout, every survivor's Y_k is M_k: the regression of
Q_{k+1} on the history at k among those who stay, which is targeted likewise and adds its own residual. With r and the
augmentation b from `exposure`, and r = 0 for those who drop out within the step, the residual of step 4 becomes

    W_k [r (Y_k - Q_k) + b (M_k - Q_k)]

The regressions never use the dropout model, so either can make up for the other.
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
class _BackwardPass:
    """The state of one strategy's pass. Arrays have a row for each cause of each horizon, the last horizon first.

    `q` is Q at the decision that the pass has reached, with a column for each subject who is then at risk. `residuals`
    are each subject's sums so far. The coefficients of the last regressions, for Q and M, start the next ones.
    """

    rule: int
    assigned: np.ndarray
    q: np.ndarray
    residuals: np.ndarray | None
    coef: np.ndarray | None = None
    coef_after: np.ndarray | None = None


@dataclass(frozen=True)
class _Step:
    """What all strategies share in one step.

    There are `responses` causes and horizons to regress, and `goes_on` marks the rows that reach the next decision.
    `within` gives Q, and `after` gives M if the step needs it. `at_exit` and `augmentation` are r and b.
    """

    number: int
    rows: slice
    responses: int
    goes_on: np.ndarray
    within: Regressions
    after: Regressions | None
    at_exit: np.ndarray
    augmentation: np.ndarray


@dataclass(frozen=True)
class SequentialRegression:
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
        passes = [
            _BackwardPass(place, rule.assigned, np.empty((0, 0)), None if residuals is None else residuals[place])
            for place, rule in enumerate(rules)
        ]
        with about_model("The outcome model"):
            for number in reversed(range(ends[-1])):
                step = self._prepare(number, causes * int((ends > number).sum()))
                if step is None:
                    for state in passes:
                        state.q = np.empty((0, 0))
                    continue
                is_large = step.responses * len(step.goes_on) > _CELLS_FOR_THREADS
                list((thread_map if is_large else map)(partial(self._step_back, step), passes))
        share = self.weights / self.weights.sum()
        values = np.array([state.q @ share for state in passes])
        arranged = values.reshape(len(rules), -1, causes)[:, ::-1].T
        if residuals is None:
            return Scores(arranged, None)
        for state, own, value in zip(passes, residuals, values):
            own += state.q
            own -= value[:, None]
            own *= share
        return Scores(arranged, residuals.reshape(len(rules), -1, causes, subjects)[:, ::-1].transpose(3, 2, 1, 0))

    def _prepare(self, number: int, responses: int) -> _Step | None:
        """Set up the step's regressions, or return None if nobody's outcome in the step is known."""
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
        some_leave = (weights * (panel.left_after[rows] + ~seen * exposure.outcome_weight)).any()
        after = among(goes_on) if some_leave and (weights * goes_on).any() else None
        staying = 1.0 if (chance := self.fits.chance_of_staying) is None else chance[rows]
        at_exit, augmentation = exposure.at_exit(staying) * seen, exposure.augmentation(staying)
        return _Step(number, rows, responses, goes_on, among(exposure.outcome_weight), after, at_exit, augmentation)

    def _step_back(self, step: _Step, state: _BackwardPass) -> None:
        """Take `state.q` from Q_{k+1} to Q_k. A horizon at the end of this step has no Q_{k+1}, and starts from 0."""
        panel, rows, carried = self.panel, step.rows, len(state.q)
        cause, causes = panel.cause[rows], len(panel.causes)
        values = np.zeros((step.responses, len(cause)))
        if carried:  # Rows that do not go on get a neighbour's value, which is replaced below or has no weight.
            source = np.maximum(np.cumsum(step.goes_on) - 1, 0)
            np.take(state.q, source, axis=1, out=values[:carried], mode="clip")
            state.q = np.empty((0, 0))
        if carried and step.after is not None:  # M_k takes the place of Q_{k+1}.
            negated, state.coef_after = step.after.negated_logits(values[:carried], step.after.matrix, state.coef_after)
            weights = self.fits.weights_after(state.rule, step.number, rows) * step.goes_on
            values[:carried] = self._target(state, rows, values[:carried], negated, weights)
        ended = np.flatnonzero(cause >= 0)
        had_they_survived = values[:, ended]
        values[:, ended] = np.arange(step.responses)[:, None] % causes == cause[ended]
        assigned = state.assigned[rows]
        at = self.outcome.history.matrix(rows, np.where(assigned == FREE, panel.arm[rows], assigned))
        negated, state.coef = step.within.negated_logits(values, at, state.coef)
        # r (Y - Q) + b (M - Q) is (r + b) times the residual of a mean of Y and M, which differ only after an event.
        total = np.maximum(step.at_exit + step.augmentation, 0)
        values[:, ended] += (had_they_survived - values[:, ended]) * ratio(step.augmentation[ended], total[ended])
        state.q = self._target(state, rows, values, negated, self.fits.by_rule[state.rule][rows] * total)

    def _target(
        self, state: _BackwardPass, rows: slice, values: np.ndarray, negated: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Predictions from their `negated` logits. If `targeted`, shift them to fit `values`, and add the residuals."""
        subject = self.panel.subject[rows]
        followers = np.flatnonzero(weights * self.weights[subject])
        if not self.targeted or not len(followers):
            return from_negated(negated)
        subject, weights, values = subject[followers], weights[followers], values.take(followers, axis=1)
        against = np.exp(np.clip(negated, -FARTHEST, FARTHEST, out=negated), out=negated)  # The odds (1 - Q) / Q.
        against *= odds_factor(against.take(followers, axis=1), values, weights * self.weights[subject])[:, None]
        against += 1
        means = np.asarray(np.reciprocal(against, out=against))
        if state.residuals is not None:
            values -= means.take(followers, axis=1)
            values *= weights
            for total, own in zip(state.residuals, values):
                total[subject] += own
        return means
