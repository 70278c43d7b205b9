"""The built-in strategies, by name."""

from stackgrid.agents.strategies.base import FollowerStrategy, LeaderStrategy
from stackgrid.agents.strategies.best_response import BestResponse
from stackgrid.agents.strategies.inflexible import Inflexible
from stackgrid.agents.strategies.negotiate import Negotiate
from stackgrid.scenarios.plugins import Catalog

LEADER_STRATEGIES = Catalog(
    kind="leader strategy",
    key="name",
    base=LeaderStrategy,
    built_in={"negotiate": Negotiate, "best-response": BestResponse},
)

FOLLOWER_STRATEGIES = Catalog(
    kind="follower strategy",
    key="name",
    base=FollowerStrategy,
    built_in={"optimal": FollowerStrategy, "inflexible": Inflexible},
)
