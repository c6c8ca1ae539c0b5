"""The outcome model of pseudo-observations: log-linear, or any regression learner."""

from typing import Any

import numpy as np

from causurv.effects.arm_design import ArmDesign
from causurv.effects.counts.marginal import Marginal, Payoffs
from causurv.errors import about
from causurv.learners import adapters
from causurv.learners.pseudo_regression import PseudoDerivatives, PseudoRegression
from causurv.learners.training import Response, Training


class PseudoFit:
    """A learner fitted under `weights`, and its predictions for `rows`, by horizons and arms."""

    def __init__(
        self,
        learner: Any,
        design: ArmDesign,
        arm: np.ndarray,
        cluster: np.ndarray | None,
        pseudo: np.ndarray,
        weights: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        self.observed, self.response, self.weights = design.observed(arm), Response(pseudo), weights
        with about("The outcome model"):
            self.fitted = adapters.fit(learner, self.observed, self.response, weights, cluster)
        self.designs = [design.under(a, rows) for a in (0, 1)]
        self.predicted = np.stack(
            [adapters.predict(self.fitted, one).reshape(len(rows), -1) for one in self.designs], -1
        )
        self.models = {"pseudo": self.fitted}

    def deviations(self, by_prediction: np.ndarray, marginal: Marginal, payoffs: Payoffs) -> np.ndarray | float:
        """Subjects' effects, through a log-linear fit, on the sums of `by_prediction` times the predictions."""
        if not isinstance(self.fitted, PseudoRegression):
            return 0.0
        training = Training.of(self.observed, self.response, self.weights)
        derivatives = PseudoDerivatives(self.fitted, training)
        terms = np.zeros((len(self.weights), derivatives.terms.shape[1]))
        terms[training.rows] = derivatives.terms

        def through_pseudo(factors: np.ndarray) -> np.ndarray:
            everyone = np.zeros(len(self.weights))
            everyone[training.rows] = factors
            return marginal.pseudo_deviations(payoffs, everyone)

        horizons = len(payoffs.horizons)
        terms[:, :horizons] += through_pseudo(derivatives.relative)
        for place, column in enumerate(derivatives.matrix.T):
            terms[:, horizons + place] += through_pseudo(derivatives.relative * column) @ self.fitted.levels_
        return np.stack([terms @ derivatives.multipliers(self.designs[a], by_prediction[:, a]) for a in (0, 1)], -1)
