"""The sentences, assumptions and references that findings and reports of several questions share."""

from collections.abc import Iterable, Mapping, Sequence

from causurv.data.columns.coding import Arms
from causurv.data.shapes.sample import Baseline
from causurv.display.labels import in_use
from causurv.display.text import Row, interval, number
from causurv.errors import count
from causurv.nuisance.population import Population
from causurv.remarks import note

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
# For each arm but the reference, its rows and the reference's, by term.
Comparisons = Sequence[Mapping[str, Row]]
_DEFINED_BY_MODEL = (
    "The overlap population is defined by the treatment model, so the estimate needs that model to be right."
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


def in_words(
    comparisons: Comparisons, arms: Arms, level: float, scale: float = 1, unit: str = "", change_unit: str = ""
) -> str:
    """Each arm's estimate and its difference from the reference, to follow "the risk is"."""

    def arm_said(row: Row, arm: int) -> str:
        return f"{number(scale * row.estimate, 3)}{unit} with {arms.describe(arm)}"

    reference, others = arm_said(comparisons[0]["control"], 0), []
    for arm, rows in enumerate(comparisons, 1):
        difference = f"a difference of {number(scale * rows['difference'].estimate, 3)}{change_unit}"
        own, limits = arm_said(rows["treated"], arm), interval(rows["difference"], level, scale)
        if arms.count == 2:
            return f"{own} and {reference}, {difference} ({limits})"
        others.append(f"{own} ({difference}, {limits})")
    return f"{reference}, against {', '.join(others[:-1])} and {others[-1]}"


def among(population: Population, arms: Arms) -> str:
    """The end of a title."""
    if population.is_everyone:
        return ""
    return f" among {'the overlap population' if population.overlap else population.describe(arms)}"


def caveat(population: Population) -> str:
    """The end of a finding."""
    return f" {_DEFINED_BY_MODEL}" if population.overlap else ""


def scope(population: Population, arms: Arms) -> str:
    """The end of a methods paragraph: which arms were compared, and in whom."""
    said = ""
    if arms.count > 2:
        said += (
            f" The {arms.count} arms were analysed together, and each was compared with {arms.describe(0)}, with no "
            "allowance for multiple comparisons."
        )
    if not population.is_everyone:
        said += f" Adjusted estimates are for {population.describe(arms)}.{caveat(population)}"
    return said


def assumptions(usual: Sequence[str], population: Population, arms: Arms) -> list[str]:
    """The assumptions of two arms and the whole cohort, as they stand for these arms and this population."""
    positivity = POSITIVITY if arms.count == 2 else POSITIVITY.replace("either treatment", "each treatment")
    if population.overlap:
        positivity = "Positivity: some subjects could have had each treatment and been followed to the horizon."
    elif not population.is_everyone:
        positivity = (
            f"Positivity: {population.describe(arms)} could have had any other treatment, and could have been followed "
            "to the horizon."
        )
    stated = [positivity if one == POSITIVITY else one for one in usual]
    return (
        [*stated, f"{_DEFINED_BY_MODEL} A right outcome model does not make up for it."]
        if population.overlap
        else stated
    )


def note_unadjusted(methods: Sequence[str], population: Population) -> None:
    """Say so if a method cannot answer for the population that was asked for."""
    if "unadjusted" in methods and not population.is_everyone:
        note("population_unused", "The unadjusted estimates ignore population=: each arm stands for its own subjects.")
