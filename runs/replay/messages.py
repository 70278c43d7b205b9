"""What the operator and its followers say to each other in a replay. Powers are those of one member."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from stackgrid.agents.messages import Question, Reply
from stackgrid.runs.replay.event import Period

Kind = Literal["grid", "renewable", "generator", "battery", "store", "reduction", "load", "car", "converter"]
Span = tuple[float, float]


class Segment(NamedTuple):
    """A straight piece of a converter's curve.

    From the point (`near`, `far`), `injection` may change by up to `reach`, and `to_injection` by `slope` times that.
    """

    near: float
    far: float
    reach: float = 0.0
    slope: float = 0.0

    def holds(self, near: float, far: float) -> bool:
        run = min(max(near - self.near, min(self.reach, 0.0)), max(self.reach, 0.0))
        return abs(self.near + run - near) + abs(self.far + self.slope * run - far) <= 1e-9 * max(abs(near), 1)


@dataclass(frozen=True, slots=True)
class FarEnd:
    """What a converter feeds in at its other bus: as it wishes, and along its curve."""

    bus: str
    wish: float
    curve: tuple[Segment, ...] = ()


@dataclass(frozen=True, slots=True)
class Bid:
    """What one device would like to feed in during a period, and what else it could."""

    kind: Kind
    wish: float
    due: float
    """Its injection without what it draws to catch up with its plan."""
    reactive_demand: float
    spans: tuple[Span, ...] = ()
    """The ranges of injection that are open to it. With none, it stays at `wish`."""
    cost: float = 0.0
    """What one more unit of power costs."""
    curtailed: float = 0.0
    """A load's injection once it has cut all that its contract allows."""
    far_end: FarEnd | None = None
    lost: float = 0.0
    """The part of its planned draw that the event itself took away, which covers for nothing."""

    @property
    def demand(self) -> float:
        return max(-self.due, 0.0) if self.kind in ("load", "car") else 0.0

    def unserved(self, injection: float) -> float:
        short = self.demand - max(-injection, 0.0)
        return short if short > 1e-8 + 1e-7 * self.demand else 0.0  # less is round-off


@dataclass(frozen=True, slots=True)
class Notice(Question):
    """The operator announces a period, and the buses that are without the grid in it."""

    period: Period
    islanded: frozenset[str]
    outage: frozenset[str]
    """Those of them at which the event is known to have cut the grid off."""
    needs_help: bool = False


@dataclass(frozen=True, slots=True)
class Bids(Reply):
    """An agent's bids by device, and the least and most that it may feed in through its meter."""

    bids: dict[str, Bid]
    bus: str
    count: int = 1
    meter: Span | None = None
    """The operator's own devices stand behind none."""
    dropped: bool = False
    on_plan: bool = False


@dataclass(frozen=True, slots=True)
class Order(Question):
    """The injection that each device is to keep."""

    injections: dict[str, float]


@dataclass(frozen=True, slots=True)
class Reading(Reply):
    """What the devices did that left their plan, and which of their variables carry over."""

    departures: dict[str, dict[str, float]]
    states: dict[str, tuple[str, ...]]
