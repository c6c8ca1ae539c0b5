"""The estimating equation, which is linear in psi:

    sum_i w_i sum_u c(V_iu) [Y_i - psi'b_i - m(V_iu; psi) - delta (1 - h_iu) dN_i(u)] dM_i(u) = 0.

Subject i has weight w, outcome Y, and effect terms b at its own start, or 0 if it never starts. At time u it has the
history V, a hazard h of starting, dN = 1 if it starts, and the martingale residual dM = dN - h.

m is the outcome model. It regresses Y and each column of b on the working terms, so psi and m are solved jointly.
c, the instrument, is the effect terms of a start at u less the timing model, which regresses b among those not yet
treated. delta is the sensitivity parameter: how much higher the untreated outcome is in those who start at a moment
than in those who do not.
"""

from dataclasses import dataclass

import numpy as np

from causurv.data.design.encoding import Encoder
from causurv.data.design.matrix import Design
from causurv.data.risk_sets import group_sum, ratio
from causurv.data.shapes.visits import Visits
from causurv.effects.treatment_timing.hazards import design_at
from causurv.effects.treatment_timing.starting import ContinuousTime, DecisionRows, DiscreteTime
from causurv.errors import InputError, listing
from causurv.learners.linear.newton import independent, weighted_gram


@dataclass(frozen=True)
class EquationTerms:
    """The matrices that do not depend on the weights. `responses` is [Y, b] by subject; the rest go by decision row."""

    decisions: ContinuousTime | DiscreteTime
    subject: np.ndarray
    responses: np.ndarray
    effect: Design
    encoder: Encoder
    outcome_terms: np.ndarray
    timing_terms: np.ndarray

    @classmethod
    def of(cls, visits: Visits, decisions: ContinuousTime | DiscreteTime) -> "EquationTerms":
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
        roles = [role if role in visits.terms else "covariates" for role in ("outcome_model", "timing_model")]
        working = {role: _working_terms(visits, rows, role) for role in dict.fromkeys(roles)}
        effect = Design(terms[:size], design.names)
        return cls(decisions, visits.subject[rows.visit], responses, effect, encoder, *(working[one] for one in roles))


class Equation:
    """The equation under the subjects' weights w and each row's fitted hazard of starting."""

    def __init__(self, fixed: EquationTerms, weights: np.ndarray, hazard: np.ndarray) -> None:
        rows, own = fixed.decisions.rows, weights[fixed.subject]
        self.fixed, self.hazard, self.responses = fixed, hazard, fixed.responses[fixed.subject]
        self.martingale = own * np.where(rows.is_start, 1, -hazard)  # w dM
        self.start_residual = rows.is_start * (1 - hazard)  # (1 - h) dN
        self.timing = self.outcome = _Regression(fixed.outcome_terms, own * rows.outcome_weights, self.responses)
        if fixed.timing_terms is not fixed.outcome_terms or rows.timing_weights is not rows.outcome_weights:
            self.timing = _Regression(fixed.timing_terms, own * rows.timing_weights, self.responses)
        self.later_treatment = self.timing.fitted[:, 1:]
        self.instrument = fixed.effect.matrix - self.later_treatment

    def solve(self, method: str) -> "Solution":
        """Solve one method's version. "weighted" solves again, with each cell of time over its residual variance."""
        solution = Solution(self, None if method == "preliminary" else self.outcome)
        if method != "weighted":
            return solution
        cell, own = self.fixed.decisions.rows.cell, self.outcome.weights
        variance = ratio(np.bincount(cell, own * solution.error**2), np.bincount(cell, own))
        # The floor keeps a cell with a few well-fitted subjects from taking all the weight.
        floor = 0.05 * (own @ solution.error**2) / own.sum()
        if floor == 0:
            return solution
        precision = (floor / np.maximum(variance, floor))[cell]
        # The outcome model gets the same weights, so that it fits best where the equation relies on it most.
        return Solution(self, _Regression(self.fixed.outcome_terms, own * precision, self.responses), precision)


class Solution:
    """`values` are psi at delta = 0, followed by its slope in delta. `precision` is a further weight on each row."""

    def __init__(self, equation: Equation, outcome: "_Regression | None", precision: np.ndarray | float = 1.0) -> None:
        self.equation, self.outcome, self.precision = equation, outcome, precision
        self.residuals = equation.responses if outcome is None else equation.responses - outcome.fitted
        self.weighted = equation.instrument * (equation.martingale * precision)[:, None]
        sums = self.weighted.T @ self.residuals
        scale = np.sqrt((equation.fixed.responses[:, 1:] ** 2).sum(axis=0))
        if not np.isfinite(sums).all() or np.linalg.cond(sums[:, 1:] / np.outer(scale, scale)) > 1e10:
            raise InputError("Too few subjects start treatment at different times to estimate effect. Use fewer terms.")
        self.inverse = np.linalg.inv(sums[:, 1:])
        self.psi = self.inverse @ sums[:, 0]
        self.slope = -self.inverse @ (equation.start_residual @ self.weighted)
        self.values = np.append(self.psi, self.slope)
        self.error = self.residuals @ np.append(1, -self.psi)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Derivatives of `values` in each subject's log weight and in each row's log hazard."""
        equation, subjects = self.equation, len(self.equation.fixed.responses)
        n_at_risk = equation.fixed.decisions.rows.n_at_risk
        by_weight, by_hazard = [], []
        # The equation for psi, and then its derivative in delta, which the slope solves.
        for fitted_error, shift in ((self.error, 0.0), (-self.residuals[:, 1:] @ self.slope, 1.0)):
            error = fitted_error - shift * equation.start_residual
            terms = self.weighted * error[:, None]
            through_hazard = terms.copy()
            through_hazard[n_at_risk:] = shift * self.weighted[n_at_risk:] * equation.hazard[n_at_risk:, None]
            if self.outcome is not None:
                terms -= self.outcome.by_response(self.weighted) * fitted_error[:, None]
            later = equation.responses[:, 1:] - equation.later_treatment
            terms -= equation.timing.by_response((equation.martingale * self.precision * error)[:, None]) * later
            by_weight.append(group_sum(equation.fixed.subject, terms, subjects) @ self.inverse.T)
            by_hazard.append(through_hazard @ self.inverse.T)
        return np.hstack(by_weight), np.hstack(by_hazard)


class _Regression:
    """Weighted least squares of `responses` on `terms`, which may be collinear."""

    def __init__(self, terms: np.ndarray, weights: np.ndarray, responses: np.ndarray) -> None:
        self.terms, self.weights = terms, weights
        self.inverse = np.linalg.pinv(weighted_gram(terms, weights), rcond=1e-11, hermitian=True)
        self.fitted = terms @ (self.inverse @ (terms.T @ (responses * weights[:, None])))

    def by_response(self, by_fitted: np.ndarray) -> np.ndarray:
        """The derivative in each row's response of the sums of `by_fitted` times the fitted values."""
        found: np.ndarray = self.terms @ (self.inverse @ (self.terms.T @ by_fitted))
        found *= self.weights[:, None]
        return found


def _working_terms(visits: Visits, rows: DecisionRows, role: str) -> np.ndarray:
    """A formula's standardised terms with an intercept. The default crosses the covariates with a cubic in time.

    It also crosses them with any bands of a measurement's age, since an old value says less about the outcome.
    """
    matrix = design_at(visits, visits.terms[role], rows.visit, rows.now)[0].matrix
    spread = np.where(np.ptp(matrix, axis=0) > 0, matrix.std(axis=0), 0)
    matrix = np.column_stack([np.ones(len(matrix)), ratio(matrix - matrix.mean(axis=0), spread)])
    if role != "covariates":
        return matrix
    crossed = np.polynomial.legendre.legvander(2 * ratio(rows.now - rows.now.min(), np.ptp(rows.now)) - 1, 3)
    if rows.age_bands is not None and "treatment_model" not in visits.terms:
        crossed = np.column_stack([crossed, rows.age_bands.design(rows.visit, rows.now).matrix])
    return np.asarray((matrix[:, :, None] * crossed[:, None, :]).reshape(len(matrix), -1))
