"""The result of `risk`, `time_lost` and `restricted_mean`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from causurv.data import coding
from causurv.data.design import Design
from causurv.data.features import as_features
from causurv.data.table import Table
from causurv.effects import citations
from causurv.effects.incidence import heterogeneity
from causurv.effects.incidence.estimator import Fits, Incidence
from causurv.errors import InputError, warn
from causurv.inference.estimate import Estimate, arm_contrasts, weighted_mean
from causurv.learners import adapters
from causurv.learners.presets import describe
from causurv.results import plots
from causurv.results.curves import CurveResult
from causurv.results.diagnostics import Diagnostics
from causurv.results.table import intervals, row_keys
from causurv.results.text import interval, number
from causurv.results.weighting import e_values
from causurv.runtime.progress import showing
from causurv.runtime.threads import budget

_METHODS = {
    "aipw": "augmented inverse probability weighting, which is doubly robust (Ziersen and Martinussen)",
    "g_formula": "the g-formula",
    "ipw": "inverse probability of treatment and censoring weighting",
    "unadjusted": "the Aalen-Johansen estimator in each arm, without adjustment",
}
_SMALL_SUBGROUP = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IncidenceResult(CurveResult):
    """Risks, times lost or restricted means, and how their differences vary between subjects.

    With repeats, the analyses of heterogeneity use the first repeat's folds.
    """

    _estimator: Incidence
    _fits: Fits
    _regression: Any
    _importance: dict[int, pd.DataFrame] = field(default_factory=dict)

    _assumptions = (*citations.TWO_ARM_ASSUMPTIONS, citations.CENSORING_AT_RANDOM, citations.ONE_SET_OF_MODELS)
    _references = (citations.ZIERSEN_MARTINUSSEN,)

    def finding(self) -> str:
        """The main method's differences at the last horizon, in plain words."""
        estimand, arms = self._estimator.estimand, self._weighting.baseline.arms
        scale, unit = (1, f" {self._unit}") if estimand.integrated else (100, "%")
        clauses = []
        for cause, rows in self._latest():
            treated, control, change = (scale * rows[term].estimate for term in ("treated", "control", "difference"))
            quantity = self._quantity(cause, with_unit=False)
            clauses.append(
                f"the {quantity[0].lower()}{quantity[1:]} is {number(treated, 3)}{unit} with {arms.describe(1)} and "
                f"{number(control, 3)}{unit} with {arms.describe(0)}, a difference of {number(change, 3)}"
                f"{unit if estimand.integrated else ' percentage points'} "
                f"({interval(rows['difference'], self._record.level, scale)})"
            )
        return f"{self._opening()} {'; '.join(clauses)}."

    def cate(self, new_data: Any = None, *, features: Any = None, horizon: float | None = None) -> pd.DataFrame:
        """The outcome models' effect for each subject, as a row per subject and a column per cause.

        Cross-fitted subjects are predicted out of fold, and `new_data` by the mean over the folds' models.
        `horizon` is one of the fit's, by default the last. These effects are not doubly robust.
        """
        if not self._fits.outcomes:
            raise InputError("cate() needs outcome models. Fit with method='aipw' or 'g_formula'.")
        place, names = (self._horizon(horizon), ["effect" if cause is None else cause for cause in self._causes])
        with budget(self._record.n_jobs):
            if new_data is None:
                return self._sample.in_user_order(
                    heterogeneity.own_effects(self._estimator, self._fits)[..., place], names
                )
            table, wide = Table.of(new_data), as_features(features, "features")
            design = None if wide is None else Design(wide.matrix, wide.names)
            effects = heterogeneity.new_effects(self._estimator, self._fits, table, design)
        return pd.DataFrame(effects[..., place], index=table.labels, columns=names)

    def subgroups(self, by: Any) -> pd.DataFrame:
        """Doubly robust estimates for both arms and their difference within each subgroup.

        `by` is a covariate, or a label for each subject in the data's order. A number with more than ten
        values is cut at its quartiles.
        """
        values, sample = self._doubly_robust("subgroups()"), self._sample
        codes, labels = coding.groups(self._grouping(by))
        keys, arm = row_keys(tuple(self._causes), self._horizons), self._weighting.baseline.arm
        kept = np.flatnonzero(keys["term"] != "ratio")
        tables = []
        for code, label in enumerate(labels):
            own = codes == code
            if (fewest := np.bincount(arm[own], minlength=2).min()) < _SMALL_SUBGROUP:
                warn(f"Subgroup {label!r} has {fewest} subjects in one arm, too few for its interval. Merge subgroups.")
            scores = arm_contrasts(weighted_mean(values[own], sample.weights[own]))
            estimate = Estimate.of(scores, None if sample.cluster is None else sample.cluster[own]).select(kept)
            tables.append(
                intervals(keys.iloc[kept], estimate, self._record.level).assign(group=label, subjects=own.sum())
            )
        table = pd.concat(tables, ignore_index=True)
        return table[["group", "subjects", *table.columns[:-2]]]

    def importance(self, horizon: float | None = None, *, learner: Any = None) -> pd.DataFrame:
        """How much each covariate modifies the effect, given the others, ranked by p-value within cause.

        `estimate` is Ziersen and Martinussen's Omega: the change in the effect per unit of `term`. `p_holm`
        is adjusted over the covariates of a cause. A covariate of several categories has only a joint test.
        `learner` is a regressor to use in place of the preset's.
        """
        self._doubly_robust("importance()")
        place = self._horizon(horizon)
        if learner is None and place in self._importance:
            return self._importance[place].copy()
        record = self._record
        regression = adapters.fresh(self._regression if learner is None else learner, record.seed)
        with budget(record.n_jobs), showing(record.progress):
            table = heterogeneity.importance(self._estimator, self._fits, regression, place, self._causes, record.level)
        if learner is None:
            self._importance[place] = table.copy()
        return table

    def plot_cate(self, ax: Any = None, *, cause: Any = None, horizon: float | None = None) -> Any:
        """A histogram of the subjects' conditional effects, for one cause."""
        cause = self._cause(cause)
        effects = self.cate(horizon=horizon).iloc[:, self._causes.index(cause)].to_numpy()
        ax = plots.histograms(ax, plots.Groups(self._effect_label(cause), {"All subjects": effects}))
        plots.reference(ax, x=0)
        return ax

    def plot_subgroups(self, by: Any, ax: Any = None, *, cause: Any = None, horizon: float | None = None) -> Any:
        """Each subgroup's difference with its interval, for one cause."""
        table, cause = self.subgroups(by), self._cause(cause)
        at = (table["time"] == self._horizons[self._horizon(horizon)]) & (table["term"] == "difference")
        rows = table[at & table["cause"].isin([cause])]
        labels = [f"{by} {group}" if isinstance(by, str) else str(group) for group in rows["group"]]
        ax = plots.whiskers(ax, rows, labels, [0] * len(rows), self._effect_label(cause))
        plots.reference(ax, x=0)
        return ax

    def plot_importance(self, ax: Any = None, *, cause: Any = None, horizon: float | None = None) -> Any:
        """Each covariate's plain and Holm-adjusted p-value, for one cause."""
        table, cause = self.importance(horizon), self._cause(cause)
        rows = table[table["cause"].isin([cause])].dropna(subset="p_value").head(25)
        ax = plots.axes(ax, "Evidence of effect modification (-log10 p)", "", len(rows))
        for column, label, face in (("p_value", "Plain", "none"), ("p_holm", "Holm-adjusted", plots.COLOURS[0])):
            evidence = -np.log10(np.maximum(rows[column], 1e-300))
            ax.scatter(evidence, range(len(rows)), label=label, facecolors=face, edgecolors=plots.COLOURS[0])
        plots.reference(ax, x=-np.log10(1 - self._record.level))
        ax.set_yticks(range(len(rows)), [plots.literal(name) for name in rows["covariate"]])
        ax.set_ylim(len(rows) - 0.4, -0.6)
        ax.set_title(plots.literal(self._quantity(cause, with_unit=False)), loc="left", fontsize="medium")
        plots.legend(ax)
        return ax

    @property
    def _title(self) -> str:
        return f"Effect of {self._weighting.baseline.arms.column} on {self._estimator.estimand.noun}"

    @property
    def _causes(self) -> list[Any]:
        return list(self._estimator.cohort.causes) if self._estimator.estimand.by_cause else [None]

    def _quantity(self, cause: Any, *, with_unit: bool = True) -> str:
        estimand = self._estimator.estimand
        label = estimand.noun.capitalize()
        if cause is not None:
            named = cause if isinstance(cause, str) and cause.lower() not in ("yes", "true") else None
            event = named or (f"cause {cause}" if len(self._causes) > 1 else "the event")
            label += f" {'to' if estimand.integrated else 'of'} {event}"
        return f"{label} ({self._unit})" if with_unit and estimand.integrated else label

    def _effect_label(self, cause: Any) -> str:
        quantity = self._quantity(cause)
        return f"Effect on {quantity[0].lower()}{quantity[1:]}"

    def _diagnostics(self) -> Diagnostics:
        found = super()._diagnostics()
        return found if self._estimator.estimand.integrated else found.plus(e_values=e_values(self._table))

    def _approach(self) -> str:
        estimator, fits = self._estimator, self._fits
        parts = [f"The {estimator.estimand.noun} under each treatment was estimated by {self._described(_METHODS)}."]
        if self._main != "unadjusted":
            parts.append(citations.adjustment(estimator.cohort.baseline))
        if fits.outcomes:
            learners = " or ".join(dict.fromkeys(describe(model.learner) for model in estimator.outcomes))
            parts.append(
                f"Each cause's hazard was modelled by {learners}{' in each arm' * estimator.outcomes[0].per_arm}."
            )
        if fits.propensity is not None:
            parts += [
                estimator.treatment.describe(),
                f"Censoring was modelled by {describe(estimator.censoring.learner)}.",
            ]
        return " ".join([*parts, *citations.cross_fitting(estimator.folds)])

    def _doubly_robust(self, what: str) -> np.ndarray:
        if self._fits.doubly_robust is None:
            raise InputError(f"{what} needs the doubly robust values. Include 'aipw' in method.")
        return self._fits.doubly_robust

    def _grouping(self, by: Any) -> pd.Series:
        """The subgroup labels in working order."""
        frame, sample = self._weighting.baseline.frame, self._sample
        if np.ndim(by) == 0:
            return frame[Table(frame, sample.labels).resolve(by, "a covariate of the fit; otherwise pass its values")]
        labels = pd.Series(by)
        if isinstance(by, pd.Series) and by.index.is_unique and sample.labels.isin(by.index).all() and not sample.by_id:
            return by.loc[sample.labels].reset_index(drop=True)
        if len(labels) == len(sample):
            return labels.iloc[np.argsort(np.argsort(sample.position))].reset_index(drop=True)
        raise InputError(f"by has {len(labels):,} labels, but the fit has {len(sample):,} subjects. Give one for each.")
