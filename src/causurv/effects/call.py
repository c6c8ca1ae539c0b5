"""One call of an estimator: its checked options, and the frame that it runs in."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from causurv.data import limits
from causurv.data.sample import Sample
from causurv.errors import InputError, choose, collect, warn
from causurv.inference.pipeline import Plan
from causurv.learners import adapters
from causurv.learners.presets import Preset, overfits, preset
from causurv.results.result import Record, Result, versions
from causurv.runtime.progress import showing
from causurv.runtime.threads import budget

R = TypeVar("R", bound=Result)

_COUNTS = {
    "folds": (1, limits.FOLDS),
    "repeats": (1, limits.REPEATS),
    "resamples": (2, limits.RESAMPLES),
    "max_times": (10, 10**9),
    "steps": (1, 1000),
    "random_state": (0, 2**32 - 1),
    "n_jobs": (-1024, 1024),
}
_NEVER_NONE = ("repeats", "resamples")
_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Call:
    """The arguments of a call. `notes` gathers remarks for the result."""

    function: str
    arguments: Mapping[str, Any]
    methods: tuple[str, ...]
    seed: int
    notes: list[str] = field(default_factory=list)

    def __getitem__(self, keyword: str) -> Any:
        return self.arguments[keyword]

    @property
    def preset(self) -> Preset:
        """The learners of `learners=`."""
        return preset(self["learners"])

    def formulas(self, *keywords: str) -> dict[str, str]:
        """The models that are given as formulas. A dict's entries are named like `outcome_model[1]`."""
        found: dict[str, str] = {}
        for keyword in keywords:
            given = self[keyword]
            entries = (
                {f"{keyword}[{key}]": one for key, one in given.items()}
                if isinstance(given, Mapping)
                else {keyword: given}
            )
            found |= {role: one for role, one in entries.items() if isinstance(one, str)}
        return found

    def learner(self, given: Any, default: Any) -> Any:
        """A seeded copy of the learner that was given, or of `default` for a formula or for None."""
        return adapters.fresh(default if given is None or isinstance(given, str) else given, self.seed)

    def folds(self, sample: Sample, learners: Iterable[Any], exempt: Callable[[Any], bool] = lambda _: False) -> int:
        """The number of folds. Warns of flexible learners without any, except for those `exempt`."""
        flexible = [learner for learner in learners if overfits(learner)]
        units = len(sample) if sample.cluster is None else int(sample.cluster.max()) + 1
        folds = self["folds"] or (min(10, units) if flexible else 1)
        if folds == 1 and not all(map(exempt, flexible)) and self.methods != ("unadjusted",):
            warn(
                "Flexible learners without cross-fitting overfit, so the intervals are likely too narrow. "
                "Leave out folds= to use 10 folds."
            )
        return int(folds)

    @property
    def floor(self) -> float:
        """The least probability that is divided by. With trim=0 it is still positive, so results stay finite."""
        return max(float(self["trim"]), 1e-12)

    def plan(self, sample: Sample, variances: Mapping[str, str], folds: int = 1) -> Plan:
        """How to measure uncertainty, given each method's kind of variance."""
        repeats = self.arguments.get("repeats", 1)
        if repeats > 1 and folds == 1:
            self.notes.append("repeats has no effect without cross-fitting.")
        if sample.cluster is not None and (clusters := int(sample.cluster.max()) + 1) < _FEW_CLUSTERS:
            warn(f"With only {clusters} clusters the intervals are likely too narrow. Read them as a lower bound.")
        return Plan(dict(variances), repeats if folds > 1 else 1, self["resamples"], self.seed)

    def record(self) -> Record:
        """What is needed to repeat the call."""
        unsaid = ("n_jobs", "progress")
        typed = {
            name: _typed(name, value)
            for name, value in self.arguments.items()
            if name not in unsaid and (value is not None or name in ("censored", "max_times"))
        }
        typed["random_state"] = str(self.seed)
        settings = float(self["level"]), self.seed, self["resamples"]
        return Record(self.function, typed, *settings, versions(), self["n_jobs"], self["progress"])


def run(
    build: Callable[[Call], R],
    function: str,
    arguments: Mapping[str, Any],
    methods: Sequence[str],
    variances: Sequence[str] = ("influence", "bootstrap"),
) -> R:
    """Check the options, build the result within the thread budget, and attach and raise its warnings."""
    _check(arguments, variances)
    given = arguments["method"]
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    chosen = tuple(dict.fromkeys(choose("method", name, methods) for name in names or [None]))
    seed = arguments["random_state"]
    call = Call(function, arguments, chosen, int(np.random.default_rng().integers(2**32) if seed is None else seed))
    with budget(arguments["n_jobs"]), showing(arguments["progress"]), collect() as messages:
        result = build(call)
        result._check_dominance()
    merged = _merged(messages)
    for message in merged:
        warn(message)
    return replace(result, warnings=merged, notes=tuple(dict.fromkeys(call.notes)))


def warn_if_flexible(method: str, learners: Iterable[Any], instead: str) -> None:
    """Warn of flexible learners behind a method that is not doubly robust."""
    if any(map(overfits, learners)):
        warn(f"{method} inherits the bias of flexible learners, which its interval ignores. Report {instead} instead.")


def _check(arguments: Mapping[str, Any], variances: Sequence[str]) -> None:
    for name, (low, high) in _COUNTS.items():
        value = arguments.get(name)
        if value is None and not (name in _NEVER_NONE and name in arguments):
            continue
        if not isinstance(value, Integral) or not low <= int(value) <= high or (name, value) == ("n_jobs", 0):
            zero = ", not 0" if name == "n_jobs" else ""
            raise InputError(f"{name}={value!r} must be a whole number from {low:,} to {high:,}{zero}.")
    if not isinstance(arguments["level"], Real) or not 0 < float(arguments["level"]) < 1:
        raise InputError(f"level={arguments['level']!r} must be between 0 and 1, such as 0.95.")
    if not isinstance(arguments["trim"], Real) or not 0 <= float(arguments["trim"]) < 0.5:
        raise InputError(f"trim={arguments['trim']!r} must be at least 0 and below 0.5.")
    if arguments["variance"] is not None:
        choose("variance", arguments["variance"], variances)
    preset(arguments.get("learners", "parametric"))


def _merged(messages: list[str]) -> tuple[str, ...]:
    """Say once what several models have all warned of."""
    subjects: dict[str, list[str]] = {}
    for message in messages:
        subject, colon, rest = message.partition(": ")
        about_model = colon and subject.startswith("The ") and " model" in subject and "." not in subject
        subjects.setdefault(rest if about_model else message, []).extend([subject] if about_model else [])
    return tuple(
        f"{', '.join([names[0], *(f't{name[1:]}' for name in names[1:])])}: {rest}" if names else rest
        for rest, names in subjects.items()
    )


def _typed(name: str, value: Any) -> str:
    """An argument as it would be typed. Data is named, not shown."""
    if isinstance(value, os.PathLike) or (
        isinstance(value, str) and name in ("data", "features", "treatment_features")
    ):
        return repr(Path(value).name)
    if name == "data":
        return "data"
    if name in ("features", "treatment_features"):
        return name
    if name == "treatment_model" and np.ndim(value) and not hasattr(value, "fit"):
        return "known_probabilities"
    return repr(value.tolist() if hasattr(value, "tolist") else value)
