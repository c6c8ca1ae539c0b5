"""One budget of threads per call, shared by everything the call does."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")
Rows = TypeVar("Rows", np.ndarray, range, list[int])

_budget: ContextVar[int | None] = ContextVar("thread_budget", default=None)


class _SerialBlas:
    """Hold BLAS to one thread while any call is running, so sums never depend on `n_jobs`."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.close()


_serial_blas = _SerialBlas()
_cores = cache(joblib.cpu_count)
_libraries = cache(ThreadpoolController)


def available() -> int:
    """The number of threads that the running call may use."""
    return _budget.get() or _cores()


@contextmanager
def budget(n_jobs: int | None) -> Iterator[None]:
    """Allow `n_jobs` threads (negative counts back from all), but never more than the caller has."""
    outer = available()
    if n_jobs is None:
        wanted = outer
    elif n_jobs > 0:
        wanted = n_jobs
    else:
        wanted = max(outer + 1 + n_jobs, 1)
    threads = wanted if _budget.get() is None else min(wanted, outer)
    token = _budget.set(threads)
    try:
        with _serial_blas, _libraries().select(user_api="openmp").limit(limits=threads):
            yield
    finally:
        _budget.reset(token)


def thread_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Apply `function` on the budget's threads, yielding in order and running only a little ahead."""
    work = list(items)
    threads = min(available(), len(work))
    if threads <= 1:
        yield from map(function, work)
        return

    def alone(item: T) -> R:
        _budget.set(1)
        return function(item)

    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[R]] = deque()
        for item in work:
            running.append(pool.submit(copy_context().run, alone, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def blocks(rows: Rows, size: int) -> list[Rows]:
    """Cut a sequence into consecutive blocks of at most `size`."""
    return [rows[part] for part in slices(len(rows), size)]


def slices(count: int, size: int) -> list[slice]:
    """The places of `blocks`."""
    size = max(size, 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
