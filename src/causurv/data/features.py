"""Wide covariates: checking a feature matrix, building one from codes, and storing it."""

import io
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from causurv.data import coding, limits
from causurv.data.design import Design
from causurv.data.table import Table
from causurv.errors import InputError, count, listing, warn
from causurv.runtime.output import PathLike, write_atomically

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Features:
    """A matrix with a row per subject and named columns, to pass as `features`.

    Parameters
    ----------
    matrix : array or SciPy sparse matrix
    names : sequence of str
        One name for each column.
    subjects : sequence, optional
        One id for each row. Estimators then match rows by id, not by position.
    id : str, optional
        The column of the cohort that holds those ids, unless the estimator is given its own `id`.
    """

    matrix: Any
    names: Any
    subjects: Any = None
    id: str | None = None

    def save(self, path: PathLike) -> None:
        """Write a NumPy archive that `Features.load`, `features=` and `--features` open."""
        matrix, buffer = sparse.csr_array(self.matrix), io.BytesIO()
        np.savez_compressed(
            buffer,
            causurv_features_version=FORMAT_VERSION,
            format="csr",
            shape=matrix.shape,
            data=matrix.data,
            indices=matrix.indices,
            indptr=matrix.indptr,
            names=np.array(self.names, dtype=str),
            subjects=np.array([] if self.subjects is None else _keys(self.subjects), dtype=str),
            id=self.id or "",
        )
        write_atomically(path, buffer.getvalue())

    @classmethod
    def load(cls, path: PathLike) -> "Features":
        """Open an archive written by `save` or by `scipy.sparse.save_npz`."""
        try:
            matrix = sparse.csr_array(sparse.load_npz(path))
            matrix.check_format()
            with np.load(path, allow_pickle=False) as stored:
                if "causurv_features_version" not in stored:
                    return cls(matrix, _numbered(matrix.shape[1]))
                version = int(stored["causurv_features_version"])
                names, subjects, column = (stored[key].tolist() for key in ("names", "subjects", "id"))
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"Cannot read features from {str(path)!r} ({error}). Write the file with 'causurv codes' "
                "or scipy.sparse.save_npz."
            ) from None
        if version > FORMAT_VERSION:
            raise InputError(f"{str(path)!r} was written by a newer causurv. Upgrade to open it.")
        return cls(matrix, tuple(names), subjects or None, column or None)


def code_matrix(data: Any, *, id: str, code: str, subjects: Any = None, min_subjects: int = 10) -> Features:
    """Turn a long table of (subject, code) into a sparse 0/1 matrix with its names.

    Parameters
    ----------
    data : table or path
        A row for each time that a subject has a code. Repeats count once.
    id, code : str
        Column names.
    subjects : sequence, optional
        The ids of the whole cohort, so that subjects with no codes get a row. Others' rows are ignored.
    min_subjects : int
        Codes held by fewer subjects are dropped.

    Examples
    --------
    >>> claims = pd.DataFrame({"pid": [1, 1, 2, 3], "code": ["I10", "E11", "I10", "J45"]})
    >>> codes = code_matrix(claims, id="pid", code="code", subjects=[1, 2, 3, 4], min_subjects=2)
    >>> codes.names, codes.matrix.toarray().ravel().tolist()
    (('I10',), [1.0, 1.0, 0.0, 0.0])
    """
    from causurv.data.files import read

    table = Table.of(read(data, text=[code]) if isinstance(data, str | Path) else data)
    id, code = table.resolve(id, "id"), table.resolve(code, "code")
    frame = table.only([id, code]).frame.dropna(subset=[code])
    if frame[id].isna().any():
        raise InputError(f"Column {id!r} (id) is missing in {count(frame[id].isna().sum(), 'row')}. Fill it in.")
    holder, holders = coding.levels(frame[id])
    everyone = holders if subjects is None else list(dict.fromkeys(pd.Series(subjects).tolist()))
    row = pd.Index(_keys(everyone)).get_indexer(_keys(holders))[holder]
    if (row < 0).all():
        raise InputError(
            f"No id in column {id!r}, such as {listing(holders, 3)}, is among the subjects, such as "
            f"{listing(everyone, 3)}. Write the ids the same way in both."
        )
    if (row < 0).any():
        warn(f"Ignored {count((row < 0).sum(), 'row')} of codes whose {id!r} is not among the subjects.")
    column, codes = coding.levels(frame[code])
    held = sparse.csr_array(
        (np.ones((row >= 0).sum()), (row[row >= 0], column[row >= 0])), shape=(len(everyone), len(codes))
    ).sign()
    common = np.flatnonzero(held.sum(axis=0) >= min_subjects)
    if len(common) == 0:
        raise InputError(f"No code in column {code!r} is held by {min_subjects} subjects. Lower min_subjects.")
    return Features(held[:, common], tuple(str(codes[place]) for place in common), everyone, str(id))


def as_features(given: Any, role: str) -> Features | None:
    """Check anything that `features=` accepts."""
    if given is None:
        return None
    if isinstance(given, str | Path):
        given = Features.load(given)
    if not isinstance(given, Features):
        given = Features(given, getattr(given, "columns", None))
    design = as_design(given.matrix, role)
    names = design.names if given.names is None else tuple(map(str, given.names))
    if len(names) != len(design.names) or (given.subjects is not None and len(given.subjects) != len(design)):
        raise InputError(f"{role} has shape {design.matrix.shape}, which its names or subjects do not match.")
    return Features(design.matrix, names, given.subjects, given.id)


def as_design(matrix: Any, role: str = "X") -> Design:
    """Check a table, array or sparse matrix of numbers."""
    if isinstance(matrix, Design):
        return matrix
    names = getattr(matrix, "column_names", None) or getattr(matrix, "columns", None)
    try:
        if isinstance(matrix, pd.DataFrame) and names is not None and len(names) and hasattr(matrix, "sparse"):
            matrix = matrix.sparse.to_coo()
        if sparse.issparse(matrix):
            values = sparse.csr_array(matrix, dtype=float, copy=True)
            values.sum_duplicates()
        else:
            values = np.require(matrix, float, ["C", "E"])
    except (TypeError, ValueError) as error:
        raise InputError(f"{role} must hold only numbers ({error}). Encode categories as 0/1 columns.") from None
    if values.ndim != 2 or values.shape[1] > limits.FEATURE_COLUMNS:
        raise InputError(
            f"{role} has shape {values.shape}. Give a row per subject and at most {limits.FEATURE_COLUMNS:,} columns."
        )
    names = _numbered(values.shape[1]) if names is None else tuple(map(str, names))
    broken = ~np.isfinite(values.data if sparse.issparse(values) else values)
    if broken.any():
        columns = np.unique(values.indices[broken] if sparse.issparse(values) else np.nonzero(broken)[1])
        raise InputError(
            f"{role} has NaN or infinite values in the columns {listing(names[c] for c in columns)}. "
            "Fill them in, with 0 where a code is absent."
        )
    return Design(values, names)


def feature_rows(features: Features, role: str, ids: pd.Series | None, subjects: int) -> np.ndarray:
    """The row of `features` for each of the table's subjects, in order of first appearance."""
    if features.subjects is None or ids is None:
        if features.matrix.shape[0] != subjects:
            raise InputError(
                f"{role} has {features.matrix.shape[0]:,} rows but the data has {subjects:,} subjects. "
                "Give one row per subject, in the data's order."
            )
        return np.arange(subjects)
    known = pd.Index(_keys(features.subjects))
    if not known.is_unique:
        raise InputError(f"{role} repeats the subjects {listing(known[known.duplicated()])}. Give each one row.")
    rows = known.get_indexer(_keys(ids))
    if (absent := (rows < 0) & ids.notna().to_numpy()).any():
        raise InputError(
            f"{role} has no row for {count(absent.sum(), 'subject')} of column {ids.name!r}: "
            f"{listing(ids[absent])}. Build it with the whole cohort as subjects= (--subjects)."
        )
    return rows


def _keys(ids: Any) -> list[str]:
    """Ids as text, so that 7, 7.0 and '7' are one subject."""
    return [str(int(one) if isinstance(one, float) and one.is_integer() else one) for one in ids]


def _numbered(columns: int) -> tuple[str, ...]:
    return tuple(f"feature_{column}" for column in range(columns))
