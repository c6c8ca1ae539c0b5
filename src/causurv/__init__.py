"""What a treatment does, from observational data that unfold over time.

The names in `__all__`, with those of `causurv.datasets` and `causurv.simulation`, are the public
interface. Everything else may change.
"""

import importlib as _importlib
import sys as _sys
import typing as _typing

from causurv.errors import InputError
from causurv.remarks import FitWarning
from causurv.storage.old_paths import serve_old_paths as _serve_old_paths
from causurv.storage.records import _restore as _restore  # Pickled results call it by this name.

if _typing.TYPE_CHECKING:
    from causurv import datasets, simulation
    from causurv.data.design.features import Features, code_matrix
    from causurv.data.files import read
    from causurv.effects.hazard_difference import HazardDifferenceResult, hazard_difference
    from causurv.effects.hazard_ratio import HazardRatioResult, hazard_ratio
    from causurv.effects.mean_count import MeanCountResult, mean_count, pseudo_observations
    from causurv.effects.risk import IncidenceResult, restricted_mean, risk, time_lost
    from causurv.effects.strategy_risk import StrategyRiskResult, strategy_risk
    from causurv.effects.treatment_timing import TreatmentTimingResult, treatment_timing
    from causurv.learners.forest.ensemble import HazardForest
    from causurv.learners.linear.additive import AdditiveHazards
    from causurv.learners.linear.cox import Cox, NelsonAalen
    from causurv.learners.linear.logistic import Logistic
    from causurv.learners.stack import Stack
    from causurv.results.diagnostics import Diagnostics
    from causurv.results.result import Result

    __version__: str

__all__ = [
    "AdditiveHazards",
    "Cox",
    "Diagnostics",
    "Features",
    "FitWarning",
    "HazardDifferenceResult",
    "HazardForest",
    "HazardRatioResult",
    "IncidenceResult",
    "InputError",
    "Logistic",
    "MeanCountResult",
    "NelsonAalen",
    "Result",
    "Stack",
    "StrategyRiskResult",
    "TreatmentTimingResult",
    "code_matrix",
    "datasets",
    "hazard_difference",
    "hazard_ratio",
    "mean_count",
    "pseudo_observations",
    "read",
    "restricted_mean",
    "risk",
    "simulation",
    "strategy_risk",
    "time_lost",
    "treatment_timing",
]

_HOMES = {
    "AdditiveHazards": "causurv.learners.linear.additive",
    "Cox": "causurv.learners.linear.cox",
    "Diagnostics": "causurv.results.diagnostics",
    "Features": "causurv.data.design.features",
    "HazardDifferenceResult": "causurv.effects.hazard_difference",
    "HazardForest": "causurv.learners.forest.ensemble",
    "HazardRatioResult": "causurv.effects.hazard_ratio",
    "IncidenceResult": "causurv.effects.risk",
    "Logistic": "causurv.learners.linear.logistic",
    "MeanCountResult": "causurv.effects.mean_count",
    "NelsonAalen": "causurv.learners.linear.cox",
    "Result": "causurv.results.result",
    "Stack": "causurv.learners.stack",
    "StrategyRiskResult": "causurv.effects.strategy_risk",
    "TreatmentTimingResult": "causurv.effects.treatment_timing",
    "code_matrix": "causurv.data.design.features",
    "hazard_difference": "causurv.effects.hazard_difference",
    "hazard_ratio": "causurv.effects.hazard_ratio",
    "mean_count": "causurv.effects.mean_count",
    "pseudo_observations": "causurv.effects.mean_count",
    "read": "causurv.data.files",
    "restricted_mean": "causurv.effects.risk",
    "risk": "causurv.effects.risk",
    "strategy_risk": "causurv.effects.strategy_risk",
    "time_lost": "causurv.effects.risk",
    "treatment_timing": "causurv.effects.treatment_timing",
}


def _load(name: str) -> object:
    """Import a public name on first use, so that `import causurv` and the command line's help are quick."""
    if name == "__version__":
        return _importlib.import_module("importlib.metadata").version("causurv")
    if name in ("datasets", "simulation"):
        return _importlib.import_module(f"causurv.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'causurv' has no attribute {name!r}")
    from causurv.runtime.signatures import check_methods

    _importlib.import_module(_HOMES[name])
    # A function can return any of the classes that were imported with it, so they all get their checks now.
    wanted = {name, *(one for one, home in _HOMES.items() if one[0].isupper() and home in _sys.modules)}
    loaded = {one: getattr(_importlib.import_module(_HOMES[one]), one) for one in sorted(wanted)}
    check_methods(loaded.values())
    globals().update(loaded)
    return loaded[name]


if not _typing.TYPE_CHECKING:  # A type checker would take any misspelt name for valid.
    __getattr__ = _load


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})


_serve_old_paths()
