"""The public functions `mean_count` and `pseudo_observations`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from causurv.data import clock
from causurv.data.recurrent import EventHistory, read_history
from causurv.effects.call import Call, run, warn_if_flexible
from causurv.effects.censoring_check import ALARM, dependence
from causurv.effects.counts.estimator import METHODS, Fits, MeanCount
from causurv.effects.counts.marginal import Counting, Marginal, Payoffs
from causurv.effects.counts.models import assemble
from causurv.effects.counts.result import MeanCountResult
from causurv.effects.hazard_model import censoring_response
from causurv.effects.horizons import check_events, check_reach, check_size, seen_in_both_arms
from causurv.effects.keywords import documented
from causurv.errors import InputError, warn
from causurv.inference.estimate import arm_contrasts
from causurv.inference.pipeline import infer
from causurv.learners.presets import overfits
from causurv.results.curves import note_ratios
from causurv.results.table import row_keys, tabulate
from causurv.results.weighting import Weighting


@documented
def mean_count(
    data: Any,
    *,
    id: str,
    time: str,
    event: str,
    treatment: str,
    covariates: str | Sequence[str],
    horizon: float | Sequence[float] | np.ndarray | None = None,
    censored: Any = 0,
    treated: Any = None,
    start: str | None = None,
    terminal: str | None = None,
    method: str | Sequence[str] = "dr_rate",
    link: str = "exp",
    learners: str = "parametric",
    treatment_model: Any = None,
    outcome_model: Any = None,
    terminal_model: str | None = None,
    features: Any = None,
    treatment_features: Any = None,
    folds: int | None = None,
    repeats: int = 1,
    trim: float = 0.01,
    weights: str | None = None,
    cluster: str | None = None,
    variance: str | None = None,
    resamples: int = 200,
    level: float = 0.95,
    missing: str = "raise",
    entry: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = -1,
    progress: bool | None = None,
) -> MeanCountResult:
    """How many recurrent events treatment prevents by each horizon.

    The data has a row per event and a last row for the end of follow-up. The doubly robust methods are
    "dr_rate", "dr_pseudo" and "dr_stack"; the others are "g_rate", "g_pseudo", "ipw" and "unadjusted".
    All but "g_rate" and "unadjusted" assume that censoring is independent of treatment and covariates.
    Without `terminal`, death counts as censoring, and the mean is that of a world in which nobody dies.
    The default variance is the bootstrap, except for cross-fitted flexible learners. The default horizons
    are ten even times up to the last at which a tenth of each arm is at risk.

    {parameters}

    Examples
    --------
    >>> fit = cs.mean_count(
    ...     cs.datasets.bladder(), id="id", time="months", event="recurrence", terminal="death",
    ...     treatment="treatment", treated="thiotepa", covariates=["number", "size"], horizon=[12, 24, 36],
    ...     variance="influence",
    ... )
    >>> fit.test()["time"].tolist()
    [12.0, 24.0, 36.0]
    """
    return run(_build, "mean_count", dict(locals()), list(METHODS))


@documented
def pseudo_observations(
    data: Any,
    *,
    id: str,
    time: str,
    event: str,
    horizon: float | Sequence[float] | np.ndarray,
    censored: Any = 0,
    start: str | None = None,
    terminal: str | None = None,
    weights: str | None = None,
    missing: str = "raise",
    entry: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
) -> pd.DataFrame:
    """Each subject's pseudo-observation of its number of events, as a row per id and a column per horizon.

    They are the exact jackknife of the pooled Nelson-Aalen estimator, or with `terminal` the infinitesimal
    jackknife of Ghosh and Lin's. They can be negative, and stand in for counts in a regression only if
    censoring is independent of its covariates.

    {parameters}

    Examples
    --------
    >>> bladder = cs.datasets.bladder()
    >>> cs.pseudo_observations(bladder, id="id", time="months", event="recurrence", horizon=[12, 24]).shape
    (86, 2)
    """
    history, _ = read_history({**locals(), "cluster": None}, None)
    horizons, sample, counting = clock.horizons(horizon), history.sample, Counting.of(history)
    check_reach(horizons[-1], sample, history.followed, _died(history), {"in the data": slice(None)})
    check_size(len(sample), len(horizons))
    payoffs = Payoffs(counting.times, horizons, np.ones(len(counting.times)))
    values = Marginal(counting, sample.weights).pseudo_observations(payoffs, sample.weights.min())
    return sample.in_user_order(values, pd.Index(horizons, name="time"))


def _build(call: Call) -> MeanCountResult:
    history, baseline = read_history(
        call.arguments, call.formulas("treatment_model", "outcome_model", "terminal_model")
    )
    assert baseline is not None
    sample, rows, arm = history.sample, history.rows, baseline.arm
    horizons = _default_horizons(history, arm) if call["horizon"] is None else clock.horizons(call["horizon"])
    check_reach(horizons[-1], sample, history.followed, _died(history), {"in the data": slice(None)})
    try:
        check_reach(horizons[-1], sample, history.followed, _died(history), baseline.by_arm())
    except InputError as error:  # Pooled pseudo-observations and a shared baseline do reach further.
        if "unadjusted" in call.methods:
            raise
        warn(f"{error} Later estimates for that arm are extrapolated from the other.")
    check_size(len(sample), 4 * len(horizons) * len(call.methods))
    happened = rows.count > 0
    check_events(rows.stop[happened], horizons[-1])
    seen = seen_in_both_arms(rows.stop[happened], arm[rows.subject[happened]], horizons, baseline.arms, "an event")

    estimator = assemble(call, history, baseline, horizons)
    variances = {method: _variance(call, estimator, method) for method in call.methods}
    plan = call.plan(sample, variances, max(estimator.folds.values()))
    estimates, fits = infer(estimator, sample, plan, arm_contrasts)
    weighting = _review(call, estimator, fits)
    table, estimates = tabulate(row_keys(None, horizons), estimates, call["level"], seen <= horizons)
    note_ratios(call.notes, table)
    models = {name: one.for_users()["treatment"] for name, one in fits.propensities.items() if one.fits}
    return MeanCountResult(
        _record=call.record(),
        _sample=sample,
        _table=table,
        _estimates=estimates,
        _models=models | fits.models,
        _weighting=weighting,
        _estimator=estimator,
        _fits=fits,
        _plan=plan,
    )


def _died(history: EventHistory) -> np.ndarray:
    return np.zeros(len(history.followed), dtype=bool) if history.died is None else history.died


def _default_horizons(history: EventHistory, arm: np.ndarray) -> np.ndarray:
    by_arm = [np.sort(history.followed[arm == a]) for a in (0, 1)]
    last = min(times[-int(np.ceil(len(times) / 10))] for times in by_arm)
    return np.unique(np.linspace(0, last, 11)[1:])


def _variance(call: Call, estimator: MeanCount, method: str) -> str:
    treatment, outcome = METHODS[method]
    learners = [estimator.treatments[treatment].learner if treatment else None, estimator.regressors.get(outcome or "")]
    flexible = any(map(overfits, learners))
    if not method.startswith("dr_"):
        warn_if_flexible(method, learners, "dr_pseudo")
    if not estimator.has_influence(method):
        if call["variance"] == "influence":
            raise InputError(
                "g_pseudo has an influence function only with the log-linear model. Use variance='bootstrap'."
            )
        return "bootstrap"
    return str(call["variance"] or ("influence" if flexible and estimator.folds[method] > 1 else "bootstrap"))


def _review(call: Call, estimator: MeanCount, fits: Fits) -> Weighting:
    """Warn of what makes the weights or the pseudo-observations doubtful."""
    history, baseline = estimator.history, estimator.baseline
    for propensity in fits.propensities.values():
        propensity.review(call, history.sample.weights)
    first = next(iter(fits.propensities.values()), None)
    if set(call.methods) - {"g_rate", "unadjusted"}:
        scores = None if first is None else first.values
        dropout = censoring_response(history.followed, _died(history))
        if (p_value := dependence(history.sample, baseline, dropout, scores)[1]) < ALARM:
            deaths = "If follow-up can end in death, name that column with terminal=. " * (history.died is None)
            warn(
                f"Censoring depends on treatment or covariates (Cox model, p = {p_value:.1g}), which biases "
                f"pseudo-observations. {deaths}Compare with method='g_rate', which allows for it."
            )
    if first is None:
        return Weighting(baseline, history.followed)
    return Weighting(baseline, history.followed, first.values, int(first.clipped.sum()))
