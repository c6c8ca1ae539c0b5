"""The difference that treatment makes to each cause's hazard."""

from causurv.effects.hazard_difference.api import hazard_difference
from causurv.effects.hazard_difference.result import HazardDifferenceResult
from causurv.runtime.signatures import check_methods

__all__ = ["HazardDifferenceResult", "hazard_difference"]

check_methods([HazardDifferenceResult])
