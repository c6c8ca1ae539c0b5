"""Drawing. Matplotlib is imported only when something is drawn."""

from __future__ import annotations

import io
import re
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from causurv.errors import choose

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (1, 3)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*", "<", ">")
GREY = "#666666"
# The metadata that is left out of each type of file.
_STAMPS = {"png": ["Software"], "pdf": [], "svg": ["Date", "Creator", "Type", "Format"]}


class Groups(NamedTuple):
    """Values by the name of their group, and what the values are."""

    label: str
    values: Mapping[str, np.ndarray]


def literal(label: object, longest: int = 60) -> str:
    """Keep the user's text from being read as mathematics, or hidden from a legend."""
    shown = str(label) if len(str(label)) <= longest else f"{str(label)[: longest - 3]}..."
    shown = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", shown)
    return (f" {shown}" if shown.startswith("_") else shown).replace("$", r"\$")


def wrapped(label: object, width: int) -> str:
    """`literal`, on up to three lines."""
    if len(str(label)) <= width:
        return literal(label)
    return literal(textwrap.fill(str(label), width, max_lines=3, placeholder="..."), 4 * width)


def axes(ax: Axes | None, x_label: str, y_label: str, rows: int = 0) -> Axes:
    """Label `ax`, or the axes of a new figure tall enough for `rows` lines of text."""
    from matplotlib.ticker import ScalarFormatter

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, max(4.0, 1.2 + 0.24 * rows)), layout="constrained")[1]
    ax.set(xlabel=literal(textwrap.fill(x_label, 48), 150), ylabel=literal(textwrap.fill(y_label, 40), 150))
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_powerlimits((-3, 6))
            formatter.set_useMathText(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def image(panels: Sequence[Callable[[Axes], Axes]], kind: str, *, wide: bool = False) -> bytes:
    """Draw panels side by side into a file's content, with no window and no trace in pyplot."""
    import matplotlib.figure

    choose("the plot's file type", kind, list(_STAMPS))
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "causurv", "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        width, height = (7.0, 5.0) if wide else (5.2, 3.6)
        canvas = matplotlib.figure.Figure(figsize=(width * len(panels), height), layout="constrained")
        row = canvas.subplots(1, len(panels), squeeze=False)[0]
        lines = max(_lines(draw(ax)) for draw, ax in zip(panels, row))
        canvas.set_figheight(max(height, 1 + 0.2 * lines))
        canvas.savefig(buffer, format=kind, dpi=200, metadata=dict.fromkeys(_STAMPS[kind]))
    return buffer.getvalue()


def _lines(ax: Axes) -> int:
    """The lines of text that the labels of the vertical axis need room for."""
    ticks = ax.get_yticklabels()
    return len(ticks) * max((1 + tick.get_text().count("\n") for tick in ticks), default=1)


def legend(ax: Axes, *, above: bool = False) -> None:
    """A legend, if anything is labelled. One too large to find room among the data goes `above` them."""
    if ax.get_legend_handles_labels()[0]:
        place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 2} if above else {}
        ax.legend(edgecolor="0.8", framealpha=0.9, fancybox=False, fontsize="small", **place)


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
) -> None:
    """A line through `estimate`, shaded from `conf_low` to `conf_high`."""
    shade, linestyle = COLOURS[colour % len(COLOURS)], DASHES[dash % len(DASHES)]
    marker = "o" if len(rows) <= 6 else None
    ax.plot(
        x,
        rows["estimate"],
        marker=marker,
        markersize=4,
        label=label and wrapped(label, 44),
        color=shade,
        linestyle=linestyle,
    )
    if shaded:
        ax.fill_between(x, rows["conf_low"], rows["conf_high"], color=shade, alpha=0.15, linewidth=0)


def whiskers(ax: Axes | None, rows: pd.DataFrame, labels: Sequence[str], colours: Sequence[int], x_label: str) -> Axes:
    """A point and its interval on each line."""
    ax = axes(ax, x_label, "", len(rows))
    shades = [COLOURS[colour % len(COLOURS)] for colour in colours]
    ax.hlines(range(len(rows)), rows["conf_low"], rows["conf_high"], colors=shades)
    ax.scatter(rows["estimate"], range(len(rows)), color=shades, zorder=3)
    ax.set_yticks(range(len(rows)), [wrapped(label, 32) for label in labels])
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=6)
    return ax


def histograms(ax: Axes | None, groups: Groups) -> Axes:
    """Each group's distribution, as shares of the group."""
    ax = axes(ax, groups.label, "Share of the group")
    pooled = np.concatenate(list(groups.values.values()))
    edges = np.histogram_bin_edges(pooled, 30, None if np.ptp(pooled) > 1e-9 else (pooled[0] - 0.05, pooled[0] + 0.05))
    for colour, dash, (name, values) in zip(cycle(COLOURS), cycle(DASHES), groups.values.items()):
        shares = np.histogram(values, edges)[0] / max(len(values), 1)
        ax.stairs(shares, edges, fill=True, color=colour, alpha=0.2)
        ax.stairs(shares, edges, color=colour, linestyle=dash, label=literal(name))
    legend(ax)
    return ax


def boxes(ax: Axes | None, groups: Groups, *, log: bool = False, x_label: str = "") -> Axes:
    """Quartiles and range of each group, with the mean as a diamond. No single subject is drawn."""
    ax = axes(ax, x_label, groups.label)
    filled = {name: values for name, values in groups.values.items() if len(values)}
    ax.boxplot(
        list(filled.values()),
        whis=(0, 100),
        showmeans=True,
        widths=0.5,
        medianprops={"color": COLOURS[0], "linewidth": 2},
        meanprops={"marker": "D", "markersize": 4, "markerfacecolor": COLOURS[1], "markeredgecolor": COLOURS[1]},
    )
    ax.set_xticks(
        range(1, len(filled) + 1),
        [wrapped(name, 48 // len(filled)) if len(filled) <= 4 else literal(name, 30) for name in filled],
    )
    if len(filled) > 4:
        for tick in ax.get_xticklabels():
            tick.set(rotation=40, ha="right")
    if log:
        log_scale(ax, "y")
    return ax


def log_scale(ax: Axes, axis: str) -> None:
    """A logarithmic axis with plain numbers on it."""
    from matplotlib import ticker

    getattr(ax, f"set_{axis}scale")("log")
    low, high = sorted(getattr(ax, f"get_{axis}lim")())
    scale = getattr(ax, f"{axis}axis")
    steps = (1, 2, 5) if high / low < 1000 else (1,)
    scale.set_major_locator(ticker.MaxNLocator(5) if high / low < 5 else ticker.LogLocator(subs=steps))
    scale.set_major_formatter(ticker.FormatStrFormatter("%g"))
    scale.set_minor_locator(ticker.NullLocator())


def love(ax: Axes | None, balance: pd.DataFrame, threshold: float) -> Axes:
    """Absolute standardised differences before and after weighting, with a marker for each `arm` if there are any."""
    by_arm = list(balance.groupby("arm", sort=False)) if "arm" in balance else [(None, balance)]
    sizes = [rows[["before", "after"]].abs().reset_index(drop=True) for _, rows in by_arm]
    worst = pd.concat(sizes).groupby(level=0).max()
    shown = worst.loc[worst.max(axis=1).nlargest(25).index].sort_values("before").index
    ax = axes(ax, "Absolute standardised difference", "", len(shown))
    lines = np.arange(len(shown))
    for place, ((arm, _), size, marker) in enumerate(zip(by_arm, sizes, cycle(MARKERS))):
        heights = lines - 0.5 * (place - (len(sizes) - 1) / 2) / len(sizes)
        for when, face, edge in (("before", "none", COLOURS[1]), ("after", COLOURS[0], COLOURS[0])):
            if size[when].notna().any():
                label = f"{when.capitalize()} weighting" if arm is None else f"{wrapped(arm, 22)}, {when}"
                ax.scatter(
                    size[when][shown],
                    heights,
                    marker=marker,
                    facecolors=face,
                    edgecolors=edge,
                    label=label,
                    clip_on=False,
                )
    ax.axvline(threshold, color=GREY, linewidth=0.8, linestyle="--")
    ax.set_yticks(lines, [wrapped(name, 32) for name in by_arm[0][1]["covariate"].iloc[shown]])
    ax.set(xlim=(0, None), ylim=(-0.6, len(shown) - 0.4))
    legend(ax, above=len(sizes) > 1)
    return ax


def cross_validation(ax: Axes | None, curves: pd.DataFrame) -> Axes:
    """One model's held-out loss against the penalty, a line per fold, with its minimum marked."""
    ax = axes(ax, "Penalty", f"Held-out loss ({curves['model'].iloc[0]})")
    for _, rows in curves.groupby("fold", dropna=False):
        ax.plot(rows["penalty"], rows["loss"], color=COLOURS[0], linewidth=1)
        best = rows.loc[rows["loss"].idxmin()]
        ax.plot(best["penalty"], best["loss"], "o", color=COLOURS[1])
    log_scale(ax, "x")
    return ax
