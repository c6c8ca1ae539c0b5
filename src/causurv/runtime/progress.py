"""Progress bars on standard error, for work that turns out to be long."""

import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")

_PATIENCE_SECONDS = 1.5
_wanted: ContextVar[bool | None] = ContextVar("progress_wanted", default=False)
_silenced: ContextVar[bool] = ContextVar("progress_silenced", default=False)
_shared: ContextVar["Progress | None"] = ContextVar("progress_display", default=None)


@contextmanager
def showing(progress: bool | None, label: str) -> Iterator[None]:
    """Show progress always, never, or (None) on long work at a terminal or in a notebook.

    Someone who is watching also sees `label` with its running time throughout, above the bars of its steps.
    """
    with ExitStack() as stack:
        stack.callback(_wanted.reset, _wanted.set(progress))
        if _is_shown() and _is_watched() and _shared.get() is None:
            display = stack.enter_context(_display(0 if progress else _PATIENCE_SECONDS))
            display.add_task(label, total=None)
            stack.callback(_shared.reset, _shared.set(display))
        yield


@contextmanager
def silenced() -> Iterator[None]:
    """Show no bars for a step of something that has one, even if the step is a whole analysis."""
    token = _silenced.set(True)
    try:
        yield
    finally:
        _silenced.reset(token)


@contextmanager
def stage(label: str) -> Iterator[None]:
    """Name work that has no steps to count, once it turns out to be long."""
    if not _is_shown():
        yield
        return
    with _line(label, None, _PATIENCE_SECONDS), silenced():
        yield


def track(items: Iterable[T], label: str, total: int | None) -> Generator[T, None, None]:
    """Yield `items` under a bar. Work done to produce an item shows no bar of its own."""
    if not _is_shown() or total == 1:
        yield from items
        return
    source = iter(items)
    with _line(label, total, 0 if _wanted.get() else _PATIENCE_SECONDS) as advance:
        while True:
            with silenced():
                try:
                    item = next(source)
                except StopIteration:
                    return
            advance()
            yield item


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _is_shown() -> bool:
    wanted = _wanted.get()
    return not _silenced.get() and (_is_watched() if wanted is None else wanted)


@contextmanager
def _line(label: str, total: int | None, delay: float) -> Iterator[Callable[[], None]]:
    """A bar on the call's display, or else on its own after `delay`. Gives the function that advances it."""
    with ExitStack() as stack:
        shared = _shared.get()
        display = stack.enter_context(_display(delay)) if shared is None else shared
        task = display.add_task(label, total=total)
        if shared is not None:
            stack.callback(display.remove_task, task)
        yield partial(display.advance, task)


@contextmanager
def _display(delay: float) -> Iterator["Progress"]:
    from rich import progress
    from rich.console import Console

    display = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=_is_watched(),
        redirect_stdout=False,
        refresh_per_second=4,
    )
    timer = threading.Timer(delay, display.start)
    timer.start()
    try:
        yield display
    finally:
        if delay:
            timer.cancel()
        timer.join()
        if display.live.is_started:
            display.stop()
