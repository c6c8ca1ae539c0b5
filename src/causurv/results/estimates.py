"""The estimates to the decimals at which they are printed, for tables, forest plots and findings alike."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from causurv.counts import Words
from causurv.data.columns.coding import Arms
from causurv.display import text
from causurv.input_types import Label
from causurv.results.census import Basis
from causurv.results.table import arm_places

# The basis of an estimate, from the arms that it is about, its cause, its time and its subgroup.
Bases = Callable[[Sequence[int], Label, float, Label], Basis]


@dataclass(frozen=True)
class Measure:
    """What a table's terms are called, with their units. Every term but a ratio is multiplied by `scale`.

    `unit` and `change_unit` follow an arm's estimate and a difference in a sentence.
    """

    arm: str = "Estimate"
    difference: str = "Difference"
    ratio: str = "Ratio"
    scale: float = 1.0
    unit: str = ""
    change_unit: str = ""
    fewest_decimals: int = 0
    ratio_in_summary: str | None = None


RISK = Measure("Risk, %", "Difference, % points", "Risk ratio", 100.0, "%", " percentage points", 1)


class Cell(NamedTuple):
    """An estimate with its limits, and its column's number of decimals."""

    estimate: float
    low: float
    high: float
    p_value: float
    digits: int
    basis: Basis = Basis()

    @property
    def number(self) -> str:
        """The estimate alone."""
        return text.fixed(self.estimate, self.digits)

    def interval(self, level: float) -> str:
        """The interval, for a sentence."""
        return "no interval" if math.isnan(self.high - self.low) else f"{100 * level:g}% CI {self._limits}"

    @property
    def words(self) -> Words:
        """As "estimate (low to high)", for a table."""
        if not math.isfinite(self.estimate):
            return ""
        return self.basis.guarding(self.number + ("" if math.isnan(self.high - self.low) else f" ({self._limits})"))

    @property
    def _limits(self) -> str:
        return f"{text.fixed(self.low, self.digits)} to {text.fixed(self.high, self.digits)}"


@dataclass(frozen=True)
class Block:
    """One method's estimates for one cause, time and subgroup, by term and arm. An arm's own has the term "arm"."""

    cause: Label
    time: float | None
    method: str
    group: Label
    cells: dict[tuple[str, int], Cell]


def blocks_of(table: pd.DataFrame, arms: Arms | None, measure: Measure, bases: Bases) -> list[Block]:
    """The rows of a table of estimates, in order of cause and time. With no `arms`, every cell is of arm 0."""
    is_ratio = (table["term"] == "ratio").to_numpy() & (arms is not None)
    scale = np.where(is_ratio, 1.0, measure.scale)[:, None]
    values = table[["estimate", "conf_low", "conf_high"]].to_numpy(dtype=float) * scale
    digits = np.where(is_ratio, ratio_decimals(values[is_ratio]), decimals(values[~is_ratio], measure.fewest_decimals))
    places = np.zeros(len(table), dtype=int) if arms is None else arm_places(table, arms)
    found: dict[tuple[Label, float | None, str, Label], dict[tuple[str, int], Cell]] = {}
    for row, own, places_after_point, arm in zip(table.to_dict("records"), values, digits.tolist(), places.tolist()):
        cause, time = (None if pd.isna(row[name]) else row[name] for name in ("cause", "time"))
        term = "arm" if arms is not None and row["term"] in ("control", "treated") else row["term"]
        basis = bases([arm] if term == "arm" else [0, arm], cause, row["time"], row.get("group"))
        cells = found.setdefault((cause, time, row.get("method", ""), row.get("group")), {})
        cells[term, arm] = Cell(own[0], own[1], own[2], row["p_value"], places_after_point, basis)
    causes = list(dict.fromkeys(key[0] for key in found))
    return [Block(*key, found[key]) for key in sorted(found, key=lambda key: (causes.index(key[0]), key[1] or 0))]


def decimals(values: np.ndarray, fewest: int = 0) -> int:
    """For rows of an estimate and its limits: two figures for a typical interval's width, and one for the narrowest."""
    values = values[np.isfinite(values[:, 0])]
    size, width = np.abs(values[:, 0]), values[:, 2] - values[:, 1]
    is_real = (width > 1e-9 * size) & np.isfinite(width)
    if not len(width := width[is_real] if is_real.any() else size[size > 0] / 10):
        return max(fewest, 1)
    typical, narrowest = (-math.floor(math.log10(one)) for one in (np.median(width), width.min()))
    return max(typical + 1, min(narrowest, typical + 3), fewest)


def ratio_decimals(values: np.ndarray) -> int:
    """At least two, and enough that no ratio reads as zero."""
    least = values[values[:, 0] > 0, 0].min(initial=1)
    return max(decimals(values, 2), min(-math.floor(math.log10(least)), 6))
