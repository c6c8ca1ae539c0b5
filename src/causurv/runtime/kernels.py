"""Compile hot loops with numba, once per installation."""

import sys
from collections.abc import Callable
from contextlib import suppress

import numba
import numpy as np
from numba.core import event
from numba.core.dispatcher import Dispatcher
from numpy.typing import ArrayLike

from causurv.runtime.kernel_cache import ContentCache

_FAST_MATH = ("reassoc", "contract", "nsz")
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: Callable[..., object]) -> Dispatcher:
    """Compile `function` on first use, releasing the GIL and caching the machine code if possible."""
    return _compiled(function, "never")


def inlined(function: Callable[..., object]) -> Dispatcher:
    """Compile `function` into the kernels that call it, so that their loops can vectorise."""
    return _compiled(function, "always")


def _compiled(function: Callable[..., object], inline: str) -> Dispatcher:
    compiled = numba.njit(inline=inline, fastmath=set(_FAST_MATH), **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # No folder can be written, or there is no source file.
        compiled._cache = ContentCache(function, repr((_FAST_MATH, _OPTIONS)))
    return compiled


def floats(values: ArrayLike) -> np.ndarray:
    """Give an array the one layout that kernels are compiled for."""
    return np.require(values, np.float64, ["C", "W", "E"])


def integers(values: ArrayLike) -> np.ndarray:
    """Like `floats`, for indices."""
    return np.require(values, np.int64, ["C", "W", "E"])


class _CompileNotice(event.Listener):
    """Explain the wait, the first time a kernel is compiled rather than loaded."""

    said = False

    def on_start(self, occasion: event.Event) -> None:
        module = occasion.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("causurv."):
            self.said = True
            print("causurv: compiling numerical code; only the first run waits for this.", file=sys.stderr)

    def on_end(self, occasion: event.Event) -> None:
        """Stay silent: the result follows."""


event.register("numba:compile", _CompileNotice())
