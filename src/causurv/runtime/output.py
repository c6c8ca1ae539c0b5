"""Write files whole or not at all, and never over an input."""

import os
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path

from causurv.errors import InputError

PathLike = str | os.PathLike[str]


def same_file(first: PathLike, second: PathLike) -> bool:
    """Whether two names lead to one file, through links or not."""
    one, other = Path(first).expanduser(), Path(second).expanduser()
    return one.samefile(other) if one.exists() and other.exists() else one.resolve() == other.resolve()


def check_destination(path: PathLike, protected: Iterable[PathLike] = ()) -> Path:
    """Return the file that `path` names, if it can be written without harm."""
    target = Path(path).expanduser()
    if any(same_file(target, other) for other in protected):
        raise InputError(f"Will not write {str(path)!r}: this run already uses that file. Choose another name.")
    if target.is_dir():
        raise InputError(f"Cannot write {str(path)!r}: it is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {str(path)!r}: its folder does not exist. Create the folder first.")
    return target


def write_atomically(path: PathLike, content: str | bytes, protected: Iterable[PathLike] = ()) -> Path:
    """Write `content` beside `path`, then move it into place."""
    target = check_destination(path, protected)
    payload = content.encode() if isinstance(content, str) else content
    real = target.resolve()
    draft = real.with_name(f".{uuid.uuid4().hex}.part")
    try:
        if target.exists() and not target.is_file():  # A device or a pipe must not be replaced.
            target.write_bytes(payload)
            return target
        try:
            with draft.open("xb") as file:
                file.write(payload)
                file.flush()
                os.fsync(file.fileno())
            if real.exists():
                shutil.copymode(real, draft)
            draft.replace(real)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror}. Choose another place.") from None
    return target
