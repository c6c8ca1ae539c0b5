"""Flags that several commands share, and how their text becomes arguments."""

import csv
import json
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from causurv.cli.writing import Format
from causurv.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from causurv.data.table import Table

Flags = dict[str, Any]
"""The values that Typer parsed. Their types are known only when the command is built."""


def option(kind: object, help: str, *names: str, metavar: str | None = None) -> object:
    """The annotation of a flag."""
    return Annotated[kind, typer.Option(*names, help=help, metavar=metavar)]


FormatFlag = Annotated[
    Format | None, typer.Option("--format", help="Default: table, or what the name of --output says.")
]
OutputFlag = Annotated[
    str,
    typer.Option(
        "--output", "-o", metavar="FILE", help="A .csv, .tsv, .json, .xlsx or .txt file; - is standard output."
    ),
]
SchedulerFlag = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run folds, resamples and replications on this Dask scheduler.")
]

READING = {
    "sep": option(str | None, "The separator of a text file. Default: detected."),
    "decimal": option(str | None, "The decimal mark, '.' or ','. Default: detected."),
    "encoding": option(str | None, "The text encoding, such as cp1252. Default: detected."),
    "skip": option(int | None, "The number of lines above the header. Default: detected."),
    "sheet": option(str | None, "A workbook's sheet or an .RData file's table, by name or by position from 1."),
    "na": option(str | None, "Further cell values that mean missing."),
    "text": option(str | None, "Columns to keep exactly as written."),
}
OUTPUT = {
    "format": FormatFlag,
    "output": OutputFlag,
    "report": option(str | None, "Also write the report, as .html or as .docx for Word.", metavar="FILE"),
    "plot": option(str | None, "Also write the main plot, as PNG, PDF or SVG.", metavar="FILE"),
    "labels": option(
        str | None,
        "Names for the report and plot: a JSON file, or pairs as in 'age=Age,arm=1=Drug'.",
        metavar="LABELS",
    ),
    "suppress": option(int | None, "Hide counts below this number in the report and the plot.", metavar="N"),
    "round_counts": option(int | None, "Round counts to multiples of this in the report and the plot.", metavar="N"),
    "medians": option(str | None, "Covariates that Table 1 gives by their median, beside the skewed ones."),
    "diagnostics": option(bool | None, "Add the diagnostic tables.", "--diagnostics"),
    "ignore_warnings": option(
        str | None, "Do not print the warnings with these codes. Files and reports keep them.", metavar="CODES"
    ),
    "scheduler": SchedulerFlag,
}


class Extra(NamedTuple):
    """A flag that adds a table, and how a fit and the flag's value give that table.

    `reported` makes a report's table from the fit, the flag's value and that table. It is None if a report has its own.
    """

    annotation: object
    table: Callable[..., "pd.DataFrame"]
    reported: Callable[..., "pd.DataFrame"] | None = lambda fit, value, table: table


def reading(flags: Flags) -> Flags:
    """Take the keywords of `read` out of `flags`."""
    return {name: items(flags.pop(name)) if name in ("na", "text") else flags.pop(name) for name in READING}


def items(text: str | None) -> list[str]:
    """A list separated by commas. An item with a comma in it goes in double quotes."""
    return [item.strip() for item in next(csv.reader([text or ""], skipinitialspace=True), []) if item.strip()]


def strategies(text: str) -> list[str]:
    """A list separated by the commas that are outside brackets and quotes."""
    found, depth = [""], 0
    for piece in re.findall(r"""(?<!\w)'[^']*'|"[^"]*"|`[^`]*`|.""", text, re.DOTALL):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if piece == "," and depth <= 0:
            found.append("")
        else:
            found[-1] += piece
    return [re.sub(r'^"(.*)"$', r"\1", item.strip()) for item in found if item.strip()]


def pair(text: str, flag: str) -> list[str]:
    """Exactly two items."""
    if len(found := items(text)) != 2 and len(found := strategies(text)) != 2:
        raise InputError(f"{flag} takes two labels with a comma between them, not {text!r}.")
    return found


def labels(text: str | None) -> dict[str, object] | None:
    """The labels in a JSON file, or in a list of `name=text` and `column=level=text`."""
    if text is None:
        return None
    if "=" in text and not text.lower().endswith(".json"):
        pairs = [item.rpartition("=") for item in items(text)]
        if lone := [label for name, _, label in pairs if not name]:
            raise InputError(f"--labels has {lone[0]!r}, which is not name=text. Quote a pair that holds a comma.")
        return {name.strip(): label.strip() for name, _, label in pairs}
    try:
        found = json.loads(Path(text).expanduser().read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read --labels {text!r}: {error}. Give a JSON file, or name=text pairs.") from None
    if not isinstance(found, dict):
        raise InputError(f'--labels {text!r} must hold one JSON object, such as {{"age": "Age in years"}}.')
    return found


def numbers(text: str, flag: str) -> list[float]:
    """A list of numbers."""
    try:
        return [float(item) for item in items(text) or [text]]
    except ValueError:
        raise InputError(
            f"{flag} {text!r} must be numbers separated by commas, with '.' as the decimal mark."
        ) from None


def covariates(text: str, table: "Table") -> list[str] | str:
    """Column names separated by commas, or a formula. A column's name is never taken for a formula."""
    if table.find(text) is not None:
        return [text]
    names = items(text)
    if text.strip() != "1" and not any(re.search(r"[+*:(`~^{]", name) for name in names if table.find(name) is None):
        return names
    terms = re.split(r",(?![^(\[{]*[)\]}])", text)
    return " + ".join(
        f"`{term.strip()}`" if table.find(term) is not None and "`" not in term else term for term in terms
    )


def censored(text: str, labels: Sequence[object]) -> object:
    """One of the event column's `labels`, None, or a list of values. A label is never taken for a list."""
    from causurv.data.columns import coding

    if (place := coding.match(text, list(labels))) is not None:
        return labels[place]
    if text.lower() == "none":
        return None
    values = [math.nan if item.lower() == "nan" else item for item in items(text) or [text]]
    return values[0] if len(values) == 1 else values
