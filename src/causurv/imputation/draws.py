"""Draw one covariate given the others. The weights hold a Bayesian bootstrap, so each fit is a posterior draw."""

import numpy as np
from scipy import linalg, optimize, special

DONORS = 10
_RIDGE = 1.0
_PRIOR_PRECISION = 1 / 2.5**2
_MOST_NEWTON_COEFFICIENTS = 400
_NEAR_ENOUGH = 0.01  # In log likelihood, where a draw's own distance is half the number of coefficients.


class Matching:
    """Predictive mean matching: take the value of a subject whose linear prediction is close."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        self.target, self.weights = (values - values.mean()) / (values.std() or 1), weights

    def donors(self, known: np.ndarray, unknown: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A row of `known` for each row of `unknown`."""
        rooted = known * np.sqrt(self.weights)[:, None]
        gram = rooted.T @ rooted + _RIDGE * np.eye(known.shape[1])
        coefficients = np.linalg.solve(gram, (self.weights * self.target) @ known)
        # Rounding keeps equal subjects tied whatever the order of the sums.
        offered, wanted = (known @ coefficients).round(9), (unknown @ coefficients).round(9)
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

    It starts from its last coefficients and curvature, which change little from one cycle to the next.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        _, self.examples, codes = np.unique(values, return_index=True, return_inverse=True)
        self.target, self.weights = np.arange(len(self.examples))[:, None] == codes, weights
        self.coefficients: np.ndarray | None = None
        self.curvature: tuple[np.ndarray, bool] | None = None

    def donors(self, known: np.ndarray, unknown: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A row of `known` that has the drawn category, for each row of `unknown`."""
        size = (len(self.examples) - 1) * known.shape[1]
        start = np.zeros(size) if self.coefficients is None else self.coefficients
        if size > _MOST_NEWTON_COEFFICIENTS:
            self.coefficients = optimize.minimize(self._loss, start, (known,), method="L-BFGS-B", jac=True).x
        else:
            self.coefficients = self._newton(start, known) if size else start
        below = special.softmax(_scores(self.coefficients, unknown), axis=0).cumsum(axis=0)[:-1]
        return np.asarray(self.examples[(random.random(len(unknown)) > below).sum(axis=0)])

    def _loss(self, coefficients: np.ndarray, known: np.ndarray) -> tuple[float, np.ndarray]:
        scores = _scores(coefficients, known)
        scores -= scores.max(axis=0)
        odds = np.exp(scores)
        total = odds.sum(axis=0)
        loss = self.weights @ (np.log(total) - (scores * self.target).sum(axis=0))
        gradient = (((odds[1:] / total - self.target[1:]) * self.weights) @ known).ravel()
        return loss + _PRIOR_PRECISION * coefficients @ coefficients / 2, gradient + _PRIOR_PRECISION * coefficients

    def _newton(self, coefficients: np.ndarray, known: np.ndarray) -> np.ndarray:
        loss, gradient = self._loss(coefficients, known)
        for attempt in range(100):
            if self.curvature is None or attempt >= 3:
                self.curvature = linalg.cho_factor(self._hessian(coefficients, known))
            step = linalg.cho_solve(self.curvature, gradient)
            if step @ gradient < _NEAR_ENOUGH:
                return coefficients - step
            for _ in range(40):
                trial = self._loss(coefficients - step, known)
                if trial[0] <= loss:
                    break
                step = step / 2
            coefficients, (loss, gradient) = coefficients - step, trial
        return coefficients

    def _hessian(self, coefficients: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The upper triangle, which is all that the factorisation reads."""
        chances, width = special.softmax(_scores(coefficients, known), axis=0)[1:], known.shape[1]
        hessian = _PRIOR_PRECISION * np.eye(len(coefficients))
        for one, other in zip(*np.triu_indices(len(chances))):
            spread = self.weights * chances[one] * ((one == other) - chances[other])
            hessian[one * width : (one + 1) * width, other * width : (other + 1) * width] += (known.T * spread) @ known
        return hessian


def _scores(coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Log odds against the first category, as categories by rows."""
    return np.vstack([np.zeros(len(rows)), coefficients.reshape(-1, rows.shape[1]) @ rows.T])
