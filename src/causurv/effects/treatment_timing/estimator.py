"""The four methods as functions of the subjects' weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from causurv.data.shapes.visits import Visits
from causurv.effects.treatment_timing.dropout import Dropout, Staying
from causurv.effects.treatment_timing.equation import Equation, System
from causurv.effects.treatment_timing.starting import Starting
from causurv.inference.estimate import Scores

METHODS = ("efficient", "weighted", "preliminary", "discrete")


def clock_of(method: str) -> str:
    """Whether a method works in continuous or in discrete time."""
    return "discrete" if method == "discrete" else "continuous"


@dataclass(frozen=True)
class Fits:
    """The model of dropout, if anyone drops out, the total weights, and the model of starting by clock."""

    staying: Staying | None
    weights: np.ndarray
    starting: dict[str, Starting]


@dataclass(frozen=True)
class Timing:
    """The visits, with a system of equations for each clock in use."""

    visits: Visits
    systems: Mapping[str, System]
    dropout: Dropout | None

    @property
    def is_heavy(self) -> bool:
        """Whether threads help."""
        return len(self.visits.time) > 3000

    def solve(
        self, weights: np.ndarray, methods: Sequence[str], repeat: int, with_deviations: bool
    ) -> tuple[dict[str, Scores], Fits]:
        """Each method's psi, followed by its slope in the sensitivity parameter."""
        staying = None if self.dropout is None else self.dropout.fit(weights)
        total = weights * self.visits.completed / (1 if staying is None else staying.chance)
        fits, scores = Fits(staying, total, {}), {}
        for clock, system in self.systems.items():
            reweighted = system.decisions.uses_censoring_weights
            starting = fits.starting[clock] = system.decisions.fit(total if reweighted else weights)
            equation = Equation(system, total, starting.hazard)
            on_this_clock = [method for method in methods if clock_of(method) == clock]
            for method in on_this_clock:
                solution, deviations = equation.solve(method), None
                if with_deviations:
                    direct, by_log_hazard = solution.derivatives()
                    through_starting = starting.deviations(by_log_hazard)
                    deviations = direct + through_starting
                    if staying is not None:
                        deviations = deviations + staying.deviations(deviations if reweighted else direct)
                scores[method] = Scores(solution.values, deviations)
        return scores, fits
