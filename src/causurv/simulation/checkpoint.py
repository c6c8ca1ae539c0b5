"""A study's finished replications on disk: a line of settings, then one line of JSON for each."""

import json
import os
from collections.abc import Mapping
from typing import TypedDict

from causurv.errors import InputError, listing, warn
from causurv.runtime.output import PathLike, check_destination, write_atomically

FORMAT_VERSION = 2


class Replication(TypedDict):
    """One line of the file: the rows of a study's `estimates` and `failures` for one data set."""

    replication: int
    rows: list[list[str | float | None]]
    failures: list[list[str]]


class Checkpoint:
    """Opens or starts the file. `done` has the replications that it already holds, by number.

    `binds_library` says that the design holds functions of causurv. Version 1 put their source in its digest.
    """

    def __init__(self, path: PathLike, settings: Mapping[str, object], *, binds_library: bool = False) -> None:
        self.path = check_destination(path)
        self.done: dict[int, Replication] = {}
        if self.path.exists() and self.path.stat().st_size:
            self._resume(json.loads(json.dumps(settings)), binds_library)
        else:
            write_atomically(
                self.path, json.dumps({"causurv_study_version": FORMAT_VERSION, "settings": settings}) + "\n"
            )

    def add(self, replication: Replication) -> None:
        """Append one replication, safely on disk before returning."""
        with self.path.open("ab") as file:
            file.write(json.dumps(replication).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())

    def _resume(self, settings: Mapping[str, object], binds_library: bool) -> None:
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
        changed = [name for name in settings if saved.get(name) != settings[name]]
        if changed == ["code"] and version == 1 and binds_library and saved.get("code"):
            warn(
                f"{str(self.path)!r} was written by an earlier causurv, so the design's code cannot be checked "
                "against it. The study resumes. If you have changed the design since, use another file."
            )
        elif changed:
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
