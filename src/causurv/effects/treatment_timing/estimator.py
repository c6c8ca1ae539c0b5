"""The estimator of psi as a function of the subjects' weights, and its models from the keywords."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from causurv.data.shapes.visits import Visits
from causurv.effects.treatment_timing.dropout import DropoutModel, FittedDropout
from causurv.effects.treatment_timing.equation import Equation, EquationTerms
from causurv.effects.treatment_timing.starting import ContinuousTime, DiscreteTime, FittedStarting
from causurv.inference.estimate import Scores
from causurv.nuisance.bounds import least_probability
from causurv.options import Models

METHODS = ("efficient", "weighted", "preliminary", "discrete")


def time_scale(method: str) -> str:
    """Whether a method works in continuous or in discrete time."""
    return "discrete" if method == "discrete" else "continuous"


@dataclass(frozen=True)
class TimingFits:
    """The model of dropout if there is any, the equation's weights w, and the model of starting on each time scale."""

    dropout: FittedDropout | None
    weights: np.ndarray
    starting: dict[str, FittedStarting]

    def for_users(self) -> dict[str, object]:
        """`result.models`. The main method's model of starting is "treatment"; any other is named by its time scale."""
        (_, main), *others = self.starting.items()
        models: dict[str, object] = {"treatment": main.model}
        models |= {f"treatment_{scale}": starting.model for scale, starting in others}
        if self.dropout is not None:
            models["censoring"] = self.dropout.fitted.model
        return models


@dataclass(frozen=True)
class TimingEstimator:
    """The visits, with the terms of the equation on each time scale in use, and the model of dropout."""

    visits: Visits
    equations: Mapping[str, EquationTerms]
    dropout: DropoutModel | None

    @property
    def is_heavy(self) -> bool:
        """Whether threads help."""
        return len(self.visits.time) > 3000

    def solve(
        self, weights: np.ndarray, methods: Sequence[str], repeat: int, with_deviations: bool
    ) -> tuple[dict[str, Scores], TimingFits]:
        """Each method's psi, followed by its slope in the sensitivity parameter."""
        dropout = None if self.dropout is None else self.dropout.fit(weights)
        total = weights * self.visits.completed / (1 if dropout is None else dropout.chance)
        fits, scores = TimingFits(dropout, total, {}), {}
        for scale, terms in self.equations.items():
            reweighted = terms.decisions.uses_censoring_weights
            starting = fits.starting[scale] = terms.decisions.fit(total if reweighted else weights)
            equation = Equation(terms, total, starting.hazard)
            for method in (one for one in methods if time_scale(one) == scale):
                solution, deviations = equation.solve(method), None
                if with_deviations:
                    direct, by_log_hazard = solution.derivatives()
                    deviations = direct + starting.deviations(by_log_hazard)
                    if dropout is not None:  # A reweighted model of starting depends on that of dropout too.
                        deviations = deviations + dropout.deviations(deviations if reweighted else direct)
                scores[method] = Scores(solution.values, deviations)
        return scores, fits


def assemble(visits: Visits, methods: Sequence[str], models: Models) -> TimingEstimator:
    """Give the visits the models that these methods need."""
    equations = {}
    for scale in dict.fromkeys(map(time_scale, methods)):
        decisions = DiscreteTime.of(visits, models.steps) if scale == "discrete" else ContinuousTime.of(visits)
        equations[scale] = EquationTerms.of(visits, decisions)
    floor = least_probability(models.trim, len(visits.sample))
    return TimingEstimator(visits, equations, None if visits.completed.all() else DropoutModel.of(visits, floor))
