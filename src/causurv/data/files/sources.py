"""Get a file's bytes, unpacked, and tell its format from them."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pyarrow as pa

from causurv.data import limits
from causurv.errors import InputError, listing

_PACKED: dict[bytes, Any] = {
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


def load(path: str) -> tuple[bytes, str]:
    """The unpacked content of a file or of standard input, and the name that goes with it."""
    try:
        content = sys.stdin.buffer.read() if path == "-" else Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot open {path!r}: {error.strerror}. Check the name and the folder.") from None
    try:
        for signature, unpack in _PACKED.items():
            if content.startswith(signature):
                return _bounded(unpack(io.BytesIO(content))), str(Path(path).with_suffix(""))
        if content.startswith(b"PK\x03\x04"):
            return _unzip(content, path)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot unpack {path!r} ({error}). The file is damaged; get a new copy.") from None
    return content, path


def kind(content: bytes, name: str) -> str:
    """The format: text, workbook, arrow, or the name of a statistical package's file type."""
    for signature, found in _SIGNATURES.items():
        if content.startswith(signature):
            return found
    if content[:4] in (b"RDX2", b"RDX3", b"X\n\0\0"):
        raise InputError("R's own formats cannot be read. Save the table with write.csv or as Parquet.")
    return {".dta": "dta", ".por": "por"}.get(Path(name).suffix.lower(), "text")


def _unzip(content: bytes, path: str) -> tuple[bytes, str]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            return content, path
        if len(names) != 1:
            raise InputError(f"{path!r} holds the files {listing(names)}. Unpack it and give one of them.")
        return _bounded(archive.open(names[0])), names[0]


def _bounded(stream: Any) -> bytes:
    content = io.BytesIO()
    with stream:
        while chunk := stream.read(2**24):
            content.write(chunk)
            if content.tell() > limits.FILE_BYTES:
                raise InputError(
                    f"The file unpacks to more than {limits.FILE_BYTES // 2**30} GiB. Keep only the columns "
                    "you need, or save it as Parquet."
                )
    return content.getvalue()
