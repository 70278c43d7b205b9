"""The schema of a case file."""

from collections.abc import Mapping, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from stackgrid.errors import InputError, hint
from stackgrid.scenarios.device import (
    Device,
    carriers_of,
    check_carriers,
    check_converters,
    check_exports,
    converters_of,
    traits_of,
)
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.network import Network
from stackgrid.scenarios.plugins import Plugin
from stackgrid.scenarios.profiles import Amount, Positive, Share
from stackgrid.scenarios.table import Parsed, Table
from stackgrid.scenarios.terms import Carbon, OptionalReserve, Risk, Tariff
from stackgrid.scenarios.uncertainty.schema import Uncertainty, check_combinations

FORMAT = 1
MAX_FOLLOWERS = 100_000
SINGLE_BUS = "bus"


def _make(given: Any, info: ValidationInfo, kind: str) -> Any:
    """An agent that is made in Python keeps its devices and its strategy as given, until its case is loaded."""
    return info.context["catalogs"][kind].make(given, info.context) if info.context else given


def _plugin(kind: str) -> PlainValidator:
    return PlainValidator(partial(_make, kind=kind), json_schema_input_type=str | dict[str, Any])


def _enabled(tables: Any, info: ValidationInfo) -> Any:
    """Those that are switched off need not be valid."""
    if not isinstance(tables, dict) or not info.context:
        return tables
    return {
        name: table
        for name, table in tables.items()
        if (table.get("enabled") if isinstance(table, dict) else getattr(table, "enabled", True)) is not False
    }


def _name(name: str) -> str:
    if not name.strip():
        raise ValueError("is blank. Give a name.")
    return name


Name = Annotated[str, AfterValidator(_name)]
_SWITCHED = BeforeValidator(_enabled), AfterValidator(_enabled)
_DUMP = PlainSerializer(lambda plugin: plugin.model_dump(by_alias=True, exclude_none=True))
Devices = Annotated[dict[Name, Annotated[Parsed[Device], _plugin("device"), _DUMP]], *_SWITCHED]


class Units(Table):
    """Energy is power × hours, and prices are per energy. Mass is in kg, temperature in °C, networks in V, A and Ω.

    Examples:
        >>> units = stackgrid.Units(power="MW", currency="EUR")
    """

    power: Literal["kW", "MW"] = "kW"
    """The unit of every power in the case."""
    currency: str = "USD"
    """A label for money."""

    @property
    def watts(self) -> float:
        return 1e3 if self.power == "kW" else 1e6


class Leader(Table):
    """The agent that sets prices and supplies what its followers ask for.

    Examples:
        >>> leader = stackgrid.Leader(devices={"market": stackgrid.Grid(price=0.2)}, tariff={"min": 0, "max": 0.5})
    """

    name: Name = "leader"
    """Its name in results."""
    role: str = "microgrid_operator"
    """A label for the kind of agent, such as `disco`, `dso` or `retailer`."""
    devices: Devices = Field(default_factory=dict)
    """Its devices, by name."""
    tariff: Parsed[Tariff | None] = None
    """The rule for its prices. A case without one is solved centrally."""
    objective: Literal["profit", "total_cost", "peak"] = "profit"
    """What it optimises: its profit, everyone's own cost, or the highest net import of its electricity grids."""
    min_profit: float | None = None
    """The profit that it must make at least."""
    risk: Parsed[Risk | None] = None
    """Its aversion to risk, with the aim `profit` and `uncertainty.plan = "stochastic"`."""
    strategy: Annotated[Parsed[Plugin], _plugin("leader strategy"), _DUMP] = "negotiate"
    """How it looks for prices: a name, `FILE.py[:CLASS]`, or a table with `name` and the strategy's parameters."""
    reply_timeout: Positive | None = None
    """Seconds to wait for followers in other processes. The default is 60 over a broker, and otherwise no limit."""
    carbon: Parsed[Carbon | None] = None
    """What it pays for emission."""
    islanding_reserve: bool = False
    """Whether it must be able to carry on for one hour without the grid, from every step."""
    reserve_margin: Share = 0.0
    """A share of each bus's load that the islanding reserve adds at that bus, for losses."""
    operating_reserve: Parsed[OptionalReserve] = None
    """Up and down reserve against forecast errors: `true`, or a table."""

    @property
    def traded_carriers(self) -> list[str]:
        """The other carriers that followers may take from it: the tariff's, or without a tariff, all it supplies."""
        if self.tariff:
            return list(self.tariff.carriers or ())
        return [name for name, ports in carriers_of(self.devices).items() if any(port.feeds for _, port in ports)]

    @model_validator(mode="after")
    def _has_no_private_scenarios(self, info: ValidationInfo) -> "Leader":
        if not info.context:  # a table made in Python is checked when its case is loaded
            return self
        for name in _errors(self.devices):
            raise ValueError(f"devices.{name}.error: only a follower has private scenarios. Remove the key.")
        check_exports(self.devices)
        return self


class Follower(Table):
    """An agent that answers prices with the schedule that costs it least.

    Examples:
        >>> follower = stackgrid.Follower(devices={"demand": stackgrid.Load(power=2)}, count=40)
    """

    role: str = "consumer"
    """A label for the kind of agent, such as `microgrid`, `aggregator` or `prosumer`."""
    devices: Devices
    """Its devices, by name."""
    bus: Parsed[str | None] = None
    """Where it stands in the network. The default is the slack bus."""
    strategy: Annotated[Parsed[Plugin], _plugin("follower strategy"), _DUMP] = "optimal"
    """How it answers: a name, `FILE.py[:CLASS]`, or a table with `name` and the strategy's parameters."""
    count: int = Field(default=1, ge=1, le=10**9)
    """Number of identical members."""
    max_import: Amount | None = None
    """The most power that a member may buy. The default is no limit."""
    max_export: Amount = 0.0
    """The most power that a member may sell."""
    max_cost: float | None = None
    """The most that a member may end up paying, bill and own cost together. It would leave otherwise."""
    enabled: bool = Field(default=True, exclude=True)
    """False leaves the follower out."""

    @property
    def errors(self) -> dict[str, Any]:
        """The forecast errors that give it private scenarios, by device."""
        return _errors(self.devices)

    @model_validator(mode="after")
    def _is_one_site(self, info: ValidationInfo) -> "Follower":
        if not info.context:  # a table made in Python is checked when its case is loaded
            return self
        check_combinations(self.errors)
        check_exports(self.devices)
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
    name: Name
    """The case's name in results. The default is the file's name."""
    series: Path | None = Field(default=None, exclude=True)
    """The file that bare column names refer to. Paths are relative to the case file."""
    units: Units = Field(default_factory=Units)
    """The units of power and money."""
    horizon: Horizon
    """The span that is planned."""


class Scenario(NamedTuple):
    """One of the days that a tariff is posted for, with the leader as it is on that day."""

    probability: float
    leader: Leader


class Identity(NamedTuple):
    """Whom a name of the game stands for: a follower of the case file, in one scenario."""

    follower: str
    scenario: int
    probability: float


class Case(Heading):
    """A game: its horizon, its leader, its followers and their network, with every profile read into a value a step.

    It is validated as a case file is, and a bad key raises `InputError`. A dict may stand for any table. For a variant,
    use `load_case(case, set={...})`. Edits to its dicts and profiles, or by `model_copy`, count as well.

    Args:
        horizon: The steps that are planned. Required, unless `extends` gives it.
        leader: The agent that sets prices. Required, unless `extends` gives it.
        followers: The agents that answer them, by name.
        populations: Groups of followers that share one description, by name, each as a dict.
        network: The lines between them: a `Network`, which may name a MATPOWER or PyPSA `file`, or a
            `pypsa.Network`. Without it, everything shares one bus.
        uncertainty: Series that are not known in advance, and how to plan for them.
        units: The units of power and money; by default kW and USD. Energy is power × hours, and prices are per energy.
        series: The file that bare column names refer to.
        extends: A bundled case's name or a path. A dict is merged over its table there, and an object replaces it.
        name: The case's name in results.
        format: Version of the case format.

    Examples:
        >>> from stackgrid import Case, Follower, Grid, Horizon, Leader, Load, Tariff
        >>> Case(
        ...     horizon=Horizon(steps=3),
        ...     leader=Leader(devices={"market": Grid(price=[0.1, 0.3, 0.2])}, tariff=Tariff(min=0, max=0.5)),
        ...     followers={"home": Follower(devices={"demand": Load(power=2, curtail_cost=0.4)})},
        ... )
        <Case case: leader and 1 followers, 3 steps>
    """

    leader: Leader
    """The agent that sets prices."""
    followers: Annotated[dict[Name, Follower], *_SWITCHED] = Field(default_factory=dict)
    """The agents that answer them, by name."""
    network: Network | None = None
    """The lines between them. Without it, everything shares one bus."""
    uncertainty: Uncertainty | None = None
    """Series that are not known in advance, and how to plan for them."""

    _origin: Any = None
    """Its `Origin`, so that keys can still be overridden. A day of a run of days has none."""
    _scenarios: tuple[Scenario, ...] = ()
    _start_prices: Mapping[str, Any] | None = None
    """In a run of days, each follower's row of yesterday's prices, from which the loop may start."""
    _series: Sequence[Mapping[str, dict[str, Any]]] = ()
    """For each scenario and follower, the series that move its devices. One at a broker makes its day from them."""

    def __init__(
        self,
        *,
        horizon: Horizon | Mapping[str, Any] | None = None,
        leader: Leader | Mapping[str, Any] | None = None,
        followers: Mapping[str, Follower | Mapping[str, Any]] | None = None,
        populations: Mapping[str, Mapping[str, Any]] | None = None,
        network: Network | Mapping[str, Any] | Any = None,
        uncertainty: Uncertainty | Mapping[str, Any] | None = None,
        units: Units | Mapping[str, Any] | None = None,
        series: str | Path | None = None,
        extends: str | Path | None = None,
        name: str = "case",
        format: int = FORMAT,
    ) -> None:
        keys = {"format": format, "name": name, "extends": extends, "series": series, "units": units}
        keys |= {"horizon": horizon, "leader": leader, "followers": followers, "populations": populations}
        keys |= {"network": network, "uncertainty": uncertainty}
        loading = import_module("stackgrid.runs.loading")  # only that layer knows the devices and the feeder readers
        self.__setstate__(loading.load_case({k: v for k, v in keys.items() if v is not None}).__getstate__())

    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="before")
    @classmethod
    def _is_being_loaded(cls, given: Any, info: ValidationInfo) -> Any:
        if not info.context and not isinstance(given, cls):
            raise InputError("Make a case with Case(...) or load_case(...), which read its profiles and its devices.")
        return given

    def over(self, days: Sequence[tuple[float, "Case"]]) -> "Case":
        """This case's tariff, posted for all of `days` at once. Each comes with its probability.

        A scenario is another set of followers at the same prices: `home` becomes `home@1`, `home@2` and so on.
        """
        followers = {f"{n}@{s}": f for s, (_, day) in enumerate(days, 1) for n, f in day.followers.items()}
        game = self.model_copy(update={"followers": followers, "uncertainty": None})
        game._scenarios = tuple(Scenario(p, day.leader.model_copy(update={"strategy": None})) for p, day in days)
        return game

    def in_scenario(self, number: int) -> "Case":
        """One day of a case that `over` made, counted from 0, with its followers under their own names.

        It has no `risk`, `min_profit` or `max_cost`, since those apply to all days together.
        """
        names = {who.follower: name for name in self.followers if (who := self.identity_of(name)).scenario == number}
        followers = {own: self.followers[name].model_copy(update={"max_cost": None}) for own, name in names.items()}
        keys = {"tariff": self.leader.tariff, "strategy": self.leader.strategy, "risk": None, "min_profit": None}
        leader = self._scenarios[number].leader.model_copy(update=keys)
        day = self.model_copy(update={"leader": leader, "followers": followers})
        day._scenarios = ()
        return day

    @property
    def agents(self) -> dict[str, Leader | Follower]:
        """The leader and then the followers, by name."""
        return {self.leader.name: self.leader, **self.followers}

    @property
    def plan(self) -> str:
        """`uncertainty.plan`, which is `forecast` where nothing is uncertain."""
        return self.uncertainty.plan if self.uncertainty else "forecast"

    @property
    def is_stochastic(self) -> bool:
        """Whether it was made by `over`."""
        return bool(self._scenarios)

    @property
    def scenarios(self) -> Sequence[Scenario]:
        return self._scenarios or [Scenario(1.0, self.leader)]

    def identity_of(self, name: str) -> Identity:
        if not self._scenarios:
            return Identity(name, 0, 1.0)
        follower, _, number = name.rpartition("@")
        return Identity(follower, int(number) - 1, self._scenarios[int(number) - 1].probability)

    def weight_of(self, name: str) -> float:
        """How much one member of a follower counts in an expected total: its count times its probability."""
        return self.followers[name].count * self.identity_of(name).probability

    _warnings: tuple[str, ...] = ()
    """Those of its devices. They were given as it loaded, and stand in the summary of each run."""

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
            return next(iter(self.network.slacks))
        return next((c.bus for c in converters_of(self.leader.devices).values()), None) or SINGLE_BUS

    def bus_of(self, placed: Device | Follower) -> str:
        return (placed.bus or self.main_bus) if self.network or converters_of(self.leader.devices) else SINGLE_BUS

    def tables(self) -> dict[str, Any]:
        """The resolved case as TOML tables, which refer to no series file."""
        return self.model_dump(by_alias=True, exclude_none=True)

    def __repr__(self) -> str:
        return f"<Case {self.name}: {self.leader.name} and {len(self.followers)} followers, {self.horizon.steps} steps>"

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return str(import_module("stackgrid.report.notebook").case_view(self))  # a higher layer draws it

    @model_validator(mode="after")
    def _is_wired(self) -> "Case":
        placed: dict[str, Device | Follower] = {f"leader.devices.{n}": d for n, d in self.leader.devices.items()}
        placed |= {f"followers.{name}": follower for name, follower in self.followers.items()}
        wired = self.network.buses if self.network else [self.main_bus]
        at_bus = {thing.bus: thing for thing in placed.values()}
        bus_of = {named: self.bus_of(thing) for named, thing in at_bus.items()}
        check_converters(self.leader.devices, wired, self.main_bus, set(bus_of.values()))
        if self.leader.operating_reserve:
            self.leader.operating_reserve.check_absorbers([*self.followers, *self.leader.devices])
        buses = set(self.buses)
        for key, thing in placed.items():
            if (bus := bus_of[thing.bus]) not in buses:
                link = "line" if self.network else "converter"
                raise ValueError(f"{key}.bus: no {link} reaches bus {bus}. {hint('', self.buses)}")
        for margins in ((self.network and self.network.margins) or {}).values():
            if any(len(by_step) != self.horizon.steps for by_step in margins.values()):
                raise ValueError("network.margins: they belong to a horizon of another length. Remove them.")
        if self.leader.name in self.followers:
            raise ValueError(f"leader.name: {self.leader.name!r} is also a follower's name. Rename one of them.")
        if not self.leader.devices and not self.followers:
            raise ValueError("leader.devices: the case has no device at all. Add one, as in [leader.devices.market].")
        if self.leader.tariff and not self.followers:
            raise ValueError("leader.tariff: there is no follower to pay it. Add one, or remove the tariff.")
        return self

    @model_validator(mode="after")
    def _supplies_its_carriers(self) -> "Case":
        if not self.leader.devices:  # a follower's own copy of a game need not say what the leader offers
            return self
        traded, own = self.leader.traded_carriers, carriers_of(self.leader.devices)
        for carrier in (name for name in traded if not any(port.feeds for _, port in own.get(name, ()))):
            raise ValueError(
                f"leader.tariff.carriers.{carrier}: the leader sells {carrier}, but nothing supplies it. Give it a "
                "grid or generator with that carrier, or an energy_converter."
            )
        check_carriers("leader", self.leader.devices, (), traded if self.followers else (), leader=True)
        for name, follower in self.followers.items():
            check_carriers(f"followers.{name}", follower.devices, traded, (), leader=False)
        return self

    @model_validator(mode="after")
    def _has_a_reachable_aim(self) -> "Case":
        leader = self.leader
        keys = {"leader.min_profit": leader.min_profit, "leader.risk": leader.risk}
        keys |= {f"followers.{name}.max_cost": follower.max_cost for name, follower in self.followers.items()}
        for key in (key for key, value in keys.items() if value is not None and leader.tariff is None):
            raise ValueError(f"{key}: without leader.tariff nobody pays anything. Add a tariff, or remove the key.")
        if leader.objective == "peak" and not any(traits_of(d).lost_with_grid for d in leader.devices.values()):
            raise ValueError("leader.objective: the leader has no electricity grid, so there is no peak. Add one.")
        if leader.objective == "peak" and leader.tariff is None:
            raise ValueError("leader.objective: a case without leader.tariff is solved at least cost. Add a tariff.")
        if leader.risk and leader.objective != "profit":
            raise ValueError(f"leader.risk: goes with the aim profit, not {leader.objective}. Remove one of the keys.")
        if leader.risk and self.plan != "stochastic":
            raise ValueError('leader.risk: needs scenarios under one tariff. Set uncertainty.plan = "stochastic".')
        return self
