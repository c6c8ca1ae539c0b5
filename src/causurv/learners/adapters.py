"""Fit and query any learner, ours or another library's, in one way."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from causurv.data.design import Design
from causurv.errors import InputError
from causurv.learners.training import Response


def fresh(learner: Any, seed: int) -> Any:
    """An unfitted copy, with `seed` wherever the user left the seed open."""
    if isinstance(learner, type):
        raise InputError(f"Give an instance of the learner, {learner.__name__}(), not the class.")
    copy = clone(learner, safe=False)
    if hasattr(copy, "get_params") and hasattr(copy, "set_params"):
        open_seeds = [key for key, value in copy.get_params().items() if key.endswith("random_state") and value is None]
        copy.set_params(**dict.fromkeys(open_seeds, seed))
    return copy


def is_hazard_learner(learner: Any) -> bool:
    """Whether `learner` follows our protocol or scikit-survival's."""
    last = learner[-1] if isinstance(learner, Pipeline) else learner
    return hasattr(learner, "hazard_increments") or hasattr(type(last), "predict_cumulative_hazard_function")


def fit(
    learner: Any, design: Design, response: Response, weights: np.ndarray, cluster: np.ndarray | None = None
) -> Any:
    """Fit a copy of `learner` on the rows of positive weight."""
    model = clone(learner, safe=False)
    if _is_ours(model):
        clustered = cluster is not None and has_fit_parameter(model, "cluster")
        return model.fit(design, response, weights, **({"cluster": cluster} if clustered else {}))
    if response.values.ndim == 2 and not _tag(model, "target_tags", "multi_output"):
        return _PerColumn([fit(learner, design, Response(column), weights) for column in response.values.T])
    if not design.names:
        raise InputError(f"{type(model).__name__} needs at least one covariate. Add one, or leave the model out.")
    rows, options = _weighted_rows(model, weights)
    model.fit(_matrix(model, design.rows(rows)), _target(model, response.rows(rows)), **options)
    return model


def predict(model: Any, design: Design) -> np.ndarray:
    """A regressor's prediction."""
    return _finite(model, model.predict(_matrix(model, design)))


def probability(model: Any, design: Design) -> np.ndarray:
    """A classifier's probability of 1, or a regressor's prediction kept within 0 and 1."""
    if not hasattr(model, "predict_proba"):
        return np.clip(predict(model, design), 0, 1)
    return _finite(model, model.predict_proba(_matrix(model, design)))[:, -1]


def increments(model: Any, design: Design, times: np.ndarray) -> np.ndarray:
    """A hazard learner's increments, as rows by times."""
    if _is_ours(model):
        return np.asarray(model.hazard_increments(design, times))
    if hasattr(model, "hazard_increments"):
        found = _finite(model, model.hazard_increments(_matrix(model, design), times))
        if found.shape != (len(design), len(times)):
            raise InputError(f"{type(model).__name__}.hazard_increments must return rows by times, not {found.shape}.")
        return found
    curves = model.predict_cumulative_hazard_function(_matrix(model, design))
    reached = np.searchsorted(curves[0].x, times, "right")
    cumulative = [np.append(0, curve.a * curve.y + curve.b)[reached] for curve in curves]
    return np.diff(_finite(model, cumulative), axis=1, prepend=0)


@dataclass(frozen=True)
class _PerColumn:
    """One fit for each column of the response."""

    models: list[Any]

    def predict(self, design: Design) -> np.ndarray:
        return np.column_stack([predict(model, design) for model in self.models])


def _is_ours(model: Any) -> bool:
    return type(model).__module__.startswith("causurv.")


def _tag(model: Any, group: str, name: str) -> bool:
    try:
        return bool(getattr(getattr(get_tags(model), group), name))
    except AttributeError:
        return False


def _matrix(model: Any, design: Design) -> Any:
    if _is_ours(model):
        return design
    if not sparse.issparse(design.matrix) or not _tag(model, "input_tags", "sparse"):
        return design.dense()
    matrix = design.matrix
    return sparse.csr_matrix(
        (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape
    )


def _target(model: Any, response: Response) -> np.ndarray:
    if response.time is None:
        return response.values.astype(int) if hasattr(model, "predict_proba") else response.values
    y = np.empty(len(response.time), dtype=[("event", bool), ("time", float)])
    y["event"], y["time"] = response.values > 0, np.maximum(response.time, 0)
    return y


def _weighted_rows(model: Any, weights: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """The rows to fit on and the keyword that weights them. Without one, whole weights repeat rows."""
    rows = np.flatnonzero(weights)
    if (weights[rows] == weights[rows[0]]).all():
        return rows, {}
    prefix, last = (f"{model.steps[-1][0]}__", model[-1]) if isinstance(model, Pipeline) else ("", model)
    if has_fit_parameter(last, "sample_weight"):
        return rows, {f"{prefix}sample_weight": weights[rows] / weights[rows].mean()}
    if (weights % 1).any() or weights.mean() > 100:
        raise InputError(f"{type(last).__name__} takes no sample_weight. Choose another learner, or drop weights=.")
    return np.repeat(rows, weights[rows].astype(np.int64)), {}


def _finite(model: Any, predictions: Any) -> np.ndarray:
    values = np.asarray(predictions, dtype=float)
    if not np.isfinite(values).all():
        raise InputError(f"{type(model).__name__} predicted NaN or infinity. Check its settings or choose another.")
    return values
