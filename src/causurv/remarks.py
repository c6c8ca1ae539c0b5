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

    def __new__(cls, text: str, code: Code = "uncoded", fields: Mapping[str, object] | None = None) -> Self:
        remark = super().__new__(cls, text)
        remark.code, remark.fields = code, {name: _plain(value) for name, value in (fields or {}).items()}
        return remark

    def _reworded(self, text: str, **fields: object) -> "Remark":
        """The same remark in other words, with any further fields."""
        return Remark(text, self.code, self.fields | fields)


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


def warn(code: WarningCode, text: str, /, **fields: object) -> None:
    """Give a reason not to trust the result. The text names the cause and a remedy."""
    warn_again(Remark(text, code, fields))


def note(code: NoteCode, text: str, /, **fields: object) -> None:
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
        warn_again(remark._reworded(f"{subject}: {remark}", **fields))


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


def _plain(value: object) -> object:
    """A field as built-in values: NumPy's scalars as Python's, and any collection as a tuple."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value
