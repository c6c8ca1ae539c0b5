"""Which kind of variance each method gets, from `variance=` and from what is known about the method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from causurv.errors import InputError
from causurv.input_types import Learner
from causurv.learners.presets import overfits
from causurv.remarks import note, warn


@dataclass(frozen=True)
class MethodTraits:
    """What decides one method's variance, and what is said of it.

    `relies_on` are the learners whose bias passes into the estimate, so a doubly robust method has none.
    `no_influence` says why the method has no influence function, if it has none; it is then bootstrapped.
    Any other method gets its `forced` kind if it has one, else the kind that was asked for if it offers that, else its
    `default`. All offer "influence" and "bootstrap", and some a `special` kind, such as "sandwich".
    """

    relies_on: Sequence[Learner | None] = ()
    no_influence: str | None = None
    takes_weights_as_known: bool = False
    default: str = "influence"
    special: str | None = None
    forced: str | None = None


def choose_variances(
    asked: str | None, methods: Sequence[str], traits: Callable[[str], MethodTraits], doubly_robust: str
) -> dict[str, str]:
    """Each method's kind of variance. `doubly_robust` is the method that messages recommend in place of the others."""
    return {method: _variance_of(asked, method, traits(method), doubly_robust) for method in methods}


def _variance_of(asked: str | None, method: str, traits: MethodTraits, instead: str) -> str:
    if any(map(overfits, traits.relies_on)):
        warn(
            "flexible_learner_bias",
            f"{method} inherits the bias of flexible learners, which its interval ignores. Report {instead} instead.",
            method=method,
        )
    if traits.takes_weights_as_known and asked != "bootstrap":
        note(
            "weights_taken_as_known",
            f"The standard errors of {method} take the weights as known. variance='bootstrap' allows for their "
            "fitting.",
            method=method,
        )
    if traits.no_influence is None:
        offered = asked if asked in ("influence", "bootstrap", traits.special) else None
        return traits.forced or offered or traits.default
    if asked == "influence":
        raise InputError(
            f"{traits.no_influence} Leave out variance=, which bootstraps that method, or use method={instead!r}."
        )
    return "bootstrap"
