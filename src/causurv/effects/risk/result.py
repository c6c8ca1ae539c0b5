"""The result of `risk`, `time_lost` and `restricted_mean`, and what it says in words."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from causurv.counts import Count, Words, joined
from causurv.data.columns import coding
from causurv.data.columns.pairing import Roster
from causurv.data.design.features import in_fitted_order, paired_features
from causurv.data.table import Table
from causurv.display import charts
from causurv.display.content import Figure
from causurv.display.disclosure import Disclosure
from causurv.display.labels import LabelsLike, in_use
from causurv.display.text import uncapitalised
from causurv.effects.risk import curves, heterogeneity
from causurv.effects.risk.estimator import RiskEstimator, RiskFits
from causurv.errors import InputError
from causurv.inference.estimate import Estimate, arm_contrasts, effective_clusters, weighted_mean
from causurv.inference.pipeline import Plan
from causurv.inference.pooling import rubin
from causurv.inference.support import Support, events_by
from causurv.input_types import Column, Data, FeatureInput, Label, Learner
from causurv.learners import adapters
from causurv.learners.presets import describe
from causurv.remarks import warn
from causurv.results import imputed
from causurv.results.census import Group
from causurv.results.curves.result import CurveResult
from causurv.results.diagnostics import Diagnostics, e_values
from causurv.results.estimates import RISK, Measure
from causurv.results.naming import Names, labelled
from causurv.results.report import participants, phrases
from causurv.results.subgroups import Subgroups
from causurv.results.table import arm_places, comparison_keys, intervals
from causurv.results.weighting import Weighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Grouping: TypeAlias = Column | Sequence[Label] | np.ndarray | pd.Series

_SMALL_SUBGROUP = 20
_METHODS = {
    "aipw": "augmented inverse probability weighting, which is doubly robust (Ziersen and Martinussen)",
    "g_formula": "the g-formula",
    "ipw": "inverse probability of treatment and censoring weighting",
    "unadjusted": "the Aalen-Johansen estimator in each arm, without adjustment",
}
ASSUMPTIONS = (*phrases.TWO_ARM_ASSUMPTIONS, phrases.CENSORING_AT_RANDOM, phrases.ONE_SET_OF_MODELS)
REFERENCES = (phrases.ZIERSEN_MARTINUSSEN,)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IncidenceResult(CurveResult):
    """Risks, times lost or restricted means, and how their differences vary between subjects.

    With repeats, the analyses of heterogeneity use the first repeat's folds.
    """

    _weighting: Weighting
    _estimator: RiskEstimator
    _fits: RiskFits
    _regression: Learner
    _importance: dict[int, pd.DataFrame] = field(default_factory=dict)

    _assumptions = ASSUMPTIONS
    _references = REFERENCES

    @imputed.pooled(imputed.mean_frame)
    def cate(
        self, new_data: Data | None = None, *, features: FeatureInput | None = None, horizon: float | None = None
    ) -> pd.DataFrame:
        """The outcome models' effect for each subject, as a row per subject and a column per cause.

        Cross-fitted subjects are predicted out of fold, and `new_data` by the mean over the folds' models.
        `horizon` is one of the fit's, by default the last. These effects are not doubly robust, and do not
        depend on `population`. With three or more arms the columns are pairs of a cause and an arm, each
        against the reference.
        """
        if not self._fits.outcomes:
            raise InputError("cate() needs outcome models. Fit with method='aipw' or 'g_formula'.")
        place, names = self._horizon(horizon), ["effect" if cause is None else cause for cause in self._causes]
        columns = pd.Index(names)
        if self._arms.count > 2:
            columns = pd.MultiIndex.from_product([names, self._arms.labels[1:]], names=["cause", "arm"])
        with self._record.running("cate()"):
            if new_data is None:
                effects = heterogeneity.cohort_effects(self._estimator, self._fits)
                return self._sample.in_user_order(effects[:, :, place].reshape(-1, len(columns)), columns)
            table, fitted = Table.of(new_data), self._weighting.baseline.features
            id = table.find(self._sample.labels.name) if self._sample.by_id else None
            roster = Roster.of(table, id, long=False)
            design = paired_features(features, "features", table, roster, roster.subject)
            if design is not None and fitted is not None:
                design = in_fitted_order(design, fitted.names)
            effects = heterogeneity.new_effects(self._estimator, self._fits, table, design)
        return pd.DataFrame(effects[:, :, place].reshape(-1, len(columns)), index=table.labels, columns=columns)

    def subgroups(self, by: Grouping) -> pd.DataFrame:
        """Doubly robust estimates for each arm, and its difference from the reference, within each subgroup.

        `by` is a covariate, or a label for each subject: a Series is paired by its index, and an array by
        position. A number with more than ten values is cut at its quartiles. Each estimate is for the subgroup's
        part of the fit's population, and a subgroup that has no part in it is left out, with a warning.
        """
        self._require_aipw("subgroups()")
        codes, labels = coding.groups(self._pooled_grouping(by))
        by_part = codes.reshape(len(self._each), -1)
        keys = comparison_keys(tuple(self._causes), self._horizons, self._arms)
        kept, tables = np.flatnonzero(keys["term"] != "ratio"), []
        with self._record.running("subgroups()"):
            values = [part._estimator.doubly_robust(part._fits) for part in self._each]
        for code, label in enumerate(labels):
            each = list(zip(self._each, by_part == code))
            if not all(part._estimator.members(part._fits)[own].any() for part, own in each):
                whom = self._population.describe(self._arms) + (" in some imputations" if self._parts else "")
                warn(
                    "empty_subgroup",
                    f"Subgroup {label!r} has none of {whom}, so it is left out. Merge subgroups.",
                    subgroup=label,
                )
                continue
            sizes = [np.bincount(part._weighting.baseline.arm[own], minlength=self._arms.count) for part, own in each]
            if (fewest := np.min(sizes)) < _SMALL_SUBGROUP:
                warn(
                    "small_subgroup",
                    f"Subgroup {label!r} has "
                    + Count(int(fewest), "subject")
                    + " in one arm, too few for its interval. Merge subgroups.",
                    subgroup=label,
                    subjects=fewest,
                )
            estimates, supports = zip(*(part._subgroup(own, found) for (part, own), found in zip(each, values)))
            estimate = rubin([one.select(kept) for one in estimates])
            table = intervals(keys.iloc[kept], estimate, self._record.level, Support.mean(supports))
            tables.append(
                table.assign(group=label, subjects=np.sum(sizes) / len(each) if self._parts else np.sum(sizes))
            )
        table = pd.concat(tables, ignore_index=True)
        return table[["group", "subjects", *table.columns[:-2]]]

    @imputed.pooled(imputed.ranked_estimates)
    def importance(self, horizon: float | None = None, *, learner: Learner | None = None) -> pd.DataFrame:
        """How much each covariate modifies the effect, given the others, ranked by p-value within cause.

        `estimate` is Ziersen and Martinussen's Omega: the change in the effect per unit of `term`. `p_holm`
        is adjusted over the covariates of a cause. A covariate of several categories has only a joint test.
        `learner` is a regressor to use in place of the preset's. Omega is that of the fit's population. With
        three or more arms, each `arm` has its own rows, ranks and adjustment, for its effect against the reference.
        """
        self._require_aipw("importance()")
        place = self._horizon(horizon)
        if learner is None and place in self._importance:
            return self._importance[place].copy()
        record = self._record
        regression = adapters.fresh(self._regression if learner is None else learner, record.seed)
        with record.running("importance()"):
            table = heterogeneity.importance(self._estimator, self._fits, regression, place, self._causes, record.level)
        if learner is None:
            self._importance[place] = table.copy()
        return table

    @labelled
    def plot_cate(
        self, ax: Axes | None = None, *, cause: Label = None, horizon: float | None = None, labels: LabelsLike = None
    ) -> Axes:
        """A histogram of the subjects' conditional effects, for one cause."""
        cause = self._cause(cause)
        effects = self.cate(horizon=horizon).to_numpy().reshape(len(self._sample), len(self._causes), -1)
        own = effects[:, self._causes.index(cause)].T
        by_arm = {self._versus(arm) or "All subjects": values for arm, values in enumerate(own, 1)}
        return charts.effect_histogram(ax, by_arm, self._effect_label(cause))

    @labelled
    def plot_subgroups(
        self,
        by: Grouping,
        ax: Axes | None = None,
        *,
        cause: Label = None,
        horizon: float | None = None,
        labels: LabelsLike = None,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> Axes:
        """A forest plot of each subgroup's difference, with its numbers beside it, for one cause and horizon.

        `labels`, `suppress` and `round_counts` are as in `report`.
        """
        table, cause, place = self.subgroups(by), self._cause(cause), self._horizon(horizon)
        values = self._pooled_grouping(by)
        codes, names = coding.groups(values)
        each = [
            part._subgroup_counts(own, len(names)) for part, own in zip(self._each, codes.reshape(len(self._each), -1))
        ]
        sizes, events = (imputed.mean_counts(self, list(own)) for own in zip(*each))
        found = Subgroups(table, by if isinstance(by, str) else None, values, codes, names, sizes, events)
        overall = self._estimated.only([cause], ["aipw"], [self._horizons[place]])
        return found.plot(ax, overall, (self._causes.index(cause), place), self._disclosure(suppress, round_counts))

    @labelled
    def plot_importance(
        self, ax: Axes | None = None, *, cause: Label = None, horizon: float | None = None, labels: LabelsLike = None
    ) -> Axes:
        """Each covariate's plain and Holm-adjusted p-value, for one cause."""
        table, cause = self.importance(horizon), self._cause(cause)
        rows = table[table["cause"].isin([cause])].dropna(subset="p_value")
        rows = rows.sort_values("p_value", kind="stable").head(25)
        rows = rows.assign(covariate=self._with_arms([in_use().column(name) for name in rows["covariate"]], rows))
        return charts.importance(ax, rows, self._quantity(cause, with_unit=False), self._record.level)

    @property
    def _measure(self) -> Measure:
        estimand = self._estimator.estimand
        if not estimand.integrated:
            return RISK
        name, unit = "Time lost" if estimand.by_cause else "Restricted mean", self._unit
        return Measure(f"{name}, {unit}", f"Difference, {unit}", unit=f" {unit}", change_unit=f" {unit}")

    @property
    def _title(self) -> str:
        treatment, among = in_use().column(self._arms.column), phrases.among(self._population, self._arms)
        return f"Effect of {treatment} on {self._estimator.estimand.noun}{among}"

    @property
    def _causes(self) -> list[Label]:
        return list(self._estimator.cohort.causes) if self._estimator.estimand.by_cause else [None]

    def _quantity(self, cause: Label, *, with_unit: bool = True) -> str:
        estimand = self._estimator.estimand
        label = estimand.noun.capitalize()
        if cause is not None:
            label += f" {'to' if estimand.integrated else 'of'} {in_use().event(cause, len(self._causes))}"
        return f"{label} ({self._unit})" if with_unit and estimand.integrated else label

    @property
    def _event_causes(self) -> Sequence[Label]:
        return self._estimator.cohort.causes

    def _events(self, cause: Label, times: np.ndarray) -> np.ndarray:
        return participants.cohort_events(self._estimator.cohort, self._weighting.followed, cause, times)

    def _curves(self, times: np.ndarray) -> curves.RiskCurves:
        return curves.RiskCurves(self._estimator, self._fits, times)

    def _curve_plan(self) -> Plan:
        return self._plan or curves.recovered_plan(self._record, self._estimates, self._estimator.folds)

    def _reading_times(self) -> np.ndarray:
        return self._event_times() if self._estimator.cell_ends is None else self._estimator.cell_ends

    @property
    def _traced_causes(self) -> list[Label]:
        return list(self._estimator.cohort.causes)

    @property
    def _tabulates_risks(self) -> bool:
        return not self._estimator.estimand.integrated

    def _event_times(self) -> np.ndarray:
        cohort = self._estimator.cohort
        return np.unique(cohort.time[cohort.cause >= 0])

    def _effect_label(self, cause: Label) -> str:
        return f"Effect on {uncapitalised(self._quantity(cause))}"

    def _with_arms(self, labels: list[str], rows: pd.DataFrame) -> list[str]:
        """The rows' labels, with their contrasts if there are several."""
        if self._arms.count == 2:
            return labels
        return [f"{label}, {self._versus(arm)}" for label, arm in zip(labels, arm_places(rows, self._arms))]

    @property
    def _names(self) -> Names:
        return self._names_of(self._weighting.baseline, self._arms, self._estimator.cohort.causes)

    def _participants(self) -> dict[str, Group]:
        return participants.of_cohort(self._estimator.cohort, self._weighting.followed, self._horizons[-1])

    def _diagnostics(self) -> Diagnostics:
        found = super()._diagnostics()
        return found if self._estimator.estimand.integrated else found.plus(e_values=e_values(self._table))

    def _approach(self) -> Words:
        said = approach(self._estimator, self._fits, list(self._estimates), self._main)
        return said + phrases.scope(self._population, self._arms)

    def _require_aipw(self, what: str) -> None:
        if "aipw" not in self._estimates:
            raise InputError(f"{what} needs the doubly robust values. Include 'aipw' in method.")

    def _subgroup(self, own: np.ndarray, values: np.ndarray) -> tuple[Estimate, Support]:
        """The arms and their contrasts among some of the subjects, from everyone's doubly robust `values`."""
        sample, estimator = self._sample, self._estimator
        mean = weighted_mean(values[own], sample.weights[own], members=estimator.members(self._fits)[own])
        cluster = None if sample.cluster is None else sample.cluster[own]
        clusters = effective_clusters(cluster, sample.weights[own], self._weighting.baseline.arm[own])
        estimate = Estimate.of(arm_contrasts(mean, self._arms.count), cluster, clusters=clusters)
        weights = self._fits.weights(sample, "aipw")
        return estimate, estimator.estimand.support(estimator.cohort, self._horizons, weights, own)

    def _subgroup_figures(self, by: Column, causes: Sequence[Label], disclosure: Disclosure) -> list[Figure]:
        draw = partial(self.plot_subgroups, by, **disclosure.rule.keywords)
        within = f"by {self._span(self._horizons[-1])} within subgroups of {in_use().column(by)}, doubly robust (aipw)."
        return [
            Figure(f"{self._quantity(cause, with_unit=False)} {within}", partial(draw, cause=cause), wide=True)
            for cause in causes
        ]

    def _subgroup_counts(self, codes: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
        """The subjects as groups by arms, and their events as groups by causes by horizons by arms."""
        cohort, arms = self._estimator.cohort, self._arms.count
        cell, time = codes * arms + cohort.baseline.arm, self._weighting.followed
        each = [cohort.cause >= 0 if one is None else cohort.cause == place for place, one in enumerate(self._causes)]
        events = np.array([events_by(time[own], cell[own], groups * arms, self._horizons) for own in each])
        by_group = events.reshape(*events.shape[:2], groups, arms).transpose(2, 0, 1, 3)
        return np.bincount(cell, minlength=groups * arms).reshape(groups, arms), by_group

    def _pooled_grouping(self, by: Grouping) -> pd.Series:
        """All imputations' values together, so that an imputed number is cut at the same points in each."""
        return pd.concat([part._grouping(by) for part in self._each], ignore_index=True)

    def _grouping(self, by: Grouping) -> pd.Series:
        """The subgroup labels in working order."""
        frame, sample = self._weighting.baseline.frame, self._sample
        if isinstance(by, Hashable) and not isinstance(by, tuple | range):
            return frame[Table(frame, sample.labels).resolve(by, "a covariate of the fit; otherwise pass its values")]
        return sample.paired(by, "by")


def approach(estimator: RiskEstimator, fits: RiskFits, methods: Sequence[str], main: str) -> Words:
    """What was estimated and how, for the methods paragraph."""
    parts: list[Words] = [
        f"The {estimator.estimand.noun} under each treatment was estimated by {phrases.described(methods, _METHODS)}."
    ]
    if main != "unadjusted":
        parts.append(phrases.adjustment(estimator.cohort.baseline))
    if fits.outcomes:
        where = " in each arm" if estimator.outcomes[0].per_arm else ""
        learners = " or ".join(dict.fromkeys(describe(model.learner) for model in estimator.outcomes))
        parts.append(f"Each cause's hazard was modelled by {learners}{where}.")
    if fits.propensity is not None:
        parts.append(estimator.treatment.describe())
    if fits.censoring is not None:
        parts.append(f"Censoring was modelled by {describe(estimator.censoring.learner)}.")
    return joined([*parts, *phrases.cross_fitting(estimator.folds)], " ")
