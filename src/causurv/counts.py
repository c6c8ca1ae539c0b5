"""Counts of people, and what is worked out from them, as typed pieces of text.

A registry lets a report leave only without its small counts. So a number of subjects, events, rows or visits is a
`Count` from where it is made until a page is written, and `display/disclosure.py` decides how each piece is shown.
Pieces are joined to strings with `+`. An f-string would lose their type, so they refuse to enter one. `str()` gives
the words with nothing hidden.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

HIDDEN = "hidden"


class Piece:
    """A part of a sentence or a table's cell that a report may have to hide."""

    def __add__(self, other: Words) -> Text:
        return joined([self, other])

    def __radd__(self, other: Words) -> Text:
        return joined([other, self])

    def __format__(self, _: str) -> str:
        raise TypeError(f"Join {self!r} to text with +. In an f-string a report could no longer hide it.")


Words: TypeAlias = str | Piece


@dataclass(frozen=True)
class Count(Piece):
    """A number of subjects, or of their events, rows or visits, followed by its `noun` if it has one.

    An effective number of subjects is one too. `of` is a total that the reader knows, so that a count just below it
    gives away a small one. Counts with one `key` are the same count wherever they are printed.
    """

    value: float
    noun: str = ""
    of: float | None = None
    key: Hashable = None

    def __str__(self) -> str:
        return self.worded(f"{self.value:,.0f}")

    def worded(self, number: str) -> str:
        """The noun after this spelling of the number."""
        return f"{number} {self.noun}{'' if number == '1' else 's'}" if self.noun else number


@dataclass(frozen=True)
class Derived(Piece):
    """Text from which `counts` could be worked out, such as a percentage. It is hidden if any of them is.

    `anew` makes the text from the rounded counts, where it can be made from the counts alone.
    """

    text: Words
    counts: tuple[Count, ...]
    otherwise: Words = HIDDEN
    anew: Callable[..., str] | None = None

    def __str__(self) -> str:
        return str(self.text)


@dataclass(frozen=True)
class Describing(Piece):
    """Text that describes a group of subjects, such as their mean age. It is hidden if the group is small."""

    text: Words
    group: Count
    otherwise: Words = HIDDEN

    def __str__(self) -> str:
        return str(self.text)


@dataclass(frozen=True)
class Sensitive(Piece):
    """Text that no report with hidden or rounded counts may hold, such as one subject's value."""

    text: Words
    otherwise: Words = HIDDEN

    def __str__(self) -> str:
        return str(self.text)


@dataclass(frozen=True)
class Text(Piece):
    """Strings and pieces in a row."""

    parts: tuple[Words, ...]

    def __str__(self) -> str:
        return "".join(map(str, self.parts))


def joined(items: Iterable[Words], separator: str = "") -> Text:
    """`separator.join(items)`, for strings and pieces."""
    parts: list[Words] = []
    for place, item in enumerate(items):
        parts += [separator] if place and separator else []
        parts += item.parts if isinstance(item, Text) else [item]
    return Text(tuple(parts))
