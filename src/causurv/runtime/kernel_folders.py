"""Where compiled code is kept. Whoever can write there can run code as the user, so our own choices are private."""

import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def cache_setting(sources: Path, chosen: str) -> str | None:
    """The NUMBA_CACHE_DIR under which the kernels in the folder `sources` can be kept, or None if there is none.

    It is the user's `chosen` one if that can be written, and otherwise "" if they can be kept beside their source.
    Numba's own last resort is not used: it checks no owner, and without a home it is in the working folder.
    """
    if chosen and _is_writable(Path(chosen)):
        return chosen
    if _is_writable(sources / "__pycache__"):
        return ""
    for candidate in _candidates():
        with suppress(OSError):
            candidate.parent.mkdir(mode=0o700, exist_ok=True)
            folder = candidate.parent.resolve() / candidate.name
            folder.mkdir(mode=0o700, exist_ok=True)
            if _is_private(folder) and _is_writable(folder):
                return str(folder)
    return None


def _candidates() -> Iterator[Path]:
    """A folder among the user's caches, and then among temporary files."""
    caches = [Path(os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", ""))]
    with suppress(RuntimeError):  # The user has no home.
        caches.append(Path.home() / ".cache")
    folders = [one / "causurv" for one in caches]
    if os.name != "nt":
        folders.append(Path(os.environ.get("TMPDIR") or "/tmp") / f"causurv-{os.geteuid()}")
    return filter(Path.is_absolute, folders)


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _is_private(folder: Path) -> bool:
    """Whether `folder` is the user's alone, and no link, and nobody else could put another in its place."""
    if os.name == "nt":  # Windows keeps a profile to its user, by other means than these bits.
        return True
    user, found = os.geteuid(), folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != user or found.st_mode & 0o077:
        return False
    for parent in folder.parents:
        entry, found = found, parent.lstat()
        # Where others may write, the sticky bit keeps them from moving what is not theirs.
        if found.st_mode & 0o022 and not (found.st_mode & stat.S_ISVTX and entry.st_uid in (user, 0)):
            return False
    return True
