"""Each arm against the reference, as a two-arm analysis of their subjects, and all such pairs as one estimator.

The model gives an arm the same effect for everyone, so it does not matter that each pair is another population.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.data.design.matrix import encode
from causurv.data.shapes.cohort import Cohort
from causurv.data.shapes.sample import Baseline, Sample
from causurv.effects.hazards.estimator import Fits, HazardDifference
from causurv.effects.hazards.remarks import Remarks
from causurv.errors import InputError
from causurv.inference.estimate import Scores
from causurv.input_types import Label
from causurv.results.table import row_keys


def members(cohort: Cohort, arm: int) -> np.ndarray:
    """The rows of the reference and of `arm`."""
    return np.flatnonzero(np.isin(cohort.baseline.arm, (0, arm)))


def paired(cohort: Cohort, arm: int) -> Cohort:
    """The cohort that a table of only the reference and `arm` would give."""
    if cohort.baseline.arms.count == 2:
        return cohort
    rows = members(cohort, arm)
    sample, baseline = _sample(cohort.sample, rows), _baseline(cohort.baseline.rows(rows), arm)
    return Cohort(sample, baseline, cohort.time[rows], cohort.cause[rows], cohort.causes)


def _sample(sample: Sample, rows: np.ndarray) -> Sample:
    cluster = None if sample.cluster is None else np.unique(sample.cluster[rows], return_inverse=True)[1]
    if cluster is not None and not cluster.any():
        raise InputError("Both arms lie in one cluster, which gives no standard error. Leave out cluster=.")
    return replace(
        sample,
        weights=sample.weights[rows],
        cluster=cluster,
        position=sample.position[rows],
        labels=sample.labels[rows],
    )


def _baseline(baseline: Baseline, arm: int) -> Baseline:
    """Covariates are encoded anew, since a category may occur only in other arms."""
    frame, known, arms = baseline.frame.copy(deep=False), baseline.known_propensity, baseline.arms
    for column in frame.select_dtypes("category"):
        frame[column] = frame[column].cat.remove_unused_categories()
    covariates, encoder = encode(baseline.encoder.terms, frame)
    if known is not None:
        known = known[:, arm] / (known[:, arm] + known[:, 0])
    return replace(
        baseline,
        arm=np.minimum(baseline.arm, 1),
        arms=Arms(arms.column, (arms.labels[0], arms.labels[arm])),
        frame=frame,
        covariates=covariates,
        encoder=encoder,
        known_propensity=known,
    )


@dataclass(frozen=True)
class Pairs:
    """The pairs' estimators as one function of everyone's weights, with a value for each cause and then arm.

    A subject of the reference has deviations in every pair, and a resample draws it for all or none.
    That makes the covariance joint.
    """

    estimators: Sequence[HazardDifference]
    rows: Sequence[np.ndarray]
    causes: tuple[Label, ...]
    remarks: Remarks

    @property
    def is_heavy(self) -> bool:
        """Whether threads help."""
        return any(estimator.is_heavy for estimator in self.estimators)

    def keys(self) -> pd.DataFrame:
        """A row for each value. A pair with no events of a cause has none for it."""
        causes, pairs = zip(*self._layout())
        keys = row_keys(causes, None, ("difference",))
        if len(self.estimators) > 1:
            keys.insert(2, "arm", [self.estimators[pair].cohort.baseline.arms.labels[1] for pair in pairs])
        return keys

    def columns(self, pair: int) -> np.ndarray:
        """Where a pair's values are."""
        return np.flatnonzero([owner == pair for _, owner in self._layout()])

    def solve(
        self, weights: np.ndarray, methods: Sequence[str], repeat: int, with_deviations: bool
    ) -> tuple[dict[str, Scores], list[Fits]]:
        """Each method's scores, and each pair's fits."""
        scores, fits = [], []
        for pair, (estimator, rows) in enumerate(zip(self.estimators, self.rows)):
            with self.remarks.about(pair, keep=with_deviations):  # What a resample warns of is not reported.
                found, fitted = estimator.solve(weights[rows], methods, repeat, with_deviations)
            scores.append(found)
            fits.append(fitted)
        return {method: self._joined([one[method] for one in scores], len(weights)) for method in methods}, fits

    def _layout(self) -> list[tuple[Label, int]]:
        own = [estimator.cohort.causes for estimator in self.estimators]
        return [(cause, pair) for cause in self.causes for pair, causes in enumerate(own) if cause in causes]

    def _joined(self, parts: Sequence[Scores], subjects: int) -> Scores:
        if len(parts) == 1:
            return parts[0]
        values = np.empty(len(self._layout()))
        for pair, part in enumerate(parts):
            values[self.columns(pair)] = part.values
        if any(part.deviations is None for part in parts):
            return Scores(values, None)
        deviations = np.zeros((subjects, len(values)))
        for pair, part in enumerate(parts):
            deviations[np.ix_(self.rows[pair], self.columns(pair))] = part.deviations
        return Scores(values, deviations)
