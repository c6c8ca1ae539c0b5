"""The risk under each rule for starting, stopping or staying on treatment."""

from causurv.effects.strategy_risk.api import strategy_risk
from causurv.effects.strategy_risk.result import StrategyRiskResult
from causurv.runtime.signatures import check_methods

__all__ = ["StrategyRiskResult", "strategy_risk"]

check_methods([StrategyRiskResult])
