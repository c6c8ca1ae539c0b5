"""All that is needed to open a result pickled in version 1, which named each class by its module.

An import hook answers those names with today's classes, and `upgrade` then brings their fields up to date.
"""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

from causurv.storage.kinds import class_of, is_ours, kind_of
from causurv.storage.records import check_version, fill_defaults, from_version_2, parts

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


def serve_old_paths() -> None:
    """Let pickle find the classes of version 1, wherever they are now."""
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
    for name in PATHS.keys() & sys.modules.keys():
        _answer_for_moved(sys.modules[name])


class _Finder:
    """Finds the modules of version 1: today's module if there is one, and otherwise an empty one."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None = None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith("causurv.") or not any(f"{old}.".startswith(f"{name}.") for old in PATHS):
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


def _moved(module: str, name: str) -> type:
    if name not in PATHS.get(module, {}):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return class_of(PATHS[module][name])


def upgrade(result: object, state: dict[str, object]) -> None:
    """Fill `result` from its state of version 1. What it shares with a result already upgraded is left as it is."""
    import numpy as np

    check_version(state.pop("format_version"))
    vars(result).update(state)
    held = [(kind_of(one), one) for one in _walk(result, set()) if is_ours(one) and hasattr(one, "__dict__")]
    arms = next((one for kind, one in held if kind == "Arms"), None)
    widened: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def by_arm(treated: np.ndarray) -> np.ndarray:
        """Chances of both arms, shared as `treated` was. That is kept too, so that its id is not used again."""
        return widened.setdefault(id(treated), (treated, np.column_stack([1 - treated, treated])))[1]

    for kind, one in held:
        fields = vars(one)
        if kind == "Propensity" and "values" in fields:
            fields["chances"] = by_arm(fields.pop("values"))
        elif kind == "Weighting" and np.ndim(fields["propensity"]) == 1:
            fields["propensity"] = by_arm(fields["propensity"])
        elif kind == "TreatmentModel":
            fields.setdefault("bounds", (fields["floor"], fields["floor"]))
        elif kind == "ArmDesign" and "treatment" in fields:
            del fields["treatment"]
            fields["arms"] = arms
        elif kind == "Terms":
            fields.pop("products", None)
        renamed = from_version_2(kind, fields)
        fields.clear()
        fields.update(renamed)
        fill_defaults(one)


def _walk(value: object, seen: set[int]) -> Iterator[object]:
    if id(value) not in seen:
        seen.add(id(value))
        yield value
        for part in parts(value):
            yield from _walk(part, seen)
