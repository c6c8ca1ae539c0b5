"""The mean number of recurrent events under each treatment."""

from causurv.effects.counts.functions import mean_count, pseudo_observations
from causurv.effects.counts.result import MeanCountResult

__all__ = ["MeanCountResult", "mean_count", "pseudo_observations"]
