"""What may leave a registry: the rule, what it hides of one fit, and the one pass that applies it to a report.

Nothing here reads finished text. Counts, and what is made from them, arrive as the typed pieces of `counts.py`.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

import numpy as np

from causurv.counts import HIDDEN, Count, Derived, Describing, Piece, Sensitive, Text, Words
from causurv.display.suppression import LAST_RESORT, Ledger
from causurv.errors import InputError
from causurv.remarks import Remark

T = TypeVar("T")


class Key(NamedTuple):
    """Says which count this is. Counts that differ only in their `arm` add up to a count of everyone."""

    arm: int
    what: Hashable


class Rule(NamedTuple):
    """Counts from 1 to `threshold - 1` are small, and the others are rounded to multiples of `multiple`."""

    threshold: int = 1
    multiple: int = 1

    @classmethod
    def of(cls, suppress: object, round_counts: object) -> Rule:
        """From the keywords. A count below `round_counts` is small too, since it would be rounded to a false 0."""
        least = _whole("suppress", suppress, "to hide counts from 1 to 4")
        multiple = _whole("round_counts", round_counts, "to round counts to multiples of 5")
        return cls(max(least, multiple), multiple)

    @property
    def applies(self) -> bool:
        """Whether anything is hidden or rounded."""
        return self.threshold > 1

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords that give this rule."""
        return {"suppress": self.threshold, "round_counts": self.multiple}

    def is_small(self, value: float) -> bool:
        """Whether a count is too small to show. Zero is not."""
        return self.applies and 0 < value < self.threshold

    def rounded(self, value: float) -> float:
        """To the nearest multiple, with a half going up."""
        return value if self.multiple == 1 else self.multiple * math.floor(value / self.multiple + 0.5)

    def in_words(self) -> str:
        """What a table's footnote and the methods say of it."""
        if not self.applies:
            return ""
        rounded = f" Other counts are rounded to multiples of {self.multiple}." if self.multiple > 1 else ""
        return f"Counts below {self.threshold} are not shown, nor is what would give them away.{rounded}"

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """Subjects' values, each replaced by the mean of at least `threshold` neighbours. Too few give none."""
        if not self.applies:
            return values
        if not (groups := len(values) // self.threshold):
            return values[:0]
        group = np.arange(len(values)) * groups // len(values)
        return np.asarray((np.bincount(group, np.sort(values)) / np.bincount(group))[group])

    def steps(self, events: np.ndarray, anchors: np.ndarray, barred: np.ndarray | bool = False) -> np.ndarray:
        """The times at which a curve may step, so that each step holds at least `threshold` events.

        `events` are the numbers so far at each time. The curve keeps its value at the `anchors`, between any two of
        which there must be no events or enough. It does not step where it is `barred`, or after the last anchor.
        """
        kept, barred = np.zeros(len(events), dtype=bool), np.broadcast_to(barred, len(events))
        start, shown = 0, 0.0
        for anchor in np.flatnonzero(anchors).tolist():
            for place in range(start, anchor + 1):
                is_free = place == anchor or not (barred[place] or self.is_small(events[anchor] - events[place]))
                if is_free and events[place] - shown >= self.threshold:
                    kept[place], shown = True, events[place]
            start = anchor + 1
        return kept


@dataclass(frozen=True)
class Disclosure:
    """A rule, with what it hides of the counts in a ledger. Without a rule everything is shown."""

    rule: Rule = Rule()  # noqa: RUF009
    ledger: Ledger = dataclasses.field(default_factory=Ledger)

    def shown(self, words: Words) -> str:
        """The words as they may be printed."""
        if not self.rule.applies:
            return str(words)
        match words:
            case Remark():
                return self._remark(words)
            case Count():
                return self._count(words)
            case Text():
                return "".join(map(self.shown, words.parts))
            case Derived(anew=anew) if anew and self.rule.multiple > 1 and all(map(self._has_number, words.counts)):
                return anew(*(self.rule.rounded(count.value) for count in words.counts))
            case Derived():
                return self.shown(words.otherwise if any(map(self.hides, words.counts)) else words.text)
            case Describing():
                return self.shown(words.otherwise if self.rule.is_small(words.group.value) else words.text)
            case Sensitive():
                return self.shown(words.otherwise)
        return str(words)

    def released(self, whole: T) -> T:
        """A report, or any part of one, with every typed piece in it replaced by what may be printed."""
        part: Any = whole
        if isinstance(part, Piece | Remark):
            part = self.shown(part)
        elif isinstance(part, list | tuple):
            items = map(self.released, part)
            part = part._make(items) if hasattr(part, "_make") else type(part)(items)
        elif isinstance(part, dict):
            part = {name: self.released(one) for name, one in part.items()}
        elif dataclasses.is_dataclass(part):
            part = dataclasses.replace(part, **self.released(vars(part)))  # type: ignore[type-var]
        return part

    def hides(self, count: Count) -> bool:
        """Whether a count's exact value must not be known.

        One that has no key, as in a warning, is hidden if it could be one that is hidden there, or if it
        falls a small number short of its own total, of an arm or of everyone.
        """
        if not self.rule.applies or count.value == 0:
            return False
        if self.rule.is_small(count.value):
            return True
        if count.key is not None:
            return count.key in self._concealed[0]
        if count.of is not None and self.rule.is_small(count.of - count.value):
            return True
        return round(count.value) in self._revealing

    def _has_number(self, count: Count) -> bool:
        """Whether a number is printed. One that is rounded coarsely enough gives no small count away."""
        is_blurred = self.rule.multiple > 1 and 2 * self.rule.multiple >= self.rule.threshold
        return not self.rule.is_small(count.value) and (is_blurred or not self.hides(count))

    def _count(self, count: Count) -> str:
        if self._has_number(count):
            return count.worded(f"{self.rule.rounded(count.value):,.0f}")
        is_unmarked = round(count.value) in self._unmarked if count.key is None else count.key in self._concealed[1]
        if self.rule.is_small(count.value) and not is_unmarked:
            return count.worded(f"<{self.rule.threshold}")
        return count.worded(f"[{HIDDEN}]") if count.noun else HIDDEN

    def _remark(self, remark: Remark) -> str:
        """A remark that was stored without its typed pieces is withheld, if it could hold a count."""
        if remark._words is not None:
            return self.shown(remark._words)
        if not any(map(str.isdigit, remark)):
            return str(remark)
        return (
            f"The words of this remark ({remark.code}) are withheld, since the version of causurv that stored it did "
            "not mark its counts. Print the result to read them, or fit again."
        )

    @property
    def _concealed(self) -> tuple[set[Hashable], set[Hashable]]:
        return self.ledger.concealed(self.rule.threshold)

    @cached_property
    def _totals(self) -> list[list[float]]:
        """For each count that is hidden in some arm, its values in the arms."""
        touched = {key.what for key in self._concealed[0] if isinstance(key, Key)}
        found: dict[Hashable, list[float]] = {what: [] for what in touched}
        for key, value in zip(self.ledger.places, self.ledger.values):
            if isinstance(key, Key) and key.what in touched and value:
                found[key.what].append(value)
        return list(found.values())

    @cached_property
    def _revealing(self) -> set[int]:
        """The values that a count without a key must not show."""
        ledger, hidden, found, printed = (
            self.ledger,
            self._concealed[0],
            {round(sum(own)) for own in self._totals},
            set(),
        )
        for key, value, worth in zip(ledger.places, map(round, ledger.values), ledger.worths):
            if key in hidden:
                found.add(value)
            elif worth >= LAST_RESORT:
                printed.add(value)
            if worth >= LAST_RESORT:
                found.update(range(value - self.rule.threshold + 1, value))
        return found - printed

    @cached_property
    def _unmarked(self) -> set[int]:
        """The values that it must not even mark as small. If four "<5" add up to "<5", each is 1."""
        ledger = self.ledger
        found = {round(ledger.values[ledger.places[key]]) for key in self._concealed[1]}
        return found | {round(sum(own)) for own in self._totals if len(own) > 1}


def _whole(keyword: str, value: object, purpose: str) -> int:
    if value is None:
        return 1
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise InputError(f"{keyword}={value!r} must be a whole number, such as 5 {purpose}.")
    return max(int(value), 1)
