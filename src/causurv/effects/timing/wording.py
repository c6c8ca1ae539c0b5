"""What a result of `treatment_timing` says in words."""

from collections.abc import Sequence

import numpy as np

from causurv.data.shapes.visits import Visits
from causurv.display.labels import in_use
from causurv.display.text import Row, interval, number
from causurv.input_types import Column
from causurv.results.report import phrases

_METHODS = {
    "efficient": "the doubly robust estimating equation with a constant variance",
    "weighted": "the doubly robust estimating equation weighted by the residual variance",
    "preliminary": "the estimating equation without an outcome model",
    "discrete": "g-estimation in discrete time",
}
ASSUMPTIONS = (
    "No unmeasured confounding: given the measurements so far, starting says nothing about the outcome "
    "that the subject would have had without treatment.",
    "The effect formula is right, and treatment, once started, continues.",
    "Either the model of starting or the working model of the untreated outcome is right.",
    "Dropout depends only on the measurements and treatment so far, and its model is right.",
    "At each time, subjects like those who start could also have waited, and could have stayed to the horizon.",
)
REFERENCES = (phrases.YANG,)


def title(outcome: Column) -> str:
    """The heading of the result."""
    return f"Effect of the timing of treatment on {in_use().column(outcome)}"


def finding(method: str, starts: np.ndarray, rows: Sequence[Row], outcome: str, level: float) -> str:
    """The effect of the earliest start, and of a later one if there is a second row."""
    effects = [f"{number(row.estimate, 3)} ({interval(row, level)})" for row in rows]
    later = f"; starting at time {starts[1]:.4g} changes it by {effects[1]}" if len(rows) > 1 else ""
    return (
        f"{phrases.opening(method)}, starting treatment at time {starts[0]:.4g} rather than never changes "
        f"{outcome} by {effects[0]}{later}."
    )


def approach(visits: Visits, terms: Sequence[str], methods: Sequence[str], clocks: Sequence[str]) -> str:
    """What was estimated and how, for the methods paragraph."""
    covariates = ", ".join(map(in_use().column, visits.terms["covariates"].columns)) or "none"
    starting = " or ".join(
        "pooled logistic regression" if clock == "discrete" else "a time-dependent Cox model" for clock in clocks
    )
    dropout = "" if visits.completed.all() else " Completers were weighted by a time-dependent Cox model of dropout."
    return (
        f"A structural nested mean model (Yang), with the terms {', '.join(terms)} "
        f"times the time on treatment, was fitted by {phrases.described(methods, _METHODS)}. "
        f"The covariates were: {covariates}. Starting treatment was modelled by {starting}.{dropout}"
    )
