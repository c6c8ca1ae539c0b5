"""Multiple imputation by chained equations."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from causurv.imputation.draws import Logistic, Matching
from causurv.imputation.equations import Equation, Target, equations
from causurv.imputation.subjects import Subjects
from causurv.input_types import Column

CYCLES = 10
_STREAM = 0x1A9  # Keeps these draws apart from the folds and resamples of the same seed.


@dataclass(frozen=True)
class Chain:
    """All that is needed to draw a completed table. Every imputed cell is a copy of a known one."""

    data: pd.DataFrame
    subjects: Subjects
    predictors: np.ndarray
    targets: tuple[Target, ...]
    seed: int

    @classmethod
    def of(cls, data: pd.DataFrame, subjects: Subjects, seed: int) -> "Chain":
        """Set up the models, and say what is doubtful about them."""
        return cls(data, subjects, *equations(subjects), seed)

    def missing(self) -> list[tuple[object, int, float, str]]:
        """Each incomplete covariate, its number and share of subjects without a value, and its model."""
        models = {target.covariate.name: target.model for target in self.targets}
        return [
            (one.name, int((~one.known).sum()), float((~one.known).mean()), models.get(one.name, "other rows"))
            for one in self.subjects.covariates
            if one.name in self.subjects.blank
        ]

    def gaps(self) -> dict[Column, np.ndarray]:
        """The `Sample.position` of the subjects whose value is drawn, by covariate."""
        return {one.covariate.name: self.subjects.position[~one.covariate.known] for one in self.targets}

    def table(self, number: int) -> pd.DataFrame:
        """Draw completed table `number`."""
        donors = self._donors(np.random.default_rng([self.seed, _STREAM, number]))
        drawn = {target.covariate.name: donor for target, donor in zip(self.targets, donors)}
        completed = self.data.copy(deep=False)
        for covariate in self.subjects.covariates:
            if (blank := self.subjects.blank.get(covariate.name)) is not None:
                rows = np.arange(len(completed))
                rows[blank] = covariate.rows[drawn.get(covariate.name, slice(None))][self.subjects.of_row[blank]]
                place = completed.columns.get_loc(covariate.name)
                completed.isetitem(place, completed.iloc[:, place].array.take(rows))
        return completed

    def _donors(self, random: np.random.Generator) -> list[np.ndarray]:
        """For each target, the subject whose value each subject takes."""
        weights, current = self._weights(random), self.predictors.copy()
        donors = [np.arange(len(current)) for _ in self.targets]
        steps = []
        for target, donor in zip(self.targets, donors):
            for equation in target.equations:
                chosen = random.choice(equation.known, len(equation.unknown))
                current[np.ix_(equation.unknown, target.place)] = target.covariate.columns[chosen]
                steps.append((target, donor, equation, _model(target, equation, weights)))
        for _ in range(CYCLES if len(self.targets) > 1 else 1):
            for target, donor, equation, model in steps:
                known, unknown = (
                    current.take(rows, 0).take(equation.columns, 1) for rows in (equation.known, equation.unknown)
                )
                donor[equation.unknown] = chosen = equation.known[model.donors(known, unknown, random)]
                current[np.ix_(equation.unknown, target.place)] = target.covariate.columns[chosen]
        return donors

    def _weights(self, random: np.random.Generator) -> np.ndarray:
        """Sampling weights times a Bayesian bootstrap of the subjects, or of whole clusters."""
        weights, cluster = self.subjects.weights, self.subjects.cluster
        units = np.arange(len(weights)) if cluster is None else cluster
        return np.asarray(weights * random.exponential(size=units.max() + 1)[units])


def _model(target: Target, equation: Equation, weights: np.ndarray) -> Logistic | Matching:
    kind, own = Logistic if target.covariate.levels else Matching, weights[equation.known]
    return kind(target.covariate.values[equation.known], own / own.mean())
