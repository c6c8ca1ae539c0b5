"""Choose the penalty by cross-validation, with all folds moving down the path together."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causurv.errors import InputError, warn
from causurv.learners.folds import tuning_folds
from causurv.learners.lasso.losses import Loss
from causurv.learners.lasso.path import Path, Problem
from causurv.runtime.progress import track
from causurv.runtime.threads import blocks, budget, thread_map

_RATIO = 0.93
_MOST_PENALTIES = 100
_PATIENCE = 5
_ROUGH, _FINE = 5e-3, 1e-7


@dataclass(frozen=True)
class Solution:
    """Coefficients in the data's units. The linear predictor is offset + (x - centre)' coef."""

    coef: np.ndarray
    centre: np.ndarray
    offset: float
    penalty: float
    curve: pd.DataFrame | None


def solve(
    problem: Problem, penalty: float | str, folds: int, cluster: np.ndarray | None, rng: np.random.Generator
) -> Solution:
    """Fit all rows at the given penalty, or at the one that cross-validates best."""
    if penalty != "cv" and not (isinstance(penalty, int | float) and 0 < penalty < np.inf):
        raise InputError(f"penalty={penalty!r} cannot be used. Give None, 'cv' or a positive number.")
    with budget(None):
        path = Path(problem, np.ones(len(problem.y), dtype=bool))
        if not isinstance(penalty, str):
            return _finish(path, float(penalty), None)
        strata = np.zeros_like(problem.y) if problem.loss == Loss.SQUARED else problem.y
        fold = tuning_folds(strata, None if cluster is None else cluster[problem.order], folds, rng)
        [curve] = _cross_validate(problem, path.penalty, fold, [frozenset()])
        return _finish(path, _best(curve), curve)


def cross_fit(problem: Problem, fold: np.ndarray) -> list[Solution]:
    """Fit without each fold, at the penalty that cross-validates best over the other folds.

    Tuning without fold i on fold j needs the same fit as the reverse, so it is made once.
    """
    fold = fold[problem.order]
    outer = range(fold.max() + 1)
    largest = Path(problem, np.ones(len(fold), dtype=bool)).penalty
    curves = _cross_validate(problem, largest, fold, [frozenset([held_out]) for held_out in outer])
    return list(thread_map(lambda k: _finish(Path(problem, fold != k), _best(curves[k]), curves[k]), outer))


def _cross_validate(
    problem: Problem, largest: float, fold: np.ndarray, searches: list[frozenset[int]]
) -> list[pd.DataFrame]:
    """A curve of held-out loss for each search, which is named by the folds it may not see."""
    penalties = largest * _RATIO ** np.arange(_MOST_PENALTIES)
    present = set(np.unique(fold).tolist())
    tests = [sorted(present - hidden) for hidden in searches]
    losses: list[list[np.ndarray]] = [[] for _ in searches]
    paths: dict[frozenset[int], Path] = {}

    def advance(task: tuple[frozenset[int], np.ndarray]) -> dict[int, list[float]]:
        hidden, chunk = task
        if hidden not in paths:
            paths[hidden] = Path(problem, ~np.isin(fold, list(hidden)))
        found: dict[int, list[float]] = {test: [] for test in hidden}
        for penalty in chunk:
            paths[hidden].advance(penalty, _ROUGH)
            for test, values in found.items():
                values.append(paths[hidden].held_out_loss(fold == test))
        return found

    def rounds() -> Iterator[None]:
        running = list(range(len(searches)))
        for chunk in blocks(penalties, 2):
            needed = list(dict.fromkeys(searches[s] | {test} for s in running for test in tests[s]))
            found = dict(zip(needed, thread_map(advance, [(hidden, chunk) for hidden in needed])))
            for s in list(running):
                losses[s] += list(np.transpose([found[searches[s] | {test}][test] for test in tests[s]]))
                if _has_turned(np.sum(losses[s], axis=1)) or any(paths[searches[s] | {t}].saturated for t in tests[s]):
                    running.remove(s)
            if not running:
                return
            yield

    for _ in track(rounds(), "Cross-validating the penalty", None):
        pass
    mass = np.bincount(fold, problem.weights)
    return [_curve(problem, penalties, np.array(found), mass[held]) for found, held in zip(losses, tests)]


def _has_turned(curve: np.ndarray) -> bool:
    """Whether the loss has passed its minimum by several penalties and is the highest it has been since."""
    since = curve[curve.argmin() :]
    return bool(len(since) > _PATIENCE and since[-1] >= since.max())


def _curve(problem: Problem, penalties: np.ndarray, losses: np.ndarray, mass: np.ndarray) -> pd.DataFrame:
    if problem.loss == Loss.ADDITIVE:  # Hou, Bradic and Xu's (26), in the user's unit of time.
        losses = 2 * losses * problem.unit
    mean = losses.sum(axis=1) / mass.sum()
    variance = (losses / mass - mean[:, None]) ** 2 @ mass / mass.sum() / max(len(mass) - 1, 1)
    return pd.DataFrame({"penalty": penalties[: len(mean)], "loss": mean, "std_error": np.sqrt(variance)})


def _best(curve: pd.DataFrame) -> float:
    return float(curve["penalty"].to_numpy()[curve["loss"].to_numpy().argmin()])


def _finish(path: Path, penalty: float, curve: pd.DataFrame | None) -> Solution:
    while path.penalty * 0.75 > penalty:
        path.advance(path.penalty * 0.8, 4 * _ROUGH)
    path.advance(penalty, _FINE)
    if not path.converged:
        warn("The penalised fit did not converge. Remove near-duplicate columns, or set l1_ratio below 1.")
    problem, state = path.problem, path.state
    centre = problem.shift + path.centre * np.where(np.isfinite(problem.scale), problem.scale, 0)
    offset = float(state.intercept[0] + path.centre @ state.coef) * problem.unit
    return Solution(state.coef / problem.scale * problem.unit, centre, offset, penalty, curve)
