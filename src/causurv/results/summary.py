"""The estimates as a journal prints them: a row for each arm, in a table or a forest plot. And `summary()`."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from causurv.counts import Words
from causurv.data.columns.coding import Arms
from causurv.display import forest, text
from causurv.display.disclosure import Disclosure
from causurv.display.labels import Labels, in_use
from causurv.display.tables import Row, Table
from causurv.errors import InputError, choose, listing
from causurv.input_types import Label
from causurv.results.census import FollowUp
from causurv.results.estimates import Block, Cell, Measure
from causurv.results.report.phrases import method_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_EFFECT = {"difference": 0.0, "ratio": 1.0}
_MOST_ROWS, _LONG_TITLE = 400, 45


@dataclass(frozen=True)
class Summary:
    """Some of a fit's estimates, with what it takes to word them. `about` says what a block is of."""

    blocks: Sequence[Block]
    arms: Arms | None
    measure: Measure
    level: float
    follow_up: FollowUp
    about: Callable[[Block], str]

    @property
    def terms(self) -> list[str]:
        """Which of "arm", "difference" and "ratio" there are."""
        found = {term for block in self.blocks for term, _ in block.cells}
        return [term for term in ("arm", "difference", "ratio") if term in found] if self.arms else ["arm"]

    @property
    def row_title(self) -> str:
        """What a row is."""
        return "Group" if self.arms is None else "Strategy" if self.arms.are_named else "Arm"

    def only(
        self,
        causes: Collection[Label] | None = None,
        methods: Collection[str] | None = None,
        times: Collection[float] | None = None,
    ) -> Summary:
        """The blocks of these causes, methods and times. One that is for no time in particular is for any."""
        blocks = [
            block
            for block in self.blocks
            if (causes is None or block.cause in causes)
            and (methods is None or block.method in methods)
            and (times is None or block.time is None or block.time in times)
        ]
        return replace(self, blocks=blocks)

    def led_by(self, method: str, cause: Label) -> Summary:
        """With this cause before the others, and at each time this method first."""
        causes = list(dict.fromkeys([cause, *(block.cause for block in self.blocks)]))
        ordered = sorted(self.blocks, key=lambda one: (causes.index(one.cause), one.time or 0, one.method != method))
        return replace(self, blocks=ordered)

    def causes_shown(self, disclosure: Disclosure, terms: Collection[str]) -> set[Label]:
        """The causes that have an estimate of one of these terms which is not hidden."""
        cells = ((block.cause, term, cell) for block in self.blocks for (term, _), cell in block.cells.items())
        return {
            cause
            for cause, term, cell in cells
            if (self.arms is None or term in terms) and not cell.basis.is_hidden(disclosure)
        }

    def title(self, term: str) -> str:
        """The heading of a term's column."""
        return f"{getattr(self.measure, term)} ({100 * self.level:g}% CI)"

    def table(self, most: int | None = None) -> Table:
        """A heading for each block, and below it a row for each arm. The p-value is that of the first contrast.

        Where that would make over `most` rows, only some of the horizons are given, the last among them.
        """
        terms, tested, rows, notes = self.terms, self._first_contrast, [], []
        shown = times = sorted({block.time or 0 for block in self.blocks})
        if most is not None and self.arms is not None:
            room = max(most * len(times) // (len(self.blocks) * (self.arms.count + 1)), 1)
            shown = times[:: -math.ceil(len(times) / room)]
        if len(shown) < len(times):
            notes.append(f"The table has {len(shown)} of the {len(times)} horizons; summary() and to_frame() have all.")
        for block in self.only(times=shown).blocks:
            rows.append(Row([f"{self.about(block)}, {method_name(block.method)}"], "heading"))
            for name, events, cells in self._lines(block):
                own = cells.get(tested)
                p_value = text.p_value(own.p_value) if isinstance(own, Cell) else ""
                tests = own.basis.guarding(p_value) if isinstance(own, Cell) and p_value else ""
                rows.append(Row([name, events, *(_words(cells.get(term, "")) for term in terms), tests], "nested"))
        first = "Term" if self.arms is None else self.row_title
        return Table([first, "Events", *map(self.title, terms), "p"], rows, notes=notes).filled()

    def plot(self, ax: Axes | None, term: str | None, disclosure: Disclosure) -> Axes:
        """The table's rows with one term drawn, and its numbers and the arms' beside it."""
        named = {"arms" if own == "arm" else own: own for own in self.terms}
        term = self._first_contrast if term is None else named[choose("term", term, named)]
        terms, rows = list(dict.fromkeys([*(own for own in self.terms if own == "arm"), term])), []
        counted = bool(self.follow_up.causes)
        for block in self.blocks:
            method = method_name(block.method)
            heading = method.capitalize() if self._is_of_one_thing else f"{self.about(block)}, {method}"
            rows.append(forest.Row(heading, is_heading=True))
            for colour, (name, events, cells) in enumerate(self._lines(block)):
                beside = [*[events] * counted, *(_words(cells.get(own, "")) for own in terms)]
                rows.append(forest_row(name, beside, cells.get(term), colour, disclosure))
        titles = [self.title(own) for own in terms]
        if len(titles[-1]) > _LONG_TITLE:  # The axis has its unit.
            titles[-1] = f"{getattr(self.measure, term).partition(',')[0]} ({100 * self.level:g}% CI)"
        return self.drawn(ax, rows, [*["Events"] * counted, *titles], term)

    def drawn(self, ax: Axes | None, rows: Sequence[forest.Row], columns: Sequence[str], term: str) -> Axes:
        """A forest plot of these rows, on the axis of a term."""
        no_effect = 0.0 if self.arms is None else NO_EFFECT.get(term)
        label = getattr(self.measure, term)
        if self._is_of_one_thing:
            detail = "".join(label.partition(", ")[1:]) if term == "arm" else f": {text.uncapitalised(label)}"
            label = self.about(self.blocks[0]) + detail
        return forest.draw(ax, rows, columns, label, no_effect=no_effect, log=term == "ratio")

    def frame(self, time_label: str, disclosure: Disclosure) -> pd.DataFrame:
        """`summary()`: a row for each block and arm other than the reference, or with no arms for each term.

        `attrs["keys"]` is the number of leading columns that name a row.
        """
        labels, several, rows = in_use(), len({block.method for block in self.blocks}) > 1, []
        for block in self.blocks:
            named = {} if block.cause is None else {"Cause": labels.cause(block.cause)}
            named |= {} if block.time is None else {time_label: f"{block.time:.6g}"}
            named |= {"Method": block.method} if several else {}
            rows += [(named | keys, cells) for keys, cells in self._comparisons(block)]
        frame = pd.DataFrame([keys | disclosure.released(cells) for keys, cells in rows])
        frame.attrs = {"keys": len(rows[0][0]) if rows else 0}
        return frame

    @property
    def _is_of_one_thing(self) -> bool:
        """Whether the blocks differ only in their methods, so that a plot's axis can say what they are of."""
        return self.arms is not None and len({(block.cause, block.time) for block in self.blocks}) == 1

    @property
    def _first_contrast(self) -> str:
        return next((term for term in self.terms if term in NO_EFFECT), "arm")

    def _events(self, block: Block, arm: int) -> Words:
        follow_up = self.follow_up
        return (
            follow_up.printed_events(arm, block.cause, math.nan if block.time is None else block.time)
            if follow_up.causes
            else ""
        )

    def _lines(self, block: Block) -> list[tuple[str, Words, dict[str, Cell | str]]]:
        """Each arm's name, its events and its cells by term."""
        if self.arms is None:
            return [(in_use().column(term), "", {"arm": cell}) for (term, _), cell in block.cells.items()]
        by_arm: list[dict[str, Cell | str]] = [{} for _ in range(self.arms.count)]
        by_arm[0] |= dict.fromkeys(NO_EFFECT, "reference")
        for (term, arm), cell in block.cells.items():
            by_arm[arm][term] = cell
        return [(self.arms.describe(arm), self._events(block, arm), cells) for arm, cells in enumerate(by_arm)]

    def _comparisons(self, block: Block) -> list[tuple[dict[str, str], dict[str, Words]]]:
        """A block's rows in `summary()`, as their own keys and their cells. Programs rely on the names of both."""
        arms, lines = self.arms, self._lines(block)
        if arms is None:
            return [({"Term": name}, {self.title("arm"): _words(cells["arm"])}) for name, _, cells in lines]
        names, found = arm_names(arms, in_use()), []
        for arm in range(min(1, arms.count - 1), arms.count):
            sides = {0: names[0], arm: names[arm] if arms.count <= 2 else "this arm"}
            cells = {f"Events, {name}": lines[side][1] for side, name in sides.items() if self.follow_up.causes}
            for side, name in sides.items() if "arm" in self.terms else ():
                name = "This arm" if side and arms.count > 2 else name
                cells[f"{name}: {self.title('arm')}"] = _words(lines[side][2].get("arm", ""))
            for term in (term for term in self.terms if term in NO_EFFECT):
                kept = self.measure.ratio_in_summary if term == "ratio" else None
                title = f"{kept} ({100 * self.level:g}% CI)" if kept else self.title(term)
                cells[title] = _words(lines[arm][2].get(term, ""))
            found.append(({"Arm": names[arm]} if arms.count > 2 else {}, cells))
        return found


def guarded_table(
    frame: pd.DataFrame, shown: pd.DataFrame, caption: str, arms: Arms | None, follow_up: FollowUp
) -> Table:
    """A frame of estimates, `shown` with its labels, in which a row's figures are hidden with the counts they rest on.

    A row is about its own arm and the one that it is `against`, by default the reference. Without one, it is about all.
    """
    bases = []
    for row in frame.head(_MOST_ROWS).to_dict("records"):
        own = list(range(len(follow_up.sizes)))
        if arms is not None and ("arm" in row or arms.count == 2):
            arm = arms.labels.index(row["arm"]) if "arm" in row else int(row.get("term") != "control")
            against = arms.labels.index(row["against"]) if "against" in row else 0
            own = [arm] if row.get("term") in ("control", "treated") else [against, arm]
        bases.append(follow_up.basis(own, row.get("cause"), row.get("time", math.nan)))
    return Table.of(shown, caption, _MOST_ROWS).typed(lambda _, place, cell: bases[place].guarding(cell)).in_words()


def forest_row(name: str, beside: Sequence[Words], cell: object, colour: int, disclosure: Disclosure) -> forest.Row:
    """A row whose mark is the `cell`, unless there is none or it is hidden."""
    row = forest.Row(name, [disclosure.shown(one) for one in beside], colour=colour)
    if not isinstance(cell, Cell) or cell.basis.is_hidden(disclosure):
        return row
    return row._replace(estimate=cell.estimate, low=cell.low, high=cell.high)


def arm_names(arms: Arms, labels: Labels) -> list[str]:
    """What heads each arm's column in `summary()` and `baseline()`."""
    names = [labels.arm(arms.column, label) for label in arms.labels]
    if len(set(names)) < len(names):
        raise InputError(f"labels gives two arms of {arms.column!r} one name: {listing(names)}. Give each its own.")
    return names


def _words(cell: Cell | str) -> Words:
    return cell if isinstance(cell, str) else cell.words
