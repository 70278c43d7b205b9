"""A pool of workers, here or on a Dask cluster, and independent jobs spread over it. It knows no electricity."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

from stackgrid.errors import warn
from stackgrid.parallel.workers import Cluster, LocalWorker, WorkersLost, unwrap, wrap

ADVICE = "Look for a lack of memory, or a plug-in that ends its process."

Item = TypeVar("Item")
Value = TypeVar("Value")


class Worker(Protocol):
    def call(self, payload: bytes) -> bytes:
        """Raises ConnectionError once the worker is lost."""

    def close(self) -> None: ...


class Pool:
    """Workers in numbered lanes, each of which makes its calls in order.

    When a lane's worker is lost, that call fails and the next one gets a new worker.
    """

    def __init__(self, workers: int, scheduler: str | None) -> None:
        self._cluster = None if scheduler is None else Cluster(scheduler)
        self._count = min(workers, 2 * (os.cpu_count() or 1))  # more would only take memory
        self._lanes: dict[int, ThreadPoolExecutor] = {}
        self._workers: dict[int, Worker] = {}
        self._closed = threading.Event()

    @property
    def size(self) -> int:
        """The number of lanes that can work at once. A cluster's may change."""
        return self._cluster.size() if self._cluster else self._count

    def submit(self, lane: int, function: Callable[..., Any], *arguments: Any) -> Future[bytes]:
        """The future's result is a payload to `unwrap`."""
        if lane not in self._lanes:
            self._lanes[lane] = ThreadPoolExecutor(1, "stackgrid-lane")
        return self._lanes[lane].submit(self._call, lane, wrap((function, arguments)))

    @contextmanager
    def shared(self) -> Iterator[None]:
        """Have `open_pool` give this pool meanwhile, so that its workers start once for many games."""
        token = _SHARED.set(self)
        try:
            yield
        finally:
            _SHARED.reset(token)

    @property
    def is_shared(self) -> bool:
        return _SHARED.get() is self

    def close(self) -> None:
        self._closed.set()
        for thread in self._lanes.values():
            thread.shutdown(wait=False, cancel_futures=True)
        for worker in list(self._workers.values()):
            worker.close()
        if self._cluster:
            self._cluster.close()

    def _call(self, lane: int, payload: bytes) -> bytes:
        if lane not in self._workers:
            self._workers[lane] = self._cluster.assign() if self._cluster else LocalWorker()
        if self._closed.is_set():  # while the worker started
            self._workers[lane].close()
        try:
            return self._workers[lane].call(payload)
        except ConnectionError:
            del self._workers[lane]
            raise


_SHARED: ContextVar[Pool | None] = ContextVar("pool", default=None)


def open_pool(workers: int, scheduler: str | None) -> AbstractContextManager[Pool]:
    """The pool that is being shared, or else a new one that closes after use."""
    return nullcontext(pool) if (pool := _SHARED.get()) else closing(Pool(workers, scheduler))


def map_jobs(
    function: Callable[[Item], Value],
    items: Iterable[Item],
    workers: int = 1,
    scheduler: str | None = None,
    name: Callable[[Item], str] = str,
) -> Iterator[tuple[int, Value]]:
    """Each item's position and result, as they finish. With one worker and no scheduler, they run here and in order.

    A job whose worker is lost runs once more. If that worker is lost too, no further job starts, and those that are
    running finish. `WorkersLost` then gives the job's `name`.
    """
    if workers == 1 and scheduler is None:
        yield from enumerate(map(function, items))
        return
    waiting, retried = deque(enumerate(items)), set()
    running: dict[Future[bytes], tuple[int, int, Item]] = {}
    failure: WorkersLost | None = None
    with open_pool(workers, scheduler) as pool:
        while running or (waiting and not failure):
            busy = {lane for lane, _, _ in running.values()}
            for lane in range(pool.size):
                if waiting and not failure and lane not in busy:
                    index, item = waiting.popleft()
                    running[pool.submit(lane, function, item)] = lane, index, item
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                _, index, item = running.pop(future)
                if isinstance(lost := future.exception(), WorkersLost):
                    failure = lost
                elif not isinstance(lost, ConnectionError):
                    yield index, unwrap(future.result())
                elif index in retried:
                    failure = WorkersLost(f"Two workers were lost on {name(item)}: {lost}. {ADVICE}")
                else:
                    warn(f"A worker was lost on {name(item)}: {lost}. Another takes its place.")
                    retried.add(index)
                    waiting.appendleft((index, item))
    if failure:
        raise failure
