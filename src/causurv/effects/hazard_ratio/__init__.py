"""The marginal hazard ratio: Cox's equation on the risk curves of `effects.risk`."""

from causurv.effects.hazard_ratio.api import hazard_ratio
from causurv.effects.hazard_ratio.result import HazardRatioResult
from causurv.runtime.signatures import check_methods

__all__ = ["HazardRatioResult", "hazard_ratio"]

check_methods([HazardRatioResult])
