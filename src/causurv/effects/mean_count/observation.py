"""G(s), the chance that someone who is alive at s is under observation: models of late entry, gaps and censoring.

A subject is present if it has entered and is not in a gap. With K the chance that follow-up has not been censored
before s, p the chance of presence among those still followed, and h the hazard of death,

    G(s) = K(s-) p(s) prod_{u < s} (1 - p(u) h(u)) / (1 - h(u)).

The product is 1 unless there are both deaths and absences. It is there because whoever is absent and seen later has
not died meanwhile. p is a binary regression at each of a few times, the knots, and is linear between them.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from causurv.data.design.matrix import Design
from causurv.data.ordering import cell_edges
from causurv.data.risk_sets import ratio
from causurv.data.shapes.recurrent import EventHistory
from causurv.effects.mean_count.time_cells import MOST_CELLS, HazardDerivatives, TimeCells
from causurv.errors import count
from causurv.inference.cross_fitting import Split
from causurv.inference.support import effective_size
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.linear.cox import Cox, coefficient_gradient
from causurv.learners.linear.logistic import Logistic, logistic_deviations
from causurv.learners.presets import describe, is_parametric
from causurv.learners.training import Response, Training
from causurv.nuisance.arm_design import ArmDesign
from causurv.nuisance.hazards import FittedHazard, HazardModel
from causurv.remarks import about_model, collect
from causurv.runtime.tasks import run_tasks

_QUANTILES = (0.2, 0.4, 0.6, 0.8)
_FEWEST_IN_EACH_CLASS = 50
_HINGE_P_VALUE = 0.001
_MOST_KNOTS = 25
_FEWEST_FOR_FLEXIBLE = 20
_ALMOST_ONE = 1 - 1e-9


@dataclass(frozen=True)
class LogitHinges:
    """Terms max(logit - cut, 0) in the logit of a `straight` logistic fit, one for each of `cuts`.

    Presence often turns on a threshold, such as the age of cover. Without hinges, subjects far past it get a chance
    near 0, and so enormous weights, although many of them are observed.
    """

    straight: Logistic
    cuts: np.ndarray

    def join(self, design: Design) -> Design:
        """The design with a column for each hinge."""
        columns = np.maximum(_logit(self.straight, design)[:, None] - self.cuts, 0)
        return design.join(Design(columns, tuple(f"bend {number}" for number in range(len(self.cuts)))))


def choose_knots(times: np.ndarray, horizon: float) -> np.ndarray:
    """Even quantiles of the event times, as far as the first that reaches `horizon`."""
    knots = times[np.unique(np.linspace(0, len(times) - 1, _MOST_KNOTS).round().astype(np.int64))]
    return np.asarray(knots[: np.searchsorted(knots, horizon) + 1])


@dataclass(frozen=True)
class KnotFit:
    """The model of presence at one knot: a learner, or a number if the chance is the same for everyone."""

    fitted: Learner | float
    hinges: LogitHinges | None = None

    def columns(self, design: Design) -> Design:
        """The columns that the learner was fitted on."""
        return design if self.hinges is None else self.hinges.join(design)

    def chances(self, columns: Design) -> np.ndarray:
        """Each row's chance of presence."""
        if isinstance(self.fitted, float | int):
            return np.full(len(columns), self.fitted)
        return adapters.probability(self.fitted, columns)


@dataclass(frozen=True)
class PresenceModel:
    """The model of p, the chance of presence, with its data."""

    learner: Learner
    design: ArmDesign
    history: EventHistory
    arm: np.ndarray
    knots: np.ndarray

    def training(self, knot: float, weights: np.ndarray) -> Training | None:
        """Who is observed at `knot` among those still followed, if anybody is followed."""
        spells, own = self.history.spells, weights * (self.history.followed >= knot)
        present = np.bincount(spells.subject, (spells.start < knot) & (knot <= spells.stop), len(weights))
        return Training.of(self.design.observed(self.arm), Response(present), own) if own.any() else None

    def fit(self, weights: np.ndarray, split: Split) -> list["FittedPresence"]:
        """Fit for each fold."""
        return list(run_tasks(partial(self._fit_fold, weights, split), range(split.count), "The model of presence"))

    def _fit_fold(self, weights: np.ndarray, split: Split, fold: int) -> "FittedPresence":
        own = split.training(fold, weights)
        # A knot with few absences is often separated, which does no harm: those present get a weight of 1.
        with about_model("The model of late entry and gaps"), collect():
            return FittedPresence(self, own, [self._fit_knot(self.training(knot, own)) for knot in self.knots])

    def _fit_knot(self, training: Training | None) -> KnotFit:
        if training is None:
            return KnotFit(1.0)
        present, cluster = training.response.values, self.history.sample.cluster
        fewest = 1 if is_parametric(self.learner) else _FEWEST_FOR_FLEXIBLE
        if min(present.sum(), (1 - present).sum()) < fewest:
            return KnotFit(float(np.average(present, weights=training.weights)))
        cluster = None if cluster is None else cluster[training.rows]
        fitted = adapters.fit(self.learner, training.design, training.response, training.weights, cluster)
        if isinstance(fitted, Logistic) and is_parametric(self.learner):
            return KnotFit(*_with_hinges(fitted, training))
        return KnotFit(fitted)


@dataclass(frozen=True)
class FittedPresence:
    """One fold's model of presence, with a fit at each knot."""

    model: PresenceModel
    weights: np.ndarray
    fits: list[KnotFit]

    def interpolation(self, times: np.ndarray) -> np.ndarray:
        """The matrix that takes values at the knots to `times`."""
        knots = self.model.knots
        return np.column_stack([np.interp(times, knots, unit) for unit in np.eye(len(knots))])

    def zero_moments(self, *shape: int) -> list[np.ndarray]:
        """Zeros in which to add up the argument of `deviations`."""
        one = self.model.design.under(0, slice(1))
        return [np.zeros((len(fit.columns(one).names) + 1, *shape)) for fit in self.fits]

    def deviations(self, moments: list[np.ndarray]) -> np.ndarray:
        """Subjects' effects on statistics through the logistic fits. The places of any hinges count as known.

        `moments[knot]` has the statistics' derivatives in each subject's logit, summed against 1 and each column.
        """
        deviations = np.zeros((len(self.weights), moments[0][0].size))
        for knot, fit, sums in zip(self.model.knots, self.fits, moments):
            if isinstance(fit.fitted, Logistic) and (training := self.model.training(knot, self.weights)) is not None:
                training = replace(training, design=fit.columns(training.design))
                # Only the sums matter, so a row of zeros and the rows of the identity stand in for the subjects.
                stand_ins = Design(np.eye(len(sums))[:, 1:], training.design.names)
                by_logit = np.concatenate([sums[:1] - sums[1:].sum(axis=0), sums[1:]]).reshape(len(sums), -1)
                deviations[training.rows] += logistic_deviations(fit.fitted, training, stand_ins, by_logit)
        return deviations


@dataclass(frozen=True)
class ObservationModel:
    """The models of the end of follow-up and, if anyone is ever absent, of presence. G is at least `floor`."""

    dropout: HazardModel
    presence: PresenceModel | None
    floor: float

    def fit(self, weights: np.ndarray, split: Split) -> "FittedObservation":
        """Fit both for each fold."""
        presence = None if self.presence is None else self.presence.fit(weights, split)
        return FittedObservation(self, self.dropout.fit(weights, split), presence)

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
class FittedObservation:
    """The fitted models behind G, for each fold."""

    model: ObservationModel
    dropout: FittedHazard
    presence: list[FittedPresence] | None


class ObservationOnCells:
    """One fold's models of G on the time cells. It collects the derivatives of the arms' means in those models.

    Dropout has a finer grid, `edges`, with `sizes` dropout times in each step. K of cell k is read at `places[k]`.
    """

    def __init__(self, fits: FittedObservation, fold: int, cells: TimeCells, horizons: int) -> None:
        self.fits, self.fold, self.cells = fits, fold, cells
        model = fits.dropout.model
        self.arms = model.design.arms.count
        before = np.nextafter(cells.middles, -np.inf)
        dropouts = np.sort(model.response.stop[(model.response.values > 0) & (model.response.stop <= before[-1])])
        self.edges = np.union1d(cell_edges(dropouts, MOST_CELLS), before)
        self.places = np.searchsorted(self.edges, before)
        self.sizes = np.diff(np.searchsorted(np.unique(dropouts), self.edges, "right"), prepend=0).clip(1)[:, None]
        if model.is_grouped:  # Its chance over several times is already that of leaving at any of them.
            self.sizes = np.ones_like(self.sizes)
        is_cox = isinstance(model.learner, Cox) and is_parametric(model.learner)
        self.derivatives = HazardDerivatives(len(model.arm), self.edges, horizons, self.arms) if is_cox else None
        self.presence = None if fits.presence is None else fits.presence[fold]
        self.moments = None
        if self.presence is not None:
            self.interpolation = self.presence.interpolation(cells.middles)
            if is_parametric(self.presence.model.learner):
                self.moments = self.presence.zero_moments(horizons, self.arms)

    def deviations(self, weights: np.ndarray, deviations: np.ndarray) -> None:
        """Add subjects' effects through the parametric fits. Other learners count as known."""
        dropout = self.fits.dropout
        if self.derivatives is not None:
            for arm in range(self.arms):
                fitted = dropout.cox(self.fold, arm)
                times = fitted.event_times_
                if len(times):
                    design, by_subject = dropout.model.design.under(arm), self.derivatives.by_subject[..., arm]
                    gradient = coefficient_gradient(fitted, design, by_subject)
                    by_log_jump = self.derivatives.by_log_jump(fitted, times, arm)
                    deviations[..., arm] += dropout.deviations(self.fold, arm, weights, gradient, times, by_log_jump)
        if self.presence is not None and self.moments is not None:
            deviations += self.presence.deviations(self.moments).reshape(deviations.shape)


class ObservationProbabilities:
    """G, in `values`, for a block of one arm's subjects, as cells by subjects. `dying` is their hazard of death."""

    def __init__(self, on_cells: ObservationOnCells, arm: int, rows: np.ndarray, dying: np.ndarray | None) -> None:
        self.on_cells, self.arm, self.rows, cells = on_cells, arm, rows, on_cells.cells
        dropout = on_cells.fits.dropout
        increments = dropout.increments(on_cells.fold, arm, rows, on_cells.edges).T
        # An increment that spans several times is shared evenly among them in the product-limit.
        leaving = np.minimum(increments / on_cells.sizes, _ALMOST_ONE)
        steps = on_cells.sizes * np.log1p(-leaving)
        by_log_increment = steps if dropout.model.is_grouped else on_cells.sizes * leaving / (leaving - 1)
        self.step_derivatives = by_log_increment * (leaving < _ALMOST_ONE)
        log = np.cumsum(steps, axis=0)[on_cells.places]
        self.present, self.dying = np.ones((1, 1)), None
        if on_cells.presence is not None:
            design = on_cells.presence.model.design.under(arm, rows)
            self.designs = [fit.columns(design) for fit in on_cells.presence.fits]
            self.at_knots = np.array([fit.chances(own) for fit, own in zip(on_cells.presence.fits, self.designs)])
            self.present = on_cells.interpolation @ self.at_knots
            if dying is not None:
                self.dying = np.minimum(dying / cells.sizes, _ALMOST_ONE)
                log_factor = cells.sizes * (np.log1p(-self.dying * self.present) - np.log1p(-self.dying))
                log += np.cumsum(log_factor, axis=0) - (1 - cells.elapsed) * log_factor
        self.values = np.exp(np.minimum(log, 200)) * self.present

    def propagate(self, horizon: int, by_log: np.ndarray) -> np.ndarray | float:
        """Pass an arm's derivatives in log G on to the fits. Returns those in the hazard of death."""
        on_cells, cells = self.on_cells, self.on_cells.cells
        onwards = np.cumsum(by_log[::-1], axis=0)[::-1]  # A factor of G in one cell is in all later cells too.
        if on_cells.derivatives is not None:
            following = onwards[np.searchsorted(on_cells.places, np.arange(len(on_cells.edges)))]
            on_cells.derivatives.add(self.rows, horizon, self.arm, following * self.step_derivatives)
        if on_cells.presence is None:
            return 0.0
        by_present, by_dying = ratio(by_log, self.present), 0.0
        if self.dying is not None:
            by_log_factor, staying = onwards - (1 - cells.elapsed) * by_log, 1 - self.dying * self.present
            by_present -= by_log_factor * cells.sizes * self.dying / staying
            by_dying = by_log_factor * (1 / (1 - self.dying) - self.present / staying)
        if on_cells.moments is not None:
            by_logit = (on_cells.interpolation.T @ by_present) * self.at_knots * (1 - self.at_knots)
            for sums, design, derivatives in zip(on_cells.moments, self.designs, by_logit):
                sums[:, horizon, self.arm] += np.append(derivatives.sum(), design.total(derivatives))
        return by_dying


def _with_hinges(straight: Logistic, training: Training) -> tuple[Logistic, LogitHinges | None]:
    """The fit with hinges if a likelihood-ratio test asks for them, and otherwise the straight one."""
    present, weights = training.response.values, training.weights
    if min(present.sum(), (1 - present).sum()) < _FEWEST_IN_EACH_CLASS:
        return straight, None
    hinges = LogitHinges(straight, np.unique(np.quantile(_logit(straight, training.design), _QUANTILES)))
    wider = replace(training, design=hinges.join(training.design))
    hinged = adapters.fit(straight, wider.design, training.response, weights)
    deviance = 2 * effective_size(weights) * (_log_likelihood(hinged, wider) - _log_likelihood(straight, training))
    return (hinged, hinges) if special.chdtrc(len(hinges.cuts), max(deviance, 0)) < _HINGE_P_VALUE else (straight, None)


def _log_chances(model: Logistic, design: Design) -> np.ndarray:
    return np.asarray(np.log(np.maximum(model.predict_proba(design), 1e-300)))


def _logit(model: Logistic, design: Design) -> np.ndarray:
    return np.diff(_log_chances(model, design))[:, 0]


def _log_likelihood(model: Logistic, training: Training) -> float:
    absent, present = _log_chances(model, training.design).T
    return float(np.average(np.where(training.response.values, present, absent), weights=training.weights))
