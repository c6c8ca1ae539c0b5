"""What a result of `strategy_risk` says in words."""

from collections.abc import Sequence

import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.data.shapes.panel.decisions import Panel
from causurv.display.labels import in_use
from causurv.display.text import Row, interval, number
from causurv.effects.strategies.applying import given_arm
from causurv.effects.strategies.catalogue import Strategy
from causurv.effects.strategies.following import Following
from causurv.input_types import Label
from causurv.results.report import phrases
from causurv.results.report.phrases import Comparisons, in_words

_METHODS = {
    "tmle": "sequential regression with targeting, which is doubly robust (van der Laan and Gruber)",
    "g_formula": "the g-formula, as sequential regression",
    "ipw": "inverse probability weighting of the subjects who had followed it",
    "unadjusted": "the Aalen-Johansen estimator, with censoring at the first departure from it and no adjustment",
}
ASSUMPTIONS = (
    "No unmeasured confounding: at every decision, the history that the models use holds every common cause of that "
    "decision and the outcome.",
    "Positivity: at every decision, a subject who had followed a strategy could have gone on following it, and could "
    "have stayed in follow-up.",
    phrases.TWO_ARM_ASSUMPTIONS[2],
    "Given the history of treatment and covariates, dropout says nothing about the outcome.",
    "Steps are short: a change of treatment or of a covariate counts from the next decision.",
    phrases.ONE_SET_OF_MODELS,
)
REFERENCES = (
    "van der Laan MJ, Gruber S. Targeted minimum loss based estimation of causal effects of multiple time point "
    "interventions.",
)


def event(cause: Label, causes: int) -> str:
    """A cause, to follow "risk of"."""
    name = in_use().cause(cause)
    if name != str(cause) or (isinstance(cause, str) and cause.lower() not in ("", "yes", "true")):
        return name
    return f"cause {cause}" if causes > 1 else "the event"


def compared(comparisons: Comparisons, arms: Arms, level: float) -> str:
    """The strategies' risks, to follow "the risk is"."""
    return in_words(comparisons, arms, level, 100, "%", " percentage points")


def alone(row: Row, arms: Arms, level: float) -> str:
    """The risk of a fit's only strategy."""
    return f"{number(100 * row.estimate, 3)}% ({interval(row, level, 100)}) with {arms.describe(0)}"


def caveat(following: Following, arms: Arms, step: float) -> str:
    """The end of a finding: the strategies whose risks the data cannot give."""
    return "".join(
        f" Nobody is seen with {arms.describe(arm)} after time {step * usable:g}, so the data do not support its risk."
        for arm, usable in enumerate(following.usable_steps)
        if usable < len(following.size)
    )


def instruction(strategy: Strategy, treatments: Arms) -> str:
    """What a strategy tells a subject to do."""
    if strategy.kind == "function":
        return "The treatment that the analyst's function gives at each decision."
    if strategy.kind == "observed":
        return "No intervention: treatment as it was given."
    if strategy.kind == "never":
        return f"{treatments.describe(0)} throughout."
    untreated, treated = treatments.describe(0), treatments.describe(given_arm(strategy, treatments))
    return {
        "always": f"{treated} throughout.",
        "start_at": f"{untreated} before time {strategy.time:g}, and {treated} from then on.",
        "start_by": f"{treated} by time {strategy.time:g} at the latest, and continued once started. Before that, "
        "subjects start as they did in the data.",
        "start_when": f"{untreated} until {strategy.condition} first holds at a decision, and {treated} from then on.",
    }[strategy.kind]


def approach(methods: Sequence[str], step: str, models: str) -> str:
    """What was estimated and how, for the methods paragraph."""
    return (
        f"A target trial was emulated, with a decision about treatment every {step} from time 0. The risk under each "
        f"strategy was estimated by {phrases.described(methods, _METHODS)}. {models}"
    ).strip()


def protocol(
    panel: Panel,
    strategies: Sequence[Strategy],
    arms: Arms,
    adjusted_for: Sequence[str],
    methods: Sequence[str],
    span: tuple[str, str],
) -> pd.DataFrame:
    """The target trial, and how it was emulated. `span` is the step and the last horizon in words."""
    (step, horizon), causes, named = span, panel.causes, in_use()
    names = [named.level(arms.column, label) for label in arms.labels]
    outcomes = " and of ".join(event(cause, len(causes)) for cause in causes)
    competing = " Each cause competes with the others, and is not treated as censoring." if len(causes) > 1 else ""
    adjusted = f"given {', '.join(adjusted_for)} and past treatment" if adjusted_for else "given past treatment alone"
    against = f", and its difference from and ratio to that under {names[0]}" if len(names) > 1 else ""
    rows = [
        ("Eligibility", "Every subject in the data at time 0, less any who are listed below as dropped."),
        *((f"Strategy: {name}", instruction(one, panel.arms)) for name, one in zip(names, strategies)),
        (
            "Assignment",
            "Not randomised. A subject follows every strategy that its treatment so far agrees with. Each decision is "
            f"taken to be as good as random, {adjusted}.",
        ),
        ("Follow-up", f"From time 0 to an event, dropout or {horizon}, with a decision every {step}."),
        ("Outcome", f"The risk of {outcomes}.{competing}"),
        (
            "Causal contrast",
            f"Per protocol: the risk had everyone followed a strategy and nobody dropped out{against}.",
        ),
        ("Analysis", f"Each risk is estimated by {phrases.described(methods, _METHODS)}."),
    ]
    return pd.DataFrame(rows, columns=["Component", "Specification"])
