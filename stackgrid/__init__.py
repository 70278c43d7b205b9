"""Stackelberg pricing games for microgrids: played by agents, proved by an exact solver, replayed on the network.

The names below are the public surface. They load on first use, because Mesa and Pyomo take seconds to import.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stackgrid.errors import InfeasibleError, InputError, StackgridError, StackgridWarning

if TYPE_CHECKING:
    from stackgrid.agents.strategies.base import FollowerStrategy as FollowerStrategy
    from stackgrid.agents.strategies.base import LeaderStrategy as LeaderStrategy
    from stackgrid.agents.strategies.market import Market as Market
    from stackgrid.bilevel import solve_bilevel as solve_bilevel
    from stackgrid.runs.compare import compare as compare
    from stackgrid.runs.cosimulation import MosaikSimulator as MosaikSimulator
    from stackgrid.runs.federate import federate as federate
    from stackgrid.runs.island import island as island
    from stackgrid.runs.learning import make_env as make_env
    from stackgrid.runs.loading import check as check
    from stackgrid.runs.loading import load_case as load_case
    from stackgrid.runs.reproduce import reproduce as reproduce
    from stackgrid.runs.result import open_run as open_run
    from stackgrid.runs.run import run as run
    from stackgrid.runs.simulate import Simulation as Simulation
    from stackgrid.runs.simulate import simulate as simulate
    from stackgrid.runs.stress import stress as stress
    from stackgrid.runs.sweep import sweep as sweep
    from stackgrid.scenarios.device import Device as Device
    from stackgrid.scenarios.device import Port as Port
    from stackgrid.scenarios.device import Traits as Traits
    from stackgrid.scenarios.device import Window as Window
    from stackgrid.scenarios.profiles import Profile as Profile
    from stackgrid.scenarios.uncertainty.fitting import fit_days as fit_days
    from stackgrid.scenarios.uncertainty.reduction import reduce_days as reduce_days

__version__ = "0.1.0"

if not Path(__file__).with_name("agents").is_dir():  # a clone without symbolic links: the folders lie beside this one
    __path__.append(str(Path(__file__).parents[1]))

_HOMES = {
    "Device": "scenarios.device",
    "FollowerStrategy": "agents.strategies.base",
    "LeaderStrategy": "agents.strategies.base",
    "Market": "agents.strategies.market",
    "MosaikSimulator": "runs.cosimulation",
    "Port": "scenarios.device",
    "Profile": "scenarios.profiles",
    "Simulation": "runs.simulate",
    "Traits": "scenarios.device",
    "Window": "scenarios.device",
    "check": "runs.loading",
    "compare": "runs.compare",
    "federate": "runs.federate",
    "fit_days": "scenarios.uncertainty.fitting",
    "island": "runs.island",
    "load_case": "runs.loading",
    "make_env": "runs.learning",
    "open_run": "runs.result",
    "reduce_days": "scenarios.uncertainty.reduction",
    "reproduce": "runs.reproduce",
    "run": "runs.run",
    "simulate": "runs.simulate",
    "solve_bilevel": "bilevel",
    "stress": "runs.stress",
    "sweep": "runs.sweep",
}

__all__ = ["InfeasibleError", "InputError", "StackgridError", "StackgridWarning"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'stackgrid' has no attribute {name!r}")
    return getattr(import_module(f"stackgrid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
