"""Who benefits: conditional effects, effects in subgroups, and the importance of each covariate."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causurv.data.design import Design, encode
from causurv.data.formulas import Terms
from causurv.data.sample import Baseline, Sample
from causurv.data.table import Table
from causurv.effects.hazard_model import FittedHazard
from causurv.effects.incidence.estimator import Fits, Incidence
from causurv.effects.incidence.scores import block_size, plug_in
from causurv.errors import InputError, collect, warn
from causurv.inference.estimate import Estimate, Scores, holm, wald_test
from causurv.learners import adapters
from causurv.learners.regressions import Expanded, LeastSquares, Mean
from causurv.learners.training import Response
from causurv.results.table import intervals
from causurv.runtime.tasks import run_tasks
from causurv.runtime.threads import blocks, thread_map

_DETERMINED = 1e-4


def conditional_effects(estimator: Incidence, outcomes: list[FittedHazard], fold: int, rows: np.ndarray) -> np.ndarray:
    """V(0- | 1, x) - V(0- | 0, x) by one fold's models, as rows by causes by horizons."""
    axis = estimator.timeline.axis

    def effect(block: np.ndarray) -> np.ndarray:
        return plug_in(outcomes, axis, fold, 1, block) - plug_in(outcomes, axis, fold, 0, block)

    size = block_size(outcomes, len(axis.times))
    return estimator.estimand.linear(np.concatenate(list(thread_map(effect, blocks(rows, size)))))


def own_effects(estimator: Incidence, fits: Fits) -> np.ndarray:
    """Each subject's conditional effect, by the models that have not seen it."""
    parts = [conditional_effects(estimator, fits.outcomes, k, fits.split.rows(k)) for k in range(fits.split.count)]
    effects = np.empty((len(fits.split.fold), *parts[0].shape[1:]))
    effects[np.argsort(fits.split.fold, kind="stable")] = np.concatenate(parts)
    return effects


def new_effects(estimator: Incidence, fits: Fits, table: Table, features: Design | None) -> np.ndarray:
    """Other subjects' conditional effects, averaged over the folds' models."""
    outcomes = [
        replace(one, model=replace(one.model, design=one.model.design.for_new(table, features)))
        for one in fits.outcomes
    ]
    rows = np.arange(len(table.frame))
    return (
        np.asarray(sum(conditional_effects(estimator, outcomes, k, rows) for k in range(fits.split.count)))
        / fits.split.count
    )


@dataclass(frozen=True)
class _Covariate:
    """A covariate's own columns, and the positions of the design columns that do not involve it."""

    name: Any
    term: str
    values: np.ndarray
    others: list[int]


def importance(
    estimator: Incidence, fits: Fits, regression: Any, horizon: int, causes: list[Any], level: float
) -> pd.DataFrame:
    """Omega = mean[(phi - tau_l)(X_l - E_l)] / mean[(X_l - E_l)^2] for each covariate and cause.

    tau_l and E_l regress the conditional effect and X_l on the other covariates, out of fold.
    """
    assert fits.doubly_robust is not None
    sample, baseline = estimator.cohort.sample, estimator.cohort.baseline
    covariates = _covariates(baseline)
    if not covariates:
        raise InputError("importance() needs covariates. Give some to the estimator.")
    phi = np.diff(fits.doubly_robust[:, :, horizon], axis=-1)[..., 0]
    left = [np.empty((len(phi), one.values.shape[1] + len(causes))) for one in covariates]
    task = partial(_predict_fold, estimator, fits, regression, horizon, covariates)
    for fold, predictions in enumerate(run_tasks(task, range(fits.split.count), "Importance")):
        rows = fits.split.rows(fold)
        for one, residual, predicted in zip(covariates, left, predictions):
            residual[rows] = np.hstack([one.values[rows], phi[rows]]) - predicted
    found = []
    for one, residual in zip(covariates, left):
        own, unexplained = np.hsplit(residual, [one.values.shape[1]])
        determined = _is_determined(one, own, baseline, sample)
        if determined:
            warn(f"The other covariates determine {one.name!r}, or it is constant, so it has no importance of its own.")
        for place, cause in enumerate(causes):
            row = (
                {"note": "determined by the others"}
                if determined
                else _omega(own, unexplained[:, place], sample, level)
            )
            found.append({"cause": cause, "covariate": one.name, "term": one.term, **row})
    columns = [
        "cause",
        "time",
        "covariate",
        "term",
        "estimate",
        "std_error",
        "conf_low",
        "conf_high",
        "df",
        "p_value",
        "p_holm",
        "note",
    ]
    table = pd.DataFrame(found).reindex(columns=columns).assign(time=estimator.timeline.axis.horizons[horizon])
    by_cause = [table.iloc[place :: len(causes)] for place in range(len(causes))]
    ranked = [
        rows.assign(p_holm=holm(rows["p_value"].to_numpy())).sort_values("p_value", kind="stable") for rows in by_cause
    ]
    return pd.concat(ranked, ignore_index=True).astype({"df": "Int64"})


def _covariates(baseline: Baseline) -> list[_Covariate]:
    """Each covariate as its one term, such as np.log(x), if it has one, and otherwise as it is."""
    sources, found = baseline.encoder.sources, []
    width = len(sources) + (0 if baseline.features is None else len(baseline.features.names))
    for name in baseline.encoder.terms.columns:
        own = [place for place, used in enumerate(sources) if name in used]
        if (
            own
            and all(len(sources[place]) == 1 for place in own)
            and (len(own) == 1 or name in baseline.encoder.levels)
        ):
            design = baseline.covariates.columns(own)
        else:
            with collect():
                design = encode(Terms({name: name}), baseline.frame)[0]
        term = design.names[0] if len(design.names) == 1 else str(name)
        found.append(_Covariate(name, term, design.matrix, sorted(set(range(width)) - set(own))))
    return found


def _predict_fold(
    estimator: Incidence, fits: Fits, regression: Any, horizon: int, covariates: list[_Covariate], fold: int
) -> list[np.ndarray]:
    """For each covariate, E_l and tau_l of the fold's subjects."""
    weights = fits.split.training(fold, estimator.cohort.sample.weights)
    train, test = np.flatnonzero(weights), fits.split.rows(fold)
    effects = conditional_effects(estimator, fits.outcomes, fold, train)[:, :, horizon]
    everything, found = estimator.cohort.baseline.adjustment(), []
    for one in covariates:
        others = everything.columns(one.others)
        learner, known, new = regression if one.others else Mean(), others.rows(train), others.rows(test)
        with collect():
            models = (
                adapters.fit(learner, known, Response(y), weights[train]) for y in (*one.values[train].T, *effects.T)
            )
            found.append(np.column_stack([adapters.predict(model, new) for model in models]))
    return found


def _is_determined(one: _Covariate, residual: np.ndarray, baseline: Baseline, sample: Sample) -> bool:
    """Forests never fit exactly, so additive splines on the other covariates get a try too."""
    variance = one.values.var(axis=0)
    if not len(variance) or (np.ptp(one.values, axis=0) == 0).any():
        return True
    others = baseline.covariates.columns(place for place in one.others if place < len(baseline.covariates.names))
    candidates = [residual]
    if 0 < len(others.names) <= min(len(sample) / 20, 200):
        splines = Expanded(LeastSquares(), "splines").fit(others, Response(one.values), sample.weights)
        candidates.append(one.values - splines.predict(others))
    scaled = [left / np.sqrt(variance) for left in candidates]
    return any(np.linalg.eigvalsh(left.T @ left / len(left))[-1] < _DETERMINED for left in scaled)


def _omega(own: np.ndarray, unexplained: np.ndarray, sample: Sample, level: float) -> dict[str, Any]:
    weighted = own * sample.weights[:, None]
    inverse = np.linalg.pinv(weighted.T @ own, rcond=1e-10, hermitian=True)
    omega = inverse @ (weighted.T @ unexplained)
    estimate = Estimate.of(Scores(omega, (unexplained - own @ omega)[:, None] * (weighted @ inverse)), sample.cluster)
    if len(omega) == 1:
        return {**intervals(pd.DataFrame(index=[0]), estimate, level).iloc[0], "df": 1}
    _, df, p_value = wald_test(omega, estimate.covariance())
    return {"df": df, "p_value": p_value, "note": "joint test of its categories"}
