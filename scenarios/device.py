"""What a device is: a table of the case file that can write its own equations."""

import re
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence, Set
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import networkx as nx
import numpy as np
from pydantic import AfterValidator
from pydantic.json_schema import SkipJsonSchema

from stackgrid.arrays import Array
from stackgrid.errors import InputError, hint
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.plugins import Plugin, blaming
from stackgrid.scenarios.table import Parsed

ELECTRICITY = "electricity"
_ERROR_KINDS = ("load", "renewable", "wind", "grid")
Habit = Mapping[Literal["cuts", "discomfort", "effort", "spill"], Sequence[Any]]
"""For each aim, expressions that are zero at rest, in the order of time."""
Room = Mapping[str, Mapping[str, Any]]
"""For `up` and for `down`, each limit on a device's operating reserve in one step, by name."""


def _carrier(name: str) -> str:
    if name != ELECTRICITY and name.strip().lower() == ELECTRICITY:
        raise ValueError(f"is {name!r}, which would be a carrier of its own. Write {ELECTRICITY!r}.")
    if not re.fullmatch(r"[^\W\d_]([\w -]*\w)?", name):
        raise ValueError(f"is {name!r}, but must be a carrier's name that starts with a letter, such as heat or gas.")
    return name


Carrier = Annotated[str, AfterValidator(_carrier)]


@dataclass(frozen=True)
class Window:
    """What `Device.build` is given: the whole horizon for a plan, or a few steps for an outage."""

    horizon: Horizon
    steps: Sequence[int]
    """Consecutive steps. They may wrap round from the last to the first."""
    hours: float
    """Length of each step."""
    leader: bool = False
    """Whether the leader owns the device."""
    emergency: bool = False
    """In an outage, end conditions, ramps and comfort limits give way."""
    entry: Mapping[str, Any] = field(default_factory=dict)
    """Each variable's value, by name, in the step before the first."""
    reserve: bool = False
    """Whether it is the islanding reserve's, which only has to show that an operating point exists."""
    resumed: bool = False
    """Whether it begins within its first step, so that what happens once in a step has happened already."""
    metered: bool = False
    """Whether another device's `export_from` counts its output, which must then be linear in its variables."""
    open_ended: bool = False
    """Whether the plan goes on after it, so that no end condition holds."""

    @classmethod
    def whole(cls, horizon: Horizon, leader: bool = False) -> "Window":
        return cls(horizon, range(horizon.steps), horizon.step_hours, leader)

    def before(self, variable: Any, step: int, initial: float | None) -> Any:
        """Return a variable's value one step earlier.

        Args:
            variable: A Pyomo variable that is indexed by `steps`.
            step: One of `steps`.
            initial: Its value before the horizon starts, in its own unit.

        Returns:
            The variable in that step, or a number in the window's first step.
        """
        if step == self.steps[0]:
            return self.entry.get(variable.local_name, initial)
        return variable[(step - 1) % self.horizon.steps]

    def end_at(self, variable: Any, final: float | None) -> Any:
        """Return a constraint that holds a variable at a value in the last step of a plan.

        Args:
            variable: A Pyomo variable that is indexed by `steps`.
            final: Its last value, in its own unit. None leaves it free.

        Returns:
            The constraint, which is empty in an outage or where the plan goes on.
        """
        from pyomo.environ import Constraint  # the schema loads without Pyomo

        unbound = final is None or self.emergency or self.open_ended
        return Constraint([] if unbound else [self.steps[-1]], rule=lambda _, t: variable[t] == final)


class Port(NamedTuple):
    """Where a device meets a balance: it feeds `block.<power>[t]` of `carrier` in at `bus`, by default its own.

    Examples:
        >>> traits = stackgrid.Traits(ports=[stackgrid.Port(), stackgrid.Port("heat_injection", "heat", draws=False)])
    """

    power: str = "injection"
    """The name of the block's variable or expression, which is in the case's unit of power."""
    carrier: str = ELECTRICITY
    """What flows, such as `heat`."""
    bus: str | None = None
    """Where electricity enters, if not at the device's own bus."""
    feeds: bool = True
    """Whether it can be a net source over the horizon. With `draws`, this finds a carrier that leads nowhere."""
    draws: bool = True
    """Whether it can be a net sink over the horizon."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Traits:
    """What the rest of Stackgrid may know of a device, beside its equations. Every trait is optional.

    Its carried state needs no trait: that is whatever `build` reads through `window.before`.

    Examples:
        >>> traits = stackgrid.Traits(demand=True, stores="heat")  # what a device's `__traits__` returns
    """

    ports: Sequence[Port] = ()
    """By default `injection` at its own bus, and with a key `to_bus`, also `to_injection` there.

    Electricity at its own bus is always `injection`. Another carrier has no bus.
    """

    lost_with_grid: bool = False
    """It is a link to the outside grid. It holds the voltage, takes up forecast errors, and is lost in an outage."""
    max_import: float | None = None
    """The rating of such a link, beyond which the losses that it supplies are reported as an excess."""
    wholesale_price: Array | None = None
    """The wholesale price that it sets. The tariff starts from the first that the leader has."""
    export_price: Array | None = None
    """What its exports earn, where that is not `wholesale_price`. The tariff's selling price starts from it."""
    demand_charge: float = 0.0
    """What a unit of its highest injection costs. Its `cost` holds that charge in the last step of a plan."""
    export_from: Sequence[str] | None = None
    """The devices of its owner whose outputs, in each step, add up to the most that it may draw."""
    output: str | None = None
    """The variable that is its output, where it can draw too: a store's `discharge`."""

    demand: bool | None = None
    """What it plans to draw counts as unserved if it is not delivered. By default, whether it can only draw."""
    curtailable: bool = False
    """A demand whose equations allow cuts by contract, which an island makes before it sheds other load."""
    reduces_demand: bool = False
    """What it feeds in is demand cut elsewhere. It supplies no reactive power, and an island calls on it last."""
    weather: bool = False
    """The weather drives its output. An island uses it first, and on a sampled day it need not keep its schedule."""
    stores: str | None = None
    """The carrier that it stores. An island fills stores of electricity first, and drains them last."""
    one_way: tuple[Array, Array] | None = None
    """The limits on its `charge` and `discharge`, where doing both at once burns energy and earns a warning."""
    vehicle: bool = False
    """It has the keys of an `ev`, which `uncertainty.trips` varies."""

    forecast: tuple[str, str] | None = None
    """The kind of forecast error that it shares on sampled days, and the key of the profile that has it."""
    habit: Callable[[Any, Horizon], Habit] | None = None
    """Given its block, what it keeps small when its owner ignores prices. By default, the effort of any injection."""

    reserve_need: Mapping[str, Array] | None = None
    """The `up` and `down` operating reserve that covers its forecast error."""
    reserve_cost: Mapping[str, Array] = field(default_factory=dict)
    """For `up` or `down`, if it holds that reserve, the cost of a unit of power for an hour."""
    reserve_room: Callable[[Any, int], Room] | None = None
    """Given its block and a step, the limits on the reserve that it holds."""

    warning: str | None = None
    """What its keys may not have been meant to say: the words after its name, in a warning as the case loads."""
    limit_keys: Mapping[str, tuple[str, str]] | None = None
    """For errors: the keys behind the lower and upper side of a variable or constraint, unless `min_NAME`, `max_NAME`.

    Once this is given, a bound without a key is never blamed.
    """

    def __post_init__(self) -> None:
        if self.forecast is not None and (len(self.forecast) != 2 or self.forecast[0] not in _ERROR_KINDS):
            raise ValueError(f"forecast must be a pair: one of {', '.join(_ERROR_KINDS)}, and the key of a profile")
        prices = [price for price in (self.wholesale_price, self.export_price) if price is not None]
        profiles = (*prices, *self.reserve_cost.values(), *(self.reserve_need or {}).values())
        if not all(isinstance(profile, np.ndarray) for profile in profiles):
            raise ValueError("a price, cost or need must be an array with a value a step, such as a stackgrid.Profile")
        if self.reserve_cost and self.reserve_room is None:
            raise ValueError("reserve_cost needs reserve_room, the limits on that reserve")


class Device(Plugin):
    """A named table under `devices`. Its fields are its keys, and `build` writes its equations.

    Examples:
        >>> import pyomo.environ as pyo
        >>> class Lamp(stackgrid.Device):
        ...     power: stackgrid.Profile
        ...     def build(self, block, window):
        ...         block.injection = pyo.Expression(window.steps, rule=lambda _, t: -self.power[t])
        >>> case = stackgrid.load_case("time-of-use", set={"leader.devices.lamp": Lamp(power=0.5)})
    """

    held: ClassVar[tuple[str, ...]] = ()
    """The variables that keep their planned values in the islanding reserve."""

    type: str = ""
    """The kind of device: a built-in or installed name, or `FILE.py[:CLASS]`."""
    bus: Parsed[str | None] = None
    """Where a leader's device stands in the network. The default is the slack bus."""
    enabled: bool = True
    """False leaves the device out."""
    carried_state: SkipJsonSchema[dict[str, float] | None] = None
    """Set by `simulate`: each variable's value at the end of the day before. It replaces the `initial_*` keys."""
    planned_state: SkipJsonSchema[dict[str, float] | None] = None
    """Set by `simulate`: the values at which a longer plan has the day end. It replaces the `final_*` keys."""

    @abstractmethod
    def build(self, block: Any, window: Window) -> None:
        """Add the device's variables and constraints to a Pyomo block, each indexed by `window.steps`.

        `block.injection[t]` must be the power that it feeds in, negative where it draws.
        `block.cost[t]`, if there is one, is the money that it costs in the step.

        Args:
            block: The device's own empty block.
            window: The steps to build, and their length in hours.
        """

    def __traits__(self) -> Traits:
        """What it is. Read it with `traits_of`. The underscores keep the name apart from a plug-in's own keys."""
        return _NO_TRAITS

    def entry(self, schedule: Mapping[str, Any], step: int, horizon: Horizon) -> dict[str, Any]:
        """Return the `Window.entry` for a window that starts within a plan.

        Args:
            schedule: Each variable's planned values, by name.
            step: The window's first step, from 0.
            horizon: The plan's horizon.

        Returns:
            Each variable's value in the step before.
        """
        if not step:
            return dict(self.carried_state or {})
        return {name: values[step - 1] for name, values in schedule.items()}

    def reactive_demand(self) -> Array | float:
        """The reactive power that it draws in each step, on an AC network."""
        return 0.0

    def shortfall(self, horizon: Horizon, power: str) -> str | None:
        """Return why the device cannot meet its own limits, where a simple sum shows it.

        Args:
            horizon: The steps that are planned.
            power: The case's unit of power, `kW` or `MW`.

        Returns:
            The sentence after its name, or None.
        """
        return None


_NO_TRAITS = Traits()
_last_asked: deque[tuple[Device, Traits]] = deque(maxlen=8)  # each check or build of a site asks of all its devices


def traits_of(device: Device) -> Traits:
    """The traits that a device states. Ask this, never its class."""
    for asked, known in tuple(_last_asked):
        if asked is device:
            return known
    who = f"The device {type(device).__name__}"
    with blaming(who, type(device).__module__):
        traits = device.__traits__()
    if not isinstance(traits, Traits):
        raise InputError(f"{who} must return a stackgrid.Traits from __traits__, not {type(traits).__name__}.")
    _last_asked.appendleft((device, traits))
    return traits


def ports_of(device: Device) -> Sequence[Port]:
    """A device's ports. A `bus` of None is its own."""
    far_end = [Port("to_injection", bus=str(bus))] if (bus := vars(device).get("to_bus")) is not None else []
    return traits_of(device).ports or [Port(), *far_end]


def is_electric(device: Device) -> bool:
    """Whether its `injection` is electricity. It may have ports for other carriers as well."""
    return any(port.carrier == ELECTRICITY for port in ports_of(device))


def carriers_of(devices: Mapping[str, Device]) -> dict[str, list[tuple[str, Port]]]:
    """For each carrier other than electricity, the name and the port of every device that has it."""
    found: dict[str, list[tuple[str, Port]]] = {}
    for name, device in devices.items():
        for port in ports_of(device):
            if port.carrier != ELECTRICITY:
                found.setdefault(port.carrier, []).append((name, port))
    return found


def check_carriers(
    key: str, devices: Mapping[str, Device], bought: Collection[str], sold: Collection[str], leader: bool
) -> None:
    """Refuse a carrier that one owner's devices draw and nothing supplies, or that a converter makes and nothing takes.

    `bought` and `sold` are the carriers that the owner trades with other agents.
    """
    carriers = carriers_of(devices)
    for carrier, ports in carriers.items():
        others = [other for other in {*carriers, *bought, *sold, ELECTRICITY} if other != carrier]
        alike = "".join(f" Did you mean {other!r}?" for other in get_close_matches(carrier, sorted(others), n=1))
        price = f"price it in leader.tariff.carriers.{carrier}"
        if carrier not in bought and not any(port.feeds for _, port in ports):
            name = next((name for name, port in ports if port.draws), ports[0][0])
            raise ValueError(
                f"{key}.devices.{name} needs {carrier}, but nothing supplies it.{alike} Give its owner a grid or "
                f"generator with that carrier, or an energy_converter{'' if leader else f', or {price}'}."
            )
        if carrier not in sold and not any(port.draws for _, port in ports):
            for name in (name for name, _ in ports if len(ports_of(devices[name])) > 1):
                raise ValueError(
                    f"{key}.devices.{name} makes {carrier}, but nothing takes it, so it could never run.{alike} "
                    f"Give its owner a load of that carrier{f', {price}' if leader else ''}, or remove that output."
                )


def check_exports(devices: Mapping[str, Device]) -> None:
    """Refuse an `export_from` that names anything but a source of the same owner and carrier."""
    for name, device in devices.items():
        for source in traits_of(device).export_from or ():
            key, carrier = f"devices.{name}.export_from", ports_of(device)[0].carrier
            if source not in devices:
                others = [other for other in devices if other != name]
                raise ValueError(f"{key}: its owner has no enabled device {source!r}. {hint(source, others)}")
            traits = traits_of(devices[source])
            ports = [port for port in ports_of(devices[source]) if port.carrier == carrier]
            only_draws = ports and ports[0].power == "injection" and traits.demand and not traits.output
            if source == name or not ports or only_draws:
                raise ValueError(f"{key}: {source} has no output of {carrier} to export. Name generators or stores.")


class Ends(NamedTuple):
    """A converter feeds `injection[t]` in at `bus`, and `to_injection[t]` at `to_bus`."""

    bus: str | None
    to_bus: str


def converters_of(devices: Mapping[str, Device]) -> dict[str, Ends]:
    """The ends of each device that has a port for electricity at another bus."""
    return {
        name: Ends(device.bus, port.bus)
        for name, device in devices.items()
        for port in ports_of(device)
        if port.bus is not None and port.carrier == ELECTRICITY
    }


def check_converters(devices: Mapping[str, Device], wired: Sequence[str], main_bus: str, used: Set[str]) -> None:
    """Refuse a converter that leads nowhere. `used` are the buses at which some device or follower stands."""
    ends = {name: (c.bus or main_bus, c.to_bus) for name, c in converters_of(devices).items()}
    graph = nx.Graph([*ends.values(), *((main_bus, bus) for bus in wired)])
    for name, (bus, to_bus) in ends.items():
        if bus == to_bus:
            raise ValueError(f"leader.devices.{name} starts and ends at bus {bus}. Change bus or to_bus.")
        if not nx.has_path(graph, main_bus, bus):
            raise ValueError(
                f"leader.devices.{name} joins {bus} and {to_bus}, but nothing leads there from bus {main_bus}. "
                f"Move one of its ends. {hint(bus, wired)}"
            )
        if to_bus not in used and to_bus not in wired and graph.degree(to_bus) == 1:
            raise ValueError(
                f"leader.devices.{name}.to_bus: nothing stands at bus {to_bus}. {hint(to_bus, sorted({*wired, *used}))}"
            )
