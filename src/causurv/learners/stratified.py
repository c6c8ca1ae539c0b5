"""The Cox model of a formula with strata()."""

from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from causurv.data.design.matrix import Design
from causurv.errors import InputError, listing
from causurv.input_types import Predictors, Times
from causurv.learners.cox import Cox, baseline_increments, relative_hazard
from causurv.learners.hazard import HazardPredictions, increasing
from causurv.learners.training import Response, prediction_matrix


class StratifiedCox(HazardPredictions, BaseEstimator):
    """`model` with a baseline for each pattern of the indicators in `columns`, which get no coefficients."""

    def __init__(self, model: Cox, columns: tuple[int, ...]) -> None:
        self.model = model
        self.columns = columns

    def fit(self, X: Design, y: Response, sample_weight: np.ndarray, *, cluster: np.ndarray | None = None) -> Self:
        """Fit the model within the strata of the rows that have weight."""
        self.feature_names_in_ = X.names
        covariates, strata = self._split(X)
        rows = np.flatnonzero(sample_weight)
        self.model_ = clone(self.model).fit(
            covariates.rows(rows),
            y.rows(rows),
            sample_weight[rows],
            cluster=None if cluster is None else cluster[rows],
            strata=strata[rows],
        )
        self.event_times_ = np.unique(self.model_.event_times_)
        return self

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, which all strata share."""
        return self.model_.coefficients(level)

    def hazard_increments(self, X: Predictors, times: Times) -> np.ndarray:
        """Each row's relative hazard times the growth of its stratum's baseline."""
        covariates, strata = self._split(prediction_matrix(self, X))
        codes, labels = pd.factorize(strata)
        if unseen := [label for label in labels if label not in self.model_.strata_]:
            raise InputError(
                f"The strata {listing(unseen)} have no subjects in an arm, fold or resample, and so no baseline "
                "hazard. Merge small strata, or write C() for strata()."
            )
        baselines = np.array([baseline_increments(self.model_, increasing(times), label) for label in labels])
        return np.asarray(relative_hazard(self.model_, covariates)[:, None] * baselines[codes])

    def _split(self, design: Design) -> tuple[Design, np.ndarray]:
        """The other columns, and each row's stratum by the names of its indicators."""
        indicators = design.columns(self.columns)
        patterns, codes = np.unique(indicators.dense() != 0, axis=0, return_inverse=True)
        labels = [" & ".join(np.array(indicators.names)[pattern]) or "reference" for pattern in patterns]
        others = np.delete(np.arange(len(design.names)), self.columns)
        return design.columns(others), np.array(labels, dtype=object)[codes.ravel()]
