"""What a result of `hazard_difference` says in words."""

from collections.abc import Mapping, Sequence

import numpy as np

from causurv.data.columns.coding import Arms
from causurv.display.labels import in_use
from causurv.display.text import Row, interval, number, uncapitalised
from causurv.effects.hazards.comparison import Comparison
from causurv.input_types import Column, Label
from causurv.learners.presets import describe
from causurv.results.report import phrases

_METHODS = {
    "balanced": "the doubly robust balanced score (Rava and Xu's Score 1; Hou, Bradic and Xu's HDi)",
    "risk_set": "the doubly robust risk-set score (Rava and Xu's Score 2)",
    "orthogonal": "the doubly robust orthogonal score (Hou, Bradic and Xu)",
    "regression": "additive hazards regression on treatment and covariates",
    "ipw": "additive hazards regression on treatment with inverse propensity weights",
    "unadjusted": "additive hazards regression on treatment alone",
}
ASSUMPTIONS = (
    *phrases.TWO_ARM_ASSUMPTIONS,
    "Treatment adds the same amount to a cause's hazard at all times and for all subjects.",
    phrases.CENSORING_AT_RANDOM + " Without a censoring model, it must not depend on treatment either.",
    phrases.ONE_SET_OF_MODELS,
)
REFERENCES = (phrases.RAVA_XU, phrases.HOU_BRADIC_XU)


def title(treatment: Column) -> str:
    """The heading of the result."""
    return f"Effect of {in_use().column(treatment)} on the hazard"


def cause_name(cause: Label) -> str:
    """A cause as it reads in a sentence or a legend."""
    return in_use().cause_name(cause)


def person_time(differences: Sequence[float] | np.ndarray, unit: str | None) -> tuple[int, str]:
    """The amount of person-time for which the largest difference is at least one event, and that in words."""
    largest = np.abs(differences).max() or 1
    scale = int(1000 ** np.clip(np.ceil(-np.log10(largest) / 3), 0, 2))
    if scale == 1:
        return scale, f"per person-{unit.removesuffix('s')}" if unit else "per unit of person-time"
    return scale, f"per {scale:,} person-{unit}" if unit else f"per {scale:,} units of person-time"


def finding(method: str, by_arm: Mapping[int, Sequence[Row]], arms: Arms, unit: str | None, level: float) -> str:
    """A sentence for each arm but the reference and each cause."""
    every = [row for rows in by_arm.values() for row in rows]
    scale, per = person_time([row.estimate for row in every], unit)
    several, sentences = len({row.cause for row in every}) > 1, []
    for arm, rows in by_arm.items():
        clauses = []
        for row in rows:
            hazard = f"the hazard of {cause_name(row.cause)}" if several else "the hazard"
            change = f"{number(scale * row.estimate, 3)} events {per}"
            clauses.append(f"{hazard} by {change} ({interval(row, level, scale)})")
        compared = f"{arms.describe(arm)} against {arms.describe(0)}"
        sentences.append(f"{phrases.opening(method)}, {compared} changes {clauses[0]}.")
        sentences += [f"It changes {clause}." for clause in clauses[1:]]
    return " ".join(sentences)


def approach(comparisons: Sequence[Comparison], methods: Sequence[str], main: str) -> str:
    """What was estimated and how, for the methods paragraph."""
    estimator, fits = comparisons[0].estimator, comparisons[0].fits
    ends = {one.arms.describe(1): f"{one.estimator.cohort.time[-1]:g}" for one in comparisons}
    until = " and ".join({*ends.values()} if _alike(ends) else (f"{end} for {arm}" for arm, end in ends.items()))
    parts = [
        f"A constant difference in each cause-specific hazard, up to time {until}, was "
        f"estimated by {phrases.described(methods, _METHODS)}."
    ]
    if len(comparisons) > 1:
        parts.append(
            f"Each arm was compared with {comparisons[0].arms.describe(0)} by models of those two arms' subjects, "
            "and the covariance allows for the subjects that the comparisons share."
        )
    if main != "unadjusted":
        parts.append(phrases.adjustment(estimator.cohort.baseline))
    if fits.propensity is not None:
        said = {one.arms.describe(1): one.estimator.treatment.describe() for one in comparisons}
        parts += {*said.values()} if _alike(said) else [f"For {arm}, {uncapitalised(one)}" for arm, one in said.items()]
    if fits.outcomes:
        censoring = (
            f"modelled by {describe(estimator.censoring.learner)}"
            if estimator.censoring
            else "taken not to depend on treatment"
        )
        parts.append(f"The outcome model was {describe(estimator.outcomes[0].learner)}, and censoring was {censoring}.")
    return " ".join([*parts, *phrases.cross_fitting(estimator.folds)])


def _alike(by_arm: Mapping[str, str]) -> bool:
    return len(set(by_arm.values())) == 1
