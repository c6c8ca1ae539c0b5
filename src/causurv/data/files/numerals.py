"""From text to numbers: which decimal mark a file uses, and which columns are numbers."""

import re
from dataclasses import dataclass
from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from causurv.errors import InputError, listing
from causurv.remarks import warn

Array: TypeAlias = pa.Array | pa.ChunkedArray
_GROUPS = "[ '\u2019\u00a0\u202f]"
_INFINITY = "^[-+]?[iI]nf(inity)?$"
_NUMERIC = rf"{_INFINITY}|^[-+\x{{2212}}]?([0-9.,]|{_GROUPS})*[0-9][.,]?([eE][-+]?[0-9]+)?$"
# For each decimal mark, the spellings that cannot be a code (250.01, 1.10) or a list (1,2).
_SURELY_A_NUMBER = {
    ".": rf"^[-+\x{{2212}}]|[eE]|^0?\.|\.[0-9]{{4}}|(,|{_GROUPS}).*\.",
    ",": rf"^[-+\x{{2212}}]|[eE]|^0?,|,0|^[0-9]{{2,}},[0-9]$|^[0-9]{{1,2}},[0-9]{{4}}|(\.|{_GROUPS}).*,",
}
_USUAL_MARK = {",": ".", ";": ","}
_ID_NAME = re.compile(
    r"(^|[\W_])id([\W_]|$)|^(p|pat|patient|u?subj|subject|person|participant|record|cluster|site|cent(er|re))"
    r"[\W_]?(id|no|nr|number)?$",
    re.IGNORECASE,
)
_REMEDY = "Name the decimal mark with decimal=',' or decimal='.' (--decimal)."


@dataclass(frozen=True)
class _Clue:
    """A cell that bears on the decimal mark. `measured` says that its column is not one of codes or lists."""

    column: str
    cell: str
    measured: bool = False

    def __str__(self) -> str:
        return f"{self.cell!r} in column {self.column!r}"


def _all_match(column: Array, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(column, pattern)).as_py() is not False


def _head(column: Array) -> Array:
    return (column.drop_null() if column.null_count else column)[:1000]


def from_full_width(column: Array) -> Array:
    """Numbers typed in East Asian full-width characters as ordinary ones. Other text is unchanged."""
    if not pc.any(pc.match_substring_regex(_head(column), "[\uff10-\uff19]")).as_py():
        return column
    narrow = pc.utf8_normalize(column, "NFKC")
    return narrow if _all_match(column, "^[ -~\uff0b-\uff19]*$") and _all_match(narrow, _NUMERIC) else column


def looks_numeric(column: Array) -> bool:
    """Whether the first cells are numbers in some notation."""
    return _all_match(_head(column), _NUMERIC)


def _written_with(mark: str) -> str:
    """A number with this decimal mark, and thousands grouped or not."""
    other = "," if mark == "." else r"\."
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}(({other}|{_GROUPS})[0-9]{{3}})+)"
    return rf"{_INFINITY}|^[-+\x{{2212}}]?({whole}([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?$"


def _plain(column: Array, mark: str) -> Array:
    column = pc.replace_substring_regex(column, rf"{_GROUPS}|{',' if mark == '.' else '[.]'}|^\+", "")
    return pc.replace_substring(pc.replace_substring(column, ",", "."), "\u2212", "-")


def values(column: Array, mark: str) -> Array:
    """Each cell as a float, or null if it is no number with this decimal mark."""
    numerals = pc.if_else(pc.match_substring_regex(column, _written_with(mark)), column, None)
    return _plain(numerals, mark).cast(pa.float64())


def decimal_mark(columns: list[tuple[str, Array]], separator: str | None) -> str:
    """The mark that the cells prove. '1,234' proves nothing, nor does '1.234' among semicolons."""
    if separator != ";" and not any(pc.any(pc.match_substring(cells, ",")).as_py() for _, cells in columns):
        return "."
    proofs, doubts = _clues(columns)
    mark = _prevailing(proofs, separator) if proofs["."] and proofs[","] else "," if proofs[","] else "."
    if not any(clue.measured for clue in proofs[mark]):
        for doubt in doubts:
            if mark == "," or separator == ";" or "," in doubt.cell:
                raise InputError(f"{doubt} is ambiguous: a decimal or thousands? {_REMEDY}")
    if others := proofs["," if mark == "." else "."]:
        warn(
            "mixed_decimal_marks",
            f"The decimal mark was taken to be {mark!r}, so {listing(clue.column for clue in others)} stayed text, "
            "as codes or lists. If they are numbers, write the file with one mark.",
            columns=[clue.column for clue in others],
            example=others[0].cell,  # Not in the words, since such a code can be an id.
        )
    return mark


def _clues(columns: list[tuple[str, Array]]) -> tuple[dict[str, list[_Clue]], list[_Clue]]:
    """The columns that prove each mark, and those that could be read with either."""
    proofs: dict[str, list[_Clue]] = {".": [], ",": []}
    doubts = []
    for name, column in columns:
        marked = pc.unique(column.filter(pc.match_substring_regex(column, "[.,]")))
        point, comma = (pc.match_substring_regex(marked, _written_with(mark)) for mark in ".,")
        if not pc.all(pc.or_(point, comma)).as_py():
            continue  # Whole numbers, dates, codes or lists.
        only = {".": marked.filter(pc.invert(comma)), ",": marked.filter(pc.invert(point))}
        mixed = all(len(cells) for cells in only.values())
        for mark, cells in only.items():
            if len(cells):
                measured = mixed or pc.any(pc.match_substring_regex(cells, _SURELY_A_NUMBER[mark])).as_py()
                proofs[mark].append(_Clue(name, cells[0].as_py(), measured))
        if not any(len(cells) for cells in only.values()):
            doubts.append(_Clue(name, marked[0].as_py()))
    return proofs, doubts


def _prevailing(proofs: dict[str, list[_Clue]], separator: str | None) -> str:
    """Of two marks in one file, the one for numbers, if the other may belong to codes or lists."""
    likely = {mark for mark, clues in proofs.items() if any(clue.measured for clue in clues)}
    if separator in _USUAL_MARK:
        likely.add(_USUAL_MARK[separator])
    if len(likely) != 1:
        point, comma = (max(clues, key=lambda clue: clue.measured) for clues in proofs.values())
        raise InputError(f"numbers are written with both decimal marks: {point} and {comma}. {_REMEDY}")
    return likely.pop()


def as_numbers(column: Array, name: str, mark: str) -> Array:
    """The column as integers or floats, or unchanged if that would lose or misread anything."""
    plain = column
    numbers = _cast(plain) if mark == "." else None
    if numbers is None:
        if not _all_match(column, _written_with(mark)):
            return column
        plain = _plain(column, mark)
        if (numbers := _cast(plain)) is None:
            return column
    if pa.types.is_integer(numbers.type):
        padded = pc.any(pc.and_(pc.starts_with(plain, "0"), pc.not_equal(numbers, 0))).as_py()
        if padded and not pc.any(pc.match_substring(plain, ".")).as_py() and _merges_cells(plain, numbers):
            return column  # Ids such as 007 and 7 are different ids.
    elif (pc.max(pc.abs(numbers)).as_py() or 0) > 2**53 and pc.all(pc.utf8_is_digit(plain)).as_py():
        return column
    return column if _are_ids(plain, numbers, name) else numbers


def _cast(column: Array) -> Array:
    try:
        column[:1000].cast(pa.float64())  # A cast that fails is slow, so fail on a few cells.
        numbers = column.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    if 0 < numbers.null_count == len(numbers) or not pc.all(pc.equal(pc.floor(numbers), numbers)).as_py():
        return numbers
    return numbers.cast(pa.int64()) if (pc.max(pc.abs(numbers)).as_py() or 0) <= 2**53 else numbers


def _merges_cells(cells: Array, numbers: Array) -> bool:
    return bool(pc.count_distinct(numbers).as_py() < pc.count_distinct(cells).as_py())


def _are_ids(cells: Array, numbers: Array, name: str) -> bool:
    """Whether cells that would become one number, like 1.1 and 1.10, are ids and not untidy measurements."""
    if _ID_NAME.search(name):
        if pa.types.is_integer(numbers.type) and pc.all(pc.ascii_is_decimal(cells)).as_py():
            return False
        return _merges_cells(pc.replace_substring_regex(cells, r"\.0*$", ""), numbers)
    two_counters = r"^[0-9]+\.[1-9][0-9]*$"
    if not (
        _all_match(_head(cells), two_counters) and _all_match(cells, two_counters) and _merges_cells(cells, numbers)
    ):
        return False
    distinct = pc.unique(cells.drop_null())
    counted_past_nine = all(pc.any(pc.ends_with(distinct, end)).as_py() for end in (".9", ".10"))
    if counted_past_nine or len(distinct) > 20:
        return True
    warn(
        "final_zeros_merged",
        f"In column {name!r}, cells that differ only by final zeros, like 1.1 and 1.10, were read as one number. "
        "If they are ids or codes, list the column in text= (--text).",
        column=name,
    )
    return False
