"""Turn single columns into numbers, arms and categories.

Text becomes categories, unless it is really a measurement that was written as "<5", "12 mg" or "(3.1)". Such numbers
are called decorated here. They are refused, since each would become a category of its own.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causurv.counts import Sensitive
from causurv.data import limits
from causurv.data.columns import sentinels
from causurv.data.table import fold
from causurv.errors import InputError, count, listing
from causurv.input_types import Column, Label
from causurv.remarks import warn

ValueLabels = Mapping[Label, str]  # The label of each code, as in a Stata or SPSS file. Called `named` throughout.
# How the report or plot that is being made names an arm, from the arms and its place.
ARM_NAMES: ContextVar[Callable[["Arms", int], str] | None] = ContextVar("arm_names", default=None)
_YES_NO = ({"0": 0, "1": 1}, {"false": 0, "true": 1}, {"no": 0, "yes": 1})
_FEW_NUMBERS = 20  # Up to this many can be doses, grades or bands.
_FEW_WORDS = 10  # More, and the numbers among them are codes too.
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d+)*|\.\d+)([eE][-+]?\d+)?")
_SIGNS = r"[-+<>=~*%#$'\"\s\u2212\u2013\u2264\u2265\u2248\u00b1\u20ac\u00a3\u00a5\u2030\u2020]*"
_DECORATED = re.compile(
    rf"{_SIGNS}(?P<bracket>\()?{_SIGNS}(?P<digits>\d+([.,]\d+|[ '\u2019]\d{{3}})*|[.,]\d+)([eE][-+]?\d+)?"
    rf"{_SIGNS}(?(bracket)\)){_SIGNS}(?P<unit>[(\[]?[/\u00b0]?[^\W\d].*)?"
)
_LETTERED_CODE = re.compile(r"\d+[A-Z]\d*")  # A ward or a plot, as 12A or 1988F4.
_NUMERIC_CODE = re.compile(r"\d+|\d{3}\.\d{1,2}")  # A site, or a diagnosis in ICD-9.
_REMEDIES = {
    r"^[<>\u2264\u2265]": "For a value beyond a limit choose a number, such as the limit or half of it.",
    r"^\(.*\)$|\d\s*-$|^[\u2212\u2013]": "Write a negative number with a plain minus before it.",
    r"%|\d\s*[^\W\d]": "Write the numbers in one unit, without its name.",
}


def is_numeric(column: pd.Series) -> bool:
    """Whether the column is stored as real numbers or truth values."""
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column)


def numbers(column: pd.Series, role: str, *, negative: bool = True) -> np.ndarray:
    """The column as floats, with NaN where it is missing."""
    if not is_numeric(column):
        converted = pd.to_numeric(column.astype(object), errors="coerce")
        words = column[converted.isna() & column.notna()]
        if len(words) or not is_numeric(converted):
            raise InputError(
                f"Column {column.name!r} ({role}) must hold numbers, but {count(len(words), 'row')} of it "
                f"hold {listing(words.unique())}. Correct those cells, or mark them as missing (--na)."
            )
        column = converted
    values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"Column {column.name!r} ({role}) is infinite in {count(infinite.sum(), 'row')}. "
            "Replace those values with finite ones."
        )
    if not negative and (below := values < 0).any():
        raise InputError(
            f"Column {column.name!r} ({role}) is negative in {count(below.sum(), 'row')}: "
            f"{listing(values[below])}. Correct or remove those rows."
        )
    return values


def levels(column: pd.Series) -> tuple[np.ndarray, list[Label]]:
    """Codes and the distinct values that occur, sorted, or in a categorical's own order."""
    try:
        codes, found = pd.factorize(column, sort=True)
    except TypeError:
        codes, found = pd.factorize(column.map(str, na_action="ignore"), sort=True)
    labels = found.tolist()
    if all(isinstance(label, float) and label.is_integer() for label in labels):
        labels = [int(label) for label in labels]
    return codes.astype(np.int64), labels


def match(value: object, labels: list[Label]) -> int | None:
    """Where `value` is among `labels`, allowing for '1' against 1 and for letter case."""
    for spelling in (lambda label: label, _spelling):
        found = [place for place, label in enumerate(labels) if spelling(label) == spelling(value)]
        if len(found) == 1:
            return found[0]
    return None


def matches(value: object, labels: list[Label], named: ValueLabels) -> list[int]:
    """Like `match`, but `value` may also be the code of a label in `named`, or the label of its codes."""
    if (place := match(value, labels)) is not None:
        return [place]
    pairs = [*named.items(), *((label, code) for code, label in named.items())]
    places = (match(other, labels) for one, other in pairs if _spelling(one) == _spelling(value))
    return sorted({place for place in places if place is not None})


def _spelling(label: object) -> str:
    return re.sub(r"^(-?\d+)\.0+$", r"\1", fold(label))


def truth(labels: list[Label], named: ValueLabels) -> list[int] | None:
    """0 or 1 for each label if the labels, or else their codes, are 0/1, true/false or yes/no. Otherwise None."""
    codes = {_spelling(label): code for code, label in named.items()}
    as_labels = [named.get(label, label) for label in labels]
    for reading in (as_labels, [codes.get(_spelling(label), label) for label in as_labels]):
        spelt = [_spelling(label) for label in reading]
        for scheme in _YES_NO:
            if set(spelt) <= scheme.keys():
                return [scheme[one] for one in spelt]
    return None


def indicator(column: pd.Series, role: str, named: ValueLabels) -> np.ndarray:
    """A yes-or-no column as booleans. A blank is no."""
    codes, labels = levels(column)
    if (meanings := truth(labels, named)) is None:
        raise InputError(
            f"Column {column.name!r} ({role}) holds {listing(labels)}. Recode it as 0/1, true/false or yes/no."
        )
    return np.array([*meanings, 0], dtype=bool)[codes]


@dataclass(frozen=True)
class Arms:
    """The treatment column's name and its levels. Arm 0 is the control. Strategies `are_named` by their labels."""

    column: Column
    labels: tuple[Label, ...]
    are_named: bool = False

    @property
    def count(self) -> int:
        """The number of arms."""
        return len(self.labels)

    def describe(self, arm: int) -> str:
        """Name an arm as the user's data does, or as the labels of a report or plot do."""
        if (named := ARM_NAMES.get()) is not None:
            return named(self, arm)
        return str(self.labels[arm]) if self.are_named else f"{self.column} = {self.labels[arm]}"


def arms(column: pd.Series, treated: Label, reference: Label, named: ValueLabels) -> tuple[np.ndarray, Arms]:
    """The treatment as 0 for the control, and 1, 2 and so on for the other arms in their order."""
    codes, labels = levels(column)
    holds = f"Column {column.name!r} (treatment) has {count(len(labels), 'level')}, {listing(labels)}"
    if len(labels) < 2:
        raise InputError(f"{holds}, but at least two arms are compared. Both arms must be present.")
    if len(labels) > limits.ARMS:
        raise InputError(f"{holds}, but at most {limits.ARMS} arms can be compared. Merge levels.")
    if len(labels) > 2 and (reference is None or treated is not None):
        unwanted = "" if treated is None else ", and leave out treated="
        raise InputError(
            f"{holds}. Say which is the control arm, as in reference={labels[0]!r} (--reference){unwanted}. "
            "If some levels are misspelt or stand for missing, correct them."
        )
    if reference is None:
        control = 1 - _treated_level(column, labels, treated, named)
    elif len(places := matches(reference, labels, named)) != 1:
        raise InputError(f"{holds}, and none is reference={reference!r}. Name one of them.")
    else:
        control = places[0]
        if treated is not None and _treated_level(column, labels, treated, named) == control:
            raise InputError(f"treated={treated!r} and reference={reference!r} are the same arm. Give only one.")
    order = [control, *(place for place in range(len(labels)) if place != control)]
    return np.argsort(order)[codes], Arms(column.name, tuple(labels[place] for place in order))


def _treated_level(column: pd.Series, labels: list[Label], treated: Label, named: ValueLabels) -> int:
    if treated is None:
        meanings = truth(labels, named)
        places = [meanings.index(1)] if meanings and sum(meanings) == 1 else []
    else:
        places = matches(treated, labels, named)
    if len(places) != 1:
        given = "" if treated is None else f", and none is {treated!r}"
        raise InputError(
            f"Column {column.name!r} (treatment) has the levels {listing(labels)}{given}. "
            f"Say which is the treated one, as in treated={labels[1]!r} (--treated)."
        )
    return places[0]


def covariate(column: pd.Series, *, categorical: bool = False) -> np.ndarray | pd.Categorical:
    """A covariate as floats or as categories. `categorical` says that the user asked for categories."""
    if is_numeric(column):
        values = numbers(column, "covariate")
        if categorical:
            _check_levels(column, len(np.unique(values)))
        else:
            sentinels.warn_of_codes(values, column.name, "covariate")
        return values
    if pd.api.types.infer_dtype(column) in ("datetime64", "datetime", "date", "timedelta64", "timedelta"):
        raise InputError(
            f"Column {column.name!r} (covariate) holds dates or durations. Turn it into a number, such as a year."
        )
    codes, labels = levels(column)
    if not categorical:
        _check_numbers_as_text(column, codes, labels)
    _check_levels(column, len(labels))
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))


def groups(values: pd.Series) -> tuple[np.ndarray, list[Label]]:
    """Group codes and labels. A number with many values is cut at its quartiles."""
    if values.isna().any():
        raise InputError(f"The subgroups {values.name!r} have missing values. Give those subjects a label.")
    if is_numeric(values) and values.nunique() > 10:
        sentinels.warn_of_codes(values.to_numpy(dtype=float), values.name, "subgroups")
        quartile = pd.qcut(values, 4, labels=False, duplicates="drop")
        ranges = values.groupby(quartile).agg(["min", "max"])
        return levels(quartile)[0], [f"{low:.4g} to {high:.4g}" for low, high in ranges.to_numpy()]
    codes, labels = levels(values)
    texts = [str(label).strip() for label in labels]
    is_number = _reads_as_number(texts)
    decorated = [text for text, one in zip(texts, is_number) if one and not _NUMBER.fullmatch(text)]
    if decorated and is_number.sum() > _FEW_NUMBERS:
        raise InputError(
            f"The subgroups {values.name!r} are {is_number.sum():,} different numbers, some written as "
            f"{listing(decorated)}. {_remedy(decorated)} Or give each subject the name of its group."
        )
    return codes, labels


def _check_levels(column: pd.Series, distinct: int) -> None:
    if distinct > limits.CATEGORY_LEVELS or distinct > max(20, len(column) / 2):
        raise InputError(
            f"Column {column.name!r} (covariate) has {distinct:,} categories in {len(column):,} rows, like an "
            f"id; the limit is {limits.CATEGORY_LEVELS:,}, and half the rows. Leave it out, group its "
            "levels, or pass it as sparse features with learners='lasso'."
        )


def _check_numbers_as_text(column: pd.Series, codes: np.ndarray, labels: list[Label]) -> None:
    """Refuse to make a category of each number. `codes` are the rows' positions in `labels`."""
    texts = [str(label).strip() for label in labels]
    plain = np.array([_NUMBER.fullmatch(text) is not None for text in texts], dtype=bool)
    decorated = _reads_as_number(texts) & ~plain
    words = [label for label, is_plain in zip(labels, plain) if not is_plain]
    numeric, is_declared = (plain | decorated).sum(), isinstance(column.dtype, pd.CategoricalDtype)
    is_measurement = numeric > _FEW_NUMBERS and len(labels) - numeric <= max(_FEW_WORDS, numeric / 10)
    opening = f"Column {column.name!r} (covariate)"
    otherwise = f"If these are categories, write C({column.name}) in a formula."
    if is_declared and not (is_measurement and decorated.any()):
        if is_measurement and not all(_NUMERIC_CODE.fullmatch(text) for text, one in zip(texts, plain) if one):
            warn(
                "numbers_as_categories",
                f"{opening} is stored as "
                + Sensitive(f"{len(labels):,} categories, such as {listing(labels, 3)},", "categories")
                + f" and was analysed so. If it is a measurement, convert it to numbers. {otherwise}",
                column=column.name,
                levels=len(labels),
            )
        return
    is_graded = plain.sum() <= 10 and all(re.search(r"\d", str(word)) for word in words)  # 0, 1-2, 3+
    is_mostly_plain = plain[codes].sum() > len(codes) / 2
    if words and (is_measurement or (is_mostly_plain and not is_graded)):
        holds = "is mostly numbers" if is_mostly_plain else f"has {numeric:,} different numbers"
        raise InputError(
            f"{opening} {holds}, but {count((~plain[codes]).sum(), 'row')} of it hold {listing(words)}. "
            f"{_remedy([text for text, one in zip(texts, decorated) if one])} {otherwise}"
        )
    if not words and len(labels) > _FEW_NUMBERS:
        raise InputError(
            f"{opening} holds numbers stored as text, such as {listing(labels, 3)}. Convert it to numbers. {otherwise}"
        )


def _reads_as_number(texts: list[str]) -> np.ndarray:
    """Marks the plain and the decorated numbers. A word counts as a unit only if it follows three or more of them."""
    found = [
        None if _LETTERED_CODE.fullmatch(text) else _DECORATED.fullmatch(unicodedata.normalize("NFKC", text))
        for text in texts
    ]
    units = Counter(one["unit"] for one in found if one)
    return np.array([bool(one and (not one["unit"] or units[one["unit"]] > 2)) for one in found], dtype=bool)


def _remedy(decorated: list[str]) -> str:
    """Advice on decorated numbers. Their values are known, so marking them as missing would bias the estimates."""
    fitting = [remedy for form, remedy in _REMEDIES.items() if any(re.search(form, text) for text in decorated)]
    if decorated and not fitting:
        return "Write them as plain numbers."
    return " ".join(fitting) or "Correct those cells or mark them as missing (--na)."
