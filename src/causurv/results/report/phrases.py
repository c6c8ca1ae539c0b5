"""The sentences, assumptions and references that findings and reports of several questions share."""

from collections.abc import Iterable, Mapping, Sequence

from causurv.counts import Count, Words, joined
from causurv.data.columns.coding import Arms
from causurv.data.shapes.sample import Baseline
from causurv.display.labels import in_use
from causurv.errors import count
from causurv.nuisance.population import Population
from causurv.remarks import note
from causurv.results.census import Basis
from causurv.results.estimates import Block, Measure

WITHHELD = "not shown, since it would give away a small count"
_MOST_ARMS_IN_WORDS = 4
_METHODS = {
    **dict.fromkeys(["aipw", "tmle", "balanced", "risk_set", "orthogonal", "efficient", "weighted"], "doubly robust"),
    **dict.fromkeys(["dr_rate", "dr_pseudo", "dr_stack"], "doubly robust"),
    **dict.fromkeys(["g_formula", "g_rate", "g_pseudo"], "standardised"),
    "ipw": "weighted",
    "regression": "regression-adjusted",
    "discrete": "discrete-time",
}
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


def method_name(method: str) -> str:
    """A method in plain words, with its code: "doubly robust (aipw)"."""
    return method if method == "unadjusted" else f"{_METHODS.get(method, 'adjusted')} ({method})"


def opening(method: str, whom: str | None = None) -> str:
    """How a finding starts, up to its comma. `whom` is the population, unless that is everyone."""
    said = "Without adjustment," if method == "unadjusted" else f"In the {method_name(method)} analysis,"
    return said if whom is None else f"{said} among {whom},"


def subtitle(subjects: Count, clusters: int | None, variances: Iterable[str], level: float, resamples: int) -> Words:
    """The size of the sample, and where the intervals come from."""
    said = subjects + ("" if clusters is None else f" in {count(clusters, 'cluster')}")
    sources = [_VARIANCES[kind].format(resamples=resamples) for kind in dict.fromkeys(variances) if kind != "none"]
    if sources:
        said += f"; {100 * level:g}% intervals from {' and '.join(sources)}"
    return said


def in_words(block: Block, arms: Arms, measure: Measure, level: float) -> Words:
    """Each arm's estimate and its difference from the reference, to follow "the risk is". Of many arms, the range."""
    cells, others = block.cells, range(1, arms.count)

    def under(arm: int) -> str:
        return f"{'under' if arms.are_named else 'with'} {arms.describe(arm)}"

    def own(arm: int) -> str:
        return f"{cells['arm', arm].number}{measure.unit} {under(arm)}"

    def difference(arm: int) -> tuple[str, str]:
        cell = cells["difference", arm]
        return f"a difference of {cell.number}{measure.change_unit}", cell.interval(level)

    reference = cells["arm", 0]
    said: Words
    if arms.count == 1:
        said = f"{reference.number}{measure.unit} ({reference.interval(level)}) {under(0)}"
    elif arms.count == 2:
        said = "{} and {}, {} ({})".format(own(1), own(0), *difference(1))
        said = cells["difference", 1].basis.guarding(said, f"{own(0)}. That {under(1)} is {WITHHELD}")
    elif arms.count <= _MOST_ARMS_IN_WORDS:
        each = [
            cells["difference", arm].basis.guarding(
                "{} ({}, {})".format(own(arm), *difference(arm)), f"a value that is not shown {under(arm)}"
            )
            for arm in others
        ]
        said = f"{own(0)}, against " + listed(each)
    else:
        ranked = sorted(others, key=lambda arm: cells["arm", arm].estimate)
        spread = f", and among the {len(ranked)} others it ranges from {own(ranked[0])} to {own(ranked[-1])}"
        said = joined([own(0), sum((cells["arm", arm].basis for arm in others), Basis()).guarding(spread, "")])
    return reference.basis.guarding(said, WITHHELD)


def listed(items: Sequence[Words]) -> Words:
    """As "a, b and c"."""
    return joined([joined(items[:-1], ", "), items[-1]], " and ") if len(items) > 1 else items[0]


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
