"""scikit-learn's estimators of estimators: pipelines, searches and ensembles."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Protocol, Self, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from causurv.data.design.matrix import Design
from causurv.input_types import Learner, Numbers, Predictors

Selection: TypeAlias = str | Callable[[pd.DataFrame], object]


class Search(Learner, Protocol):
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


def is_search(model: object) -> TypeGuard[Search]:
    """Whether `model` tunes another, as `GridSearchCV` does."""
    return all(hasattr(model, name) for name in ("estimator", "refit", "cv"))


def final(model: object) -> object:
    """The estimator that predicts, at the end of any pipelines and searches."""
    if isinstance(model, Pipeline):
        return final(model[-1])
    return final(model.estimator) if is_search(model) else model


def unweighted_part(model: object) -> object | None:
    """An estimator within `model` that predicts but takes no weights, or None."""
    last = final(model)
    members = getattr(last, "estimators", None)
    if not isinstance(members, list) or not all(isinstance(member, tuple) for member in members):
        return None if has_fit_parameter(last, "sample_weight") else last
    voters = [member for _, member in members] + [getattr(last, "final_estimator", None)]
    found = (unweighted_part(voter) for voter in voters if hasattr(voter, "fit"))
    return next((part for part in found if part is not None), None)


def route_weights(model: Learner) -> None:
    """Let each pipeline in `model`, which must be our own copy, take `sample_weight`."""
    for part in parts(model):
        if type(part) is Pipeline and unweighted_part(part) is None:
            part.__class__ = WeightedPipeline


def selections(model: Learner) -> list[Selection]:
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


def named_frame(design: Design, wanted: list[Selection]) -> pd.DataFrame:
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
