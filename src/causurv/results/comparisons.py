"""What findings and reports say of the arms, and of whom the effect is for."""

from collections.abc import Mapping, Sequence

from causurv.data.columns.coding import Arms
from causurv.display.text import Row, interval, number
from causurv.errors import note
from causurv.nuisance.population import Population
from causurv.results.citations import POSITIVITY

# For each arm but the reference, its rows and the reference's, by term.
Comparisons = Sequence[Mapping[str, Row]]

_DEFINED_BY_MODEL = (
    "The overlap population is defined by the treatment model, so the estimate needs that model to be right."
)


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
        note("The unadjusted estimates ignore population=: each arm stands for its own subjects.")
