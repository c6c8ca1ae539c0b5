"""Which kind of variance each method gets."""

from causurv.effects.incidence.estimator import Incidence, is_differentiable
from causurv.errors import InputError, note
from causurv.input_types import Learner
from causurv.learners.presets import describe, is_parametric
from causurv.nuisance.choices import warn_if_flexible

VARIANCES = ("influence", "sandwich", "bootstrap")


def variance_of(asked: str | None, estimator: Incidence, method: str) -> str:
    """Read `variance=` for one method."""
    learners: list[Learner | None] = [model.learner for model in estimator.outcomes if method == "g_formula"]
    if method == "ipw":
        learners = [estimator.treatment.learner, estimator.censoring.learner]
        fixed = learners[0] is not None and not is_parametric(learners[0])
        if asked != "bootstrap" and (fixed or not is_differentiable(estimator.censoring)):
            note("The standard errors of ipw take the weights from these learners as known.")
    warn_if_flexible(method, learners, "aipw")
    if asked == "sandwich" and method == "aipw":
        _require_derivatives(estimator)
    elif asked == "sandwich":  # The other methods' default errors already allow for their fits.
        asked = None
    if estimator.has_influence(method):
        return str(asked or "influence")
    if asked == "influence":
        raise InputError(
            "g_formula has an influence function only with unpenalised Cox outcome models. Use "
            "variance='bootstrap', or method='aipw'."
        )
    return "bootstrap"


def _require_derivatives(estimator: Incidence) -> None:
    treatment = estimator.treatment.learner
    lacking = [] if treatment is None or is_parametric(treatment) else [("The treatment model", treatment)]
    lacking += [(m.name, m.learner) for m in (*estimator.outcomes, estimator.censoring) if not is_differentiable(m)]
    if lacking:
        name, learner = lacking[0]
        raise InputError(
            f"variance='sandwich' needs cs.Logistic, cs.Cox or cs.NelsonAalen models with no penalty. {name} is "
            f"{describe(learner)}. Use variance='influence' or 'bootstrap'."
        )
