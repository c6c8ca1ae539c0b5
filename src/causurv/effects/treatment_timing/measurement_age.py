"""How starting, or dropping out, depends on the age of a subject's measurements.

Treatment mostly starts at or soon after a visit, and sicker subjects visit more. A value that is carried forward looks
like a new one, so a model of the values alone compares starters with subjects who were not even seen. The default
models therefore get bands of the time since the last measurement, wherever the data show that it matters.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from causurv.data.design.matrix import Design
from causurv.data.risk_sets import RiskSets, ratio
from causurv.data.shapes.visits import Visits

# The ages at which a band may end, as shares of the horizon. The first is a visit's own moment, up to rounding.
_AGES = np.array([1e-8, *2 ** np.linspace(-8, 0, 25)[:-1], np.inf])
_EVIDENCE = 16.0  # A likelihood-ratio statistic that the best of these ages seldom reaches by chance.
_FEWEST_EVENTS = 5
# Nobody shares the moment of an irregular visit, so the first band also holds those who were seen just before.
_LEAST_SHARE = 0.05


@dataclass(frozen=True)
class Freshness:
    """Bands of the time since `what`, which for each visit row was at `measured`.

    `ages` are their upper ends. Nothing happens beyond the last, which may be infinite.
    """

    what: str
    measured: np.ndarray
    ages: np.ndarray

    @classmethod
    def of(
        cls,
        visits: Visits,
        visit: np.ndarray,
        happens: np.ndarray,
        relative: np.ndarray,
        up_to: Callable[[np.ndarray], RiskSets],
    ) -> "Freshness | None":
        """The bands of the measurement whose age matters most, or None if none does.

        Rows at risk have the covariates of `visit`, and end in an event if it `happens`. `relative` is their hazard
        by a model without bands. `up_to` gives their risk sets, each cut off after a time of its own.
        """
        weights = visits.sample.weights[visits.subject[visit]] / visits.sample.weights.mean()
        ages, found = _AGES * visits.horizon, []

        def tally(since: np.ndarray, ages: np.ndarray) -> _Tally:
            by_age = (up_to(since + age) for age in ages)
            return _Tally.of(up_to(since + ages[-1]), by_age, happens, weights, relative)

        for what, measured in (("the last visit", visits.time), *visits.measured):
            counted = tally(measured[visit], ages)
            oldest, closed = counted.oldest()
            ends, divided = (tally(measured[visit], ages[: oldest + 1]) if closed else counted).bands()
            found.append((closed + divided, cls(what, measured, ages[ends])))
        evidence, best = max(found, key=lambda one: one[0])
        return best if evidence > 0 else None

    def band(self, visit: np.ndarray, now: np.ndarray) -> np.ndarray:
        """The band of each row at `now`, which is len(ages) beyond the last."""
        return np.asarray((now[:, None] > self.measured[visit, None] + self.ages).sum(axis=1))

    def is_possible(self, visit: np.ndarray, now: np.ndarray) -> np.ndarray:
        """Marks the rows that are within some band."""
        return self.band(visit, now) < len(self.ages)

    def design(self, visit: np.ndarray, now: np.ndarray) -> Design:
        """An indicator of each band but the last."""
        names = tuple(f"at most {round(age, 5):.3g} since {self.what}" for age in self.ages[:-1])
        return Design((self.band(visit, now)[:, None] == np.arange(len(names))).astype(float), names)


@dataclass(frozen=True)
class _Tally:
    """For each age, the events up to it, and those that the model without bands expects.

    `compared` counts the events that occur while someone on the other side of that age is at risk, on the side
    with fewer: a hazard ratio across that age rests on them. A first band that ends there `is_wide` if nearly all of
    its events have others in it to be compared with.
    """

    observed: np.ndarray
    expected: np.ndarray
    compared: np.ndarray
    is_wide: np.ndarray

    @classmethod
    def of(
        cls, whole: RiskSets, by_age: Iterable[RiskSets], happens: np.ndarray, weights: np.ndarray, relative: np.ndarray
    ) -> "_Tally":
        """`by_age` has the part of the `whole` time at risk that lies up to each age."""
        place, own, mass = whole.exit[happens] - 1, weights[happens], weights * relative
        at_risk, found = whole.total(mass), []
        for risk in by_age:
            within, share = risk.exit[happens] > place, ratio(risk.total(mass), at_risk)[place]
            compared = min(own @ (within & (share < 1 - 1e-9)), own @ (~within & (share > 0)))
            is_wide = own @ (within & (share < _LEAST_SHARE)) <= 0.1 * (own @ within)
            found.append((own @ within, own @ share, compared, is_wide))
        return cls(*map(np.array, zip(*found)))

    def oldest(self) -> tuple[int, float]:
        """The position of the age after which nothing happens, and the evidence that this is no chance."""
        place = int(np.argmax(self.is_wide & (self.observed >= self.observed[-1])))
        evidence = float(_evidence(self.observed[place], self.expected[place], self.observed[-1], self.expected[-1]))
        return (place, evidence) if evidence > _EVIDENCE else (len(self.observed) - 1, 0.0)

    def bands(self) -> tuple[list[int], float]:
        """Divide each band where that fits best, while the data ask for it. Returns the ends, and the evidence."""
        allowed, last = self.is_wide & (self.compared >= _FEWEST_EVENTS), len(self.observed) - 1
        ends, undivided, evidence = [last], [(0, last + 1)], 0.0
        while undivided:
            low, high = undivided.pop()
            seen, due = (one[low:high] - (one[low - 1] if low else 0) for one in (self.observed, self.expected))
            enough = allowed[low:high] & (np.minimum(seen, seen[-1] - seen) >= _FEWEST_EVENTS)
            gains = np.where(enough, _evidence(seen, due, seen[-1], due[-1]), 0)
            if gains.max() > _EVIDENCE:
                ends.append(low + int(gains.argmax()))
                undivided += [(low, ends[-1] + 1), (ends[-1] + 1, high)]
                evidence += gains.max()
        return sorted(ends), evidence


def _evidence(seen: np.ndarray, due: np.ndarray, all_seen: float, all_due: float) -> np.ndarray:
    """The Poisson likelihood-ratio statistic for a rate of its own in a part of the time at risk."""

    def fit(events: np.ndarray | float, expected: np.ndarray | float) -> np.ndarray:
        return np.asarray(special.xlogy(events, np.maximum(events, 1e-300) / np.maximum(expected, 1e-9)))

    return np.asarray(2 * (fit(seen, due) + fit(all_seen - seen, all_due - due) - fit(all_seen, all_due)))
