"""Shortcuts for a process that only runs one command. A program that imports causurv is left as it is."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_is_command = False


def is_command() -> bool:
    """Whether this process belongs to the command line, so that no code of a user's can meet our objects."""
    return _is_command


def claim_for_command() -> None:
    """Take the shortcuts if Python was started with the command's arguments, unlike a notebook that sets `sys.argv`."""
    global _is_command
    arguments = sys.argv[1:]
    if not arguments or sys.orig_argv[-len(arguments) :] != arguments or sys.flags.inspect:
        return
    _is_command = True
    # Every call holds BLAS to one thread, and the others would spin for a while as they start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)  # Python's exit would search all of memory for garbage, several times.


@contextmanager
def importing() -> Iterator[None]:
    """Keep a command's garbage collector away from what the enclosed imports make, which lasts as long as it does."""
    if not (_is_command and gc.isenabled()):
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
