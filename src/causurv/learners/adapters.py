"""Fit and query any learner in one way: ours, another library's, or a pipeline or search around either."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol, Self, TypeAlias, TypeGuard, TypeVar, cast, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from causurv.data.design.matrix import Design
from causurv.errors import InputError, listing
from causurv.input_types import Classifier, CurveLearner, HazardLearner, Learner, Numbers, Predictors, Regressor
from causurv.learners.sklearn_api import Pipeline, clone, has_fit_parameter
from causurv.learners.training import Response

Selection: TypeAlias = str | Callable[[pd.DataFrame], object]
L = TypeVar("L", bound=Learner)


class _Search(Learner, Protocol):
    """A learner that tunes `estimator`. Once fitted, it has the best one."""

    estimator: Learner
    best_estimator_: Learner


class WeightedPipeline(Pipeline):
    """A pipeline that hands `sample_weight` to its last step, so that searches and ensembles can weight it."""

    def fit(self, X: Predictors, y: object = None, sample_weight: Numbers | None = None, **params: object) -> Self:
        """Fit the steps in turn."""
        if sample_weight is not None:
            params[f"{self.steps[-1][0]}__sample_weight"] = sample_weight
        return super().fit(X, y, **params)


def parts(value: object) -> Iterator[object]:
    """An estimator and all those within it, a search's candidates included."""
    if hasattr(value, "get_params") and not isinstance(value, type):
        yield value
        value = value.get_params(deep=False)
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for inner in value:
            yield from parts(inner)


@overload
def fresh(learner: L, seed: int) -> L: ...
@overload
def fresh(learner: object, seed: int) -> Learner: ...
def fresh(learner: object, seed: int) -> Learner:
    """An unfitted copy, with `seed` wherever the user left the seed open."""
    if isinstance(learner, type):
        raise InputError(f"Give an instance of the learner, {learner.__name__}(), not the class.")
    copy = clone(learner, safe=False)
    if hasattr(copy, "get_params") and hasattr(copy, "set_params"):
        open_seeds = [key for key, value in copy.get_params().items() if key.endswith("random_state") and value is None]
        copy.set_params(**dict.fromkeys(open_seeds, seed))
    return copy


def is_classifier(learner: Learner) -> TypeGuard[Classifier]:
    """Whether `learner` gives probabilities, which may depend on its settings or on what it has learnt."""
    return hasattr(learner, "predict_proba")


def is_multiclass(learner: Learner) -> bool:
    """Whether `learner` is another library's classifier that takes more than two classes."""
    if _is_ours(learner) or _is_ours(cast(Learner, _final_estimator(learner))):
        return False
    return is_classifier(learner) and _tag(learner, "classifier_tags", "multi_class")


def is_hazard_learner(learner: object) -> bool:
    """Whether `learner` follows our protocol or scikit-survival's."""
    last = _final_estimator(learner)
    return hasattr(last, "hazard_increments") or hasattr(type(last), "predict_cumulative_hazard_function")


def fit(learner: L, design: Design, response: Response, weights: np.ndarray, cluster: np.ndarray | None = None) -> L:
    """Fit a copy of `learner` on the rows of positive weight.

    A regressor of one column, given several, comes back as a stand-in that only `predict` can query.
    """
    model = clone(learner, safe=False)
    if _is_ours(model):
        if cluster is not None and has_fit_parameter(model, "cluster"):
            return model.fit(design, response, weights, cluster=cluster)
        return model.fit(design, response, weights)
    if response.values.ndim == 2 and not _tag(model, "target_tags", "multi_output"):
        models: list[Learner] = [fit(learner, design, Response(column), weights) for column in response.values.T]
        return cast(L, _PerColumn(models))
    if not design.names:
        raise InputError(f"{type(model).__name__} needs at least one covariate. Add one, or leave the model out.")
    rows, options = _weighted_rows(model, weights)
    design, target = design.rows(rows), _target(model, response.rows(rows))
    from sklearn import config_context

    with config_context(enable_metadata_routing=False):
        if not _selections(model):
            try:
                model.fit(_matrix(model, design), target, **options)
                return model
            except (IndexError, AttributeError, TypeError):  # A step of the user's own may want names.
                if not any(isinstance(part, Pipeline) for part in parts(model)):
                    raise
        return _fit_by_name(model, design, target, options)


def _fit_by_name(model: L, design: Design, target: np.ndarray, options: dict[str, np.ndarray]) -> L:
    frame = _named_frame(design, _selections(model))
    try:
        model.fit(frame, target, **options)
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{type(model).__name__} cannot be fitted to the columns {listing(frame.columns, 20)}: {error}. "
            "Select among those, or add to the covariates."
        ) from error
    model._causurv_by_name = True  # type: ignore[attr-defined]
    return model


def predict(model: Learner, design: Design) -> np.ndarray:
    """A regressor's prediction."""
    return _finite(model, cast(Regressor, model).predict(_matrix(model, design)))


def probability(model: Learner, design: Design) -> np.ndarray:
    """A classifier's probability of 1, or a regressor's prediction kept within 0 and 1."""
    if not is_classifier(model):
        return np.clip(predict(model, design), 0, 1)
    return _finite(model, model.predict_proba(_matrix(model, design)))[:, -1]


def class_probabilities(model: Learner, design: Design, count: int) -> np.ndarray:
    """A classifier's probabilities of the classes 0 to `count` - 1, whatever the order of its `classes_`."""
    found = _finite(model, cast(Classifier, model).predict_proba(_matrix(model, design)))
    classes = np.asarray(getattr(model, "classes_", range(count)))
    if found.shape != (len(design), count) or sorted(classes) != list(range(count)):
        raise InputError(
            f"{type(model).__name__} did not give a probability for each of the {count} arms. Choose another "
            "classifier, or merge small arms."
        )
    return found[:, np.argsort(classes)]


def increments(model: Learner, design: Design, times: np.ndarray) -> np.ndarray:
    """A hazard learner's increments, as rows by times."""
    if _is_ours(model):
        return np.asarray(cast(HazardLearner, model).hazard_increments(design, times))
    model, X = _innermost(model, _matrix(model, design))
    if hasattr(model, "hazard_increments"):
        found = _finite(model, model.hazard_increments(X, times))
        if found.shape != (len(design), len(times)):
            raise InputError(f"{type(model).__name__}.hazard_increments must return rows by times, not {found.shape}.")
        return found
    curves = cast(CurveLearner, model).predict_cumulative_hazard_function(X)
    reached = np.searchsorted(curves[0].x, times, "right")
    cumulative = [np.append(0, curve.a * curve.y + curve.b)[reached] for curve in curves]
    return np.diff(_finite(model, cumulative), axis=1, prepend=0)


def _innermost(model: Learner, X: Predictors) -> tuple[Learner, Predictors]:
    """The hazard learner within any fitted searches and pipelines, and `X` as it reaches that learner."""
    if hasattr(model, "hazard_increments"):
        return model, X
    if _is_search(model):
        return _innermost(model.best_estimator_, X)
    if isinstance(model, Pipeline):
        if len(model) > 1:
            X = model[:-1].transform(X)
        return _innermost(model[-1], X)
    return model, X


@dataclass(frozen=True)
class _PerColumn:
    """One fit for each column of the response."""

    models: list[Learner]

    def predict(self, design: Design) -> np.ndarray:
        return np.column_stack([predict(model, design) for model in self.models])


def _is_ours(model: Learner) -> bool:
    return type(model).__module__.startswith("causurv.") and not isinstance(model, Pipeline)


def _tag(model: Learner, group: str, name: str) -> bool:
    from sklearn.utils import get_tags

    try:
        return bool(getattr(getattr(get_tags(model), group), name))
    except AttributeError:
        return False


def _matrix(model: Learner, design: Design) -> Predictors:
    if _is_ours(model):
        return design
    if getattr(model, "_causurv_by_name", False):
        return _named_frame(design, _selections(model))
    if not design.is_sparse or not _tag(model, "input_tags", "sparse"):
        return design.dense()
    matrix = design.matrix
    return sparse.csr_matrix(
        (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape
    )


def _target(model: Learner, response: Response) -> np.ndarray:
    if response.time is None:
        return response.values.astype(int) if is_classifier(model) else response.values
    y = np.empty(len(response.time), dtype=[("event", bool), ("time", float)])
    y["event"], y["time"] = response.values > 0, np.maximum(response.time, 0)
    return y


def _weighted_rows(model: Learner, weights: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The rows to fit on and the keyword that weights them. Without one, whole weights repeat rows."""
    rows = np.flatnonzero(weights)
    if (weights[rows] == weights[rows[0]]).all():
        return rows, {}
    if (last := _unweighted_part(model)) is None:
        _route_weights(model)
        # A subclass of Pipeline, such as imbalanced-learn's, takes its steps' keywords by their names.
        prefix = f"{model.steps[-1][0]}__" if isinstance(model, Pipeline) else ""
        return rows, {f"{prefix}sample_weight": weights[rows] / weights[rows].mean()}
    if (weights % 1).any() or weights.mean() > 100:
        raise InputError(f"{type(last).__name__} takes no sample_weight. Choose another learner, or drop weights=.")
    return np.repeat(rows, weights[rows].astype(np.int64)), {}


def _finite(model: Learner, predictions: ArrayLike) -> np.ndarray:
    values = np.asarray(predictions, dtype=float)
    if not np.isfinite(values).all():
        raise InputError(f"{type(model).__name__} predicted NaN or infinity. Check its settings or choose another.")
    return values


def _is_search(model: object) -> TypeGuard[_Search]:
    """Whether `model` tunes another, as `GridSearchCV` does."""
    return all(hasattr(model, name) for name in ("estimator", "refit", "cv"))


def _final_estimator(model: object) -> object:
    """The estimator that predicts, at the end of any pipelines and searches."""
    if isinstance(model, Pipeline):
        return _final_estimator(model[-1])
    return _final_estimator(model.estimator) if _is_search(model) else model


def _unweighted_part(model: object) -> object | None:
    """An estimator within `model` that predicts but takes no weights, or None."""
    last = _final_estimator(model)
    members = getattr(last, "estimators", None)
    if not isinstance(members, list) or not all(isinstance(member, tuple) for member in members):
        return None if has_fit_parameter(last, "sample_weight") else last
    voters = [member for _, member in members] + [getattr(last, "final_estimator", None)]
    found = (_unweighted_part(voter) for voter in voters if hasattr(voter, "fit"))
    return next((part for part in found if part is not None), None)


def _route_weights(model: Learner) -> None:
    """Let each pipeline in `model`, which must be our own copy, take `sample_weight`."""
    for part in parts(model):
        if type(part) is Pipeline and _unweighted_part(part) is None:
            part.__class__ = WeightedPipeline


def _selections(model: Learner) -> list[Selection]:
    """The names, and the functions of a table, by which column transformers in `model` choose columns."""
    choices = [step[2] for part in parts(model) for step in getattr(part, "transformers", ()) if len(step) == 3]
    chosen = []
    for columns in choices:
        if isinstance(columns, slice):
            chosen += [columns.start, columns.stop]
        elif np.ndim(columns):
            chosen.extend(columns)
        else:
            chosen.append(columns)
    return [one for one in chosen if isinstance(one, str) or callable(one)]


def _named_frame(design: Design, wanted: list[Selection]) -> pd.DataFrame:
    """The design as a table. A categorical covariate that is `wanted` by name is one column of labels again."""
    frame = pd.DataFrame(design.dense(), columns=list(design.names))
    for name in wanted:
        if isinstance(name, str) and name not in frame:
            found = [match for column in frame if (match := re.fullmatch(rf"{re.escape(name)}\[T\.([^]]*)\]", column))]
            if found:
                indicators = [match[0] for match in found]
                labels = np.array(["(reference)", *(match[1] for match in found)], dtype=object)
                codes = frame[indicators].to_numpy() @ np.arange(1, len(labels))
                frame = frame.drop(columns=indicators).assign(**{name: labels[codes.astype(int)]})
    return frame
