"""The models of a cohort, from the keywords."""

from collections.abc import Sequence

import numpy as np

from causurv.data.shapes.cohort import Cohort
from causurv.effects.incidence.estimands import Estimand
from causurv.effects.incidence.estimator import MODELLED, WEIGHTED, Incidence
from causurv.effects.incidence.timeline import Timeline, cell_ends, coarsen
from causurv.errors import note
from causurv.learners.presets import preset
from causurv.nuisance.choices import fold_count
from causurv.nuisance.hazard_choices import censoring_for_ties, censoring_model, outcome_models, outcomes_for_ties
from causurv.nuisance.treatment import TreatmentModel
from causurv.options import Models


def assemble(
    estimand: Estimand, exact: Cohort, horizons: np.ndarray, options: Models, methods: Sequence[str], sandwich: bool
) -> Incidence:
    """Put the cohort on its time axis, and give it the models that suit its times."""
    cohort = coarsen(exact, horizons, options.max_times)
    timeline = Timeline.of(cohort, horizons, estimand.integrated)
    if cohort is not exact:
        note(f"Times were grouped on a grid of {len(timeline.axis.times):,}; max_times=None is exact.")
    treatment = TreatmentModel.of(options, cohort.sample, cohort.baseline)
    outcomes = [one.with_free_treatment() for one in outcome_models(options, cohort, preset(options.learners).hazard)]
    censoring = censoring_model(options, cohort)
    if MODELLED.intersection(methods):
        outcomes = outcomes_for_ties(options, outcomes, exact)
    if WEIGHTED.intersection(methods):
        censoring = censoring_for_ties(options, censoring, exact)
    learners = [treatment.learner, censoring.learner, *(model.learner for model in outcomes)]
    folds = fold_count(options.folds, cohort.sample, learners, exempt=lambda _: set(methods) == {"unadjusted"})
    ends = None if cohort is exact else cell_ends(exact, cohort, horizons[-1])
    return Incidence(
        estimand, cohort, timeline, treatment, outcomes, censoring, folds, options.random_state, sandwich, ends
    )
