"""Keep a kernel's machine code for as long as the content that it was compiled from stays the same.

Numba alone looks at the time of the kernel's own file, though callees and constants are compiled in too.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, ModuleType

import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile


class ContentCache(FunctionCache):
    """Stamped with the kernel's file and options, the files of the kernels that it reaches, and their constants."""

    def __init__(self, function: Callable[..., object], options: str) -> None:
        super().__init__(function)
        # Read now: by the first call, the file may no longer be what was imported.
        self.source = Path(inspect.getfile(function)).read_bytes() + options.encode()

    def load_overload(self, signature: object, context: object) -> object:
        """Numba tries this before it compiles and saves. By now, callees further down the file exist."""
        stamp = hashlib.sha256(b"\0".join(self.ingredients(set()))).hexdigest()
        self._cache_file = IndexDataCacheFile(self._cache_path, self._impl.filename_base, stamp)
        return super().load_overload(signature, context)

    def ingredients(self, seen: set["ContentCache"]) -> Iterator[bytes]:
        """All that the machine code depends on."""
        if self not in seen:
            seen.add(self)
            yield self.source
            yield from _used(self._py_func.__globals__, sorted(_names(self._py_func.__code__)), seen, ())


def _names(code: CodeType) -> set[str]:
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)


def _used(
    scope: dict[str, object], names: list[str], seen: set[ContentCache], within: tuple[ModuleType, ...]
) -> Iterator[bytes]:
    for name in names:
        value = scope.get(name)
        if not isinstance(value, ModuleType):
            yield from _described(value, seen)
        elif value is not np and value not in within:
            yield from _used(vars(value), names, seen, (*within, value))


def _described(value: object, seen: set[ContentCache]) -> Iterator[bytes]:
    if isinstance(cache := getattr(value, "_cache", None), ContentCache):
        yield from cache.ingredients(seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, tuple):
        yield repr(getattr(value, "_fields", len(value))).encode()
        for item in value:
            yield from _described(item, seen)
    elif isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype):
        yield repr(value).encode()
    elif isinstance(value, type):
        yield repr((value, getattr(value, "_fields", None), getattr(value, "_field_defaults", None))).encode()
