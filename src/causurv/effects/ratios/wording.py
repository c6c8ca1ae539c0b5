"""What a result of `hazard_ratio` says in words."""

from causurv.display.labels import in_use
from causurv.effects.incidence import wording as risks
from causurv.input_types import Label

ASSUMPTIONS = (
    *risks.ASSUMPTIONS,
    "Hazards need not be proportional. If they are not, the ratio is an average over time up to the horizon.",
)
REFERENCES = (
    "Luo J, Rava D, Xu R. CoxAIPW: doubly robust inference for Cox marginal structural model with informative "
    "censoring. R package, version 0.0.3.",
    *risks.REFERENCES,
)


def noun(causes: int, subdistribution: bool) -> str:
    """The kind of ratio. With one cause the kinds are the same."""
    if causes == 1:
        return "hazard ratio"
    return f"{'subdistribution' if subdistribution else 'cause-specific'} hazard ratio"


def event(cause: Label, causes: int) -> str:
    """A cause, to follow "of"."""
    name = in_use().cause(cause)
    if name != str(cause) or (isinstance(cause, str) and cause.lower() not in ("", "yes", "true")):
        return name
    return f"cause {cause}" if causes > 1 else "the event"


def approach(kind: str, horizon: str) -> str:
    """From the risks to their ratio, for the methods paragraph."""
    return (
        f"The marginal {kind} up to {horizon} was found by solving Cox's estimating equation on the arms' whole risk "
        "curves (Luo, Rava and Xu), with its interval on the log scale. Where hazards are not proportional it is an "
        "average over time that does not depend on the pattern of censoring."
    )
