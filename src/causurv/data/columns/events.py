"""The event column: which values mean no event, and which causes are left."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from causurv.data import limits
from causurv.data.columns import coding, sentinels
from causurv.data.table import CauseColumns, Table, fold
from causurv.errors import InputError, count, listing
from causurv.input_types import Censored, Column, Label
from causurv.remarks import warn

_CENSORING_FLAG = re.compile(r"(.*[\W_])?(cnsr|cens|censor|censored|censoring)([\W_]?(flag|fl|ind|indicator)|\d*)")
_NO_EVENT = re.compile(r"censored\b.*|censor|censoring|alive|no event")
_BLANK = "censored=float('nan') (--censored NaN)"


@dataclass(frozen=True)
class EventColumn:
    """The column's name and `censored=`. `has_blanks` is about the table before any subject is dropped."""

    name: Column
    censored: Censored
    has_blanks: bool

    @classmethod
    def of(cls, table: Table, name: Column, censored: Censored) -> "EventColumn":
        """Describe the column of a table that `Table.only` has tidied."""
        return cls(name, censored, bool(table.frame[name].isna().any()))

    def gaps(self, table: Table) -> pd.DataFrame:
        """The table's missing cells, of which a blank that means no event is not one."""
        gaps = table.frame.isna()
        if any(map(_is_blank, _listed(self.censored))):
            gaps[self.name] = False
        return gaps

    @property
    def advice(self) -> dict[Column, str]:
        """What to say of blanks before offering to drop their subjects."""
        return {self.name: f"If a blank in {self.name!r} means no event, give {_BLANK}, or a list that includes it."}

    def read(self, table: Table) -> tuple[np.ndarray, tuple[Label, ...]]:
        """Each row's cause as a position in the returned labels, or -1 for no event."""
        if isinstance(self.name, CauseColumns):
            return _read_causes(table.frame[self.name], self.name.names)
        column, named = table.frame[self.name], table.value_labels.get(self.name, {})
        codes, labels = coding.levels(column)
        given, blanks = _listed(self.censored), [-1] if self.has_blanks else []
        found = [blanks if _is_blank(value) else coding.matches(value, labels, named) for value in given]
        censoring = {place for places in found for place in places}
        kept = [place for place in range(len(labels)) if place not in censoring]
        causes = tuple(labels[place] for place in kept)
        if len(causes) > limits.CAUSES + (not censoring):
            raise InputError(
                f"Column {self.name!r} (event) has {len(labels):,} distinct values, such as {listing(labels, 3)}; "
                f"at most {limits.CAUSES} causes are supported. Is it the right column?"
            )
        if found and not censoring:
            other = (
                f"{_BLANK} if its blanks do"
                if self.has_blanks
                else "censored=None (--no-censoring) if nobody is censored"
            )
            raise InputError(
                f"Column {self.name!r} (event) holds {listing(labels, 12)}, and no row has "
                f"censored={self.censored!r}. Say which value means no event (--censored), or give {other}."
            )
        if not causes:
            raise InputError(
                f"Column {self.name!r} (event) has no events: every row is {self.censored!r}, the censored value. "
                "Check censored= and the column."
            )
        if absent := [value for value, places in zip(given, found) if not places]:
            warn(
                "censored_value_absent",
                f"No row of column {self.name!r} (event) has {listing(absent)}, given in censored=. "
                f"{listing(causes)} counted as events: check the spelling.",
                column=self.name,
                values=absent,
            )
        self._warn_of_coding([labels[place] for place in sorted(censoring - {-1})], causes, named)
        cause = np.full(len(labels) + 1, -1)  # The last is for blanks, whose code is -1.
        cause[kept] = np.arange(len(kept))
        if coding.is_numeric(column):
            explained = [place for place in censoring - {-1} if abs(cast(float, labels[place])) >= 9]
            sentinels.warn_of_codes(
                column.to_numpy(float, na_value=np.nan)[~np.isin(codes, explained)], self.name, "event"
            )
        return cause[codes], causes

    def _warn_of_coding(self, censoring: list[Label], causes: tuple[Label, ...], named: coding.ValueLabels) -> None:
        """Warn where the column's name or labels contradict what was counted."""
        opening = f"Column {self.name!r} (event) had {listing(causes)} counted as events"
        is_flag = _CENSORING_FLAG.fullmatch(fold(self.name)) is not None
        zero = [cause for cause in causes if coding.truth([cause], named) == [0]]
        fields = {"column": self.name, "causes": causes}
        if _says_no_event(causes, named):
            doubt = "though a label among them says no event. List all values for no event in censored=."
            warn("event_labelled_as_none", f"{opening}, {doubt}", **fields)
        elif is_flag and censoring and coding.truth(censoring, named) == [0] and not _says_no_event(censoring, named):
            warn(
                "event_named_as_censoring",
                f"{opening}, but it is named like a censoring flag, in which {censoring[0]!r} is the event. If so, "
                f"give censored={list(causes)!r} (--censored). If not, rename the column.",
                **fields,
            )
        elif is_flag and zero and len(causes) > 1:
            doubt = f"If only {zero[0]!r} is the event, list all the other values in censored=."
            warn("zero_counted_as_event", f"{opening}. {doubt}", **fields)
        elif zero and not censoring and _listed(self.censored) and not is_flag:
            doubt = f"If {zero[0]!r} means no event, as a blank does, list both in censored=."
            warn("zero_counted_as_event", f"{opening}. {doubt}", **fields)


def has_cause_columns(event: object) -> bool:
    """Whether `event=` is a list of columns."""
    return isinstance(event, list | tuple | pd.Index)


def refuse_cause_columns(function: str, event: object) -> None:
    """For the functions that count one kind of event."""
    if has_cause_columns(event):
        raise InputError(
            f"{function} counts one kind of event and has no causes, so event= takes one column, not a list. Name "
            "any column of deaths with terminal= (--terminal)."
        )


def cause_columns(table: Table, names: Sequence[Column]) -> CauseColumns:
    """Find the columns that `event=` lists."""
    found = tuple(table.resolve(name, "event") for name in names)
    if not 0 < len(found) <= limits.CAUSES:
        raise InputError(
            f"event= lists {count(len(found), 'column')}. Give from 1 to {limits.CAUSES}, one for each cause."
        )
    if repeated := [name for place, name in enumerate(found) if name in found[:place]]:
        raise InputError(f"event= lists column {repeated[0]!r} twice. Name each cause once.")
    if flags := [name for name in found if _CENSORING_FLAG.fullmatch(fold(name)) or _says_no_event([name], {})]:
        warn(
            "event_named_as_censoring",
            f"Column {flags[0]!r} (event) was counted as a cause, but is named as if it meant no event. If it marks "
            "censoring, leave it out of event=. If not, rename it.",
            column=flags[0],
        )
    return CauseColumns(found)


def merged(data: pd.DataFrame, causes: CauseColumns, censored: Censored) -> pd.DataFrame:
    """The table with one event column, named `causes`, in place of a column for each cause.

    A 1 settles a row's event, whatever is blank beside it. A row with a blank and no 1 has a blank event.
    """
    table = Table.of(data)
    names = [table.resolve(name, "event") for name in causes.names]
    frame = table.only(names).frame
    ones = np.column_stack([coding.indicator(frame[name], "event", table.value_labels.get(name, {})) for name in names])
    if (several := ones.sum(axis=1) > 1).any():
        first, second = (names[place] for place in np.flatnonzero(ones[several.argmax()])[:2])
        both = table.labels[ones[:, names.index(first)] & ones[:, names.index(second)]]
        raise InputError(
            f"Columns {first!r} and {second!r} (event) both mark an event in {count(len(both), 'row')}, with the index "
            f"{listing(both, 3)}, but follow-up ends with one cause. Keep the one that came first, and set the other "
            "to 0."
        )
    has_event = ones.sum(axis=1) > 0
    _check_censored(censored, names, has_event)
    event = np.where(has_event, ones.argmax(axis=1) + 1, np.where(frame.isna().any(axis=1), np.nan, 0))
    whole = data.drop(columns=names)
    whole[causes] = event
    return whole


def _check_censored(censored: Censored, names: list[Column], has_event: np.ndarray) -> None:
    """With a column for each cause, `censored=` can only say what a blank means."""
    if censored is None and not has_event.all():
        raise InputError(
            f"censored=None says that every row has an event, but none of {listing(names)} marks one in "
            f"{count((~has_event).sum(), 'row')}. Leave out censored= (--no-censoring)."
        )
    for value in _listed(censored):
        if _is_blank(value) or coding.truth([value], {}) == [0]:
            continue
        remedy = "Leave out censored=, and recode any column in which the event is 0"
        if coding.match(value, names) is not None:
            remedy = "To count that column as censoring, leave it out of event=, and leave out censored="
        raise InputError(
            f"censored={value!r} cannot go with a column for each cause, where 1, true or yes is an event and a row "
            f"with none is censored. {remedy}."
        )


def _read_causes(column: pd.Series, names: tuple[Column, ...]) -> tuple[np.ndarray, tuple[Label, ...]]:
    """`EventColumn.read` for a merged column. A cause that nobody has is left out, as it is from any other."""
    codes = np.nan_to_num(column.to_numpy(float)).astype(np.int64)
    occurs = np.bincount(codes, minlength=len(names) + 1)[1:] > 0
    if not occurs.any():
        raise InputError(f"No row has a 1 in {listing(names)} (event), so there are no events. Check the columns.")
    for name in (name for name, found in zip(names, occurs) if not found):
        warn(
            "cause_without_events",
            f"Column {name!r} (event) has no events, so that cause was left out. Check it, or remove it from event=.",
            cause=name,
        )
    return np.append(-1, occurs.cumsum() - 1)[codes], tuple(name for name, found in zip(names, occurs) if found)


def counted(name: Column, causes: tuple[Label, ...]) -> str:
    """A note for results that have no row for each cause."""
    if isinstance(name, CauseColumns):
        return f"Counted as events: a 1 in any of the columns {listing(causes, limits.CAUSES)}."
    return f"Counted as events: {listing(causes, limits.CAUSES + 1)} in column {name!r}."


def _says_no_event(values: Iterable[Label], named: coding.ValueLabels) -> bool:
    return any(_NO_EVENT.fullmatch(fold(named.get(value, value))) for value in values)


def _listed(censored: Censored) -> list[Label]:
    if censored is None:
        return []
    return list(censored) if isinstance(censored, Iterable) and not isinstance(censored, str | bytes) else [censored]


def _is_blank(value: Label) -> bool:
    return not value.strip() if isinstance(value, str) else bool(np.all(pd.isna(value)))
