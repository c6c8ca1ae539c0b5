"""Each keyword's meaning, stated once for every docstring and command-line flag."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

KEYWORDS = {
    "data": "A pandas, polars or Arrow table, or the path of a file. Never modified.",
    "time": "Column with the time since the start of follow-up.",
    "event": "Column that says what happened at that time. Its values label the causes.",
    "treatment": "Column with the two arms.",
    "covariates": "Confounders: a list of columns, which may be empty, or the right-hand side of a formula.",
    "horizon": "The time, or times, up to which the effect is measured.",
    "id": "Column that identifies subjects.",
    "censored": "The value of the event column that means no event; None if nobody is censored.",
    "treated": "The treated level. Inferred only for 0/1, true/false and yes/no.",
    "features": "Further covariates: a dense or sparse matrix with a row per subject, or a Features file.",
    "treatment_features": "Like features, but for the treatment model alone.",
    "method": "An estimator, or several that share their nuisance fits.",
    "treatment_model": "The model of treatment: a formula, or in Python a learner or known probabilities.",
    "outcome_model": "The model of the outcome: a formula, or in Python a learner or a dict by cause.",
    "censoring_model": "The model of censoring: a formula, taken as written, or in Python a learner.",
    "terminal_model": "The Cox model of the terminal event: a formula.",
    "timing_model": "The working model of the effect terms of those not yet treated: a formula.",
    "learners": "The preset behind models that are not given: parametric, lasso, forest or stack.",
    "per_arm": "Fit the outcome models in each arm, instead of with the treatment as a covariate.",
    "folds": "Folds of cross-fitting; 1 is none. Default: none for parametric learners, otherwise 10.",
    "repeats": "Repeats of cross-fitting with new folds, combined by the median rule.",
    "trim": "Clip propensities to [trim, 1 - trim] and floor the chance of staying uncensored; 0 is off.",
    "weights": "Column of sampling weights.",
    "cluster": "Column of cluster labels, for subjects who are not independent.",
    "variance": "Where standard errors come from: influence or bootstrap, or martingale for hazard differences.",
    "resamples": "The number of bootstrap resamples.",
    "level": "The coverage of intervals and bands.",
    "max_times": "Exact up to this many distinct times; above it a grid may be used. None is always exact.",
    "missing": "What a missing value does: raise an error, or drop the subject.",
    "start": "Column with the start of each row's interval at risk. Gaps are time not at risk.",
    "terminal": "Yes-or-no column that marks death on a subject's last row.",
    "link": "The link of the rate model: exp, linear or softplus.",
    "treatment_time": "Column with the time at which treatment started; empty if never.",
    "outcome": "Column with the outcome at the horizon; empty after dropout.",
    "end": "Column with the end of follow-up. Default: the horizon.",
    "effect": "Formula of the effect per unit of time on treatment, in start and the covariates at start.",
    "steps": "For the discrete method: the number of even intervals. Default: the visits themselves.",
    "entry": "Column with the date on which follow-up starts. The time columns then hold dates.",
    "time_unit": "The unit of time, for labels. With dates: hours, days (the default), weeks, months or years.",
    "date_format": "How dates are written, such as %d/%m/%Y. Needed where day and month could be swapped.",
    "random_state": "Seed of folds, resamples, forests and bands.",
    "n_jobs": "Threads; -1 is all cores. The numbers do not depend on it.",
    "progress": "Show progress. Default: on long work, at a terminal or in a notebook.",
}


def documented(function: F) -> F:
    """Fill the line `{parameters}` of a docstring from the function's signature."""
    entries = [
        f"{name}\n{textwrap.indent(textwrap.fill(KEYWORDS[name], 100), '    ')}"
        for name in inspect.signature(function).parameters
    ]
    section = "\n".join(["Parameters", "----------", *entries])
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{parameters}", section)
    return function
