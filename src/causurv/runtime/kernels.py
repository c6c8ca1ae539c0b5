"""Compile hot loops with numba, once per installation."""

import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, releasing the GIL and caching the machine code if possible."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the install folder nor the user's cache folder can be written.
        return numba.njit(**options)(function)


def floats(values: Any) -> np.ndarray:
    """Give an array the one layout that kernels are compiled for."""
    return np.require(values, np.float64, ["C", "W", "E"])


def integers(values: Any) -> np.ndarray:
    """Like `floats`, for indices."""
    return np.require(values, np.int64, ["C", "W", "E"])


class _CompileNotice(event.Listener):
    """Explain the wait, the first time a kernel is compiled rather than loaded."""

    said = False

    def on_start(self, occasion: Any) -> None:
        module = occasion.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("causurv."):
            self.said = True
            print("causurv: compiling numerical code; only the first run waits for this.", file=sys.stderr)

    def on_end(self, occasion: Any) -> None:
        """Stay silent: the result follows."""


event.register("numba:compile", _CompileNotice())
