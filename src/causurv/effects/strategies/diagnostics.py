"""Followers, weights and balance at each decision, and the subjects behind each strategy."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.data.design.matrix import encode
from causurv.data.risk_sets import ratio
from causurv.data.shapes.panel.decisions import Panel
from causurv.display.labels import in_use
from causurv.effects.strategies.estimator import Fits
from causurv.effects.strategies.following import Following, completers, followers, weights_of
from causurv.effects.strategies.rules import FREE, Rule
from causurv.errors import collect
from causurv.results.balance import Characteristics
from causurv.results.report.participants import Group


def follower_table(following: Following, arms: Arms, step: float) -> pd.DataFrame:
    """For each strategy and decision: those who still follow, their events in that step, and their weights."""
    steps = len(following.subjects)
    columns = {
        "subjects": following.subjects,
        "events": following.events.sum(axis=0),
        "effective_size": following.size,
        "mean_weight": following.mean_weight,
        "largest_weight": following.largest_weight,
    }
    keys = {"arm": pd.Index(arms.labels).repeat(steps), "time": np.tile(step * np.arange(steps), arms.count)}
    return pd.DataFrame(keys | {name: values.T.ravel() for name, values in columns.items()})


def balance_tables(
    panel: Panel, rules: Sequence[Rule], following: Following, chance: np.ndarray | None
) -> dict[str, pd.DataFrame]:
    """How those who keep to a strategy at a decision differ from all who had kept to it until then.

    After weighting by the inverse of that decision's `chance`, a right treatment model leaves no difference.
    `balance` is each covariate's mean over the decisions, weighted by their followers, and `balance_over_time` has
    each decision's largest difference.
    """
    with collect():  # The fit has warned of constant covariates.
        design = encode(panel.terms["covariates"], panel.frame)[0]
    if not design.names:
        return {}
    matrix, sampling = design.dense(), panel.sample.weights[panel.subject]
    deviation = np.where(np.ptp(matrix, axis=0) > 0, matrix.std(axis=0), 0)
    overall, over_time = [], []
    for rule, departure in zip(rules, following.departure):
        differences, sizes = [], []
        for k in range(panel.steps):
            rows = panel.offsets[k] + np.flatnonzero(departure[panel.subject[panel.rows(k)]] >= k)
            rows = rows[rule.says[rows] != FREE]
            if not len(kept := rows[rule.says[rows] == panel.arm[rows]]):
                continue
            weighted = sampling[kept] * (np.nan if chance is None else 1 / chance[kept])
            means = [own @ matrix[kept] / own.sum() for own in (sampling[kept], weighted)]
            found = ratio(np.array(means) - sampling[rows] @ matrix[rows] / sampling[rows].sum(), deviation).round(12)
            over_time.append((rule.name, k * panel.step, len(kept), *np.abs(found).max(axis=1)))
            differences.append(found)
            sizes.append(len(kept))
        if sizes:
            before, after = np.average(differences, axis=0, weights=sizes)
            overall.append(
                pd.DataFrame({"arm": rule.name, "covariate": design.names, "before": before, "after": after})
            )
    if not overall:
        return {}
    return {
        "balance": pd.concat(overall, ignore_index=True),
        "balance_over_time": pd.DataFrame(over_time, columns=["arm", "time", "subjects", "before", "after"]),
    }


def baseline_frame(panel: Panel) -> pd.DataFrame:
    """The user's covariates at the first decision, at which every subject has a row."""
    return panel.frame.iloc[panel.rows(0)][list(panel.measured)].reset_index(drop=True)


def characteristics(panel: Panel, arms: Arms, following: Following, fits: Fits | None) -> Characteristics:
    """Those who follow each strategy to the end, whose last weights should make them like the whole cohort."""
    before, after = np.zeros((2, arms.count, len(panel.sample)))
    for place, departure in enumerate(following.departure):
        rows = completers(panel, departure, panel.steps)
        own = panel.subject[rows]
        before[place, own], after[place, own] = panel.sample.weights[own], weights_of(panel, fits, place)[rows]
    return Characteristics(
        baseline_frame(panel),
        arms,
        panel.sample.position,
        list(before),
        None if fits is None or arms.count == 1 else list(after),
        categorical={column for terms in panel.terms.values() for column in terms.categorical},
        notes=(
            "Covariates are those at time 0, of the subjects who followed each strategy up to the last horizon or an "
            "event. A subject can follow several strategies.",
        ),
    )


def groups(panel: Panel, arms: Arms, following: Following) -> dict[str, Group]:
    """What became of those who followed each strategy at time 0."""
    found, end = {}, panel.steps * panel.step
    last = np.bincount(panel.subject, minlength=len(panel.sample)) - 1
    for place, departure in enumerate(following.departure):
        own = panel.subject[followers(panel, departure, 0)]
        departed, counts = int((departure[own] <= last[own]).sum()), {}
        for cause, events in zip(panel.causes, following.events[:, :, place].sum(axis=1)):
            which = f": {in_use().cause_name(cause)}" if len(panel.causes) > 1 else ""
            counts[f"Events while following, by time {end:g}{which}"] = float(events)
        counts["Departed from the strategy"] = departed
        counts["Dropped out while following"] = len(own) - departed - len(completers(panel, departure, panel.steps))
        found[arms.describe(place)] = Group(counts, np.minimum(panel.followed[own], departure[own] * panel.step))
    return found
