"""The objects in R's .rds and .RData files, as rdata parses them. Functions and other code are never run."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RData, RObject, RObjectInfo, RObjectType, parse_data
from rdata.parser._parser import BYTECODE_SPECIAL_SET
from rdata.parser._xdr import ParserXDR

from causurv.data import limits
from causurv.data.files import encodings
from causurv.errors import InputError

_HEADER = struct.Struct(">ii")  # Of a string: its flags, and its length or -1 for NA.
_FLAGS_AT = 12  # The bit at which a string's encoding flags begin.
_COMPILED = {kind.value for kind in BYTECODE_SPECIAL_SET}
_HAS_ATTRIBUTES = 1 << 9
_PASSED_OVER = (RObjectType.RAW.value, 250, 252)  # Bytes, base R's namespace, and the value of an unset variable.


@dataclass(frozen=True)
class _Strings:
    """A character vector: the distinct strings with their flags, and each cell's position among them."""

    distinct: list[tuple[int, bytes | None]]
    codes: np.ndarray


class _Parser(ParserXDR):
    """rdata's parser, with faster text, and passing over some objects that it lacks and no table needs."""

    def __init__(self, content: bytes, start: int) -> None:
        super().__init__(content, expand_altrep=False, altrep_constructor_dict=DEFAULT_ALTREP_MAP)  # type: ignore[arg-type]
        self.content = content
        self.file.seek(start)

    def parse_R_object(self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None) -> Any:
        """The next object. `info_int` is its type inside a compiled function, where most types are stored as usual."""
        if info_int in _COMPILED:
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
        if (kind := self.content[self.file.tell() + 3]) not in _PASSED_OVER:
            return super().parse_R_object(reference_list)
        flags = self.parse_int()
        if kind == RObjectType.RAW.value:
            self.parse_string(self.parse_int())
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(reference_list)
        return RObject(RObjectInfo(RObjectType.NILVALUE, False, False, False, 0, 0), None, None)

    def _parse_vector_value(self, *references: Any) -> Any:
        """rdata makes two Python objects of each string, which takes minutes for a registry's column of text."""
        content, place = self.content, self.file.tell()
        length = int.from_bytes(content[place : place + 4], signed=True)
        if length <= 0 or content[place + 7] != RObjectType.CHAR.value:
            return super()._parse_vector_value(*references)
        place += 4
        seen: dict[bytes, int] = {}
        codes = []
        for _ in range(length):
            size = _HEADER.unpack_from(content, place)[1]
            end = place + 8 + size if size > 0 else place + 8
            codes.append(seen.setdefault(content[place:end], len(seen)))
            place = end
        self.file.seek(place)
        headers = map(_HEADER.unpack_from, seen)
        distinct = [(flags >> _FLAGS_AT, one[8:] if size >= 0 else None) for one, (flags, size) in zip(seen, headers)]
        return _Strings(distinct, np.array(codes))


@dataclass(frozen=True)
class Value:
    """An R object. Its text is in the `encoding` that the user gave or the file declares, unless marked otherwise."""

    stored: RObject
    encoding: str | None

    @property
    def attributes(self) -> dict[str, "Value"]:
        """The object's attributes by name."""
        is_compact = self.stored.info.type is RObjectType.ALTREP
        return dict(self._pairs(self.stored.value[2] if is_compact else self.stored.attributes))

    def attribute(self, name: str) -> pa.Array | None:
        """The `cells` of an attribute, if the object has it."""
        found = self.attributes.get(name)
        return None if found is None else found.cells()

    def words(self, attribute: str) -> list[str]:
        """An attribute that is text, such as the class; empty if there is none."""
        cells = self.attribute(attribute)
        if cells is None or not pa.types.is_large_string(cells.type):
            return []
        return [word or "" for word in cells.to_pylist()]

    def members(self) -> list[tuple[str, "Value"]]:
        """The names and elements of a list or a workspace; none for any other object."""
        plain = self._unwrapped()
        if plain.info.type is not RObjectType.VEC:
            return list(self._pairs(plain))
        names = self.words("names") or [""] * len(plain.value)
        return [(name, Value(one, self.encoding)) for name, one in zip(names, plain.value)]

    def cells(self) -> pa.Array | None:
        """A vector of truth values, numbers or text, whatever its class; None for any other object."""
        plain = self._unwrapped()
        kind, value = plain.info.type, plain.value
        if kind in (RObjectType.LGL, RObjectType.INT, RObjectType.REAL):
            return pa.array(np.ma.getdata(value), mask=np.ma.getmaskarray(value))
        if kind is RObjectType.STR:
            if isinstance(value, _Strings):
                return self._decoded(value.distinct).take(value.codes)
            return self._decoded([(one.info.gp, one.value) for one in value])
        return self._expanded(self._name(value[0].value[0]), value[1]) if kind is RObjectType.ALTREP else None

    def _unwrapped(self) -> RObject:
        plain = self.stored
        while plain.info.type is RObjectType.ALTREP and self._name(plain.value[0].value[0]).startswith("wrap_"):
            plain = plain.value[1].value[0]
        return plain

    def _expanded(self, form: str, state: RObject) -> pa.Array | None:
        """R stores 1:n by its ends, and as.character(x) as x. rdata's own expansion cuts n:1 short, and fails on NA."""
        if form in ("compact_intseq", "compact_realseq"):
            length, first, step = state.value
            if 8 * length > limits.FILE_BYTES:
                return None
            return pa.array((first + step * np.arange(length)).astype(np.int32 if "int" in form else float))
        if form != "deferred_string" or (numbers := Value(state.value[0], self.encoding).cells()) is None:
            return None
        texts = [None if one is None or one != one else f"{one:.15g}" for one in numbers.to_pylist()]
        return pa.array(texts, pa.large_string())

    def _pairs(self, pair: RObject | None) -> Iterator[tuple[str, "Value"]]:
        while pair is not None and pair.info.type is RObjectType.LIST:
            yield "" if pair.tag is None else self._name(pair.tag), Value(pair.value[0], self.encoding)
            pair = pair.value[1]

    def _name(self, symbol: RObject) -> str:
        text = (symbol.referenced_object or symbol).value
        return str(self._decoded([(text.info.gp, text.value)])[0].as_py())

    def _decoded(self, strings: list[tuple[int, bytes | None]]) -> pa.Array:
        try:
            texts = [_text(flags, cell, self.encoding or "utf-8") for flags, cell in strings]
        except (UnicodeError, LookupError):  # As when read.csv was not told a file's encoding.
            page = encodings.guess(b"\n".join(cell or b"" for _, cell in strings))
            texts = [_text(flags, cell, page) for flags, cell in strings]
        return pa.array(texts, pa.large_string())


def _text(flags: int, cell: bytes | None, native: str) -> str | None:
    if cell is None:
        return None
    if cell.isascii():
        return cell.decode()
    if flags & (CharFlags.UTF8 | CharFlags.LATIN1):
        try:
            return cell.decode("utf-8" if flags & CharFlags.UTF8 else "cp1252")  # R's Latin-1 is Windows' too.
        except UnicodeError:
            pass  # The mark is wrong.
    return cell.decode(native)


def parse(content: bytes, encoding: str | None) -> Value:
    """The object in an unpacked .rds file, or the list of those in an .RData file."""
    is_workspace = content.startswith(b"RD")
    start = content.index(b"\n") + 1 if is_workspace else 0
    try:
        if content.startswith(b"X\n", start):
            parser = _Parser(content, start + 2)
            parsed: RData = parser.parse_all()
            if parser.file.tell() != len(content):
                raise EOFError("The file does not end with its last object.")
        else:
            parsed = parse_data(content[start:], expand_altrep=False, extension=".rds")
    except MemoryError:
        raise
    except Exception as error:  # rdata has no error of its own.
        raise InputError(
            f"the file is damaged, or holds an R object that cannot be read ({error!r}). In R, "
            "save the table alone with saveRDS()."
        ) from None
    return Value(parsed.object, encoding or parsed.extra.encoding)
