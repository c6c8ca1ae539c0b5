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
    "counts.Coverage": "effects.mean_count.augmented.Coverage",
    "counts.Bends": "effects.mean_count.observation.Bends",
    "counts.Cells": "effects.mean_count.time_cells.Cells",
    "MeanCount": "effects.mean_count.estimator.MeanCount",
    "counts.Payoffs": "effects.mean_count.marginal.Payoffs",
    "counts.Counting": "effects.mean_count.marginal.Counting",
    "counts.Marginal": "effects.mean_count.marginal.Marginal",
    "counts.ObservationModel": "effects.mean_count.observation.ObservationModel",
    "counts.Observation": "effects.mean_count.observation.Observation",
    "counts.KnotFit": "effects.mean_count.observation.KnotFit",
    "counts.PresenceModel": "effects.mean_count.observation.PresenceModel",
    "counts.Presence": "effects.mean_count.observation.Presence",
    "counts.PseudoFit": "effects.mean_count.outcome.PseudoFit",
    "counts.PerHorizon": "effects.mean_count.outcome.PerHorizon",
    "counts.IntervalModel": "effects.mean_count.outcome.IntervalModel",
    "counts.RateFit": "effects.mean_count.outcome.RateFit",
    "counts.IntervalFit": "effects.mean_count.outcome.IntervalFit",
    "MeanCountResult": "effects.mean_count.result.MeanCountResult",
    "counts.Fits": "effects.mean_count.scores.Fits",
    "hazards.Comparison": "effects.hazard_difference.pairs.Comparison",
    "hazards.Fits": "effects.hazard_difference.estimator.Fits",
    "HazardDifference": "effects.hazard_difference.estimator.HazardDifference",
    "HazardDifferenceResult": "effects.hazard_difference.result.HazardDifferenceResult",
    "Estimand": "effects.risk.estimands.Estimand",
    "incidence.Fits": "effects.risk.estimator.RiskFits",
    "Incidence": "effects.risk.estimator.RiskEstimator",
    "incidence.Axis": "effects.risk.recursion.TimeAxis",
    "IncidenceResult": "effects.risk.result.IncidenceResult",
    "incidence.Timeline": "effects.risk.recursion.Timeline",
    "HazardRatioResult": "effects.hazard_ratio.result.HazardRatioResult",
    "Strategies": "effects.strategy_risk.estimator.StrategyEstimator",
    "strategies.History": "effects.strategy_risk.history.History",
    "strategies.Pooled": "effects.strategy_risk.pooled_models.PooledModel",
    "PooledLogistic": "effects.strategy_risk.pooled_logistic.PooledLogistic",
    "strategies.Outcome": "effects.strategy_risk.outcome.OutcomeModel",
    "strategies.Chances": "effects.strategy_risk.weights.DecisionProbabilities",
    "strategies.Fits": "effects.strategy_risk.weights.StrategyWeights",
    "TreatmentTimingResult": "effects.treatment_timing.result.TreatmentTimingResult",
    "strategies.Rule": "effects.strategy_risk.strategies.Rule",
    "strategies.Strategy": "effects.strategy_risk.strategies.Strategy",
    "strategies.Following": "effects.strategy_risk.followers.Followers",
    "StrategyRiskResult": "effects.strategy_risk.result.StrategyRiskResult",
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
