"""The difference that treatment makes to each cause's hazard."""

from causurv.effects.hazards.functions import hazard_difference
from causurv.effects.hazards.result import HazardDifferenceResult
from causurv.runtime.signatures import check_methods

__all__ = ["HazardDifferenceResult", "hazard_difference"]

check_methods([HazardDifferenceResult])
