"""The treatment model: each subject's propensity, or chance of each arm, from any learner of probabilities."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from causurv.counts import Sensitive, Words, joined
from causurv.data.columns.coding import Arms
from causurv.data.design.encoding import encode
from causurv.data.design.matrix import Design
from causurv.data.shapes.sample import Baseline, Sample
from causurv.errors import InputError
from causurv.inference.cross_fitting import Split, fit_folds
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.linear.logistic import Logistic, logistic_deviations
from causurv.learners.linear.multinomial import Multinomial
from causurv.learners.presets import describe, is_parametric, preset
from causurv.learners.sklearn_api import RegressorMixin
from causurv.learners.training import Response, Training
from causurv.nuisance.bounds import arm_bounds, least_probability
from causurv.nuisance.choices import chosen_learner, note_unused_features, per_fold, require_every_arm
from causurv.nuisance.population import EVERYONE, Population
from causurv.options import Models
from causurv.runtime.threads import blocks

_NAME = "The treatment model"
_LEAST = 1e-12  # Keeps a subject's chances defined where every part predicts zero.
_BLOCK_ROWS = 2**16


@dataclass(frozen=True)
class BinaryParts:
    """A two-class fit for each arm: against the arm `base`, which has none, or else against all other arms."""

    parts: dict[int, Learner]
    base: int | None

    def chances(self, design: Design) -> np.ndarray:
        """Subjects by arms. Each row sums to one."""
        if self.base is None:
            alone = np.column_stack([adapters.probability(part, design) for part in self.parts.values()])
            alone = np.maximum(alone, _LEAST)
            return np.asarray(alone / alone.sum(axis=1, keepdims=True))
        logits = np.zeros((len(design), len(self.parts) + 1))
        for arm, part in self.parts.items():
            assert isinstance(part, Logistic)
            logits[:, arm] = part.decision_function(design)
        return np.asarray(special.softmax(logits, axis=1))


ArmFit: TypeAlias = Learner | BinaryParts


def fit_arms(
    learner: Learner,
    design: Design,
    arm: np.ndarray,
    arms: Arms,
    weights: np.ndarray,
    split: Split,
    cluster: np.ndarray | None,
) -> list[ArmFit]:
    """One fit for each fold."""
    if arms.count > 2 and is_parametric(learner):
        learner = Multinomial(arms.labels)
    if arms.count == 2 or isinstance(learner, Multinomial) or adapters.is_multiclass(learner):
        return list(fit_folds(learner, design, Response(arm.astype(float)), weights, split, cluster, _NAME))
    # Within any two arms a multinomial logit is a binary one. The largest arm is the most precise to compare with.
    base = int(np.bincount(arm, weights).argmax()) if isinstance(learner, Logistic) else None
    by_arm = {}
    for place in range(arms.count):
        if place != base:
            own = weights if base is None else weights * np.isin(arm, (place, base))
            response, name = Response((arm == place).astype(float)), f"{_NAME} of {arms.describe(place)}"
            by_arm[place] = fit_folds(learner, design, response, own, split, cluster, name)
    return [BinaryParts({place: fits[fold] for place, fits in by_arm.items()}, base) for fold in range(split.count)]


def predict_arms(fitted: ArmFit, design: Design, count: int) -> np.ndarray:
    """The chance of each of `count` arms, as subjects by arms."""
    if isinstance(fitted, BinaryParts):
        return fitted.chances(design)
    if isinstance(fitted, Multinomial):
        return fitted.predict_proba(design)
    if count > 2:
        return adapters.class_probabilities(fitted, design, count)
    treated = adapters.probability(fitted, design)
    return np.column_stack([1 - treated, treated])


def describe_arms(learner: Learner, count: int) -> str:
    """What `fit_arms` fits, for the methods paragraph."""
    name = describe(learner)
    if count > 2 and is_parametric(learner):
        return f"multinomial {name}"
    if count == 2 or adapters.is_multiclass(learner):
        return name
    if isinstance(learner, Logistic):
        return f"multinomial {name} (each arm fitted against the largest)"
    return f"{name} (each arm fitted against the rest, and the probabilities scaled to sum to one)"


@dataclass(frozen=True)
class TreatmentModel:
    """A learner and its design, or known probabilities if `learner` is None.

    `bounds` is the least chance of each arm, and `floor` that of staying uncensored.
    """

    learner: Learner | None
    design: Design
    baseline: Baseline
    cluster: np.ndarray | None
    floor: float
    bounds: tuple[float, ...]
    population: Population = EVERYONE

    @classmethod
    def of(cls, models: Models, sample: Sample, baseline: Baseline, default: Learner | None = None) -> "TreatmentModel":
        """Read `treatment_model=`. `default` takes the place of the preset's learner."""
        terms = baseline.formulas.get("treatment_model")
        design = baseline.adjustment() if terms is None else encode(terms, baseline.frame)[0]
        note_unused_features(baseline, "treatment_model")
        design, learner = design.join(baseline.treatment_features), None
        if baseline.known_propensity is None:
            default = (default or preset(models.learners).probability) if design.names else Logistic()
            learner = chosen_learner(models.treatment_model, default, models.random_state)
            if not hasattr(learner, "predict_proba") and not isinstance(learner, RegressorMixin):
                raise InputError(
                    f"treatment_model={type(learner).__name__}() gives no probabilities. Use a classifier with "
                    "predict_proba, a formula, or an array of known probabilities."
                )
        floor = least_probability(models.trim, len(sample))
        population = Population.of(models.population, baseline.arms)
        bounds = arm_bounds(models.trim, baseline.arm, sample.weights, population)
        return cls(learner, design, baseline, sample.cluster, floor, bounds, population)

    def fit(self, weights: np.ndarray, split: Split) -> "Propensity":
        """Predict each subject's chance of each arm from the folds it is not in."""
        arm, arms, known = self.baseline.arm, self.baseline.arms, self.baseline.known_propensity
        models: list[ArmFit] = []
        if known is None:
            assert self.learner is not None
            for fold in range(split.count):
                require_every_arm(arm, split.training(fold, weights))
            models = fit_arms(self.learner, self.design, arm, arms, weights, split, self.cluster)
            raw = np.empty((len(arm), arms.count))
            for fold, model in enumerate(models):
                for rows in blocks(split.rows(fold), _BLOCK_ROWS):
                    raw[rows] = predict_arms(model, self.design.rows(rows), arms.count)
        else:
            raw = known if known.ndim == 2 else np.column_stack([1 - known, known])
        least = np.array(self.bounds)
        most = 1 - (least.sum() - least)
        clipped = np.asarray((raw < least).any(axis=1))
        unclipped = raw[clipped] if arms.count > 2 else None
        return Propensity(
            self, split, models, np.clip(raw, least, most, out=None if raw is known else raw), clipped, unclipped
        )

    def describe(self, opening: str = "Propensities") -> Words:
        """A sentence for the methods paragraph."""
        source = "were known" if self.learner is None else f"came from {describe_arms(self.learner, len(self.bounds))}"
        bounds = {bound for bound in self.bounds if bound > 1e-9}
        # A bound that is no round number was made from an arm's size.
        clipping = (
            self.clipping if all(bound == round(bound, 4) for bound in bounds) else Sensitive(self.clipping, "clipped")
        )
        return joined([f"{opening} {source}", *([" and were ", clipping] if bounds else []), "."])

    @property
    def clipping(self) -> str:
        """What the bounds do, with three digits of each."""
        bounds = [float(f"{bound:.3g}") if bound > 1e-9 else 0 for bound in self.bounds]
        if len(bounds) > 2:
            least, most = min(filter(None, bounds), default=1e-12), max(bounds)
            return f"raised to at least {least:g}" + (f" to {most:g}, by arm" if most > least else "")
        control, treated = bounds
        return f"clipped to [{treated:g}, {1 - control:.12g}]"


@dataclass(frozen=True)
class Propensity:
    """Each subject's fitted chance of each arm, after clipping, and whether any was clipped.

    With more than two arms, `unclipped` has the clipped subjects' chances as they were fitted.
    """

    model: TreatmentModel
    split: Split
    fits: list[ArmFit]
    chances: np.ndarray
    clipped: np.ndarray
    unclipped: np.ndarray | None = None

    def inverse(self) -> np.ndarray:
        """Each subject's inverse probability weight, h / P(its own arm). See `Population` for h."""
        return self.model.population.weights(self.model.baseline.arm, self.chances)

    def logit_slopes(self) -> np.ndarray:
        """The derivatives of log(`inverse`) in the log odds of each arm but the control. A clipped chance is fixed."""
        by_log_chance = self.model.population.elasticities(self.model.baseline.arm, self.chances)
        fitted = self.chances.copy()
        if self.unclipped is None:  # Two chances are clipped together.
            by_log_chance[self.clipped] = 0
        else:
            fitted[self.clipped] = self.unclipped
            by_log_chance[fitted != self.chances] = 0
        return np.asarray(by_log_chance - by_log_chance.sum(axis=1, keepdims=True) * fitted)[:, 1:]

    def deviations(self, weights: np.ndarray, by_log_inverse: np.ndarray) -> np.ndarray | float:
        """What fitting the logistic model adds to each subject's deviation from some estimates: the sandwich's term.

        `by_log_inverse` has the estimates' derivatives in the logarithm of each subject's `inverse`.
        With any other learner the probabilities count as known.
        """
        model = self.model
        if not is_parametric(model.learner):
            return 0.0
        slopes, deviations = self.logit_slopes(), np.zeros_like(by_log_inverse)
        response = Response(model.baseline.arm.astype(float))
        for fold, fitted in enumerate(self.fits):
            training = Training.of(model.design, response, self.split.training(fold, weights))
            rows = self.split.rows(fold)
            design, by_log = model.design.rows(rows), by_log_inverse[rows]
            if isinstance(fitted, Multinomial):
                deviations[training.rows] += fitted.deviations(training, design, by_log, slopes[rows])
            else:
                assert isinstance(fitted, Logistic)
                deviations[training.rows] += logistic_deviations(fitted, training, design, by_log * slopes[rows])
        return deviations

    def membership_deviations(self, weights: np.ndarray, modelled: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """What fitting the model adds to the deviations by deciding who belongs to the overlap population.

        `modelled` has the part of each subject's values that is in proportion to its membership.
        """
        members = self.model.population.members(self.model.baseline.arm, self.chances)
        by_log_member = (modelled - members[:, None] * estimates) * (weights / (weights @ members))[:, None]
        return np.zeros_like(modelled) + self.deviations(weights, 2 * by_log_member)

    def for_users(self) -> dict[str, object]:
        """The entry of `result.models`. Models that were fitted arm by arm are keyed by the arms' labels."""
        if composed := [fit.parts for fit in self.fits if isinstance(fit, BinaryParts)]:
            labels = self.model.baseline.arms.labels
            return {"treatment": {labels[arm]: per_fold([parts[arm] for parts in composed]) for arm in composed[0]}}
        return {"treatment": per_fold(self.fits)} if self.fits else {}
