"""Stackelberg pricing games for microgrids: played by agents, proved by an exact solver, replayed on the network.

The names below are the public surface. They load on first use, because Mesa and Pyomo take seconds to import.
"""

import sys
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stackgrid.errors import InfeasibleError, InputError, StackgridError, StackgridWarning

if TYPE_CHECKING:
    from stackgrid.agents.devices.air_conditioner import AirConditioner as AirConditioner
    from stackgrid.agents.devices.battery import Battery as Battery
    from stackgrid.agents.devices.converter import Converter as Converter
    from stackgrid.agents.devices.converter import EnergyConverter as EnergyConverter
    from stackgrid.agents.devices.ev import ElectricVehicle as ElectricVehicle
    from stackgrid.agents.devices.generator import Generator as Generator
    from stackgrid.agents.devices.grid import Grid as Grid
    from stackgrid.agents.devices.hydrogen import Hydrogen as Hydrogen
    from stackgrid.agents.devices.load import Load as Load
    from stackgrid.agents.devices.load import LoadReduction as LoadReduction
    from stackgrid.agents.devices.load import ShiftableLoad as ShiftableLoad
    from stackgrid.agents.devices.renewable import Renewable as Renewable
    from stackgrid.agents.devices.renewable import Wind as Wind
    from stackgrid.agents.strategies.base import FollowerStrategy as FollowerStrategy
    from stackgrid.agents.strategies.base import LeaderStrategy as LeaderStrategy
    from stackgrid.agents.strategies.market import Market as Market
    from stackgrid.bilevel import solve_bilevel as solve_bilevel
    from stackgrid.runs.checks import check as check
    from stackgrid.runs.compare import Comparison as Comparison
    from stackgrid.runs.compare import compare as compare
    from stackgrid.runs.cosimulation import MosaikSimulator as MosaikSimulator
    from stackgrid.runs.environment import make_env as make_env
    from stackgrid.runs.export import export as export
    from stackgrid.runs.federate import federate as federate
    from stackgrid.runs.island import Islanding as Islanding
    from stackgrid.runs.island import island as island
    from stackgrid.runs.loading import load_case as load_case
    from stackgrid.runs.reproduce import Reproduction as Reproduction
    from stackgrid.runs.reproduce import Study as Study
    from stackgrid.runs.reproduce import reproduce as reproduce
    from stackgrid.runs.result import Result as Result
    from stackgrid.runs.run import run as run
    from stackgrid.runs.simulate import Simulation as Simulation
    from stackgrid.runs.simulate import simulate as simulate
    from stackgrid.runs.stored import RunOfDays as RunOfDays
    from stackgrid.runs.stored import StoredResult as StoredResult
    from stackgrid.runs.stored import open_run as open_run
    from stackgrid.runs.stress import Stress as Stress
    from stackgrid.runs.stress import stress as stress
    from stackgrid.runs.sweep import Sweep as Sweep
    from stackgrid.runs.sweep import sweep as sweep
    from stackgrid.scenarios.case import Case as Case
    from stackgrid.scenarios.case import Follower as Follower
    from stackgrid.scenarios.case import Leader as Leader
    from stackgrid.scenarios.case import Units as Units
    from stackgrid.scenarios.device import Device as Device
    from stackgrid.scenarios.device import Port as Port
    from stackgrid.scenarios.device import Traits as Traits
    from stackgrid.scenarios.device import Window as Window
    from stackgrid.scenarios.horizon import Horizon as Horizon
    from stackgrid.scenarios.network import Line as Line
    from stackgrid.scenarios.network import Network as Network
    from stackgrid.scenarios.profiles import Profile as Profile
    from stackgrid.scenarios.terms import Band as Band
    from stackgrid.scenarios.terms import Carbon as Carbon
    from stackgrid.scenarios.terms import Charge as Charge
    from stackgrid.scenarios.terms import Risk as Risk
    from stackgrid.scenarios.terms import Tariff as Tariff
    from stackgrid.scenarios.uncertainty.fitting import fit_days as fit_days
    from stackgrid.scenarios.uncertainty.reduction import reduce_days as reduce_days
    from stackgrid.scenarios.uncertainty.schema import Uncertainty as Uncertainty

__version__ = "0.1.0"

if not Path(__file__).with_name("agents").is_dir():  # a clone without symbolic links: the folders lie beside this one
    __path__.append(str(Path(__file__).parents[1]))

if "ipykernel" in sys.modules:  # Mesa imports tqdm, which warns that it has no widget for a bar that we never show
    with warnings.catch_warnings(action="ignore"), suppress(ImportError):
        import_module("tqdm.auto")

_EXPORTS = {
    "agents.devices.air_conditioner": ["AirConditioner"],
    "agents.devices.battery": ["Battery"],
    "agents.devices.converter": ["Converter", "EnergyConverter"],
    "agents.devices.ev": ["ElectricVehicle"],
    "agents.devices.generator": ["Generator"],
    "agents.devices.grid": ["Grid"],
    "agents.devices.hydrogen": ["Hydrogen"],
    "agents.devices.load": ["Load", "LoadReduction", "ShiftableLoad"],
    "agents.devices.renewable": ["Renewable", "Wind"],
    "agents.strategies.base": ["FollowerStrategy", "LeaderStrategy"],
    "agents.strategies.market": ["Market"],
    "bilevel": ["solve_bilevel"],
    "runs.checks": ["check"],
    "runs.compare": ["Comparison", "compare"],
    "runs.cosimulation": ["MosaikSimulator"],
    "runs.environment": ["make_env"],
    "runs.export": ["export"],
    "runs.federate": ["federate"],
    "runs.island": ["Islanding", "island"],
    "runs.loading": ["load_case"],
    "runs.reproduce": ["Reproduction", "Study", "reproduce"],
    "runs.result": ["Result"],
    "runs.run": ["run"],
    "runs.simulate": ["Simulation", "simulate"],
    "runs.stored": ["RunOfDays", "StoredResult", "open_run"],
    "runs.stress": ["Stress", "stress"],
    "runs.sweep": ["Sweep", "sweep"],
    "scenarios.case": ["Case", "Follower", "Leader", "Units"],
    "scenarios.device": ["Device", "Port", "Traits", "Window"],
    "scenarios.horizon": ["Horizon"],
    "scenarios.network": ["Line", "Network"],
    "scenarios.profiles": ["Profile"],
    "scenarios.terms": ["Band", "Carbon", "Charge", "Risk", "Tariff"],
    "scenarios.uncertainty.fitting": ["fit_days"],
    "scenarios.uncertainty.reduction": ["reduce_days"],
    "scenarios.uncertainty.schema": ["Uncertainty"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = ["InfeasibleError", "InputError", "StackgridError", "StackgridWarning"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'stackgrid' has no attribute {name!r}")
    found = getattr(import_module(f"stackgrid.{_HOMES[name]}"), name)
    if hasattr(found, "model_rebuild"):
        found.model_rebuild()  # a table has its signature, which notebooks complete from, only once it is built
    return found


def __dir__() -> list[str]:
    return __all__
