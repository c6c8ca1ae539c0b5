"""What a learner is fitted to, checked once and stripped of rows with no weight."""

from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from causurv.data.design.features import as_design
from causurv.data.design.matrix import Design
from causurv.errors import InputError
from causurv.input_types import Labels, Numbers, Predictors


@dataclass(frozen=True)
class Response:
    """Values to predict. With `time`, they count the events at the end of each (start, time].

    They may be held as truth values, in a byte each. A `Training` has them as floats.
    """

    values: np.ndarray
    time: np.ndarray | None = None
    start: np.ndarray | None = None

    def rows(self, rows: np.ndarray | slice) -> "Response":
        """Select rows by position."""
        time, start = (None if part is None else part[rows] for part in (self.time, self.start))
        return Response(self.values[rows], time, start)

    @property
    def stop(self) -> np.ndarray:
        """The times, for learners that have checked that there are some."""
        assert self.time is not None
        return self.time


# What a learner takes as `y`: classes, columns of numbers, or the forms that `survival_response` reads.
Target: TypeAlias = Response | Labels | pd.DataFrame | tuple[Numbers, ...]


@dataclass(frozen=True)
class Training:
    """Rows of positive weight. `rows` are their positions in what the caller passed."""

    design: Design
    response: Response
    weights: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, X: Predictors, response: Response, sample_weight: Numbers | None) -> "Training":
        """Check that the pieces fit together."""
        size = len(response.values)
        design = Design.empty(size) if X is None else _design(X)
        weights = np.ones(size) if sample_weight is None else np.asarray(sample_weight, dtype=float)
        if len(design) != size or weights.shape != (size,):
            raise InputError(
                f"X has {len(design):,} rows, y has {size:,} and sample_weight has {weights.size:,}. "
                "Give one of each per row."
            )
        if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
            raise InputError("sample_weight must be finite, not negative, and not all zero.")
        if response.values.dtype == bool:
            response = replace(response, values=response.values.astype(float))
        whole = cls(design, response, weights, np.arange(size, dtype=np.int32))
        return whole if weights.all() else whole.subset(np.flatnonzero(weights))

    def subset(self, rows: np.ndarray) -> "Training":
        """Select rows by position."""
        return Training(self.design.rows(rows), self.response.rows(rows), self.weights[rows], self.rows[rows])

    def codes(self, labels: Labels | None, role: str) -> np.ndarray | None:
        """Integer codes of a label given for each of the caller's rows."""
        if labels is None:
            return None
        codes = pd.factorize(np.asarray(labels), sort=True)[0]
        if len(codes) <= self.rows[-1] or (codes < 0).any():
            raise InputError(f"{role} needs a label, not missing, for every row of X.")
        return np.asarray(codes[self.rows], dtype=np.int64)


def is_survival(y: Target) -> bool:
    """Whether `y` is in one of the forms that `survival_response` reads."""
    if isinstance(y, Response):
        return y.time is not None
    return isinstance(y, tuple) or bool(_field_names(y))


def survival_response(y: Target) -> Response:
    """Read `(time, event)`, `(start, stop, event)` or scikit-survival's structured array."""
    if isinstance(y, Response):
        return y
    if fields := _field_names(y):
        records = np.asanyarray(y)
        event_last = sorted(fields, key=lambda name: records.dtype[name].kind == "b")
        y = tuple(records[name] for name in event_last)
    elif not isinstance(y, tuple) and np.ndim(cast(np.ndarray, y)) == 2:
        y = tuple(np.asarray(y).T)
    try:
        *starts, time, event = np.array([np.asarray(part, dtype=float) for part in y])
        [start] = starts or [None]
        valid = time.ndim == 1
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError("y must be (time, event) or (start, stop, event): columns of numbers, equally long.")
    if not np.isin(event, (0, 1)).all():
        raise InputError("The events in y must be 0/1 or true/false. For one of several causes, pass event == cause.")
    if not np.isfinite(time).all() or not (time >= 0 if start is None else start < time).all():
        raise InputError("The times in y must be finite and not negative, and each start before its stop.")
    return Response(event, time, start)


def numeric_response(y: Target) -> Response:
    """Read one or several columns of finite numbers."""
    if isinstance(y, Response):
        return y
    values = np.asarray(y, dtype=float)
    if not np.isfinite(values).all():
        raise InputError("y has missing or infinite values. Remove those rows.")
    return Response(values)


def right_censored(response: Response, learner: str) -> Response:
    """Refuse start-stop rows."""
    if response.start is not None:
        raise InputError(f"{learner} takes y = (time, event). For start-stop rows use Cox without a penalty.")
    return response


def prediction_matrix(learner: object, X: Predictors) -> Design:
    """Check rows to predict for against what `learner` was fitted on."""
    if not hasattr(learner, "feature_names_in_"):
        from sklearn.exceptions import NotFittedError

        raise NotFittedError(f"This {type(learner).__name__} is not fitted yet. Call fit first.")
    design, names = _design(X), learner.feature_names_in_
    if hasattr(X, "columns") and design is not X and design.names != names and set(design.names) == set(names):
        return design.columns(map(design.names.index, names))
    if len(design.names) != len(names):
        raise InputError(
            f"X has {len(design.names)} features, but {type(learner).__name__} is expecting {len(names)} features "
            "as input. Give the columns that it was fitted on."
        )
    return design


def _field_names(y: Target) -> tuple[str, ...] | None:
    """The fields of a structured array, and None for anything else."""
    return getattr(getattr(y, "dtype", None), "names", None)


def _design(X: Predictors) -> Design:
    """Check a learner's `X`, in the words that scikit-learn's users know."""
    if getattr(getattr(X, "dtype", None), "kind", "") == "c":
        raise InputError("Complex data not supported. X must hold real numbers.")
    if getattr(X, "ndim", 2) == 1:
        raise InputError("X has one dimension. Reshape your data to rows by columns, as X.reshape(-1, 1) does.")
    return as_design(X)
