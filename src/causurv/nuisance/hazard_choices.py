"""Read `outcome_model=` and `censoring_model=`: which hazard models a cohort gets."""

from collections.abc import Mapping
from dataclasses import replace

from causurv.data.columns import coding
from causurv.data.formulas.terms import strata_warning
from causurv.data.shapes.cohort import Cohort
from causurv.errors import InputError, listing
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.linear.cox import Cox, NelsonAalen, StratifiedCox
from causurv.learners.linear.grouped_times import GroupedCox
from causurv.learners.presets import preset
from causurv.learners.training import Response
from causurv.nuisance.arm_design import ArmDesign
from causurv.nuisance.choices import chosen_learner, note_unused_features
from causurv.nuisance.coarse_times import is_coarse
from causurv.nuisance.hazards import CENSORING_MODEL, HazardModel, censoring_response
from causurv.options import Models
from causurv.remarks import note, retract, warn


def outcome_models(options: Models, cohort: Cohort, default: Learner) -> list[HazardModel]:
    """Read `outcome_model=`: a model for each cause."""
    given = options.outcome_model
    choices: list[tuple[str, object]] = [("outcome_model", None if isinstance(given, Mapping) else given)] * len(
        cohort.causes
    )
    for key, one in given.items() if isinstance(given, Mapping) else []:
        if (place := coding.match(key, list(cohort.causes))) is None:
            raise InputError(f"outcome_model has the key {key!r}, but the causes are {listing(cohort.causes)}.")
        choices[place] = f"outcome_model[{key}]", one
    models, designs = [], {}
    for place, (role, choice) in enumerate(choices):
        learner = chosen_learner(choice, default, options.random_state)
        alone = options.per_arm or isinstance(learner, NelsonAalen)
        if (role, alone) not in designs:
            designs[role, alone] = ArmDesign.of(cohort.baseline, role, add_treatment=not alone)
        name = "The outcome model" + (f" of {cohort.causes[place]!r}" if len(cohort.causes) > 1 else "")
        response = Response(cohort.cause == place, cohort.time)
        models.append(_model(cohort, role, name, learner, designs[role, alone], response, alone))
    return models


def censoring_model(options: Models, cohort: Cohort) -> HazardModel:
    """Read `censoring_model=`, where True or None is the preset's learner."""
    given = None if options.censoring_model is True else options.censoring_model
    learner = chosen_learner(given, preset(options.learners).hazard, options.random_state)
    alone = isinstance(learner, NelsonAalen)
    design = ArmDesign.of(cohort.baseline, "censoring_model", add_treatment=not (alone or isinstance(given, str)))
    response = censoring_response(cohort.time, cohort.cause >= 0)
    model = _model(cohort, "censoring_model", CENSORING_MODEL, learner, design, response, alone)
    return model.with_free_treatment()


def _model(
    cohort: Cohort, role: str, name: str, learner: Learner, design: ArmDesign, response: Response, per_arm: bool
) -> HazardModel:
    if not adapters.is_hazard_learner(learner):
        raise InputError(
            f"{role} must be a formula or a hazard learner, such as cs.Cox(), cs.HazardForest() or one of "
            f"scikit-survival's with predict_cumulative_hazard_function; a {type(learner).__name__} is neither."
        )
    note_unused_features(cohort.baseline, role)
    model = HazardModel(name, learner, design, response, cohort.baseline.arm, cohort.sample.cluster, per_arm)
    return _stratified(cohort, role, model) if design.encoder.strata else model


def _stratified(cohort: Cohort, role: str, model: HazardModel) -> HazardModel:
    """Give a model with strata() its baselines if it can have them. The result says what became of the strata."""
    learner, outcome = model.learner, role != "censoring_model"
    keyword = role if role in cohort.baseline.formulas else "covariates"
    if outcome or role in cohort.baseline.formulas:  # A rate model may also be using the covariates.
        retract(lambda said: said.code == "strata_as_covariate" and said.fields == {"keyword": keyword})
    ends = Response(cohort.cause >= 0, cohort.time) if outcome else model.response
    if type(learner) is Cox and learner.penalty is None and not is_coarse(ends, cohort.sample.weights, [model]):
        note("stratified_baseline", f"{model.name} has a baseline hazard for each stratum.", models=[model.name])
        return replace(model, learner=StratifiedCox(learner, model.design.strata_columns()))
    if not isinstance(learner, NelsonAalen):
        warn("strata_as_covariate", f"{model.name}: {strata_warning(keyword)}", keyword=keyword, models=[model.name])
    return model


def outcomes_for_ties(options: Models, models: list[HazardModel], exact: Cohort) -> list[HazardModel]:
    """The outcome models that suit the event times of `exact`, the cohort before any grid."""
    return _for_ties(options.outcome_model, models, "outcome_model", Response(exact.cause >= 0, exact.time), exact)


def censoring_for_ties(options: Models, model: HazardModel, exact: Cohort) -> HazardModel:
    """The censoring model that suits the dropout times of `exact`, the cohort before any grid."""
    return _for_ties(
        options.censoring_model, [model], "censoring_model", censoring_response(exact.time, exact.cause >= 0), exact
    )[0]


def _for_ties(
    choice: object, models: list[HazardModel], role: str, response: Response, exact: Cohort
) -> list[HazardModel]:
    regressions = [m for m in models if isinstance(m.learner, Cox) and not isinstance(m.learner, NelsonAalen)]
    if not regressions or not is_coarse(response, exact.sample.weights, regressions):
        return models
    times, subject = ("Event", "outcome models") if role == "outcome_model" else ("Censoring", "censoring model")
    given = choice.values() if isinstance(choice, Mapping) else [choice]
    if not all(one is None or isinstance(one, str | bool) for one in given):
        warn(
            "ties_bias_cox",
            f"{times} times are heavily tied, which biases a Cox model with Breslow's or Efron's ties. Leave out "
            f"{role}, or give it only formulas, to use the likelihood for grouped times.",
            keyword=role,
        )
        return models
    note(
        "grouped_times",
        f"{times} times are heavily tied, so the {subject} used the likelihood for grouped times.",
        keyword=role,
    )
    return [replace(model, learner=_grouped(model.learner)) for model in models]


def _grouped(learner: Learner) -> GroupedCox:
    assert isinstance(learner, Cox)
    return GroupedCox(**learner.get_params())
