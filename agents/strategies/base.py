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

    def _has_state(self) -> bool:
        return not self._described or len(self.__dict__) > len(type(self).model_fields)

    def __setattr__(self, name: str, value: Any) -> None:
        declared = name in type(self).model_fields or name in self.__private_attributes__
        (BaseModel.__setattr__ if declared else object.__setattr__)(self, name, value)

    @property
    def label(self) -> str:
        """Its name in results and messages."""
        return self.name if self.name and ".py" not in self.name else type(self).__name__


class LeaderStrategy(Strategy):
    """A way to look for prices. A subclass defines `play`, and its fields are its parameters.

    Examples:
        >>> class Markup(stackgrid.LeaderStrategy):
        ...     markup: float = 0.05
        ...     def play(self, market):
        ...         market.post(market.tariff.nearest(market.tariff.wholesale + self.markup))
        >>> result = stackgrid.run("time-of-use", leader_strategy=Markup(markup=0.1), verify=False)
    """

    max_rounds: int = Field(default=5000, ge=1)
    """The loop ends as `round_limit` after this many rounds."""
    max_seconds: Positive | None = None
    """The loop ends as `time_limit` after this long. The default is no limit."""

    @abstractmethod
    def play(self, market: "Market") -> "Round | None":
        """Post prices until satisfied.

        Args:
            market: Where prices are posted and answered.

        Returns:
            The round to commit, or None for the best servable one.
        """

    def _player(self) -> Self:
        """Who plays a game: a fresh copy, so that no game sees another's state, or else the user's own object."""
        return self.model_copy(deep=True) if self._described else self


class FollowerStrategy(Strategy):
    """A way to answer prices. As it stands, it takes the plan that costs least.

    Examples:
        >>> class Myopic(stackgrid.FollowerStrategy):
        ...     def respond(self, planner, prices):
        ...         return planner.best(prices.round(1))
        >>> case = stackgrid.load_case("time-of-use", set={"followers.*.strategy": Myopic})
    """

    def shape(self, block: Any, follower: Follower, horizon: Horizon) -> None:
        """Change the follower's Pyomo model before it is compiled.

        It may add variables and constraints, and one objective of either sense to stand for `block.own_cost`.
        The bill is no part of that objective, and always counts against the follower.

        Args:
            block: One member's model, with `exchange[t]`, `own_cost` and `device[NAME]`.
            follower: Its table in the case.
            horizon: The steps that are planned.
        """

    def respond(self, planner: "RulePlanner", prices: Array) -> "Plan | ArrayLike":
        """Return its answer to prices. Overriding this gives it a rule of its own, which the exact solver refuses.

        Args:
            planner: Finds the follower's plans: `best`, `within`, `follow` and `habit`.
            prices: The price of energy in each step, in money per energy.

        Returns:
            A plan from `planner`, or the power that a member buys in each step, negative where it sells. Its devices
            then deliver that at least cost.
        """
        return planner.best(prices)

    @property
    def optimises(self) -> bool:
        return type(self).respond is FollowerStrategy.respond


def strategy_of(follower: Follower) -> FollowerStrategy:
    assert isinstance(follower.strategy, FollowerStrategy)
    return follower.strategy
