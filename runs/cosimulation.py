"""A run of days among other simulators: its inputs and outputs by name, and the adapter for mosaik."""

import asyncio
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from math import isnan
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np

from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.agents.products import Products, exchange_name
from stackgrid.errors import InputError, StackgridError, hint, listing, require, warn
from stackgrid.runs.folder import check_free
from stackgrid.runs.loading import CaseLike
from stackgrid.runs.simulate import Simulation
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import ELECTRICITY
from stackgrid.scenarios.draws import profiles
from stackgrid.scenarios.table import is_number
from stackgrid.simulation.settlement import other_carriers

if TYPE_CHECKING or find_spec("mosaik_api_v3"):
    from mosaik_api_v3 import Simulator
else:  # `from stackgrid import *` must work without the extra. The constructor names it.
    Simulator = object

CONNECTED = "connected"
"""The leader's input that says whether the grid is there."""

Signal = tuple[str, str]
"""An agent's name, and one of its attributes."""


class PeerLost(StackgridError):
    """Another simulator, or their broker, has failed, left or stopped answering."""


class MosaikPeerLost(PeerLost, SystemExit):
    """It is a `SystemExit` too, which alone passes from a callback out of asyncio's loop, and so out of `world.run`."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.code = f"PeerLost: {message}"


@dataclass(frozen=True)
class Input:
    key: str | None
    """The dotted key of the profile that it measures. The grid connection has none."""
    unit: str = ""
    adds_up: bool = False
    """Whether several sources make sense, as their sum."""


@dataclass(frozen=True)
class Output:
    read: Callable[[], float | None]
    unit: str = ""


class CoSimulation(Simulation):
    """A `Simulation` whose `inputs` and `outputs` go by the same names in every framework."""

    def __init__(self, case: CaseLike, days: int | None = None, **options: Any) -> None:
        if options.get("outages"):
            raise InputError(f"In a co-simulation, outages come from the input {CONNECTED!r}. Leave out outages.")
        self._identity = uuid4().hex
        super().__init__(case, days, **options, collect=False)
        self.step_seconds = round(self.calendar.base.step_hours * 3600, 3)
        self.inputs = dict(self._inputs())
        self.outputs = dict(self._outputs())
        self._read: dict[str, dict[str, float]] = {}

    def keep_in(self, folder: str | Path | None, overwrite: bool = False) -> None:
        """Keep each day in a run folder. The other simulators start afresh, so it cannot resume from one."""
        check_free(folder, overwrite)
        super().keep_in(folder, overwrite)

    def _key(self, day: int, case: Case) -> str:
        """No run resumes from these days, which depend on what the other simulators sent."""
        return self._identity

    @property
    def now(self) -> str:
        """The day and the time at which the next step starts."""
        horizon = self.calendar.day(self.day, look_ahead=False).horizon
        return f"{self.calendar.label(self.day)} {horizon.label(self.position if self._today else 0)}"

    def advance(self, values: Mapping[Signal, Any]) -> None:
        """Take one step on the `values` of some inputs. One that is absent, None or NaN leaves the forecast."""
        connected = True
        for signal, value in values.items():
            if value is None or (isinstance(value, Real) and isnan(value)):
                continue
            if key := self.inputs[signal].key:
                self.observe(key, value)
            elif isinstance(value, Real | np.bool_) and value in (0, 1):
                connected = bool(value)
            else:
                raise InputError(f"At {self.now}, {'.'.join(signal)} is {value!r}. Give 1 or true, or else 0 or false.")
        self.reconnect() if connected else self.island(np.inf)
        self._read.clear()
        self.step()

    def _inputs(self) -> Iterator[tuple[Signal, Input]]:
        yield (self.leader.name, CONNECTED), Input(None)
        for name, agent in self.case.agents.items():
            prefix = "leader" if agent is self.case.leader else f"followers.{name}"
            for attribute in profiles(agent.devices):
                unit = self.case.units.power * attribute.endswith("power")
                yield (name, attribute), Input(f"{prefix}.devices.{attribute}", unit, attribute.endswith(".power"))

    def _outputs(self) -> Iterator[tuple[Signal, Output]]:
        case, leader, power = self.case, self.leader.name, self.case.units.power
        yield (leader, "profit"), Output(lambda: self.leader_profit)
        yield (leader, "unserved_energy"), Output(lambda: self.unserved_energy, f"{power}h")
        for carrier in other_carriers(case):
            yield (
                (leader, f"unserved_{carrier}"),
                Output(partial(self._entry, "unserved_carriers", carrier), f"{power}h"),
            )
        for bus in case.network.buses if case.network else ():
            yield (leader, f"voltage.{bus}"), Output(partial(self._voltage, bus))
        others = [product for product in Products.of(case) if product.direction][1:]
        for name, follower in self.followers.items():
            yield (name, "price"), Output(partial(getattr, follower, "price"))
            yield (name, "exchange"), Output(partial(getattr, follower, "exchange"), power)
            for product in others:
                word = product.name if product.carrier == ELECTRICITY else product.carrier
                yield (name, f"{word}_price"), Output(partial(self._of_product, name, "other_prices", product.name))
                if product.carrier != ELECTRICITY:
                    taken = partial(self._of_product, name, "other_quantities", product.name)
                    yield (name, exchange_name(product.carrier)), Output(taken, power)
            if case.network:
                yield (name, "voltage"), Output(partial(self._voltage, case.bus_of(case.followers[name])))
        for name, agent in case.agents.items():
            for device, model in agent.devices.items():
                label = f"{name}.{device}"
                yield (name, f"{device}.injection"), Output(partial(self._entry, "powers", label), power)
                if "energy" in Behaviour(model, case.horizon, agent is case.leader, device).states:
                    yield (name, f"{device}.energy"), Output(partial(self._entry, "stored_energy", label), f"{power}h")

    def _entry(self, table: str, name: str) -> float | None:
        """An entry of one of the model's tables, each of which is worked out once in a step."""
        if table not in self._read:
            self._read[table] = getattr(self, table)
        return self._read[table].get(name)

    def _voltage(self, bus: str) -> float | None:
        """A bus that an outage leaves dead has 0. One whose power flow diverges on the grid has none."""
        voltage = self._entry("voltages", bus)
        return 0.0 if voltage is None and self.periods and self.periods[-1].period.event else voltage

    def _of_product(self, follower: str, part: str, product: str) -> float | None:
        values = getattr(self.settlement.outcome.followers[follower], part).get(product)
        return None if values is None else float(values[self.last_step])


class MosaikSimulator(Simulator):
    """A run of days as a time-based simulator of mosaik 3. It needs `stackgrid[mosaik]`.

    `world.start` takes `case` and the other arguments of `simulate`, but for `outages`. The model `Microgrid` has a
    child for each agent, whose `eid` is the agent's name. Inputs at time t hold for the step that starts at t, and the
    outputs at t are those of that step. With `timeout`, by default 60, a wait of so many seconds for the other
    simulators ends the run with a `StackgridError`. None waits for ever.
    """

    def __init__(self) -> None:
        require("mosaik_api_v3", "mosaik", "MosaikSimulator")
        super().__init__({"type": "time-based", "extra_methods": ["until", "summary"]})  # type: ignore[no-untyped-call]
        self._model: CoSimulation
        self._ticks = 0  # of mosaik's clock, in one step
        self._timer: threading.Timer | None = None
        self._lock = threading.Lock()  # the timer's thread reads the model only between steps
        self._lost: MosaikPeerLost | None = None

    def init(self, sid: str, time_resolution: float = 1.0, timeout: float | None = 60.0, **options: Any) -> Any:
        if timeout is not None and not (is_number(timeout) and 0 < timeout < threading.TIMEOUT_MAX / 2):
            raise InputError(f"The timeout is {timeout!r}. Give a positive number of seconds, or None.")
        self._sid, self._timeout = sid, timeout
        if "case" not in options:
            raise InputError(f"{sid} has no case. Start it as in world.start(..., case='dso-hydrogen').")
        model = self._model = CoSimulation(**options)
        self._out: str | Path | None = options.get("out")
        ticks = model.step_seconds / time_resolution
        if not round(ticks) or abs(ticks - round(ticks)) > 1e-6:
            raise InputError(
                f"The case's steps of {model.step_seconds:g} s are no multiple of mosaik's time_resolution, "
                f"{time_resolution:g} s. Give the world one that divides them."
            )
        self._ticks = round(ticks)
        self.meta["models"] = {"Microgrid": {"public": True, "params": [], "attrs": []}}
        for kind in ("Leader", "Follower"):
            named = (attribute for agent, attribute in (*model.inputs, *model.outputs) if self._kind(agent) == kind)
            self.meta["models"][kind] = {"public": False, "params": [], "attrs": list(dict.fromkeys(named))}
        return self.meta

    def _kind(self, agent: str) -> str:
        return "Leader" if agent == self._model.leader.name else "Follower"

    def create(self, num: int, model: str, **_: Any) -> Any:
        if num != 1:
            raise InputError(f"A simulator holds one Microgrid, not {num}. Start another simulator for each.")
        children = [{"eid": name, "type": self._kind(name)} for name in self._model.case.agents]
        return [{"eid": f"Microgrid {self._model.case.name}", "type": model, "children": children}]

    def setup_done(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._loop.call_soon(self._listen)
        self._start_waiting()

    def step(self, time: int, inputs: Mapping[str, Mapping[str, Mapping[str, Any]]], max_advance: int) -> int:
        self._stop_waiting()
        if self._lost:
            raise PeerLost(str(self._lost))
        if not self._model.running:
            raise InputError(
                f"The run ended with {self._model.calendar.label(self._model.day - 1)}, at mosaik's time "
                f"{self.until()}. Run the world until then, or start the simulator with more days."
            )
        arrived = ((agent, name, sources) for agent, given in inputs.items() for name, sources in given.items())
        self._model.advance({(agent, name): self._value((agent, name), sources) for agent, name, sources in arrived})
        self._start_waiting()
        return time + self._ticks

    @property
    def _runners(self) -> dict[str, Any]:
        """mosaik's runner of each simulator. In a process of its own, Stackgrid sees none."""
        world: Any = getattr(self.mosaik, "world", None)
        return world.compile(use_cache=True) if hasattr(world, "compile") else {}

    def _listen(self) -> None:
        """Hear of an error in a remote simulator, which mosaik only logs before `world.run` returns as if done."""
        tasks = {sid: getattr(runner, "task", None) for sid, runner in self._runners.items()}
        if None in tasks.values():
            self._loop.call_later(1e-3, self._listen)
            return

        def ended(sid: str, task: asyncio.Task[None]) -> None:
            error = None if task.cancelled() else task.exception()
            if hasattr(error, "remote_msg") and self._model.running and not self._lost:
                self._stop_waiting()
                self._end_the_run(self._give_up(f"the simulator {sid} failed: {getattr(error, 'remote_msg', '')}."))

        for sid, task in tasks.items():
            task.add_done_callback(partial(ended, sid))  # type: ignore[union-attr]

    def _start_waiting(self) -> None:
        """mosaik sets no limit on a step. A thread keeps the time, since a peer in this process may block the loop."""
        if self._timeout is not None and self._model.running:
            real_time = getattr(getattr(self.mosaik, "world", None), "rt_factor", None) or 0.0
            self._timer = threading.Timer(self._timeout + real_time * self._ticks, self._time_out)
            self._timer.daemon = True
            self._timer.start()

    def _stop_waiting(self) -> None:
        with self._lock:
            if self._timer:
                self._timer.cancel()
            self._timer = None

    def _time_out(self) -> None:
        with self._lock:
            if threading.current_thread() is not self._timer or not self._loop.is_running():
                return
            busy = [sid for sid, runner in self._runners.items() if getattr(runner, "current_step", None) is not None]
            error = self._give_up(
                f"{self._sid} has waited {self._timeout:g} s for {listing(busy, most=4) or 'the other simulators'}. "
                "If one is only slow, raise timeout."
            )
            self._loop.call_soon_threadsafe(self._end_the_run, error)
        warn(str(error))  # which is all that is seen, for as long as a peer blocks the loop

    def _end_the_run(self, error: MosaikPeerLost) -> None:
        """The runners are cancelled, or each would log an error of its own as the world shuts down."""
        for task in filter(None, (getattr(runner, "task", None) for runner in self._runners.values())):
            task.cancel()
        raise error

    def _give_up(self, cause: str) -> MosaikPeerLost:
        self._lost = MosaikPeerLost(f"At {self._model.now}, {cause} {self._keep_days()}")
        self._lost.partial = self._model.result() if self._model.day else None
        return self._lost

    def _keep_days(self) -> str:
        """Write the finished days, and say where."""
        if not (model := self._model).day:
            return "No day was finished."
        folder = model.result().folder if self._out is not None else model.result().save()
        return f"The finished days, {model.day:,} of {model.calendar.days:,}, are in {folder}."

    def _value(self, signal: Signal, sources: Mapping[str, Any]) -> Any:
        """An input's one value, or the sum of several powers, which is unknown if any of them is."""
        adds_up, values = _find(self._model.inputs, signal, "input").adds_up, list(sources.values())
        if len(values) <= 1:
            return values[0] if values else None
        if not adds_up:
            raise InputError(f"{'.'.join(signal)} is fed by {listing(sources)}, but only powers add up. Connect one.")
        others = [value for value in values if not isinstance(value, Real)]
        return others[0] if others else sum(values)

    def get_data(self, outputs: Mapping[str, list[str]]) -> Any:
        known = self._model.outputs
        return {
            agent: {name: _find(known, (agent, name), "output").read() for name in names}
            for agent, names in outputs.items()
        }

    def until(self) -> int:
        """mosaik's time at the end of the last day: the argument for `world.run`."""
        return self._ticks * self._model.calendar.edges[-1]

    def summary(self) -> dict[str, Any]:
        """The summary of the finished days, as `simulate` gives it."""
        return self._model.result().summary

    def finalize(self) -> None:
        """Keep the days of a run that ends early, and say so."""
        self._stop_waiting()
        if self._ticks and (model := self._model).running and not self._lost:
            warn(f"The co-simulation of {model.case.name} stopped at {model.now}. {self._keep_days()}")
        if self._ticks:
            self._model._release()


def _find(known: Mapping[Signal, Any], signal: Signal, what: str) -> Any:
    """mosaik checks an attribute against those of all the followers together, and not its direction."""
    if signal not in known:
        own = [attribute for agent, attribute in known if agent == signal[0]]
        raise InputError(f"{signal[0]} has no {what} {signal[1]!r}. {hint(signal[1], own)}")
    return known[signal]
