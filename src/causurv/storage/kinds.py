"""The kinds of object that a stored result holds, and the class of each.

A kind's name is in users' files, so it never changes. When a class moves or is renamed, change its path here.
"""

from importlib import import_module

from causurv.storage.scaffolding import SCAFFOLDING

KINDS = {
    # Results
    "HazardDifferenceResult": "effects.hazard_difference.result.HazardDifferenceResult",
    "HazardRatioResult": "effects.hazard_ratio.result.HazardRatioResult",
    "MeanCountResult": "effects.mean_count.result.MeanCountResult",
    "IncidenceResult": "effects.risk.result.IncidenceResult",
    "StrategyRiskResult": "effects.strategy_risk.result.StrategyRiskResult",
    "TreatmentTimingResult": "effects.treatment_timing.result.TreatmentTimingResult",
    # Their inputs
    "Clock": "data.columns.clock.Clock",
    "Arms": "data.columns.coding.Arms",
    "EventColumn": "data.columns.events.EventColumn",
    "Roster": "data.columns.pairing.Roster",
    "Features": "data.design.features.Features",
    "Design": "data.design.matrix.Design",
    "Encoder": "data.design.encoding.Encoder",
    "PackedDesign": "data.design.packed.PackedDesign",
    "Factors": "data.formulas.factors.Factors",
    "Terms": "data.formulas.terms.Terms",
    "Cohort": "data.shapes.cohort.Cohort",
    "Panel": "data.shapes.panel.decisions.Panel",
    "Intervals": "data.shapes.recurrent.Intervals",
    "EventHistory": "data.shapes.recurrent.EventHistory",
    "Sample": "data.shapes.sample.Sample",
    "Baseline": "data.shapes.sample.Baseline",
    "Visits": "data.shapes.visits.Visits",
    # Their tables
    "Groups": "display.plots.Groups",
    "Estimate": "inference.estimate.Estimate",
    "Plan": "inference.pipeline.Plan",
    "Support": "inference.support.Support",
    "Population": "nuisance.population.Population",
    "Remark": "remarks.Remark",
    "Diagnostics": "results.diagnostics.Diagnostics",
    "Imputations": "results.imputed.Imputations",
    "Record": "results.record.Record",
    "Weighting": "results.weighting.Weighting",
    # The fitted learners of `models`
    "PerColumn": "learners.adapters._PerColumn",
    "WeightedPipeline": "learners.adapters.WeightedPipeline",
    "Trees": "learners.forest.ensemble.Trees",
    "HazardForest": "learners.forest.ensemble.HazardForest",
    "RegressionForest": "learners.forest.ensemble.RegressionForest",
    "lasso.Solution": "learners.lasso.path.Solution",
    "AdditiveHazards": "learners.linear.additive.AdditiveHazards",
    "Cox": "learners.linear.cox.Cox",
    "NelsonAalen": "learners.linear.cox.NelsonAalen",
    "RateModel": "learners.linear.cox.RateModel",
    "StratifiedCox": "learners.linear.cox.StratifiedCox",
    "GroupedCox": "learners.linear.grouped_times.GroupedCox",
    "Logistic": "learners.linear.logistic.Logistic",
    "Multinomial": "learners.linear.multinomial.Multinomial",
    "Scaling": "learners.linear.standardised.Scaling",
    "PseudoRegression": "learners.linear.pseudo_regression.PseudoRegression",
    "Mean": "learners.regressions.Mean",
    "LeastSquares": "learners.regressions.LeastSquares",
    "LassoRegression": "learners.regressions.LassoRegression",
    "Lasso": "learners.regressions._Lasso",
    "Neighbours": "learners.regressions.Neighbours",
    "Expanded": "learners.regressions.Expanded",
    "Stack": "learners.stack.Stack",
    "Response": "learners.training.Response",
    "Training": "learners.training.Training",
    "BinaryParts": "nuisance.treatment.BinaryParts",
    **SCAFFOLDING,
}
REMEDY = "Keep its inputs as fields, and make it from them in a functools.cached_property, which is not stored."
_BY_PATH = {f"causurv.{path}": kind for kind, path in KINDS.items()}


def class_of(kind: str) -> type:
    """Today's class of a kind."""
    module, _, name = KINDS[kind].rpartition(".")
    found: type = getattr(import_module(f"causurv.{module}"), name)
    return found


def kind_of(value: object) -> str:
    """The kind under which one of our objects is stored."""
    path = f"{type(value).__module__}.{type(value).__qualname__}"
    if path not in _BY_PATH:
        raise TypeError(
            f"{path} has no stored form. Add a line for it to KINDS in causurv/storage/kinds.py if it is a result, an "
            f"input, a table or a learner, but not if it is an estimator or its fits. {REMEDY}"
        )
    return _BY_PATH[path]


def is_ours(value: object) -> bool:
    """Whether the value's class is defined in this package. A user's subclass is not."""
    return type(value).__module__.startswith("causurv.")
