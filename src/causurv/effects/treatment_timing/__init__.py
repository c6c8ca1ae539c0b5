"""The effect of when treatment starts: Yang's continuous-time structural nested mean model."""

from causurv.effects.treatment_timing.api import treatment_timing
from causurv.effects.treatment_timing.result import TreatmentTimingResult
from causurv.runtime.signatures import check_methods

__all__ = ["TreatmentTimingResult", "treatment_timing"]

check_methods([TreatmentTimingResult])
