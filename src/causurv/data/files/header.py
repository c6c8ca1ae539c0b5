"""Find the row of column names below titles and blank rows."""

import re
import unicodedata
from collections.abc import Sequence

from causurv.data import limits
from causurv.errors import InputError, listing, warn

_NUMERIC = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """The position of the first of `rows` that is wide enough to name the columns below it."""
    filled = [{place for place, cell in enumerate(row) if cell.strip()} for row in rows]
    if not any(filled):
        raise InputError("the file is empty. Check the export.")
    width = max(map(len, filled))
    candidates = [line for line, cells in enumerate(filled) if len(cells) >= max(min(width, 2), 0.6 * width)]
    line = candidates[0]
    # A title of several cells is narrower than the row of words below it.
    for below in candidates[1:]:
        if len(filled[below]) <= len(filled[line]) or any(_NUMERIC.fullmatch(c.strip()) for c in rows[below]):
            break
        line = below
    cells = [cell.strip() for cell in rows[line] if cell.strip()]
    numeric = [cell for cell in cells if _NUMERIC.fullmatch(cell)]
    if len(numeric) > len(cells) / 2 and len(cells) < 50:
        raise InputError(
            f"line {line + 1} should name the columns but holds numbers: {listing(numeric, 3)}. Add a header "
            "row, or say how many lines are above it with skip= (--skip)."
        )
    if any(_NUMERIC.fullmatch(cell.strip()) for row in rows[:line] if len(row) > 2 for cell in row):
        warn(f"Took line {line + 1} as the header and left out the lines above it. Give --skip if that is wrong.")
    return line


def column_names(cells: Sequence[str]) -> list[str]:
    """Trimmed names. A column without one, like R's row names, is called by its position."""
    if len(cells) > limits.FILE_COLUMNS:
        raise InputError(
            f"the file has {len(cells):,} columns; the limit is {limits.FILE_COLUMNS:,}. Store wide data as "
            "a long table of codes and use 'causurv codes'."
        )
    names = [" ".join(unicodedata.normalize("NFC", cell).replace("\ufeff", "").split()) for cell in cells]
    return [name or f"column_{place + 1}" for place, name in enumerate(names)]
