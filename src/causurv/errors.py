"""The error and the warning that users see, and how they travel out of nested work."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """A result was produced, but there is a reason not to trust it as it stands."""


# `warnings.catch_warnings` is process-wide, so fits on threads report through a context variable.
_collected: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)
_noted: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(message: str) -> None:
    """Hand a remark that is no cause for alarm to the enclosing `noting`, if there is one."""
    notes = _noted.get()
    if notes is not None and message not in notes:
        notes.append(message)


@contextmanager
def noting() -> Iterator[list[str]]:
    """Gather the distinct remarks of the enclosed work."""
    notes: list[str] = []
    token = _noted.set(notes)
    try:
        yield notes
    finally:
        _noted.reset(token)


def warn(message: str) -> None:
    """Hand a warning to the enclosing `collect`, or raise a `FitWarning` if there is none."""
    collected = _collected.get()
    if collected is None:
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_globals.get("__name__", "").startswith(("causurv.", "contextlib")):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, FitWarning, stacklevel=level)
    elif message not in collected:
        collected.append(message)


def retract(is_superseded: Callable[[str], bool]) -> bool:
    """Withdraw gathered warnings whose true cause has since been found. Returns whether there were any."""
    collected = _collected.get() or []
    before = len(collected)
    collected[:] = [message for message in collected if not is_superseded(message)]
    return len(collected) < before


@contextmanager
def collect() -> Iterator[list[str]]:
    """Gather the distinct warnings of the enclosed work instead of raising them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Say which model the enclosed warnings and errors concern."""
    try:
        with collect() as messages:
            yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None
    for message in messages:
        warn(f"{subject}: {message}")


def listing(values: Iterable[object], most: int = 6) -> str:
    """Quote the first few values for a message."""
    items = [value.item() if hasattr(value, "item") else value for value in values]
    shown = ", ".join(text if len(text := repr(item)) <= 60 else f"{text[:57]}..." for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def choose(keyword: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`."""
    allowed = list(choices)
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{keyword}={value!r} is not known. Choose from {listing(allowed, 50)}.")
    return value


def count(number: int, noun: str) -> str:
    """Write '1 row' or '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
