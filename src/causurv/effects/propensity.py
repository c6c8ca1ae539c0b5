"""The treatment model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from causurv.data.design import Design, encode
from causurv.data.sample import Baseline, Sample
from causurv.effects.call import Call
from causurv.errors import InputError, count, warn
from causurv.inference.cross_fitting import Split, fit_folds
from causurv.learners import adapters
from causurv.learners.logistic import Logistic, logistic_deviations
from causurv.learners.presets import describe, is_parametric
from causurv.learners.training import Response, Training
from causurv.results.diagnostics import effective_size

_LEAST_UNEXPLAINED = 0.25


@dataclass(frozen=True)
class TreatmentModel:
    """A learner and its design, or known probabilities if `learner` is None."""

    learner: Any
    design: Design
    baseline: Baseline
    cluster: np.ndarray | None
    floor: float

    @classmethod
    def of(cls, call: Call, sample: Sample, baseline: Baseline, default: Any = None) -> "TreatmentModel":
        """Read `treatment_model=`. `default` takes the place of the preset's learner."""
        terms = baseline.formulas.get("treatment_model")
        design = baseline.adjustment() if terms is None else encode(terms, baseline.frame)[0]
        note_unused_features(call, baseline, terms, "treatment_model")
        design, learner = design.join(baseline.treatment_features), None
        if baseline.known_propensity is None:
            default = (default or call.preset.probability) if design.names else Logistic()
            learner = call.learner(call["treatment_model"], default)
            if not hasattr(learner, "predict_proba") and not isinstance(learner, RegressorMixin):
                raise InputError(
                    f"treatment_model={type(learner).__name__}() gives no probabilities. Use a classifier with "
                    "predict_proba, a formula, or an array of known probabilities."
                )
        return cls(learner, design, baseline, sample.cluster, call.floor)

    def fit(self, weights: np.ndarray, split: Split) -> "Propensity":
        """Predict each subject's chance of treatment from the folds it is not in."""
        arm, raw, models = self.baseline.arm, self.baseline.known_propensity, []
        if raw is None:
            for fold in range(split.count):
                require_both_arms(arm, split.training(fold, weights))
            response = Response(arm.astype(float))
            models = fit_folds(self.learner, self.design, response, weights, split, self.cluster, "The treatment model")
            raw = np.empty(len(arm))
            for fold, model in enumerate(models):
                rows = split.rows(fold)
                raw[rows] = adapters.probability(model, self.design if split.count == 1 else self.design.rows(rows))
        bound = self.floor
        return Propensity(self, split, models, np.clip(raw, bound, 1 - bound), (raw < bound) | (raw > 1 - bound))

    def describe(self) -> str:
        """A clause for the methods paragraph."""
        source = "were known" if self.learner is None else f"came from {describe(self.learner)}"
        clipped = f" and were clipped to [{self.floor:g}, {1 - self.floor:g}]" if self.floor > 1e-9 else ""
        return f"Propensities {source}{clipped}."


@dataclass(frozen=True)
class Propensity:
    """Fitted chances of treatment, after clipping."""

    model: TreatmentModel
    split: Split
    fits: list[Any]
    values: np.ndarray
    clipped: np.ndarray

    def inverse(self) -> np.ndarray:
        """One over each subject's chance of the treatment it had."""
        return np.asarray(1 / np.where(self.model.baseline.arm, self.values, 1 - self.values))

    def deviations(self, weights: np.ndarray, by_log_inverse: np.ndarray) -> np.ndarray | float:
        """Subjects' effects on statistics through a logistic fit, given their derivatives in log(`inverse`).

        With any other learner the probabilities count as known.
        """
        model = self.model
        if not is_parametric(model.learner):
            return 0.0
        by_logit = by_log_inverse * ((self.values - model.baseline.arm) * ~self.clipped)[:, None]
        deviations = np.zeros_like(by_logit)
        response = Response(model.baseline.arm.astype(float))
        for fold, fitted in enumerate(self.fits):
            training, rows = (
                Training.of(model.design, response, self.split.training(fold, weights)),
                self.split.rows(fold),
            )
            deviations[training.rows] += logistic_deviations(fitted, training, model.design.rows(rows), by_logit[rows])
        return deviations

    def review(self, call: Call, weights: np.ndarray, *, inverse_weights: bool = True) -> None:
        """Say how many were clipped, and warn of poor overlap."""
        remedy = "Check diagnostics(), and restrict the cohort to subjects who could have had either treatment."
        baseline, bound = self.model.baseline, self.model.floor
        action = f"clipped to [{bound:g}, {1 - bound:.12g}]"
        report_trimming(call, self.clipped, "propensity score", action, f"Overlap is poor. {remedy}")
        treated = np.average(baseline.arm, weights=weights)
        unexplained = np.average((baseline.arm - self.values) ** 2, weights=weights) / (treated * (1 - treated))
        if unexplained < _LEAST_UNEXPLAINED:
            warn(
                f"Overlap fails: the covariates explain {1 - unexplained:.0%} of the variance of treatment, so the "
                f"estimate rests on extrapolation. {remedy}"
            )
        for arm in (0, 1) if inverse_weights else ():
            own = baseline.arm == arm
            size = effective_size((weights * self.inverse())[own])
            if size < 0.1 * effective_size(weights[own]):
                warn(
                    f"A few large weights dominate {baseline.arms.describe(arm)}: its {own.sum():,} subjects "
                    f"count as {size:.0f}. {remedy}"
                )

    def for_users(self) -> dict[str, Any]:
        """The entry of `result.models`."""
        return {"treatment": per_fold(self.fits)} if self.fits else {}


def per_fold(models: list[Any]) -> Any:
    """A model, or a list of them if it was cross-fitted."""
    return models[0] if len(models) == 1 else models


def require_both_arms(arm: np.ndarray, weights: np.ndarray) -> None:
    """Refuse a fold or a resample that has lost an arm."""
    if not np.bincount(arm, weights, 2).all():
        raise InputError("An arm is too small to be in every fold or resample. Use folds=1 and more subjects.")


def report_trimming(call: Call, touched: np.ndarray, noun: str, action: str, advice: str) -> None:
    """A note if `trim` touched a few subjects, and a warning from one in a hundred, or if it was off."""
    if touched.any():
        message = (
            f"{count(int(touched.sum()), noun)} of {len(touched):,} {'was' if touched.sum() == 1 else 'were'} {action}."
        )
        if touched.mean() >= 0.01 or not call["trim"]:
            warn(f"{message} {advice}")
        else:
            call.notes.append(message)


def note_unused_features(call: Call, baseline: Baseline, terms: Any, role: str) -> None:
    """Say that a formula replaces the features as well as the covariates."""
    if terms is not None and baseline.features is not None:
        call.notes.append(f"{role} is a formula, so that model does not use the features.")
