"""What a method arrives at."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from stackgrid.agents.messages import Message
from stackgrid.agents.portfolio import Dispatch
from stackgrid.agents.strategies.market import Ending, Progress
from stackgrid.arrays import Array

Status = Ending | Literal["optimal", "infeasible"]


@dataclass(frozen=True)
class Commitment:
    """What one member of a follower will do and pay. It has no `prices` where the case is solved centrally."""

    prices: Array | None
    exchange: Array
    own_cost: float
    bill: float
    dispatch: Dispatch

    @property
    def cost(self) -> float:
        return self.bill + self.own_cost


@dataclass(frozen=True)
class Outcome:
    """Without a feasible answer, it has a `reason` and no figures."""

    status: Status
    reason: str | None = None
    leader_profit: float | None = None
    supply_cost: float | None = None
    """The leader's own cost, net of its sales to anyone but its followers."""
    dispatch: Dispatch = field(default_factory=dict)
    """The leader's devices."""
    followers: Mapping[str, Commitment] = field(default_factory=dict)
    upper_bound: float | None = None
    """A bound on the game's optimal profit that the method itself proved."""
    rounds: int = 0
    unseen: Sequence[str] = field(default=(), kw_only=True)
    """Followers behind a broker, of whose models the case holds no true copy. Nothing may be derived from those."""
    history: Sequence[Progress] = ()
    transcript: Sequence[Message] = field(default=(), repr=False)

    @property
    def feasible(self) -> bool:
        return self.supply_cost is not None
