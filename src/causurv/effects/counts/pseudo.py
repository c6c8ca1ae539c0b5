"""The outcome model of pseudo-observations: log-linear, or any regression learner."""

from dataclasses import replace

import numpy as np

from causurv.effects.counts.marginal import Marginal, Payoffs
from causurv.errors import about
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.linear.pseudo_regression import PseudoDerivatives, PseudoRegression
from causurv.learners.training import Response, Training
from causurv.nuisance.arm_design import ArmDesign


class PseudoFit:
    """A learner fitted under `weights`, and its predictions for `rows`, by horizons and arms."""

    def __init__(
        self,
        learner: Learner,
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
        self.designs = [design.under(one, rows) for one in range(design.arms.count)]
        by_arm = [adapters.predict(self.fitted, one).reshape(len(rows), -1) for one in self.designs]
        self.predicted = np.stack(by_arm, -1)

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
        multipliers = (
            derivatives.multipliers(design, by_prediction[:, arm]) for arm, design in enumerate(self.designs)
        )
        return np.stack([terms @ one for one in multipliers], -1)


class PerHorizon:
    """A `PseudoFit` for each horizon, so that no horizon borrows slopes from another."""

    def __init__(self, parts: list[PseudoFit]) -> None:
        self.parts, self.fitted = parts, [part.fitted for part in parts]
        self.predicted = np.concatenate([part.predicted for part in parts], axis=1)

    def deviations(self, by_prediction: np.ndarray, marginal: Marginal, payoffs: Payoffs) -> np.ndarray:
        """As for `PseudoFit`."""
        deviations = np.zeros((len(marginal.weights), *self.predicted.shape[1:]))
        for place, part in enumerate(self.parts):
            own = slice(place, place + 1)
            deviations[:, own] = part.deviations(
                by_prediction, marginal, replace(payoffs, horizons=payoffs.horizons[own])
            )
        return deviations
