"""The effect of when treatment starts: Yang's continuous-time structural nested mean model."""

from causurv.effects.timing.functions import treatment_timing
from causurv.effects.timing.result import TreatmentTimingResult
from causurv.runtime.signatures import check_methods

__all__ = ["TreatmentTimingResult", "treatment_timing"]

check_methods([TreatmentTimingResult])
