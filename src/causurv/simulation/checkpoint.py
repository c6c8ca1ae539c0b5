"""A study's finished replications on disk: a line of settings, then one line of JSON for each."""

import json
import os
from collections.abc import Mapping
from typing import Any

from causurv.errors import InputError, listing
from causurv.runtime.output import PathLike, check_destination, write_atomically

FORMAT_VERSION = 1


class Checkpoint:
    """Opens or starts the file. `done` has the replications that it already holds, by number."""

    def __init__(self, path: PathLike, settings: Mapping[str, Any]) -> None:
        self.path = check_destination(path)
        self.done: dict[int, Any] = {}
        if self.path.exists() and self.path.stat().st_size:
            self._resume(json.loads(json.dumps(settings)))
        else:
            write_atomically(
                self.path, json.dumps({"causurv_study_version": FORMAT_VERSION, "settings": settings}) + "\n"
            )

    def add(self, replication: Mapping[str, Any]) -> None:
        """Append one replication, safely on disk before returning."""
        with self.path.open("ab") as file:
            file.write(json.dumps(replication).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())

    def _resume(self, settings: Mapping[str, Any]) -> None:
        *lines, torn = self.path.read_bytes().split(b"\n")
        try:
            header = json.loads(lines[0])
            version, saved = header["causurv_study_version"], header["settings"]
            if version <= FORMAT_VERSION:
                self.done = {one["replication"]: one for one in map(json.loads, lines[1:])}
        except (ValueError, LookupError, TypeError):
            raise InputError(
                f"{str(self.path)!r} is not a study's checkpoint, or is damaged. Choose another name."
            ) from None
        if version > FORMAT_VERSION:
            raise InputError(f"{str(self.path)!r} was written by a newer causurv. Upgrade to resume it.")
        if changed := [name for name in settings if saved.get(name) != settings[name]]:
            was = (
                "; ".join(f"{name} was {saved.get(name)!r}" for name in changed if name != "code")
                or "its code has changed"
            )
            raise InputError(
                f"{str(self.path)!r} holds a study with different settings: {listing(changed)} ({was}). Use the "
                "same settings, or another file."
            )
        if torn:  # The run was killed in the middle of a line.
            os.truncate(self.path, self.path.stat().st_size - len(torn))
