"""The two interfaces that strategies implement. A strategy's fields are its parameters in the case file."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, model_validator

from stackgrid.arrays import Array
from stackgrid.scenarios.case import Follower
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.plugins import Plugin
from stackgrid.scenarios.profiles import Positive

if TYPE_CHECKING:
    from stackgrid.agents.follower_model import Plan, RulePlanner
    from stackgrid.agents.leader import Round
    from stackgrid.agents.strategies.market import Market


class Strategy(Plugin):
    """Any attribute that is not a field is state, which the strategy may keep on itself while it plays."""

    model_config = ConfigDict(frozen=False)

    name: str = ""
    """A built-in or installed name, or `FILE.py[:CLASS]`."""

    _described: bool = False
    """Whether a case described it. If not, it is an object that its user holds."""

    @model_validator(mode="after")
    def _note_origin(self, info: ValidationInfo) -> Self:
        self._described = info.context is not None
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        declared = name in type(self).model_fields or name in self.__private_attributes__
        (BaseModel.__setattr__ if declared else object.__setattr__)(self, name, value)

    @property
    def label(self) -> str:
        """Its name in results and messages."""
        return self.name if self.name and ".py" not in self.name else type(self).__name__


class LeaderStrategy(Strategy):
    """A way to look for prices."""

    max_rounds: int = Field(default=5000, ge=1)
    """The loop ends as `round_limit` after this many rounds."""
    max_seconds: Positive | None = None
    """The loop ends as `time_limit` after this long. The default is no limit."""

    @abstractmethod
    def play(self, market: "Market") -> "Round | None":
        """Post prices until satisfied. Return the round to commit, or None for the best servable one."""

    def _player(self) -> Self:
        """Who plays a game: a fresh copy, so that no game sees another's state, or else the user's own object."""
        return self.model_copy(deep=True) if self._described else self


class FollowerStrategy(Strategy):
    """A way to answer prices. As it stands, it takes the plan that costs least."""

    def shape(self, block: Any, follower: Follower, horizon: Horizon) -> None:
        """Change the follower's Pyomo model before it is compiled.

        It may add variables and constraints, and one objective of either sense to stand for `block.own_cost`.
        The bill is no part of that objective, and always counts against the follower.
        """

    def respond(self, planner: "RulePlanner", prices: Array) -> "Plan | ArrayLike":
        """Choose a plan. A strategy that overrides this has a rule of its own, which the exact solver refuses."""
        return planner.best(prices)

    @property
    def optimises(self) -> bool:
        return type(self).respond is FollowerStrategy.respond


def strategy_of(follower: Follower) -> FollowerStrategy:
    assert isinstance(follower.strategy, FollowerStrategy)
    return follower.strategy
