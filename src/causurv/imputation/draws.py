"""Draw one covariate given the others. The weights hold a Bayesian bootstrap, so each fit is a posterior draw."""

from itertools import combinations_with_replacement, count

import numpy as np
from scipy import linalg, special

from causurv.imputation.matrix import ModelMatrix
from causurv.learners.linear.newton import NO_INFORMATION, Point, maximise

DONORS = 10
_RIDGE = 1.0
_PRIOR_PRECISION = 1 / 2.5**2
_MOST_NEWTON_COEFFICIENTS = 400
_STEPS_WITH_OLD_INFORMATION = 3
_NEAR_ENOUGH = 0.01  # In log likelihood, where a draw's own distance is half the number of coefficients.


class Matching:
    """Predictive mean matching: take the value of a subject whose linear prediction is close."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        self.target, self.weights = (values - values.mean()) / (values.std() or 1), weights

    def donors(self, known: ModelMatrix, unknown: ModelMatrix, random: np.random.Generator) -> np.ndarray:
        """A row of `known` for each row of `unknown`."""
        gram = known.gram(self.weights) + _RIDGE * np.eye(known.width)
        coefficients = np.linalg.solve(gram, known.totals(self.weights * self.target))
        # Rounding keeps equal subjects tied whatever the order of the sums.
        offered, wanted = known.times(coefficients).round(9), unknown.times(coefficients).round(9)
        order = np.argsort(offered, kind="stable")
        asking = np.argsort(wanted, kind="stable")  # Searches in order are several times faster.
        low, high = _nearest(offered[order], wanted[asking])
        total = np.append(0, self.weights[order].cumsum())
        chosen = np.searchsorted(total, random.uniform(total[low], total[high]), side="right") - 1
        donors = np.empty(len(wanted), dtype=np.int64)
        donors[asking] = order[np.clip(chosen, low, high - 1)]
        return donors


def _nearest(offered: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The span of the sorted `offered` that is nearest to each of `wanted`, widened to whole ties."""
    size = min(DONORS, max(3, len(offered) // 10), len(offered))
    first = np.searchsorted((offered[: len(offered) - size] + offered[size:]) / 2, wanted)
    return np.searchsorted(offered, offered[first]), np.searchsorted(offered, offered[first + size - 1], side="right")


class Logistic:
    """Binary or multinomial logistic regression. A weak normal prior keeps it finite under perfect prediction.

    It starts from its last coefficients and information, which change little from one cycle to the next.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        _, self.examples, codes = np.unique(values, return_index=True, return_inverse=True)
        self.codes, self.weights = codes.astype(np.min_scalar_type(len(self.examples))), weights
        self.coefficients: np.ndarray | None = None
        self.cholesky: tuple[np.ndarray, bool] | None = None

    def donors(self, known: ModelMatrix, unknown: ModelMatrix, random: np.random.Generator) -> np.ndarray:
        """A row of `known` that has the drawn category, for each row of `unknown`."""
        size = (len(self.examples) - 1) * known.width
        start = np.zeros(size) if self.coefficients is None else self.coefficients
        if size > _MOST_NEWTON_COEFFICIENTS:
            self.coefficients = self._quasi_newton(known, start)
        else:
            self.coefficients = self._newton(known, start) if size else start
        below = _probabilities(self.coefficients, unknown).cumsum(axis=0)[:-1]
        return np.asarray(self.examples[(random.random(len(unknown)) > below).sum(axis=0)])

    def _newton(self, known: ModelMatrix, start: np.ndarray) -> np.ndarray:
        steps = count()

        def evaluate(change: np.ndarray) -> Point:
            return self._posterior(known, start + change)

        def solve(change: np.ndarray, point: Point) -> np.ndarray:
            if next(steps) >= _STEPS_WITH_OLD_INFORMATION or self.cholesky is None:
                self.cholesky = linalg.cho_factor(self._information(known, start + change))
            return np.asarray(linalg.cho_solve(self.cholesky, point.score, check_finite=False))

        change, _, step, _ = maximise(evaluate, evaluate(np.zeros(len(start))), tolerance=_NEAR_ENOUGH, solve=solve)
        return np.asarray(start + change + step)

    def _quasi_newton(self, known: ModelMatrix, start: np.ndarray) -> np.ndarray:
        """Maximise over so many coefficients that their information would cost too much."""
        from scipy import optimize

        def loss(coef: np.ndarray) -> tuple[float, np.ndarray]:
            point = self._posterior(known, coef)
            return -point.value, -point.score

        return np.asarray(optimize.minimize(loss, start, method="L-BFGS-B", jac=True).x)

    def _posterior(self, known: ModelMatrix, coef: np.ndarray) -> Point:
        """The weighted log likelihood plus the log prior, and its score."""
        logits, own = _logits(coef, known), (self.codes, np.arange(len(known)))
        logits -= logits.max(axis=0)
        odds = np.exp(logits)
        total = odds.sum(axis=0)
        residuals = np.multiply(odds, -self.weights / total, out=odds)
        residuals[own] += self.weights
        value = self.weights @ (logits[own] - np.log(total)) - _PRIOR_PRECISION * (coef @ coef) / 2
        return Point(value, known.totals(residuals[1:].T).T.ravel() - _PRIOR_PRECISION * coef, NO_INFORMATION)

    def _information(self, known: ModelMatrix, coef: np.ndarray) -> np.ndarray:
        """For classes a and b, the block is X'WX with W the weight times p_a (1[a = b] - p_b), plus the prior's."""
        chances, information = _probabilities(coef, known)[1:], _PRIOR_PRECISION * np.eye(len(coef))
        by_class = information.reshape(len(chances), known.width, len(chances), known.width)
        for a, b in combinations_with_replacement(range(len(chances)), 2):
            if a == b:
                by_class[a, :, a] += known.gram(self.weights * chances[a] * (1 - chances[a]))
            else:
                by_class[a, :, b] = by_class[b, :, a] = -known.gram(self.weights * chances[a] * chances[b])
        return information


def _probabilities(coef: np.ndarray, matrix: ModelMatrix) -> np.ndarray:
    return np.asarray(special.softmax(_logits(coef, matrix), axis=0))


def _logits(coef: np.ndarray, matrix: ModelMatrix) -> np.ndarray:
    """The log odds of each class against the first, as classes by rows."""
    logits = np.zeros((1 + len(coef) // matrix.width, len(matrix)))
    logits[1:] = matrix.times(coef.reshape(-1, matrix.width).T).T
    return logits
