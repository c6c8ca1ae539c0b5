"""What a result of `risk`, `time_lost` or `restricted_mean` says in words."""

from collections.abc import Sequence

from causurv.data.columns.coding import Arms
from causurv.display.labels import in_use
from causurv.display.text import uncapitalised
from causurv.effects.incidence.estimands import Estimand
from causurv.effects.incidence.estimator import Fits, Incidence
from causurv.input_types import Column, Label
from causurv.learners.presets import describe
from causurv.results.report import phrases
from causurv.results.report.phrases import Comparisons, in_words

_METHODS = {
    "aipw": "augmented inverse probability weighting, which is doubly robust (Ziersen and Martinussen)",
    "g_formula": "the g-formula",
    "ipw": "inverse probability of treatment and censoring weighting",
    "unadjusted": "the Aalen-Johansen estimator in each arm, without adjustment",
}
ASSUMPTIONS = (*phrases.TWO_ARM_ASSUMPTIONS, phrases.CENSORING_AT_RANDOM, phrases.ONE_SET_OF_MODELS)
REFERENCES = (phrases.ZIERSEN_MARTINUSSEN,)


def title(treatment: Column, estimand: Estimand) -> str:
    """The heading of the result."""
    return f"Effect of {in_use().column(treatment)} on {estimand.noun}"


def quantity(estimand: Estimand, cause: Label, causes: int, unit: str | None) -> str:
    """What an arm's estimate is, for one of so many causes."""
    label = estimand.noun.capitalize()
    if cause is not None:
        name = in_use().cause(cause)
        if name != str(cause) or (isinstance(cause, str) and cause.lower() not in ("", "yes", "true")):
            event = name
        else:
            event = f"cause {cause}" if causes > 1 else "the event"
        label += f" {'to' if estimand.integrated else 'of'} {event}"
    return f"{label} ({unit})" if unit and estimand.integrated else label


def finding(opening: str, latest: Sequence[tuple[str, Comparisons]], arms: Arms, unit: str | None, level: float) -> str:
    """A sentence for each quantity and its comparisons. Without a `unit` they are risks, given in percent."""
    scale, suffix = (1, f" {unit}") if unit else (100, "%")
    change_suffix = suffix if unit else " percentage points"
    clauses = [
        f"the {uncapitalised(name)} is {in_words(rows, arms, level, scale, suffix, change_suffix)}"
        for name, rows in latest
    ]
    return " ".join([f"{opening} {clauses[0]}.", *(f"T{clause[1:]}." for clause in clauses[1:])])


def approach(estimator: Incidence, fits: Fits, methods: Sequence[str], main: str) -> str:
    """What was estimated and how, for the methods paragraph."""
    parts = [
        f"The {estimator.estimand.noun} under each treatment was estimated by {phrases.described(methods, _METHODS)}."
    ]
    if main != "unadjusted":
        parts.append(phrases.adjustment(estimator.cohort.baseline))
    if fits.outcomes:
        where = " in each arm" if estimator.outcomes[0].per_arm else ""
        learners = " or ".join(dict.fromkeys(describe(model.learner) for model in estimator.outcomes))
        parts.append(f"Each cause's hazard was modelled by {learners}{where}.")
    if fits.propensity is not None:
        parts.append(estimator.treatment.describe())
    if fits.censoring is not None:
        parts.append(f"Censoring was modelled by {describe(estimator.censoring.learner)}.")
    return " ".join([*parts, *phrases.cross_fitting(estimator.folds)])
