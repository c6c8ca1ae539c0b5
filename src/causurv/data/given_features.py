"""Whatever is given as `features=`, paired with the subjects and the columns of a fit."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from causurv.data import sentinels
from causurv.data.design import Design
from causurv.data.features import Features, finite_design, numbered, numeric_design
from causurv.data.pairing import Roster, index_of
from causurv.data.table import Table, fold
from causurv.errors import InputError, listing
from causurv.protocols import Column, FeatureInput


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
    design = numeric_design(given.matrix, role)
    names = design.names if given.names is None else tuple(map(str, given.names))
    if len(names) != len(design.names) or (given.subjects is not None and len(given.subjects) != len(design)):
        raise InputError(f"{role} has shape {design.matrix.shape}, which its names or subjects do not match.")
    if given.subjects is None:
        with np.errstate(all="ignore"):
            marks = design.matrix @ np.random.default_rng(0).uniform(1, 2, len(names))
        rows = roster.rows(index_of(given.matrix), marks, wanted, role, table)
    else:
        rows = roster.rows_by_id(given.subjects, given.id, wanted, role, table)
    design = finite_design(Design(design.matrix[rows], names), role)
    sentinels.review_matrix(design.matrix, names, role)
    return design


def in_fitted_order(design: Design, fitted: tuple[str, ...]) -> Design:
    """Pair new features' columns with a fit's by name, if both have names."""
    if design.names in (fitted, numbered(len(design.names))) or fitted == numbered(len(fitted)):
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
