"""Stackelberg pricing games for microgrids: played by agents, proved by an exact solver, replayed on the network.

The names below are the public surface. They load on first use, because Mesa and Pyomo take seconds to import.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stackgrid.errors import InfeasibleError, InputError, StackgridError, StackgridWarning

if TYPE_CHECKING:
    pass

__version__ = "0.1.0"

_HOMES: dict[str, str] = {}

__all__ = ["InfeasibleError", "InputError", "StackgridError", "StackgridWarning"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'stackgrid' has no attribute {name!r}")
    return getattr(import_module(f"stackgrid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
