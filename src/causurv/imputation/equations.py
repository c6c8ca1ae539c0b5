"""Which subjects and predictors each incomplete covariate is imputed from."""

from dataclasses import dataclass

import numpy as np

from causurv.errors import InputError, count, listing, note, warn
from causurv.imputation import predictors
from causurv.imputation.subjects import Covariate, Subjects

MOST_LEVELS = 50
MOST_PREDICTORS = 1_000
MOST_CLUSTER_INDICATORS = 30
_FEWEST_KNOWN = 20
_KNOWN_PER_PREDICTOR = 2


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
    place: slice
    equations: tuple[Equation, ...]

    @property
    def model(self) -> str:
        """The name of the method."""
        levels = self.covariate.levels
        return "predictive mean matching" if not levels else "logistic" if levels <= 2 else "multinomial logistic"


def equations(subjects: Subjects) -> tuple[np.ndarray, tuple[Target, ...]]:
    """The predictors, with zero for what is unknown, and the covariates to impute, the least incomplete first."""
    _check_levels(subjects)
    blocks = [_encoded(covariate) for covariate in subjects.covariates]
    ends = np.cumsum([0, *(block.shape[1] for block in blocks)])
    common = np.hstack([*blocks, np.ones((len(subjects.arm), 1)), _context(subjects, blocks)])
    arms = predictors.indicators(subjects.arm, subjects.arms.count)
    outcomes = predictors.standardised(subjects.outcomes)
    between_arms = np.hstack([arms - arms.mean(axis=0), *(outcomes * arm[:, None] for arm in arms.T)])
    targets = []
    for covariate, start, end in zip(subjects.covariates, ends, ends[1:]):
        if not covariate.known.all():
            columns = np.r_[:start, end : common.shape[1]]
            extra = common.shape[1] + np.arange(between_arms.shape[1])
            targets.append(Target(covariate, slice(start, end), _by_arm(covariate, subjects, columns, extra)))
            _review(covariate, subjects, len(columns))
    return np.hstack([common, between_arms]), tuple(sorted(targets, key=lambda one: -one.covariate.known.sum()))


def _by_arm(covariate: Covariate, subjects: Subjects, columns: np.ndarray, extra: np.ndarray) -> tuple[Equation, ...]:
    """A model in each arm. An arm that is too small borrows the others' subjects, with its own outcome terms."""
    known, found = covariate.known, []
    needed = max(_FEWEST_KNOWN, _KNOWN_PER_PREDICTOR * len(columns))
    for arm in range(subjects.arms.count):
        own = subjects.arm == arm
        unknown, observed = np.flatnonzero(own & ~known), np.flatnonzero(own & known)
        if len(unknown) and len(observed) >= needed:
            found.append(Equation(observed, unknown, columns))
        elif len(unknown):
            found.append(Equation(np.flatnonzero(known), unknown, np.append(columns, extra)))
            (note if len(observed) >= 10 else warn)(
                f"{covariate.name!r} is known for {count(len(observed), 'subject')} with "
                f"{subjects.arms.describe(arm)}, and a model within that arm needs {needed:,}. It was imputed there "
                "from all arms, assuming that it relates to the other covariates alike in each."
            )
    return tuple(found)


def _encoded(covariate: Covariate) -> np.ndarray:
    values = covariate.values[covariate.known]
    columns = predictors.indicators(values, covariate.levels) if covariate.levels else values[:, None]
    columns = predictors.standardised(columns)
    block = np.zeros((len(covariate.values), columns.shape[1]))
    block[covariate.known] = columns
    return block


def _context(subjects: Subjects, blocks: list[np.ndarray]) -> np.ndarray:
    parts = [subjects.outcomes, np.log(subjects.weights).round(10)[:, None], predictors.of_features(subjects.features)]
    cluster = subjects.cluster
    if cluster is not None and not subjects.cluster_is_covariate:
        if cluster.max() < MOST_CLUSTER_INDICATORS:
            parts.append(predictors.indicators(cluster, cluster.max() + 1))
        else:
            parts.append(predictors.cluster_means(subjects.outcomes, np.ones(len(cluster), dtype=bool), cluster))
            parts += [
                predictors.cluster_means(block, one.known, cluster)
                for one, block in zip(subjects.covariates, blocks)
                if block.shape[1] and not one.known.all()
            ]
    return predictors.standardised(np.hstack(parts))


def _check_levels(subjects: Subjects) -> None:
    elsewhere = "or impute elsewhere and give the completed tables as data."
    if wide := [one.name for one in subjects.covariates if one.levels > MOST_LEVELS and not one.known.all()]:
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
            f"{covariate.name!r} is known for only {count(known.sum(), 'subject')}, and its imputation model has "
            f"{width:,} terms. The imputed values are poorly determined: use fewer covariates."
        )
    if subjects.cluster is None or covariate.levels == 1:
        return
    cluster = subjects.cluster[known]
    clusters = len(np.unique(cluster))
    pairs = np.unique(np.column_stack([cluster, covariate.values[known]]), axis=0)
    if len(pairs) == clusters and known.sum() >= clusters + 10:
        warn(
            f"{covariate.name!r} has one value in each cluster, but missing='impute' draws it subject by subject, "
            "which can bias the estimates. Copy it to all of a cluster's subjects where it is known; otherwise "
            "use a multilevel imputation, and give the completed tables as data."
        )
