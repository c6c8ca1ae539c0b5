"""Tell the encoding of text from its bytes."""

import codecs
import re

from causurv.errors import InputError
from causurv.remarks import warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949", "mac_roman"]


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """A text file's content as UTF-8."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:4096]
    if encoding is None and b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) < len(head) / 4 or min(even, odd) > len(head) / 20:
            raise InputError("this is not a text file or any known format. Export it as CSV or Parquet.")
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return content if encoding is None and content.isascii() else content.decode(encoding or "utf-8").encode()
    except UnicodeError as error:
        if encoding is not None:
            raise invalid(encoding, error) from None
        lenient = content.decode(errors="replace")
        if len(re.findall("[^\\0-\\x7f]", lenient)) > 2 * lenient.count("\ufffd"):
            line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
            raise InputError(
                f"the file is UTF-8 except for stray bytes, first on line {line}. Correct them, or name the "
                "encoding with encoding= (--encoding)."
            ) from None
    return content.decode(guess(content)).encode()


def guess(content: bytes) -> str:
    """The likeliest code page of text that is not UTF-8, with a warning."""
    page = _code_page(content)
    warn(
        "encoding_guessed",
        f"The file is not UTF-8 and was read as {page}. Numbers are not affected; if letters look wrong, "
        "name the encoding with encoding= (--encoding).",
        encoding=page,
    )
    return page


def _code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    words = b" ".join(list(dict.fromkeys(re.findall(rb"[\w ]{0,30}[\x80-\xff][\w \x80-\xff]*", content[: 2**20]))))
    # Western text has lone accents among plain letters; detectors are unreliable on so little evidence.
    guesses = ["cp1252"] if not re.search(rb"[\x80-\xff]{3}", words) else []
    guesses += [found.encoding for found in from_bytes(words, cp_isolation=_CODE_PAGES)]
    for page in [*guesses, "cp1252"]:
        try:
            content.decode(page)
        except UnicodeError:
            continue
        return page
    raise InputError("the text is not UTF-8 and its encoding is unclear. Name it with encoding= (--encoding).")


def check(encoding: str) -> None:
    """Refuse a name that is no text encoding."""
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, UnicodeError):
        raise InputError(f"encoding={encoding!r} is not known. Give a name such as 'utf-8' or 'cp1252'.") from None


def invalid(encoding: str, error: Exception) -> InputError:
    """The error for text that is not in this encoding."""
    return InputError(f"the text is not valid as {encoding} ({error}). Name the encoding with encoding= (--encoding).")
