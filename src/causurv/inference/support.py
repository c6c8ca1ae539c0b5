"""Arms with few events: how many stand behind each estimate, limits that stay honest and in range, and the warning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from causurv.counts import Count, Derived, Words
from causurv.data.columns.coding import Arms
from causurv.data.risk_sets import ratio
from causurv.input_types import Label
from causurv.remarks import warn

FEW_EVENTS = 10
# One event gives a relative error of about 1. Beyond this, logit or log limits would span the whole range, so
# `arm_limits` uses the exact limit instead.
_WIDEST_RELATIVE_ERROR = 1.5
TOLERATED_BIAS = 0.5  # In standard errors. So large a bias takes the coverage of a 95% interval to 92%.


@dataclass(frozen=True)
class Support:
    """What stands behind each arm's estimate. Rows are the causes and horizons, and columns the arms.

    `ceiling` is each row's largest possible value: 1, the horizon, or infinity for a count. `events` are those
    seen by the horizon, and `size` is the effective number of subjects who were followed for so long. Events
    lower the estimate if `falling`. A row that is `certain`, at time 0, has no uncertainty.

    Two marks are for strategies. An arm is `lopsided` where a few subjects carry most of its weight and have had few
    events, so that its standard error cannot be trusted. It is `unobserved` once nobody is left to follow it.
    """

    ceiling: np.ndarray
    events: np.ndarray
    size: np.ndarray
    certain: np.ndarray
    falling: bool = False
    lopsided: np.ndarray | None = None
    unobserved: np.ndarray | None = None

    @classmethod
    def mean(cls, each: Sequence["Support"]) -> "Support":
        """The average over imputations, with the marks that any of them has."""
        events, size = np.mean([(one.events, one.size) for one in each], axis=0)
        lopsided, unobserved = np.any([one._marks for one in each], axis=0)
        return replace(each[0], events=events, size=size, lopsided=lopsided, unobserved=unobserved)

    @property
    def is_lopsided(self) -> np.ndarray:
        """`lopsided`, which is false throughout if it was not given."""
        return np.zeros(self.events.shape, dtype=bool) if self.lopsided is None else self.lopsided

    @property
    def _marks(self) -> tuple[np.ndarray, np.ndarray]:
        return self.is_lopsided, np.zeros_like(self.is_lopsided) if self.unobserved is None else self.unobserved

    def by_arm(self, change: Callable[[np.ndarray], np.ndarray]) -> "Support":
        """Apply a change to every array that has a column for each arm."""
        events, size, lopsided, unobserved = map(change, (self.events, self.size, *self._marks))
        return replace(self, events=events, size=size, lopsided=lopsided, unobserved=unobserved)

    def of_causes(self, causes: Sequence[int], times: int, *, falling: bool) -> "Support":
        """The sum of these causes, whose rows are `times` long."""
        rows = np.arange(len(self.events)).reshape(-1, times)[list(causes)]
        certain, lopsided, unobserved = (np.asarray(one[rows].all(axis=0)) for one in (self.certain, *self._marks))
        events, size = self.events[rows].sum(axis=0), self.size[rows].min(axis=0)
        return Support(self.ceiling[:times], events, size, certain, falling, lopsided, unobserved)

    def pairs(self) -> "Support":
        """A row for each comparison of another arm with the control, which is its first column."""
        others = self.events.shape[1] - 1

        def paired(by_arm: np.ndarray) -> np.ndarray:
            return np.column_stack([np.repeat(by_arm[:, 0], others), by_arm[:, 1:].ravel()])

        ceiling, certain = np.repeat(self.ceiling, others), np.repeat(self.certain, others)
        return replace(self.by_arm(paired), ceiling=ceiling, certain=certain)

    def is_sparse(self, values: np.ndarray) -> np.ndarray:
        """The rows in which an arm has too few events, or too few subjects without one, for a symmetric interval."""
        share = ratio(values, self.ceiling[:, None])
        spared = np.where(
            np.isfinite(self.ceiling)[:, None], self.size * (share if self.falling else 1 - share), np.inf
        )
        has_few = (np.minimum(self.events, spared) < FEW_EVENTS) | self.is_lopsided
        return np.asarray(has_few.any(axis=1) & ~self.certain)

    def arm_limits(
        self, values: np.ndarray, error: np.ndarray, multiplier: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Limits on the logit scale of value / ceiling, or on the log scale for counts.

        That scale has no interval for an arm without events, or for an estimate at the edge of its range.
        Those get the plain margin combined with the exact limit for no events among `size` subjects. A `lopsided` arm
        gets Wilson's limits, among no more than `size` subjects.
        """
        ceiling, multiplier = self.ceiling[:, None], multiplier[:, None]
        bounded = np.isfinite(ceiling)
        unit = np.where(bounded, ceiling, 1.0)
        share, spread = ratio(values, unit), ratio(error, unit)
        room = np.where(bounded, 1 - share, 1.0)
        on_scale = (self.events > 0) & (share > 0) & (room > 0) & (spread > 1e-12 * share)
        on_scale &= spread < _WIDEST_RELATIVE_ERROR * share * room
        factor = np.exp(np.minimum(multiplier * ratio(spread * on_scale, share * room), 100))

        def moved(by: np.ndarray) -> np.ndarray:
            return np.where(bounded, ratio(share * by, room + share * by), share * by)

        unseen = -special.log_ndtr(-multiplier) / np.maximum(self.size, 1)
        exact = np.where(bounded, -np.expm1(-unseen), unseen) * ~self.certain[:, None]
        top = np.where(bounded, 1.0, np.inf)
        centre, margin = np.clip(share, 0, top), np.hypot(multiplier * spread, exact)
        low = np.where(on_scale, moved(1 / factor), np.maximum(centre - margin, 0))
        high = np.where(on_scale, moved(factor), np.minimum(centre + margin, top))
        if (lopsided := self.is_lopsided).any():
            size = np.where(spread > 0, np.minimum(ratio(centre * (1 - centre), spread**2), self.size), self.size)
            least, most = _wilson(centre, np.where(size > 0, size, self.size), multiplier)
            low, high = np.where(lopsided, least, low), np.where(lopsided, most, high)
        if self.falling:
            high = np.where(self.events > 0, high, 1.0)
        else:
            low = np.where(self.events > 0, low, 0.0)
        return low * unit, high * unit

    def contrast_limits(
        self, values: np.ndarray, error: np.ndarray, multiplier: np.ndarray, *, log: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """For `pairs`, limits of treated minus control, recovered from the arms' own limits (Zou and Donner's MOVER).

        `error` has the difference's as a third column. With `log` they are limits of the log ratio.
        """
        low, high = self.arm_limits(values, error[:, :2], multiplier)
        if log:
            values, low, high = (np.log(np.maximum(part, 1e-100)) for part in (values, low, high))
        below, above = np.maximum(values - low, 0), np.maximum(high - values, 0)
        covariance = (error[:, 0] ** 2 + error[:, 1] ** 2 - error[:, 2] ** 2) / 2
        correlation = np.clip(ratio(covariance, error[:, 0] * error[:, 1]), -1, 1)
        correlation *= (self.events > 0).all(axis=1) & (error[:, :2] > 1e-12 * np.abs(high - low)).all(axis=1)

        difference = values[:, 1] - values[:, 0]
        down, up = mover(below[:, 1], above[:, 0], correlation), mover(above[:, 1], below[:, 0], correlation)
        return difference - down, difference + up

    def contrast_z(self, values: np.ndarray, error: np.ndarray, *, log: bool = False) -> np.ndarray:
        """The multiplier at which `contrast_limits` reach zero, so that a p-value agrees with its interval."""
        short, long = np.zeros(len(values)), np.full(len(values), 37.0)
        for _ in range(45):
            middle = (short + long) / 2
            low, high = self.contrast_limits(values, error, middle, log=log)
            covers = (low <= 0) & (high >= 0)
            short, long = np.where(covers, short, middle), np.where(covers, middle, long)
        return short


def mover(first: np.ndarray, second: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """A difference's distance to one of its limits, from each arm's distance to its own (Zou and Donner's MOVER)."""
    return np.asarray(np.sqrt(np.maximum(first**2 + second**2 - 2 * correlation * first * second, 0)))


def _wilson(share: np.ndarray, size: np.ndarray, multiplier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's score interval for a proportion among `size` subjects."""
    pull = multiplier**2 / np.maximum(size, 1)
    margin = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return (share + pull / 2 - margin) / (1 + pull), (share + pull / 2 + margin) / (1 + pull)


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


def worth_about(effective: float, counted: Count) -> Words:
    """A clause on the effective number of what was `counted`. It is hidden with that count, which it hints at."""
    return Derived(", which unequal weights make worth about " + Count(effective), (counted,), "")


def warn_of_no_events(events: np.ndarray, horizons: np.ndarray, arms: Arms, cause: Label) -> None:
    """Warn of each arm's last horizon without an event of `cause`, or of any if it is None. None is due by time 0."""
    event = "an event" if cause is None else f"the event {cause!r}"
    for a in range(arms.count):
        empty = horizons[(events[:, a] == 0) & (horizons > 0)]
        if len(empty):
            warn(
                "no_events",
                f"Nobody with {arms.describe(a)} has {event} by time {empty[-1]:g}. Up to then, that arm's interval "
                "rests on the exact limit for no events, not on its standard error. Try a later horizon, or merge "
                "rare kinds of event.",
                arm=arms.labels[a],
                cause=cause,
                time=empty[-1],
            )
