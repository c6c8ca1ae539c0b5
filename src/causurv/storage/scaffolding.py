"""The inner workings of estimators that the first six results store, and that users' files therefore hold.

Each of these classes must stay able to take its stored fields, so the list is closed. A new result stores its inputs
and its tables, and makes whatever else it needs from them when it is asked.
"""

RESULTS_WITH_SCAFFOLDING = frozenset({
    "IncidenceResult", "HazardRatioResult", "HazardDifferenceResult", "MeanCountResult", "StrategyRiskResult",
    "TreatmentTimingResult",
})  # fmt: skip

SCAFFOLDING = {
    "RiskSets": "data.risk_sets.RiskSets",
    "hazards.Fits": "effects.hazard_difference.estimator.HazardDifferenceFits",
    "HazardDifference": "effects.hazard_difference.estimator.HazardDifferenceEstimator",
    "hazards.Comparison": "effects.hazard_difference.pairs.Comparison",
    "Interpolant": "effects.interpolation.Interpolant",
    "counts.Coverage": "effects.mean_count.augmented.Positivity",
    "MeanCount": "effects.mean_count.estimator.MeanCountEstimator",
    "counts.Payoffs": "effects.mean_count.marginal.EventWeights",
    "counts.Counting": "effects.mean_count.marginal.CountingProcesses",
    "counts.Marginal": "effects.mean_count.marginal.MarginalMean",
    "counts.Bends": "effects.mean_count.observation.LogitHinges",
    "counts.ObservationModel": "effects.mean_count.observation.ObservationModel",
    "counts.Observation": "effects.mean_count.observation.FittedObservation",
    "counts.KnotFit": "effects.mean_count.observation.KnotFit",
    "counts.PresenceModel": "effects.mean_count.observation.PresenceModel",
    "counts.Presence": "effects.mean_count.observation.FittedPresence",
    "counts.PseudoFit": "effects.mean_count.outcome.PseudoFit",
    "counts.PerHorizon": "effects.mean_count.outcome.PerHorizonFit",
    "counts.IntervalModel": "effects.mean_count.outcome.IntervalModel",
    "counts.RateFit": "effects.mean_count.outcome.RateFit",
    "counts.IntervalFit": "effects.mean_count.outcome.IntervalFit",
    "counts.Fits": "effects.mean_count.scores.MeanCountFits",
    "counts.Cells": "effects.mean_count.time_cells.TimeCells",
    "Estimand": "effects.risk.estimands.Estimand",
    "incidence.Fits": "effects.risk.estimator.RiskFits",
    "Incidence": "effects.risk.estimator.RiskEstimator",
    "incidence.Axis": "effects.risk.recursion.TimeAxis",
    "incidence.Timeline": "effects.risk.recursion.Timeline",
    "Strategies": "effects.strategy_risk.estimator.StrategyEstimator",
    "strategies.Following": "effects.strategy_risk.followers.Followers",
    "strategies.History": "effects.strategy_risk.history.History",
    "strategies.Outcome": "effects.strategy_risk.outcome.OutcomeModel",
    "PooledLogistic": "effects.strategy_risk.pooled_logistic.PooledLogistic",
    "strategies.Pooled": "effects.strategy_risk.pooled_models.PooledModel",
    "strategies.Rule": "effects.strategy_risk.strategies.Rule",
    "strategies.Strategy": "effects.strategy_risk.strategies.Strategy",
    "strategies.Chances": "effects.strategy_risk.weights.DecisionProbabilities",
    "strategies.Fits": "effects.strategy_risk.weights.StrategyWeights",
    "Split": "inference.cross_fitting.Split",
    "Scores": "inference.estimate.Scores",
    "ArmDesign": "nuisance.arm_design.ArmDesign",
    "Closure": "nuisance.censoring_checks.Closure",
    "HazardModel": "nuisance.hazards.HazardModel",
    "FittedHazard": "nuisance.hazards.FittedHazard",
    "TreatmentModel": "nuisance.treatment.TreatmentModel",
    "Propensity": "nuisance.treatment.Propensity",
}

# For each kind, today's name of a field that versions 1 and 2 stored under another.
RENAMED_FIELDS: dict[str, dict[str, str]] = {
    "counts.Coverage": {"unseen": "share_unobservable"},
    "counts.Fits": {"coverage": "positivity"},
    "counts.KnotFit": {"bends": "hinges"},
    "counts.Marginal": {"alive": "survival", "dying": "death_hazard"},
    "counts.Payoffs": {"fading": "linear"},
    "counts.RateFit": {"payoffs": "event_weights"},
    "strategies.Rule": {"says": "assigned"},
    "StrategyRiskResult": {"_plain": "_unweighted"},
}
