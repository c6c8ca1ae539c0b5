"""The learners behind `learners=`."""

from dataclasses import dataclass
from typing import Any

from sklearn.pipeline import Pipeline

from causurv.errors import choose
from causurv.learners.additive import AdditiveHazards
from causurv.learners.cox import Cox
from causurv.learners.forest.hazard import HazardForest
from causurv.learners.forest.regression import RegressionForest
from causurv.learners.linear import LinearLearner
from causurv.learners.logistic import Logistic
from causurv.learners.regressions import Expanded, LassoRegression, LeastSquares
from causurv.learners.stack import Stack


@dataclass(frozen=True)
class Preset:
    """An unfitted learner for each kind of nuisance. `additive` is the outcome model of hazard differences."""

    probability: Any
    hazard: Any
    additive: Any
    regression: Any


_RIGID = {"LogisticRegression", "LinearRegression", "CoxPHSurvivalAnalysis", "DummyClassifier", "PseudoRegression"}
_PRESETS = {
    "parametric": Preset(Logistic(), Cox(), AdditiveHazards(), Expanded(LeastSquares(), "splines")),
    "lasso": Preset(Logistic(penalty="cv"), Cox(penalty="cv"), AdditiveHazards(penalty="cv"), LassoRegression()),
    # Propensities are divided by, so their leaves are large: small ones give wild weights and a worse fit.
    "forest": Preset(
        RegressionForest(min_samples_leaf="sqrt"),
        HazardForest(),
        HazardForest(),
        RegressionForest(100, min_samples_leaf=10),
    ),
    "stack": Preset(Stack(), Stack(), Stack(), Stack()),
}


def preset(name: str) -> Preset:
    """Look up a preset. Its learners are shared, so fit only copies of them."""
    return _PRESETS[choose("learners", name, _PRESETS)]


def is_parametric(learner: Any) -> bool:
    """Whether `learner` is an unpenalised model of ours, whose effect on an estimate can be derived."""
    return isinstance(learner, LinearLearner) and learner.penalty is None


def overfits(learner: Any) -> bool:
    """Whether predictions for the training rows may be too good, so that cross-fitting is needed."""
    last = learner[-1] if isinstance(learner, Pipeline) else learner
    return not (last is None or is_parametric(last) or type(last).__name__ in _RIGID)


def describe(learner: Any) -> str:
    """A learner in a few words, for the methods paragraph."""
    names = {
        "Logistic": "logistic regression",
        "Cox": "Cox regression",
        "NelsonAalen": "the Nelson-Aalen estimator",
        "RateModel": "a multiplicative rate model",
        "AdditiveHazards": "additive hazards regression",
        "HazardForest": "a random survival forest",
        "RegressionForest": "a random forest",
        "LassoRegression": "lasso regression",
        "PseudoRegression": "a log-linear model of pseudo-observations",
        "Stack": "a cross-validated stack of learners",
    }
    name = names.get(type(learner).__name__, type(learner).__name__)
    penalised = isinstance(learner, LinearLearner) and learner.penalty is not None
    return f"{name} with {'a lasso' if learner.l1_ratio == 1 else 'an elastic-net'} penalty" if penalised else name
