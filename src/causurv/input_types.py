"""The types of what users hand in: tables, labels, matrices and learners."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
from scipy import sparse

Column: TypeAlias = Hashable
Label: TypeAlias = Hashable
Times: TypeAlias = float | Sequence[float] | np.ndarray
Matrix: TypeAlias = np.ndarray | sparse.sparray | sparse.spmatrix


class ForeignTable(Protocol):
    """A polars or Arrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


class LazyTable(Protocol):
    """A polars query."""

    def collect(self) -> ForeignTable: ...


class NamedMatrix(Protocol):
    """A matrix that knows its columns, as `Features` does."""

    @property
    def matrix(self) -> Matrix: ...


@runtime_checkable
class Learner(Protocol):
    """A model with scikit-learn's `fit`, whose arguments differ from library to library."""

    def fit(self, *arguments: Any, **keywords: Any) -> object: ...


# What a learner takes as `X`. None stands for no covariates.
Predictors: TypeAlias = Matrix | pd.DataFrame | ForeignTable | NamedMatrix | Sequence[Sequence[float]] | None
Numbers: TypeAlias = Sequence[float] | np.ndarray | pd.Series
Labels: TypeAlias = Sequence[Label] | np.ndarray | pd.Series


class Regressor(Learner, Protocol):
    """A learner of a mean."""

    def predict(self, X: Predictors, /) -> np.ndarray: ...


class Classifier(Learner, Protocol):
    """A learner of probabilities, which it gives as rows by classes."""

    def predict_proba(self, X: Predictors, /) -> np.ndarray: ...


class HazardLearner(Learner, Protocol):
    """A learner of the cumulative hazard gained up to each of `times`, which it gives as rows by times."""

    def hazard_increments(self, X: Predictors, times: np.ndarray, /) -> np.ndarray: ...


class StepFunction(Protocol):
    """scikit-survival's curve, which is `a * y + b` from each `x` on."""

    x: np.ndarray
    y: np.ndarray
    a: float
    b: float


class CurveLearner(Learner, Protocol):
    """A hazard learner of scikit-survival's, which gives a curve for each row."""

    def predict_cumulative_hazard_function(self, X: Predictors, /) -> Sequence[StepFunction]: ...


OneTable: TypeAlias = pd.DataFrame | ForeignTable | LazyTable | str | os.PathLike[str]
# Several tables are completed copies of one.
Data: TypeAlias = OneTable | Sequence[OneTable]
FeatureInput: TypeAlias = Matrix | pd.DataFrame | NamedMatrix | str | os.PathLike[str]
Censored: TypeAlias = Label | Sequence[Label]
_Chances: TypeAlias = float | Sequence[float] | np.ndarray | pd.Series
Probabilities: TypeAlias = _Chances | pd.DataFrame | Mapping[Label, _Chances]
TreatmentChoice: TypeAlias = str | Learner | Probabilities | None
OutcomeChoice: TypeAlias = str | Learner | Mapping[Label, str | Learner] | None
CensoringChoice: TypeAlias = str | Learner | bool | None
# Takes a row, or a table of rows, and gives a level of the treatment, or None to leave the subject free.
RowFunction: TypeAlias = Callable[[Any], object]
_Strategy: TypeAlias = str | RowFunction
StrategyChoice: TypeAlias = _Strategy | Sequence[_Strategy] | Mapping[str, _Strategy] | None
