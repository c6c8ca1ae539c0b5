"""References, assumptions and sentences that several reports share."""

from collections.abc import Iterable, Mapping

from causurv.data.shapes.sample import Baseline
from causurv.display.labels import in_use
from causurv.errors import count

_VARIANCES = {
    "influence": "influence functions",
    "sandwich": "influence functions that allow for the fitted models",
    "martingale": "the martingale variance",
    "bootstrap": "{resamples} bootstrap resamples",
}
ZIERSEN_MARTINUSSEN = (
    "Ziersen SC, Martinussen T. Causal effect on the number of life years lost due to a specific event: "
    "average treatment effect and variable importance."
)
RAVA_XU = "Rava D, Xu R. Doubly robust estimation of the hazard difference for competing risks data."
HOU_BRADIC_XU = (
    "Hou J, Bradic J, Xu R. Estimating treatment effect under additive hazards models with high-dimensional covariates."
)
SU_PLATT_PLANTE = "Su CL, Platt RW, Plante JF. Causal inference for recurrent event data using pseudo-observations."
YANG = "Yang S. Structural nested mean models with irregularly spaced longitudinal observations."

POSITIVITY = "Positivity: every subject could have had either treatment, and could have been followed to the horizon."
TWO_ARM_ASSUMPTIONS = (
    "No unmeasured confounding: the covariates hold every common cause of treatment and outcome.",
    POSITIVITY,
    "Consistency: the treatment is well defined, and one subject's treatment does not affect another.",
)
CENSORING_AT_RANDOM = "Given treatment and covariates, censoring says nothing about the outcome."
ONE_SET_OF_MODELS = (
    "For a doubly robust method, either the outcome model or the models behind the weights are right. "
    "The other adjusted methods need their one set of models to be right."
)


def adjustment(baseline: Baseline) -> str:
    """Say what was adjusted for."""
    columns = [in_use().column(column) for column in baseline.frame.columns]
    named = columns if len(columns) <= 30 else [f"{len(columns):,} covariates"]
    if baseline.features is not None:
        named.append(f"{len(baseline.features.names):,} further features")
    return f"The models drew on {', '.join(named)}." if named else "No covariates were adjusted for."


def cross_fitting(folds: int) -> list[str]:
    """Say so if the models were cross-fitted."""
    return [f"The models were cross-fitted in {folds} folds."] if folds > 1 else []


def described(methods: Iterable[str], descriptions: Mapping[str, str]) -> str:
    """The methods in words, to follow "estimated by"."""
    return " and by ".join(descriptions[method] for method in methods)


def opening(method: str) -> str:
    """How a finding starts: whether it is adjusted."""
    return "Without adjustment" if method == "unadjusted" else f"After adjustment ({method})"


def opening_by(method: str, horizon: float, unit: str | None, whom: str | None = None) -> str:
    """How a finding at a horizon starts. `whom` is the population, unless that is everyone."""
    when = f"{horizon:g} {unit}" if unit else f"time {horizon:g}"
    among = "" if whom is None else f" among {whom},"
    return f"{opening(method)},{among} by {when}"


def subtitle(subjects: int, clusters: int | None, variances: Iterable[str], level: float, resamples: int) -> str:
    """The size of the sample, and where the intervals come from."""
    said = count(subjects, "subject")
    if clusters is not None:
        said += f" in {count(clusters, 'cluster')}"
    sources = [_VARIANCES[kind].format(resamples=resamples) for kind in dict.fromkeys(variances) if kind != "none"]
    if sources:
        said += f"; {100 * level:g}% intervals from {' and '.join(sources)}"
    return said
