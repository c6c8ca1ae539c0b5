"""Flags that several commands share, and how their text becomes arguments."""

import csv
import re
import sys
from enum import StrEnum
from typing import Annotated, Any

import typer

from causurv.data.table import Table
from causurv.errors import InputError
from causurv.runtime.output import check_destination, write_atomically


class Format(StrEnum):
    """How results are written."""

    table = "table"
    csv = "csv"
    json = "json"


def option(kind: Any, help: str, *names: str, **settings: Any) -> Any:
    """The annotation of a flag."""
    return Annotated[kind, typer.Option(*names, help=help, **settings)]


FormatFlag = Annotated[
    Format | None, typer.Option("--format", help="Default: table, or what the name of --output says.")
]
OutputFlag = Annotated[
    str | None, typer.Option("--output", "-o", metavar="FILE", help="Write here instead of to standard output.")
]
SchedulerFlag = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run folds, resamples and replications on this Dask scheduler.")
]

READING = {
    "sep": option(str | None, "The separator of a text file. Default: detected."),
    "decimal": option(str | None, "The decimal mark, '.' or ','. Default: detected."),
    "encoding": option(str | None, "The text encoding, such as cp1252. Default: detected."),
    "skip": option(int | None, "The number of lines above the header. Default: detected."),
    "sheet": option(str | None, "A workbook's sheet, by name or by position from 1."),
    "na": option(str | None, "Further cell values that mean missing."),
    "text": option(str | None, "Columns to keep exactly as written."),
}


def reading(flags: dict[str, Any]) -> dict[str, Any]:
    """Take the keywords of `read` out of `flags`."""
    return {name: items(flags.pop(name)) if name in ("na", "text") else flags.pop(name) for name in READING}


def items(text: str | None) -> list[str]:
    """A list separated by commas. An item with a comma in it goes in double quotes."""
    return [item.strip() for item in next(csv.reader([text or ""], skipinitialspace=True), []) if item.strip()]


def numbers(text: str, flag: str) -> list[float]:
    """A list of numbers."""
    try:
        return [float(item) for item in items(text) or [text]]
    except ValueError:
        raise InputError(
            f"{flag} {text!r} must be numbers separated by commas, with '.' as the decimal mark."
        ) from None


def covariates(text: str, table: Table) -> list[str] | str:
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


def chosen_format(given: Format | None, output: str | None) -> Format:
    """The format that was asked for, or that the output's name implies."""
    suffix = (output or "").rpartition(".")[2].lower()
    return given or (Format(suffix) if suffix in ("csv", "json") else Format.table)


def check_outputs(outputs: list[str | None], inputs: list[str | None]) -> None:
    """Before any work is done, refuse outputs that would replace an input or each other."""
    taken = ["/dev/stdin" if name == "-" else name for name in inputs if name is not None]
    for name in outputs:
        if name is not None:
            check_destination(name, taken)
            taken.append(name)


def emit(content: str, output: str | None) -> None:
    """Write to the file, or to standard output."""
    content = content if content.endswith("\n") else content + "\n"
    if output is None:
        sys.stdout.write(content)
    else:
        say_written(write_atomically(output, content))


def say_written(path: object) -> None:
    """Tell the user where a file went."""
    print(f"Wrote {path}", file=sys.stderr)
