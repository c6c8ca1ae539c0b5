"""Draw one covariate given the others. The weights hold a Bayesian bootstrap, so each fit is a posterior draw."""

from itertools import count

import numpy as np
from scipy import linalg

from causurv.learners.linear.multinomial import MultinomialLikelihood, class_probabilities
from causurv.learners.linear.newton import Point, maximise
from causurv.learners.linear.standardised import Blocks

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

    def donors(self, known: Blocks, unknown: Blocks, random: np.random.Generator) -> np.ndarray:
        """A row of `known` for each row of `unknown`."""
        gram = known.gram(self.weights) + _RIDGE * np.eye(known.size)
        coefficients = np.linalg.solve(gram, known.total(self.weights * self.target))
        # Rounding keeps equal subjects tied whatever the order of the sums.
        offered, wanted = known.predictor(coefficients).round(9), unknown.predictor(coefficients).round(9)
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

    def donors(self, known: Blocks, unknown: Blocks, random: np.random.Generator) -> np.ndarray:
        """A row of `known` that has the drawn category, for each row of `unknown`."""
        likelihood = MultinomialLikelihood(known, self.codes, len(self.examples), self.weights, _PRIOR_PRECISION)
        size = (len(self.examples) - 1) * known.size
        start = np.zeros(size) if self.coefficients is None else self.coefficients
        if size > _MOST_NEWTON_COEFFICIENTS:
            self.coefficients = _quasi_newton(likelihood, start)
        else:
            self.coefficients = self._newton(likelihood, start) if size else start
        below = class_probabilities(self.coefficients, unknown).cumsum(axis=0)[:-1]
        return np.asarray(self.examples[(random.random(below.shape[1]) > below).sum(axis=0)])

    def _newton(self, likelihood: MultinomialLikelihood, start: np.ndarray) -> np.ndarray:
        steps = count()

        def evaluate(change: np.ndarray) -> Point:
            return likelihood.at(start + change, with_information=False)

        def solve(change: np.ndarray, point: Point) -> np.ndarray:
            if next(steps) >= _STEPS_WITH_OLD_INFORMATION or self.cholesky is None:
                self.cholesky = linalg.cho_factor(likelihood.at(start + change).information)
            return np.asarray(linalg.cho_solve(self.cholesky, point.score, check_finite=False))

        change, _, step, _ = maximise(evaluate, evaluate(np.zeros(len(start))), tolerance=_NEAR_ENOUGH, solve=solve)
        return np.asarray(start + change + step)


def _quasi_newton(likelihood: MultinomialLikelihood, start: np.ndarray) -> np.ndarray:
    """Maximise over so many coefficients that their information would cost too much."""
    from scipy import optimize

    def loss(coef: np.ndarray) -> tuple[float, np.ndarray]:
        point = likelihood.at(coef, with_information=False)
        return -point.value, -point.score

    return np.asarray(optimize.minimize(loss, start, method="L-BFGS-B", jac=True).x)
