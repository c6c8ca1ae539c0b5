"""The estimating equation, which is linear in psi:

    sum_i w_i sum_u c(V_iu) [Y_i - psi'b_i - m(V_iu; psi) - delta (1 - h_iu) dN_i(u)] dM_i(u) = 0.

m regresses Y and each column of b on the working terms, so psi and m are solved jointly. c is the effect
terms at u less their regression among those not yet treated. delta is the sensitivity parameter: how much
higher the untreated outcome is in those who start at a moment than in those who do not.
"""

from dataclasses import dataclass

import numpy as np

from causurv.data.design.matrix import Design, Encoder
from causurv.data.risk_sets import group_sum, ratio
from causurv.data.shapes.visits import Visits
from causurv.effects.treatment_timing.hazards import design_at
from causurv.effects.treatment_timing.starting import Continuous, Discrete, Rows
from causurv.errors import InputError, listing
from causurv.learners.linear.newton import independent, weighted_gram


@dataclass(frozen=True)
class System:
    """The equation's fixed matrices. `responses` is [Y, b] by subject; the rest have a row per decision row."""

    decisions: Continuous | Discrete
    subject: np.ndarray
    responses: np.ndarray
    effect: Design
    encoder: Encoder
    outcome_terms: np.ndarray
    timing_terms: np.ndarray

    @classmethod
    def of(cls, visits: Visits, decisions: Continuous | Discrete) -> "System":
        """Evaluate the formulas on the rows."""
        rows, (began, began_visit) = decisions.rows, decisions.rows.began
        # The last two rows make a spline in the start time span the whole follow-up.
        now = np.concatenate([rows.now, began, [0, visits.horizon]])
        visit = np.concatenate([rows.visit, began_visit, began_visit[[0, 0]]])
        design, encoder = design_at(visits, visits.terms["effect"], visit, now, intercept=True)
        if not design.names:
            raise InputError("effect has no terms. Give a formula such as '1 + start'.")
        terms, size = design.matrix * (visits.horizon - now)[:, None], len(rows.now)
        own = terms[size:-2]
        if len(kept := independent(own.T @ own, (own**2).sum(axis=0))) < len(design.names):
            lost = [name for place, name in enumerate(design.names) if place not in kept]
            raise InputError(
                f"The effect terms {listing(lost)} do not vary apart from the others among those who start "
                "treatment. Use a simpler formula, such as effect='1'."
            )
        responses = np.column_stack([visits.outcome, np.zeros((len(visits.outcome), own.shape[1]))])
        responses[visits.subject[began_visit], 1:] = own
        given = {
            role: _working_terms(visits, rows, role)
            for role in ("outcome_model", "timing_model")
            if role in visits.terms
        }
        default = _working_terms(visits, rows, "covariates") if len(given) < 2 else np.empty(0)
        working = given.get("outcome_model", default), given.get("timing_model", default)
        return cls(
            decisions, visits.subject[rows.visit], responses, Design(terms[:size], design.names), encoder, *working
        )


def _working_terms(visits: Visits, rows: Rows, role: str) -> np.ndarray:
    """A formula's terms with an intercept; for the covariates, a cubic in time crossed with them.

    So are the bands of a measurement's age, since an old value says less about the outcome than a new one.
    """
    matrix = design_at(visits, visits.terms[role], rows.visit, rows.now)[0].matrix
    spread = np.where(np.ptp(matrix, axis=0) > 0, matrix.std(axis=0), 0)
    matrix = np.column_stack([np.ones(len(matrix)), ratio(matrix - matrix.mean(axis=0), spread)])
    if role != "covariates":
        return matrix
    crossed = np.polynomial.legendre.legvander(2 * ratio(rows.now - rows.now.min(), np.ptp(rows.now)) - 1, 3)
    if rows.freshness is not None and "treatment_model" not in visits.terms:
        crossed = np.column_stack([crossed, rows.freshness.design(rows.visit, rows.now).matrix])
    return np.asarray((matrix[:, :, None] * crossed[:, None, :]).reshape(len(matrix), -1))


class Regression:
    """Weighted least squares of `responses` on `terms`, which may be collinear."""

    def __init__(self, terms: np.ndarray, weights: np.ndarray, responses: np.ndarray) -> None:
        self.terms, self.weights = terms, weights
        self.inverse = np.linalg.pinv(weighted_gram(terms, weights), rcond=1e-11, hermitian=True)
        self.fitted = terms @ (self.inverse @ (terms.T @ (responses * weights[:, None])))

    def leverage(self, by_fitted: np.ndarray) -> np.ndarray:
        """The derivative in each row's response of the sums of `by_fitted` times the fitted values."""
        found: np.ndarray = self.terms @ (self.inverse @ (self.terms.T @ by_fitted))
        found *= self.weights[:, None]
        return found


class Solution:
    """`values` are psi at delta = 0, followed by its slope in delta."""

    def __init__(self, equation: "Equation", outcome: Regression | None, precision: np.ndarray | float = 1.0) -> None:
        self.equation, self.outcome, self.precision = equation, outcome, precision
        self.residuals = equation.responses if outcome is None else equation.responses - outcome.fitted
        self.weighted = equation.instrument * (equation.martingale * precision)[:, None]
        sums = self.weighted.T @ self.residuals
        scale = np.sqrt((equation.system.responses[:, 1:] ** 2).sum(axis=0))
        if not np.isfinite(sums).all() or np.linalg.cond(sums[:, 1:] / np.outer(scale, scale)) > 1e10:
            raise InputError("Too few subjects start treatment at different times to estimate effect. Use fewer terms.")
        self.inverse = np.linalg.inv(sums[:, 1:])
        self.psi = self.inverse @ sums[:, 0]
        self.slope = -self.inverse @ (equation.unforeseen @ self.weighted)
        self.values = np.append(self.psi, self.slope)
        self.error = self.residuals @ np.append(1, -self.psi)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Derivatives of `values` in each subject's log weight and in each row's log hazard."""
        equation, subjects = self.equation, len(self.equation.system.responses)
        waiting = equation.system.decisions.rows.waiting
        by_weight, by_hazard = [], []
        for fitted_error, shift in ((self.error, 0.0), (-self.residuals[:, 1:] @ self.slope, 1.0)):
            error = fitted_error - shift * equation.unforeseen
            terms = self.weighted * error[:, None]
            through_hazard = terms.copy()
            through_hazard[waiting:] = shift * self.weighted[waiting:] * equation.hazard[waiting:, None]
            if self.outcome is not None:
                terms -= self.outcome.leverage(self.weighted) * fitted_error[:, None]
            later = equation.responses[:, 1:] - equation.later_treatment
            terms -= equation.timing.leverage((equation.martingale * self.precision * error)[:, None]) * later
            by_weight.append(group_sum(equation.system.subject, terms, subjects) @ self.inverse.T)
            by_hazard.append(through_hazard @ self.inverse.T)
        return np.hstack(by_weight), np.hstack(by_hazard)


class Equation:
    """The system under the subjects' total weights and a fitted hazard of starting."""

    def __init__(self, system: System, weights: np.ndarray, hazard: np.ndarray) -> None:
        rows, own = system.decisions.rows, weights[system.subject]
        self.system, self.hazard, self.responses = system, hazard, system.responses[system.subject]
        starts = np.arange(len(own)) >= rows.waiting
        self.martingale, self.unforeseen = own * np.where(starts, 1, -hazard), starts * (1 - hazard)
        self.timing = self.outcome = Regression(system.outcome_terms, own * rows.mass, self.responses)
        if system.timing_terms is not system.outcome_terms or rows.untreated is not rows.mass:
            self.timing = Regression(system.timing_terms, own * rows.untreated, self.responses)
        self.later_treatment = self.timing.fitted[:, 1:]
        self.instrument = system.effect.matrix - self.later_treatment

    def solve(self, method: str) -> Solution:
        """Solve one method's version."""
        solution = Solution(self, None if method == "preliminary" else self.outcome)
        if method != "weighted":
            return solution
        cell, mass = self.system.decisions.rows.cell, self.outcome.weights
        variance = ratio(np.bincount(cell, mass * solution.error**2), np.bincount(cell, mass))
        # The floor keeps a cell with a few well-fitted subjects from taking all the weight.
        floor = 0.05 * (mass @ solution.error**2) / mass.sum()
        if floor == 0:
            return solution
        precision = (floor / np.maximum(variance, floor))[cell]
        # The outcome model has to be best where the equation leans on it most.
        return Solution(self, Regression(self.system.outcome_terms, mass * precision, self.responses), precision)
