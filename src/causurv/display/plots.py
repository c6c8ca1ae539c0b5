"""What all plots share: styles, text that fits, legends and sizes. Matplotlib is imported only to draw.

A plot begins with `axes` and ends with `finish`, which sees to its fonts, legend and size. Lengths are in points.
"""

from __future__ import annotations

import io
import re
import unicodedata
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from causurv import remarks
from causurv.display import fonts
from causurv.errors import choose

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.text import Text
    from matplotlib.transforms import Bbox, Transform

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES: tuple[Any, ...] = ("-", "--", "-.", (0, (1, 2)), (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (1, 4)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*", "<", ">", "p", "d")
GREY = "#666666"
CUT = "\N{HORIZONTAL ELLIPSIS}"
# More curves than this on one axes get markers, and no shading.
MOST_SHADED = 4
# The metadata that is left out of each type of file.
_STAMPS = {"png": ["Software"], "pdf": [], "svg": ["Date", "Creator", "Type", "Format"]}
# What is kept free at each side of a cell.
_PAD = 3.5


class Groups(NamedTuple):
    """Values by the name of their group, and what the values are."""

    label: str
    values: Mapping[str, np.ndarray]


class Style(NamedTuple):
    """What tells one arm from the others. Where dashes mean something else, the colour and marker are enough."""

    colour: str
    dash: Any
    marker: str


class _Paper(NamedTuple):
    """A figure's width, the most height that fits a page, and the sizes of its text and of its smaller texts."""

    width: float
    tallest: float
    font: float
    small: tuple[float, ...] = (0.9, 0.8, 0.7)


# A wide figure is printed as it is, 170 mm wide, and a narrow one is reduced to 83 mm. Both may be 215 mm high.
_WIDE, _NARROW = _Paper(481.68, 609, 10), _Paper(374.4, 969, 12.5, (0.9,))
# The axes of figures made here, whose height is free, each with the height that it has asked for.
_heights: WeakKeyDictionary[Axes, tuple[_Paper, float]] = WeakKeyDictionary()


def style(place: int) -> Style:
    """The style of the arm, or other series, in this place."""
    lap, colour = divmod(place, len(COLOURS))
    return Style(COLOURS[colour], DASHES[lap % len(DASHES)], MARKERS[place % len(MARKERS)])


def is_crowded(curves: int) -> bool:
    """Whether so many curves on one axes are drawn without their shading and their unadjusted curves."""
    return curves > MOST_SHADED


def pen(place: int, points: int, *, marked: bool) -> dict[str, Any]:
    """The colour and markers of a line through so many points. Lines' markers are staggered."""
    import matplotlib

    own, step = style(place), max(points // 5, 1)
    marker = own.marker if marked or place >= len(COLOURS) else "none"
    every = None if points <= 6 else (int(step * ((0.5 + 0.382 * place) % 1)), step)
    return {
        "color": own.colour,
        "marker": marker,
        "markersize": matplotlib.rcParams["font.size"] / 2,
        "markevery": every,
    }


def literal(label: object, longest: int = 60) -> str:
    """Keep the user's text from being read as mathematics, or hidden from a legend."""
    shown = str(label) if len(str(label)) <= longest else f"{str(label)[: longest - 3]}..."
    shown = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", shown)
    return (f" {shown}" if shown.startswith("_") else shown).replace("$", r"\$")


def fitted(label: object, width: float, size: float, lines: int = 3, *, bold: bool = False) -> str:
    """`literal`, wrapped to `width`. What is too long loses its middle, as names often differ only at their ends."""
    rest = " ".join(str(label).split())
    done: list[str] = []

    def most(text: str, room: float) -> int:
        counts = range(1, min(len(text), 200) + 1)
        return bisect_right(counts, room, key=lambda count: fonts.width(text[:count], size, bold=bold))

    while len(rest) > 1 and (len(rest) > 200 or fonts.width(rest, size, bold=bold) > width):
        if len(done) == lines - 1:
            start = len(rest) - most(rest[::-1], 0.45 * width)
            start = next((place for place in range(start, min(start + 6, len(rest))) if rest[place] == " "), start)
            tail = CUT + rest[start:]
            rest = rest[: most(rest, width - fonts.width(tail, size, bold=bold))].rstrip() + tail
            break
        end = min(max(most(rest, width), 1), len(rest) - 1)
        end = next((place for place in range(end, 0, -1) if _may_break(rest[:place], rest[place])), end)
        done.append(rest[:end].rstrip())
        rest = rest[end:].lstrip()
    return literal("\n".join([*done, rest]), 1000)


def _may_break(before: str, after: str) -> bool:
    """Between words, except within "% points" or "(95% CI)", and before any Chinese, Japanese or Korean letter."""
    if after == " ":
        return not before.endswith((" %", "(%")) and not re.search(r"\([\d.]+%$", before)
    return before.endswith("_") or (unicodedata.east_asian_width(after) == "W" and after.isalpha())


def text_sizes(ax: Axes) -> list[float]:
    """The size of legends and tables, and the smaller ones that they may take: 9, 8 and 7 points by default."""
    import matplotlib

    return [share * matplotlib.rcParams["font.size"] for share in _heights.get(ax, (_WIDE,))[0].small]


def axes(ax: Axes | None, x_label: str, y_label: str, rows: int = 0) -> Axes:
    """Label `ax`, or the axes of a new figure tall enough for `rows` lines of text."""
    from matplotlib.ticker import ScalarFormatter

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(_WIDE.width / 72, max(4.0, 1.2 + 0.24 * rows)), layout="constrained")[1]
        _heights[ax] = _WIDE, 0
    ax.set(xlabel=literal(x_label, 300), ylabel=literal(y_label, 300))
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_powerlimits((-3, 6))
            formatter.set_useMathText(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def image(panels: Sequence[Callable[[Axes], Axes]], kind: str, *, wide: bool = False) -> bytes:
    """Draw panels side by side into a file's content, as high as they ask, with no window and no trace in pyplot."""
    import matplotlib.figure

    choose("the plot's file type", kind, list(_STAMPS))
    buffer, paper = io.BytesIO(), _WIDE if wide else _NARROW
    with matplotlib.rc_context({"svg.hashsalt": "causurv", "text.usetex": False, "font.size": paper.font}):
        size = paper.width / 72 * len(panels), 0.7 * paper.width / 72
        canvas = matplotlib.figure.Figure(figsize=size, dpi=200, layout="constrained")
        with remarks.collect() as said:
            for draw, ax in zip(panels, canvas.subplots(1, len(panels), squeeze=False)[0]):
                _heights[ax] = paper, 0
                _provide_fonts(draw(ax))
        of_fonts = [remark for remark in said if remark.code == "font_lacks_characters"]
        for remark in said:
            if remark not in of_fonts[1:]:
                remarks.warn_again(remark)
        with fonts.unheard() if of_fonts else nullcontext():
            canvas.savefig(buffer, format=kind, dpi=200, metadata=dict.fromkeys(_STAMPS[kind]))
    return buffer.getvalue()


def finish(
    ax: Axes, height: float = 0, *, least: float = 60, handles: Sequence[Artist] | None = None, size: float = 0
) -> Axes:
    """Add a legend of `handles`, by default all that is labelled, and fit everything into the axes' own cell.

    A figure made here is sized to give the plot `height`. Any figure is made taller if the plot would lack `least`.
    """
    height = max(height or 0.45 * min(_cell(ax).width, _WIDE.width), least)
    with remarks.collect():
        _provide_fonts(ax)
    left, bottom, right, _ = _margins(ax)
    width = span(ax, left, right)
    tall = height if ax in _heights else max(headroom(ax) - bottom - 30, least)
    for label, room in ((ax.yaxis.label, tall), (ax.xaxis.label, width + 1.8 * min(left, right))):
        label.set_text(fitted(label.get_text().replace(r"\$", "$"), room, float(label.get_fontsize())))
    if handles := ax.get_legend_handles_labels()[0] if handles is None else handles:
        _legend(ax, handles, size or text_sizes(ax)[0])
    _provide_fonts(ax)

    left, bottom, right, top = _margins(ax)
    around, figure = bottom + top + 2 * _PAD, ax.figure.figure
    if ax in _heights:
        paper = _heights[ax][0]
        _heights[ax] = paper, max(min(height + around, paper.tallest), least + around)
        figure.set_figheight(max(_heights[one][1] for one in figure.axes if one in _heights) / 72)
    elif (growth := (least + around) / _cell(ax).height) > 1 and ax.get_axes_locator() is None:
        figure.set_size_inches(figure.get_figwidth(), growth * figure.get_figheight())
    if not _is_managed(ax):
        inner = _inner(ax, left, bottom, right, top)
        ax.set_position(inner.transformed(_to_points(ax).inverted()))
        ax.set_in_layout(True)
    return ax


def span(ax: Axes, left: float = 0, right: float = 0, *, whole: bool = False) -> float:
    """The width that the axes will have with these margins, or the `whole` width that they and their text may take."""
    return _cell(ax).width - 2 * _PAD if whole else _inner(ax, left, 0, right, 0).width


def headroom(ax: Axes) -> float:
    """The height that the axes and their text may take."""
    return (_heights[ax][0].tallest if ax in _heights else _cell(ax).height) - 2 * _PAD


def shifted(ax: Axes, transform: Transform, x: float, y: float) -> Transform:
    """`transform`, moved by so many points."""
    from matplotlib.transforms import ScaledTranslation

    return transform + ScaledTranslation(x / 72, y / 72, ax.figure.dpi_scale_trans)


def write(
    ax: Axes, text: str, at: tuple[float, float], transform: Transform, shift: tuple[float, float], **look: Any
) -> Text:
    """Text at a fixed distance from a point, for which a layout engine makes room."""
    return ax.text(*at, text, transform=shifted(ax, transform, *shift), **look)


def _provide_fonts(ax: Axes) -> None:
    legend = ax.get_legend()
    titles = [child for child in ax.get_children() if isinstance(child, type(ax.title))]
    ticks = [*ax.get_xticklabels(), *ax.get_yticklabels()]
    fonts.provide([*titles, *ticks, *(legend.texts if legend else ()), ax.xaxis.label, ax.yaxis.label])


def _is_managed(ax: Axes) -> bool:
    from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine

    engine = ax.figure.figure.get_layout_engine()
    return ax.get_subplotspec() is not None and isinstance(engine, ConstrainedLayoutEngine | TightLayoutEngine)


def _to_points(ax: Axes) -> Transform:
    """From shares of the figure."""
    from matplotlib.transforms import Affine2D

    return Affine2D().scale(*np.multiply(ax.figure.bbox.size, 72 / ax.figure.dpi))


def _cell(ax: Axes) -> Bbox:
    """The part of the figure that belongs to the axes and their text."""
    from matplotlib.transforms import Bbox

    spec = ax.get_subplotspec()
    if spec is None:
        return ax.get_position().transformed(_to_points(ax))
    cell = Bbox.unit()
    for own in dict.fromkeys([spec.get_topmost_subplotspec(), spec]):
        grid, rows, columns = own.get_gridspec(), own.rowspan, own.colspan
        if _is_managed(ax):
            across, down = np.r_[0, grid.get_width_ratios()].cumsum(), np.r_[0, grid.get_height_ratios()].cumsum()
            xs, ys = cell.x0 + cell.width * across / across[-1], cell.y1 - cell.height * down / down[-1]
            cell = Bbox.from_extents(xs[columns.start], ys[rows.stop], xs[columns.stop], ys[rows.start])
        else:
            # The space above is left for a title, and that to the right for the labels of the next axes.
            bottoms, tops, lefts, rights = grid.get_grid_positions(ax.figure.figure)
            x0 = cell.x0 if own.is_first_col() else (lefts[columns.start] + rights[columns.start - 1]) / 2
            y0 = cell.y0 if own.is_last_row() else (bottoms[rows.stop - 1] + tops[rows.stop]) / 2
            cell = Bbox.from_extents(
                x0, y0, cell.x1 if own.is_last_col() else rights[columns.stop - 1], tops[rows.start]
            )
    return cell.transformed(_to_points(ax))


def _inner(ax: Axes, left: float, bottom: float, right: float, top: float) -> Bbox:
    """Where the axes go, given their margins. Without a layout engine they move and shrink no more than they must."""
    from matplotlib.transforms import Bbox

    cell = _cell(ax)
    now = cell if _is_managed(ax) else ax.get_position().transformed(_to_points(ax))
    width = max(min(now.width, cell.width - left - right - 2 * _PAD), 10)
    x0 = max(min(now.x0, cell.x1 - right - _PAD - width), cell.x0 + left + _PAD)
    y0, y1 = max(now.y0, cell.y0 + bottom + _PAD), min(now.y1, cell.y1 - top)
    return Bbox.from_bounds(x0, y0, width, max(y1 - y0, 10))


def _margins(ax: Axes) -> np.ndarray:
    """How far the axes' text reaches to the left, below, to the right and above."""
    from matplotlib.transforms import Bbox

    with fonts.unheard():
        outer = Bbox.union([ax.get_tightbbox(for_layout_only=True) or ax.bbox, ax.bbox])
    return np.abs(np.subtract(outer.extents, ax.bbox.extents)) * 72 / ax.figure.dpi


def _legend(ax: Axes, handles: Sequence[Artist], size: float) -> None:
    """A legend below everything else, where it covers no data and no title, in the columns that make it lowest."""
    if old := ax.get_legend():
        old.remove()
    left, bottom, right, _ = _margins(ax)
    width, key = span(ax, left, right), 4 * size
    names = [str(handle.get_label()).replace(r"\$", "$") for handle in handles]
    choices = []
    for count in range(1, min(len(names), max(int((left + width) / (key + 4 * size)), 1)) + 1):
        texts = [fitted(name, (left + width + size) / count - key, size) for name in names]
        columns = ["\n".join(texts[place] for place in part) for part in np.array_split(range(len(texts)), count)]
        lines = max(column.count("\n") for column in columns) + 0.3 * sum(text.count("\n") for text in texts)
        needed = sum(fonts.width(column, size) + key for column in columns) - size
        choices.append((sum(CUT in text for text in texts), lines, count, needed, texts))
    *_, count, needed, texts = min(choices)
    ax.legend(
        handles,
        texts,
        loc="upper left",
        bbox_to_anchor=(0, 0),
        bbox_transform=shifted(ax, ax.transAxes, min(width - needed, 0), -bottom - 0.8 * size),
        ncols=count,
        fontsize=size,
        frameon=False,
        borderpad=0,
        borderaxespad=0,
        handlelength=2.4,
        handletextpad=0.6,
        columnspacing=1,
        labelspacing=0.3,
    )


def name_rows(ax: Axes, names: Sequence[object]) -> tuple[float, float]:
    """Name the heights 0, 1, 2 and so on, downwards. Returns the height that the rows would like, and need."""
    size, width = text_sizes(ax)[0], 0.42 * span(ax, whole=True)
    lines = int(np.clip((headroom(ax) - 8 * size) / (1.25 * size * max(len(names), 1)), 1, 3))
    texts = [fitted(name, width, size, lines) for name in names]
    ax.set_yticks(range(len(texts)), texts, size=size, linespacing=1.05)
    ax.set_ylim(len(texts) - 0.4, -0.6)
    needed = 1.15 * size * max((1 + text.count("\n") for text in texts), default=1) * (len(texts) + 0.2)
    return max(needed + 0.6 * size * len(texts), 8 * size), needed


def reference(ax: Axes, *, x: float | None = None, y: float | None = None) -> None:
    """The line of no effect."""
    if x is not None:
        ax.axvline(x, color=GREY, linewidth=0.8, zorder=0)
    if y is not None:
        ax.axhline(y, color=GREY, linewidth=0.8, zorder=0)


def curve(
    ax: Axes,
    x: pd.Series | np.ndarray,
    rows: pd.DataFrame,
    label: str | None,
    colour: int,
    dash: int = 0,
    shaded: bool = True,
    marked: bool = False,
) -> None:
    """A line through `estimate`, shaded from `conf_low` to `conf_high`."""
    look = pen(colour, len(rows), marked=marked or len(rows) <= 6)
    ax.plot(x, rows["estimate"], label=label and literal(label, 300), linestyle=DASHES[dash % len(DASHES)], **look)
    if shaded:
        ax.fill_between(x, rows["conf_low"], rows["conf_high"], color=look["color"], alpha=0.15, linewidth=0)


def log_scale(ax: Axes, axis: str, most: int = 9) -> None:
    """A logarithmic axis with plain numbers on it, about `most` of them at most."""
    from matplotlib import ticker

    getattr(ax, f"set_{axis}scale")("log")
    low, high = sorted(getattr(ax, f"get_{axis}lim")())
    scale, decades = getattr(ax, f"{axis}axis"), np.log10(high / low)
    steps = (1, 2, 5) if 3 * decades < most + 1 else (1, 3) if 2 * decades < most + 1 else (1,)
    even = ticker.MaxNLocator(min(most - 1, 5), steps=[1, 2, 2.5, 5, 10])
    spread = ticker.LogLocator(subs=steps, numticks=most + 1 if steps == (1,) else 99)
    scale.set_major_locator(even if high / low < 5 else spread)
    scale.set_major_formatter(ticker.FormatStrFormatter("%g"))
    scale.set_minor_locator(ticker.NullLocator())
