"""What can go wrong, and the wording that errors share."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from typing import Any

_CALLERS = ("stackgrid", "pydantic", "mesa", "contextlib", "functools")


class StackgridError(Exception):
    """A failure whose message is written for the user. The command line prints it and exits with `exit_status`."""

    exit_status = 1
    partial: Any = None
    """Where a follower in another process was lost in mid-game: the result so far, which can be saved."""


class InputError(StackgridError, ValueError):
    """A case, file, flag or plug-in that cannot be right."""

    exit_status = 2


class InfeasibleError(StackgridError):
    """Valid input that has no feasible answer."""

    exit_status = 3


class StackgridWarning(UserWarning):
    """The result stands, but may not be what the user meant."""


def warn(message: str) -> None:
    """Issue a warning at the user's own line, since one of ours would tell a notebook's reader nothing."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _CALLERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StackgridWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 12) -> str:
    """`a, b and c`, cut short after `most` names."""
    words = [str(name) for name in names]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def hint(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else all of them."""
    choices = list(known)
    if nearest := get_close_matches(name, choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"The choices are {listing(choices, most=20)}." if choices else "There are none to choose from."


def require(module: str, extra: str, feature: str) -> Any:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{feature} needs the extra stackgrid[{extra}]. In Stackgrid's checkout, run: pip install '.[{extra}]'"
        ) from error
