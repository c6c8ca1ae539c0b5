"""Whole curves as a paper shows them: steps, their limits, and the numbers at risk."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from causurv.data.columns.clock import DAYS
from causurv.display import plots
from causurv.display.plots import COLOURS, GREY, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The least span, in its own terms, for which a longer unit is shown.
_WORTHWHILE = {"years": 3.5, "months": 5.9}
_MONTHLY_STEPS = (1, 2, 3, 6, 12)
_MOST_STEPS = 6
# Five years are often given as 1825 or 1826 days, and should still get their tick.
_SLACK = 1.002
_SHORT_NAME = 12

Numbers = Sequence[tuple[str, Sequence[str]]]


class Steps(NamedTuple):
    """One arm's curve with its limits, and the unadjusted one if that is to be drawn."""

    label: str
    times: np.ndarray
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    unadjusted: np.ndarray | None


class Clock(NamedTuple):
    """A time axis. `ticks` are in the data's unit, and `texts` in that of `label`."""

    ticks: np.ndarray
    texts: list[str]
    label: str


def clock(end: float, unit: str | None, column: str) -> Clock:
    """Round ticks from 0 to `end`, in years or months if the data's unit is known and the span long enough."""
    shown, length = unit, 1.0
    if unit in DAYS:
        for longer, least in _WORTHWHILE.items():
            if DAYS[longer] >= DAYS[unit] and end * DAYS[unit] / DAYS[longer] >= least:
                shown, length = longer, DAYS[longer] / DAYS[unit]
                break
    span = _SLACK * end / length or 1.0
    round_steps = 10 ** np.floor(np.log10(span / _MOST_STEPS)) * np.array([1, 2, 5, 10])
    steps = [*(_MONTHLY_STEPS if shown == "months" and span > 3 else ()), *round_steps]
    step = next(step for step in steps if span / step < _MOST_STEPS + 1)
    marks = step * np.arange(int(span / step) + 1)
    label = f"Time ({shown})" if shown else column[:1].upper() + column[1:]
    return Clock(np.minimum(marks * length, end), [f"{mark:,.10g}" for mark in marks], label)


def draw(
    ax: Axes | None,
    curves: Sequence[Steps],
    time: Clock,
    quantity: str,
    shading: str,
    numbers: Numbers,
    *,
    percent: bool,
    falling: bool,
) -> Axes:
    """Draw the curves, with each arm's `numbers` at risk under the ticks. The data keep their own units."""
    from matplotlib import ticker

    ax = plots.axes(ax, time.label, quantity, rows=12 + 2 * len(numbers))
    for curve, colour in zip(curves, cycle(COLOURS)):
        label = literal(textwrap.fill(curve.label, 40), 120)
        ax.step(curve.times, curve.values, where="post", color=colour, linewidth=1.6, label=label)
        ax.fill_between(curve.times, curve.low, curve.high, step="post", color=colour, alpha=0.15, linewidth=0)
        if curve.unadjusted is not None:
            ax.step(curve.times, curve.unadjusted, where="post", color=colour, linewidth=1, linestyle=":")
    if curves[0].unadjusted is not None:
        ax.plot([], [], color=GREY, linewidth=1, linestyle=":", label="Unadjusted")
    if np.isfinite(curves[0].high).any():
        ax.fill_between([], [], [], color=GREY, alpha=0.2, linewidth=0, label=shading)
    ax.set_xticks(time.ticks, time.texts)
    ax.set_xlim(0, 1.01 * curves[0].times[-1] or 1)
    ax.set_ylim(0, 1.02 if falling else None)
    if percent:
        ax.set_ylim(0, min(ax.get_ylim()[1], 1.02))
        ax.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:g}"))
    ax.legend(loc="best", frameon=False, fontsize="small")
    if numbers:
        _numbers_at_risk(ax, time.ticks, numbers, coloured=len(numbers) == len(curves))
    return ax


def _numbers_at_risk(ax: Axes, ticks: np.ndarray, numbers: Numbers, *, coloured: bool) -> None:
    """A row for each arm. Short names go beside their rows, and long ones above them."""
    size = 0.85 * float(ax.xaxis.label.get_fontsize())
    line, depth = 1.35 * size, (4.6 + 1.4 * ax.get_xlabel().count("\n")) * size
    beside = all(len(name) <= _SHORT_NAME for name, _ in numbers)
    overhang = 0.32 * size * max(len(counts[0]) for _, counts in numbers)

    def write(text: str, time: float, shift: float, align: str, colour: str = "black", weight: str = "normal") -> None:
        ax.annotate(
            text,
            (time, 0),
            (shift, -depth),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            annotation_clip=False,
            ha=align,
            va="top",
            fontsize=size,
            color=colour,
            fontweight=weight,
        )

    write("Number at risk", 0, -overhang, "left", weight="bold")
    for (name, counts), colour in zip(numbers, cycle(COLOURS if coloured else ["black"])):
        depth += line
        write(literal(name), 0, -overhang - size * beside, "right" if beside else "left", colour)
        depth += 0 if beside else line
        for tick, count in zip(ticks, counts):
            write(count, tick, 0, "center")
    _make_room(ax, depth + line)


def _make_room(ax: Axes, points: float) -> None:
    """Raise the foot of the axes by what its own cell lacks, unless a layout engine will see to that."""
    figure = ax.figure
    if figure.figure.get_layout_engine() is not None:
        return
    box, per_point = ax.get_position(), figure.dpi / 72 / figure.bbox.height
    spec = ax.get_subplotspec()
    free = box.y0 if spec is None or spec.is_last_row() else 20 * per_point
    lacking = float(np.clip(points * per_point - free, 0, 0.6 * box.height))
    ax.set_position((box.x0, box.y0 + lacking, box.width, box.height - lacking))
