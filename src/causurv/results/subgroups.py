"""The forest plot of subgroups, and what it hides of small ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from causurv.counts import Count, Sensitive, Words
from causurv.data.columns import coding
from causurv.display import forest
from causurv.display.disclosure import Disclosure
from causurv.display.labels import in_reading_order, in_use
from causurv.display.suppression import LAST_RESORT, PUBLIC, Ledger
from causurv.input_types import Label
from causurv.results.census import Basis
from causurv.results.estimates import Block, blocks_of
from causurv.results.summary import Summary, forest_row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WITHHELD = Basis((Count(1),))  # Every rule hides what rests on a count of one.


@dataclass(frozen=True)
class Subgroups:
    """A `table` of `subgroups()`. The subjects' `values` of a `column` have `codes` among the groups' `names`.

    `sizes` is groups by arms, and `events` is groups by causes by horizons by arms.
    """

    table: pd.DataFrame
    column: str | None
    values: pd.Series
    codes: np.ndarray
    names: list[Label]
    sizes: np.ndarray
    events: np.ndarray

    def plot(self, ax: Axes | None, overall: Summary, at: tuple[int, int], disclosure: Disclosure) -> Axes:
        """Everyone and then each subgroup, at the cause and horizon of `overall`, whose places are `at`."""
        (everyone,), arms, table = overall.blocks, overall.arms, self.table
        assert arms is not None
        ledger, bases = self._ledger()
        within = Disclosure(disclosure.rule, ledger)

        def basis(own: Sequence[int], cause: Label, time: float, group: Label) -> Basis:
            found = sum((bases[self.names.index(group), *at, arm] for arm in own), Basis())
            # The subgroups together give the estimate for everyone, so they are hidden with it.
            return _WITHHELD if overall.follow_up.basis(own, cause, time).is_hidden(disclosure) else found

        rows = table[(table["time"] == everyone.time) & (table["cause"].isna() | table["cause"].isin([everyone.cause]))]
        blocks = {block.group: block for block in blocks_of(rows, arms, overall.measure, basis)}
        digits = max(cell.digits for block in blocks.values() for cell in block.cells.values())

        def lines(name: str, size: int, block: Block, shown: Disclosure) -> list[forest.Row]:
            """Sizes are left to Table 1 under a rule, since with it they could give a hidden count away."""
            cells = {key: cell._replace(digits=digits) for key, cell in block.cells.items()}
            subjects = [] if disclosure.rule.applies else [f"{size:,}"]
            if arms.count == 2:
                beside = [*subjects, *(cells[key].words for key in (("arm", 0), ("arm", 1), ("difference", 1)))]
                return [forest_row(name, beside, cells["difference", 1], 0, shown)]
            found = [forest.Row(name + "".join(f" ({one} subjects)" for one in subjects), is_heading=True)]
            for arm in range(arms.count):
                difference = cells.get(("difference", arm))
                beside = [cells["arm", arm].words, "reference" if difference is None else difference.words]
                found.append(forest_row(arms.describe(arm), beside, difference, arm, shown))
            return found

        drawn = lines("Everyone", self.sizes.sum(), everyone, disclosure)
        for name in (name for name in self._in_order() if name in blocks):
            place = self.names.index(name)
            drawn += lines(disclosure.shown(self._title(place)), self.sizes[place].sum(), blocks[name], within)
        columns = [overall.title("arm"), overall.title("difference")]
        if arms.count == 2:
            each = [f"{columns[0]}: {arms.describe(arm)}" for arm in (0, 1)]
            columns = [*["Subjects"] * (not disclosure.rule.applies), *each, columns[1]]
        return overall.drawn(ax, drawn, columns, "difference")

    def _in_order(self) -> list[Label]:
        return self.names if coding.is_numeric(self.values) else in_reading_order(self.names)

    def _title(self, place: int) -> Words:
        """A subgroup's name. The two ends of a number that was cut into ranges are single subjects' values."""
        name: Words = str(self.names[place])
        if self.column is not None:
            name = in_use().level(self.column, self.names[place])
        own = self.values[self.codes == place]
        if own.nunique() > 1 and place in (0, len(self.names) - 1):
            name = Sensitive(name, f"from {own.min():.4g}" if place else f"up to {own.max():.4g}")
        return name if self.column is None else f"{in_use().column(self.column)} " + name

    def _ledger(self) -> tuple[Ledger, np.ndarray]:
        """The subgroups' counts, whose totals are printed elsewhere, and the `Basis` of each of their `events`."""
        ledger, bases = Ledger(), np.empty(self.events.shape, dtype=object)
        for cause, horizon, arm in np.ndindex(self.events.shape[1:]):
            own = []
            for group, number in enumerate(self.events[:, cause, horizon, arm]):
                size = ledger.enter(Count(self.sizes[group, arm], key=(group, arm)), LAST_RESORT)
                own.append(ledger.enter(Count(number, key=(group, cause, horizon, arm))))
                ledger.rest(size, own[-1:])
                if horizon:
                    ledger.rest(own[-1], bases[group, cause, horizon - 1, arm].counts)
                bases[group, cause, horizon, arm] = Basis((own[-1],), (size,))
            total = Count(sum(count.value for count in own), key=("all", cause, horizon, arm))
            ledger.rest(ledger.enter(total, PUBLIC), own)
        return ledger, bases
