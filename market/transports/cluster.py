"""Workers of a Dask cluster."""

import threading
import time
from collections import Counter
from concurrent.futures import CancelledError
from importlib import import_module
from typing import Any

from stackgrid.errors import InputError, StackgridError, require

VERSION = import_module("stackgrid").__version__  # the package's face lies above this layer
CONNECT_SECONDS = 10.0
WORKER_SECONDS = 60.0


class Cluster:
    def __init__(self, address: str) -> None:
        distributed = require("distributed", "dask", "A Dask scheduler")
        self.address, self._hired, self._lock = address, Counter[str](), threading.Lock()
        if not address.strip():  # Dask would start a cluster of its own
            raise InputError("The scheduler's address is empty. Give the one that `dask scheduler` prints.")
        try:
            self.client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address}: {error}. Give the address that `dask scheduler` prints."
            ) from error

    def addresses(self) -> list[str]:
        """The workers that are there now, or none once the scheduler is gone."""
        try:
            return list(self.client.nthreads()) if self.client.status == "running" else []
        except (OSError, RuntimeError, AttributeError, CancelledError):
            return []

    def size(self) -> int:
        return max(len(self.addresses()), 1)

    def hire(self) -> "DaskWorker":
        """The worker that has been given the least."""
        deadline = time.monotonic() + WORKER_SECONDS
        while not (addresses := self.addresses()):
            if self.client.status != "running":
                raise StackgridError(f"The Dask scheduler at {self.address} was lost. Start it, and run again.")
            if time.monotonic() > deadline:
                raise StackgridError(
                    f"The Dask scheduler at {self.address} had no worker for {WORKER_SECONDS:g} s. "
                    f"Start one with: dask worker {self.address} --nthreads 1"
                )
            time.sleep(0.1)
        with self._lock:
            address = min(addresses, key=self._hired.__getitem__)
            self._hired[address] += 1
        return DaskWorker(self, address)

    def close(self) -> None:
        self.client.close()


class DaskWorker:
    """Its calls all run at one address, because followers stay in that worker's memory."""

    def __init__(self, cluster: Cluster, address: str) -> None:
        self._cluster, self.name, self._closed = cluster, address, False

    def call(self, parcel: bytes) -> bytes:
        def task(parcel: bytes, version: str = VERSION) -> Any:
            """Travels whole, so that it can tell of a worker that lacks Stackgrid."""
            try:
                stackgrid = import_module("stackgrid")
            except ImportError:
                return "no Stackgrid"
            if stackgrid.__version__ != version:
                return f"Stackgrid {stackgrid.__version__}"
            from stackgrid.market.transports.parcels import execute

            return execute(parcel)

        try:
            result = self._wait(self._cluster.client.submit(task, parcel, workers=[self.name], pure=False))
        except Exception as error:
            cause = "left the cluster" if isinstance(error, TimeoutError | CancelledError) else f"gave {error!r:.200}"
            raise ConnectionError(f"{self.name} {cause}") from error
        if isinstance(result, str):
            raise InputError(f"The Dask worker {self.name} has {result}. Install Stackgrid {VERSION} there.")
        return bytes(result)

    def _wait(self, future: Any) -> Any:
        while True:
            try:
                return future.result(timeout=0.5)
            except TimeoutError:
                if self._closed or self.name not in self._cluster.addresses():
                    future.cancel()
                    raise

    def close(self) -> None:
        self._closed = True
