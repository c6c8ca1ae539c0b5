"""Where a command's output goes, and in which format. All of it is settled before any work."""

import errno
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from causurv.errors import InputError
from causurv.runtime.output import check_destination, encoded, named_format, same_file, write_atomically

if TYPE_CHECKING:
    import pandas as pd

STANDARD = "-"
"""The name of standard input or output."""


class Format(StrEnum):
    """How results are written."""

    table = "table"
    csv = "csv"
    tsv = "tsv"
    json = "json"
    xlsx = "xlsx"


def chosen_format(given: Format | None, output: str, default: Format = Format.table) -> Format:
    """The format that was asked for, or that the output's name says. The two must agree."""
    named = named_format(output, ["csv", "tsv", "json", "xlsx", "txt"])
    if given is Format.xlsx and (output == STANDARD or named == "txt"):
        raise InputError("A workbook is not text. Give --output FILE.xlsx.")
    if named in (None, "txt"):
        return given or default
    if given not in (None, named):
        raise InputError(f"--format {given} contradicts the name {output!r}. Leave out --format, or change the name.")
    return Format(str(named))


def plot_format(plot: str) -> str:
    """The kind of image that the name says."""
    if (named := named_format(plot, ["png", "pdf", "svg"])) is None:
        raise InputError(f"--plot {plot!r} does not say a format. End the name in .png, .pdf or .svg.")
    return named


def check_outputs(outputs: Sequence[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse outputs that would replace an input or each other."""
    taken = ["/dev/stdin" if name == STANDARD else name for name in inputs if name is not None]
    if outputs.count(STANDARD) > 1:
        raise InputError("Only one output can go to standard output. Give the others file names.")
    for name in outputs:
        if name == STANDARD:
            if Path("/dev/stdout").is_file() and any(same_file("/dev/stdout", other) for other in taken):
                raise InputError("Standard output goes to a file that this run already uses. Send it elsewhere.")
            taken.append("/dev/stdout")
        elif name is not None:
            check_destination(name, taken)
            taken.append(name)


def spreadsheet(tables: Mapping[str, "pd.DataFrame"], form: Format) -> bytes:
    """Tables as the sheets of a workbook, or one below another as CSV or TSV."""
    import pandas as pd

    from causurv.display import text
    from causurv.display.workbook import as_workbook

    if form is Format.xlsx:
        return as_workbook(tables)
    if len(tables) == 1:
        (whole,) = tables.values()
    else:
        whole = pd.concat([table.astype(object).assign(table=name) for name, table in tables.items()])
    return encoded(text.as_csv(whole.reset_index(drop=True), "\t" if form is Format.tsv else ","))


def remarks(**texts: Iterable[str]) -> "pd.DataFrame":
    """The sheet that goes with a workbook's numbers: a row for each text, under its kind."""
    import pandas as pd

    return pd.DataFrame([(kind, one) for kind, own in texts.items() for one in own], columns=["kind", "text"])


def emit(content: str | bytes, output: str = STANDARD) -> None:
    """Write to the file, or to standard output. Text is for reading; bytes go out as they are."""
    if isinstance(content, str) and not content.endswith("\n"):
        content += "\n"
    if output == STANDARD:
        send(content, sys.stdout)
    else:
        say_written(write_atomically(output, content))


def say(message: str) -> None:
    """Tell the user something, on standard error."""
    send(message + "\n", sys.stderr)


def say_written(path: object) -> None:
    """Tell the user where a file went."""
    say(f"Wrote {path}")


def send(content: str | bytes, stream: TextIO | None) -> None:
    """Write to a standard stream. If its reader has left, the command goes on, since files may be due."""
    if stream is None:
        return
    try:
        if isinstance(content, bytes) and hasattr(stream, "buffer"):
            stream.flush()
            stream.buffer.write(content)
        else:
            stream.write(content if isinstance(content, str) else content.decode())
        stream.flush()
    except OSError as error:
        with Path(os.devnull).open("wb") as nowhere:  # Python flushes the stream again as it exits.
            os.dup2(nowhere.fileno(), stream.fileno())
        # Windows reports a closed pipe as an invalid argument.
        reader_left = isinstance(error, BrokenPipeError) or (os.name == "nt" and error.errno == errno.EINVAL)
        if stream is sys.stdout and not reader_left:
            raise InputError(f"Cannot write to standard output: {error.strerror}. Send it elsewhere.") from None
