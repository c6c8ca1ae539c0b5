"""Labels: one spelling for each, and value labels in place of their codes."""

import re
import unicodedata
from collections.abc import Mapping

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from causurv.counts import Sensitive
from causurv.data.files.missing import SPACES, Missing, blanked, is_text
from causurv.data.files.numerals import Array
from causurv.errors import listing
from causurv.remarks import warn

Code = int | float | str

_MOST_LABELS = 50
_NO_ANSWER = re.compile(
    r"missing|unknown|refus|declin|n.t know|no (answer|response)|not (appl|avail|record|stated|measured|done|asked)",
    re.IGNORECASE,
)


def fold(label: str) -> str:
    """A name or label without its letter case, stray spaces and Unicode form."""
    return " ".join(unicodedata.normalize("NFC", label).strip(SPACES).split()).casefold()


def _replaced(column: Array, meanings: Mapping[Code, str]) -> Array:
    written, meant = (pa.array(side, column.type) for side in zip(*meanings.items()))
    return pc.coalesce(meant.take(pc.index_in(column, written)), column)


def composed(column: Array) -> Array:
    """Text in Unicode's form NFC, in which a letter and its accent are one character."""
    if pc.all(plain := pc.string_is_ascii(column)).as_py() is not False:
        return column
    cells = pc.unique(column.filter(pc.invert(plain))).to_pylist()
    changes = {cell: normal for cell in cells if (normal := unicodedata.normalize("NFC", cell)) != cell}
    return _replaced(column, changes) if changes else column


def one_spelling(column: Array, name: str) -> Array:
    """Give labels that differ only by case or spaces their most common spelling. Ids are left alone."""
    counts = pc.value_counts(column.drop_null())
    if len(counts) > min(4 * _MOST_LABELS, len(column) / 2):
        return column
    spellings: dict[str, list[str]] = {}
    for entry in sorted(counts.to_pylist(), key=lambda entry: (-entry["counts"], entry["values"])):
        spellings.setdefault(fold(entry["values"]), []).append(entry["values"])
    mixed = [group for group in spellings.values() if len(group) > 1]
    if not mixed or len(spellings) > _MOST_LABELS:
        return column
    warn(
        "labels_merged",
        f"In column {name!r}, "
        + Sensitive(listing(mixed[0]), "several spellings")
        + " were read as one label. To keep letter case, list the column in text= (--text).",
        column=name,
        values=mixed[0],
    )
    return _replaced(column, {label: group[0] for group in mixed for label in group})


def usable(labels: Mapping[Code, object], column: Array) -> dict[Code, str]:
    """The labels whose codes the column could hold, which leaves out Stata's and SAS's .a to .z."""
    named = {code: str(label) for code, label in labels.items() if label is not None and str(label).strip()}
    if is_text(column):
        return {code.strip(): label for code, label in named.items() if isinstance(code, str)}
    if pa.types.is_temporal(column.type):
        return {}
    numbers = {float(code): label for code, label in named.items() if not isinstance(code, str) and pd.notna(code)}
    return {int(code) if code.is_integer() else code: label for code, label in numbers.items()}


def decoded(codes: Array, labels: dict[Code, str], name: str, missing: Missing | None) -> Array:
    """Labels in place of codes, unless the codes are numbers of which at most half have a label."""
    distinct = pc.unique(codes).drop_null()
    texts = pa.array([labels.get(code, _as_text(code)) for code in distinct.to_pylist()], pa.string())
    if missing is not None:
        texts = missing.removed(texts)
        codes = blanked(codes, pc.is_in(codes, distinct.filter(texts.is_null())))
    labelled = {code: labels[code] for code in distinct.filter(texts.is_valid()).to_pylist() if code in labels}
    if is_text(codes) or 2 * len(labelled) > len(texts) - texts.null_count:
        return texts.take(pc.index_in(codes, distinct))
    for code, label in labelled.items():
        if _NO_ANSWER.search(label):
            warn(
                "missing_label_as_number",
                f"In column {name!r}, {_as_text(code)} is labelled {label!r} but was read as a number. If it "
                f"means missing, give na=[{label!r}] (--na).",
                column=name,
                values=[label],
            )
    return codes


def as_shown(labels: dict[Code, str], codes: Array, column: Array) -> dict[Code, str]:
    """The value labels, spelt as in the tidied `column` that was made from `codes`."""
    shown = {code: unicodedata.normalize("NFC", label).strip(SPACES) for code, label in labels.items()}
    if is_text(column):
        for code in pc.unique(codes.filter(pc.is_valid(column))).to_pylist():
            if code in shown:
                shown[code] = column[pc.index(codes, code).as_py()].as_py()
    return shown


def _as_text(code: Code) -> str:
    return str(int(code) if isinstance(code, float) and code.is_integer() else code)
