"""The game as one bilevel program, solved exactly."""

from dataclasses import dataclass
from typing import Literal

from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.market.outcome import Outcome
from stackgrid.scenarios.case import Case


class OutOfReach(InputError):
    """The exact solver cannot take this game. The message names the follower, and why."""


@dataclass(frozen=True)
class Equilibrium:
    """The best outcome that the exact solver found, and a bound on any other."""

    status: Literal["optimal", "infeasible", "time_limit"]
    upper_bound: float | None = None
    proven: bool = False
    profit: float | None = None
    prices: Array | None = None
    """A row for each zone of the tariff."""
    exchange: Array | None = None
    """A row for each follower."""
    reason: str | None = None
    """For an infeasible game, the limit and the hours."""


def solve_exact(case: Case, start: Outcome | None = None, time_limit: float | None = None) -> Equilibrium:
    """`start` is a committed outcome of the same game, to start from and to cut with."""
    raise OutOfReach("The exact solver does not take games yet.")
