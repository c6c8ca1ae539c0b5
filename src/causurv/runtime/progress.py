"""Progress bars on standard error, for work that turns out to be long."""

import sys
import threading
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

_PATIENCE_SECONDS = 1.5
_wanted: ContextVar[bool | None] = ContextVar("progress_wanted", default=False)


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Show progress always, never, or (None) on long work at a terminal or in a notebook."""
    token = _wanted.set(progress)
    try:
        yield
    finally:
        _wanted.reset(token)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def stage(label: str) -> Iterator[None]:
    """Name work that has no steps to count, with its running time, once it turns out to be long."""
    wanted, watched = _wanted.get(), _is_watched()
    if wanted is False or (wanted is None and not watched):
        yield
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = "{task.description}", TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=watched, redirect_stdout=False)
    bar.add_task(label.replace("[", r"\["), total=None)
    timer = threading.Timer(_PATIENCE_SECONDS, bar.start)
    timer.start()
    try:
        with showing(False):
            yield
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()


def track(items: Iterable[T], label: str, total: int | None) -> Generator[T, None, None]:
    """Yield `items` under a bar. Work done to produce an item shows no bar of its own."""
    wanted, watched = _wanted.get(), _is_watched()
    if wanted is False or (wanted is None and not watched) or total == 1:
        yield from items
        return
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=watched, redirect_stdout=False)
    task = bar.add_task(label.replace("[", r"\["), total=total)
    due = time.monotonic() + (0 if wanted else _PATIENCE_SECONDS)
    source = iter(items)
    try:
        while True:
            if time.monotonic() >= due:
                bar.start()
            with showing(False):
                try:
                    item = next(source)
                except StopIteration:
                    return
            bar.advance(task)
            yield item
    finally:
        if bar.live.is_started:
            bar.stop()
