"""Open a data file as its author saw it, or say what is in doubt."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from causurv.data.files import delimited, encodings, sources, typed_formats, workbooks
from causurv.data.files.cells import CellOptions, tidy
from causurv.data.files.missing import Missing
from causurv.errors import InputError
from causurv.runtime.signatures import checked_keywords

__all__ = ["read"]


@checked_keywords
def read(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    sheet: str | int | None = None,
    na: Sequence[str | float] = (),
    text: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet, Excel, R, Stata, SAS or SPSS file into a pandas table.

    The format, compression, encoding, separator, decimal mark and header row are detected. Where the file
    does not settle one of them, an `InputError` names the keyword that does. Nothing in the file is evaluated.

    Parameters
    ----------
    path : str or path
        The file, or "-" for standard input.
    sep : str, optional
        The separator of a text file.
    decimal : {".", ","}, optional
        The decimal mark. The other of the two may then group thousands.
    encoding : str, optional
        The text encoding, such as "cp1252".
    skip : int, optional
        The number of lines or spreadsheet rows above the header.
    sheet : str or int, optional
        A workbook's sheet, or a table in an .RData or SAS transport file, by name or by position from 1.
    na : list of str or numbers
        Further cell values that mean missing, besides empty cells, "NA", "N/A", "NaN", "NULL" and ".".
        A number matches however it is written or stored, and a labelled value by its code or its label.
    text : list of str
        Columns to keep exactly as written: only empty cells are missing, and nothing becomes a number.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal={decimal!r} is not known. Give '.' or ','.")
    if skip is not None and (not isinstance(skip, int) or skip < 0):
        raise InputError(f"skip={skip!r} cannot be used. Give the number of lines above the header.")
    if encoding:
        encodings.check(encoding)
    options = CellOptions(decimal, Missing(_listed(na), decimal), _listed(text))
    source = "Standard input" if path == "-" else os.fspath(path)
    content, name = sources.load(os.fspath(path))
    try:
        kind = sources.kind(content, name)
        if kind == "text":
            cells = delimited.read(content, sep, encoding, skip)
        elif kind == "workbook":
            cells = workbooks.read(content, sheet, skip, options)
        elif kind == "arrow":
            cells = typed_formats.arrow(content, encoding)
        elif kind == "r":
            from causurv.data.files import r_tables  # rdata is slow to import.

            cells = r_tables.read(content, encoding, sheet)
        else:
            cells = typed_formats.statistical(content, kind, Path(name).expanduser(), encoding, sheet)
        frame = tidy(cells, options)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if path != "-":
        frame.attrs["causurv_source"] = str(Path(path).expanduser().absolute())
    return frame


def _listed(values: object) -> tuple[str, ...]:
    if isinstance(values, Iterable) and not isinstance(values, str):
        return tuple(map(str, values))
    return () if values is None else (str(values),)
