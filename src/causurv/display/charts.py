"""Whole charts of estimates and of diagnostics over time, each from a table and its labels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from causurv.display import plots
from causurv.display.plots import COLOURS, GREY, Groups, literal
from causurv.display.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Line:
    """Estimates with their limits, and how to tell them from others. Only a solid line (`dash` 0) is shaded."""

    rows: pd.DataFrame
    label: str
    colour: int
    dash: int = 0


def curves(ax: Axes | None, lines: Sequence[Line], x: str, x_label: str, y_label: str, term: str) -> Axes:
    """Each line against its column `x`. A `term` that is a difference or a ratio gets its line of no effect."""
    ax = plots.axes(ax, x_label, y_label)
    crowded = plots.is_crowded(len({line.colour for line in lines}))
    # Among many lines, each other dash is explained once, by what follows the last comma of its labels.
    dashes = {line.dash: line.label.rpartition(", ")[2] for line in lines if line.dash and crowded}
    solid = {line.colour for line in lines if not line.dash}
    for line in lines:
        label = None if line.dash in dashes and line.colour in solid else line.label
        plots.curve(ax, line.rows[x], line.rows, label, line.colour, line.dash, not (line.dash or crowded), crowded)
    for dash, name in dashes.items():
        ax.plot([], [], color=GREY, linestyle=plots.DASHES[dash % len(plots.DASHES)], label=literal(name))
    _mark_no_effect(ax, "y", term)
    return plots.finish(ax)


def points(
    ax: Axes | None, rows: pd.DataFrame, labels: Sequence[str], colours: Sequence[int], x_label: str, term: str
) -> Axes:
    """Each row's estimate and interval, with the line of no effect as in `curves`."""
    ax = plots.whiskers(ax, rows, labels, colours, x_label)
    _mark_no_effect(ax, "x", term)
    return ax


def effect_histogram(ax: Axes | None, effects: Mapping[str, np.ndarray], label: str) -> Axes:
    """The distribution of the subjects' effects, for each named contrast."""
    ax = plots.histograms(ax, Groups(label, effects))
    plots.reference(ax, x=0)
    return ax


def residuals(ax: Axes | None, groups: Groups, x_label: str) -> Axes:
    """Box plots about zero."""
    return plots.boxes(ax, groups, x_label=x_label, zero=True)


def importance(ax: Axes | None, rows: pd.DataFrame, title: str, level: float) -> Axes:
    """Each `covariate` with its `p_value` and `p_holm`, against the threshold of `level`."""
    ax = plots.axes(ax, "Evidence of effect modification (-log10 p)", "")
    for column, label, face in (("p_value", "Plain", "none"), ("p_holm", "Holm-adjusted", COLOURS[0])):
        evidence = -np.log10(np.maximum(rows[column], 1e-300))
        ax.scatter(evidence, range(len(rows)), label=label, facecolors=face, edgecolors=COLOURS[0])
    plots.reference(ax, x=-np.log10(1 - level))
    size = plots.text_sizes(ax)[0]
    ax.set_title(plots.fitted(title, 0.55 * plots.span(ax, whole=True), size), loc="left", fontsize=size)
    height, least = plots.name_rows(ax, list(rows["covariate"]))
    return plots.finish(ax, height, least=least)


def constancy(ax: Axes | None, lines: Sequence[Line], time_label: str) -> Axes:
    """Cumulative hazard differences in their bands, each with its `fitted` straight line and its `p_value`."""
    ax = plots.axes(ax, time_label, "Cumulative hazard difference")
    crowded = plots.is_crowded(len(lines))
    for line in lines:
        band = line.rows.rename(columns={"band_low": "conf_low", "band_high": "conf_high"})
        end = band.iloc[-1]
        label = f"{line.label} (constancy p = {end['p_value']:.2g})"
        plots.curve(ax, band["time"], band, label, line.colour, shaded=not crowded, marked=crowded)
        ax.plot([0, end["time"]], [0, end["fitted"]], "--", color=plots.style(line.colour).colour, linewidth=1)
    ax.plot([], [], "--", color=GREY, label="Fitted constant difference")
    plots.reference(ax, y=0)
    return plots.finish(ax)


def sensitivity(ax: Axes | None, rows: pd.DataFrame, label: str, x_label: str, y_label: str) -> Axes:
    """The estimate against `confounding`, with the `tipping_point` if it is in range."""
    rows = rows.sort_values("confounding")
    confounding, tipping = rows["confounding"], rows["tipping_point"].iloc[0]
    ax = plots.axes(ax, x_label, y_label)
    plots.curve(ax, confounding, rows, label, 0)
    if tipping != 0 and confounding.min() <= tipping <= confounding.max():
        ax.axvline(tipping, color=COLOURS[1], linestyle="--", label=f"Interval reaches zero at {number(tipping, 3)}")
    plots.reference(ax, y=0)
    return plots.finish(ax)


def _mark_no_effect(ax: Axes, axis: str, term: str) -> None:
    if term == "difference":
        plots.reference(ax, **{axis: 0.0})
    elif term == "ratio":
        plots.reference(ax, **{axis: 1.0})
        plots.log_scale(ax, axis)


def paired_lines(
    ax: Axes | None, rows: pd.DataFrame, group: pd.Series, columns: dict[str, str], labels: tuple[str, str]
) -> Axes:
    """For each group, one of `columns` as a solid line against `time` and the other dashed. `labels` are the axes'."""
    ax = plots.axes(ax, *labels)
    crowded = plots.is_crowded(group.nunique())
    for place, (name, own) in enumerate(rows.groupby(group, sort=False)):
        look = plots.pen(place, len(own), marked=crowded or len(own) <= 6)
        solid, dashed = (own[column] for column in columns)
        ax.plot(own["time"], solid, label=literal(name, 300), **look)
        ax.plot(own["time"], dashed, "--", linewidth=0.7 if crowded else 1.2, markerfacecolor="none", zorder=1, **look)
    for dash, name in zip(("-", "--"), columns.values()):
        ax.plot([], [], dash, color=GREY, label=name)
    ax.set_ylim(bottom=0)
    return plots.finish(ax)
