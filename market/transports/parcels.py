"""Calls and their results as bytes, between processes that one user started. Nothing from a broker is unpickled."""

import pickle
import threading
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import cloudpickle

from stackgrid.errors import InputError, StackgridError

_ONE_AT_A_TIME = threading.Lock()  # a Dask worker has threads, and Pyomo and `warnings` keep global state


def wrap(value: Any) -> bytes:
    """Classes from a notebook, a script or a plug-in file travel whole, because a worker cannot import them."""
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise InputError(
            f"A strategy or device cannot be sent to another process: {error}. "
            "Open files, locks and connections inside its methods, or run with one worker."
        ) from error


def execute(parcel: bytes) -> bytes:
    """In the worker: make the wrapped call, and wrap its value or error with its warnings."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        try:
            function, arguments = _open(parcel)
            return wrap((function(*arguments), None, [(str(w.message), w.category) for w in caught]))
        except (StackgridError, KeyboardInterrupt) as error:
            return wrap((None, error, []))
        except Exception:
            return wrap((None, StackgridError(f"A worker failed.\n{traceback.format_exc()}"), []))


def _open(parcel: bytes) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    try:
        return pickle.loads(parcel)  # type: ignore[no-any-return]
    except ImportError as error:
        raise InputError(
            f"A worker cannot import {error.name}. Install it there, or give the plug-in as FILE.py."
        ) from error


def unwrap(parcel: bytes) -> Any:
    """Back home: the call's value, with its warnings and its error raised here."""
    value, error, caught = pickle.loads(parcel)
    for text, category in caught:
        warnings.warn(text, category, stacklevel=1)
    if error is not None:
        raise error
    return value
