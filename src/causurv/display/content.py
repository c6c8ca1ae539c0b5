"""What a report says, whatever the format that it is written in."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from causurv.counts import Words
from causurv.display.tables import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Figure:
    """A caption, and a function that draws on the axes it is given. One that is not `wide` takes half the page."""

    caption: str
    draw: Callable[[Axes], Axes]
    wide: bool = False


@dataclass(frozen=True, kw_only=True)
class Overview:
    """What a terminal or a notebook shows, and what a report opens with."""

    title: str
    subtitle: Words
    finding: Words
    estimates: Table
    warnings: Sequence[str]
    notes: Sequence[str]


@dataclass(frozen=True, kw_only=True)
class Report:
    """A whole report: what a paper prints, and then its appendix. No table has a row for each subject.

    `protocol` belongs to the methods, as a target trial's would. `subjects` are Table 1 and what became of each arm,
    and `extras` are results that were asked for beside the estimates.
    """

    overview: Overview
    approach: Words
    protocol: Table | None
    inclusion: Words
    subjects: Sequence[Table]
    figures: Sequence[Figure]
    extras: Sequence[Table]
    references: Sequence[str]

    assumptions: Sequence[str]
    further_figures: Sequence[Figure]
    further_tables: Sequence[Table]
    advice: Sequence[str]
    checks: Sequence[Figure]
    diagnostics: Sequence[Table]
    call: str
    seed: int
    versions: Mapping[str, str]
