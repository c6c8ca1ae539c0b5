"""What a reader sees in place of the names in the data."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from numbers import Real

from causurv.data.columns.coding import ARM_NAMES, Arms
from causurv.errors import InputError
from causurv.input_types import Label

# A level such as "<=20", "age 20-50", "(1e3, 2e3]" or "over 65": its own words, a comparison, and its first number.
_RANGE = re.compile(
    r"""(?P<words>\D*?) \s*
    (?: (?P<below> <=? | \u2264 | \b(?:under|below|less\ than|up\ to)) | >= | \u2265
      | (?P<above> > | \b(?:over|above|more\ than)) )? \s*
    (?P<bracket>[\[(])? \s*
    (?P<number> (?<!\w)-inf | (?:(?<!\w)-)? (?(bracket) \d+ | \d+(?:,\d{3}\b)*) (?:\.\d+)? (?:e[+-]?\d+)?)""",
    re.IGNORECASE | re.VERBOSE,
)


def spelling(value: object) -> str:
    """One spelling for 1, 1.0 and "1", since the keys of a JSON file or a flag can only be text."""
    if isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer():
        return str(int(float(value)))
    text = str(value).strip()
    return text[:-2] if text.endswith(".0") and text[:-2].lstrip("-").isdigit() else text


def in_reading_order(levels: Sequence[Label]) -> list[Label]:
    """Levels that are in alphabetical order, with ranges put in the order of their numbers. Another order is kept."""

    def place(level: Label) -> tuple[str, float, int]:
        if (found := _RANGE.match(str(level))) is None:
            return str(level), 0, 0
        return found["words"], float(found["number"].replace(",", "")), bool(found["above"]) - bool(found["below"])

    return sorted(levels, key=place) if list(levels) == sorted(levels, key=str) else list(levels)


@dataclass(frozen=True)
class Labels:
    """Names for display. Whatever has none keeps its own. `causes` is None until the keys are checked against a fit."""

    names: Mapping[str, str] = field(default_factory=dict)
    levels: Mapping[tuple[str, str], str] = field(default_factory=dict)
    causes: Mapping[str, str] | None = None

    @classmethod
    def of(cls, labels: "LabelsLike") -> "Labels":
        """From `{"hormon": "Therapy", ("hormon", 1): "Given", "size=<=20": "Small", "meno": {0: "No", 1: "Yes"}}`."""
        if labels is None or isinstance(labels, Labels):
            return labels or cls()
        if not isinstance(labels, Mapping):
            raise InputError("labels must be a dict such as {'age': 'Age in years', 'treated=1': 'Treated'}.")
        names: dict[str, str] = {}
        levels: dict[tuple[str, str], str] = {}
        for key, text in labels.items():
            if isinstance(text, Mapping):
                levels |= {(spelling(key), spelling(level)): _text(key, name) for level, name in text.items()}
            elif isinstance(key, tuple) and len(key) == 2:
                levels[spelling(key[0]), spelling(key[1])] = _text(key, text)
            else:
                names[spelling(key)] = _text(key, text)
        return cls(names, levels)

    def column(self, name: object) -> str:
        return self.names.get(spelling(name), str(name))

    def level(self, column: object, level: object) -> str:
        return self._renamed(column, level) or str(level)

    def arm(self, column: object, level: object) -> str:
        """The level's label alone if it has one, and otherwise "hormon = 1"."""
        return self._renamed(column, level) or f"{self.column(column)} = {level}"

    def arm_name(self, arms: Arms, place: int) -> str:
        """An arm as a reader is told of it. A strategy's name needs no column."""
        return (self.level if arms.are_named else self.arm)(arms.column, arms.labels[place])

    def cause(self, cause: object) -> str:
        return (self.names if self.causes is None else self.causes).get(spelling(cause), str(cause))

    def cause_name(self, cause: object) -> str:
        """A cause as it reads in a sentence or a legend, where a bare number would not."""
        name = self.cause(cause)
        return name if isinstance(cause, str) or name != str(cause) else f"cause {cause}"

    def event(self, cause: object, causes: int) -> str:
        """One of so many causes, to follow "risk of". A bare code, or a label such as "yes", would not read."""
        name = self.cause(cause)
        if name != str(cause) or (isinstance(cause, str) and cause.lower() not in ("", "yes", "true")):
            return name
        return f"cause {cause}" if causes > 1 else "the event"

    def _renamed(self, column: object, level: object) -> str | None:
        column, level = spelling(column), spelling(level)
        if self.causes is not None:
            return self.levels.get((column, level))
        spellings = (f"{column}={level}", f"{column} = {level}", level)
        named = (self.names[key] for key in spellings if key in self.names)
        return self.levels.get((column, level)) or next(named, None)


LabelsLike = Labels | Mapping | None

_IN_USE: ContextVar[Labels | None] = ContextVar("labels", default=None)


def in_use() -> Labels:
    """The labels of the report or plot that is being made."""
    return _IN_USE.get() or Labels(causes={})


@contextmanager
def using(labels: Labels) -> Iterator[None]:
    """Word the enclosed work with these labels, `Arms.describe` included."""
    own, arms = _IN_USE.set(labels), ARM_NAMES.set(labels.arm_name)
    try:
        yield
    finally:
        _IN_USE.reset(own)
        ARM_NAMES.reset(arms)


def _text(key: object, text: object) -> str:
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"The label of {key!r} must be text that is not empty, or a dict of levels; got {text!r}.")
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
