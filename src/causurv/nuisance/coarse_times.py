"""Heavily tied times: whether Cox models must treat them as grouped, and how far rounding could move an estimate.

Times are taken as recorded: a dropout is seen through the whole of its last interval, and an event falls at the end of
its own. The data cannot tell whether that is so. An actuarial life table gives the other reading, in which both fall
anywhere in the interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causurv.data.design.matrix import Design
from causurv.data.ordering import runs
from causurv.data.risk_sets import RiskSets, ratio
from causurv.inference.support import TOLERATED_BIAS
from causurv.learners.training import Response
from causurv.nuisance.hazards import HazardModel
from causurv.remarks import warn

# Times are coarse if over 2/3 of the events fall at tied times at which over 0.5% of those at risk fail, or over 1/4
# at times at which over 5% do. Breslow's bias grows with that hazard; the share of events spares a few chance ties.
_COARSE = ((2 / 3, 0.005), (1 / 4, 0.05))
_EVENTS_PER_TIME = 5
_SPREAD = (
    "Use exact times, or move each event and dropout to a uniformly random point of the interval that it was rounded "
    "from."
)


def is_coarse(response: Response, weights: np.ndarray, models: Sequence[HazardModel]) -> bool:
    """Whether events are so tied that Breslow's approximation would bias a Cox model.

    Copies of one row do not count as tied, so that whole weights and repeated rows get the same answer.
    """
    failed = np.flatnonzero((response.values != 0) & (weights > 0))
    if runs(np.sort(response.stop[failed])).all():
        return False
    times, first, slot = np.unique(response.stop[failed], return_index=True, return_inverse=True)
    mass = np.bincount(slot, weights[failed])
    hazard = ratio(mass, RiskSets.at(times, response.stop).total(weights))

    def holds(times_that_tie: np.ndarray) -> bool:
        return any(mass @ (times_that_tie & (hazard > least)) > share * mass.sum() for share, least in _COARSE)

    if not holds(np.bincount(slot) > 1):
        return False
    hashes = sum(_row_hash(model.design.observed(model.arm))[failed] + model.arm[failed] for model in models)
    hashes = np.asarray(hashes)
    return holds(np.bincount(slot, ~np.isclose(hashes, hashes[first][slot], rtol=1e-13, atol=0)) > 0)


def _row_hash(design: Design) -> np.ndarray:
    """A number for each row that tells different rows apart."""
    return design.times(np.random.default_rng(0).uniform(1, 2, len(design.names)))


def are_heavily_tied(events: int, times: int) -> bool:
    """Whether so many events at so few distinct times suggest that the times were rounded.

    This is a looser test than `is_coarse`: it only lets `review_rounding` measure what rounding could do.
    """
    return events >= _EVENTS_PER_TIME * max(times, 1)


@dataclass(frozen=True)
class LifeTable:
    """The steps of each arm's curves, as arms by times by kinds of event.

    In the `actuarial` ones a dropout is at risk for half of its last interval.
    """

    times: np.ndarray
    recorded: np.ndarray
    actuarial: np.ndarray

    @classmethod
    def of(
        cls, times: np.ndarray, at_risk: np.ndarray, events: np.ndarray, endings: np.ndarray, dropouts: np.ndarray
    ) -> "LifeTable":
        """From weighted counts as arms by times, and for `events` by kinds too. `endings` are what nobody survives."""

        def steps(exposed: np.ndarray) -> np.ndarray:
            surviving = np.cumprod(1 - ratio(endings, exposed), axis=1)
            before = np.column_stack([np.ones(len(exposed)), surviving[:, :-1]])
            return np.asarray(ratio(before, exposed)[..., None] * events)

        return cls(times, steps(at_risk), steps(at_risk - dropouts / 2))

    def shifts(self, horizons: np.ndarray, integrated: bool) -> tuple[np.ndarray, np.ndarray]:
        """What the other reading adds through the dropouts, and through the events, as kinds by horizons by arms.

        An event at time s counts as horizon - s if `integrated`, as in time lost, and otherwise as 1.
        """
        ends, starts = self.times[:, None], np.append(0, self.times[:-1])[:, None]
        reached = np.where(ends <= horizons, 1, ratio(np.maximum(horizons - starts, 0), ends - starts))
        at_end, anywhere = (ends <= horizons) * 1.0, reached
        if integrated:
            at_end, anywhere = at_end * (horizons - ends), reached * (horizons - starts - reached * (ends - starts) / 2)
        by_dropouts = np.einsum("atk,th->kha", self.actuarial - self.recorded, anywhere)
        return by_dropouts, np.einsum("atk,th->kha", self.recorded, anywhere - at_end)


def arm_errors(table: pd.DataFrame) -> np.ndarray:
    """The standard errors of the first method's arms, in the order of `LifeTable.shifts`."""
    own = (table["method"] == table["method"].iloc[0]) & table["term"].isin(["control", "treated"])
    return np.asarray(table.loc[own, "std_error"], dtype=float)


def review_rounding(
    column: str,
    errors: np.ndarray,
    by_dropouts: np.ndarray,
    by_events: np.ndarray | float = 0.0,
    remedy: str = _SPREAD,
) -> None:
    """Warn if the shifts of some estimate together are large against its standard error."""
    errors = np.where(errors > 1e-10, errors, 0)  # A risk of exactly 1 has only rounding for its error and its shift.
    parts = np.array([ratio(by_dropouts, errors).ravel(), ratio(by_events, errors).ravel()])
    total = np.nan_to_num(np.abs(parts.sum(axis=0)))
    if total.max(initial=0) <= TOLERATED_BIAS:
        return
    readings = ("a dropout is seen through the whole of its last interval", "an event falls at the end of its interval")
    matter = [reading for reading, part in zip(readings, parts) if np.nanmax(np.abs(part)) > TOLERATED_BIAS / 2]
    warn(
        "rounded_times",
        f"Column {column!r} is coarse, and the estimates assume that {', and that '.join(matter)}. If instead the "
        f"times were rounded up, they are off by up to {total.max():.1f} standard errors. {remedy}",
        column=column,
        standard_errors=total.max(),
    )
