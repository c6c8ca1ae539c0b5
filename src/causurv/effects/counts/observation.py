"""G(s), the chance that someone who is alive at s is under observation.

With K the chance that follow-up has not been censored before s, p the chance of presence among those still
followed, and h the hazard of death,

    G(s) = K(s-) p(s) prod_{u < s} (1 - p(u) h(u)) / (1 - h(u)).

The product is 1 unless there are both deaths and absences. It is there because whoever is absent and seen later has
not died meanwhile.
"""

from dataclasses import dataclass

import numpy as np

from causurv.data.ordering import cell_edges
from causurv.data.risk_sets import ratio
from causurv.effects.counts.cells import MOST_CELLS, Cells, Slopes, later
from causurv.effects.counts.presence import Presence, PresenceModel
from causurv.errors import count
from causurv.inference.cross_fitting import Split
from causurv.learners.linear.cox import Cox, coefficient_gradient
from causurv.learners.presets import describe, is_parametric
from causurv.nuisance.hazards import FittedHazard, HazardModel

_ALMOST_ONE = 1 - 1e-9


@dataclass(frozen=True)
class ObservationModel:
    """The models of the end of follow-up and, if anyone is ever absent, of presence. G is at least `floor`."""

    dropout: HazardModel
    presence: PresenceModel | None
    floor: float

    def fit(self, weights: np.ndarray, split: Split) -> "Observation":
        """Fit both for each fold."""
        presence = None if self.presence is None else self.presence.fit(weights, split)
        return Observation(self, self.dropout.fit(weights, split), presence)

    def describe(self) -> str:
        """Sentences for the methods paragraph."""
        floored = f", floored at {self.floor:.3g}" if self.floor > 1e-9 else ""
        text = (
            f"Events were weighted by the inverse chance of being under observation{floored}. "
            f"Dropout was modelled by {describe(self.dropout.learner)}"
        )
        if self.presence is None:
            return f"{text}."
        times = count(len(self.presence.knots), "time")
        return f"{text}, and late entry and gaps by {describe(self.presence.learner)} at {times}."


@dataclass(frozen=True)
class Observation:
    """The fits of each fold."""

    model: ObservationModel
    dropout: FittedHazard
    presence: list[Presence] | None


class Watch:
    """One fold's fits on the cells, and the derivatives of the arms' means in those fits."""

    def __init__(self, fits: Observation, fold: int, cells: Cells, horizons: int) -> None:
        self.fits, self.fold, self.cells = fits, fold, cells
        model = fits.dropout.model
        self.arms = model.design.arms.count
        before = np.nextafter(cells.middles, -np.inf)
        left = np.sort(model.response.stop[(model.response.values > 0) & (model.response.stop <= before[-1])])
        self.edges = np.union1d(cell_edges(left, MOST_CELLS), before)
        self.places = np.searchsorted(self.edges, before)
        self.sizes = np.diff(np.searchsorted(np.unique(left), self.edges, "right"), prepend=0).clip(1)[:, None]
        if model.is_grouped:  # Its chance over several times is already that of leaving at any of them.
            self.sizes = np.ones_like(self.sizes)
        is_cox = isinstance(model.learner, Cox) and is_parametric(model.learner)
        self.slopes = Slopes(len(model.arm), self.edges, horizons, self.arms) if is_cox else None
        self.presence = None if fits.presence is None else fits.presence[fold]
        self.moments = None
        if self.presence is not None:
            self.interpolation = self.presence.interpolation(cells.middles)
            if is_parametric(self.presence.model.learner):
                self.moments = self.presence.no_moments(horizons, self.arms)

    def deviations(self, weights: np.ndarray, deviations: np.ndarray) -> None:
        """Add subjects' effects through the parametric fits. Other learners count as known."""
        dropout = self.fits.dropout
        if self.slopes is not None:
            for arm in range(self.arms):
                fitted = dropout.cox(self.fold, arm)
                times = fitted.event_times_
                if len(times):
                    design, by_subject = dropout.model.design.under(arm), self.slopes.by_subject[..., arm]
                    gradient = coefficient_gradient(fitted, design, by_subject)
                    by_log_jump = self.slopes.by_log_jump(fitted, times, arm)
                    deviations[..., arm] += dropout.deviations(self.fold, arm, weights, gradient, times, by_log_jump)
        if self.presence is not None and self.moments is not None:
            deviations += self.presence.deviations(self.moments).reshape(deviations.shape)


class Chances:
    """G for a block of subjects of one arm, as cells by subjects. `dying` has their increments of death."""

    def __init__(self, watch: Watch, arm: int, rows: np.ndarray, dying: np.ndarray | None) -> None:
        self.watch, self.arm, self.rows, cells = watch, arm, rows, watch.cells
        # An increment that spans several times is shared evenly among them in the product-limit.
        dropout = watch.fits.dropout
        leaving = np.minimum(dropout.increments(watch.fold, arm, rows, watch.edges).T / watch.sizes, _ALMOST_ONE)
        steps = watch.sizes * np.log1p(-leaving)
        by_log_increment = steps if dropout.model.is_grouped else watch.sizes * leaving / (leaving - 1)
        self.step_slopes = by_log_increment * (leaving < _ALMOST_ONE)
        log = np.cumsum(steps, axis=0)[watch.places]
        self.present, self.dying = np.ones((1, 1)), None
        if watch.presence is not None:
            design = watch.presence.model.design.under(arm, rows)
            self.designs = [fit.columns(design) for fit in watch.presence.fits]
            self.at_knots = np.array([fit.chances(own) for fit, own in zip(watch.presence.fits, self.designs)])
            self.present = watch.interpolation @ self.at_knots
            if dying is not None:
                self.dying = np.minimum(dying / cells.sizes, _ALMOST_ONE)
                spared = cells.sizes * (np.log1p(-self.dying * self.present) - np.log1p(-self.dying))
                log += np.cumsum(spared, axis=0) - (1 - cells.past) * spared
        self.values = np.exp(np.minimum(log, 200)) * self.present

    def take(self, horizon: int, by_log: np.ndarray) -> np.ndarray | float:
        """Pass an arm's derivatives in log G on to the fits. Returns those in the increments of death."""
        watch, cells, onwards = self.watch, self.watch.cells, later(by_log)
        if watch.slopes is not None:
            following = onwards[np.searchsorted(watch.places, np.arange(len(watch.edges)))]
            watch.slopes.add(self.rows, horizon, self.arm, following * self.step_slopes)
        if watch.presence is None:
            return 0.0
        by_present, by_dying = ratio(by_log, self.present), 0.0
        if self.dying is not None:
            by_spared, staying = onwards - (1 - cells.past) * by_log, 1 - self.dying * self.present
            by_present -= by_spared * cells.sizes * self.dying / staying
            by_dying = by_spared * (1 / (1 - self.dying) - self.present / staying)
        if watch.moments is not None:
            by_logit = (watch.interpolation.T @ by_present) * self.at_knots * (1 - self.at_knots)
            for sums, design, slopes in zip(watch.moments, self.designs, by_logit):
                sums[:, horizon, self.arm] += np.append(slopes.sum(), slopes @ design.matrix)
        return by_dying
