"""The papers' simulation designs with their true values, and a runner for studies of them or of your own."""

from causurv.runtime.signatures import check_methods as _check_methods
from causurv.simulation.catalogue import designs, simulate
from causurv.simulation.design import Design
from causurv.simulation.runner import Study, study

__all__ = ["Design", "Study", "designs", "simulate", "study"]

_check_methods([Design, Study])
