"""`features=`: a wide matrix of covariates, how it is built from codes and stored, and its pairing with subjects."""

import io
import os
import zipfile
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from causurv.counts import Count
from causurv.data import limits
from causurv.data.columns import coding, sentinels
from causurv.data.columns.pairing import Roster, index_of, keys
from causurv.data.design.matrix import Design
from causurv.data.table import Table, fold
from causurv.errors import InputError, count, listing
from causurv.input_types import Column, Data, FeatureInput, Label, Matrix
from causurv.remarks import warn
from causurv.runtime.output import PathLike, write_atomically
from causurv.runtime.signatures import checked_keywords

_FORMAT_VERSION = 1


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

    matrix: Matrix | pd.DataFrame
    names: Sequence[str] | None
    subjects: Collection[Label] | None = None
    id: str | None = None
    _sources: tuple[Path, ...] = field(default=(), repr=False, kw_only=True)

    def save(self, path: PathLike) -> None:
        """Write a NumPy archive that `Features.load`, `features=` and `--features` open.

        An existing file is replaced only if it is such an archive.
        """
        target = Path(path).expanduser()
        if target.is_file() and target.stat().st_size and not _is_archive(target):
            raise InputError(f"Will not write {str(path)!r}: that file does not hold features. Choose another name.")
        matrix, buffer = sparse.csr_array(self.matrix), io.BytesIO()
        np.savez_compressed(
            buffer,
            causurv_features_version=_FORMAT_VERSION,
            format="csr",
            shape=matrix.shape,
            data=matrix.data,
            indices=matrix.indices,
            indptr=matrix.indptr,
            names=np.array(self.names, dtype=str),
            subjects=np.array([] if self.subjects is None else list(keys(self.subjects)), dtype=str),
            id=self.id or "",
        )
        write_atomically(path, buffer.getvalue())

    @classmethod
    def load(cls, path: PathLike) -> "Features":
        """Open an archive written by `save` or by `scipy.sparse.save_npz`."""
        file = Path(path).expanduser().absolute()
        try:
            matrix = sparse.csr_array(sparse.load_npz(file))
            matrix.check_format()
            with np.load(file, allow_pickle=False) as stored:
                if "causurv_features_version" not in stored:
                    return cls(matrix, _default_names(matrix.shape[1]), _sources=(file,))
                version = int(stored["causurv_features_version"])
                names, subjects, column = (stored[key].tolist() for key in ("names", "subjects", "id"))
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"Cannot read features from {str(path)!r} ({error}). Write the file with 'causurv codes' "
                "or scipy.sparse.save_npz."
            ) from None
        if version > _FORMAT_VERSION:
            raise InputError(f"{str(path)!r} was written by a newer causurv. Upgrade to open it.")
        return cls(matrix, tuple(names), subjects or None, column or None, _sources=(file,))


@checked_keywords
def code_matrix(
    data: Data, *, id: str, code: str, subjects: Iterable[Label] | None = None, min_subjects: int = 10
) -> Features:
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
    id, code = cast(str, table.resolve(id, "id")), cast(str, table.resolve(code, "code"))
    frame = table.only([id, code]).frame.dropna(subset=[code])
    if frame[id].isna().any():
        raise InputError(f"Column {id!r} (id) is missing in {count(frame[id].isna().sum(), 'row')}. Fill it in.")
    holder, holders = coding.levels(frame[id])
    everyone = holders if subjects is None else list(dict.fromkeys(pd.Series(subjects).tolist()))
    row = keys(everyone).get_indexer(keys(holders))[holder]
    if (row < 0).all():
        raise InputError(
            f"No id in column {id!r}, such as {listing(holders, 3)}, is among the subjects, such as "
            f"{listing(everyone, 3)}. Write the ids the same way in both."
        )
    if (row < 0).any():
        warn(
            "codes_without_subject",
            "Ignored " + Count((row < 0).sum(), "row") + f" of codes whose {id!r} is not among the subjects.",
            column=id,
            rows=(row < 0).sum(),
        )
    column, codes = coding.levels(frame[code])
    held = sparse.csr_array(
        (np.ones((row >= 0).sum()), (row[row >= 0], column[row >= 0])), shape=(len(everyone), len(codes))
    ).sign()
    common = np.flatnonzero(held.sum(axis=0) >= min_subjects)
    if len(common) == 0:
        raise InputError(f"No code in column {code!r} is held by {min_subjects} subjects. Lower min_subjects.")
    names, sources = tuple(str(codes[place]) for place in common), () if table.source is None else (table.source,)
    return Features(held[:, common], names, everyone, str(id), _sources=sources)


def as_design(matrix: object, role: str = "X") -> Design:
    """Check a table, array or sparse matrix of numbers."""
    return matrix if isinstance(matrix, Design) else _finite(_numeric(matrix, role), role)


def files_of(given: object) -> tuple[Path, ...]:
    """The files behind anything that `features=` accepts."""
    if isinstance(given, str | os.PathLike):
        return (Path(given).expanduser().absolute(),)
    if isinstance(given, pd.DataFrame) and (source := given.attrs.get("causurv_source")):
        return (Path(source),)
    return given._sources if isinstance(given, Features) else ()


def paired_features(
    given: FeatureInput | None, role: str, table: Table, roster: Roster, wanted: np.ndarray
) -> Design | None:
    """Check anything that `features=` accepts, and take the rows of the `wanted` subjects."""
    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        given = Features.load(given)
    if not isinstance(given, Features):
        given = _from_table(given, None if roster.ids is None else roster.ids.name)
    design = _numeric(given.matrix, role)
    names = design.names if given.names is None else tuple(map(str, given.names))
    if len(names) != len(design.names) or (given.subjects is not None and len(given.subjects) != len(design)):
        raise InputError(f"{role} has shape {design.matrix.shape}, which its names or subjects do not match.")
    if given.subjects is None:
        with np.errstate(all="ignore"):  # A random projection tells unequal rows apart.
            fingerprints = design.matrix @ np.random.default_rng(0).uniform(1, 2, len(names))
        rows = roster.rows(index_of(given.matrix), fingerprints, wanted, role, table)
    else:
        rows = roster.rows_by_id(given.subjects, given.id, wanted, role, table)
    design = _finite(Design(design.matrix[rows], names), role)
    sentinels.warn_of_codes_in_matrix(design.matrix, names, role)
    return design


def in_fitted_order(design: Design, fitted: tuple[str, ...]) -> Design:
    """Pair new features' columns with a fit's by name, if both have names."""
    if design.names in (fitted, _default_names(len(design.names))) or fitted == _default_names(len(fitted)):
        return design
    places = {name: place for place, name in enumerate(design.names)}
    if absent := [name for name in fitted if name not in places]:
        raise InputError(f"features lacks the columns {listing(absent)}. Give features= with the fit's columns.")
    if len(places) < len(design.names) or len(set(fitted)) < len(fitted):
        raise InputError("features repeats column names. Give its columns in the order that the fit had.")
    return design.columns(places[name] for name in fitted)


def _from_table(given: FeatureInput, id: Column) -> Features:
    """A column named like the call's `id` holds the subjects, and is no feature."""
    columns: Iterable[Column] = getattr(given, "column_names", ()) or getattr(given, "columns", ())
    if id is None or not any(fold(column) == fold(id) for column in columns):
        return Features(given, None)
    table = Table.of(given)
    column = table.resolve(id, "id")
    return Features(table.frame.drop(columns=column).set_axis(pd.Index(table.frame[column], name=id)), None)


def _numeric(matrix: object, role: str) -> Design:
    """Like `as_design`, but cells may still be missing."""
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
    return Design(values, _default_names(values.shape[1]) if names is None else tuple(map(str, names)))


def _finite(design: Design, role: str) -> Design:
    """Refuse missing and infinite cells."""
    values, names = design.matrix, design.names
    broken = ~np.isfinite(values.data if sparse.issparse(values) else values)
    if broken.any():
        columns = np.unique(values.indices[broken] if sparse.issparse(values) else np.nonzero(broken)[1])
        raise InputError(
            f"{role} has NaN or infinite values in the columns {listing(names[c] for c in columns)}. "
            "Fill them in, with 0 where a code is absent."
        )
    return design


def _is_archive(file: Path) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def _default_names(columns: int) -> tuple[str, ...]:
    return tuple(f"feature_{column}" for column in range(columns))
