"""The counts in diagnostic tables: which columns hold them, and which rows may be shown when small ones are hidden."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from causurv.counts import Count, Derived, Describing, Sensitive, Words
from causurv.display.disclosure import Disclosure, Rule
from causurv.display.tables import Table
from causurv.results.census import FollowUp

# The columns that count subjects or their rows, and those that hold one subject's value or would give a count away.
_COUNTS = ("subjects", "count", "missing")
_SENSITIVE = ("min", "1%", "99%", "max", "largest_weight", "share", "events")
MOST_ROWS = 60


def typed_table(frame: pd.DataFrame, caption: str, smallest: Count) -> Table:
    """A table with its counts as counts. A row about a `group` is hidden if that group, or the `smallest`, is small."""

    def piece(name: str, place: int, cell: str) -> Words:
        row = frame.iloc[place]
        # A strategy's decisions have been thinned to those whose followers may be shown.
        key = "followers" if "time" in row else None
        if name in _COUNTS:
            return Count(row[name], key=key)
        if name in _SENSITIVE:
            return Sensitive(cell, "")
        if name == "effective_size":
            return Derived(Count(row[name], key="effective"), (Count(row["subjects"], key=key),))
        return Describing(cell, smallest) if "group" in row else cell

    return Table.of(frame, caption, MOST_ROWS).typed(piece).in_words()


def decisions_shown(
    tables: Mapping[str, pd.DataFrame], follow_up: FollowUp, disclosure: Disclosure
) -> dict[str, pd.DataFrame]:
    """A strategy's tables at the decisions whose followers are numbers at risk that may be shown."""
    rule, followers, kept = disclosure.rule, tables["followers"], set()
    for arm, (name, rows) in enumerate(followers.groupby("arm", sort=False)):
        decisions = rows["time"].to_numpy()
        for time in follow_up.times[:-1]:
            if not disclosure.hides(follow_up.still_at_risk(arm, time)):
                kept.add((name, decisions[np.searchsorted(decisions, time * (1 + 1e-9), "right") - 1]))
    found = {
        name: table[np.array([key in kept for key in zip(table["arm"], table["time"])], dtype=bool)]
        for name, table in tables.items()
        if name in ("followers", "balance_over_time")
    }
    if (balance := found.get("balance_over_time")) is not None:
        found["balance_over_time"] = balance[balance["subjects"] >= rule.threshold].drop(columns="subjects")
    sizes = found["followers"][["subjects", "effective_size"]]
    rounded = sizes.map(rule.rounded).mask(sizes.map(rule.is_small).astype(bool))
    found["followers"] = found["followers"].assign(**rounded, largest_weight=np.nan)
    return found


def coarsened_curves(observed: pd.DataFrame, events: np.ndarray | None, rule: Rule) -> pd.DataFrame:
    """The rows of curves between which there are enough events."""
    if events is None:
        return observed[:0]
    kept = np.zeros(len(observed), dtype=bool)
    for rows in observed.groupby(["method", "cause"]).indices.values():
        kept[rows] = rule.steps(events[rows], np.arange(len(rows)) == len(rows) - 1)
    return observed[kept]
