"""Numbered lanes, each leading to one worker, here or on a cluster."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

from stackgrid.market.transports.cluster import Cluster
from stackgrid.market.transports.local import LocalWorker
from stackgrid.market.transports.parcels import wrap

ADVICE = "Look for a lack of memory, or a plug-in that ends its process."


class Worker(Protocol):
    def call(self, parcel: bytes) -> bytes:
        """Raises ConnectionError once the worker is lost."""

    def close(self) -> None: ...


class Pool:
    """A lane makes its calls in order. When its worker is lost, that call fails and the next one gets a new worker."""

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
        """The future's result is a parcel to `unwrap`."""
        if lane not in self._lanes:
            self._lanes[lane] = ThreadPoolExecutor(1, "stackgrid-lane")
        return self._lanes[lane].submit(self._call, lane, wrap((function, arguments)))

    def close(self) -> None:
        self._closed.set()
        for thread in self._lanes.values():
            thread.shutdown(wait=False, cancel_futures=True)
        for worker in list(self._workers.values()):
            worker.close()
        if self._cluster:
            self._cluster.close()

    def _call(self, lane: int, parcel: bytes) -> bytes:
        if lane not in self._workers:
            self._workers[lane] = self._cluster.hire() if self._cluster else LocalWorker()
        if self._closed.is_set():  # while the worker started
            self._workers[lane].close()
        try:
            return self._workers[lane].call(parcel)
        except ConnectionError:
            del self._workers[lane]
            raise
