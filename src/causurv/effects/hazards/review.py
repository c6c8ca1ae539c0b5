"""What is said about the weights and the censoring."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from causurv.effects.hazards.estimator import Fits, HazardDifference
from causurv.errors import note, warn
from causurv.nuisance.bounds import review_censoring
from causurv.nuisance.censoring_checks import ALARM, dependence, review_closure
from causurv.nuisance.hazards import censoring_response
from causurv.nuisance.overlap import review_overlap
from causurv.results.weighting import Weighting


def review_weights(estimator: HazardDifference, fits: Fits, trim: float | None, methods: Sequence[str]) -> Weighting:
    """Warn of what makes the weights doubtful, and gather them for the diagnostics."""
    cohort, propensity = estimator.cohort, fits.propensity
    if propensity is None:
        return Weighting(cohort.baseline, cohort.time)
    review_overlap(propensity, trim, cohort.sample.weights, inverse_weights="ipw" in methods, offers_population=False)
    clipped = int(propensity.clipped.sum())
    weighting = Weighting(
        cohort.baseline, cohort.time, propensity.chances, clipped, overlap_weights=bool(fits.outcomes)
    )
    if fits.outcomes and (cells := len(estimator.grid()[0])) <= np.count_nonzero(np.diff(cohort.time)):
        note(f"Times were grouped on a grid of {cells:,}; max_times=None is exact.")
    if fits.uncensored is not None:
        review_closure(cohort.baseline.frame, cohort.time, cohort.cause >= 0, cohort.time[-1])
        floor = estimator.treatment.floor
        review_censoring(trim, floored := fits.uncensored < floor, floor)
        return replace(weighting, censoring_survival=np.maximum(fits.uncensored, floor), floored=int(floored.sum()))
    if fits.outcomes:
        dropout = censoring_response(cohort.time, cohort.cause >= 0)
        if (p_value := dependence(cohort.sample, cohort.baseline, dropout, propensity.chances)[0]) < ALARM:
            warn(
                f"Censoring depends on treatment (Cox model, p = {p_value:.1g}), so the estimate relies on the "
                "outcome model alone. Give censoring_model=True (--censoring-model true)."
            )
    return weighting
