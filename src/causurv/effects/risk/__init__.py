"""Risk, time lost and restricted mean: one recursion for three estimands.

Start at `api.answer`, and go on to `estimator` for the methods and to `recursion` for their formula.
"""

from causurv.effects.risk.api import restricted_mean, risk, time_lost
from causurv.effects.risk.result import IncidenceResult
from causurv.runtime.signatures import check_methods

__all__ = ["IncidenceResult", "restricted_mean", "risk", "time_lost"]

check_methods([IncidenceResult])
