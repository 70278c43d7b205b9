"""Workers in local processes or on a Dask cluster, and the pickled calls that they make."""

import os
import pickle
import subprocess
import sys
import threading
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from importlib import import_module
from queue import SimpleQueue
from typing import Any

import cloudpickle

from stackgrid.errors import InputError, StackgridError, require
from stackgrid.streams import safe_streams

_ONE_AT_A_TIME = threading.Lock()  # a Dask worker has threads, and Pyomo and `warnings` keep global state

# The pipe is taken first, so that whatever a plug-in or a solver prints goes to standard error.
_START = f"import os; pipe = os.dup(1); os.dup2(2, 1); from {__name__} import serve; serve(pipe)"
_QUIET = "ignore:resource_tracker"  # which frees a lock of Pyomo's after the worker is ended, and would say so
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}

VERSION = import_module("stackgrid").__version__  # an import of the top package would break the layers
CONNECT_SECONDS = 10.0
WORKER_SECONDS = 60.0


class WorkersLost(StackgridError):
    """The work cannot go on, though nothing is wrong with what is finished."""


def wrap(value: Any) -> bytes:
    """The value, pickled. Classes from a notebook, a script or a plug-in go by value: a worker cannot import them."""
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise InputError(
            f"A strategy or device cannot be sent to another process: {error}. "
            "Open files, locks and connections inside its methods, or run with one worker."
        ) from error


def execute(payload: bytes) -> bytes:
    """In the worker: make the wrapped call, and wrap its value or error with its warnings."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        try:
            function, arguments = _open(payload)
            return wrap((function(*arguments), None, [(str(w.message), w.category) for w in caught]))
        except (StackgridError, KeyboardInterrupt) as error:
            return wrap((None, error, []))
        except Exception:
            return wrap((None, StackgridError(f"A worker failed.\n{traceback.format_exc()}"), []))


def _open(payload: bytes) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    try:
        return pickle.loads(payload)  # type: ignore[no-any-return]
    except ImportError as error:
        raise InputError(
            f"A worker cannot import {error.name}. Install it there, or give the plug-in as FILE.py."
        ) from error


def unwrap(payload: bytes) -> Any:
    """In the caller: the call's value, with its warnings and its error raised here."""
    value, error, caught = pickle.loads(payload)
    for text, category in caught:
        warnings.warn(text, category, stacklevel=1)
    if error is not None:
        raise error
    return value


# Workers on this machine.
#
# Each is a fresh interpreter. A fork would hang in HiGHS, and `multiprocessing` would run the user's script again. loky
# cannot pin a task to a worker, so each would need an executor of its own. Its calls take over twice as long as these,
# and its workers stay in the terminal's process group, where Ctrl-C would end them before the commit.


class LocalWorker:
    """It stands outside the terminal's process group, so that Ctrl-C reaches only the leader."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-W", _QUIET, "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_ONE_THREAD | os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.name = f"process {self._process.pid}"

    def call(self, payload: bytes) -> bytes:
        process = self._process
        assert process.stdin
        assert process.stdout
        try:
            pickle.dump(payload, process.stdin)
            process.stdin.flush()
            return bytes(pickle.load(process.stdout))
        except (OSError, EOFError, ValueError, pickle.UnpicklingError) as error:
            self.close()
            raise ConnectionError(f"{self.name} ended with status {process.returncode}") from error

    def close(self) -> None:
        self._process.kill()
        with suppress(OSError), self._process:
            pass  # leaving the block closes the pipes and waits


def serve(pipe: int) -> None:
    """Answer calls until the leader's end of the pipe closes, and then stop even in the middle of one."""
    calls: SimpleQueue[bytes] = SimpleQueue()
    source = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def listen() -> None:
        try:
            while True:
                calls.put(pickle.load(source))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with safe_streams(), suppress(BrokenPipeError), os.fdopen(pipe, "wb") as results:
        while True:
            pickle.dump(execute(calls.get()), results)
            results.flush()


class Cluster:
    """A connection to a Dask scheduler."""

    def __init__(self, address: str) -> None:
        distributed = require("distributed", "dask", "A Dask scheduler")
        self.address, self._assigned, self._lock = address, Counter[str](), threading.Lock()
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

    def assign(self) -> "DaskWorker":
        """The worker that has the fewest lanes so far."""
        deadline = time.monotonic() + WORKER_SECONDS
        while not (addresses := self.addresses()):
            if self.client.status != "running":
                raise WorkersLost(f"The Dask scheduler at {self.address} was lost. Start it, and run again.")
            if time.monotonic() > deadline:
                raise WorkersLost(
                    f"The Dask scheduler at {self.address} had no worker for {WORKER_SECONDS:g} s. "
                    f"Start one with: dask worker {self.address} --nthreads 1"
                )
            time.sleep(0.1)
        with self._lock:
            address = min(addresses, key=self._assigned.__getitem__)
            self._assigned[address] += 1
        return DaskWorker(self, address)

    def close(self) -> None:
        self.client.close()


class DaskWorker:
    """Its calls all run at one address, because followers stay in that worker's memory."""

    def __init__(self, cluster: Cluster, address: str) -> None:
        self._cluster, self.name, self._closed = cluster, address, False

    def call(self, payload: bytes) -> bytes:
        def task(payload: bytes, version: str = VERSION, home: str = __name__) -> Any:
            """Pickled by value, so that it can report a worker that lacks Stackgrid."""
            try:
                stackgrid = import_module("stackgrid")
            except ImportError:
                return "no Stackgrid"
            if stackgrid.__version__ != version:
                return f"Stackgrid {stackgrid.__version__}"
            return import_module(home).execute(payload)

        try:
            result = self._wait(self._cluster.client.submit(task, payload, workers=[self.name], pure=False))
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
