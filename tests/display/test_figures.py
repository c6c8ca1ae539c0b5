"""Figures are measured as they are drawn: nothing may clash, leave its panel or be flattened."""

import io
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imread

from causurv.display import charts, curves, fonts, forest, plots
from causurv.display.forest import Row

LONG = [f"Regimen {n}: two drugs combined at dose level {5 * n} mg" for n in range(12)]
COLUMNS = ["Events", "Risk, % (95% CI)", "Difference, % points (95% CI)"]
CELLS = ["150", "46.6 (41.0 to 52.0)", "-7.3 (-13.5 to -1.1)"]


def panels(count=1, layout=None, size=(10, 4)):
    figure = Figure(size, layout=layout)
    FigureCanvasAgg(figure)
    return figure.subplots(1, count, squeeze=False)[0]


def printed(draw, wide=True):
    """The axes of an image, and its height in mm on the page."""
    kept = []
    height, width, _ = imread(io.BytesIO(plots.image([lambda ax: kept.append(ax) or draw(ax)], "png", wide=wide))).shape
    FigureCanvasAgg(kept[0].figure)
    return kept[0], height / width * (170 if wide else 83)


def legend(ax):
    return [" ".join(text.get_text().split()) for text in ax.get_legend().texts] if ax.get_legend() else []


def words(ax):
    texts = [*ax.texts, ax.xaxis.label, ax.yaxis.label, *(ax.get_legend().texts if ax.get_legend() else ())]
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        texts += [text for at, text in zip(axis.get_ticklocs(), axis.get_ticklabels()) if low <= at <= high]
    return [text for text in texts if text.get_text()]


def assert_readable(*axes):
    figure = axes[0].figure
    figure.draw_without_rendering()
    boxes = []
    for place, ax in enumerate(axes):
        # A layout engine moves the border between panels.
        shares = (0, 1) if figure.get_layout_engine() else (place / len(axes), (place + 1) / len(axes))
        left, right = figure.bbox.width * np.array(shares)
        for text in words(ax):
            box = text.get_window_extent().padded(-0.08 * text.get_size() * figure.dpi / 72)
            assert left <= box.x0 and box.x1 <= right and box.y0 >= 0 and box.y1 <= figure.bbox.height, text
            assert text.get_size() >= 7
            boxes.append((text.get_text(), box))
        assert not (ax.get_legend() and ax.get_legend().get_window_extent().overlaps(ax.bbox))
    assert not [(one, other) for (one, box), (other, next_box) in combinations(boxes, 2) if box.overlaps(next_box)]


def styles(lines):
    return {(line.get_color(), line.get_marker()) for line in lines}


def draw_curves(ax, names, cell="1,203", causes=("",), empty=(), **keywords):
    steps = []
    for cause in causes:
        for place, name in enumerate(names):
            times = np.linspace(0, 1800 - 50 * place, 0 if place in empty else 30 - place)
            risks = times / 9000 * (1 + place / 4)
            steps.append(curves.Steps(name, times, risks, 0.9 * risks, 1.1 * risks, 0.95 * risks, cause))
    numbers = [(name, [cell] * 6) for name in names] if cell else []
    time = curves.clock(1826, "days", "t")
    return curves.draw(ax, steps, time, "Risk (%)", "95% interval", numbers, percent=True, falling=False, **keywords)


def draw_forest(ax, count, columns=COLUMNS):
    rows = [Row(LONG[n % 12], CELLS[: len(columns)], np.sin(n), np.sin(n) - 1, np.sin(n) + 1) for n in range(count)]
    if count > 3:
        rows[0] = Row("Risk of recurrence or death by five years after surgery " * 2, is_heading=True)
    return forest.draw(ax, rows, columns, "Difference in risk (percentage points)", no_effect=0)


@pytest.mark.parametrize(("count", "columns", "least", "most"), [(2, 3, 25, 60), (12, 3, 80, 150), (78, 1, 200, 215)])
def test_a_forest_is_as_high_as_its_rows(count, columns, least, most):
    ax, height = printed(lambda ax: draw_forest(ax, count, COLUMNS[:columns]))
    assert_readable(ax)
    assert least < height <= most and len(ax.get_yticklabels()) == count
    edges = {round(text.get_window_extent().x1) for text in ax.texts}
    assert len(edges) == columns and min(edges) > ax.bbox.x1


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_a_forest_and_curves_keep_to_their_panels(layout):
    left, right = panels(2, layout)
    assert_readable(draw_forest(left, 5), draw_curves(right, ["Control", "Treated"], "1,203 (57)"))
    assert tuple(left.figure.get_size_inches()) == (10, 4)


@pytest.mark.parametrize("log", [False, True])
def test_missing_and_wild_limits(log):
    rows = [Row("none"), Row("point", (), 2), Row("open", (), 2, 1.5, np.inf), Row("wild", (), 1.5, 1, 1e9)]
    ax = forest.draw(None, [*rows, Row("usual", (), 1.2, 0.8, 1.8)], [], "Ratio", no_effect=1, log=log)
    marks = [[line.get_marker() for line in ax.lines[1:] if line.get_ydata()[0] == y] for y in ax.get_yticks()]
    assert marks == [[], ["s"], ["None", "s", ">"], ["None", "s", ">"], ["None", "s"]]
    assert 0.5 < ax.get_xlim()[0] < 0.8 and 2 < ax.get_xlim()[1] < 3
    assert_readable(forest.draw(panels()[0], [Row("$a$", ["hidden"])] * 2, ["Risk"], "x", no_effect=None, log=log))


def test_twelve_arms_and_two_causes_fit_a_page():
    ax, height = printed(lambda ax: draw_curves(ax, LONG, "1,203,456", ("Relapse", "Death")))
    assert_readable(ax)
    assert height <= 215 and ax.bbox.height / ax.figure.dpi > 1.5
    assert legend(ax) == ["Relapse", "Death"] and not ax.collections
    assert len(ax.lines) == 24 and len(styles(ax.lines)) == 12


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_crowded_panel_gets_a_taller_figure_and_fewer_numbers(layout):
    left, right = panels(2, layout, (8, 3))
    draw_curves(left, LONG, "1,203,456 (57,123)", heading="Number at risk (events)")
    assert_readable(left, draw_curves(right, LONG, cell=None))
    assert min(left.bbox.height, right.bbox.height) / left.figure.dpi > 1.5
    assert 24 <= sum(text.get_text().startswith("1,203") for text in left.texts) < 72
    assert left.texts[0].get_text() == "Number at risk (events)" and legend(left) == [] and legend(right) == LONG


def test_empty_curves_are_named_and_not_drawn():
    ax = draw_curves(panels()[0], ["A", "B"], "hidden", empty=[0])
    assert legend(ax) == ["A (too few events)", "Unadjusted", "95% interval"] and len(ax.lines) == 2
    ax = draw_curves(panels()[0], ["A", "B"], "hidden", empty=[0, 1])
    assert legend(ax) == ["A (too few events)", "B (too few events)"] and not ax.lines
    assert ax.get_xlim() == (0, 1.01 * 1826)


@pytest.mark.parametrize("chart", ["histograms", "boxes", "love", "paired", "constancy"])
def test_diagnostics_of_twelve_arms_are_readable_two_to_a_row(chart):
    values = np.random.default_rng(0).uniform(0.1, 1, (12, 8))
    groups = plots.Groups("Chance of treatment", dict(zip(LONG, values)))
    rows = pd.DataFrame({"arm": np.repeat(LONG, 8), "time": np.tile(range(8), 12), "before": values.ravel()})
    rows = rows.assign(after=rows["before"] / 4, covariate=rows["time"], estimate=rows["before"])
    rows = rows.assign(band_low=0, band_high=1, fitted=0.5, p_value=0.25)
    lines = [charts.Line(own, name, place) for place, (name, own) in enumerate(rows.groupby("arm"))]
    draw = {
        "histograms": lambda ax: charts.histograms(ax, groups),
        "boxes": lambda ax: charts.boxes(ax, groups, log=True),
        "love": lambda ax: charts.love(ax, rows, 0.1),
        "paired": lambda ax: charts.paired_lines(ax, rows, rows["arm"], {"before": "B", "after": "A"}, ("t", "y")),
        "constancy": lambda ax: charts.constancy(ax, lines, "t"),
    }[chart]
    ax, height = printed(draw, wide=False)
    assert_readable(ax)
    assert height <= 215 and ax.bbox.height / ax.figure.dpi > 1.5
    assert min(text.get_size() for text in words(ax)) * 83 / (5.2 * 25.4) >= 7
    if chart == "love":
        assert len(legend(ax)) == 2
    elif chart in ("paired", "constancy"):
        assert len(styles(line for line in ax.lines if "Regimen" in line.get_label())) == 12


def test_shortened_names_keep_both_ends():
    short = plots.fitted(LONG[11], 150, 9, lines=1)
    assert short.startswith("Regimen 11") and short.endswith("55 mg") and fonts.width(short, 9) <= 150
