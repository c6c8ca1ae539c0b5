"""The result of `mean_count`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from causurv.data import coding
from causurv.data.table import Table
from causurv.effects import citations
from causurv.effects.counts.estimator import Fits, MeanCount
from causurv.effects.counts.marginal import Marginal
from causurv.errors import InputError, choose, collect, warn
from causurv.inference.estimate import arm_contrasts
from causurv.inference.pipeline import Plan, infer
from causurv.learners.cox import baseline_increments, relative_hazard
from causurv.learners.linear import wald_table
from causurv.learners.presets import describe
from causurv.results import plots
from causurv.results.curves import CurveResult
from causurv.results.result import Figure
from causurv.results.text import interval, number
from causurv.runtime.progress import showing
from causurv.runtime.threads import budget

_METHODS = {
    "dr_rate": "the doubly robust estimator with a multiplicative rate model",
    "dr_pseudo": "the doubly robust estimator with a model of the pseudo-observations",
    "dr_stack": "the doubly robust estimator with super learners",
    "g_rate": "the g-formula with a multiplicative rate model",
    "g_pseudo": "the g-formula with a model of the pseudo-observations",
    "ipw": "inverse probability weighting of the pseudo-observations",
    "unadjusted": "the nonparametric estimator in each arm, without adjustment",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MeanCountResult(CurveResult):
    """The mean number of events per subject under each treatment, by each horizon."""

    _estimator: MeanCount
    _fits: Fits
    _plan: Plan

    _assumptions = (
        *citations.TWO_ARM_ASSUMPTIONS,
        "Censoring says nothing about the events. Methods that use pseudo-observations (all but g_rate and "
        "unadjusted) also need it to be independent of treatment and covariates.",
        citations.ONE_SET_OF_MODELS,
    )
    _references = (citations.SU_PLATT_PLANTE,)

    def finding(self) -> str:
        """The main method's difference at the last horizon, in plain words."""
        [(_, rows)], arms = self._latest(), self._weighting.baseline.arms
        deaths = "Any deaths count as censoring." if self._estimator.death is None else "No events follow death."
        return (
            f"{self._opening()} the mean number of events per subject is {number(rows['treated'].estimate, 3)} with "
            f"{arms.describe(1)} and {number(rows['control'].estimate, 3)} with {arms.describe(0)}, a difference of "
            f"{number(rows['difference'].estimate, 3)} ({interval(rows['difference'], self._record.level)}). {deaths}"
        )

    def test(self, weight: str = "constant", variance: str = "robust") -> pd.DataFrame:
        """Two-sample tests that the curves agree up to each horizon, for each method.

        The statistic integrates the treated minus the control increments over all event times, against
        Y0 Y1 / (Y0 + Y1) times a(u). `weight` is "constant" for a(u) = 1 or "linear" for t - u. Adjusted
        methods reweight the numbers at risk and use the fit's kind of variance. "unadjusted" gives the
        Cook-Lawless-Nadeau test, whose `variance` is "robust" or "poisson".
        """
        estimator = replace(self._estimator, test=choose("weight", weight, ["constant", "linear"]))
        poisson = choose("variance", variance, ["robust", "poisson"]) == "poisson"
        if poisson and ("unadjusted" not in self._estimates or estimator.death or self._sample.cluster is not None):
            raise InputError("variance='poisson' is for method='unadjusted', with no terminal event and no clusters.")
        kinds = {
            method: "influence" if method == "unadjusted" else kind for method, kind in self._plan.variances.items()
        }
        with budget(self._record.n_jobs), showing(self._record.progress), collect() as messages:
            estimates, _ = infer(estimator, self._sample, replace(self._plan, variances=kinds), arm_contrasts)
        for message in messages:
            if "resamples" in message:  # The fit has raised the models' own warnings.
                warn(message)
        tables = []
        for method, found in estimates.items():
            plain = method == "unadjusted"
            error = estimator.poisson_error() if plain and poisson else found.std_error[2::4]
            table = pd.DataFrame({"method": method, "time": self._horizons, "estimate": found.values[2::4]})
            tables.append(
                wald_table(table, error, self._record.level).assign(variance=variance if plain else kinds[method])
            )
        table = pd.concat(tables, ignore_index=True).rename(columns={"estimate": "statistic"}).assign(weight=weight)
        return table[["method", "time", "weight", "variance", "statistic", "std_error", "p_value"]]

    def pseudo_observations(self) -> pd.DataFrame:
        """Each subject's pseudo-observation at each horizon."""
        return self._by_horizon(self._pseudo())

    def pseudo_residuals(self) -> pd.DataFrame:
        """Each subject's pseudo-observation less the outcome model's prediction, at each horizon."""
        return self._by_horizon(self._pseudo_residuals())

    def residuals(self) -> pd.Series:
        """Each subject's number of events less the number that the rate model expects while it is at risk."""
        return self._sample.in_user_order(self._residuals(), ["residual"])["residual"]

    def plot_weights(self, ax: Any = None) -> Any:
        """Box plots of the inverse propensity weights by arm."""
        return self._diagnostics().plot_weights(ax)

    def plot_residuals(self, by: str | None = None, ax: Any = None) -> Any:
        """Box plots of `residuals()` by a covariate, or by arm. Their means should be near zero."""
        name, groups = self._groups(by)
        residuals = self._residuals()
        values = {label: residuals[own] for label, own in groups.items()}
        ax = plots.boxes(ax, plots.Groups("Rate model residual (events)", values), x_label=name)
        plots.reference(ax, y=0)
        return ax

    def plot_pseudo_residuals(
        self, by: str | None = None, ax: Any = None, *, horizon: float | Sequence[float] | None = None
    ) -> Any:
        """Box plots of `pseudo_residuals()` by a covariate, or by arm, at some of the horizons."""
        name, groups = self._groups(by)
        residuals, last = self._pseudo_residuals(), len(self._horizons) - 1
        places = (
            sorted({0, last // 2, last}) if horizon is None else [self._horizon(one) for one in np.atleast_1d(horizon)]
        )
        values = {
            f"{label}, t = {self._horizons[p]:.4g}": residuals[own, p] for p in places for label, own in groups.items()
        }
        ax = plots.boxes(
            ax, plots.Groups("Pseudo-residual (events)", values), x_label=f"{name}, and time ({self._unit})"
        )
        plots.reference(ax, y=0)
        return ax

    @property
    def _title(self) -> str:
        return f"Effect of {self._weighting.baseline.arms.column} on the mean number of events"

    def _quantity(self, cause: Any, *, with_unit: bool = True) -> str:
        return "Mean events per subject"

    def _figures(self) -> list[Figure]:
        figures = super()._figures()
        if "rate" in self._fits.models:
            figures.append(("The rate model's residuals should average zero.", lambda ax: self.plot_residuals(ax=ax)))
        if self._fits.predictions:
            figures.append(("Pseudo-residuals should average zero.", lambda ax: self.plot_pseudo_residuals(ax=ax)))
        return figures

    def _approach(self) -> str:
        estimator = self._estimator
        estimand = "The mean number of events" + (
            ", with death as a terminal event (Ghosh and Lin)," if estimator.death else ""
        )
        parts = [f"{estimand} was estimated by {self._described(_METHODS)} (Su, Platt and Plante)."]
        if self._main != "unadjusted":
            parts.append(citations.adjustment(estimator.baseline))
        parts += [propensity.model.describe() for propensity in self._fits.propensities.values()]
        if "rate" in self._fits.models:
            beside = "" if estimator.death is None else ", beside a Cox model of death"
            parts.append(f"The rate model had the {estimator.rate.learner.link} link{beside}.")
        if "pseudo" in self._fits.models:
            parts.append(f"The outcome model was {describe(estimator.regressors['pseudo'])}.")
        return " ".join([*parts, *citations.cross_fitting(estimator.folds[self._main])])

    def _by_horizon(self, values: np.ndarray) -> pd.DataFrame:
        return self._sample.in_user_order(values, pd.Index(self._horizons, name="time"))

    def _pseudo(self) -> np.ndarray:
        estimator, weights = self._estimator, self._sample.weights
        return estimator.pseudo_observations(Marginal(estimator.counting, weights), estimator.payoffs(weights))

    def _pseudo_residuals(self) -> np.ndarray:
        predictions = self._fits.predictions
        if not predictions:
            raise InputError("Pseudo-residuals need an outcome model. Fit with method='dr_pseudo'.")
        predicted = predictions.get("pseudo", next(iter(predictions.values())))
        return np.asarray(
            self._pseudo() - np.where(self._estimator.baseline.arm[:, None], predicted[..., 1], predicted[..., 0])
        )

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
        return str(name), {str(label): codes == code for code, label in enumerate(labels)}
