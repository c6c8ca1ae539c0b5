"""The subjects as imputation sees them: coded, and in an order that does not depend on the table's."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data import coding
from causurv.data.cohort import read_cohort
from causurv.data.design import Design
from causurv.data.pairing import Roster
from causurv.data.recurrent import read_history
from causurv.data.sample import Baseline, Sample, tie_breaker
from causurv.data.table import Table
from causurv.errors import InputError, collect, count, noting
from causurv.imputation import predictors
from causurv.imputation.covariates import covariate_columns, fixed_columns
from causurv.options import Request
from causurv.protocols import Column


@dataclass(frozen=True)
class Covariate:
    """A value for each subject, NaN if unknown, and a row of the user's table that holds it, or -1.

    A category's values are its codes, and `levels` their number; a number has no levels.
    """

    name: Column
    values: np.ndarray
    rows: np.ndarray
    levels: int

    @property
    def known(self) -> np.ndarray:
        """Who has a value."""
        return self.rows >= 0

    def take(self, order: np.ndarray) -> "Covariate":
        """Reorder the subjects."""
        return replace(self, values=self.values[order], rows=self.rows[order])


@dataclass(frozen=True)
class Subjects:
    """Subjects sorted by arm. `of_row` is the subject of each row of the user's table, or -1 if it is left out.

    `blank` has the rows to fill in each incomplete column, and `outcomes` the predictors made from follow-up.
    """

    arm: np.ndarray
    arms: coding.Arms
    weights: np.ndarray
    cluster: np.ndarray | None
    cluster_is_covariate: bool
    outcomes: np.ndarray
    features: Design
    covariates: tuple[Covariate, ...]
    of_row: np.ndarray
    blank: dict[Column, np.ndarray]


def incomplete_subjects(request: Request) -> Subjects | None:
    """Read the call's data, unless no covariate has a gap."""
    table = Table.of(request.data)
    names, fixed = covariate_columns(table, request), fixed_columns(table, request)
    frame = table.only(names).frame
    if not frame.isna().to_numpy().any():
        return None
    long = request.function == "mean_count"
    with collect(), noting():  # The analysis of each completed table says these things.
        sample, baseline, outcomes = _follow_up(request, long)
        place = np.full(len(frame), -1)
        place[sample.position] = np.arange(len(sample))
        of_row = place[Roster.of(table, fixed.get("id"), long=long).subject]
        blank = {name: np.flatnonzero(frame[name].isna().to_numpy() & (of_row >= 0)) for name in names}
        if not any(map(len, blank.values())):
            return None
        covariates = [_covariate(frame[name], of_row, len(sample), names[name]) for name in names]
    for covariate in covariates:
        _refuse_unobserved(covariate, baseline)
    features = Design.empty(len(sample)).join(baseline.features).join(baseline.treatment_features)
    order = _order(sample, replace(baseline, features=features), outcomes, covariates)
    cluster = None if sample.cluster is None else pd.factorize(sample.cluster[order])[0]
    return Subjects(
        arm=baseline.arm[order],
        arms=baseline.arms,
        weights=sample.weights[order] / sample.weights[order].mean(),
        cluster=cluster,
        cluster_is_covariate=cluster is not None and any(_is_cluster(one.take(order), cluster) for one in covariates),
        outcomes=outcomes[order],
        features=features.rows(order),
        covariates=tuple(one.take(order) for one in covariates),
        of_row=np.where(of_row >= 0, np.argsort(order)[of_row], -1),
        blank={name: rows for name, rows in blank.items() if len(rows)},
    )


def _follow_up(request: Request, long: bool) -> tuple[Sample, Baseline, np.ndarray]:
    """Read all but the covariates, which refuses any gap there."""
    bare = replace(request.adjustment, covariates=(), formulas={})
    if not long:
        cohort = read_cohort(request.data, request.columns, bare, request.horizon)
        return cohort.sample, cohort.baseline, predictors.of_causes(cohort)
    history, baseline = read_history(request.data, request.columns, bare, request.horizon)
    assert baseline is not None
    return history.sample, baseline, predictors.of_counts(history, baseline.arm)


def _covariate(column: pd.Series, of_row: np.ndarray, subjects: int, categorical: bool) -> Covariate:
    filled = np.flatnonzero(column.notna().to_numpy() & (of_row >= 0))
    rows, values = np.full(subjects, -1), np.full(subjects, np.nan)
    rows[of_row[filled]] = filled
    known = rows >= 0
    if not known.any():
        raise InputError(f"Column {column.name!r} (covariate) is missing for every subject. Leave it out.")
    coded = coding.covariate(column.iloc[rows[known]], categorical=categorical)
    if isinstance(coded, pd.Categorical):
        values[known] = coded.codes
        return Covariate(column.name, values, rows, len(coded.categories))
    distinct, codes = np.unique(coded, return_inverse=True)
    has_levels = categorical or len(distinct) <= 2
    values[known] = codes if has_levels else coded
    return Covariate(column.name, values, rows, len(distinct) if has_levels else 0)


def _refuse_unobserved(covariate: Covariate, baseline: Baseline) -> None:
    for phrase, members in baseline.by_arm().items():
        if not covariate.known[members].any():
            raise InputError(
                f"Column {covariate.name!r} (covariate) is missing for all {count(members.sum(), 'subject')} "
                f"{phrase}. Nothing shows how it differs between the arms, so it cannot be imputed or adjusted "
                "for. Leave it out, or find its values."
            )


def _is_cluster(covariate: Covariate, cluster: np.ndarray) -> bool:
    return covariate.levels == cluster.max() + 1 and np.array_equal(pd.factorize(covariate.values)[0], cluster)


def _order(sample: Sample, baseline: Baseline, outcomes: np.ndarray, covariates: list[Covariate]) -> np.ndarray:
    """Sort by all that is known, so that only subjects who could change places are left tied."""
    keys = [baseline.arm, *outcomes.T, *(one.values for one in covariates), sample.weights]
    keys += [one for one in (sample.cluster, tie_breaker(baseline).round(9)) if one is not None]
    if baseline.known_propensity is not None:
        keys += list(baseline.known_propensity.reshape(len(sample), -1).T)
    if sample.by_id:
        keys.append(coding.levels(pd.Series(sample.labels))[0])
    return np.lexsort(keys[::-1])
