"""R's data frames, tibbles and data.tables, with the types that R gives their columns."""

import zoneinfo
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from causurv.data.files.cells import Cells, column_names
from causurv.data.files.labels import Code, usable
from causurv.data.files.missing import blanked, is_text
from causurv.data.files.r_objects import Value, parse
from causurv.data.files.sources import DAMAGED, choose_table
from causurv.errors import InputError, listing
from causurv.remarks import warn

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_FARTHEST = 2.5e11  # Seconds from 1970, within the year 9999. R writes "never" as an infinite date.


def read(content: bytes, encoding: str | None, sheet: str | int | None) -> Cells:
    """The table in an .rds or .RData file."""
    table = _chosen(parse(content, encoding), sheet)
    found, unread = [], []
    for name, column in table.members():
        if (cells := column.cells()) is None:
            unread.append(name)
        else:
            found += [(*part, column) for part in _parts(name, _typed(name, cells, column), column)]
    if unread:
        warn(
            "columns_not_read",
            f"Left out the columns {listing(unread)}, which hold lists or other objects. To use one, make it a plain "
            "column in R, as with unlist() or as.POSIXct().",
            columns=unread,
        )
    if (cells := table.attribute("row.names")) is not None and is_text(cells):
        found.append(("row.names", cells, table.attributes["row.names"]))
    if len({len(cells) for _, cells, _ in found}) > 1:
        raise InputError(DAMAGED.format("its columns differ in length"))
    labels = {place: _value_labels(cells, column) for place, (_, cells, column) in enumerate(found)}
    return Cells(
        pa.table([cells for _, cells, _ in found], names=column_names([name for name, _, _ in found])),
        typed=True,
        value_labels={place: named for place, named in labels.items() if named},
    )


def _is_table(value: Value) -> bool:
    return "data.frame" in value.words("class")


def _chosen(saved: Value, sheet: str | int | None) -> Value:
    """The object itself, or a table in a workspace or a plain list."""
    if _is_table(saved):
        return saved
    members = [] if saved.words("class") else saved.members()
    members = [(name or str(place + 1), value) for place, (name, value) in enumerate(members)]
    tables = [(name, value) for name, value in members if _is_table(value)]
    if len(tables) == 1 and sheet is None:
        return tables[0][1]
    if tables:
        return tables[choose_table([name for name, _ in tables], sheet, "the file has the tables")][1]
    classes = {one for value in (saved, *(value for _, value in members)) for one in value.words("class")}
    if classes & {"mids", "mild"}:
        raise InputError("the file holds mice's own object. In R, save complete(imp, 'long') instead.")
    kind = saved.words("class") or ["matrix"] * ("dim" in saved.attributes)
    held = f"the objects {listing(name for name, _ in members)}" if members else "a single object"
    raise InputError(
        f"the file holds {f'an object of class {kind[0]!r}' if kind else held}, and no data frame. In R, make one with "
        "as.data.frame() and save that."
    )


def _typed(name: str, cells: pa.Array, column: Value) -> pa.Array:
    classes = column.words("class")
    if "factor" in classes:
        levels = pa.array(column.words("levels"), pa.large_string())
        try:
            return pa.DictionaryArray.from_arrays(pc.subtract(cells, 1), levels, ordered="ordered" in classes)
        except pa.ArrowException:
            raise InputError(DAMAGED.format(f"the factor {name!r} has codes without a level")) from None
    if is_text(cells):
        return _without_spss_codes(cells, column)
    if "integer64" in classes:  # bit64 keeps whole numbers in the bytes of doubles.
        cells = cells.view(pa.int64())
        return blanked(cells, pc.equal(cells, -(2**63)))
    if "Date" in classes:
        return _in_seconds(np.floor(_numbers(cells)) * _SECONDS["days"], pa.timestamp("us"))
    if "POSIXct" in classes:
        return _in_seconds(_numbers(cells), pa.timestamp("us", _zone(column)))
    if "difftime" in classes and (unit := "".join(column.words("units"))) in _SECONDS:
        if unit in ("hours", "weeks"):
            warn(
                "duration_unit",
                f"Column {name!r} is a duration in {unit}, which counts in days unless you give time_unit={unit!r}.",
                column=name,
                unit=unit,
            )
        return _in_seconds(_numbers(cells) * _SECONDS[unit], pa.duration("us"))
    return _without_spss_codes(blanked(cells, pc.is_null(cells, nan_is_null=True)), column)


def _numbers(cells: pa.Array) -> np.ndarray:
    numbers = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(np.isnan(numbers), np.nan, numbers)  # Arithmetic on R's own NA raises a warning.


def _in_seconds(seconds: np.ndarray, kind: pa.DataType) -> pa.Array:
    known = np.abs(seconds) < _FARTHEST
    return pa.array(np.rint(np.where(known, seconds, 0) * 1e6).astype(np.int64), mask=~known).cast(kind)


def _zone(column: Value) -> str:
    """A column that names no time zone was shown in that of the writer's computer, which the file does not say."""
    try:
        return zoneinfo.ZoneInfo(column.words("tzone")[0]).key
    except (LookupError, ValueError, OSError):
        return "UTC"


def _without_spss_codes(cells: pa.Array, column: Value) -> pa.Array:
    """haven keeps the values that an SPSS file declares missing, and R treats them as NA."""
    if (codes := column.attribute("na_values")) is not None:
        cells = blanked(cells, pc.is_in(cells, codes.cast(cells.type)))
    if (ends := column.attribute("na_range")) is not None:
        cells = blanked(cells, pc.and_(pc.greater_equal(cells, ends[0]), pc.less_equal(cells, ends[1])))
    return cells


def _parts(name: str, cells: pa.Array, column: Value) -> Iterator[tuple[str, pa.Array]]:
    """A column, or each column of a matrix such as Surv() makes, named as write.csv names them."""
    sizes = column.attribute("dim")
    rows = len(cells) if sizes is None else sizes[0].as_py()
    if rows == len(cells):
        yield name, cells
        return
    headings = column.attributes.get("dimnames")
    named = None if headings is None else headings.members()[-1][1].cells()
    for place in range(len(cells) // rows):
        suffix = place + 1 if named is None or len(named) * rows != len(cells) else named[place].as_py()
        yield f"{name}.{suffix}", cells.slice(place * rows, rows)


def _value_labels(cells: pa.Array, column: Value) -> dict[Code, str]:
    """Those that haven keeps from a Stata, SPSS or SAS file."""
    if (codes := column.attribute("labels")) is None or pa.types.is_dictionary(cells.type):
        return {}
    return usable(dict(zip(codes.to_pylist(), column.attributes["labels"].words("names"))), cells)
