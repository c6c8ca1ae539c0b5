"""As much of each name in `sklearn_api` as causurv itself uses, on its own learners."""

import inspect
from collections.abc import Callable
from copy import deepcopy
from types import MethodType
from typing import Any, Self


class BaseEstimator:
    """A learner whose parameters are its constructor's arguments. `a__b` is parameter b of its learner a."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, and if `deep` also those of the learners among them."""
        found: dict[str, Any] = {}
        for name in sorted(inspect.signature(type(self)).parameters):
            value = getattr(self, name)
            if deep and isinstance(value, BaseEstimator):
                found |= {f"{name}__{key}": inner for key, inner in value.get_params().items()}
            found[name] = value
        return found

    def set_params(self, **parameters: object) -> Self:
        """Change parameters, this learner's own before those of the learners within it."""
        for key in sorted(parameters, key=lambda key: "__" in key):
            name, _, inner = key.partition("__")
            if name not in self.get_params(deep=False):
                raise ValueError(f"{type(self).__name__} has no parameter {name!r}.")
            if inner:
                getattr(self, name).set_params(**{inner: parameters[key]})
            else:
                setattr(self, name, parameters[key])
        return self


class ClassifierMixin:
    """Marks a classifier."""


class RegressorMixin:
    """Marks a regressor."""


class MultiOutputMixin:
    """Marks a learner of several responses."""


class Pipeline:
    """No learner of the command line's is one."""


class Tags:
    """Only named in annotations: it is scikit-learn that asks for tags."""


def clone(value: Any, *, safe: bool = True) -> Any:
    """An unfitted copy of a learner, with copies of its parameters."""
    if type(value) is dict:
        return {key: clone(inner) for key, inner in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(clone, value))
    if isinstance(value, type) or not hasattr(value, "get_params"):
        return deepcopy(value)
    return type(value)(**clone(value.get_params(deep=False)))


def is_classifier(learner: object) -> bool:
    """Whether an unfitted learner is a classifier."""
    return isinstance(learner, ClassifierMixin)


def has_fit_parameter(learner: Any, name: str) -> bool:
    """Whether the learner's `fit` takes this argument."""
    return hasattr(learner, "fit") and name in inspect.signature(learner.fit).parameters


def available_if(check: Callable[[Any], bool]) -> Callable[[Callable[..., object]], property]:
    """Give a method only to the instances that pass `check`."""

    def decorate(method: Callable[..., object]) -> property:
        def bound(learner: object) -> MethodType:
            if not check(learner):
                raise AttributeError(f"This {type(learner).__name__} has no {method.__name__}.")
            return MethodType(method, learner)

        return property(bound)

    return decorate
