"""A study's finished replications on disk, and the fingerprint that tells whether its design is still the same."""

import hashlib
import inspect
import json
import os
from collections.abc import Mapping
from functools import partial
from types import FunctionType
from typing import TypedDict

import numpy as np

from causurv.errors import InputError, listing
from causurv.remarks import warn
from causurv.runtime.output import PathLike, check_destination, write_atomically
from causurv.simulation.design import Design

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
                "checkpoint_unchecked",
                f"{str(self.path)!r} was written by an earlier causurv, so the design's code cannot be checked "
                "against it. The study resumes. If you have changed the design since, use another file.",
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


def fingerprint(design: Design, names: list[str]) -> tuple[str, bool]:
    """A digest of a user's own functions: their source, and the plain values that they are bound to.

    Also says whether they bind functions of causurv. Those count by name, so that an upgrade changes no digest.
    """
    library: list[str] = []

    def describe(part: object, depth: int = 0) -> object:
        if isinstance(part, partial):
            return describe([part.func, part.args, part.keywords], depth)
        if inspect.isfunction(part) and depth < 3:
            if name := _library_name(part):
                library.append(name)
                return name
            try:
                source = inspect.getsource(part)
            except OSError:
                source = repr([part.__code__.co_code, describe(part.__code__.co_consts), part.__code__.co_names])
            bound = inspect.getclosurevars(part)
            return source, describe([part.__defaults__, bound.nonlocals, bound.globals], depth + 1)
        if isinstance(part, Mapping):
            return sorted((str(key), describe(value, depth)) for key, value in part.items())
        if isinstance(part, list | tuple):
            return [describe(value, depth) for value in part]
        plain = isinstance(part, str | int | float | np.ndarray | np.generic | None) or hasattr(part, "get_params")
        return repr(part) if plain else type(part).__name__

    parts = [design.generate, [design.analyses[name] for name in names], design.truth]
    digest = hashlib.sha256(repr(describe(parts)).encode()).hexdigest()
    return digest, bool(library)


def _library_name(function: FunctionType) -> str | None:
    """A name for one of causurv's functions that does not depend on where it is kept."""
    if not function.__globals__.get("__name__", "").startswith("causurv.") or function.__name__ == "<lambda>":
        return None
    package, _, module = function.__module__.rpartition(".")
    if package.endswith(".designs"):  # Each paper's module has its own `generate`.
        return f"causurv.{module}.{function.__name__}"
    return f"causurv.{function.__name__}"
