"""Open a data file as its author saw it, or say what is in doubt."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from causurv.data.files import delimited, sources, stored
from causurv.data.files.cells import Dialect, tidy
from causurv.errors import InputError

__all__ = ["read"]


def read(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    sheet: str | int | None = None,
    na: Sequence[str] = (),
    text: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet, Excel, Stata, SAS or SPSS file into a pandas table.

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
        A workbook's sheet, by name or by position from 1.
    na : list of str
        Further cell values that mean missing, besides empty cells, "NA", "N/A", "NaN", "NULL" and ".".
    text : list of str
        Columns to keep exactly as written: only empty cells are missing, and nothing becomes a number.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal={decimal!r} is not known. Give '.' or ','.")
    if skip is not None and (not isinstance(skip, int) or skip < 0):
        raise InputError(f"skip={skip!r} cannot be used. Give the number of lines above the header.")
    content, name = sources.load(os.fspath(path))
    dialect = Dialect(decimal, _listed(na), _listed(text))
    try:
        kind = sources.kind(content, name)
        if kind == "text":
            table, separator = delimited.read(content, sep, encoding, skip)
            frame = tidy(table, dialect, point_in_doubt=separator == ";")
        elif kind == "workbook":
            frame = tidy(stored.workbook(content, sheet, skip, decimal), dialect)
        elif kind == "arrow":
            frame = tidy(stored.arrow(content), dialect, typed=True)
        else:
            frame = tidy(stored.statistical(content, kind, Path(name), encoding), dialect, typed=True)
    except InputError as error:
        raise InputError(f"{'Standard input' if path == '-' else os.fspath(path)}: {error}") from None
    if path != "-":
        frame.attrs["causurv_source"] = str(Path(path).expanduser().absolute())
    return frame


def _listed(values: Sequence[str]) -> tuple[str, ...]:
    return (values,) if isinstance(values, str) else tuple(map(str, values))
