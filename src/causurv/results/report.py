"""A result as HTML: a self-contained page, and a short view for notebooks."""

import base64
from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import pandas as pd

from causurv.results import text
from causurv.results.diagnostics import TITLES, Diagnostics
from causurv.results.plots import image
from causurv.results.result import Figure, Result

_MOST_ROWS = 60


def page(result: Result, extras: Mapping[str, pd.DataFrame]) -> str:
    """The report. `extras` are further tables of results, by title."""
    diagnostics = result.diagnostics()
    tables = {
        TITLES[name]: _aggregate(name, table) for name, table in diagnostics.items() if name != "cross_validation"
    }
    coefficients = result.coefficients()
    return str(
        _templates()
        .get_template("report.html")
        .render(
            **_essentials(result, 400),
            extras={title: _cells(table, _MOST_ROWS) for title, table in extras.items()},
            figures=[_drawn(figure) for figure in result._figures()],
            checks=[_drawn(figure) for figure in _diagnostic_figures(diagnostics)],
            diagnostics={title: _cells(table, _MOST_ROWS) for title, table in tables.items() if len(table)},
            advice=diagnostics.advice,
            coefficients=_cells(coefficients, 100) if len(coefficients) and coefficients["fold"].isna().all() else None,
            assumptions=result._assumptions,
            approach=result._approach(),
            references=result._references,
            record=result._record,
        )
    )


def notebook_view(result: Result) -> str:
    """The table, the finding and the warnings."""
    return str(_templates().get_template("notebook.html").render(**_essentials(result, 40)))


@cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("causurv.results")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)


def _essentials(result: Result, most: int) -> dict[str, Any]:
    return {
        "title": result._title,
        "subtitle": result._subtitle(),
        "finding": result.finding(),
        "estimates": _cells(result.to_frame(), most),
        "warnings": result.warnings,
        "notes": result.notes,
    }


def _aggregate(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """A report may be handed on, so it does not say who the influential subjects are."""
    if name == "influential":
        sizes = table["shift"].abs()
        return pd.DataFrame({"largest shift": [sizes.max()], f"mean of the largest {len(sizes)}": [sizes.mean()]})
    if name == "balance" and len(table) > _MOST_ROWS:
        return table.sort_values("before", key=abs, ascending=False)
    return table


def _cells(table: pd.DataFrame, most: int) -> dict[str, Any]:
    shown = text.readable(table.head(most))
    return {
        "header": [str(name).replace("_", " ") for name in shown.columns],
        "numeric": [pd.api.types.is_numeric_dtype(table[name]) for name in shown.columns],
        "rows": shown.to_numpy().tolist(),
        "omitted": len(table) - len(shown),
    }


def _diagnostic_figures(diagnostics: Diagnostics) -> list[Figure]:
    figures: list[Figure] = []
    if "overlap" in diagnostics:
        figures.append(("Overlap. The two groups should cover the same range.", diagnostics.plot_overlap))
    if "balance" in diagnostics:
        figures.append(("Balance. After weighting, points should lie left of the line.", diagnostics.plot_balance))
    if diagnostics._weights is not None:
        figures.append(("Weights: range, quartiles and mean (diamond).", diagnostics.plot_weights))
    if "cross_validation" in diagnostics:
        for model in diagnostics["cross_validation"]["model"].unique():
            figures.append(
                (f"Choice of the penalty: {model}.", partial(diagnostics.plot_cross_validation, model=model))
            )
    return figures


def _drawn(figure: Figure) -> dict[str, str]:
    """A plot as an image, in which no label can be taken for markup."""
    caption, draw = figure
    return {
        "caption": caption,
        "source": "data:image/svg+xml;base64," + base64.b64encode(image([draw], "svg")).decode(),
    }
