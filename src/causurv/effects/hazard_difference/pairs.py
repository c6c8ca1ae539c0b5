"""Each arm against the reference as a two-arm analysis of their subjects, and those analyses together.

The model gives an arm the same effect for everyone, so it does not matter that each pair is another population.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.data.design.encoding import encode
from causurv.data.shapes.cohort import Cohort
from causurv.data.shapes.sample import Baseline, Sample
from causurv.display.plots import Groups
from causurv.effects.hazard_difference import checks
from causurv.effects.hazard_difference.estimator import HazardDifferenceEstimator, HazardDifferenceFits, assemble
from causurv.errors import InputError
from causurv.inference.estimate import Estimate, Scores
from causurv.input_types import Label
from causurv.options import Request
from causurv.remarks import Remark, collect, note_again, noting, warn_again
from causurv.results.diagnostics import Diagnostics
from causurv.results.table import arm_places, row_keys
from causurv.results.weighting import Weighting


class PairRemarks:
    """Holds back each pair's warnings and notes, to raise them later under the pair's name.

    With two arms they pass straight through. Each pair starts with the `general` warnings, those about the data,
    because a later step may withdraw one.
    """

    def __init__(self, arms: Arms, general: Sequence[Remark]) -> None:
        self._arms, self._general = arms, general
        self._warnings = [list(general) for _ in arms.labels[1:]]
        self._notes: list[list[Remark]] = [[] for _ in arms.labels[1:]]
        if arms.count == 2:
            for message in general:
                warn_again(message)

    @contextmanager
    def about(self, pair: int, *, keep: bool = True) -> Iterator[None]:
        """File the enclosed work's warnings and notes under `pair`, if `keep`. Errors name the pair."""
        if self._arms.count == 2:
            yield
            return
        try:
            with collect() as warnings, noting() as notes:
                warnings.extend(self._warnings[pair])
                notes.extend(self._notes[pair])
                yield
        except InputError as error:
            raise InputError(f"{self._naming(pair)}: {error}") from None
        if keep:
            self._warnings[pair], self._notes[pair] = warnings, notes

    def release(self) -> None:
        """Raise what was held back. A remark that every pair has is raised once."""
        if self._arms.count == 2:
            return
        labels = self._arms.labels
        for say, by_pair in ((warn_again, self._warnings), (note_again, self._notes)):
            for pair, messages in enumerate(by_pair):
                for message in messages:
                    if not all(message in others for others in by_pair):
                        say(message._framed(f"{self._naming(pair)}: ", pair=(labels[pair + 1], labels[0])))
                    elif message in self._general:
                        say(message)
                    else:
                        say(message._framed(f"For each arm against {self._arms.describe(0)}: "))

    def _naming(self, pair: int) -> str:
        return f"For {self._arms.describe(pair + 1)} against {self._arms.describe(0)}"


@dataclass(frozen=True)
class Comparison:
    """The two-arm analysis of one arm against the reference."""

    estimator: HazardDifferenceEstimator
    fits: HazardDifferenceFits
    weighting: Weighting

    @property
    def arms(self) -> Arms:
        """The reference and the other arm."""
        return self.weighting.baseline.arms

    def diagnostics(self) -> Diagnostics:
        """The tables of this pair's subjects."""
        cohort, magnitudes = self.estimator.cohort, self.fits.magnitudes
        found = self.weighting.diagnostics(cohort.sample, cohort.time[-1:])
        if not magnitudes:
            return found
        rows = [("treatment", float(magnitudes["treatment"]))]
        if self.estimator.is_additive:
            rows += [(f"outcome, {cause}", size) for cause, size in zip(cohort.causes, magnitudes["outcome"])]
        return found.plus(magnitudes=pd.DataFrame(rows, columns=["model", "magnitude"]))


@dataclass(frozen=True)
class PairwiseEstimator:
    """The pairs' estimators as one function of everyone's weights, with a value for each cause and then arm.

    A subject of the reference has deviations in every pair, and a resample draws it for all or none.
    That makes the covariance joint.
    """

    estimators: Sequence[HazardDifferenceEstimator]
    rows: Sequence[np.ndarray]
    causes: tuple[Label, ...]
    remarks: PairRemarks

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

    def solve(
        self, weights: np.ndarray, methods: Sequence[str], repeat: int, with_deviations: bool
    ) -> tuple[dict[str, Scores], list[HazardDifferenceFits]]:
        """Each method's scores, and each pair's fits."""
        scores, fits = [], []
        for pair, (estimator, rows) in enumerate(zip(self.estimators, self.rows)):
            with self.remarks.about(pair, keep=with_deviations):  # What a resample warns of is not reported.
                found, fitted = estimator.solve(weights[rows], methods, repeat, with_deviations)
            scores.append(found)
            fits.append(fitted)
        return {method: self._joined([one[method] for one in scores], len(weights)) for method in methods}, fits

    def review(self, fits: Sequence[HazardDifferenceFits], main: Estimate, request: Request) -> list[Comparison]:
        """Say what is doubtful in each pair, given the `main` method's estimate."""
        comparisons = []
        for pair, (estimator, own) in enumerate(zip(self.estimators, fits)):
            cohort, columns = estimator.cohort, self._columns(pair)
            with self.remarks.about(pair):
                weighting = checks.review_weights(estimator, own, request.models.trim, request.methods)
                checks.review_events(cohort, own.weights(cohort, request.methods[0]))
                checks.review_ties(cohort, main.values[columns], main.std_error[columns])
            comparisons.append(Comparison(estimator, own, weighting))
        self.remarks.release()
        return comparisons

    def _columns(self, pair: int) -> np.ndarray:
        return np.flatnonzero([owner == pair for _, owner in self._layout()])

    def _layout(self) -> list[tuple[Label, int]]:
        own = [estimator.cohort.causes for estimator in self.estimators]
        return [(cause, pair) for cause in self.causes for pair, causes in enumerate(own) if cause in causes]

    def _joined(self, parts: Sequence[Scores], subjects: int) -> Scores:
        if len(parts) == 1:
            return parts[0]
        values = np.empty(len(self._layout()))
        for pair, part in enumerate(parts):
            values[self._columns(pair)] = part.values
        if any(part.deviations is None for part in parts):
            return Scores(values, None)
        deviations = np.zeros((subjects, len(values)))
        for pair, part in enumerate(parts):
            deviations[np.ix_(self.rows[pair], self._columns(pair))] = part.deviations
        return Scores(values, deviations)


def assemble_pairs(cohort: Cohort, request: Request, remarks: PairRemarks) -> tuple[PairwiseEstimator, dict[str, str]]:
    """An estimator for each arm against the reference, and each method's kind of variance."""
    methods, variance, estimators = request.methods, request.uncertainty.variance, []
    members = [np.flatnonzero(np.isin(cohort.baseline.arm, (0, arm))) for arm in range(1, cohort.baseline.arms.count)]
    for pair, rows in enumerate(members):
        with remarks.about(pair):
            own = checks.cut_follow_up(_two_arms(cohort, rows, pair + 1), request.horizon)
            estimators.append(assemble(own, request.models, methods, variance == "martingale"))
            variances = checks.check_variance(estimators[pair], methods, variance)
    return PairwiseEstimator(estimators, members, cohort.causes, remarks), variances


def _two_arms(cohort: Cohort, rows: np.ndarray, arm: int) -> Cohort:
    """The cohort that a table of only `rows`, the subjects of the reference and of `arm`, would give."""
    if cohort.baseline.arms.count == 2:
        return cohort
    sample, baseline = _sample(cohort.sample, rows), _baseline(cohort.baseline.rows(rows), arm)
    return Cohort(sample, baseline, cohort.time[rows], cohort.cause[rows], cohort.causes)


def _sample(sample: Sample, rows: np.ndarray) -> Sample:
    cluster = None if sample.cluster is None else np.unique(sample.cluster[rows], return_inverse=True)[1]
    if cluster is not None and not cluster.any():
        raise InputError("Both arms lie in one cluster, which gives no standard error. Leave out cluster=.")
    weights, position, labels = sample.weights[rows], sample.position[rows], sample.labels[rows]
    return replace(sample, weights=weights, cluster=cluster, position=position, labels=labels)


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


def all_arms(comparisons: Sequence[Comparison]) -> Arms:
    """The reference, and then each pair's other arm."""
    first = comparisons[0].arms
    return Arms(first.column, (first.labels[0], *(one.arms.labels[1] for one in comparisons)))


def with_unseen_events(table: pd.DataFrame, each: Sequence[Sequence[Comparison]], level: float) -> pd.DataFrame:
    """The table, with wider intervals where either arm of a pair has no events. `each` is by imputation."""
    table, places = table.copy(), arm_places(table, all_arms(each[0]))
    for place, pairs in enumerate(zip(*each), 1):
        fitted = [(one.estimator.cohort, one.fits) for one in pairs]
        for arm, side in ((0, -1), (1, 1)):
            checks.allow_for_unseen_events(table, table.index[places == place], fitted, arm, side, level)
    return table


def all_models(comparisons: Sequence[Comparison]) -> dict[str, object]:
    """`result.models`. With several pairs, each role holds a dict by arm."""
    own = {one.arms.labels[1]: one.fits.for_users(one.estimator.cohort.causes) for one in comparisons}
    if len(own) == 1:
        return own.popitem()[1]
    roles = dict.fromkeys(role for models in own.values() for role in models)
    return {role: {arm: models[role] for arm, models in own.items() if role in models} for role in roles}


def all_diagnostics(comparisons: Sequence[Comparison]) -> Diagnostics:
    """The pairs' tables one below another, with a column `arm` if there are several."""
    found = [one.diagnostics() for one in comparisons]
    if len(found) == 1:
        return found[0]
    labels, tables = all_arms(comparisons).labels[1:], {}
    for name in dict.fromkeys(name for own in found for name in own):
        by_arm = {label: own[name] for label, own in zip(labels, found) if name in own}
        aligned = _same_covariates(list(by_arm.values())) if name == "balance" else by_arm.values()
        parts = [_of_arm(table, label) for label, table in zip(by_arm, aligned)]
        if name == "exclusions":  # Its first row, the subjects dropped, is about the whole table.
            parts = [parts[0][:1].assign(arm=None), *(part[1:].astype({"arm": object}) for part in parts)]
        tables[name] = pd.concat(parts, ignore_index=True)
    overlap, weights = [own._overlap for own in found], [own._weights for own in found]
    chances = {
        one.arms.labels[1]: Groups(f"Chance of {one.arms.describe(1)} rather than {one.arms.labels[0]}", own.values)
        for one, own in zip(comparisons, overlap)
        if own is not None
    }
    return Diagnostics(
        tables, _side_by_side(comparisons, overlap), _side_by_side(comparisons, weights), chances or None
    )


def _same_covariates(tables: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """Give every pair the same rows, blank for a category that it lacks. A name may occur twice in a table."""
    keyed = [table.set_index(["covariate", table.groupby("covariate").cumcount()]) for table in tables]
    every = pd.concat(keyed).index.unique()
    return [table.reindex(every).droplevel(1).reset_index() for table in keyed]


def _of_arm(table: pd.DataFrame, label: object) -> pd.DataFrame:
    table.insert(0, "arm", [label] * len(table))
    return table


def _side_by_side(comparisons: Sequence[Comparison], groups: Sequence[Groups | None]) -> Groups | None:
    """The reference appears once for each pair, since each gives it other propensities and weights."""
    values = {}
    for one, own in zip(comparisons, groups):
        if own is None:
            return None
        label, (reference, other) = own.label, own.values.values()
        values[f"{one.arms.describe(0)} (for {one.arms.labels[1]})"] = reference
        values[one.arms.describe(1)] = other
    return Groups(label, values)
