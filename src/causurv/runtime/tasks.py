"""Folds, resamples and replications as joblib tasks: on threads, processes or a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, TypeVar

import joblib
from joblib.parallel import MultiprocessingBackend, get_active_backend

from causurv.errors import InputError
from causurv.remarks import Remark, collect, warn_again
from causurv.runtime import threads
from causurv.runtime.progress import silenced, track

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")
R = TypeVar("R")

_CONNECT_SECONDS, _WORKER_SECONDS = 5, 30
_inside_task: ContextVar[bool] = ContextVar("inside_task", default=False)


@dataclass(frozen=True)
class _Work(Generic[T, R]):
    """A function together with the data it is bound to. Dask does not look inside it."""

    function: Callable[[T], R]


def _run(work: _Work[T, R], item: T) -> tuple[R, list[Remark]]:
    token = _inside_task.set(True)
    try:
        with threads.budget(1), silenced(), collect() as messages:
            return work.function(item), messages
    finally:
        _inside_task.reset(token)


def run_tasks(
    function: Callable[[T], R], items: Sequence[T], label: str, *, prefer: str | None = "threads"
) -> Iterator[R]:
    """Yield `function(item)` in order, through joblib's active backend, passing warnings on.

    `function` carries the data, which goes to each Dask worker once; items should be small. Each task
    has one thread. `prefer=None` marks tasks too small to gain from local threads.
    """
    if len(items) <= 1 or _inside_task.get():
        yield from map(function, items)
        return
    backend, _ = get_active_backend(prefer=prefer or "threads")
    client = getattr(backend, "client", None)
    n_jobs = 1 if prefer is None and getattr(backend, "uses_threads", False) else threads.available()
    # multiprocessing can neither send a closure nor hand back results as they come. loky's processes do both.
    instead = "loky" if isinstance(backend, MultiprocessingBackend) else None
    streams = instead is not None or backend.supports_return_generator
    parallel = joblib.Parallel(
        n_jobs if client is None else -1,
        backend=instead,
        prefer=prefer or "threads",
        return_as="generator" if streams else "list",
    )

    def outcomes() -> Iterator[tuple[R, list[Remark]]]:
        work = _Work(function)
        sending = nullcontext(work) if client is None else _on_every_worker(client, work)
        with sending as sent:
            yield from parallel(joblib.delayed(_run)(sent, item) for item in items)

    for result, messages in track(outcomes(), label, len(items)):
        for message in messages:
            warn_again(message)
        yield result


@contextmanager
def _on_every_worker(client: "Client", work: _Work[T, R]) -> Iterator["Future"]:
    """Send `work` to each Dask worker, and keep the copies, so that losing a worker loses no data."""
    client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    dropping_copies = client.amm.running()
    client.amm.stop()
    try:
        yield client.scatter([work], broadcast=True, hash=False)[0]
    finally:
        if dropping_copies:
            client.amm.start()


@contextmanager
def on_cluster(address: str | None) -> Iterator[None]:
    """Send the enclosed tasks to the Dask scheduler at `address`; None keeps them here."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install 'dask[distributed]' (the extra 'dask')."
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Check the address, start one with "
            "'dask scheduler', or leave out --scheduler to work on this machine."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {address!r} has no workers. Start some with 'dask worker {address}'."
            ) from None
        with joblib.parallel_config(backend="dask"):
            yield
