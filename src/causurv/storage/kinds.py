"""The kinds of object that a stored result holds, and the class of each.

A kind's name is in users' files, so it never changes. When a class moves or is renamed, change its path here.
"""

from importlib import import_module

KINDS = {
    "Clock": "data.columns.clock.Clock",
    "Arms": "data.columns.coding.Arms",
    "Cohort": "data.shapes.cohort.Cohort",
    "Design": "data.design.matrix.Design",
    "Encoder": "data.design.matrix.Encoder",
    "PackedDesign": "data.design.packed.PackedDesign",
    "EventColumn": "data.columns.events.EventColumn",
    "Factors": "data.formulas.factors.Factors",
    "Features": "data.design.features.Features",
    "Terms": "data.formulas.terms.Terms",
    "Interpolant": "effects.interpolation.Interpolant",
    "Roster": "data.columns.pairing.Roster",
    "Panel": "data.shapes.panel.decisions.Panel",
    "Intervals": "data.shapes.recurrent.Intervals",
    "EventHistory": "data.shapes.recurrent.EventHistory",
    "RiskSets": "data.risk_sets.RiskSets",
    "Sample": "data.shapes.sample.Sample",
    "Baseline": "data.shapes.sample.Baseline",
    "Visits": "data.shapes.visits.Visits",
    "counts.Coverage": "effects.counts.augmented.Coverage",
    "counts.Bends": "effects.counts.bends.Bends",
    "counts.Cells": "effects.counts.cells.Cells",
    "MeanCount": "effects.counts.estimator.MeanCount",
    "counts.Payoffs": "effects.counts.marginal.Payoffs",
    "counts.Counting": "effects.counts.marginal.Counting",
    "counts.Marginal": "effects.counts.marginal.Marginal",
    "counts.ObservationModel": "effects.counts.observation.ObservationModel",
    "counts.Observation": "effects.counts.observation.Observation",
    "counts.KnotFit": "effects.counts.presence.KnotFit",
    "counts.PresenceModel": "effects.counts.presence.PresenceModel",
    "counts.Presence": "effects.counts.presence.Presence",
    "counts.PseudoFit": "effects.counts.pseudo.PseudoFit",
    "counts.PerHorizon": "effects.counts.pseudo.PerHorizon",
    "counts.IntervalModel": "effects.counts.rate.IntervalModel",
    "counts.RateFit": "effects.counts.rate.RateFit",
    "counts.IntervalFit": "effects.counts.rate.IntervalFit",
    "MeanCountResult": "effects.counts.result.MeanCountResult",
    "counts.Fits": "effects.counts.scoring.Fits",
    "hazards.Comparison": "effects.hazards.comparison.Comparison",
    "hazards.Fits": "effects.hazards.estimator.Fits",
    "HazardDifference": "effects.hazards.estimator.HazardDifference",
    "HazardDifferenceResult": "effects.hazards.result.HazardDifferenceResult",
    "Estimand": "effects.incidence.estimands.Estimand",
    "incidence.Fits": "effects.incidence.estimator.Fits",
    "Incidence": "effects.incidence.estimator.Incidence",
    "incidence.Axis": "effects.incidence.recursion.Axis",
    "IncidenceResult": "effects.incidence.result.IncidenceResult",
    "incidence.Timeline": "effects.incidence.timeline.Timeline",
    "HazardRatioResult": "effects.ratios.result.HazardRatioResult",
    "Strategies": "effects.strategies.estimator.Strategies",
    "strategies.History": "effects.strategies.history.History",
    "strategies.Pooled": "effects.strategies.pooled.Pooled",
    "PooledLogistic": "effects.strategies.pooled_logistic.PooledLogistic",
    "strategies.Outcome": "effects.strategies.regression.Outcome",
    "strategies.Chances": "effects.strategies.weights.Chances",
    "strategies.Fits": "effects.strategies.weights.Fits",
    "TreatmentTimingResult": "effects.timing.result.TreatmentTimingResult",
    "strategies.Rule": "effects.strategies.rules.Rule",
    "strategies.Strategy": "effects.strategies.catalogue.Strategy",
    "strategies.Following": "effects.strategies.following.Following",
    "StrategyRiskResult": "effects.strategies.result.StrategyRiskResult",
    "Split": "inference.cross_fitting.Split",
    "Scores": "inference.estimate.Scores",
    "Estimate": "inference.estimate.Estimate",
    "Plan": "inference.pipeline.Plan",
    "Support": "inference.support.Support",
    "PerColumn": "learners.adapters._PerColumn",
    "AdditiveHazards": "learners.linear.additive.AdditiveHazards",
    "WeightedPipeline": "learners.adapters.WeightedPipeline",
    "Cox": "learners.linear.cox.Cox",
    "NelsonAalen": "learners.linear.cox.NelsonAalen",
    "RateModel": "learners.linear.cox.RateModel",
    "Trees": "learners.forest.ensemble.Trees",
    "HazardForest": "learners.forest.ensemble.HazardForest",
    "RegressionForest": "learners.forest.ensemble.RegressionForest",
    "GroupedCox": "learners.linear.grouped_times.GroupedCox",
    "lasso.Solution": "learners.lasso.path.Solution",
    "Logistic": "learners.linear.logistic.Logistic",
    "Multinomial": "learners.linear.multinomial.Multinomial",
    "Scaling": "learners.linear.newton.Scaling",
    "PseudoRegression": "learners.linear.pseudo_regression.PseudoRegression",
    "Mean": "learners.regressions.Mean",
    "LeastSquares": "learners.regressions.LeastSquares",
    "LassoRegression": "learners.regressions.LassoRegression",
    "Lasso": "learners.regressions._Lasso",
    "Neighbours": "learners.regressions.Neighbours",
    "Expanded": "learners.regressions.Expanded",
    "Stack": "learners.stack.Stack",
    "StratifiedCox": "learners.linear.cox.StratifiedCox",
    "Response": "learners.training.Response",
    "Training": "learners.training.Training",
    "BinaryParts": "nuisance.treatment.BinaryParts",
    "ArmDesign": "nuisance.arm_design.ArmDesign",
    "Closure": "nuisance.censoring_checks.Closure",
    "HazardModel": "nuisance.hazards.HazardModel",
    "FittedHazard": "nuisance.hazards.FittedHazard",
    "Population": "nuisance.population.Population",
    "TreatmentModel": "nuisance.treatment.TreatmentModel",
    "Propensity": "nuisance.treatment.Propensity",
    "Groups": "display.plots.Groups",
    "Diagnostics": "results.diagnostics.Diagnostics",
    "Imputations": "results.imputed.Imputations",
    "Record": "results.record.Record",
    "Weighting": "results.weighting.Weighting",
}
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
        raise TypeError(f"{path} has no stored form. Add a line for it to KINDS in causurv/storage/kinds.py.")
    return _BY_PATH[path]


def is_ours(value: object) -> bool:
    """Whether the value's class is defined in this package. A user's subclass is not."""
    return type(value).__module__.startswith("causurv.")
