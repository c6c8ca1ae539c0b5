"""Whole charts of estimates and of diagnostics, each from a table and its labels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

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
    if term in ("difference", "ratio"):
        plots.reference(ax, y=float(term == "ratio"))
    if term == "ratio":
        plots.log_scale(ax, "y")
    return plots.finish(ax)


def effect_histogram(ax: Axes | None, effects: Mapping[str, np.ndarray], label: str) -> Axes:
    """The distribution of the subjects' effects, for each named contrast."""
    ax = histograms(ax, Groups(label, effects))
    plots.reference(ax, x=0)
    return ax


def residuals(ax: Axes | None, groups: Groups, x_label: str) -> Axes:
    """Box plots about zero."""
    return boxes(ax, groups, x_label=x_label, zero=True)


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
    for dash, (column, name) in zip(("-", "--"), columns.items()):
        if rows[column].notna().any():
            ax.plot([], [], dash, color=GREY, label=name)
    ax.set_ylim(bottom=0)
    return plots.finish(ax)


def histograms(ax: Axes | None, groups: Groups) -> Axes:
    """Each group's distribution, as shares of the group. Many groups get a row each, all on one scale."""
    ax = plots.axes(ax, groups.label, "Share of the group")
    if not groups.values:
        return plots.finish(ax)
    pooled = np.concatenate(list(groups.values.values()))
    edges = np.histogram_bin_edges(pooled, 30, None if np.ptp(pooled) > 1e-9 else (pooled[0] - 0.05, pooled[0] + 0.05))
    shares = np.array([np.histogram(values, edges)[0] / max(len(values), 1) for values in groups.values.values()])
    in_rows = plots.is_crowded(len(shares))
    for place, (name, own) in enumerate(zip(groups.values, shares)):
        base, look = place + 0.4 if in_rows else 0, plots.style(place)
        tops = base - 0.9 * own / shares.max() if in_rows else own
        dash = look.dash if in_rows else plots.DASHES[place]
        ax.stairs(
            tops,
            edges,
            baseline=base,
            fill=True,
            color=look.colour,
            alpha=0.08 if len(shares) > 2 and not in_rows else 0.2,
        )
        ax.stairs(
            tops, edges, baseline=base, color=look.colour, linestyle=dash, linewidth=1.3, label=literal(name, 300)
        )
    if not in_rows:
        return plots.finish(ax)
    height, least = plots.name_rows(ax, list(groups.values))
    return plots.finish(ax, max(height, 24 * len(shares)), least=least, handles=[])


def boxes(ax: Axes | None, groups: Groups, *, log: bool = False, x_label: str = "", zero: bool = False) -> Axes:
    """Quartiles and range of each group, with the mean as a diamond. No single subject is drawn.

    The boxes lie on their sides if their names would not fit under them.
    """
    import matplotlib

    ax = plots.axes(ax, x_label, groups.label)
    filled = {name: values for name, values in groups.values.items() if len(values)}
    if not filled:
        return plots.finish(ax)
    size = plots.text_sizes(ax)[0]
    slot = plots.span(ax, 6 * size) / max(len(filled), 1) - 0.5 * size
    names = [plots.fitted(name, slot, size) for name in filled]
    upright = all(text.split() == literal(name, 300).split() for text, name in zip(names, filled))
    on_side: dict[str, Any] = {"orientation": "horizontal"}
    if matplotlib.__version_info__ < (3, 10):
        on_side = {"vert": False}
    ax.boxplot(
        list(filled.values()),
        positions=range(len(filled)),
        whis=(0, 100),
        showmeans=True,
        widths=0.5,
        medianprops={"color": COLOURS[0], "linewidth": 2},
        meanprops={"marker": "D", "markersize": 4, "markerfacecolor": COLOURS[1], "markeredgecolor": COLOURS[1]},
        **({} if upright else on_side),
    )
    if log:
        plots.log_scale(ax, "y" if upright else "x", 9 if upright else 5)
    if zero:
        plots.reference(ax, **{"y" if upright else "x": 0})
    if upright:
        ax.set_xticks(range(len(filled)), names, size=size)
        return plots.finish(ax)
    ax.set(xlabel=ax.get_ylabel(), ylabel=ax.get_xlabel())
    height, least = plots.name_rows(ax, list(filled))
    return plots.finish(ax, height, least=least)


def love(ax: Axes | None, balance: pd.DataFrame, threshold: float) -> Axes:
    """Absolute standardised differences before and after weighting, for each `arm` if there are any.

    Of three or more comparisons the largest difference is marked, with a line back to the smallest.
    """
    by_arm = list(balance.groupby("arm", sort=False)) if "arm" in balance else [(None, balance)]
    sizes = [rows[["before", "after"]].abs().reset_index(drop=True) for _, rows in by_arm]
    pooled = pd.concat(sizes).groupby(level=0)
    worst, best = pooled.max(), pooled.min()
    shown = worst.loc[worst.max(axis=1).nlargest(25).index].sort_values("before", ascending=False).index
    ax = plots.axes(ax, "Absolute standardised difference", "")
    lines, summarised = np.arange(len(shown)), len(sizes) > 2
    series = [(None, worst)] if summarised else [(arm, size) for (arm, _), size in zip(by_arm, sizes)]
    for place, (arm, size) in enumerate(series):
        for when, face, edge, side in (("before", "white", COLOURS[1], -1), ("after", COLOURS[0], COLOURS[0], 1)):
            if size[when].isna().all():
                continue
            label = f"{when.capitalize()} weighting" if arm is None else f"{literal(arm, 300)}, {when}"
            heights = lines + (0.17 * side if summarised else 0.5 * (place - (len(series) - 1) / 2) / len(series))
            if summarised:
                label += f": largest and range of {len(sizes)} comparisons"
                ax.hlines(heights, best[when][shown], worst[when][shown], color=edge, linewidth=1, zorder=1)
            look: dict[str, Any] = {"marker": plots.style(place).marker, "facecolors": face, "edgecolors": edge}
            ax.scatter(size[when][shown], heights, label=label, clip_on=False, in_layout=False, **look)
    ax.axvline(threshold, color=GREY, linewidth=0.8, linestyle="--")
    ax.set_xlim(0, None)
    height, least = plots.name_rows(ax, list(by_arm[0][1]["covariate"].iloc[shown]))
    return plots.finish(ax, height, least=least)


def cross_validation(ax: Axes | None, curves: pd.DataFrame) -> Axes:
    """One model's held-out loss against the penalty, a line per fold, with its minimum marked."""
    ax = plots.axes(ax, "Penalty", f"Held-out loss ({curves['model'].iloc[0]})")
    for _, rows in curves.groupby("fold", dropna=False):
        ax.plot(rows["penalty"], rows["loss"], color=COLOURS[0], linewidth=1)
        best = rows.loc[rows["loss"].idxmin()]
        ax.plot(best["penalty"], best["loss"], "o", color=COLOURS[1])
    plots.log_scale(ax, "x", 6)
    return plots.finish(ax)
