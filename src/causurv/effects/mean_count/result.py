"""The result of `mean_count`, and what it says in words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from causurv.counts import Words, joined
from causurv.data.columns import coding
from causurv.data.table import Table
from causurv.display import charts
from causurv.display.content import Figure
from causurv.display.disclosure import Disclosure, Rule
from causurv.display.labels import LabelsLike, in_use
from causurv.display.plots import Groups
from causurv.effects.mean_count import curves
from causurv.effects.mean_count.estimator import MeanCountEstimator
from causurv.effects.mean_count.marginal import MarginalMean
from causurv.effects.mean_count.scores import MeanCountFits
from causurv.errors import InputError, choose
from causurv.inference.estimate import arm_contrasts
from causurv.inference.pipeline import Plan, infer
from causurv.inference.support import events_by
from causurv.input_types import Label
from causurv.learners.linear.cox import baseline_increments, relative_hazard
from causurv.learners.presets import describe
from causurv.remarks import collect, warn_again
from causurv.results import imputed
from causurv.results.census import WITH_AN_EVENT, Group
from causurv.results.curves.result import CurveResult
from causurv.results.estimates import Measure
from causurv.results.naming import Names, labelled
from causurv.results.report import phrases
from causurv.results.table import comparison_keys, present, symmetric_intervals
from causurv.results.weighting import Weighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_METHODS = {
    "dr_rate": "the doubly robust estimator with a multiplicative rate model",
    "dr_pseudo": "the doubly robust estimator with a model of the pseudo-observations",
    "dr_stack": "the doubly robust estimator with super learners",
    "g_rate": "the g-formula with a multiplicative rate model",
    "g_pseudo": "the g-formula with a model of the pseudo-observations",
    "ipw": "inverse probability weighting of the pseudo-observations",
    "unadjusted": "the nonparametric estimator in each arm, without adjustment",
}
_ASSUMPTIONS = (
    *phrases.TWO_ARM_ASSUMPTIONS,
    "Dropout, late entry and gaps say nothing about the events, given treatment and covariates. Without a "
    "censoring model, all methods but g_rate and unadjusted need them to be independent of those too.",
    phrases.ONE_SET_OF_MODELS,
)
_WITH_CENSORING = {"ipw": "inverse probability weighting of the events"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MeanCountResult(CurveResult):
    """The mean number of events per subject under each treatment, by each horizon."""

    _weighting: Weighting
    _estimator: MeanCountEstimator
    _fits: MeanCountFits
    _plan: Plan

    _assumptions = _ASSUMPTIONS
    _references = (phrases.SU_PLATT_PLANTE,)

    @imputed.pooled(imputed.estimates)
    def test(self, weight: str = "constant", variance: str = "robust") -> pd.DataFrame:
        """Two-sample tests that the curves agree up to each horizon, for each method.

        The statistic integrates the treated minus the control increments over all event times, against
        Y0 Y1 / (Y0 + Y1) times a(u). `weight` is "constant" for a(u) = 1 or "linear" for t - u. Adjusted
        methods reweight the numbers at risk by the treatment model and use the fit's kind of variance; a
        model of pseudo-observations is fitted at each horizon alone. "unadjusted" gives the
        Cook-Lawless-Nadeau test, whose `variance` is "robust" or "poisson".

        With three or more arms each is tested against the reference, in a row with its `arm`, and the weight
        is 1 / sum(1 / Y) over all arms.
        """
        estimator = replace(self._estimator, test=choose("weight", weight, ["constant", "linear"]))
        poisson = choose("variance", variance, ["robust", "poisson"]) == "poisson"
        if poisson and ("unadjusted" not in self._estimates or estimator.death or self._sample.cluster is not None):
            raise InputError("variance='poisson' is for method='unadjusted', with no terminal event and no clusters.")
        kinds = {
            method: "influence" if method == "unadjusted" else kind for method, kind in self._plan.variances.items()
        }
        arms = estimator.baseline.arms.count
        keys = comparison_keys(None, self._horizons, self._arms)
        differences = (keys["term"] == "difference").to_numpy()
        with self._record.running("test()"), collect() as messages:
            estimates, _ = infer(
                estimator, self._sample, replace(self._plan, variances=kinds), partial(arm_contrasts, arms=arms)
            )
        for message in messages:
            if message.code == "failed_resamples":  # The fit has raised the models' own warnings.
                warn_again(message)
        tables = []
        for method, found in estimates.items():
            plain = method == "unadjusted"
            error = estimator.poisson_error() if plain and poisson else found.std_error[differences]
            table = keys[differences].assign(method=method, estimate=found.values[differences])
            tables.append(
                symmetric_intervals(table, error, self._record.level, found.clusters).assign(
                    variance=variance if plain else kinds[method]
                )
            )
        table = pd.concat(tables, ignore_index=True).rename(columns={"estimate": "statistic"}).assign(weight=weight)
        return table[present(table, "method", "time", "arm", "weight", "variance", "statistic", "std_error", "p_value")]

    def pseudo_observations(self) -> pd.DataFrame:
        """Each subject's pseudo-observation at each horizon."""
        return self._by_horizon(self._pseudo())

    def pseudo_residuals(self) -> pd.DataFrame:
        """Each subject's pseudo-observation less the outcome model's prediction, at each horizon."""
        return self._by_horizon(self._pseudo_residuals())

    def residuals(self) -> pd.Series:
        """Each subject's number of events less the number that the rate model expects while it is at risk."""
        return self._sample.in_user_order(self._residuals(), ["residual"])["residual"]

    @labelled
    def plot_weights(self, ax: Axes | None = None, *, labels: LabelsLike = None) -> Axes:
        """Box plots of the inverse propensity weights by arm."""
        return self._diagnostics().plot_weights(ax)

    @labelled
    def plot_residuals(self, by: str | None = None, ax: Axes | None = None, *, labels: LabelsLike = None) -> Axes:
        """Box plots of `residuals()` by a covariate, or by arm. Their means should be near zero."""
        return self._plot_residuals(by, Rule(), ax)

    @labelled
    def plot_pseudo_residuals(
        self,
        by: str | None = None,
        ax: Axes | None = None,
        *,
        horizon: float | Sequence[float] | None = None,
        labels: LabelsLike = None,
    ) -> Axes:
        """Box plots of `pseudo_residuals()` by a covariate, or by arm, at some of the horizons."""
        return self._plot_pseudo_residuals(by, horizon, Rule(), ax)

    def _plot_residuals(self, by: str | None, rule: Rule, ax: Axes | None) -> Axes:
        name, groups = self._groups(by)
        residuals = self._residuals()
        values = {label: rule.pooled(residuals[own]) for label, own in groups.items()}
        return charts.residuals(ax, Groups("Rate model residual (events)", values), name)

    def _plot_pseudo_residuals(
        self, by: str | None, horizon: float | Sequence[float] | None, rule: Rule, ax: Axes | None
    ) -> Axes:
        name, groups = self._groups(by)
        residuals, last = self._pseudo_residuals(), len(self._horizons) - 1
        places = (
            sorted({0, last // 2, last}) if horizon is None else [self._horizon(one) for one in np.atleast_1d(horizon)]
        )
        values = {
            f"{label}, t = {self._horizons[p]:.4g}": rule.pooled(residuals[own, p])
            for p in places
            for label, own in groups.items()
        }
        return charts.residuals(ax, Groups("Pseudo-residual (events)", values), f"{name}, and time ({self._unit})")

    @property
    def _measure(self) -> Measure:
        return Measure("Events per subject", "Difference, events per subject")

    @property
    def _event_causes(self) -> Sequence[Label]:
        return [None]

    def _events(self, cause: Label, times: np.ndarray) -> np.ndarray:
        rows, arms = self._estimator.history.rows, self._arms.count
        cell = np.searchsorted(times, rows.stop) * arms + self._weighting.baseline.arm[rows.subject]
        return np.bincount(cell, rows.count, (len(times) + 1) * arms).reshape(-1, arms).cumsum(axis=0)[:-1]

    def _noun(self, cause: Label) -> str:
        return "mean number of events per subject"

    def _caveat(self) -> str:
        deaths = "Any deaths count as censoring." if self._estimator.death is None else "No events follow death."
        return f" {deaths}{super()._caveat()}"

    @property
    def _title(self) -> str:
        among = phrases.among(self._population, self._arms)
        return f"Effect of {in_use().column(self._arms.column)} on the mean number of events{among}"

    def _quantity(self, cause: Label, *, with_unit: bool = True) -> str:
        return "Mean events per subject"

    def _further_figures(self, causes: Sequence[Label], disclosure: Disclosure) -> list[Figure]:
        figures, rule = super()._further_figures(causes, disclosure), disclosure.rule
        if "rate" in self._fits.models:
            draw = partial(self._plot_residuals, None, rule)
            figures.append(Figure("The rate model's residuals should average zero.", draw))
        if self._fits.predictions:
            draw = partial(self._plot_pseudo_residuals, None, None, rule)
            figures.append(Figure("Pseudo-residuals should average zero.", draw))
        return figures

    def _participants(self) -> dict[str, Group]:
        history, counting, end = self._estimator.history, self._estimator.counting, self._horizons[-1]
        rows = history.rows
        events = np.bincount(rows.subject, rows.count * (rows.stop <= end), len(self._sample))
        spells = history.spells
        at_risk = np.minimum(spells.stop, end) - np.clip(spells.start, 0, end)
        followed = np.bincount(spells.subject, np.maximum(at_risk, 0), len(self._sample))
        counted = {WITH_AN_EVENT: events > 0}
        if counting.deaths is not None:
            counted["Deaths"] = history.ended_by_death & (history.followed <= end)
        members = {self._arms.describe(arm): self._estimator.baseline.arm == arm for arm in range(self._arms.count)}
        return {
            name: Group({what: values[own].sum() for what, values in counted.items()}, followed[own])
            for name, own in members.items()
        }

    def _approach(self) -> Words:
        estimator, fits = self._estimator, self._fits
        terminal = ", with death as a terminal event (Ghosh and Lin)," if estimator.death else ""
        weighted = fits.positivity is not None
        by = phrases.described(list(self._estimates), _METHODS | _WITH_CENSORING if weighted else _METHODS)
        parts: list[Words] = [
            f"The mean number of events{terminal} was estimated by {by}{'' if weighted else ' (Su, Platt and Plante)'}."
        ]
        if self._main != "unadjusted":
            parts.append(phrases.adjustment(estimator.baseline))
        parts += [propensity.model.describe() for propensity in fits.propensities.values()]
        if "rate" in fits.models:
            beside = "" if estimator.death is None else ", beside a Cox model of death"
            parts.append(f"The rate model had the {estimator.rate.learner.link} link{beside}.")
        if "pseudo" in fits.models:
            parts.append(f"The outcome model was {describe(estimator.regressors['pseudo'])}.")
        if weighted and estimator.observation is not None:
            parts.append(estimator.observation.describe())
        parts += phrases.cross_fitting(estimator.folds[self._main])
        return joined(parts, " ") + phrases.scope(self._population, self._arms)

    @property
    def _names(self) -> Names:
        return self._names_of(self._weighting.baseline, self._arms)

    def _curves(self, times: np.ndarray) -> curves.CountCurves:
        return curves.CountCurves.of(self._estimator, self._fits, times)

    def _event_times(self) -> np.ndarray:
        return curves.event_times(self._estimator)

    @property
    def _traces_risks(self) -> bool:
        return False

    def _at_risk(self, times: np.ndarray) -> np.ndarray:
        spells, arms = self._estimator.history.spells, self._arms.count
        arm = self._estimator.baseline.arm[spells.subject]
        entered, gone = (events_by(ends, arm, arms, times, before=True) for ends in (spells.start, spells.stop))
        return np.asarray(entered - gone)

    def _by_horizon(self, values: np.ndarray) -> pd.DataFrame:
        return self._sample.in_user_order(values, pd.Index(self._horizons, name="time"))

    def _pseudo(self) -> np.ndarray:
        estimator, weights = self._estimator, self._sample.weights
        return estimator.pseudo_observations(
            MarginalMean(estimator.counting, weights), estimator.event_weights(weights)
        )

    @imputed.pooled(imputed.mean_by_subject)
    def _pseudo_residuals(self) -> np.ndarray:
        predictions = self._fits.predictions
        if self._estimator.observation is not None:
            raise InputError("A fit with a censoring_model uses no pseudo-observations. Look at residuals() instead.")
        if not predictions:
            raise InputError("Pseudo-residuals need an outcome model. Fit with method='dr_pseudo'.")
        predicted = predictions.get("pseudo", next(iter(predictions.values())))
        arm = self._estimator.baseline.arm
        return np.asarray(self._pseudo() - predicted[np.arange(len(arm)), :, arm])

    @imputed.pooled(imputed.mean_by_subject)
    def _residuals(self) -> np.ndarray:
        if "rate" not in self._fits.models:
            raise InputError("These residuals need the rate model. Fit with method='dr_rate' or 'g_rate'.")
        estimator, fitted = self._estimator, self._fits.models["rate"]
        split = estimator.split("dr_rate" if "dr_rate" in self._estimates else "g_rate", 0)
        counting, design = estimator.counting, estimator.design.observed(estimator.baseline.arm)
        residuals = counting.events.sum(axis=1)
        for fold, model in enumerate(fitted if isinstance(fitted, list) else [fitted]):
            rows = split.rows(fold)
            exposure = counting.while_at_risk(baseline_increments(model, counting.times))
            residuals[rows] -= relative_hazard(model, design.rows(rows)) * exposure[rows]
        return np.asarray(residuals)

    def _groups(self, by: str | None) -> tuple[str, dict[str, np.ndarray]]:
        baseline = self._estimator.baseline
        if by is None or by == baseline.arms.column:
            name, codes, labels = baseline.arms.column, baseline.arm, list(baseline.arms.labels)
        else:
            name = Table(baseline.frame, self._sample.labels).resolve(by, "a covariate of the fit")
            codes, labels = coding.groups(baseline.frame[name])
        return in_use().column(name), {in_use().level(name, label): codes == code for code, label in enumerate(labels)}
