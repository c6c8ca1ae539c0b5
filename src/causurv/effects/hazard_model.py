"""The models of each cause's hazard and of censoring."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from causurv.data import coding
from causurv.data.cohort import Cohort
from causurv.effects.arm_design import ArmDesign
from causurv.effects.call import Call
from causurv.effects.propensity import note_unused_features, per_fold, report_trimming, require_both_arms
from causurv.errors import InputError, listing
from causurv.inference.cross_fitting import Split, fit_folds
from causurv.learners import adapters
from causurv.learners.cox import Cox, CoxDeviations, NelsonAalen, baseline_increments, relative_hazard
from causurv.learners.linear import LinearLearner
from causurv.learners.training import Response, Training


@dataclass(frozen=True)
class HazardModel:
    """A hazard learner with its data. If `per_arm`, it is fitted in each arm."""

    name: str
    learner: Any
    design: ArmDesign
    response: Response
    arm: np.ndarray
    cluster: np.ndarray | None
    per_arm: bool

    def with_free_treatment(self) -> "HazardModel":
        """This model with the treatment unpenalised, unless the user has said what is."""
        learner, design = self.learner, self.design
        if not isinstance(learner, LinearLearner) or learner.penalty is None or learner.unpenalized is not None:
            return self
        free = [c for c in design.treatment_columns() if design.added or len(design.encoder.sources[c]) == 1]
        return replace(self, learner=clone(learner).set_params(unpenalized=free))

    def fit(self, weights: np.ndarray, split: Split) -> "FittedHazard":
        """Fit a model for each fold."""
        design = self.design.observed(self.arm)

        def fit(own: np.ndarray) -> list[Any]:
            return fit_folds(self.learner, design, self.response, own, split, self.cluster, self.name)

        if not self.per_arm:
            return FittedHazard(self, split, (fit(weights),) * 2)
        for fold in range(split.count):
            require_both_arms(self.arm, split.training(fold, weights))
        return FittedHazard(self, split, tuple(fit(weights * (self.arm == arm)) for arm in (0, 1)))


@dataclass(frozen=True)
class FittedHazard:
    """`fits[arm][fold]` predicts that fold's subjects under that arm."""

    model: HazardModel
    split: Split
    fits: tuple[list[Any], ...]

    @property
    def is_proportional(self) -> bool:
        """Whether all subjects' increments are multiples of one baseline."""
        return all(isinstance(fitted, Cox) for fits in self.fits for fitted in fits)

    def increments(self, fold: int, arm: int, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The hazard increments of a block of subjects, as rows by times."""
        return adapters.increments(self.fits[arm][fold], self.model.design.under(arm, rows), times)

    def factors(self, fold: int, arm: int, rows: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A proportional model's baseline increments and the subjects' relative hazards."""
        fitted = self.fits[arm][fold]
        return baseline_increments(fitted, times), relative_hazard(fitted, self.model.design.under(arm, rows))

    def deviations(
        self, fold: int, arm: int, weights: np.ndarray, gradient: np.ndarray, times: np.ndarray, by_log_jump: np.ndarray
    ) -> np.ndarray:
        """Subjects' effects on statistics through one unpenalised Cox fit; see `CoxDeviations`."""
        model, fitted = self.model, self.fits[arm][fold]
        own = self.split.training(fold, weights) * (model.arm == arm if model.per_arm else 1)
        training = Training.of(model.design.observed(model.arm), model.response, own)
        deviations = np.zeros((len(weights), by_log_jump.shape[1]))
        deviations[training.rows] = CoxDeviations(fitted, training)(gradient, times, by_log_jump)
        return deviations

    def for_users(self) -> Any:
        """The entry of `result.models`."""
        if self.model.per_arm:
            return {"control": per_fold(self.fits[0]), "treated": per_fold(self.fits[1])}
        return per_fold(self.fits[0])


def outcome_models(call: Call, cohort: Cohort, default: Any, *, per_arm: bool = False) -> list[HazardModel]:
    """Read `outcome_model=`: a model for each cause."""
    given = call["outcome_model"]
    choices = [("outcome_model", None if isinstance(given, Mapping) else given)] * len(cohort.causes)
    for key, one in given.items() if isinstance(given, Mapping) else []:
        if (place := coding.match(key, list(cohort.causes))) is None:
            raise InputError(f"outcome_model has the key {key!r}, but the causes are {listing(cohort.causes)}.")
        choices[place] = f"outcome_model[{key}]", one
    models, designs = [], {}
    for place, (role, one) in enumerate(choices):
        learner = call.learner(one, default)
        alone = per_arm or isinstance(learner, NelsonAalen)
        if (role, alone) not in designs:
            designs[role, alone] = ArmDesign.of(cohort.baseline, role, add_treatment=not alone)
        name = "The outcome model" + (f" of {cohort.causes[place]!r}" if len(cohort.causes) > 1 else "")
        response = Response((cohort.cause == place).astype(float), cohort.time)
        models.append(_model(call, cohort, role, name, learner, designs[role, alone], response, alone))
    return models


def censoring_model(call: Call, cohort: Cohort) -> HazardModel:
    """Read `censoring_model=`, where True or None is the preset's learner."""
    given = None if call["censoring_model"] is True else call["censoring_model"]
    learner = call.learner(given, call.preset.hazard)
    alone = isinstance(learner, NelsonAalen)
    design = ArmDesign.of(cohort.baseline, "censoring_model", add_treatment=not (alone or isinstance(given, str)))
    response = censoring_response(cohort.time, cohort.cause >= 0)
    model = _model(call, cohort, "censoring_model", "The censoring model", learner, design, response, alone)
    return model.with_free_treatment()


def censoring_response(time: np.ndarray, failed: np.ndarray) -> Response:
    """Dropout as the event. Events come first at a tied time, and the last time is the study's end."""
    return Response((~failed & (time < time.max())).astype(float), np.where(failed, np.nextafter(time, -np.inf), time))


def review_censoring(call: Call, floored: np.ndarray) -> None:
    """Say how many probabilities of staying uncensored were floored."""
    advice = "Few subjects like these are followed for so long. Try an earlier horizon."
    report_trimming(call, floored, "censoring weight", f"capped at {1 / call.floor:g}", advice)


def _model(
    call: Call, cohort: Cohort, role: str, name: str, learner: Any, design: ArmDesign, response: Response, per_arm: bool
) -> HazardModel:
    if not adapters.is_hazard_learner(learner):
        raise InputError(
            f"{role} must be a formula or a hazard learner, such as cs.Cox(), cs.HazardForest() or one of "
            f"scikit-survival's with predict_cumulative_hazard_function; a {type(learner).__name__} is neither."
        )
    note_unused_features(call, cohort.baseline, cohort.baseline.formulas.get(role), role)
    return HazardModel(name, learner, design, response, cohort.baseline.arm, cohort.sample.cluster, per_arm)
