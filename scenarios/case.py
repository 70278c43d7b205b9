"""The schema of a case file."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from stackgrid.errors import hint
from stackgrid.scenarios.converters import check_converters, converters_of
from stackgrid.scenarios.device import Device
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.plugins import Plugin
from stackgrid.scenarios.profiles import Amount, Positive, PriceProfile, Share, check_order
from stackgrid.scenarios.reserve import OptionalReserve
from stackgrid.scenarios.table import Table
from stackgrid.scenarios.uncertainty.errors import check_combinations
from stackgrid.scenarios.uncertainty.schema import Uncertainty
from stackgrid.scenarios.wires import Network

FORMAT = 1
MAX_FOLLOWERS = 100_000
SINGLE_BUS = "bus"


def _make(given: Any, info: ValidationInfo, kind: str) -> Any:
    assert info.context, "a case is validated by load_case"
    return info.context["catalogs"][kind].make(given, info.context)


def _plugin(kind: str) -> PlainValidator:
    return PlainValidator(partial(_make, kind=kind), json_schema_input_type=str | dict[str, Any])


def _enabled(devices: Any) -> Any:
    if not isinstance(devices, dict):
        return devices
    return {name: d for name, d in devices.items() if not (isinstance(d, dict) and d.get("enabled") is False)}


_DUMP = PlainSerializer(lambda plugin: plugin.model_dump(by_alias=True, exclude_none=True))
Devices = Annotated[
    dict[str, Annotated[Device, _plugin("device"), _DUMP]],
    BeforeValidator(_enabled),
    AfterValidator(lambda devices: {name: device for name, device in devices.items() if device.enabled}),
]


class Units(Table):
    """Energy is power × hours, and prices are per energy. Mass is in kg, temperature in °C, networks in V, A and Ω."""

    power: Literal["kW", "MW"] = "kW"
    """The unit of every power in the case."""
    currency: str = "USD"
    """A label for money."""

    @property
    def watts(self) -> float:
        return 1e3 if self.power == "kW" else 1e6


class Tariff(Table):
    """The rule that the leader's prices must keep."""

    scope: Literal["uniform", "bus", "follower"] = "uniform"
    """One price a step for all, for each bus, or for each follower."""
    min: PriceProfile
    """Lowest allowed price."""
    max: PriceProfile
    """Highest allowed price."""
    mean: PriceProfile | None = None
    """The mean price over the horizon must equal this profile's mean."""
    fixed: PriceProfile | None = None
    """The prices of the method `fixed`. The default is the wholesale price, moved into the rule."""

    @model_validator(mode="after")
    def _can_be_kept(self) -> "Tariff":
        check_order(self, "min", "max")
        low, high, slack = self.min.mean(), self.max.mean(), 1e-9 * abs(self.max).max()
        if self.mean is not None and not low - slack <= self.mean.mean() <= high + slack:
            raise ValueError(
                f"mean averages {self.mean.mean():g}, but min and max allow only {low:g} to {high:g}. "
                "Move mean into that range, or widen it."
            )
        return self


class Carbon(Table):
    """A tiered price on net emission, `Σ (emission − free_quota) × energy` over the devices that give `emission`."""

    price: Amount
    """Price of a kg in the first tier. A negative total earns it."""
    tier_increment: Amount = 0.0
    """How much more a kg costs in each further tier."""
    tier_size: Positive | None = None
    """Size of a tier, in kg."""
    tiers: int = Field(1, ge=1, le=1000)
    """Number of tiers. The last is open-ended."""
    free_quota: Amount = 0.0
    """Free emission, in kg per unit of energy."""

    @model_validator(mode="after")
    def _tiers_have_a_size(self) -> "Carbon":
        if self.tiers > 1 and self.tier_size is None:
            raise ValueError(f"has {self.tiers} tiers but no tier_size. Give the size of a tier in kg.")
        return self


class Leader(Table):
    """The agent that sets prices and supplies what its followers ask for."""

    name: str = "leader"
    """Its name in results."""
    role: Literal["microgrid_operator", "disco", "dso"] = "microgrid_operator"
    """The kind of agent."""
    devices: Devices = Field(default_factory=dict)
    """Its devices, by name."""
    tariff: Tariff | None = None
    """The rule for its prices. A case without one is solved centrally."""
    strategy: Annotated[Plugin, _plugin("leader strategy"), _DUMP] = Field("negotiate")  # type: ignore[assignment]
    """How it looks for prices: a name, `FILE.py[:CLASS]`, or a table with `name` and the strategy's parameters."""
    reply_timeout: Positive | None = None
    """Seconds to wait for followers in other processes. The default is 60 over a broker, and otherwise no limit."""
    carbon: Carbon | None = None
    """What it pays for emission."""
    islanding_reserve: bool = False
    """Whether it must be able to carry on for one hour without the grid, from every step."""
    reserve_margin: Share = 0.0
    """A share of each bus's load that the islanding reserve adds at that bus, for losses."""
    operating_reserve: OptionalReserve = None
    """Up and down reserve against forecast errors: `true`, or a table."""

    @model_validator(mode="after")
    def _has_no_private_scenarios(self) -> "Leader":
        for name in _errors(self.devices):
            raise ValueError(f"devices.{name}.error: only a follower has private scenarios. Remove the key.")
        return self


class Follower(Table):
    """An agent that answers prices with the schedule that costs it least."""

    role: Literal["consumer", "microgrid", "aggregator", "prosumer"] = "consumer"
    """The kind of agent."""
    devices: Devices
    """Its devices, by name."""
    bus: str | None = None
    """Where it stands in the network. The default is the slack bus."""
    strategy: Annotated[Plugin, _plugin("follower strategy"), _DUMP] = Field("optimal")  # type: ignore[assignment]
    """How it answers: a name, `FILE.py[:CLASS]`, or a table with `name` and the strategy's parameters."""
    count: int = Field(1, ge=1, le=10**9)
    """Number of identical members."""
    max_import: Amount | None = None
    """The most power that a member may buy. The default is no limit."""
    max_export: Amount = 0.0
    """The most power that a member may sell."""

    @property
    def errors(self) -> dict[str, Any]:
        """The forecast errors that give it private scenarios, by device."""
        return _errors(self.devices)

    @model_validator(mode="after")
    def _is_one_site(self) -> "Follower":
        check_combinations(self.errors)
        for name in converters_of(self.devices):
            raise ValueError(f"devices.{name}: a follower stands at one bus. Give the converter to the leader.")
        for name, device in self.devices.items():
            if device.bus not in (None, self.bus):
                raise ValueError(
                    f"devices.{name}.bus: a follower's devices stand at its own bus. Set bus on it instead."
                )
        return self


def _errors(devices: Mapping[str, Device]) -> dict[str, Any]:
    return {name: error for name, device in devices.items() if (error := getattr(device, "error", None))}


class Heading(Table):
    """The keys against which the rest of a case is read."""

    format: Literal[1]
    """Version of the case format."""
    name: str
    """The case's name in results. The default is the file's name."""
    series: Path | None = Field(None, exclude=True)
    """The file that bare column names refer to. Paths are relative to the case file."""
    units: Units = Field(default_factory=Units)
    """The units of power and money."""
    horizon: Horizon
    """The span that is planned."""


class Case(Heading):
    """A validated case, with every profile read into one value a step."""

    leader: Leader
    """The agent that sets prices."""
    followers: dict[str, Follower] = Field(default_factory=dict, max_length=MAX_FOLLOWERS)
    """The agents that answer them, by name."""
    network: Network | None = None
    """The lines between them. Without it, everything shares one bus."""
    uncertainty: Uncertainty | None = None
    """Series that are not known in advance, and how to plan for them."""

    _origin: Any = None
    """The tables that it was read from, so that keys can still be overridden."""

    @property
    def buses(self) -> list[str]:
        """The network's buses, or else the main bus, and then those that only a converter reaches."""
        wired = self.network.buses if self.network else [self.main_bus]
        ends = [bus for c in converters_of(self.leader.devices).values() for bus in (c.bus or self.main_bus, c.to_bus)]
        return list(dict.fromkeys([*wired, *ends]))

    @property
    def main_bus(self) -> str:
        """Where whatever names no bus stands: at the slack bus, or without a network at the first converter's."""
        if self.network:
            return self.network.slack
        return next((c.bus for c in converters_of(self.leader.devices).values()), None) or SINGLE_BUS

    def bus_of(self, placed: Device | Follower) -> str:
        return (placed.bus or self.main_bus) if self.network or converters_of(self.leader.devices) else SINGLE_BUS

    def tables(self) -> dict[str, Any]:
        """The resolved case as TOML tables, which refer to no series file."""
        return self.model_dump(by_alias=True, exclude_none=True)

    def __repr__(self) -> str:
        return f"<Case {self.name}: {self.leader.name} and {len(self.followers)} followers, {self.horizon.steps} steps>"

    __str__ = __repr__

    @model_validator(mode="after")
    def _is_wired(self) -> "Case":
        placed: dict[str, Device | Follower] = {f"leader.devices.{n}": d for n, d in self.leader.devices.items()}
        placed |= {f"followers.{name}": follower for name, follower in self.followers.items()}
        wired = self.network.buses if self.network else [self.main_bus]
        check_converters(self.leader.devices, wired, self.main_bus, {self.bus_of(thing) for thing in placed.values()})
        if self.leader.operating_reserve:
            self.leader.operating_reserve.check_absorbers([*self.followers, *self.leader.devices])
        buses = set(self.buses)
        for key, thing in placed.items():
            if (bus := self.bus_of(thing)) not in buses:
                link = "line" if self.network else "converter"
                raise ValueError(f"{key}.bus: no {link} reaches bus {bus}. {hint('', self.buses)}")
        if self.leader.name in self.followers:
            raise ValueError(f"leader.name: {self.leader.name!r} is also a follower's name. Rename one of them.")
        if self.leader.tariff and not self.followers:
            raise ValueError("leader.tariff: there is no follower to pay it. Add one, or remove the tariff.")
        return self
