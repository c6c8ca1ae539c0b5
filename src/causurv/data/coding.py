"""Turn single columns into numbers, arms, causes and categories."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causurv.data import limits
from causurv.data.table import fold
from causurv.errors import InputError, count, listing

_YES_NO = ({"0": 0, "1": 1}, {"false": 0, "true": 1}, {"no": 0, "yes": 1})
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d+)*|\.\d+)([eE][-+]?\d+)?")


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


def levels(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes and the distinct values that occur, sorted, or in a categorical's own order."""
    try:
        codes, found = pd.factorize(column, sort=True)
    except TypeError:
        codes, found = pd.factorize(column.map(str, na_action="ignore"), sort=True)
    labels = found.tolist()
    if all(isinstance(label, float) and label.is_integer() for label in labels):
        labels = [int(label) for label in labels]
    return codes.astype(np.int64), labels


def match(value: Any, labels: list[Any]) -> int | None:
    """Where `value` is among `labels`, allowing for '1' against 1 and for letter case."""
    for spelling in (lambda label: label, _spelling):
        found = [place for place, label in enumerate(labels) if spelling(label) == spelling(value)]
        if len(found) == 1:
            return found[0]
    return None


def _spelling(label: Any) -> str:
    return re.sub(r"^(\d+)\.0+$", r"\1", fold(label))


def _truth(labels: list[Any]) -> list[int] | None:
    """0 or 1 for each label, if they are 0/1, true/false or yes/no."""
    spelt = [_spelling(label) for label in labels]
    return next(([scheme[s] for s in spelt] for scheme in _YES_NO if set(spelt) <= scheme.keys()), None)


def indicator(column: pd.Series, role: str) -> np.ndarray:
    """A yes-or-no column as booleans."""
    codes, labels = levels(column)
    if (truth := _truth(labels)) is None:
        raise InputError(
            f"Column {column.name!r} ({role}) holds {listing(labels)}. Recode it as 0/1, true/false or yes/no."
        )
    return np.array(truth, dtype=bool)[codes]


@dataclass(frozen=True)
class Arms:
    """The treatment column's name and its control and treated levels."""

    column: Any
    labels: tuple[Any, Any]

    def describe(self, arm: int) -> str:
        """Name an arm as the user's data does."""
        return f"{self.column} = {self.labels[arm]}"


def arms(column: pd.Series, treated: Any) -> tuple[np.ndarray, Arms]:
    """The treatment as 0/1."""
    codes, labels = levels(column)
    if len(labels) != 2:
        remedy = "Both arms must be present" if len(labels) < 2 else "Keep two arms, or merge levels"
        raise InputError(
            f"Column {column.name!r} (treatment) has {count(len(labels), 'level')}, {listing(labels)}, "
            f"but exactly two arms are compared. {remedy}."
        )
    if treated is None:
        truth = _truth(labels)
        place = truth.index(1) if truth and sum(truth) == 1 else None
    else:
        place = match(treated, labels)
    if place is None:
        given = "" if treated is None else f", and none is {treated!r}"
        raise InputError(
            f"Column {column.name!r} (treatment) has the levels {listing(labels)}{given}. "
            f"Say which is the treated one, as in treated={labels[1]!r} (--treated)."
        )
    return (codes == place).astype(np.int64), Arms(column.name, (labels[1 - place], labels[place]))


def causes(column: pd.Series, censored: Any) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Each row's cause as a position in the returned labels, or -1 for no event."""
    codes, labels = levels(column)
    if len(labels) > limits.CAUSES + 1:
        raise InputError(
            f"Column {column.name!r} (event) has {len(labels):,} distinct values, such as {listing(labels, 3)}; "
            f"at most {limits.CAUSES} causes are supported. Is it the right column?"
        )
    if censored is not None:
        place = match(censored, labels)
        if place is None:
            raise InputError(
                f"Column {column.name!r} (event) holds {listing(labels, 12)}, and no row has "
                f"censored={censored!r}. Say which value means no event (--censored), or give "
                "censored=None (--no-censoring) if nobody is censored."
            )
        del labels[place]
        codes = np.where(codes == place, -1, codes - (codes > place))
    if not labels:
        raise InputError(
            f"Column {column.name!r} (event) has no events: every row is {censored!r}, the censored value. "
            "Check censored= and the column."
        )
    return codes, tuple(labels)


def covariate(column: pd.Series, *, categorical: bool = False) -> np.ndarray | pd.Categorical:
    """A covariate as floats or as categories. `categorical` says that the user asked for categories."""
    if is_numeric(column):
        values = numbers(column, "covariate")
        if categorical:
            _check_levels(column, len(np.unique(values)))
        return values
    if pd.api.types.infer_dtype(column) in ("datetime64", "datetime", "date", "timedelta64", "timedelta"):
        raise InputError(
            f"Column {column.name!r} (covariate) holds dates or durations. Turn it into a number, such as a year."
        )
    codes, labels = levels(column)
    if not categorical and not isinstance(column.dtype, pd.CategoricalDtype):
        _check_stray_words(column, codes, labels)
    _check_levels(column, len(labels))
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))


def _check_stray_words(column: pd.Series, codes: np.ndarray, labels: list[Any]) -> None:
    numeric = np.array([_NUMBER.fullmatch(str(label).strip()) is not None for label in labels])
    words = [label for label, is_number in zip(labels, numeric) if not is_number]
    graded = numeric.sum() <= 10 and all(re.search(r"\d", str(word)) for word in words)  # 0, 1-2, 3+
    if words and not graded and numeric[codes].mean() > 0.5:
        raise InputError(
            f"Column {column.name!r} (covariate) is mostly numbers, but {count((~numeric[codes]).sum(), 'row')} "
            f"of it hold {listing(words)}. Correct those cells or mark them as missing (--na). If these are "
            f"categories, write C({column.name}) in a formula."
        )
    if not words and len(labels) > 20:
        raise InputError(
            f"Column {column.name!r} (covariate) holds numbers stored as text, such as {listing(labels, 3)}. "
            f"Convert it to numbers, or, if these are categories, write C({column.name}) in a formula."
        )


def _check_levels(column: pd.Series, distinct: int) -> None:
    if distinct > limits.CATEGORY_LEVELS or distinct > max(20, len(column) / 2):
        raise InputError(
            f"Column {column.name!r} (covariate) has {distinct:,} categories in {len(column):,} rows, like an "
            f"id; the limit is {limits.CATEGORY_LEVELS:,}, and half the rows. Leave it out, group its "
            "levels, or pass it as sparse features with learners='lasso'."
        )


def groups(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Group codes and labels. A number with many values is cut at its quartiles."""
    if values.isna().any():
        raise InputError(f"The subgroups {values.name!r} have missing values. Give those subjects a label.")
    if is_numeric(values) and values.nunique() > 10:
        quartile = pd.qcut(values, 4, labels=False, duplicates="drop")
        ranges = values.groupby(quartile).agg(["min", "max"])
        return levels(quartile)[0], [f"{low:.4g} to {high:.4g}" for low, high in ranges.to_numpy()]
    return levels(values)
