"""What a report says, whatever the format that it is written in."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Figure:
    """A caption, and a function that draws on the axes it is given."""

    caption: str
    draw: Callable[[Axes], Axes]


@dataclass(frozen=True, kw_only=True)
class Overview:
    """What a terminal or a notebook shows, and what a report opens with."""

    title: str
    subtitle: str
    finding: str
    estimates: pd.DataFrame
    warnings: Sequence[str]
    notes: Sequence[str]
    summary: pd.DataFrame | None = None


@dataclass(frozen=True, kw_only=True)
class Report:
    """A whole report. Tables are keyed by their titles, and none has a row for each subject.

    The tables of `preface` come straight after the finding and the warnings, as a trial's protocol would.
    """

    overview: Overview
    preface: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    inclusion: str = ""
    participants: pd.DataFrame | None = None
    baseline: pd.DataFrame | None = None
    curves: Sequence[Figure] = ()
    summary: pd.DataFrame | None = None
    figures: Sequence[Figure]
    extras: Mapping[str, pd.DataFrame]
    advice: Sequence[str] = ()
    checks: Sequence[Figure] = ()
    diagnostics: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    suppress: int | None = None
    coefficients: pd.DataFrame | None
    assumptions: Sequence[str]
    approach: str
    references: Sequence[str]
    call: str
    seed: int
    versions: Mapping[str, str]
