"""Workers on this machine.

Each is a fresh interpreter. A fork would hang in HiGHS, and `multiprocessing` would run the user's script again.
loky cannot pin a task to a worker, so each would need an executor of its own. Its calls take over twice as long as
these, and its workers stay in the terminal's process group, where Ctrl-C would end them before the commit.
"""

import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from queue import SimpleQueue

from stackgrid.market.transports.parcels import execute
from stackgrid.streams import safe_streams

# The pipe is taken first, so that whatever a plug-in or a solver prints goes to standard error.
_START = f"import os; pipe = os.dup(1); os.dup2(2, 1); from {__name__} import serve; serve(pipe)"
_QUIET = "ignore:resource_tracker"  # which frees a lock of Pyomo's after the worker is ended, and would say so
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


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

    def call(self, parcel: bytes) -> bytes:
        process = self._process
        assert process.stdin
        assert process.stdout
        try:
            pickle.dump(parcel, process.stdin)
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
