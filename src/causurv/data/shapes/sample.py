"""What every data shape has: subjects, their weights and clusters, and baseline covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from causurv.data.columns import coding
from causurv.data.columns.pairing import Roster, index_of
from causurv.data.design.encoding import Encoder
from causurv.data.design.matrix import Design
from causurv.data.formulas.terms import Terms
from causurv.input_types import Column, Label


@dataclass(frozen=True)
class Sample:
    """The subjects of an analysis, in its working order.

    `position` is each one's place in the user's table. `labels` are their ids if `by_id`, and otherwise their index
    labels. `dropped` counts those left out for missing values. `source` and `feature_files` are the files read.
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
    feature_files: tuple[Path, ...] = ()
    roster: Roster | None = None
    gaps: Mapping[Column, int] | None = None  # How many of the dropped subjects lacked each column.

    def __len__(self) -> int:
        return len(self.weights)

    def in_user_order(self, values: np.ndarray, columns: Sequence[Label] | pd.Index | None = None) -> pd.DataFrame:
        """A row per subject as the user's table had them."""
        order = np.argsort(self.position)
        return pd.DataFrame(values[order], index=self.labels[order], columns=columns, copy=False)

    def paired(self, given: Sequence[Label] | np.ndarray | pd.Series, role: str) -> pd.Series:
        """Values that were given for the subjects, in working order."""
        values, index = pd.Series(given), index_of(given)
        rank = np.argsort(np.argsort(self.position))
        roster, wanted = self.roster, self.position
        if index is None and len(values) == len(self):
            return values.iloc[rank].reset_index(drop=True)
        if roster is None:  # Results stored by earlier versions know only the subjects that they kept.
            labels = self.labels[np.argsort(self.position)]
            roster, wanted = Roster(labels, np.arange(len(self)), labels if self.by_id else None), rank
        return values.iloc[roster.rows(index, pd.factorize(values)[0], wanted, role)].reset_index(drop=True)


@dataclass(frozen=True)
class Baseline:
    """Treatment and covariates at time 0, a row per subject. `encoder` turns the columns `frame` into `covariates`."""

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
        return {f"with {self.arms.describe(arm)}": self.arm == arm for arm in range(self.arms.count)}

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


def tie_breaker(baseline: Baseline) -> np.ndarray:
    """A number per subject that orders equal outcomes the same way however the table was sorted."""
    key = np.zeros(len(baseline.arm))
    for design in (baseline.covariates, baseline.features):
        if design is not None and design.names:
            low, high = design.ranges()
            origin, spread = (None, np.maximum(high, -low)) if design.is_sparse else (low, high - low)
            key += design.times(np.cos(np.arange(1, len(low) + 1)) / np.where(spread > 0, spread, 1), origin)
    return key
