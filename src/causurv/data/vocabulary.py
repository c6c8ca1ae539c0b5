"""R's functions, for formulas."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from causurv.protocols import Label


def unwrapped(values: object) -> object:
    """Values without formulaic's proxy around them."""
    return getattr(values, "__wrapped__", values)


def _log(values: ArrayLike, base: float | None = None) -> object:
    return np.log(values) if base is None else np.log(values) / np.log(base)


def _factor(values: object, levels: Iterable[Label] | None = None) -> object:
    from formulaic.transforms import C

    if levels is not None and not np.isin(np.asarray(values, dtype=object), np.asarray(levels, dtype=object)).all():
        raise ValueError("factor() has values that are not among its levels")
    return C(values, levels=None if levels is None else list(levels))


def _relevel(values: object, ref: Label) -> object:
    from formulaic.transforms import C, ContrastsRegistry

    return C(unwrapped(values), ContrastsRegistry.treatment(ref))


def _strata(first: object, *others: object) -> object:
    if not others:
        return _factor(unwrapped(first))
    labels = [pd.Series(np.asarray(unwrapped(column))).astype(str) for column in (first, *others)]
    return _factor(labels[0].str.cat(labels[1:], sep=", ").to_numpy(dtype=object))


FUNCTIONS: dict[str, Callable[..., object]] = {
    "log": _log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
    "c": lambda *values: list(values),
    "mean": np.mean,
    "median": np.median,
    "sd": lambda values: np.std(values, ddof=1),
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "strata": _strata,
}


def alias(function: str) -> str:
    """A function's name in evaluated formulas, where no column can hide it. Stored results hold these names."""
    return f"_r_{function.replace('.', '_')}_"


CONTEXT = {"np": np} | {alias(name): function for name, function in FUNCTIONS.items()}
