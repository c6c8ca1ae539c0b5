"""Drawing. Matplotlib is imported only when something is drawn."""

import io
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causurv.errors import choose

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (1, 3)))
GREY = "#666666"


class Groups(NamedTuple):
    """Values by the name of their group, and what the values are."""

    label: str
    values: Mapping[str, np.ndarray]


def literal(label: object, longest: int = 60) -> str:
    """Keep the user's text from being read as mathematics, or hidden from a legend."""
    shown = str(label) if len(str(label)) <= longest else f"{str(label)[: longest - 3]}..."
    return (f" {shown}" if shown.startswith("_") else shown).replace("$", r"\$")


def axes(ax: Any, x_label: str, y_label: str, rows: int = 0) -> Any:
    """Label `ax`, or the axes of a new figure tall enough for `rows` lines of text."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, max(4.0, 1.2 + 0.24 * rows)), layout="constrained")[1]
    ax.set(xlabel=literal(textwrap.fill(x_label, 48), 150), ylabel=literal(textwrap.fill(y_label, 40), 150))
    for axis in (ax.xaxis, ax.yaxis):
        if hasattr(formatter := axis.get_major_formatter(), "set_powerlimits"):
            formatter.set_powerlimits((-3, 6))
            formatter.set_useMathText(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def image(panels: Sequence[Callable[[Any], Any]], kind: str) -> bytes:
    """Draw panels side by side into a file's content, with no window and no trace in pyplot."""
    import matplotlib.figure

    choose("the plot's file type", kind, ["png", "pdf", "svg"])
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "causurv", "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        canvas = matplotlib.figure.Figure(figsize=(5.2 * len(panels), 3.6), layout="constrained")
        lines = max(
            len(draw(ax).get_yticks()) for draw, ax in zip(panels, canvas.subplots(1, len(panels), squeeze=False)[0])
        )
        canvas.set_figheight(max(3.6, 1 + 0.2 * lines))
        metadata = (
            dict.fromkeys(["Date", "Creator", "Type", "Format"])
            if kind == "svg"
            else {"Software": None}
            if kind == "png"
            else None
        )
        canvas.savefig(buffer, format=kind, dpi=200, metadata=metadata)
    return buffer.getvalue()


def legend(ax: Any) -> None:
    """A legend, if anything is labelled."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(edgecolor="0.8", framealpha=0.9, fancybox=False, fontsize="small")


def reference(ax: Any, *, x: float | None = None, y: float | None = None) -> None:
    """The line of no effect."""
    (ax.axhline if x is None else ax.axvline)(y if x is None else x, color=GREY, linewidth=0.8, zorder=0)


def curve(
    ax: Any, x: Any, rows: pd.DataFrame, label: str | None, colour: int, dash: int = 0, shaded: bool = True
) -> None:
    """A line through `estimate`, shaded from `conf_low` to `conf_high`."""
    style = {"color": COLOURS[colour % len(COLOURS)], "linestyle": DASHES[dash % len(DASHES)]}
    marker = "o" if len(rows) <= 6 else None
    ax.plot(x, rows["estimate"], marker=marker, markersize=4, label=label and literal(label), **style)
    if shaded:
        ax.fill_between(x, rows["conf_low"], rows["conf_high"], color=style["color"], alpha=0.15, linewidth=0)


def whiskers(ax: Any, rows: pd.DataFrame, labels: Sequence[str], colours: Sequence[int], x_label: str) -> Any:
    """A point and its interval on each line."""
    ax = axes(ax, x_label, "", len(rows))
    shades = [COLOURS[colour % len(COLOURS)] for colour in colours]
    ax.hlines(range(len(rows)), rows["conf_low"], rows["conf_high"], colors=shades)
    ax.scatter(rows["estimate"], range(len(rows)), color=shades, zorder=3)
    ax.set_yticks(range(len(rows)), [literal(label) for label in labels])
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=6)
    return ax


def histograms(ax: Any, groups: Groups) -> Any:
    """Each group's distribution, as shares of the group."""
    ax = axes(ax, groups.label, "Share of the group")
    pooled = np.concatenate(list(groups.values.values()))
    edges = np.histogram_bin_edges(pooled, 30, None if np.ptp(pooled) > 1e-9 else (pooled[0] - 0.05, pooled[0] + 0.05))
    for colour, dash, (name, values) in zip(COLOURS, DASHES, groups.values.items()):
        shares = np.histogram(values, edges)[0] / max(len(values), 1)
        ax.stairs(shares, edges, fill=True, color=colour, alpha=0.2)
        ax.stairs(shares, edges, color=colour, linestyle=dash, label=literal(name))
    legend(ax)
    return ax


def boxes(ax: Any, groups: Groups, *, log: bool = False, x_label: str = "") -> Any:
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
    slanted = {"rotation": 40, "ha": "right"} if len(filled) > 4 else {}
    ax.set_xticks(range(1, len(filled) + 1), [literal(name) for name in filled], **slanted)
    if log:
        log_scale(ax, "y")
    return ax


def log_scale(ax: Any, axis: str) -> None:
    """A logarithmic axis with plain numbers on it."""
    from matplotlib import ticker

    getattr(ax, f"set_{axis}scale")("log")
    low, high = sorted(getattr(ax, f"get_{axis}lim")())
    scale = getattr(ax, f"{axis}axis")
    steps = (1, 2, 5) if high / low < 1000 else (1,)
    scale.set_major_locator(ticker.MaxNLocator(5) if high / low < 5 else ticker.LogLocator(subs=steps))
    scale.set_major_formatter(ticker.FormatStrFormatter("%g"))
    scale.set_minor_locator(ticker.NullLocator())


def love(ax: Any, balance: pd.DataFrame, threshold: float) -> Any:
    """Absolute standardised differences before and after weighting."""
    size = balance[["before", "after"]].abs()
    shown = size.loc[size.max(axis=1).nlargest(25).index].sort_values("before")
    ax = axes(ax, "Absolute standardised difference", "", len(shown))
    lines = range(len(shown))
    ax.scatter(
        shown["before"], lines, facecolors="none", edgecolors=COLOURS[1], label="Before weighting", clip_on=False
    )
    if shown["after"].notna().any():
        ax.scatter(shown["after"], lines, color=COLOURS[0], label="After weighting", clip_on=False)
    ax.axvline(threshold, color=GREY, linewidth=0.8, linestyle="--")
    ax.set_yticks(lines, [literal(name) for name in balance["covariate"][shown.index]])
    ax.set(xlim=(0, None), ylim=(-0.6, len(shown) - 0.4))
    legend(ax)
    return ax


def cross_validation(ax: Any, curves: pd.DataFrame) -> Any:
    """One model's held-out loss against the penalty, a line per fold, with its minimum marked."""
    ax = axes(ax, "Penalty", f"Held-out loss ({curves['model'].iloc[0]})")
    for _, rows in curves.groupby("fold", dropna=False):
        ax.plot(rows["penalty"], rows["loss"], color=COLOURS[0], linewidth=1)
        best = rows.loc[rows["loss"].idxmin()]
        ax.plot(best["penalty"], best["loss"], "o", color=COLOURS[1])
    log_scale(ax, "x")
    return ax
