"""Write files whole or not at all, never over an input, and in the format that their names say."""

import os
import shutil
import sys
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path

from causurv.errors import InputError

PathLike = str | os.PathLike[str]

_ALIASES = {"htm": "html", "tab": "tsv"}
_FORMATS = {
    *("csv", "tsv", "json", "jsonl", "ndjson", "xml", "yaml", "yml", "toml"),
    *("xlsx", "xls", "xlsm", "xlsb", "ods", "parquet", "pq", "feather", "arrow", "ipc", "orc", "sqlite", "db"),
    *("dta", "sav", "zsav", "por", "xpt", "sas7bdat", "rds", "rda", "rdata", "mat", "h5", "hdf5"),
    *("npz", "npy", "pkl", "pickle", "joblib", "gz", "bz2", "xz", "zst", "zip", "tar", "7z"),
    *("html", "pdf", "doc", "docx", "odt", "rtf", "tex", "md", "ppt", "pptx", "ipynb"),
    *("png", "svg", "jpg", "jpeg", "gif", "tif", "tiff", "webp", "eps", "ps"),
}
_MOST_LINKS = 40


def named_format(path: PathLike, formats: Sequence[str]) -> str | None:
    """Which of `formats` the name says, or None if it says no format. A name that says another is refused."""
    suffix = Path(path).suffix[1:].lower()
    said = _ALIASES.get(suffix, suffix)
    if said in formats:
        return said
    if said in _FORMATS:
        endings = " or ".join(f".{one}" for one in formats)
        raise InputError(f"Will not write {str(path)!r}: this output is not .{suffix}. End the name in {endings}.")
    return None


def same_file(first: PathLike, second: PathLike) -> bool:
    """Whether two names lead to one file, through links or not."""
    try:
        one, other = Path(first).expanduser(), Path(second).expanduser()
        return one.samefile(other) if one.exists() and other.exists() else one.resolve() == other.resolve()
    except (OSError, RuntimeError):  # A name that cannot be followed leads to no file.
        return False


def check_destination(path: PathLike, protected: Iterable[PathLike] = ()) -> Path:
    """Return the file that `path` names, if it can be written without harm."""
    try:
        target = Path(path).expanduser()
        if target.is_char_device() or target.is_fifo() or target.is_socket():  # These hold nothing to lose.
            return target
        obstacle = _obstacle(target) if _descriptor(target) is None else None
    except (OSError, RuntimeError) as error:
        raise _cannot_write(path, error) from None
    if any(same_file(target, other) for other in protected):
        raise InputError(f"Will not write {str(path)!r}: this run already uses that file. Choose another name.")
    if obstacle is not None:
        raise InputError(f"Cannot write {str(path)!r}: {obstacle}")
    return target


def write_atomically(path: PathLike, content: str | bytes, protected: Iterable[PathLike] = ()) -> Path:
    """Write `content` beside `path`, then move it into place. A device, pipe or open stream is written to."""
    target = check_destination(path, protected)
    payload = encoded(content)
    try:
        if (descriptor := _descriptor(target)) is not None:
            _write_to_stream(descriptor, payload)
        elif target.exists() and not target.is_file():
            target.write_bytes(payload)
        else:
            _replace(target.resolve(), payload)
    except BrokenPipeError:
        pass  # The reader has all that it wants.
    except OSError as error:
        raise _cannot_write(path, error) from None
    return target


def encoded(content: str | bytes) -> bytes:
    """Text as UTF-8, with an escape for any byte of a file name that was not text."""
    return content.encode(errors="backslashreplace") if isinstance(content, str) else content


def _obstacle(target: Path) -> str | None:
    real = target.resolve()
    if real.is_dir():
        return "it is a folder. Give a file name."
    if not real.parent.is_dir():
        return "its folder does not exist. Create the folder first."
    if real.exists() and not os.access(real, os.W_OK):
        return "it is read-only. Choose another name."
    if not os.access(real.parent, os.W_OK):
        return "its folder is read-only. Choose another place."
    return None


def _descriptor(target: Path) -> int | None:
    """The open stream of this process that a name such as /dev/stdout or /dev/fd/3 stands for."""
    for _ in range(_MOST_LINKS):
        if target.name.isdecimal() and target.parent.resolve() == Path("/dev/fd").resolve():
            return int(target.name)
        if not target.is_symlink():
            break
        target = target.parent / target.readlink()
    return None


def _write_to_stream(descriptor: int, payload: bytes) -> None:
    """Go on from where the stream stands. Opening it again by name would empty a file behind it."""
    for earlier in filter(None, (sys.stdout, sys.stderr)):
        earlier.flush()
    with os.fdopen(descriptor, "wb", closefd=False) as stream:
        stream.write(payload)


def _replace(real: Path, payload: bytes) -> None:
    draft = real.with_name(f".{uuid.uuid4().hex}.part")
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


def _cannot_write(path: PathLike, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or str(error).rstrip(".")
    return InputError(f"Cannot write {str(path)!r}: {cause}. Choose another place.")
