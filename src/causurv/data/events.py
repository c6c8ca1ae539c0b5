"""The event column: which values mean no event, and which causes are left."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from causurv.data import coding, limits, sentinels
from causurv.data.table import Table, fold
from causurv.errors import InputError, listing, warn
from causurv.protocols import Censored, Column, Label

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
        if any(map(_is_blank, self._values)):
            gaps[self.name] = False
        return gaps

    @property
    def advice(self) -> dict[Column, str]:
        """What to say of blanks before offering to drop their subjects."""
        return {self.name: f"If a blank in {self.name!r} means no event, give {_BLANK}, or a list that includes it."}

    def read(self, table: Table) -> tuple[np.ndarray, tuple[Label, ...]]:
        """Each row's cause as a position in the returned labels, or -1 for no event."""
        column, named = table.frame[self.name], table.value_labels.get(self.name, {})
        codes, labels = coding.levels(column)
        blanks = [-1] if self.has_blanks else []
        found = [blanks if _is_blank(value) else coding.matches(value, labels, named) for value in self._values]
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
        if absent := [value for value, places in zip(self._values, found) if not places]:
            warn(
                f"No row of column {self.name!r} (event) has {listing(absent)}, given in censored=. "
                f"{listing(causes)} counted as events: check the spelling."
            )
        self._review([labels[place] for place in sorted(censoring - {-1})], causes, named)
        cause = np.full(len(labels) + 1, -1)  # The last is for blanks, whose code is -1.
        cause[kept] = np.arange(len(kept))
        if coding.is_numeric(column):
            explained = [place for place in censoring - {-1} if abs(cast(float, labels[place])) >= 9]
            sentinels.review(column.to_numpy(float, na_value=np.nan)[~np.isin(codes, explained)], self.name, "event")
        return cause[codes], causes

    @property
    def _values(self) -> list[Label]:
        if self.censored is None:
            return []
        if isinstance(self.censored, Iterable) and not isinstance(self.censored, str | bytes):
            return list(self.censored)
        return [self.censored]

    def _review(self, censoring: list[Label], causes: tuple[Label, ...], named: coding.ValueLabels) -> None:
        """Warn where the column's name or labels contradict what was counted."""
        counted = f"Column {self.name!r} (event) had {listing(causes)} counted as events"
        is_flag = _CENSORING_FLAG.fullmatch(fold(self.name)) is not None
        zero = [cause for cause in causes if coding.truth([cause], named) == [0]]
        if _says_no_event(causes, named):
            warn(f"{counted}, though a label among them says no event. List all values for no event in censored=.")
        elif is_flag and censoring and coding.truth(censoring, named) == [0] and not _says_no_event(censoring, named):
            warn(
                f"{counted}, but it is named like a censoring flag, in which {censoring[0]!r} is the event. If so, "
                f"give censored={list(causes)!r} (--censored). If not, rename the column."
            )
        elif is_flag and zero and len(causes) > 1:
            warn(f"{counted}. If only {zero[0]!r} is the event, list all the other values in censored=.")
        elif zero and not censoring and self._values and not is_flag:
            warn(f"{counted}. If {zero[0]!r} means no event, as a blank does, list both in censored=.")


def counted(name: Column, causes: tuple[Label, ...]) -> str:
    """A note for results that have no row for each cause."""
    return f"Counted as events: {listing(causes, limits.CAUSES + 1)} in column {name!r}."


def _says_no_event(values: Iterable[Label], named: coding.ValueLabels) -> bool:
    return any(_NO_EVENT.fullmatch(fold(named.get(value, value))) for value in values)


def _is_blank(value: Label) -> bool:
    return not value.strip() if isinstance(value, str) else bool(np.all(pd.isna(value)))
