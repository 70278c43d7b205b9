"""The buses that converters join to a case."""

from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

import networkx as nx

from stackgrid.errors import hint
from stackgrid.scenarios.device import ELECTRICITY, Device, ports_of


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
