"""Tell a caller who misspells a keyword which function it was, and which keyword is nearest."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar
from weakref import WeakSet

P = ParamSpec("P")
R = TypeVar("R")

_checked: WeakSet[object] = WeakSet()


def checked_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """The same function, with a TypeError that suggests a keyword in place of an unknown one."""
    if function in _checked:
        return function
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return function
    is_method = "self" in parameters
    known = [name for name in parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        for keyword in keywords:
            if keyword not in known:
                name = function.__qualname__
                if is_method and arguments:  # Name the user's class, not the base that has the method.
                    name = f"{type(arguments[0]).__name__}.{function.__name__}".removesuffix(".__init__")
                raise TypeError(f"{name}() got an unexpected keyword argument {keyword!r}. {_advice(keyword, known)}")
        return function(*arguments, **keywords)

    _checked.add(checked)
    return checked


def check_methods(public: Iterable[object]) -> None:
    """Apply `checked_keywords` to the constructors and public methods of those of `public` that are classes."""
    classes = {base for one in public if isinstance(one, type) for base in one.__mro__}
    for own in (base for base in classes if base.__module__.startswith("causurv.")):
        for name, member in list(vars(own).items()):
            if name.startswith("_") and name != "__init__":
                continue
            if isinstance(member, classmethod):
                setattr(own, name, classmethod(checked_keywords(member.__func__)))
            elif inspect.isfunction(member):
                setattr(own, name, checked_keywords(member))


def _advice(keyword: str, known: list[str]) -> str:
    by_spelling = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(keyword.lower(), by_spelling, n=1)
    nearest = nearest or [name for name in by_spelling if len(keyword) > 2 and keyword.lower() in name]
    if nearest:
        return f"Did you mean {by_spelling[nearest[0]]!r}?"
    return f"Its keywords are {', '.join(known)}." if known else "It takes none."
