"""The marginal hazard ratio: Cox's equation on the risk curves of `effects.incidence`."""

from causurv.effects.ratios.functions import hazard_ratio
from causurv.effects.ratios.result import HazardRatioResult
from causurv.runtime.signatures import check_methods

__all__ = ["HazardRatioResult", "hazard_ratio"]

check_methods([HazardRatioResult])
