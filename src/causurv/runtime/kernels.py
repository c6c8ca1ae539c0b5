"""Compile hot loops with numba, and keep the machine code for as long as what it was compiled from stays the same.

Numba's cache watches only a kernel's own file, though callees and constants from other files are compiled in too. It
names its files after the kernel, so a digest of those is put in the kernel's name. No private part of numba is used.
"""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from causurv.runtime.kernel_folders import cache_setting

Kernel = Callable[..., Any]

_FAST_MATH = ("reassoc", "contract", "nsz")
# No kernel is called from C, and the wrapper for that is a fifth of a small kernel's time to compile.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_KEPT = "causurv: compiling numerical code; only the first run waits for this."
_NOT_KEPT = (
    "causurv: compiling numerical code. It cannot be kept, so every run will wait for this. To keep it, set the "
    "environment variable NUMBA_CACHE_DIR to a folder that you can write to and others cannot."
)


def kernel(function: Kernel) -> Kernel:
    """Compile `function` on first use, releasing the GIL and caching the machine code if possible."""
    return _compiled(function, "never")


def inlined(function: Kernel) -> Kernel:
    """Compile `function` into the kernels that call it, so that their loops can vectorise."""
    return _compiled(function, "always")


def floats(values: ArrayLike) -> np.ndarray:
    """Give an array the one layout that kernels are compiled for."""
    return _laid_out(values, np.float64)


def integers(values: ArrayLike) -> np.ndarray:
    """Like `floats`, for indices."""
    return _laid_out(values, np.int64)


def _laid_out(values: ArrayLike, dtype: type) -> np.ndarray:
    """As `np.require` does, but in a fifth of its time, which shows in the many small fits of a bootstrap."""
    array: np.ndarray = np.asarray(values, dtype, order="C")
    return array if array.flags.writeable else array.copy()


def _compiled(function: Kernel, inline: str) -> Kernel:
    options = {"inline": inline, "fastmath": set(_FAST_MATH), **_OPTIONS}
    chosen = numba.config.CACHE_DIR
    try:
        function.__qualname__ += f"_{_digest(function)}"
        if (setting := cache_setting(Path(inspect.getfile(function)).parent, chosen)) is not None:
            numba.config.CACHE_DIR = setting  # Numba reads it once, as a kernel is declared.
            return numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # Numba refuses the folder, or there is no source file.
        pass
    finally:
        numba.config.CACHE_DIR = chosen
    return numba.njit(**options)(function)


def _digest(function: Kernel) -> str:
    """Of the options, the kernel's file, and the kernels and constants that the file names."""
    source = Path(inspect.getfile(function)).read_text(encoding="utf-8")
    parts = [repr((_FAST_MATH, _OPTIONS)), source, *_named(function.__globals__, _words(source), ())]
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:12]


@lru_cache(maxsize=1)  # A file's kernels are declared one after another.
def _words(source: str) -> list[str]:
    return sorted(set(re.findall(r"\w+", source)))


def _named(scope: Mapping[str, object], names: list[str], within: tuple[ModuleType, ...]) -> Iterator[str]:
    """Describe what these names stand for. Modules are looked into if they are causurv's or hold kernels."""
    for value in (scope[name] for name in names if name in scope and not name.startswith("__")):
        if not isinstance(value, ModuleType):
            yield from _described(value)
        elif value not in within and (value.__name__.startswith("causurv.") or _has_kernels(value)):
            yield from _named(vars(value), names, (*within, value))


@cache
def _has_kernels(module: ModuleType) -> bool:
    return any(map(is_jitted, list(vars(module).values())))


def _described(value: Any) -> Iterator[str]:
    if is_jitted(value):
        yield value.py_func.__qualname__  # This holds its own digest.
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}{value.tobytes().hex()}"
    elif isinstance(value, tuple):
        yield repr(getattr(value, "_fields", len(value)))
        for item in value:
            yield from _described(item)
    elif isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype):
        yield repr(value)
    elif isinstance(value, type):
        yield repr((value.__name__, getattr(value, "_fields", None), getattr(value, "_field_defaults", None)))


def _explain_the_wait() -> None:
    """Say so the first time that a kernel is compiled rather than loaded."""
    from numba.core import event

    class Notice(event.Listener):
        said = False

        def on_start(self, occasion: Any) -> None:
            with suppress(AttributeError, KeyError):
                compiling = occasion.data["dispatcher"]
                if not self.said and compiling.py_func.__module__.startswith("causurv."):
                    self.said = True
                    print(_NOT_KEPT if compiling.stats.cache_path is None else _KEPT, file=sys.stderr)

        def on_end(self, occasion: Any) -> None:
            """Stay silent: the result follows."""

    event.register("numba:compile", Notice())


with suppress(Exception):  # The notice is a courtesy, for which numba's event API may not break an install.
    _explain_the_wait()
