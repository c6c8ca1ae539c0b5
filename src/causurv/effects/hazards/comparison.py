"""A fitted pair of arms, and the models and diagnostics of several pairs together."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.display.plots import Groups
from causurv.effects.hazards.estimator import Fits, HazardDifference
from causurv.effects.hazards.reliability import allow_for_unseen_events
from causurv.results.diagnostics import Diagnostics
from causurv.results.table import arm_places
from causurv.results.weighting import Weighting


@dataclass(frozen=True)
class Comparison:
    """The two-arm analysis of one arm against the reference."""

    estimator: HazardDifference
    fits: Fits
    weighting: Weighting

    @property
    def arms(self) -> Arms:
        """The reference and the other arm."""
        return self.weighting.baseline.arms

    def diagnostics(self) -> Diagnostics:
        """The tables of this pair's subjects."""
        cohort, magnitudes = self.estimator.cohort, self.fits.magnitudes
        found = self.weighting.diagnostics(cohort.sample, cohort.time[-1:])
        if not magnitudes:
            return found
        rows = [("treatment", float(magnitudes["treatment"]))]
        if self.estimator.is_additive:
            rows += [(f"outcome, {cause}", size) for cause, size in zip(cohort.causes, magnitudes["outcome"])]
        return found.plus(magnitudes=pd.DataFrame(rows, columns=["model", "magnitude"]))


def all_arms(comparisons: Sequence[Comparison]) -> Arms:
    """The reference, and then each pair's other arm."""
    first = comparisons[0].arms
    return Arms(first.column, (first.labels[0], *(one.arms.labels[1] for one in comparisons)))


def with_unseen_events(table: pd.DataFrame, each: Sequence[Sequence[Comparison]], level: float) -> pd.DataFrame:
    """The table, with wider intervals where either arm of a pair has no events. `each` is by imputation."""
    table, places = table.copy(), arm_places(table, all_arms(each[0]))
    for place, pairs in enumerate(zip(*each), 1):
        fitted = [(one.estimator.cohort, one.fits) for one in pairs]
        for arm, side in ((0, -1), (1, 1)):
            rows = table.index[places == place]
            allow_for_unseen_events(table, rows, fitted, arm, side, level)
    return table


def all_models(comparisons: Sequence[Comparison]) -> dict[str, object]:
    """`result.models`. With several pairs, each role holds a dict by arm."""
    own = {one.arms.labels[1]: one.fits.for_users(one.estimator.cohort.causes) for one in comparisons}
    if len(own) == 1:
        return own.popitem()[1]
    roles = dict.fromkeys(role for models in own.values() for role in models)
    return {role: {arm: models[role] for arm, models in own.items() if role in models} for role in roles}


def all_diagnostics(comparisons: Sequence[Comparison]) -> Diagnostics:
    """The pairs' tables one below another, with a column `arm` if there are several."""
    found = [one.diagnostics() for one in comparisons]
    if len(found) == 1:
        return found[0]
    labels, tables = all_arms(comparisons).labels[1:], {}
    for name in dict.fromkeys(name for own in found for name in own):
        by_arm = {label: own[name] for label, own in zip(labels, found) if name in own}
        aligned = _same_covariates(list(by_arm.values())) if name == "balance" else by_arm.values()
        parts = [_of_arm(table, label) for label, table in zip(by_arm, aligned)]
        if name == "exclusions":  # Its first row, the subjects dropped, is about the whole table.
            parts = [parts[0][:1].assign(arm=None), *(part[1:].astype({"arm": object}) for part in parts)]
        tables[name] = pd.concat(parts, ignore_index=True)
    overlap, weights = [own._overlap for own in found], [own._weights for own in found]
    chances = {
        one.arms.labels[1]: Groups(f"Chance of {one.arms.describe(1)} rather than {one.arms.labels[0]}", own.values)
        for one, own in zip(comparisons, overlap)
        if own is not None
    }
    return Diagnostics(
        tables, _side_by_side(comparisons, overlap), _side_by_side(comparisons, weights), chances or None
    )


def _same_covariates(tables: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """Give every pair the same rows, blank for a category that it lacks. A name may occur twice in a table."""
    keyed = [table.set_index(["covariate", table.groupby("covariate").cumcount()]) for table in tables]
    every = pd.concat(keyed).index.unique()
    return [table.reindex(every).droplevel(1).reset_index() for table in keyed]


def _of_arm(table: pd.DataFrame, label: object) -> pd.DataFrame:
    table.insert(0, "arm", [label] * len(table))
    return table


def _side_by_side(comparisons: Sequence[Comparison], groups: Sequence[Groups | None]) -> Groups | None:
    """The reference appears once for each pair, since each gives it other propensities and weights."""
    values = {}
    for one, own in zip(comparisons, groups):
        if own is None:
            return None
        label, (reference, other) = own.label, own.values.values()
        values[f"{one.arms.describe(0)} (for {one.arms.labels[1]})"] = reference
        values[one.arms.describe(1)] = other
    return Groups(label, values)
