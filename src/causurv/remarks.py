"""Warnings and notes: strings with a stable code, and how they travel out of nested work into a result.

Code that acts on a remark reads its `code` and `fields`, never its words, so that any message can be reworded.
"""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from typing import Any, Self, get_args

from causurv.counts import Count, Derived, Describing, Sensitive, Text, Words, joined
from causurv.errors import InputError, listing
from causurv.remark_codes import Code, NoteCode, WarningCode


class Remark(str):
    """A warning or a note. It is a string, whose words may change from one release to the next.

    A remark that is pickled apart from its result names this class, so the class must not move.

    Attributes
    ----------
    code : str
        What kind of remark it is, such as "few_events". A code keeps its meaning in every release.
    fields : dict
        What the remark is about, such as its `column`, `arm` or `models`, and its main figures.
    """

    code: Code
    fields: dict[str, Any]
    # The same words with their counts typed. None if it was stored without types, so that any figure may be a count.
    _words: Words | None

    def __new__(cls, text: Words, code: Code = "uncoded", fields: Mapping[str, object] | None = None) -> Self:
        remark = super().__new__(cls, str(text))
        remark._words = _flat(text)
        remark.code, remark.fields = code, {name: _plain(value) for name, value in (fields or {}).items()}
        return remark

    def _reworded(self, text: Words, **fields: object) -> "Remark":
        """The same remark in other words, with any further fields. To quote its words, use `_framed`."""
        remark = Remark(text, self.code, self.fields | fields)
        if self._words is None:
            remark._words = None
        return remark

    def _framed(self, prefix: Words = "", suffix: Words = "", /, **fields: object) -> "Remark":
        """The same remark between a prefix and a suffix, with any further fields."""
        return self._reworded(joined([prefix, self, suffix]), **fields)

    def _without(self, prefix: str) -> "Remark":
        """The same remark less a plain prefix, if it has that."""
        first, *rest = joined([self._words or str(self)]).parts
        return self._reworded(joined([first.removeprefix(prefix), *rest])) if isinstance(first, str) else self

    def __getstate__(self) -> dict[str, object]:
        return {
            "code": self.code,
            "fields": self.fields,
            "words": None if self._words is None else _stored(self._words),
        }

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        self.code, self.fields = state["code"], state["fields"]
        self._words = None if state.get("words") is None else _opened(state["words"])


class FitWarning(UserWarning):
    """A result was produced, but there is a reason not to trust it as it stands."""

    @property
    def code(self) -> str:
        """What kind of warning it is, such as "few_events"."""
        return self._remark.code

    @property
    def fields(self) -> dict[str, Any]:
        """What the warning is about, and its main figures."""
        return self._remark.fields

    @staticmethod
    def of(code: str) -> type["FitWarning"]:
        """The category of the warnings with one code, for `warnings.filterwarnings` and the like."""
        if code in get_args(NoteCode):
            raise InputError(f"{code!r} is the code of a note. Notes are kept in a result, and are never raised.")
        if code not in (known := get_args(WarningCode)):
            near = get_close_matches(str(code), known)
            hint = f"Did you mean {listing(near)}?" if near else "The manual's page on warnings lists them."
            raise InputError(f"{code!r} is not the code of a warning. {hint}")
        return _categories.setdefault(code, type("FitWarning", (FitWarning,), {"__module__": __name__}))

    @property
    def _remark(self) -> Remark:
        return self.args[0] if self.args and isinstance(self.args[0], Remark) else Remark(str(self))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return FitWarning, self.args


# A code has a category of its own only once a user has asked for it. Until then its category is exactly FitWarning.
_categories: dict[str, type[FitWarning]] = {}

# `warnings.catch_warnings` is process-wide, so fits on threads report through context variables.
_warnings: ContextVar[list[Remark] | None] = ContextVar("warnings", default=None)
_notes: ContextVar[list[Remark] | None] = ContextVar("notes", default=None)


def warn(code: WarningCode, text: Words, /, **fields: object) -> None:
    """Give a reason not to trust the result. The text names the cause and a remedy."""
    warn_again(Remark(text, code, fields))


def note(code: NoteCode, text: Words, /, **fields: object) -> None:
    """State a fact about the fit that is no cause for alarm."""
    note_again(Remark(text, code, fields))


def warn_again(remark: Remark) -> None:
    """Hand a warning to the enclosing `collect`, or raise it as a `FitWarning` if there is none."""
    gathered = _warnings.get()
    if gathered is None:
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_globals.get("__name__", "").startswith(("causurv.", "contextlib")):
            frame, level = frame.f_back, level + 1
        warnings.warn(_categories.get(remark.code, FitWarning)(remark), stacklevel=level)
    elif remark not in gathered:
        gathered.append(remark)


def note_again(remark: Remark) -> None:
    """Hand a note to the enclosing `noting`, if there is one."""
    gathered = _notes.get()
    if gathered is not None and remark not in gathered:
        gathered.append(remark)


def retract(is_superseded: Callable[[Remark], bool]) -> bool:
    """Withdraw gathered warnings whose true cause has since been found. Returns whether there were any."""
    gathered = _warnings.get() or []
    before = len(gathered)
    gathered[:] = [remark for remark in gathered if not is_superseded(remark)]
    return len(gathered) < before


def collect() -> AbstractContextManager[list[Remark]]:
    """Gather the distinct warnings of the enclosed work instead of raising them."""
    return _gathering(_warnings)


def noting() -> AbstractContextManager[list[Remark]]:
    """Gather the distinct notes of the enclosed work."""
    return _gathering(_notes)


@contextmanager
def about(subject: str, **fields: object) -> Iterator[None]:
    """Put `subject` before the enclosed warnings and errors, and give the warnings these fields."""
    try:
        with collect() as remarks:
            yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None
    for remark in remarks:
        warn_again(remark._framed(f"{subject}: ", **fields))


def about_model(name: str) -> AbstractContextManager[None]:
    """Say which model, such as "The treatment model", the enclosed warnings and errors concern."""
    return about(name, models=[name])


@contextmanager
def _gathering(place: ContextVar[list[Remark] | None]) -> Iterator[list[Remark]]:
    remarks: list[Remark] = []
    token = place.set(remarks)
    try:
        yield remarks
    finally:
        place.reset(token)


def _flat(text: Words) -> Words | None:
    """The text with its neighbouring strings joined, and any remark in it replaced by that remark's pieces."""
    parts: list[Words] = []
    for given in joined([text]).parts:
        words = given._words if isinstance(given, Remark) else given
        if words is None:
            return None
        for part in joined([words]).parts:
            if isinstance(part, str) and parts and isinstance(parts[-1], str):
                parts[-1] += part
            elif part != "":
                parts.append(part)
    return Text(tuple(parts)) if len(parts) > 1 else parts[0] if parts else ""


def _stored(words: Words) -> object:
    """Words as built-in values: a list for a text, and for a piece a tuple that starts with its kind.

    Users' files hold this form. A `Derived` is stored without its `anew`, which is code.
    """
    match words:
        case str():
            return str(words)
        case Text():
            return [_stored(part) for part in words.parts]
        case Count():
            return "count", _plain(words.value), words.noun, _plain(words.of), words.key
        case Derived():
            return "derived", _stored(words.text), tuple(map(_stored, words.counts)), _stored(words.otherwise)
        case Describing():
            return "describing", _stored(words.text), _stored(words.group), _stored(words.otherwise)
        case Sensitive():
            return "sensitive", _stored(words.text), _stored(words.otherwise)
    raise TypeError(f"{words!r} has no stored form.")


def _opened(stored: Any) -> Any:
    """The words that `_stored` was given."""
    match stored:
        case str():
            return stored
        case list():
            return Text(tuple(map(_opened, stored)))
        case "count", *values:
            return Count(*values)
        case "derived", text, counts, otherwise:
            return Derived(_opened(text), tuple(map(_opened, counts)), _opened(otherwise))
        case "describing", *values:
            return Describing(*map(_opened, values))
        case "sensitive", *values:
            return Sensitive(*map(_opened, values))
    raise InputError("This remark was saved by a newer causurv. Upgrade to open it.")


def _plain(value: object) -> object:
    """A field as built-in values: NumPy's scalars as Python's, and any collection as a tuple."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value
