"""How many events and subjects stand behind each arm's estimate, and the warning when there are too few."""

import numpy as np

from causurv.data.columns.coding import Arms
from causurv.data.risk_sets import ratio
from causurv.errors import warn

TOLERATED_BIAS = 0.5  # In standard errors. So large a bias takes the coverage of a 95% interval to 92%.


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0


def events_by(
    times: np.ndarray, arm: np.ndarray, arms: int, horizons: np.ndarray, *, before: bool = False
) -> np.ndarray:
    """How many of these events each arm has had by each horizon, or strictly `before` it, as horizons by arms."""
    order = np.argsort(horizons, kind="stable")
    passed = np.searchsorted(horizons[order], times, "right" if before else "left")
    counts = np.bincount(passed * arms + arm, minlength=(len(horizons) + 1) * arms).reshape(-1, arms)
    return np.asarray(counts.cumsum(axis=0)[np.argsort(order)])


def followed_to(
    known_until: np.ndarray, arm: np.ndarray, arms: int, weights: np.ndarray, horizons: np.ndarray
) -> np.ndarray:
    """Kish's effective number of subjects whose outcome is known at each horizon, as horizons by arms."""
    cell = np.searchsorted(horizons, known_until, "right")
    cell *= arms
    cell += arm

    def still_known(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, values, (len(horizons) + 1) * arms).reshape(-1, arms)[:0:-1].cumsum(axis=0)[::-1]

    return ratio(still_known(weights) ** 2, still_known(weights**2))


def warn_of_no_events(events: np.ndarray, horizons: np.ndarray, arms: Arms, event: str) -> None:
    """Warn of each arm's last horizon without such an event. Nothing is expected by time 0."""
    for a in range(arms.count):
        empty = horizons[(events[:, a] == 0) & (horizons > 0)]
        if len(empty):
            warn(
                f"Nobody with {arms.describe(a)} has {event} by time {empty[-1]:g}. Up to then, that arm's interval "
                "rests on the exact limit for no events, not on its standard error. Try a later horizon, or merge "
                "rare kinds of event."
            )
