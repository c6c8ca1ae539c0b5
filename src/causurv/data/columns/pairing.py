"""Pair the rows of anything given beside the table with the table's subjects."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causurv.data.table import Table, fold
from causurv.errors import InputError, count, listing
from causurv.input_types import Column, Label
from causurv.remarks import warn

_BY_POSITION = "or pass .to_numpy() if its rows are in the data's order"


def keys(ids: Iterable[Label]) -> pd.Index:
    """Ids as text, so that 7, 7.0 and '7' are one subject."""
    texts = (str(int(one) if isinstance(one, float) and one.is_integer() else one) for one in ids)
    return pd.Index([unicodedata.normalize("NFC", text) for text in texts], dtype=object)


@dataclass(frozen=True)
class Roster:
    """The user's table before anyone is left out: each row's index label and subject, and each subject's id.

    Subjects are numbered by first appearance. The methods take the index or ids of something else, such as features,
    and return its row for each of the `wanted` subjects. `role` is the keyword under which it was given.
    """

    index: pd.Index
    subject: np.ndarray
    ids: pd.Index | None

    @classmethod
    def of(cls, table: Table, id: Column, *, long: bool) -> "Roster":
        """`long` says that a subject can have several rows."""
        if id is None:
            return cls(table.labels, np.arange(len(table.frame), dtype=np.int32), None)
        ids = table.only([id]).frame[id]
        if not long:
            return cls(table.labels, np.arange(len(ids), dtype=np.int32), pd.Index(ids, name=id, copy=True))
        subject, distinct = pd.factorize(ids, use_na_sentinel=False)
        return cls(table.labels, subject, pd.Index(distinct, name=id))

    def rows(
        self,
        index: pd.Index | None,
        fingerprints: np.ndarray,
        wanted: np.ndarray,
        role: str,
        table: Table | None = None,
    ) -> np.ndarray:
        """Pair by a pandas `index`, or else by position. `fingerprints` has a number per row, equal for equal rows."""
        subjects = int(self.subject.max()) + 1
        if index is None:
            if len(fingerprints) == subjects:
                return wanted
            if len(fingerprints) != len(self.subject):
                raise InputError(
                    f"{role} has {len(fingerprints):,} rows but the data has {subjects:,} subjects. "
                    f"Give one row for each of the {subjects:,}, in the data's order."
                )
            return self._per_subject(np.arange(len(fingerprints)), fingerprints, wanted, role)
        if index.name is not None and (ids := self._named(index.name, table)) is not None:
            if index.is_unique:
                return self._look_up(index, ids, wanted, role)
            if keys(index).equals(keys(ids)[self.subject]):
                return self._per_subject(np.arange(len(fingerprints)), fingerprints, wanted, role)
            raise InputError(f"{role} repeats the subjects {listing(index[index.duplicated()])}. Give each one row.")
        foreign = index.name is not None and index.name != self.index.name
        if index.equals(self.index) and not (foreign and _is_default(index)):
            return self._per_subject(np.arange(len(fingerprints)), fingerprints, wanted, role)
        if foreign:
            raise InputError(
                f"{role} is indexed by {index.name!r}, which is not known to identify the data's subjects. Name "
                f"that column with id=, {_BY_POSITION}."
            )
        rows = self._by_unnamed(index, fingerprints, wanted, role)
        if len(index) == subjects and (rows != wanted).any() and (_is_default(index) or _is_default(self.index)):
            warn(
                "paired_by_index",
                f"{role} is in another order than the data and was paired with it by its pandas index. One of the "
                "two is indexed 0, 1, 2, ..., as after a reset: if the rows already correspond, pass .to_numpy().",
                keyword=role,
            )
        return rows

    def rows_by_id(
        self, known: Iterable[Label], name: Column, wanted: np.ndarray, role: str, table: Table
    ) -> np.ndarray:
        """Pair by the `known` ids, which belong in the column `name` unless the call has its own `id`."""
        ids = self.ids if self.ids is not None or name is None else self._named(name, table)
        if ids is None and name is None and (self.index.name is not None or keys(known).equals(keys(self.index))):
            ids = self.index
        if ids is None:
            column = "" if name is None else f" ({name!r}), and the data has no such column"
            raise InputError(
                f"{role} matches subjects by their ids{column}. Name the data's id column with id= (--id)."
            )
        return self._look_up(known, ids, wanted, role)

    def _named(self, name: Column, table: Table | None) -> pd.Index | None:
        """Each subject's value in the id column, another column or the index that is called `name`."""
        if self.ids is not None and fold(name) == fold(self.ids.name):
            return self.ids
        first = np.unique(self.subject, return_index=True)[1]
        if table is not None and table.find(name) is not None:
            return pd.Index(table.frame[table.resolve(name, "id")])[first]
        return self.index.get_level_values(name)[first] if name in self.index.names else None

    def _look_up(self, known: Iterable[Label], ids: pd.Index, wanted: np.ndarray, role: str) -> np.ndarray:
        held, ids = keys(known), ids[wanted]
        if not held.is_unique:
            raise InputError(f"{role} repeats the subjects {listing(held[held.duplicated()])}. Give each one row.")
        rows = held.get_indexer(keys(ids))
        if (absent := rows < 0).any():
            raise InputError(
                f"{role} has no row for {count(absent.sum(), 'subject')} of column {ids.name!r}: "
                f"{listing(ids[absent])}. Add them; code_matrix takes the whole cohort as subjects= (--subjects)."
            )
        return np.asarray(rows)

    def _by_unnamed(self, index: pd.Index, fingerprints: np.ndarray, wanted: np.ndarray, role: str) -> np.ndarray:
        """An index with no name can hold the table's index labels or its ids."""
        readings = []
        if index.is_unique and self.index.is_unique and index.nlevels == self.index.nlevels:
            by_row = index.get_indexer(self.index)
            all_used = (by_row >= 0).sum() == len(index)
            # A table that was filtered and then renumbered has lost its link to a longer object.
            if (all_used or not _is_default(self.index)) and np.isin(wanted, self.subject[by_row >= 0]).all():
                readings.append(self._per_subject(by_row, fingerprints, wanted, role))
                if all_used and len(index) == len(self.index):
                    return readings[0]
        if self.ids is not None and (known := keys(index)).is_unique:
            by_id = known.get_indexer(keys(self.ids[wanted]))
            if (by_id >= 0).all() and (len(index) == len(self.ids) or not _is_default(index)):
                readings.append(by_id)
        if not readings or (readings[0] != readings[-1]).any():
            problem = "could hold either the data's index or its ids" if readings else "does not match the data's"
            raise InputError(
                f"The pandas index of {role} {problem}. Give it the data's index, or an index of ids that is "
                f"named after the id column, {_BY_POSITION}."
            )
        return readings[0]

    def _per_subject(self, by_row: np.ndarray, fingerprints: np.ndarray, wanted: np.ndarray, role: str) -> np.ndarray:
        """`by_row` has the paired row for each of the table's rows, or -1. A subject's must agree; take its first."""
        paired = (by_row >= 0) & np.isin(self.subject, wanted)
        subject, by_row = self.subject[paired], by_row[paired]
        rows = np.full(len(self.subject), -1)
        rows[subject[::-1]] = by_row[::-1]
        if not np.allclose(fingerprints[by_row], fingerprints[rows[subject]], rtol=1e-12, atol=0, equal_nan=True):
            raise InputError(f"{role} changes between the rows of a subject. Give each subject its baseline value.")
        return np.asarray(rows[wanted])


def index_of(given: object) -> pd.Index | None:
    """The pandas index, if there is one."""
    return given.index if isinstance(given, pd.Series | pd.DataFrame) else None


def _is_default(index: pd.Index) -> bool:
    return bool(index.equals(pd.RangeIndex(len(index))))
