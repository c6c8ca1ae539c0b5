"""Get a file's bytes, unpacked, and tell its format from them."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import sys
import zipfile
import zlib
from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path
from typing import IO

import pyarrow as pa

from causurv.data import limits
from causurv.errors import InputError, listing

DAMAGED = "the file cannot be read ({}). It may be damaged or locked with a password; export it again."
_KEPT_UNMEASURED = 2**28
_DECOMPRESSORS: dict[bytes, Callable[..., BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_SIGNATURES = {
    b"PAR1": "arrow",
    b"ARROW1": "arrow",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
# R's serialisation, portable, native or as text, after the line that opens an .RData file.
_R = re.compile(rb"(RD[XBA][23]\r?\n)?(X\n\0{3}[\x02\x03]|B\n[\x02\x03]\0{3}|A\r?\n[23](\r?\n[1-3]\d{5}){2}\r?\n)")


def load(path: str) -> tuple[bytes, str]:
    """The unpacked content of a file or of standard input, and the name that goes with it."""
    try:
        content = sys.stdin.buffer.read() if path == "-" else Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot open {path!r}: {error.strerror}. Check the name and the folder.") from None
    try:
        if unpack := next(
            (unpack for signature, unpack in _DECOMPRESSORS.items() if content.startswith(signature)), None
        ):
            return _read_within_limit(lambda: unpack(io.BytesIO(content))), str(Path(path).with_suffix(""))
        if content.startswith(b"PK\x03\x04"):
            return _unzip(content, path)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot unpack {path!r} ({error}). The file is damaged; get a new copy.") from None
    return content, path


def kind(content: bytes, name: str) -> str:
    """The format: text, workbook, arrow, r, or the name of a statistical package's file type."""
    for signature, found in _SIGNATURES.items():
        if content.startswith(signature):
            return found
    if _R.match(content):
        return "r"
    if content.startswith(b"**COMPRESSED**"):
        raise InputError("only SAS can read a file from PROC CPORT. Export the table with the XPORT engine or as CSV.")
    return {".dta": "dta", ".por": "por"}.get(Path(name).suffix.lower(), "text")


def _unzip(content: bytes, path: str) -> tuple[bytes, str]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            return content, path
        if len(names) != 1:
            raise InputError(f"{path!r} holds the files {listing(names)}. Unpack it and give one of them.")
        return _read_within_limit(lambda: archive.open(names[0])), names[0]


def _read_within_limit(opened: Callable[[], BufferedIOBase | IO[bytes]]) -> bytes:
    """A stream's bytes. A large one is measured before any of it is kept."""
    with opened() as stream:
        chunks, size = [], 0
        while chunk := stream.read(2**24):
            size += len(chunk)
            _check_size(size)
            if size <= _KEPT_UNMEASURED:
                chunks.append(chunk)
    if size <= _KEPT_UNMEASURED:
        return b"".join(chunks)
    chunks.clear()
    content = io.BytesIO()
    with opened() as stream:
        shutil.copyfileobj(stream, content, 2**24)
    return content.getvalue()


def _check_size(size: int) -> None:
    if size > limits.FILE_BYTES:
        raise InputError(
            f"The file unpacks to more than {limits.FILE_BYTES // 2**30} GiB. Keep only the columns "
            "you need, or save it as Parquet."
        )


def choose_table(names: list[str], sheet: str | int | None, offer: str) -> int:
    """The position of the table that `sheet` gives by name or by number from 1."""
    if sheet in names:
        return names.index(str(sheet))
    if str(sheet).isdecimal() and 1 <= int(str(sheet)) <= len(names):
        return int(str(sheet)) - 1
    alike = [place for place, name in enumerate(names) if name.strip().casefold() == str(sheet).strip().casefold()]
    if sheet is None or len(alike) != 1:
        raise InputError(f"{offer} {listing(names, 20)}. Choose one with sheet= (--sheet).")
    return alike[0]
