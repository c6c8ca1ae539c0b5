"""A model of the treatment or of dropout, pooled over steps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from causurv.data.columns.coding import Arms
from causurv.data.shapes.panel.decisions import Panel
from causurv.effects.strategy_risk.history import History, as_design
from causurv.effects.strategy_risk.pooled_logistic import PooledDesign, logistic_folds
from causurv.inference.cross_fitting import Split, fit_folds
from causurv.input_types import Learner
from causurv.learners.linear.fractional import FARTHEST, odds_factor
from causurv.learners.linear.logistic import Logistic
from causurv.learners.presets import is_parametric
from causurv.learners.training import Response
from causurv.nuisance.choices import per_fold
from causurv.nuisance.treatment import fit_arms, predict_arms
from causurv.remarks import about_model, collect, warn_again

_FEWEST_TO_LEARN = 20
_CALIBRATION_ROUNDS = 5  # Three or more kinds are calibrated in turn, so many times over.


@dataclass(frozen=True)
class PooledModel:
    """A learner with its columns. A `default` model also has a spline in time, and is shrunk if events are few.

    A spline cannot follow sudden changes, such as refills every third month. So a default model is then calibrated:
    in each step its log odds are shifted until the expected numbers are the observed ones. That is done only where
    over `fewest` of each kind are observed or expected, and never if `fewest` is None.
    """

    learner: Learner
    history: History
    default: bool
    fewest: int | None = None

    def chances(
        self,
        panel: Panel,
        rows: np.ndarray,
        kind: np.ndarray,
        weights: np.ndarray,
        split: Split,
        name: str,
        exposure: np.ndarray | None = None,
    ) -> tuple[np.ndarray, object]:
        """Each of the `rows`' chance of its own `kind`, which is an arm or whether it left, and the fit if any.

        `weights` and `split` are the subjects'. `exposure` is a further weight for each of the rows.
        """
        chances, subject = np.ones(len(rows)), panel.subject[rows]
        counted = slice(None) if weights.all() else np.flatnonzero(weights[subject])
        rows, kind, subject = rows[counted], kind[counted].astype(np.int8), subject[counted]
        sizes = np.bincount(kind)
        present = np.flatnonzero(sizes)
        if len(present) < 2:
            return chances, None
        source, rarest = PooledDesign.of(self.history, panel, rows, self.default), int(present[sizes[present].argmin()])
        if len(present) > 2 and self.default and sizes[rarest] < max(2 * len(source.names), _FEWEST_TO_LEARN):
            # Too rare for a multinomial fit: first whether it is that treatment, and then which of the others.
            others = kind != rarest
            found, rare = self.chances(panel, rows, ~others, weights, split, name)
            among, rest = self.chances(panel, rows[others], kind[others], weights, split, name)
            found[others] *= among
            chances[counted] = found
            return chances, {panel.arms.labels[rarest]: rare, "others": rest}
        kind = (np.cumsum(sizes > 0) - 1).astype(np.int8)[kind]
        folds = Split(split.fold[subject], split.count) if split.count > 1 else Split(np.empty(0), 1)
        learner = self.learner
        is_rare = not is_parametric(learner) and sizes[present].min() < _FEWEST_TO_LEARN
        if is_rare or not source.names or not _is_in_every_fit(kind, folds):
            learner, folds = Logistic(), Split(np.empty(0), 1)
        cluster = None if panel.sample.cluster is None else panel.sample.cluster[subject]
        mass = weights[subject] if exposure is None else weights[subject] * exposure[counted]
        learnt: object
        if len(present) == 2 and is_parametric(learner):
            with about_model(name):
                shrinks = self.default or learner is not self.learner
                own, fits = logistic_folds(source, kind, mass, folds, cluster, shrinks)
            by_kind, learnt = np.where(kind == np.arange(2)[:, None], own, 1 - own), per_fold(fits)
        else:
            arms = replace(panel.arms, labels=tuple(panel.arms.labels[arm] for arm in present))
            units = subject if cluster is None else cluster
            by_kind, learnt = _fit_learner(learner, source, kind, arms, mass, folds, units, name)
        if self.default and self.fewest is not None:
            for part in self._strata(panel, rows):
                by_kind[:, part] = _calibrated(by_kind[:, part], kind[part], mass[part], self.fewest)
        chances[counted] = by_kind[kind, np.arange(len(kind))]
        return chances, learnt

    def _strata(self, panel: Panel, rows: np.ndarray) -> Iterator[slice | np.ndarray]:
        """Where in `rows` a default model is calibrated: in each step, and for dropout under each treatment."""
        for start, end in pairwise(np.searchsorted(rows, panel.offsets)):
            if self.history.by_arm:
                arm = panel.arm[rows[start:end]]
                yield from (start + np.flatnonzero(arm == one) for one in range(panel.arms.count))
            else:
                yield slice(start, end)


def _calibrated(chances: np.ndarray, kind: np.ndarray, weights: np.ndarray, fewest: int) -> np.ndarray:
    """Shift each kind's log odds so that its expected number is its observed one, unless both are few."""
    observed, expected = np.bincount(kind, weights, len(chances)), chances @ weights
    rarer = np.maximum(np.minimum(observed, weights.sum() - observed), np.minimum(expected, weights.sum() - expected))
    shifted = np.flatnonzero(rarer > fewest)
    for place in shifted[1:] if len(chances) == 2 else np.tile(shifted, _CALIBRATION_ROUNDS):
        own = np.maximum(chances[place], np.exp(-FARTHEST))
        others = np.maximum(np.delete(chances, place, axis=0).sum(axis=0), np.exp(-FARTHEST))
        factor = odds_factor((others / own)[None], (kind == place)[None].astype(float), weights)
        chances[place] = own / np.clip(factor, np.exp(-FARTHEST), np.exp(FARTHEST))
        chances /= chances.sum(axis=0)
    return chances


def _is_in_every_fit(kind: np.ndarray, folds: Split) -> bool:
    """Whether no fold is empty, and each kind is left whichever fold is held out."""
    if folds.count == 1:
        return True
    found = np.zeros((kind.max() + 1, folds.count), dtype=bool)
    found[kind, folds.fold] = True
    return bool((found.sum(axis=1) > 1).all() and found.any(axis=0).all())


def _fit_learner(
    learner: Learner,
    source: PooledDesign,
    kind: np.ndarray,
    arms: Arms,
    weights: np.ndarray,
    folds: Split,
    units: np.ndarray,
    name: str,
) -> tuple[np.ndarray, object]:
    design, chances = as_design(source.matrix(slice(None)), source.names), np.empty((arms.count, len(kind)))
    split = folds if folds.count > 1 else Split.whole(len(kind))
    with collect() as messages:
        if arms.count == 2:
            fits = fit_folds(learner, design, Response(kind.astype(float)), weights, split, units, name)
        else:
            fits = fit_arms(learner, design, kind, arms, weights, split, units)  # type: ignore[assignment]
    for message in messages:
        if message.code != "collinear_columns":  # Within one kind of decision, that is to be expected.
            warn_again(message)
    for fold, fit in enumerate(fits):
        own = split.rows(fold)
        chances[:, own] = predict_arms(fit, design.rows(own), arms.count).T
    return chances, per_fold(fits)
