"""How leaders look for prices and followers answer them, and the built-in strategies by name."""

from stackgrid.agents.strategies.base import FollowerStrategy, LeaderStrategy
from stackgrid.agents.strategies.followers import Inflexible, Margin, Threshold
from stackgrid.agents.strategies.leaders import (
    BestResponse,
    CostPlus,
    DampedBestResponse,
    DifferentialEvolution,
    Flat,
    TimeOfUse,
)
from stackgrid.agents.strategies.negotiate import Negotiate
from stackgrid.scenarios.plugins import Catalog

LEADER_STRATEGIES = Catalog(
    kind="leader strategy",
    key="name",
    base=LeaderStrategy,
    built_in={
        "negotiate": Negotiate,
        "best-response": BestResponse,
        "damped-best-response": DampedBestResponse,
        "flat": Flat,
        "time-of-use": TimeOfUse,
        "cost-plus": CostPlus,
        "differential-evolution": DifferentialEvolution,
    },
    default="negotiate",
)
FOLLOWER_STRATEGIES = Catalog(
    kind="follower strategy",
    key="name",
    base=FollowerStrategy,
    built_in={"optimal": FollowerStrategy, "inflexible": Inflexible, "threshold": Threshold, "margin": Margin},
    default="optimal",
)
