"""The result of `hazard_difference`, the contrast of any two of its arms, and what it says in words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from causurv.counts import Words, joined
from causurv.data.columns.coding import Arms
from causurv.display import charts, plots
from causurv.display.content import Figure
from causurv.display.disclosure import Disclosure
from causurv.display.labels import LabelsLike, in_use
from causurv.effects.hazard_difference import constancy
from causurv.effects.hazard_difference.checks import allow_for_unseen_events
from causurv.effects.hazard_difference.estimator import HazardDifferenceEstimator, HazardDifferenceFits
from causurv.effects.hazard_difference.pairs import Comparison, all_arms, all_diagnostics, with_unseen_events
from causurv.errors import InputError, listing
from causurv.inference.estimate import Estimate, wald_test
from causurv.inference.pooling import compact, rubin
from causurv.input_types import Label
from causurv.learners.presets import describe
from causurv.remarks import warn
from causurv.results.balance import Characteristics, side_by_side
from causurv.results.census import Group
from causurv.results.diagnostics import Diagnostics, penalty_tables
from causurv.results.estimates import Block, Measure
from causurv.results.naming import Names, labelled
from causurv.results.report import participants, phrases
from causurv.results.result import Result
from causurv.results.table import arm_pair, arm_places, row_keys, tabulate
from causurv.results.weighting import Weighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_METHODS = {
    "balanced": "the doubly robust balanced score (Rava and Xu's Score 1; Hou, Bradic and Xu's HDi)",
    "risk_set": "the doubly robust risk-set score (Rava and Xu's Score 2)",
    "orthogonal": "the doubly robust orthogonal score (Hou, Bradic and Xu)",
    "regression": "additive hazards regression on treatment and covariates",
    "ipw": "additive hazards regression on treatment with inverse propensity weights",
    "unadjusted": "additive hazards regression on treatment alone",
}
_ASSUMPTIONS = (
    *phrases.TWO_ARM_ASSUMPTIONS,
    "Treatment adds the same amount to a cause's hazard at all times and for all subjects.",
    phrases.CENSORING_AT_RANDOM + " Without a censoring model, it must not depend on treatment either.",
    phrases.ONE_SET_OF_MODELS,
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HazardDifferenceResult(Result):
    """Each cause's hazard with treatment minus its hazard without."""

    # The first arm against the reference, and then any other arms.
    _weighting: Weighting
    _estimator: HazardDifferenceEstimator
    _fits: HazardDifferenceFits
    _further: tuple[Comparison, ...] = ()

    _assumptions = _ASSUMPTIONS
    _references = (phrases.RAVA_XU, phrases.HOU_BRADIC_XU)

    def contrast(self, arm: Label, against: Label) -> pd.DataFrame:
        """Each cause's hazard in `arm` minus that in `against`, for any two arms, in the columns of `to_frame()`."""
        first, second = arm_pair(self._arms, arm, against)
        each = [part._estimates for part in self._each]
        table = _differences(self._main_rows, each, self._arms, first, second, self._level)
        for own, other, side in ((second, first, -1), (first, second, 1)):
            pairs = [part._comparisons[(own or other) - 1] for part in self._each]  # The reference is in every pair.
            fitted = [(one.estimator.cohort, one.fits) for one in pairs]
            allow_for_unseen_events(table, table.index, fitted, min(own, 1), side, self._level)
        return table

    def covariance(self, method: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates, by cause and any `arm`, for the main method unless one is named."""
        rows = self._main_rows
        index = pd.MultiIndex.from_frame(rows[["cause", "arm"]]) if self._further else self._causes
        return pd.DataFrame(self._estimates[self._method(method)].covariance(), index=index, columns=index)

    def test(self) -> pd.DataFrame:
        """For each method with a variance, the Wald test that no cause's hazard differs among the arms."""
        tested = {method: one for method, one in self._estimates.items() if one.deviations is not None}
        rows = [
            (method, *wald_test(one.values, one.covariance(), one.clusters, one.df)) for method, one in tested.items()
        ]
        return pd.DataFrame(rows, columns=["method", "statistic", "df", "p_value"])

    def constancy(self, method: str | None = None) -> pd.DataFrame:
        """The weighted cumulative hazard difference beside the `fitted` straight line.

        The band is simultaneous for the gap between the two, so under a constant difference the line stays
        inside it with probability `level`. `p_value` tests the largest gap, once for each cause and arm.
        """
        method, record, tables = self._method(method), self._record, []
        for place, row in enumerate(self._main_rows.itertuples()):
            pair = self._arms.labels.index(row.arm) - 1 if self._further else 0
            estimator = self._comparisons[pair].estimator
            cause, slope = estimator.cohort.causes.index(row.cause), self._estimates[method].values[place]
            with record.running("constancy()"):
                gap = rubin([part._gap(pair, cause, method, place) for part in self._each])
            table = constancy.band_table(estimator, cause, gap, slope, record.level, record.seed)
            if self._further:
                table.insert(2, "arm", [row.arm] * len(table))
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    @labelled
    def plot(
        self,
        ax: Axes | None = None,
        *,
        cause: Label = None,
        method: str | None = None,
        labels: LabelsLike = None,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> Axes:
        """Draw `constancy()`: each cause's cumulative difference, its band and the fitted line.

        `labels`, `suppress` and `round_counts` are as in `report`.
        """
        return self._plot_constancy(self.constancy(method), cause, self._disclosure(suppress, round_counts), ax)

    def _finding(self, blocks: Sequence[Block]) -> Words:
        arms, sentences = self._arms, []
        for block in blocks:
            hazard = f"the hazard of {in_use().cause_name(block.cause)}" if len(self._causes) > 1 else "the hazard"
            changes = [
                cell.basis.guarding(
                    f"{cell.number}{self._measure.change_unit} ({cell.interval(self._level)})",
                    "an amount that is not shown",
                )
                + f" with {arms.describe(arm)}"
                for (_, arm), cell in block.cells.items()
            ]
            sentences.append(f"{hazard} differs by " + phrases.listed(changes))
        opening = f"{phrases.opening(self._main)} against {arms.describe(0)}, "
        return opening + joined(sentences, "; ") + "."

    def _about(self, block: Block) -> str:
        return f"Hazard of {in_use().event(block.cause, len(self._causes))}"

    def _gap(self, pair: int, cause: int, method: str, place: int) -> Estimate:
        own, slope = self._comparisons[pair], self._estimates[method].values[place]
        return compact(constancy.gap_from_line(own.estimator, own.fits, method, cause, slope))

    def _plot_constancy(self, table: pd.DataFrame, cause: Label, disclosure: Disclosure, ax: Axes | None) -> Axes:
        curves = [rows for _, rows in table.groupby(["cause", "arm"] if self._further else "cause", sort=False)]
        lines = [
            charts.Line(shown, ", ".join(self._legend(rows.iloc[0])) or "Observed", colour)
            for colour, rows in enumerate(curves)
            if cause is None or rows["cause"].iloc[0] == self._cause(cause)
            if len(shown := self._coarsened(rows, disclosure))
        ]
        return charts.constancy(ax, lines, self._time_label)

    def _coarsened(self, rows: pd.DataFrame, disclosure: Disclosure) -> pd.DataFrame:
        """One curve of `constancy()`, at times between which each of its two arms has no events or enough.

        Those are subjects' own times, so they are rounded.
        """
        if not disclosure.rule.applies:
            return rows
        cause, pair = rows["cause"].iloc[0], [0, int(arm_places(rows.assign(term=""), self._arms)[0])]
        if self._follow_up.basis(pair, cause, np.nan).is_hidden(disclosure):
            return rows[:0]
        events = self._pooled_events(cause, np.append(rows["time"], self._horizons))[:, pair]
        kept, shown = [], np.zeros(2)
        for place, so_far in enumerate(events[:-1]):
            if (so_far > shown).any() and not any(
                map(disclosure.rule.is_small, [*so_far - shown, *events[-1] - so_far])
            ):
                kept.append(place)
                shown = so_far
        return rows.iloc[kept].assign(time=self._clock.blurred(rows["time"].to_numpy()[kept]))

    def _legend(self, row: pd.Series) -> list[str]:
        """The cause and the arm of a row, each if there are several."""
        causes, arms = self._causes, self._arms
        names = [in_use().cause_name(causes[causes.index(row["cause"])])] if len(causes) > 1 else []
        return [*names, arms.describe(arms.labels.index(row["arm"]))] if self._further else names

    @property
    def _comparisons(self) -> tuple[Comparison, ...]:
        return Comparison(self._estimator, self._fits, self._weighting), *self._further

    @property
    def _arms(self) -> Arms:
        return all_arms(self._comparisons)

    @property
    def _main_rows(self) -> pd.DataFrame:
        return self._table[self._table["method"] == self._main]

    @property
    def _causes(self) -> list[Label]:
        return list(self._table["cause"].unique().tolist())

    @property
    def _measure(self) -> Measure:
        scale, per = _person_time(self._estimates[self._main].values, self._sample.time_unit)
        return Measure(difference=f"Hazard difference, events {per}", scale=scale, change_unit=f" events {per}")

    @property
    def _horizons(self) -> np.ndarray:
        """The end of follow-up."""
        return np.array([max(one.estimator.cohort.time[-1] for one in self._comparisons)])

    @property
    def _event_causes(self) -> Sequence[Label]:
        return self._causes

    def _events(self, cause: Label, times: np.ndarray) -> np.ndarray:
        cohorts = [one.estimator.cohort for one in self._comparisons]
        pairs = np.array([participants.cohort_events(cohort, cohort.time, cause, times) for cohort in cohorts])
        return np.column_stack([pairs[:, :, 0].max(axis=0), *pairs[:, :, 1]])

    def _characteristics(self) -> Characteristics:
        pairs = [one.weighting.characteristics(one.estimator.cohort.sample) for one in self._comparisons]
        return side_by_side(pairs, self._arms)

    @property
    def _title(self) -> str:
        return f"Effect of {in_use().column(self._weighting.baseline.arms.column)} on the hazard"

    @property
    def _names(self) -> Names:
        frames = [one.estimator.cohort.baseline.frame for one in self._comparisons]
        return self._names_of(replace(self._weighting.baseline, frame=pd.concat(frames)), self._arms)

    def _participants(self) -> dict[str, Group]:
        cohorts = [one.estimator.cohort for one in self._comparisons]
        longest = max(cohorts, key=lambda cohort: cohort.time[-1])
        groups: dict[str, Group] = {}
        for cohort in (*cohorts, longest):  # The reference is in every pair.
            groups |= participants.of_cohort(cohort, cohort.time, longest.time[-1])
        return groups

    def _finish_pooling(self) -> Self:
        each = [part._comparisons for part in self._each]
        return replace(self, _table=with_unseen_events(self._table, each, self._level))

    def _further_figures(self, causes: Sequence[Label], disclosure: Disclosure) -> list[Figure]:
        table, caption = self.constancy(), "If the difference is constant, the curve follows the dashed line."
        caption += " The line then stays in the band." * (not plots.is_crowded(self._arms.count - 1))
        return [Figure(caption, partial(self._plot_constancy, table, cause, disclosure)) for cause in causes]

    def _diagnostics(self) -> Diagnostics:
        return all_diagnostics(self._comparisons).plus(**penalty_tables(self._each_model()))

    def _approach(self) -> Words:
        comparisons, estimator, fits = self._comparisons, self._estimator, self._fits
        ends = {one.arms.describe(1): self._span(one.estimator.cohort.time[-1]) for one in comparisons}
        until = " and ".join({*ends.values()} if _alike(ends) else (f"{end} for {arm}" for arm, end in ends.items()))
        parts: list[Words] = [
            f"A constant difference in each cause-specific hazard, up to {until}, was "
            f"estimated by {phrases.described(list(self._estimates), _METHODS)}."
        ]
        if len(comparisons) > 1:
            parts.append(
                f"Each arm was compared with {comparisons[0].arms.describe(0)} by models of those two arms' subjects, "
                "and the covariance allows for the subjects that the comparisons share."
            )
        if self._main != "unadjusted":
            parts.append(phrases.adjustment(estimator.cohort.baseline))
        if fits.propensity is not None:
            said = {one.arms.describe(1): one.estimator.treatment.describe() for one in comparisons}
            by_arm = [
                one.estimator.treatment.describe(f"For {one.arms.describe(1)}, propensities") for one in comparisons
            ]
            parts += {*said.values()} if _alike(said) else by_arm
        if fits.outcomes:
            outcome, censoring = describe(estimator.outcomes[0].learner), "taken not to depend on treatment"
            if estimator.censoring:
                censoring = f"modelled by {describe(estimator.censoring.learner)}"
            parts.append(f"The outcome model was {outcome}, and censoring was {censoring}.")
        return joined([*parts, *phrases.cross_fitting(estimator.folds)], " ")


def _differences(
    keys: pd.DataFrame, each: Sequence[Mapping[str, Estimate]], arms: Arms, arm: int, against: int, level: float
) -> pd.DataFrame:
    """A row for each method and cause. `keys` are one method's rows, and `each` has every imputation's estimates."""
    owner = arm_places(keys, arms)
    sign, causes = (owner == arm) * 1.0 - (owner == against), keys["cause"].unique().tolist()
    signs = np.column_stack([sign * (keys["cause"] == cause).to_numpy() for cause in causes])
    known = np.count_nonzero(signs, axis=0) == np.count_nonzero([arm, against])
    if not known.all():
        absent = [cause for cause, kept in zip(causes, known) if not kept]
        pair = f"{arms.describe(arm)} or {arms.describe(against)}"
        lacks = f"The fit has no estimate of the cause {listing(absent)} for {pair}"
        remedy = "Fit again with one of these two as the reference, or with a later horizon."
        if not known.any():
            raise InputError(f"{lacks}. {remedy}")
        warn(
            "contrast_left_out",
            f"{lacks}, so it is left out. {remedy}",
            arm=arms.labels[arm],
            against=arms.labels[against],
            causes=absent,
        )
    rows = row_keys(tuple(cause for cause, kept in zip(causes, known) if kept), None, ("difference",))
    if "arm" in keys:
        rows.insert(2, "arm", [arms.labels[arm]] * len(rows))
    estimates = {method: rubin([_combined(one[method], signs[:, known]) for one in each]) for method in each[0]}
    return tabulate(rows, estimates, level)[0]


def _combined(estimate: Estimate, signs: np.ndarray) -> Estimate:
    """Signed sums of the values, each with the fewest degrees of freedom among its terms."""
    deviations = None if estimate.deviations is None else estimate.deviations @ signs
    clusters = np.where(signs.T != 0, estimate.clusters, np.inf).min(axis=1)
    return Estimate(estimate.values @ signs, deviations, None, estimate.variance, clusters)


def _person_time(differences: np.ndarray, unit: str | None) -> tuple[int, str]:
    """The amount of person-time for which the largest difference is at least one event, and that in words."""
    largest = np.abs(differences).max() or 1
    scale = int(1000 ** np.clip(np.ceil(-np.log10(largest) / 3), 0, 2))
    if scale == 1:
        return scale, f"per person-{unit.removesuffix('s')}" if unit else "per unit of person-time"
    return scale, f"per {scale:,} person-{unit}" if unit else f"per {scale:,} units of person-time"


def _alike(by_arm: Mapping[str, Words]) -> bool:
    return len(set(by_arm.values())) == 1
