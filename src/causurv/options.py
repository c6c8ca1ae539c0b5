"""The keywords of a call, checked once, as small frozen classes. Each field is the keyword of its name."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Self, cast

import numpy as np

from causurv.errors import InputError, choose
from causurv.input_types import (
    Censored,
    CensoringChoice,
    Column,
    Data,
    FeatureInput,
    Label,
    OutcomeChoice,
    Probabilities,
    StrategyChoice,
    Times,
    TreatmentChoice,
)
from causurv.storage.calls import spelt

MOST_RESAMPLES = 100_000
MOST_FOLDS = MOST_REPEATS = MOST_IMPUTATIONS = 1_000
PRESETS = ("parametric", "lasso", "forest", "stack")

_FORMULAS = ("effect", "treatment_model", "outcome_model", "terminal_model", "censoring_model", "timing_model")


@dataclass(frozen=True)
class _Options:
    @classmethod
    def of(cls, keywords: Mapping[str, object]) -> Self:
        """Take these options out of a public function's keywords. Those that it lacks keep their defaults."""
        return cls(**{one.name: keywords[one.name] for one in fields(cls) if one.name in keywords})


@dataclass(frozen=True)
class Columns(_Options):
    """Which columns hold the subjects and their follow-up, and how to read them."""

    time: Column = None
    id: Column = None
    event: Column = None
    censored: Censored = 0
    start: Column = None
    terminal: Column = None
    treatment_time: Column = None
    outcome: Column = None
    end: Column = None
    weights: Column = None
    cluster: Column = None
    entry: Column = None
    time_unit: str | None = None
    date_format: str | None = None
    missing: str = "raise"
    imputations: int = 20

    def __post_init__(self) -> None:
        choose("missing", self.missing, ["raise", "drop", "impute"])
        _check_count("imputations", self.imputations, 2, MOST_IMPUTATIONS)


@dataclass(frozen=True)
class Adjustment(_Options):
    """The treatment and what it is adjusted for.

    `formulas` and `known_propensities` are those of the model keywords that are read from the data. A dict's
    formulas are named like `outcome_model[1]`. `unpenalised` names the terms that the default learners will fit
    without a penalty, so that too many can be refused before they are built.
    """

    treatment: Column = None
    treated: Label = None
    reference: Label = None
    covariates: str | Sequence[Column] = ()
    features: FeatureInput | None = None
    treatment_features: FeatureInput | None = None
    formulas: Mapping[str, str] = field(default_factory=dict)
    known_propensities: Probabilities | None = None
    unpenalised: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Models(_Options):
    """Which nuisance models are fitted, how, and to weight whom."""

    population: Label = "all"
    learners: str = "parametric"
    treatment_model: TreatmentChoice = None
    outcome_model: OutcomeChoice = None
    censoring_model: CensoringChoice = None
    terminal_model: str | None = None
    timing_model: str | None = None
    effect: str | None = None
    link: str = "exp"
    kind: str = "cause_specific"
    per_arm: bool = False
    folds: int | None = None
    trim: float | None = None
    max_times: int | None = None
    steps: int | None = None
    random_state: int = 0

    def __post_init__(self) -> None:
        _check_count("folds", self.folds, 1, MOST_FOLDS, optional=True)
        _check_count("max_times", self.max_times, 10, 10**9, optional=True)
        _check_count("steps", self.steps, 1, 1000, optional=True)
        if self.trim is not None and not (isinstance(self.trim, Real) and 0 <= self.trim < 0.5):
            raise InputError(
                f"trim={self.trim!r} must be at least 0 and below 0.5, or None for bounds that follow the data."
            )
        choose("learners", self.learners, PRESETS)
        choose("kind", str(self.kind).replace("-", "_"), ["cause_specific", "subdistribution"])

    @property
    def has_censoring_model(self) -> bool:
        """For the questions in which one is optional."""
        return self.censoring_model is not None and self.censoring_model is not False


@dataclass(frozen=True)
class Decisions(_Options):
    """When treatment is decided, and the rules for deciding it that are compared."""

    step: float = 1.0
    strategies: StrategyChoice = None

    def __post_init__(self) -> None:
        if isinstance(self.step, bool) or not isinstance(self.step, Real) or not 0 < self.step < np.inf:
            raise InputError(f"step={self.step!r} must be a positive time between decisions, in the unit of time.")


@dataclass(frozen=True)
class Uncertainty(_Options):
    """How standard errors and intervals are made."""

    variance: str | None = None
    resamples: int = 200
    repeats: int = 1
    level: float = 0.95
    random_state: int = 0

    def __post_init__(self) -> None:
        _check_count("repeats", self.repeats, 1, MOST_REPEATS)
        _check_count("resamples", self.resamples, 2, MOST_RESAMPLES)
        _check_count("random_state", self.random_state, 0, 2**32 - 1)
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise InputError(f"level={self.level!r} must be between 0 and 1, such as 0.95.")


@dataclass(frozen=True)
class Runtime(_Options):
    """How the work runs. No number depends on it."""

    n_jobs: int | None = -1
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.n_jobs is not None and not (isinstance(self.n_jobs, Integral) and 0 < abs(self.n_jobs) <= 1024):
            raise InputError(f"n_jobs={self.n_jobs!r} must be a whole number from -1,024 to 1,024, not 0.")


@dataclass(frozen=True)
class Request:
    """One call of an estimator. Only its question's main function sees all of it.

    `typed` has each keyword as it would be typed, for the record. `conditions` are those in the strategies, whose
    columns are imputed as covariates are.
    """

    function: str
    data: Data
    horizon: Times | None
    methods: tuple[str, ...]
    columns: Columns
    adjustment: Adjustment
    models: Models
    uncertainty: Uncertainty
    runtime: Runtime
    typed: Mapping[str, str]
    decisions: Decisions = Decisions()
    conditions: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        function: str,
        keywords: Mapping[str, object],
        methods: Iterable[str],
        variances: Iterable[str] = ("influence", "bootstrap"),
    ) -> "Request":
        """Sort and check the `keywords` of a public function that offers these methods and variances.

        It must have at least `data`, `horizon`, `method`, `variance` and `random_state`.
        """
        # Each completed table reads the keywords anew, and a generator can be read only once.
        keywords = {
            name: list(one) if isinstance(one, Iterator) and name != "data" else one for name, one in keywords.items()
        }
        if keywords["random_state"] is None:
            keywords = {**keywords, "random_state": int(np.random.default_rng().integers(2**32))}
        if keywords["variance"] is not None:
            choose("variance", keywords["variance"], variances)
        chosen, models, formulas = _methods(keywords["method"], list(methods)), Models.of(keywords), _formulas(keywords)
        from_models = {
            "formulas": formulas,
            "known_propensities": _known(models.treatment_model),
            "unpenalised": _unpenalised(models, chosen, formulas),
        }
        return cls(
            function,
            cast(Data, keywords["data"]),
            cast(Times | None, keywords["horizon"]),
            chosen,
            Columns.of(keywords),
            Adjustment.of({**keywords, **from_models}),
            models,
            Uncertainty.of(keywords),
            Runtime.of(keywords),
            {name: spelt(name, value) for name, value in keywords.items() if _is_worth_saying(name, value, keywords)},
            Decisions.of(keywords),
        )


def _check_count(name: str, value: object, low: int, high: int, *, optional: bool = False) -> None:
    if value is None and optional:
        return
    if not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name}={value!r} must be a whole number from {low:,} to {high:,}.")


def _methods(given: object, offered: list[str]) -> tuple[str, ...]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(dict.fromkeys(choose("method", name, offered) for name in names or [None]))


def _formulas(keywords: Mapping[str, object]) -> dict[str, str]:
    found: dict[str, object] = {}
    for keyword in _FORMULAS:
        given = keywords.get(keyword)
        if isinstance(given, Mapping):
            found |= {f"{keyword}[{key}]": one for key, one in given.items()}
        else:
            found[keyword] = given
    return {role: one for role, one in found.items() if isinstance(one, str)}


def _unpenalised(models: Models, methods: tuple[str, ...], formulas: Iterable[str]) -> frozenset[str]:
    if models.learners != "parametric" or methods == ("unadjusted",):
        return frozenset()
    defaults = [models.treatment_model is None, models.outcome_model is None]
    uses_covariates = any(defaults) if {"aipw", "tmle"} & set(methods) else all(defaults)
    return frozenset([*formulas, "covariates"] if uses_covariates else formulas)


def _known(treatment_model: object) -> object:
    """The probabilities, if that is what `treatment_model` is."""
    return None if isinstance(treatment_model, str) or hasattr(treatment_model, "fit") else treatment_model


def _is_worth_saying(name: str, value: object, keywords: Mapping[str, object]) -> bool:
    if name == "imputations":
        return keywords["missing"] == "impute"
    if name in ("n_jobs", "progress") or (name == "population" and value == "all"):
        return False
    return value is not None or name in ("censored", "max_times", "trim")
