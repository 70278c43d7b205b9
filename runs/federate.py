"""A run of days as a value federate of HELICS 3, which notices a peer that is lost.

HELICS itself grants time past a federate that has left, and holds its last values for ever. It also waits without end
for one that hangs. So every wait here has a deadline, and a source that falls silent is looked up at the broker.
"""

import re
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from math import ceil, nan
from pathlib import Path
from threading import Thread
from typing import Any

from stackgrid.errors import InputError, StackgridError, hint, listing, require
from stackgrid.runs.cosimulation import CoSimulation, PeerLost, Signal
from stackgrid.runs.loading import CaseLike
from stackgrid.runs.stored import RunOfDays
from stackgrid.scenarios.days import DateLike
from stackgrid.scenarios.table import is_number

CORE_TYPES = ("zmq", "zmq_ss", "tcp", "tcp_ss", "udp", "ipc", "inproc", "test")

_NEVER = 9e9  # seconds: HELICS's time for "no event" is a little more
_PARTING = 3.0  # seconds to wait for the broker to confirm that we have left


@dataclass
class _Source:
    """A federate that feeds inputs."""

    signals: list[Signal] = field(default_factory=list)
    heard: int | None = None
    """The last step for which it sent a value."""
    pace: int = 1
    """The most steps for which a value of its has had to last."""


@dataclass
class Federate:
    """Joins `model` to the broker as `name`. `subscribe` gives, by input, the publication that feeds it."""

    model: CoSimulation
    broker: str
    name: str = "stackgrid"
    subscribe: Mapping[str, str] = field(default_factory=dict)
    core_type: str = "zmq"
    timeout: float = 60.0

    def __post_init__(self) -> None:
        self._helics = require("helics", "helics", "federate")
        self._signals = {".".join(signal): signal for signal in self.model.inputs}
        self._sources: dict[str, _Source] = {}
        self._values: dict[Signal, float] = {}
        for what, word in (("broker's address", self.broker), ("federate's name", self.name)):
            if not isinstance(word, str) or not re.fullmatch(r"[^\s\"'`-][^\s\"'`]*", word):
                raise InputError(f"The {what} is {word!r}. Give one word, without quotes or a leading dash.")
        if self.core_type not in CORE_TYPES:
            raise InputError(f"HELICS has no core type {self.core_type!r}. {hint(str(self.core_type), CORE_TYPES)}")
        if not is_number(self.timeout) or not 0 < self.timeout < _NEVER:
            raise InputError(f"The timeout is {self.timeout!r}. Give a positive number of seconds.")
        for key in self.subscribe:
            self._check_input(key)

    def _check_input(self, key: str) -> None:
        if key not in self._signals:
            raise InputError(f"{self.model.case.name} has no input {key!r}. {hint(key, self._signals)}")

    def run(self) -> RunOfDays:
        """Step to the end. The finished days are returned after Ctrl-C, and are the `partial` of an error."""
        model, fault = self.model, None
        self._join()
        try:
            self._exchange()
        except BaseException as error:
            fault = error
        self._leave(fault)
        if isinstance(fault, self._helics.HelicsException):
            fault = PeerLost(f"At {model.now}, the federation failed. HELICS says: {fault}")
        if isinstance(fault, StackgridError):
            fault.partial = model.result() if model.day else None
        if fault and not (isinstance(fault, KeyboardInterrupt) and model.day):
            raise fault
        return model.result()

    def _join(self) -> None:
        h = self._helics
        info, wait = h.helicsCreateFederateInfo(), ceil(1000 * self.timeout)
        try:
            h.helicsFederateInfoSetCoreTypeFromString(info, self.core_type)
            settings = f"--broker={self.broker} --timeout={wait}ms"
            settings += f" --networktimeout={ceil(wait / 6)}ms --networkretries=5"  # six tries to reach the broker
            settings += " --loglevel=no_print"  # it logs to standard output, which --json needs, and raises errors too
            h.helicsFederateInfoSetCoreInitString(info, settings)
            h.helicsFederateInfoSetCoreName(info, f"{self.name}-core-{time.time_ns()}")  # shared with no other run
            h.helicsFederateInfoSetIntegerProperty(info, h.HELICS_PROPERTY_INT_LOG_LEVEL, h.HELICS_LOG_LEVEL_NO_PRINT)
            for flag in (h.HELICS_FLAG_UNINTERRUPTIBLE, h.HELICS_FLAG_WAIT_FOR_CURRENT_TIME_UPDATE):
                h.helicsFederateInfoSetFlagOption(info, flag, True)
            self._federate = h.helicsCreateValueFederate(self.name, info)
        except h.HelicsException as error:
            raise PeerLost(
                f"{self.name} cannot join the {self.core_type} broker at {self.broker}. See that one runs there, with "
                f"room for another federate, and none of that name. HELICS says: {error}"
            ) from None

    def _exchange(self) -> None:
        h, federate, model = self._helics, self._federate, self.model
        self._inputs = {signal: self._register(key, signal) for key, signal in self._signals.items()}
        outputs = [
            (h.helicsFederateRegisterPublication(federate, ".".join(signal), h.HELICS_DATA_TYPE_DOUBLE, out.unit), out)
            for signal, out in model.outputs.items()
        ]
        self._await("EnterInitializingMode", "the other federates to join")
        self._find_sources()
        self._await("EnterExecutingMode", "the other federates to start")
        for step in range(model.calendar.edges[-1]):
            if step:
                self._await("RequestTime", listing(self._sources, 4) or "the others", step * model.step_seconds)
            self._receive(step)
            model.advance(self._values)
            for publication, output in outputs:
                h.helicsPublicationPublishDouble(publication, nan if (value := output.read()) is None else value)

    def _register(self, key: str, signal: Signal) -> Any:
        h, wanted = self._helics, self.model.inputs[signal]
        handle = h.helicsFederateRegisterInput(self._federate, key, h.HELICS_DATA_TYPE_DOUBLE, wanted.unit)
        if key in self.subscribe:
            h.helicsInputAddTarget(handle, self.subscribe[key])
        return handle

    def _find_sources(self) -> None:
        """Note which federate feeds which input, and refuse wiring that would leave a forecast in place unnoticed."""
        h, loose = self._helics, self._ask("root", "unconnected_interfaces")
        for key in loose.get("unknown_inputs", ()):
            if key.startswith(f"{self.name}/"):
                self._check_input(key.removeprefix(f"{self.name}/"))
        members = self._ask("root", "current_state")["federates"]  # with any that have run ahead, and left already
        names = {each["attributes"]["id"]: each["attributes"]["name"] for each in members}
        for entry in self._ask(self.name, "data_flow_graph")["inputs"]:
            key, sources = entry["key"].removeprefix(f"{self.name}/"), entry.get("sources", ())
            signal, feeders = self._signals[key], [names[source["federate"]] for source in sources]
            if key in self.subscribe and not feeders:
                others = (each for each in _federates(loose) if each["attributes"]["name"] != self.name)
                offered = [name for each in others for name in each.get("unconnected_publications", ())]
                wanted = self.subscribe[key]
                raise InputError(f"No federate publishes {wanted!r}, which is to feed {key}. {hint(wanted, offered)}")
            if len(feeders) > 1:
                if not self.model.inputs[signal].adds_up:
                    raise InputError(f"{key} is fed by {listing(feeders)}, but only powers add up. Connect one.")
                method = h.HELICS_HANDLE_OPTION_MULTI_INPUT_HANDLING_METHOD
                h.helicsInputSetOption(self._inputs[signal], method, h.HELICS_MULTI_INPUT_SUM_OPERATION)
            for feeder in feeders:
                self._sources.setdefault(feeder, _Source()).signals.append(signal)

    def _receive(self, step: int) -> None:
        """Read the new values. A source that has left is lost once its last value has run out."""
        h, fed = self._helics, {signal for source in self._sources.values() for signal in source.signals}
        fresh = {signal for signal in fed if h.helicsInputIsUpdated(self._inputs[signal])}
        self._values |= {signal: h.helicsInputGetDouble(self._inputs[signal]) for signal in sorted(fresh)}
        silent = []
        for name, source in self._sources.items():
            if fresh.intersection(source.signals):
                source.pace, source.heard = max(source.pace, step - (source.heard or 0)), step
            elif source.heard is None or step >= source.heard + source.pace:
                silent.append(name)
        if not silent:
            return
        states = {each["attributes"]["name"]: each["state"] for each in self._ask("root", "current_state")["federates"]}
        if gone := [name for name in silent if states.get(name, "disconnected") in ("disconnected", "error")]:
            if step * self.model.step_seconds < self._ask(self.name, "current_time")["value"] < _NEVER:
                return  # it ran ahead of us, and values for later steps are waiting
            unfed = listing((".".join(signal) for signal in self._sources[gone[0]].signals), most=4)
            raise PeerLost(
                f"The federate {gone[0]} has left, and sent nothing for {unfed} at {self.model.now}. "
                "It must publish, or stay in the federation, until the last step."
            )

    def _ask(self, target: str, question: str) -> dict[str, Any]:
        h = self._helics
        query = h.helicsCreateQuery(target, question)
        h.helicsQuerySetOrdering(query, h.HELICS_SEQUENCING_MODE_ORDERED)
        answer = h.helicsQueryExecute(query, self._federate)
        if not isinstance(answer, dict) or "error" in answer:
            raise PeerLost(f"At {self.model.now}, the broker at {self.broker} does not answer: {answer}")
        return answer

    def _await(self, call: str, whom: str, *arguments: Any) -> None:
        """Make one of HELICS's blocking calls, in the form that a deadline or Ctrl-C can end."""
        getattr(self._helics, f"helicsFederate{call}Async")(self._federate, *arguments)
        if not self._completes(self.timeout):
            raise PeerLost(
                f"At {self.model.now}, {self.name} has waited {self.timeout:g} s for {whom}. A federate, or the "
                f"broker at {self.broker}, has stopped. If one is only slow, raise --timeout."
            )
        getattr(self._helics, f"helicsFederate{call}Complete")(self._federate)

    def _completes(self, seconds: float) -> bool:
        start = time.monotonic()
        while not self._helics.helicsFederateIsAsyncOperationCompleted(self._federate):
            if (waited := time.monotonic() - start) > seconds:
                return False
            time.sleep(min(1e-4 + waited / 10, 0.05))
        return True

    def _leave(self, fault: BaseException | None) -> None:
        """After a fault, stop the whole federation, whose members would otherwise go on with our last prices."""
        h = self._helics

        def leave() -> None:
            with suppress(h.HelicsException):
                if fault:  # through the core, since the federate's own call would wait for a pending request
                    core, words = h.helicsFederateGetCore(self._federate), f"{self.name} stopped: {fault!r}"
                    try:
                        h.helicsCoreGlobalError(core, 1, words)
                    except TypeError:  # in 3.6.1, this one function does not encode its text
                        h.helicsCoreGlobalError(core, 1, words.encode())
            with suppress(h.HelicsException):
                h.helicsFederateDisconnect(self._federate)

        leaving = Thread(target=leave, daemon=True)
        leaving.start()
        leaving.join(_PARTING)


def _federates(node: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Those in a broker's answer, which nests them in cores and further brokers."""
    yield from node.get("federates", ())
    for inner in (*node.get("brokers", ()), *node.get("cores", ())):
        yield from _federates(inner)


def federate(
    case: CaseLike,
    *,
    broker: str,
    name: str = "stackgrid",
    subscribe: Mapping[str, str] | None = None,
    core_type: str = "zmq",
    timeout: float = 60.0,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    look_ahead: float = 0.0,
    method: str = "iterative",
    leader_strategy: Any = None,
    set: Mapping[str, Any] | None = None,
    verify: bool = False,
    time_limit: float | None = None,
    solver: str = "highs",
    threads: int | None = None,
    polish: bool = False,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> RunOfDays:
    """Return the days of `simulate`, run as a HELICS value federate. It needs `stackgrid[helics]`.

    Args:
        case: A `Case`, a bundled case's name, the path of a case file, or its tables as a dict.
        broker: The HELICS broker's address, or the name of one in this process.
        name: The federate's name.
        subscribe: For each input, the publication that feeds it, in the case's units.
        core_type: The broker's core type.
        timeout: The most seconds to wait for the other federates.
        start: The first local day, as in `"2026-06-01"`. The default is the case's `horizon.start`.
        end: The last local day, which is included.
        days: Number of days, in place of `end`.
        look_ahead: Hours past midnight that each day's plan covers.
        method: `iterative` (the agents' loop), `exact` (the MILP), `fixed` (given prices), `direct` (the leader
            schedules its followers) or `central` (least total cost).
        leader_strategy: How the leader looks for prices: a name, `FILE.py[:CLASS]`, a table, or a `LeaderStrategy`. The
            default is the case's own.
        set: Values for dotted keys, in the case's units, as in `{"leader.tariff.max": 80}`. None removes a key.
        verify: Whether the exact solver checks each day's outcome.
        time_limit: Seconds for each exact solve. By default at most 30 when it verifies, 60 for `direct`, and otherwise
            no limit.
        solver: The exact solver's MILP solver: `highs`, `scip`, `gurobi`, `cplex` or `xpress`.
        threads: Number of threads for the exact solver. The default is one a core.
        polish: Whether to commit the better prices, if verification finds any.
        seed: Seed of everything random.
        workers: Number of local processes to work in.
        scheduler: Address of a Dask scheduler whose cluster does the work.
        out: A run folder in which each day is kept as it finishes. The same call resumes from there.
        overwrite: Whether to replace an earlier run folder there, instead of resuming.

    Returns:
        The same as `simulate` does.

    Raises:
        StackgridError: A peer is lost. Its `partial` holds the finished days.

    Examples:
        >>> inputs = {"MG1.demand.power": "meter/load"}
        >>> stackgrid.federate("dso-hydrogen", broker="127.0.0.1:23404", subscribe=inputs)  # doctest: +SKIP
    """
    require("helics", "helics", "federate")
    flags: Any = {"method": method, "verify": verify, "time_limit": time_limit, "seed": seed, "workers": workers}
    flags |= {"solver": solver, "threads": threads, "polish": polish}
    flags |= {"leader_strategy": leader_strategy, "scheduler": scheduler, "out": out, "overwrite": overwrite}
    model = CoSimulation(case, days, set=set, start=start, end=end, look_ahead=look_ahead, **flags)
    return Federate(model, broker, name, subscribe or {}, core_type, timeout).run()
