"""Run an estimator over its repeats and resamples."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from causurv.counts import Sensitive
from causurv.data.shapes.sample import Sample
from causurv.errors import InputError, count
from causurv.inference.estimate import Estimate, Repeats, Scores, effective_clusters
from causurv.inference.reduction import compressed
from causurv.options import Uncertainty
from causurv.remarks import collect, note, warn
from causurv.runtime.memory import require_bytes
from causurv.runtime.tasks import run_tasks
from causurv.runtime.threads import blocks

Fitted = TypeVar("Fitted", covariant=True)

_RESAMPLES_PER_TASK = 5
_FEW_CLUSTERS = 30


class Estimator(Protocol[Fitted]):
    """A question's estimators as a function of the subjects' weights."""

    @property
    def is_heavy(self) -> bool:
        """Whether a fit spends its time in compiled code, so that threads help."""

    def solve(
        self, weights: np.ndarray, methods: Sequence[str], repeat: int, with_deviations: bool
    ) -> tuple[dict[str, Scores], Fitted]:
        """Each method's scores, and the fits behind them."""


@dataclass(frozen=True)
class Plan:
    """How uncertainty is measured. `variances` names a kind, or "none", for each method."""

    variances: Mapping[str, str]
    repeats: int
    resamples: int
    seed: int
    clusters: float = math.inf

    @classmethod
    def of(
        cls,
        uncertainty: Uncertainty,
        variances: Mapping[str, str],
        sample: Sample,
        folds: int = 1,
        arm: np.ndarray | None = None,
    ) -> "Plan":
        """Given each method's kind of variance. Says what few clusters do to the intervals."""
        if uncertainty.repeats > 1 and folds == 1:
            note("repeats_unused", "repeats has no effect without cross-fitting.")
        clusters = effective_clusters(sample.cluster, sample.weights, arm)
        if sample.cluster is not None and np.isfinite(clusters):
            total, within = int(sample.cluster.max()) + 1, "" if arm is None else " in the arm that has fewest"
            said = (
                f"{count(total, 'cluster')}, worth {clusters:.3g} of equal size{within}, the intervals use Student's t."
            )
            if clusters < _FEW_CLUSTERS:
                warn(
                    "few_clusters",
                    f"With only {said} They are approximate, and too narrow if a few clusters are unlike the rest.",
                    clusters=total,
                )
            else:
                note("student_intervals", f"With {said}", clusters=total)
        repeats = uncertainty.repeats if folds > 1 else 1
        return cls(dict(variances), repeats, uncertainty.resamples, int(uncertainty.random_state), clusters)


def infer(
    estimator: Estimator[Fitted],
    sample: Sample,
    plan: Plan,
    contrast: Callable[[Scores], Scores] = lambda scores: scores,
    *,
    lean: bool = False,
) -> tuple[dict[str, Estimate], Fitted]:
    """Estimate each method. Also returns the fits of the first repeat.

    `contrast` turns scores into the reported values; it must be linear in the deviations. `lean` saves memory in a
    large cohort: unless there are repeats to average, only the arms' deviations are kept by subject.
    """
    methods = list(plan.variances)
    scores, fits = estimator.solve(sample.weights, methods, 0, True)
    by_bootstrap = [method for method in methods if plan.variances[method] == "bootstrap"]
    _check_memory(plan.resamples, sum(scores[method].values.size for method in by_bootstrap))
    resampled = bootstrap(estimator, sample, by_bootstrap, plan)
    repeats = {method: Repeats() for method in methods}
    for repeat in range(plan.repeats):
        if repeat:
            scores, _ = estimator.solve(sample.weights, methods, repeat, True)
        for method in methods:
            found = scores.pop(method)
            if not all(np.isfinite(part).all() for part in found if part is not None):
                raise InputError(
                    f"The {method} estimate is not finite, because some subjects have a probability of 0 of "
                    "their treatment or of staying uncensored. Set trim above 0, or simplify the models."
                )
            settings = sample.cluster, plan.variances[method], plan.clusters
            if lean and plan.repeats == 1 and found.deviations is not None:
                estimate = _laid_out_later(Estimate.of(found, *settings), contrast)
            else:
                estimate = Estimate.of(contrast(found), *settings)
            if method in resampled:
                estimate = replace(estimate, deviations=contrast(Scores(found.values, resampled[method])).deviations)
            repeats[method].add(estimate)
    return {method: found.median() for method, found in repeats.items()}, fits


def _check_memory(resamples: int, values: int) -> None:
    """The replicates are held three times: as they come, as one matrix, and centred."""
    work = f"A bootstrap of {values:,} values in {resamples:,} resamples"
    require_bytes(3 * 8 * resamples * values, work, "Give fewer resamples or horizons")


def _laid_out_later(estimate: Estimate, contrast: Callable[[Scores], Scores]) -> Estimate:
    """The contrasts, with a small root of their covariance for deviations."""
    values, layout = contrast(Scores(estimate.values, np.eye(len(estimate.values))))
    assert estimate.deviations is not None and layout is not None
    return replace(estimate, values=values, deviations=compressed(estimate.deviations) @ layout, layout=layout)


def bootstrap(estimator: Estimator[object], sample: Sample, methods: list[str], plan: Plan) -> dict[str, np.ndarray]:
    """Deviations from resampling subjects, or clusters, and refitting everything. Failures are reported."""
    if not methods:
        return {}
    task = partial(_resample, estimator, sample, methods, plan.seed)
    batches = blocks(range(plan.resamples), _RESAMPLES_PER_TASK)
    prefer = "threads" if estimator.is_heavy else None
    outcomes = [one for batch in run_tasks(task, batches, "Bootstrap", prefer=prefer) for one in batch]
    fitted = [one for one in outcomes if not isinstance(one, str)]
    if failures := Counter(one for one in outcomes if isinstance(one, str)):
        # An error's words are not typed, and can hold any count or value.
        reason = Sensitive(f", most often because: {failures.most_common(1)[0][0]}", ".")
        message = f"{failures.total()} of {plan.resamples} bootstrap resamples could not be fitted" + reason
        if len(fitted) < max(2, plan.resamples / 2):
            raise InputError(f"{message!s} That is too many for a standard error; try variance='influence'.")
        warn(
            "failed_resamples",
            message + f" The standard errors use the other {len(fitted)} and may be too small.",
            resamples=failures.total(),
        )
    replicates = {method: np.array([one[method] for one in fitted]) for method in methods}
    return {method: (found - found.mean(axis=0)) / np.sqrt(len(found) - 1) for method, found in replicates.items()}


def _resample(
    estimator: Estimator[object], sample: Sample, methods: list[str], seed: int, batch: range
) -> list[dict[str, np.ndarray] | str]:
    """Each resample's values, or the reason that it has none. A resample is a vector of weights."""
    unit = np.arange(len(sample)) if sample.cluster is None else sample.cluster
    units = int(unit.max()) + 1
    outcomes: list[dict[str, np.ndarray] | str] = []
    for number in batch:
        draws = np.bincount(np.random.default_rng([seed, 3, number]).integers(units, size=units), minlength=units)
        try:
            with collect():
                scores, _ = estimator.solve(sample.weights * draws[unit], methods, 0, False)
        except (InputError, np.linalg.LinAlgError) as error:
            outcomes.append(str(error))
            continue
        values = {method: found.values for method, found in scores.items()}
        outcomes.append(values if all(np.isfinite(one).all() for one in values.values()) else "No finite estimate.")
    return outcomes
