"""The classes and functions of scikit-learn that our learners are built on. Import them from here.

Importing any part of scikit-learn takes as long as the rest of a small analysis. The command line fits only our own
learners and hands them to nobody, so its process gets `stand_ins`. In every other these are scikit-learn's own.
"""

from typing import TYPE_CHECKING

from causurv.runtime.process import is_command

if TYPE_CHECKING or not is_command():
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin, clone, is_classifier
    from sklearn.pipeline import Pipeline
    from sklearn.utils import Tags
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.validation import has_fit_parameter
else:
    from causurv.learners.stand_ins import (
        BaseEstimator,
        ClassifierMixin,
        MultiOutputMixin,
        Pipeline,
        RegressorMixin,
        Tags,
        available_if,
        clone,
        has_fit_parameter,
        is_classifier,
    )

__all__ = [
    "BaseEstimator",
    "ClassifierMixin",
    "MultiOutputMixin",
    "Pipeline",
    "RegressorMixin",
    "Tags",
    "available_if",
    "clone",
    "has_fit_parameter",
    "is_classifier",
]
