"""The mean number of recurrent events under each treatment."""

from causurv.effects.mean_count.api import mean_count, pseudo_observations
from causurv.effects.mean_count.result import MeanCountResult
from causurv.runtime.signatures import check_methods

__all__ = ["MeanCountResult", "mean_count", "pseudo_observations"]

check_methods([MeanCountResult])
