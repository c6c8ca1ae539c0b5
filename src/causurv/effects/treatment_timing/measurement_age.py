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
_CRITICAL_VALUE = 16.0  # A likelihood-ratio statistic that the best of these ages seldom reaches by chance.
_FEWEST_EVENTS = 5
# Nobody shares the moment of an irregular visit, so the first band also holds those who were seen just before.
_LEAST_SHARE = 0.05


@dataclass(frozen=True)
class AgeBands:
    """Bands of the time since `what`, such as "the last visit", which for each visit row was at time `measured`.

    `ages` are their upper ends. Beyond the last, which may be infinite, a subject is not at risk.
    """

    what: str
    measured: np.ndarray
    ages: np.ndarray

    @classmethod
    def of(
        cls,
        visits: Visits,
        visit: np.ndarray,
        event: np.ndarray,
        relative: np.ndarray,
        up_to: Callable[[np.ndarray], RiskSets],
    ) -> "AgeBands | None":
        """The bands of the measurement whose age matters most, or None if none does.

        Rows at risk have the covariates of `visit`, and `event` marks those with an event. `relative` is their
        hazard by a model without bands. `up_to` gives their risk sets, each cut off after a time of its own.
        """
        weights = visits.sample.weights[visits.subject[visit]] / visits.sample.weights.mean()
        ages, found = _AGES * visits.horizon, []

        def tally(since: np.ndarray, ages: np.ndarray) -> _EventsByAge:
            by_age = (up_to(since + age) for age in ages)
            return _EventsByAge.of(up_to(since + ages[-1]), by_age, event, weights, relative)

        for what, measured in (("the last visit", visits.time), *visits.measured):
            counted = tally(measured[visit], ages)
            oldest, for_oldest = counted.oldest()
            ends, for_bands = (tally(measured[visit], ages[: oldest + 1]) if for_oldest else counted).bands()
            found.append((for_oldest + for_bands, cls(what, measured, ages[ends])))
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
class _EventsByAge:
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
        cls, whole: RiskSets, by_age: Iterable[RiskSets], event: np.ndarray, weights: np.ndarray, relative: np.ndarray
    ) -> "_EventsByAge":
        """`by_age` has the part of the `whole` time at risk that lies up to each age."""
        place, own, mass = whole.exit[event] - 1, weights[event], weights * relative
        at_risk, found = whole.total(mass), []
        for risk in by_age:
            within, share = risk.exit[event] > place, ratio(risk.total(mass), at_risk)[place]
            compared = min(own @ (within & (share < 1 - 1e-9)), own @ (~within & (share > 0)))
            is_wide = own @ (within & (share < _LEAST_SHARE)) <= 0.1 * (own @ within)
            found.append((own @ within, own @ share, compared, is_wide))
        return cls(*map(np.array, zip(*found)))

    def oldest(self) -> tuple[int, float]:
        """The position of the age after which there are no events, and the likelihood-ratio statistic for that."""
        place = int(np.argmax(self.is_wide & (self.observed >= self.observed[-1])))
        evidence = float(_likelihood_ratios(self.observed, self.expected)[place])
        return (place, evidence) if evidence > _CRITICAL_VALUE else (len(self.observed) - 1, 0.0)

    def bands(self) -> tuple[list[int], float]:
        """Split bands at the best age while a test asks for it. Returns their ends and the summed statistics."""
        allowed, last = self.is_wide & (self.compared >= _FEWEST_EVENTS), len(self.observed) - 1
        ends, undivided, evidence = [last], [(0, last + 1)], 0.0
        counts = np.array([self.observed, self.expected])
        while undivided:
            low, high = undivided.pop()
            observed, expected = counts[:, low:high] - (counts[:, [low - 1]] if low else 0)
            enough = allowed[low:high] & (np.minimum(observed, observed[-1] - observed) >= _FEWEST_EVENTS)
            gains = np.where(enough, _likelihood_ratios(observed, expected), 0)
            if gains.max() > _CRITICAL_VALUE:
                ends.append(low + int(gains.argmax()))
                undivided += [(low, ends[-1] + 1), (ends[-1] + 1, high)]
                evidence += gains.max()
        return sorted(ends), evidence


def _likelihood_ratios(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """For cumulative counts by age, the Poisson likelihood-ratio statistic for a change of rate at each age."""

    def fit(events: np.ndarray, due: np.ndarray) -> np.ndarray:
        return np.asarray(special.xlogy(events, np.maximum(events, 1e-300) / np.maximum(due, 1e-9)))

    younger, older = fit(observed, expected), fit(observed[-1] - observed, expected[-1] - expected)
    return np.asarray(2 * (younger + older - younger[-1]))
