"""Whole curves as a paper shows them: steps, their limits, and the numbers at risk."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from causurv.data.columns.clock import DAYS
from causurv.display import fonts, plots
from causurv.display.plots import DASHES, GREY, literal

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.text import Text

# The least span, in its own terms, for which a longer unit is shown.
_WORTHWHILE = {"years": 3.5, "months": 5.9}
_MONTHLY_STEPS = (1, 2, 3, 6, 12)
_MOST_STEPS = 6
# Five years are often given as 1825 or 1826 days, and should still get their tick.
_SLACK = 1.002
# The curves keep an inch and a half, even under a title.
_LEAST_HEIGHT = 130
# The table's lines are this many times the size of its text apart.
_LINE = 1.3

Numbers = Sequence[tuple[str, Sequence[str]]]


class Steps(NamedTuple):
    """One arm's curve with its limits, and the unadjusted one if that is to be drawn. The arrays may be empty.

    Where several causes share the axes, `label` is the arm's and `cause` names the cause, which gets its own dash.
    """

    label: str
    times: np.ndarray
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    unadjusted: np.ndarray | None
    cause: str = ""


class Clock(NamedTuple):
    """A time axis. `ticks` and `end` are in the data's unit, and `texts` in that of `label`."""

    ticks: np.ndarray
    texts: list[str]
    label: str
    end: float

    def blurred(self, times: np.ndarray) -> np.ndarray:
        """Subjects' own times, to the nearest tenth of the distance between two ticks. The end is kept."""
        unit = (self.ticks[1] if len(self.ticks) > 1 else self.end) / 10
        return np.where(times < self.end, np.minimum(np.round(times / unit) * unit, self.end), times)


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
    return Clock(np.minimum(marks * length, end), [f"{mark:,.10g}" for mark in marks], label, float(end))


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
    heading: str = "Number at risk",
    coarsened: bool = False,
) -> Axes:
    """Draw the curves, with each arm's `numbers` at risk under the ticks. The data keep their own units.

    Curves that are `plots.is_crowded` have no shading and no unadjusted curves. A table whose rows are named as the
    curves are carries their key, and the legend then has only the rest. `coarsened` curves are straight between their
    points: as steps they would lag, and most in the arm with the fewest events.
    """
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    ax = plots.axes(ax, time.label, quantity)
    crowded = plots.is_crowded(len(curves))
    causes = list(dict.fromkeys(curve.cause for curve in curves))
    arms = [curve.label for curve in curves if curve.cause == causes[0]]
    drawn = {curve.label for curve in curves if len(curve.times)}
    keys = [_look(place, 0, crowded, 0 if len(causes) > 1 else None) for place in range(len(arms))]
    step: Literal["post"] | None = None if coarsened else "post"
    joining = "default" if coarsened else "steps-post"
    notes: dict[str, Artist] = {}
    absent: list[Artist] = []
    for index, curve in enumerate(curves):
        place = sum(other.cause == curve.cause for other in curves[:index])
        name = literal(f"{curve.cause}, {curve.label}" if len(causes) > 1 else curve.label, 300)
        if not len(curve.times):
            absent.append(Line2D([], [], linestyle="none", label=f"{name} (too few events)"))
            continue
        look = _look(place, len(curve.times), crowded, causes.index(curve.cause) if len(causes) > 1 else None)
        ax.plot(curve.times, curve.values, drawstyle=joining, label=name, **look)
        if not crowded and np.isfinite(curve.high).any():
            ax.fill_between(curve.times, curve.low, curve.high, step=step, color=look["color"], alpha=0.13, lw=0)
            notes["shading"] = Patch(color=GREY, alpha=0.2, linewidth=0, label=literal(shading))
        if not crowded and curve.unadjusted is not None:
            ax.plot(curve.times, curve.unadjusted, drawstyle=joining, color=look["color"], linewidth=1, linestyle=":")
            notes["dots"] = Line2D([], [], color=GREY, linewidth=1, linestyle=":", label="Unadjusted")
    _scale(ax, time, percent=percent, full=falling or len(absent) == len(curves))

    in_table = [name for name, _ in numbers] == arms
    handles: list[Artist] = [
        Line2D([], [], label=literal(arm, 300), **key) for arm, key in zip(arms, keys) if arm in drawn and not in_table
    ]
    for place, cause in enumerate(causes if len(causes) > 1 else ()):
        handles.append(Line2D([], [], color=GREY, linestyle=DASHES[place % len(DASHES)], label=literal(cause, 300)))
    keys = [key if arm in drawn else {"visible": False} for arm, key in zip(arms, keys)]
    size = _table(ax, time, heading, numbers, keys if in_table else []) if numbers else 0
    handles += [*absent, *(notes[kind] for kind in sorted(notes))]
    return plots.finish(ax, least=_LEAST_HEIGHT, handles=handles, size=size)


def _look(place: int, points: int, crowded: bool, cause: int | None) -> dict[str, Any]:
    dash = plots.style(place).dash if cause is None else DASHES[cause % len(DASHES)]
    return {**plots.pen(place, points, marked=crowded), "linestyle": dash, "linewidth": 1.2 if crowded else 1.6}


def _scale(ax: Axes, time: Clock, *, percent: bool, full: bool) -> None:
    from matplotlib import ticker

    ax.set_xticks(time.ticks, time.texts)
    ax.set_xlim(0, 1.01 * time.end or 1)
    ax.set_ylim(0, 1.02 if full else None)
    if percent:
        ax.set_ylim(0, min(ax.get_ylim()[1], 1.02))
        ax.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:g}"))


def _stride(ax: Axes, ticks: np.ndarray, widths: np.ndarray, size: float, width: float) -> int:
    """Every how many ticks a column of numbers has room, on axes of `width`. `widths` are for text of size 1."""
    places = width * ticks / np.ptp(ax.get_xlim())
    for stride in range(1, len(ticks)):
        own = widths[::stride]
        if np.all(np.diff(places[::stride]) >= size * ((own[1:] + own[:-1]) / 2 + 0.5)):
            return stride
    return len(ticks)


def _plan(ax: Axes, ticks: np.ndarray, widths: np.ndarray, names: float, rows: int) -> tuple[float, bool, float]:
    """The size of the table's text, whether names go beside their rows, and how far left of the axes it begins."""
    sizes, plans = plots.text_sizes(ax), []
    for size, beside in product(sizes, (True, False)):
        indent = size * (widths[0] / 2 + beside * (names + 1))
        if not beside or indent < 0.36 * plots.span(ax, whole=True):
            width = 0.99 * plots.span(ax, max(indent, 5 * sizes[0]), size * widths[-1] / 2)
            excess = max(size * _LINE * (rows * (2 - beside) + 6) + _LEAST_HEIGHT - plots.headroom(ax), 0)
            plans.append(((_stride(ax, ticks, widths, size, width), excess), (size, beside, indent)))
    return min(plans, key=lambda plan: plan[0])[1]


def _table(ax: Axes, time: Clock, heading: str, numbers: Numbers, keys: Sequence[dict[str, Any]]) -> float:
    """A row for each arm, with a piece of its line if there are `keys`. Returns the size of the text."""
    from matplotlib.artist import Artist
    from matplotlib.lines import Line2D
    from matplotlib.offsetbox import AnnotationBbox, DrawingArea

    key = 2.8 if keys else 0
    widths = np.array([max(fonts.width(cell, 1) for cell in column) for column in zip(*(own for _, own in numbers))])
    names = key + max(fonts.width(name, 1) for name, _ in numbers)
    size, beside, indent = _plan(ax, time.ticks, widths, names, len(numbers))
    room = plots.span(ax, max(indent, 5 * size)) + indent - size
    depth = 4.3 * float(ax.xaxis.label.get_fontsize())

    def write(text: str, at: float, shift: float, **look: Any) -> Text:
        return plots.write(ax, text, (at, 0), ax.get_xaxis_transform(), (shift, -depth), va="center", size=size, **look)

    class Thinner(Artist):
        """Blanks columns that would clash. Only when the figure is drawn is the width of the axes known."""

        def draw(self, renderer: object) -> None:
            stride = _stride(ax, time.ticks, widths, size, ax.bbox.width * 72 / ax.figure.dpi)
            for column, cell, text in written:
                text.set_text("" if column % stride else cell)

    written: list[tuple[int, str, Text]] = []
    ax.add_artist(Thinner()).set_in_layout(False)
    write(plots.fitted(heading, room, size, 1, bold=True), 0, -indent, weight="bold")
    for place, (name, cells) in enumerate(numbers):
        depth += (_LINE + 0.15 * (not beside)) * size
        write(plots.fitted(name, room - key * size, size, 1), 0, key * size - indent)
        if keys:
            sample = DrawingArea((key - 0.6) * size, 0)
            sample.add_artist(line := Line2D(np.linspace(0, sample.width, 3), [0, 0, 0], **keys[place]))
            line.set_markevery([1])
            corner = plots.shifted(ax, ax.transAxes, -indent, 0.1 * size - depth)
            ax.add_artist(AnnotationBbox(sample, (0, 0), xycoords=corner, box_alignment=(0, 0), frameon=False, pad=0))
        depth += 0 if beside else (_LINE - 0.1) * size
        for column, (tick, cell) in enumerate(zip(time.ticks, map(literal, cells))):
            written.append((column, cell, write(cell, tick, 0, ha="center")))
    return size
