"""What a treatment does, from observational data that unfold over time.

The names in `__all__`, with those of `causurv.datasets` and `causurv.simulation`, are the public
interface. Everything else may change.
"""

from importlib import metadata as _metadata

from causurv import datasets, simulation
from causurv.data.features import Features, code_matrix
from causurv.data.files import read
from causurv.effects.counts import MeanCountResult, mean_count, pseudo_observations
from causurv.effects.hazards import HazardDifferenceResult, hazard_difference
from causurv.effects.incidence import IncidenceResult, restricted_mean, risk, time_lost
from causurv.effects.timing import TreatmentTimingResult, treatment_timing
from causurv.errors import FitWarning, InputError
from causurv.learners.additive import AdditiveHazards
from causurv.learners.cox import Cox, NelsonAalen
from causurv.learners.forest.hazard import HazardForest
from causurv.learners.logistic import Logistic
from causurv.learners.stack import Stack
from causurv.results.diagnostics import Diagnostics
from causurv.results.result import Result

__version__ = _metadata.version("causurv")

__all__ = [
    "AdditiveHazards",
    "Cox",
    "Diagnostics",
    "Features",
    "FitWarning",
    "HazardDifferenceResult",
    "HazardForest",
    "IncidenceResult",
    "InputError",
    "Logistic",
    "MeanCountResult",
    "NelsonAalen",
    "Result",
    "Stack",
    "TreatmentTimingResult",
    "code_matrix",
    "datasets",
    "hazard_difference",
    "mean_count",
    "pseudo_observations",
    "read",
    "restricted_mean",
    "risk",
    "simulation",
    "time_lost",
    "treatment_timing",
]
