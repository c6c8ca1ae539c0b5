"""The learners behind `learners=`."""

from dataclasses import dataclass

from causurv.errors import choose
from causurv.input_types import Learner
from causurv.learners.adapters import parts
from causurv.learners.forest.ensemble import HazardForest, RegressionForest
from causurv.learners.linear.additive import AdditiveHazards
from causurv.learners.linear.base import LinearLearner
from causurv.learners.linear.cox import Cox
from causurv.learners.linear.logistic import Logistic
from causurv.learners.regressions import Expanded, LassoRegression, LeastSquares
from causurv.learners.sklearn_api import Pipeline
from causurv.learners.stack import Stack


@dataclass(frozen=True)
class Preset:
    """An unfitted learner for each kind of nuisance. `additive` is the outcome model of hazard differences."""

    probability: Learner
    hazard: Learner
    additive: Learner
    regression: Learner


# Other learners that are too simple to overfit.
_SIMPLE_LEARNERS = {
    "LogisticRegression",
    "LinearRegression",
    "CoxPHSurvivalAnalysis",
    "DummyClassifier",
    "PseudoRegression",
    "StratifiedCox",
}
# Steps that recode or rescale columns without looking at the response, and those that only hold other steps.
_SIMPLE_STEPS = {
    *("StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler", "Normalizer", "PowerTransformer"),
    *("SimpleImputer", "OneHotEncoder", "OrdinalEncoder", "FunctionTransformer", "VarianceThreshold", "PCA"),
    *("Pipeline", "ColumnTransformer", "FeatureUnion"),
}
_PRESETS = {
    "parametric": Preset(Logistic(), Cox(), AdditiveHazards(), Expanded(LeastSquares(), "splines")),
    "lasso": Preset(Logistic(penalty="cv"), Cox(penalty="cv"), AdditiveHazards(penalty="cv"), LassoRegression()),
    # Propensities are divided by, so their leaves are large: small ones give wild weights and a worse fit.
    "forest": Preset(
        RegressionForest("auto", min_samples_leaf="sqrt", max_samples="auto"),
        HazardForest("auto", max_samples="auto"),
        HazardForest("auto", max_samples="auto"),
        RegressionForest(100, min_samples_leaf=10),
    ),
    "stack": Preset(Stack(), Stack(), Stack(), Stack()),
}


def preset(name: str) -> Preset:
    """Look up a preset. Its learners are shared, so fit only copies of them."""
    return _PRESETS[choose("learners", name, _PRESETS)]


def is_parametric(learner: Learner | None) -> bool:
    """Whether `learner` is an unpenalised model of ours, whose effect on an estimate can be derived."""
    return isinstance(learner, LinearLearner) and learner.penalty is None


def overfits(learner: Learner | None) -> bool:
    """Whether predictions for the training rows may be too good, so that cross-fitting is needed."""
    if isinstance(learner, Pipeline):
        steps = parts(learner.steps[:-1])
        return overfits(learner[-1]) or any(type(step).__name__ not in _SIMPLE_STEPS for step in steps)
    return not (learner is None or is_parametric(learner) or type(learner).__name__ in _SIMPLE_LEARNERS)


def describe(learner: Learner | None) -> str:
    """A learner in a few words, for the methods paragraph."""
    names = {
        "Logistic": "logistic regression",
        "Cox": "Cox regression",
        "StratifiedCox": "stratified Cox regression",
        "GroupedCox": "proportional hazards regression for grouped times",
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
    if not isinstance(learner, LinearLearner) or learner.penalty is None:
        return name
    kind = "a lasso" if learner.l1_ratio == 1 else "an elastic-net"
    return f"{name} with {kind} penalty"
