"""References, assumptions and sentences that several reports share."""

from causurv.data.sample import Baseline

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

TWO_ARM_ASSUMPTIONS = (
    "No unmeasured confounding: the covariates hold every common cause of treatment and outcome.",
    "Positivity: every subject could have had either treatment, and could have been followed to the horizon.",
    "Consistency: the treatment is well defined, and one subject's treatment does not affect another.",
)
CENSORING_AT_RANDOM = "Given treatment and covariates, censoring says nothing about the outcome."
ONE_SET_OF_MODELS = (
    "For a doubly robust method, either the outcome model or the models behind the weights are right. "
    "The other adjusted methods need their one set of models to be right."
)


def adjustment(baseline: Baseline) -> str:
    """Say what was adjusted for."""
    columns = [str(column) for column in baseline.frame.columns]
    named = columns if len(columns) <= 30 else [f"{len(columns):,} covariates"]
    if baseline.features is not None:
        named.append(f"{len(baseline.features.names):,} further features")
    return f"The models drew on {', '.join(named)}." if named else "No covariates were adjusted for."


def cross_fitting(folds: int) -> list[str]:
    """Say so if the models were cross-fitted."""
    return [f"The models were cross-fitted in {folds} folds."] if folds > 1 else []
