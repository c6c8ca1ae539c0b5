"""Inference about a curve at hundreds of times: its bands, and the distribution of its distance from others."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from causurv.data.risk_sets import ratio
from causurv.inference.estimate import band_multiplier, correlation_root
from causurv.inference.support import FEW_EVENTS, Support
from causurv.runtime.threads import budget

_DRAWS = 5_000


@dataclass(frozen=True)
class BandSupport(Support):
    """A `Support` whose limits hold far into the tails, as a band that starts at the first event needs.

    After a few events the logit's limits are both much too high. There they are Clopper and Pearson's, or Poisson's
    for a count, among the number of subjects that would give the same error. Later they are the wider of the two.
    """

    def arm_limits(
        self, values: np.ndarray, error: np.ndarray, multiplier: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        low, high = super().arm_limits(values, error, multiplier)
        bounded, tail = np.isfinite(self.ceiling).all(), special.ndtr(-multiplier)[:, None]
        # Before an arm's first event its estimate can be all but zero, while its models still give it an error.
        spread = np.maximum(values * (1 - values) if bounded else values, 1 / np.maximum(self.size, 4))
        size = ratio(spread, error**2)
        few = (self.events < FEW_EVENTS) | (bounded & (self.size * np.minimum(values, 1 - values) < FEW_EVENTS))
        few |= self.is_lopsided
        size = np.where(size > 0, np.where(few, np.minimum(size, self.size), size), self.size)
        size = np.clip(size, 1, 1e9)
        seen, rest = np.maximum(size * values, 1e-9), np.maximum(size * (1 - values), 1e-9)
        if bounded:
            least, most = special.betaincinv(seen, rest + 1, tail), 1 - special.betaincinv(rest, seen + 1, tail)
        else:
            least, most = special.gammaincinv(seen, tail) / size, special.gammainccinv(seen + 1, tail) / size
        least, most = np.where(few, least, np.minimum(low, least)), np.where(few, most, np.maximum(high, most))
        kept = self.certain[:, None] | np.isnan(error)
        return np.where(kept, low, least), np.where(kept, high, most)


def monotone(values: np.ndarray, top: float, *, falling: bool) -> np.ndarray:
    """Each column clipped to [0, top] and projected onto the monotone functions. One with a gap is all missing."""
    found = np.full(values.shape, np.nan)
    for place, column in enumerate(np.clip(values, 0, top).T):
        if not np.isnan(column).any():
            from scipy import optimize

            found[:, place] = optimize.isotonic_regression(column, increasing=not falling).x
    return found


@budget(None)
def curve_multiplier(covariance: np.ndarray, level: float, seed: int) -> float:
    """Standard errors to either side for a band about values with this covariance."""
    if not len(covariance) or np.isnan(covariance).any():
        return np.nan
    root = correlation_root(covariance)
    normals = _normals(seed, -(-len(root) // 256) * 256)[: len(root)]
    return band_multiplier(np.abs(root @ normals).max(axis=0), level)


@lru_cache(maxsize=1)
def _normals(seed: int, rows: int) -> np.ndarray:
    return np.random.default_rng([seed, 2]).standard_normal((rows, _DRAWS))


def squares_tail(total: float, variances: np.ndarray) -> float:
    """P(sum of Z_k^2 > `total`) for independent Z_k ~ N(0, `variances`), by Kuonen's saddlepoint approximation."""
    from scipy import optimize

    total, variances = total / variances.max(), np.maximum(variances / variances.max(), 0)
    if total < 1e-12:
        return 1.0

    def excess(tilt: float) -> float:
        return float((variances / (1 - 2 * tilt * variances)).sum() - total)

    tilt = optimize.brentq(excess, -len(variances) / total, 0.5 - 0.25 / max(total, 1))
    if abs(tilt) < 1e-4:  # The formula is 0 / 0 at the mean, where this is its limit.
        return float(special.ndtr(-8 * (variances**3).sum() / (6 * (2 * (variances**2).sum()) ** 1.5)))
    shrunk = 1 - 2 * tilt * variances
    signed_root = np.sign(tilt) * np.sqrt(2 * tilt * total + np.log(shrunk).sum())
    standardised = tilt * np.sqrt(2 * ((variances / shrunk) ** 2).sum())
    return float(special.ndtr(-signed_root - np.log(standardised / signed_root) / signed_root))
