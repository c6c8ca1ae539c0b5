"""The error that users see, and helpers for writing its messages."""

from collections.abc import Iterable


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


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
