"""The diagnostics that follow the decisions of `strategy_risk`: what each plot shows, and a report's share of rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from causurv.display import plots
from causurv.display.charts import paired_lines
from causurv.display.outline import MOST_ROWS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class View(NamedTuple):
    """Two columns of a table, with their names in the legend."""

    table: str
    columns: dict[str, str]
    axis: str
    caption: str


VIEWS = {
    "followers": View(
        "followers",
        {"subjects": "Followers", "effective_size": "Effective size"},
        "Subjects",
        "Those who still follow each strategy, and their effective number after weighting.",
    ),
    "weights": View(
        "followers",
        {"mean_weight": "Mean", "largest_weight": "Largest"},
        "Weight",
        "The followers' weights at each decision.",
    ),
    "balance": View(
        "balance_over_time",
        {"after": "After weighting", "before": "Before weighting"},
        "Largest standardised difference",
        "Those who keep to a strategy at each decision, against all who had kept to it until then.",
    ),
    "observed": View(
        "observed",
        {"estimate": "Estimate", "data": "Data"},
        "Risk with no intervention",
        "The risk under treatment as it was given, beside the data's own curve. A gap comes from dropout that "
        "depends on the covariates, or from a wrong model.",
    ),
}


def draw(ax: Axes | None, show: str, rows: pd.DataFrame, time_label: str, suppress: int | None) -> Axes:
    """Draw one of `VIEWS` from its table, without the times at which fewer than `suppress` subjects follow."""
    view = VIEWS[show]
    if suppress and "subjects" in rows:
        rows = rows[rows["subjects"] >= suppress]
    if suppress and show == "followers":
        rows = rows.assign(effective_size=rows["effective_size"].where(rows["effective_size"] >= suppress))
    if "arm" in rows:
        group = rows["arm"]
    else:
        causes = [cause if isinstance(cause, str) else f"cause {cause}" for cause in rows["cause"]]
        group = rows["method"] + ", " + pd.Series(causes, index=rows.index)
    ax = paired_lines(ax, rows, group, view.columns, (time_label, view.axis))
    if show == "weights" and rows["largest_weight"].max() > 10:
        ax.set_ylim(bottom=min(rows["mean_weight"].min(), 1) / 1.2)
        plots.log_scale(ax, "y")
    return ax


def thinned(table: pd.DataFrame) -> pd.DataFrame:
    """Evenly spaced times, few enough that a report shows every group's."""
    times = np.unique(table["time"])
    most = max(MOST_ROWS // int(table["time"].value_counts().max()), 2)
    kept = times[np.linspace(0, len(times) - 1, min(most, len(times))).round().astype(int)]
    return table[table["time"].isin(kept)]
