"""What every data shape has: subjects, their weights and clusters, and baseline covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from causurv.data import coding
from causurv.data.clock import Clock
from causurv.data.design import Design, Encoder, covariate_frame, encode
from causurv.data.features import as_features, feature_rows
from causurv.data.formulas import Terms, parse_terms
from causurv.data.table import Table
from causurv.errors import InputError, listing


@dataclass(frozen=True)
class Sample:
    """The subjects of an analysis, in its working order.

    `position` ranks them as the user's table did, and `labels` are their ids if `by_id`, and
    otherwise their index labels.
    """

    weights: np.ndarray
    cluster: np.ndarray | None
    position: np.ndarray
    labels: pd.Index
    by_id: bool
    dropped: int
    time_name: str
    time_unit: str | None
    source: Path | None

    def __len__(self) -> int:
        return len(self.weights)

    def in_user_order(self, values: np.ndarray, columns: Any = None) -> pd.DataFrame:
        """A row per subject as the user's table had them."""
        order = np.argsort(self.position)
        return pd.DataFrame(values[order], index=self.labels[order], columns=columns, copy=False)


@dataclass(frozen=True)
class Baseline:
    """Treatment and covariates at the start of follow-up, a row per subject."""

    arm: np.ndarray
    arms: coding.Arms
    frame: pd.DataFrame
    covariates: Design
    encoder: Encoder
    features: Design | None
    treatment_features: Design | None
    known_propensity: np.ndarray | None
    formulas: Mapping[str, Terms]

    def adjustment(self) -> Design:
        """Covariates and features together: what a model uses when it is given no formula."""
        return self.covariates.join(self.features)

    def by_arm(self) -> dict[str, np.ndarray]:
        """Who is in each arm, by a phrase for messages."""
        return {f"with {self.arms.describe(arm)}": self.arm == arm for arm in (0, 1)}

    def rows(self, rows: np.ndarray) -> "Baseline":
        """Reorder the subjects."""
        return replace(
            self,
            arm=self.arm[rows],
            frame=self.frame.iloc[rows].reset_index(drop=True),
            covariates=self.covariates.rows(rows),
            features=None if self.features is None else self.features.rows(rows),
            treatment_features=None if self.treatment_features is None else self.treatment_features.rows(rows),
            known_propensity=None if self.known_propensity is None else self.known_propensity[rows],
        )


@dataclass(frozen=True)
class SharedColumns:
    """The keywords that all data shapes read alike, resolved against the table."""

    id: Any
    time: Any
    weights: Any
    cluster: Any
    clock: Clock

    @classmethod
    def resolve(cls, table: Table, call: Mapping[str, Any], *, needs_id: bool) -> "SharedColumns":
        """Find the columns that the call names."""
        return cls(
            table.resolve(call["id"], "id") if needs_id else table.optional(call["id"], "id"),
            table.resolve(call["time"], "time"),
            table.optional(call["weights"], "weights"),
            table.optional(call["cluster"], "cluster"),
            Clock(table.optional(call["entry"], "entry"), call["time_unit"], call["date_format"]),
        )

    @property
    def used(self) -> list[Any]:
        """The columns that must be complete."""
        return [self.id, self.time, self.weights, self.cluster, self.clock.entry]

    def usable(self, table: Table, gaps: pd.DataFrame, missing: str) -> tuple[Table, np.ndarray, int]:
        """Apply `missing`, and leave out subjects of weight zero, who stand for nobody.

        Returns the table, the position of each row's subject in the user's data, and the number dropped.
        """
        position = np.arange(len(gaps))
        if self.id is not None:
            position = pd.factorize(table.frame[self.id], use_na_sentinel=False)[0]
        table, rows, dropped = table.complete(gaps, missing, self.id)
        position = position[rows]
        if self.weights is None:
            return table, position, dropped
        weights = coding.numbers(table.frame[self.weights], "weights", negative=False)
        if not weights.any():
            raise InputError(f"Column {self.weights!r} (weights) is zero in every row. Give positive weights.")
        kept = np.flatnonzero(np.bincount(position, weights)[position])
        return table.take(kept), position[kept], dropped

    def sample(self, subjects: Table, position: np.ndarray, dropped: int) -> Sample:
        """Describe a table that has one row per subject."""
        frame, cluster = subjects.frame, None
        weights = np.ones(len(frame)) if self.weights is None else coding.numbers(frame[self.weights], "weights")
        if self.cluster is not None:
            cluster, found = coding.levels(frame[self.cluster])
            if len(found) < 2:
                raise InputError(f"Column {self.cluster!r} (cluster) has one value. Leave out cluster=.")
        labels = subjects.labels if self.id is None else pd.Index(frame[self.id])
        unit = self.clock.unit_of(frame[self.time])
        return Sample(
            weights, cluster, position, labels, self.id is not None, dropped, str(self.time), unit, subjects.source
        )


class BaselineColumns:
    """The treatment, covariates, formulas and matrices of a call, resolved against the table."""

    def __init__(
        self, table: Table, call: Mapping[str, Any], formulas: Mapping[str, str], roles: Mapping[str, Any]
    ) -> None:
        self.treatment = table.resolve(call["treatment"], "treatment")
        self.treated = call["treated"]
        distinct_roles({**roles, "treatment": self.treatment})
        self.covariates = parse_terms(call["covariates"], table, "covariates")
        self.formulas = {role: parse_terms(text, table, role) for role, text in formulas.items()}
        for role, terms in {"covariates": self.covariates, **self.formulas}.items():
            baseline_only = role in ("covariates", "treatment_model")
            terms.refuse({**roles, "treatment": self.treatment if baseline_only else None}, role)
        self.used = [self.treatment, *(c for t in (self.covariates, *self.formulas.values()) for c in t.columns)]

        ids = None if roles.get("id") is None else table.frame[roles["id"]].drop_duplicates()
        subjects = len(table.frame) if ids is None else len(ids)
        self.matrices: dict[str, tuple[Design, np.ndarray]] = {}
        for role in ("features", "treatment_features"):
            if (features := as_features(call.get(role), role)) is not None:
                column = None if features.id is None else table.find(features.id)
                keys = ids if ids is not None or column is None else table.frame[column]
                rows = feature_rows(features, role, keys, subjects)
                self.matrices[role] = Design(features.matrix, features.names), rows
        self.known = _known_propensity(call["treatment_model"], table, subjects, roles.get("id"))

    def read(self, subjects: Table, position: np.ndarray) -> Baseline:
        """Code a table with one row per subject; `position` is each one's place in the user's table."""
        arm, arms = coding.arms(subjects.frame[self.treatment], self.treated)
        frame = covariate_frame(subjects, [self.covariates, *self.formulas.values()], skip=[self.treatment])
        design, encoder = encode(self.covariates, frame)
        wide = {role: matrix.rows(rows[position]) for role, (matrix, rows) in self.matrices.items()}
        known = None if self.known is None else self.known[position]
        features, extra = wide.get("features"), wide.get("treatment_features")
        return Baseline(arm, arms, frame, design, encoder, features, extra, known, self.formulas)


def distinct_roles(roles: Mapping[str, Any]) -> None:
    """Refuse one column in two roles."""
    seen: dict[Any, str] = {}
    for role, column in roles.items():
        if column is not None and seen.setdefault(column, role) != role:
            raise InputError(f"Column {column!r} is given as both {seen[column]} and {role}. Name two columns.")


def refuse_subjects(ids: pd.Series, offending: np.ndarray, complaint: str) -> None:
    """Name the subjects of the `offending` rows, if there are any."""
    if offending.any():
        first, *others = ids[offending].unique()
        also = f" The same holds for {listing(others, 4)}." if others else ""
        raise InputError(f"Subject {listing([first])} (column {ids.name!r}) {complaint}{also}")


def constant_within(table: Table, id: Any, subject: np.ndarray, columns: list[Any]) -> None:
    """Refuse columns that change between a subject's rows, which must be adjacent."""
    same_subject = np.append(False, subject[1:] == subject[:-1])
    for name in dict.fromkeys(column for column in columns if column is not None):
        codes = pd.factorize(table.frame[name])[0]
        refuse_subjects(
            table.frame[id],
            same_subject & (codes != np.roll(codes, 1)),
            f"has more than one value in column {name!r}, which must not change within a subject. Give one "
            "value, such as the baseline one, on all its rows.",
        )


def tie_breaker(baseline: Baseline) -> np.ndarray:
    """A number per subject that orders equal outcomes the same way however the table was sorted."""
    key = np.zeros(len(baseline.arm))
    for design in (baseline.covariates, baseline.features):
        if design is not None and design.names:
            matrix = design.matrix
            if sparse.issparse(matrix):
                spread = abs(matrix).max(axis=0).toarray().ravel()
            else:
                matrix = matrix - matrix.min(axis=0)
                spread = matrix.max(axis=0)
            key += matrix @ (np.cos(np.arange(1, len(spread) + 1)) / np.where(spread > 0, spread, 1))
    return key


def _known_propensity(model: Any, table: Table, subjects: int, id: Any) -> np.ndarray | None:
    if model is None or isinstance(model, str) or hasattr(model, "fit"):
        return None
    try:
        known = np.asarray(model, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            "treatment_model must be a formula, a classifier, or an array of known probabilities."
        ) from None
    if known.ndim == 0:
        known = np.full(subjects, known)
    elif known.shape == (len(table.frame),) != (subjects,):
        known = known[~table.frame[id].duplicated().to_numpy()]
    if known.shape != (subjects,) or not ((known > 0) & (known < 1)).all():
        raise InputError(
            f"treatment_model has shape {known.shape}. Known probabilities need one value for each of the "
            f"{subjects:,} subjects, strictly between 0 and 1."
        )
    return known
