"""Reading the columns that every data shape has into a `Sample` and a `Baseline`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from causurv.counts import Count, joined
from causurv.data.columns import coding, sentinels
from causurv.data.columns.clock import Clock
from causurv.data.columns.known_propensities import known_propensity
from causurv.data.columns.pairing import Roster
from causurv.data.design.encoding import covariate_frame, encode
from causurv.data.design.features import files_of, paired_features
from causurv.data.formulas.terms import parse_terms
from causurv.data.ordering import runs
from causurv.data.shapes.sample import Baseline, Sample
from causurv.data.table import CauseColumns, Table
from causurv.errors import InputError, listing
from causurv.input_types import Column
from causurv.options import Adjustment, Columns
from causurv.remarks import note, warn


@dataclass(frozen=True)
class Dropped:
    """How many subjects were left out for missing values, and how many of them lacked each column."""

    subjects: int
    by_column: Mapping[Column, int]


@dataclass(frozen=True)
class SharedColumns:
    """The keywords that all data shapes read alike, resolved against the table."""

    id: Column
    time: Column
    weights: Column
    cluster: Column
    clock: Clock
    roster: Roster
    feature_files: tuple[Path, ...]

    @classmethod
    def resolve(
        cls, table: Table, columns: Columns, adjustment: Adjustment | None, *, needs_id: bool
    ) -> "SharedColumns":
        """Find the columns that the call names."""
        id = table.resolve(columns.id, "id") if needs_id else table.optional(columns.id, "id")
        return cls(
            id,
            table.resolve(columns.time, "time"),
            table.optional(columns.weights, "weights"),
            table.optional(columns.cluster, "cluster"),
            Clock(table.optional(columns.entry, "entry"), columns.time_unit, columns.date_format),
            Roster.of(table, id, long=needs_id),
            () if adjustment is None else (*files_of(adjustment.features), *files_of(adjustment.treatment_features)),
        )

    @property
    def used(self) -> list[Column]:
        """The columns that must be complete."""
        return [self.id, self.time, self.weights, self.cluster, self.clock.entry]

    def weighted(self, table: Table) -> tuple[Table, np.ndarray]:
        """Leave out the subjects of weight zero, who stand for nobody, before anything else of theirs is read.

        Returns the table, and the position of each row's subject in the user's data.
        """
        position = self.roster.subject
        if self.weights is None:
            return table, position
        weights = coding.numbers(table.only([self.weights]).frame[self.weights], "weights", negative=False)
        if not weights.any():
            raise InputError(f"Column {self.weights!r} (weights) is zero in every row. Give positive weights.")
        kept = np.flatnonzero(np.bincount(position, weights != 0)[position])
        return (table, position) if len(kept) == len(position) else (table.take(kept), position[kept])

    def complete(
        self,
        table: Table,
        position: np.ndarray,
        gaps: pd.DataFrame,
        missing: str,
        advice: Mapping[Column, str],
        covariates: Sequence[Column] = (),
    ) -> tuple[Table, np.ndarray, Dropped]:
        """Refuse or drop the subjects with `gaps`, as `missing` says. Returns what is left, and who was dropped.

        `advice` is for the columns whose blanks can mean something, so that dropping them would be a bias.
        `covariates` are the columns that `missing="impute"` would have filled before this.
        """
        incomplete = gaps.to_numpy().any(axis=1)
        if not incomplete.any():
            if missing == "impute":
                note("nothing_imputed", "No covariate is missing at baseline, so nothing was imputed.")
            return table, position, Dropped(0, {})
        where = joined(
            (f"{name!r} (" + Count(n, "row", of=len(gaps)) + ")" for name, n in gaps.sum().items() if n), ", "
        )
        caution = "".join(f"{text} " for name, text in advice.items() if name in gaps and gaps[name].any())
        _check_may_drop(gaps, missing, [name for name in covariates if name not in self.used], str(where), caution)
        dropped, subjects = int(incomplete.sum()), len(incomplete)
        if self.id is not None:
            ids = table.frame[self.id]
            affected = ids[incomplete].unique()
            incomplete, dropped, subjects = ids.isin(affected).to_numpy(), len(affected), ids.nunique(dropna=False)
        if incomplete.all():
            raise InputError(
                f"Every subject has a missing value: {where!s}. {caution or 'Leave out the emptiest column.'}".strip()
            )
        warn(
            "subjects_dropped",
            "Dropped "
            + Count(dropped, "subject", of=subjects)
            + " with missing values in "
            + where
            + f". {caution}The estimates describe the remaining subjects; impute the values if those differ from the "
            "rest.",
            columns=[str(name) for name in gaps.columns[gaps.any()]],
            subjects=dropped,
        )
        kept = np.flatnonzero(~incomplete)
        lacking = {name: len(np.unique(position[blank.to_numpy()])) for name, blank in gaps.items() if blank.any()}
        # A result stores these names, which must be plain values.
        lacking = {str(name) if isinstance(name, CauseColumns) else name: number for name, number in lacking.items()}
        return table.take(kept), position[kept], Dropped(dropped, lacking)

    def check_constant(self, table: Table, subject: np.ndarray, columns: Iterable[Column] = ()) -> None:
        """Refuse `columns`, weights, clusters or entry dates that change between a subject's adjacent rows."""
        is_later = ~runs(subject)
        for name in dict.fromkeys([*columns, self.weights, self.cluster, self.clock.entry]):
            if name is not None:
                refuse_subjects(
                    table.frame[self.id],
                    is_later & runs(pd.factorize(table.frame[name])[0]),
                    f"has more than one value in column {name!r}, which must not change within a subject. Give one "
                    "value, such as the baseline one, on all its rows.",
                )

    @property
    def advice(self) -> dict[Column, str]:
        """What to say of blank event times before offering to drop their subjects."""
        return {self.time: f"For those with no event, {self.time!r} must hold the time when they were last seen."}

    def sample(self, subjects: Table, position: np.ndarray, dropped: Dropped) -> Sample:
        """The `Sample` of a table that has one row per subject."""
        frame, cluster = subjects.frame, None
        weights = np.ones(len(frame)) if self.weights is None else coding.numbers(frame[self.weights], "weights")
        sentinels.warn_of_codes(weights, self.weights, "weights")
        if self.cluster is not None:
            cluster, found = coding.levels(frame[self.cluster])
            if len(found) < 2:
                raise InputError(f"Column {self.cluster!r} (cluster) has one value. Leave out cluster=.")
        labels = subjects.labels if self.id is None else pd.Index(frame[self.id])
        unit = self.clock.unit_of(frame[self.time])
        return Sample(
            weights=weights,
            cluster=cluster,
            position=position,
            labels=labels,
            by_id=self.id is not None,
            dropped=dropped.subjects,
            gaps=dropped.by_column,
            time_name=str(self.time),
            time_unit=unit,
            source=subjects.source,
            feature_files=self.feature_files,
            roster=self.roster,
        )


class BaselineColumns:
    """The treatment, covariates, formulas and matrices of a call, resolved against the table."""

    def __init__(self, table: Table, adjustment: Adjustment, roles: Mapping[str, Column]) -> None:
        self.treatment = table.resolve(adjustment.treatment, "treatment")
        distinct_roles({**roles, "treatment": self.treatment})
        given = {"covariates": adjustment.covariates, **adjustment.formulas}
        self.formulas = {
            role: replace(parse_terms(one, table, role), unpenalised=role in adjustment.unpenalised)
            for role, one in given.items()
        }
        self.covariates = self.formulas.pop("covariates")
        for role, terms in {"covariates": self.covariates, **self.formulas}.items():
            baseline_only = role in ("covariates", "treatment_model")
            terms.refuse({**roles, "treatment": self.treatment if baseline_only else None}, role)
        self.used = [self.treatment, *self.covariates.columns]
        for terms in self.formulas.values():
            self.used += terms.columns
        self.imputable = [name for name in self.used if name != self.treatment]
        self.table, self.adjustment = table, adjustment

    def read(self, subjects: Table, roster: Roster, position: np.ndarray) -> Baseline:
        """Code a table with one row per subject; `position` is each one's place in the user's table."""
        named = subjects.value_labels.get(self.treatment, {})
        arm, arms = coding.arms(
            subjects.frame[self.treatment], self.adjustment.treated, self.adjustment.reference, named
        )
        frame = covariate_frame(
            subjects, [self.covariates, *self.formulas.values()], skip=[self.treatment], narrow=True
        )
        design, encoder = encode(self.covariates, frame)
        features = paired_features(self.adjustment.features, "features", self.table, roster, position)
        extra = paired_features(self.adjustment.treatment_features, "treatment_features", self.table, roster, position)
        known = known_propensity(self.adjustment.known_propensities, arms, named, self.table, roster, position)
        return Baseline(arm, arms, frame, design, encoder, features, extra, known, self.formulas)


def distinct_roles(roles: Mapping[str, Column]) -> None:
    """Refuse one column in two roles."""
    seen: dict[Column, str] = {}
    for role, column in roles.items():
        if column is not None and seen.setdefault(column, role) != role:
            raise InputError(f"Column {column!r} is given as both {seen[column]} and {role}. Name two columns.")


def refuse_subjects(ids: pd.Series, offending: np.ndarray, complaint: str) -> None:
    """Name the subjects of the `offending` rows, if there are any."""
    if offending.any():
        first, *others = ids[offending].unique()
        also = f" The same holds for {listing(others, 4)}." if others else ""
        raise InputError(f"Subject {listing([first])} (column {ids.name!r}) {complaint}{also}")


def _check_may_drop(gaps: pd.DataFrame, missing: str, imputable: Sequence[Column], where: str, caution: str) -> None:
    """Refuse missing values, with the remedy that fits, unless their subjects are to be dropped."""
    if missing == "impute":
        raise InputError(
            f"Missing values in {where}. {caution}missing='impute' fills in baseline covariates only, never "
            "times, events, treatment, weights, ids or clusters. Fill those in, or remove those subjects from "
            "the data."
        )
    if empty := [name for name in imputable if name in gaps and gaps[name].all()]:
        raise InputError(
            f"Missing values in {where}. Column {empty[0]!r} is empty in every row, so there is nothing to impute "
            "from. Leave it out of the call, or check the export."
        )
    if missing == "raise" and all(name in imputable for name in gaps.columns[gaps.any()]):
        raise InputError(
            f"Missing values in {where}. {caution}Impute them with missing='impute' (--missing impute), or leave "
            "those subjects out with missing='drop' (--missing drop), which can bias the estimates."
        )
    if missing == "raise":
        remedy = f"{caution}Dropping such subjects biases the estimates. If the values are unknown, fill"
        raise InputError(
            f"Missing values in {where}. {remedy if caution else 'Fill'} them in, or leave those subjects out "
            "with missing='drop' (--missing drop)."
        )
