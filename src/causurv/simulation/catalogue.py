"""The built-in designs by name."""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from importlib import resources
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from causurv.errors import InputError, choose
from causurv.runtime.signatures import checked_keywords
from causurv.simulation.design import Design
from causurv.simulation.designs import (
    arms_rates,
    curves,
    hou,
    missing_baseline,
    populations,
    ratios,
    rava,
    real_follow_up,
    registry,
    registry_counts,
    registry_rates,
    registry_visits,
    su,
    sustained,
    yang,
    ziersen,
)

_FAMILIES = (
    ziersen, rava, hou, su, yang, registry, registry_counts, registry_rates, registry_visits, populations,
    missing_baseline, arms_rates, curves, ratios, sustained, real_follow_up,
)  # fmt: skip


@cache
def _catalogue() -> dict[str, Design]:
    """The designs, with the papers' figures from published.csv."""
    with resources.files(__package__).joinpath("published.csv").open("rb") as file:
        figures = pd.read_csv(file, index_col=["design", "analysis", "method", "target"])
    published: dict[str, dict[tuple[str, str, str], tuple[float, ...]]] = defaultdict(dict)
    for (name, analysis, method, target), *values in figures.itertuples():
        published[name][analysis, method, target] = tuple(values)
    found = [design for family in _FAMILIES for design in family.designs()]
    return {design.name: replace(design, published=published[design.name]) for design in found}


def designs() -> dict[str, Design]:
    """Every built-in design, by name."""
    return dict(_catalogue())


def look_up(design: str | Design) -> Design:
    """The design of that name, or the design itself."""
    return design if isinstance(design, Design) else _catalogue()[choose("design", design, _catalogue())]


def whole(name: str, value: object, least: int, most: int = 10**8) -> int:
    """Check a count."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name}={value!r} must be a whole number from {least:,} to {most:,}.")
    return int(value)


@checked_keywords
def simulate(design: str | Design, n: int | None = None, *, seed: int = 0) -> Any:
    """Draw one data set of `n` subjects: a table, or for "claims" a table and its `Features`.

    Examples
    --------
    >>> cs.simulation.simulate("ziersen", 200).columns.tolist()
    ['time', 'event', 'a', 'x1', 'x2', 'x3', 'x4']
    """
    chosen = look_up(design)
    return chosen.generate(
        whole("n", chosen.n if n is None else n, 2), np.random.default_rng(whole("seed", seed, 0, 2**63))
    )
