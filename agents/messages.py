"""What a leader and its followers say to each other. Powers and costs are those of one member."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from stackgrid.agents.portfolio import Dispatch
from stackgrid.arrays import Array


@dataclass(frozen=True, slots=True)
class Question:
    """From the leader. Each subclass is a type of message, which the wire format knows by its name."""

    round: int
    to: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Reply:
    """From a follower, with the `round` of the question that it answers."""

    round: int
    sender: str


Message = Question | Reply


@dataclass(frozen=True, slots=True)
class Invitation(Question):
    """The leader asks followers to introduce themselves. The bus adds the terms, on which both sides must agree."""

    steps: int | None = None
    step_hours: float | None = None
    power: str | None = None
    currency: str | None = None
    seed: int = 0
    products: tuple[str, ...] | None = None
    """What is traded, where that is more than energy at one price."""
    probability: float | None = None
    """Over a broker, that of the scenario to which the follower is invited."""
    series: dict[str, Array] | None = None
    """In that scenario, the uncertain series that move the follower's devices."""


@dataclass(frozen=True, slots=True)
class Introduction(Reply):
    role: str
    bus: str
    count: int
    reactive_demand: Array
    linear: bool
    """Whether it answers by solving an LP or a convex QP, so that any mix of its answers is also open to it."""
    reserve_need: dict[str, Array] | None = None
    """The `up` and `down` operating reserve that covers its forecast errors, where it has any."""
    products: tuple[str, ...] | None = None
    """The products of the invitation that it understands. The default is energy at one price."""
    max_cost: float | None = None
    """The most that a member will pay, bill and own cost together."""
    quadratic: bool | None = None
    """True where its own cost is quadratic, so that its answers change smoothly with the prices."""


@dataclass(frozen=True, slots=True)
class Offer(Question):
    """Prices to answer. A `probe` is only a question, a `post` keeps the tariff rule, and a `commit` is final."""

    kind: Literal["probe", "post", "commit"]
    prices: Array
    request: Array | None = None
    """The exchange that the leader would like, among those that cost the follower the same."""
    other_prices: dict[str, Array] | None = None
    """The prices of the products beyond energy, by name."""
    other_requests: dict[str, Array] | None = None
    """The quantities of those products that go with `request`."""


@dataclass(frozen=True, slots=True)
class Answer(Reply):
    exchange: Array
    own_cost: float
    accepted: bool | None = None
    """Whether `exchange` is the one requested, where one was."""
    dispatch: Dispatch | None = None
    """Its devices' schedules, in answer to a commit."""
    other_quantities: dict[str, Array] | None = None
    """Its quantities of the products beyond energy, by name."""


@dataclass(frozen=True, slots=True)
class Failure(Reply):
    """A follower in another process has no answer. The game ends with its `reason`."""

    kind: Literal["infeasible", "input", "error"]
    reason: str


@dataclass(frozen=True, slots=True)
class Farewell(Question):
    """The game is over. It takes no reply."""


class Channel(Protocol):
    """The leader's only way to its followers."""

    @property
    def followers(self) -> Sequence[str]: ...

    def ask(self, questions: Sequence[Question]) -> Sequence[Reply]:
        """Send one round's questions, and return one reply from each follower asked, in the order of `followers`."""
