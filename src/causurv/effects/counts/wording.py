"""What a result of `mean_count` says in words."""

from collections.abc import Sequence

from causurv.data.columns.coding import Arms
from causurv.display.labels import in_use
from causurv.effects.counts.estimator import MeanCount
from causurv.effects.counts.scoring import Fits
from causurv.input_types import Column
from causurv.learners.presets import describe
from causurv.results.report import phrases
from causurv.results.report.phrases import Comparisons, in_words

_METHODS = {
    "dr_rate": "the doubly robust estimator with a multiplicative rate model",
    "dr_pseudo": "the doubly robust estimator with a model of the pseudo-observations",
    "dr_stack": "the doubly robust estimator with super learners",
    "g_rate": "the g-formula with a multiplicative rate model",
    "g_pseudo": "the g-formula with a model of the pseudo-observations",
    "ipw": "inverse probability weighting of the pseudo-observations",
    "unadjusted": "the nonparametric estimator in each arm, without adjustment",
}
ASSUMPTIONS = (
    *phrases.TWO_ARM_ASSUMPTIONS,
    "Dropout, late entry and gaps say nothing about the events, given treatment and covariates. Without a "
    "censoring model, all methods but g_rate and unadjusted need them to be independent of those too.",
    phrases.ONE_SET_OF_MODELS,
)
REFERENCES = (phrases.SU_PLATT_PLANTE,)

_WITH_CENSORING = {"ipw": "inverse probability weighting of the events"}


def title(treatment: Column) -> str:
    """The heading of the result."""
    return f"Effect of {in_use().column(treatment)} on the mean number of events"


def finding(opening: str, rows: Comparisons, arms: Arms, level: float, *, terminal: bool) -> str:
    """The arms and their differences. Death is either `terminal` or censoring."""
    deaths = "No events follow death." if terminal else "Any deaths count as censoring."
    return f"{opening} the mean number of events per subject is {in_words(rows, arms, level)}. {deaths}"


def approach(estimator: MeanCount, fits: Fits, methods: Sequence[str], main: str) -> str:
    """What was estimated and how, for the methods paragraph."""
    estimand = "The mean number of events" + (
        ", with death as a terminal event (Ghosh and Lin)," if estimator.death else ""
    )
    weighted = fits.coverage is not None
    by = phrases.described(methods, _METHODS | _WITH_CENSORING if weighted else _METHODS)
    parts = [f"{estimand} was estimated by {by}{'' if weighted else ' (Su, Platt and Plante)'}."]
    if main != "unadjusted":
        parts.append(phrases.adjustment(estimator.baseline))
    parts += [propensity.model.describe() for propensity in fits.propensities.values()]
    if "rate" in fits.models:
        beside = "" if estimator.death is None else ", beside a Cox model of death"
        parts.append(f"The rate model had the {estimator.rate.learner.link} link{beside}.")
    if "pseudo" in fits.models:
        parts.append(f"The outcome model was {describe(estimator.regressors['pseudo'])}.")
    if weighted and estimator.observation is not None:
        parts.append(estimator.observation.describe())
    return " ".join([*parts, *phrases.cross_fitting(estimator.folds[main])])
