"""The four methods as functions of the subjects' weights, and `assemble`, which makes the models from the keywords."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from causurv.data.shapes.panel.decisions import Panel
from causurv.data.shapes.panel.terms import EVER_TREATED
from causurv.effects.strategy_risk.aalen_johansen import aalen_johansen
from causurv.effects.strategy_risk.history import History
from causurv.effects.strategy_risk.outcome import OutcomeModel
from causurv.effects.strategy_risk.pooled_models import PooledModel
from causurv.effects.strategy_risk.strategies import Rule
from causurv.effects.strategy_risk.tmle import SequentialRegression
from causurv.effects.strategy_risk.weights import DecisionProbabilities, StrategyWeights
from causurv.errors import InputError, count, listing
from causurv.inference.cross_fitting import Split
from causurv.inference.estimate import Scores
from causurv.inference.support import FEW_EVENTS
from causurv.inference.variances import MethodTraits
from causurv.input_types import Learner
from causurv.learners import adapters
from causurv.learners.linear.logistic import Logistic
from causurv.learners.presets import describe, is_parametric, overfits, preset
from causurv.learners.sklearn_api import RegressorMixin
from causurv.nuisance.choices import chosen_learner, fold_count
from causurv.options import Models
from causurv.remarks import note
from causurv.runtime.memory import require_bytes

METHODS = ("tmle", "g_formula", "ipw", "unadjusted")
WEIGHTED = frozenset({"tmle", "ipw"})
MODELLED = frozenset({"tmle", "g_formula"})


@dataclass(frozen=True)
class StrategyEstimator:
    """Values are causes by horizons by strategies, and deviations have the subjects before those.

    A model is None if none of the methods that were asked for uses it.
    """

    panel: Panel
    rules: tuple[Rule, ...]
    horizons: np.ndarray
    treatment: PooledModel | None
    dropout: PooledModel | None
    outcome: OutcomeModel | None
    folds: int
    trim: float | None
    seed: int

    @property
    def learners(self) -> list[Learner]:
        """The learners in use."""
        return [model.learner for model in (self.treatment, self.dropout, self.outcome) if model is not None]

    @property
    def is_heavy(self) -> bool:
        """Whether a fit spends its time in compiled code, so that threads help."""
        return len(self.panel.arm) > 50_000 or any(map(overfits, self.learners))

    def traits(self, method: str) -> MethodTraits:
        """What decides a method's variance."""
        if method == "g_formula":
            return MethodTraits([self.outcome.learner] if self.outcome else [], "g_formula has no influence function.")
        if method == "ipw":
            learners = [model.learner for model in (self.treatment, self.dropout) if model]
            return MethodTraits(learners, takes_weights_as_known=True)
        return MethodTraits()

    def solve(
        self, weights: np.ndarray, methods: Sequence[str], repeat: int, with_deviations: bool
    ) -> tuple[dict[str, Scores], StrategyWeights]:
        """Each method's scores, and the fits behind them."""
        fits = self.fit(weights, methods, repeat)
        return {method: self.score(method, fits, weights, self.horizons, with_deviations) for method in methods}, fits

    def fit(self, weights: np.ndarray, methods: Sequence[str], repeat: int) -> StrategyWeights:
        """Draw the folds, and fit the treatment and dropout models if any of `methods` is weighted."""
        panel, weights, chances = self.panel, weights / weights.mean(), None
        split = Split.random(self._strata(), panel.sample.cluster, self.folds, self.seed, repeat)
        if WEIGHTED.intersection(methods):
            assert self.treatment is not None and self.dropout is not None
            chances = DecisionProbabilities.of(panel, self.treatment, self.dropout, weights, split)
        return StrategyWeights.of(panel, self.rules, chances, weights, split, self.trim)

    def score(
        self, method: str, fits: StrategyWeights, weights: np.ndarray, horizons: np.ndarray, with_deviations: bool
    ) -> Scores:
        """The risks at increasing multiples of the step, up to the last that the panel has."""
        ends, weights = np.rint(np.asarray(horizons) / self.panel.step).astype(np.int64), weights / weights.mean()
        if method in MODELLED:
            assert self.outcome is not None
            sequential = SequentialRegression(self.panel, self.outcome, fits, weights, targeted=method == "tmle")
            return sequential.scores(self.rules, ends, with_deviations and method == "tmle")
        if method == "ipw":
            return aalen_johansen(self.panel, fits.by_rule, fits.chance_of_staying, weights, ends, with_deviations)
        return aalen_johansen(self.panel, [own > 0 for own in fits.by_rule], None, weights, ends, with_deviations)

    def describe(self) -> str:
        """The models, for the methods paragraph."""
        said = []
        if self.treatment is not None and self.dropout is not None:
            said.append(f"The chance of each treatment came from {self._treatment_words(self.treatment)}.")
            if self.panel.left_within.any() or self.panel.left_after[: self.panel.offsets[-2]].any():
                smooth = " and smooth in time" if self.dropout.default else ""
                said.append(f"That of dropout came from {describe(self.dropout.learner)}, pooled over steps{smooth}.")
            if self.trim is None:
                said.append("Their cumulative product was kept above a bound that falls as the sample grows.")
            elif self.trim:
                said.append(f"Their cumulative product was raised to at least {self.trim:g}.")
        if self.outcome is not None:
            learner = self.outcome.learner
            name = "fractional logistic regression" if is_parametric(learner) else describe(learner)
            terms = " on the treatment, the previous treatment and the covariates" if self.outcome.default else ""
            sparse = "a ridge penalty" if is_parametric(learner) else "penalised logistic regression"
            said.append(f"The outcome was fitted at each step by {name}{terms}, with {sparse} where data were sparse.")
        if said:
            said += self._history_words()
        if said and self.folds > 1:
            said.append(f"The models were cross-fitted in {self.folds} folds of subjects.")
        return " ".join(said)

    def _history_words(self) -> list[str]:
        """What the default models knew beyond the covariates. A stored result's may have known none of it."""
        models = [one for one in (self.treatment, self.dropout, self.outcome) if one is not None and one.default]
        terms = {name for model in models for name in model.history.names}
        said = []
        if EVER_TREATED in terms & self.panel.past_treatment.keys():
            said.append("Subjects who had lapsed were told apart from those never treated.")
        if terms & self.panel.measurements.keys():
            said.append("The covariates included whether each had been measured anew at the decision.")
        if self.panel.exit_fraction is not None and self.panel.left_within.any():
            said.append("Within a step, events and dropout counted at their exact times.")
        return said

    def _treatment_words(self, model: PooledModel) -> str:
        is_multinomial = self.panel.arms.count > 2 and is_parametric(model.learner)
        name = f"{'multinomial ' if is_multinomial else ''}{describe(model.learner)}"
        if not model.default:
            return f"{name}, pooled over decisions"
        later = "for starting and for stopping" if self.panel.arms.count == 2 else "after each treatment"
        return f"{name}, fitted apart for the first decision and, pooled over steps and smooth in time, {later}"

    def _strata(self) -> np.ndarray:
        """The first treatment, and whether there was an event: what the folds are balanced on."""
        panel = self.panel
        strata = 2 * panel.arm[panel.rows(0)].astype(np.int64)
        if self.folds > 1:
            strata[panel.subject[panel.cause >= 0]] += 1
        return strata


def assemble(
    panel: Panel, rules: Sequence[Rule], horizons: np.ndarray, options: Models, methods: Sequence[str]
) -> StrategyEstimator:
    """Give the panel the models that `methods` use."""
    covariates, chosen = History.of(panel.terms["covariates"], panel).plus(panel.measurements), preset(options.learners)
    with_treatment = covariates.with_past(panel).with_treatment(panel)

    def parts(keyword: str, learner: Learner, history: History) -> tuple[Learner, History, bool]:
        """A model's learner, its columns, and whether those are the default ones and not a formula's."""
        terms = panel.terms.get(keyword)
        learner = _learner(keyword, getattr(options, keyword), learner, options.random_state)
        return (learner, history, True) if terms is None else (learner, History.of(terms, panel), False)

    treatment = dropout = outcome = None
    if WEIGHTED.intersection(methods):
        course = {name: one for name, one in panel.past_treatment.items() if name != EVER_TREATED}
        deciding = covariates.plus(course).plus(panel.recent_measurements)
        treatment = PooledModel(*parts("treatment_model", chosen.probability, deciding), fewest=FEW_EVENTS)
        # This may match every step's number of dropouts, however few, because only staying is divided by.
        dropout = PooledModel(*parts("censoring_model", chosen.probability, with_treatment), fewest=0)
        if treatment.history.by_arm:
            raise InputError(
                f"treatment_model predicts {panel.arms.column!r}, so it cannot use it. Write previous for the "
                "treatment at the decision before."
            )
    if MODELLED.intersection(methods):
        regression = Logistic() if options.learners == "parametric" else chosen.regression
        outcome = OutcomeModel(*parts("outcome_model", regression, with_treatment))
        if "g_formula" in methods and not outcome.history.by_arm:
            raise InputError(
                f"outcome_model does not use the treatment, so g_formula would give every strategy the same risk. "
                f"Add {panel.arms.column!r} to it."
            )
    models = [model for model in (treatment, dropout, outcome) if model is not None]
    _check_memory(panel, len(rules), outcome)
    if panel.measurements and any(model.default for model in models):
        note(
            "measurement_terms_added",
            f"The default models also adjust for {listing(panel.measurements)}, which is 1 at the decisions with a new "
            "value.",
            columns=panel.measurements,
        )
    learners = [model.learner for model in models]
    folds = fold_count(options.folds, panel.sample, learners) if learners else 1
    return StrategyEstimator(
        panel, tuple(rules), horizons, treatment, dropout, outcome, folds, options.trim, options.random_state
    )


def _check_memory(panel: Panel, strategies: int, outcome: OutcomeModel | None) -> None:
    """Each strategy has a weight for every row. The regressions of a step hold three copies of its matrix."""
    subjects, rows, terms = len(panel.sample), len(panel.arm), len(outcome.history.names) if outcome else 0
    parts = {
        "Give a larger step, an earlier horizon or fewer strategies": 8 * rows * strategies,
        f"Use fewer covariates or levels ({count(terms, 'column')} now)": 3 * 8 * subjects * terms,
    }
    work = f"This analysis of {count(subjects, 'subject')} at {rows:,} decisions"
    require_bytes(sum(parts.values()), work, max(parts, key=parts.__getitem__))


def _learner(keyword: str, given: object, default: Learner, seed: int) -> Learner:
    if given is True and keyword == "censoring_model":
        given = None
    if not (given is None or isinstance(given, str) or hasattr(given, "fit")):
        one = " One model serves all causes." if isinstance(given, Mapping) else ""
        raise InputError(f"{keyword} must be a formula or a scikit-learn learner here, or be left out.{one}")
    learner = chosen_learner(given, default, seed)
    is_regressor = isinstance(learner, RegressorMixin) or (
        keyword == "outcome_model" and hasattr(learner, "predict") and not adapters.is_hazard_learner(learner)
    )
    if not adapters.is_classifier(learner) and not is_regressor:
        raise InputError(
            f"{keyword}={type(learner).__name__}() gives no probability for a step. Use a classifier with "
            "predict_proba, a regressor or a formula."
        )
    return learner
