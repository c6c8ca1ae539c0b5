"""Tell whether a user's design is still the one that a checkpoint was made with."""

import hashlib
import inspect
from collections.abc import Mapping
from functools import partial
from types import FunctionType

import numpy as np

from causurv.simulation.design import Design


def fingerprint(design: Design, names: list[str]) -> tuple[str, bool]:
    """A digest of a user's own functions: their source, and the plain values that they are bound to.

    Also says whether they bind functions of causurv. Those count by name, so that an upgrade changes no digest.
    """
    library: list[str] = []

    def describe(part: object, depth: int = 0) -> object:
        if isinstance(part, partial):
            return describe([part.func, part.args, part.keywords], depth)
        if inspect.isfunction(part) and depth < 3:
            if name := _library_name(part):
                library.append(name)
                return name
            try:
                source = inspect.getsource(part)
            except OSError:
                source = repr([part.__code__.co_code, describe(part.__code__.co_consts), part.__code__.co_names])
            bound = inspect.getclosurevars(part)
            return source, describe([part.__defaults__, bound.nonlocals, bound.globals], depth + 1)
        if isinstance(part, Mapping):
            return sorted((str(key), describe(value, depth)) for key, value in part.items())
        if isinstance(part, list | tuple):
            return [describe(value, depth) for value in part]
        plain = isinstance(part, str | int | float | np.ndarray | np.generic | None) or hasattr(part, "get_params")
        return repr(part) if plain else type(part).__name__

    parts = [design.generate, [design.analyses[name] for name in names], design.truth]
    digest = hashlib.sha256(repr(describe(parts)).encode()).hexdigest()
    return digest, bool(library)


def _library_name(function: FunctionType) -> str | None:
    """A name for one of causurv's functions that does not depend on where it is kept."""
    if not function.__globals__.get("__name__", "").startswith("causurv.") or function.__name__ == "<lambda>":
        return None
    package, _, module = function.__module__.rpartition(".")
    if package.endswith(".designs"):  # Each paper's module has its own `generate`.
        return f"causurv.{module}.{function.__name__}"
    return f"causurv.{function.__name__}"
