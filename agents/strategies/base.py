"""The two interfaces that strategies implement. A strategy's fields are its parameters in the case file."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

from pydantic import Field

from stackgrid.arrays import Array
from stackgrid.scenarios.case import Follower
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.plugins import Plugin
from stackgrid.scenarios.profiles import Positive

if TYPE_CHECKING:
    from stackgrid.agents.leader import Round
    from stackgrid.agents.planner import Plan, Planner
    from stackgrid.agents.strategies.market import Market


class Strategy(Plugin):
    name: str = ""
    """A built-in or installed name, or `FILE.py[:CLASS]`."""

    @property
    def label(self) -> str:
        """Its name in results and messages."""
        return self.name if self.name and ".py" not in self.name else type(self).__name__


class LeaderStrategy(Strategy):
    """A way to look for prices."""

    max_rounds: int = Field(5000, ge=1)
    """The loop ends as `round_limit` after this many rounds."""
    max_seconds: Positive | None = None
    """The loop ends as `time_limit` after this long. The default is no limit."""

    @abstractmethod
    def play(self, market: "Market") -> "Round | None":
        """Post prices until satisfied. Return the round to commit, or None for the best servable one."""


class FollowerStrategy(Strategy):
    """A way to answer prices. As it stands, it takes the plan that costs least."""

    def shape(self, block: Any, follower: Follower, horizon: Horizon) -> None:
        """Change the follower's Pyomo model before it is compiled."""

    def respond(self, planner: "Planner", prices: Array) -> "Plan":
        """Choose a plan. A strategy that overrides this has a rule of its own, which the exact solver refuses."""
        return planner.best(prices)

    @property
    def optimises(self) -> bool:
        return type(self).respond is FollowerStrategy.respond
