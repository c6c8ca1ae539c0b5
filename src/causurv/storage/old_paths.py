"""Let pickle find classes and functions that have moved, by an import hook that answers their old names.

A result of version 1 named each of its classes by module. So does anything of ours that is pickled apart from a
result, such as `fit.models`.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

from causurv.storage.kinds import class_of

# Where version 1 had each class, and its kind. This describes files that exist, so it never changes.
PATHS = {
    "causurv.data.clock": {"Clock": "Clock"},
    "causurv.data.coding": {"Arms": "Arms"},
    "causurv.data.cohort": {"Cohort": "Cohort"},
    "causurv.data.design": {"Design": "Design", "Encoder": "Encoder"},
    "causurv.data.features": {"Features": "Features"},
    "causurv.data.formulas": {"Terms": "Terms"},
    "causurv.data.recurrent": {"Intervals": "Intervals", "EventHistory": "EventHistory"},
    "causurv.data.risk_sets": {"RiskSets": "RiskSets"},
    "causurv.data.sample": {"Sample": "Sample", "Baseline": "Baseline"},
    "causurv.data.visits": {"Visits": "Visits"},
    "causurv.effects.arm_design": {"ArmDesign": "ArmDesign"},
    "causurv.effects.counts.estimator": {"MeanCount": "MeanCount", "Fits": "counts.Fits"},
    "causurv.effects.counts.marginal": {
        "Payoffs": "counts.Payoffs",
        "Counting": "counts.Counting",
        "Marginal": "counts.Marginal",
    },
    "causurv.effects.counts.pseudo": {"PseudoFit": "counts.PseudoFit"},
    "causurv.effects.counts.rate": {
        "IntervalModel": "counts.IntervalModel",
        "RateFit": "counts.RateFit",
        "_Part": "counts.IntervalFit",
    },
    "causurv.effects.counts.result": {"MeanCountResult": "MeanCountResult"},
    "causurv.effects.hazard_model": {"HazardModel": "HazardModel", "FittedHazard": "FittedHazard"},
    "causurv.effects.hazards.estimator": {"Fits": "hazards.Fits", "HazardDifference": "HazardDifference"},
    "causurv.effects.hazards.result": {"HazardDifferenceResult": "HazardDifferenceResult"},
    "causurv.effects.incidence.estimands": {"Estimand": "Estimand"},
    "causurv.effects.incidence.estimator": {"Fits": "incidence.Fits", "Incidence": "Incidence"},
    "causurv.effects.incidence.recursion": {"Axis": "incidence.Axis"},
    "causurv.effects.incidence.result": {"IncidenceResult": "IncidenceResult"},
    "causurv.effects.incidence.timeline": {"Timeline": "incidence.Timeline"},
    "causurv.effects.interpolation": {"Interpolant": "Interpolant"},
    "causurv.effects.propensity": {"TreatmentModel": "TreatmentModel", "Propensity": "Propensity"},
    "causurv.effects.timing.result": {"TreatmentTimingResult": "TreatmentTimingResult"},
    "causurv.inference.cross_fitting": {"Split": "Split"},
    "causurv.inference.estimate": {"Scores": "Scores", "Estimate": "Estimate"},
    "causurv.inference.pipeline": {"Plan": "Plan"},
    "causurv.learners.adapters": {"_PerColumn": "PerColumn"},
    "causurv.learners.additive": {"AdditiveHazards": "AdditiveHazards"},
    "causurv.learners.cox": {"Cox": "Cox", "NelsonAalen": "NelsonAalen", "RateModel": "RateModel"},
    "causurv.learners.forest.ensemble": {"Trees": "Trees"},
    "causurv.learners.forest.hazard": {"HazardForest": "HazardForest"},
    "causurv.learners.forest.regression": {"RegressionForest": "RegressionForest"},
    "causurv.learners.lasso.search": {"Solution": "lasso.Solution"},
    "causurv.learners.logistic": {"Logistic": "Logistic"},
    "causurv.learners.newton": {"Scaling": "Scaling"},
    "causurv.learners.pseudo_regression": {"PseudoRegression": "PseudoRegression"},
    "causurv.learners.regressions": {
        "Mean": "Mean",
        "LeastSquares": "LeastSquares",
        "LassoRegression": "LassoRegression",
        "_Lasso": "Lasso",
        "Neighbours": "Neighbours",
        "Expanded": "Expanded",
    },
    "causurv.learners.stack": {"Stack": "Stack"},
    "causurv.learners.training": {"Response": "Response", "Training": "Training"},
    "causurv.results.diagnostics": {"Diagnostics": "Diagnostics"},
    "causurv.results.plots": {"Groups": "Groups"},
    "causurv.results.result": {"Record": "Record"},
    "causurv.results.weighting": {"Weighting": "Weighting"},
}
# The same for the classes that version 0.1.0 added later.
LATER_PATHS = {
    "causurv.effects.ratios.result": {"HazardRatioResult": "HazardRatioResult"},
    "causurv.effects.strategies.pooled_logistic": {"PooledLogistic": "PooledLogistic"},
    "causurv.effects.strategies.result": {"StrategyRiskResult": "StrategyRiskResult"},
    "causurv.learners.composite": {"WeightedPipeline": "WeightedPipeline"},
    "causurv.learners.grouped": {"GroupedCox": "GroupedCox"},
    "causurv.learners.multinomial": {"Multinomial": "Multinomial"},
    "causurv.learners.stratified": {"StratifiedCox": "StratifiedCox"},
}
# Where version 0.1.0 had public names that are no kind.
PUBLIC_NAMES = {
    "causurv.data.features": ["code_matrix"],
    "causurv.effects.counts.functions": ["mean_count", "pseudo_observations"],
    "causurv.effects.hazards.functions": ["hazard_difference"],
    "causurv.effects.incidence.functions": ["restricted_mean", "risk", "time_lost"],
    "causurv.effects.ratios.functions": ["hazard_ratio"],
    "causurv.effects.strategies.functions": ["strategy_risk"],
    "causurv.effects.timing.functions": ["treatment_timing"],
    "causurv.errors": ["FitWarning"],
}
_KINDS = PATHS | LATER_PATHS
_MODULES = _KINDS.keys() | PUBLIC_NAMES.keys()


def serve_old_paths() -> None:
    """Install the hook, and let the old modules that are already loaded answer too."""
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
    for name in _MODULES & sys.modules.keys():
        _answer_for_moved(sys.modules[name])


class _Finder:
    """Finds the old modules: today's module if there is one, and otherwise an empty one."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None = None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith("causurv.") or not any(f"{old}.".startswith(f"{name}.") for old in _MODULES):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None:
            return ModuleSpec(name, _Gone(name, ""), is_package=True)
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Present(name, spec.loader.path)
        return spec


class _Present(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _answer_for_moved(module)


class _Gone(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        _answer_for_moved(module)


def _answer_for_moved(module: ModuleType) -> None:
    vars(module).setdefault("__getattr__", partial(_moved, module.__name__))


def _moved(module: str, name: str) -> object:
    if name in PUBLIC_NAMES.get(module, []):
        return getattr(sys.modules["causurv"], name)
    if name not in _KINDS.get(module, {}):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return class_of(_KINDS[module][name])
