"""Who benefits: each subject's conditional effect, and the importance of each covariate to that effect."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from causurv.data.design.encoding import encode
from causurv.data.design.matrix import Design
from causurv.data.formulas.terms import Terms
from causurv.data.shapes.sample import Baseline, Sample
from causurv.data.table import Table
from causurv.effects.risk.estimator import RiskEstimator, RiskFits
from causurv.effects.risk.scores import block_size, plug_in
from causurv.errors import InputError
from causurv.inference.estimate import Estimate, Scores, effective_clusters, holm, wald_test
from causurv.input_types import Column, Label, Learner
from causurv.learners import adapters
from causurv.learners.regressions import Expanded, LeastSquares, Mean
from causurv.learners.training import Response
from causurv.nuisance.hazards import FittedHazard
from causurv.remarks import collect, warn
from causurv.results.report.phrases import among
from causurv.results.table import intervals
from causurv.runtime.tasks import run_tasks
from causurv.runtime.threads import blocks, thread_map

_LEAST_UNEXPLAINED = 1e-4  # The others determine a covariate if they leave less than this share of its variance.


def cohort_effects(estimator: RiskEstimator, fits: RiskFits) -> np.ndarray:
    """Each subject's conditional effect, by the models that have not seen it."""
    parts = [_conditional_effects(estimator, fits.outcomes, k, fits.split.rows(k)) for k in range(fits.split.count)]
    effects = np.empty((len(fits.split.fold), *parts[0].shape[1:]))
    effects[np.argsort(fits.split.fold, kind="stable")] = np.concatenate(parts)
    return effects


def new_effects(estimator: RiskEstimator, fits: RiskFits, table: Table, features: Design | None) -> np.ndarray:
    """Other subjects' conditional effects, averaged over the folds' models."""
    outcomes = [
        replace(one, model=replace(one.model, design=one.model.design.for_new(table, features)))
        for one in fits.outcomes
    ]
    rows = np.arange(len(table.frame))
    total = sum(_conditional_effects(estimator, outcomes, fold, rows) for fold in range(fits.split.count))
    return np.asarray(total) / fits.split.count


def _conditional_effects(
    estimator: RiskEstimator, outcomes: list[FittedHazard], fold: int, rows: np.ndarray
) -> np.ndarray:
    """What one fold's models expect under each arm less under the reference, as rows by causes by horizons by arms."""
    axis, arms = estimator.timeline.axis, estimator.cohort.baseline.arms.count

    def effect(block: np.ndarray) -> np.ndarray:
        reference = plug_in(outcomes, axis, fold, 0, block)
        return np.stack([plug_in(outcomes, axis, fold, arm, block) - reference for arm in range(1, arms)], axis=-1)

    size = block_size(outcomes, axis)
    return estimator.estimand.linear(np.concatenate(list(thread_map(effect, blocks(rows, size)))))


@dataclass(frozen=True)
class _Covariate:
    """A covariate's own columns, and the positions of the design columns that do not involve it."""

    name: Column
    term: str
    values: np.ndarray
    others: list[int]


def importance(
    estimator: RiskEstimator, fits: RiskFits, regression: Learner, horizon: int, causes: list[Label], level: float
) -> pd.DataFrame:
    """Omega = mean[(phi - s tau_l)(X_l - E_l)] / mean[s (X_l - E_l)^2] for each covariate, cause and other arm.

    X_l is the covariate, phi a subject's doubly robust value of the effect, and s its membership of the population.
    tau_l and E_l regress the conditional effect and X_l on the other covariates, weighted by s and out of fold.
    """
    sample, baseline = estimator.cohort.sample, estimator.cohort.baseline
    covariates = _covariates(baseline)
    if not covariates:
        raise InputError("importance() needs covariates. Give some to the estimator.")
    by_arm, members = estimator.doubly_robust(fits)[:, :, horizon], estimator.members(fits)
    phi = (by_arm[..., 1:] - by_arm[..., :1]).reshape(len(sample), -1)
    effects = [{"cause": cause, "arm": arm} for cause in causes for arm in baseline.arms.labels[1:]]
    residuals = [np.empty((len(phi), one.values.shape[1] + len(effects))) for one in covariates]
    task = partial(_predict_fold, estimator, fits, regression, horizon, covariates)
    for fold, predictions in enumerate(run_tasks(task, range(fits.split.count), "Importance")):
        rows = fits.split.rows(fold)
        for one, residual, predicted in zip(covariates, residuals, predictions):
            expected, explained = np.hsplit(predicted, [one.values.shape[1]])
            residual[rows] = np.hstack([one.values[rows] - expected, phi[rows] - members[rows, None] * explained])
    found = []
    for one, residual in zip(covariates, residuals):
        own, unexplained = np.hsplit(residual, [one.values.shape[1]])
        determined = _is_determined(one, own, baseline, sample.weights * members)
        if determined:
            where = among(estimator.treatment.population, baseline.arms)
            warn(
                "no_own_importance",
                f"The other covariates determine {one.name!r}, or it is constant{where}, so it has no importance of "
                "its own.",
                column=one.name,
            )
        for place, effect in enumerate(effects):
            row: dict[str, object] = {"note": "determined by the others"}
            if not determined:
                row = _omega(own, unexplained[:, place], members, sample, level)
            found.append({**effect, "covariate": one.name, "term": one.term, **row})
    keys = ["cause", "time", *(["arm"] if baseline.arms.count > 2 else []), "covariate", "term"]
    columns = [*keys, "estimate", "std_error", "conf_low", "conf_high", "df", "p_value", "p_holm", "note"]
    table = pd.DataFrame(found).reindex(columns=columns).assign(time=estimator.timeline.axis.horizons[horizon])
    by_effect = [table.iloc[place :: len(effects)] for place in range(len(effects))]
    ranked = [
        rows.assign(p_holm=holm(rows["p_value"].to_numpy())).sort_values("p_value", kind="stable") for rows in by_effect
    ]
    return pd.concat(ranked, ignore_index=True).astype({"df": "Int64"})


def _covariates(baseline: Baseline) -> list[_Covariate]:
    """Each covariate as its one term, such as np.log(x), if it has one, and otherwise as it is."""
    sources, found = baseline.encoder.sources, []
    width = len(sources) + (0 if baseline.features is None else len(baseline.features.names))
    for name in baseline.encoder.terms.columns:
        own = [place for place, used in enumerate(sources) if name in used]
        stands_alone = own and all(len(sources[place]) == 1 for place in own)
        if stands_alone and (len(own) == 1 or name in baseline.encoder.levels):
            design = baseline.covariates.columns(own)
        else:
            with collect():
                design = encode(Terms({name: name}), baseline.frame)[0]
        term = design.names[0] if len(design.names) == 1 else str(name)
        found.append(_Covariate(name, term, design.matrix, sorted(set(range(width)) - set(own))))
    return found


def _predict_fold(
    estimator: RiskEstimator, fits: RiskFits, regression: Learner, horizon: int, covariates: list[_Covariate], fold: int
) -> list[np.ndarray]:
    """For each covariate, E_l and tau_l of the fold's subjects."""
    weights = fits.split.training(fold, estimator.cohort.sample.weights * estimator.members(fits))
    train, test = np.flatnonzero(weights), fits.split.rows(fold)
    effects = _conditional_effects(estimator, fits.outcomes, fold, train)[:, :, horizon].reshape(len(train), -1)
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


def _is_determined(one: _Covariate, residual: np.ndarray, baseline: Baseline, weights: np.ndarray) -> bool:
    """Whether the other covariates determine this one. Forests never fit exactly, so splines are tried too."""
    rows = np.flatnonzero(weights)
    varies = np.ptp(one.values[rows], axis=0) > 0
    if not varies.any():
        return True
    values = one.values[rows][:, varies]
    others = baseline.covariates.columns(place for place in one.others if place < len(baseline.covariates.names))
    others, variance, candidates = others.rows(rows), values.var(axis=0), [residual[rows][:, varies]]
    if 0 < len(others.names) <= min(len(rows) / 20, 200):
        splines = Expanded(LeastSquares(), "splines").fit(others, Response(values), weights[rows])
        candidates.append(values - splines.predict(others))
    scaled = [left / np.sqrt(variance) for left in candidates]
    return any(np.linalg.eigvalsh(left.T @ left / len(left))[-1] < _LEAST_UNEXPLAINED for left in scaled)


def _omega(
    own: np.ndarray, unexplained: np.ndarray, members: np.ndarray, sample: Sample, level: float
) -> dict[str, object]:
    """Omega with its interval and test, from the residuals X_l - E_l in `own` and phi - s tau_l in `unexplained`."""
    weighted = own * sample.weights[:, None]
    inverse = np.linalg.pinv(weighted.T @ (members[:, None] * own), rcond=1e-10, hermitian=True)
    omega = inverse @ (weighted.T @ unexplained)
    scores = Scores(omega, (unexplained - members * (own @ omega))[:, None] * (weighted @ inverse))
    clusters = effective_clusters(sample.cluster, sample.weights * members)
    estimate = Estimate.of(scores, sample.cluster, clusters=clusters)
    if len(omega) == 1:
        return {**intervals(pd.DataFrame(index=[0]), estimate, level).iloc[0], "df": 1}
    _, df, p_value = wald_test(omega, estimate.covariance(), estimate.clusters)
    return {"df": df, "p_value": p_value, "note": "joint test of its categories"}
