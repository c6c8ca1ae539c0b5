"""Multiple imputation by chained equations: each incomplete covariate's model, and the rounds of draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causurv.counts import Count
from causurv.data.design.packed import PackedDesign
from causurv.errors import InputError, count, listing
from causurv.imputation import predictors
from causurv.imputation.draws import Logistic, Matching
from causurv.imputation.subjects import MOST_LEVELS, Covariate, Subjects
from causurv.input_types import Column
from causurv.learners.linear.standardised import Blocks
from causurv.remarks import note, warn
from causurv.runtime.memory import require_bytes

MOST_PREDICTORS = 1_000
MOST_CLUSTER_INDICATORS = 30
_FEWEST_KNOWN = 20
_KNOWN_PER_PREDICTOR = 2
CYCLES = 10
_STREAM = 0x1A9  # Keeps these draws apart from the folds and resamples of the same seed.


@dataclass(frozen=True)
class Equation:
    """One model of a covariate: whom it is fitted to, whom it imputes, and its columns of the predictors."""

    known: np.ndarray
    unknown: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True)
class Target:
    """An incomplete covariate, the columns of the predictors that hold it, and its models."""

    covariate: Covariate
    place: np.ndarray
    equations: tuple[Equation, ...]

    @property
    def model(self) -> str:
        """The name of the method."""
        levels, scale = self.covariate.levels, self.covariate.scale
        if levels:
            return "logistic" if levels <= 2 else "multinomial logistic"
        return "predictive mean matching" + (f" on {scale}" if scale else "")


def _equations(subjects: Subjects) -> tuple[np.ndarray, tuple[Target, ...]]:
    """The predictors but for `_wide` ones, with zero for what is unknown, and the targets, least incomplete first."""
    _check_levels(subjects)
    by_columns = [one for one in subjects.covariates if one.levels <= MOST_LEVELS]
    _check_memory(len(subjects.arm), sum(one.encoding.shape[1] for one in by_columns))
    parts: list[np.ndarray] = []

    def added(block: np.ndarray) -> np.ndarray:
        """The places of a new block of predictors."""
        parts.append(block)
        return sum(one.shape[1] for one in parts[:-1]) + np.arange(block.shape[1])

    places = [added(covariate.columns()) for covariate in by_columns]
    common = np.concatenate([*places, added(np.ones((len(subjects.arm), 1))), added(_context(subjects))])
    arms = predictors.indicators(subjects.arm, subjects.arms.count)
    outcomes = predictors.standardised(subjects.outcomes)
    between_arms = added(np.hstack([arms - arms.mean(axis=0), *(outcomes * arm[:, None] for arm in arms.T)]))
    targets = []
    for covariate, place in zip(by_columns, places):
        if (known := covariate.known).all():
            continue
        columns = np.setdiff1d(common, place)
        groups = [(~known, [(known, columns)])]
        if (later := covariate.later) is not None:
            # Those who were measured again have a model of their own, as do the others, if they are enough.
            with_course = np.append(columns, added(predictors.standardised(later.course)))
            everyone = known, np.append(with_course, added(predictors.standardised(later.measured[:, None] * 1.0)))
            again = known & later.measured, np.append(with_course, added(later.values))
            groups = [
                (~known & later.measured, [again, everyone]),
                (~known & ~later.measured, [(known & ~later.measured, columns), everyone]),
            ]
        found = [one for group in groups for one in _by_arm(covariate.name, subjects, *group, between_arms)]
        targets.append(Target(covariate, place, tuple(found)))
        _review(covariate, subjects, _width(columns, subjects))
    return np.hstack(parts), tuple(sorted(targets, key=lambda one: -one.covariate.known.sum()))


def _by_arm(
    name: Column,
    subjects: Subjects,
    unknown: np.ndarray,
    choices: list[tuple[np.ndarray, np.ndarray]],
    between_arms: np.ndarray,
) -> Iterator[Equation]:
    """A model in each arm. An arm that is too small borrows the others' subjects, with its own outcome terms.

    `choices` are whom to fit it to and with which columns, the best first. The first with enough subjects is used.
    """
    known, columns = next((one for one in choices if one[0].sum() >= _needed(one[1], subjects)), choices[-1])
    for arm in range(subjects.arms.count):
        own = subjects.arm == arm
        wanting, observed = np.flatnonzero(own & unknown), np.flatnonzero(own & known)
        if len(wanting) and len(observed) >= _needed(columns, subjects):
            yield Equation(observed, wanting, columns)
        elif len(wanting):
            yield Equation(np.flatnonzero(known), wanting, np.append(columns, between_arms))
            alike = "" if known is choices[-1][0] else " and similar later measurements"
            said = (
                f"{name!r} is known for "
                + Count(len(observed), "subject", of=own.sum())
                + f" with {subjects.arms.describe(arm)}{alike}, and a model within that arm needs "
                f"{_needed(columns, subjects):,}. It was imputed there from all arms, assuming that it relates to "
                "the other covariates alike in each."
            )
            fields = {"column": name, "arm": subjects.arms.labels[arm], "subjects": len(observed)}
            if (own & choices[-1][0]).sum() >= 10:
                note("imputed_across_arms", said, **fields)
            else:
                warn("unknown_in_arm", said, **fields)


def _needed(columns: np.ndarray, subjects: Subjects) -> int:
    return max(_FEWEST_KNOWN, _KNOWN_PER_PREDICTOR * _width(columns, subjects))


def _width(columns: np.ndarray, subjects: Subjects) -> int:
    """The number of terms in a model that has these `columns` of the numbers."""
    return len(columns) + sum(one.levels for one in _wide(subjects))


def _wide(subjects: Subjects) -> list[Covariate]:
    """The categories with too many levels to be imputed. They are complete, and all models have them."""
    return [one for one in subjects.covariates if one.levels > MOST_LEVELS]


def _indicators(subjects: Subjects) -> PackedDesign:
    """A bit for each level of the `_wide` categories."""
    levels = [(one, level) for one in _wide(subjects) for level in range(one.levels)]
    columns = (one.codes == level for one, level in levels)
    return PackedDesign.of_columns(len(subjects.arm), columns, ("",) * len(levels))


def _check_memory(subjects: int, columns: int) -> None:
    """The predictors are held twice: as they are at first, and as they are while a table is drawn."""
    require_bytes(
        2 * 8 * subjects * columns,
        f"Imputing {count(subjects, 'subject')} from {columns:,} covariates and levels",
        "Use fewer covariates, or impute elsewhere and give the completed tables as data",
    )


def _context(subjects: Subjects) -> np.ndarray:
    parts = [subjects.outcomes, np.log(subjects.weights).round(10)[:, None], predictors.of_features(subjects.features)]
    cluster = subjects.cluster
    if cluster is not None and not subjects.cluster_is_covariate:
        if cluster.max() < MOST_CLUSTER_INDICATORS:
            parts.append(predictors.indicators(cluster, cluster.max() + 1))
        else:
            parts.append(predictors.cluster_means(subjects.outcomes, np.ones(len(cluster), dtype=bool), cluster))
            parts += [
                predictors.cluster_means(one.columns(), one.known, cluster)
                for one in subjects.covariates
                if one.encoding.shape[1] and not one.known.all()
            ]
    return predictors.standardised(np.hstack(parts))


def _check_levels(subjects: Subjects) -> None:
    elsewhere = "or impute elsewhere and give the completed tables as data."
    if wide := [one.name for one in _wide(subjects) if not one.known.all()]:
        raise InputError(
            f"missing='impute' draws from at most {MOST_LEVELS} categories, and there are more in {listing(wide)}. "
            f"Group the levels, {elsewhere}"
        )
    if (width := sum(max(one.levels, 1) for one in subjects.covariates)) > MOST_PREDICTORS:
        raise InputError(
            f"missing='impute' takes at most {MOST_PREDICTORS:,} covariates and levels, and there are {width:,}. "
            f"Pass the complete ones as features=, {elsewhere}"
        )


def _review(covariate: Covariate, subjects: Subjects, width: int) -> None:
    known = covariate.known
    if known.sum() < _KNOWN_PER_PREDICTOR * width:
        warn(
            "thin_imputation_model",
            f"{covariate.name!r} is known for only "
            + Count(known.sum(), "subject", of=len(known))
            + f", and its imputation model has {width:,} terms. The imputed values are poorly determined: use fewer "
            "covariates.",
            column=covariate.name,
            subjects=known.sum(),
        )
    if subjects.cluster is None or covariate.levels == 1:
        return
    cluster = subjects.cluster[known]
    clusters = len(np.unique(cluster))
    pairs = np.unique(np.column_stack([cluster, covariate.values[known]]), axis=0)
    if len(pairs) == clusters and known.sum() >= clusters + 10:
        warn(
            "cluster_covariate_imputed",
            f"{covariate.name!r} has one value in each cluster, but missing='impute' draws it subject by subject, "
            "which can bias the estimates. Copy it to all of a cluster's subjects where it is known; otherwise "
            "use a multilevel imputation, and give the completed tables as data.",
            column=covariate.name,
        )


@dataclass(frozen=True)
class Chain:
    """All that is needed to draw a completed table. Every imputed cell is a copy of a known one."""

    data: pd.DataFrame
    subjects: Subjects
    predictors: np.ndarray
    targets: tuple[Target, ...]
    indicators: PackedDesign
    shares: np.ndarray
    seed: int

    @classmethod
    def of(cls, data: pd.DataFrame, subjects: Subjects, seed: int) -> "Chain":
        """Set up the models, and say what is doubtful about them."""
        numbers, targets = _equations(subjects)
        indicators = _indicators(subjects)
        shares = indicators.total(np.full(len(indicators), 1 / len(indicators)))
        return cls(data, subjects, numbers, targets, indicators, shares, seed)

    def missing(self) -> list[tuple[object, int, float, str]]:
        """Each incomplete covariate, its number and share of subjects without a value, and its model."""
        models = {target.covariate.name: target.model for target in self.targets}
        return [
            (one.name, int((~one.known).sum()), float((~one.known).mean()), models.get(one.name, "other rows"))
            for one in self.subjects.covariates
            if one.name in self.subjects.blank
        ]

    def gaps(self) -> dict[Column, np.ndarray]:
        """The `Sample.position` of the subjects whose value is drawn, by covariate."""
        return {one.covariate.name: self.subjects.position[~one.covariate.known] for one in self.targets}

    def table(self, number: int) -> pd.DataFrame:
        """Draw completed table `number`."""
        donors = self._donors(np.random.default_rng([self.seed, _STREAM, number]))
        drawn = {target.covariate.name: donor for target, donor in zip(self.targets, donors)}
        completed = self.data.copy(deep=False)
        for covariate in self.subjects.covariates:
            if (blank := self.subjects.blank.get(covariate.name)) is not None:
                rows = np.arange(len(completed))
                rows[blank] = covariate.rows[drawn.get(covariate.name, slice(None))][self.subjects.of_row[blank]]
                place = completed.columns.get_loc(covariate.name)
                completed.isetitem(place, completed.iloc[:, place].array.take(rows))
        return completed

    def _donors(self, random: np.random.Generator) -> list[np.ndarray]:
        """For each target, the subject whose value each subject takes."""
        weights, current = self._weights(random), self.predictors.copy()
        donors = [np.arange(len(current)) for _ in self.targets]
        steps = []
        for target, donor in zip(self.targets, donors):
            for equation in target.equations:
                chosen = random.choice(equation.known, len(equation.unknown))
                current[np.ix_(equation.unknown, target.place)] = target.covariate.columns(chosen)
                steps.append((target, donor, equation, _model(target, equation, weights)))
        for _ in range(CYCLES if len(self.targets) > 1 else 1):
            for target, donor, equation, model in steps:
                known, unknown = (
                    self._terms(current, rows, equation.columns) for rows in (equation.known, equation.unknown)
                )
                donor[equation.unknown] = chosen = equation.known[model.donors(known, unknown, random)]
                current[np.ix_(equation.unknown, target.place)] = target.covariate.columns(chosen)
        return donors

    def _terms(self, current: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Blocks:
        """Some `columns` of the `current` predictors, and then the centred indicators."""
        return Blocks.plain(current.take(rows, 0).take(columns, 1), self.indicators.rows(rows), self.shares)

    def _weights(self, random: np.random.Generator) -> np.ndarray:
        """Sampling weights times a Bayesian bootstrap of the subjects, or of whole clusters."""
        weights, cluster = self.subjects.weights, self.subjects.cluster
        units = np.arange(len(weights)) if cluster is None else cluster
        return np.asarray(weights * random.exponential(size=units.max() + 1)[units])


def _model(target: Target, equation: Equation, weights: np.ndarray) -> Logistic | Matching:
    kind, own = Logistic if target.covariate.levels else Matching, weights[equation.known]
    return kind(target.covariate.values[equation.known], own / own.mean())
