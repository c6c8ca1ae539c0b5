"""Warnings, notes and errors that say which pair of arms they concern."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from causurv.data.columns.coding import Arms
from causurv.errors import InputError, collect, note, noting, warn


class Remarks:
    """What has been said of each pair. With two arms nothing is held back or reworded.

    Each pair starts with the `general` warnings, those about the data, because a later step may withdraw one.
    """

    def __init__(self, arms: Arms, general: Sequence[str]) -> None:
        self._arms, self._general = arms, general
        self._warnings = [list(general) for _ in arms.labels[1:]]
        self._notes: list[list[str]] = [[] for _ in arms.labels[1:]]
        if arms.count == 2:
            for message in general:
                warn(message)

    @contextmanager
    def about(self, pair: int, *, keep: bool = True) -> Iterator[None]:
        """Put what the enclosed work says to the account of one pair."""
        if self._arms.count == 2:
            yield
            return
        try:
            with collect() as warnings, noting() as notes:
                warnings.extend(self._warnings[pair])
                notes.extend(self._notes[pair])
                yield
        except InputError as error:
            raise InputError(self._of(pair, str(error))) from None
        if keep:
            self._warnings[pair], self._notes[pair] = warnings, notes

    def release(self) -> None:
        """Say what was held back; once, if it holds for every pair."""
        if self._arms.count == 2:
            return
        for say, by_pair in ((warn, self._warnings), (note, self._notes)):
            for pair, messages in enumerate(by_pair):
                for message in messages:
                    if not all(message in others for others in by_pair):
                        say(self._of(pair, message))
                    elif message in self._general:
                        say(message)
                    else:
                        say(f"For each arm against {self._arms.describe(0)}: {message}")

    def _of(self, pair: int, message: str) -> str:
        return f"For {self._arms.describe(pair + 1)} against {self._arms.describe(0)}: {message}"
