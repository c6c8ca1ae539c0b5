"""A forest plot: labels, whiskers, and columns of numbers."""

from __future__ import annotations

from collections.abc import Sequence
from math import nan
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from causurv.display import fonts, plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In multiples of the text's size: the gap between columns, the indent, and the most space between two rows.
_GAP, _INDENT, _LEADING = 1.1, 1.0, 0.6
# The least share of the width that the whiskers get, and that long labels get.
_LEAST_SHARE = 0.22
# A limit is cut if it lies beyond the estimates by this many times their range, or the usual whisker if that is longer.
_WILD = 4


class Row(NamedTuple):
    """One line of the plot, with a cell for each column. A heading is bold, and the rows after it are indented."""

    label: str
    cells: Sequence[str] = ()
    estimate: float = nan
    low: float = nan
    high: float = nan
    colour: int = 0
    is_heading: bool = False


class _Layout(NamedTuple):
    """The text as it is to be set. Lengths are in points, and `heights` begins with that of the columns' headings."""

    size: float
    labels: list[str]
    indents: list[float]
    headings: list[str]
    label_width: float
    right_edges: np.ndarray
    heights: np.ndarray
    is_whole: bool


def draw(
    ax: Axes | None,
    rows: Sequence[Row],
    columns: Sequence[str],
    x_label: str,
    *,
    no_effect: float | None,
    log: bool = False,
) -> Axes:
    """Draw each row's estimate and limits, with its label to the left and its cells under `columns` to the right."""
    ax = plots.axes(ax, x_label, "")
    layout = _choose_layout(ax, rows, columns)
    size, solid = layout.size, layout.heights.sum()
    ax.tick_params(axis="x", labelsize=size)
    ax.xaxis.label.set_fontsize(size)
    plot_width = plots.span(ax, layout.label_width, layout.right_edges[-1])
    _scale(ax, rows, no_effect, log, ticks=int(np.clip(plot_width / (3 * size), 3, 7)))

    leading = np.clip((plots.headroom(ax) - 4 * size - solid) / len(layout.heights), 0, _LEADING * size)
    heights = layout.heights + leading
    bottoms = np.cumsum(heights) - heights[0]
    middles, total = (bottoms - heights / 2)[1:], heights.sum()
    ax.set_ylim(bottoms[-1] + 0.2 * size, -heights[0])
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0, pad=layout.label_width, labelsize=size)
    ax.set_yticks(middles, layout.labels, ha="left", va="center", linespacing=1.05)
    if no_effect is not None:
        edges = np.append(bottoms[:-1], ax.get_ylim()[0])
        broken = [y for row, *ends in zip(rows, edges, edges[1:]) for y in ([nan] if row.is_heading else ends)]
        ax.plot(np.full(len(broken), no_effect), broken, color=plots.GREY, linewidth=0.8, zorder=0)

    def write(texts: Sequence[str], y: float, **style: object) -> None:
        for text, edge in zip(texts, layout.right_edges[1:]):
            plots.write(ax, text, (1, y), ax.get_yaxis_transform(), (edge, 0), ha="right", size=size, **style)

    write(layout.headings, -leading / 2, va="bottom", weight="bold", linespacing=1.05)
    for row, tick, indent, y in zip(rows, ax.get_yticklabels(), layout.indents, middles):
        tick.set_transform(plots.shifted(ax, ax.get_yaxis_transform(), indent - layout.label_width, 0))
        if row.is_heading:
            tick.set_fontweight("bold")
        write([plots.literal(cell) for cell in row.cells], y, va="center")
        if not np.isnan(row.estimate):
            _whisker(ax, row, y, size)
    return plots.finish(ax, total + 0.2 * size, least=solid)


def _choose_layout(ax: Axes, rows: Sequence[Row], columns: Sequence[str]) -> _Layout:
    """The largest text whose labels fit two lines. At the smallest, rows close up and then labels lose lines."""
    sizes, width, height = plots.text_sizes(ax), plots.span(ax, whole=True), plots.headroom(ax)
    for size in sizes:
        layout = _lay_out(rows, columns, width, size, 2)
        if layout.is_whole and layout.heights.sum() + (4 + 0.4 * len(rows)) * size <= height:
            return layout
    size *= min(1, (1 - 1.5 * _LEAST_SHARE) * width / max(layout.right_edges[-1], 1))
    for lines in (3, 2, 1):
        layout = _lay_out(rows, columns, width, size, lines)
        if layout.heights.sum() + 4 * size <= height:
            break
    return layout


def _lay_out(rows: Sequence[Row], columns: Sequence[str], width: float, size: float, lines: int) -> _Layout:
    gap, headings, widths = _GAP * size, [], []
    for place, column in enumerate(columns):
        cells = [fonts.width(row.cells[place], size) for row in rows if place < len(row.cells)]
        words = [min(fonts.width(word, size, bold=True), 8 * size) for word in column.split()]
        room = max([*cells, *words, min(fonts.width(column, size, bold=True) / 2.2, 12 * size)])
        headings.append(plots.fitted(column, room + 0.01, size, bold=True))
        widths.append(max([*cells, fonts.width(headings[-1], size, bold=True)]) + gap)
    edges = np.cumsum([0, *widths])
    free = width - edges[-1]
    room = max(free - max(_LEAST_SHARE * width, 0.4 * free * (lines > 1)), 0.5 * free) - gap

    first = next((place for place, row in enumerate(rows) if row.is_heading), len(rows))
    indents = [_INDENT * size * (place > first and not row.is_heading) for place, row in enumerate(rows)]
    labels, used = [], [0.0]
    for row, indent in zip(rows, indents):
        runs_across = row.is_heading and np.isnan(row.estimate)
        own = (free if any(row.cells) else width) - gap if runs_across else room - indent
        labels.append(plots.fitted(row.label, own, size, lines, bold=row.is_heading))
        if not runs_across:
            used.append(indent + fonts.width(labels[-1], size, bold=row.is_heading))
    counts = [max((text.count("\n") + 1 for text in headings), default=0), *(text.count("\n") + 1 for text in labels)]
    heights = size * np.array([count if count < 2 else 1.15 * count for count in counts], float)
    is_whole = free >= 2 * _LEAST_SHARE * width and not any(plots.CUT in text for text in labels)
    return _Layout(size, labels, indents, headings, max(used) + gap, edges, heights, is_whole)


def _scale(ax: Axes, rows: Sequence[Row], no_effect: float | None, log: bool, ticks: int) -> None:
    """Let the axis hold the estimates, the line of no effect, and all limits but the wild ones."""
    values = np.array([(row.estimate, row.low, row.high) for row in rows if not np.isnan(row.estimate)], float)
    values = np.vstack([values.reshape(-1, 3), (nan if no_effect is None else no_effect, nan, nan)])
    if log:
        values = np.log(np.where(values > 0, values, nan))
    values[~np.isfinite(values)] = nan
    centres, lengths = values[:, 0], np.abs(values[:, 1:] - values[:, :1])
    centres, lengths = centres[~np.isnan(centres)], np.sort(lengths[lengths > 0])
    low, high = (centres.min(), centres.max()) if len(centres) else (0.0, 0.0)
    reach = _WILD * max(high - low, lengths[(len(lengths) - 1) // 2] if len(lengths) else 0)
    shown = np.append(values[(values >= low - reach) & (values <= high + reach)], [low, high])
    margin = 0.07 * np.ptp(shown) or 0.5 * abs(high) or 1
    limits = np.array([shown.min() - margin, shown.max() + margin])
    ax.set_xlim(*(np.exp(np.clip(limits, -300, 300)) if log else limits))
    if log:
        plots.log_scale(ax, "x", ticks)
    else:
        ax.locator_params(axis="x", nbins=ticks if 0.03 < margin < 30 else max(ticks // 2, 2), steps=[1, 2, 5, 10])


def _whisker(ax: Axes, row: Row, y: float, size: float) -> None:
    colour, (left, right) = plots.style(row.colour).colour, ax.get_xlim()
    low, high = np.clip(np.where(np.isnan([row.low, row.high]), row.estimate, [row.low, row.high]), left, right)
    if low < high:
        ax.plot([low, high], [y, y], color=colour, linewidth=1.2, solid_capstyle="butt")
    for x, marker, is_drawn in (
        (row.estimate, "s", left <= row.estimate <= right),
        (left, "<", low == left),
        (right, ">", high == right),
    ):
        if is_drawn:
            ax.plot(x, y, marker=marker, markersize=0.5 * size, color=colour, clip_on=False, in_layout=False)
