"""Diagnostics that have a value at each time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from causurv.display import plots
from causurv.display.plots import COLOURS, GREY, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def paired_lines(
    ax: Axes | None, rows: pd.DataFrame, group: pd.Series, columns: dict[str, str], labels: tuple[str, str]
) -> Axes:
    """For each group, one of `columns` as a solid line against `time` and the other dashed. `labels` are the axes'."""
    ax = plots.axes(ax, *labels)
    for place, (name, own) in enumerate(rows.groupby(group, sort=False)):
        colour, marker = COLOURS[place % len(COLOURS)], "o" if len(own) <= 6 else None
        solid, dashed = (own[column] for column in columns)
        ax.plot(own["time"], solid, color=colour, marker=marker, markersize=3, label=wrapped(name, 32))
        ax.plot(own["time"], dashed, "--", color=colour, marker=marker, markersize=3, markerfacecolor="none")
    for dash, name in zip(("-", "--"), columns.values()):
        ax.plot([], [], dash, color=GREY, label=name)
    ax.set_ylim(bottom=0)
    plots.legend(ax, above=True)
    return ax
