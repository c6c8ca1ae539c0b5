"""What a simulation design is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Analysis = Callable[[Any, int], Any]
Published = Mapping[tuple[str, str, str], tuple[float | None, ...]]


@dataclass(frozen=True, kw_only=True)
class Design:
    """A way to make data, the true values, and the analyses to try.

    Parameters
    ----------
    name : str
    generate : callable
        `generate(n, rng)` returns a data set, drawing only from the NumPy generator `rng`.
    analyses : dict of callables
        `analysis(data, seed)` returns a result, or a table with the columns `estimate`, `std_error`,
        `conf_low` and `conf_high`.
    truth : dict
        For each named target, its true `value` and the values of other columns that pick its row, as in
        `{"risk": {"value": -0.57, "cause": 1, "term": "difference"}}`.
    n : int
        The usual number of subjects.
    description : str
    usual : list of str, optional
        The analyses to run unless others are asked for. Default: all.
    published : dict, optional
        (bias, SD, mean SE, coverage) at the usual `n`, by (analysis, method, target).
    """

    name: str
    generate: Callable[[int, np.random.Generator], Any]
    analyses: Mapping[str, Analysis]
    truth: Mapping[str, Mapping[str, Any]]
    n: int = 1000
    description: str = ""
    usual: Sequence[str] | None = None
    published: Published = field(default_factory=dict)
